"""`calibrate`: choosing the radius by the holdout method, with fixed-sequence testing.

1. Split the observations into a training sample and a held-out sample (`holdout.py`).
2. List candidate radii in decreasing order, from the training sample alone.
3. At each radius, solve on the training sample. Test the decision on the held-out sample: it
   passes if the Clopper–Pearson bound on each violation probability is at most α (`validate.py`).
4. Stop at the first failure, and return the best decision that passed.

A known law is not split. It is drawn from as often as α needs: for training by `stratified.py`, and
for the tests by `drawing.py`. Then all the decisions are found first, and tested in one pass.

The order is fixed in advance, so an infeasible decision can pass only if the first infeasible one
does. Each test may therefore use the full confidence level, with no correction for their number.
"""

import math
import time
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, TypeAlias

import cvxpy as cp
import numpy as np
import pandas as pd

from cvxdcc import _cvxpy
from cvxdcc._arguments import Seed, fraction, generator
from cvxdcc._display import number
from cvxdcc._progress import Progress
from cvxdcc.analysis.drawing import CALIBRATION_TAIL, Draws, Sample, draws_needed
from cvxdcc.analysis.holdout import sample_size, split
from cvxdcc.analysis.out_of_sample import read_data, warn_of_density
from cvxdcc.analysis.radii import Radii, adopted, solve_at_radius, without_decision
from cvxdcc.analysis.stratified import with_enough_draws
from cvxdcc.analysis.validate import Count, constraints_to_certify
from cvxdcc.atoms import ChanceConstraint, ambiguous_atoms, chance_constraints
from cvxdcc.atoms.rebuild import with_leaves
from cvxdcc.conic import UNBOUNDED
from cvxdcc.divergences.standard import KL
from cvxdcc.errors import InputError, warn
from cvxdcc.losses import RandomParameter
from cvxdcc.methods.registry import method_named
from cvxdcc.solving import Result, check_method, check_problem, sense
from cvxdcc.solving.result import Calibration

_Test: TypeAlias = tuple[ChanceConstraint, Sample]


class _Candidate(NamedTuple):
    """A radius, the solve on the training sample, and its decision's out-of-sample test."""

    radius: float | list[float]
    result: Result
    validation: pd.DataFrame


def calibrate(
    problem: cp.Problem,
    *,
    confidence: float = 0.95,
    holdout: float | Mapping[RandomParameter, Any] = 0.5,
    method: str = "refine",
    rng: Seed = None,
) -> Calibration:
    """Choose the radius: return the best decision that held-out observations certify.

    It solves on the training sample from a large radius down to 0, tests each decision on the
    held-out sample, and stops at the first failure (fixed-sequence testing). With probability
    `confidence`, every decision that passed has a true violation probability of at most α in all
    chance constraints. That assumes independent observations from the distribution that the
    decision will meet.

    From a known law it draws as many scenarios as α needs, so the certificate is for that law. It
    does the same for a density that has too few observations to hold out, with a warning.

    Parameters
    ----------
    problem : cvxpy.Problem
        Each chance constraint keeps its kind of ambiguity set, or gets `KL` if it has none. For
        `Moments` the radius is the ``covariance_factor``.
    confidence : float, default 0.95
    holdout : float or mapping, default 0.5
        The fraction of the observations to hold out at random, or out-of-sample observations or a
        law for each `RandomParameter`.
    method : str, default "refine"
        A method of `solve`. "refine" runs without its swaps.
    rng : int or numpy.random.Generator, optional
        The source of the split, and of all draws.

    Returns
    -------
    Result
        With `radius` and the `validation` table; its reports are on the training sample. The
        variables hold the decision. If none passes, they and `radius` are None, with a warning. If
        the constraints' radii have different units, or a rare event is among several levels,
        `radius` lists one for each constraint.

    Examples
    --------
    >>> demand = dcc.RandomParameter(np.random.default_rng(0).normal(100, 10, 2000))
    >>> stock = cp.Variable()
    >>> problem = cp.Problem(cp.Minimize(stock), [dcc.prob(demand <= stock) >= 0.95])
    >>> result = dcc.calibrate(problem, rng=0)
    >>> bool(result.validation["certified"].all()), bool(stock.value > 116.45)
    (True, True)
    """
    start = time.perf_counter()
    confidence = fraction(confidence, "confidence")
    method_named(method)
    constraints = constraints_to_certify(problem, robust=False)
    check_problem(problem, needs_values=False)
    check_method(problem, method)
    source = generator(rng)
    if isinstance(holdout, Mapping):
        # Without a seed, the draws from a given law are the same in every call.
        new = read_data(problem, holdout, rng=None if rng is None else source)
        training, held_out = problem, [(c, new.samples(c, CALIBRATION_TAIL)) for c in constraints]
    else:
        training, held_out = _held_out(problem, fraction(holdout, "holdout"), confidence, source)
    for constraint, sample in held_out:
        _check_sample_size(constraint, sample, confidence)
    ordinary = [c for c in problem.constraints if not isinstance(c, ChanceConstraint)]
    if ambiguous_atoms(*ordinary):
        warn("calibrate certifies dcc.prob constraints only, not bounds on value_at_risk or cvar.")

    with _cvxpy.restoring(problem.variables(), problem.constraints), Progress("calibrate"):
        enlarged = with_enough_draws(training, method, source)
        if enlarged is not problem:
            _warn_of_always(problem)
        atoms = [constraint.atom for constraint in chance_constraints(enlarged, robust=False)]
        radii = Radii(atoms, by_level=enlarged is not training)
        parametric = with_leaves(enlarged, {}, radii.changes(atoms))
        passed, failed = _test_in_sequence(
            _decisions(parametric, radii, method), held_out, confidence
        )
    if not passed:
        table = None if failed is None else failed.validation
        return without_decision(problem, method, start, _failure_note(failed), table)
    best = min(reversed(passed), key=lambda c: sense(problem) * (c.result.value or 0.0))
    return adopted(problem, best.result, start, best.radius, best.validation, is_training=True)


