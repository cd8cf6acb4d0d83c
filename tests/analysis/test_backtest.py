import datetime
import pickle
import signal

import cvxpy as cp
import joblib
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st
from scipy import stats

import cvxdcc as dcc
from tests.data.test_conditional import SATURDAY, shop
from tests.stored.test_stored import assert_is_plain

SALES, FEATURES = shop(70)


def stocking(source=SALES, *, each=True, level=0.9, most=None, **options):
    demand, stock = (
        dcc.RandomParameter(source, name="demand", **options),
        cp.Variable(2, name="stock"),
    )
    limits = [] if most is None else [stock <= most]
    served = dcc.prob(demand <= stock, each=each) >= level
    return cp.Problem(cp.Minimize(cp.sum(stock)), [served, *limits]), stock


def quantile(values, alpha):
    return np.sort(values, axis=0)[len(values) - 1 - int(alpha * len(values) + 1e-9)]


@settings(max_examples=8)
@given(st.integers(45, 69), st.none() | st.integers(10, 80), st.integers(1, 9), st.integers(-3, 6))
def test_against_a_loop_over_quantiles(start, window, every, unit):
    sales = SALES * 10.0**unit
    problem, stock = stocking(sales)
    test = dcc.backtest(problem, start=start, window=window, every=every, method="mip")
    solved_at = start + np.arange(70 - start) // every * every
    plans = np.array([quantile(sales[max(t - (window or t), 0) : t], 0.1) for t in solved_at])
    assert test.decisions[stock].to_numpy() == pytest.approx(plans)
    assert test.violations.equals(sales[start:] > plans)
    assert test.periods["realised"].to_numpy() == pytest.approx(plans.sum(axis=1))
    assert test.decisions["stock"].columns.equals(SALES.columns)
    assert (stock.value, problem.status) == (None, None)


SOURCES = {
    "observations": lambda sales: stocking(sales),
    "Wasserstein": lambda sales: stocking(sales, ambiguity=dcc.Wasserstein(0.1, scale="std")),
    "moments": lambda sales: stocking(sales, ambiguity=dcc.Moments()),
    "weights": lambda sales: stocking(sales, weights=0.95 ** np.arange(70)[::-1]),
    "histogram": lambda sales: stocking(dcc.Histogram(sales, bins=4), draws=300, rng=0),
    "kernel": lambda sales: stocking(dcc.KernelDensity(sales), draws=300, rng=0),
    "conditional": lambda sales: stocking(dcc.Conditional(sales, FEATURES, given=SATURDAY)),
}


@pytest.mark.parametrize("source", SOURCES)
def test_no_period_sees_itself_or_the_future(source):
    changed = SALES.copy()
    changed.iloc[64:] *= [9, -1]
    first, second = (
        dcc.backtest(SOURCES[source](sales)[0], start=60, adapt=0.01).decisions["stock"]
        for sales in (SALES, changed)
    )
    assert first[:5].equals(second[:5])
    assert not np.allclose(first.iloc[-1], second.iloc[-1])


def test_a_conditional_is_given_each_periods_features():
    test = dcc.backtest(SOURCES["conditional"](SALES)[0], start="2024-03-08")
    assert len(test.periods) == 3
    for t in (67, 68, 69):
        problem, stock = stocking(dcc.Conditional(SALES[:t], FEATURES, given=FEATURES.iloc[t]))
        dcc.solve(problem)
        assert test.decisions["stock"].loc[SALES.index[t]].to_numpy() == pytest.approx(stock.value)


def test_the_summary_of_a_joint_constraint():
    test = dcc.backtest(stocking(each=False, level=0.7)[0], start=20, every=10, method="mip")
    violated, table = test.violations.any(axis=1), test.summary()
    assert table["violations"].tolist() == [violated.sum(), *test.violations.sum()]
    assert table.index[1].endswith("[fish]")
    k, joint = int(violated.sum()), table.iloc[0]
    interval = stats.binomtest(k, 50).proportion_ci()
    assert (joint["lower"], joint["upper"]) == pytest.approx(tuple(interval))
    coverage = stats.power_divergence([k, 50 - k], [15, 35], lambda_=0)
    assert joint["p_coverage"] == pytest.approx(coverage.pvalue)
    pairs = pd.crosstab(violated.to_numpy()[:-1], violated.to_numpy()[1:])
    independence = stats.chi2_contingency(pairs, correction=False, lambda_=0)
    assert joint["p_independence"] == pytest.approx(independence.pvalue)
    days = FEATURES["day"]
    for by in (
        days,
        days[::-1],
        days.to_numpy(),
        days[20:].to_numpy(),
        days.reset_index(drop=True),
    ):
        saturday = test.summary(by).loc["Saturday"].iloc[0]
        assert (saturday["n"], saturday["risk"]) == (7, violated[days == "Saturday"].mean())
    with pytest.raises(dcc.DccError, match=r"by has no row for.*2024-03-10"):
        test.summary(days[:-1])


