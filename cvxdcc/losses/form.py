"""The normal form that lets an expression be evaluated on many scenarios at once.

Entry r of an expression, in scenario s, is a sum of products

    coefficient · feature[s, p] · source[c]

A feature is a function of the data alone. A source holds variables or parameters. Linear atoms
change only the coefficients, so the form does not grow with the number of scenarios. Entries are
numbered in C order.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import cvxpy as cp
import numpy as np
from scipy import sparse

from cvxdcc import _cvxpy
from cvxdcc._arguments import Array
from cvxdcc.data.tables import as_slice, picked
from cvxdcc.errors import NoValueError
from cvxdcc.losses.domain import value_in_domain
from cvxdcc.losses.scenarios import Batch, Feature


@dataclass(frozen=True, eq=False)
class Shared:
    """A source that is the same in every scenario. Its entries are numbered in Fortran order."""

    node: cp.Expression
    stand_in: cp.Expression | None = None  # takes the node's place in expressions

    @property
    def size(self) -> int:
        return int(self.node.size)

    @cached_property
    def flat(self) -> cp.Expression:
        if self.stand_in is not None:
            return self.stand_in
        return self.node if self.node.ndim == 1 else cp.reshape(self.node, self.size, order="F")

    def value(self, batch: Batch) -> Array:
        if self not in batch.shared:
            value = value_in_domain(self.node)
            if value is None:
                raise NoValueError(f"{self.node} has no value.")
            batch.shared[self] = _cvxpy.dense(value).ravel(order="F")
        return batch.shared[self]


class Varying(Feature, Protocol):
    """A source that differs from one scenario to the next."""

    @property
    def arguments(self) -> list["Form"]: ...

    def expression(self, batch: Batch, scenarios: Array, entries: Array) -> cp.Expression: ...


@dataclass(frozen=True, eq=False)
class Term:
    """The products that share a feature and a source, sorted by row. None stands for 1."""

    feature: Feature | None
    source: Shared | Varying | None
    row: Array
    p: Array
    c: Array
    coefficient: Array

    @property
    def is_affine_and_certain(self) -> bool:
        source = self.source
        return self.feature is None and isinstance(source, Shared) and source.node.is_affine()

    @cached_property
    def is_entrywise(self) -> bool:
        """Whether it has many rows, and one product in each."""
        return len(self.row) > 16 and bool((np.diff(self.row) > 0).all())

    def find(self, rows: Array) -> tuple[Array, Array]:
        """List the products in `rows`: each one's position in `rows`, and its position here."""
        first = np.searchsorted(self.row, rows)
        counts = np.searchsorted(self.row, rows, side="right") - first
        owner = np.repeat(np.arange(len(rows)), counts)
        return owner, np.arange(len(owner)) + (first - np.cumsum(counts) + counts)[owner]

    def picked(self, products: Array, row: Array) -> "Term":
        kept = (self.p[products], self.c[products], self.coefficient[products])
        return Term(self.feature, self.source, row, *kept)


