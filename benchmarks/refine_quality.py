"""How much of the gap between CVaR and the exact optimum `refine` closes. About three minutes."""

from collections.abc import Callable, Iterator
from functools import partial

import cvxpy as cp
import pandas as pd

import cvxdcc as dcc
from benchmarks import field_models, instances
from benchmarks.mip_speed import textbook
from benchmarks.report import print_setting, print_table, timed

SEEDS = range(100, 104)
FAMILIES = (
    instances.packing,
    instances.covering,
    instances.portfolio,
    instances.transportation,
    instances.lot_sizing,
    instances.knapsack,
)


def closed_gaps() -> pd.DataFrame:
    rows = []
    seeded = [partial(family, seed) for family in FAMILIES for seed in SEEDS]
    for instance in (make() for make in [*seeded, *instances.published()]):
        problem = instance.problem()
        cvar, refined, exact = (dcc.solve(problem, m) for m in ("cvar", "refine", "mip"))
        assert exact.status == "optimal"
        assert refined.reports[0].satisfied
        gap = cvar.value - exact.value
        closed = (cvar.value - refined.value) / gap if abs(gap) > 1e-7 * abs(exact.value) else 1.0
        family = instance.name.split("-")[0] + " binary" * instance.name.endswith("binary")
        rows.append((family, problem.is_mixed_integer(), closed, refined.seconds, exact.seconds))
    return pd.DataFrame(rows, columns=["family", "integer", "closed", "refine", "mip"])


def large_cases() -> Iterator[list[str]]:
    def row(name: str, build: Callable[[], cp.Problem], digits: int, rival: str) -> list[str]:
        seconds, result = timed(lambda: dcc.solve(build(), "refine"))
        return [name, f"{result.value:.{digits}f} in {seconds:.1f} s", rival]

    packing = instances.packing(100, 1000, 40, 1, 0.05)
    seconds, (value, _) = timed(lambda: textbook(packing, 60))
    rival = f"the textbook MIP: {value:.3f} in {seconds:.0f} s"
    yield row("packing, N = 1,000, n = 40 (maximise)", packing.problem, 3, rival)
    portfolio = instances.portfolio(0, 100_000, 50)
    seconds, result = timed(lambda: dcc.solve(portfolio.problem()))
    rival = f"CVaR: {result.value:.6f} in {seconds:.1f} s"
    yield row("portfolio, N = 100,000 (maximise)", portfolio.problem, 6, rival)
    yield row("ALSO-X+ instance (minimise)", instances.also_x().problem, 3, "ALSO-X+: -28.754")
    if instances.published():
        text = (instances.DATA / "portfolio_5_100_300_1.txt").read_text()
        build, by_hand = field_models.mean_variance(text)
        seconds, value = timed(by_hand, 5)
        rival = f"CVaR by hand: {value:.5f} in {seconds:.2f} s"
        yield row("mean and variance, 100 stocks (minimise)", build, 5, rival)


if __name__ == "__main__":
    print_setting()
    print_table(["model", "refine", "against"], large_cases())
    table = closed_gaps()
    print_table(
        ["family", "instances", "gap closed, median", "least", "refine, median", "mip, median"],
        (
            [
                name,
                len(g),
                f"{g.closed.median():.1%}",
                f"{g.closed.min():.1%}",
                f"{g.refine.median():.2f} s",
                f"{g.mip.median():.2f} s",
            ]
            for name, g in table.groupby("family", sort=False)
        ),
    )
    print(f"Median of {len(table)}: {table.closed.median():.1%}")
    print(f"Least on a continuous instance: {table.closed[~table.integer].min():.1%}")
