"""`optimality_gap`: a confidence interval for the true optimum and for a decision's true cost.

For a minimisation:

1. The upper end is the decision's cost on new scenarios, plus a margin. It bounds the optimum only
   if the decision is feasible, which those scenarios must certify.
2. The lower end comes from M sample average approximations, each on new scenarios, and from their
   proven bounds. `replications.py` makes those problems and combines their bounds.

The probability of error is shared equally among the statements that rest on a sample.
"""

import copy
import math
from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd
from scipy.special import stdtrit

from cvxdcc import _cvxpy, tolerances as tol
from cvxdcc._arguments import Seed, fraction, generator, whole_number
from cvxdcc._progress import Progress
from cvxdcc.analysis.out_of_sample import OutOfSample, read_data, values_on
from cvxdcc.analysis.parallel import check_jobs, in_parallel
from cvxdcc.analysis.replications import Replications, proven_bound
from cvxdcc.analysis.standard_error import standard_error
from cvxdcc.analysis.validate import clopper_pearson, tested
from cvxdcc.atoms import ChanceConstraint, TailAtom, chance_constraints, objective_event, parts
from cvxdcc.atoms.nodes import first_unset, own_variables, risk_atoms
from cvxdcc.errors import InputError, NoValueError, warn
from cvxdcc.losses import as_typed, has_stages
from cvxdcc.losses.out_of_sample import DRAWS
from cvxdcc.solving import check_problem, sense

_ANY_SOLVER = 1e-3  # a relative violation that not even a first-order solver leaves
_STAGE_DRAWS = 10_000  # on which a decision's cost is estimated, if each takes a solve
_FOR_PROB = "Take the decision from dcc.calibrate, with a higher confidence than here."
_FOR_ALWAYS = (
    "Use dcc.prob with a small α instead. Or give each of its random parameters a support that "
    "holds all outcomes, or a Discrete law without draws=."
)


def optimality_gap(
    problem: cp.Problem,
    *,
    data: Mapping[Any, Any] | None = None,
    replications: int = 20,
    confidence: float = 0.95,
    rng: Seed = None,
    n_jobs: int = 1,
) -> pd.Series:
    """Estimate the present decision's true objective, and bound how far it is from the optimum.

    The true problem is the one under the true distribution, with no ambiguity set. The decision is
    evaluated on new scenarios. The optimum is bounded by solving the problem exactly on several
    other samples. The problem is left as it was.

    For a random objective the interval rests on the central limit theorem. It is too narrow if the
    mean depends on losses that are too rare to be drawn, as with very heavy tails.

    Parameters
    ----------
    problem : cvxpy.Problem
        Its variables hold the decision. Its random constraints must come from `prob` or `always`.
    data : mapping, optional
        A law, or new observations, for each `RandomParameter`. By default its own law is used. Half
        of the observations are divided among the replications, and the rest test the decision.
    replications : int, default 20
        The number of samples to solve on. Each is as large as the problem's own, or smaller if the
        exact method or the observations require that.
    confidence : float, default 0.95
    rng : int or numpy.random.Generator, optional
        The source of the samples.
    n_jobs : int, default 1
        The number of joblib workers, or -1 for all. It does not change the answer.

    Returns
    -------
    pandas.Series
        ``estimate`` is the decision's true objective. With probability `confidence`, ``lower`` and
        ``upper`` enclose both that and the true optimum. ``gap`` is their difference. If the
        decision cannot be certified as feasible, one end is infinite, with a warning.

    Examples
    --------
    >>> from scipy import stats
    >>> demand = dcc.RandomParameter(stats.uniform(0, 100), draws=500, rng=0)
    >>> stock = cp.Variable()
    >>> problem = cp.Problem(cp.Minimize(stock + 2 * dcc.expectation(cp.pos(demand - stock))))
    >>> result = dcc.solve(problem)
    >>> gap = dcc.optimality_gap(problem, rng=1)
    >>> bool(gap["lower"] < 75 < gap["upper"] < 76)
    True
    """
    confidence, source = fraction(confidence, "confidence"), generator(rng)
    count = whole_number(replications, "replications", least=2)
    check_jobs(n_jobs)
    _check(problem)
    atoms = risk_atoms(parts(problem)[0])  # those of the objective
    error = (1 - confidence) / (1 + bool(atoms) + bool(chance_constraints(problem, robust=False)))
    restoring = _cvxpy.restoring(problem.variables(), problem.constraints)
    with restoring, Progress("optimality_gap") as progress:
        samples = Replications(problem, data, count, error, source)
        is_staged = any(has_stages(atom.loss.form) for atom in atoms)
        draws = _STAGE_DRAWS if is_staged else DRAWS
        new = read_data(problem, samples.held_out, atoms, source, draws)
        least, estimate, most = _cost(problem, new, error)
        if not _is_certified(problem, new, 1 - error) or samples.is_reused:
            most = math.inf
        # Threads would share the variables, so each task has a copy.
        tasks = ((copy.deepcopy(samples.problem()),) for _ in progress.each(range(samples.count)))
        least = min(least, samples.lower_bound(list(in_parallel(proven_bound, tasks, n_jobs))))
    lower, upper = (least, most) if sense(problem) > 0 else (-most, -least)
    figures = {"estimate": sense(problem) * estimate, "lower": lower, "upper": upper}
    return pd.Series(figures | {"gap": upper - lower})


