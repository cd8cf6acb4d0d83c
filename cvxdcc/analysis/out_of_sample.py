"""Matching out-of-sample observations to a problem's random parameters."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import pandas as pd

from cvxdcc import _cvxpy
from cvxdcc._arguments import Array
from cvxdcc.analysis.drawing import Draws, Sample, draws_needed
from cvxdcc.analysis.holdout import observations_of
from cvxdcc.analysis.leakage import repeats
from cvxdcc.atoms import (
    ChanceConstraint,
    RiskAtom,
    all_random_parameters,
    chance_constraints,
    risk_atoms,
)
from cvxdcc.data import Conditional, Density, Observations, check_not_several, is_distribution
from cvxdcc.data.distributions import draw
from cvxdcc.errors import InputError, UsageError, warn
from cvxdcc.losses import Loss, RandomParameter, Scenarios, random_parameters
from cvxdcc.losses.out_of_sample import DRAWS, fresh_generator, matched, paired

_TRIAL_DRAWS = 1000  # which show whether a law has much weight outside a support


class OutOfSample(NamedTuple):
    """Out-of-sample scenarios for a problem.

    Attributes
    ----------
    scenarios : dict
        By the id of each chance constraint, and of each atom that was asked for. A robust
        constraint or an atom that the data do not cover is left out.
    reused : set of int
        The `data_id` of the parameters whose observations repeat their training sample.
    labels : dict
        The index of each parameter's observations, by its `data_id`.
    laws : dict
        The law of each parameter that has no observations, by its `id`.
    seed : int
        That of any further draws.
    """

    scenarios: dict[int, Scenarios]
    reused: set[int]
    labels: dict[int, pd.Index]
    laws: dict[int, Any]
    seed: int

    def samples(self, constraint: ChanceConstraint, tail: int | None = None) -> Sample:
        """Return its scenarios or, if they are too few draws for its risk level, enough others."""
        own, parameters = self.scenarios[constraint.id], list(constraint.atom.event.parameters)
        if own.is_law or not all(parameter.id in self.laws for parameter in parameters):
            return [own]
        count = draws_needed(constraint, tail)
        return [own] if count <= own.count else Draws(parameters, self.laws, count, self.seed)


class Sources(NamedTuple):
    """The law or else the new observations of each parameter, by its `id`, and `reused`."""

    laws: dict[int, Any]
    observed: dict[int, Observations]
    reused: set[int]


def read_sources(problem: cp.Problem, data: Any, needed: Sequence[RandomParameter]) -> Sources:
    """Check the user's `data`. A parameter that it leaves out has its own law, if it has one."""
    known = {parameter.id: parameter for parameter in all_random_parameters(problem)}
    data = {} if data is None else data
    if isinstance(data, Mapping):
        names = [str(parameter) for parameter in known.values()]
        by_name = {str(p): p for p in known.values() if names.count(str(p)) == 1}
        data = {by_name.get(k, k) if isinstance(k, str) else k: v for k, v in data.items()}
    if not isinstance(data, Mapping) or not all(isinstance(k, RandomParameter) for k in data):
        raise UsageError(
            "data must map each RandomParameter, or its name, to its new observations, as in "
            "{demand: next_year}."
        )
    for parameter in data:
        if parameter.id not in known:
            raise InputError(f"data has {parameter}, which is not in the problem. Leave it out.")
    given, found = {p.id: values for p, values in data.items()}, Sources({}, {}, set())
    for parameter in {p.id: p for p in needed}.values():
        values = given.get(parameter.id, parameter.distribution)
        check_not_several(values)
        if parameter.id not in given and isinstance(values, Density):
            warn_of_density(parameter)
        if is_distribution(values):
            found.laws[parameter.id] = values
            _warn_if_not_truncated(parameter, values)
        elif parameter.id in given:
            found.observed[parameter.id] = matched(parameter, values)
            if _is_reused(parameter, values, found.observed[parameter.id]):
                found.reused.add(parameter.data_id)
    return found


def warn_of_density(parameter: RandomParameter) -> None:
    warn(
        f"{parameter} is tested on draws from its fitted density. The result holds for that "
        "density, and says nothing about how well it fits. For that, use more observations."
    )


