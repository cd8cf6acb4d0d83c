"""Reading a user's problem once, into the `Model` that the methods work on."""

from operator import itemgetter
from typing import Any

import cvxpy as cp

from cvxdcc import _cvxpy
from cvxdcc._display import one_line
from cvxdcc.atoms.chance_constraint import ChanceConstraint
from cvxdcc.atoms.measures import Expectation, RiskAtom, TailAtom, own_variables
from cvxdcc.atoms.rebuild import parts
from cvxdcc.engine.limit import Limit
from cvxdcc.engine.model import Model
from cvxdcc.errors import ConvexityError, NoValueError
from cvxdcc.losses.loss import Loss
from cvxdcc.losses.random_parameter import RandomParameter, random_parameters, stray


def check_problem(problem: cp.Problem, *, needs_values: bool = True) -> None:
    """Refuse a problem that no method can solve, naming the part at fault."""
    pieces = parts(problem)
    for parameter in random_parameters(problem):
        raise stray(parameter)
    for parameter in problem.parameters() if needs_values else ():
        if not isinstance(parameter, cp.CallbackParam) and parameter.value is None:
            raise NoValueError(f"The parameter {parameter} has no value. Set its .value first.")
    if not problem.is_dcp():
        culprit = next(part for part in [problem.objective, *pieces[1:]] if not part.is_dcp())
        raise ConvexityError(
            f"{one_line(culprit)} breaks the DCP rules. value_at_risk and cvar count as convex: "
            "they can be minimised or bounded above. For a gain, apply them to its negative."
        )


def sense(problem: cp.Problem) -> float:
    """Return the factor that turns the objective into a cost, and back."""
    return 1.0 if isinstance(problem.objective, cp.Minimize) else -1.0


class Reading:
    """Takes a problem apart. What has no atom in it is passed on untouched.

    A VaR or CVaR atom becomes a variable r with a limit on loss − r, which the DCP rules make
    equivalent. The limits read the parameters' present values, unless the reading is `live`.
    """

    def __init__(self, problem: cp.Problem, *, live: bool = False) -> None:
        self._live = live
        self._limits: list[Limit] = []
        self._done: dict[int, Any] = {}
        self.limits_of: dict[int, range] = {}  # by the id of a chance constraint
        objective, constraints = self._plain(problem.objective.expr), []
        for constraint in problem.constraints:
            if not isinstance(constraint, ChanceConstraint):
                constraints.append(self._plain(constraint))
            elif constraint.id not in self.limits_of:
                atom = constraint.atom
                self.limits_of[constraint.id] = self._add_limits(atom, self._loss(atom))
        # A variable that was sliced away, or stands for nothing, must still get a value.
        sources = [s.node for limit in self._limits for s in limit.loss.form.shared()]
        present = {v.id for part in (objective, *constraints, *sources) for v in part.variables()}
        absent = [v for v in own_variables(*parts(problem)) if v.id not in present]
        absent += [] if present or absent else [cp.Variable()]
        constraints += [
            0 * cp.real(cp.sum(v)) <= 1 if v.is_complex() else 0 * cp.sum(v) <= 1 for v in absent
        ]
        cost = objective if sense(problem) > 0 else -objective
        self.model = Model(cost, constraints, self._limits, sense(problem))

    def _plain(self, node: Any) -> Any:
        return _cvxpy.rewrite(node, self._replace_atom, self._done)

    def _replace_atom(self, node: Any) -> cp.Expression | None:
        if isinstance(node, Expectation):
            mean = cp.reshape(self._loss(node).mean(), node.shape, order="C")
            return _cvxpy.signed_like(mean, node)
        if isinstance(node, TailAtom):
            bound = cp.Variable(node.shape, name=node.name(), nonneg=bool(node.is_nonneg()))
            self._add_limits(node, self._loss(node, less=bound))
            return bound
        return None

    def _loss(self, atom: RiskAtom, less: cp.Variable | None = None) -> Loss:
        tree = self._plain(atom.tree)
        if not self._live:
            tree = with_present_values(tree)
        if less is not None:
            tree = tree - less
        return atom.loss if tree is atom.tree else Loss.of(tree)

    def _add_limits(self, atom: TailAtom, loss: Loss) -> range:
        start = len(self._limits)
        level = atom.risk.perturbed if self._live else atom.risk.perturbed.frozen()
        whole = atom.joint or loss.size == 1
        for row, part in enumerate([loss] if whole else [loss.rows([j]) for j in range(loss.size)]):
            self._limits.append(Limit(part, level.map(itemgetter(row)), chance=atom.quantile))
        return range(start, len(self._limits))


def with_present_values(node: Any) -> Any:
    """Replace the ordinary parameters of an expression or constraint by their values."""

    def rule(leaf: Any) -> cp.Expression | None:
        if not isinstance(leaf, cp.Parameter) or isinstance(leaf, RandomParameter):
            return None
        return cp.Constant(leaf.value)

    return _cvxpy.rewrite(node, rule)
