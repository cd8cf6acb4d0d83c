"""Verifying an optimum by the Karush–Kuhn–Tucker conditions, independently of units.

For min ½·xᵀPx + c·x subject to Ax + b ∈ K, a point x and duals y in the dual cone are optimal if

    Ax + b ∈ K,    Px + c − Aᵀy = 0,    y·(Ax + b) = 0.

1. `violation` measures the first condition, each row relative to the size of its terms.
2. `gap` combines the others in units of cost: |y|·|Ax + b| + |Px + c − Aᵀy|·s.

Here sⱼ is how far xⱼ could be from its optimum. That is |xⱼ| or, for a column near 0, the size at
which it would begin to matter. These sizes also give better units for the next solve.
"""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from cvxdcc import tolerances as tol
from cvxdcc._arguments import Array
from cvxdcc.conic.cones import Kind
from cvxdcc.conic.program import Program, largest_by, least_by
from cvxdcc.conic.scaling import FAR, Scaling

_SIGNIFICANT = 1e-4  # the least share of the Lagrangian's largest term that sets a scale
_CLEARLY_NONZERO = 1e-3  # in the solver's units; a smaller value does not size its rows
ZERO_COST = 1e-2  # an optimum at 0 is measured against this share of the least cost term
_HUGE = 1e100  # stands for ∞, and can still be added and subtracted
_LONGEST_CHAIN = 20  # of rows along which a size is passed on; each costs a pass over A


