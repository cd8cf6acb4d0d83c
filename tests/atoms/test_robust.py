"""`always`, `worst_case`, `worst_case_cvar` and `support=`."""

import copy
import itertools
import pickle
import warnings

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st
from scipy import stats

import cvxdcc as dcc

SEEDS, UNITS = st.integers(0, 10**6), st.sampled_from([1e-4, 1.0, 1e5])


@settings(max_examples=12)
@given(SEEDS, UNITS, st.sampled_from(["box", "hull", "budget", "scenarios"]))
def test_against_every_vertex(seed, unit, kind):
    rng = np.random.default_rng(seed)
    centre, half = unit * rng.normal(20, 5, 4), unit * rng.uniform(0, 3, 4)
    signs = np.array(list(itertools.product([-1, 1] if kind == "box" else [-1, 0, 1], repeat=4)))
    vertices = centre + half * (
        signs[np.abs(signs).sum(axis=1) == 2] if kind == "budget" else signs
    )
    vertices = vertices[rng.permutation(81)[:7]] if kind in ("hull", "scenarios") else vertices
    shares = cp.Variable(len(vertices), nonneg=True)
    support = {
        "box": (centre - half, centre + half),
        "hull": lambda z: [z == shares @ vertices, cp.sum(shares) == 1],
        "budget": lambda z: [cp.abs(z - centre) <= half, cp.norm1((z - centre) / half) <= 2],
        "scenarios": None,
    }[kind]
    xi = dcc.RandomParameter(vertices[:2] if support else vertices, support=support)
    x, A = cp.Variable(4, bounds=[-1, 1]), rng.normal(size=(3, 4))

    def cost(xi, unit=1):
        return cp.abs(xi @ x - 10 * unit) + cp.pos(A[0] @ xi - unit * x[0])

    def limits(xi, unit=1, centre=centre / unit):
        return A @ cp.multiply(xi - unit * centre, x) <= unit

    problem = cp.Problem(
        cp.Minimize(dcc.worst_case(cost(xi, unit))), [dcc.always(limits(xi, unit))]
    )
    top = cp.maximum(*map(cost, vertices / unit))
    expected = cp.Problem(cp.Minimize(top), list(map(limits, vertices / unit))).solve("CLARABEL")
    result = dcc.solve(problem)
    assert result.status == "optimal"
    assert result.value / unit == pytest.approx(expected, abs=1e-5)
    if unit == 1:
        assert problem.solve("CLARABEL") == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    "support",
    [
        lambda z: [cp.quad_form(z, np.diag([1, 4, 9]) + 0.5) <= 30],
        lambda z: [cp.sum(cp.entr(z)) >= 0.8, cp.sum(z) == 1],
        lambda z: [cp.PowCone3D(z[0], z[1], z[2], 0.3), z[0] + 2 * z[1] <= 4],
        lambda z: [cp.bmat([[z[0], z[1]], [z[1], z[2]]]) >> 0, z[0] + 3 * z[2] <= 2],
    ],
    ids=["ellipsoid", "entropy", "power", "semidefinite"],
)
def test_every_kind_of_cone_against_its_primal(support):
    xi, a, z = (
        dcc.RandomParameter([[0.4, 0.3, 0.3]], support=support),
        [1, -0.5, 2.0],
        cp.Variable(3),
    )
    expected = cp.Problem(cp.Maximize(z @ a), support(z)).solve("CLARABEL")
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(x), [dcc.always(xi @ a <= x)])
    assert dcc.worst_case(xi @ a).value == pytest.approx(expected)
    assert problem.solve("CLARABEL") == pytest.approx(expected)
    assert dcc.solve(problem).value == pytest.approx(expected)
    assert problem.status == "optimal"
    x.value = expected - 1e-4
    assert not problem.constraints[0].report().satisfied


def test_the_portfolio_of_bertsimas_and_sim():
    i, x = np.arange(1, 151), cp.Variable(150, nonneg=True)
    z = dcc.RandomParameter([0 * i], support=lambda z: [cp.abs(z) <= 1, cp.norm1(z) <= 5])
    returns = 1.15 + 0.05 * i / 150 + cp.multiply(0.05 / 450 * np.sqrt(2 * i * 150 * 151), z)
    problem = cp.Problem(cp.Maximize(-dcc.worst_case(-returns @ x)), [cp.sum(x) == 1])
    assert dcc.solve(problem).value == pytest.approx(1.1708896, abs=1e-7)