def test_an_objective_alone_with_recourse_and_two_parameters():
    demand, price = dcc.RandomParameter(SALES["fish"]), dcc.RandomParameter(FEATURES["heat"].abs())
    stock, sold = cp.Variable(), cp.Variable()
    sales = dcc.recourse(
        cp.Maximize(price * sold), [sold <= stock, sold <= demand], variables=[sold]
    )
    test = dcc.backtest(
        cp.Problem(cp.Maximize(dcc.expectation(sales) - 4 * stock)), start=-4, every=2
    )
    order = test.decisions[stock]
    profit = FEATURES["heat"].abs()[-4:] * np.minimum(order, SALES["fish"][-4:]) - 4 * order
    assert test.periods["realised"].to_numpy() == pytest.approx(profit.to_numpy())
    assert (test.violations.shape, len(test.summary())) == ((4, 0), 0)
    assert len(dcc.plot.backtest(test).lines) == 2


def test_a_value_at_risk_is_violated_when_the_loss_exceeds_it():
    fish, x = dcc.RandomParameter(SALES["fish"]), cp.Variable()
    problem = cp.Problem(cp.Minimize(dcc.value_at_risk(x * fish, 0.2)), [x >= 1])
    test = dcc.backtest(problem, start=50, method="mip")
    exceeded = [SALES["fish"].iloc[t] > quantile(SALES["fish"][:t], 0.2) for t in range(50, 70)]
    assert test.violations.iloc[:, 0].tolist() == exceeded
    assert test.summary()["alpha"].item() == 0.2
    assert test.summary().index[0].startswith(f"{x} * {fish} <= value_at_risk(")


def test_a_probability_as_the_objective():
    fish, x = dcc.RandomParameter(SALES["fish"], name="fish"), cp.Variable(name="x")
    test = dcc.backtest(cp.Problem(cp.Maximize(dcc.prob(fish <= x)), [x == 240]), start=60, every=5)
    assert test.periods["realised"].tolist() == (SALES["fish"][60:] <= 240).tolist()
    assert test.summary().index.tolist() == ["prob(fish <= x)"]


@pytest.mark.parametrize("jobs", [1, 2])
def test_a_period_without_a_solution_keeps_the_last_plan(jobs):
    sales = np.outer([9, 1, 2, 9, 3, 4, 5], [1, 1])
    problem = stocking(sales, level=0.5, most=6)[0]
    with joblib.parallel_config("threading"), pytest.warns(dcc.DccWarning, match="3 of 5 periods"):
        test = dcc.backtest(problem, start=2, window=2, n_jobs=jobs)
    assert test.periods["kept"].tolist() == [True, False, True, True, False]
    assert test.periods["status"].iloc[2] == "infeasible"
    assert test.decisions["stock"][0].to_numpy() == pytest.approx([np.nan, 2, 2, 2, 4], nan_ok=True)
    assert test.violations[0].all()


def test_processes_give_the_same_answer_even_after_a_plain_solve():
    problem = SOURCES["kernel"](SALES)[0]
    problem.solve()
    one, two = (dcc.backtest(problem, start=60, n_jobs=jobs) for jobs in (1, 2))
    assert one.violations.equals(two.violations)
    assert one.decisions["stock"].to_numpy() == pytest.approx(two.decisions["stock"].to_numpy())


def test_update_sets_parameters_which_are_restored():
    held, calls = cp.Parameter(2), []
    problem, stock = stocking()
    problem = cp.Problem(problem.objective, [*problem.constraints, stock >= held + 1])

    def update(label, previous):
        calls.append(label)
        held.value = np.full(2, 1000) if previous is None else previous.decision[stock]

    test = dcc.backtest(problem, start=64, every=2, update=update)
    assert test.decisions[stock]["fish"].to_numpy() == pytest.approx(
        np.repeat([1001, 1002, 1003], 2)
    )
    assert (calls, held.value) == (list(SALES.index[64::2]), None)


