"""The labels that a variable's entries take from the data that they meet."""

from collections.abc import Iterator, Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdcc import _cvxpy
from cvxdcc._arguments import Array
from cvxdcc.data.labels import only_counts
from cvxdcc.losses.labels import along, common, traced
from cvxdcc.losses.random_parameter import random_parameters

_MOST_LEVELS = 200  # of all the trees that are searched; labels are not worth a long wait


def variable_labels(variable: cp.Variable, trees: Sequence[cp.Expression]) -> list[Any]:
    """Return the labels along each axis, or None where entries and labels do not pair off."""
    trees = [tree for tree in trees if variable.id in _cvxpy.contents(tree).variables]
    levels = np.cumsum([_cvxpy.contents(tree).height for tree in trees])
    trees = trees[: np.searchsorted(levels, _MOST_LEVELS)]
    return [_axis_labels(variable, axis, trees) for axis in range(variable.ndim)]


def _axis_labels(variable: cp.Variable, axis: int, trees: Sequence[cp.Expression]) -> Any:
    size = variable.shape[axis]
    met: dict[tuple[int, int], set[tuple[int, int]]] = {}  # by a parameter's axis
    for tree in trees:
        for parameter in random_parameters(tree):
            for own, labels in enumerate(parameter.observations.axes):
                if labels is None or len(labels) != size or only_counts(labels):
                    continue
                pairs = met.setdefault((parameter.id, own), set())
                pairs |= set(_meetings(tree, (variable, axis), (parameter, own)))
                if len(pairs) == size == len(dict(pairs)) == len(set(dict(pairs).values())):
                    return [labels[label - 1] for _, label in sorted(pairs)]
    return None


def _meetings(tree: cp.Expression, *sides: tuple[cp.Expression, int]) -> Iterator[tuple[int, int]]:
    """Yield the positions, counted from 1, at which two leaves' axes meet somewhere in a tree."""
    ours, theirs = (
        traced(tree, {id(leaf): along(1 + np.arange(leaf.shape[axis]), leaf, axis)})
        for leaf, axis in sides
    )
    for node in _cvxpy.walk(tree):
        yield from _pairs(ours[id(node)], theirs[id(node)])
        args = _cvxpy.arguments(node)
        if _cvxpy.kind(node) == "matmul" and all(arg.ndim for arg in args):
            yield from _pairs(_joined(ours, args, 0), _joined(theirs, args, 1))
            yield from _pairs(_joined(ours, args, 1), _joined(theirs, args, 0))


def _joined(codes: dict[int, Array], factors: list[cp.Expression], side: int) -> Array:
    """Return a factor's codes along the axis that a matrix product sums over."""
    own = codes[id(factors[side])]
    own = np.moveaxis(own, max(own.ndim - 2, 0) if side else -1, 0)
    return common(own.reshape(len(own), -1), 1)


def _pairs(first: Array, second: Array) -> Iterator[tuple[int, int]]:
    both = (first > 0) & (second > 0)
    return zip(first[both].tolist(), second[both].tolist(), strict=True)