@pytest.mark.parametrize("support", [(0, None), lambda z: [z >= 0, z[0] + z[1] >= 0.5]])
def test_an_unbounded_support_restricts_the_coefficients(support):
    xi, x = dcc.RandomParameter([[1.0, 2.0]], support=support), cp.Variable(2, bounds=[-1, 1])
    problem = cp.Problem(cp.Maximize(x[0] - x[1]), [dcc.always(xi @ x <= 5)])
    result = dcc.solve(problem)
    assert (result.status, result.value) == ("optimal", pytest.approx(1))
    x.value = [0.01, -1]
    assert dcc.worst_case(xi @ x).value == np.inf
    assert problem.constraints[0].report().worst_case_risk == 1


def test_a_slope_that_must_vanish_along_a_diagonal():
    xi = dcc.RandomParameter([[0.0, 0.0]], support=lambda z: z[0] + 3 * z[1] <= 1)
    x = cp.Variable(2)
    result = dcc.solve(cp.Problem(cp.Maximize(cp.sum(x)), [dcc.always(xi @ x <= 2)]))
    assert (result.status, result.value) == ("optimal", pytest.approx(8))


def test_a_parameter_without_a_support_ranges_over_its_scenarios():
    price, amount = dcc.RandomParameter([1, 2, 3], support=(0, 4)), dcc.RandomParameter([7, 9, 8])
    x = cp.Variable(2, nonneg=True)
    constraint = dcc.always(price * x[0] + amount * x[1] <= 36, x[0] == x[1] + 1)
    assert dcc.solve(cp.Problem(cp.Maximize(x[1]), [constraint])).value == pytest.approx(32 / 13)


@pytest.mark.parametrize("method", ["cvar", "refine", "mip", "scenario", "bonferroni", "bernstein"])
def test_beside_a_chance_constraint_with_every_method(method):
    data = np.random.default_rng(0).uniform(10, 50, (60, 2))
    xi, x, cap = dcc.RandomParameter(data, support=(5, 60)), cp.Variable(2), cp.Parameter(value=1.0)
    chance, share = dcc.prob(xi <= x) >= 0.9, cp.Variable(2, nonneg=True)
    cost = cp.Minimize(x @ [1, 2] - 100 * share[0])
    problem = cp.Problem(cost, [chance, dcc.always(xi @ share <= cap * x[0]), share[1] >= 0.5])
    by_hand = cp.Problem(cost, [chance, 60 * cp.sum(share) <= cap * x[0], share[1] >= 0.5])
    for cap.value in 0.55, 0.52:
        with pytest.warns(dcc.DccWarning, match="nothing in this problem uses"):
            expected = dcc.solve(by_hand, method).value
        assert dcc.solve(problem, method).value == pytest.approx(expected)


def stocking():
    data = np.random.default_rng(0).uniform(50, 120, 400)
    demand = dcc.RandomParameter(data, name="demand")
    spoilt = dcc.RandomParameter([0.05], support=(0, 0.2), name="spoilt")
    stock = cp.Variable(name="stock")
    constraints = [dcc.prob(demand <= stock) >= 0.9, dcc.always((1 - spoilt) * stock >= 100)]
    return cp.Problem(cp.Minimize(stock), constraints), stock


def test_the_tools_of_analysis_take_a_robust_constraint():
    problem, stock = stocking()
    assert dcc.calibrate(problem, rng=0).value == pytest.approx(125)
    assert dcc.tune(problem, rng=0).value == pytest.approx(125)
    new = np.linspace(50, 130, 81)
    assert dcc.validate(problem, {"demand": new})["violations"].tolist() == [5]
    table = dcc.validate(problem, {"demand": new, "spoilt": [0.1, 0.2, 0.3]})
    assert table.iloc[1][["alpha", "violations", "certified"]].tolist() == [0, 1, False]
    assert dcc.compare(problem, data={"demand": new}).loc["mip", "test_risk"] == 5 / 81
    with pytest.warns(dcc.DccWarning, match="spoilt has one observation"):
        assert dcc.backtest(problem, start=395).summary()["violations"].tolist() == [0, 0]
    assert dcc.transform(problem).solve("CLARABEL") == pytest.approx(125)
    text = str(dcc.explain(problem))
    assert "for all ξ ∈ Ξ" in text
    assert "in the box from 0 to 0.2" in text
    message = dcc.diagnose(
        cp.Problem(problem.objective, [*problem.constraints, stock <= 124])
    ).message
    assert "for every outcome" in message


def test_a_problem_with_supports_can_be_copied():
    z = dcc.RandomParameter([[0, 0]], support=lambda z: cp.norm(z) <= 1)
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(x), [dcc.always(3 * z[0] + 4 * z[1] <= x)])
    for twin in copy.deepcopy(problem), pickle.loads(pickle.dumps(problem)):
        assert dcc.solve(twin).value == pytest.approx(5)
        assert twin.solve("CLARABEL") == pytest.approx(5)


