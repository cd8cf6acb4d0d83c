"""Measuring time and memory, and printing tables in Markdown."""

import io
import math
import platform
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from importlib.metadata import version
from multiprocessing import get_context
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


def apart(work: Callable[..., T], *arguments: Any) -> T:
    """Run `work` in a new process, so that the peak of memory is its own."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def peak_megabytes() -> float:
    """Return the most memory that this process has used; NaN on Windows, which lacks `resource`."""
    try:
        import resource
    except ImportError:
        return math.nan
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e3)


def rounded(number: float, digits: int = 3) -> str:
    return f"{float(f'{number:.{digits}g}'):,g}"


def print_setting() -> None:
    """Begin a report. It is Markdown, and so UTF-8 even in a pipe on Windows."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")
    packages = ", ".join(f"{name} {version(name)}" for name in ("cvxpy", "clarabel", "highspy"))
    print(f"Python {platform.python_version()}, {packages}, {cpu_count()} cores\n")


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]] | Iterator[Any]) -> None:
    """Print each row as soon as it is ready."""
    print(f"| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
    print()
