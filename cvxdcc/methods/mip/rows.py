"""Sorting a chance limit's rows by what the exact program needs for them."""

from dataclasses import dataclass, replace

import numpy as np

from cvxdcc._arguments import Array
from cvxdcc.data import tail
from cvxdcc.data.tables import typical
from cvxdcc.engine.limit import Limit
from cvxdcc.losses.form import Form, Term
from cvxdcc.losses.nonlinear import Nonlinear

_OUTLIER = 1e4  # times a ladder's ordinary heights


@dataclass(frozen=True)
class Ladder:
    """A row's scenarios that may be given up, worst first, and their right-hand sides.

    The heights have one more entry, the quantile, which the row must always cover.
    """

    scenarios: Array
    heights: Array
    ceiling: float  # a step above this would hide the others from a solver

    @property
    def has_outliers(self) -> bool:
        return bool(self.heights[0] > self.ceiling)

    def tamed(self) -> "Ladder":
        return replace(self, heights=np.minimum(self.heights, self.ceiling))


class Rows:
    """A chance limit, split into rows y(x) + h(ξ) ≤ 0 (`rhs`) and all others (`general`)."""

    def __init__(self, limit: Limit, *, is_goal: bool = False) -> None:
        """The risk of a goal is to be minimised, so its binaries are always needed."""
        self._is_goal = is_goal
        self.level, self.weights = limit.level.read(), limit.loss.scenarios.weights
        self.count = limit.loss.count
        loss = replace(limit.loss, form=_without_maxima(limit.loss.form))
        is_general = ~loss.form.additive_rows()
        self.rhs = loss.rows(np.flatnonzero(~is_general))
        self.general = loss.rows(np.flatnonzero(is_general))
        lightest_first = np.cumsum(np.sort(self.weights))
        self.most_given_up = int(
            np.searchsorted(lightest_first, tail.allowance(self.level), "right")
        )

    @property
    def is_quantile(self) -> bool:
        """Whether the limit needs no binaries, being a bound at a quantile."""
        return self.rhs.size == 1 and self.general.size == 0 and not self._is_goal

    @property
    def kept(self) -> int:
        """The number of scenarios × rows that go into the program."""
        if self.is_quantile or self.most_given_up in (0, self.count):
            return 0
        return self.most_given_up * self.rhs.size + self.count * self.general.size

    def ladders(self) -> list[Ladder]:
        """Return a ladder for each row of `rhs`."""
        offsets, ladders = replace(self.rhs, form=self.rhs.form.offset()), []
        for row in range(offsets.size):
            values = offsets.rows([row]).values()[:, 0]
            above, edge = tail.split(values, self.weights, self.level)
            above = above[values[above] > values[edge]]
            ordinary = values[edge] - values[values <= values[edge], None]
            size = typical(ordinary)[0] or abs(values[edge]) or np.inf
            heights = values[np.append(above, edge)]
            ladders.append(Ladder(above, heights, values[edge] + _OUTLIER * size))
        return ladders


def _without_maxima(form: Form) -> Form:
    """Write a + max(b, c) ≤ 0 as two rows, so that |ξ − x| ≤ r shows its right-hand sides."""
    nonlinear = [term for term in form.terms if isinstance(term.source, Nonlinear)]
    per_row = np.bincount(
        np.concatenate([[0], *(t.row + 1 for t in nonlinear)]), minlength=form.size + 1
    )[1:]
    for term in nonlinear:
        alone = np.flatnonzero(per_row[term.row] == 1)
        branches = _branches(term.picked(alone, term.row[alone])) if len(alone) else None
        if branches is None:
            continue
        others = Form(form.size, [t for t in form.terms if t is not term]).taken(term.row[alone])
        untouched = form.taken(np.setdiff1d(np.arange(form.size), term.row[alone]))
        split = [
            Form.total([others, branch.scaled(term.coefficient[alone])]) for branch in branches
        ]
        return _without_maxima(Form.stacked([untouched, *split]))
    return form


def _branches(term: Term) -> list[Form] | None:
    """Return the forms of which the term's atom is the maximum (or the minimum, negated)."""
    atom = term.source
    assert isinstance(atom, Nonlinear)
    is_maximum = atom.leaning and (atom.leaning * term.coefficient >= 0).all()
    return atom.branches(term.c) if is_maximum and term.feature is None else None
