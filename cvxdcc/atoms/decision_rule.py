"""`DecisionRule`: a decision that is a function of the data that have been observed so far.

Each entry may depend on some components of ξ, and on no others. That is nonanticipativity. An
affine rule has a coefficient for each such component (Ben-Tal, Goryashko, Guslitzer and Nemirovski,
2004). A rule on a scenario tree has a value for each distinct history of those components.
"""

import itertools
import math
from typing import Any, NamedTuple, Self

import cvxpy as cp
import numpy as np

from cvxdcc import _cvxpy
from cvxdcc._arguments import Array, whole_number
from cvxdcc._display import one_line, printable
from cvxdcc.atoms.checks import check_random
from cvxdcc.errors import InputError, UsageError, warn
from cvxdcc.losses import Form, Loss, as_typed, ordinary_parameters, random_parameters
from cvxdcc.losses.compiler import Compiler, Precompiled
from cvxdcc.losses.form import summation_matrix
from cvxdcc.losses.lookup import Histories, Lookup
from cvxdcc.losses.products import as_factor, product

_serial = itertools.count(1)
_KEPT = {"basis", "delay", "memory", "sees_nothing"}  # the attributes that a copy shares
_KEPT |= {"_own_shape", "_name", "_histories", "_rows", "_columns"}
_SCENARIOS_PER_COEFFICIENT = 2  # with fewer, a rule can fit nearly any sample


class Coefficients(NamedTuple):
    """An affine rule's array of coefficients, of which only the free entries are a variable."""

    free: cp.Variable
    places: Array  # of the free entries in the flattened array
    shape: tuple[int, ...]

    def filled(self, free: Array) -> Array:
        """Return the flattened array for some free entries, or a row for each row of them."""
        flat = np.zeros((*free.shape[:-1], math.prod(self.shape)))
        flat[..., self.places] = free
        return flat


def as_coefficients(key: object) -> Coefficients | None:
    """Recognise what `DecisionRule.coefficients` returned, so that it can be a result's key."""
    return _cvxpy.notes(key).get("coefficients") if isinstance(key, cp.reshape) else None


