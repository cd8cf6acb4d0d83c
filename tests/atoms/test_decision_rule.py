import copy
import itertools
import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st

import cvxdcc as dcc


@pytest.mark.parametrize(("delay", "optimum"), [(1, 44272.8275), (0, 44198.6455)])
def test_the_inventory_of_ben_tal_and_others(delay, optimum):
    season = 1 + 0.5 * np.sin(np.pi * np.arange(24) / 12)
    demand = dcc.RandomParameter([1000 * season], support=(800 * season, 1200 * season))
    make = dcc.DecisionRule((24, 3), demand, delay=delay)
    stock = 500 + cp.cumsum(cp.sum(make, axis=1) - demand)
    cost = dcc.worst_case(cp.sum(cp.multiply(np.outer(season, [1, 1.5, 2]), make)))
    limits = [make >= 0, make <= 567, cp.sum(make, axis=0) <= 13600, stock >= 500, stock <= 2000]
    result = dcc.solve(cp.Problem(cp.Minimize(cost), [dcc.always(limits)]))
    assert (result.status, result.value) == ("optimal", pytest.approx(optimum, abs=1e-3))
    corners = 1000 * season * np.random.default_rng(0).choice([0.8, 1.2], (200, 24))
    assert dcc.evaluate(stock, corners).stack().between(499.999, 2000.001).all()


def finance(unit=1.0):
    paths = list(itertools.product([(1.25, 1.14), (1.06, 1.12)], repeat=3))
    returns = dcc.RandomParameter(paths, name="returns")
    held = dcc.DecisionRule((3, 2), returns, delay=1, basis="tree", name="held")
    wealth = cp.sum(cp.multiply(returns, held), axis=1)
    balance = cp.sum(held, axis=1) == cp.hstack([55 * unit, wealth[:-1]])
    surplus = wealth[-1] - 80 * unit
    utility = dcc.expectation(cp.minimum(surplus, 4 * surplus))
    return cp.Problem(cp.Maximize(utility), [dcc.always(held >= 0, balance)]), held, wealth


@pytest.mark.parametrize("unit", [1e-3, 1, 1e6])
def test_the_financial_plan_of_birge_and_louveaux(unit):
    problem, held, _ = finance(unit)
    result = dcc.solve(problem)
    assert (result.status, result.value / unit) == ("optimal", pytest.approx(-1.514, abs=1e-4))
    decisions = dcc.evaluate(held) / unit
    assert decisions[0].to_numpy() == pytest.approx(np.tile([41.4793, 13.5207], (8, 1)), abs=1e-3)
    assert decisions[1][0].nunique() == 2


def test_a_tree_in_plain_cvxpy_in_copies_and_in_the_value_of_information():
    problem, held, _ = finance()
    for twin in copy.deepcopy(problem), pickle.loads(pickle.dumps(problem)), problem:
        assert dcc.solve(twin).value == pytest.approx(-1.514, abs=1e-4)
        assert twin.solve("CLARABEL") == pytest.approx(-1.514, abs=1e-4)
    # With foresight, everything goes into the better asset. At the mean, that is always stocks.
    final = 55 * np.prod(list(itertools.product([1.25, 1.12], repeat=3)), axis=1) - 80
    stocks = cp.Problem(problem.objective, [*problem.constraints, dcc.always(held[0, 1] == 0)])
    expected = [np.minimum(final, 4 * final).mean(), dcc.solve(stocks).value]
    assert dcc.value_of_information(problem)[["WS", "EEV"]].tolist() == pytest.approx(expected)
    assert "has a value for each history of returns" in " ".join(str(dcc.explain(problem)).split())


def test_a_tree_refuses_a_path_that_it_does_not_have():
    problem, held, _ = finance()
    dcc.solve(problem)
    path = np.array([[1.25, 1.14], [1.06, 1.12], [9, 9]])  # the last period decides nothing
    assert dcc.evaluate(held, [path * (1 + 2e-16)]).to_numpy() == pytest.approx(
        dcc.evaluate(held)[2:3]
    )
    with pytest.raises(dcc.DccError, match="not in the scenario tree of held"):
        dcc.evaluate(held, [path[::-1]])
    with pytest.raises(dcc.DccError, match="no intercept"):
        _ = held.coefficients


