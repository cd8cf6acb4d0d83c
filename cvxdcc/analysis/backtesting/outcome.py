"""`Backtest`: the tables that `backtest` returns."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from cvxdcc._arguments import Array
from cvxdcc._display import Caution, html_card, listing, number, text_card
from cvxdcc._stored import State, Stored, with_usual_labels, without_arrow
from cvxdcc.analysis.backtesting.coverage import statistics
from cvxdcc.analysis.groups import groups
from cvxdcc.atoms import as_coefficients
from cvxdcc.atoms.evaluate import frame
from cvxdcc.solving.decision import Decision

_SHOWN = 10  # rows of the summary in the display
_COLUMNS = list(statistics(np.zeros(1, dtype=bool), 0.5))


class Decisions(Mapping[cp.Variable, Any]):
    """Maps each variable, or its name, to its value in each period."""

    def __init__(self, variables: Decision, tables: list[pd.Series | pd.DataFrame]) -> None:
        self.variables, self.tables = variables, tables

    def __getitem__(self, key: cp.Expression | str) -> Any:
        if array := as_coefficients(key):
            free, labels = self[array.free], [None] * len(array.shape)
            return frame(array.filled(free.to_numpy()), free.index, labels, array.shape)
        return self.tables[self.variables.position(key)].copy()

    def __iter__(self) -> Iterator[cp.Variable]:
        return iter(self.variables)

    def __len__(self) -> int:
        return len(self.variables)

    def __repr__(self) -> str:
        return (
            f"Decisions: a table for each of {listing(map(str, self))}, with a row for each period"
        )


@dataclass(frozen=True, repr=False, eq=False)
class Backtest(Stored):
    """The outcome of `backtest`. Its tables have a row for each period, with the data's index.

    Attributes
    ----------
    periods : pandas.DataFrame
        ``status`` and ``objective`` are those of the latest solve, and ``kept`` marks the periods
        in which that solve gave no decision, so that an earlier one was kept. ``realised`` is the
        objective under the period's own observation. ``alpha`` is the risk level that was used, or
        the mean of the levels if there are several.
    violations : pandas.DataFrame
        Whether each inequality was violated. A ``value_at_risk`` counts as violated when the loss
        exceeds it.
    decisions : mapping
        ``decisions[variable]`` is the decision in force in each period. A name is a key too.
    """

    periods: pd.DataFrame
    violations: pd.DataFrame
    decisions: Decisions
    # For each row of the summary: its name, its α, and the columns of `violations` that it covers.
    events: list[tuple[str, float, list[int]]] = field(default_factory=list)
    start: int = 0  # the position of the first period, among all the observations
    observations: int = 0

    def summary(self, by: Any = None) -> pd.DataFrame:
        """Count the violations, and test whether they agree with the risk level.

        Parameters
        ----------
        by : Series or array_like, optional
            A group for each period, such as its weekday. A Series is matched by label. An array has
            an entry for each period, or for each observation of the data.

        Returns
        -------
        pandas.DataFrame
            A row for each chance constraint, within each group. A joint constraint is followed by a
            row for each of its inequalities. The columns are `alpha`, `n`, `violations`, `risk`,
            and the 95% confidence interval from `lower` to `upper`. A small `p_coverage` is
            evidence that the risk differs from α (Kupiec's test). A small `p_independence` is
            evidence that a violation changes the next period's risk (Christoffersen's test).
        """
        if by is None:
            return self._summary(self.violations.to_numpy())
        if np.ndim(by) == 1 and len(by) == self.observations:
            is_labelled = isinstance(by, pd.Series) and self.periods.index.isin(by.index).all()
            periods = slice(self.start, self.start + len(self.periods))
            by = by if is_labelled else pd.Series(by).iloc[periods].set_axis(self.periods.index)
        name, members = groups(by, self.periods.index)
        violated = self.violations.to_numpy()
        return pd.concat({key: self._summary(violated[own]) for key, own in members}, names=[name])

    def _summary(self, violated: Array) -> pd.DataFrame:
        rows = [statistics(violated[:, own].max(axis=1), alpha) for _, alpha, own in self.events]
        names = pd.Index([name for name, *_ in self.events], name="constraint")
        return pd.DataFrame(rows, names, _COLUMNS)

    def _state(self) -> State:
        return super()._state() | {
            "periods": {name: column.to_numpy() for name, column in self.periods.items()},
            "violations": without_arrow(self.violations),
            "decisions": self.decisions.variables.__getstate__(),
            "tables": list(map(without_arrow, self.decisions.tables)),
        }

    def _restore(self, state: State) -> None:
        variables = Decision()
        variables.__setstate__(state["decisions"])
        decisions = Decisions(variables, list(map(with_usual_labels, state.pop("tables"))))
        violations = with_usual_labels(state["violations"])
        periods = pd.DataFrame(state["periods"], violations.index)
        tables = {"periods": periods, "violations": violations, "decisions": decisions}
        super()._restore(state | tables)

    def _rows(self) -> list[tuple[str, str]]:
        index, kept = self.periods.index[[0, -1]], self.periods["kept"].sum()
        first, last = index.tolist() if isinstance(index, pd.MultiIndex) else index.astype(str)
        rows = [("periods", f"{len(self.periods):,}, from {first} to {last}")]
        rows += [("no decision", Caution(f"in {kept:,} periods"))] if kept else []
        means = self.periods[["objective", "realised"]].mean()
        rows.append(("mean objective", "{:.6g} as planned, {:.6g} realised".format(*means)))
        for position, (name, row) in enumerate(self.summary().head(_SHOWN).iterrows()):
            level = "" if np.isnan(row["alpha"]) else f" (α = {number(row['alpha'])})"
            text = f"{row['risk']:.1%}{level} for {name}"
            is_too_high = row["lower"] > row["alpha"]
            rows.append(("" if position else "violated", Caution(text) if is_too_high else text))
        more = len(self.events) - _SHOWN
        return rows + ([("", f"and {more:,} more, in .summary()")] if more > 0 else [])

    def __repr__(self) -> str:
        return text_card("Backtest", self._rows())

    def _repr_html_(self) -> str:
        return html_card("Backtest", self._rows())
