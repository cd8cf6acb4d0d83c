"""Search on the outer events, cut off what the true ones refuse, and search again."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeAlias

import cvxpy as cp
import numpy as np

from cvxdcc._arguments import Array
from cvxdcc.engine.affine import Affine
from cvxdcc.engine.integer import AGREEMENT
from cvxdcc.engine.limit import Limit
from cvxdcc.engine.point import Point
from cvxdcc.engine.session import Outcome, Session
from cvxdcc.engine.solvers.messages import UNBOUNDED
from cvxdcc.errors import SolveError
from cvxdcc.losses.compiler import has_stages
from cvxdcc.methods.convex import solve_cvar
from cvxdcc.methods.giving_up import solve_without, without
from cvxdcc.methods.outer.event import OuterEvent

Search: TypeAlias = Callable[[Session, Outcome], Outcome]  # takes the best safe plan so far

_RELAXED_ROUNDS, _REPAIR_ROUNDS, _STALL = 60, 40, 1e-3
_MOST_RAYS = 100
_OTHERS = 8  # of a solver's lesser solutions, that are cut off too
_QUICK = 2  # searches, before which an integer model is worth no repair


def has_staged_events(limits: Sequence[Limit]) -> bool:
    return any(limit.chance and has_stages(limit.loss.form) for limit in limits)


class OuterSearch:
    """`best` is always safe. Its rows carry over from one kind of search to the next."""

    def __init__(self, session: Session, *, has_goal: bool = False) -> None:
        """With `has_goal`, the cost is the weight that the last limit gives up."""
        self.session, self._has_goal, last = session, has_goal, len(session.limits) - 1
        self._events = {
            i: OuterEvent(limit, is_lazy=not (has_goal and i == last))
            for i, limit in enumerate(session.limits)
            if has_staged_events([limit])
        }
        self.is_shared = all(event.is_shared for event in self._events.values())
        self.best, self._searches = Outcome(cp.USER_LIMIT), 0
        if session.program.is_integer and self.is_shared and not has_goal:
            point = self._cut_relaxation()
            if point is not None and session.solvers.deadline < math.inf:
                self.repair(point)  # to fall back on

    def offer(self, outcome: Outcome) -> None:
        """Take note of a safe plan."""
        if outcome.point is None or outcome.value >= self.best.value:
            return
        self.best = replace(outcome, bound=None, note="")
        self.session.solvers.tell(best=outcome.value)
        if not self._has_goal:
            self.session.say("a safe plan", outcome.value)
        if not self.is_shared:
            self._cut_off(outcome.point)

    def run(self, search: Search, most: int) -> Outcome:
        """Search at most so many times. Return the last result, which is `best` if they agree."""
        bound = -math.inf
        for _ in range(most):
            others: list[Array] = []
            found = self._bounded(search, others)
            bound, before = (
                max(bound, -math.inf if found.bound is None else found.bound),
                self._progress(),
            )
            self.session.solvers.tell(bound=bound)
            if found.point is None or self._agrees(found):
                break
            self._judge(found, found.point)
            if self._agrees(found) or self.session.out_of_time or found.status == cp.USER_LIMIT:
                break
            self._cut_others(others, found.point)
            if self._progress() == before:
                break
        return self._verdict(found, None if bound == -math.inf else min(bound, self.best.value))

    def _bounded(self, search: Search, others: list[Array]) -> Outcome:
        """Search, and again for as long as the true events cut off the ray that is found."""
        solvers = replace(self.session.solvers, tells=False, seen=others.append)
        self._searches += 1
        for _ in range(_MOST_RAYS):
            found, before = (
                search(replace(self._outer(), solvers=solvers), self.best),
                self._progress(),
            )
            if found.escape is None or not self._cut_ray(*found.escape):
                return found
            if self._progress() == before:
                break
        note = "The cuts from the second stage left a direction open. Bound the variables."
        return Outcome(cp.UNBOUNDED_INACCURATE, -math.inf, note=note)

    def _agrees(self, found: Outcome) -> bool:
        slack = (0.0 if self.is_shared else 0.1 * AGREEMENT) * self.best.size
        return self.best.found and self.best.value <= found.value + slack

    def _verdict(self, found: Outcome, bound: float | None) -> Outcome:
        if found.status == cp.USER_LIMIT or self.session.out_of_time:
            return replace(self.best, status=cp.USER_LIMIT, bound=bound)
        if found.status in UNBOUNDED or not (found.found or self.best.found):
            return found
        if self.best.found and self.best.value <= found.value + AGREEMENT * self.best.size:
            status = found.status if found.found else cp.OPTIMAL
            return replace(self.best, status=status, bound=bound, note=found.note * found.found)
        status = cp.OPTIMAL_INACCURATE if self.best.found else cp.INFEASIBLE_INACCURATE
        note = "The cuts from the second stage stopped short of a proof."
        return replace(self.best, status=status, bound=bound, note=note)

    def _outer(self) -> Session:
        limits = [x for event in self._events.values() for x in event.quantiles()]
        for i, limit in enumerate(self.session.limits):
            limits += self._events[i].joint() if i in self._events else [limit]
        return replace(self.session, model=replace(self.session.model, limits=limits))

    def _progress(self) -> int:
        return sum(event.progress for event in self._events.values())

    def _cut_off(self, point: Point) -> list[OuterEvent]:
        """Return the events that fail at a point."""
        return [event for event in self._events.values() if event.cut_off(point)]

    def _judge(self, found: Outcome, point: Point) -> None:
        failing = self._cut_off(point)
        for event in failing:
            event.insist(point)
        is_dear = self.session.program.is_integer and self.is_shared
        if not failing and (self.is_shared or self._has_goal):
            self.offer(replace(found, retry=None, duals=None, prices=None))
        elif not self._has_goal and not (is_dear and self._searches <= _QUICK):
            self.repair(point)

    def _cut_others(self, others: list[Array], like: Point) -> None:
        """Cut off the solver's lesser solutions, which the next search would only come to."""
        width = self.session.program.width
        costs = {x[:width].tobytes(): (self.session.program.cost(x[:width]), x) for x in others}
        for cost, x in sorted(costs.values(), key=lambda pair: pair[0])[:_OTHERS]:
            point = self.session.point(x[:width], like.noise[:width])
            is_open = all(event.holds(point) for event in self._events.values())
            if self.is_shared and is_open and cost < self.best.value and not self._cut_off(point):
                self.repair(point)

    def _cut_ray(self, feasible: Point, far: Point) -> bool:
        events = self._events.values()
        for near in far.approaches():
            self._cut_off(near)
            if failing := [event for event in events if not event.holds(far)]:
                for event in failing:
                    event.insist(far)
                return True
        for event in (failing := self._cut_off(feasible)):
            event.insist(feasible)
        return bool(failing)

    def _cut_relaxation(self) -> Point | None:
        """Gather quantiles without branching, for as long as they raise the cost."""
        helper = self.session.relaxed().by_default_solver(simplex_first=True, verbose=False)
        costs = []
        for _ in range(_RELAXED_ROUNDS):
            limits = [x for event in self._events.values() for x in event.quantiles()]
            limits += [limit for limit in self.session.limits if not limit.chance]
            found, before = solve_cvar(helper, limits), self._progress()
            if found.point is None or not self._cut_off(found.point) or self._progress() == before:
                break
            costs.append(found.value)
            if len(costs) > 10 and costs[-1] - costs[-5] <= _STALL * found.size:
                break
        return found.point

    def repair(self, point: Point) -> None:
        """Offer the best plan that gives up the worst scenarios of a point, and lies near it."""
        if self._has_goal:
            return
        given_up = [
            self._events[i].worst_scenarios(point)
            if i in self._events
            else x.worst_scenarios(point)
            for i, x in enumerate(self.session.limits)
        ]
        self.offer(self._solve_without(self._near(point, None), given_up, point))
        if self.session.program.is_integer and self.best.point is not None:
            self.offer(self._solve_without(self._near(point, self.best.point), given_up, point))

    def _near(self, point: Point, other: Point | None) -> Session:
        """Keep each integer between its values at two points, or no cheaper than at one."""
        session = self.session.by_default_solver(verbose=False, tells=False)
        integers, draft = np.flatnonzero(session.program.integer), session.draft()
        signs = np.sign(session.program.c[integers])
        x = np.round(point.x[integers] + 0.499 * signs)
        columns = Affine.of_columns(integers)
        if other is None:
            draft.require_nonneg(((columns - x) * signs)[signs != 0])
        else:
            ends = np.sort([x, np.round(other.x[integers])], axis=0)
            draft.require_nonneg(Affine.stacked([columns - ends[0], ends[1] - columns]))
        return replace(session, program=draft.program())

    def _solve_without(self, session: Session, given_up: list[Array], start: Point) -> Outcome:
        try:
            if self.is_shared:
                return self._by_shared_rows(session, given_up)
            found = solve_without(session, given_up, start)
        except SolveError:  # a repair's failure ends nothing
            return Outcome(cp.SOLVER_ERROR)
        return found if found.status == cp.OPTIMAL else Outcome(found.status)

    def _by_shared_rows(self, session: Session, given_up: list[Array]) -> Outcome:
        """Solve on the outer rows, so that the later searches gain what is found on the way."""
        for _ in range(_REPAIR_ROUNDS):
            limits = [
                part
                for i, limit in enumerate(without(session.limits, given_up, hard=True))
                for part in (self._events[i].without(given_up[i]) if i in self._events else [limit])
            ]
            found, before = solve_cvar(session, limits), self._progress()
            if found.point is None or found.status != cp.OPTIMAL or found.value >= self.best.value:
                break
            if not sum(x.cut_off(found.point, given_up[i]) for i, x in self._events.items()):
                return replace(found, duals=None, prices=None)
            if self._progress() == before:
                break
        return Outcome(cp.USER_LIMIT)
