"""One call of `solve`: a model, and the many small programs that a method solves for it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdcc import _cvxpy
from cvxdcc._arguments import Array
from cvxdcc.engine.model import Model
from cvxdcc.engine.solvers import UNBOUNDED, Solvers


@dataclass
class Outcome:
    """Where a program or a whole method ended. Values and bounds are costs, to be minimised."""

    status: str
    value: float = math.inf
    point: list[Any] | None = None  # the values of the model's variables
    duals: dict[int, list[Any]] = field(default_factory=dict)  # by constraint id
    prices: list[float] | None = None  # the limits' duals
    bound: float | None = None
    stats: Any = None
    note: str = ""
    # Solves again with each limit's rows raised by margins, if the check on the data fails.
    retry: Callable[[Sequence[Array | None]], "Outcome"] | None = None

    @property
    def found(self) -> bool:
        return self.point is not None


@dataclass
class Session:
    """Solves the model's plain part together with whatever a method adds to it."""

    model: Model
    solvers: Solvers
    cost_unit: float = 1.0  # of the user's objective, where the model is a rescaled twin

    def by_default_solver(self) -> "Session":
        """Return the session for a side step, which the user's solver may not be able to take."""
        return self.with_solvers(name=None, options={})

    def with_solvers(self, **changes: Any) -> "Session":
        return replace(self, solvers=replace(self.solvers, **changes))

    @property
    def out_of_time(self) -> bool:
        return self.solvers.seconds_left() <= 0

    def as_objective(self, cost: float) -> float:
        """Return a cost in the sense and units of the user's objective."""
        return cost * self.model.sense * self.cost_unit

    def say(self, line: str) -> None:
        if self.solvers.verbose:
            print(line, flush=True)

    def solve(
        self,
        constraints: Sequence[cp.Constraint],
        *,
        objective: cp.Expression | None = None,
        relax: bool = False,
    ) -> Outcome:
        """Solve one program and leave the variables at its solution.

        With `relax`, integer variables are continuous.
        """
        model = self.model
        written = [*model.constraints, *constraints]
        pieces = [model.objective if objective is None else objective, *written]
        present = {variable.id for piece in pieces for variable in piece.variables()}
        # A variable that only the left-out scenarios mention must still get a value.
        pieces += [0 * cp.sum(v) <= 1 for v in model.variables if v.id not in present]
        twins: dict[int, cp.Variable] = {}
        if relax:
            pieces, twins = relaxation(pieces, model.variables)
        problem = cp.Problem(cp.Minimize(pieces[0]), pieces[1:])
        answer = self.solvers.solve(problem)
        if not answer.found:
            value = -math.inf if answer.status in UNBOUNDED else math.inf
            return Outcome(answer.status, value, bound=answer.bound, stats=answer.stats)
        for variable in model.variables if twins else ():
            _cvxpy.store(variable, twins.get(variable.id, variable).value)
        has_duals = not problem.is_mixed_integer()
        for constraint, solved in zip(written, pieces[1:], strict=False):
            _cvxpy.store_duals(constraint, _cvxpy.duals(solved) if has_duals else None)
        return Outcome(
            answer.status,
            float(problem.objective.value),
            self.point(),
            {constraint.id: _cvxpy.duals(constraint) for constraint in model.constraints},
            bound=answer.bound,
            stats=answer.stats,
        )

    def point(self) -> list[Any]:
        return [variable.value for variable in self.model.variables]

    def go_to(self, point: Sequence[Any] | None) -> None:
        """Set the variables to a point, or clear them."""
        for position, variable in enumerate(self.model.variables):
            _cvxpy.store(variable, None if point is None else point[position])


def relaxation(
    pieces: Sequence[Any], variables: Sequence[cp.Variable]
) -> tuple[list[Any], dict[int, cp.Variable]]:
    """Give expressions and constraints continuous twins for their integer variables.

    Returns them, followed by the twins' own limits, and the twins by the originals' ids.
    """
    relaxed = {v.id: _cvxpy.relaxed(v) for v in variables if _cvxpy.is_integer(v)}
    twins = {key: twin for key, (twin, _) in relaxed.items()}
    done: dict[int, Any] = {}

    def rule(node: Any) -> cp.Variable | None:
        return twins.get(node.id) if isinstance(node, cp.Variable) else None

    rewritten = [_cvxpy.rewrite(piece, rule, done) for piece in pieces]
    return rewritten + [limit for _, limits in relaxed.values() for limit in limits], twins


def price(constraint: cp.Constraint | None) -> float:
    """Return the sum of a constraint's duals; NaN if the solver gave none."""
    dual = 0.0 if constraint is None else constraint.dual_value
    return math.nan if dual is None else float(np.sum(dual))
