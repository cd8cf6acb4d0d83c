"""Wasserstein balls on a support, against the primal problems over the distributions."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy.optimize import linprog

import cvxdcc as dcc

NORMS = st.sampled_from([1, 2, np.inf])
ORDERS = st.sampled_from([1, np.inf])
SEEDS = st.integers(0, 10**6)
UNITS = st.sampled_from([1e-3, 1.0, 1e4])
# Each set is written for mass·ξ, as the primal needs. The data lie in [0, 1]³.
SETS = {
    "box": lambda z, mass=1: [z >= -0.05 * mass, z <= mass * np.array([1.0, 1.1, 1.6])],
    "orthant": lambda z, mass=1: [z[:2] >= 0, z[1] <= mass],
    "polyhedron": lambda z, mass=1: [z >= 0, cp.sum(z) <= 3 * mass, z[0] - z[1] <= mass],
    "ball": lambda z, mass=1: [cp.norm(z - 0.5 * mass) <= 0.9 * mass],
}


def instance(seed, name, unit, **ball):
    """Two pieces in three components. The reference values are in the unit 1."""
    rng = np.random.default_rng(seed)
    data, slopes = rng.random((8, 3)), rng.normal(size=(2, 3)) * (rng.random((2, 3)) < 0.7)
    weights, scale = rng.dirichlet(np.full(8, 5)), rng.choice([0.0, 0.5, 1.0, 2.0], 3)
    radius = rng.choice([0.01, 0.05, 0.3]) * (1 if ball["order"] == 1 else 3)
    ambiguity = dcc.Wasserstein(radius * unit, scale=scale, **ball)
    xi = dcc.RandomParameter(
        data * unit, ambiguity=ambiguity, weights=weights, support=lambda z: SETS[name](z / unit)
    )
    return xi, data, slopes, weights, scale, radius


def primal_cvar(name, data, slopes, intercepts, weights, scale, radius, alpha, norm, order):
    """Each scenario sends some mass into the tail for each piece, and moves it."""
    masses = cp.Variable((len(data), len(slopes)), nonneg=True)
    constraints = [cp.sum(masses, axis=1) <= weights, cp.sum(masses) == alpha]
    total, lengths = 0, []
    for i, j in np.ndindex(masses.shape):
        step = cp.Variable(3)
        moved = masses[i, j] * data[i] + cp.multiply(scale, step)
        total += slopes[j] @ moved + masses[i, j] * intercepts[j]
        constraints += SETS[name](moved, masses[i, j])
        lengths.append(cp.norm(step, norm))
        constraints += [lengths[-1] <= radius * masses[i, j]] if order > 1 else []
    constraints += [sum(lengths) <= radius] if order == 1 else []
    return cp.Problem(cp.Maximize(total / alpha), constraints).solve("CLARABEL")


def primal_risk(name, data, slopes, intercepts, weights, scale, radius, norm, order):
    start, step, distances = cp.Parameter(3), cp.Variable(3), np.full(len(data), np.inf)
    end = start + cp.multiply(scale, step)
    for a, b in zip(slopes, intercepts, strict=True):
        top = cp.Problem(cp.Maximize(a @ end + b), SETS[name](end))
        nearest = cp.Problem(cp.Minimize(cp.norm(step, norm)), [*SETS[name](end), a @ end + b >= 0])
        for i, start.value in enumerate(data):
            if top.solve("CLARABEL") > 0:
                distances[i] = min(distances[i], nearest.solve("CLARABEL"))
    if order > 1:
        return weights @ (distances < radius)
    bounds = [(0, w * np.isfinite(d)) for w, d in zip(weights, distances, strict=True)]
    return -linprog(
        -np.ones(len(data)), [np.nan_to_num(distances, posinf=0)], radius, bounds=bounds
    ).fun


@settings(max_examples=16)
@given(SEEDS, st.sampled_from(list(SETS)), UNITS, NORMS, ORDERS, st.sampled_from([0.3, 1.0]))
def test_the_cvar_and_the_mean_against_the_primal(seed, name, unit, norm, order, alpha):
    xi, data, slopes, *rest = instance(seed, name, unit, norm=norm, order=order)
    x = cp.Variable(2, bounds=[0.5, 2])
    loss = cp.max(cp.multiply(x, slopes @ xi) - unit * x[::-1])
    atom = dcc.cvar(loss, alpha) if alpha < 1 else dcc.worst_case_expectation(loss)
    problem = cp.Problem(cp.Minimize(atom / unit + cp.sum(x)))

    def primal(x):
        arguments = name, data, x[:, None] * slopes, -x[::-1], *rest, alpha, norm, order
        return primal_cvar(*arguments) + x.sum()

    result = dcc.solve(problem)
    assert result.status == "optimal"
    assert result.value == pytest.approx(primal(x.value), abs=2e-6)
    assert result.value <= primal(np.random.default_rng(seed).uniform(0.5, 2, 2)) + 1e-6
    if unit == 1:
        problem.solve("CLARABEL")
        assert problem.solution.opt_val == pytest.approx(result.value, abs=2e-6)


@settings(max_examples=12)
@given(SEEDS, st.sampled_from(list(SETS)), UNITS, NORMS, ORDERS, st.booleans())
def test_the_reported_risk_and_both_methods_against_the_primal(seed, name, unit, norm, order, each):
    xi, data, slopes, *rest = instance(seed, name, unit, norm=norm, order=order)
    x = cp.Variable(2)
    constraint = dcc.prob(slopes @ xi <= x, each=each) >= 0.65

    def primal(limits):
        groups = [[0], [1]] if each else [[0, 1]]
        return [primal_risk(name, data, slopes[k], -limits[k], *rest, norm, order) for k in groups]

    limits = np.quantile(data @ slopes.T, 0.9, axis=0) + 0.05
    x.value = unit * limits
    assert np.ravel(constraint.report().worst_case_risk) == pytest.approx(primal(limits), abs=1e-5)
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [constraint])
    values = []
    for method, options in ("cvar", {}), ("refine", {"swaps": 1}):
        result = dcc.solve(problem, method, **options)
        assert result.status == "optimal"
        assert max(primal(x.value / unit + 1e-5)) <= 0.35 + 1e-6
        values.append(result.value / unit)
    assert values[1] <= values[0] + 1e-6


@pytest.mark.parametrize("support", [(0, 102), lambda z: [cp.abs(z - 51) <= 51]])
@pytest.mark.parametrize(("radius", "by_cvar", "exact"), [(0.5, 102, 102), (0.02, 98.4, 97.5)])
def test_a_bound_that_the_plan_need_not_pass(support, radius, by_cvar, exact):
    xi = dcc.RandomParameter(np.arange(1, 101), ambiguity=dcc.Wasserstein(radius), support=support)
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(x), [dcc.prob(xi <= x) >= 0.95])
    assert dcc.solve(problem).value == pytest.approx(by_cvar)
    result = dcc.solve(problem, "refine", swaps=0)
    assert result.value == pytest.approx(exact)
    assert result.reports[0].worst_case_risk == pytest.approx(0 if exact == 102 else 0.05)
    assert dcc.value_at_risk(xi, 0.05).value == pytest.approx(exact)


@pytest.mark.parametrize("high", [130.0, np.inf])
@pytest.mark.parametrize("order", [1, np.inf])
def test_a_newsvendor_of_many_items_is_solved_item_by_item(high, order):
    """Its 2²⁰ pieces could not be written out. Each item's demand stays, or moves to an end."""
    data, radius = np.random.default_rng(0).uniform(5, 120, (30, 20)), 40.0
    ball = dcc.Wasserstein(radius, norm=order, order=order)
    demand, x = dcc.RandomParameter(data, ambiguity=ball, support=(0, high)), cp.Variable(20)

    def cost(demand, x=x):
        return cp.maximum(3 * (x - demand), 2 * (demand - x))

    result = dcc.solve(cp.Problem(cp.Minimize(dcc.worst_case_expectation(cp.sum(cost(demand))))))
    stock, price = cp.vstack([x] * 30), cp.Variable(nonneg=True)
    if order == 1:
        ends = [data, 0 * data] + [np.full(data.shape, high)] * (high < np.inf)
        worst = cp.maximum(*(cost(end, stock) - price * np.abs(end - data) for end in ends))
    else:
        worst = cp.maximum(*(cost(np.clip(data + s, 0, high), stock) for s in (-radius, radius)))
    bounded = [price >= 2] if order == 1 and high == np.inf else []
    by_hand = cp.Problem(cp.Minimize(radius * price + cp.sum(worst) / 30), bounded)
    assert result.value == pytest.approx(by_hand.solve("CLARABEL"))


