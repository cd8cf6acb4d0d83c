"""The stage whose value is the least loosening of its rows, which is at most 0 if they can hold.

All rows are loosened alike, so the rounding in one of a large unit can pass a real shortfall in one
of a small unit. A doubtful scenario is therefore solved again with no margin, each row in its own.
"""

from dataclasses import replace

import numpy as np

from cvxdcc import _cvxpy
from cvxdcc._arguments import Array
from cvxdcc.data.tables import spread
from cvxdcc.engine.stages.evaluation import FITS, Evaluation
from cvxdcc.engine.stages.family import Numbers
from cvxdcc.engine.stages.stage import Stage
from cvxdcc.losses.scenarios import Batch

_DOUBTFUL = 1e-5  # of the margins' sizes


class Margin(Stage):
    """It may be −∞, where the rows hold with any room to spare."""

    may_be_unbounded = True

    def evaluate(self, batch: Batch) -> Array:
        values, (doubtful, holds) = super().evaluate(batch), self._second_opinion(batch)
        values[doubtful[holds]] = 0.0
        return values

    def least_violation(self, batch: Batch) -> float:
        doubtful, holds = self._second_opinion(batch)
        return float(self.solved(batch).values[doubtful[~holds]].min(initial=np.inf))

    def _second_opinion(self, batch: Batch) -> tuple[Array, Array]:
        """Return the scenarios whose margin is barely above 0, and whether their rows hold."""
        values = self.solved(batch).values
        with np.errstate(invalid="ignore"):
            size = max(spread(values[:, None])[0], self.terms(batch).max())
        doubtful = np.flatnonzero((values > 0) & (values <= _DOUBTFUL * size))
        if not len(doubtful):
            return doubtful, doubtful > 0
        numbers = Numbers(batch[self.sides], batch[self.factors]).of(doubtful)
        return doubtful, self._without_margin.solve(numbers).shifts <= FITS

    @property
    def _without_margin(self) -> Evaluation:
        notes, family = _cvxpy.notes(self), self.family
        if "without margin" not in notes:
            is_margin = family.program.c != 0
            program = family.program.with_columns_at(is_margin, np.zeros(len(is_margin)))
            columns = (np.cumsum(~is_margin) - 1)[family.cell_columns]
            notes["without margin"] = Evaluation(
                replace(family, program=program, cell_columns=columns)
            )
        evaluation: Evaluation = notes["without margin"]
        return evaluation
