"""Risk under a Wasserstein ball that moves probability only among the scenarios.

Let cᵢₖ be the distance from scenario i to scenario k, and θ the radius. For any losses Lₖ,

    worst-case CVaR_α(L) = min over λ ≥ 0 of  λ·θ/α + CVaR_α(h),  where  hᵢ = maxₖ (Lₖ − λ·cᵢₖ).

At α = 1 that is the worst-case mean. For order ∞, cᵢₖ is 0 within the radius and ∞ beyond it.

A chance constraint holds exactly if the radius cannot move more than α to the violated scenarios.
The worst-case CVaR is its convex inner approximation. "refine" goes on to choose the scenarios that
may be violated, and requires all the others to hold.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy.spatial.distance import cdist

from cvxdcc import _cvxpy, tolerances as tol
from cvxdcc._arguments import Array
from cvxdcc.data import blocks, tail
from cvxdcc.errors import InputError, TooLargeError
from cvxdcc.losses import Level, Point, Scenarios
from cvxdcc.risk.constraint import Adjustable, CoherentRiskConstraint, RiskConstraint, WorstWeights
from cvxdcc.risk.cvar import CVaRConstraint
from cvxdcc.risk.wasserstein import moved_shares

_MOST_SCENARIOS = 10_000  # their distances take 800 MB
_MOST_PLAIN = 1_000  # plain CVXPY gets a constraint for each pair of them
_METRICS = {1: "cityblock", 2: "euclidean", np.inf: "chebyshev"}


class Plan(NamedTuple):
    """Scenario i moves to `targets[i]`, with its share of the tail. The means are over the tail."""

    targets: Array
    shares: Array
    loss: float
    distance: float


@dataclass(frozen=True, eq=False)
class Transport:
    """The ball: a step δ has the length ‖δ/metric‖ in the `norm`, and the `order` is 1 or ∞."""

    metric: Array
    norm: float
    order: float
    radius: Level

    def costs(self, scenarios: Scenarios) -> Array:
        """Return the matrix c. It is kept for later calls."""
        key = self.metric.tobytes(), self.norm, self.order > 1 and self.radius.read()
        notes = _cvxpy.notes(scenarios)
        if notes.get("costs", [None])[0] != key:
            notes["costs"] = key, self._costs(scenarios.batch(slice(None)).joined())
        return np.asarray(notes["costs"][1])

    def _costs(self, points: Array) -> Array:
        if len(points) > _MOST_SCENARIOS:
            raise TooLargeError(
                f"support='observed' needs the distances between all {len(points):,} scenarios, "
                f"and takes at most {_MOST_SCENARIOS:,}. Use fewer, or a φ-ball such as dcc.KL."
            )
        moves = self.metric > 0
        scaled = (points - points[0]) * moves / np.where(moves, self.metric, 1.0)
        costs = cdist(scaled, scaled, _METRICS[self.norm])
        if not moves.all():
            groups = np.unique(points[:, ~moves], axis=0, return_inverse=True)[1].ravel()
            costs[groups[:, None] != groups] = np.inf
        if self.order > 1:
            costs = np.where(costs <= self.radius.read() * (1 + tol.DATA_ROUNDING), 0.0, np.inf)
        return np.asarray(costs)

    def worst_plans(
        self, losses: Array, scenarios: Scenarios, level: float
    ) -> tuple[Plan, Plan, float]:
        """Return two plans whose mixture is the worst case, and the first one's part in it.

        Each plan gives a line below the convex function of λ above. The next λ is where the last
        falling line meets the last rising one, until no plan gives more there.
        """
        costs, weights, everyone = self.costs(scenarios), scenarios.weights, np.arange(len(losses))
        level = max(level, weights.min())
        budget = self.radius.read() / level

        def plan(multiplier: float | None) -> Plan:
            targets = everyone
            if multiplier is not None:
                parts = blocks(len(losses), len(losses))
                targets = np.concatenate(
                    [(losses - multiplier * costs[b]).argmax(axis=1) for b in parts]
                )
            distances = costs[everyone, targets]
            net = losses[targets] - (multiplier or 0) * distances
            tails = tail.Tails(net[:, None], weights, np.array([level]))
            shares = np.bincount(tails.scenarios[0], tails.shares[0], len(losses))
            used = shares > 0
            mean = float(shares[used] @ losses[targets[used]])
            return Plan(targets, shares, mean, float(shares @ distances))

        near = plan(None)
        far = plan(np.finfo(float).tiny) if np.isfinite(losses).all() else near
        while far.distance > budget:
            multiplier = max(
                (far.loss - near.loss) / (far.distance - near.distance), np.finfo(float).tiny
            )
            new = plan(multiplier)
            gain = new.loss - near.loss - multiplier * (new.distance - near.distance)
            if gain <= tol.LONG_SUM * np.abs(losses).max():
                return far, near, (budget - near.distance) / (far.distance - near.distance)
            far, near = (new, near) if new.distance > budget else (far, new)
        return far, near, 1.0

    def moved(self, distances: Array, weights: Array) -> Array:
        """Return the weight that each scenario can move into a set, given its distance from it."""
        return np.asarray(
            weights * moved_shares(-distances[:, None], weights, self.radius.read())[:, 0]
        )

    def distances(self, is_target: Array, scenarios: Scenarios) -> Array:
        return np.asarray(self.costs(scenarios).min(axis=1, where=is_target, initial=np.inf))

    def discardable(self, losses: Array, scenarios: Scenarios, level: float) -> Array:
        """Return the scenarios that may be violated together, taken greedily from the worst."""
        costs, weights = self.costs(scenarios), scenarios.weights
        chosen, distances = [], np.full(len(losses), np.inf)
        for k in np.argsort(-losses, kind="stable"):
            nearer = np.minimum(distances, costs[k])
            if self.moved(nearer, weights).sum() <= tail.allowance(level):
                chosen.append(k)
                distances = nearer
        return np.array(chosen, dtype=int)


@dataclass(frozen=True, eq=False, kw_only=True)
class TransportConstraint(CoherentRiskConstraint):
    """The worst-case CVaR above is at most 0."""

    transport: Transport

    def worst_weights(self, table: Array, positions: Array) -> WorstWeights:
        columns = []
        for losses, level in zip(table.T, self.levels[positions], strict=True):
            *plans, part = self.transport.worst_plans(losses, self.loss.scenarios, level)
            far, near = (np.bincount(own.targets, own.shares, len(losses)) for own in plans)
            columns.append(part * far + (1 - part) * near)
        return WorstWeights(np.column_stack(columns), np.broadcast_to(0.0, table.shape))

    def expression(self, count: int | None = None) -> cp.Expression:
        """Write the formula, with a variable for each scenario's loss and one for each hᵢ − t."""
        transport, scenarios = self.transport, self.loss.scenarios
        follows = transport.order > 1 and transport.radius.parameters
        if count is None and (follows or scenarios.count > _MOST_PLAIN):
            raise InputError(
                "With support='observed', plain CVXPY takes at most "
                f"{_MOST_PLAIN:,} scenarios, and for order=inf only a radius that is a number. Use "
                "dcc.solve(problem)."
            )
        costs = transport.costs(scenarios) if count is None else np.zeros((count, count))
        starts, ends = np.nonzero(np.isfinite(costs))
        t, multiplier, over_alpha, u, excess = self.variables
        pairs = u[:, ends] - multiplier @ costs[starts, ends][None, :] - t
        mean = (
            excess[:, :count] @ scenarios.weights[:count, None]
            + transport.radius.expression() * multiplier
        )
        alpha = self.level.map(partial(np.maximum, scenarios.weights.min())).map(_as_column)
        constraints = [
            _cvxpy.unbounded(self.loss.table(count)) <= u[:, :count],
            pairs <= excess[:, starts],
        ]
        constraints.append(mean <= cp.multiply(alpha.expression(t.shape), over_alpha))
        return cp.reshape(t + _cvxpy.SubjectTo(over_alpha, constraints), t.size, order="F")

    @cached_property
    def variables(self) -> list[cp.Variable]:
        """t, λ and the CVaR less t as columns, and then the losses and (h − t)₊ as tables."""
        size = self.loss.size if self.each else 1
        column, table = (size, 1), (size, self.loss.count)
        shapes = zip((column,) * 3 + (table,) * 2, (False, True, False, False, True), strict=True)
        return [
            cp.Variable(shape, nonneg=nonneg, name="cvxdcc.transport") for shape, nonneg in shapes
        ]

    @property
    def key(self) -> Hashable:
        return super().key, self.transport, self.transport.radius.read()


