"""`expectation`, `cvar` and `value_at_risk`: CVXPY expressions whose values come from data."""

from typing import Any, Self

import cvxpy as cp
import numpy as np
import pandas as pd

from cvxdcc import _cvxpy
from cvxdcc._arguments import Array
from cvxdcc._display import number, one_line
from cvxdcc.ambiguity.ball import Ball
from cvxdcc.atoms.checks import check_curvature, check_random
from cvxdcc.atoms.hinge import Hinge
from cvxdcc.data import tail
from cvxdcc.errors import UsageError
from cvxdcc.losses.labels import by_entry
from cvxdcc.losses.level import Risk
from cvxdcc.losses.loss import Loss
from cvxdcc.losses.pairing import Pairing
from cvxdcc.losses.random_parameter import SERIES_FIRST, ordinary_parameters, random_parameters


def expectation(expr: cp.Expression) -> cp.Expression:
    """Return the nominal mean of an expression, entry by entry.

    Parameters
    ----------
    expr : cvxpy.Expression
        A DCP expression with a `RandomParameter` in it.

    Returns
    -------
    cvxpy.Expression
        Of the same shape and curvature. The ambiguity does not change it.

    Examples
    --------
    >>> demand = dcc.RandomParameter([1, 2, 6])
    >>> stock = cp.Variable(value=2.0)
    >>> print(f"{dcc.expectation(cp.pos(demand - stock)).value:.3f}")
    1.333
    """
    _check_argument(expr, "expectation")
    check_curvature(expr, "expectation", convex_only=False)
    return Expectation(expr, check=True)


def cvar(loss: cp.Expression, alpha: Any) -> cp.Expression:
    """Return the nominal CVaR at α′: the mean of the worst α′ of the scenarios.

    Parameters
    ----------
    loss : cvxpy.Expression
        A convex expression with a `RandomParameter` in it. Large values are bad.
    alpha : float, array_like or cvxpy.Parameter
        The tail's probability, such as 0.05.

    Returns
    -------
    cvxpy.Expression
        Convex, entry by entry, and the same whatever the method.

    Examples
    --------
    >>> xi = dcc.RandomParameter(np.arange(1, 101))
    >>> print(dcc.cvar(xi, 0.05).value)
    98.0
    """
    _check_argument(loss, "cvar")
    check_curvature(loss, "cvar")
    return TailAtom(loss, alpha, quantile=False, check=True)


def value_at_risk(loss: cp.Expression, alpha: Any) -> cp.Expression:
    """Return the worst-case VaR over the ball, which is the nominal VaR at α′.

    It counts as convex, and is optimised by the chosen method: plain CVXPY optimises the CVaR
    in its place. Its ``.value`` is always the VaR itself.

    Parameters
    ----------
    loss : cvxpy.Expression
        A convex expression with a `RandomParameter` in it. Large values are bad.
    alpha : float, array_like or cvxpy.Parameter
        The probability with which the loss may exceed its VaR, such as 0.05.

    Returns
    -------
    cvxpy.Expression
        Entry by entry.

    Examples
    --------
    >>> xi = dcc.RandomParameter(np.arange(1, 101))
    >>> print(dcc.value_at_risk(xi, 0.05).value)
    95.0
    """
    _check_argument(loss, "value_at_risk")
    check_curvature(loss, "value_at_risk")
    return TailAtom(loss, alpha, quantile=True, check=True)


def _check_argument(expr: Any, atom: str) -> None:
    if isinstance(expr, pd.Series) and any(isinstance(x, cp.Expression) for x in expr):
        raise UsageError(SERIES_FIRST)
    if not isinstance(expr, cp.Expression):
        raise UsageError(
            f"{atom} takes a CVXPY expression with a dcc.RandomParameter in it, not "
            f"{one_line(expr, 60)}. Inequalities belong in dcc.prob."
        )
    check_random([expr], atom)