def _check(problem: cp.Problem) -> None:
    check_problem(problem)
    if (leaf := first_unset(*parts(problem))) is not None:
        raise NoValueError(f"{leaf} has no value. Solve the problem first, or set {leaf}.value.")
    if not risk_atoms(*parts(problem)):
        raise InputError("There is nothing random in this problem, and so no sampling error.")
    for constraint in problem.constraints:
        if risk_atoms(constraint) and not isinstance(constraint, ChanceConstraint):
            raise InputError(
                f"optimality_gap cannot bound the optimum under {as_typed(constraint, 80)}. Write "
                "a bound on value_at_risk with dcc.prob, and one on worst_case with dcc.always. "
                "Move any other risk measure into the objective, with a weight."
            )
        if not risk_atoms(constraint) and _is_clearly_violated(constraint, problem):
            raise InputError(
                f"The present decision violates {as_typed(constraint, 80)}, so its objective "
                "bounds nothing. Solve the problem first."
            )
    for atom in risk_atoms(parts(problem)[0]):
        if isinstance(atom, TailAtom) and atom.is_robust:
            raise InputError(
                f"No sample gives a confidence bound on {atom}. Minimise a variable t instead, "
                "subject to dcc.always(... <= t)."
            )


def _is_clearly_violated(constraint: cp.Constraint, problem: cp.Problem) -> bool:
    """Test an ordinary constraint. A solver's error is relative to the problem's largest values."""
    values = _cvxpy.present_values(own_variables(*parts(problem)))
    values += [side.value for side in _cvxpy.arguments(constraint)]
    largest = max(1.0, *(abs(value).max() for value in map(_cvxpy.dense, values)))
    with np.errstate(all="ignore"):
        return bool(np.max(constraint.violation()) > _ANY_SOLVER * largest)


def _cost(problem: cp.Problem, new: OutOfSample, error: float) -> tuple[float, float, float]:
    """Take step 1. Return a lower bound on the decision's cost, an estimate and an upper bound."""
    if (goal := objective_event(problem)) is not None:
        sample = new.scenarios[goal.atom.id]
        risk, n = sample.weight_of(goal.violated(sample)).item(), sample.count
        above, below = clopper_pearson(np.round([n * risk, n - n * risk]), n, 1 - error)
        risks = np.full(3, risk) if sample.is_law else np.array([1 - below, risk, above])
        least, estimate, most = risks - (sense(problem) < 0)  # the cost of a probability p is −p
        return least, estimate, most
    expr, counts = problem.objective.expr, [own.count for own in new.scenarios.values()]
    estimate = sense(problem) * values_on(expr, new.scenarios)[0]
    degrees_of_freedom = max(min(counts, default=2) - 1, 1)
    margin = stdtrit(degrees_of_freedom, 1 - error) * standard_error(expr, new.scenarios)
    if not math.isfinite(estimate + margin):
        warn(
            "The decision's objective has no confidence bound: it is infinite in some new "
            "scenario, or its tail is too rare for the sample. If a second stage can be "
            "infeasible, give it a slack variable with a penalty."
        )
        return estimate, estimate, math.inf
    return estimate - margin, estimate, estimate + margin


def _is_certified(problem: cp.Problem, new: OutOfSample, confidence: float) -> bool:
    """Test the decision's feasibility, and warn if that fails."""
    for constraint in chance_constraints(problem):
        is_own = all(new.laws.get(p.id) is p.distribution for p in constraint.atom.event.parameters)
        exact = constraint.report().exact_risk if is_own else None
        if exact is not None:
            holds = bool(np.all(exact <= constraint.alpha * (1 + tol.OPTIMALITY)))
        elif not constraint.atom.is_robust:
            holds = tested(constraint, new.samples(constraint), confidence)["certified"].all()
        else:
            holds = _always_holds(constraint, new)
        if not holds:
            remedy = _FOR_ALWAYS if constraint.atom.is_robust else _FOR_PROB
            warn(
                f"New scenarios do not certify that the decision meets {constraint}. So its "
                "objective does not bound the optimum, and that end of the interval is infinite. "
                f"{remedy}"
            )
            return False
    return True


def _always_holds(constraint: ChanceConstraint, new: OutOfSample) -> bool:
    """No sample shows that a risk is 0. That takes a support, or all the outcomes of a law."""
    for p in constraint.atom.event.parameters:
        if not (p.support or (p.is_exact and new.laws.get(p.id) is p.distribution)):
            return False
    sample = new.scenarios.get(constraint.id)
    is_refuted = sample is not None and constraint.violated(sample).any()
    return bool(constraint.report().satisfied) and not is_refuted
