"""A separable loss as explicit coefficients on the columns that it uses."""

from collections.abc import Container, Iterable

import numpy as np

from cvxdcc._arguments import Array
from cvxdcc.engine.affine import Affine
from cvxdcc.losses.form import Form, Shared
from cvxdcc.losses.scenarios import Batch


class Unknowns:
    """The columns of a program that some forms use, as one vector y."""

    def __init__(
        self,
        forms: Iterable[Form],
        columns: dict[Shared, Array],
        leaving_out: Container[Shared] = (),
    ) -> None:
        terms = [term for form in forms for inner in form.nested() for term in inner.terms]
        used = [
            (term.source, columns[term.source][term.c])
            for term in terms
            if isinstance(term.source, Shared) and term.source not in leaving_out
        ]
        self.columns = np.unique(np.concatenate([[], *(own for _, own in used)])).astype(int)
        self.size = len(self.columns)
        # Where each entry of a source stands in y. It is arbitrary for an entry that is not used.
        self.places = {
            source: np.searchsorted(self.columns, columns[source]) % self.size for source, _ in used
        }

    def vector(self) -> Affine:
        return Affine.of_columns(self.columns)

    def coefficients(self, form: Form, batch: Batch, scenarios: Array, rows: Array) -> Array:
        """Return a row [a, b] for each given entry of a separable form, whose value is a·y + b."""
        by_source, offset = form.products(batch, scenarios, rows)
        width = self.size + 1
        table = np.zeros(len(rows) * width)
        for source, (values, owner, entries) in by_source.items():
            assert isinstance(source, Shared)
            table += np.bincount(owner * width + self.places[source][entries], values, len(table))
        table[self.size :: width] = offset
        return table.reshape(len(rows), width)
