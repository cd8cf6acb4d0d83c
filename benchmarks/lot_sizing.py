"""Lot sizing from a histogram: what each divergence costs, and whether it keeps the promise.

About five minutes. To spread the replications over machines, call `main` inside
`joblib.parallel_config(backend=...)`.
"""

import itertools
import warnings

import numpy as np
import pandas as pd

import cvxdcc as dcc
from benchmarks.instances import Array
from benchmarks.report import print_setting, print_table, replicate
from cvxdcc.examples import lot_sizing

ALPHA, REPLICATIONS, BINS, DRAWS, TEST_WEEKS = 0.1, 12, 15, 1000, 100_000
SIZES = (100, 500, 1000, 5000)
DIVERGENCES = {"none": None, "KL": dcc.KL, "χ²": dcc.ChiSquared, "variation": dcc.Variation}
MEAN = np.array([80, 100, 130, 150, 120, 90])


def true_demand(truth: str, count: int, rng: np.random.Generator) -> Array:
    """Draw weeks of demand. "linked" has a factor for the week, which the histogram ignores."""
    weeks = rng.gamma(9, MEAN / 9, (count, len(MEAN)))
    return weeks if truth == "independent" else weeks * rng.gamma(40, 1 / 40, (count, 1))


def replication(truth: str, size: int, seed: int) -> list[tuple[object, ...]]:
    rng = np.random.default_rng([size, seed])
    histogram = dcc.Histogram(true_demand(truth, size, rng), bins=BINS, independent=True)
    future, rows = true_demand(truth, TEST_WEEKS, rng), []
    for name, divergence in DIVERGENCES.items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", dcc.DccWarning)  # the table shows α′ = 0 itself
            ball = divergence and histogram.confidence_set(divergence)
            demand = dcc.RandomParameter(histogram, ambiguity=ball, draws=DRAWS, rng=seed)
            problem = lot_sizing(demand, alpha=ALPHA)
        result = dcc.solve(problem, "mip")
        assert result.status == "optimal"
        plan, setups = problem.var_dict["production"].value, problem.var_dict["setup"].value
        stock = np.cumsum(plan - future, axis=1)
        cost = 300 * setups.sum() + 2 * plan.sum() + np.maximum(stock, 0).sum(axis=1).mean()
        service = (stock.min(axis=1) >= 0).mean()
        rows.append((truth, size, name, result.reports[0].alpha_prime, cost, service))
    return rows


def main() -> None:
    print_setting()
    cases = list(itertools.product(("independent", "linked"), SIZES, range(REPLICATIONS)))
    runs = [row for rows in replicate(replication, cases) for row in rows]
    table = pd.DataFrame(runs, columns=["truth", "n", "ball", "level", "cost", "service"])

    def cell(runs: pd.DataFrame) -> str:
        kept = (runs.service >= 1 - ALPHA).mean()
        level, cost, service = runs[["level", "cost", "service"]].mean()
        return f"{level:.3f} · {cost:.0f} · {service:.1%} · {kept:.0%}"

    print("Each cell: α′ · true cost · true service level · promise kept\n")
    groups = table.groupby(["truth", "n"])
    rows = ([*key, *(cell(g[g.ball == name]) for name in DIVERGENCES)] for key, g in groups)
    print_table(["truth", "observations", *DIVERGENCES], rows)


if __name__ == "__main__":
    main()
