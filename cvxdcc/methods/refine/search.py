"""The refine method from end to end: CVaR, a walk from there, and the better of the two."""

import copy
import math
from dataclasses import replace

import cvxpy as cp
import numpy as np

from cvxdcc._arguments import whole_number
from cvxdcc.engine.limit import Limit
from cvxdcc.engine.session import Outcome, Session
from cvxdcc.engine.solvers import INFEASIBLE, UNBOUNDED
from cvxdcc.losses.form import Form, Shared
from cvxdcc.methods import cvar
from cvxdcc.methods.convex import solve_restricted
from cvxdcc.methods.giving_up import solve_without
from cvxdcc.methods.refine.walk import Walk

_AIMS = 12


def search(session: Session, *, swaps: int | None = None) -> Outcome:
    """Return a safe decision that is no worse than CVaR's, after at most `swaps` swaps."""
    swaps = None if swaps is None else whole_number(swaps, "swaps", least=0)
    start = solve_restricted(session, cvar.restrict)
    if start.status in (*UNBOUNDED, cp.USER_LIMIT) or not any(
        x.chance for x in session.model.limits
    ):
        return start
    cvar_cost = session.model.cost() if start.found else math.inf
    limits = _in_like_units(session)
    walk = Walk(session, limits)
    session.go_to(start.point)
    walk.descend(from_cvar=start.value if start.found else None)
    if swaps != 0:
        walk.start_boldly()
    if not (walk.best or start.found or walk.is_unbounded or session.out_of_time):
        if session.solve([], objective=cp.Constant(0)).status in INFEASIBLE:
            return Outcome(cp.INFEASIBLE, note="The ordinary constraints conflict.")
        _find_any(session, limits, walk)
    if session.model.is_integer and swaps != 0:
        _aim_lower(session, limits, walk)
    walk.swap(swaps)
    if walk.is_unbounded:
        return Outcome(cp.UNBOUNDED, -math.inf)
    outcome = start
    if walk.best is not None:
        session.go_to(walk.best.outcome.point)
        last = solve_without(session, walk.best.given_up)  # by the user's solver, for the duals
        outcome = last if last.found and last.status != cp.USER_LIMIT else walk.best.outcome
        session.go_to(outcome.point)
        if session.model.cost() > cvar_cost:
            outcome = start
    if session.out_of_time:
        return replace(outcome, status=cp.USER_LIMIT)
    if not outcome.found:
        note = "refine found no decision. That does not prove that none exists; method='mip' can."
        return Outcome(cp.INFEASIBLE_INACCURATE, note=note)
    return outcome


def _in_like_units(session: Session) -> list[Limit]:
    """Divide each row by its spread at a fixed point, so that its units do not steer the search."""
    variables = session.model.variables
    session.go_to([1 + np.cos(np.arange(v.size)).reshape(v.shape) / 4 for v in variables])
    limits = []
    for limit in session.model.limits:
        if limit.chance and limit.loss.size > 1:
            size = 1e6 * limit.loss.tolerance()
            limit = replace(limit, loss=limit.loss.scaled(1 / np.where(size > 0, size, 1.0)))
        limits.append(limit)
    return limits


def _find_any(session: Session, limits: list[Limit], walk: Walk) -> None:
    """Look for a first solution, by a walk that minimises the slack which the limits need."""
    helper, least_slack = _slack_walk(session, limits, [], floor=0.0)
    least_slack.descend()
    least_slack.swap(None)
    if least_slack.best is not None:
        helper.go_to(least_slack.best.outcome.point)
        walk.try_giving_up(least_slack.best.given_up)


def _aim_lower(session: Session, limits: list[Limit], walk: Walk) -> None:
    """Ask for the least risky decision that is cheaper, and keep it if it is safe.

    This is the idea of ALSO-X. It reaches integer solutions that no small swap leads to.
    """
    for attempt in range(_AIMS):
        best = walk.best
        if best is None or session.out_of_time:
            return
        target = best.cost - 1e-3 * 1.5**attempt * abs(best.cost)
        cheaper = [session.model.objective <= target]
        helper, least_slack = _slack_walk(session, limits, cheaper, floor=-1.0)
        least_slack.descend(shares=(0.5,), relax=False)
        if least_slack.best is not None:
            helper.go_to(least_slack.best.outcome.point)
            walk.try_giving_up(least_slack.best.given_up)
        if walk.best is best:
            return


def _slack_walk(
    session: Session, limits: list[Limit], constraints: list[cp.Constraint], *, floor: float
) -> tuple[Session, Walk]:
    slack, model = cp.Variable(), copy.copy(session.model)
    model.objective, model.variables = slack, [*model.variables, slack]
    model.constraints = [*model.constraints, *constraints, slack >= floor]
    loosened = [_less(limit, slack) if limit.chance else limit for limit in limits]
    helper = replace(session.with_solvers(verbose=False), model=model)
    return helper, Walk(helper, loosened, good_enough=1e-8)


def _less(limit: Limit, slack: cp.Variable) -> Limit:
    loss = limit.loss
    everywhere = Form.of_source(Shared(slack)).taken(np.zeros(loss.size, dtype=int))
    return replace(limit, loss=replace(loss, form=Form.total([loss.form, everywhere.scaled(-1.0)])))
