"""The entrywise product of two forms."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from cvxdcc._arguments import Array
from cvxdcc.losses.form import Form, Shared, Term
from cvxdcc.losses.nonlinear import Entrywise
from cvxdcc.losses.scenarios import Batch, Feature


@dataclass(frozen=True, eq=False)
class FeatureProduct:
    """Chosen entries of one feature times chosen entries of another."""

    left: Feature
    right: Feature
    left_entries: Array
    right_entries: Array

    @property
    def size(self) -> int:
        return len(self.left_entries)

    def evaluate(self, batch: Batch) -> Array:
        return batch[self.left][:, self.left_entries] * batch[self.right][:, self.right_entries]


def as_factor(form: Form) -> Form:
    """Evaluate sums of data before they multiply, so that the products do not multiply out."""
    has_sums = any((np.diff(term.row) == 0).any() for term in form.terms if term.feature)
    return Form.of_feature(form) if form.is_numeric and has_sums else form


def product(left: Form, right: Form, operands: list[cp.Expression]) -> Form:
    """Multiply two forms of one size, made from the two `operands`."""
    if left.is_numeric or right.is_numeric or (left.is_separable and right.is_separable):
        return Form(left.size, [_times(a, b) for a in left.terms for b in right.terms])
    # A parameter times a nonlinear source. The stand-in carries the operands' signs.
    signs = [cp.Parameter(nonneg=o.is_nonneg(), nonpos=o.is_nonpos()) for o in operands]
    return Form.of_source(Entrywise(cp.multiply(*signs), [left, right], left.size))


def _times(a: Term, b: Term) -> Term:
    i, j = b.find(a.row)
    feature, p = (a.feature, a.p[i]) if b.feature is None else (b.feature, b.p[j])
    source, c = (a.source, a.c[i]) if b.source is None else (b.source, b.c[j])
    if len(i) and a.feature is not None and b.feature is not None:
        first, second, p = _distinct_pairs(a.p[i], b.p[j])
        feature = FeatureProduct(a.feature, b.feature, first, second)
    if len(i) and isinstance(a.source, Shared) and isinstance(b.source, Shared):
        first, second, c = _distinct_pairs(a.c[i], b.c[j])
        source = Shared(cp.multiply(a.source.flat[first], b.source.flat[second]))
    return Term(feature, source, a.row[i], p, c, a.coefficient[i] * b.coefficient[j])


def _distinct_pairs(first: Array, second: Array) -> tuple[Array, Array, Array]:
    """Return both halves of the distinct pairs, and which of them each given pair is."""
    width = int(second.max()) + 1
    pairs, position = np.unique(first * width + second, return_inverse=True)
    return pairs // width, pairs % width, position
