"""Restating a problem in units near 1, when its data are very large or very small.

Solvers' tolerances are partly absolute, so they answer wrongly, or not at all, for data of
1e-6 or 1e9. Each node of the problem is rewritten as a power of two times an expression of order 1.
"""

import math
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from cvxdcc import _cvxpy
from cvxdcc.atoms.chance_constraint import ChanceConstraint
from cvxdcc.atoms.measures import RiskAtom, own_variables, risk_atoms
from cvxdcc.atoms.rebuild import all_random_parameters, mapped, parts
from cvxdcc.losses.random_parameter import RandomParameter, random_parameters

_ORDINARY = (2.0**-9, 2.0**12)
_WIDEST = 1e6
_PRODUCTS = ("multiply", "matmul")


def awkward_parameter(problem: cp.Problem) -> RandomParameter | None:
    """Return a parameter whose numbers span more than any one unit can bring near 1."""
    for parameter in all_random_parameters(problem):
        size, spread = parameter.observations.sizes
        if spread.any() and size.max() > _WIDEST * spread[spread > 0].min():
            return parameter
    return None


def needs_rescaling(problem: cp.Problem) -> bool:
    trees = [atom.tree for atom in risk_atoms(*parts(problem))]
    data = [n for t in trees for n in _cvxpy.walk(t) if not n.variables() and random_parameters(n)]
    sizes = [_size(node, {}) for node in data]
    return any(size and not _ORDINARY[0] <= size <= _ORDINARY[1] for size in sizes)


class Rescaled:
    """The twin of a problem in better units, and the way back."""

    def __init__(self, original: cp.Problem) -> None:
        self._original = original
        self._variables = own_variables(*parts(original))
        self._units = {v.id: 1.0 for v in self._variables if _cvxpy.is_integer(v)}
        self._infer_units()
        self._twins = {
            v.id: v if self._units[v.id] == 1 else _cvxpy.in_units(v, self._units[v.id])
            for v in self._variables
        }
        self._done: dict[int, tuple[float, cp.Expression]] = {}
        self.is_thorough = True  # False if an atom such as exp had to keep its original units
        self._factors: list[float] = []  # what the objective and each constraint were divided by
        self.problem = mapped(original, self._part)
        self.cost_unit = self._factors[0]

    def carry_back(self) -> None:
        """Give the original's variables and constraints the twin's values and duals."""
        for variable in self._variables:
            value = self._twins[variable.id].value
            _cvxpy.store(variable, None if value is None else value * self._units[variable.id])
        pairs = zip(self._original.constraints, self.problem.constraints, strict=True)
        for (constraint, twin), factor in zip(pairs, self._factors[1:], strict=True):
            duals = [None if d is None else d * self.cost_unit / factor for d in _cvxpy.duals(twin)]
            _cvxpy.store_duals(constraint, duals)

    def _infer_units(self) -> None:
        """Choose units that balance sums, trusting the data first and loose bounds last."""
        trees = [atom.tree for atom in risk_atoms(*parts(self._original))]
        ordinary = [c for c in self._original.constraints if not isinstance(c, ChanceConstraint)]
        equalities = [c.expr for c in ordinary if _cvxpy.is_equality(c)]
        inequalities = [e for e in map(_cvxpy.excess, ordinary) if e is not None]
        sums = [n for tree in trees for n in _cvxpy.walk(tree) if _cvxpy.kind(n) == "add"]
        against_data = [
            node
            for node in sums
            if any(random_parameters(a) and not a.variables() for a in _cvxpy.arguments(node))
        ]
        ranked = [*against_data, *equalities, *sums, *inequalities]
        for _ in range(4):
            for node in ranked:
                self._balance(node)
        for variable in self._variables:
            self._units.setdefault(variable.id, 1.0)

    def _balance(self, node: cp.Expression) -> None:
        if _cvxpy.kind(node) == "add":
            sizes = [_size(arg, self._units) for arg in _cvxpy.arguments(node)]
            size = max((size for size in sizes if size), default=None)
            if size is not None and None in sizes:
                self._assign(node, size)

    def _assign(self, node: cp.Expression, size: float) -> None:
        """Choose the missing units below `node` so that it has about this size."""
        args, kind, degree = _operands(node), _cvxpy.kind(node), _degree(node)
        if isinstance(node, cp.Variable):
            self._units.setdefault(node.id, _power_of_two(size))
        elif kind in (*_PRODUCTS, "divide"):
            left, right = (_size(arg, self._units) for arg in args)
            if left is None and right:
                self._assign(args[0], size * right if kind == "divide" else size / right)
            elif right is None and left and kind != "divide":
                self._assign(args[1], size / left)
        elif degree:
            for arg in args[:1] if kind == "quad_over_lin" else args:
                self._assign(arg, size ** (1 / degree))

    def _part(self, part: Any) -> Any:
        if isinstance(part, ChanceConstraint):
            factor, atom = self._split(part.atom)
            twin = part.with_atom(atom)
        elif isinstance(part, cp.Expression):
            factor, twin = self._split(part)
        else:
            args = _cvxpy.arguments(part)
            splits = [self._split(arg) for arg in args]
            factor = _common(args, [size for size, _ in splits]) or 1.0
            twin = _cvxpy.applied(part, [_times(size / factor, new) for size, new in splits])
        self._factors.append(factor or 1.0)
        return twin

    def _split(self, node: cp.Expression) -> tuple[float, Any]:
        """Return a size and an expression of order 1 whose product is the node."""
        if id(node) not in self._done:
            self._done[id(node)] = self._split_anew(node)
        return self._done[id(node)]

    def _split_anew(self, node: cp.Expression) -> tuple[float, Any]:
        args, kind = _operands(node), _cvxpy.kind(node)
        if isinstance(node, cp.Variable):
            return self._units[node.id], self._twins[node.id]
        if not args:
            size = _leaf_size(node)
            if isinstance(node, cp.Constant):
                return size, cp.Constant(node.value / size) if size else node
            return size, _times(1 / (size or 1), node)
        sizes, twins = map(list, zip(*map(self._split, args), strict=True))
        size = _combined(node, sizes)
        if isinstance(node, RiskAtom):
            atom = node.with_tree(twins[0])
            atom.unit = size
            return size, atom
        if kind not in (*_PRODUCTS, "divide", "quad_over_lin", "quad_form"):
            common = _common(args, sizes) if _degree(node) else 1.0
            twins = [_times(s / common, t) if s else t for s, t in zip(sizes, twins, strict=True)]
            self.is_thorough &= bool(_degree(node)) or not node.variables() or max(sizes) == 1
        elif kind == "quad_form":  # a scaled matrix forgets its sign
            twins[1] = cp.psd_wrap(twins[1]) if node.is_convex() else -cp.psd_wrap(-twins[1])
        return size, _cvxpy.shaped_like(_cvxpy.applied(node, twins), node)


