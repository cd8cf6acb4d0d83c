"""The worst-case CVaR over moves among the scenarios, by generating the pairs that matter.

The linear program of `risk/transport.py` has a constraint hᵢ ≥ Lₖ − λ·cᵢₖ for each of N² pairs. The
master problem starts with the pairs k = i. Each iteration adds those of the worst case at the last
solution, which makes the master exact there.
"""

import numpy as np

from cvxdcc import tolerances as tol
from cvxdcc._arguments import Array
from cvxdcc.conic import ProgramBuilder
from cvxdcc.decomposition.compiled_model import CompiledModel
from cvxdcc.decomposition.separator import Separator
from cvxdcc.losses import Point, all_pairs
from cvxdcc.risk import RiskConstraint
from cvxdcc.risk.transport import TransportConstraint


class TransportCuts(Separator):
    """The method above. The pair (i, k) has the number i·N + k."""

    def __init__(self, constraint: TransportConstraint, compiled: CompiledModel) -> None:
        self.constraint, self._writer = constraint, compiled.writer
        self._pairs = np.arange(constraint.loss.count) * (constraint.loss.count + 1)

    @staticmethod
    def accepts(constraint: RiskConstraint) -> bool:
        return isinstance(constraint, TransportConstraint) and not constraint.each

    def initialise(self, start: Point | None, *, is_close: bool = False) -> None:
        if start is not None:
            self.separate(start)

    def write(self, master: ProgramBuilder) -> None:
        loss, transport = self.constraint.loss, self.constraint.transport
        scenarios, rows = all_pairs(loss.count, loss.size)
        u, excess = master.variables(loss.count), master.variables(loss.count, nonneg=True)
        t, multiplier = master.variables(), master.variables(nonneg=True)
        master.require_nonneg(u[scenarios] - self._writer.of(master, loss, scenarios, rows))
        starts, ends = np.divmod(self._pairs, loss.count)
        costs, first = transport.costs(loss.scenarios)[starts, ends], np.zeros_like(starts)
        master.require_nonneg(excess[starts] + t[first] + multiplier[first] * costs - u[ends])
        level = max(self.constraint.levels[0], loss.scenarios.weights.min())
        mean = loss.scenarios.weights @ excess + multiplier * transport.radius.read()
        self._row = master.require_nonneg(-(t + mean * (1 / level)))

    def separate(self, point: Point) -> bool:
        loss, level = self.constraint.loss, self.constraint.levels[0]
        losses = np.nan_to_num(point.evaluating(loss).worst()[0], posinf=0.0)
        far, near, part = self.constraint.transport.worst_plans(losses, loss.scenarios, level)
        found = np.arange(loss.count) * loss.count + [far.targets, near.targets]
        known, self._pairs = len(self._pairs), np.union1d(self._pairs, found)
        noise = tol.LINEAR_CUT * point.typical_tolerance(loss).min()
        return len(self._pairs) > known and part * far.loss + (1 - part) * near.loss > noise

    def duals(self, y: Array) -> Array:
        return y[self._row]
