"""The exact back end against the textbook big-M program, both on HiGHS. About three minutes."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
from scipy.stats import gmean

import cvxdcc as dcc
from benchmarks import instances
from benchmarks.instances import Instance
from benchmarks.report import print_setting, print_table, timed
from benchmarks.textbook import big_m_program

SEEDS = (100, 101, 102)
PATIENCE = 60  # the textbook program is stopped at this many times our time


def textbook(instance: Instance, seconds: float) -> tuple[float, float]:
    """Return the textbook program's objective, and its gap when it stopped."""
    problem = big_m_program(instance)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem.solve(solver="HIGHS", mip_rel_gap=1e-7, mip_abs_gap=1e-10, time_limit=seconds)
    return problem.value, problem.solver_stats.extra_stats.mip_gap


def print_family(makers: Sequence[Callable[[], Instance]]) -> None:
    ratios = []

    def rows() -> Iterator[list[str]]:
        for instance in (make() for make in makers):
            ours, result = timed(lambda i=instance: dcc.solve(i.problem(), "mip"))
            theirs, (value, gap) = timed(partial(textbook, instance, PATIENCE * ours))
            finished = gap < 1e-6
            assert result.status == "optimal"
            assert not finished or np.isclose(value, result.value, rtol=1e-4)
            ratios.append(theirs / ours)
            end = "" if finished else f", stopped at a gap of {gap:.1%}"
            ratio = f"{'' if finished else '> '}{ratios[-1]:.1f}×"
            yield [instance.name, f"{ours:.2f} s", f"{theirs:.1f} s{end}", ratio]

    print_table(["model", "cvxdcc", "textbook", "speed-up"], rows())
    print(f"Geometric mean {gmean(ratios):.1f}×, least {min(ratios):.1f}×\n")


if __name__ == "__main__":
    print_setting()
    families = (instances.packing, instances.covering, instances.portfolio)
    print_family([partial(family, seed) for family in families for seed in SEEDS])
    families = (instances.transportation, instances.lot_sizing)
    seeded = [partial(family, seed) for family in families for seed in SEEDS[:2]]
    print_family([*seeded, *instances.published()[:2]])
