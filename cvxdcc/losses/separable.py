"""Sums of maxima that separate by the components of ξ, such as Σₖ (ξₖ − xₖ)₊.

Such a sum is the maximum of exponentially many affine pieces, too many to write out. A Wasserstein
ball needs only its Lipschitz constant in ξ (order 1), or its largest value over a box (order ∞).
Both can be found for one component at a time.

This is not the sense of `Form.is_separable`, which separates x from ξ. A *slope* is a coefficient
of ξ, as in `slopes.py`. A *cell* is a pair of an entry and a component, numbered as
entry · width + component, where the width is the number of components.
"""

from collections.abc import Sequence
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from cvxdcc import _cvxpy
from cvxdcc._arguments import Array
from cvxdcc.losses.form import Form, Term, summation_matrix
from cvxdcc.losses.loss import Loss
from cvxdcc.losses.moments import is_affine_in_data
from cvxdcc.losses.nonlinear import Nonlinear, maximum_of
from cvxdcc.losses.products import product
from cvxdcc.losses.slopes import Norms, as_matrix, layout, slopes

_REDUCE = {1: cp.sum, np.inf: cp.max}  # the 1-norm and the ∞-norm of a non-negative vector


class _Summands(NamedTuple):
    """Some summands of a loss. Summand k is the maximum of entry k of the `pieces`.

    Attributes
    ----------
    rows : ndarray, (summands,)
        The inequality that each summand belongs to.
    pieces : list of Form
        Forms that are affine in ξ. An affine summand has only one.
    slopes : list of Form
        For each piece, its slopes in the cells where any piece has one.
    summands, components : ndarray, (cells,)
        The summand and the component of each of those cells.
    """

    rows: Array
    pieces: list[Form]
    slopes: list[Form]
    summands: Array
    components: Array


def most_maxima(form: Form) -> int:
    """Return the largest number of nonlinear atoms that are added up in one entry."""
    rows = [term.row for term in form.terms if _atom_of(term) is not None]
    return int(np.bincount(np.concatenate(rows)).max()) if rows else 0


def lipschitz(loss: Loss, metric: Array, order: float) -> Norms | None:
    """Return each inequality's Lipschitz constant: the largest ‖metric·∇g‖ over all ξ.

    `metric` is a weight for each component, or two rows of those, for its rise and for its fall.
    `order` is that of the norm. The result is None unless the pieces of each maximum differ in
    their slope in one component only. Then the extreme slopes of all components are attained
    together, at one distant ξ.
    """
    parts = _summands(loss)
    if parts is None or not all(map(_bends_along_one_component, parts)):
        return None
    parts = [part for part in parts if len(part.summands)]
    if not parts:
        return None
    width = layout(loss)[1]
    places = [part.rows[part.summands] * width + part.components for part in parts]
    cells, cell = np.unique(np.concatenate(places), return_inverse=True)
    rows, components = np.divmod(cells, width)
    tables = [_cvxpy.unbounded(cp.vstack([f.as_expression() for f in p.slopes])) for p in parts]
    high, low = (
        summation_matrix(cell, weights[components][cell], len(cells))
        @ cp.hstack([end(table, axis=0) for table in tables])
        for end, weights in zip((cp.max, cp.min), np.broadcast_to(metric, (2, width)), strict=True)
    )
    steepest = cp.maximum(_cvxpy.unbounded(high), _cvxpy.unbounded(-low), 0)
    return Norms.given(norms_by_row(steepest, rows, loss.size, order))


def norms_by_row(values: cp.Expression, rows: Array, size: int, order: float) -> cp.Expression:
    """Return, for each of `size` inequalities, the norm of the non-negative `values` in it.

    `rows` is sorted. Each inequality's values become a column of a matrix, padded with zeros.
    """
    position = np.arange(len(rows)) - np.searchsorted(rows, rows)
    length = int(position.max()) + 1
    padding = summation_matrix(rows * length + position, np.ones(len(rows)), length * size)
    table = _cvxpy.unbounded(cp.reshape(padding @ values, (length, -1), order="F"))
    return cp.norm(table, 2, axis=0) if order == 2 else _REDUCE[order](table, axis=0)


