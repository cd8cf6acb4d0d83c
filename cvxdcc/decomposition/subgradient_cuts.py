"""A coherent risk measure, such as EVaR or a worst-case mean, by subgradients.

The measure is ρ(L) = max Σ pᵢ·Lᵢ over some weights p, so Σ pᵢ·Lᵢ(x) ≤ 0 is a valid cut for each p.
For a separable loss that sum has the size of one scenario. So has its linearisation, for a sum of
kinks.

1. Start with the nominal weights.
2. At the master's solution, find the worst weights of each constraint.
3. Add their cut wherever ρ is positive.

Cuts alone converge slowly on a smooth function, so the constraints that need it get a better model
for the latest p. That is a second-order cone from `accelerators/newton.py`. For a sum of kinks it
also has cuts on each term, from `simple_recourse.py`.
"""

from functools import partial

import numpy as np

from cvxdcc import tolerances as tol
from cvxdcc._arguments import Array
from cvxdcc.conic import ProgramBuilder
from cvxdcc.decomposition.accelerators.newton import NewtonCones, WorstCase, cone_in_variables
from cvxdcc.decomposition.compiled_model import CompiledModel, Outcome
from cvxdcc.decomposition.pool import CutPool
from cvxdcc.decomposition.separator import Separator
from cvxdcc.decomposition.simple_recourse import RankCuts
from cvxdcc.decomposition.typical import typical_point
from cvxdcc.losses import Loss, Point, subgradient_cuts
from cvxdcc.losses.kinks import is_simple_recourse
from cvxdcc.risk import CoherentRiskConstraint, CVaRConstraint, RiskConstraint

# Among more than _FEW_INEQUALITIES, _PATIENCE cuts settle most, and only the others get a cone.
_FEW_INEQUALITIES = 4
_PATIENCE = 8


class SubgradientCuts(Separator):
    """The cuts of one risk constraint. A cut's group is its scalar constraint."""

    def __init__(self, constraint: CoherentRiskConstraint, compiled: CompiledModel) -> None:
        self.constraint, self._compiled, self._count = constraint, compiled, len(constraint.levels)
        self._pool = CutPool()
        make = partial(cone_in_variables, constraint.loss, compiled.writer.columns)
        self._newton = NewtonCones(compiled, make)
        self._terms: dict[int, RankCuts] = {}  # by scalar constraint, for a sum of kinks

    @staticmethod
    def accepts(constraint: RiskConstraint) -> bool:
        loss = constraint.loss
        if isinstance(constraint, CVaRConstraint):
            return False
        is_simple = (constraint.each or loss.size == 1) and is_simple_recourse(
            loss.form, loss.count
        )
        return is_simple or loss.form.is_separable

    def initialise(self, start: Point | None, *, is_close: bool = False) -> None:
        loss = self.constraint.loss
        anywhere = loss.at({source: np.zeros(source.size) for source in loss.form.shared()})
        groups = np.arange(loss.size) if self.constraint.each else 0
        self._pool.add(subgradient_cuts(anywhere, loss.scenarios.weights[:, None]), groups)
        for row in () if loss.form.is_separable else range(loss.size):
            if not (own := loss.row(row)).form.is_separable:
                self._terms[row] = RankCuts(own, self._compiled.writer)
                self._terms[row].weigh(loss.scenarios.weights)
        if start is not None:
            self._centre_terms(start, self._add_violated(start))
        elif loss.size == 1 and self._newton.is_enabled and not self._terms:
            # A cone is exact for normal data wherever it is made, so any point gives a good one.
            point = typical_point(self._compiled)
            self._newton.centre(point, {0: WorstCase.of(self.constraint, point.evaluating(loss))})

    def write(self, master: ProgramBuilder) -> None:
        self._rows = self._pool.write(master, self._compiled.writer)
        means = {position: cuts.write(master) for position, cuts in self._terms.items()}
        self.is_relaxation = not self._newton.write(master, means)
        alone = means.keys() - self._newton.models.keys()  # a cone implies this row
        self._mean_rows = {k: master.require_nonneg(-means[k]).start for k in sorted(alone)}

    def separate(self, point: Point) -> bool:
        before = len(self._pool)
        cases = self._add_violated(point)
        goes_on = self._newton.step(point, cases, is_cut_off=len(self._pool) > before)
        if goes_on and not point.is_far:
            self._centre_terms(point, cases)
        return goes_on

    def _centre_terms(self, point: Point, cases: dict[int, WorstCase]) -> None:
        """Take the cuts on each kinked term near a point, under the worst weights there."""
        for position in cases.keys() & self._terms.keys():
            cuts = self._terms[position]
            cuts.weigh(cases[position].weights)
            cuts.centre(cuts.ranks_at(point))

    def _add_violated(self, point: Point) -> dict[int, WorstCase]:
        """Take steps 2 and 3. Return the worst cases of the constraints that should get a cone."""
        loss = point.evaluating(self.constraint.loss)
        noise = tol.SMOOTH_CUT * point.typical_tolerance(self.constraint.loss)
        threshold = self._pool.violations(self._pool.values(point), self._count)
        if self.constraint.each:
            return self._add_individual(loss, threshold + noise)
        case = WorstCase.of(self.constraint, loss)
        if case.weights @ (case.losses - noise[case.rows]) > threshold[0]:
            used, place = np.unique(case.rows, return_inverse=True)
            weights = case.weights[:, None] * (place[:, None] == np.arange(len(used)))
            cuts = subgradient_cuts(loss.rows(used), weights)
            self._pool.add(cuts.summed(np.zeros_like(used), 1))
        return {0: case}

    def _add_individual(self, loss: Loss, threshold: Array) -> dict[int, WorstCase]:
        counts, cases = np.bincount(self._pool.groups, minlength=loss.size), {}
        is_slow = counts > (_PATIENCE if loss.size > _FEW_INEQUALITIES else 0)
        has_cone = np.isin(np.arange(loss.size), list(self._newton.models))
        for rows, table in loss.columns():
            matters = (table.max(axis=0) > threshold[rows]) | has_cone[rows]
            if not matters.any():
                continue
            rows, table = rows[matters], table[:, matters]
            p, rates = self.constraint.worst_weights(table, rows)
            fails = np.einsum("ij,ij->j", p, table) > threshold[rows]
            if fails.any():
                cuts = subgradient_cuts(loss.rows(rows[fails]), p[:, fails])
                self._pool.add(cuts, rows[fails])
            for k in np.flatnonzero(is_slow[rows] & (fails | has_cone[rows])):
                own = np.full(loss.count, rows[k])
                cases[int(rows[k])] = WorstCase(p[:, k], rates[:, k], table[:, k], own)
        return cases

    def revise(self, outcome: Outcome) -> bool:
        return self._newton.revise(outcome)

    def duals(self, y: Array) -> Array:
        duals = self._pool.duals(y[self._rows], self._count) + self._newton.duals(y, self._count)
        for position, row in self._mean_rows.items():
            duals[position] += y[row]
        return duals
