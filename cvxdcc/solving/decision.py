"""The variables' values as one solve left them."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdcc import _cvxpy
from cvxdcc._arguments import Array
from cvxdcc._cvxpy.state import in_full
from cvxdcc._display import html_card, listing, one_line, text_card
from cvxdcc.atoms.entries import as_text
from cvxdcc.errors import LabelError

SHOWN_VARIABLES, _SHOWN_ENTRIES = 8, 10
_NOISE = 1e-7  # of a variable's largest entry, or of 10 if that is less


class Decision(Mapping[cp.Variable, Any]):
    """Maps each variable, or its name, to a copy of its value; to None if there was no decision."""

    def __init__(self, variables: Sequence[cp.Variable] = (), labels: Sequence[Any] = ()) -> None:
        """Take the present values. The first variables may have `labels`, axis by axis."""
        self._variables, self._labels = list(variables), list(labels)
        self._values = list(map(in_full, variables, _cvxpy.present_values(variables)))
        self._places = {variable.id: i for i, variable in enumerate(variables)}

    def __getitem__(self, key: cp.Variable | str) -> Any:
        places = (
            [self._places[key.id]]
            if isinstance(key, cp.Variable) and key.id in self._places
            else []
        )
        if not places:  # a name, or a variable that got a new id in a deep copy
            is_name = isinstance(key, str)
            places = [
                i for i, v in enumerate(self._variables) if v is key or (is_name and str(v) == key)
            ]
        if len(places) != 1:
            fault = "names several variables" if places[1:] else "is no variable"
            raise LabelError(
                f"{one_line(key, 60)} {fault} of the problem that was solved. Give one of the "
                f"cp.Variables themselves: {listing(map(str, self._variables))}."
            )
        value = self._values[places[0]]
        return None if value is None else value.copy()[()]

    def __iter__(self) -> Iterator[cp.Variable]:
        return iter(self._variables)

    def __len__(self) -> int:
        return len(self._variables)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Decision):
            return NotImplemented
        same = all(map(np.array_equal, self._values, other._values))
        return same and self._places == other._places

    def rows(self) -> list[tuple[str, str]]:
        """Return a line for each of the first variables that has a value."""
        labels = self._labels + [None] * SHOWN_VARIABLES
        shown = zip(self._variables, self._values, labels[:SHOWN_VARIABLES], strict=False)
        rows = [(one_line(v, 30), _line(x, own)) for v, x, own in shown if x is not None]
        more = len(self) - SHOWN_VARIABLES
        return rows + [("", f"and {more:,} more variables, in .decision")] * bool(rows and more > 0)

    def __repr__(self) -> str:
        return text_card("Decision" if self.rows() else "Decision: none", self.rows())

    def _repr_html_(self) -> str:
        return html_card("Decision" if self.rows() else "Decision: none", self.rows())


def _line(value: Array, labels: Sequence[Any] | None) -> str:
    """List a few entries whole. Of many, list the largest and count the rest."""
    sizes = np.abs(value).ravel()
    is_used = sizes > _NOISE * min(sizes.max(initial=0), 10)
    flat, labels = np.where(is_used, value.ravel(), 0), labels or [None] * value.ndim
    is_short = flat.size <= _SHOWN_ENTRIES
    if is_short and value.ndim <= 1 and not any(labels):
        return ", ".join(f"{x:.6g}" for x in flat)

    def entry(position: Any) -> str:
        place = zip(np.unravel_index(position, value.shape), labels, strict=True)
        name = ", ".join(one_line(as_text(own[i]), 30) if own else str(i) for i, own in place)
        return f"{name if value.ndim == 1 and labels[0] else f'[{name}]'}: {flat[position]:.6g}"

    used = int(is_used.sum())
    if is_short:
        return ", ".join(map(entry, range(flat.size)))
    if used <= _SHOWN_ENTRIES:
        rest = f"{'the other' if used else 'all'} {flat.size - used:,} are 0"
        return ", ".join([*map(entry, np.flatnonzero(is_used)), rest])
    largest = ", ".join(map(entry, np.argsort(-sizes, kind="stable")[:5]))
    zeros = f", of which {flat.size - used:,} are 0" * (used < flat.size)
    return f"{flat.size:,} entries{zeros}; the largest are {largest}"
