"""From an expression written for one scenario to its `Form`, atom by atom."""

from collections.abc import Sequence
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy import sparse

from cvxdcc import _cvxpy
from cvxdcc._arguments import Array
from cvxdcc._display import one_line
from cvxdcc.errors import InputError
from cvxdcc.losses.form import Form, Shared
from cvxdcc.losses.nonlinear import Accumulation, Entrywise, Nonlinear, Reduction, members
from cvxdcc.losses.products import FeatureProduct, as_factor, product
from cvxdcc.losses.random_parameter import RandomParameter, ordinary_parameters, random_parameters
from cvxdcc.losses.scenarios import Batch

_MOST_TERMS = 4  # beyond which a sum's certain part becomes one source


@dataclass(frozen=True, eq=False)
class Observed:
    """The feature that is a random parameter itself."""

    key: int
    size: int

    def evaluate(self, batch: Batch) -> Array:
        return batch.tables[self.key]


class Precompiled(_cvxpy.Opaque):
    """A node that brings its own form."""

    form: Form


class Compiler:
    """Compiles expressions. With `affine_sources`, every shared source is affine.

    A node keeps its form, so events that share a part share its features and sources too.
    """

    def __init__(self, *, affine_sources: bool = False) -> None:
        self._affine_sources = affine_sources
        self._key = "form of affine sources" if affine_sources else "form"

    def form(self, root: cp.Expression) -> Form:
        # From the leaves up, so that a long roll-out needs no recursion.
        for node in _cvxpy.bottom_up(root, self._random_arguments):
            if self._key not in _cvxpy.notes(node):
                form = self._compile(node)
                is_long = len(form.terms) > _MOST_TERMS and not self._affine_sources
                _cvxpy.notes(node)[self._key] = form.condensed(_MOST_TERMS) if is_long else form
        found: Form = _cvxpy.notes(root)[self._key]
        return found

    def _random_arguments(self, node: cp.Expression) -> list[cp.Expression]:
        args = [] if self._key in _cvxpy.notes(node) else _cvxpy.arguments(node)
        return [arg for arg in args if random_parameters(arg)]

    def _compile(self, node: cp.Expression) -> Form:
        if isinstance(node, RandomParameter):
            return Form.of_feature(Observed(node.data_id, node.size))
        if isinstance(node, Precompiled):
            return node.form
        kind, args = _cvxpy.kind(node), _cvxpy.arguments(node)
        if not random_parameters(node):
            if is_number(node):
                return Form.constant(_cvxpy.dense(node.value))
            # Looking through slices and signs lets x[0] and -x[1] share the one source x.
            see_through = kind in ("select", "negate") and len(args) == 1
            if not (see_through or (self._affine_sources and args and not node.is_affine())):
                return Form.of_source(Shared(node))
        elif {p.id for p in random_parameters(node)} - {
            p.id for a in args for p in random_parameters(a)
        }:
            raise InputError(
                f"In {one_line(node)} a random parameter is a setting of the atom, such as an "
                "exponent. It may only be an argument; for b**xi write cp.exp(xi * np.log(b))."
            )
        equivalent = _in_simpler_atoms(node)
        if equivalent is not None:
            return self.form(equivalent)
        linear = self._linear(kind, node, args)
        return self._nonlinear(kind, node, args) if linear is None else linear

    def _linear(self, kind: str, node: cp.Expression, args: list[cp.Expression]) -> Form | None:
        if kind == "add":
            return Form.total([self._broadcast(arg, node) for arg in args])
        if kind == "negate":
            return self.form(args[0]).scaled(-1.0)
        if kind == "select":
            return Form.stacked([self.form(arg) for arg in args]).taken(_selection(node))
        if kind == "sum":
            entries = members(node)
            targets = np.argsort(entries.ravel()) // entries.shape[1]
            return self.form(args[0]).summed(targets, node.size)
        if kind == "multiply":
            return self._product(args, *factor_pairs(node)[:2])
        if kind == "matmul":
            return self._matmul(node, *args)
        if kind == "linear":
            free = [i for i, arg in enumerate(args) if not is_number(arg)]
            if len(free) == 1:
                return self.form(args[free[0]]).mapped(_matrix(node, free[0]))
        return None

    def _matmul(self, node: cp.Expression, left: cp.Expression, right: cp.Expression) -> Form:
        a_shape, b_shape = _as_matrices(left, right)
        if node.ndim <= 2 and is_number(left):
            matrix = sparse.csr_array(left.value.reshape(a_shape))
            return self.form(right).mapped(sparse.kron(matrix, sparse.eye_array(b_shape[1]), "csr"))
        if node.ndim <= 2 and is_number(right):
            matrix = sparse.csr_array(right.value.reshape(b_shape).T)
            return self.form(left).mapped(sparse.kron(sparse.eye_array(a_shape[0]), matrix, "csr"))
        i, j, targets = factor_pairs(node)
        return self._product([left, right], i, j).summed(targets, node.size)

    def _product(self, args: list[cp.Expression], i: Array, j: Array) -> Form:
        return product(self._factor(args[0]).taken(i), self._factor(args[1]).taken(j), args)

    def _factor(self, node: cp.Expression) -> Form:
        inner = _cvxpy.arguments(node)
        # A sum that CVXPY has broadcast stays one feature, and does not become many equal ones.
        if _cvxpy.kind(node) == "select" and len(inner) == 1 and inner[0].size < node.size:
            return self._factor(inner[0]).taken(_selection(node))
        return as_factor(self.form(node))

    def _nonlinear(self, kind: str, node: cp.Expression, args: list[cp.Expression]) -> Form:
        atom: Nonlinear
        if _cvxpy.is_entrywise(node) or kind == "divide":
            atom = Entrywise(node, [self._broadcast(arg, node) for arg in args])
        else:
            rule = Accumulation if kind in ("cummax", "cumprod") else Nonlinear
            atom = (Reduction if Reduction.takes(node) else rule)(node, list(map(self.form, args)))
        return Form.of_feature(atom) if holds_only_data(node) else Form.of_source(atom)

    def _broadcast(self, arg: cp.Expression, node: cp.Expression) -> Form:
        form = self.form(arg)
        return form if arg.size == node.size else form.taken(_spread(arg, node))