@settings(max_examples=20)
@given(st.integers(0, 2), st.none() | st.integers(0, 3), st.sampled_from(["affine", "tree"]))
def test_a_period_sees_just_its_own_past(delay, memory, basis):
    paths = np.array(list(itertools.product([1.0, 2.0], repeat=8))).reshape(-1, 4, 2)
    xi = dcc.RandomParameter(paths)
    rule = dcc.DecisionRule((5, 2), xi, delay=delay, memory=memory, basis=basis)
    for variable in rule.variables():
        variable.value = np.random.default_rng(0).normal(size=variable.shape)
    values = dcc.evaluate(rule).to_numpy().reshape(-1, 5, 2)
    for t in range(5):
        seen = range(4)[: max(t - delay + 1, 0)]
        seen = [s for s in seen if memory is None or s > t - delay - memory]
        both = np.hstack([paths[:, seen].reshape(256, -1), values[:, t].round(9)])
        assert len(np.unique(both, axis=0)) == len(np.unique(both[:, -1])) == 4 ** len(seen)
    if basis == "affine":
        by_hand = rule.intercept.value + np.einsum("tisk,nsk->nti", rule.coefficients.value, paths)
        assert values == pytest.approx(by_hand)


ATOMS = {
    "prob": lambda loss: dcc.prob(loss <= 0) >= 0.85,
    "each": lambda loss: dcc.prob(loss <= 0, each=True) >= 0.85,
    "cvar": lambda loss: dcc.cvar(cp.max(loss), 0.2) <= 0,
    "mean": lambda loss: dcc.worst_case_expectation(cp.max(loss)) <= 0,
}


@pytest.mark.parametrize(
    ("basis", "atom", "ambiguity", "method"),
    [
        *(
            ("affine", "prob", a, "cvar")
            for a in (dcc.KL(0.01), dcc.Wasserstein(0.1), dcc.Moments())
        ),
        *(
            ("tree", "prob", None, m)
            for m in ("cvar", "mip", "scenario", "bonferroni", "bernstein")
        ),
        *(("tree", atom, dcc.KL(0.01), "cvar") for atom in ("each", "cvar", "mean")),
        ("affine", "prob", None, "mip"),
        ("tree", "prob", None, "refine"),
    ],
)
def test_against_the_same_rule_by_hand(basis, atom, ambiguity, method):
    paths = np.array(list(itertools.product([8.0, 10.0, 15.0], repeat=3)))
    nodes = [np.unique(paths[:, :t], axis=0, return_inverse=True)[1].ravel() for t in (1, 2)]
    table = np.hstack([paths, np.eye(3)[nodes[0]], np.eye(9)[nodes[1]]])
    data = dcc.RandomParameter(table if basis == "tree" else paths, ambiguity=ambiguity)
    demand, y = data[:3], cp.Variable(15)
    by_hand = [y[0], y[1] + y[2] * demand[0], y[3] + y[4:6] @ demand[:2]]
    by_hand = [y[0], y[1:4] @ data[3:6], y[4:13] @ data[6:]] if basis == "tree" else by_hand

    def solved(order, variables, method=method):
        cost = dcc.expectation(cp.sum(cp.cumsum(order)))
        limits = [ATOMS[atom](cp.cumsum(demand - order)), dcc.always(order >= 0, order <= 25)]
        result = dcc.solve(
            cp.Problem(cp.Minimize(cost), limits + [cp.abs(v) <= 99 for v in variables]), method
        )
        assert result.status == "optimal"
        return result.value

    rule = dcc.DecisionRule(3, demand, delay=1, basis=basis)
    value = solved(rule, rule.variables())
    if method == "refine":
        assert solved(cp.hstack(by_hand), [y], "mip") - 1e-6 <= value < solved(rule, [], "cvar")
    else:
        assert value == pytest.approx(solved(cp.hstack(by_hand), [y]), rel=1e-5)


