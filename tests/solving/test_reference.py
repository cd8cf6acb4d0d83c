"""Values from hand-written CVXPY models, the exact ones proven by HiGHS."""

import cvxpy as cp
import pandas as pd
import pytest

import cvxdcc as dcc
from benchmarks import instances
from tests.helpers import HUNDRED, needs_data, newsvendor, quiet

xi, x, y = dcc.RandomParameter(HUNDRED), cp.Variable(), cp.Variable(2)
both = cp.hstack([xi, 101 - xi]) <= y

BY_HAND = {
    "0.05": (lambda: newsvendor()[0], 98, 95),
    "0.025": (lambda: newsvendor(0.975)[0], 99.2, 98),
    "0.29": (lambda: newsvendor(0.71)[0], 86, 71),
    "0.005": (lambda: newsvendor(0.995)[0], 100, 100),
    "KL": (lambda: newsvendor(ambiguity=dcc.KL(0.01))[0], 99.2009, 98),
    "capped": (lambda: newsvendor(upper=96)[0], float("inf"), 95),
    "integer": (lambda: newsvendor(0.975, integer=True)[0], 100, 98),
    "maximise": (lambda: cp.Problem(cp.Maximize(x), [dcc.prob(x <= xi) >= 0.95]), 3, 6),
    "band": (
        lambda: cp.Problem(cp.Minimize(x), [dcc.prob(cp.abs(xi - y[0]) <= x) >= 0.9]),
        47.5,
        44.5,
    ),
    "joint": (lambda: cp.Problem(cp.Minimize(cp.sum(y)), [dcc.prob(both) >= 0.9]), 196, 190),
    "each": (
        lambda: cp.Problem(cp.Minimize(cp.sum(y)), [dcc.prob(both, each=True) >= 0.9]),
        191,
        180,
    ),
    "weights": (lambda: newsvendor(0.9, [1, 2, 3, 4], weights=[0.5, 0.3, 0.15, 0.05])[0], 3.5, 3),
}


@quiet
@pytest.mark.parametrize(("make", "cvar", "exact"), BY_HAND.values(), ids=BY_HAND)
def test_by_hand(make, cvar, exact):
    problem = make()
    for value in (problem.solve(), dcc.solve(problem).value, dcc.transform(problem).solve()):
        assert value == pytest.approx(cvar, rel=1e-6)
    result = dcc.solve(problem, "mip")
    assert (result.status, result.value, result.bound) == ("optimal", *[pytest.approx(exact)] * 2)
    assert dcc.transform(problem, "mip").solve() == pytest.approx(exact)
    assert dcc.solve(problem, "refine").value == pytest.approx(exact)


@needs_data
def test_restaurant():
    history = pd.read_csv(instances.DATA / "restaurant_demand.csv", index_col="date")
    demand, stock = (
        dcc.RandomParameter(history, ambiguity=dcc.KL(0.01)),
        cp.Variable(7, nonneg=True),
    )
    service = dcc.prob(demand <= stock) >= 0.9
    problem = cp.Problem(cp.Minimize([4, 3, 5, 2, 2, 4, 6] @ stock), [service])
    assert service.alpha_prime == pytest.approx(0.06291063)
    assert problem.solve() == pytest.approx(1149.210254, rel=1e-8)
    values = [dcc.solve(problem, method).value for method in ("scenario", "cvar", "mip")]
    assert values == pytest.approx([1473, 1149.210254, 918], rel=1e-8)


@needs_data
@pytest.mark.parametrize(
    ("make", "cvar", "exact"),
    [
        (lambda: instances.published_transportation(0.05), 48_167_567.56, 45_795_356),
        (lambda: instances.published_transportation(0.1), 47_296_070.72, 44_816_409),
        (lambda: instances.published_knapsack("6-10-30"), 3881.4833, 3940.4326),
        (lambda: instances.published_knapsack("15-10-50-1"), 3903.5981, 3990.6640),
        (lambda: instances.published_knapsack("6-10-30", binary=True), 3300, 3800),
        (lambda: instances.published_knapsack("15-10-50-1", binary=True), 3705, 3845),
    ],
)
def test_published_instances(make, cvar, exact):
    problem = make().problem()
    assert dcc.solve(problem).value == pytest.approx(cvar, rel=3e-8)
    result = dcc.solve(problem, "mip")
    assert (result.value, result.bound) == pytest.approx((exact, exact), rel=2e-7)


@pytest.mark.parametrize(("count", "expected"), [(10_000, 0.01675803), (100_000, 0.01674953)])
def test_portfolio(count, expected):
    result = dcc.solve(instances.portfolio(0, count, 50).problem())
    assert result.value == pytest.approx(expected, abs=1e-8)