def test_the_adaptive_level_follows_its_recursion():
    noise = np.random.default_rng(0).normal(size=300) * np.where(np.arange(300) > 150, 3, 1)
    x, alpha, expected = cp.Variable(), 0.1, []
    for t in range(100, 300):
        used = max(alpha, 0.5 / 100)
        expected.append((used, noise[t] > quantile(noise[t - 100 : t], used)))
        alpha += 0.02 * (0.1 - expected[-1][1])
    problem = cp.Problem(cp.Minimize(x), [dcc.prob(dcc.RandomParameter(noise) <= x) >= 0.9])
    test = dcc.backtest(problem, start=100, window=100, method="mip", adapt=0.02)
    levels, violated = zip(*expected, strict=True)
    assert test.periods["alpha"].to_numpy() == pytest.approx(levels)
    assert test.violations.iloc[:, 0].tolist() == list(violated)
    assert test.summary()["alpha"].item() == 0.1
    labels = [line.get_label() for line in dcc.plot.backtest(test).lines]
    assert labels == ["last 50 periods", "α", "α used", "violation"]


def test_a_level_that_no_decision_reaches_gets_a_warning_whose_remedy_works():
    rising = np.outer(np.arange(40.0), [1, 1])
    with pytest.warns(dcc.DccWarning, match="far below 0"):
        dcc.backtest(stocking(rising)[0], start=20, adapt=0.05)
    mended = stocking(rising, ambiguity=dcc.Wasserstein(0.4))[0]
    assert dcc.backtest(mended, start=20, adapt=0.05).violations.to_numpy().mean() <= 0.1


def test_ctrl_c_returns_the_periods_that_are_done():
    def update(label, previous):
        if label == SALES.index[63]:
            signal.raise_signal(signal.SIGINT)

    problem, stock = stocking()
    with pytest.warns(dcc.DccWarning, match="Interrupted"):
        test = dcc.backtest(problem, start=60, update=update)
    assert test.periods.index.equals(SALES.index[60:63])
    assert (test.summary(FEATURES["day"].to_numpy())["n"].sum(), stock.value) == (6, None)


def test_a_backtest_is_stored_whole_and_its_labels_stay_text():
    problem, stock = stocking(SALES.add_prefix("<b>"))
    other = dcc.prob(dcc.RandomParameter(SALES["fish"]) <= cp.sum(stock)) >= 0.8
    test = dcc.backtest(problem + cp.Problem(cp.Minimize(0), [other]), start=66)
    assert_is_plain(test)
    twin = pickle.loads(pickle.dumps(test))
    for name in ("periods", "violations"):
        pd.testing.assert_frame_equal(getattr(twin, name), getattr(test, name))
    assert twin.decisions[stock].equals(test.decisions[stock])
    assert twin.summary()["alpha"].tolist() == [0.1, 0.1, 0.2]
    assert "&lt;b&gt;fish" in twin._repr_html_()


def written(format):
    return SALES.set_axis(SALES.index.strftime(format))


@pytest.mark.parametrize(
    ("message", "sales", "options"),
    [
        ("not in the order of time", SALES[::-1], {}),
        ("not in the order of time", written("%Y-%m-%d")[::-1], {}),
        ("not in the order of time", written("%d.%m.%Y")[::-1], {}),
        *(("order of time", written(f)[::-1], {}) for f in ("%Y%m%d", "%b %d, %Y", "%Y day %j")),
        (
            "order of time",
            SALES.set_axis([f"{2000 + k // 4}Q{k % 4 + 1}" for k in range(70)])[::-1],
            {},
        ),
        ("missing date", SALES.set_axis(SALES.index.where(np.arange(70) != 5)), {}),
        ("repeat '2024-01-01", pd.concat([SALES[:1], SALES]), {}),
        ("at least one observation before", SALES, {"start": 0}),
        ("at least one observation before", SALES, {"start": "2030"}),
        ("neither a position nor a label", SALES, {"start": 70}),
        ("neither a position nor a label", SALES, {"start": "soon"}),
        ("window must be", SALES, {"window": 0}),
        ("every must be", SALES, {"every": 0.5}),
        ("adapt must", SALES, {"adapt": -1}),
        ("update must", SALES, {"update": 1}),
        ("update must", SALES, {"update": lambda label: None}),
        ("n_jobs must", SALES, {"n_jobs": 0}),
        ("needs observations", stats.norm([0, 0]), {}),
    ],
)
def test_errors_name_the_cause(message, sales, options):
    with pytest.raises(dcc.DccError, match=message):
        dcc.backtest(stocking(sales)[0], **{"start": 60} | options)


def test_dates_that_do_not_line_up_are_named_and_the_remedy_works():
    def problem(first, second):
        x = cp.Variable()
        terms = (dcc.expectation(cp.abs(dcc.RandomParameter(own) - x)) for own in (first, second))
        return cp.Problem(cp.Minimize(sum(terms)))

    fish, lamb = SALES["fish"][1:], SALES["lamb"][:-1]
    with pytest.raises(dcc.DccError, match=r"only one has '2024-03-10.*2024-01-01"):
        dcc.backtest(problem(fish, lamb), start=66)
    assert (
        len(dcc.backtest(problem(*fish.align(lamb, join="inner", axis=0)), start=66).periods) == 2
    )
    assert len(dcc.backtest(stocking(written("%d.%m.%Y"))[0], start="09.03.2024").periods) == 2