def test_a_radius_and_a_level_that_are_parameters_are_followed():
    radius, alpha = cp.Parameter(nonneg=True), cp.Parameter(nonneg=True)
    for order, support in itertools.product([1, np.inf], [(0, 24), "observed"]):

        def value(radius, alpha, order=order, support=support):
            ball = dcc.Wasserstein(radius, order=order)
            return dcc.cvar(
                dcc.RandomParameter(np.arange(21), ambiguity=ball, support=support), alpha
            )

        problem = cp.Problem(cp.Minimize(value(radius, alpha)))
        for radius.value, alpha.value in (0.3, 0.5), (6, 0.4), (0, 0.2):
            expected = value(float(radius.value), float(alpha.value)).value
            assert dcc.solve(problem).value == pytest.approx(expected)
            if order == 1 or support != "observed":
                problem.solve("CLARABEL")
                assert problem.solution.opt_val == pytest.approx(expected)


def test_the_exact_method_takes_order_infinity_on_a_box():
    data = np.random.default_rng(1).uniform(0, 10, (12, 2))
    xi = dcc.RandomParameter(data, ambiguity=dcc.Wasserstein(3, order=np.inf), support=(0, 11))
    x, moved = cp.Variable(2), np.minimum(data + 3, 11)
    best = min(moved[list(k)].max(axis=0).sum() for k in itertools.combinations(range(12), 9))
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [dcc.prob(xi <= x) >= 0.75])
    assert dcc.solve(problem, "mip").value == pytest.approx(best)


