"""`value_of_information`: the measures EVPI and VSS (Birge and Louveaux, 1997, chapter 4).

Both start from the problem of one known scenario, in which every risk measure is its own argument
and every second stage is part of the first. Its mean optimum is WS, and its optimum at the mean of
the data is EV.
"""

import math
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from cvxdcc import _cvxpy, tolerances as tol
from cvxdcc._progress import Progress
from cvxdcc.atoms import (
    ChanceConstraint,
    DecisionRule,
    Recourse,
    RiskAtom,
    all_random_parameters,
    decision_rules,
    objective_event,
    own_variables,
    parts,
    risk_atoms,
)
from cvxdcc.atoms.checks import check_random
from cvxdcc.atoms.robust import always
from cvxdcc.errors import InputError, warn
from cvxdcc.losses import Loss, RandomParameter
from cvxdcc.solving import sense
from cvxdcc.solving.likely_mistakes import warn_of_likely_mistakes
from cvxdcc.solving.solve import solve_silently


def value_of_information(problem: cp.Problem, *, method: str = "cvar") -> pd.Series:
    """Return the expected value of perfect information and that of the stochastic solution.

    Parameters
    ----------
    problem : cvxpy.Problem
        A problem with `recourse` or any other of cvxdcc's atoms. It is left as it was.
    method : str, default "cvar"
        The method of `solve`, which matters only if there are chance constraints.

    Returns
    -------
    pandas.Series
        - ``RP``, the recourse problem: the optimum of the problem as it stands.
        - ``WS``, wait and see: the nominal mean of each scenario's own optimum.
        - ``EV``, the expected-value problem: the optimum at the mean of the data.
        - ``EEV``: the problem's objective at that plan, or infinitely bad if it is infeasible.
        - ``EVPI``, the expected value of perfect information: how much better WS is than RP.
        - ``VSS``, the value of the stochastic solution: how much better RP is than EEV.

    Notes
    -----
    In a scenario that is known, a risk measure is the loss itself, and the event of a chance
    constraint must hold. So WS can be worse than RP, which may discard the hardest scenarios. If
    the expected-value problem has several optimal plans, EEV depends on which the solver finds.
    Of a `DecisionRule`, EEV fixes only the entries that see no data, and optimises the rest.

    Examples
    --------
    >>> demand = dcc.RandomParameter([10, 20, 60])
    >>> stock, sold = cp.Variable(nonneg=True), cp.Variable()
    >>> sales = dcc.recourse(cp.Maximize(4 * sold), [sold <= stock, sold <= demand], variables=sold)
    >>> problem = cp.Problem(cp.Maximize(dcc.expectation(sales) - 2 * stock))
    >>> dcc.value_of_information(problem).round(2).to_dict()
    {'RP': 26.67, 'WS': 60.0, 'EV': 60.0, 'EEV': 20.0, 'EVPI': 33.33, 'VSS': 6.67}
    """
    if not all_random_parameters(problem) or objective_event(problem) is not None:
        raise InputError(
            "value_of_information needs a problem with random data and a cost or a profit as its "
            "objective, such as cp.Minimize(cost + dcc.expectation(second))."
        )
    restoring = _cvxpy.restoring(problem.variables(), problem.constraints)
    with restoring, Progress("value_of_information") as progress:
        optimum = _solved(cp.Problem(problem.objective, problem.constraints), method, progress)
        if not math.isfinite(optimum):
            warn("The problem has no optimum, and so no EVPI or VSS. Try dcc.diagnose(problem).")
        rules = decision_rules(*(atom.tree for atom in risk_atoms(*parts(problem))))
        fixed = {id(rule): cp.Variable(rule.shape) for rule in rules}
        known = _in_one_scenario(problem, fixed)
        progress.begin("wait and see")
        foreseen = _mean_optimum(known)
        at_mean = _solved(_at_the_mean(known), "cvar", progress)
        if not math.isfinite(at_mean):
            tested = sense(problem) * math.inf
        elif rules:
            tested = _solved(_with_first_stage(problem, rules, fixed), method, progress)
        else:
            tested = _objective(problem)
    warn_of_likely_mistakes(problem, [method])
    gains = sense(problem) * (optimum - foreseen), sense(problem) * (tested - optimum)
    figures = [optimum, foreseen, at_mean, tested, *gains]
    return pd.Series(figures, ["RP", "WS", "EV", "EEV", "EVPI", "VSS"]) + 0.0


