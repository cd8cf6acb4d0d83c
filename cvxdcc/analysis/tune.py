"""`tune`: choosing the radius by cross-validation.

1. Split the observations into folds. For each fold and candidate radius, solve on the other folds,
   and evaluate the decision on that one.
2. A radius is acceptable if every risk constraint holds out of fold, on average over the folds.
3. Solve on all the data at the acceptable radius with the best out-of-fold objective. If there is
   none, or it gives no decision, go on to the other radii, from the largest down.
"""

import math
import time
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import pandas as pd

from cvxdcc import _cvxpy, tolerances as tol
from cvxdcc._arguments import Array, Seed, generator, whole_number
from cvxdcc._display import one_line
from cvxdcc._progress import Progress
from cvxdcc.analysis.holdout import Rows, Split, sample_size
from cvxdcc.analysis.out_of_sample import values_on
from cvxdcc.analysis.radii import Radii, adopted, solve_at_radius, without_decision
from cvxdcc.analysis.validate import entry_names
from cvxdcc.atoms import ChanceConstraint, TailAtom, chance_constraints, objective_event
from cvxdcc.atoms.nodes import ambiguous_atoms, risk_atoms
from cvxdcc.atoms.rebuild import parts, sampled_parameters, with_leaves
from cvxdcc.data.tail import allowance
from cvxdcc.errors import InputError, SolveError, warn
from cvxdcc.losses import Scenarios
from cvxdcc.methods.registry import method_named
from cvxdcc.solving import Result, check_method, check_problem, sense
from cvxdcc.solving.result import Calibration

_UNCERTIFIED = "The radius was chosen by cross-validation, which certifies nothing."
_NONE_ACCEPTABLE = (
    "No radius met the risk constraints out of fold and gave a decision, so this is the largest "
    "that gives one. Its decision may violate them out of sample. Collect more data, or loosen "
    "them."
)


class _Score(NamedTuple):
    """What a decision achieves on held-out data.

    `risks`, `violations` and `counts` are for the chance constraints. `excess` is the amount by
    which each of the other risk constraints is violated.
    """

    cost: float
    risks: Array
    excess: Array
    violations: Array
    counts: Array


def tune(
    problem: cp.Problem, *, cv: Any = 5, method: str = "refine", rng: Seed = None
) -> Calibration:
    """Choose the radius by cross-validation, and solve on all the data.

    Among the radii whose out-of-fold risk is at most α, it takes the one with the best out-of-fold
    objective. If there is none, it takes the largest that gives a decision, with a warning. Unlike
    `calibrate` it certifies nothing, but it works on few data and for an ambiguous objective.

    Parameters
    ----------
    problem : cvxpy.Problem
        Every chance constraint, risk measure and worst-case expectation keeps its kind of ambiguity
        set, or gets `KL` if it has none. For `Moments` the radius is the ``covariance_factor``.
    cv : int or scikit-learn splitter, default 5
        The number of random folds, or a splitter such as ``TimeSeriesSplit()``.
    method : str, default "refine"
        A method of `solve`. "refine" runs without its swaps.
    rng : int or numpy.random.Generator, optional
        The source of the folds, and of a refitted density's draws.

    Returns
    -------
    Result
        With `radius` and the `validation` table, as from `calibrate`. The table has the out-of-fold
        risks, but no upper bounds. The variables hold the decision.

    Examples
    --------
    >>> demand = dcc.RandomParameter(np.random.default_rng(0).normal(100, 10, (80, 3)))
    >>> stock = cp.Variable(3)
    >>> problem = cp.Problem(cp.Minimize(cp.sum(stock)), [dcc.prob(demand <= stock) >= 0.9])
    >>> result = dcc.tune(problem, rng=0)
    >>> bool(result.radius > 0), bool(result.validation["risk"].item() <= 0.1)
    (True, True)
    """
    start, source = time.perf_counter(), generator(rng)
    method_named(method)
    check_problem(problem, needs_values=False)
    check_method(problem, method)
    atoms = _ambiguous_atoms(problem)
    folds, radii = _folds(problem, cv, source), Radii(atoms)
    changes = radii.changes(atoms)
    with _cvxpy.restoring(problem.variables(), problem.constraints), Progress("tune") as progress:
        by_fold = [
            _scores(problem, rows, radii, changes, method, source) for rows in progress.each(folds)
        ]
        scores = [_mean(own) for own in zip(*by_fold, strict=True)]
        alphas = np.concatenate(
            [[], *(np.ravel(c.alpha) for c in chance_constraints(problem, robust=False))]
        )
        costs = [_cost_if_acceptable(score, alphas) for score in scores]
        whole = with_leaves(problem, {}, changes)
        for step in _by_preference(costs):
            radius = radii.move_to(radii.steps[step])
            if result := _with_decision(whole, method):
                break
    if result is None:
        note = "No radius gave a decision. dcc.diagnose(problem) looks for the cause."
        return without_decision(problem, method, start, note, None)
    note = _UNCERTIFIED
    if costs[step] is None:
        warn(_NONE_ACCEPTABLE)
        note = f"{_UNCERTIFIED} {_NONE_ACCEPTABLE}"
    return adopted(problem, result, start, radius, _table(problem, scores[step], alphas), note)


def _ambiguous_atoms(problem: cp.Problem) -> list[TailAtom]:
    """Return the atoms that the radius affects.

    A probability objective is left out, because its best decision is the same at every radius.
    """
    roots = parts(problem) if objective_event(problem) is None else problem.constraints
    atoms = {atom.id: atom for atom in ambiguous_atoms(*roots)}
    if not atoms:
        raise InputError(
            "No radius affects this problem's decision. It needs a chance constraint, cvar, "
            "value_at_risk or worst_case_expectation; expectation ignores the ambiguity set."
        )
    return list(atoms.values())


