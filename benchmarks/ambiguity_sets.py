"""Wasserstein balls and the worst-case mean, against RSOME and by hand. About ten minutes."""

import sys
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import cvxpy as cp
import numpy as np
import rsome
from rsome import dro, eco_solver
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax

import cvxdcc as dcc
from benchmarks import instances
from benchmarks.instances import Array, Instance
from benchmarks.report import print_setting, print_table, rounded, timed

RADIUS, FLOOR, ALPHA = 0.002, -0.045, 0.05
SEEDS = (100, 101, 102)
PATIENCE = 60  # seconds


def ours_cvar(mean: Array, returns: Array, ball: dcc.Wasserstein | None) -> float:
    x = cp.Variable(len(mean), nonneg=True)
    safe = dcc.prob(dcc.RandomParameter(returns, ambiguity=ball) @ x >= FLOOR) >= 1 - ALPHA
    return dcc.solve(cp.Problem(cp.Maximize(mean @ x), [cp.sum(x) == 1, safe])).value


def rsome_cvar(mean: Array, returns: Array, norm: int) -> float:
    """Write the ball as RSOME's scenario-wise ambiguity set, with a distance for each scenario."""
    model = dro.Model(len(returns))
    xi, moved = model.rvar(len(mean)), model.rvar()
    ball = model.ambiguity()
    for i, row in enumerate(returns):
        ball[i].suppset(rsome.norm(xi - row, norm) <= moved)
    ball.exptset(rsome.E(moved) <= RADIUS)
    ball.probset(model.p == 1 / len(returns))
    x, t = model.dvar(len(mean)), model.dvar()
    model.maxinf(mean @ x, ball)
    model.st(x >= 0, x.sum() == 1)
    model.st(rsome.E(rsome.maxof(FLOOR - xi @ x - t, 0)) + ALPHA * t <= 0)
    model.solve(*[eco_solver] * (norm == 2), display=False)
    return model.get()


def cvar_rows() -> Iterator[list[str]]:
    mean, returns = instances.returns(100_000)
    plain = timed(partial(ours_cvar, mean, returns, None), 7)[0]
    for norm in (1, 2):
        ball = dcc.Wasserstein(RADIUS, norm=norm)
        ours = timed(partial(ours_cvar, mean, returns, ball), 7)[0]
        yield [
            f"100,000 × 50, {norm}-norm",
            f"{ours:.3f} s",
            f"no ambiguity, {plain:.3f} s",
            f"{plain / ours:.2f}×",
        ]
    for norm in (1, 2):
        count, last = 50, None
        while (run := timed(partial(rsome_cvar, mean, returns[:count], norm)))[0] <= PATIENCE:
            last, count = (count, *run), int(1.5 * count)
            if run[0] > PATIENCE / 1.5:
                break
        assert last is not None
        count, theirs, value = last
        ball = dcc.Wasserstein(RADIUS, norm=norm)
        ours, own = timed(partial(ours_cvar, mean, returns[:count], ball), 7)
        assert np.isclose(own, value, rtol=1e-4)
        yield [
            f"{count:,} × 50, {norm}-norm",
            f"{ours:.3f} s",
            f"RSOME, {theirs:.0f} s",
            f"{rounded(theirs / ours, 2)}×",
        ]


def ours_mean(returns: Array, radius: float) -> float:
    x = cp.Variable(returns.shape[1], nonneg=True)
    loss = -dcc.RandomParameter(returns, ambiguity=dcc.KL(radius)) @ x
    return dcc.solve(
        cp.Problem(cp.Minimize(dcc.worst_case_expectation(loss)), [cp.sum(x) == 1])
    ).value


def slsqp_mean(returns: Array, radius: float) -> float:
    """Minimise the smooth dual λ·d + λ·log mean exp(L/λ), with its gradient, in per cent."""
    n = returns.shape[1]

    def dual(point: Array) -> tuple[float, Array]:
        losses = -100 * (returns @ point[:n]) / point[n]
        rate, weights = radius + logsumexp(losses) - np.log(len(losses)), softmax(losses)
        return point[n] * rate, np.append(-100 * weights @ returns, rate - weights @ losses)

    ones = np.append(np.ones(n), 0)
    budget = {"type": "eq", "fun": lambda point: ones @ point - 1, "jac": lambda point: ones}
    settings = {"bounds": [(0, 1)] * n + [(1e-3, None)], "options": {"ftol": 1e-9, "maxiter": 500}}
    start = np.append(np.full(n, 1 / n), 5)
    return minimize(dual, start, jac=True, method="SLSQP", constraints=budget, **settings).fun / 100