@dataclass(frozen=True, eq=False, kw_only=True)
class TransportChanceConstraint(TransportConstraint, Adjustable):
    """A joint chance constraint, solved as its CVaR approximation unless it is adjusted."""

    def violation(self, point: Point) -> Array | None:
        scenarios, violated = self.loss.scenarios, point.evaluating(self.loss).violated()[:, 0]
        moved = self.transport.moved(
            self.transport.distances(violated, scenarios), scenarios.weights
        )
        return None if moved.sum() <= tail.allowance(self.levels[0]) else super().violation(point)

    def adjusted(self, point: Point, duals: Array | None, step: float) -> RiskConstraint | None:
        return _Discarding(self.loss, Level(0.0), chance=self).adjusted(point, duals, step)

    def adjusted_like(self, other: Any) -> RiskConstraint:
        return replace(other, loss=self.loss)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Discarding(CVaRConstraint, Adjustable):
    """All scenarios must hold but the `discarded` ones, which the `chance` constraint allows."""

    chance: TransportChanceConstraint

    def adjusted(self, point: Point, duals: Array | None, step: float) -> RiskConstraint | None:
        losses, level = point.evaluating(self.loss).worst()[0], self.chance.levels[0]
        chosen = self.chance.transport.discardable(losses, self.loss.scenarios, level)
        is_same = self.discarded is not None and set(chosen) == set(self.discarded)
        return None if is_same else replace(self, discarded=chosen)

    def adjusted_like(self, other: Any) -> RiskConstraint:
        return replace(other, loss=self.loss)


def _as_column(values: Array) -> Array:
    return np.reshape(values, (-1, 1))