def _folds(problem: cp.Problem, cv: Any, rng: np.random.Generator) -> list[dict[int, Rows]]:
    """Return each fold's rows, for each sample size in the problem."""
    sizes = sorted({sample_size(p) for p in sampled_parameters(problem)} - {0})
    if not sizes:
        raise InputError("tune needs observations, and this problem has only known laws.")
    by_size = [_splits(cv, size, rng) for size in sizes]
    return [dict(zip(sizes, rows, strict=True)) for rows in zip(*by_size, strict=False)]


def _splits(cv: Any, size: int, rng: np.random.Generator) -> list[Rows]:
    if hasattr(cv, "get_n_splits"):
        try:
            splits = [Rows(*pair) for pair in cv.split(np.zeros((size, 1)))]
        except (TypeError, ValueError) as error:
            raise InputError(
                f"cv cannot split {size:,} observations: {one_line(error)} Use another splitter, "
                "or a number of folds."
            ) from None
        if not splits:
            raise InputError("cv gives no folds. Use another splitter, or a number of folds.")
        return splits
    if isinstance(cv, Iterable) and not isinstance(cv, str):
        raise InputError(
            "cv must be a number of folds or a scikit-learn splitter. For folds of your own, use "
            "sklearn.model_selection.check_cv(folds)."
        )
    count = whole_number(cv, "cv, unless it is a scikit-learn splitter,", least=2)
    if count > size:
        raise InputError(f"cv={count} needs as many observations, and there are {size}. Lower it.")
    fold = rng.permutation(size) % count
    return [Rows(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in range(count)]


def _scores(
    problem: cp.Problem,
    rows: dict[int, Rows],
    radii: Radii,
    changes: dict[int, Any],
    method: str,
    rng: np.random.Generator,
) -> list[_Score | None]:
    """Do step 1 for one fold. A radius that gives no decision has no score."""
    split = Split.of(problem, rows, rng)
    training = with_leaves(problem, split.training, changes)
    pairs = zip(risk_atoms(*parts(problem)), risk_atoms(*parts(training)), strict=True)
    held_out = {own.id: split.scenarios(atom, rng) for atom, own in pairs}
    if not all(sample.count for sample in held_out.values()):
        raise InputError("A fold has only observations of weight 0. Drop those observations.")
    scores = []
    for step in radii.steps:
        radii.move_to(step)
        scores.append(_score(training, held_out) if _with_decision(training, method) else None)
    return scores


def _with_decision(problem: cp.Problem, method: str) -> Result | None:
    """Solve at the present radius, and return the result if it has a decision."""
    with suppress(SolveError):
        result = solve_at_radius(problem, method)
        if result is not None and result.value is not None and math.isfinite(result.value):
            return result
    return None


def _score(problem: cp.Problem, held_out: dict[int, Scenarios]) -> _Score:
    """Evaluate the variables' present values."""
    risks, excess, violations, counts = ([np.empty(0)] for _ in range(4))
    for constraint in problem.constraints:
        if isinstance(constraint, ChanceConstraint) and not constraint.atom.is_robust:
            sample = held_out[constraint.atom.id]
            violated = constraint.violated(sample)
            risks.append(sample.weight_of(violated))
            violations.append(violated.sum(axis=0))
            counts.append(np.full(constraint.size, sample.count))
        elif ambiguous_atoms(constraint):
            excess.append(values_on(_cvxpy.excess(constraint), held_out))
    if (goal := objective_event(problem)) is None:
        cost = sense(problem) * values_on(problem.objective.expr, held_out)[0]
    else:
        cost = held_out[goal.atom.id].weight_of(goal.violated(held_out[goal.atom.id]))[0]
    return _Score(cost, *map(np.concatenate, (risks, excess, violations, counts)))


def _mean(scores: Sequence[_Score | None]) -> _Score | None:
    """Combine the folds' scores. Each risk is weighted by the size of its fold."""
    found = [score for score in scores if score is not None]
    if len(found) < len(scores):
        return None
    costs, risks, excess, violations, counts = map(np.array, zip(*found, strict=True))
    risk = (risks * counts).sum(axis=0) / counts.sum(axis=0)
    return _Score(costs.mean(), risk, excess.mean(axis=0), violations.sum(0), counts.sum(0))


def _cost_if_acceptable(score: _Score | None, alphas: Array) -> float | None:
    if score is None or (score.risks > allowance(alphas)).any() or not (score.excess <= 0).all():
        return None
    return score.cost if math.isfinite(score.cost) else math.inf


def _by_preference(costs: list[float | None]) -> list[int]:
    """Do step 3 on the radii's positions. Of radii that tie, the larger comes first."""
    acceptable = {step: cost for step, cost in enumerate(costs) if cost is not None}
    least = min(acceptable.values(), default=0.0)
    tied = least + tol.AGREEMENT * abs(least)
    best = sorted(acceptable, key=lambda step: max(acceptable[step], tied))
    return best + [step for step, cost in enumerate(costs) if cost is None]


def _table(problem: cp.Problem, score: _Score | None, alphas: Array) -> pd.DataFrame | None:
    """Return the columns of `validate`, or None if some fold had no decision."""
    if score is None:
        return None
    names = [name for c in chance_constraints(problem, robust=False) for name in entry_names(c)]
    counts = {"n": score.counts.astype(int), "violations": score.violations.astype(int)}
    columns = {"alpha": alphas, **counts, "risk": score.risks, "upper": np.nan, "certified": False}
    return pd.DataFrame(columns, pd.Index(names, name="constraint"))
