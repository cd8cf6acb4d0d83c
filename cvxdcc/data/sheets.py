"""Finding the table in a spreadsheet, as `pandas.read_csv` or `read_excel` left it."""

import csv
import re
from typing import Any

import numpy as np
import pandas as pd

from cvxdcc._arguments import Array
from cvxdcc._display import listing, one_line
from cvxdcc.data.cells import is_blank
from cvxdcc.data.labels import only_counts
from cvxdcc.errors import InputError

_NO_HEADER = re.compile(r"Unnamed: \d+(_level_\d+)?|_duplicated_\d+|__UNNAMED__\d+")
_SEPARATORS = ";\t|"
_MOST_TITLES = 10  # rows above the data


def table_in(frame: pd.DataFrame) -> tuple[pd.DataFrame, Array | None]:
    """Return the table without its titles and blanks, and which rows those are if not all."""
    count = len(frame)
    frame = _regained(_split(frame))
    frame, skipped = _below_titles(_without_spare_columns(frame))
    kept = np.arange(count) >= skipped
    kept[skipped:] = ~blank_rows(frame)
    frame = frame if kept[skipped:].all() else frame.iloc[kept[skipped:]]
    _check_header(frame)
    return frame, None if kept.all() else kept


def blank_rows(frame: pd.DataFrame) -> Array:
    """Mark the rows that hold nothing, not even a label. A lone cell is a missing value."""
    rows = np.arange(len(frame))
    for position in range(frame.shape[1]):
        if len(rows):
            column = frame.iloc[:, position]
            rows = rows[_blanks(column if len(rows) == len(frame) else column.iloc[rows])]
    if frame.shape[1] < 2 or not _is_numbering(frame.index):
        rows = rows[[all(map(is_blank, _levels(label))) for label in frame.index[rows]]]
    return np.isin(np.arange(len(frame)), rows)


def _blanks(column: pd.Series) -> Array:
    if column.dtype.kind in "iubfmM":
        return column.isna().to_numpy()
    return np.fromiter(map(is_blank, column.tolist()), bool, len(column))


def _levels(label: Any) -> tuple[Any, ...]:
    return label if isinstance(label, tuple) else (label,)


def _is_numbering(index: pd.Index) -> bool:
    return index.name is None and index.dtype.kind == "i"


def _is_unnamed(name: Any) -> bool:
    return all(is_blank(part) or _NO_HEADER.fullmatch(str(part)) for part in _levels(name))


def _is_word(cell: Any) -> bool:
    """Tell a name or a unit, such as m3, from anything that may be a value, such as #N/A."""
    is_text = isinstance(cell, str) and not is_blank(cell)
    return is_text and not re.search(r"\b\d|^\s*(#|[-+]?(inf|infinity|nan)\s*$)", cell, re.I)


def _split(frame: pd.DataFrame) -> pd.DataFrame:
    """Split lines that were read with the wrong separator, and so came as one field."""
    is_indexed = not len(frame.columns) and frame.index.nlevels == 1
    if not (is_indexed or (len(frame.columns) == 1 and only_counts(frame.index))):
        return frame
    field = frame.index if is_indexed else frame.iloc[:, 0]
    separator = next((mark for mark in _SEPARATORS if mark in str(field.name)), None)
    if separator is None or not all(isinstance(line, str) for line in field):
        return frame
    names, *rows = csv.reader([str(field.name), *field], delimiter=separator)
    width = max(map(len, rows), default=0)
    if width < max(len(names), 2):
        return frame
    table = pd.DataFrame(rows, columns=[*names, *[""] * (width - len(names))], dtype=object)
    return _first_as_index(table) if is_indexed else table


def _regained(frame: pd.DataFrame) -> pd.DataFrame:
    """Under a title of one cell, pandas puts all columns but the last into the index."""
    is_implicit = len(frame.columns) == 1 and frame.index.nlevels > 1 and not any(frame.index.names)
    if not (
        len(frame)
        and is_implicit
        and all(map(_is_word, [*_levels(frame.index[0]), frame.iat[0, 0]]))
    ):
        return frame
    table = frame.reset_index().set_axis([""] * (frame.index.nlevels + 1), axis=1)
    has_labels = pd.to_numeric(table.iloc[1:, 0], errors="coerce").isna().all()
    return _first_as_index(table) if has_labels else table


