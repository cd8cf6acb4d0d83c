"""Noticing that "new" observations are the ones that made the decision."""

import numpy as np
import pandas as pd

from cvxdcc._arguments import Array
from cvxdcc.data.observations import Observations
from cvxdcc.data.tables import fingerprints

_FEW = 10  # rows in common, which chance may explain


def repeats(old: Observations, new: Observations) -> bool:
    """Tell whether two sets of rows share more than independent ones could."""
    first, second = fingerprints(old.values), fingerprints(new.values)
    if len(first) == len(second) and np.array_equal(np.sort(first), np.sort(second)):
        return bool(np.ptp(first) > 0)
    if not _is_grid(first) and (_share(first, second) or _starts_or_ends(first, second)):
        return True
    # Counts repeat by chance, but not together with their dates.
    is_dated = all(
        index is not None and index.dtype.kind != "i" for index in (old.index, new.index)
    )
    return is_dated and _share(_with_labels(first, old.index), _with_labels(second, new.index))


def _is_grid(prints: Array) -> bool:
    """Evenly spaced rows are no sample, and any finer grid meets them."""
    steps = np.diff(np.sort(prints))
    return bool(np.allclose(steps, steps[:1], atol=0))


def _share(first: Array, second: Array) -> bool:
    """Where rows hardly repeat within a sample, they hardly do so between two."""
    own, other = np.unique(first), np.unique(second)
    if len(own) < 0.99 * len(first) or len(other) < 0.99 * len(second):
        return False
    common = len(np.intersect1d(own, other, assume_unique=True))
    return common >= max(_FEW, min(len(own), len(other)) / 2)


def _starts_or_ends(first: Array, second: Array) -> bool:
    short, long = sorted((first, second), key=len)
    # Runs of one value, such as days without a claim, match by chance.
    changes = int(np.count_nonzero(np.diff(short)))
    ends = long[: len(short)], long[-len(short) :]
    return changes >= 3 * _FEW and any(np.array_equal(short, end) for end in ends)


def _with_labels(prints: Array, index: pd.Index) -> Array:
    return pd.util.hash_pandas_object(pd.Series(prints, index)).to_numpy()
