"""Refine: from the CVaR solution toward the exact optimum, by convex solves alone.

First give up the worst scenarios step by step, with CVaR on the rest at what is left of α′. Then
swap: give up a few binding scenarios too many, solve, bring back the cheapest, and solve again.
"""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np

from cvxdcc._arguments import Array, whole_number
from cvxdcc.errors import SolveError
from cvxdcc.methods import cvar
from cvxdcc.methods.convex import solve_restricted
from cvxdcc.methods.giving_up import solve_without, without
from cvxdcc.methods.limit import Limit
from cvxdcc.methods.rounds import Rounds
from cvxdcc.methods.session import Outcome, Session
from cvxdcc.methods.solvers import INFEASIBLE, UNBOUNDED
from cvxdcc.methods.swaps import Prices, readmitted, to_release
from cvxdcc.modeling.form import Form, Shared

_SHARES = (0.3, 0.55, 0.75, 0.9, 1.0)  # of α′ that is given up, step by step
_PATIENCE = 30  # swaps in a row that gain next to nothing


def search(session: Session, *, swaps: int = 100) -> Outcome:
    """Return a safe decision that is no worse than CVaR's, after at most `swaps` swaps."""
    swaps = whole_number(swaps, "swaps", least=0)
    start = solve_restricted(session, cvar.restrict)
    if not any(limit.chance for limit in session.model.limits):
        return start
    if start.status in (*UNBOUNDED, cp.USER_LIMIT):
        return start
    cvar_cost = session.model.cost() if start.found else math.inf
    walk = Walk(session, _in_like_units(session))
    if start.found and all(limit.loss.size == 1 for limit in session.model.limits):
        session.go_to(start.point)
        walk.give_up_gradually()
    elif walk.begin():
        walk.give_up_gradually()
    if walk.best is None and not session.out_of_time:
        if not start.found and session.solve([], objective=cp.Constant(0)).status in INFEASIBLE:
            return Outcome(cp.INFEASIBLE, note="The ordinary constraints conflict.")
        walk.find_any(swaps)
    walk.swap(swaps)
    return _finish(session, walk, start, cvar_cost)


def _finish(session: Session, walk: "Walk", start: Outcome, cvar_cost: float) -> Outcome:
    if walk.is_unbounded:
        return Outcome(cp.UNBOUNDED, -math.inf)
    outcome = start
    if walk.best is not None:
        session.go_to(walk.best.outcome.point)
        last = solve_without(session, walk.best.given_up)  # in the user's units, for the duals
        outcome = last if last.found and last.status != cp.USER_LIMIT else walk.best.outcome
        session.go_to(outcome.point)
        if session.model.cost() > cvar_cost:
            outcome = start
    if session.out_of_time:
        return replace(outcome, status=cp.USER_LIMIT)
    if not outcome.found:
        note = "refine found no decision, which does not prove that none exists: method='mip' can."
        return Outcome(cp.INFEASIBLE_INACCURATE, note=note)
    return outcome


def _in_like_units(session: Session) -> list[Limit]:
    """Divide each row by its spread at a fixed point, so that its units do not steer the search."""
    session.go_to(
        [1 + np.cos(np.arange(v.size)).reshape(v.shape) / 4 for v in session.model.variables]
    )
    limits = []
    for limit in session.model.limits:
        if limit.chance and limit.loss.size > 1:
            size = 1e6 * limit.loss.tolerance()
            limit = replace(limit, loss=limit.loss.scaled(1 / np.where(size > 0, size, 1.0)))
        limits.append(limit)
    return limits


@dataclass(frozen=True)
class Step:
    """A solve with some scenarios of each limit given up."""

    given_up: list[Array]
    outcome: Outcome
    prices: list[Prices]


