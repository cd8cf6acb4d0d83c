"""Many linear programs over one polytope, each started from the last one's basis.

This goes to HiGHS directly: through CVXPY each would take a hundred times as long.
"""

import warnings
from collections.abc import Sequence

import cvxpy as cp
import highspy
import numpy as np
from scipy import sparse

from cvxdcc._arguments import Array

_STATUS = highspy.HighsModelStatus


class Polytope:
    """The linear rows of some constraints, as a set of the vector y. Cones are left out."""

    def __init__(
        self, y: cp.Expression, constraints: Sequence[cp.Constraint], *, rows_change: bool = False
    ) -> None:
        """Primal simplex suits a changing direction, and dual simplex `rows_change`."""
        # An objective with the costs 1, 2, … shows which columns the copy of y has been given.
        copy, self._size = cp.Variable(y.size), y.size
        problem = cp.Problem(
            cp.Minimize(np.arange(1, y.size + 1) @ copy), [copy == y, *constraints]
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # CVXPY's remarks on its own back ends
            data = problem.get_problem_data(cp.SCS, ignore_dpp=True)[0]
        equalities, linear = data["dims"].zero, data["dims"].zero + data["dims"].nonneg
        self.is_exact = linear == len(data["b"])
        self._y = np.argsort(data["c"])[-y.size :].astype(np.int32)
        self._direction: Array | None = None
        self._highs = highspy.Highs()
        for option, value in {
            "output_flag": False,
            "presolve": "off",
            "simplex_strategy": 1 if rows_change else 4,
        }.items():
            self._highs.setOptionValue(option, value)
        self.add_columns(len(data["c"]), -np.inf, np.inf)
        upper = data["b"][:linear]
        lower = np.where(np.arange(linear) < equalities, upper, -np.inf)
        self._add_rows(sparse.csr_array(data["A"])[:linear], lower, upper)

    def add_columns(self, count: int, low: float, high: float) -> Array:
        start = self._highs.getNumCol()
        self._highs.addVars(count, np.full(count, low), np.full(count, high))
        return np.arange(start, start + count)

    def add_rows(self, table: Array, others: sparse.csr_array | None = None) -> Array:
        """Add a·y + b + others·(all columns) ≤ 0 for each row [a, b], and return their numbers."""
        own, shape = sparse.coo_array(table[:, :-1]), (len(table), self._highs.getNumCol())
        matrix = sparse.csr_array((own.data, (own.row, self._y[own.col])), shape)
        matrix = matrix if others is None else matrix + others
        return self._add_rows(matrix, np.full(len(table), -np.inf), -table[:, -1])

    def _add_rows(self, matrix: sparse.csr_array, lower: Array, upper: Array) -> Array:
        start = self._highs.getNumRow()
        layout = (matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data)
        self._highs.addRows(len(upper), lower, upper, matrix.nnz, *layout)
        return np.arange(start, start + len(upper))

    def set_upper(self, rows: Array, upper: Array) -> None:
        for row, value in zip(rows.tolist(), upper.tolist(), strict=True):
            self._highs.changeRowBounds(row, -np.inf, value)

    def set_coefficient(self, row: int, column: int, value: float) -> None:
        self._highs.changeCoeff(int(row), int(column), value)

    def confine(self, low: Array, high: Array) -> None:
        self._highs.changeColsBounds(self._size, self._y, low, high)

    def maximum(self, direction: Array, *, floor: float = -np.inf) -> float:
        """Return the most of direction·y: −∞ if the polytope is empty, ∞ if that is unknown.

        Dual simplex may also stop early with −∞, once the answer is known to be below `floor`.
        """
        size = np.abs(direction).max() or 1.0
        if direction is not self._direction:
            self._direction = direction
            self._highs.changeColsCost(self._size, self._y, -direction / size)
        self._highs.setOptionValue("objective_bound", float(-floor / size))
        self._highs.run()
        info, status = self._highs.getInfo(), self._highs.getModelStatus()
        if status == _STATUS.kOptimal:
            return float(-info.objective_function_value * size)
        return -np.inf if status in (_STATUS.kInfeasible, _STATUS.kObjectiveBound) else np.inf

    def point(self) -> Array:
        """Return the y of the last maximum."""
        return np.asarray(self._highs.getSolution().col_value)[self._y]

    def duals(self, rows: Array) -> Array:
        """Return how much the last maximum rests on each of these rows."""
        return np.abs(np.asarray(self._highs.getSolution().row_dual)[rows])
