"""`backtest`: the out-of-sample performance of a problem that is solved again as time passes."""

import copy
import inspect
import math
from collections.abc import Callable, Iterator
from typing import Any

import cvxpy as cp
import pandas as pd

from cvxdcc import _cvxpy
from cvxdcc._arguments import Array, positive_number, probabilities
from cvxdcc._progress import Progress
from cvxdcc.analysis.backtesting.adaptive import AdaptiveLevels
from cvxdcc.analysis.backtesting.outcome import Backtest
from cvxdcc.analysis.backtesting.replay import Replay, Step, tracked
from cvxdcc.analysis.backtesting.tabulation import Record, tabulated
from cvxdcc.analysis.backtesting.timeline import schedule, shared_index
from cvxdcc.analysis.holdout import Rows, sample_size
from cvxdcc.analysis.parallel import check_jobs, in_parallel
from cvxdcc.atoms import all_random_parameters, decision_rules, parts, risk_atoms
from cvxdcc.atoms.rebuild import sampled_parameters
from cvxdcc.errors import InputError, UsageError, warn
from cvxdcc.losses import RandomParameter, ordinary_parameters
from cvxdcc.methods.registry import method_named
from cvxdcc.solving import Result, check_method, check_problem
from cvxdcc.solving.likely_mistakes import warn_of_likely_mistakes

_BATCH = 16  # the most solves in a parallel task; fewer copy the problem more often

Update = Callable[[Any, Result | None], object]


def backtest(
    problem: cp.Problem,
    *,
    start: Any,
    window: int | None = None,
    every: int = 1,
    method: str = "cvar",
    adapt: float = 0,
    update: Update | None = None,
    time_limit: float | None = None,
    n_jobs: int = 1,
) -> Backtest:
    """Replay a problem over its own data, which must be a time series.

    For each period it solves on earlier observations only, and evaluates the decision on that
    period's observation. A density is fitted again each time. So is a `Conditional`, which is given
    the period's features. If a solve gives no decision, the last one is kept. Ctrl-C returns the
    periods that are done. The problem is left as it was.

    Parameters
    ----------
    problem : cvxpy.Problem
        Its random parameters must be observed in the same periods. A known law is drawn from.
    start : int or label
        The first period to test, as a position or as a label of the data.
    window : int, optional
        The most observations to solve on. By default all the earlier ones are used.
    every : int, default 1
        The number of periods for which each decision is kept.
    method : str, default "cvar"
        A method of `solve`.
    adapt : float, default 0
        The step size γ of the adaptive risk level, such as 0.005. Each level falls by γ·(1 − α)
        after a violation, and otherwise rises by γ·α.
    update : callable, optional
        ``update(label, previous)`` runs before each solve, and may set the values of parameters.
        `previous` is the `Result` of the decision in force, or None.
    time_limit : float, optional
        Seconds for each solve.
    n_jobs : int, default 1
        The number of joblib workers, or -1 for all. With `adapt` or `update` the periods depend on
        each other, and run in sequence.

    Returns
    -------
    Backtest

    Examples
    --------
    >>> demand = dcc.RandomParameter(np.random.default_rng(0).normal(100, 10, 200), name="demand")
    >>> stock = cp.Variable(name="stock")
    >>> problem = cp.Problem(cp.Minimize(stock), [dcc.prob(demand <= stock) >= 0.9])
    >>> test = dcc.backtest(problem, start=100, every=10, method="mip")
    >>> test.summary()[["n", "violations"]].iloc[0].to_dict()
    {'n': 100, 'violations': 6}
    """
    method_named(method)
    check_problem(problem, needs_values=update is None)
    check_method(problem, method)
    _check_options(problem, adapt, update, time_limit, n_jobs)
    for parameter in all_random_parameters(problem):
        parameter.notice_edits()
    index = shared_index(_time_series(problem))
    solves = schedule(index, start, window, every)
    _warn_if_overfitted(problem, len(solves[0].training))
    warn_of_likely_mistakes(problem, [method])
    # A new problem, since a plain solve leaves a state on the user's that cannot be copied.
    own = cp.Problem(problem.objective, problem.constraints)
    replay = Replay(own, len(index), method, time_limit)
    if n_jobs == 1 or adapt or update:
        running = _in_sequence(replay, solves, index, float(adapt), update)
    else:
        running = _in_parallel(replay, solves, n_jobs)
    leaves = [*problem.variables(), *ordinary_parameters(problem)]
    events = tracked(own)
    done: list[Record] = []
    with _cvxpy.restoring(leaves, problem.constraints), Progress("backtest") as progress:
        try:
            for _, (step, levels) in zip(progress.each(solves), running, strict=True):
                done.append(Record.of(step, levels, events))
        except KeyboardInterrupt:
            if not done:
                raise
            warn(f"Interrupted: the backtest has only the first {len(done):,} solves.")
    return tabulated(replay, index, int(solves[0].held_out[0]), done)


