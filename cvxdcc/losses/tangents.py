"""Tangents to a weighted mean of a piecewise linear loss.

Putting any one of a maximum's pieces in its place can only lower a convex loss. With the pieces
that lead at a point, the result is linear, lies below the loss, and touches it there.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from cvxdcc._arguments import Array
from cvxdcc.data.tables import blocks, picked
from cvxdcc.losses.form import Form, Term
from cvxdcc.losses.loss import Loss
from cvxdcc.losses.nonlinear import Nonlinear
from cvxdcc.losses.scenarios import Batch


def is_piecewise_linear(form: Form) -> bool:
    """Tell whether it is so in its shared sources, whatever those are."""
    sources = (term.source for inner in form.nested() for term in inner.terms)
    return all(source.leaning for source in sources if isinstance(source, Nonlinear))


def tangents(loss: Loss, weights: Array, tilt: Array | None = None) -> Form:
    """Return a form without features that touches each row's weighted sum at the loss's point.

    `weights` has a line for each scenario, and a column for each row or one for all. With a `tilt`,
    the first piece in a row is taken only where it leads by that much, which touches elsewhere.
    """
    terms: list[Term] = []
    shared = dict(loss.point)
    for block in blocks(loss.count, loss.width):
        batch = loss.scenarios.batch(block, shared)
        table = np.broadcast_to(weights[block], (batch.count, loss.size))
        terms += _summed(loss.form, batch, table, np.arange(loss.size), tilt)
    return Form(loss.size, terms).mapped(sparse.eye_array(loss.size, format="csr"))


def _summed(
    form: Form, batch: Batch, weights: Array, owner: Array, tilt: Array | None = None
) -> Iterator[Term]:
    """Yield the terms of Σ over scenarios of weights × form, with entry r in row `owner[r]`."""
    mass = weights.sum(axis=0)
    for term in form.terms:
        if isinstance(term.source, Nonlinear):
            yield from _of_leading_pieces(term, term.source, batch, weights, owner, tilt)
            continue
        if term.feature is None:
            sums = mass[term.row]
        elif 16 * len(term.row) < form.size * term.feature.size:
            sides = picked(weights, term.row), picked(batch[term.feature], term.p)
            sums = np.einsum("ij,ij->j", *sides)
        else:
            sums = (weights.T @ batch[term.feature])[term.row, term.p]
        yield Term(None, term.source, owner[term.row], 0 * term.p, term.c, sums * term.coefficient)


def _of_leading_pieces(
    term: Term, atom: Nonlinear, batch: Batch, weights: Array, owner: Array, tilt: Array | None
) -> Iterator[Term]:
    own = picked(weights, term.row)
    if term.feature is not None:
        own = own * picked(batch[term.feature], term.p)
    pieces = atom.branches(term.c)
    values = [piece.evaluate(batch) if piece.terms else np.zeros(()) for piece in pieces]
    if tilt is not None:
        values[0] = values[0] - atom.leaning * tilt[term.row]
    best = values[0]
    for value in values[1:]:
        best = (np.maximum if atom.leaning > 0 else np.minimum)(best, value)
    is_open = np.ones(own.shape, dtype=bool)
    for piece, value in zip(pieces, values, strict=True):
        leads = is_open & (value == best)
        is_open ^= leads
        if piece.terms:
            yield from _summed(piece.scaled(term.coefficient), batch, own * leads, owner[term.row])
