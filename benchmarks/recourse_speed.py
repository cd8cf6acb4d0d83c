"""Two-stage models, against their extensive forms by hand. About twenty minutes."""

import sys
import warnings
from collections.abc import Iterator
from functools import partial

import cvxpy as cp
import numpy as np

import cvxdcc as dcc
from benchmarks.instances import DATA
from benchmarks.recourse_models import Farmer, Network, Shipping, harvests
from benchmarks.report import apart, peak_megabytes, print_setting, print_table, rounded, timed

PATIENCE = 120  # seconds
SOLVERS = {
    "Clarabel": {"solver": "CLARABEL"},
    "HiGHS simplex": {"solver": "HIGHS", "highs_options": {"solver": "simplex"}},
    "HiGHS interior point": {"solver": "HIGHS", "highs_options": {"solver": "ipm"}},
}
MEANS = {
    "farmer, N = 1,000": lambda: Farmer(harvests(1000)),
    "farmer, N = 30,000": lambda: Farmer(harvests(30_000)),
    "shipping, 10 × 20, N = 1,000": partial(Shipping, 10, 20, 1000),
}


def mean_rows() -> Iterator[list[str]]:
    for name, make in MEANS.items():
        ours, value = timed(lambda make=make: dcc.solve(make().problem()).value, 3)
        runs = {}
        for solver, options in SOLVERS.items():
            problem = make().by_hand()
            seconds = timed(partial(problem.solve, time_limit=PATIENCE / 4, **options))[0]
            runs |= {solver: (seconds, problem.value)} if problem.status == cp.OPTIMAL else {}
        best = min(runs, key=runs.__getitem__)
        theirs, expected = runs[best]
        # Clarabel itself stops some 1e-6 short on the larger forms.
        assert np.isclose(value, expected, rtol=1e-5)
        error = min(abs(value / found - 1) for _, found in runs.values())
        yield [
            name,
            f"{ours:.2f} s",
            f"{best}, {theirs:.2f} s",
            f"{rounded(theirs / ours, 2)}×",
            f"{error:.0e}",
        ]


def large_farmer() -> list[str]:
    seconds, result = timed(lambda: dcc.solve(Farmer(harvests(1_000_000)).problem()))
    return [
        "farmer, N = 1,000,000",
        result.status,
        f"{seconds:.1f} s",
        f"{peak_megabytes():.0f} MB",
    ]


def ending(seconds: float, value: float | None, bound: float | None, is_proven: bool) -> str:
    if value is None or not 0 < value < np.inf:
        return "no plan"
    if is_proven:
        return f"{seconds:.1f} s: {value:,.0f}, proven"
    return f"{value:,.0f}, gap {1 - (bound or 0) / value:.0%}"


def network_rows() -> Iterator[list[str]]:
    published = [Network.published(f"r04-7-{count}") for count in (16, 64) if DATA.is_dir()]
    seeded = [Network.seeded(k, 128, room) for k, room in ((10, 1), (25, 1), (10, 4), (25, 4))]
    for network in published + seeded:
        ours, result = timed(lambda x=network: dcc.solve(x.problem(), "mip", time_limit=PATIENCE))
        problem = network.by_hand()
        theirs = timed(
            partial(problem.solve, solver="HIGHS", mip_rel_gap=1e-7, time_limit=PATIENCE)
        )[0]
        is_proven, bound = (
            problem.status == cp.OPTIMAL,
            problem.solver_stats.extra_stats.mip_dual_bound,
        )
        assert not is_proven or np.isclose(result.value, problem.value, rtol=1e-6)
        ratio = f"{'' if is_proven else '> '}{rounded(theirs / ours, 2)}×"
        yield [
            network.name,
            ending(ours, result.value, result.bound, result.status == cp.OPTIMAL),
            ending(theirs, problem.value, bound, is_proven),
            ratio if result.status == cp.OPTIMAL else "",
        ]


PARTS = {
    "mean": (["model", "cvxdcc", "by hand", "speed-up", "difference"], mean_rows),
    "memory": (["model", "status", "time", "memory"], lambda: [apart(large_farmer)]),
    "network": (["network", "mip", "by hand", "speed-up"], network_rows),
}

if __name__ == "__main__":
    warnings.filterwarnings("ignore", "Solution may be inaccurate")
    print_setting()
    for part in sys.argv[1:] or PARTS:
        print_table(PARTS[part][0], PARTS[part][1]())