def mean_rows() -> Iterator[list[str]]:
    for count in (10_000, 100_000):
        returns = instances.returns(count)[1]
        (ours, own), (theirs, value) = (
            timed(partial(f, returns, 0.05), 9) for f in (ours_mean, slsqp_mean)
        )
        assert np.isclose(own, value, rtol=1e-5)
        yield [
            f"KL mean, {count:,} × 50",
            f"{ours:.3f} s",
            f"SLSQP, {theirs:.3f} s",
            f"{theirs / ours:.2f}×",
        ]


def restaurant(days: int) -> Instance:
    whole = instances.restaurant()
    return replace(whole, name=f"restaurant, {days} days", limits=whole.limits[:days], alpha=0.1)


def by_hand(instance: Instance, radius: float, seconds: float) -> tuple[float, float]:
    """Return the value and gap of Ho-Nguyen, Kılınç-Karzan, Küçükyavuz and Lee's program."""
    demand, y, count = instance.limits, instance.y, len(instance.limits)
    most = int(np.ceil(instance.alpha * count - 1e-9)) - 1
    quantiles = np.sort(demand, axis=0)[-most - 1]
    i, j = np.nonzero(demand > quantiles)
    z, r, t = (
        cp.Variable(count, boolean=True),
        cp.Variable(count, nonneg=True),
        cp.Variable(nonneg=True),
    )
    reach = radius / (instance.alpha - most / count)
    rows = [instance.alpha * t >= radius + cp.sum(r) / count, cp.sum(z) <= most, y - quantiles >= t]
    rows += [y[j] - demand[i, j] + cp.multiply(demand[i, j] - quantiles[j], z[i]) >= t - r[i]]
    problem = cp.Problem(
        instance.objective, [*instance.constraints, *rows, reach * (1 - z) >= t - r]
    )
    problem.solve(solver="HIGHS", mip_rel_gap=1e-7, time_limit=seconds)
    return problem.value, problem.solver_stats.extra_stats.mip_gap


def exact_rows() -> Iterator[list[str]]:
    for instance in (restaurant(200), restaurant(765)) if instances.DATA.is_dir() else ():
        problem = instance.problem(dcc.Wasserstein(0.05))
        ours, result = timed(partial(dcc.solve, problem, "mip", time_limit=2 * PATIENCE))
        theirs, (value, gap) = timed(partial(by_hand, instance, 0.05, 2 * PATIENCE))
        ends = [
            f"{v:.6g}, gap {g:.1%}"
            for v, g in ((result.value, 1 - result.bound / result.value), (value, gap))
        ]
        yield [instance.name, f"{ours:.1f} s: {ends[0]}", f"{theirs:.1f} s: {ends[1]}"]


def refine_rows() -> Iterator[list[str]]:
    families = [
        (partial(instances.packing, count=40), 0.01),
        (partial(instances.covering, count=50), 0.01),
        (partial(instances.portfolio, count=60), 0.0005),
        (partial(instances.transportation, count=100), 0.05),
        (partial(instances.lot_sizing, count=100), 0.2),
    ]
    cases = [[(make(seed), radius) for seed in SEEDS] for make, radius in families]
    cases += [[(restaurant(200), r) for r in (0.02, 0.05, 0.2)]] if instances.DATA.is_dir() else []
    for family in cases:
        closed, seconds = [], []
        for instance, radius in family:
            table = dcc.compare(
                instance.problem(dcc.Wasserstein(radius, norm=1)), time_limit=PATIENCE
            )
            cvar, refined, exact = table["objective"]
            assert (table["status"] == "optimal").all(), table
            closed.append(
                (cvar - refined) / (cvar - exact) if abs(cvar - exact) > 1e-6 * abs(exact) else 1
            )
            seconds.append(table["seconds"])
        times = np.median(seconds, axis=0)
        yield [
            family[0][0].name,
            ", ".join(f"{c:.1%}" for c in closed),
            *(f"{t:.1f} s" for t in times[1:]),
        ]


PARTS = {
    "cvar": (["size", "cvxdcc", "against", "speed-up"], cvar_rows),
    "mean": (["size", "cvxdcc", "against", "speed-up"], mean_rows),
    "exact": (["model", "mip", "by hand"], exact_rows),
    "refine": (["model", "gap closed by refine", "refine", "mip"], refine_rows),
}

if __name__ == "__main__":
    print_setting()
    for part in sys.argv[1:] or PARTS:
        print_table(PARTS[part][0], PARTS[part][1]())
