"""Recognising a variable or a parameter after a pickle, which may come from another process.

Each process counts CVXPY's ids from 1, so neither an id nor an automatic name such as var12 tells
two leaves apart. What does is kept on the leaf itself, and travels with its pickles and copies.
"""

import os
import re
import uuid
from typing import Any, NamedTuple

import cvxpy as cp

_ORIGIN = "_cvxdcc_origin"
_LINKS = "_cvxdcc_links"
_INTERPRETER = uuid.uuid4().hex  # forked processes share it, and differ in their process ids


class Identity(NamedTuple):
    """What a variable has in common with its pickled copies, and with no other variable."""

    origin: str  # the process in which its id counts
    id: int
    name: str
    shape: tuple[int, ...]

    @classmethod
    def of(cls, variable: cp.Variable) -> "Identity":
        origin = vars(variable).get(_ORIGIN) or _this_process()
        return cls(origin, variable.id, variable.name(), variable.shape)

    def is_namesake(self, other: "Identity") -> bool:
        """Tell whether two processes gave one name, chosen by the user, to variables of a shape."""
        is_alike = self.name == other.name and self.shape == other.shape
        return is_alike and self.origin != other.origin and not re.fullmatch(r"var\d+", self.name)

    def variable(self) -> cp.Variable:
        """Return a new variable that has this identity."""
        variable = cp.Variable(self.shape, name=self.name, var_id=self.id)
        mark(variable, self.origin)
        return variable


def mark(variable: cp.Variable, origin: str | None = None) -> Identity:
    """Record a variable's origin, by default this process, unless it has one already."""
    vars(variable).setdefault(_ORIGIN, origin or _this_process())
    return Identity.of(variable)


def unknown_origin() -> str:
    return uuid.uuid4().hex


def _this_process() -> str:
    return f"{_INTERPRETER}-{os.getpid()}"


def renumber(parameter: cp.Parameter) -> None:
    """Give a loaded parameter an id that nothing in this process has."""
    parameter.id = cp.Parameter().id
    for name in [name for name in vars(parameter) if name.startswith(("_lazy", "_cvxdcc_notes"))]:
        del vars(parameter)[name]  # these caches hold the old id


class Link:
    """Lets a pickle refer to an expression of parameters without holding it.

    The referrer pickles only `arrivals`, an empty list. The parameters hold the link, so it is in
    the same pickle only if one of them is. It then adds itself to that list as it is loaded.
    """

    def __init__(self, expression: cp.Expression) -> None:
        self.expression = expression
        self.arrivals: list[Link] = []

    @classmethod
    def to(cls, expression: cp.Expression) -> "Link":
        """Return the one link to an expression."""
        holders = [vars(parameter).setdefault(_LINKS, []) for parameter in expression.parameters()]
        for known in holders[0] if holders else []:
            if known.expression is expression:
                return known
        link = cls(expression)
        for links in holders:
            links.append(link)
        return link

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.expression = state["expression"]
        self.arrivals = []
        state["arrivals"].append(self)
