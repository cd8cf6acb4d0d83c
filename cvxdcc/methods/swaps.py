"""Choosing which scenarios of one limit to give up next, guided by the duals."""

from dataclasses import dataclass

import numpy as np

from cvxdcc._arguments import Array
from cvxdcc.data import tail
from cvxdcc.methods.limit import Limit
from cvxdcc.methods.working_set import WorkingSet


@dataclass(frozen=True)
class Prices:
    """What the last solve says that each row of a limit costs, and each binding scenario."""

    rows: Array
    scenarios: Array
    duals: Array

    @classmethod
    def of(cls, working: WorkingSet) -> "Prices":
        scenarios, rows, duals = working.binding()
        duals = np.where(duals > 1e-5 * duals.max(initial=0), duals, 0.0)
        by_row = np.bincount(rows, duals, working.limit.loss.size)
        binding, position = np.unique(scenarios[duals > 0], return_inverse=True)
        # A row that is slack now is not free for ever.
        floor = 0.03 * by_row.mean() or 1.0
        return cls(np.maximum(by_row, floor), binding, np.bincount(position, duals[duals > 0]))


def to_release(
    limit: Limit, given_up: Array, prices: Prices, count: int, rng: np.random.Generator
) -> Array:
    """Draw scenarios to give up as well: costly binding ones, then those next in line."""
    worst = limit.loss.worst()[0]
    worst[given_up] = -np.inf
    near = tail.largest(worst, min(2 * count + len(prices.scenarios), len(worst) - len(given_up)))
    scenarios = np.union1d(near, np.setdiff1d(prices.scenarios, given_up))
    odds = np.zeros(len(scenarios))
    odds[np.searchsorted(scenarios, near)] = 1 / (len(near) + np.arange(len(near))) / 4
    priced = np.isin(prices.scenarios, scenarios)
    odds[np.searchsorted(scenarios, prices.scenarios[priced])] += prices.duals[priced] / (
        prices.duals.sum() or 1
    )
    # Sorting exponential clocks draws without replacement, and is stable under tiny changes.
    clocks = rng.exponential(size=limit.loss.count)[scenarios] / odds
    return scenarios[np.argsort(clocks)[: min(count, len(scenarios) - 1) or 1]]


def readmitted(
    limit: Limit, given_up: Array, prices: Array, *, spared: Array | None = None
) -> Array:
    """Bring back the scenarios that cost least at the present x, until the rest fit the level.

    Bringing one back raises each row to its loss there, at that row's price. Scenarios in
    `spared` come back last.
    """
    loss, weights = limit.loss, limit.loss.scenarios.weights
    ceiling = np.full(loss.size, -np.inf)
    kept = np.ones(loss.count, dtype=bool)
    kept[given_up] = False
    for block, values in loss.passes():
        ceiling = np.maximum(ceiling, values[kept[block]].max(axis=0, initial=-np.inf))
    values = np.nan_to_num(loss.values(given_up), posinf=1e100, neginf=-1e100)
    ceiling = np.maximum(
        np.minimum(ceiling, 1e100),
        values.min(axis=0, initial=1e100) - 1 if not kept.any() else -1e100,
    )
    protected = np.isin(given_up, () if spared is None else spared)
    out = np.arange(len(given_up))
    while (surplus := weights[given_up[out]].sum() - tail.allowance(limit.level.read())) > 0:
        cost = np.maximum(values[out] - ceiling, 0) @ prices / weights[given_up[out]]
        step = max(int(surplus / weights[given_up[out]].max() / 8), 1)
        back = np.lexsort((cost, protected[out]))[:step]
        ceiling = np.maximum(ceiling, values[out[back]].max(axis=0))
        out = np.delete(out, back)
    return np.sort(given_up[out])