def transport_lp(losses, data, weights, radius, alpha, norm, order):
    """The worst-case CVaR on the scenarios: entry (i, k) is the tail's mass that moves to k."""
    costs = np.linalg.norm(data[:, None] - data, norm, axis=2).ravel()
    count, sums = len(data), np.kron(np.eye(len(data)), np.ones(len(data)))
    bounds = [(0, None if order == 1 or cost <= radius else 0) for cost in costs]
    A, b = np.vstack([sums, costs * (order == 1)]), np.append(weights, radius)
    return -linprog(-np.tile(losses, count), A, b, [np.ones(count**2)], alpha, bounds).fun / alpha


@settings(max_examples=15)
@given(SEEDS, UNITS, NORMS, ORDERS, st.sampled_from([0.2, 1.0]), st.booleans())
def test_on_the_scenarios_any_convex_loss_against_the_primal(
    seed, unit, norm, order, alpha, staged
):
    rng = np.random.default_rng(seed)
    data, weights = rng.random((25, 2)), rng.dirichlet(np.full(25, 5))
    radius = 0.02 if order == 1 else 0.2
    ball = dcc.Wasserstein(unit * radius, norm=norm, order=order)
    xi = dcc.RandomParameter(unit * data, ambiguity=ball, weights=weights, support="observed")
    x, y = cp.Variable(), cp.Variable(2)
    loss = cp.norm(xi - x)
    if staged:
        loss = dcc.recourse(cp.Minimize(cp.sum(y)), [y >= 3 * (xi - x), y >= x - xi], variables=y)

    def primal(x):
        losses = np.maximum(3 * (data - x), x - data).sum(axis=1)
        losses = losses if staged else np.linalg.norm(data - x, axis=1)
        return transport_lp(losses, data, weights, radius, alpha, norm, order)

    atom = dcc.worst_case_cvar(loss, alpha) if alpha < 1 else dcc.worst_case_expectation(loss)
    problem = cp.Problem(cp.Minimize(atom), [x >= 0])
    value = dcc.solve(problem).value / unit
    assert value == pytest.approx(primal(x.value / unit))
    assert value <= min(primal(x.value / unit + step) for step in (-0.002, 0.002)) + 1e-6
    if unit == 1:
        assert problem.solve("CLARABEL") == pytest.approx(value, rel=1e-5)


