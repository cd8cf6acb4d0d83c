"""Reading `support=`, and keeping a random parameter's scenarios inside it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdcc import _cvxpy, tolerances as tol
from cvxdcc._arguments import Array
from cvxdcc._display import number, one_line
from cvxdcc.conic import Compilation
from cvxdcc.conic.units import guess_units
from cvxdcc.data import Conditional, Density, Discrete, Observations
from cvxdcc.data.cells import row_name
from cvxdcc.data.distributions import draw
from cvxdcc.data.observations import by_component
from cvxdcc.errors import ConvexityError, InputError, UsageError
from cvxdcc.losses.by_label import ByLabel
from cvxdcc.losses.loss import Loss
from cvxdcc.losses.random_parameter import RandomParameter
from cvxdcc.losses.supports.box import Box
from cvxdcc.losses.supports.convex_set import ConvexSet
from cvxdcc.losses.supports.support import Support
from cvxdcc.losses.text import as_typed

_ROUNDS = 100  # rejection sampling gives up if fewer than one draw in this many is accepted
_MARGIN = 10  # accepted draws that are added to the count first, to allow for sampling error
_FORMS = (
    "support must be (low, high), 'observed', or a function from a CVXPY variable to constraints, "
    "such as lambda z: [cp.norm1(z) <= 5]"
)


@dataclass(frozen=True, eq=False)
class StatedSupport:
    """The support of the random parameter `name`, as the user stated it.

    Attributes
    ----------
    set : Support
    variable, constraints
        What the user's function was given and returned, if there was one.
    """

    name: str
    set: Support
    variable: cp.Variable | None = None
    constraints: tuple[cp.Constraint, ...] = ()

    def __str__(self) -> str:
        if self.variable is None and isinstance(self.set, Box):
            return f"from {_range(self.set.low)} to {_range(self.set.high)}"
        return one_line(", ".join(map(as_typed, self.constraints)), 120)

    @cached_property
    def reserved(self) -> list[cp.Variable]:
        """Dummies that keep the constraints' further variables from being used as decisions."""
        found = {v.id: v for c in self.constraints for v in c.variables() if v is not self.variable}
        return [_cvxpy.ReservedVariable(variable, _used_twice) for variable in found.values()]

    def confined(
        self, scenarios: Observations, source: Any, rng: np.random.Generator | None
    ) -> Observations:
        """Check the observations behind some scenarios, and return scenarios inside the support.

        `source` is the distribution or the `Conditional` that gave them, and `rng` drew them.
        """
        if source is None or isinstance(source, Discrete):
            self.check(scenarios if source is None else source.outcomes)
            return scenarios
        if isinstance(source, Conditional | Density):
            self.check(source.observations)
        if rng is None:
            return self.moved_inside(scenarios)
        values = self.drawn(scenarios.values, source, rng)
        return scenarios.taken(np.arange(len(values)), values)

    def moved_inside(self, scenarios: Observations) -> Observations:
        """Return the `projected` scenarios under their own labels."""
        return scenarios.taken(np.arange(len(scenarios.values)), self.projected(scenarios.values))

    def check(self, seen: Observations) -> None:
        """Refuse observations outside the support, naming the first."""
        rows = np.flatnonzero(self.excludes(seen.values))
        if len(rows) and not isinstance(self.set, Box):  # rounding alone may have put them outside
            rows = rows[self._is_far(seen.values[rows])]
        if not len(rows):
            return
        point = seen.values[rows[0]]
        fault = f"violates {self}"
        if isinstance(self.set, Box):
            k = int(self.set.excluded(point.reshape(1, -1)).argmax())
            entry = zip(np.unravel_index(k, point.shape), seen.axes, strict=True)
            labels = ", ".join(str(i) if axis is None else repr(axis[i]) for i, axis in entry)
            bounds = f"[{self.set.low[k]:.12g}, {self.set.high[k]:.12g}]"
            fault = (
                f"has {point.flat[k]:.12g}{labels and f' at {labels}'}, which is not in {bounds}"
            )
        others = f" So are {len(rows) - 1:,} more." if rows[1:].size else ""
        raise InputError(
            f"An observation of {self.name} is outside its support: "
            f"{row_name(rows[0], seen.index)} {fault}.{others} Widen the support, or drop those "
            "observations."
        )

    def projected(self, values: Array) -> Array:
        """Return the scenarios with those outside moved to the nearest points of the support."""
        table, is_outside = values.reshape(len(values), -1).copy(), self.excludes(values)
        if is_outside.any():
            self._check_not_empty()
            table[is_outside] = self.set.projected(table[is_outside], _units(table))
        return table.reshape(values.shape)

    def drawn(self, first: Array, distribution: Any, rng: np.random.Generator) -> Array:
        """Return as many draws as the `first` ones, conditional on the support, by rejection.

        A density may hardly ever draw a point of a thin support, and its draws are then projected.
        """
        count, kept = len(first), [first[~self.excludes(first)]]
        while (found := sum(map(len, kept))) < count:
            if (found + _MARGIN) * _ROUNDS <= len(kept) * count:
                if isinstance(distribution, Density):
                    return self.projected(first)
                self._check_not_empty()
                raise InputError(
                    f"Hardly any draws of {self.name} are in its support, {self}. Widen the "
                    "support, or use a law that is truncated to it, such as scipy.stats.truncnorm."
                )
            more = draw(distribution, count, rng).values
            kept.append(more[~self.excludes(more)])
        return np.concatenate(kept)[:count]

    def excludes(self, values: Array) -> Array:
        """Return a mask of the points outside the support.

        It evaluates the user's constraints or, if those have variables of their own, projects.
        """
        table = values.reshape(len(values), -1)
        if isinstance(self.set, Box):
            return np.asarray(self.set.excluded(table).any(axis=1))
        equalities = [c.expr for c in self.constraints if _cvxpy.is_equality(c)]
        excesses = [_cvxpy.excess(c) for c in self.constraints if not _cvxpy.is_equality(c)]
        excesses += [own for side in equalities for own in (side, -side)]
        own = [self.variable]
        if any(x is None or list(map(id, x.variables())) != list(map(id, own)) for x in excesses):
            return self._is_far(values)
        points = RandomParameter(np.array(values), name=self.name)
        trees = (_cvxpy.rewrite(x, lambda n: points if n is own[0] else None) for x in excesses)
        return np.any([Loss.of(tree).violated()[:, 0] for tree in trees], axis=0)

    def _is_far(self, values: Array) -> Array:
        """Return a mask of the points whose distance from the support is above a solver's error."""
        self._check_not_empty()
        table = values.reshape(len(values), -1)
        units = _units(table)
        distances = np.abs(self.set.projected(table, units) - table)
        return np.asarray((distances > tol.OPTIMALITY * (units + np.abs(table))).any(axis=1))

    def _check_not_empty(self) -> None:
        """Any observation inside shows that without a solve, so this is asked only if need be."""
        if isinstance(self.set, ConvexSet) and self.set.is_empty():
            raise InputError(
                f"The support of {self.name} is empty: no point meets {self}. Widen it."
            )


