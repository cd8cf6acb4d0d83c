"""Solving the exact program, and checking that no tolerance leaked into its answer."""

import math
import time
from dataclasses import replace

import cvxpy as cp
import numpy as np

from cvxdcc._arguments import Array, positive_number
from cvxdcc.data import tail
from cvxdcc.engine.session import Outcome, Session
from cvxdcc.engine.solvers import INFEASIBLE, UNBOUNDED
from cvxdcc.errors import warn
from cvxdcc.methods.giving_up import solve_without
from cvxdcc.methods.mip.program import Program
from cvxdcc.methods.mip.region import Empty, OutOfTime
from cvxdcc.methods.refine import search as refine

_MOST_CUTS = 30
_GAP = 1e-5  # between the solver's value and the checked one, beyond which something leaked
_SWAPS = 40


def formulate(session: Session, *, big_m: float | None = None) -> list[cp.Constraint]:
    """Return the constraints that stand for the model's limits."""
    program = Program(session, _checked_big_m(big_m))
    start = _first_decision(session, program)
    try:
        program.build(start.value if start.found else None)
    except Empty:
        return [cp.Variable(nonneg=True, name="infeasible") <= -1]
    return program.constraints


def search(session: Session, *, big_m: float | None = None) -> Outcome:
    """Return the exact optimum, or at the time limit the best checked decision."""
    program = Program(session, _checked_big_m(big_m))
    start = _first_decision(session, program)
    if start.status in UNBOUNDED:
        return start
    try:
        program.build(start.value if start.found else None)
        outcome = _branch(session, program, start)
    except OutOfTime:
        outcome = replace(start, status=cp.USER_LIMIT)
    except Empty:
        outcome = replace(start, status=cp.OPTIMAL_INACCURATE if start.found else cp.INFEASIBLE)
    if not program.is_proven:
        note = "The result rests on big_m=, which could not be proven large enough."
        status = cp.INFEASIBLE_INACCURATE if outcome.status == cp.INFEASIBLE else outcome.status
        outcome = replace(outcome, status=status, bound=None, note=note)
    return _without_duals(outcome)


def _checked_big_m(big_m: float | None) -> float | None:
    return None if big_m is None else positive_number(big_m, "big_m")


def _first_decision(session: Session, program: Program) -> Outcome:
    """Find a safe decision to cut with, and to fall back on at the time limit."""
    if not program.needs_constants and session.solvers.deadline == math.inf:
        return Outcome(cp.USER_LIMIT)
    swaps = _SWAPS if program.needs_constants and not session.model.is_integer else 0
    start = refine.search(session.by_default_solver(), swaps=swaps)
    return replace(start, note="", bound=None)


def _branch(session: Session, program: Program, best: Outcome) -> Outcome:
    objective, offset, epigraph = _without_constant(session)
    constraints, bound = [*program.constraints, *epigraph], None
    for _ in range(_MOST_CUTS):
        cutoff = best.value - offset + 1e-6 * abs(best.value) + 1e-9 if best.found else None
        left = session.solvers.seconds_left()
        deadline = time.perf_counter() + left - min(0.05 * left, 2.0)  # leaves time for the check
        exact = session.with_solvers(exact=True, cutoff=cutoff, deadline=deadline)
        raw = exact.solve(constraints, objective=objective)
        if not program.switches and raw.status == cp.OPTIMAL and not session.model.is_integer:
            raw.bound = raw.value - offset  # a convex program proves its own value
        if raw.bound is not None and raw.status not in INFEASIBLE:
            bound = raw.bound + offset
        if raw.status in UNBOUNDED:
            return raw
        if raw.status in INFEASIBLE:
            if not best.found:
                return replace(raw, bound=None)
            return replace(best, status=cp.OPTIMAL, bound=best.value)
        cuts: list[cp.Constraint] = []
        if raw.found:
            checked, cuts = _verified(session, program, raw)
            if checked.found and checked.value <= best.value:
                best = replace(checked, stats=raw.stats)
        bound = None if bound is None else min(bound, best.value)
        if raw.status == cp.USER_LIMIT:
            return replace(best, status=cp.USER_LIMIT, bound=bound)
        if best.found and best.value <= raw.value + _GAP * abs(raw.value) + 1e-8:
            return replace(best, status=raw.status, bound=bound)
        if not cuts:
            break
        constraints += cuts
    note = (
        "The solver's tolerances kept the optimum from being proven. Bound the variables tightly."
    )
    warn(note)
    status = cp.OPTIMAL_INACCURATE if best.found else cp.INFEASIBLE_INACCURATE
    return replace(best, status=status, bound=bound, note=note)


def _verified(
    session: Session, program: Program, raw: Outcome
) -> tuple[Outcome, list[cp.Constraint]]:
    """Solve again with the scenarios fixed. Also return cuts that rule this choice out."""
    limits = session.model.limits
    given_up: list[Array] = [limit.worst_scenarios() for limit in limits]
    rest, too_heavy = [], []
    for i, switch in program.switches.items():
        on = switch.z.value > 0.5
        rows = program.rows[i]
        if rows.weights[switch.scenarios[on]].sum() > tail.allowance(rows.level):
            too_heavy.append(cp.sum(switch.z[on]) <= on.sum() - 1)
        else:
            given_up[i] = switch.scenarios[on]
        if not on.all():
            rest.append(cp.sum(switch.z[~on]))
    checked = solve_without(session.by_default_solver().with_solvers(simplex_first=True), given_up)
    if checked.status == cp.USER_LIMIT:  # no time to solve again, yet the data can still vouch
        session.go_to(raw.point)
        if all(limit.shortfall() is None for limit in limits):
            checked = raw
    return checked, too_heavy or ([cp.sum(rest) >= 1] if rest else [])


def _without_constant(session: Session) -> tuple[cp.Expression, float, list[cp.Constraint]]:
    """Return an objective, the constant that solvers leave out of its bound, and its definition."""
    objective = session.model.objective
    if not objective.is_affine():
        above = cp.Variable(name="objective")
        return above, 0.0, [objective <= above]
    session.go_to([np.zeros(variable.shape) for variable in session.model.variables])
    return objective, float(objective.value), []


def _without_duals(outcome: Outcome) -> Outcome:
    """Drop the duals of the last convex solve: they do not price a change of scenarios."""
    retry = outcome.retry
    again = None if retry is None else (lambda margins: _without_duals(retry(margins)))
    return replace(outcome, duals={}, prices=None, retry=again)
