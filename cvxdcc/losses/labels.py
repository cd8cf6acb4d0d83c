"""The labels that an expression's entries inherit from the data, and levels matched to them."""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from cvxdcc import _cvxpy
from cvxdcc._arguments import Array
from cvxdcc._display import one_line
from cvxdcc.data.labels import is_reordering, only_counts, positions
from cvxdcc.errors import InputError
from cvxdcc.losses.random_parameter import RandomParameter, random_parameters

_MIXED = -1  # an entry reads several labels; 0 is none, and the labels count from 1
_REDUCTIONS = ("sum", "max", "min", "pnorm", "norm1", "norm_inf", "log_sum_exp", "prod")


def entry_labels(tree: cp.Expression) -> list[Array]:
    """Return each way to label all entries of an expression, as an array of its shape.

    An entry takes a label if, along one axis of the data, it reads that label and no other.
    """
    parameters, found = random_parameters(tree), []
    for axis in range(max((parameter.ndim for parameter in parameters), default=0)):
        named = [p for p in parameters if axis < p.ndim and p.observations.axes[axis] is not None]
        together = _traced(tree, named, axis) if named else None
        alone = [_traced(tree, [p], axis) for p in named if together is None and len(named) > 1]
        found += [labels for labels in (together, *alone) if labels is not None]
    return found


def _traced(tree: cp.Expression, parameters: Sequence[RandomParameter], axis: int) -> Array | None:
    numbers: dict[Any, int] = {}
    codes = {}
    for parameter in parameters:
        labels = parameter.observations.axes[axis]
        assert labels is not None
        own = np.array([numbers.setdefault(label, len(numbers) + 1) for label in labels])
        codes[id(parameter)] = along(own, parameter, axis)
    codes = traced(tree, codes)
    if codes[id(tree)].min() <= 0:
        return None
    return np.fromiter(numbers, object, len(numbers))[codes[id(tree)].ravel() - 1].reshape(
        tree.shape
    )


def along(codes: Array, leaf: cp.Expression, axis: int) -> Array:
    """Give each entry of a leaf the code of its place on one axis."""
    others = [k for k in range(leaf.ndim) if k != axis]
    return np.broadcast_to(np.expand_dims(codes, others), leaf.shape)


def traced(tree: cp.Expression, leaves: Mapping[int, Array]) -> dict[int, Array]:
    """Follow the codes that some leaves' entries have, by `id`, to every node of a tree."""
    codes = dict(leaves)
    for node in _cvxpy.bottom_up(tree):
        if id(node) not in codes:
            below = [codes[id(arg)] for arg in _cvxpy.arguments(node)]
            is_read = any(part.any() for part in below)
            codes[id(node)] = np.broadcast_to(_passed_on(node, below) if is_read else 0, node.shape)
    return codes


def _passed_on(node: cp.Expression, below: list[Array]) -> Array:
    kind = _cvxpy.kind(node)
    if kind == "select":
        return _cvxpy.numeric(node, [1.0 * part for part in below]).astype(int).reshape(node.shape)
    if kind == "matmul" and all(part.ndim for part in below):
        left, right = common(below[0], -1), common(below[1], max(below[1].ndim - 2, 0))
        if below[0].ndim > 1 and below[1].ndim > 1:
            left, right = left[..., None], right[..., None, :]
        return _merged(left, right)
    if kind in _REDUCTIONS:
        return common(below[0], _cvxpy.setting(node, "axis")).reshape(node.shape)
    # A running total belongs to the period in which it ends.
    is_running = kind in ("linear", "cummax", "cumprod") and [node.shape] == [
        b.shape for b in below
    ]
    if is_running or _cvxpy.is_entrywise(node) or kind in ("add", "negate", "multiply", "divide"):
        return reduce(_merged, below)
    return reduce(_merged, (common(part, None) for part in below))


def _merged(first: Array, second: Array) -> Array:
    return np.where(first == 0, second, np.where((second == 0) | (second == first), first, _MIXED))


def common(codes: Array, axis: Any) -> Array:
    """Return the one code that occurs along an axis: 0 if none does, and −1 if several do."""
    most = codes.max(axis=axis, keepdims=True)
    agree = ((codes == most) | (codes == 0)).all(axis=axis, keepdims=True)
    return np.squeeze(np.where(agree, most, _MIXED), axis)


def by_entry(level: Any, tree: cp.Expression) -> Any:
    """Return a labelled level as an array with one for each entry; any other level as it is."""
    level = pd.Series(level) if isinstance(level, Mapping) else level
    if not isinstance(level, pd.Series | pd.DataFrame) or not tree.ndim:
        return level
    found = entry_labels(tree)
    picks = [
        _picks(given, found, tree, tree.ndim - level.ndim + axis)
        for axis, given in enumerate(level.axes)
    ]
    if all(pick is None for pick in picks):
        return level.to_numpy()
    places = np.indices(level.shape, sparse=True)
    picks = [place if pick is None else pick for place, pick in zip(places, picks, strict=True)]
    try:
        return level.to_numpy()[tuple(picks)]
    except IndexError:
        raise InputError(
            f"The level has shape {level.shape}, and the event {tree.shape}. Give it that shape."
        ) from None


def _picks(given: pd.Index, found: list[Array], tree: cp.Expression, axis: int) -> Array | None:
    """Return where each entry's label stands among the given ones; None to go by position."""

    def misfit(labels: Array) -> tuple[int, bool]:
        is_flat = axis >= 0 and bool((labels == labels.take([0], axis)).all())
        return len(set(given) ^ set(labels.flat)), is_flat

    if not found:
        for parameter in random_parameters(tree):
            if not only_counts(given) and any(
                is_reordering(given, labels) for labels in parameter.observations.axes
            ):
                raise InputError(
                    f"The level has the labels of {parameter} in another order, but the entries of "
                    f"{one_line(tree, 60)} mix them. Give an array in the entries' order."
                )
        return None
    labels = min(found, key=misfit)
    codes, wanted = pd.factorize(labels.ravel(), use_na_sentinel=False)
    wanted = pd.Index(wanted.tolist(), tupleize_cols=False)
    order = positions(given, wanted, "the level and the data")
    if order is None and (only_counts(given) or not given.equals(wanted)):
        return None
    return (codes if order is None else order[codes]).reshape(labels.shape)
