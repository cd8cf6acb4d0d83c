"""Reading a table's cells as numbers, in any spelling that has only one reading."""

import re
import unicodedata
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from cvxdcc._arguments import Array
from cvxdcc._display import one_line
from cvxdcc.errors import InputError

_DATE = re.compile(r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}([ T].*)?")
_WITH_POINT = re.compile(r"[-+]?([1-9]\d{0,2}([, ']\d{3})+|\d+)(\.\d+)?")
_WITH_COMMA = re.compile(r"[-+]?([1-9]\d{0,2}([. ']\d{3})+|\d+)(,\d+)?")
_IN_BRACKETS_OR_MINUS_LAST = re.compile(r"\((\d[^()]*)\)|(\d.*)-")


def as_numbers(frame: pd.DataFrame, titles: list[str] | None = None) -> Array:
    """Return a copy of a table's floats, with NaN where a cell is blank."""
    if all(isinstance(dtype, np.dtype) and dtype.kind == "f" for dtype in frame.dtypes):
        return frame.to_numpy(copy=True)
    titles = titles or [f"Column {name!r}" for name in frame.columns]
    values, mark = np.empty(frame.shape), _decimal_mark(frame)
    for position, (_, column) in enumerate(frame.items()):
        values[:, position] = _column(column, titles[position], mark)
    return values


def is_blank(cell: Any) -> bool:
    if isinstance(cell, str):
        return not cell.strip().strip("`")  # a table copied from Markdown ends in a fence
    return pd.api.types.is_scalar(cell) and bool(pd.isna(cell))


def row_name(position: int, index: pd.Index | None) -> str:
    label = position if index is None else index[position]
    plain = str(label) in (str(position), "nan", "NaT")
    return f"row {position}" if plain else f"row {position} ({label})"


def _plain(text: str) -> tuple[str, str]:
    """Return a number's text with its sign in front, and the currency that stood beside it."""
    if not text.isascii():
        text = text.replace("−", "-").replace("–", "-").replace("’", "'")
        # Only widths and spaces are evened out. In full, NFKC would turn 10² into 102.
        kinds = ("<wide>", "<noBreak>")
        text = "".join(
            unicodedata.normalize("NFKC", c)
            if unicodedata.decomposition(c).startswith(kinds)
            else c
            for c in text
        )
    currency = "".join(c for c in text if unicodedata.category(c) == "Sc")
    text = re.sub(
        rf"^([-+(]?) *{re.escape(currency)} *| *{re.escape(currency)}$", r"\1", text.strip()
    )
    negative = _IN_BRACKETS_OR_MINUS_LAST.fullmatch(text)
    return (f"-{negative[1] or negative[2]}" if negative else text), currency


def _decimal_mark(frame: pd.DataFrame) -> str:
    """Return "." or ",", if only one of them suits the whole table, and otherwise ""."""
    wordy = [column for _, column in frame.items() if column.dtype.kind not in "iubfmM"]
    cells = [cell for column in wordy for cell in column.tolist()]
    if not any(isinstance(cell, str) and "," in cell for cell in cells):
        return "."
    texts = [_plain(cell)[0] for cell in cells if isinstance(cell, str)]
    kinds = {(bool(_WITH_POINT.fullmatch(t)), bool(_WITH_COMMA.fullmatch(t))) for t in texts}
    needs_point, needs_comma = (True, False) in kinds, (False, True) in kinds
    # Beside decimal commas, pandas may have taken 19.421 for a fraction.
    has_floats = any(dtype.kind == "f" for dtype in frame.dtypes)
    has_floats |= any(isinstance(cell, float) and not is_blank(cell) for cell in cells)
    if needs_point == needs_comma or (needs_comma and has_floats):
        return ""
    return "." if needs_point else ","


def _column(column: pd.Series, title: str, mark: str) -> Array:
    if column.dtype.kind in "iubf":
        return column.to_numpy(dtype=float, na_value=np.nan)
    if column.dtype.kind == "m":
        raise InputError(f"{title} holds durations. Convert them with .dt.total_seconds().")
    numbers, currencies = np.full(len(column), np.nan), set()
    for position, cell in enumerate(column.tolist()):
        if is_blank(cell):
            continue
        try:
            numbers[position], currency = _number(cell, mark)
        except (TypeError, ValueError):
            where = f"{one_line(repr(cell), 60)} in {row_name(position, column.index)}"
            raise InputError(f"{title} holds {where}, {_why_not_a_number(cell)}") from None
        currencies.add(currency)
    if len(currencies - {""}) > 1:
        mixed = " and ".join(sorted(currencies - {""}))
        raise InputError(f"{title} holds amounts in {mixed}. Convert them to one currency.")
    return numbers


def _number(cell: Any, mark: str) -> tuple[float, str]:
    if not isinstance(cell, str):
        return float("complex" if np.iscomplexobj(cell) else cell), ""
    if mark != ",":
        with suppress(ValueError):
            return float(cell), ""
    text, currency = _plain(cell)
    if mark and {".": _WITH_POINT, ",": _WITH_COMMA}[mark].fullmatch(text):
        text = re.sub(rf"[^-\d{mark}]", "", text).replace(",", ".")
    return float(text), currency


def _why_not_a_number(cell: Any) -> str:
    text = _plain(cell)[0] if isinstance(cell, str) else ""
    if _WITH_POINT.fullmatch(text) or _WITH_COMMA.fullmatch(text):
        return (
            "in which a comma may mark decimals or thousands. Say which: pandas.read_csv(..., "
            "decimal=',', thousands='.'), or thousands=',' alone."
        )
    if _DATE.fullmatch(text) or hasattr(cell, "year"):
        return (
            "which is a date. Make the column the index (set_index or index_col= in pandas), or "
            "drop it."
        )
    if text.endswith("%"):
        return "which may be meant as a fraction or in per cent. Write the column without the sign."
    if text:
        return (
            "which is text, not a number. Drop the column or make it the index; if only this row "
            "is text (a header, a note, a missing value), drop or correct the row."
        )
    return "which is not a real number. Convert or drop it."