@pytest.mark.parametrize("unit", [1e-3, 1, 1e5])
@pytest.mark.parametrize("kind", ["scenarios", "box", "budget", "ball"])
def test_an_equality_of_rules_is_the_same_as_substituting_it(kind, unit):
    data = unit * np.random.default_rng(0).uniform(9, 11, (200, 4))
    support = {
        "scenarios": None,
        "box": (8 * unit, 12 * unit),
        "budget": lambda z: [cp.norm1(z - 10 * unit) <= 4 * unit],
        "ball": lambda z: [cp.norm(z - 10 * unit) <= 2 * unit],
    }[kind]
    demand = dcc.RandomParameter(data, support=support)
    order, stock = dcc.DecisionRule(4, demand, delay=1), dcc.DecisionRule(4, demand, delay=0)

    def solved(stock, *more):
        limits = dcc.always(stock >= 0, order <= 14.5 * unit, *more)
        result = dcc.solve(cp.Problem(cp.Minimize(dcc.expectation(cp.sum(stock))), [limits]))
        assert result.status == "optimal"
        return result.value

    balance = stock == cp.hstack([0, stock[:-1]]) + order - demand
    assert solved(stock, balance) == pytest.approx(solved(cp.cumsum(order - demand)), rel=1e-5)


@pytest.mark.parametrize("count", [12, 300])
def test_a_tree_caps_the_mean_of_a_second_stage_quantity(count):
    data = np.random.default_rng(0).uniform(10, 30, count)
    demand, stock = dcc.RandomParameter(data), cp.Variable()
    bought = dcc.DecisionRule((), demand, basis="tree")
    limits = [dcc.always(bought >= 0, stock + bought >= demand), dcc.expectation(bought) <= 1]
    dcc.solve(cp.Problem(cp.Minimize(stock + 2 * dcc.expectation(bought)), limits))
    assert np.maximum(data - stock.value, 0).mean() == pytest.approx(1)


@pytest.mark.parametrize("basis", ["affine", "tree"])
def test_a_rule_before_a_second_stage(basis):
    paths = np.array(list(itertools.product([8.0, 10.0, 15.0, 16.0], repeat=3)))
    demand, short = dcc.RandomParameter(paths), cp.Variable(3, nonneg=True)
    order = dcc.DecisionRule(3, demand, delay=1, basis=basis)
    missing = cp.cumsum(demand - order)
    second = dcc.recourse(cp.Minimize(cp.sum(short)), [short >= missing], variables=short)
    values = [
        dcc.solve(
            cp.Problem(cp.Minimize(dcc.expectation(cp.sum(cp.cumsum(order)) + 3 * own)))
        ).value
        for own in (second, cp.sum(cp.pos(missing)))
    ]
    assert values[0] == pytest.approx(values[1])


def test_a_rule_is_fitted_again_in_a_backtest_and_keeps_the_labels_of_the_data():
    rng = np.random.default_rng(0)
    days = pd.DataFrame(rng.normal(50, 5, (40, 1)) + rng.normal(size=(40, 2)), columns=["am", "pm"])
    demand = dcc.RandomParameter(days)
    order = dcc.DecisionRule(2, demand, delay=1)
    error = dcc.expectation(cp.sum_squares(order - demand))
    problem = cp.Problem(cp.Minimize(error))
    slope, intercept = np.polyfit(*days[:39].to_numpy().T, 1)
    errors = [days["am"][:39].mean(), intercept + slope * days["am"][39]] - days.iloc[39]
    realised = dcc.backtest(problem, start=39).periods["realised"].item()
    assert realised == pytest.approx(errors @ errors, rel=1e-4)
    dcc.solve(problem)
    assert list(dcc.evaluate(order - demand)) == ["am", "pm"]


def test_too_many_coefficients_and_paths_that_share_no_history_get_warnings():
    data = np.random.default_rng(0).random((200, 24))
    with pytest.warns(dcc.DccWarning, match="276 coefficients for 200 scenarios"):
        dcc.DecisionRule(24, dcc.RandomParameter(data), delay=1)
    assert "47 variables" in repr(
        dcc.DecisionRule(24, dcc.RandomParameter(data), delay=1, memory=1)
    )
    bounded = dcc.RandomParameter(data, support=(0, 1))
    rule = dcc.DecisionRule(24, bounded, delay=1)
    dcc.always(rule >= bounded)
    with pytest.warns(dcc.DccWarning, match="276 coefficients"):
        dcc.cvar(bounded - rule, 0.1)
    with pytest.warns(dcc.DccWarning, match="can tell the future"):
        dcc.DecisionRule(24, bounded, delay=1, basis="tree")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"of": np.ones((5, 3))}, "must be of a dcc.RandomParameter"),
        ({"shape": 0}, "Each size"),
        ({"basis": "linear"}, "basis must be"),
        ({"memory": 2}, "needs delay"),
        ({"delay": -1}, "delay must"),
        ({"shape": (), "delay": 1}, "first axis is time"),
    ],
)
def test_errors_name_the_cause(arguments, message):
    xi = dcc.RandomParameter(np.ones((50, 3)))
    with pytest.raises(dcc.DccError, match=message):
        dcc.DecisionRule(**{"shape": 3, "of": xi} | arguments)