def _warn_if_not_truncated(parameter: RandomParameter, law: Any) -> None:
    """Warn that another law, even an equal one, is not made conditional on the support."""
    if parameter.support is None or parameter.distribution is None or law is parameter.distribution:
        return
    draws = matched(parameter, draw(law, _TRIAL_DRAWS, fresh_generator())).values
    if parameter.support.excludes(draws).any():
        warn(
            f"The law that you gave for {parameter} has outcomes outside its support, and is used "
            "as it is. To test on the parameter's own law, which is conditional on the support, "
            "leave it out of the data."
        )


def read_data(
    problem: cp.Problem,
    data: Any,
    atoms: Sequence[RiskAtom] = (),
    rng: np.random.Generator | None = None,
    draws: int = DRAWS,
) -> OutOfSample:
    """Return scenarios for the chance constraints, and for the `atoms` that the data cover."""
    constraints, source = chance_constraints(problem), rng or fresh_generator()
    owners = [*((c.id, c.atom) for c in constraints), *((atom.id, atom) for atom in atoms)]
    needed = [p for _, atom in owners for p in random_parameters(atom.tree)]
    laws, observed, reused = read_sources(problem, data, needed)

    def scenarios_of(atom: RiskAtom) -> Scenarios:
        parameters = random_parameters(atom.tree)
        is_known = all(p.is_exact and laws.get(p.id) is p.distribution for p in parameters)
        return (
            atom.loss.scenarios if is_known else paired(parameters, laws, observed, source, draws)
        )

    for constraint in chance_constraints(problem, robust=False):
        for parameter in random_parameters(constraint.atom.tree):
            if parameter.id not in laws | observed:
                raise InputError(f"{constraint} needs new observations of {parameter}. Add them.")
    scenarios = {
        key: scenarios_of(atom)
        for key, atom in owners
        if all(p.id in laws | observed for p in random_parameters(atom.tree))
    }
    labels = {p.data_id: observed[p.id].labels for p in needed if p.id in observed}
    return OutOfSample(scenarios, reused, labels, laws, int(source.integers(2**63)))


def values_on(
    expression: cp.Expression, new: dict[int, Scenarios], *, nested: bool = True
) -> Array:
    """Return an expression, flat, with its atoms evaluated out of sample.

    It is NaN if an atom has no scenarios in `new`. Without `nested`, an atom inside another keeps
    its in-sample value.
    """
    if any(atom.id not in new for atom in risk_atoms(expression)):
        return np.full(expression.size, np.nan)
    with np.errstate(all="ignore"):
        return np.ravel(_with_values(expression, new, nested=nested).value)


def loss_on(atom: RiskAtom, new: dict[int, Scenarios]) -> Loss:
    """Return an atom's loss out of sample, with the atoms inside it evaluated there too."""
    tree = _with_values(atom.tree, new)
    return (atom.loss if tree is atom.tree else Loss.of(tree)).on(new[atom.id])


def _with_values(
    expression: cp.Expression, new: dict[int, Scenarios], *, nested: bool = True
) -> cp.Expression:
    def rule(node: Any) -> cp.Expression | None:
        if not isinstance(node, RiskAtom):
            return None
        loss = loss_on(node, new) if nested else node.loss.on(new[node.id])
        return cp.Constant(node.true_value(loss))

    return _cvxpy.rewrite(expression, rule)


def _is_reused(parameter: RandomParameter, given: Any, new: Observations) -> bool:
    """Tell whether the observations repeat the parameter's own. Warn of that, and of features."""
    new = matched(parameter, given.observations) if isinstance(given, Conditional) else new
    olds = {id(old): old for old in (parameter.observations, observations_of(parameter)) if old}
    if not parameter.is_exact and any(repeats(old, new) for old in olds.values()):
        warn(
            f"The new observations of {parameter} repeat some that it was made from. The in-sample "
            "risk is too optimistic, so they certify nothing. Hold some observations out, as "
            "dcc.calibrate does."
        )
        return True
    if parameter.conditional is not None and not isinstance(given, Conditional | Observations):
        warn(
            f"{parameter} is conditional on given features, and its new observations are taken to "
            "have those same features. If theirs differ, pass dcc.Conditional(new_data, "
            "new_features, given=...) in their place, or use dcc.backtest."
        )
    return False
