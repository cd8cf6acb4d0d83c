"""A status is a claim, and is made only with proof."""

import cvxpy as cp
import numpy as np
import pytest

import cvxdcc as dcc
from tests.helpers import by_enumeration, installed, quiet

TEN = np.arange(1.0, 11.0)
METHODS = ("cvar", "refine", "mip", "scenario")


@quiet
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("integer", [False, True])
def test_an_infeasible_problem_with_a_free_ray_is_not_unbounded(method, integer):
    x, y = cp.Variable(), cp.Variable(integer=integer)
    covered = dcc.prob(dcc.RandomParameter(TEN) * x >= 1) >= 0.8
    result = dcc.solve(cp.Problem(cp.Minimize(y), [covered, x <= 0.33]), method)
    assert result.status == ("infeasible_inaccurate" if method == "refine" else "infeasible")
    assert result.value == np.inf


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("integer", [False, True])
def test_a_feasible_problem_with_a_ray_is_unbounded(method, integer):
    x, y = cp.Variable(), cp.Variable(integer=integer)
    covered = dcc.prob(dcc.RandomParameter(TEN) * x >= 1) >= 0.8
    result = dcc.solve(cp.Problem(cp.Minimize(y), [covered, x <= 2]), method)
    assert (result.status, result.value) == ("unbounded", -np.inf)


def test_refine_warns_that_finding_nothing_proves_nothing():
    x = cp.Variable()
    problem = cp.Problem(
        cp.Minimize(x), [dcc.prob(dcc.RandomParameter(TEN) * x >= 1) >= 0.8, x <= 0.3]
    )
    with pytest.warns(dcc.DccWarning, match="does not prove"):
        assert dcc.solve(problem, "refine").status == "infeasible_inaccurate"
    assert dcc.solve(problem, "mip").status == "infeasible"


@pytest.mark.parametrize("solver", installed("SCS"))
def test_an_answer_that_fails_the_check_comes_with_its_residuals(solver):
    rng, x = np.random.default_rng(0), cp.Variable(4, nonneg=True)
    fits = dcc.prob(dcc.RandomParameter(rng.uniform(1, 5, (40, 4))) @ x <= 40) >= 0.9
    problem = cp.Problem(cp.Maximize(rng.uniform(1, 2, 4) @ x), [fits])
    with pytest.warns(dcc.DccWarning, match="residuals|violates"):
        result = dcc.solve(problem, solver=solver, max_iters=10)
    assert result.status == "optimal_inaccurate"


@quiet
@pytest.mark.parametrize("solver", installed("ECOS_BB"))
def test_a_search_that_proves_nothing_gives_no_optimum_and_no_bound(solver):
    rng, x = np.random.default_rng(1), cp.Variable(4, integer=True)
    fits = dcc.prob(dcc.RandomParameter(rng.uniform(1, 5, (30, 4))) @ x <= 40) >= 0.9
    problem = cp.Problem(cp.Maximize(rng.uniform(1, 2, 4) @ x), [fits, x >= 0, x <= 10])
    result = dcc.solve(problem, "mip", solver=solver)
    assert (result.status, result.bound) == ("optimal_inaccurate", None)


def test_a_bound_includes_constants_that_cvxpy_moves():
    rng, x = np.random.default_rng(2), cp.Variable(2, integer=True)
    data = rng.uniform(1, 5, (8, 2))
    objective, box = cp.Minimize(0.1 * cp.sum(cp.cumsum(x - 10)) - cp.sum(x)), [x >= 0, x <= 10]
    value = by_enumeration(objective, box, [a @ x - 20 for a in data], np.full(8, 1 / 8), 0.2)
    fits = dcc.prob(dcc.RandomParameter(data) @ x <= 20) >= 0.8
    result = dcc.solve(cp.Problem(objective, [fits, *box]), "mip")
    assert (result.value, result.bound) == pytest.approx((value, value), rel=1e-6)


@pytest.mark.parametrize(
    "loss",
    [
        lambda z: cp.inv_pos(z),
        lambda z: cp.power(z, 3),
        lambda z: cp.power(z, -2),
        lambda z: -cp.sqrt(z),
        lambda z: -cp.log(z),
        lambda z: cp.quad_over_lin(1, z),
        lambda z: -cp.geo_mean(cp.hstack([z, z])),
    ],
)
def test_a_scenario_outside_the_domain_is_a_violation(loss):
    x, xi = cp.Variable(value=-3.5), dcc.RandomParameter(TEN)
    assert (dcc.prob(loss(x + xi) <= 1e3) >= 0.9).report().nominal_risk == pytest.approx(0.3)
    assert (dcc.prob(loss(x) + xi <= 1e3) >= 0.9).report().nominal_risk == 1


def test_refine_gives_up_scenarios_outside_the_domain():
    x = cp.Variable()
    holds = dcc.prob(cp.inv_pos(x + dcc.RandomParameter(TEN)) <= 2) >= 0.8
    assert dcc.solve(cp.Problem(cp.Minimize(x), [holds]), "refine").value == pytest.approx(-2.5)
    assert holds.report().nominal_risk == pytest.approx(0.2)