def _solved(problem: cp.Problem, method: str, progress: Progress) -> float:
    result = solve_silently(problem, method, progress)
    if result.status.endswith("inaccurate"):
        warn(result.note)
    return math.nan if result.value is None else result.value


def _with_first_stage(
    problem: cp.Problem, rules: list[DecisionRule], fixed: dict[int, cp.Variable]
) -> cp.Problem:
    """Hold at their present values all the decisions that are made before any data are seen."""
    later = {variable.id for rule in rules for variable in rule.variables()}
    held = [v == v.value for v in own_variables(*parts(problem)) if v.id not in later]
    for rule in rules:
        if len(entries := np.flatnonzero(rule.sees_nothing)):
            values = np.ravel(fixed[id(rule)].value)[entries]
            held.append(always(cp.reshape(rule, rule.size, order="C")[entries] == values))
    return cp.Problem(problem.objective, problem.constraints + held)


def _in_one_scenario(problem: cp.Problem, fixed: dict[int, cp.Variable]) -> cp.Problem:
    """Return the problem without atoms or stages. Its random parameters stand for one scenario.

    `fixed` has a variable for each decision rule, by its `id`.
    """
    constraints: list[cp.Constraint] = []
    done: dict[int, Any] = {}

    def rule(node: Any) -> Any:
        if isinstance(node, ChanceConstraint):
            return _cvxpy.rewrite(node.atom.tree, rule, done) <= 0
        if isinstance(node, RiskAtom):
            return _cvxpy.rewrite(node.tree, rule, done)
        if not isinstance(node, Recourse):
            return fixed.get(id(node))
        # Stages that share variables choose them independently, so each gets new ones.
        new = {id(variable): _cvxpy.variable_like(variable) for variable in node.own} | fixed
        copied: dict[int, Any] = {}
        trees = node.objective.expr, *node.rows
        cost, *own = (_cvxpy.rewrite(x, lambda leaf: new.get(id(leaf)), copied) for x in trees)
        constraints.extend(own)
        return cost

    objective, *given = (_cvxpy.rewrite(part, rule, done) for part in parts(problem))
    return cp.Problem(type(problem.objective)(objective), given + constraints)


def _mean_optimum(known: cp.Problem) -> float:
    """Return WS, as the mean of a second stage in which all variables wait for the scenario."""
    sides = (side for constraint in known.constraints for side in _cvxpy.arguments(constraint))
    try:
        check_random([known.objective.expr, *sides], "value_of_information")
    except InputError as error:
        raise InputError(
            "With perfect information, all the random parameters of a problem are revealed "
            f"together, as in one event. {error}"
        ) from None
    everything = Recourse(known.objective, known.constraints, known.variables())
    for stage in everything.stages:
        stage.may_be_unbounded = True
    loss = Loss.of(everything)
    with np.errstate(invalid="ignore"):
        return float(
            sum(
                loss.scenarios.weights[b] @ loss.form.evaluate(batch)[:, 0]
                for b, batch in loss.batches()
            )
        )


def _at_the_mean(known: cp.Problem) -> cp.Problem:
    def rule(node: Any) -> cp.Expression | None:
        is_random = isinstance(node, RandomParameter)
        return cp.Constant(np.tensordot(node.weights, node.scenarios, 1)) if is_random else None

    done: dict[int, Any] = {}
    objective, *constraints = (_cvxpy.rewrite(part, rule, done) for part in parts(known))
    return cp.Problem(type(known.objective)(objective), constraints)


def _objective(problem: cp.Problem) -> float:
    """Return the objective at the present values. It is infinitely bad if they are infeasible."""
    holds = all(_holds(constraint) for constraint in problem.constraints if risk_atoms(constraint))
    return float(problem.objective.value) if holds else sense(problem) * math.inf


def _holds(constraint: cp.Constraint) -> bool:
    if isinstance(constraint, ChanceConstraint):
        return bool(constraint.report().satisfied)
    size = min(np.abs(side.value).max() or np.inf for side in _cvxpy.arguments(constraint))
    violation = np.max(constraint.violation())
    return bool(violation <= tol.OPTIMALITY * (size if size < np.inf else 1.0))
