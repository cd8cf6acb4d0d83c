"""How much of the gap between CVaR and the exact optimum `refine` closes. About six minutes."""

from collections.abc import Iterator
from functools import partial

import pandas as pd

import cvxdcc as dcc
from benchmarks import instances
from benchmarks.mip_speed import textbook
from benchmarks.report import print_setting, print_table, timed, verdict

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
    packing = instances.packing(100, 1000, 40, 1, 0.05)
    ours, result = timed(lambda: dcc.solve(packing.problem(), "refine"))
    theirs, (value, _) = timed(lambda: textbook(packing, 60))
    goal = f"the textbook MIP's {value:.3f} after {theirs:.0f} s, in a tenth of that"
    met = result.value > value and ours <= theirs / 10
    yield [
        "packing, N = 1,000, n = 40 (maximise)",
        f"{result.value:.3f}",
        f"{ours:.1f} s",
        goal,
        verdict(met),
    ]
    portfolio = instances.portfolio(0, 100_000, 50)
    ours, result = timed(lambda: dcc.solve(portfolio.problem(), "refine"))
    yield [
        "portfolio, N = 100,000 (maximise)",
        f"{result.value:.6f}",
        f"{ours:.1f} s",
        "within 60 s",
        verdict(ours < 60),
    ]
    ours, result = timed(lambda: dcc.solve(instances.also_x().problem(), "refine"))
    met = result.value <= -28.754
    yield [
        "ALSO-X+ instance (minimise)",
        f"{result.value:.3f}",
        f"{ours:.1f} s",
        "ALSO-X+'s −28.754",
        verdict(met),
    ]


if __name__ == "__main__":
    print_setting()
    print_table(["model", "refine", "time", "goal", ""], large_cases())
    table = closed_gaps()
    print_table(
        ["family", "instances", "gap closed, median", "least", "refine, median", "mip, median"],
        (
            [
                name,
                len(g),
                f"{g.closed.median():.1%}",
                f"{g.closed.min():.1%}",
                f"{g.refine.median():.1f} s",
                f"{g.mip.median():.1f} s",
            ]
            for name, g in table.groupby("family", sort=False)
        ),
    )
    median, least = table.closed.median(), table.closed[~table.integer].min()
    print(f"Median of {len(table)}: {median:.1%}; goal 95%, {verdict(median >= 0.95)}")
    print(f"Least on a continuous instance: {least:.1%}; goal 80%, {verdict(least >= 0.8)}")
