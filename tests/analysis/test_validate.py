import copy

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cvxdcc as dcc
from tests.data.test_conditional import shop
from tests.helpers import HUNDRED, newsvendor

FRAME = pd.DataFrame({"fish": HUNDRED, "lamb": 2 * HUNDRED})


def kitchen(each):
    xi, x = dcc.RandomParameter(FRAME, name="demand"), cp.Variable(2, value=[97, 180])
    return cp.Problem(cp.Minimize(0), [dcc.prob(xi <= x, each=each) >= 0.9]), xi


@pytest.mark.parametrize("violations", [0, 1, 7, 100])
def test_the_clopper_pearson_bound(violations):
    problem, x, xi = newsvendor()
    x.value = 100.0 - violations
    row = dcc.validate(problem, {xi: HUNDRED - 0.5}, confidence=0.9).iloc[0]
    upper = stats.binomtest(violations, 100, alternative="less").proportion_ci(0.9).high
    assert row.tolist() == pytest.approx(
        [0.05, 100, violations, violations / 100, upper, upper <= 0.05]
    )


def test_columns_are_matched_by_name_and_name_the_entries():
    problem, xi = kitchen(each=True)
    table = dcc.validate(problem, {xi: (FRAME - 0.5)[["lamb", "fish"]].assign(day="Monday")})
    assert table["violations"].tolist() == [3, 10]
    assert [name[-6:] for name in table.index] == ["[fish]", "[lamb]"]


def test_a_distribution_stands_for_observations():
    problem, x, xi = newsvendor()
    x.value = 2.0
    assert dcc.validate(problem, {xi: stats.norm()})["risk"].item() == pytest.approx(
        0.02275, abs=0.002
    )


def test_mistakes():
    problem, xi = kitchen(each=False)
    for data, message in [
        ({xi: FRAME[["fish"]]}, "lacks 'lamb'"),
        ({xi: np.ones((5, 3))}, r"shape \(5, 3\).*\(n, 2\)"),
        ({}, "needs new observations of demand"),
        (FRAME, "must map"),
    ]:
        with pytest.raises(dcc.DccError, match=message):
            dcc.validate(problem, data)


DAYS = pd.date_range("2020", periods=900)
SAMPLES = {
    "amounts": pd.DataFrame(np.random.default_rng(0).gamma(9, size=(900, 2)), DAYS, ["a", "b"]),
    "counts": pd.DataFrame(np.random.default_rng(0).poisson(9, (900, 2)), DAYS, ["a", "b"]),
}


def roomy(history, **options):
    xi = dcc.RandomParameter(history, **options)
    return cp.Problem(cp.Minimize(0), [dcc.prob(xi <= 50) >= 0.9]), xi


@pytest.mark.parametrize("sample", SAMPLES)
@pytest.mark.parametrize(
    "reuse",
    [
        lambda table: table[:600],
        lambda table: table[:600].to_numpy()[::-1],
        lambda table: table[:600][["b", "a"]],
        lambda table: table.to_numpy(),
        lambda table: table[:600].sample(200, random_state=0),
    ],
)
def test_the_rows_that_made_the_decision_certify_nothing(sample, reuse):
    problem, xi = roomy(SAMPLES[sample][:600])
    with pytest.warns(dcc.DccWarning, match="repeat some.*Hold some observations out"):
        assert not dcc.validate(problem, {xi: reuse(SAMPLES[sample])}).certified.any()
    assert dcc.validate(problem, {xi: SAMPLES[sample][600:]}).certified.all()


def test_nor_do_those_that_a_density_was_fitted_to():
    problem, xi = roomy(dcc.KernelDensity(SAMPLES["amounts"]), rng=0)
    with pytest.warns(dcc.DccWarning, match="repeat some"):
        assert not dcc.validate(problem, {xi: SAMPLES["amounts"]}).certified.any()