def test_a_rule_outside_an_atom_is_refused():
    rule = dcc.DecisionRule((), dcc.RandomParameter(np.arange(9)))
    problem = cp.Problem(cp.Minimize(dcc.expectation(rule)), [rule >= 0])
    for solve in dcc.solve, cp.Problem.solve:
        with pytest.raises(dcc.DccError, match=r"dcc\.always"):
            solve(problem)


def test_results_and_backtests_keep_the_coefficients_in_full():
    demand = dcc.RandomParameter(np.random.default_rng(0).uniform(80, 120, (40, 3)))
    order = dcc.DecisionRule(3, demand, delay=1, name="order")
    miss = cp.abs(order[1:] - cp.multiply([2, 3], demand[:2])) + cp.abs(order[0])
    problem = cp.Problem(cp.Minimize(dcc.expectation(cp.sum(miss))))
    right = np.array([[0, 0, 0], [2, 0, 0], [0, 3, 0]])
    result, test = dcc.solve(problem), dcc.backtest(problem, start=38)
    for variable in order.variables():
        variable.value = None
    for kept in result, pickle.loads(pickle.dumps(result)):
        assert kept.decision[order.coefficients] == pytest.approx(right, abs=1e-6)
    table = test.decisions[order.coefficients]
    assert table.loc[39].to_numpy().reshape(3, 3) == pytest.approx(right, abs=1e-6)
    assert test.decisions[order.intercept].to_numpy() == pytest.approx(0, abs=1e-4)
    with pytest.raises(KeyError, match=r"dcc\.evaluate\(order, data\)"):
        test.decisions[order]
    with pytest.raises(KeyError, match="is no variable"):
        result.decision[dcc.DecisionRule(3, demand).coefficients]


HELD_OUT = {
    "calibrate": lambda problem: dcc.calibrate(problem, method="cvar", rng=0).value,
    "tune": lambda problem: dcc.tune(problem, cv=2, method="cvar", rng=0).value,
    "backtest": lambda problem: dcc.backtest(problem, start=100, every=50).periods["realised"],
}


def rush_orders(history, form):
    """Buy ahead at 1, or at 3 once the demand is known."""
    demand, stock = dcc.RandomParameter(history), cp.Variable(nonneg=True)
    rush, limits = cp.pos(demand - stock), []
    if form == "tree":
        rush = dcc.DecisionRule((), demand, basis="tree")
        limits = [dcc.always(rush >= demand - stock, rush >= 0)]
    elif form == "recourse":
        y = cp.Variable(nonneg=True)
        rush = dcc.recourse(cp.Minimize(y), [y >= demand - stock], variables=y)
    limits.append(dcc.prob(rush <= 35) >= 0.8)
    return cp.Problem(cp.Minimize(stock + 3 * dcc.expectation(rush)), limits)


@pytest.mark.filterwarnings("ignore:calibrate imposes dcc.always")
@pytest.mark.parametrize("run", HELD_OUT.values(), ids=HELD_OUT)
def test_a_tree_is_tested_only_on_histories_that_it_was_trained_on(run):
    rng = np.random.default_rng(0)
    measured, repeating = rng.normal(100, 20, 200), rng.choice([80.0, 100, 120, 140], 200)
    with pytest.raises(dcc.DccError, match=r"not in the training sample.*dcc\.recourse"):
        run(rush_orders(measured, "tree"))
    for history, form in (measured, "recourse"), (repeating, "tree"):
        right = np.ravel(run(rush_orders(history, "closed")))
        assert np.ravel(run(rush_orders(history, form))) == pytest.approx(right, rel=1e-5)
