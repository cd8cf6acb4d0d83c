"""Sums of maxima that separate by component, such as Σₖ (ξₖ − xₖ)₊.

Such a sum is the largest of exponentially many affine pieces. Its Lipschitz constant in ξ, and its
largest value over a box, follow from one component at a time.
"""

from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from cvxdcc import _cvxpy
from cvxdcc._arguments import Array
from cvxdcc.losses.form import Form, Term
from cvxdcc.losses.loss import Loss
from cvxdcc.losses.moments import is_affine_in_data
from cvxdcc.losses.nonlinear import Entrywise, Nonlinear
from cvxdcc.losses.slopes import Norms, as_matrix, layout, slopes

_REDUCE = {1: cp.sum, np.inf: cp.max}  # the norms of vectors that are not negative


class _Summands(NamedTuple):
    """Some of a loss's summands. Each is the largest of its entries in `pieces`."""

    rows: Array  # of the loss, for each summand
    pieces: list[Form]
    # The slopes that are not 0, piece by piece, with the summand and the component of each.
    slopes: list[Form]
    summands: Array
    components: Array


def most_maxima(form: Form) -> int:
    """Return the most nonlinear terms that any row adds up."""
    rows = [term.row for term in form.terms if _atom_of(term) is not None]
    return int(np.bincount(np.concatenate(rows)).max()) if rows else 0


def lipschitz(loss: Loss, metric: Array, order: float) -> Norms | None:
    """Return each row's largest ‖metric·slope‖ over all ξ; None if the loss does not separate.

    If each maximum bends along one component only, one far point is steepest in all of them.
    """
    parts, width = _summands(loss), layout(loss)[1]
    if parts is None or not all(map(_bends_along_one_component, parts)):
        return None
    parts = [part for part in parts if len(part.summands)]
    places = [part.rows[part.summands] * width + part.components for part in parts]
    cells, cell = np.unique(np.concatenate([[], *places]).astype(int), return_inverse=True)
    if not len(cells):
        return None
    rows, components = np.divmod(cells, width)
    tables = [_cvxpy.unbounded(cp.vstack([f.as_expression() for f in p.slopes])) for p in parts]
    adder = cp.Constant(_placed(cell, metric[components][cell], len(cells)))
    high, low = (adder @ cp.hstack([end(t, axis=0) for t in tables]) for end in (cp.max, cp.min))
    steepest = cp.maximum(_cvxpy.unbounded(high), _cvxpy.unbounded(-low), 0)

    # A column for each row, padded with zeros.
    position = np.arange(len(rows)) - np.searchsorted(rows, rows)
    length = int(position.max()) + 1
    padding = _placed(rows * length + position, np.ones(len(rows)), length * loss.size)
    table = _cvxpy.unbounded(cp.reshape(cp.Constant(padding) @ steepest, (length, -1), order="F"))
    return Norms.given(cp.norm(table, 2, axis=0) if order == 2 else _REDUCE[order](table, axis=0))


def largest_over_box(loss: Loss, half_widths: Form) -> Form | None:
    """Return each row's largest value with ξ in a box around each scenario.

    It is None unless each summand reads one component, with slopes that are numbers. A convex
    function of one number is largest at one of the two ends.
    """
    parts, width = _summands(loss), layout(loss)[1]
    if parts is None or any(form.shared() for part in parts for form in part.slopes):
        return None
    linear, *maxima = parts
    if any(np.bincount(part.summands).max(initial=0) > 1 for part in maxima):
        return None

    def rise(part: _Summands, slope: Form, targets: Array, size: int) -> Form:
        """Return by how much a piece rises at the upper end of each component."""
        factors = as_matrix(slope)[0].toarray()[:, 0]
        return half_widths.taken(part.components).scaled(factors).summed(targets, size)

    # The terms of one row that read the same component move together.
    reads = [np.bincount(p.summands, p.components, len(p.rows)).astype(int) for p in maxima]
    places = [linear.summands * width + linear.components]
    places += [part.rows * width + own for part, own in zip(maxima, reads, strict=True)]
    cells = np.unique(np.concatenate(places))
    targets = [np.searchsorted(cells, own) for own in places]
    ends = []
    for sign in (1.0, -1.0):
        terms = [rise(linear, linear.slopes[0], targets[0], len(cells)).scaled(sign)]
        for part, own in zip(maxima, targets[1:], strict=True):
            moves = [rise(part, slope, part.summands, len(own)) for slope in part.slopes]
            pairs = zip(part.pieces, moves, strict=True)
            moved = [Form.total([piece, move.scaled(sign)]) for piece, move in pairs]
            terms.append(_maximum(moved).summed(own, len(cells)))
        ends.append(Form.total(terms))
    return Form.total([linear.pieces[0], _maximum(ends).summed(cells // width, loss.size)])


def _summands(loss: Loss) -> list[_Summands] | None:
    """Return the affine part of each row, and then the maxima; None if there is anything else."""
    linear = Form(loss.size, [term for term in loss.form.terms if _atom_of(term) is None])
    found = [(np.arange(loss.size), [linear])]
    for term in loss.form.terms:
        atom = _atom_of(term)
        if atom is None:
            continue
        if (term.source and term.feature) or (atom.leaning * term.coefficient <= 0).any():
            return None
        branches = atom.branches(term.c if term.source else term.p)
        found.append((term.row, [branch.scaled(term.coefficient) for branch in branches]))
    for piece in (piece for _, pieces in found for piece in pieces):
        factors = piece.random_part().shared()
        if not (is_affine_in_data(piece) and all(factor.node.is_affine() for factor in factors)):
            return None
    return [_with_slopes(rows, pieces, loss) for rows, pieces in found]


def _with_slopes(rows: Array, pieces: list[Form], loss: Loss) -> _Summands:
    starts, width = layout(loss)
    found = [slopes(piece, starts, width) for piece in pieces]
    places = [summands * width + components for _, summands, components in found]
    cells = np.unique(np.concatenate(places))
    aligned = [
        form.summed(np.searchsorted(cells, own), len(cells))
        for (form, _, _), own in zip(found, places, strict=True)
    ]
    return _Summands(rows, pieces, aligned, *np.divmod(cells, width))


def _bends_along_one_component(part: _Summands) -> bool:
    bends = np.zeros(len(part.summands), dtype=bool)
    for slope in part.slopes[1:]:
        difference = as_matrix(Form.total([slope, part.slopes[0].scaled(-1.0)]))[0]
        bends |= np.diff(difference.indptr) > 0
    return bool(np.bincount(part.summands[bends]).max(initial=0) <= 1)


def _atom_of(term: Term) -> Nonlinear | None:
    atom = term.source if isinstance(term.source, Nonlinear) else term.feature
    return atom if isinstance(atom, Nonlinear) else None


def _maximum(forms: list[Form]) -> Form:
    node = cp.maximum(*(cp.Variable(forms[0].size) for _ in forms))
    is_data = all(form.is_numeric for form in forms)
    return (Form.of_feature if is_data else Form.of_source)(Entrywise(node, forms))


def _placed(targets: Array, factors: Array, size: int) -> sparse.csr_array:
    """Return the matrix that adds entry k, times its factor, into entry `targets[k]`."""
    return sparse.csr_array((factors, (targets, np.arange(len(targets)))), (size, len(targets)))
