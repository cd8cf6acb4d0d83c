"""The one kind of requirement that methods deal with."""

from dataclasses import dataclass, replace

import numpy as np

from cvxdcc._arguments import Array
from cvxdcc.data import tail
from cvxdcc.engine.point import Point
from cvxdcc.losses.level import Level
from cvxdcc.losses.loss import Loss

NO_SCENARIOS = np.empty(0, dtype=int)


@dataclass(frozen=True, eq=False)
class Limit:
    """All rows of `loss` are at most 0, but for a probability of `level`, which is α′.

    That is meant exactly if `chance`, and otherwise in the sense of CVaR. Scenarios in `given_up`
    may fail freely, and use up their weight of the level.
    """

    loss: Loss
    level: Level
    chance: bool = False
    given_up: Array | None = None

    def as_cvar(self, level: Level | None = None) -> "Limit":
        """Return the CVaR limit on the same loss, at the same level or another."""
        return Limit(self.loss, self.level if level is None else level)

    def giving_up(self, scenarios: Array, *, rest_must_hold: bool = False) -> "Limit":
        """Return the CVaR limit on the other scenarios, at what is left of the level or at 0."""
        left = self.level.read() - self.loss.scenarios.weights[scenarios].sum()
        level = Level(0.0 if rest_must_hold else max(left, 0.0))
        return Limit(self.loss, level, given_up=scenarios)

    def with_margins(self, margins: Array | None) -> "Limit":
        return self if margins is None else replace(self, loss=self.loss.shifted(margins))

    def worst_scenarios(self, point: Point, share: float = 1.0) -> Array:
        """Return the scenarios that fail most at a point, within a share of the level."""
        if not (self.chance and share):
            return NO_SCENARIOS
        if share * self.level.read() >= 1:
            return np.arange(self.loss.count)
        weights = self.loss.scenarios.weights
        return tail.split(
            point.evaluating(self.loss).worst()[0], weights, share * self.level.read()
        )[0]

    def shortfall(self, point: Point) -> Array | None:
        """Return by how much each row must fall for the limit to hold; None if it holds."""
        loss = point.evaluating(self.loss)
        allowed, weights = loss.tolerance(), loss.scenarios.weights
        worst, row = loss.worst(less=allowed)
        if not self.chance:
            excess = tail.cvar(worst, weights, self.level.read())
            return np.full(self.loss.size, excess) + allowed if excess > 0 else None
        if weights[worst > 0].sum() <= tail.allowance(self.level.read()):
            return None
        worst[tail.split(worst, weights, self.level.read())[0]] = 0.0
        failing, needed = worst > 0, np.zeros(self.loss.size)
        np.maximum.at(needed, row[failing], worst[failing] + allowed[row[failing]])
        return needed
