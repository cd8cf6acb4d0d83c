"""`Loss`: the function g(x, ξ) on its scenarios, which is all that a method sees of an event.

The package's docstring has an example. In names here, a `row` is an inequality, that is, an entry
of g. Arrays of values have the shape (scenarios, inequalities).
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from cvxdcc import _cvxpy
from cvxdcc._arguments import Array
from cvxdcc.data import blocks, scattered, spread, tail, typical
from cvxdcc.errors import InputError, TooLargeError, warn
from cvxdcc.losses.accuracy import Accuracy
from cvxdcc.losses.compiler import Compiler, has_stages, nonlinear_atoms
from cvxdcc.losses.form import Form, Shared, Term, distinct_pairs
from cvxdcc.losses.nonlinear import Nonlinear
from cvxdcc.losses.random_parameter import random_parameters
from cvxdcc.losses.scenarios import Batch, Scenarios
from cvxdcc.losses.text import as_typed
from cvxdcc.losses.tolerance import tolerance

_SLOW_IN_CVXPY = 500  # scenarios from which copying an atom, at milliseconds each, gets a warning
_SLOW_IN_NUMPY = 50_000  # the same for evaluating an atom in a loop
_WHOLE_COLUMNS = 2**21  # numbers that `columns` yields at once: more take more memory
_PLAIN_SCENARIOS = 1_000_000  # plain CVXPY is refused from this many scenarios,
_PLAIN_COEFFICIENTS = 20_000_000  # or above this many coefficients, at some 200 bytes each
_PROBED = 100  # scenarios from which typical sizes are estimated: more are slower
_THINNING = 32  # one scenario in this many bounds the mean tolerance: more are slower, but tighter


class GroupMeans(NamedTuple):
    """The arguments with which `Form.expression` gives a mean for each group of scenarios."""

    batch: Batch
    scenarios: Array
    rows: Array
    mix: sparse.csr_array


@dataclass(frozen=True, eq=False)
class Loss:
    """A vector g(x, ξ) on N scenarios. Inequality j holds in scenario i if gⱼ(x, ξᵢ) ≤ 0.

    It gives CVXPY expressions for chosen scenarios, and NumPy values. The values are those at the
    variables' present values, unless `at` has chosen another point.

    Attributes
    ----------
    form : Form
        The function g.
    scenarios : Scenarios
        The ξᵢ and their probabilities.
    point : mapping
        Values for the shared sources, which replace their present ones.
    accuracy : callable, optional
        Gives the `Accuracy` of each of those values, if they came from a solve.
    tolerance_above : ndarray or float, optional
        Values above this have their tolerance subtracted. See `less_tolerance`.
    """

    form: Form
    scenarios: Scenarios
    point: Mapping[Shared, Array] = field(default_factory=dict)
    accuracy: Callable[[Shared], Accuracy] | None = None
    tolerance_above: Array | float | None = None

    @classmethod
    def of(cls, tree: cp.Expression, *, check: bool = False) -> "Loss":
        """Compile an expression. With `check`, warn of slow atoms and refuse undefined data."""
        parameters = random_parameters(tree)
        for parameter in parameters:
            parameter.notice_large_edits()
        loss = cls(Compiler().form(tree), Scenarios.paired(parameters))
        for atom in nonlinear_atoms(loss.form) if check else ():
            loss._warn_if_slow(atom)
            if all(argument.is_numeric for argument in atom.arguments):
                loss._check_finite(atom)
        return loss

    @property
    def size(self) -> int:
        """The number of inequalities."""
        return self.form.size

    @property
    def count(self) -> int:
        """The number of scenarios."""
        return self.scenarios.count

    def rows(self, rows: Array | list[int]) -> "Loss":
        """Return the loss of these inequalities."""
        return self._taken(self.form.taken(np.asarray(rows)), rows)

    def row(self, row: int) -> "Loss":
        """Return the loss of one inequality. Its form is cached, so its cuts can be found again."""
        notes, key = _cvxpy.notes(self.form), f"row {row}"
        if key not in notes:
            notes[key] = self.form.taken(np.array([row]))
        return self._taken(notes[key], [row])

    def _taken(self, form: Form, rows: Array | list[int]) -> "Loss":
        above = self.tolerance_above
        above = above[rows] if isinstance(above, np.ndarray) else above
        return replace(self, form=form, tolerance_above=above)

    def scaled(self, factors: Array | float) -> "Loss":
        return replace(self, form=self.form.scaled(factors))

    def shifted(self, margins: Array) -> "Loss":
        """Return the loss with a constant added to each inequality."""
        return self.plus(Form.constant(margins))

    def plus(self, form: Form) -> "Loss":
        return replace(self, form=Form.total([self.form, form]))

    def less(self, slack: Shared) -> "Loss":
        """Return the loss with a scalar source subtracted from every inequality."""
        everywhere = Form.of_source(slack).taken(np.zeros(self.size, dtype=int))
        return self.plus(everywhere.scaled(-1.0))

    def on(self, scenarios: Scenarios) -> "Loss":
        """Return the same function on other scenarios."""
        return replace(self, scenarios=scenarios)

    def at(
        self, point: Mapping[Shared, Array], accuracy: Callable[[Shared], Accuracy] | None = None
    ) -> "Loss":
        """Return the loss that is evaluated at these values of the shared sources."""
        return Loss(self.form, self.scenarios, point, accuracy)

    def less_tolerance(self, above: Array | float = 0.0) -> "Loss":
        """Return the loss minus its tolerance, which is positive exactly where it is violated.

        A tolerance is costly to compute, so it is subtracted only from values that exceed `above`.
        """
        return replace(self, tolerance_above=above)

    def expression(self, scenarios: Array, rows: Array) -> cp.Expression:
        """Return inequality `rows[i]` in scenario `scenarios[i]`, for each i, as a CVXPY vector."""
        used, position = np.unique(scenarios, return_inverse=True)
        return self.form.expression(self.scenarios.batch(used), position, rows)

    def table(self, count: int | None = None) -> cp.Expression:
        """Return the first `count` scenarios, or all, in CVXPY, as (inequalities, scenarios)."""
        batch = self.scenarios.batch(slice(count))
        flat = self.form.expression(batch, *all_pairs(batch.count, self.size))
        return cp.reshape(flat, (self.size, batch.count), order="F")

    def mean(self, count: int | None = None) -> cp.Expression:
        """Return Σᵢ wᵢ·g(x, ξᵢ) as a CVXPY vector.

        With `count`, the sum has only that many scenarios. It is then a small placeholder with the
        same variables and curvature as the mean.
        """
        weights = self.scenarios.weights[:count]
        if self.form.is_separable:
            batch = self._averaged(sparse.csc_array(weights[None, :]), np.arange(len(weights)))
            return self.form.expression(batch, *all_pairs(1, self.size))
        return self.table(count) @ weights

    def grouped(self, scenarios: Array, rows: Array, weights: Array, groups: Array) -> GroupMeans:
        """Aggregate the scenarios of a separable loss into a weighted mean for each group.

        For each i, inequality `rows[i]` in scenario `scenarios[i]` belongs to group `groups[i]`,
        counted from 0, with the weight `weights[i]`. The members of a group that have the same
        inequality become one averaged scenario, and `mix` averages those within each group.
        """
        group, row, cell = distinct_pairs(groups, rows)
        mass = np.bincount(cell, weights)
        cells = np.arange(len(group))
        within = sparse.csc_array((weights / mass[cell], cell, np.arange(len(cell) + 1)))
        across = sparse.csr_array((mass / np.bincount(group, mass)[group], (group, cells)))
        return GroupMeans(self._averaged(within, scenarios), cells, row, across)

    def averaged(self, scenarios: Array) -> Batch:
        """Return one averaged scenario, in which a separable loss equals its mean over these."""
        weights = self.scenarios.weights[scenarios]
        return self._averaged(sparse.csc_array(weights[None, :] / weights.sum()), scenarios)

    def _averaged(self, shares: sparse.csc_array, scenarios: Array) -> Batch:
        """Return the batch whose features are `shares` @ (the features in these scenarios).

        `shares` is (averaged scenarios, len(scenarios)).
        """
        means = {f: np.zeros((shares.shape[0], f.size)) for f in self.form.features()}
        for block in blocks(len(scenarios), self.width):
            batch = self.scenarios.batch(scenarios[block])
            for feature in means:
                means[feature] += shares[:, block] @ batch[feature]
        return Batch(shares.shape[0], {}, known=means)

    def values(self, scenarios: Array | slice = slice(None)) -> Array:
        """Return the values, as (scenarios, inequalities). They are ∞ outside an atom's domain."""
        return self._evaluate(self.batch(scenarios))

    def batch(self, scenarios: Array | slice, shared: dict[Any, Any] | None = None) -> Batch:
        """Return these scenarios as a batch, in which forms are evaluated at this loss's point."""
        batch = self.scenarios.batch(scenarios, dict(self.point) if shared is None else shared)
        batch.accuracy = self.accuracy
        return batch

    def batches(self) -> Iterator[tuple[slice, Batch]]:
        """Yield consecutive slices of the scenarios with their batches, which bounds the memory."""
        shared = dict(self.point)
        return ((block, self.batch(block, shared)) for block in blocks(self.count, self.width))

    def passes(self) -> Iterator[tuple[slice, Array]]:
        """Yield the same slices with their values, as (scenarios, inequalities)."""
        return ((block, self._evaluate(batch)) for block, batch in self.batches())

    def mean_values(self) -> Array:
        """Return the mean of each inequality's loss."""
        weights = self.scenarios.weights
        return np.sum([weights[block] @ values for block, values in self.passes()], axis=0)

    def max_values(self) -> Array:
        """Return each inequality's largest loss over the scenarios."""
        return np.max([values.max(axis=0) for _, values in self.passes()], axis=0)

    def columns(self) -> Iterator[tuple[Array, Array]]:
        """Yield a few inequalities at a time, with their values as (all scenarios, those few)."""
        for part in blocks(self.size, self.count, _WHOLE_COLUMNS):
            rows = np.arange(self.size)[part]
            loss = self if len(rows) == self.size else self.rows(rows)
            table = np.empty((len(rows), self.count))
            for block, values in loss.passes():
                table[:, block] = values.T
            yield rows, table.T

    def tails(
        self, levels: Array, *, above: Array | float, without: Array | None = None
    ) -> Iterator[tuple[Array, tail.Tails]]:
        """Yield a few inequalities at a time, with the upper tails of their losses at `levels`.

        Inequalities whose loss never exceeds `above` are left out. `without` lists discarded
        pairs, each as scenario · size + inequality, which belong to no tail.
        """
        highest = np.max([values.max(axis=0) for _, values in self.passes()], axis=0)
        exceeding = np.flatnonzero(highest > above)
        for part, table in self.rows(exceeding).columns():
            rows = exceeding[part]
            if without is not None:
                scenarios, own = np.divmod(without[np.isin(without % self.size, rows)], self.size)
                table[scenarios, np.searchsorted(rows, own)] = -np.inf
            yield rows, tail.Tails(table, self.scenarios.weights, levels[rows])

    def worst(self) -> tuple[Array, Array]:
        """Return each scenario's largest loss, and the inequality that attains it."""
        largest = np.empty(self.count)
        row = np.zeros(self.count, dtype=np.int32)
        for block, values in self.passes():
            if self.size > 1:
                row[block] = values.argmax(axis=1)
                values = np.take_along_axis(values, row[block, None], axis=1)
            largest[block] = values[:, 0]
        return largest, row

    def typical_tolerance(self) -> Array:
        """Return each inequality's median tolerance, for tests that concern no single scenario."""
        return typical(self._tolerances(scattered(self.count, _PROBED)))

    def least_mean_tolerance(self) -> Array:
        """Return a lower bound on each inequality's mean tolerance: the sum over a subsample."""
        some = np.unique(scattered(self.count, _PROBED + self.count // _THINNING))
        total = np.zeros(self.size)
        for part in blocks(len(some), self.width):
            total += self.scenarios.weights[some[part]] @ self._tolerances(some[part])
        return total

    def _tolerances(self, scenarios: Array) -> Array:
        batch = self.batch(scenarios)
        with np.errstate(all="ignore"):
            return tolerance(self.form, batch, batch[self.form])

    def typical_spread(self) -> Array:
        """Return the typical distance of each inequality's loss from its median, on a subsample."""
        with np.errstate(all="ignore"):
            return spread(self.values(scattered(self.count, 10 * _PROBED)))

    def violated(self, *, each: bool = False, on: Scenarios | None = None) -> Array:
        """Return a mask of the violated scenarios: (scenarios, 1) for the joint event.

        With `each` it is (scenarios, inequalities). `on` gives out-of-sample scenarios to test.
        """
        loss = self if on is None else self.on(replace(on, like=self.scenarios))
        failed = np.empty((loss.count, self.size if each else 1), dtype=bool)
        for block, values in loss.less_tolerance().passes():
            above = values > 0
            failed[block] = above if each else above.any(axis=1, keepdims=True)
        return failed

    @property
    def width(self) -> int:
        """The length of the longest vector that evaluating one scenario needs."""
        return max(self.scenarios.width, *(form.size for form in self.form.nested()))

    @property
    def extensive_size(self) -> tuple[int, int]:
        """About how many rows and coefficients a risk measure needs on all the scenarios.

        A sum of variables counts as one in each scenario, since `LossWriter` gives it a column.
        """
        rows, each, once = self.size, 3 * self.size, 0
        for form in self.form.nested():
            shared = [term for term in form.terms if isinstance(term.source, Shared)]
            rows += form.size
            once += _coefficients(shared)
            each += sum(len(distinct_pairs(term.row, term.p).first) for term in shared)
            each += _coefficients([t for t in form.terms if not t.is_separable]) + form.size
        return self.count * rows, self.count * each + once

    def _evaluate(self, batch: Batch) -> Array:
        with np.errstate(all="ignore"):
            values = self.form.evaluate(batch)
        if np.isnan(values.max(initial=0)):  # outside an atom's domain the event does not hold
            values[np.isnan(values)] = np.inf
        if self.tolerance_above is not None:
            self._subtract_tolerance(values, batch, values > self.tolerance_above)
        return values

    def _subtract_tolerance(self, values: Array, batch: Batch, marked: Array) -> None:
        """Subtract their tolerances from the marked values, in place.

        If few scenarios are marked, only theirs are computed. That does not apply to second stages,
        whose solutions are cached only for the whole batch.
        """
        scenarios = np.flatnonzero(marked.any(axis=1))
        is_few = 2 * len(scenarios) <= batch.count and not has_stages(self.form)
        if len(scenarios):
            part, index = (batch.taken(scenarios), scenarios) if is_few else (batch, slice(None))
            with np.errstate(all="ignore"):
                values[index] -= tolerance(self.form, part, values[index]) * marked[index]

    def check_size(self) -> None:
        """Refuse a loss that is too large for CVXPY to write out for every scenario."""
        expanded: dict[Form, int] = {}  # CVXPY repeats an atom wherever it is used
        for form in _cvxpy.bottom_up(self.form, Form.arguments):
            inner = sum(expanded[argument] for argument in form.arguments())
            expanded[form] = _coefficients(form.terms) + inner
        entries = expanded[self.form] + 3 * self.size
        if self.count >= _PLAIN_SCENARIOS or self.count * entries > _PLAIN_COEFFICIENTS:
            raise TooLargeError(
                f"Plain CVXPY would write out all {self.count:,} scenarios, with about "
                f"{self.count * entries:,} coefficients. It takes fewer than {_PLAIN_SCENARIOS:,} "
                f"scenarios, and at most {_PLAIN_COEFFICIENTS:,} coefficients. Use "
                "dcc.solve(problem), which keeps only the scenarios that matter."
            )

    def _warn_if_slow(self, atom: Nonlinear) -> None:
        is_data = all(argument.is_numeric for argument in atom.arguments)
        slow_values = not atom.batches_values and self.count >= _SLOW_IN_NUMPY
        if slow_values or not (is_data or atom.batches_expression or self.count < _SLOW_IN_CVXPY):
            warn(
                f"{as_typed(atom.node)} cannot be vectorised over the scenarios, so it is copied "
                f"for each of the {self.count:,} scenarios. That is correct but slow: write it "
                "with elementwise atoms, sums, max or norms, or use fewer scenarios."
            )

    def _check_finite(self, atom: Nonlinear) -> None:
        """Refuse data outside the domain of an atom that holds only data."""
        for block, values in replace(self, form=Form.of_feature(atom)).passes():
            undefined = np.flatnonzero(~np.isfinite(values).all(axis=1))
            if len(undefined):
                rows = self.scenarios.rows
                position = block.start + undefined[0]
                raise InputError(
                    f"{as_typed(atom.node)} is not finite in row "
                    f"{position if isinstance(rows, slice) else rows[position]} of the data. "
                    "Drop the rows outside the function's domain, or rewrite the term."
                )


def _coefficients(terms: list[Term]) -> int:
    """Return how many coefficients some terms have in one scenario, without their arguments."""
    atoms = (term.source for term in terms if isinstance(term.source, Nonlinear))
    return sum(len(term.row) for term in terms if term.source) + sum(a.entries for a in atoms)


def all_pairs(count: int, size: int) -> tuple[Array, Array]:
    """Return the scenarios and the inequalities of all count · size pairs, scenario by scenario."""
    return np.arange(count).repeat(size), np.tile(np.arange(size), count)
