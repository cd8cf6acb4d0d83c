"""A decision's worst-case risk under a Wasserstein ball on a support Ξ.

For order ∞, a scenario counts as violated if it can be within its own ball and Ξ. For order 1, the
nearest scenarios are moved first, as without a support, but each distance to violation is measured
within Ξ. It is infinite for an inequality that holds on all of Ξ.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import brentq

from cvxdcc import tolerances as tol
from cvxdcc._arguments import Array
from cvxdcc.ambiguity.wasserstein import Wasserstein
from cvxdcc.data import tail
from cvxdcc.losses import all_pairs
from cvxdcc.losses.supports.support import Moves
from cvxdcc.losses.supports.worst_case import AffineLoss
from cvxdcc.risk.wasserstein import moved_shares


@dataclass(frozen=True, eq=False)
class SupportRisk:
    """The risk of `each` inequality of a loss, or else of all jointly.

    Tables have the shape (scenarios, inequalities).
    """

    affine: AffineLoss
    ball: Wasserstein
    metric: Array
    each: bool

    def probabilities(self) -> tuple[Array, Array]:
        """Return the worst-case risks, and the same with losses within the tolerance forgiven."""
        tolerated = self._shares(self._tolerated)
        # As without a support, the exact losses are used where the risk is continuous in them.
        is_smooth = self.ball.order == 1 and self.ball.radius_value() > 0
        exact = self._shares(self._losses) if is_smooth else tolerated
        return np.minimum(self._weights @ exact, 1.0), self._weights @ tolerated

    def worst_distribution(self) -> tuple[Array, Array]:
        """Return the values and the probabilities of the joint loss in the worst case."""
        table = self._tolerated
        if self.ball.order > 1:
            return (table + self._gains).max(axis=1), self._weights
        moved, values = self._weights * self._shares(table)[:, 0], table.max(axis=1)
        failing = np.maximum(values, 2 * self.affine.loss.typical_tolerance().max())
        return np.append(values, failing), np.append(self._weights - moved, moved)

    def values_at_risk(self, levels: Array) -> Array:
        """Return the least amounts to take off the losses for the risks to be within the levels."""
        is_nominal = self.ball.order > 1 or self.ball.radius_value() == 0
        table = self._reduced(self._losses + (self._gains if is_nominal else 0))
        nominal = tail.Tails(table, self._weights, levels).value_at_risk
        if is_nominal:
            return nominal
        rows = np.arange(self.affine.loss.size)
        groups = [rows == row for row in rows] if self.each else [rows >= 0]
        return np.array(list(map(self._value_at_risk, groups, levels, nominal)))

    def _value_at_risk(self, rows: Array, level: float, low: float) -> float:
        """Find the amount at which it takes the whole radius to move the probability `level`."""
        radius, maxima = self.ball.radius_value(), self._maxima

        def unspent(amount: float) -> float:
            is_violable = rows & (maxima > amount)
            table = np.where(rows, self._losses - amount, -np.inf)
            distances = self._distances(table, is_violable, level).min(axis=1)
            return float(max(radius + level * tail.cvar(-distances, self._weights, level), -radius))

        worst = self._losses[:, rows].max(axis=1)
        top = tail.cvar(worst, self._weights, level) + 2 * radius / level * self._norms[rows].max()
        top = min(top, maxima[rows].max())
        high = top - tol.FEASIBILITY * (top - low)  # at the top itself, nothing can be violated
        if not (high > low and unspent(high) < 0):
            return float(top)
        return float(brentq(unspent, low, high, xtol=tol.DATA_ROUNDING * (high - low)))

    def _shares(self, table: Array) -> Array:
        """Return the share of each scenario's weight that is violated in the worst case."""
        radius, is_violable = self.ball.radius_value(), self._is_violable
        if self.ball.order > 1 or radius == 0:
            return 1.0 * (self._reduced(np.where(is_violable, table + self._gains, -1.0)) > 0)
        return moved_shares(
            self._reduced(-self._distances(table, is_violable)), self._weights, radius
        )

    def _distances(self, table: Array, is_violable: Array, level: float | None = None) -> Array:
        """Return the distances to violation. Those too long to matter may be too short.

        The distances without a support are lower bounds. They say which scenarios to measure first:
        those that the radius could move, or the nearest of probability `level`. Only a scenario
        whose bound is below the longest of those can matter too.
        """
        can_fail = is_violable & (self._norms > 0) & (self._maxima - self._losses > -table)
        with np.errstate(divide="ignore", invalid="ignore"):
            distances = np.where(can_fail, np.maximum(-table, 0) / self._norms, np.inf)
        distances[is_violable & (table > 0)] = 0.0
        support = self.affine.support
        is_exact = (distances == 0) | np.isinf(distances)

        def measure(pairs: Array) -> None:
            scenarios, rows = np.nonzero(pairs & ~is_exact)
            is_exact[scenarios, rows], distances[scenarios, rows] = True, np.inf
            moves, gains = self._moves(scenarios, rows), -table[scenarios, rows]
            if len(rows) and not self.metric.all():  # a certain component may keep it from failing
                margins = (self._losses - self._tolerated)[scenarios, rows]
                is_attained = support.attains(moves, gains + margins)
                moves, gains = moves.taken(is_attained), gains[is_attained]
            if len(gains):
                distances[moves.starts, moves.rows] = support.least_lengths(moves, gains)

        nearest = -self._reduced(-distances)
        if level is None:
            is_moved = moved_shares(-nearest, self._weights, self.ball.radius_value()) > 0
        else:
            levels = np.full(nearest.shape[1], level)
            is_moved = -nearest >= tail.Tails(-nearest, self._weights, levels).value_at_risk
        measure(is_moved & (distances == nearest))
        longest = np.where(is_moved, -self._reduced(-np.where(is_exact, distances, np.inf)), 0)
        measure(distances <= longest.max(axis=0))
        return distances

    def _reduced(self, table: Array) -> Array:
        return table if self.each else table.max(axis=1, keepdims=True)

    def _moves(self, scenarios: Array, rows: Array) -> Moves:
        return Moves(self.affine.matrix, rows, self._points, scenarios, self.metric, self.ball.norm)

    @cached_property
    def _gains(self) -> Array:
        """The most that each loss rises within the radius."""
        loss, radius = self.affine.loss, self.ball.radius_value()
        if radius == 0 or not self._norms.any():
            return np.zeros((loss.count, loss.size))
        moves = self._moves(*all_pairs(loss.count, loss.size))
        return self.affine.support.largest_gains(moves, radius).reshape(loss.count, loss.size)

    @cached_property
    def _norms(self) -> Array:
        return np.asarray(
            np.linalg.norm(self.affine.matrix.toarray() * self.metric, self.ball.dual, 1)
        )

    @cached_property
    def _maxima(self) -> Array:
        return self.affine.maxima()

    @cached_property
    def _is_violable(self) -> Array:
        """A mask of the inequalities that some point of the support violates."""
        return self.affine.can_be_violated() | self.affine.loss.violated(each=True).any(axis=0)

    @cached_property
    def _losses(self) -> Array:
        return self.affine.loss.values()

    @cached_property
    def _tolerated(self) -> Array:
        return self.affine.loss.less_tolerance(-np.inf).values()

    @cached_property
    def _points(self) -> Array:
        return self.affine.loss.scenarios.batch(slice(None)).joined()

    @property
    def _weights(self) -> Array:
        return self.affine.loss.scenarios.weights