class Walk:
    """A local search over which scenarios are given up. `best` is always safe."""

    def __init__(
        self, session: Session, limits: Sequence[Limit], *, good_enough: float = -math.inf
    ) -> None:
        self._session, self._limits, self._good_enough = session, limits, good_enough
        self._first = math.inf
        self.best: Step | None = None
        self.is_unbounded = False

    def begin(self) -> bool:
        """Solve with nothing given up, and tell whether that has a solution."""
        nothing = [np.empty(0, dtype=int)] * len(self._limits)
        limits = [limit.as_cvar() for limit in self._limits]
        return self._try(nothing, limits, warm=False) is not None

    def give_up_gradually(self) -> None:
        """Go from the present x, a CVaR solution, to one with all of α′ given up."""
        previous = None
        for share in _SHARES:
            given_up = [limit.worst_scenarios(share) for limit in self._limits]
            if previous is None or share == 1 or list(map(len, given_up)) != previous:
                step = self._try(given_up, without(self._limits, given_up, hard=share == 1))
                if step is None:
                    return
            previous = list(map(len, given_up))
        self.best = step

    def find_any(self, swaps: int) -> None:
        """Look for a first solution, by the same search on the least slack that allows one."""
        slack, model = cp.Variable(nonneg=True), copy.copy(self._session.model)
        model.objective, model.variables = slack, [*model.variables, slack]
        loosened = [_less(limit, slack) if limit.chance else limit for limit in self._limits]
        session = replace(
            self._session, model=model, solvers=replace(self._session.solvers, verbose=False)
        )
        walk = Walk(session, loosened, good_enough=1e-8)
        if walk.begin():
            walk.give_up_gradually()
            walk.swap(max(swaps, _PATIENCE))
        if walk.best is not None:
            session.go_to(walk.best.outcome.point)
            self._try(walk.best.given_up, without(self._limits, walk.best.given_up, hard=True))

    def swap(self, tries: int) -> None:
        """Try exchanges of given-up scenarios for binding ones, and keep those that gain."""
        rng, idle = np.random.default_rng(0), 0
        tried: set[bytes] = set()
        for attempt in range(tries):
            best = self.best
            if best is None or idle >= _PATIENCE or self._is_done(best):
                return
            self._exchange(best, attempt, rng, tried)
            assert self.best is not None
            gain = best.outcome.value - self.best.outcome.value
            idle = 0 if gain > 1e-3 * (self._first - best.outcome.value) else idle + 1

    def _is_done(self, best: Step) -> bool:
        return (
            self.is_unbounded
            or self._session.out_of_time
            or best.outcome.value <= self._good_enough
        )

    def _exchange(
        self, best: Step, attempt: int, rng: np.random.Generator, tried: set[bytes]
    ) -> None:
        self._session.go_to(best.outcome.point)
        chance = [i for i, limit in enumerate(self._limits) if limit.chance]
        released = list(best.given_up)
        extra = {}
        for i in chance if attempt % 2 else [chance[attempt // 2 % len(chance)]]:
            count = int(rng.choice(SIZES) * max(len(best.given_up[i]) / 20, 1))
            extra[i] = to_release(self._limits[i], best.given_up[i], best.prices[i], count, rng)
            released[i] = np.union1d(best.given_up[i], extra[i])
        loose = self._solve(released, without(self._limits, released, hard=True))
        if loose is None:
            self._session.go_to(best.outcome.point)
        elif loose.outcome.value >= best.outcome.value:
            return
        given_up = list(released)
        for spare in (False, True):
            for i in extra:
                given_up[i] = readmitted(
                    self._limits[i],
                    released[i],
                    best.prices[i].rows,
                    spared=extra[i][:1] if spare else None,
                )
            key = b"|".join(np.sort(scenarios).tobytes() for scenarios in given_up)
            if key not in tried and key != b"|".join(np.sort(s).tobytes() for s in best.given_up):
                tried.add(key)
                self._try(given_up, without(self._limits, given_up, hard=True))
                return

    def _try(self, given_up: list[Array], limits: list[Limit], *, warm: bool = True) -> Step | None:
        """Solve a safe program, and keep its solution if it is the best so far."""
        step = self._solve(given_up, limits, warm=warm, safe=True)
        if step is not None:
            value = step.outcome.value
            if self.best is None:
                self._first = value
            if self.best is None or value < self.best.outcome.value - 1e-8 * abs(value):
                self.best = step
                self._session.say(
                    f"refine: {sum(map(len, given_up)):,} scenarios given up, "
                    f"objective {self._session.as_objective(value):.9g}"
                )
        return step

    def _solve(
        self, given_up: list[Array], limits: list[Limit], *, warm: bool = True, safe: bool = False
    ) -> Step | None:
        rounds = Rounds(self._session, limits, quiet=True)
        try:
            outcome = rounds.solve(warm=warm)
        except SolveError:
            return None  # one failed step need not end the search
        self.is_unbounded |= safe and outcome.status in UNBOUNDED
        if not outcome.found:
            return None
        outcome.prices = None  # they are for the rescaled rows
        return Step(given_up, outcome, [Prices.of(working) for working in rounds.sets])


SIZES = [1, 1, 1, 2, 2, 3, 5, 8]


def _less(limit: Limit, slack: cp.Variable) -> Limit:
    loss = limit.loss
    everywhere = Form.of_source(Shared(slack)).taken(np.zeros(loss.size, dtype=int))
    return replace(limit, loss=replace(loss, form=Form.total([loss.form, everywhere.scaled(-1.0)])))
