import cvxpy as cp
import numpy as np
import pytest

import cvxdcc as dcc
from tests.helpers import HUNDRED

RETURNS = np.random.default_rng(0).normal(0.05, [0.1, 0.2, 0.3], (80, 3))


def test_values_come_from_the_data():
    xi, x = dcc.RandomParameter(HUNDRED, ambiguity=dcc.KL(0.01)), cp.Variable(2)
    atoms = [dcc.value_at_risk(xi - x, 0.05), dcc.cvar(xi - x, 0.05), dcc.expectation(xi - x)]
    assert [atom.value for atom in atoms] == [None] * 3
    x.value = [0, 10]
    expected = np.array([[98, 88], [99.2009, 89.2009], [50.5, 40.5]])
    assert np.array([atom.value for atom in atoms]) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("method", ["plain", "cvar", "refine", "mip", "scenario"])
def test_cvar_is_the_same_whatever_the_method(method):
    x = cp.Variable(3, nonneg=True)
    by_hand = cp.Problem(cp.Minimize(cp.sum_largest(-RETURNS @ x, 8) / 8), [cp.sum(x) == 1]).solve()
    risk = dcc.cvar(-dcc.RandomParameter(RETURNS) @ x, 0.1)
    problem = cp.Problem(cp.Minimize(risk), [cp.sum(x) == 1])
    value = problem.solve() if method == "plain" else dcc.solve(problem, method).value
    assert value == pytest.approx(by_hand, rel=1e-6)


def test_value_at_risk_follows_the_method():
    xi, x = dcc.RandomParameter(HUNDRED), cp.Variable()
    problem = cp.Problem(cp.Minimize(x), [dcc.value_at_risk(xi - x, 0.05) <= 0])
    values = [dcc.solve(problem, method).value for method in ("scenario", "cvar", "refine", "mip")]
    assert [problem.solve(), *values] == pytest.approx([98, 100, 98, 95, 95])


def test_atoms_inside_atoms():
    xi, x = dcc.RandomParameter(RETURNS), cp.Variable(3)
    shortfall = dcc.expectation(xi @ x) - xi @ x
    objective = cp.Minimize(dcc.expectation(cp.square(shortfall)) + dcc.cvar(shortfall, 0.1))
    problem, centred = cp.Problem(objective, [cp.sum(x) == 1]), RETURNS.mean(axis=0) - RETURNS
    by_hand = cp.sum_squares(centred @ x) / 80 + cp.sum_largest(centred @ x, 8) / 8
    expected = pytest.approx(cp.Problem(cp.Minimize(by_hand), [cp.sum(x) == 1]).solve(), rel=1e-5)
    assert problem.solve(solver="CLARABEL") == expected
    assert dcc.solve(problem).value == expected


def test_an_affine_expectation_costs_one_scenario():
    xi, x = dcc.RandomParameter(np.tile(RETURNS, (1000, 1))), cp.Variable(3, nonneg=True)
    problem = cp.Problem(
        cp.Maximize(dcc.expectation(xi) @ x + dcc.expectation(xi @ x)), [cp.sum(x) == 1]
    )
    assert problem.solve() == pytest.approx(2 * RETURNS.mean(axis=0).max())
    assert max(constant.size for constant in problem.constants()) <= 3


def test_a_zero_in_the_first_scenario_hides_no_curvature():
    mean = dcc.expectation(dcc.RandomParameter([0, 1]) * cp.square(cp.Variable()))
    assert mean.is_convex()
    assert not mean.is_concave()