def test_new_rows_and_tables_in_a_list_go_by_name():
    table = pd.DataFrame([[1.0, 2], [3, 4]], ["iron", "fat"], ["oats", "rye"])
    xi = dcc.RandomParameter([k * table for k in np.linspace(0.5, 1, 20)])
    limit = dcc.prob(xi <= table.replace(3, 2.5), each=True) >= 0.9
    found = dcc.validate(cp.Problem(cp.Minimize(0), [limit]), {xi: [table.iloc[::-1, ::-1]] * 5})
    assert found.violations.tolist() == [0, 0, 5, 0]
    assert found.index[2].endswith("[fat, oats]")


def test_a_deep_copy_takes_new_data_for_its_own_parameter():
    problem, x, xi = copy.deepcopy(newsvendor())
    x.value = 90.0
    assert dcc.validate(problem, {xi: np.linspace(0.25, 99.75, 200)})["risk"].item() == 0.1


def test_groups_losses_and_entries_out_of_sample():
    sales, features = shop(140)
    old, new, days = sales[:70], sales[70:], features["day"]
    demand, stock = dcc.RandomParameter(old, name="demand"), cp.Variable(2, value=[250, 260])
    served = dcc.prob(demand <= stock) >= 0.7
    problem, losses = cp.Problem(cp.Minimize(0), [served]), new - stock.value
    is_violated = (losses > 0).any(axis=1)
    table = dcc.validate(problem, {"demand": new}, by=days).droplevel("constraint")
    assert table["violations"].to_dict() == is_violated.groupby(days).sum().to_dict()
    pd.testing.assert_frame_equal(served.losses(new[["lamb", "fish"]]), losses, check_freq=False)
    assert served.violations(data={demand: new}).index.equals(new.index[is_violated])
    report = served.report()
    risks = report.to_frame()[["risk[fish]", "risk[lamb]"]].to_numpy()
    assert risks.tolist() == [(old > stock.value).mean().tolist()]
    assert f"fish  {risks[0, 0]:.4g}" in repr(report)
    with pytest.raises(dcc.DccError, match="by= needs new observations"):
        dcc.validate(problem, {demand: dcc.Histogram(new, bins=2)}, by=days)


def test_a_conditional_that_is_given_as_new_data_stays_in_the_support():
    rng = np.random.default_rng(0)
    features, today = pd.DataFrame({"forecast": rng.uniform(5, 55, 600)}), {"forecast": 52}
    output = (features["forecast"] + rng.normal(0, 8, 600)).clip(0, 60)
    old, new = (dcc.Conditional(own, features, given=today) for own in (output[:200], output[200:]))
    wind, line = dcc.RandomParameter(old, support=(0, 60)), cp.Variable()
    problem = cp.Problem(cp.Minimize(line), [dcc.prob(wind <= line) >= 0.95])
    assert dcc.solve(problem).value == pytest.approx(60)
    unmoved = dcc.RandomParameter(new).scenarios
    assert unmoved.max() > 60
    assert dcc.evaluate(wind, {wind: new}).to_numpy() == pytest.approx(unmoved.clip(0, 60))
    assert dcc.validate(problem, {wind: new})["violations"].item() == 0
    gap = dcc.optimality_gap(problem, data={wind: new}, replications=8, rng=0)
    assert gap["upper"] == pytest.approx(60)
    with pytest.raises(dcc.DccError, match="outside its support"):
        dcc.validate(problem, {wind: dcc.Conditional(1.1 * output[200:], features, given=today)})


def test_only_the_parameters_own_law_is_conditional_on_the_support():
    demand, stock = dcc.RandomParameter(stats.norm(), support=(-2, 2), rng=0), cp.Variable()
    problem = cp.Problem(cp.Minimize(stock), [dcc.prob(demand <= stock) >= 0.9])
    stock.value = 1.5
    with pytest.warns(dcc.DccWarning, match="leave it out"):
        other = dcc.validate(problem, {demand: stats.norm()})
    assert other["risk"].item() == pytest.approx(stats.norm.sf(1.5), abs=0.003)
    for data in None, {demand: stats.truncnorm(-2, 2)}:
        risk = dcc.validate(problem, data)["risk"].item()
        assert risk == pytest.approx(stats.truncnorm(-2, 2).sf(1.5), abs=0.003)