class DecisionRule(Precompiled):
    """A decision that depends on random data. Use it like a variable, inside the atoms.

    State its constraints with `always` or `prob`. After a solve, ``dcc.evaluate(rule, data)`` gives
    its decisions on any paths.

    Parameters
    ----------
    shape : int or tuple of int
    of : RandomParameter
        The data that it depends on. An expression of random parameters alone will do too, such as
        ``cp.vstack([demand, price]).T``.
    delay : int, optional
        With it, the first axis of the rule and of `of` is time, and period t sees the periods up to
        t − delay. So with 1 it is decided before its own period's data are seen. Without it, every
        entry sees all the data.
    memory : int, optional
        How many of the last of those periods it sees. By default it sees all.
    basis : {"affine", "tree"}, default "affine"
        "affine" is an intercept plus a linear function of what it sees. "tree" has a free value for
        each distinct history among the scenarios, which is the scenario-tree model.
    name : str, optional

    Examples
    --------
    >>> paths = [[10, 10, 10], [14, 8, 12], [6, 13, 9], [11, 12, 7], [9, 7, 14], [12, 9, 8]]
    >>> demand = dcc.RandomParameter(paths, support=(5, 15))
    >>> order = dcc.DecisionRule(3, demand, delay=1)
    >>> stock = cp.cumsum(order - demand)
    >>> problem = cp.Problem(cp.Minimize(dcc.expectation(cp.sum(stock))), [dcc.always(stock >= 0)])
    >>> result = dcc.solve(problem)
    >>> dcc.evaluate(order, [[7, 11, 10]]).round(2)
          0    1     2
    0  15.0  7.0  11.0
    """

    def __init__(
        self,
        shape: int | tuple[int, ...],
        of: cp.Expression,
        *,
        delay: int | None = None,
        memory: int | None = None,
        basis: str = "affine",
        name: str | None = None,
    ) -> None:
        sizes = shape if isinstance(shape, tuple | list) else (shape,)
        self._own_shape = tuple(whole_number(n, "Each size in shape", least=1) for n in sizes)
        self._name = f"rule{next(_serial)}" if name is None else str(name)
        if not (isinstance(basis, str) and basis in ("affine", "tree")):
            raise InputError(f"basis must be 'affine' or 'tree', not {one_line(basis, 40)}.")
        _check_data(of)
        self.basis, self.delay, self.memory = basis, delay, memory
        seen, paths = _seen(self._own_shape, of, delay, memory), Loss.of(of, check=True)
        each = math.prod(self._own_shape) // len(seen)
        self.sees_nothing = ~seen.any(axis=1).repeat(each)
        self._histories, self._is_warned = None, False
        counts: dict[str, Any]
        if basis == "tree":
            self._histories = Histories(paths.values(), seen, self._name)
            counts = {"values": each * int(self._histories.counts.sum())}
            self._warn_if_anticipative(self._histories.counts, seen, paths.count)
        else:
            self._rows, self._columns = np.nonzero(seen.repeat(each, axis=0))
            counts = {"intercept": self._own_shape, "free_coefficients": len(self._rows)}
        own = [cp.Variable(n, name=f"{self._name}.{key}") for key, n in counts.items() if n != 0]
        self._bind([of, *own])
        if not any(parameter.support for parameter in random_parameters(of)):
            self.warn_if_overfitted()

    def _bind(self, args: list[cp.Expression]) -> None:
        """Become the rule on these data and variables, and compile it."""
        super().__init__(*args)
        data, *own = map(Compiler().form, args)
        if self._histories is not None:
            self.form = Form.of_source(Lookup(args[1], data, self._histories))
        elif len(self._rows):
            products = product(own[1], as_factor(data).taken(self._columns), [])
            self.form = Form.total([own[0], products.summed(self._rows, self.size)])
        else:
            self.form = own[0]

    @property
    def intercept(self) -> cp.Expression:
        """The variable that an affine rule equals where all the data are 0."""
        if self._histories is not None:
            raise UsageError(
                f"{self} has a value for each history, and no intercept or coefficients. Use "
                f"dcc.evaluate({self}) for its decisions."
            )
        return self.args[1]

    @property
    def coefficients(self) -> cp.Expression:
        """An affine rule's coefficients, of shape ``shape + of.shape``, with 0 for the future."""
        shape, width = self.intercept.shape + self.args[0].shape, self.args[0].size
        if not len(self._rows):
            return cp.Constant(np.zeros(shape))
        places, ones = self._rows * width + self._columns, np.ones(len(self._rows))
        flat = summation_matrix(places, ones, self.size * width) @ self.args[2]
        array = cp.reshape(flat, shape, order="C")
        _cvxpy.notes(array)["coefficients"] = Coefficients(self.args[2], places, shape)
        return array

    def warn_if_overfitted(self, observations: int | None = None) -> None:
        """Warn, once, if an affine rule is fitted to too few scenarios.

        `observations` is the size of a training sample, if it is not fitted to all of them.
        """
        sampled = [p for p in random_parameters(self) if not p.is_exact]
        if self._is_warned or self._histories is not None or not sampled:
            return
        count, needed = len(sampled[0].weights), _SCENARIOS_PER_COEFFICIENT * len(self._rows)
        if observations is not None and sampled[0].distribution is None:
            count = observations
        if count < needed:
            self._is_warned = True
            warn(
                f"{self} has {len(self._rows):,} coefficients for {count:,} scenarios. It can fit "
                "those, and then fail out of sample. Use a shorter memory=, more observations, or "
                "dcc.always on a support, and test it with dcc.validate."
            )

    def _warn_if_anticipative(self, counts: Array, seen: Array, scenarios: int) -> None:
        """Warn if the first data that the rule sees tell all the paths apart."""
        informed = np.flatnonzero(seen.any(axis=1))
        if len(informed) > 1 and counts[informed[0]] == scenarios > 2:
            warn(
                f"No two of the {scenarios:,} paths share a history, so {self._name} can tell the "
                "future from its first observation. Give the paths of a scenario tree, or use "
                "basis='affine'."
            )

    def copy(self, args: Any = None, id_objects: Any = None) -> Self:
        if args is None:
            return self
        new = type(self).__new__(type(self))
        for name in vars(self).keys() & _KEPT:  # the rest is CVXPY's, and holds its caches
            setattr(new, name, getattr(self, name))
        new._is_warned = True
        if self._histories is not None and args[0] is not self.args[0]:
            new._histories = self._histories.trained_on(Loss.of(args[0]).values())
        new._bind(args)
        return new

    def shape_from_args(self) -> tuple[int, ...]:
        return self._own_shape

    def sign_from_args(self) -> tuple[bool, bool]:
        return False, False

    def is_convex(self) -> bool:
        return True

    is_concave = is_pwl = is_convex

    def name(self) -> str:
        return self._name

    def __repr__(self) -> str:
        options = {"delay": self.delay, "memory": self.memory}
        given = "".join(f", {key} {value}" for key, value in options.items() if value is not None)
        of, count = as_typed(self.args[0], 40), sum(arg.size for arg in self.args[1:])
        return printable(
            f"DecisionRule({self}, shape {self.shape}, {self.basis} in {of}{given}, "
            f"{count:,} variables)"
        )


def decision_rules(*trees: Any) -> list[DecisionRule]:
    """Return the rules in some expressions, but not those inside an atom of risk."""
    for node in (below for tree in trees for below in _cvxpy.not_noted(tree, "rules")):
        inside = [_cvxpy.notes(arg)["rules"] for arg in _cvxpy.arguments(node)]
        own = {id(node): node} if isinstance(node, DecisionRule) else {}
        _cvxpy.notes(node)["rules"] = own | {k: v for part in inside for k, v in part.items()}
    return list({k: v for tree in trees for k, v in _cvxpy.notes(tree)["rules"].items()}.values())


def _check_data(of: Any) -> None:
    is_random = isinstance(of, cp.Expression) and random_parameters(of)
    if not is_random or _cvxpy.contents(of).variables or ordinary_parameters(of):
        raise UsageError(
            "A DecisionRule must be of a dcc.RandomParameter, or of an expression of those with no "
            f"variable or other parameter in it, not of {one_line(of, 60)}."
        )
    check_random([of], "DecisionRule")


def _seen(shape: tuple[int, ...], of: cp.Expression, delay: Any, memory: Any) -> Array:
    """Return a mask of the entries of `of` that each period sees, as (periods, entries)."""
    if delay is None and memory is None:
        return np.ones((1, of.size), dtype=bool)
    if delay is None:
        raise InputError("memory= needs delay=, such as delay=1, to make the first axis time.")
    if not (shape and of.shape):
        raise InputError(
            f"With delay=, the first axis is time, but the rule has shape {shape} and "
            f"{as_typed(of, 60)} has {of.shape}. For one period, give the rule just the data that "
            "it sees, as in demand[:3], and leave out delay=."
        )
    delay = whole_number(delay, "delay", least=0)
    memory = math.inf if memory is None else whole_number(memory, "memory", least=0)
    ages = np.arange(shape[0])[:, None] - delay - np.arange(of.shape[0])
    return np.asarray((ages >= 0) & (ages < memory)).repeat(of.size // of.shape[0], axis=1)
