"""Two-stage models, each as a user writes it and as its extensive form by hand."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy import sparse

import cvxdcc as dcc
from benchmarks.instances import DATA, Array

MEAN_YIELDS = np.array([2.5, 3, 20])
PLANTING, PRICES, VALUES = (
    np.array([150, 230, 260]),
    np.array([238, 210]),
    np.array([170, 150, 36, 10]),
)
NEEDS = np.array([200, 240])


def harvests(count: int) -> Array:
    return MEAN_YIELDS * np.random.default_rng(0).uniform(0.8, 1.2, (count, 3))


class Farmer:
    """Birge and Louveaux's problem."""

    def __init__(self, data: Array, ambiguity: dcc.KL | None = None) -> None:
        self.data, self.yields = data, dcc.RandomParameter(data, ambiguity=ambiguity, name="yields")
        self.acres = cp.Variable(3, nonneg=True, name="acres")
        self.buy = buy = cp.Variable(2, nonneg=True, name="buy")
        self.sell = sell = cp.Variable(4, nonneg=True, name="sell")
        crop = cp.multiply(self.yields, self.acres)
        rows = [crop[:2] + buy - sell[:2] >= NEEDS, sell[2] + sell[3] <= crop[2], sell[2] <= 6000]
        trade = cp.Minimize(PRICES @ buy - VALUES @ sell)
        self.second = dcc.recourse(trade, rows, variables=[buy, sell])
        self.planting, self.land = PLANTING @ self.acres, [cp.sum(self.acres) <= 500]

    def problem(self) -> cp.Problem:
        return cp.Problem(cp.Minimize(self.planting + dcc.expectation(self.second)), self.land)

    def by_hand(self) -> cp.Problem:
        count = len(self.data)
        buy, sell = cp.Variable((count, 2), nonneg=True), cp.Variable((count, 4), nonneg=True)
        crop = self.data @ cp.diag(self.acres)
        rows = [crop[:, :2] + buy - sell[:, :2] >= NEEDS[None, :], sell[:, 2] <= 6000]
        rows += [sell[:, 2] + sell[:, 3] <= crop[:, 2], *self.land]
        return cp.Problem(cp.Minimize(self.planting + cp.mean(buy @ PRICES - sell @ VALUES)), rows)


class Shipping:
    """Capacity at each plant comes first. Shipments follow the demand, or it goes unmet."""

    def __init__(self, plants: int, markets: int, count: int) -> None:
        rng = np.random.default_rng(0)
        self.demand = rng.gamma(9, rng.uniform(1, 5, markets), (count, markets))
        self.freight = rng.uniform(1, 10, (plants, markets))
        self.capacity = cp.Variable(plants, nonneg=True)
        self.building = rng.uniform(2, 4, plants) @ self.capacity

    def problem(self) -> cp.Problem:
        ship = cp.Variable(self.freight.shape, nonneg=True)
        unmet = cp.Variable(ship.shape[1], nonneg=True)
        cost = cp.sum(cp.multiply(self.freight, ship)) + 30 * cp.sum(unmet)
        rows = [cp.sum(ship, axis=1) <= self.capacity]
        rows += [cp.sum(ship, axis=0) + unmet == dcc.RandomParameter(self.demand)]
        second = dcc.recourse(cp.Minimize(cost), rows, variables=[ship, unmet])
        return cp.Problem(cp.Minimize(self.building + dcc.expectation(second)))

    def by_hand(self) -> cp.Problem:
        (plants, markets), count = self.freight.shape, len(self.demand)
        ship = cp.Variable((count, plants * markets), nonneg=True)
        unmet = cp.Variable((count, markets), nonneg=True)
        out = ship @ sparse.kron(sparse.eye_array(plants), np.ones((markets, 1)))
        into = ship @ sparse.kron(np.ones((plants, 1)), sparse.eye_array(markets))
        cost = cp.mean(ship @ self.freight.ravel()) + 30 * cp.sum(unmet) / count
        rows = [out <= cp.outer(np.ones(count), self.capacity), into + unmet == self.demand]
        return cp.Problem(cp.Minimize(self.building + cost), rows)


@dataclass(frozen=True)
class Network:
    """Build arcs so that, nine times in ten, all the commodities can be routed together."""

    name: str
    arcs: Array  # from and to
    capacity: Array
    cost: Array
    trips: Array  # each commodity's origin and destination
    demand: Array

    @classmethod
    def published(cls, name: str) -> "Network":
        sizes, *lines = (line.split() for line in (DATA / f"{name}.ndp").read_text().splitlines())
        ends = np.cumsum([0, *map(int, sizes[1:])])
        arcs, trips, scenarios = (
            np.array(lines[a:b], float) for a, b in zip(ends, ends[1:], strict=False)
        )
        links = arcs[:, :2].astype(int) - 1
        demand = np.maximum(scenarios[:, 1:], 0)
        return cls(name, links, arcs[:, 3], arcs[:, 4], trips.astype(int) - 1, demand)

    @classmethod
    def seeded(cls, commodities: int, count: int, room: float, nodes: int = 10) -> "Network":
        """Return a dear ring that can carry anything, with shortcuts of `room` times a demand."""
        rng = np.random.default_rng(commodities + count)
        ring = np.column_stack([np.arange(nodes), (np.arange(nodes) + 1) % nodes])
        pairs = np.argwhere(~np.eye(nodes, dtype=bool))
        others = rng.permutation(pairs[(pairs[:, 1] - pairs[:, 0]) % nodes != 1])[: 5 * nodes]
        demand = rng.uniform(20, 75, commodities) * rng.triangular(0, 1, 2, (count, commodities))
        shortcuts = room * rng.uniform(15, 80, len(others))
        capacity = np.append(np.full(nodes, demand.sum(axis=1).max()), shortcuts).round()
        cost = np.append(np.full(nodes, 600), rng.integers(70, 600, len(others)))
        trips = rng.permutation(pairs)[:commodities]
        name = f"{commodities} commodities, {count} scenarios, room {room:g}"
        return cls(name, np.vstack([ring, others]), capacity, cost, trips, demand)

    def _incidence(self, pairs: Array) -> Array:
        nodes = np.arange(self.arcs.max() + 1)[:, None]
        return 1.0 * (nodes == pairs[:, 0]) - (nodes == pairs[:, 1])

    def _routes(self, flow: cp.Variable, demand: cp.Expression, build: cp.Variable) -> list:
        return [
            self._incidence(self.arcs) @ flow == self._incidence(self.trips) @ cp.diag(demand),
            cp.sum(flow, axis=1) <= cp.multiply(self.capacity, build),
        ]

    def problem(self) -> cp.Problem:
        build = cp.Variable(len(self.arcs), boolean=True)
        flow = cp.Variable((len(self.arcs), len(self.trips)), nonneg=True)
        rows = self._routes(flow, dcc.RandomParameter(self.demand), build)
        routed = dcc.recourse(None, rows, variables=[flow]).feasible
        return cp.Problem(cp.Minimize(self.cost @ build), [dcc.prob(routed) >= 0.9])

    def by_hand(self) -> cp.Problem:
        """A scenario that is given up has no demand, which needs no big-M."""
        build = cp.Variable(len(self.arcs), boolean=True)
        given_up = cp.Variable(len(self.demand), boolean=True)
        rows = [cp.sum(given_up) <= len(self.demand) // 10]
        for demand, is_out in zip(self.demand, given_up, strict=True):
            flow = cp.Variable((len(self.arcs), len(self.trips)), nonneg=True)
            rows += self._routes(flow, demand * (1 - is_out), build)
        return cp.Problem(cp.Minimize(self.cost @ build), rows)
