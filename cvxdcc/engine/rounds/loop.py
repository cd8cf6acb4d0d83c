"""The rounds: solve on the working sets, check on all scenarios, grow, and repeat."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import cvxpy as cp

from cvxdcc.data.tables import scattered
from cvxdcc.engine.limit import Limit
from cvxdcc.engine.point import Point
from cvxdcc.engine.rounds.growth import grow
from cvxdcc.engine.rounds.seeding import needs_point, seed
from cvxdcc.engine.rounds.smooth_start import Cut, SmoothModel, descend
from cvxdcc.engine.rounds.working_set import Formula, WorkingSet
from cvxdcc.engine.session import Outcome, Session
from cvxdcc.errors import SolveError

_THINNING = 8  # each coarser start has this many times fewer scenarios
_AFFORDABLE = 20_000  # scenarios × rows that are quicker to solve whole than to reason about


@dataclass
class Rounds:
    """Solves a session's program under limits on a tail's mean, which `formula` writes."""

    session: Session
    limits: Sequence[Limit]
    formula: Formula
    quiet: bool = False
    sets: list[WorkingSet] = field(default_factory=list)

    def solve(self, start: Point | None = None) -> Outcome:
        """Return the optimum on all scenarios. A `start` near it saves rounds."""
        self.sets = [WorkingSet(limit, self.session.rows) for limit in self.limits]
        is_close = start is not None
        if any(needs_point(working) for working in self.sets):
            start, is_close = self._approach(start)
        for working in self.sets:
            seed(working, start, is_close=is_close)
        if self.session.program.is_integer and not self._is_whole():
            self._converge(self.session.relaxed())  # cheap rounds first, so that few need branching
        return self._converge(self.session)

    def _is_whole(self) -> bool:
        return all(working.is_complete for working in self.sets)

    def _approach(self, start: Point | None) -> tuple[Point | None, bool]:
        """Find a point near the optimum cheaply, and tell whether it is very near."""
        large = [working.limit for working in self.sets if needs_point(working)]
        rest = [working.limit for working in self.sets if not needs_point(working)]
        # Only the last rounds give the answer, so these take the default solver.
        helper = self.session.relaxed().by_default_solver(rough=True)

        def solve(limits: list[Limit], cuts: Sequence[Cut] = ()) -> Point | None:
            draft = helper.draft()
            for cut in cuts:
                cut(draft)
            session = replace(helper, program=draft.program()) if cuts else helper
            try:
                return Rounds(session, limits, self.formula, self.quiet).solve().point
            except SolveError:
                return None

        models = [SmoothModel(limit, helper.rows.columns) for limit in large]
        models = models if all(model.suits for model in models) else []
        point = start or (solve(rest, [m.as_if_normal() for m in models]) if models else None)
        if point is None and all(limit.given_up is None for limit in large):
            point = solve([*rest, *map(_thinned, large)])
        if point is None or not models:
            return point, start is not None
        return descend(point, models, partial(solve, rest))

    def _converge(self, session: Session) -> Outcome:
        while True:
            outcome = self._round(session)
            if outcome.point is not None:
                grew = self._grow(outcome.point)
                if outcome.status == cp.USER_LIMIT:
                    return Outcome(cp.USER_LIMIT) if grew else outcome
                if not grew:
                    if outcome.duals is not None:
                        outcome.prices = [working.price(outcome.duals) for working in self.sets]
                    return outcome
            elif outcome.escape is not None:
                # The scenarios that bound the problem show up far out along the ray.
                feasible, far = outcome.escape
                if not (self._grow(far) or self._grow(feasible)):
                    return outcome
            elif outcome.status == cp.UNBOUNDED_INACCURATE and self._can_fill():
                for working in self.sets:
                    working.fill()
            else:
                return outcome

    def _grow(self, point: Point) -> bool:
        return sum(grow(working, point) for working in self.sets) > 0

    def _can_fill(self) -> bool:
        entries = sum(limit.loss.count * limit.loss.size for limit in self.limits)
        return entries <= _AFFORDABLE and not self._is_whole()

    def _round(self, session: Session) -> Outcome:
        if session.out_of_time:
            return Outcome(cp.USER_LIMIT)
        draft = session.draft()
        for working in self.sets:
            working.write(draft, self.formula)
        outcome = session.solve(draft.program())
        if not self.quiet:
            count = max((limit.loss.count for limit in self.limits), default=0)
            what = f"{sum(s.size for s in self.sets):,} rows for {count:,} scenarios"
            line = f"{what if count else 'no scenario rows'}: {outcome.status}"
            session.say(line, outcome.value if outcome.found else None)
        return outcome


def _thinned(limit: Limit) -> Limit:
    chosen = scattered(limit.loss.count, max(limit.loss.count // _THINNING, 2))
    return replace(limit, loss=limit.loss.on(limit.loss.scenarios.subset(chosen)))
