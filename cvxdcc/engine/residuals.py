"""How far a point is from feasible and from optimal, in terms that no change of unit moves."""

from functools import cached_property

import numpy as np

from cvxdcc._arguments import Array
from cvxdcc.engine.program import Program, largest_by
from cvxdcc.engine.scaling import FAR, Scaling

FEASIBLE = 1e-7  # a row's violation, over the size of its terms
OPTIMAL = 1e-6  # the duality gap, over the size of the cost's terms
_ROUNDING = 4 * np.finfo(float).eps


class Residuals:
    """The residuals of a point x and its duals y, found by a solver that worked in `units`."""

    def __init__(self, program: Program, x: Array, y: Array | None, units: Array) -> None:
        self._program, self._x, self._units = program, x, units
        self._y = np.zeros(len(program.b)) if y is None else y
        self._slack = program.A @ x + program.b
        self._terms = self._row_sums(np.abs(x)) + np.abs(program.b)
        self._gradient = program.gradient(x)
        self.cost_size = float(np.abs(program.c) @ np.abs(x) + (self._gradient - program.c) @ x)

        # Rows whose size is known: they hold a column that is clearly not 0, or a near constant.
        is_near = (program.b != 0) & ~(self._slack >= FAR * self._row_sums(units))
        is_near |= (program.b != 0) & ~program.cones.nonneg
        live = self._row_sums((np.abs(x) > 1e-3 * units).astype(float)) > 0
        self._known = program.cones.pooled(np.where(live | is_near, self._terms, 0.0))

        sizes = self._sizes_in_rows()
        stakes = np.abs(program.c) * sizes + program.curvature * sizes**2
        # What the least of the costs could amount to: the yardstick of an optimum at 0.
        self.least_stake = float(stakes[stakes > 0].min()) if stakes.any() else 0.0
        most = self._moves(max(self.cost_size, self.least_stake), np.abs(program.c))
        self.sizes = np.maximum(np.minimum(sizes, most), np.abs(x))

        noticed = np.maximum(np.abs(x), 0.1 * np.minimum(self.sizes, units))
        self._row_sizes = self._row_sums(noticed) + np.abs(program.b)
        self.violation = program.cones.violation(self._slack, self._row_sizes)

    def _row_sums(self, sizes: Array) -> Array:
        rows, columns, values = self._program.entries
        return np.bincount(rows, values * sizes[columns], len(self._program.b))

    def _sizes_in_rows(self) -> Array:
        """Return the size at which each column begins to matter in some row."""
        program, (rows, columns, values) = self._program, self._program.entries
        with np.errstate(divide="ignore"):
            weights = np.where(self._known > 0, 1 / self._known, 0.0)
            inverse = largest_by(columns, values * weights[rows], program.width)
            sizes = np.where(inverse > 0, 1 / inverse, self._units)
            # In a row of zeros, a term can be no larger than the others that must balance it.
            unknown = (self._known == 0) & (program.b == 0) & (np.diff(program.A.indptr) > 1)
            for _ in range(2 if unknown.any() else 0):
                total = self._row_sums(sizes)
                others = np.maximum(total - program.largest_terms(sizes), 1e-12 * total)
                weights = np.where(unknown, 1 / others, 0.0)
                inverse = largest_by(columns, values * weights[rows], program.width)
                sizes = np.minimum(sizes, 1 / inverse)
        return sizes

    def _moves(self, amount: float, rates: Array) -> Array:
        """Return how far each column moves, at these rates, to change the cost by `amount`."""
        if not amount:
            return np.full(len(rates), np.inf)
        with np.errstate(divide="ignore"):
            return np.minimum(amount / rates, np.sqrt(amount / np.abs(self._program.curvature)))

    @cached_property
    def _rates(self) -> Array:
        """The size of the terms in each column's dual equation."""
        program, (rows, columns, values) = self._program, self._program.entries
        prices = np.bincount(columns, values * np.abs(self._y)[rows], program.width)
        return np.abs(program.c) + np.abs(self._gradient - program.c) + prices

    @cached_property
    def _reduced(self) -> Array:
        reduced = np.abs(self._gradient - self._y @ self._program.A)
        return np.maximum(reduced - 1e-9 * self._rates, 0.0)

    @cached_property
    def unseen(self) -> Array:
        """Marks the columns whose cost was too small, beside the others, for the solver to heed."""
        return (self._program.c != 0) & (self._reduced > 1e-5 * self._rates)

    @cached_property
    def _spans(self) -> Array:
        """How far from x each column's optimum could lie."""
        if not self.unseen.any():
            return self.sizes
        program, (rows, columns, values) = self._program, self._program.entries
        widest = largest_by(columns, self._known[rows] / values, program.width)
        most = self._moves(max(self.cost_size, self.least_stake), np.abs(program.c))
        spans = np.where(widest > 0, np.minimum(widest, most), most)
        return np.where(self.unseen, np.maximum(spans, self.sizes), self.sizes)

    @cached_property
    def gap(self) -> float:
        """|y|·|Ax + b| + |Px + c − Aᵀy|·|x|: about how far the cost is from the least."""
        owner = self._program.cones.owner
        products = np.abs(np.bincount(owner, self._y * self._slack, len(owner)))
        rounding = _ROUNDING * np.bincount(owner, np.abs(self._y) * self._terms, len(owner))
        return float(np.maximum(products - rounding, 0).sum() + self._reduced @ self._spans)

    def yardstick(self, stake: float) -> float:
        """Return what a difference in cost is measured against, even where the cost is 0."""
        return self.cost_size if self.cost_size > 1e-13 * stake else 1e-2 * stake

    @property
    def is_settled(self) -> bool:
        """Whether the units were good, so that a gap that is left comes from terms that cancel."""
        gross = np.abs(self._y) @ self._terms + self.cost_size + self.least_stake
        return self.violation <= FEASIBLE and self.gap <= 1e-7 * gross

    def rescaled(self) -> Scaling:
        """Return the units that this point suggests."""
        return Scaling(self._spans if self._y.any() else self.sizes)

    def zoomed(self, amount: float) -> Scaling:
        """Return units around this point, in which the cost changes by about `amount`."""
        return Scaling(np.minimum(self.rescaled().units, self._moves(amount, self._rates)), self._x)

    def largest_stake(self, factors: Array) -> float:
        """Return the most that a move by one of these factors changes any priced term."""
        return float((self._rates * factors).max(initial=0))
