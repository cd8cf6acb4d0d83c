"""Each mistake names a remedy, and the remedy gives the right value."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import optimize

import cvxdcc as dcc
from tests.helpers import HUNDRED, installed, newsvendor


def test_a_strict_inequality():
    xi, x = dcc.RandomParameter(HUNDRED, name="xi"), cp.Variable(name="x")
    with pytest.raises(dcc.DccError, match=r"strict.*Write prob\(xi <= x\) >= 0.95\.$"):
        _ = dcc.prob(xi <= x) > 0.95
    with pytest.raises(dcc.DccError, match=r"strict.*Write prob\(x <= xi\) <= 0.05\.$"):
        _ = dcc.prob(xi >= x) < 0.05
    for constraint in (dcc.prob(xi <= x) >= 0.95, dcc.prob(x <= xi) <= 0.05):
        assert cp.Problem(cp.Minimize(x), [constraint]).solve() == pytest.approx(98)


@pytest.mark.parametrize("ball", [None, dcc.KL(0.01), dcc.Variation(0.01)])
def test_a_probability_of_one(ball):
    with pytest.warns(dcc.DccWarning, match="asks for certainty.*below 1; method='scenario'"):
        assert dcc.solve(newsvendor(1, ambiguity=ball)[0]).value == pytest.approx(100)
    assert dcc.solve(newsvendor(0.9, ambiguity=ball)[0], "scenario").value == pytest.approx(100)


@pytest.mark.parametrize(("method", "value"), [("cvar", 98), ("refine", 95), ("mip", 95)])
def test_a_method_given_to_plain_cvxpy(method, value):
    problem = newsvendor()[0]
    with pytest.raises(KeyError, match=rf"Write dcc.solve\(problem, method='{method}'\)"):
        problem.solve(method=method)
    assert dcc.solve(problem, method=method).value == pytest.approx(value)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("solver", installed("HIGHS", "ECOS"))
def test_a_ratio_objective(solver):
    costs = np.random.default_rng(0).gamma(2, [1, 2], (100, 2))
    gains, x = np.array([1.0, 2.2]), cp.Variable(2, nonneg=True)
    ratio = dcc.cvar(dcc.RandomParameter(costs) @ x, 0.1) / (gains @ x)
    problem = cp.Problem(cp.Minimize(ratio), [cp.sum(x) == 1])
    remedy = r"dcc.transform\(problem\).solve\(qcp=True, solver='HIGHS'\)"
    for attempt in (
        lambda: problem.solve(qcp=True),
        lambda: dcc.solve(problem),
        lambda: dcc.solve(problem, qcp=True),
        lambda: dcc.transform(problem, "mip"),
    ):
        with pytest.raises(dcc.DccError, match=remedy):
            attempt()
    best = optimize.minimize_scalar(
        lambda s: np.sort(costs @ [s, 1 - s])[-10:].mean() / (gains @ [s, 1 - s]), bounds=(0, 1)
    )
    value = dcc.transform(problem).solve(qcp=True, solver=solver)
    assert [value, ratio.value] == pytest.approx([best.fun, best.fun], rel=1e-4)
