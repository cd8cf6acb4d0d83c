"""Matching new observations to a problem's random parameters."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxdcc._display import listing
from cvxdcc.analysis.reuse import repeats
from cvxdcc.atoms.chance_constraint import ChanceConstraint
from cvxdcc.atoms.rebuild import all_random_parameters, chance_constraints
from cvxdcc.data.density import Density
from cvxdcc.data.discrete import Discrete
from cvxdcc.data.distributions import check_not_several, draw, is_distribution
from cvxdcc.data.labels import warn_of_other_rows
from cvxdcc.data.observations import Observations, read_observations
from cvxdcc.errors import InputError, UsageError, warn
from cvxdcc.losses.random_parameter import RandomParameter, random_parameters
from cvxdcc.losses.scenarios import Scenarios

_DRAWS = 100_000
_SEED = 0x5EED_DCC0_F4E5  # fixed, so that results repeat; unusual, so that the draws are new


class NewData(NamedTuple):
    scenarios: dict[int, Scenarios]  # of each chance constraint, by its id
    reused: set[int]  # the ids of parameters whose rows are not new at all


def read_new(problem: cp.Problem, data: Any) -> NewData:
    if not isinstance(data, Mapping) or not all(isinstance(k, RandomParameter) for k in data):
        raise UsageError(
            "data must map each RandomParameter to its new observations, as in {demand: next_year}."
        )
    known = {parameter.id: parameter for parameter in all_random_parameters(problem)}
    for parameter in data:
        if parameter.id not in known:
            raise InputError(f"data has {parameter}, which is not in the problem. Leave it out.")
    constraints, rng = chance_constraints(problem), np.random.default_rng(_SEED)
    needed = {p.id for constraint in constraints for p in random_parameters(constraint.atom.tree)}
    # A Discrete law is the truth already, unless `data` has another.
    laws = {key: p.distribution for key, p in known.items() if isinstance(p.distribution, Discrete)}
    observed, reused = {}, set()
    for parameter, values in data.items():
        check_not_several(values)
        if is_distribution(values):
            laws[parameter.id] = values
        elif parameter.id in needed:
            laws.pop(parameter.id, None)
            observed[parameter.id] = _matched(parameter, values)
            reused |= {parameter.id} if _is_reused(parameter, observed[parameter.id]) else set()
    return NewData({c.id: _paired(c, laws, observed, rng) for c in constraints}, reused)


def _paired(
    constraint: ChanceConstraint,
    laws: dict[int, Any],
    observed: dict[int, Observations],
    rng: np.random.Generator,
) -> Scenarios:
    parameters = random_parameters(constraint.atom.tree)
    for parameter in parameters:
        if parameter.id not in laws and parameter.id not in observed:
            raise InputError(f"{constraint} needs new observations of {parameter}. Add them.")
    seen = [p for p in parameters if p.id in observed]
    counts = {len(observed[p.id].values) for p in seen}
    if len(counts) > 1:
        raise InputError(
            f"The new observations of {listing(map(str, parameters))} are paired row by row, but "
            f"have {listing(sorted(counts))} rows. Give them the same rows."
        )
    for first, second in pairwise(seen):
        pair = f"The new observations of {first} and {second}"
        warn_of_other_rows(observed[first.id].index, observed[second.id].index, pair)
    count = counts.pop() if counts else _DRAWS
    tables = {p.id: observed[p.id].values for p in seen}
    tables |= {
        p.id: _matched(p, draw(laws[p.id], count, rng)).values for p in parameters if p.id in laws
    }
    return Scenarios.equally_likely(tables)


def _matched(parameter: RandomParameter, data: Any) -> Observations:
    """Read new observations, with labelled entries put in the parameter's order."""
    pair = f"the new observations and {parameter}"
    new = read_observations(data, parameter.observations.axes, pair)
    if new.values.shape[1:] != parameter.shape:
        raise InputError(
            f"The new observations of {parameter} have shape {new.values.shape}, but need one row "
            f"of shape {parameter.shape} each: ({', '.join(map(str, ('n', *parameter.shape)))})."
        )
    return new


def _is_reused(parameter: RandomParameter, new: Observations) -> bool:
    fitted = parameter.distribution
    olds = [parameter.observations, *([fitted.observations] if isinstance(fitted, Density) else [])]
    if parameter.is_exact or not any(repeats(old, new) for old in olds):
        return False
    warn(
        f"The new observations of {parameter} repeat rows that it was made from. A decision looks "
        "safer on those than it is, so they certify nothing. Hold some rows back, as "
        "dcc.calibrate does."
    )
    return True
