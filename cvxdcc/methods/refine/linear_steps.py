"""Steps on a linear model, each a few simplex pivots from the last."""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np

from cvxdcc import _cvxpy
from cvxdcc._arguments import Array
from cvxdcc.data import tail
from cvxdcc.engine.limit import NO_SCENARIOS, Limit
from cvxdcc.engine.polytope import Polytope
from cvxdcc.engine.session import Outcome, Session, relaxation
from cvxdcc.losses.linear import Unknowns
from cvxdcc.methods.refine.steps import Prices, Step, Stepper


class LinearStepper(Stepper):
    """Keeps one program in HiGHS, adds rows as they are violated, and switches them on and off.

    Integer variables stay at the values that they have when it is made.
    """

    def __init__(self, session: Session, limits: Sequence[Limit]) -> None:
        super().__init__(session, limits)
        model = session.model
        self._unknowns = Unknowns([limit.loss.form for limit in limits])
        # y holds the losses' unknowns, then the variables, then the cost.
        variables = [cp.reshape(variable, variable.size, order="F") for variable in model.variables]
        cost = cp.Variable(1)
        y = cp.hstack([self._unknowns.expression(), *variables, cost])
        fixed = [v == np.round(v.value) for v in model.variables if _cvxpy.is_integer(v)]
        pieces = [y, *model.constraints, model.objective <= cost, *fixed]
        pieces, _ = relaxation(pieces, model.variables)
        self._polytope = Polytope(pieces[0], pieces[1:], rows_change=True)
        self._direction = -np.eye(1, y.size, y.size - 1)[0]
        self._ends = np.cumsum([self._unknowns.size, *(v.size for v in model.variables)])
        self._pools = [_Pool(limit, self._polytope, self._unknowns) for limit in limits]

    @classmethod
    def if_possible(cls, session: Session, limits: Sequence[Limit]) -> Stepper | None:
        model, forms = session.model, [limit.loss.form for limit in limits]
        if not all(limit.chance and limit.loss.form.is_separable for limit in limits):
            return None
        integers = [v for v in model.variables if _cvxpy.is_integer(v)]
        if len(integers) == len(model.variables) or any(
            not np.allclose(v.value, np.round(v.value), 0, 1e-6) for v in integers
        ):
            return None
        unknowns = Unknowns(forms)
        if not (unknowns.size and unknowns.is_affine and model.objective.is_pwl()):
            return None
        if any(variable.is_complex() for variable in model.variables):
            return None
        stepper = cls(session, limits)
        return stepper if stepper._polytope.is_exact else None

    def solve_below(self, given_up: list[Array], cutoff: float) -> Step:
        start = self.session.point()
        for pool, scenarios in zip(self._pools, given_up, strict=True):
            pool.give_up(scenarios)
        while not self.session.out_of_time:
            cost = -self._polytope.maximum(self._direction, floor=-cutoff)
            if cost >= cutoff:
                return Step(given_up, Outcome(cp.INFEASIBLE), [])
            if cost == -np.inf:
                break  # rows are missing, or HiGHS failed: the general step can tell
            values = np.split(self._polytope.point(), self._ends)[1:]
            variables = self.session.model.variables
            self.session.go_to(
                [a.reshape(v.shape, order="F") for a, v in zip(values, variables, strict=False)]
            )
            if not any([pool.add_violated() for pool in self._pools]):  # noqa: C419 (all must run)
                outcome = Outcome(cp.OPTIMAL, cost, self.session.point())
                return Step(given_up, outcome, [pool.prices() for pool in self._pools])
        self.session.go_to(start)
        return self.solve(given_up)


class _Pool:
    """The rows of one limit that the program has met so far."""

    def __init__(self, limit: Limit, polytope: Polytope, unknowns: Unknowns) -> None:
        self._loss, self._polytope, self._unknowns = limit.loss, polytope, unknowns
        self._noise = 1e-2 * limit.loss.tolerance()
        self._scenarios = self._rows = self._numbers = self._given_up = NO_SCENARIOS
        self._upper, self._is_off = np.empty(0), np.empty(0, dtype=bool)

    def give_up(self, scenarios: Array) -> None:
        self._given_up = scenarios
        if not len(self._numbers):
            self.add_violated(seed=True)
        is_off = np.isin(self._scenarios, scenarios)
        changed = np.flatnonzero(is_off != self._is_off)
        self._polytope.set_upper(
            self._numbers[changed], np.where(is_off, np.inf, self._upper)[changed]
        )
        self._is_off = is_off

    def add_violated(self, *, seed: bool = False) -> bool:
        """Add each row's worst scenario and the worst of all; with `seed`, even if they hold."""
        over = self._loss.values() - self._noise
        over[self._given_up] = over[self._scenarios, self._rows] = -np.inf
        flat, size = over.ravel(), self._loss.size
        floor = -np.inf if seed else 0.0
        if not flat.max() > floor:
            return False
        top = over.argmax(axis=0) * size + np.arange(size)
        entries = np.union1d(top, tail.largest(flat, 2 * self._unknowns.size + 10 if seed else 10))
        scenarios, rows = np.divmod(entries[flat[entries] > floor], size)
        batch = self._loss.scenarios.batch(scenarios)
        table = self._unknowns.coefficients(self._loss.form, batch, np.arange(len(rows)), rows)
        self._numbers = np.append(self._numbers, self._polytope.add_rows(table))
        self._scenarios, self._rows = (
            np.append(self._scenarios, scenarios),
            np.append(self._rows, rows),
        )
        self._upper = np.append(self._upper, -table[:, -1])
        self._is_off = np.append(self._is_off, np.zeros(len(rows), dtype=bool))
        return True

    def prices(self) -> Prices:
        duals = self._polytope.duals(self._numbers)
        return Prices.of(self._scenarios, self._rows, duals, self._loss.size)