@settings(max_examples=8)
@given(
    SEEDS,
    UNITS,
    st.sampled_from([0.02, 0.2, 0.9]),
    st.sampled_from(["KL", "ChiSquared", "Variation"]),
)
def test_the_worst_case_cvar_against_its_primal(seed, unit, alpha, name):
    data, p, q = np.random.default_rng(seed).normal(size=(30, 2)), cp.Variable(30), cp.Variable(30)
    divergence = {
        "KL": cp.sum(cp.rel_entr(p, 1 / 30)),
        "ChiSquared": 30 * cp.sum_squares(p - 1 / 30),
        "Variation": cp.norm1(p - 1 / 30),
    }[name]
    ball = [p >= 0, cp.sum(p) == 1, divergence <= 0.05, q >= 0, alpha * q <= p, cp.sum(q) == 1]

    def primal(x):
        return cp.Problem(cp.Maximize(q @ np.abs(data @ [x, 1 - x])), ball).solve("CLARABEL")

    xi, x = dcc.RandomParameter(unit * data, ambiguity=getattr(dcc, name)(0.05)), cp.Variable()
    loss = cp.abs(xi @ cp.hstack([x, 1 - x]))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "This allows violation")
        problem = cp.Problem(cp.Minimize(dcc.worst_case_cvar(loss, alpha)))
    value = dcc.solve(problem).value / unit
    assert value == pytest.approx(primal(x.value), rel=1e-5)
    assert value <= min(primal(x.value + step) for step in (-0.01, 0.01)) + 1e-6


def test_the_worst_case_cvar_follows_its_parameters_in_plain_cvxpy():
    radius, alpha = cp.Parameter(nonneg=True, value=0.02), cp.Parameter(nonneg=True, value=0.1)
    xi, x = dcc.RandomParameter(np.arange(1, 101), ambiguity=dcc.KL(radius)), cp.Variable()
    problem = cp.Problem(cp.Minimize(x), [dcc.worst_case_cvar(xi, alpha) <= x])
    assert problem.solve("CLARABEL") == pytest.approx(dcc.solve(problem).value)
    radius.value, alpha.value = 0.01, 0.05
    assert problem.solve("CLARABEL") == pytest.approx(99.334711)
    assert dcc.solve(problem).value == pytest.approx(99.334711)


DAYS = pd.DataFrame({"fish": [6, 9, 5], "lamb": [50, 37, 41]}, ["Mon", "Tue", "Wed"])


def test_bounds_are_matched_by_label():
    demand = dcc.RandomParameter(DAYS, support=(0, pd.Series({"lamb": 60, "fish": 10})))
    assert dcc.worst_case(demand).value.tolist() == [10, 60]


@pytest.mark.parametrize(
    ("support", "message"),
    [
        ((0, [8, 60]), r"row 1 \(Tue\) has 9 at 'fish', which is not in \[0, 8\]"),
        (lambda z: cp.sum(z) <= 50, r"row 0 \(Mon\) violates sum\(demand\) <= 50"),
        ((5, 4), "is empty"),
        (lambda z: [z >= 1, z <= 0], "is empty"),
        (lambda z: [cp.norm(z) <= 1, z >= 3], "is empty"),
        ((0, np.nan), "NaN"),
        ((0, [1, 2, 3]), "one number for each component"),
        (("a", None), "must hold numbers"),
        ("box", "support must be"),
        (lambda z: None, "support must be"),
        (lambda z: cp.norm(z) >= 1, "not convex"),
        (lambda z: z <= cp.Parameter(value=99), "holds a parameter"),
    ],
)
def test_a_support_that_cannot_be_used_is_named(support, message):
    with pytest.raises(dcc.DccError, match=message):
        dcc.RandomParameter(DAYS, support=support, name="demand")


def test_a_loss_that_has_no_reformulation_is_refused():
    xi, x = dcc.RandomParameter([1, 2], support=(0, None)), cp.Variable()
    with pytest.raises(dcc.DccError, match="grows without limit"):
        dcc.always(xi <= x)
    with pytest.raises(dcc.DccError, match="support='observed', it takes any convex loss"):
        dcc.worst_case(cp.square(xi - x))
    observed = dcc.RandomParameter([1, 2], support="observed")
    assert dcc.solve(
        cp.Problem(cp.Minimize(dcc.worst_case(cp.square(observed - x))))
    ).value == pytest.approx(0.25)
    with pytest.raises(dcc.DccError, match="not affine"):
        dcc.always(cp.square(x) == xi)


