"""Turning data as people have it into a checked array of floats."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from cvxdcc._arguments import Array
from cvxdcc._display import listing, one_line
from cvxdcc.data.tables import blocks
from cvxdcc.errors import InputError, warn

_COMMA_NUMBER = re.compile(r"[-+]?[\d. ]*\d,[\d,.]*\d")
_DATE = re.compile(r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}([ T].*)?")


@dataclass(frozen=True)
class Observations:
    """Finite floats, one observation along the first axis, with the labels that they came with."""

    values: Array
    columns: pd.Index | None
    index: pd.Index | None
    low: float
    high: float


def read_observations(data: Any) -> Observations:
    """Check and convert `data`. A float array is viewed, not copied."""
    columns = data.columns if isinstance(data, pd.DataFrame) else None
    index = data.index if isinstance(data, pd.DataFrame | pd.Series) else None
    if isinstance(data, pd.Series):
        values = _column(data, "The series" if data.name is None else f"Column {data.name!r}")
    elif isinstance(data, pd.DataFrame):
        values = _frame(data)
    else:
        values = _array(data)
    if values.size == 0:
        lacking = "rows" if len(values) == 0 else "columns"
        raise InputError(f"The data have no {lacking}. Give at least one observation, one a row.")
    ranges = np.array(
        [(values[rows].min(), values[rows].max()) for rows in blocks(len(values), values[0].size)]
    )
    if not np.isfinite(ranges).all():
        raise InputError(_not_finite(values, columns, index))
    if index is not None and _ends_in_total(values):
        warn(
            f"The data's last {_row(len(values) - 1, index)} is the sum of all the others, so it "
            "looks like a total, not an observation. Drop it with .iloc[:-1]."
        )
    values = values.view()
    values.flags.writeable = False
    return Observations(values, columns, index, float(ranges.min()), float(ranges.max()))


def _ends_in_total(values: Array) -> bool:
    """Spot a spreadsheet's total: a last row that tops every other and equals their sum."""
    others = values[:-1]
    if len(values) < 10 or not np.any(values[-1] > others.max(axis=0)):
        return False
    return bool(np.allclose(others.sum(axis=0), values[-1], rtol=1e-6, atol=0))


def _array(data: Any) -> Array:
    if isinstance(data, str | bytes) or hasattr(data, "__fspath__"):
        raise InputError(f"The data must be numbers, not {data!r}. Read a file with pandas first.")
    if isinstance(data, Mapping):
        raise InputError("The data are a mapping. Pass pandas.DataFrame(data) instead.")
    if sparse.issparse(data):
        data = data.toarray()
    if np.ma.is_masked(data):
        data = data.astype(float).filled(np.nan)
    try:
        array = np.asarray(data)
    except ValueError:
        raise InputError(_ragged(data)) from None
    if array.ndim == 0:
        raise InputError(
            "The data must be an array, list, Series or DataFrame with one observation a row, "
            f"not {one_line(repr(data), 60)}."
        )
    if array.dtype.kind == "f":
        return array
    if array.dtype.kind in "iub" or array.size == 0:
        return array.astype(float)
    if array.dtype.names:
        raise InputError("The data are a structured array. Pass pandas.DataFrame(data) instead.")
    return _frame(pd.DataFrame(array.reshape(len(array), -1))).reshape(array.shape)


def _ragged(rows: Any) -> str:
    lengths = [len(row) if hasattr(row, "__len__") else 1 for row in rows]
    odd = next((i for i, length in enumerate(lengths) if length != lengths[0]), None)
    detail = "" if odd is None else f": row 0 has {lengths[0]} entries, row {odd} {lengths[odd]}"
    return f"The observations differ in shape{detail}. Give every row the same shape."


def _frame(frame: pd.DataFrame) -> Array:
    _check_header(frame)
    if all(isinstance(dtype, np.dtype) and dtype.kind == "f" for dtype in frame.dtypes):
        return frame.to_numpy()
    values = np.empty(frame.shape)
    for position, (name, column) in enumerate(frame.items()):
        values[:, position] = _column(column, f"Column {name!r}")
    return values