def factor_pairs(node: cp.Expression) -> tuple[Array, Array, Array]:
    """List the entries of a product's two factors that meet, and the entry that they add to."""
    left, right = _cvxpy.arguments(node)
    if _cvxpy.kind(node) == "multiply":
        return _spread(left, node), _spread(right, node), np.arange(node.size)
    a_shape, b_shape = _as_matrices(left, right)
    i, j = np.broadcast_arrays(
        np.arange(left.size).reshape(a_shape)[..., :, None, :],
        np.arange(right.size).reshape(b_shape).swapaxes(-1, -2)[..., None, :, :],
    )
    return i.ravel(), j.ravel(), np.arange(i.size) // a_shape[-1]


def _as_matrices(left: cp.Expression, right: cp.Expression) -> tuple[tuple[int, ...], ...]:
    return (
        left.shape if left.ndim > 1 else (1, left.size),
        right.shape if right.ndim > 1 else (right.size, 1),
    )


def nonlinear_atoms(form: Form) -> list[Nonlinear]:
    """Return the atoms in a form, features and sources alike, the inner ones first."""

    def below(part: object) -> Sequence[object]:
        if isinstance(part, Form):
            return [side for term in part.terms for side in (term.feature, term.source)]
        if isinstance(part, FeatureProduct):
            return [part.left, part.right]
        return part.arguments if isinstance(part, Nonlinear) else []

    return [part for part in _cvxpy.bottom_up(form, below) if isinstance(part, Nonlinear)]


def has_stages(form: Form) -> bool:
    sources = (term.source for inner in form.nested() for term in inner.terms)
    return any(isinstance(source, Nonlinear) and source.is_program for source in sources)


def holds_only_data(node: cp.Expression) -> bool:
    return not (_cvxpy.contents(node).variables or ordinary_parameters(node))


def is_number(node: cp.Expression) -> bool:
    found = _cvxpy.contents(node)
    return not (found.variables or found.parameters)


def _spread(arg: cp.Expression, node: cp.Expression) -> Array:
    """Return the entry of `arg` that broadcasting puts at each entry of `node`."""
    if arg.size == 1:
        return np.zeros(node.size, dtype=int)
    return np.broadcast_to(np.arange(arg.size).reshape(arg.shape), node.shape).ravel()


def _selection(node: cp.Expression) -> Array:
    """Find which entry of the stacked arguments lands where, by passing their numbers through."""
    numbered, start = [], 1
    for arg in _cvxpy.arguments(node):
        numbered.append(np.arange(start, start + arg.size, dtype=float).reshape(arg.shape))
        start += arg.size
    return _cvxpy.numeric(node, numbered).ravel().astype(int) - 1


def _matrix(node: cp.Expression, position: int) -> sparse.csr_array:
    """Find the matrix of an atom that is linear in one argument, by passing unit vectors."""
    args = _cvxpy.arguments(node)
    values = [
        _cvxpy.dense(a.value) if i != position else np.zeros(a.shape) for i, a in enumerate(args)
    ]
    unit, rows, entries = values[position], [], []
    for entry in range(unit.size):
        unit.flat[entry] = 1.0
        column = _cvxpy.numeric(node, values).ravel()
        rows.append(np.flatnonzero(column))
        entries.append(column[rows[-1]])
        unit.flat[entry] = 0.0
    starts = np.cumsum([0, *map(len, rows)])
    layout = (np.concatenate(entries), np.concatenate(rows), starts)
    return sparse.csc_array(layout, (node.size, unit.size)).tocsr()


def _in_simpler_atoms(node: cp.Expression) -> cp.Expression | None:
    """Rewrite an atom in atoms that have a batching rule, where that is possible."""
    kind, args = _cvxpy.kind(node), _cvxpy.arguments(node)
    if kind == "divide" and not (is_number(args[0]) and args[1].size == node.size):
        if not args[1].variables():
            return cp.multiply(args[0], cp.Constant(np.ones(args[1].shape)) / args[1])
    elif kind in ("norm1", "norm_inf"):
        reduce = cp.sum if kind == "norm1" else cp.max
        return reduce(cp.abs(args[0]), axis=_cvxpy.setting(node, "axis"))
    elif kind == "quad_over_lin" and not args[1].variables():
        axis = _cvxpy.setting(node, "axis")
        return cp.sum(cp.square(args[0]), axis=axis) / cp.reshape(args[1], (), order="F")
    elif kind == "quad_form" and is_number(args[1]) and node.is_dcp():
        eigenvalues, vectors = np.linalg.eigh(_cvxpy.dense(args[1].value))
        sign = 1.0 if node.is_convex() else -1.0
        root = np.sqrt(np.maximum(sign * eigenvalues, 0))[:, None] * vectors.T
        if args[0].is_affine():
            return sign * cp.sum_squares(root @ args[0])
    return None
