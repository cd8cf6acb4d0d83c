"""Variables that differ between scenarios, as those at the nodes of a scenario tree do.

They are all entries of one shared vector. In each scenario, the data say which entries to use. That
is linear in the vector, and costs no more to write into a program than the extensive form by hand.
"""

import copy
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from cvxdcc import tolerances as tol
from cvxdcc._arguments import Array
from cvxdcc._display import one_line
from cvxdcc.errors import InputError
from cvxdcc.losses.accuracy import NOISE_FACTOR
from cvxdcc.losses.form import Form, Shared, Term
from cvxdcc.losses.nonlinear import Error, Nonlinear
from cvxdcc.losses.scenarios import Batch
from cvxdcc.losses.tolerance import accuracy_in


class Histories:
    """Numbers the distinct histories in a table of paths. A history is some of a path's components.

    Parameters
    ----------
    paths : ndarray, (scenarios, components)
    seen : ndarray of bool, (periods, components)
        The components that make up the history of each period.
    owner : str
        What they are for, for an error.

    Attributes
    ----------
    counts : ndarray, (periods,)
        The number of distinct histories of each period. They are numbered period by period.
    """

    def __init__(self, paths: Array, seen: Array, owner: str) -> None:
        sizes = np.abs(paths).max(axis=0)
        self._units = 2.0 ** np.floor(np.log2(tol.ROUNDING * np.where(sizes > 0, sizes, 1.0)))
        factors = np.random.default_rng(0).integers(2**63, size=seen.shape, dtype=np.uint64)
        self._factors, self._owner = ((2 * factors + 1) * seen).T, owner
        self._known = [np.unique(column) for column in self._hashes(paths).T]
        self.counts = np.array(list(map(len, self._known)))
        self._is_trained = np.ones(self.counts.sum(), dtype=bool)

    def trained_on(self, paths: Array) -> "Histories":
        """Return the same numbering, for a problem that is solved on these paths alone.

        Nothing there constrains the values of the other histories, so they are refused.
        """
        new = copy.copy(self)
        new._is_trained = np.isin(np.arange(self.counts.sum()), self.numbers(paths))
        return new

    def _hashes(self, paths: Array) -> Array:
        """Return a 64-bit hash of each history, which ignores differences by rounding."""
        codes = (np.round(paths / self._units) + 0.0).view(np.uint64)
        return np.asarray((codes ^ (codes >> np.uint64(32))) @ self._factors)

    def numbers(self, paths: Array) -> Array:
        """Return the number of each path's history in each period, as (scenarios, periods)."""
        hashes, starts = self._hashes(paths), np.cumsum(self.counts) - self.counts
        numbers = np.empty(hashes.shape, dtype=int)
        for period, (known, own) in enumerate(zip(self._known, hashes.T, strict=True)):
            numbers[:, period] = np.searchsorted(known, own) % len(known)
            if (is_new := known[numbers[:, period]] != own).any():
                raise InputError(
                    f"The path {one_line(paths[is_new.argmax()], 60)} is not in the scenario tree "
                    f"of {self._owner}, which has no decision for it. Round the new paths to those "
                    "of the tree, or use basis='affine'."
                )
        numbers += starts
        if (is_new := ~self._is_trained[numbers].all(axis=1)).any():
            raise InputError(
                f"The held-out path {one_line(paths[is_new.argmax()], 60)} has a history that is "
                f"not in the training sample, so the tree of {self._owner} has no decision for it. "
                "Use basis='affine', or dcc.recourse for a second stage."
            )
        return numbers


@dataclass(frozen=True, eq=False)
class _Positions:
    """The feature that gives, for each period in turn, the `size` entries of its history."""

    paths: Form
    histories: Histories
    each: int

    @property
    def size(self) -> int:
        return len(self.histories.counts) * self.each

    def evaluate(self, batch: Batch) -> Array:
        numbers = self.histories.numbers(batch[self.paths])
        return np.reshape(
            numbers[:, :, None] * self.each + np.arange(self.each), (batch.count, self.size)
        )


class Lookup(Nonlinear):
    """A source with some entries for each period: those that `values` has for its history."""

    batches_values = batches_expression = True

    def __init__(self, values: cp.Expression, paths: Form, histories: Histories) -> None:
        self.values = Shared(values)
        self._positions = _Positions(paths, histories, values.size // histories.counts.sum())
        # The argument only tells the rest of the package that all the values are needed.
        entries = np.arange(values.size)
        total = Term.certain(self.values, 0 * entries, entries, np.ones(values.size))
        super().__init__(cp.Variable(), [Form(1, [total])], self._positions.size)

    def positions(self, batch: Batch) -> Array:
        """Return which of the values each entry is, as (scenarios, entries)."""
        return batch[self._positions]

    def resolved(self, batch: Batch, scenarios: Array, entries: Array) -> tuple[Shared, Array]:
        return self.values, self.positions(batch)[scenarios, entries]

    def evaluate(self, batch: Batch) -> Array:
        return np.asarray(self.values.value(batch)[self.positions(batch)])

    def error(self, batch: Batch, inner: list[Error]) -> Error:
        sizes, noise = accuracy_in(self.values, batch)
        error = (tol.FEASIBILITY * sizes + NOISE_FACTOR * noise)[self.positions(batch)]
        return Error(error, error)

    def change(self, batch: Batch, inner: list[Error]) -> Error:
        """Any of the values may be far from its neighbours', so all count as random."""
        largest = np.abs(self.values.value(batch)).max()
        change = np.maximum(tol.CENTRED_DATA * largest, self.error(batch, inner).above)
        return Error(change, change)


def has_lookups(form: Form) -> bool:
    return any(isinstance(term.source, Lookup) for term in form.nested_terms())


def is_linear_in_sources(form: Form) -> bool:
    """Tell whether a form holds no nonlinear atom of the variables and the data together."""
    return all(term.is_separable or isinstance(term.source, Lookup) for term in form.terms)
