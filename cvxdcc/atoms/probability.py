"""`prob`: the probability of an event, waiting to be compared with a level."""

from typing import Any, NoReturn

import cvxpy as cp
import numpy as np
import pandas as pd

from cvxdcc import _cvxpy
from cvxdcc._display import one_line
from cvxdcc.atoms.chance_constraint import ChanceConstraint
from cvxdcc.atoms.checks import check_curvature, check_random
from cvxdcc.atoms.entries import Part
from cvxdcc.atoms.measures import TailAtom
from cvxdcc.errors import UsageError
from cvxdcc.losses.random_parameter import SERIES_FIRST


def prob(*event: cp.Constraint, each: bool = False) -> "Probability":
    """Return the probability of an event, to be compared with a level.

    ``prob(c1, c2) >= p`` asks that all entries of all the inequalities hold together with
    probability at least `p`, under every distribution of the ball. ``prob(c) <= alpha`` asks that
    `c` holds with probability at most `alpha`; a tie counts as safe.

    Parameters
    ----------
    *event : cvxpy.Constraint
        Inequalities, written as for one scenario, with a `RandomParameter` in them.
    each : bool, default False
        Constrain each entry on its own. The level may then be an array, or a Series that is
        matched to the data's labels.

    Returns
    -------
    object
        Compare it with a number or a `cp.Parameter` to get a `ChanceConstraint`.

    Examples
    --------
    >>> demand = dcc.RandomParameter(np.arange(1, 101))
    >>> stock = cp.Variable()
    >>> problem = cp.Problem(cp.Minimize(stock), [dcc.prob(demand <= stock) >= 0.95])
    >>> print(f"{problem.solve():.2f}")
    98.00
    """
    parts = [c for item in event for c in (item if isinstance(item, list | tuple) else [item])]
    if not parts:
        raise UsageError("prob needs an event, as in dcc.prob(demand <= stock) >= 0.95.")
    excesses = [_excess(part) for part in parts]
    check_random(excesses, "prob")
    texts = [one_line(_cvxpy.abridged(part).name()) for part in parts]
    return Probability(list(zip(texts, excesses, strict=True)), each)


def _excess(part: Any) -> cp.Expression:
    excess = _cvxpy.excess(part)
    if excess is not None:
        return excess
    if _cvxpy.is_equality(part):
        raise UsageError(
            f"The event {one_line(part)} is an equality, which one decision can hardly meet in "
            "several scenarios. Use an inequality, or a band: cp.abs(a - b) <= width."
        )
    if isinstance(part, pd.Series | pd.DataFrame) and any(
        isinstance(x, cp.Constraint) for x in part.to_numpy().flat
    ):
        raise UsageError(SERIES_FIRST)
    if np.asarray(part, dtype=object).ndim or isinstance(part, bool | np.bool_):
        raise UsageError(
            "There is nothing random in this prob(...): the comparison was between plain numbers. "
            "Wrap the observations in dcc.RandomParameter(data) and compare that."
        )
    raise UsageError(
        f"prob takes inequalities such as demand <= stock, not {one_line(part, 80)}. "
        "The level goes outside: dcc.prob(demand <= stock) >= 0.95."
    )


def _strict(remedy: str) -> str:
    return f"A strict inequality has no best solution, so CVXPY takes none. Write {remedy}."


class Probability(cp.Constraint):
    """The result of `prob`. It poses as a constraint only to explain itself when used as one."""

    __array_ufunc__ = None  # makes `array <= prob(...)` come here
    __pandas_priority__ = 5000  # and `series <= prob(...)`

    def __init__(self, parts: list[Part], each: bool) -> None:
        self._parts, self._each = parts, bool(each)
        self._excesses = [excess for _, excess in parts]
        event = one_line(", ".join(text for text, _ in parts), 240)
        self._text = f"prob({event}{', each=True' if each else ''})"

    def __ge__(self, level: Any) -> ChanceConstraint:
        return self._constrain(self._excesses, level, ">=")

    def __le__(self, level: Any) -> ChanceConstraint:
        if not self._each and sum(excess.size for excess in self._excesses) > 1:
            raise UsageError(
                f"{self} <= alpha needs a single inequality or each=True: that at least one of "
                "several entries fails is not convex. To keep all entries safe together, write "
                "the safe event: dcc.prob(safe) >= 1 - alpha."
            )
        return self._constrain([-excess for excess in self._excesses], level, "<=")

    def _constrain(self, losses: list[cp.Expression], level: Any, sign: str) -> ChanceConstraint:
        for loss in losses:
            check_curvature(loss, "prob")
        tree = losses[0]
        if len(losses) > 1:
            tree = cp.hstack([cp.reshape(loss, loss.size, order="C") for loss in losses])
        atom = TailAtom(
            tree, level, quantile=True, joint=not self._each, complement=sign == ">=", check=True
        )
        return ChanceConstraint.of(
            atom, f"{self} {sign} {one_line(atom.risk.given, 60)}", self._parts
        )

    def __gt__(self, level: Any) -> NoReturn:
        raise UsageError(_strict(f"{self} >= {one_line(level, 60)}"))

    def __lt__(self, level: Any) -> NoReturn:
        raise UsageError(_strict(f"{self} <= {one_line(level, 60)}"))

    def _not_compared(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise UsageError(
            f"{self} must stand on the left of a comparison with >= or <=, as in "
            f"{self} >= 0.95. It cannot be an objective or part of a sum; to optimise a quantile, "
            "use dcc.value_at_risk."
        )

    args = residual = property(_not_compared)
    is_dcp = is_dgp = __array__ = __float__ = __bool__ = _not_compared
    __eq__ = __neg__ = __add__ = __radd__ = _not_compared
    __sub__ = __rsub__ = __mul__ = __rmul__ = _not_compared
    __hash__ = object.__hash__

    def __repr__(self) -> str:
        return self._text

    __str__ = __repr__
