"""Unusual combinations, each with an answer that can be worked out by hand."""

import cvxpy as cp
import numpy as np
import pytest

import cvxdcc as dcc
from tests.helpers import HUNDRED, by_enumeration, newsvendor, quiet

xi, x, y = dcc.RandomParameter(HUNDRED), cp.Variable(), cp.Variable(2)


@quiet
@pytest.mark.parametrize(
    ("level", "method", "expected"),
    [(0.95, "refine", 93), (0.95, "mip", 93), (0.95, "scenario", 98), (0.995, "cvar", 98)],
)
def test_a_nonlinear_loss_is_no_right_hand_side(level, method, expected):
    problem = cp.Problem(cp.Minimize(x), [dcc.prob(cp.pos(xi - x) <= 2) >= level])
    assert dcc.solve(problem, method).value == pytest.approx(expected)


def test_a_large_entry_elsewhere_hides_no_violation():
    constraint = dcc.prob(dcc.RandomParameter(1 + HUNDRED / 1000) * y[0] >= 1) >= 0.95
    y.value = [0.92, 1e6]
    assert constraint.report().nominal_risk == 0.86


@pytest.mark.parametrize("offset", [1e7, 1.7e9])
@pytest.mark.parametrize(("method", "expected"), [("cvar", 47.5), ("refine", 44.5), ("mip", 44.5)])
def test_a_large_offset(offset, method, expected):
    event = cp.abs(dcc.RandomParameter(HUNDRED + 10 * offset) - y[0]) <= y[1]
    result = dcc.solve(cp.Problem(cp.Minimize(y[1]), [dcc.prob(event) >= 0.9]), method)
    assert (result.value, result.reports[0].satisfied) == (pytest.approx(expected), True)


@pytest.mark.parametrize("scale", [1e-7, 1e9])
@pytest.mark.parametrize(("method", "expected"), [("cvar", 191), ("mip", 180)])
def test_columns_in_different_units(scale, method, expected):
    event = dcc.RandomParameter(np.c_[HUNDRED * scale, 101 - HUNDRED]) <= y
    problem = cp.Problem(cp.Minimize(y[0] / scale + y[1]), [dcc.prob(event, each=True) >= 0.9])
    assert dcc.solve(problem, method).value == pytest.approx(expected)


@pytest.mark.parametrize("scale", [1e-6, 1e4, 1e9])
def test_scales_in_constants_and_quadratic_forms(scale):
    objective = cp.Minimize(cp.quad_form(y, np.eye(2) / scale**2) + y[0] / scale)
    for data in (xi * scale, dcc.RandomParameter(HUNDRED * scale)):
        problem = cp.Problem(objective, [dcc.prob(data <= y[0]) >= 0.95])
        assert dcc.solve(problem).value == pytest.approx(98**2 + 98)


def test_an_atom_that_cannot_be_rescaled():
    constraint = dcc.prob(dcc.RandomParameter(HUNDRED * 1e6) <= x) >= 0.95
    result = dcc.solve(cp.Problem(cp.Minimize(cp.huber(x, 1e7)), [constraint]))
    assert result.value == pytest.approx(2e7 * 98e6 - 1e14, rel=1e-5)


@pytest.mark.parametrize("options", [{}, {"big_m": 1e9}])
def test_free_variables_are_bounded_by_the_chance_constraint(options):
    data, objective = np.random.default_rng(0).uniform(0, 1, (16, 2)), cp.Maximize(cp.sum(y))
    expected = by_enumeration(objective, [], [a @ y - 2 for a in data], np.full(16, 1 / 16), 0.125)
    problem = cp.Problem(objective, [dcc.prob(dcc.RandomParameter(data) @ y <= 2) >= 0.875])
    result = dcc.solve(problem, "mip", **options)
    assert (result.value, result.bound) == pytest.approx((expected, expected))


@quiet
@pytest.mark.parametrize("method", ["refine", "mip"])
def test_probability_zero_asks_nothing(method):
    problem = cp.Problem(cp.Minimize(x), [dcc.prob(xi <= x) >= 0, x >= -5])
    assert dcc.solve(problem, method).value == pytest.approx(-5)


def test_a_misspelt_option():
    with pytest.raises(dcc.DccError, match="max_itr= is no option"):
        dcc.solve(newsvendor()[0], max_itr=5)
