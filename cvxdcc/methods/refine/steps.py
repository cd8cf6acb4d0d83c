"""One step of the search: a solve with some scenarios given up, and the prices it reveals."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cvxdcc._arguments import Array
from cvxdcc.engine.limit import Limit
from cvxdcc.engine.rounds.loop import Rounds
from cvxdcc.engine.session import Outcome, Session
from cvxdcc.errors import SolveError
from cvxdcc.methods.giving_up import without


@dataclass(frozen=True)
class Prices:
    """What a solve says that each row of a limit costs, and each binding scenario."""

    rows: Array
    scenarios: Array
    duals: Array

    @classmethod
    def of(cls, scenarios: Array, rows: Array, duals: Array, size: int) -> "Prices":
        binds = duals > 1e-5 * duals.max(initial=0)
        by_row = np.bincount(rows[binds], duals[binds], size)
        binding, position = np.unique(scenarios[binds], return_inverse=True)
        floor = 0.03 * by_row.mean() or 1.0  # a row that is slack now is not free for ever
        return cls(np.maximum(by_row, floor), binding, np.bincount(position, duals[binds]))


@dataclass(frozen=True)
class Step:
    """The given-up scenarios of each limit, the solution, and each limit's prices."""

    given_up: list[Array]
    outcome: Outcome
    prices: list[Prices]

    @property
    def cost(self) -> float:
        return self.outcome.value


class Stepper:
    """Takes steps through CVXPY, for any model."""

    def __init__(self, session: Session, limits: Sequence[Limit]) -> None:
        self.session, self.limits = session, limits

    def solve_below(self, given_up: list[Array], cutoff: float) -> Step:
        """Solve with the other scenarios holding. A cost above `cutoff` may count as infeasible."""
        return self.solve(given_up)

    def solve(
        self, given_up: list[Array], *, hard: bool = True, warm: bool = True, relax: bool = False
    ) -> Step:
        """Solve from the present x. The other scenarios hold if `hard`, else in CVaR's sense."""
        rounds = Rounds(
            self.session, without(self.limits, given_up, hard=hard), relax=relax, quiet=True
        )
        try:
            outcome = rounds.solve(warm=warm)
        except SolveError:
            return Step(given_up, Outcome("solver_error"), [])  # one step's failure ends nothing
        outcome.prices = None  # they are for the rescaled rows
        prices = [Prices.of(*s.binding(), s.limit.loss.size) for s in rounds.sets if outcome.found]
        return Step(given_up, outcome, prices)