class RiskAtom(_cvxpy.OnDemand):
    """An atom that takes the randomness out of `tree`, the expression for one scenario."""

    def __init__(self, tree: cp.Expression, loss: Loss, shape: tuple[int, ...]) -> None:
        self.tree, self.loss, self._own_shape = tree, loss, shape
        self._sketch = self._build(1)
        super().__init__(self._sketch)

    def with_tree(self, tree: cp.Expression) -> Self:
        """Return the same atom on another expression, without repeating its warnings."""
        raise NotImplementedError

    def _flat_expression(self, count: int | None) -> cp.Expression:
        raise NotImplementedError

    def _flat_value(self) -> Array:
        raise NotImplementedError

    def true_value(self, loss: Loss) -> Array:
        """Return its value if the scenarios of this twin of its loss are the true distribution."""
        raise NotImplementedError

    def _full(self) -> cp.Expression:
        return self._build(None)

    def _build(self, count: int | None) -> cp.Expression:
        flat = self._flat_expression(count)
        present = _cvxpy.contents(flat).variables
        for variable in _cvxpy.contents(self.tree).variables.values():
            if variable.id not in present:  # sliced away, yet the user expects it to get a value
                flat = flat + 0 * cp.sum(variable)
        return cp.reshape(flat, self._own_shape, order="C")

    def _value_impl(self) -> Any:
        return self._flat_value().reshape(self.shape)[()] if self.unset() is None else None

    def unset(self) -> cp.Expression | None:
        """Return a variable or parameter of the user's that has no value, if there is one."""
        leaves = [*self._level_parameters(), *own_variables(self), *self.parameters()]
        return next((leaf for leaf in leaves if leaf.value is None), None)

    def variables(self) -> list[cp.Variable]:
        return list(_cvxpy.contents(self._sketch).variables.values())

    def parameters(self) -> list[cp.Parameter]:
        found = [*ordinary_parameters(self._sketch), *ordinary_parameters(self.tree)]
        found += self._level_parameters()
        return list({parameter.id: parameter for parameter in found}.values())

    def _level_parameters(self) -> tuple[cp.Parameter, ...]:
        return ()

    def _shown_tree(self) -> str:
        return one_line(_cvxpy.abridged(self.tree))


class Expectation(RiskAtom):
    """The nominal mean."""

    def __init__(self, tree: cp.Expression, *, check: bool = False) -> None:
        super().__init__(tree, Loss.of(tree, check=check), tree.shape)

    def with_tree(self, tree: cp.Expression) -> Self:
        return type(self)(tree)

    def _flat_expression(self, count: int | None) -> cp.Expression:
        return self.loss.mean(count)

    def _flat_value(self) -> Array:
        return self.loss.mean_values()

    def true_value(self, loss: Loss) -> Array:
        return loss.mean_values().reshape(self.shape)

    def sign_from_args(self) -> tuple[bool, bool]:
        return self.tree.is_nonneg(), self.tree.is_nonpos()

    def _build(self, count: int | None) -> cp.Expression:
        return _cvxpy.signed_like(super()._build(count), self.tree)

    # A zero in the sketch's one scenario can hide a curvature that the others have.
    def is_convex(self) -> bool:
        return bool(self.args[0].is_convex()) and self._curvature[0]

    def is_concave(self) -> bool:
        return bool(self.args[0].is_concave()) and self._curvature[1]

    def validate_arguments(self) -> None:
        self._curvature = bool(self.tree.is_convex()), bool(self.tree.is_concave())

    def name(self) -> str:
        return f"expectation({self._shown_tree()})"


