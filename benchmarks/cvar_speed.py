"""CVaR on many scenarios, against the hand-written program and CVQP. About six minutes."""

import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import cvqp
import cvxpy as cp
import numpy as np

import cvxdcc as dcc
from benchmarks import instances
from benchmarks.instances import Array, Instance
from benchmarks.report import apart, peak_megabytes, print_setting, print_table, rounded, timed
from benchmarks.textbook import cvar_program

FLOOR, ALPHA = -0.045, 0.05
Solver = Callable[[Array, Array], Array]


def portfolio_problem(mean: Array, returns: Array) -> tuple[cp.Problem, cp.Variable]:
    x = cp.Variable(len(mean), nonneg=True)
    limit = dcc.prob(dcc.RandomParameter(returns) @ x >= FLOOR) >= 1 - ALPHA
    return cp.Problem(cp.Maximize(mean @ x), [cp.sum(x) == 1, limit]), x


def by_cvxdcc(mean: Array, returns: Array) -> Array:
    problem, x = portfolio_problem(mean, returns)
    dcc.solve(problem)
    return x.value


def by_hand(mean: Array, returns: Array) -> Array:
    x, t = cp.Variable(len(mean), nonneg=True), cp.Variable()
    limit = t + cp.sum(cp.pos(FLOOR - returns @ x - t)) / (ALPHA * len(returns)) <= 0
    cp.Problem(cp.Maximize(mean @ x), [cp.sum(x) == 1, limit]).solve(solver="CLARABEL")
    return x.value


def by_cvqp(mean: Array, returns: Array) -> Array:
    n = len(mean)
    rows, low = np.vstack([np.ones(n), np.eye(n)]), np.r_[1.0, np.zeros(n)]
    high = np.r_[1.0, np.full(n, np.inf)]
    return cvqp.solve(None, -mean, -returns, rows, low, high, 1 - ALPHA, -FLOOR).x


def cvar_of(losses: Array) -> float:
    return float(np.sort(losses)[-round(ALPHA * len(losses)) :].mean())


def on_portfolio(solver: Solver, count: int, n: int, repeats: int) -> tuple[float, str]:
    mean, returns = instances.returns(count, n)
    seconds, x = timed(lambda: solver(mean, returns), repeats)
    violation = max(cvar_of(FLOOR - returns @ x), -x.min(), abs(x.sum() - 1), 0)
    return seconds, f"{seconds:.3g} s, {mean @ x:.8f}, {violation:.0e}"


def on_transportation(solve: Callable[[Instance], float], repeats: int) -> tuple[float, str]:
    instance = instances.published_transportation(ALPHA)
    seconds, value = timed(lambda: solve(instance), repeats)
    violation = max(cvar_of((instance.limits - instance.y.value).max(axis=1)), 0)
    return seconds, f"{seconds:.3g} s, {value:,.1f}, {violation:.0e}"


def rows() -> Iterator[list[str]]:
    def row(work: str, rival: str, ours: tuple[float, str], theirs: tuple[float, str]) -> list[str]:
        return [work, ours[1], rival, theirs[1], f"{rounded(theirs[0] / ours[0], 2)}×"]

    on_portfolio(by_cvxdcc, 200, 10, 1)  # imports and caches are no one's time
    turns = [[on_portfolio(s, 200, 10, 1) for s in (by_cvxdcc, by_hand)] for _ in range(101)]
    small = [sorted(runs)[50] for runs in zip(*turns, strict=True)]
    yield row("portfolio, N = 200, n = 10", "by hand", *small)
    ours = {count: on_portfolio(by_cvxdcc, count, 50, 5) for count in (10**4, 10**5, 10**6)}
    if instances.published():
        mine = on_transportation(lambda i: dcc.solve(i.problem()).value, 5)
        hand = on_transportation(lambda i: cvar_program(i).solve(solver="CLARABEL"), 1)
        yield row("transportation, 2,000 × 100", "by hand", mine, hand)
    for count, rival, solver in (
        (10**4, "by hand", by_hand),
        (10**5, "by hand", by_hand),
        (10**5, "CVQP", by_cvqp),
        (10**6, "CVQP", by_cvqp),
    ):
        theirs = on_portfolio(solver, count, 50, 1)
        yield row(f"portfolio, N = {count:,}", rival, ours[count], theirs)
    wide = [on_portfolio(solver, 20_000, 500, 1) for solver in (by_cvxdcc, by_cvqp)]
    yield row("portfolio, N = 20,000, n = 500", "CVQP", *wide)


def save_returns(path: Path) -> None:
    np.save(path, instances.returns(10**6)[1])


def build_and_solve(path: Path) -> tuple[float, float, float]:
    """Return the seconds to build, and the data's and the process's peak megabytes."""
    returns = np.load(path, mmap_mode="r")
    seconds, (problem, _) = timed(lambda: portfolio_problem(instances.returns(1)[0], returns))
    dcc.solve(problem)
    return seconds, returns.nbytes / 1e6, peak_megabytes()


def print_memory() -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "returns.npy"
        apart(save_returns, path)
        seconds, data, peak = apart(build_and_solve, path)
    print(f"1,000,000 × 50 as a memmap of {data:.0f} MB: built in {seconds:.2f} s; ", end="")
    print(f"the process peaks at {peak:.0f} MB\n", flush=True)


if __name__ == "__main__":
    print_setting()
    print_memory()
    print_table(["work", "cvxdcc", "against", "its figures", "speed-up"], rows())
