"""Getting through large tables of numbers cheaply: in blocks, or by a sample of their rows."""

from collections.abc import Iterator

import numpy as np

from cvxdcc._arguments import Array

_BLOCK = 2**19  # numbers handled at once, so that no pass needs a copy of the data


def blocks(count: int, width: int, numbers: int = _BLOCK) -> Iterator[slice]:
    """Split `count` rows of `width` numbers into slices that fit the processor's cache."""
    step = max(numbers // max(width, 1), 1)
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def as_slice(index: Array) -> Array | slice:
    """Return consecutive positions as a slice, which takes no copy, and others as they are."""
    is_run = len(index) and index[-1] - index[0] == len(index) - 1 and (np.diff(index) == 1).all()
    return slice(index[0], index[-1] + 1) if is_run else index


def picked(table: Array, columns: Array) -> Array:
    index = as_slice(columns)
    return table[:, index] if isinstance(index, slice) else np.take(table, index, axis=1)


def scattered(count: int, wanted: int) -> Array:
    """Pick a row from each of `wanted` equal runs, so that neither order nor period misleads."""
    if count <= wanted:
        return np.arange(count)
    edges = np.arange(wanted + 1) * count // wanted
    golden = np.arange(wanted) * 0.6180339887498949 % 1
    return edges[:-1] + (golden * np.diff(edges)).astype(int)


def typical(values: Array) -> Array:
    """Return each column's median size, over its finite entries that are not 0."""
    sizes = np.sort(np.where(np.isfinite(values), np.abs(values), 0.0), axis=0)
    nonzero = np.count_nonzero(sizes, axis=0)
    middle = np.minimum(len(sizes) - nonzero + np.maximum(nonzero - 1, 0) // 2, len(sizes) - 1)
    return sizes[middle, np.arange(sizes.shape[1])]


def spread(values: Array) -> Array:
    """Return each column's typical distance from its median, which outliers do not move."""
    middle = len(values) // 2
    return typical(values - np.partition(values, middle, axis=0)[middle])


def checksum(values: Array) -> int:
    """Return a number that changes with any entry of an array, and with the entries' order."""
    values = values.T if values.flags.f_contiguous else values
    total, odd = 0, np.empty(0, dtype=np.uint64)
    for rows in blocks(len(values), values[0].size, _BLOCK // 32):
        bits = np.ascontiguousarray(values[rows], dtype=float).ravel().view(np.uint64)
        if len(bits) > len(odd):
            odd = 2 * np.arange(len(bits), dtype=np.uint64) + 1
        # Sums wrap around, which would lose most of a round number's bits, and two signs.
        total = hash((total, int(np.einsum("i,i", bits ^ (bits >> 32), odd[: len(bits)]))))
    return total


def fingerprints(table: Array) -> Array:
    """Return a number for each row that equal rows share, and others hardly ever."""
    direction = np.cos(np.arange(1.0, table[0].size + 1))
    parts = (table[rows].reshape(-1, len(direction)) for rows in blocks(len(table), len(direction)))
    # In C order, since a sum's rounding depends on the layout.
    return np.concatenate([np.multiply(part, direction, order="C").sum(axis=1) for part in parts])
