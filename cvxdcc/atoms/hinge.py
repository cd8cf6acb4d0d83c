"""CVaR as one CVXPY expression: t + Σ wᵢ(Lᵢ − t)₊ / α′, least over t."""

from functools import partial

import cvxpy as cp
import numpy as np

from cvxdcc import _cvxpy
from cvxdcc.losses.level import Level
from cvxdcc.losses.lifting import lifted_in_place
from cvxdcc.losses.loss import Loss


class Hinge:
    """The CVaR of a loss's largest row, or with `each` of every row, as a vector.

    `cp.cvar` cannot serve: it fails on a second solve when α′N is fractional.
    """

    def __init__(self, loss: Loss, level: Level, *, each: bool) -> None:
        self._loss, self._each = lifted_in_place(loss), each
        size = loss.size if each else 1
        # At or below the lightest weight CVaR is the maximum, so α′ need never be smaller.
        self._lightest = float(loss.scenarios.weights.min())
        self._is_maximum = not level.parameters and np.max(level.read()) <= self._lightest
        floored = level.map(partial(np.maximum, self._lightest))
        self._factor = floored.map(np.reciprocal).expression((size,))
        self.threshold = cp.Variable(size, name="t")
        self.tail = cp.Variable(size, name="tail", nonneg=True)

    def expression(self, count: int | None = None) -> cp.Expression:
        """Return the CVaR, or a sketch of it on the first `count` scenarios."""
        losses = _cvxpy.unbounded(self._loss.table(count))
        weights = np.array(self._loss.scenarios.weights[:count])
        if self._is_maximum:
            worst = cp.max(losses, axis=1) if self._each else cp.max(losses)
            return cp.reshape(worst, self.threshold.shape, order="F")
        if self._each:
            column = cp.reshape(self.threshold, (self._loss.size, 1), order="F")
            mean = cp.pos(_cvxpy.unbounded(losses - column @ np.ones((1, len(weights))))) @ weights
        else:
            above = cp.vstack([losses - self.threshold[0], np.zeros((1, len(weights)))])
            mean = weights[None, :] @ cp.max(_cvxpy.unbounded(above), axis=0)
        if self._factor.parameters() and mean.parameters():
            # A parameter may not multiply another under DPP. So 1/α′ multiplies a variable, and
            # an exact penalty, steeper than 1/α′ can be, holds that variable above the mean.
            penalty = cp.pos(_cvxpy.unbounded(mean - self.tail)) / self._lightest
            return self.threshold + cp.multiply(self._factor, self.tail) + penalty
        return self.threshold + cp.multiply(self._factor, mean)
