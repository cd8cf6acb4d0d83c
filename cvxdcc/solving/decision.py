"""The variables' values as one solve left them."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from itertools import zip_longest
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdcc import _cvxpy, tolerances as tol
from cvxdcc._arguments import Array
from cvxdcc._cvxpy.identity import Identity, mark, unknown_origin
from cvxdcc._display import Table, html_card, listing, one_line, text_card
from cvxdcc._stored import State, Stored
from cvxdcc.atoms import DecisionRule, as_coefficients, as_text
from cvxdcc.errors import LabelError
from cvxdcc.losses.accuracy import recorded_noise

SHOWN_VARIABLES = 8
_SHOWN_ENTRIES = 10


class Decision(Stored, Mapping[cp.Variable, Any]):
    """Maps each variable, or its name, to a copy of its value; to None if there was no decision."""

    def __init__(self, variables: Sequence[cp.Variable] = (), labels: Sequence[Any] = ()) -> None:
        """Take the present values. The first variables may have `labels`, axis by axis."""
        self._variables = list(variables)
        self._labels = list(labels)
        self._values = list(map(_cvxpy.in_full, variables, _cvxpy.present_values(variables)))
        self._noise = list(map(recorded_noise, variables[:SHOWN_VARIABLES]))
        self._solved = list(map(mark, variables))  # a deep copy's variables get other ids

    def __getitem__(self, key: cp.Expression | str) -> Any:
        if array := as_coefficients(key):
            free = self[array.free]
            return None if free is None else array.filled(free).reshape(array.shape)
        value = self._values[self.position(key)]
        return None if value is None else value.copy()[()]

    def position(self, key: cp.Variable | str) -> int:
        """Return the position of the one variable that a key means."""
        positions = self._positions_of(key)
        if len(positions) != 1:
            raise LabelError(self._why_not_found(key, is_ambiguous=bool(positions)))
        return positions[0]

    def _positions_of(self, key: object) -> list[int]:
        """Return the positions of the variables that a key may mean.

        A variable is matched by its identity when solved, then by its present one, then by name.
        """
        if isinstance(key, str):
            return [i for i, solved in enumerate(self._solved) if solved.name == key]
        if not isinstance(key, cp.Variable):
            return []
        wanted = Identity.of(key)
        if wanted in self._positions:
            return [self._positions[wanted]]
        for i, variable in enumerate(self._variables):
            if variable.id == key.id and Identity.of(variable) == wanted:
                return [i]
        return [i for i, solved in enumerate(self._solved) if solved.is_namesake(wanted)]

    @cached_property
    def _positions(self) -> dict[Identity, int]:
        return {solved: i for i, solved in enumerate(self._solved)}

    def _why_not_found(self, key: object, *, is_ambiguous: bool) -> str:
        if isinstance(key, DecisionRule):
            return (
                f"{key} is a decision rule, whose value depends on the data. After a solve, "
                f"dcc.evaluate({key}, data) gives its decisions. An affine rule's .intercept and "
                ".coefficients are keys here."
            )
        fault = "names several variables" if is_ambiguous else "is no variable"
        start = f"{one_line(key, 60)} {fault} of the problem that was solved"
        names = listing(solved.name for solved in self._solved)
        if not self._solved:
            return f"{start}, or the release that stored this result kept none. Solve it again."
        if isinstance(key, cp.Variable) and Identity.of(key).origin != self._solved[0].origin:
            return (
                f"{start}, as far as another process can tell: only a name that you gave counts "
                f"there, as in cp.Variable(name='stock'). Or give a name as text: {names}."
            )
        return f"{start}. Give one of the cp.Variables themselves, or its name: {names}."

    def _state(self) -> State:
        return {
            "solved": list(map(tuple, self._solved)),
            "variables": [tuple(Identity.of(variable)) for variable in self._variables],
            "values": self._values,
            "labels": self._labels,
            "noise": self._noise,
        }

    def _restore(self, state: State) -> None:
        self._solved = [Identity(*solved) for solved in state["solved"]]
        self._variables = [Identity(*variable).variable() for variable in state["variables"]]
        self._values = state["values"]
        self._labels = state["labels"]
        self._noise = state.get("noise", [])
        for variable, value in zip(self._variables, self._values, strict=True):
            _cvxpy.store(variable, None if value is None else value.copy())

    def _upgraded(self, attributes: State) -> State:
        """Format 2 held the variables themselves, and a sparse one's value as CVXPY has it."""
        variables = attributes["_variables"]
        origin = unknown_origin()
        identities = [mark(variable, origin) for variable in variables]
        values = list(map(_cvxpy.in_full, variables, attributes["_values"]))
        labels = attributes["_labels"]
        return {"solved": identities, "variables": identities, "values": values, "labels": labels}

    def __iter__(self) -> Iterator[cp.Variable]:
        return iter(self._variables)

    def __len__(self) -> int:
        return len(self._variables)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Decision):
            return NotImplemented
        same = all(map(np.array_equal, self._values, other._values))
        return same and [x.id for x in self._solved] == [x.id for x in other._solved]

    def rows(self) -> list[tuple[str, str]]:
        """Return the name and the entries of each of the first variables that has a value."""
        shown = self._variables[:SHOWN_VARIABLES], self._values[:SHOWN_VARIABLES]
        rows = [
            (one_line(variable, 30), _entries(np.where(is_noise, 0, value), labels))
            for variable, value, labels, is_noise in zip_longest(*shown, self._labels, self._noise)
            if value is not None
        ]
        more = len(self) - SHOWN_VARIABLES
        if rows and more > 0:
            rows.append(("", f"and {more:,} more variables, in .decision"))
        return rows

    def __repr__(self) -> str:
        return text_card("Decision" if self.rows() else "Decision: none", self.rows())

    def _repr_html_(self) -> str:
        return html_card("Decision" if self.rows() else "Decision: none", self.rows())


def _entries(value: Array, labels: Sequence[Any] | None) -> str:
    """Show a few entries whole, and of many the largest. Those with labels form a table."""
    sizes = np.abs(value).ravel()
    is_nonzero = sizes > tol.DISPLAY * min(sizes.max(initial=0), 10)
    flat, labels = np.where(is_nonzero, value.ravel(), 0), labels or [None] * value.ndim
    zeros = flat.size - int(is_nonzero.sum())
    if flat.size <= _SHOWN_ENTRIES:
        if value.ndim <= 1 and not any(labels):
            return ", ".join(f"{x:.6g}" for x in flat)
        positions, remark = np.arange(flat.size), ""
    elif flat.size - zeros <= _SHOWN_ENTRIES:
        positions = np.flatnonzero(is_nonzero)
        remark = f"{'the other' if positions.size else 'all'} {zeros:,} entries are 0"
    else:
        positions = np.argsort(-sizes, kind="stable")[:5]
        remark = f"these are the largest of {flat.size:,} entries"
        remark += f", of which {zeros:,} are 0" if zeros else ""

    def name(position: Any) -> str:
        place = zip(np.unravel_index(position, value.shape), labels, strict=True)
        text = ", ".join(one_line(as_text(own[i]), 30) if own else str(i) for i, own in place)
        return text if any(labels) else f"[{text}]"

    pairs = [(name(position), f"{flat[position]:.6g}") for position in positions]
    if any(labels):
        return Table.of(pairs, remark)
    return "; ".join(filter(None, [", ".join(map(": ".join, pairs)), remark]))