def _size(node: cp.Expression, units: dict[int, float]) -> float | None:
    """Return the size of a node; 0 for a zero, and None while a variable's unit is missing."""
    if isinstance(node, cp.Variable):
        return units.get(node.id)
    if not _operands(node):
        return _leaf_size(node)
    sizes = [_size(arg, units) for arg in _operands(node)]
    known = [size for size in sizes if size is not None]
    return _combined(node, known) if len(known) == len(sizes) else None


def _operands(node: cp.Expression) -> list[cp.Expression]:
    return [node.tree] if isinstance(node, RiskAtom) else _cvxpy.arguments(node)


def _degree(node: cp.Expression) -> float | None:
    if _cvxpy.kind(node) == "quad_over_lin":
        return 2.0
    return 1.0 if isinstance(node, RiskAtom) else _cvxpy.degree(node)


def _combined(node: cp.Expression, sizes: list[float]) -> float:
    """Return the size of an atom, given its arguments' sizes."""
    kind, degree = _cvxpy.kind(node), _degree(node)
    if kind in _PRODUCTS:
        return sizes[0] * sizes[1]
    if kind in ("divide", "quad_over_lin"):
        return sizes[0] ** (degree or 1) / (sizes[1] or 1)
    if kind == "quad_form":
        return sizes[0] ** 2 * sizes[1]
    return (_common(_operands(node), sizes) or 1.0) ** degree if degree else 1.0


def _common(args: list[cp.Expression], sizes: list[float]) -> float:
    """Return the size of a sum. Terms with variables set it, so that none of those vanishes."""
    decisive = [size for arg, size in zip(args, sizes, strict=True) if size and arg.variables()]
    return max(decisive or sizes)


def _times(factor: float, node: cp.Expression) -> cp.Expression:
    return node if factor in (0, 1) else factor * node


def _leaf_size(leaf: cp.Expression) -> float:
    if isinstance(leaf, RandomParameter):
        size, spread = leaf.observations.sizes
        if not size.any():
            return _power_of_two(max(-leaf.observations.low, leaf.observations.high))
        # What varies must stay visible beside a large offset, and small columns beside large ones.
        size = np.where(spread > 0, np.minimum(size, 64 * spread), size)[size > 0]
        return _power_of_two(math.sqrt(size.min() * size.max()))
    values = leaf.value.data if sparse.issparse(leaf.value) else np.asarray(leaf.value)
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    return _power_of_two(float(np.median(sizes))) if sizes.size else 0.0


def _power_of_two(size: float) -> float:
    return 2.0 ** round(math.log2(size)) if size else 0.0