@pytest.mark.parametrize("staged", [False, True])
@pytest.mark.parametrize(("radius", "order"), [(0.3, 1), (4, np.inf)])
def test_a_chance_constraint_on_the_scenarios_against_enumeration(radius, order, staged):
    data = np.sort(np.random.default_rng(0).lognormal(4, 0.4, 60))
    ball, x, y = dcc.Wasserstein(radius, order=order), cp.Variable(), cp.Variable()
    xi = dcc.RandomParameter(data, ambiguity=ball, support="observed")
    second = dcc.recourse(None, [y <= x, xi <= y], variables=y)
    problem = cp.Problem(cp.Minimize(x), [dcc.prob(second.feasible if staged else xi <= x) >= 0.8])

    def risk(x):
        return transport_lp(
            1.0 * (data > x), data[:, None], np.full(60, 1 / 60), radius, 1, 2, order
        )

    by_cvar, result = dcc.solve(problem).value, dcc.solve(problem, "refine")
    best = min(x for x in data[40:] if risk(x) <= 0.2 + 1e-9)
    assert by_cvar > result.value == pytest.approx(best)
    assert result.reports[0].worst_case_risk == pytest.approx(risk(best))
    assert dcc.value_at_risk(xi, 0.2).value == pytest.approx(best)


@pytest.mark.parametrize("support", [None, (0, 100), "observed"])
def test_a_component_of_scale_zero_is_certain(support):
    ball = dcc.Wasserstein(1, scale=[0, 1])
    xi = dcc.RandomParameter([[10, 20], [30, 40]], ambiguity=ball, support=support)
    moved = 0 if support == "observed" else 1
    assert dcc.worst_case_expectation(xi).value == pytest.approx([20, 30 + moved])


@pytest.mark.parametrize(
    ("ambiguity", "support", "method"),
    [
        (dcc.Wasserstein(0.1), (0, 200), "mip"),
        (dcc.Wasserstein(0.1, order=np.inf), lambda z: cp.abs(z) <= 200, "mip"),
        (dcc.Wasserstein(0.1), "observed", "bernstein"),
        (dcc.Wasserstein(0.1), (0, 200), "gaussian"),
        (None, (0, 200), "gaussian"),
    ],
)
def test_a_method_without_a_formulation_names_one_that_works(ambiguity, support, method):
    xi, x = dcc.RandomParameter(np.arange(40), ambiguity=ambiguity, support=support), cp.Variable()
    problem = cp.Problem(cp.Minimize(x), [dcc.prob(xi <= x) >= 0.9, dcc.always(xi <= 9 * x)])
    with pytest.raises(dcc.DccError, match="Use 'cvar'"):
        dcc.solve(problem, method)
    assert dcc.solve(problem, "cvar").status == "optimal"


def test_a_set_that_would_ignore_the_support_is_refused():
    def parameter(ambiguity, support=(0, 5)):
        return dcc.RandomParameter([1, 2, 3], ambiguity=ambiguity, support=support)

    for ambiguity in dcc.Moments(), dcc.Variation(0.1), dcc.Burg(0.1):
        with pytest.raises(dcc.DccError, match=r"Use dcc\.Wasserstein"):
            dcc.worst_case_expectation(parameter(ambiguity))
    assert dcc.worst_case_expectation(
        parameter(dcc.Variation(0.2), "observed")
    ).value == pytest.approx(2.2)
    ball = dcc.Wasserstein(1)
    with pytest.raises(dcc.DccError, match="give both that support"):
        dcc.cvar(parameter(ball) + parameter(ball, "observed"), 0.5)
    with pytest.warns(dcc.DccWarning, match="nothing in this problem uses it"):
        dcc.solve(cp.Problem(cp.Minimize(dcc.cvar(parameter(dcc.KL(0.01)), 0.5))))