@pytest.mark.parametrize(
    "sales",
    [SALES.tz_localize("Asia/Tokyo"), SALES.set_axis(SALES.index.date), written("%Y-%m-%d")],
)
@pytest.mark.parametrize("start", ["2024-03", pd.Timestamp("2024-03"), datetime.date(2024, 3, 1)])
def test_any_date_starts_any_dated_series(sales, start):
    assert len(dcc.backtest(stocking(sales)[0], start=start, every=10).periods) == 10


def test_periods_with_labels_of_two_levels():
    months = pd.MultiIndex.from_product([range(2000, 2007), range(1, 11)])
    with pytest.warns(dcc.DccWarning, match="2 levels"):
        problem = stocking(SALES.set_axis(months))[0]
    test = dcc.backtest(problem, start=68)
    assert "from (2006, 9) to (2006, 10)" in repr(test)
    assert len(test.summary(by=months.to_frame()[[1]])) == 4


def test_a_parameter_that_is_used_through_its_support_is_matched_by_date():
    demand, stock = dcc.RandomParameter(SALES.iloc[:, 0]), cp.Variable()
    prices = pd.Series(np.linspace(20, 80, len(SALES)), SALES.index)

    def tested(history):
        cost = dcc.worst_case(dcc.RandomParameter(history, support=(20, 80)) * stock)
        problem = cp.Problem(cp.Minimize(cost), [dcc.prob(demand <= stock) >= 0.9])
        test = dcc.backtest(problem, start=60, every=5)
        return (test.periods["realised"] / test.decisions[stock]).to_numpy()

    assert tested(prices) == pytest.approx(prices[60:])
    for wrong in prices[20:], prices[::-1], prices.shift(30, freq="D"):
        with pytest.raises(dcc.DccError, match=r"same periods|order of time"):
            tested(wrong)
    with pytest.warns(dcc.DccWarning, match="has one observation"):
        assert tested([50.0]) == pytest.approx(np.full(10, 50))


def test_a_rule_with_too_many_coefficients_for_the_window_gets_a_warning():
    demand = dcc.RandomParameter(np.random.default_rng(0).normal(100, 10, (100, 5)))
    stock = cp.cumsum(dcc.DecisionRule(5, demand, delay=1) - demand)
    cost = cp.Minimize(dcc.expectation(cp.sum(stock)))
    problem = cp.Problem(cost, [dcc.prob(stock >= 0) >= 0.9])
    dcc.backtest(problem, start=90, every=10, window=20)
    with pytest.warns(dcc.DccWarning, match="10 coefficients for 15 scenarios"):
        dcc.backtest(problem, start=90, every=10, window=15)


def test_a_realised_variance_is_measured_from_the_training_mean():
    fish, x = dcc.RandomParameter(SALES["fish"]), cp.Variable()
    variance = dcc.expectation(cp.square(x * fish - dcc.expectation(x * fish)))
    test = dcc.backtest(cp.Problem(cp.Minimize(variance), [x >= 2]), start=60, every=10)
    right = 4 * (SALES["fish"][60:] - SALES["fish"][:60].mean()) ** 2
    assert test.periods["realised"].to_numpy() == pytest.approx(right.to_numpy())


@pytest.mark.parametrize("is_density", [False, True])
def test_draws_that_are_paired_with_observations_follow_the_training_sample(is_density):
    fish, x, y = dcc.RandomParameter(SALES["fish"]), cp.Variable(), cp.Variable()
    law = stats.uniform(5, 1e-6)
    law = dcc.Histogram(law.rvs(70, random_state=0), bins=2) if is_density else law
    waste, other = (dcc.RandomParameter(law, draws=70, rng=seed) for seed in (0, 1))
    limits = [dcc.prob(waste + fish <= x) >= 0.5, dcc.expectation(other + waste) <= y]
    problem = cp.Problem(cp.Minimize(x + y), limits)
    found = dcc.backtest(problem, start=67, window=10).periods["objective"].to_numpy()
    tails = [np.sort(SALES["fish"][t - 10 : t])[5:].mean() for t in range(67, 70)]
    assert found == pytest.approx(np.array(tails) + 15)
    for choose in dcc.tune, dcc.calibrate:
        choose(problem, method="cvar", rng=0)
        assert y.value == pytest.approx(10)
        assert x.value >= 5 + SALES["fish"].median()
