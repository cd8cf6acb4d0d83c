import pickle

import cvxpy as cp
import numpy as np
import pytest
from scipy import stats
from sklearn.model_selection import KFold, PredefinedSplit, TimeSeriesSplit, check_cv

import cvxdcc as dcc
from tests.data.test_conditional import SATURDAY, shop
from tests.helpers import quiet

DEMAND = np.random.default_rng(0).gamma(9, [2, 5, 3, 4], (90, 4))


def stocking(data=DEMAND, ambiguity=None, level=0.85, most=np.inf):
    demand, stock = dcc.RandomParameter(data, ambiguity=ambiguity), cp.Variable(4)
    served = dcc.prob(demand <= stock) >= level
    return cp.Problem(cp.Minimize(cp.sum(stock)), [served, cp.sum(stock) <= most]), stock


@quiet
@pytest.mark.parametrize("cv", [KFold(3), TimeSeriesSplit(3)])
@pytest.mark.parametrize("family", [dcc.KL, dcc.Wasserstein])
def test_the_radius_is_the_smallest_whose_out_of_fold_risk_is_within_alpha(cv, family):
    def violations(radius):
        for training, held_out in cv.split(DEMAND):
            problem, stock = stocking(DEMAND[training], family(radius))
            dcc.solve(problem, "refine", swaps=0)
            yield from (DEMAND[held_out] > stock.value + 1e-6).any(axis=1)

    problem, stock = stocking(ambiguity=family(0.0))
    result = dcc.tune(problem, cv=cv)
    row = result.validation.iloc[0]
    assert row["risk"] == pytest.approx(np.mean([*violations(result.radius)]))
    assert np.mean([*violations(result.radius / 4)]) > 0.15
    assert row["risk"] <= 0.15 or "No radius met" in result.note
    whole = dcc.solve(stocking(ambiguity=family(result.radius))[0], "refine", swaps=0)
    assert result.value == pytest.approx(whole.value) == stock.value.sum()
    assert not row["certified"]
    assert "certifies nothing" in repr(pickle.loads(pickle.dumps(result)))


@quiet
def test_there_is_a_plan_where_calibrate_has_too_few_data():
    problem, stock = stocking(DEMAND[:15], level=0.99)
    with pytest.raises(dcc.DccError, match="too few observations"):
        dcc.calibrate(problem)
    with pytest.warns(dcc.DccWarning, match="No radius met"):
        dcc.tune(problem, rng=0)
    assert stock.value == pytest.approx(DEMAND[:15].max(axis=0))


@quiet
def test_there_is_a_plan_if_only_the_least_radius_is_feasible():
    least = dcc.solve(stocking(DEMAND[:24])[0], "mip").value
    assert dcc.tune(stocking(DEMAND[:24], most=least + 0.01)[0], cv=2, rng=0).value <= least + 0.011
    problem, stock = stocking(most=1)
    with pytest.warns(dcc.DccWarning, match="No radius gave a decision"):
        assert dcc.tune(problem, cv=2, rng=0).radius is stock.value is None


def test_an_ambiguous_objective_gets_the_radius_with_the_best_out_of_fold_loss():
    returns = np.random.default_rng(1).normal(0.01, 0.1, (60, 12))

    def portfolio(data, radius):
        x = cp.Variable(12, nonneg=True)
        loss = -dcc.RandomParameter(data, ambiguity=dcc.Wasserstein(radius)) @ x
        return cp.Problem(cp.Minimize(dcc.cvar(loss, 0.2)), [cp.sum(x) == 1]), x

    def out_of_fold(radius):
        for training, held_out in KFold(3).split(returns):
            problem, x = portfolio(returns[training], radius)
            problem.solve()
            yield np.sort(-returns[held_out] @ x.value)[-4:].mean()

    radius = dcc.tune(portfolio(returns, 0)[0], cv=KFold(3)).radius
    best = sum(out_of_fold(radius))
    assert all(best <= sum(out_of_fold(other)) + 1e-4 for other in (0, radius / 10, radius * 10))
    assert best < sum(out_of_fold(0)) - 1e-3


def test_a_bound_on_a_worst_case_expectation_must_hold_out_of_fold():
    demand, stock = dcc.RandomParameter(DEMAND[:40]), cp.Variable(4)
    shortage = dcc.worst_case_expectation(cp.sum(cp.pos(demand - stock)))
    problem = cp.Problem(cp.Minimize(cp.sum(stock)), [shortage <= 3])
    nominal = dcc.solve(problem).value
    result = dcc.tune(problem, cv=4, rng=0)
    assert result.radius > 0
    assert result.value > nominal


def test_a_conditional_is_tuned_for_its_given_features():
    sales, features = shop(700)
    demand = dcc.RandomParameter(dcc.Conditional(sales["fish"], features, given=SATURDAY))
    stock = cp.Variable()
    dcc.tune(cp.Problem(cp.Minimize(stock), [dcc.prob(demand <= stock) >= 0.9]), rng=0)
    assert stock.value == pytest.approx(stats.norm(340, 30).ppf(0.9), abs=12)


FOLDS = [(np.arange(60), np.arange(60, 90))]


def test_folds_of_the_users_own():
    assert dcc.tune(stocking()[0], cv=check_cv(FOLDS)).validation["n"].iloc[0] == 30


@pytest.mark.parametrize(
    ("message", "cv"),
    [
        ("at least 2", 1),
        ("splitter", "five"),
        ("there are 90", 91),
        ("cannot split", KFold(91)),
        ("no folds", PredefinedSplit([-1] * 90)),
        ("check_cv", FOLDS),
    ],
)
def test_errors_name_the_cause(message, cv):
    with pytest.raises(dcc.DccError, match=message):
        dcc.tune(stocking()[0], cv=cv)


def test_a_problem_that_no_radius_affects_is_refused():
    cost = dcc.expectation(cp.sum_squares(dcc.RandomParameter(DEMAND) - cp.Variable(4)))
    with pytest.raises(dcc.DccError, match="worst_case_expectation"):
        dcc.tune(cp.Problem(cp.Minimize(cost)))


def test_a_probability_as_the_objective():
    demand, stock = dcc.RandomParameter(DEMAND[:40, :2]), cp.Variable(2)
    goal, budget = cp.Maximize(dcc.prob(demand[0] <= stock[0])), cp.sum(stock) <= 80
    with pytest.raises(dcc.DccError, match="No radius affects"):
        dcc.tune(cp.Problem(goal, [budget, stock >= 0]))
    service = dcc.prob(demand[1] <= stock[1]) >= 0.7
    result = dcc.tune(cp.Problem(goal, [budget, stock >= 0, service]), cv=2, rng=0)
    assert result.value == pytest.approx(np.mean(DEMAND[:40, 0] <= stock.value[0] + 1e-5))
    assert np.mean(DEMAND[:40, 1] <= stock.value[1] + 1e-5) >= 0.7