def read_support(given: Any, seen: Observations, name: str) -> StatedSupport:
    """Check `support=` for data with the shape and the labels of `seen`."""
    if isinstance(given, StatedSupport):
        return given
    if callable(given):
        return _of_function(given, seen, name)
    if not (isinstance(given, tuple | list) and len(given) == 2):
        raise UsageError(f"{_FORMS}, not {one_line(given, 60)}.")
    if isinstance(given, list) and all(isinstance(x, tuple) and len(x) == 2 for x in given):
        raise UsageError(
            f"support={one_line(given, 60)} looks like a pair of bounds for each component. Write "
            "(low, high), with an array of the lower bounds and one of the upper bounds."
        )
    ends = (sign * np.inf if end is None else end for end, sign in zip(given, (-1, 1), strict=True))
    low, high = (by_component(end, seen, "support=", name) for end in ends)
    if np.isnan([low, high]).any():
        raise InputError(f"The support of {name} has a bound that is NaN. For no bound, use inf.")
    is_empty = (low > high) | (low == np.inf) | (high == -np.inf)
    if is_empty.any():
        k = is_empty.argmax()
        raise InputError(
            f"The support of {name} is empty: component {k} has the lower bound {low[k]:g} and the "
            f"upper bound {high[k]:g}. Write support=(low, high)."
        )
    return StatedSupport(name, Box(low, high))


class _Outcome(ByLabel, cp.Variable):
    """The variable that the user's function is given, which has the data's labels."""


def _of_function(function: Callable[..., Any], seen: Observations, name: str) -> StatedSupport:
    """Have CVXPY compile the user's constraints. Those that are all bounds give a box."""
    labelled, variable = (
        kind(seen.values.shape[1:], name=name) for kind in (_Outcome, cp.Variable)
    )
    labelled.observations = seen
    given = function(labelled)
    constraints = tuple(given) if isinstance(given, list | tuple) else (given,)
    for constraint in constraints:
        _check_constraint(constraint, name)
    constraints = tuple(
        _cvxpy.rewrite(c, lambda n: variable if n is labelled else None) for c in constraints
    )
    flat = cp.reshape(variable, variable.size, order="C")
    compilation = Compilation(cp.Constant(0), constraints, [flat])
    program, own = compilation.program, compilation.vectors.column
    low, high, is_bound = program.bounds()
    # A square gives a rotated cone, whose two sides may be in very different units.
    sizes = abs(program.A) @ guess_units(program) + np.abs(program.b)
    cones, rotation = program.cones.without_rotated()
    rotation = rotation @ program.cones.row_scaling(program.cones.balanced(sizes))
    A, others = rotation @ program.A, np.setdiff1d(np.arange(program.width), own)
    stated = ConvexSet(A[:, own], A[:, others], rotation @ program.b, cones)
    is_box = is_bound.all() and (low <= high).all()
    support = Box(low[own], high[own]) if is_box else stated
    return StatedSupport(name, support, variable, constraints)


def _check_constraint(constraint: Any, name: str) -> None:
    if not isinstance(constraint, cp.Constraint):
        raise UsageError(f"{_FORMS}. This one returns {one_line(constraint, 60)}.")
    start = f"The support of {name} has the constraint {as_typed(constraint)}"
    if constraint.parameters():
        raise InputError(
            f"{start}, which holds a parameter. A support is fixed: use the parameter's .value, "
            "and make a new RandomParameter for each value."
        )
    if not constraint.is_dcp() or any(map(_cvxpy.is_integer, constraint.variables())):
        raise ConvexityError(
            f"{start}, which is not convex. Use the convex hull: a constraint that is linear in "
            "the data holds on a set exactly if it holds on that set's convex hull."
        )


def _used_twice(variable: str) -> UsageError:
    return UsageError(
        f"{variable} is both in a support's constraints and in the problem. A support cannot "
        "depend on a decision. If it only helps to describe the set, give the support a variable "
        "of its own."
    )


def _units(table: Array) -> Array:
    """Return a unit of distance for each component: its spread, or else its size, or else 1."""
    sizes = np.abs(table).max(axis=0)
    spreads = np.where(table.std(axis=0) > tol.ROUNDING * sizes, table.std(axis=0), sizes)
    return np.where(spreads > 0, spreads, 1.0)


def _range(bounds: Array) -> str:
    return number(bounds[0]) if (bounds == bounds[0]).all() else one_line(bounds, 50)
