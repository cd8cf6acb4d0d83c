"""Collecting the steps of a backtest into its tables."""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cvxdcc import _cvxpy
from cvxdcc._arguments import Array
from cvxdcc._display import listing
from cvxdcc.analysis.backtesting.outcome import Backtest, Decisions
from cvxdcc.analysis.backtesting.replay import Replay, Step, Tracked, tracked
from cvxdcc.atoms import as_text, parts, risk_atoms
from cvxdcc.atoms.evaluate import frame
from cvxdcc.errors import warn
from cvxdcc.losses.variable_labels import variable_labels
from cvxdcc.solving.decision import Decision


class Record(NamedTuple):
    """A step, with the risk levels that it used and those that the user set, as flat arrays."""

    step: Step
    used: Array
    targets: Array

    @classmethod
    def of(cls, step: Step, levels: list[Array] | None, events: list[Tracked]) -> "Record":
        """Read the user's levels now, since `update` may change them."""
        own = [event.atom.risk.alpha() for event in events]
        return cls(step, _flat(levels or own, events), _flat(own, events))


def _flat(levels: list[Array], events: list[Tracked]) -> Array:
    """A probability objective has no level, and gets NaN."""
    pairs = zip(events, levels, strict=True)
    return np.concatenate([[], *(np.ravel(a) if e.has_level else [np.nan] for e, a in pairs)])


def tabulated(replay: Replay, index: pd.Index, start: int, done: list[Record]) -> Backtest:
    """Return the outcome of the steps that are done. The first is at the position `start`."""
    steps, used, targets = zip(*done, strict=True)
    lengths = [len(step.realised) for step in steps]
    labels = index[start : start + sum(lengths)]
    periods = pd.DataFrame(
        {
            "status": np.repeat([step.status for step in steps], lengths),
            "kept": np.repeat([not step.is_solved for step in steps], lengths),
            "objective": np.repeat([step.objective for step in steps], lengths),
            "realised": np.concatenate([step.realised for step in steps]),
            "alpha": np.repeat(pd.DataFrame(np.array(used)).mean(axis=1).to_numpy(), lengths),
        },
        labels,
    )
    if periods["kept"].any():
        warn(
            f"No decision was found for {periods['kept'].sum():,} of {len(periods):,} periods "
            f"({listing(periods['status'][periods['kept']].unique())}). They keep the last "
            "decision or, if there is none yet, count as violated. See the column 'kept'."
        )
    events = tracked(replay.problem)
    violated = [np.hstack([np.empty((len(s.realised), 0), bool), *s.violated]) for s in steps]
    violations = pd.DataFrame(np.vstack(violated), labels, _columns(events))
    targets = np.array(targets)
    alphas = targets[0] + np.average(targets - targets[0], axis=0, weights=lengths)
    decisions = _decisions(replay, [step.plan for step in steps], lengths, labels)
    return Backtest(periods, violations, decisions, _events(events, alphas), start, len(index))


def _columns(events: list[Tracked]) -> pd.Index:
    """Name the inequalities by their labels, and also by their events if there are several."""
    if len(events) == 1:
        return events[0].entries.index(events[0].title)
    names = [(event.title, as_text(name)) for event in events for name in event.entries.index("")]
    return pd.MultiIndex.from_tuples(names, names=["constraint", "entry"])


def _events(events: list[Tracked], alphas: Array) -> list[tuple[str, float, list[int]]]:
    """Return `Backtest.events`. The inequalities of a joint constraint have no α of their own."""
    rows, levels, first = [], iter(alphas.tolist()), 0
    for event in events:
        columns = list(range(first, first + event.atom.loss.size))
        first, is_whole = first + len(columns), not event.atom.shape
        if is_whole:
            rows.append((event.title, next(levels), columns))
        if columns[1:] or not is_whole:
            for name, column in zip(event.entries.index(""), columns, strict=True):
                alpha = math.nan if is_whole else next(levels)
                rows.append((f"{event.title} [{as_text(name)}]", alpha, [column]))
    return rows


def _decisions(replay: Replay, plans: list[Any], lengths: list[int], labels: pd.Index) -> Decisions:
    trees, tables = [atom.tree for atom in risk_atoms(*parts(replay.problem))], []
    for position, variable in enumerate(replay.variables):
        unknown = np.full(variable.shape, np.nan)
        values = [unknown if p is None else _cvxpy.in_full(variable, p[position]) for p in plans]
        table = np.repeat(np.reshape(values, (len(plans), -1)), lengths, axis=0)
        if variable.ndim:
            tables.append(frame(table, labels, variable_labels(variable, trees), variable.shape))
        else:
            tables.append(pd.Series(table[:, 0], labels, name=str(variable)))
    return Decisions(Decision(replay.variables), tables)
