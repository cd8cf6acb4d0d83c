"""Getting near the CVaR optimum with programs that have no scenarios in them.

On many scenarios CVaR is almost smooth. Its gradient is the mean coefficient vector over the tail,
and its Hessian the covariance of those at the VaR, times their density over α′. A second-order
cone with that value, gradient and Hessian is exact for normal data and close for others, so a few
such steps land where a narrow working set suffices. Only the speed depends on them.
"""

from collections.abc import Callable, Sequence

import cvxpy as cp
import numpy as np
from scipy.special import ndtri

from cvxdcc._arguments import Array
from cvxdcc.data import tail
from cvxdcc.engine.limit import Limit
from cvxdcc.engine.session import Session
from cvxdcc.losses.linear import Unknowns

_MOST_STEPS = 12


class SmoothModel:
    """Cone approximations of one CVaR limit that is linear in its unknowns."""

    def __init__(self, limit: Limit) -> None:
        self._limit, self._loss, self._level = limit, limit.loss, limit.level.read()
        self._unknowns = Unknowns([limit.loss.form])
        self._vector = cp.hstack([self._unknowns.expression(), np.ones(1)])
        self._tail: Array | None = None
        self._changes, self._damping = np.inf, 1.0
        self.has_settled = False  # the last step changed the tail less than a working set covers

    @staticmethod
    def suits(limit: Limit) -> bool:
        loss = limit.loss
        if not loss.form.is_separable:
            return False
        unknowns = Unknowns([loss.form])
        return unknowns.is_affine and 0 < unknowns.size <= limit.level.read() * loss.count

    def as_if_normal(self) -> cp.Constraint:
        """Return the limit for normal data, row by row, which needs no point to start from."""
        probe, size = self._loss.scenarios.probe(), self._loss.size
        level = min(self._level / size, 0.5)
        factor = np.exp(-(ndtri(level) ** 2) / 2) / np.sqrt(2 * np.pi) / level
        rows = []
        for row in range(size):
            every = np.arange(probe.count)
            table = self._unknowns.coefficients(self._loss.form, probe, every, row + 0 * every)
            mean = table.mean(axis=0)
            varies = np.flatnonzero(np.ptp(table, axis=0) > 0).tolist() or [-1]
            root = _root((table - mean)[:, varies] * factor / np.sqrt(probe.count))
            rows.append(mean @ self._vector + cp.norm(root @ self._vector[varies]))
        return cp.hstack(rows) <= 0

    def at_present_point(self) -> cp.Constraint | None:
        """Return the approximation around the present x; None where CVaR has no curvature."""
        weights, n = self._loss.scenarios.weights, self._unknowns.count_in_use()
        worst, row = self._loss.worst()
        typical = float(weights @ worst)
        given_up = () if self._limit.given_up is None else self._limit.given_up
        worst[np.asarray(given_up, dtype=int)] = -np.inf
        above, edge = tail.split(worst, weights, self._level)
        entries = above * self._loss.size + row[above]
        if self._tail is not None:
            changes = int(np.isin(entries, self._tail, invert=True).sum())
            self.has_settled = changes <= n + 10
            if changes > 0.7 * self._changes:  # the steps overshoot
                self._damping *= 2
            self._changes = changes
        self._tail = entries

        reach = min(max(4 * self._unknowns.size, len(above) // 10), len(above) // 2)
        order = tail.largest(worst, min(len(above) + reach, len(worst) - len(given_up)))
        near = order[len(above) - reach :]
        width = worst[near[0]] - worst[near[-1]] if reach else 0.0
        value = tail.cvar(worst, weights, self._level)
        if not (0 < width < np.inf and typical < value):
            return None
        # The tail fades out over a few scenarios, or the steps would bounce between kinks.
        fade = n * weights[near].mean() / 2
        before = np.cumsum(weights[order]) - weights[order] / 2
        share = weights[order] * np.clip(0.5 + (self._level - before) / (2 * fade), 0, 1)
        kept = share > 0
        gradient = self._mean_row(order[kept], row[order[kept]], share[kept])

        table = self._table(near, row[near])
        point = np.append(self._unknowns.value(), 1.0)
        mean = self._mean_row(near, row[near], weights[near])
        table -= mean
        table *= np.sqrt(weights[near] / width)[:, None]
        if self._loss.size > 1:
            table = np.vstack([table, self._row_switches(above, width)])
        height = value - typical
        root = _root(table * np.sqrt(self._damping * height / self._level))
        step = self._vector - point
        bend = cp.norm(cp.hstack([np.array([height]), root @ step])) - height
        return value + gradient @ step + bend <= 0

    def _row_switches(self, above: Array, width: float) -> Array:
        """Return the curvature that comes from tail scenarios whose two worst rows nearly tie."""
        sample = above[:: max(len(above) // 5000, 1)]
        values = self._loss.values(sample)
        second, first = np.argsort(values, axis=1)[:, -2:].T
        every = np.arange(len(sample))
        tied = values[every, first] - values[every, second] < width / 2
        change = self._table(sample[tied], first[tied]) - self._table(sample[tied], second[tied])
        weights = self._loss.scenarios.weights[sample[tied]] * len(above) / len(sample)
        return change * np.sqrt(weights / width)[:, None]

    def _table(self, scenarios: Array, rows: Array) -> Array:
        batch = self._loss.scenarios.batch(scenarios)
        return self._unknowns.coefficients(self._loss.form, batch, np.arange(len(rows)), rows)

    def _mean_row(self, scenarios: Array, rows: Array, weights: Array) -> Array:
        batch, cells, cell_rows, mix = self._loss.grouped(scenarios, rows, weights, 0 * rows)
        return (mix @ self._unknowns.coefficients(self._loss.form, batch, cells, cell_rows))[0]


def _root(table: Array) -> Array:
    """Return a triangular R with ‖R·v‖ = ‖table·v‖."""
    return np.asarray(np.linalg.qr(table, mode="r"))


def descend(
    session: Session, models: Sequence[SmoothModel], solve: Callable[[list[cp.Constraint]], bool]
) -> bool:
    """Step from the present x toward the optimum, and tell whether the steps settled.

    `solve` takes constraints in place of the limits, and tells whether it found a point.
    """
    start = session.point()
    for step in range(_MOST_STEPS):
        point = session.point()
        cones = [model.at_present_point() for model in models]
        if all(model.has_settled for model in models):
            if step == 1:
                session.go_to(start)  # it may be the very optimum, which smoothing only blurs
            return True
        if any(cone is None for cone in cones) or not solve(cones):
            session.go_to(point)
            break
    return False