def _warn_of_always(problem: cp.Problem) -> None:
    robust = (c.atom for c in chance_constraints(problem) if c.atom.is_robust)
    if any(not parameter.support for atom in robust for parameter in atom.event.parameters):
        warn(
            "calibrate imposes dcc.always on the training scenarios only, so it may fail on the "
            "others. Give its random parameters a support, or use dcc.prob."
        )


def _held_out(
    problem: cp.Problem, share: float, confidence: float, rng: np.random.Generator
) -> tuple[cp.Problem, list[_Test]]:
    """Do step 1. Return the training problem, and the test of each chance constraint."""
    constraints, drawn = chance_constraints(problem, robust=False), {}
    for constraint in constraints:
        parameters = list(constraint.atom.event.parameters)
        counts = [round(share * size) for size in map(sample_size, parameters) if size]
        has_enough = bool(counts) and min(counts) >= _least_sample(constraint, confidence)
        has_laws = all(parameter.distribution is not None for parameter in parameters)
        if has_laws and not (has_enough or constraint.atom.pairing.is_exact):
            laws, seed = {p.id: p.distribution for p in parameters}, int(rng.integers(2**63))
            drawn[constraint.id] = Draws(
                parameters, laws, draws_needed(constraint, CALIBRATION_TAIL), seed
            )
            for parameter in filter(sample_size, parameters):
                warn_of_density(parameter)
    observed = [constraint for constraint in constraints if constraint.id not in drawn]
    training, samples = split(problem, observed, share, rng) if observed else (problem, [])
    pairs = zip(constraints, chance_constraints(training, robust=False), strict=True)
    held_out = iter(samples)
    return training, [
        (c, drawn[c.id]) if c.id in drawn else (own, [next(held_out)]) for c, own in pairs
    ]


def _test_in_sequence(
    solved: Iterator[tuple[Any, Result]], held_out: list[_Test], confidence: float
) -> tuple[list[_Candidate], _Candidate | None]:
    """Do steps 3 and 4. Return the candidates that pass, and the first that fails, if any does."""
    # A test needs no radius, and the user's may be a parameter without a value.
    pairs = [(c.with_atom(c.atom.with_risk(ball=KL(0.0))), sample) for c, sample in held_out]
    is_drawn = any(isinstance(sample, Draws) for _, sample in held_out)
    passed: list[_Candidate] = []
    for group in [list(solved)] if is_drawn else ([one] for one in solved):
        tables = [_tables(c, sample, [r for _, r in group], confidence) for c, sample in pairs]
        for (radius, result), *own in zip(group, *tables, strict=True):
            candidate = _Candidate(radius, result, pd.concat(own))
            if not candidate.validation["certified"].all():
                return passed, candidate
            passed.append(candidate)
    return passed, None


def _decisions(problem: cp.Problem, radii: Radii, method: str) -> Iterator[tuple[Any, Result]]:
    """Yield each radius at which there is a decision, with the result."""
    for step in Progress.current().each(radii.steps):
        radius = radii.move_to(step)
        result = solve_at_radius(problem, method)
        if result is not None and result.status in UNBOUNDED:
            raise InputError(
                f"The problem is unbounded on the training sample at radius {number(radius, 3)}, "
                "so there is no cheapest decision. Bound the variables."
            )
        if result is not None and result.reports:
            yield radius, result


def _tables(
    constraint: ChanceConstraint, sample: Sample, results: list[Result], confidence: float
) -> list[pd.DataFrame]:
    """Test several decisions in one pass over a sample."""
    counts = [Count()] * len(results)
    for block in Progress.current().each(sample) if len(sample) > 1 else sample:
        for k, result in enumerate(results):
            for variable, value in result.decision.items():
                _cvxpy.store(variable, value)
            counts[k] = counts[k].plus(constraint, block)
    return [count.table(constraint, confidence) for count in counts]


def _least_sample(constraint: ChanceConstraint, confidence: float) -> int:
    """Return the least n with (1 − α)ⁿ ≤ 1 − confidence. Fewer observations certify nothing."""
    alpha = float(np.min(constraint.alpha))
    if not 0 < alpha < 1:
        raise InputError(f"No sample can certify {constraint}. Use 0 < α < 1.")
    return math.ceil(math.log1p(-confidence) / math.log1p(-alpha))


def _check_sample_size(constraint: ChanceConstraint, sample: Sample, confidence: float) -> None:
    needed = _least_sample(constraint, confidence)
    if not isinstance(sample, Draws) and sample[0].count < needed and not sample[0].is_law:
        raise InputError(
            f"There are too few observations to certify {constraint}: α = "
            f"{np.min(constraint.alpha):g} at confidence {confidence:g} needs at least {needed:,} "
            f"held-out observations, even with no violation, and there are {sample[0].count:,}. "
            "Collect more data, hold out more, or lower the confidence."
        )


def _failure_note(failed: _Candidate | None) -> str:
    start = "Nothing is certified:"
    if failed is None:
        return f"{start} no radius gave a decision. dcc.diagnose(problem) looks for why."
    worst = failed.validation[~failed.validation["certified"]].iloc[0]
    return (
        f"{start} the most conservative decision violates the constraint in {worst['violations']} "
        f"of {worst['n']:,} held-out observations, which bounds its risk only by "
        f"{worst['upper']:.3g}, above α = {worst['alpha']:g}. Collect more data or draws, raise "
        "α, or use a Wasserstein ball, which allows for outcomes worse than any in the sample."
    )
