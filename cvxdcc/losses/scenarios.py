"""The rows of several random parameters, paired, and the batches in which they are read."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from cvxdcc import _cvxpy
from cvxdcc._arguments import Array
from cvxdcc.data.distributions import normal_moments
from cvxdcc.data.tables import blocks, fingerprints, scattered
from cvxdcc.losses.accuracy import Accuracy
from cvxdcc.losses.pairing import Pairing
from cvxdcc.losses.random_parameter import RandomParameter

_PROBE = 1024


class Feature(Protocol):
    """Numbers that depend on the scenario: `evaluate` gives one row of `size` for each."""

    @property
    def size(self) -> int: ...

    def evaluate(self, batch: "Batch") -> Array: ...


@dataclass
class Batch:
    """Some scenarios, with what has been computed on them so far.

    `shared` holds the values that do not depend on the scenario, and may serve many batches.
    """

    count: int
    tables: dict[int, Array]
    shared: dict[Any, Any] = field(default_factory=dict)
    known: dict[Feature, Array] = field(default_factory=dict)
    origin: "Scenarios | None" = None  # the data whose centre the tolerance measures from
    accuracy: Callable[[Any], Accuracy] | None = None  # of each shared source, if a solve gave it

    def taken(self, rows: Array) -> "Batch":
        tables = {key: table[rows] for key, table in self.tables.items()}
        known = {feature: table[rows] for feature, table in self.known.items()}
        return replace(self, count=len(rows), tables=tables, known=known)

    def joined(self) -> Array:
        """Return all parameters side by side."""
        return np.hstack(list(self.tables.values()))

    def __getitem__(self, feature: Feature) -> Array:
        if feature not in self.known:
            self.known[feature] = feature.evaluate(self)
        return self.known[feature]


@dataclass(frozen=True, eq=False)
class Scenarios:
    """Paired rows, by each parameter's `data_id`. All weights are positive: those of `rows`."""

    tables: dict[int, Array]
    weights: Array
    rows: Array | slice
    normals: tuple[tuple[Array, Array], ...] = ()  # exact moments, if all are SciPy normals
    is_law: bool = False  # they are every outcome of a known law, and no sample
    like: "Scenarios | None" = None  # for new observations, those that the decision was made on

    @classmethod
    def paired(cls, parameters: Sequence[RandomParameter]) -> "Scenarios":
        """Take the parameters together, leaving out scenarios of no weight."""
        pairing = Pairing(parameters)
        weights = pairing.weights()
        rows: Array | slice = slice(None) if weights.min() > 0 else np.flatnonzero(weights)
        moments = [normal_moments(p.distribution) for p in parameters]
        normals = tuple(filter(None, moments)) if all(moments) else ()
        return cls(pairing.tables(rows), weights[rows], rows, normals, pairing.is_exact)

    @classmethod
    def equally_likely(cls, tables: dict[int, Array]) -> "Scenarios":
        count = len(next(iter(tables.values())))
        return cls(tables, np.broadcast_to(1 / count, count), slice(None))

    @property
    def count(self) -> int:
        return len(self.weights)

    @property
    def width(self) -> int:
        return sum(table[0].size for table in self.tables.values())

    def batch(self, index: Array | slice, shared: dict[Any, Any] | None = None) -> Batch:
        count = len(self.weights[index])
        tables = {
            key: np.asarray(table[index], dtype=float).reshape(count, table[0].size)
            for key, table in self.tables.items()
        }
        return Batch(count, tables, {} if shared is None else shared, origin=self.like or self)

    def weight_of(self, marked: Array) -> Array:
        """Return the probability of the scenarios that each column marks."""
        if np.ptp(self.weights) == 0:  # counting gives 5/100 exactly
            return np.asarray(marked.sum(axis=0) / len(marked))
        parts = [self.weights[rows] @ marked[rows] for rows in blocks(*marked.shape)]
        return np.asarray(np.minimum(np.sum(parts, axis=0), 1.0))

    def probe(self, count: int = _PROBE) -> Batch:
        """Return enough scenarios to judge sizes by, spread over all the rows."""
        return self.batch(scattered(self.count, count))

    def merged(self) -> "Scenarios":
        """Join equal rows and add their weights, where a probe shows that many are equal."""
        notes = _cvxpy.notes(self)
        if "merged" not in notes:
            notes["merged"] = self._merged()
        return notes["merged"] or self

    def _merged(self) -> "Scenarios | None":
        probe = self.probe()
        if len(np.unique(fingerprints(probe.joined()))) > 0.9 * probe.count:
            return None
        parts = list(blocks(self.count, self.width))
        prints = np.concatenate([fingerprints(self.batch(part).joined()) for part in parts])
        _, first, kind = np.unique(prints, return_index=True, return_inverse=True)
        for part in parts:
            if not np.array_equal(
                self.batch(part).joined(), self.batch(first[kind[part]]).joined()
            ):
                return None  # two different rows share a fingerprint
        return replace(self.subset(first), weights=np.bincount(kind, self.weights))

    def first(self) -> "Scenarios":
        """Return one scenario, for a loss that is the same in all."""
        return Scenarios.equally_likely({key: table[:1] for key, table in self.tables.items()})

    def subset(self, index: Array) -> "Scenarios":
        tables = {key: table[index] for key, table in self.tables.items()}
        return Scenarios(tables, self.weights[index] / self.weights[index].sum(), index)
