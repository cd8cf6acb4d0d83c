"""What counts as a violation: no real one is hidden, and rounding makes none."""

import cvxpy as cp
import numpy as np
import pytest

import cvxdcc as dcc
from tests.helpers import HUNDRED, newsvendor, quiet


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-9, 0), (1e9, 0), (1, 1e9)])
def test_neither_units_nor_an_offset_nor_an_outlier_matter(scale, offset):
    problem, x, _ = newsvendor(data=np.append(HUNDRED[:-1], 1e12) * scale + offset)
    for stock, risk in ((95 - 1e-7, 0.05), (94.9, 0.06)):
        x.value = stock * scale + offset
        assert problem.constraints[0].report().nominal_risk == risk


def test_solver_noise_is_no_violation():
    x = cp.Variable(2, value=[1e-11, -1e-11])
    xi = dcc.RandomParameter(np.random.default_rng(0).normal(size=(100, 2)))
    assert (dcc.prob(xi @ x <= 0) >= 0.9).report().nominal_risk == 0
    x.value = [6, 1e-9]
    night = dcc.prob(x <= dcc.RandomParameter(np.c_[HUNDRED, np.zeros(100)])) >= 0.9
    assert night.report().nominal_risk == 0.05


@pytest.mark.parametrize("penalty", [1e3, 1e6, 1e12])
@pytest.mark.parametrize("is_stage", [False, True])
def test_a_large_penalty_hides_no_violation(penalty, is_stage):
    old, new = np.split(np.random.default_rng(0).normal(100, 20, 2200), [200])
    demand, stock = dcc.RandomParameter(old), cp.Variable(value=122.0)
    if is_stage:
        bought, lost = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
        rows = [stock + bought + lost >= demand, bought <= 5]
        cost = dcc.recourse(cp.Minimize(bought + penalty * lost), rows, variables=[bought, lost])
    else:
        cost = cp.pos(demand - stock) + penalty * cp.pos(demand - stock - 5)
    problem = cp.Problem(cp.Minimize(stock), [dcc.prob(cost <= 1) >= 0.9])
    assert problem.constraints[0].report().nominal_risk == (old > 123).mean()
    row = dcc.validate(problem, {demand: new}).iloc[0]
    assert (row["violations"], row["certified"]) == ((new > 123).sum(), False)
    assert dcc.solve(problem, "refine").value == pytest.approx(np.sort(old)[179] - 1)


@quiet
def test_calibrate_counts_under_a_large_penalty():
    old, new = np.split(np.random.default_rng(0).normal(100, 20, 1200), [200])
    demand, stock = dcc.RandomParameter(old), cp.Variable()
    cost = cp.pos(demand - stock) + 1e9 * cp.pos(demand - stock - 5)
    problem = cp.Problem(cp.Minimize(stock), [dcc.prob(cost <= 1) >= 0.9])
    result = dcc.calibrate(problem, holdout={demand: new}, method="cvar")
    assert result.validation["violations"].item() == (new > stock.value + 1).sum() > 0


def second_stage(shortage, fixed):
    y = cp.Variable(nonneg=True)
    return dcc.recourse(cp.Minimize(fixed + y), [y >= shortage], variables=[y])


@pytest.mark.parametrize("fixed", [1e6, 1e8, 1e10])
@pytest.mark.parametrize(
    "cost",
    [
        lambda shortage, fixed: fixed + cp.pos(shortage),
        lambda shortage, fixed: cp.maximum(fixed + shortage, fixed),
        lambda shortage, fixed: fixed + cp.square(cp.pos(shortage)) / 5,
        lambda shortage, fixed: fixed + second_stage(shortage, 0),
        second_stage,
    ],
)
def test_a_large_fixed_cost_hides_no_violation(cost, fixed):
    data = np.random.default_rng(0).normal(100, 20, 300)
    stock, budget = cp.Variable(value=110.0), cp.Variable(value=fixed + 5)
    within = dcc.prob(cost(dcc.RandomParameter(data) - stock, fixed) <= budget) >= 0.9
    assert within.report().nominal_risk == (data > 115).mean()


def test_a_heavy_tail_hides_no_violation():
    claims = np.random.default_rng(0).pareto(0.2, 1000)
    problem, x, _ = newsvendor(0.5, data=claims)
    x.value = np.sort(claims)[99] * (1 - 1e-5)
    assert problem.constraints[0].report().nominal_risk == 0.901


def test_each_inequality_has_its_own_tolerance():
    x = cp.Variable(2, value=[1e12, 94.999e-6])
    service = dcc.prob(dcc.RandomParameter(np.outer(HUNDRED, [1e9, 1e-6])) <= x) >= 0.9
    assert service.report().nominal_risk == 0.06


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_a_feedback_rule_that_cancels_the_noise(unit):
    error = dcc.RandomParameter(np.random.default_rng(0).normal(0, 10 * unit, 200))
    charge, gain = cp.Variable(2), cp.Variable(2, value=[0.5, -0.5 + 1e-12])
    full = dcc.prob(cp.cumsum(charge + gain * error) <= 60 * unit) >= 0.95
    for excess, risk in ((1e-9, 0), (1e-3, 1)):
        charge.value = np.array([20, 40 + excess]) * unit
        assert full.report().nominal_risk == risk


def test_offsets_in_both_the_data_and_the_decision():
    """Multiplied out, the terms are ten million times their sum."""
    x, y = cp.Variable(value=1001.0), cp.Variable(nonneg=True)
    excess = (dcc.RandomParameter(1e4 + HUNDRED / 100) - 1e4) * (x - 1000)
    assert (dcc.prob(excess <= 0.945) >= 0.9).report().nominal_risk == 0.06
    cost = dcc.recourse(cp.Minimize(y), [y >= excess], variables=[y])
    assert dcc.expectation(cost).value == pytest.approx(0.505)
