"""Seeded models, and the published ones in the reference data folder where it is present."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.io import loadmat

import cvxdcc as dcc

DATA = Path(os.environ.get("CVXDCC_DATA", Path(__file__).parents[2] / "shared" / "data"))
Array = NDArray[np.float64]


@dataclass
class Instance:
    """A model with one joint chance constraint, in a form that a hand-written program can use.

    The event is `weights @ y <= limits` if `weights` (N × m × n) is given, and otherwise
    `y >= limits` with `limits` N × m.
    """

    name: str
    objective: cp.Minimize | cp.Maximize
    constraints: list[cp.Constraint]
    y: cp.Expression
    weights: Array | None
    limits: Array
    alpha: float

    def problem(self, ambiguity: dcc.Wasserstein | None = None) -> cp.Problem:
        if self.weights is None:
            event = dcc.RandomParameter(self.limits, ambiguity=ambiguity) <= self.y
        else:
            event = dcc.RandomParameter(self.weights, ambiguity=ambiguity) @ self.y <= self.limits
        return cp.Problem(self.objective, [*self.constraints, dcc.prob(event) >= 1 - self.alpha])

    def losses(self, y: cp.Expression) -> list[cp.Expression]:
        """Return, for each row, its loss in every scenario, written by hand."""
        if self.weights is None:
            return [column - y[j] for j, column in enumerate(self.limits.T)]
        return [self.weights[:, j] @ y - limit for j, limit in enumerate(self.limits)]


def packing(
    seed: int,
    count: int = 80,
    n: int = 15,
    m: int = 3,
    alpha: float = 0.1,
    *,
    binary: bool = False,
) -> Instance:
    rng = np.random.default_rng(seed)
    mean = rng.uniform(10, 50, (m, n))
    weights = mean * rng.gamma(8, 1 / 8, (count, m, n))
    x = cp.Variable(n, boolean=binary)
    profit = np.round(mean.mean(axis=0) * rng.uniform(0.8, 1.2, n))
    name = f"{'knapsack' if binary else 'packing'}-{seed}"
    limits = 0.4 * mean.sum(axis=1)
    return Instance(name, cp.Maximize(profit @ x), [x >= 0, x <= 1], x, weights, limits, alpha)


def knapsack(seed: int) -> Instance:
    return packing(seed, 60, 15, 3, 0.15, binary=True)


def covering(seed: int, count: int = 80, n: int = 15, alpha: float = 0.1) -> Instance:
    rng = np.random.default_rng(seed)
    yields = rng.uniform(0.2, 1.8, (count, 2, n)) * rng.uniform(0.5, 1.5, (2, n))
    x = cp.Variable(n)
    cost = cp.Minimize(rng.uniform(8, 12, n) @ x)
    return Instance(
        f"covering-{seed}", cost, [x >= 0, x <= 1], x, -yields, np.full(2, -n / 5), alpha
    )


def returns(count: int, n: int = 50, seed: int = 0) -> tuple[Array, Array]:
    """Return the mean returns and `count` scenarios of a five-factor model with heavy tails."""
    rng = np.random.default_rng(seed)
    mean = np.linspace(0.002, 0.02, n)
    loadings = 0.008 + 0.01 * rng.normal(size=(5, n))
    scenarios = rng.standard_t(5, (count, 5)) @ loadings + mean
    scenarios += rng.standard_t(5, (count, n)) * np.linspace(0.01, 0.08, n)
    return mean, scenarios


def portfolio(
    seed: int, count: int = 200, n: int = 20, alpha: float = 0.05, floor: float = -0.045
) -> Instance:
    mean, scenarios = returns(count, n, seed)
    x = cp.Variable(n)
    simplex = [x >= 0, cp.sum(x) == 1]
    losses, limit = -scenarios[:, None, :], np.array([-floor])
    return Instance(f"portfolio-{seed}", cp.Maximize(mean @ x), simplex, x, losses, limit, alpha)


def _transportation(name: str, cost: Array, supply: Array, demand: Array, alpha: float) -> Instance:
    flow = cp.Variable(cost.shape, nonneg=True)
    objective = cp.Minimize(cp.sum(cp.multiply(cost, flow)))
    capacity = [cp.sum(flow, axis=1) <= supply]
    return Instance(name, objective, capacity, cp.sum(flow, axis=0), None, demand, alpha)


def transportation(
    seed: int, count: int = 300, customers: int = 20, alpha: float = 0.1
) -> Instance:
    rng = np.random.default_rng(seed)
    mean = rng.uniform(50, 150, customers)
    demand = mean * rng.gamma(20, 1 / 20, (count, customers)) * rng.gamma(80, 1 / 80, (count, 1))
    cost = rng.uniform(10, 100, (8, customers))
    return _transportation(
        f"transportation-{seed}", cost, np.full(8, mean.sum() / 3), demand, alpha
    )


def lot_sizing(seed: int, count: int = 200, periods: int = 8, alpha: float = 0.1) -> Instance:
    rng = np.random.default_rng(seed)
    demand = rng.gamma(6, rng.uniform(10, 20, periods), (count, periods)).cumsum(axis=1)
    make, setup = cp.Variable(periods, nonneg=True), cp.Variable(periods, boolean=True)
    cost = rng.uniform(150, 300, periods) @ setup + 2 * cp.sum(make) + cp.sum(cp.cumsum(make))
    capacity = [make <= 400 * setup]
    return Instance(
        f"lot sizing-{seed}", cp.Minimize(cost), capacity, cp.cumsum(make), None, demand, alpha
    )


def also_x() -> Instance:
    """Return the packing instance of the ALSO-X+ authors."""
    rng = np.random.RandomState(45)
    weights, cost = rng.randint(1, 50, (1000, 1, 40)).astype(float), rng.randint(-10, -1, 40)
    x = cp.Variable(40)
    return Instance(
        "ALSO-X+", cp.Minimize(cost @ x), [x >= 0, x <= 1], x, weights, np.array([100.0]), 0.05
    )


def published_transportation(alpha: float) -> Instance:
    data = loadmat(DATA / "indtrans40-100-2000-1.mat")
    cost, supply, demand = (data[key].astype(float) for key in ("C", "theta", "train_samples"))
    return _transportation(f"indtrans-{alpha:g}", cost, supply.ravel(), demand, alpha)


def published_knapsack(name: str, *, binary: bool = False) -> Instance:
    lines = (DATA / f"ccmknap-{name}.csv").read_text().replace(",", " ").split()
    numbers = np.array(lines, dtype=float)
    n, m, count = numbers[:3].astype(int)
    profit, weights, limits = np.split(numbers[3:], [n, n + count * m * n])
    x = cp.Variable(n, boolean=binary)
    title = f"ccmknap-{name}{' binary' * binary}"
    box, weights = [x >= 0, x <= 1], weights.reshape(count, m, n)
    return Instance(title, cp.Maximize(profit @ x), box, x, weights, limits, 0.2)


def restaurant() -> Instance:
    """Return the restaurant model at the α′ of α = 0.1 and KL(0.01)."""
    demand = pd.read_csv(DATA / "restaurant_demand.csv", index_col=0).to_numpy(float)
    x = cp.Variable(7, nonneg=True)
    cost = cp.Minimize(np.array([4, 3, 5, 2, 2, 4, 6]) @ x)
    return Instance("restaurant", cost, [], x, None, demand, dcc.KL(0.01).perturbed_risk(0.1))


def published() -> list[Callable[[], Instance]]:
    """Return makers of the published instances; none, with a notice, if their folder is absent."""
    if not DATA.is_dir():
        print("The published instances are skipped: set CVXDCC_DATA to their folder.")
        return []
    return [
        restaurant,
        lambda: published_transportation(0.05),
        lambda: published_transportation(0.1),
        lambda: published_knapsack("6-10-30"),
        lambda: published_knapsack("15-10-50-1"),
        lambda: published_knapsack("6-10-30", binary=True),
        lambda: published_knapsack("15-10-50-1", binary=True),
    ]
