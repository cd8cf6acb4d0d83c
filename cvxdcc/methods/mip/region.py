"""A box around every decision that could be optimal."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdcc._arguments import Array
from cvxdcc.engine.polytope import Polytope
from cvxdcc.engine.session import Session, relaxation
from cvxdcc.engine.solvers import INFEASIBLE
from cvxdcc.errors import SolveError
from cvxdcc.losses.linear import Unknowns
from cvxdcc.losses.loss import all_pairs
from cvxdcc.methods.mip.rows import Rows


class OutOfTime(Exception):
    """The time limit passed while constants were being derived."""


class Empty(Exception):
    """No decision meets the constraints."""


class Region:
    """The values of the unknowns y under the model's constraints and further valid ones."""

    def __init__(
        self, session: Session, unknowns: Unknowns, known: Sequence[cp.Constraint]
    ) -> None:
        self._session, self.unknowns = session, unknowns
        self._pieces = [unknowns.expression(), *session.model.constraints, *known]
        self.polytope = self.new_polytope()
        # Sides 0 … n−1 are the upper bounds of y, and the rest those of −y.
        self._directions = np.vstack([np.eye(unknowns.size), -np.eye(unknowns.size)])
        extent = self.polytope.maximum if self.polytope.is_exact else self._conic([])
        self._sides = np.array([extent(direction) for direction in self._each(self._directions)])
        if np.isneginf(self._sides).any():
            raise Empty

    def new_polytope(self) -> Polytope:
        pieces, _ = relaxation(self._pieces, self._session.model.variables)
        return Polytope(pieces[0], pieces[1:])

    @property
    def box(self) -> tuple[Array, Array]:
        sides = self._sides
        return -sides[self.unknowns.size :], sides[: self.unknowns.size]

    def table(self, rows: Rows) -> Array | None:
        """Return the coefficients of the general rows, scenario by scenario, if they are linear."""
        loss = rows.general
        if not (
            loss.form.is_separable and all(s in self.unknowns.places for s in loss.form.shared())
        ):
            return None
        batch = loss.scenarios.batch(slice(None))
        return self.unknowns.coefficients(loss.form, batch, *all_pairs(loss.count, loss.size))

    def close_by_quantile(self, rows: Rows) -> None:
        """Bound the open sides by the chance limit itself.

        Of k + 1 disjoint sets of scenarios one must hold, if only k scenarios may be given up. So
        the loosest of the sets' bounds is valid.
        """
        sides = np.flatnonzero(np.isinf(self._sides))
        table = self.table(rows) if len(sides) and self.polytope.is_exact else None
        if table is not None:
            self._sides[sides] = [self._peeled(side, rows, table) for side in sides.tolist()]
        elif len(sides):
            self._sides[sides] = self._bundled(sides, rows)
        if np.isneginf(self._sides).any():
            raise Empty
        self.polytope.confine(*self.box)

    def _peeled(self, side: int, rows: Rows, table: Array) -> float:
        """Take as each set the scenarios that bound this side, once the earlier sets are gone."""
        polytope = self.new_polytope()
        numbers = polytope.add_rows(table).reshape(rows.count, -1)
        bound = np.inf
        for _ in self._each(range(rows.most_given_up + 1)):
            bound = polytope.maximum(self._directions[side])
            if np.isinf(bound):  # an empty polytope does not say which scenarios empty it
                return bound if bound > 0 else self._bundled(np.array([side]), rows)[0]
            gone = numbers[polytope.duals(numbers).max(axis=1) > 1e-11].ravel()
            polytope.set_upper(gone, np.full(len(gone), np.inf))
        return bound

    def _bundled(self, sides: Array, rows: Rows) -> Array:
        """Deal the scenarios out into the sets, like cards."""
        loss, bounds = rows.general, np.full(len(sides), -np.inf)
        for first in range(rows.most_given_up + 1):
            bundle = np.arange(first, loss.count, rows.most_given_up + 1)
            position, entries = all_pairs(len(bundle), loss.size)
            extent = self._conic([loss.expression(bundle[position], entries) <= 0])
            for i in self._each(np.flatnonzero(bounds < np.inf)):
                bounds[i] = max(bounds[i], extent(self._directions[sides[i]]))
        return bounds

    def _conic(self, extra: list[cp.Constraint]) -> Callable[[Array], float]:
        pieces, _ = relaxation([*self._pieces, *extra], self._session.model.variables)
        weights = cp.Parameter(self.unknowns.size)
        problem = cp.Problem(cp.Maximize(weights @ pieces[0]), pieces[1:])
        solvers = replace(self._session.solvers, name=None, options={"ignore_dpp": False})

        def extent(direction: Array) -> float:
            weights.value = direction
            try:
                status = solvers.solve(problem).status
            except SolveError:
                return np.inf
            if status == cp.OPTIMAL:
                return float(problem.value + 1e-7 * (1 + abs(problem.value)))  # past its error
            return -np.inf if status == INFEASIBLE[0] else np.inf

        return extent

    def _each(self, items: Array | range) -> Iterator[Any]:
        for item in items:
            if self._session.out_of_time:
                raise OutOfTime
            yield item
