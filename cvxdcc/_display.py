"""Text and HTML for the objects that users look at."""

from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

import numpy as np

# These classes keep MathJax from reading a $ in a user's label as mathematics.
_PLAIN_TEXT = "tex2jax_ignore mathjax_ignore"


class Alarm(str):
    """Text that must catch the eye. It brings both its colours, so it suits any theme."""

    style = ";background-color:#b3261e;color:#ffffff;font-weight:bold"


class Caution(str):
    """Text that deserves a second look."""

    style = ";background-color:#ffd866;color:#000000"


def one_line(thing: object, width: int = 160) -> str:
    """Return `str(thing)` on one line, with the middle cut out if it is long."""
    with np.printoptions(threshold=8, edgeitems=2, precision=4):
        text = " ".join(str(thing).split()).replace(" + -", " - ")  # CVXPY's way to print a − b
    half = (width - 5) // 2
    return text if len(text) <= width else f"{text[:half]} ... {text[-half:]}"


def listing(names: Iterable[object], most: int = 8) -> str:
    """Return the first few names, quoted and separated by commas."""
    quoted = [repr(name.item() if isinstance(name, np.generic) else name) for name in names]
    more = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + more


def number(value: Any, digits: int = 4) -> str:
    """Format a number, or an array as its range."""
    low, high = f"{np.min(value):.{digits}g}", f"{np.max(value):.{digits}g}"
    return low if low == high else f"{low} to {high}"


def text_card(title: str, rows: Sequence[tuple[str, str]]) -> str:
    """Lay out a title over aligned name and value pairs."""
    width = max((len(name) for name, _ in rows), default=0)
    return "\n".join([title, *(f"  {name:<{width}}  {value}" for name, value in rows)])


def html_card(title: str, rows: Sequence[tuple[str, str]]) -> str:
    """Lay out the same as an HTML table in which everything stays text."""
    body = "".join(f"<tr>{_cell('th', name)}{_cell('td', value)}</tr>" for name, value in rows)
    head = _cell("th", title, ' colspan="2"')
    return (
        f'<table class="{_PLAIN_TEXT}"><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>'
    )


def _cell(tag: str, text: str, more: str = "") -> str:
    style = f"text-align:left;vertical-align:top{getattr(text, 'style', '')}"
    return f'<{tag} style="{style}"{more}>{escape(text)}</{tag}>'
