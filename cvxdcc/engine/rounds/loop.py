"""The rounds: solve on the working sets, check on all scenarios, grow, and repeat."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import cvxpy as cp

from cvxdcc.data.tables import scattered
from cvxdcc.engine.limit import Limit
from cvxdcc.engine.rounds.growth import grow
from cvxdcc.engine.rounds.seeding import Guess, needs_point, seed
from cvxdcc.engine.rounds.smooth_start import SmoothModel, descend
from cvxdcc.engine.rounds.working_set import WorkingSet
from cvxdcc.engine.session import Outcome, Session, price
from cvxdcc.engine.solvers import UNBOUNDED
from cvxdcc.errors import SolveError

_THINNING = 8  # each coarser start has this many times fewer scenarios
_BOXES = (1e3, 1e6, 1e9)
_AFFORDABLE = 20_000  # scenarios × rows that are quicker to solve whole than to reason about


@dataclass
class Rounds:
    """Minimises an objective under CVaR limits, further constraints and the model's own."""

    session: Session
    limits: Sequence[Limit]
    constraints: Sequence[cp.Constraint] = ()
    objective: cp.Expression | None = None
    relax: bool = False
    quiet: bool = False
    sets: list[WorkingSet] = field(default_factory=list)

    def solve(self, *, warm: bool = False) -> Outcome:
        """Return the optimum on all scenarios. With `warm`, start from the present x."""
        self.sets = [WorkingSet(limit) for limit in self.limits]
        guess = Guess.CLOSE if warm else Guess.NONE
        if any(needs_point(working) for working in self.sets):
            guess = self._approach(warm)
        for working in self.sets:
            seed(working, guess)
        is_whole = all(working.is_complete for working in self.sets)
        if self.session.model.is_integer and not (self.relax or is_whole):
            self._converge(relax=True)  # cheap rounds first, so that few need branching
        return self._converge(relax=self.relax)

    def _approach(self, warm: bool) -> Guess:
        """Move the variables toward the optimum cheaply, and tell how near they came."""
        large = [working.limit for working in self.sets if needs_point(working)]
        rest = [working.limit for working in self.sets if not needs_point(working)]
        # Only the last rounds give the answer, so these take the default solver.
        helper = self.session.by_default_solver()

        def solve(limits: list[Limit], cones: Sequence[cp.Constraint] = ()) -> bool:
            constraints = [*self.constraints, *cones]
            rounds = Rounds(
                helper, limits, constraints, self.objective, relax=True, quiet=self.quiet
            )
            try:
                return rounds.solve().found
            except SolveError:
                return False

        models = [SmoothModel(x) for x in large] if all(map(SmoothModel.suits, large)) else []
        found = warm or (bool(models) and solve(rest, [m.as_if_normal() for m in models]))
        if not (found or any(limit.given_up is not None for limit in large)):
            found = solve([*rest, *map(_thinned, large)])
        if not found:
            return Guess.NONE
        settled = descend(self.session, models, partial(solve, rest)) if models else warm
        return Guess.CLOSE if settled else Guess.ROUGH

    def _converge(self, *, relax: bool) -> Outcome:
        boxes = list(_BOXES)
        box: list[cp.Constraint] = []
        while True:
            outcome = self._round(box, relax)
            if outcome.found:
                grew = [grow(working) for working in self.sets]
                if outcome.status == cp.USER_LIMIT:
                    return Outcome(cp.USER_LIMIT) if any(grew) or box else outcome
                if not (any(grew) or box):
                    outcome.prices = [price(working.priced) for working in self.sets]
                    return outcome
                if not any(grew):
                    boxes.pop(0)  # optimal within this box, and the relaxation is still unbounded
                box = []
            elif box and outcome.status != cp.USER_LIMIT:
                boxes, box = boxes[1:], []  # nothing feasible is that near
                if not boxes:
                    self._fill()
            elif outcome.status not in UNBOUNDED or all(s.is_complete for s in self.sets):
                return outcome
            elif sum(x.loss.count * x.loss.size for x in self.limits) <= _AFFORDABLE:
                self._fill()
            elif not boxes:
                return outcome  # safe on all scenarios, as far out as a solver can tell
            else:
                # The scenarios that bound the problem show up at a far point in its direction.
                box = [side <= boxes[0] for v in self.session.model.variables for side in (v, -v)]

    def _fill(self) -> None:
        for working in self.sets:
            working.fill()

    def _round(self, box: list[cp.Constraint], relax: bool) -> Outcome:
        if self.session.out_of_time:
            return Outcome(cp.USER_LIMIT)
        rows = [constraint for working in self.sets for constraint in working.constraints()]
        program = [*self.constraints, *rows, *box]
        outcome = self.session.solve(program, objective=self.objective, relax=relax)
        if not self.quiet:
            self.session.say(self._describe(outcome))
        return outcome

    def _describe(self, outcome: Outcome) -> str:
        count = max((limit.loss.count for limit in self.limits), default=0)
        what = f"{sum(s.size for s in self.sets):,} rows for {count:,} scenarios"
        value = f", objective {self.session.as_objective(outcome.value):.9g}" * outcome.found
        return f"{what if count else 'no scenario rows'}: {outcome.status}{value}"


def _thinned(limit: Limit) -> Limit:
    chosen = scattered(limit.loss.count, max(limit.loss.count // _THINNING, 2))
    return replace(limit, loss=limit.loss.on(limit.loss.scenarios.subset(chosen)))