class Form:
    """A vector of `size` entries, each a sum of products."""

    def __init__(self, size: int, terms: Iterable[Term]) -> None:
        alike: dict[tuple[int, int], list[Term]] = {}
        for term in terms:
            if len(term.row):
                alike.setdefault((id(term.feature), id(term.source)), []).append(term)
        self.size = size
        self.terms = [_merged(group) for group in alike.values()]

    @classmethod
    def constant(cls, values: Array) -> "Form":
        values = values.ravel()
        rows = np.flatnonzero(values)
        return cls(len(values), [Term(None, None, rows, 0 * rows, 0 * rows, values[rows])])

    @classmethod
    def of_feature(cls, feature: Feature) -> "Form":
        rows = np.arange(feature.size)
        return cls(len(rows), [Term(feature, None, rows, rows, 0 * rows, np.ones(len(rows)))])

    @classmethod
    def of_source(cls, source: Shared | Varying) -> "Form":
        rows = columns = np.arange(source.size)
        if isinstance(source, Shared):
            columns = rows.reshape(source.node.shape, order="F").ravel()
        return cls(len(rows), [Term(None, source, rows, 0 * rows, columns, np.ones(len(rows)))])

    @classmethod
    def of_products(cls, terms: list[Term]) -> "Form":
        """Return a form with an entry for each product of the terms."""
        return cls.stacked(
            [cls(len(t.row), [replace(t, row=np.arange(len(t.row)))]) for t in terms]
        )

    @classmethod
    def total(cls, forms: list["Form"]) -> "Form":
        return cls(forms[0].size, [term for form in forms for term in form.terms])

    @classmethod
    def stacked(cls, forms: list["Form"]) -> "Form":
        ends = np.cumsum([form.size for form in forms])
        terms = [
            replace(term, row=term.row + end - form.size)
            for form, end in zip(forms, ends, strict=True)
            for term in form.terms
        ]
        return cls(int(ends[-1]), terms)

    def taken(self, rows: Array) -> "Form":
        """Return the given entries, in that order; −1 gives a zero."""
        found = ((term, *term.find(rows)) for term in self.terms)
        return Form(len(rows), [term.picked(products, owner) for term, owner, products in found])

    def summed(self, targets: Array, size: int) -> "Form":
        """Add entry r into entry `targets[r]` of a new form."""
        return Form(size, [replace(term, row=targets[term.row]) for term in self.terms])

    def scaled(self, factors: Array | float) -> "Form":
        by_row = np.broadcast_to(factors, self.size)
        terms = [replace(t, coefficient=t.coefficient * by_row[t.row]) for t in self.terms]
        return Form(self.size, terms)

    def mapped(self, matrix: sparse.csr_array) -> "Form":
        """Return `matrix @ self`."""
        terms = []
        for term in self.terms:
            width = int(term.c.max()) + 1
            pairs, column = np.unique(term.p * width + term.c, return_inverse=True)
            own = sparse.csr_array((term.coefficient, (term.row, column)), (self.size, len(pairs)))
            new = (matrix @ own).sorted_indices().tocoo()
            p, c = np.divmod(pairs[new.col], width)
            terms.append(Term(term.feature, term.source, new.row.astype(int), p, c, new.data))
        return Form(matrix.shape[0], terms)

    def offset(self) -> "Form":
        """Return the part without variables and parameters."""
        return Form(self.size, [term for term in self.terms if term.source is None])

    def random_part(self) -> "Form":
        """Return the part with a feature in it."""
        return Form(self.size, [term for term in self.terms if term.feature is not None])

    def certain_part(self) -> "Form":
        """Return the part without a feature in it."""
        return Form(self.size, [term for term in self.terms if term.feature is None])

    def additive_rows(self) -> Array:
        """Mark the entries that are a function of x plus a function of the data."""
        additive = np.ones(self.size, dtype=bool)
        for term in self.terms:
            if term.source and (term.feature or not isinstance(term.source, Shared)):
                additive[term.row] = False
        return additive

    def condensed(self, most: int = 1) -> "Form":
        """Return the same form, with one source for its affine terms if there are over `most`."""
        terms = [term for term in self.terms if term.is_affine_and_certain]
        if len(terms) <= most:
            return self
        flats = [term.source.flat for term in terms if isinstance(term.source, Shared)]
        starts = np.cumsum([0, *(flat.size for flat in flats)])
        rows, row = np.unique(np.concatenate([term.row for term in terms]), return_inverse=True)
        columns = np.concatenate([t.c + start for t, start in zip(terms, starts, strict=False)])
        values = np.concatenate([term.coefficient for term in terms])
        matrix = sparse.csr_array((values, (row, columns)), (len(rows), starts[-1]))
        source, every = Shared(cp.Constant(matrix) @ cp.hstack(flats)), np.arange(len(rows))
        rest = [term for term in self.terms if not term.is_affine_and_certain]
        return Form(self.size, [*rest, Term(None, source, rows, 0 * rows, every, 1.0 + 0 * rows)])

    def nested(self) -> Iterator["Form"]:
        """Yield this form and the arguments of every source below it."""
        yield self
        for source in dict.fromkeys(term.source for term in self.terms):
            if source is not None and not isinstance(source, Shared):
                for argument in source.arguments:
                    yield from argument.nested()

    def shared(self) -> list[Shared]:
        """Return the shared sources, here and below."""
        sources = (term.source for form in self.nested() for term in form.terms)
        return [source for source in dict.fromkeys(sources) if isinstance(source, Shared)]

    @property
    def is_numeric(self) -> bool:
        """Whether the data alone fix the value."""
        return all(term.source is None for term in self.terms)

    @property
    def is_separable(self) -> bool:
        """Whether every source is shared, so that a mean over scenarios costs one scenario."""
        return all(term.source is None or isinstance(term.source, Shared) for term in self.terms)

    @property
    def is_additive(self) -> bool:
        """Whether it is a function of x plus a function of the data."""
        return self.is_separable and not any(term.source and term.feature for term in self.terms)

    def evaluate(self, batch: Batch) -> Array:
        """Return the values at the variables' present values, one row a scenario."""
        total = np.zeros((batch.count, self.size))
        for term in self.terms:
            is_shared = term.source is None or isinstance(term.source, Shared)
            if is_shared and not (term.feature and term.is_entrywise):
                if term not in batch.shared:
                    batch.shared[term] = self._by_feature(term, batch)
                matrix = batch.shared[term]
                total += matrix if term.feature is None else batch[term.feature] @ matrix
                continue
            products = term.coefficient
            if isinstance(term.source, Shared):
                products = products * term.source.value(batch)[term.c]
            elif term.source is not None:
                products = products * picked(batch[term.source], term.c)
            if term.feature is not None:
                products = products * picked(batch[term.feature], term.p)
            if term.is_entrywise:
                total[:, as_slice(term.row)] += products
            else:
                rows, starts = np.unique(term.row, return_index=True)
                total[:, rows] += np.add.reduceat(products, starts, axis=1)
        return total

    def _by_feature(self, term: Term, batch: Batch) -> Array | sparse.csr_array:
        """Return the matrix that takes a term's features to its values."""
        weights = term.coefficient
        if isinstance(term.source, Shared):
            weights = weights * term.source.value(batch)[term.c]
        shape = (1 if term.feature is None else term.feature.size, self.size)
        # BLAS beats sparse products until there are some sixty zeros to an entry.
        if term.feature is None or shape[0] * shape[1] <= 64 * len(weights) + 4096:
            cells = term.p * self.size + term.row
            return np.bincount(cells, weights, shape[0] * shape[1]).reshape(shape)
        return sparse.csr_array((weights, (term.p, term.row)), shape)

    def products(
        self, batch: Batch, scenarios: Array, rows: Array
    ) -> tuple[dict[Shared | Varying, tuple[Array, Array, Array]], Array]:
        """Write entry `rows[i]` in `scenarios[i]`, for each i, as sums of products and an offset.

        Each source comes with its products: their factors, their i, and their entries of it.
        """
        offset = np.zeros(len(rows))
        by_source: dict[Shared | Varying, list[tuple[Array, Array, Array]]] = {}
        for term in self.terms:
            owner, products = term.find(rows)
            values = term.coefficient[products]
            if term.feature is not None:
                values = values * batch[term.feature][scenarios[owner], term.p[products]]
            if term.source is None:
                offset += np.bincount(owner, values, len(rows))
            elif len(owner):
                by_source.setdefault(term.source, []).append((values, owner, term.c[products]))
        return {source: _joined(parts) for source, parts in by_source.items()}, offset

    def expression(
        self, batch: Batch, scenarios: Array, rows: Array, mix: sparse.csr_array | None = None
    ) -> cp.Expression:
        """Return those entries as a CVXPY vector, or `mix` times that vector."""
        by_source, offset = self.products(batch, scenarios, rows)
        total = cp.Constant(offset if mix is None else mix @ offset)
        for source, (values, owner, column) in by_source.items():
            if isinstance(source, Shared):
                vector = source.flat
            else:  # build only the entries that are used
                used, column = np.unique(
                    scenarios[owner] * source.size + column, return_inverse=True
                )
                vector = source.expression(batch, *np.divmod(used, source.size))
            matrix = sparse.csr_array((values, (owner, column)), (len(rows), vector.size))
            total = cp.Constant(matrix if mix is None else mix @ matrix) @ vector + total
        return total

    def as_expression(self) -> cp.Expression:
        """Return all entries of a form that has no features, as a CVXPY vector."""
        rows = np.arange(self.size)
        return self.expression(Batch(1, {}), 0 * rows, rows)


def _joined(parts: list[tuple[Array, Array, Array]]) -> tuple[Array, Array, Array]:
    values, owner, entries = (
        map(np.concatenate, zip(*parts, strict=True)) if parts[1:] else parts[0]
    )
    return values, owner, entries


def _merged(terms: list[Term]) -> Term:
    term = terms[0]
    if len(terms) > 1:
        fields = zip(*((t.row, t.p, t.c, t.coefficient) for t in terms), strict=True)
        term = Term(term.feature, term.source, *map(np.concatenate, fields))
    if (term.row[1:] < term.row[:-1]).any():
        order = np.argsort(term.row, kind="stable")
        term = term.picked(order, term.row[order])
    return term