def _check_header(frame: pd.DataFrame) -> None:
    """Catch the marks that a misread CSV file leaves on a frame."""
    names = [name for name in [*frame.columns, *frame.index.names] if isinstance(name, str)]
    if len(frame.columns) <= 1 or isinstance(frame.index, pd.MultiIndex):
        numeric = len(frame.columns) > 0 and all(dtype.kind in "iuf" for dtype in frame.dtypes)
        for separator in ";\t|":
            if any(name.count(separator) > numeric for name in names):
                raise InputError(
                    f"The header {one_line(listing(names), 70)} was not split into columns. "
                    f"Read the file with pandas.read_csv(..., sep={separator!r})."
                )
    unnamed = [name for name in frame.columns if str(name).startswith("Unnamed: ")]
    top = [*np.ravel(frame.index[:1].tolist()), *frame.iloc[:1].to_numpy().ravel()]
    words_on_top = len(top) > 2 and all(_is_word(cell) for cell in top[1:])
    if words_on_top and (unnamed or len(frame.columns) <= 1):
        raise InputError(
            f"The first row holds names ({listing(top[1:], 3)}), so a title seems to stand above "
            "the header. Skip it with pandas.read_csv(..., skiprows=1)."
        )
    if unnamed:
        raise InputError(
            f"Column {unnamed[0]!r} has no header: it may be a saved index, or come from a title "
            "or a trailing separator. Use index_col=0 or skiprows= in pandas.read_csv, or drop "
            "or rename the column."
        )
    if len(frame) and not len(frame.columns):
        raise InputError(
            "The data have no columns. If they come from pandas.read_csv, check sep= and, for a "
            "title above the header, skiprows=."
        )


def _is_word(cell: Any) -> bool:
    return isinstance(cell, str) and cell.strip()[:1].isalpha()


def _column(column: pd.Series, title: str) -> Array:
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    kind = column.dtype.kind
    if kind == "f" and isinstance(column.dtype, np.dtype):
        return column.to_numpy()
    if kind in "iubf":
        return column.to_numpy(dtype=float, na_value=np.nan)
    if kind == "m":
        raise InputError(f"{title} holds durations. Convert them with .dt.total_seconds().")
    cells = column.astype(object).map(lambda c: (c.strip() or None) if isinstance(c, str) else c)
    numbers = np.full(len(cells), np.nan)
    for position in np.flatnonzero(cells.notna()).tolist():
        cell = cells.iat[position]
        try:
            numbers[position] = float(cell if not np.iscomplexobj(cell) else "complex")
        except (TypeError, ValueError):
            where = f"{one_line(repr(cell), 60)} in {_row(position, column.index)}"
            raise InputError(f"{title} holds {where}, {_why_not_a_number(cell)}") from None
    return numbers


def _why_not_a_number(cell: Any) -> str:
    text = cell if isinstance(cell, str) else ""
    if _COMMA_NUMBER.fullmatch(text):
        return (
            "a number with a comma. Use pandas.read_csv(..., decimal=',') for decimal commas, "
            "or thousands=',' if the comma groups digits."
        )
    if _DATE.fullmatch(text) or hasattr(cell, "year"):
        return "which is a date. Make the column the index (set_index or index_col=), or drop it."
    if text:
        return (
            "which is text, not a number. Drop the column or make it the index; if only this row "
            "is text (a header, a note, a missing value), drop or correct the row."
        )
    return "which is not a real number. Convert or drop it."


def _row(position: int, index: pd.Index | None) -> str:
    label = position if index is None else index[position]
    plain = str(label) in (str(position), "nan", "NaT")
    return f"row {position}" if plain else f"row {position} ({label})"


def _not_finite(values: Array, columns: pd.Index | None, index: pd.Index | None) -> str:
    bad = ~np.isfinite(values)
    row, *entry = np.unravel_index(bad.argmax(), bad.shape)
    where = _row(int(row), index)
    if entry and np.isnan(values[row]).all():
        return f"The data's {where} is empty (all NaN). Drop such rows with .dropna(how='all')."
    if entry:
        name = listing([columns[entry[0]]]) if columns is not None else listing(entry)
        if np.isnan(np.moveaxis(values, 0, -1)[tuple(entry)]).all():
            return f"Column {name} is empty (all NaN). Drop it with .dropna(axis=1, how='all')."
        where += f", column {name}"
    found, remedy = (
        ("a missing value (NaN)", "Drop such rows with .dropna(), or fill them in")
        if np.isnan(values[(row, *entry)])
        else ("an infinite value", "Drop such rows, or replace the values by finite ones")
    )
    return f"The data have {found} in {where}; {bad.sum()} in all are not finite. {remedy}."
