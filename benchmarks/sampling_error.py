"""Rare events and confidence intervals, against laws with closed forms. About seven minutes."""

import warnings
from collections.abc import Iterator

import cvxpy as cp
import numpy as np
from scipy import stats

import cvxdcc as dcc
from benchmarks import standard_two_stage as standard
from benchmarks.report import apart, peak_megabytes, print_setting, print_table, replicate, timed
from cvxdcc.atoms import all_random_parameters

ALPHA = 1e-4
RUNS = 200


def rare_event(seed: int) -> tuple[float, float, float]:
    """Return the true risk over α of ten calibrated capacities, the seconds and the megabytes."""
    warnings.filterwarnings("ignore", "Too few observations")
    rng = np.random.default_rng(seed)
    law = stats.lognorm(rng.uniform(0.2, 0.6, 10), scale=rng.uniform(10, 1000, 10))
    demand, capacity = dcc.RandomParameter(law, rng=rng), cp.Variable(10)
    cost = rng.uniform(1, 5, 10) @ capacity
    problem = cp.Problem(cp.Minimize(cost), [dcc.prob(demand <= capacity) >= 1 - ALPHA])
    seconds = dcc.calibrate(problem, rng=rng).seconds
    return (1 - law.cdf(capacity.value).prod()) / ALPHA, seconds, peak_megabytes()


def newsvendor(seed: int) -> tuple[bool, float]:
    """Tell whether the interval covers the optimum and the plan's cost, and how wide it is."""
    rng, x = np.random.default_rng(seed), cp.Variable()
    demand = dcc.RandomParameter(stats.expon(scale=100), draws=200, rng=rng)
    problem = cp.Problem(cp.Minimize(x + 3 * dcc.expectation(cp.pos(demand - x))))
    dcc.solve(problem)
    gap, best = dcc.optimality_gap(problem, rng=rng), 100 * (1 + np.log(3))
    cost = x.value + 300 * np.exp(-x.value / 100)
    return gap["lower"] <= best <= cost <= gap["upper"], gap["gap"] / best


def joint(seed: int) -> tuple[bool, float]:
    """Do the same for three equal exponential demands. The plan is the CVaR approximation's."""
    warnings.filterwarnings("ignore", "New scenarios do not certify")
    rng, x = np.random.default_rng(seed), cp.Variable(3)
    demand = dcc.RandomParameter(stats.expon(np.zeros(3)), draws=200, rng=rng)
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [dcc.prob(demand <= x) >= 0.9])
    dcc.solve(problem)
    gap, best = dcc.optimality_gap(problem, rng=rng), 3 * stats.expon.ppf(0.9 ** (1 / 3))
    return gap["lower"] <= best <= gap["upper"], gap["gap"] / best


def coverage() -> Iterator[list[str]]:
    for name, run in ("newsvendor", newsvendor), ("joint chance constraint", joint):
        covers, widths = np.transpose(replicate(run, [(seed,) for seed in range(RUNS)]))
        figures = f"{np.median(widths):.1%}", f"{np.isinf(widths).sum()}"
        yield [name, f"{covers.sum():.0f} of {RUNS}", *figures]


def twenty_term() -> None:
    instance = standard.read(standard.DATA / "smps/20")
    problem = standard.as_problem(instance, instance.sample(200, 0))
    dcc.solve(problem)
    (demand,) = all_random_parameters(problem)
    new = {demand: instance.sample(12_000, 1)}
    seconds, gap = timed(lambda: dcc.optimality_gap(problem, data=new, rng=0, n_jobs=-1))
    print(
        f"20term: from {gap['lower']:,.0f} to {gap['upper']:,.0f}, which is "
        f"{gap['gap'] / gap['estimate']:.2%} wide, in {seconds:.0f} s"
    )


if __name__ == "__main__":
    print_setting()
    risks, seconds, megabytes = np.transpose([apart(rare_event, seed) for seed in range(20)])
    print(
        f"Rare event: the true risk was {risks.min():.2f}α to {risks.max():.2f}α, in at most "
        f"{seconds.max():.0f} s and {megabytes.max():.0f} MB\n"
    )
    print_table(["model", "intervals that cover", "median width", "infinite"], coverage())
    if (standard.DATA / "smps/20.cor").exists():
        twenty_term()