@pytest.mark.parametrize("support", [(0, 101), "observed"])
@pytest.mark.parametrize("choose", [dcc.calibrate, dcc.tune])
def test_the_radius_can_be_chosen_and_no_advice_names_a_refused_method(choose, support):
    data, x = np.random.default_rng(0).uniform(0, 100, 120), cp.Variable()
    xi = dcc.RandomParameter(data, ambiguity=dcc.Wasserstein(0.1), support=support)
    problem = cp.Problem(cp.Minimize(x), [dcc.prob(xi <= x) >= 0.8])
    assert 75 < choose(problem, method="cvar", rng=0).value < 100
    assert "mip" not in f"{dcc.solve(problem)} {dcc.explain(problem)}"


def test_a_ball_on_the_scenarios_is_solved_again_at_a_radius_that_reaches_them_all():
    data = 60 * np.random.default_rng(0).beta(2, 4, (80, 2))
    x, radius = cp.Variable(2), cp.Parameter(nonneg=True)
    xi = dcc.RandomParameter(data, support="observed", ambiguity=dcc.Wasserstein(radius, norm=1))
    shortage = dcc.worst_case_expectation(cp.sum(cp.pos(xi - x)))
    problem = cp.Problem(cp.Minimize(cp.sum(x) + 4 * shortage))
    last = dcc.sweep(problem, radius, [1, 5, 10, 100])["objective"].iloc[-1]
    worst = cp.max(cp.sum(cp.pos(data - np.ones((80, 1)) @ x[None, :]), axis=1))
    assert last == pytest.approx(cp.Problem(cp.Minimize(cp.sum(x) + 4 * worst)).solve("CLARABEL"))


@pytest.mark.filterwarnings("ignore:The worst case under")  # rare, and the value is checked
@settings(max_examples=8)
@given(SEEDS, UNITS, st.sampled_from([10, 1e4]))
def test_a_ball_that_reaches_a_whole_ellipsoid_gives_the_robust_optimum(seed, unit, radius):
    """The worst case then has no use for most scenarios, whose duals are a solver's noise."""
    data = unit * np.random.default_rng(seed).uniform(60, 140, (16, 3))
    ball, support = dcc.Wasserstein(unit * radius), lambda z: cp.norm(z - 100 * unit) <= 70 * unit
    demand, x = dcc.RandomParameter(data, ambiguity=ball, support=support), cp.Variable(3)
    prices = np.array([2, 3, 4])
    cost = cp.sum(x) + dcc.cvar(prices @ cp.pos(demand - x), 0.05)
    result = dcc.solve(cp.Problem(cp.Minimize(cost), [x >= 0]))
    y, pieces = cp.Variable(3), prices * np.array(list(itertools.product([0, 1], repeat=3)))
    worst = cp.max(pieces @ (100 - y) + 70 * np.linalg.norm(pieces, axis=1))
    assert result.status == "optimal"
    assert result.value / unit == pytest.approx(cp.Problem(cp.Minimize(cp.sum(y) + worst)).solve())


def test_a_worst_case_that_is_not_verified_gets_a_warning(monkeypatch):
    data = np.random.default_rng(0).uniform(-0.5, 0.5, (5, 2))
    xi = dcc.RandomParameter(data, ambiguity=dcc.Wasserstein(9), support=lambda z: cp.norm(z) <= 1)
    mean = dcc.worst_case_expectation(np.array([3, 4]) @ xi)
    monkeypatch.setattr("cvxdcc.tolerances.OPTIMALITY", 1e-30)
    with pytest.warns(dcc.DccWarning, match="may be inaccurate"):
        assert mean.value == pytest.approx(5)