def largest_over_moves(
    loss: Loss, steps: list[Form], lengths: Sequence[Form] = (), multipliers: Form | None = None
) -> Form | None:
    """Return the form of each inequality's largest value, if each component takes one of `steps`.

    With `multipliers`, one for each inequality, a step is penalised by the multiplier times its
    entry of `lengths`. The result is None unless each maximum depends on one component, and all
    slopes are numbers. The summands of a cell are then a convex function of one number, which is
    largest at an end of any interval.
    """
    parts = _summands(loss)
    if parts is None or any(form.shared() for part in parts for form in part.slopes):
        return None
    linear, *maxima = parts
    if any(np.bincount(part.summands).max(initial=0) > 1 for part in maxima):
        return None

    def rise(step: Form, part: _Summands, slope: Form, targets: Array, size: int) -> Form:
        """Return slope · step for each of a piece's cells, summed into `targets`."""
        factors = as_matrix(slope)[0].toarray()[:, 0]
        return step.taken(part.components).scaled(factors).summed(targets, size)

    width = layout(loss)[1]
    components = [np.bincount(p.summands, p.components, len(p.rows)).astype(int) for p in maxima]
    places = [linear.summands * width + linear.components]
    places += [part.rows * width + own for part, own in zip(maxima, components, strict=True)]
    cells = np.unique(np.concatenate(places))
    targets = [np.searchsorted(cells, own) for own in places]
    ends = []
    for k, step in enumerate(steps):
        terms = [rise(step, linear, linear.slopes[0], targets[0], len(cells))]
        for part, own in zip(maxima, targets[1:], strict=True):
            moves = [rise(step, part, slope, part.summands, len(own)) for slope in part.slopes]
            moved = [Form.total(list(pair)) for pair in zip(part.pieces, moves, strict=True)]
            terms.append(maximum_of(moved).summed(own, len(cells)))
        if multipliers is not None:
            cost = product(multipliers.taken(cells // width), lengths[k].taken(cells % width), [])
            terms.append(cost.scaled(-1.0))
        ends.append(Form.total(terms))
    return Form.total([linear.pieces[0], maximum_of(ends).summed(cells // width, loss.size)])


def _summands(loss: Loss) -> list[_Summands] | None:
    """Return the affine part of a loss, and then its maxima of affine pieces.

    It is None if the loss holds anything else, or if a slope is not affine in x.
    """
    linear = Form(loss.size, [term for term in loss.form.terms if _atom_of(term) is None])
    found = [(np.arange(loss.size), [linear])]
    for term in loss.form.terms:
        atom = _atom_of(term)
        if atom is None:
            continue
        if (term.source and term.feature) or (atom.max_or_min * term.coefficient <= 0).any():
            return None
        branches = atom.branches(term.c if term.source else term.p)
        found.append((term.row, [branch.scaled(term.coefficient) for branch in branches]))
    for piece in (piece for _, pieces in found for piece in pieces):
        factors = piece.random_part().shared()
        if not (is_affine_in_data(piece) and all(factor.node.is_affine() for factor in factors)):
            return None
    return [_with_slopes(rows, pieces, loss) for rows, pieces in found]


def _with_slopes(rows: Array, pieces: list[Form], loss: Loss) -> _Summands:
    """Return the summands with these pieces, whose slopes are put on one common list of cells."""
    starts, width = layout(loss)
    found = [slopes(piece, starts, width) for piece in pieces]
    cells = np.unique(np.concatenate([own.rows * width + own.components for own in found]))
    aligned = [f.summed(np.searchsorted(cells, r * width + k), len(cells)) for f, r, k in found]
    return _Summands(rows, pieces, aligned, *np.divmod(cells, width))


def _bends_along_one_component(part: _Summands) -> bool:
    """Tell whether the pieces of each summand differ in their slope in at most one component."""
    bends = np.zeros(len(part.summands), dtype=bool)
    for slope in part.slopes[1:]:
        difference = as_matrix(Form.total([slope, part.slopes[0].scaled(-1.0)]))[0]
        bends |= np.diff(difference.indptr) > 0
    return bool(np.bincount(part.summands[bends]).max(initial=0) <= 1)


def _atom_of(term: Term) -> Nonlinear | None:
    """Return a term's nonlinear source, or else its nonlinear feature, or None."""
    atom = term.source if isinstance(term.source, Nonlinear) else term.feature
    return atom if isinstance(atom, Nonlinear) else None