def _first_as_index(table: pd.DataFrame) -> pd.DataFrame:
    return table.iloc[:, 1:].set_axis(pd.Index(table.iloc[:, 0], name=table.columns[0]))


def _without_spare_columns(frame: pd.DataFrame) -> pd.DataFrame:
    spare = [
        _is_unnamed(name) and _blanks(frame.iloc[:, j]).all()
        for j, name in enumerate(frame.columns)
    ]
    return frame.iloc[:, ~np.array(spare)] if len(frame) and any(spare) else frame


def _below_titles(frame: pd.DataFrame) -> tuple[pd.DataFrame, int]:
    """Skip titles and a row of units, and take the header from among them if there is none."""
    if not len(frame.columns) or any(dtype.kind in "iubfmM" for dtype in frame.dtypes):
        return frame, 0
    needs_names = any(map(_is_unnamed, frame.columns))
    if len(frame) and len(frame.columns) == 1 and not any(frame.index.names):  # a title of one cell
        needs_names |= all(map(_is_word, [*_levels(frame.index[0]), *frame.iloc[0]]))
    if not needs_names and len(frame.columns) < 2:
        return frame, 0
    skipped = 0
    for row, (label, cells) in enumerate(frame.head(_MOST_TITLES).iterrows()):
        is_unlabelled = _is_numbering(frame.index) or all(map(is_blank, _levels(label)))
        if needs_names and all(map(_is_word, cells)):
            _check_index(frame.index, row)
            frame, needs_names, skipped = frame.set_axis(cells.tolist(), axis=1), False, row + 1
        elif not all(_is_word(cell) or is_blank(cell) for cell in cells):
            break
        elif not needs_names:
            if not is_unlabelled:
                break
            skipped = row + 1
    return frame.iloc[skipped:], skipped


def _check_index(index: pd.Index, header: int) -> None:
    """Under a short title, an index of numbers may be a column of data, or may be meant."""
    cells = pd.Series([cell for label in index[header + 1 :] for cell in _levels(label)])
    is_unasked = not (any(index.names) or _is_numbering(index))
    if is_unasked and pd.to_numeric(cells, errors="coerce").notna().any():
        raise InputError(
            f"Row {header} holds names, so a title seems to stand above the header. Skip it with "
            f"pandas.read_csv(..., skiprows={header + 1})."
        )


def _check_header(frame: pd.DataFrame) -> None:
    """Catch the marks of a misread file that have more than one reading."""
    names = [name for name in [*frame.columns, *frame.index.names] if isinstance(name, str)]
    if len(frame.columns) <= 1 or isinstance(frame.index, pd.MultiIndex):
        numeric = len(frame.columns) > 0 and all(dtype.kind in "iuf" for dtype in frame.dtypes)
        for separator in _SEPARATORS:
            # Decimal commas cut a line into numbers, which pandas puts in the index.
            is_cut = any(separator in str(x) for top in frame.index[:1] for x in _levels(top))
            if any(name.count(separator) > (numeric and not is_cut) for name in names):
                raise InputError(
                    f"The header {one_line(listing(names), 70)} was not split into columns. "
                    f"Read the file with pandas.read_csv(..., sep={separator!r})."
                )
    for name in frame.columns:
        if _NO_HEADER.fullmatch(str(name)):
            raise InputError(
                f"Column {name!r} has no header: it may be a saved index, or come from a title. "
                "Use index_col=0 or skiprows= in pandas.read_csv, or drop or rename the column."
            )
    if len(frame) and not len(frame.columns):
        raise InputError(
            "The data have no columns. If they come from pandas.read_csv, check sep= and, for a "
            "title above the header, skiprows=."
        )
