import cvxpy as cp
import numpy as np
import pytest
from scipy import stats

import cvxdcc as dcc
from tests.helpers import HUNDRED, newsvendor

BALL = dcc.KL(0.01)
LEVEL = BALL.perturbed_risk(0.1)


def stocking(data, **options):
    xi = dcc.RandomParameter(data, ambiguity=BALL, **options)
    x = cp.Variable(xi.shape)
    return cp.Problem(cp.Minimize(cp.sum(x)), [dcc.prob(xi <= x) >= 0.9])


def assert_value(problem, method, expected):
    assert dcc.solve(problem, method).value == pytest.approx(expected, rel=1e-6)
    assert dcc.transform(problem, method).solve() == pytest.approx(expected, rel=1e-6)


def test_scenario():
    assert_value(stocking(np.c_[HUNDRED, -HUNDRED]), "scenario", 99)


def test_bonferroni_splits_alpha_prime():
    one_row = newsvendor(1 - LEVEL / 2)[0].solve()
    problem = stocking(np.c_[HUNDRED, HUNDRED[::-1]])
    assert_value(problem, "bonferroni", 2 * one_row)
    assert problem.constraints[0].dual_value == pytest.approx(2, rel=1e-5)


def test_gaussian_uses_the_exact_moments_of_a_scipy_normal():
    problem = stocking(stats.norm([10, 20], [1, 3]), draws=50, rng=0)
    assert_value(problem, "gaussian", 30 + 4 * stats.norm.isf(LEVEL / 2))
    mean, covariance, x = np.array([1, 2]), np.array([[2, 1], [1, 3]]), cp.Variable(2)
    xi = dcc.RandomParameter(stats.multivariate_normal(mean, covariance), draws=50, rng=0)
    problem = cp.Problem(cp.Maximize(cp.sum(x)), [dcc.prob(xi @ x <= 9) >= 0.9])
    assert dcc.solve(problem, "gaussian").status == "optimal"
    assert stats.norm(mean @ x.value, np.sqrt(x.value @ covariance @ x.value)).sf(
        9
    ) == pytest.approx(0.1)


def test_gaussian_fits_other_data_and_admits_a_miss():
    data = np.random.default_rng(0).exponential(size=5000)
    with pytest.warns(dcc.DccWarning, match="not normal"):
        result = dcc.solve(newsvendor(0.99, data)[0], "gaussian")
    assert result.value == pytest.approx(data.mean() + stats.norm.isf(0.01) * data.std())
    assert (result.status, result.reports[0].satisfied) == ("optimal_inaccurate", False)


def test_gaussian_keeps_a_linear_integer_model_linear():
    problem = newsvendor(data=stats.norm(50, 10), rng=0, integer=True)[0]
    assert dcc.solve(problem, "gaussian", solver="HIGHS").value == pytest.approx(67)


@pytest.mark.parametrize(
    "loss", [lambda xi, x: xi**2 - x, lambda xi, x: cp.abs(xi - x), lambda xi, x: xi * xi * x]
)
def test_gaussian_refuses_a_loss_that_is_not_affine_in_the_data(loss):
    x = cp.Variable()
    problem = cp.Problem(
        cp.Minimize(x), [dcc.prob(loss(dcc.RandomParameter(HUNDRED), x) <= 99) >= 0.9]
    )
    with pytest.raises(dcc.DccError, match="affine in the random"):
        dcc.solve(problem, "gaussian")


@pytest.mark.parametrize("method", ["bonferroni", "bernstein", "gaussian"])
def test_a_transformed_problem_follows_alpha(method):
    alpha = cp.Parameter(value=0.2)
    plain = dcc.transform(newsvendor(1 - alpha)[0], method)
    assert plain.is_dpp()
    plain.solve()
    alpha.value = 0.04
    assert plain.solve() == pytest.approx(dcc.solve(newsvendor(0.96)[0], method).value, rel=1e-6)


def test_gaussian_takes_the_laws_own_moments_in_a_mean():
    mean, covariance = np.array([1.25, 1.15, 1.35]), np.diag([1.5, 2, 5]) + 0.3
    xi = dcc.RandomParameter(stats.multivariate_normal(mean, covariance), rng=0)
    x, root = cp.Variable(3, nonneg=True), np.linalg.cholesky(covariance)
    safe = mean @ x - stats.norm.ppf(0.7) * cp.norm(root.T @ x) >= 0.6
    squares = cp.sum_squares(root.T @ x) + cp.square(mean @ x - 1)
    for ours, by_hand in [(-xi @ x, -mean @ x), (cp.square(xi @ x - 1), squares)]:
        expected = cp.Problem(cp.Minimize(by_hand), [cp.sum(x) == 1, safe]).solve("CLARABEL")
        rows = [cp.sum(x) == 1, dcc.prob(xi @ x >= 0.6) >= 0.7]
        assert_value(cp.Problem(cp.Minimize(dcc.expectation(ours)), rows), "gaussian", expected)