class TailAtom(RiskAtom):
    """The VaR (`quantile`) or CVaR at α′ of each entry, or with `joint` of the largest."""

    def __init__(
        self,
        tree: cp.Expression,
        level: Any,
        *,
        quantile: bool,
        joint: bool = False,
        complement: bool = False,
        ball: Ball | None = None,
        check: bool = False,
    ) -> None:
        self.quantile, self.joint = quantile, joint
        loss, shape = Loss.of(tree, check=check), () if joint else tree.shape
        self.pairing = Pairing(random_parameters(tree))
        ball = ball or random_parameters(tree)[0].ambiguity
        lightest = 0.0 if self.pairing.is_exact else loss.scenarios.weights.min()
        level = level if joint else by_entry(level, tree)
        self.risk = Risk(level, ball, shape, lightest, complement=complement, quiet=not check)
        self.hinge = Hinge(loss, self.risk.perturbed, each=not joint)
        self._settled: tuple[dict[int, Any], Array] | None = None
        super().__init__(tree, loss, shape)

    def settle(self, tolerance: Array, values: dict[int, Any]) -> None:
        """Keep the tolerance of a solve, which knew its own noise, while these values stay."""
        self._settled = values, tolerance

    def tolerance(self) -> Array:
        """Return how far above 0 each row of the loss may be at present, and still hold."""
        if self._settled is not None:
            leaves = [*own_variables(self.tree), *ordinary_parameters(self.tree)]
            if _cvxpy.have_values(leaves, [self._settled[0].get(leaf.id) for leaf in leaves]):
                return self._settled[1]
        return self.loss.tolerance()

    def with_tree(self, tree: cp.Expression) -> Self:
        return self._like(tree, self.risk.given, self.risk.complement, self.risk.ball)

    def with_risk(self, *, alpha: Any = None, ball: Ball | None = None) -> Self:
        """Return the same atom at another α, or under another ball."""
        level = (self.risk.given, self.risk.complement) if alpha is None else (alpha, False)
        return self._like(self.tree, *level, ball or self.risk.ball)

    def _like(self, tree: cp.Expression, level: Any, complement: bool, ball: Ball | None) -> Self:
        kind = {"quantile": self.quantile, "joint": self.joint, "complement": complement}
        return type(self)(tree, level, ball=ball, **kind)

    def _flat_expression(self, count: int | None) -> cp.Expression:
        return self.hinge.expression(count)

    def _build(self, count: int | None) -> cp.Expression:
        built = super()._build(count)
        return _cvxpy.signed_like(built, self.tree) if self.sign_from_args()[0] else built

    def _flat_value(self) -> Array:
        return self._tails(self.loss, self.risk.perturbed.read())

    def true_value(self, loss: Loss) -> Array:
        return self._tails(loss, self.risk.alpha().ravel()).reshape(self.shape)

    def _tails(self, loss: Loss, levels: Array) -> Array:
        tables = [([0], loss.worst()[0][:, None])] if self.joint else loss.columns()
        tails = [tail.Tails(table, loss.scenarios.weights, levels[rows]) for rows, table in tables]
        return np.concatenate([t.value_at_risk if self.quantile else t.cvar for t in tails])

    def _level_parameters(self) -> tuple[cp.Parameter, ...]:
        return self.risk.perturbed.parameters

    def sign_from_args(self) -> tuple[bool, bool]:
        return self.tree.is_nonneg(), False

    def is_constant(self) -> bool:
        return False

    def is_concave(self) -> bool:
        return False

    def name(self) -> str:
        given = self.risk.given
        level = given if isinstance(given, cp.Expression) else number(given)
        return f"{'value_at_risk' if self.quantile else 'cvar'}({self._shown_tree()}, {level})"


def risk_atoms(*nodes: Any) -> list[RiskAtom]:
    """Return the atoms in expressions or constraints, those inside other atoms too."""
    for node in (below for root in nodes for below in _cvxpy.not_noted(root, "atoms")):
        inside = risk_atoms(node.tree) if isinstance(node, RiskAtom) else []
        parts = [atom for arg in _cvxpy.arguments(node) for atom in _cvxpy.notes(arg)["atoms"]]
        found = [node, *inside] if isinstance(node, RiskAtom) else parts
        _cvxpy.notes(node)["atoms"] = list({id(atom): atom for atom in found}.values())
    return [atom for root in nodes for atom in _cvxpy.notes(root)["atoms"]]


def own_variables(*nodes: Any) -> list[cp.Variable]:
    """Return the user's variables in expressions or constraints, without the atoms' own."""
    hinges = [atom.hinge for atom in risk_atoms(*nodes) if isinstance(atom, TailAtom)]
    hidden = {variable.id for hinge in hinges for variable in (hinge.threshold, hinge.tail)}
    found = {k: v for node in nodes for k, v in _cvxpy.contents(node).variables.items()}
    return [variable for key, variable in found.items() if key not in hidden]