class Residuals:
    """The residuals of a point x and its duals y, found by a solver that worked in `units`.

    Attributes
    ----------
    violation : float
        The largest relative violation of a row.
    cost_size : float
        The size of the cost's terms at x.
    least_cost_term : float
        The smallest cost term, with each column at the size at which it begins to matter. It
        gives the cost a scale when the optimum is 0.
    sizes : (columns,)
        |xⱼ|, or the size at which the column would begin to matter if that is larger.
    is_noise : (columns,)
        A mask of the columns that cannot be told from 0.
    """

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
        clear = self._row_sums(np.abs(x) * (np.abs(x) > _CLEARLY_NONZERO * units))
        known = np.where((clear > 0) | is_near, clear + np.abs(program.b), 0.0)
        self._known = program.cones.pooled(known)
        sizes = self._sizes_in_rows()
        amounts = np.abs(program.c) * sizes + program.curvature * sizes**2
        self.least_cost_term = float(amounts[amounts > 0].min()) if (amounts > 0).any() else 0.0
        longest = self._steps(max(self.cost_size, self.least_cost_term), np.abs(program.c))
        self.sizes = np.maximum(np.minimum(sizes, longest), np.abs(x))

        visible = np.maximum(np.abs(x), 0.1 * np.minimum(self.sizes, units))
        self.is_noise = np.abs(x) <= 10 * tol.FEASIBILITY * visible
        row_sizes = self._row_sums(visible) + np.abs(program.b)
        self.violation = program.cones.violation(self._slack, row_sizes)

    def _row_sums(self, sizes: Array) -> Array:
        """Return |A|·sizes, (rows,)."""
        rows, columns, values = self._program.entries
        return np.bincount(rows, values * sizes[columns], len(self._program.b))

    def _sizes_in_rows(self) -> Array:
        """Return the size at which each column begins to matter in some row."""
        program, (rows, columns, values) = self._program, self._program.entries
        with np.errstate(divide="ignore", over="ignore"):
            weights = np.where(self._known > 0, 1 / self._known, 0.0)
            inverse = largest_by(columns, values * weights[rows], program.width)
            sizes = np.minimum(np.where(inverse > 0, 1 / inverse, self._units), _HUGE)
            # In a row of zeros, a term can be no larger than the others that must balance it.
            unknown = (self._known == 0) & (program.b == 0) & (np.diff(program.A.indptr) > 1)
            for step in range(_LONGEST_CHAIN if unknown.any() else 0):
                total = self._row_sums(sizes)
                others = np.maximum(total - program.largest_terms(sizes), tol.ROUNDING * total)
                weights = np.where(unknown, 1 / others, 0.0)
                inverse = largest_by(columns, values * weights[rows], program.width)
                before, sizes = sizes, np.minimum(sizes, 1 / inverse)
                if step and (sizes > before / 10).all():
                    break
        return sizes

    def _steps(self, amount: float, slopes: Array) -> Array:
        """Return how far each column must move, at these slopes, to change the cost by `amount`."""
        if not amount:
            return np.full(len(slopes), np.inf)
        with np.errstate(divide="ignore", over="ignore"):
            return np.minimum(amount / slopes, np.sqrt(amount / np.abs(self._program.curvature)))

    @cached_property
    def _dual_terms(self) -> Array:
        """The size of the terms in each column's dual equation."""
        program, (rows, columns, values) = self._program, self._program.entries
        dual_terms = np.bincount(columns, values * np.abs(self._y)[rows], program.width)
        return np.abs(program.c) + np.abs(self._gradient - program.c) + dual_terms

    @cached_property
    def _reduced_costs(self) -> Array:
        return np.asarray(self._gradient - self._y @ self._program.A)

    @cached_property
    def _dual_residuals(self) -> Array:
        """|Px + c − Aᵀy|, less the error that a solver is allowed."""
        return np.maximum(np.abs(self._reduced_costs) - tol.SOLVER * self._dual_terms, 0.0)

    @cached_property
    def dual_fails(self) -> Array:
        """A mask of the columns whose dual equation fails, as when a tiny unit hid their cost.

        A column counts only if it has a cost, or is linked to one that has by rows with nonzero
        duals. The duals of any other column are only the solver's noise.
        """
        program, (rows, columns, values) = self._program, self._program.entries
        fails = self._dual_residuals > tol.DUAL_FEASIBILITY * self._dual_terms
        is_costed = (program.c != 0) | (program.curvature > 0)
        if not (fails & ~is_costed).any():
            return np.asarray(fails)
        # In an equation that fails, one wild dual may dwarf the one that matters.
        least = np.where(fails, 0.0, tol.DUAL_FEASIBILITY / 10 * self._dual_terms)
        matters = values * np.abs(self._y)[rows] > least[columns]
        ends = columns[matters], program.width + program.cones.owner[rows[matters]]
        nodes = program.width + len(program.b)
        links = sparse.csr_array((np.ones(len(ends[0])), ends), (nodes, nodes))
        part = connected_components(links, directed=False)[1][: program.width]
        return np.asarray(fails & np.isin(part, part[is_costed]))

    @cached_property
    @np.errstate(over="ignore")
    def _distances(self) -> Array:
        """The vector s: how far from x each column's optimum could lie.

        A column whose cost the solver could not see is small for that reason alone, and so are the
        rows of such columns. Its distance is the step to the first row that blocks its descent.
        Only the columns with a large term in the Lagrangian say how large the other terms may be.
        """
        if not self.dual_fails.any():
            return self.sizes
        program, (rows, columns, values) = self._program, self._program.entries
        amounts = self._dual_terms * np.abs(self._x)
        is_large = amounts > _SIGNIFICANT * max(amounts.max(), self.least_cost_term)
        is_large &= ~self.dual_fails
        longest = self._steps(max(self.cost_size, self.least_cost_term) or 1.0, self._dual_terms)
        longest = np.minimum(longest, _HUGE)
        large = program.cones.pooled(self._row_sums(np.abs(self._x) * is_large))[rows]
        steps = np.minimum(longest, least_by(columns, large / values, large > 0, program.width))
        steps = np.where(is_large, np.abs(self._x), steps)

        # The ratio test: a row blocks once its slack and its other columns can give no more.
        own = values * steps[columns]
        others = np.maximum(program.cones.pooled(self._row_sums(steps))[rows] - own, 0)
        ratios = (others + program.cones.pooled(np.abs(self._slack))[rows]) / values
        ratios = np.minimum(ratios, _HUGE)
        blocks = (program.A.data * self._reduced_costs[columns] > 0) | ~program.cones.nonneg[rows]
        distances = np.minimum(longest, least_by(columns, ratios, blocks, program.width))

        # Where the duals of the other rows are the cause, lowering those repairs the equation.
        causes = values * np.abs(self._y)[rows] * ~blocks
        total = np.bincount(columns, causes, program.width)
        mean = np.bincount(columns, causes * ratios, program.width) / np.where(total, total, 1)
        blocking = np.bincount(columns, program.A.data * self._y[rows] * blocks, program.width)
        is_repairable = (self._gradient - blocking) * np.sign(self._reduced_costs) <= 0
        distances = np.where(is_repairable, np.minimum(distances, mean), distances)
        return np.where(self.dual_fails, np.maximum(distances, self.sizes), self.sizes)

    @cached_property
    def gap(self) -> float:
        """|y|·|Ax + b| + |Px + c − Aᵀy|·s: about how far the cost is from its minimum."""
        owner = self._program.cones.owner
        products = np.abs(np.bincount(owner, self._y * self._slack, len(owner)))
        rounding = tol.EPSILON * np.bincount(owner, np.abs(self._y) * self._terms, len(owner))
        complementarity = np.maximum(products - rounding, 0).sum()
        return float(complementarity + self._dual_residuals @ self._distances)

    def without_small_duals(self) -> Array:
        """Return y with 0 for the entries that together add next to nothing to the Lagrangian.

        An interior-point method leaves noise in the duals of inactive parts of a program. That
        noise fails its dual equations, which 0 meets exactly. Any y in the dual cone may certify x.
        """
        program, cones = self._program, self._program.cones
        amounts = np.abs(self._y) * cones.pooled(self._row_sums(self.sizes) + np.abs(program.b))
        for cone, rows in cones.curved():  # so that y stays in the cone
            tied = rows[:, :1] if cone.kind is Kind.SECOND_ORDER else rows
            amounts[tied] = amounts[rows].sum(axis=1, keepdims=True)
        rising = np.sort(amounts)
        least = rising[np.cumsum(rising) > tol.FEASIBILITY * self.cost_size].min(initial=np.inf)
        return np.where(amounts < least, 0.0, self._y)

    def cost_scale(self, term: float) -> float:
        """Return what a difference in cost is measured against, given the least cost term."""
        return self.cost_size if self.cost_size > tol.CANCELLATION * term else ZERO_COST * term

    @property
    def is_well_scaled(self) -> bool:
        """Whether the units were good, so that a gap that is left comes from terms that cancel."""
        gross = np.abs(self._y) @ self._terms + self.cost_size + self.least_cost_term
        return self.violation <= tol.FEASIBILITY and self.gap <= tol.FEASIBILITY * gross

    def rescaled(self) -> Scaling:
        """Return the units that this point suggests."""
        return Scaling(np.maximum(self._distances if self._y.any() else self.sizes, 1 / _HUGE))

    def centred(self, amount: float) -> Scaling:
        """Return a scaling with its origin at x, in whose units the cost changes by `amount`."""
        units = np.minimum(self.rescaled().units, self._steps(amount, self._dual_terms))
        return Scaling(np.maximum(units, 1 / _HUGE), self._x)

    def largest_change(self, factors: Array) -> float:
        """Return the most that a step of `factors[j]` in one column changes the Lagrangian."""
        return float((self._dual_terms * factors).max(initial=0))
