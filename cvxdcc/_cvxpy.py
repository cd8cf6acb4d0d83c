"""Every use of CVXPY beyond its top-level names.

`tests/test_cvxpy_contract.py` checks each assumption made here.
"""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.wraps import Wrap, nonneg_wrap, nonpos_wrap
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.elementwise.elementwise import Elementwise
from cvxpy.constraints import Equality, Inequality
from scipy import sparse

from cvxdcc._arguments import Array

# Atoms are told by class name, so that one which a CVXPY release lacks is no import error.
_KINDS = {
    "select": "index special_index transpose reshape Promote broadcast_to Hstack Vstack "
    "Concatenate diag_vec diag_mat upper_tri conj real",
    "negate": "NegExpression",
    "sum": "Sum",
    "linear": "cumsum Trace kron conv convolve",
    "abs": "abs",
    "maximum": "maximum",
    "minimum": "minimum",
    "max": "max",
    "min": "min",
    "power": "Power PowerApprox",
    "pnorm": "Pnorm PnormApprox",
    "norm1": "norm1",
    "norm_inf": "norm_inf",
    "log_sum_exp": "log_sum_exp",
    "prod": "Prod",
    "sum_largest": "sum_largest",
    "quad_over_lin": "quad_over_lin",
    "quad_form": "QuadForm",
    "cummax": "cummax",
    "cumprod": "cumprod",
}
_KIND_OF = {name: kind for kind, names in _KINDS.items() for name in names.split()}
_HOMOGENEOUS = {"abs", "maximum", "minimum", "max", "min", "cummax", "sum_largest"}
_HOMOGENEOUS |= {"pnorm", "norm1", "norm_inf", "select", "negate", "sum", "add"}


def kind(node: cp.Expression) -> str:
    """Name the rule that an atom follows; "other" if it has none."""
    for base, name in (
        (cp.multiply, "multiply"),  # before its base class, which is the matrix product
        (MulExpression, "matmul"),
        (DivExpression, "divide"),
        (AddExpression, "add"),
    ):
        if isinstance(node, base):
            return name
    if not type(node).__module__.startswith("cvxpy."):
        return "other"
    return "select" if isinstance(node, Wrap) else _KIND_OF.get(type(node).__name__, "other")


def is_entrywise(node: cp.Expression) -> bool:
    return isinstance(node, Elementwise)


def degree(node: cp.Expression) -> float | None:
    """Return k if scaling all arguments by s > 0 scales the atom by s^k, else None."""
    if kind(node) == "power":
        return float(node.p.value) if isinstance(node.p, cp.Constant) else None
    unary_linear = kind(node) == "linear" and len(node.args) == 1
    return 1.0 if unary_linear or kind(node) in _HOMOGENEOUS else None


def setting(node: cp.Expression, name: str) -> Any:
    """Return an atom's `axis`, `p` or `k`; None where an older release has no such setting."""
    return getattr(node, name, None)


def arguments(node: Any) -> list[Any]:
    """Return what an atom or a constraint is applied to; nothing for a leaf or a stand-in."""
    return [] if isinstance(node, OnDemand) else node.args


def is_atom(node: Any) -> bool:
    return isinstance(node, Atom) and not isinstance(node, OnDemand)


def curves(node: cp.Expression) -> tuple[bool, bool]:
    """Tell whether the atom by itself is convex, and whether it is concave."""
    return node.is_atom_convex(), node.is_atom_concave()


def slopes(node: cp.Expression, position: int) -> tuple[bool, bool]:
    """Tell whether the atom rises, and whether it falls, with one argument."""
    return node.is_incr(position), node.is_decr(position)


def numeric(node: cp.Expression, values: Sequence[Array]) -> Array:
    """Apply an atom to NumPy arrays."""
    return dense(node.numeric(list(values)))


def dense(value: Any) -> Array:
    return np.asarray(value.toarray() if sparse.issparse(value) else value, dtype=float)


def applied(node: Any, args: Sequence[Any]) -> Any:
    """Return the same atom or constraint on other arguments. A constraint keeps its id."""
    return node.copy(list(args))


def rewrite(node: Any, rule: Callable[[Any], Any], done: dict[int, Any] | None = None) -> Any:
    """Copy a tree, with each node for which `rule` returns something replaced by that."""
    done = {} if done is None else done
    if id(node) not in done:
        new = rule(node)
        if new is None:
            args = [rewrite(arg, rule, done) for arg in arguments(node)]
            changed = any(a is not b for a, b in zip(args, arguments(node), strict=True))
            new = shaped_like(applied(node, args), node) if changed else node
        done[id(node)] = (node, new)  # holding the node keeps its id from being used again
    return done[id(node)][1]


def shaped_like(new: Any, old: Any) -> Any:
    """Restore the shape of a copied atom, since norm1 and norm_inf forget `keepdims`."""
    forgot = isinstance(old, Atom) and new.shape != old.shape
    return cp.reshape(new, old.shape, order="F") if forgot else new


def walk(node: Any) -> Iterator[Any]:
    """Yield a node and everything below it, parents first."""
    yield node
    for arg in arguments(node):
        yield from walk(arg)


