"""Timing, and printing tables in Markdown."""

import platform
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from importlib.metadata import version
from typing import Any, TypeVar

from joblib import Parallel, cpu_count, delayed
from tqdm.auto import tqdm

T = TypeVar("T")


def timed(work: Callable[[], T], repeats: int = 1) -> tuple[float, T]:
    """Return the median seconds of `work`, and its last result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - start)
    return sorted(seconds)[repeats // 2], result


def replicate(work: Callable[..., T], cases: Sequence[tuple[Any, ...]]) -> list[T]:
    """Run the cases through joblib. `joblib.parallel_config` can send them to other machines."""
    results = Parallel(n_jobs=-1, return_as="generator")(delayed(work)(*case) for case in cases)
    return list(tqdm(results, total=len(cases), disable=None))


def print_setting() -> None:
    packages = ", ".join(f"{name} {version(name)}" for name in ("cvxpy", "clarabel", "highspy"))
    print(f"Python {platform.python_version()}, {packages}, {cpu_count()} cores\n")


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]] | Iterator[Any]) -> None:
    """Print each row as soon as it is ready."""
    print(f"| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
    print()


def verdict(met: bool) -> str:
    return "met" if met else "**missed**"
