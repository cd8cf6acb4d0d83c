"""A small relaxation of a CVaR limit, which grows until it is exact at its own optimum.

A scenario is in one of three places:

- left out, on the guess that it lies below the threshold t;
- on its own, with some of its rows;
- in a group that enters by its mean, which is exact if the group lies on one side of t.

Whatever the guesses, the result is a relaxation. Growth only refines it, so it ends.
"""

from dataclasses import replace
from enum import Enum, auto

import cvxpy as cp
import numpy as np

from cvxdcc._arguments import Array
from cvxdcc.data import tail
from cvxdcc.data.tables import scattered
from cvxdcc.methods.limit import Limit
from cvxdcc.modeling.linear import Unknowns
from cvxdcc.modeling.loss import Loss

_NONE = np.empty(0, dtype=int)


class Guess(Enum):
    """How near the optimum the variables' present values are."""

    NONE = auto()
    ROUGH = auto()
    CLOSE = auto()


class WorkingSet:
    """The scenarios and rows of one limit that the solver sees."""

    def __init__(self, limit: Limit) -> None:
        self.limit, self._loss, self._level = limit, limit.loss, limit.level.read()
        self._weights = limit.loss.scenarios.weights
        self._given_up = _NONE if limit.given_up is None else limit.given_up
        # At or below the lightest weight CVaR is the maximum, and needs no threshold.
        self._is_hard = self._level <= tail.allowance(self._weights.min())
        self._can_group = self._loss.form.is_separable and not self._is_hard
        # About as many scenarios bind as the loss has unknowns. Sparse rows cost little.
        self.is_rhs = self._loss.form.is_separable and self._loss.form.random_part().is_numeric
        self._band = 2 * Unknowns([self._loss.form]).size + 20
        if self.is_rhs and self._loss.size > 1:
            self._band += 200 + int(min(self._level * self._loss.count, 60 * self._loss.size))
        self._pairs = _NONE  # scenario × rows + row, sorted
        self._members = self._member_rows = self._groups = _NONE
        self._ranking: tuple[Array, Array] | None = None
        self.is_complete = False
        self.rows: cp.Constraint | None = None  # the last program's rows for `_pairs`
        self.priced: cp.Constraint | None = None  # the constraint whose duals price the limit

    @property
    def size(self) -> int:
        return len(self._pairs) + int(self._groups.max(initial=-1)) + 1

    @property
    def is_small(self) -> bool:
        """Whether the whole limit costs less than several rounds on a part of it."""
        entries = self._loss.count * self._loss.size
        return entries <= 4 * self._band + 400 or self._loss.count <= 2

    def fill(self) -> None:
        """Take every row of every scenario."""
        kept = np.setdiff1d(np.arange(self._loss.count), self._given_up)
        self._take_whole(kept)
        self._members = self._member_rows = self._groups = _NONE
        self.is_complete = True

    def _spread(self) -> None:
        """Start without a solution: a few whole scenarios, and enough weight for a tail."""
        kept = np.setdiff1d(np.arange(self._loss.count), self._given_up)
        chosen = kept[scattered(len(kept), max(2 * self._band // self._loss.size, 2))]
        self._take_whole(chosen)
        rest = np.setdiff1d(kept, chosen)
        if self._can_group:
            self._members, self._member_rows, self._groups = rest, rest % self._loss.size, 0 * rest
        elif not self._is_hard:
            heaviest, edge = tail.split(self._weights[rest], self._weights[rest], self._level)
            self._take_whole(rest[np.append(heaviest, edge)])

    @property
    def needs_point(self) -> bool:
        """Whether the scenarios that matter can only be guessed from a solution."""
        if self.is_small or (self._is_hard and self.is_rhs):
            return False
        tail_is_short = self._level * self._loss.count <= self._band
        return not (self.is_rhs and (tail_is_short or self._loss.size == 1))

    def start(self, guess: Guess) -> None:
        """Choose the first scenarios, around the present x if that is worth anything."""
        if self._is_hard and self.is_rhs:
            self._take_tops()
            self.is_complete = True
        elif self.is_small and not (
            self._is_hard and guess is Guess.CLOSE and self._loss.count > 2 * self._band
        ):
            self.fill()
        elif guess is not Guess.NONE:
            if guess is Guess.ROUGH:  # a subsample misplaces about this many scenarios
                self._band = max(
                    self._band, int(np.sqrt(self._band * self._level * self._loss.count))
                )
            self._centre(self._loss)
        elif self.needs_point:
            self._spread()
        elif self._loss.size == 1:
            self._centre(replace(self._loss, form=self._loss.form.offset()))
        else:
            self._take_tops()

    def _take_tops(self) -> None:
        """Take each row's worst right-hand sides, which do not depend on x."""
        offsets = replace(self._loss, form=self._loss.form.offset())
        mass = 0.0 if self._is_hard else self._level
        for row in range(self._loss.size):
            values = offsets.rows([row]).values()[:, 0]
            values[self._given_up] = -np.inf
            above, edge = tail.split(values, self._weights, mass)
            # The first row brings a whole tail, so that the threshold is bounded.
            top = np.append(above, edge)[
                : None if row == 0 else 3 * self._band // self._loss.size + 1
            ]
            self._take(top, row + 0 * top)

    def _centre(self, guide: Loss) -> None:
        """Start from the present x, keeping its ranking of the scenarios for later widening."""
        self._ranking = self._worst(guide)
        self._ties = self._closest_rows()
        alone = self._take_band()
        if self._loss.size > 1:
            self._take_near(alone, self._loss.values(alone), self._band + 2 * self._loss.size)

    def _closest_rows(self) -> Array:
        """List the tail's scenarios with their two worst rows, the nearest ties first."""
        assert self._ranking is not None
        if self._loss.size == 1 or not self._can_group:
            return np.empty((0, 3), dtype=int)
        above, _ = tail.split(self._ranking[0], self._weights, self._level)
        sample = above[-max(2**22 // self._loss.size, 1) :]
        values = self._loss.values(sample)
        leading = np.argpartition(values, -2, axis=1)[:, -2:]
        with np.errstate(invalid="ignore"):
            gap = np.diff(np.take_along_axis(values, leading, axis=1))[:, 0]
        return np.column_stack([sample, leading])[np.argsort(gap, kind="stable")]

    def _take_band(self) -> Array:
        """Take the scenarios near the VaR on their own, and the rest of the tail in groups."""
        assert self._ranking is not None
        worst, row = self._ranking
        above, _ = tail.split(worst, self._weights, self._level)
        count = min(len(above) + self._band, self._loss.count - len(self._given_up))
        order = tail.largest(worst, count)
        grouped = max(len(above) - self._band, 0) if self._can_group else 0
        alone = order[grouped:]
        self._take(alone, row[alone])
        tied = self._ties[: self._band // 2]
        self._take(tied[:, 0].repeat(2), tied[:, 1:].ravel())
        distance = np.arange(grouped, 0, -1)  # groups widen away from the VaR
        groups = (8 * np.log1p(distance / self._band)).astype(int)
        self._set_members(order[:grouped], row[order[:grouped]], groups)
        return alone

    def _set_members(self, scenarios: Array, rows: Array, groups: Array) -> None:
        free = np.isin(scenarios, self._pairs // self._loss.size, invert=True)
        self._members, self._member_rows = scenarios[free], rows[free]
        self._groups = _renumbered(groups[free])

    def constraints(self) -> list[cp.Constraint]:
        scenarios, rows = np.divmod(self._pairs, self._loss.size)
        if not len(scenarios):
            return []
        losses = self._loss.expression(scenarios, rows)
        if self._is_hard:
            self.rows = self.priced = losses <= 0
            return [self.rows]
        alone, position = np.unique(scenarios, return_inverse=True)
        weights = self._weights[alone]
        if len(self._members):
            member_weights = self._weights[self._members]
            grouped = self._loss.grouped(
                self._members, self._member_rows, member_weights, self._groups
            )
            means = self._loss.form.expression(*grouped)
            losses = cp.hstack([losses, means])
            position = np.append(position, len(alone) + np.arange(means.size))
            weights = np.append(weights, np.bincount(self._groups, member_weights))
        self._threshold, self._excess = cp.Variable(), cp.Variable(len(weights), nonneg=True)
        excess = self._excess if len(position) == len(weights) else self._excess[position]
        self.rows = losses - self._threshold <= excess
        self.priced = self._threshold + (weights / self._level) @ self._excess <= 0
        return [self.priced, self.rows]

    def binding(self) -> tuple[Array, Array, Array]:
        """Return the scenario, row and dual of each entry of the last program; duals may be 0."""
        scenarios, rows = np.divmod(self._pairs, self._loss.size)
        duals = None if self.rows is None else self.rows.dual_value
        return (
            scenarios,
            rows,
            np.zeros(len(rows)) if duals is None else np.ravel(duals)[: len(rows)],
        )

    def grow(self) -> bool:
        """Mend the guesses that the present x proves wrong. Return False if the limit holds."""
        if self.is_complete:
            return False
        worst, row = self._worst(self._loss)
        violation = tail.cvar(worst, self._weights, self._level)
        if violation <= 0:
            return False
        noise = 1e-3 * self._loss.tolerance()
        if violation <= noise.min():
            return False
        threshold = 0.0 if self._is_hard else float(self._threshold.value)
        height, slack = worst - threshold, noise[row]
        before = self.size, len(self._members)

        alone = np.unique(self._pairs // self._loss.size)
        ceiling = np.zeros(len(alone)) if self._is_hard else self._excess.value[: len(alone)]
        missed = height > slack
        missed[alone] = missed[self._members] = False
        wrong = np.append(np.flatnonzero(missed), self._misplaced_members(height, slack, row))
        # Those nearest the threshold are likeliest to bind; a hard limit is led by the worst.
        urgency = -np.abs(height[wrong]) if self._can_group else height[wrong]
        room = 2 * self._band if self._can_group or self._is_hard else self._band + len(alone)
        chosen = wrong[tail.largest(urgency, room)]
        can_widen = self._ranking is not None and self._can_group and self._band < self._loss.count
        if can_widen and len(wrong) > 3 * room:
            # x strayed far, so the band was too narrow to hold it, and says little of the optimum.
            self._band *= 3
            self._take(chosen, row[chosen])
            self._take_band()
            return True
        if self._loss.size > 1:
            self._take_violated(alone, threshold + ceiling, noise)
        self._take(chosen, row[chosen])
        if self._loss.size > 1 and self._is_hard:
            self._take_violated(chosen, np.zeros(len(chosen)), noise)
        if self._can_group and len(wrong):
            self._regroup(wrong, chosen, row)
        return bool(len(wrong)) or (self.size, len(self._members)) != before

    def _misplaced_members(self, height: Array, slack: Array, row: Array) -> Array:
        """Return the members that keep their group's mean from being exact."""
        members = self._members
        above = height[members] > slack[members]
        in_active_group = np.bincount(self._groups, above)[self._groups] > 0
        below = height[members] < -slack[members]
        return members[(in_active_group & below) | (above & (row[members] != self._member_rows))]

    def _regroup(self, wrong: Array, alone: Array, row: Array) -> None:
        """Split the wrongly placed off their groups, but for those that now stand alone."""
        group = np.full(self._loss.count, -1, dtype=np.int32)
        group[self._members] = 2 * self._groups + 2
        group[wrong] = np.where(group[wrong] < 0, 0, group[wrong] + 1)
        group[alone] = -1
        rows = row.copy()
        rows[self._members] = self._member_rows
        rows[wrong] = row[wrong]
        self._members = np.flatnonzero(group >= 0)
        self._member_rows, self._groups = rows[self._members], _renumbered(group[self._members])

    def _worst(self, loss: Loss) -> tuple[Array, Array]:
        worst, row = loss.worst()
        worst[self._given_up] = -np.inf
        return worst, row

    def _take(self, scenarios: Array, rows: Array) -> None:
        entries = (scenarios * self._loss.size + rows)[~np.isin(scenarios, self._given_up)]
        self._pairs = np.union1d(self._pairs, entries)

    def _take_whole(self, scenarios: Array) -> None:
        rows = np.arange(self._loss.size)
        self._take(scenarios.repeat(len(rows)), np.tile(rows, len(scenarios)))

    def _take_near(self, scenarios: Array, values: Array, count: int) -> None:
        """Take each row's worst scenarios, and the rows that are nearest to leading theirs."""
        top = np.argsort(-values, axis=0)[:2]
        self._take(scenarios[top].ravel(), np.indices(top.shape)[1].ravel())
        with np.errstate(invalid="ignore"):
            lag = np.nan_to_num(values - values.max(axis=1, keepdims=True), nan=0.0)
        near = tail.largest((values if self._is_hard else lag).ravel(), len(scenarios) + count)
        self._take(scenarios[near // self._loss.size], near % self._loss.size)

    def _take_violated(self, scenarios: Array, ceiling: Array, noise: Array) -> None:
        """Take the rows that rise above what the program allowed their scenario."""
        over = self._loss.values(scenarios) - ceiling[:, None] - noise
        inside = np.isin(
            scenarios[:, None] * self._loss.size + np.arange(over.shape[1]), self._pairs
        )
        over[inside] = -np.inf
        top = over.argmax(axis=0) * over.shape[1] + np.arange(over.shape[1]) if len(over) else _NONE
        chosen = np.append(top, tail.largest(over.ravel(), 2 * self._band + len(scenarios)))
        chosen = chosen[over.ravel()[chosen] > 0]
        self._take(scenarios[chosen // self._loss.size], chosen % self._loss.size)


def _renumbered(labels: Array) -> Array:
    return np.cumsum(np.bincount(labels) > 0)[labels] - 1