def _time_series(problem: cp.Problem) -> list[RandomParameter]:
    """Return the random parameters, but not those that are known only by their supports."""
    sampled, found = {p.id for p in sampled_parameters(problem)}, []
    for parameter in all_random_parameters(problem):
        if parameter.id in sampled or sample_size(parameter) != 1:
            found.append(parameter)
        else:
            warn(
                f"{parameter} has one observation, so its realised value is taken to be that in "
                "every period. To test the decisions against it, give it an observation for each."
            )
    return found


def _warn_if_overfitted(problem: cp.Problem, observations: int) -> None:
    """Check each decision rule against the smallest training sample."""
    for atom in risk_atoms(*parts(problem)):
        for rule in () if atom.is_on_support else decision_rules(atom.tree):
            rule.warn_if_overfitted(observations)


def _check_options(
    problem: cp.Problem, adapt: Any, update: Any, time_limit: Any, n_jobs: Any
) -> None:
    if probabilities(adapt, "adapt").ndim:
        raise InputError(f"adapt must be one number, such as 0.005, not {adapt!r}.")
    if adapt and not any(event.has_level for event in tracked(problem)):
        raise InputError("adapt needs a chance constraint or a value_at_risk. Leave it out.")
    if not (update is None or _takes_two_arguments(update)):
        raise UsageError("update must be a function of two arguments, (label, previous).")
    if time_limit is not None:
        positive_number(time_limit, "time_limit")
    check_jobs(n_jobs)
    if n_jobs != 1 and (adapt or update):
        warn("With adapt or update, each period depends on the last, so n_jobs has no effect.")


def _takes_two_arguments(function: Any) -> bool:
    try:
        inspect.signature(function).bind(None, None)
    except TypeError:
        return False
    except ValueError:  # a built-in function may have no signature
        pass
    return True


def _in_sequence(
    replay: Replay, solves: list[Rows], index: pd.Index, adapt: float, update: Update | None
) -> Iterator[tuple[Step, list[Array] | None]]:
    """Yield each step, with the risk levels that it used if those are not the user's."""
    adaptive = AdaptiveLevels(tracked(replay.problem), adapt)
    plan = previous = None
    for rows in solves:
        if update is not None:
            update(index[rows.held_out[0]], previous)
        levels = adaptive.levels(len(rows.training)) if adapt else None
        step, result = replay.step(rows, plan, levels)
        plan, previous = step.plan, result or previous
        adaptive.record(step.violated)
        yield step, levels
    adaptive.warn_if_out_of_reach()


def _in_parallel(replay: Replay, solves: list[Rows], n_jobs: int) -> Iterator[tuple[Step, None]]:
    """Do the same by workers. Only this process knows the decision that a failed solve keeps."""
    size = min(_BATCH, math.isqrt(len(solves)))
    # Threads would share the variables, so each task has a copy.
    tasks = ((copy.deepcopy(replay), solves[i : i + size]) for i in range(0, len(solves), size))
    steps = (step for batch in in_parallel(_batch, tasks, n_jobs) for step in batch)
    plan = None
    for rows, step in zip(solves, steps, strict=True):
        step = step if step.is_solved else replay.with_plan(step, rows, plan)
        plan = step.plan
        yield step, None


def _batch(replay: Replay, solves: list[Rows]) -> list[Step]:
    with Progress(shown=False):
        return [replay.step(rows, None)[0] for rows in solves]
