"""Matching new observations to a problem's random parameters."""

from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from cvxdcc._arguments import Array
from cvxdcc._display import listing
from cvxdcc.atoms.chance_constraint import ChanceConstraint
from cvxdcc.atoms.rebuild import all_random_parameters, chance_constraints
from cvxdcc.data.distributions import draw, is_distribution
from cvxdcc.data.observations import read_observations
from cvxdcc.errors import InputError, UsageError
from cvxdcc.losses.random_parameter import RandomParameter, random_parameters
from cvxdcc.losses.scenarios import Scenarios

_DRAWS = 100_000
_SEED = 0x5EED_DCC0_F4E5  # fixed, so that results repeat; unusual, so that the draws are new


def new_scenarios(problem: cp.Problem, data: Any) -> dict[int, Scenarios]:
    """Return the new scenarios of each chance constraint, by its id."""
    if not isinstance(data, Mapping) or not all(isinstance(k, RandomParameter) for k in data):
        raise UsageError(
            "data must map each RandomParameter to its new observations, as in {demand: next_year}."
        )
    known = {parameter.id for parameter in all_random_parameters(problem)}
    for parameter in data:
        if parameter.id not in known:
            raise InputError(f"data has {parameter}, which is not in the problem. Leave it out.")
    given = {parameter.id: values for parameter, values in data.items()}
    rng = np.random.default_rng(_SEED)
    return {c.id: _paired(c, given, rng) for c in chance_constraints(problem)}


def _paired(
    constraint: ChanceConstraint, given: dict[int, Any], rng: np.random.Generator
) -> Scenarios:
    parameters = random_parameters(constraint.atom.tree)
    for parameter in parameters:
        if parameter.id not in given:
            raise InputError(f"{constraint} needs new observations of {parameter}. Add them.")
    observed = {
        p.id: _matched(p, given[p.id]) for p in parameters if not is_distribution(given[p.id])
    }
    counts = {len(table) for table in observed.values()}
    if len(counts) > 1:
        raise InputError(
            f"The new observations of {listing(map(str, parameters))} are paired row by row, but "
            f"have {listing(sorted(counts))} rows. Give them the same rows."
        )
    count = counts.pop() if counts else _DRAWS
    drawn = {
        p.id: _matched(p, draw(given[p.id], count, rng)) for p in parameters if p.id not in observed
    }
    return Scenarios.equally_likely(observed | drawn)


def _matched(parameter: RandomParameter, data: Any) -> Array:
    """Read new observations, with labelled columns put in the parameter's order."""
    columns = parameter.observations.columns
    if columns is not None and isinstance(data, pd.DataFrame) and not data.columns.equals(columns):
        missing = [name for name in columns if name not in data.columns]
        if missing:
            raise InputError(
                f"The new observations of {parameter} lack the column {listing(missing)}, among "
                f"{listing(data.columns)}. Rename them, or pass .to_numpy() to match by position."
            )
        data = data[list(columns)]
    values = read_observations(data).values
    if values.shape[1:] != parameter.shape:
        raise InputError(
            f"The new observations of {parameter} have shape {values.shape}, but need one row of "
            f"shape {parameter.shape} each: ({', '.join(map(str, ('n', *parameter.shape)))})."
        )
    return values
