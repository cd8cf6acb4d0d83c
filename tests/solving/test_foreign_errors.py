"""Input on which another library would fail either works, or is refused with a remedy."""

import math

import cvxpy as cp
import numpy as np
import pytest
from scipy import stats

import cvxdcc as dcc
from tests.helpers import HUNDRED, every_ball, newsvendor, quiet


@pytest.mark.parametrize(
    ("solver", "option", "value"),
    [
        (None, "max_iter", -1),
        ("CLARABEL", "max_iter", 1.5),
        ("CLARABEL", "direct_solve_method", "fastest"),
        ("HIGHS", "presolve", ["on"]),
        ("HIGHS", "highs_options", 3),
        ("OSQP", "max_iter", -1),
        ("SCS", "eps_abs", "small"),
        ("SCIPY", "scipy_options", 3),
        ("SCIPY", "scipy_options", {"method": {}}),
    ],
)
def test_a_bad_solver_option_is_named(solver, option, value):
    problem = newsvendor()[0]
    with pytest.raises(dcc.DccError, match=f"{option}=.*[Cc]orrect"):
        dcc.solve(problem, solver=solver, **{option: value})
    assert dcc.solve(problem, solver=solver).value == pytest.approx(98)


def test_a_list_of_solvers_is_refused():
    with pytest.raises(dcc.DccError, match="one solver's name.*CLARABEL"):
        dcc.solve(newsvendor()[0], solver=["SCS", "CLARABEL"])


def test_a_parameter_as_an_exponent_has_a_value_but_cannot_be_solved():
    xi, x, p = dcc.RandomParameter(HUNDRED), cp.Variable(), cp.Parameter(name="p", value=2.0)
    assert dcc.expectation(xi**p).value == pytest.approx(np.mean(HUNDRED**2))
    for constraint in (dcc.prob(xi**p <= x) >= 0.9, dcc.expectation(xi * cp.power(2, p)) <= x):
        for solve in (dcc.solve, cp.Problem.solve):
            with pytest.raises(dcc.DccError, match="raised to the parameter p.*Write the number"):
                solve(cp.Problem(cp.Minimize(x), [constraint]))
    problem = cp.Problem(cp.Minimize(x), [dcc.prob(xi**2 <= x) >= 0.9])
    assert dcc.solve(problem, "mip").value == pytest.approx(90**2)


def test_a_constant_to_the_power_of_a_parameter_has_another_spelling():
    x, p = cp.Variable(), cp.Parameter(name="p", value=3.0)
    with pytest.raises(dcc.DccError, match=r"write cp.exp\(p \* np.log\(b\)\)"):
        dcc.solve(cp.Problem(cp.Minimize(x), [x >= cp.power(2, p)]))
    problem = cp.Problem(cp.Minimize(x), [x >= cp.exp(p * np.log(2))])
    assert dcc.solve(problem).value == pytest.approx(8)


def test_the_threshold_of_huber_needs_a_value():
    xi, threshold = dcc.RandomParameter([3.0, 5.0]), cp.Parameter(name="M", nonneg=True)
    with pytest.raises(dcc.DccError, match="M has no value"):
        dcc.expectation(cp.huber(xi, threshold))
    threshold.value = 1.0
    assert dcc.expectation(cp.huber(xi, threshold)).value == pytest.approx(7)


def test_a_sample_size_may_exceed_numpys_integers():
    # Here α′ = α − d/2, and d² = 2·(bins·log 2 − log 0.05)/N.
    expected = 2 * (10**9 * math.log(2) - math.log(0.05)) / 2e-7**2
    n = dcc.samples_needed(dcc.Variation, 0.1, alpha_prime=0.0999999, bins=10**9)
    assert n == pytest.approx(expected)
    assert dcc.histogram_radius(dcc.Variation, n=n, bins=10**9) == pytest.approx(2e-7)


@pytest.mark.parametrize("n", [10**12, 10**15, 10**20])
def test_the_value_of_data_follows_its_asymptote(n):
    gap = math.sqrt(0.1 * 0.9 * stats.chi2.ppf(0.95, 9) / n)
    assert dcc.value_of_data(dcc.KL, 0.1, n=n, bins=10) == pytest.approx(gap / (2 * n), 1e-4, 0)


@quiet
@every_ball
def test_extreme_sample_sizes_give_numbers(make, phi):
    for bins in (2, 10**299):
        sizes = [1, 10**30, 1e299]
        values = dcc.value_of_data(make(0), [[1e-300], [0.1], [1 - 1e-16]], n=sizes, bins=bins)
        assert np.all((values >= 0) & (values < 1))
    assert dcc.samples_needed(make(0), 0.1, alpha_prime=1e-320, bins=2) >= 1


@pytest.mark.parametrize(
    ("call", "remedy"),
    [
        (lambda: dcc.samples_needed(dcc.KL, 1e-300, alpha_prime=1e-301, bins=99), "larger alpha"),
        (lambda: dcc.histogram_radius(dcc.KL, n=100, bins=10**400), "fewer bins"),
        (lambda: dcc.histogram_radius(dcc.KL, n=10**400, bins=2), "below 1e300"),
        (lambda: dcc.histogram_radius(dcc.KL, n=[[1], [2, 3]], bins=2), "at least 1"),
        (lambda: dcc.value_of_data(dcc.KL, [0.1, 0.2], n=[10, 20, 30], bins=2), "as a column"),
    ],
)
def test_arguments_beyond_reach_are_refused(call, remedy):
    with pytest.raises(dcc.DccError, match=remedy):
        call()