def test_draws_are_conditional_on_the_support():
    xi = dcc.RandomParameter(stats.norm(), support=(0, 1), draws=20_000, rng=0)
    assert stats.kstest(xi.scenarios, stats.truncnorm(0, 1).cdf).pvalue > 0.01
    assert dcc.evaluate(xi, xi.distribution).between(0, 1).all()
    with pytest.raises(dcc.DccError, match="truncnorm"):
        dcc.RandomParameter(stats.norm(), support=(5, 6), rng=0)


def test_densities_and_conditionals_stay_inside_when_they_are_fitted_again():
    rng = np.random.default_rng(0)
    shares, features = rng.dirichlet(np.ones(3), 60), rng.normal(size=(60, 1))
    for source in (
        dcc.KernelDensity(shares),
        dcc.Histogram(shares, bins=2),
        dcc.Conditional(shares, features, given=[9]),
    ):
        options = {} if isinstance(source, dcc.Conditional) else {"draws": 100, "rng": 0}
        xi = dcc.RandomParameter(source, support=lambda z: [z >= 0, cp.sum(z) == 1], **options)
        assert xi.scenarios.min() >= -1e-7
        assert xi.scenarios.sum(axis=1) == pytest.approx(1)
        x = cp.Variable()
        problem = cp.Problem(cp.Minimize(x), [dcc.prob(cp.sum(xi) <= x) >= 0.9])
        assert dcc.backtest(problem, start=59).periods["objective"].item() == pytest.approx(1)


def test_the_variable_of_a_support_has_the_labels_of_the_data():
    most = pd.Series({"lamb": 60, "fish": 10})
    demand = dcc.RandomParameter(DAYS, support=lambda z: [z <= most, z["lamb"] <= 55, z >= 0])
    assert dcc.worst_case(demand).value == pytest.approx([10, 55])
    with pytest.raises(dcc.DccError, match="a pair of bounds for each component"):
        dcc.RandomParameter(DAYS, support=[(0, 10), (20, 60)])


def test_a_support_cannot_depend_on_a_decision():
    x = cp.Variable(name="x")
    xi = dcc.RandomParameter([1], support=lambda z: [z >= 0, z <= x, x <= 10])
    assert dcc.solve(cp.Problem(cp.Minimize(dcc.worst_case(xi)))).value == pytest.approx(10)
    for solve in dcc.solve, cp.Problem.solve:
        with pytest.raises(dcc.DccError, match="cannot depend on a decision"):
            solve(cp.Problem(cp.Minimize(dcc.worst_case(xi)), [x == 2]))


@pytest.mark.parametrize("radius", [1e-6, 1e-3, 1, 1e5, 1e9])
def test_an_ellipsoid_of_squares_in_any_unit(radius):
    x = cp.Variable()
    for support in (
        lambda z: cp.sum_squares(z) <= radius**2,
        lambda z: cp.quad_form(z, np.eye(2) / radius**2) <= 1,
    ):
        z = dcc.RandomParameter([[0, 0]], support=support)
        result = dcc.solve(cp.Problem(cp.Minimize(x), [dcc.always(3 * z[0] - 4 * z[1] <= x)]))
        assert (result.status, result.value / radius) == ("optimal", pytest.approx(5))


def test_plain_cvxpy_chooses_a_solver_that_takes_the_supports_cones():
    z, x = dcc.RandomParameter([[0, 0]], support=lambda z: cp.norm(z) <= 1), cp.Variable()
    loss = 3 * z[0] + 4 * z[1]
    assert cp.Problem(cp.Minimize(x**2), [dcc.always(loss <= x)]).solve() == pytest.approx(25)
    assert cp.Problem(cp.Minimize(x**2 + dcc.worst_case(loss - 2 * x))).solve() == pytest.approx(4)
    with pytest.raises(cp.SolverError):
        cp.Problem(cp.Minimize(x), [dcc.always(loss <= x)]).solve("SCIPY")


def test_the_value_of_information_says_why_it_pairs_separate_atoms():
    demand, x = dcc.RandomParameter([10.0, 20, 60]), cp.Variable()

    def figures(count):
        spoilt = dcc.RandomParameter(np.zeros(count), support=(0, 5))
        cost = x + 2 * dcc.expectation(cp.pos(demand - x))
        return dcc.value_of_information(cp.Problem(cp.Minimize(cost), [dcc.always(x >= spoilt)]))

    with pytest.raises(dcc.DccError, match=r"revealed together.*same rows"):
        figures(1)
    assert figures(3)["WS"] == pytest.approx(30)
