"""What has been worked out about a node, kept on the node.

A model that is rolled out in a loop has each step's tree inside the next one's. With notes, the
work for a step does not grow with the steps before it.
"""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
from cvxpy.lin_ops.lin_utils import ID_COUNTER
from cvxpy.problems.problem import Cache
from cvxpy.utilities.canonical import Canonical

from cvxdcc._cvxpy.trees import arguments, bottom_up, rewrite

_ATTRIBUTE = "_cvxdcc_notes"
_SHOWN_LEVELS, _TOO_DEEP = 7, 24


class _Notes(dict[str, Any]):
    def __reduce__(self) -> tuple[Any, ...]:
        return _copied_notes, (type(self), ID_COUNTER.count)


class _ProblemNotes(_Notes):
    def __deepcopy__(self, memo: dict[int, Any]) -> _Notes:
        """Clear what a plain solve left on the copy's other parts, which are in `memo` by now."""
        for copied in memo.values():
            if isinstance(copied, Canonical):
                forget_canonical_form(copied)
            elif isinstance(copied, Cache):
                copied.invalidate()
        return _ProblemNotes()


def _copied_notes(kind: type[_Notes], next_id: int) -> _Notes:
    """Return empty notes, since the leaves of a deep copy get new ids.

    Those of a pickle keep theirs. Each process counts ids from 1, so one that loads a pickle must
    skip the ids in use, or CVXPY would take a new variable for one of the problem's.
    """
    ID_COUNTER.count = max(ID_COUNTER.count, next_id)
    return kind()


def forget_canonical_form(node: Any) -> None:
    """Drop the form that CVXPY caches on a node when it compiles it.

    A deep copy gives a leaf a new id but keeps the old one in that cache. Compiling the copy then
    aborts the interpreter.
    """
    for name in [name for name in vars(node) if name.endswith("canonical_form")]:
        delattr(node, name)


def notes(node: Any) -> dict[str, Any]:
    """Return the dictionary that lives as long as a node or a problem, and is never copied."""
    own = vars(node)
    if _ATTRIBUTE not in own:
        own.setdefault(_ATTRIBUTE, _ProblemNotes() if isinstance(node, cp.Problem) else _Notes())
    found: dict[str, Any] = own[_ATTRIBUTE]
    return found


def not_noted(root: Any, key: str) -> list[Any]:
    """List the nodes that have no such note, leaves first, without looking below one that has."""
    nodes = bottom_up(root, lambda node: [] if key in notes(node) else arguments(node))
    return [node for node in nodes if key not in notes(node)]


@dataclass(frozen=True)
class Contents:
    """The leaves below a node, by id, and the length of the longest way down."""

    variables: dict[int, cp.Variable]
    parameters: dict[int, cp.Parameter]
    height: int


def contents(root: Any) -> Contents:
    if "contents" not in notes(root):
        for node in not_noted(root, "contents"):
            below = [notes(arg)["contents"] for arg in arguments(node)]
            height = 1 + max((part.height for part in below), default=0)
            leaves = (_leaves(node, below, kind) for kind in ("variables", "parameters"))
            notes(node)["contents"] = Contents(next(leaves), next(leaves), height)
    found: Contents = notes(root)["contents"]
    return found


def _leaves(node: Any, below: list[Contents], kind: str) -> dict[int, Any]:
    if not below or getattr(type(node), kind) is not getattr(Canonical, kind):
        return {leaf.id: leaf for leaf in getattr(node, kind)()}
    tables = [table for part in below if (table := getattr(part, kind))]
    return tables[0] if len(tables) == 1 else {k: v for table in tables for k, v in table.items()}


def abridged(root: Any) -> Any:
    """Return a tree to print: the same, or if it is very deep, its top with dots for the rest."""
    if contents(root).height <= _TOO_DEEP:
        return root
    level = [root]
    for _ in range(_SHOWN_LEVELS):
        level = list({id(arg): arg for node in level for arg in arguments(node)}.values())
    deep = {id(node) for node in level if contents(node).height > 3 and contents(node).variables}
    return rewrite(root, lambda n: cp.Variable(n.shape, name="...") if id(n) in deep else None)