def signed_like(new: cp.Expression, old: cp.Expression) -> cp.Expression:
    """Give `new` the sign that DCP knows for `old`."""
    if old.is_nonneg() and not new.is_nonneg():
        return nonneg_wrap(new)
    return nonpos_wrap(new) if old.is_nonpos() and not new.is_nonpos() else new


def excess(constraint: Any) -> cp.Expression | None:
    """Return what is at most 0 when an inequality holds; None for anything else."""
    if isinstance(constraint, Inequality):
        return constraint.expr
    return -constraint.expr if type(constraint) is cp.NonNeg else None


def is_equality(constraint: Any) -> bool:
    return isinstance(constraint, Equality | cp.Zero)


def is_integer(variable: cp.Variable) -> bool:
    return bool(variable.attributes["boolean"] or variable.attributes["integer"])


def relaxed(variable: cp.Variable) -> tuple[cp.Variable, list[cp.Constraint]]:
    """Return a continuous twin of an integer variable, and the limits of its Boolean entries."""
    twin = cp.Variable(
        variable.shape,
        name=variable.name(),
        **(variable.attributes | {"boolean": False, "integer": False}),
    )
    boolean = variable.attributes["boolean"]
    if boolean is True:
        return twin, [twin >= 0, twin <= 1]
    return twin, []  # dropping the limits of single Boolean entries only relaxes further


def in_units(variable: cp.Variable, unit: float) -> cp.Variable:
    """Return a variable that stands for `variable / unit`."""
    attributes = dict(variable.attributes)
    if attributes["bounds"] is not None:
        attributes["bounds"] = [bound / unit for bound in attributes["bounds"]]
    return cp.Variable(variable.shape, name=variable.name(), **attributes)


def store(leaf: cp.Expression, value: Any) -> None:
    """Set a value as a solver does, without the checks that refuse −1e-9 for nonneg."""
    leaf.save_value(value)


def duals(constraint: cp.Constraint) -> list[Any]:
    return [variable.value for variable in constraint.dual_variables]


def store_duals(constraint: cp.Constraint, values: Sequence[Any] | None) -> None:
    for position, variable in enumerate(constraint.dual_variables):
        store(variable, None if values is None else values[position])


@dataclass
class _Solution:
    status: str
    opt_val: float | None
    primal_vars: dict[int, Any]
    dual_vars: dict[int, Any] = field(default_factory=dict)
    attr: dict[str, Any] = field(default_factory=dict)


def publish(problem: cp.Problem, status: str, value: float | None, stats: Any) -> None:
    """Give a problem a status and value, as `solve` does, leaving variables and duals as set."""
    values = {variable.id: variable.value for variable in problem.variables()}
    problem.unpack(_Solution(status, value, values))
    problem._value, problem._solver_stats = value, stats


@contextmanager
def restoring(
    leaves: Iterable[cp.Expression], constraints: Iterable[cp.Constraint], *, always: bool = True
) -> Iterator[None]:
    """Put values and duals back afterwards: always, or only after an exception."""
    held = [*leaves, *(dual for c in constraints for dual in c.dual_variables)]
    saved = [(leaf, leaf._value) for leaf in held]
    failed = True
    try:
        yield
        failed = False
    finally:
        if always or failed:
            for leaf, value in saved:
                leaf._value = value


def asked_by_solve() -> bool:
    """Tell a property whether `Problem.solve` reads it, to see that parameters have values."""
    return sys._getframe(2).f_code.co_name == "_solve"


def unbounded(expression: cp.Expression) -> cp.Expression:
    """Return the same expression with no known bounds.

    CVXPY bounds the arguments of `max` and `abs` for HiGHS and SCIP. On a free variable that
    multiplies 0 by infinity, which warns.
    """
    return Wrap(expression)


class OnDemand(Wrap):
    """Stands for a large expression, which is built only when CVXPY is about to compile it.

    Until then the argument is a sketch with the same variables, parameters and atoms, which
    answers all of CVXPY's questions about structure. Every compilation first asks for the
    constants. It then copies each node, and the copy of this one is the plain expression.
    """

    _is_complete = False

    def _full(self) -> cp.Expression:
        raise NotImplementedError

    def _complete(self) -> None:
        if not self._is_complete:
            self.args, self._is_complete = [self._full()], True

    def constants(self) -> list[cp.Constant]:
        self._complete()
        return list(super().constants())

    def is_quasiconvex(self) -> bool:
        self._complete()  # solve(qcp=True) copies the tree before it asks for the constants
        return bool(super().is_quasiconvex())

    def tree_copy(self, id_objects: Any = None) -> cp.Expression:
        self._complete()
        return super().tree_copy(id_objects)

    @property
    def grad(self) -> Any:
        self._complete()
        return self.args[0].grad

    def copy(self, args: Any = None, id_objects: Any = None) -> cp.Expression:
        if args is not None and not self._is_complete:
            raise cp.SolverError(
                f"CVXPY copied {self} before it was built. Apply this to dcc.transform(problem)."
            )
        return self if args is None else args[0]
