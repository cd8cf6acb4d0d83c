"""A separable loss as explicit coefficients on one vector of unknowns."""

from collections.abc import Container

import cvxpy as cp
import numpy as np

from cvxdcc._arguments import Array
from cvxdcc.losses.form import Form, Shared
from cvxdcc.losses.scenarios import Batch


class Unknowns:
    """The entries of the shared sources that some forms use, as one vector y."""

    def __init__(self, forms: list[Form], leaving_out: Container[Shared] = ()) -> None:
        used: dict[Shared, list[Array]] = {}
        for term in (term for form in forms for inner in form.nested() for term in inner.terms):
            if isinstance(term.source, Shared) and term.source not in leaving_out:
                used.setdefault(term.source, []).append(term.c)
        self.entries = {source: np.unique(np.concatenate(c)) for source, c in used.items()}
        self.places: dict[Shared, slice] = {}
        self.size = 0
        for source, entries in self.entries.items():
            self.places[source] = slice(self.size, self.size + len(entries))
            self.size += len(entries)

    @property
    def is_affine(self) -> bool:
        return all(source.node.is_affine() for source in self.entries)

    def expression(self) -> cp.Expression:
        parts = [s.flat if len(e) == s.size else s.flat[e] for s, e in self.entries.items()]
        return parts[0] if len(parts) == 1 else cp.hstack(parts)

    def value(self) -> Array:
        return np.concatenate([s.value(Batch(0, {}))[e] for s, e in self.entries.items()])

    def count_in_use(self) -> int:
        """Count the unknowns that are not 0 at present. Those at a bound of 0 bind no scenario."""
        sizes = np.abs(self.value())
        return max(int(np.count_nonzero(sizes > 1e-5 * sizes.max())), self.size // 8, 1)

    def coefficients(self, form: Form, batch: Batch, scenarios: Array, rows: Array) -> Array:
        """Return a row [a, b] for each given entry of a separable form, whose value is a·y + b."""
        pieces, offset = form.pieces(batch, scenarios, rows)
        table = np.zeros((len(rows), self.size + 1))
        table[:, -1] = offset
        for matrix, source in pieces:
            table[:, self.places[source]] = matrix[:, self.entries[source]].toarray()
        return table
