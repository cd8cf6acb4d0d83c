"""Draws from known laws, against closed forms."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy import stats

import cvxdcc as dcc

pytestmark = pytest.mark.filterwarnings("ignore:(Too few observations|At α′)")
LAWS = {
    "lognormal": lambda unit: stats.lognorm([0.3, 0.5, 1.0], scale=unit),
    "cauchy": lambda unit: stats.cauchy([0, unit, 0], unit),
    "uniform": lambda unit: stats.uniform(-unit, unit * np.array([2, 3, 9])),
}


@settings(max_examples=20)
@given(
    st.sampled_from(list(LAWS)), st.sampled_from([1e-5, 1, 1e6]), st.floats(0.01, 4), st.booleans()
)
def test_the_exact_risk_of_bands_around_independent_components(name, unit, width, each):
    law, x = LAWS[name](unit), cp.Variable(3, value=unit * np.array([1.0, 0.5, 2.0]))
    xi, half = dcc.RandomParameter(law, draws=2000, rng=0), unit * (1 + width)
    below, above = law.cdf(x.value - half), law.sf(x.value + half)
    expected = below + above if each else 1 - np.prod(1 - below - above)
    for event in cp.abs(xi - x) <= half, cp.square(xi - x) <= half**2:
        risk = (dcc.prob(event, each=each) >= 0.9).report().exact_risk
        assert risk == pytest.approx(expected, rel=1e-6, abs=1e-13)
    risk = (
        (dcc.prob(x - half <= xi, 2 * xi <= 2 * (x + half), each=each) >= 0.9).report().exact_risk
    )
    assert risk == pytest.approx(np.append(below, above) if each else expected, abs=1e-13)


def test_the_exact_risk_far_in_the_tail_and_at_an_outcome_of_a_discrete_law():
    def risk(law, event, value):
        xi, x = dcc.RandomParameter(law, draws=100, rng=0), cp.Variable(nonneg=True, value=value)
        return (dcc.prob(event(xi, x)) >= 0.9).report().exact_risk

    assert risk(stats.expon(), lambda xi, x: xi <= x, 50) / np.exp(-50) == pytest.approx(1)
    assert risk(stats.expon(), lambda xi, x: cp.log(xi) <= x, 3) / np.exp(
        -np.exp(3)
    ) == pytest.approx(1)
    assert risk(stats.uniform(1, 3), lambda xi, x: x / xi <= 1, 2) == pytest.approx(1 / 3)
    counts = stats.poisson(4, loc=0.5)
    assert risk(counts, lambda xi, x: xi <= x, 7.5 - 1e-9) == pytest.approx(stats.poisson(4).sf(7))
    assert risk(counts, lambda xi, x: xi >= x, 2.5 + 1e-9) == pytest.approx(stats.poisson(4).cdf(1))


@pytest.mark.parametrize(
    ("law", "event", "expected"),
    [
        (stats.norm(60, 20), lambda z, x: 100 * x / z <= 2, None),  # it holds below 0 too
        (stats.vonmises(1, loc=1.5), lambda z, x: z <= 3.2 * x, None),  # its draws wrap around
        (stats.zipf(1.5), lambda z, x: cp.abs(z - 3) <= 2 * x, stats.zipf(1.5).sf(5)),
        (stats.norm([0, 1]), lambda z, x: cp.exp(z) <= x, 1 - 0.5 * stats.norm.cdf(-1)),
    ],
)
def test_awkward_laws_get_the_right_risk_or_none(law, event, expected):
    xi, x = dcc.RandomParameter(law, rng=0), cp.Variable(nonneg=True, value=1)
    assert (dcc.prob(event(xi, x)) >= 0.9).report().exact_risk == pytest.approx(expected)


@pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="an older SciPy")
def test_a_discrete_law_of_the_newer_kind_has_steps():
    xi, law = dcc.RandomParameter(stats.Binomial(n=10, p=0.4), rng=0), stats.binom(10, 0.4)
    report = (dcc.prob(xi <= 6.9, xi >= 2) >= 0.9).report()
    assert report.exact_risk == pytest.approx(law.sf(6) + law.cdf(1))


def test_a_rare_event_beside_a_common_one_keeps_its_own_radius():
    xi, x = dcc.RandomParameter(stats.expon([0, 0]), draws=2000, rng=0), cp.Variable(2)
    limits = [dcc.prob(xi[0] <= x[0]) >= 0.9, dcc.prob(xi[1] <= x[1]) >= 0.999]
    dcc.calibrate(cp.Problem(cp.Minimize(cp.sum(x)), limits), rng=0)
    assert np.exp(-x.value) / [0.1, 0.001] == pytest.approx([0.85, 0.85], abs=0.15)


def test_without_an_exact_risk_a_report_on_draws_shows_its_sampling_error():
    xi, x = dcc.RandomParameter(stats.expon([0, 0]), draws=1900, rng=0), cp.Variable()
    result = dcc.solve(cp.Problem(cp.Minimize(x), [dcc.prob(cp.sum(xi) <= x) >= 0.95]), "mip")
    for shown in result, pickle.loads(pickle.dumps(result)), result.reports[0]:
        assert "satisfied on the draws" in repr(shown)
        assert "± 0.005 on 1,900 draws" in repr(shown)


def capacity(alpha, law=stats.lognorm([0.2, 0.5], scale=[1e4, 3]), **options):  # noqa: B008
    demand, x = dcc.RandomParameter(law, rng=0, name="demand", **options), cp.Variable(2)
    return cp.Problem(cp.Minimize(x @ [1, 500]), [dcc.prob(demand <= x) >= 1 - alpha]), x, law


def test_validate_draws_enough_to_tell_a_safe_design_from_an_unsafe_one():
    problem, x, law = capacity(1e-3)
    for risk, is_safe in (0.9e-3, True), (1.05e-3, False):
        x.value = law.ppf((1 - risk) ** 0.5)
        row = dcc.validate(problem).iloc[0]
        assert (row["n"], row["certified"]) == (4_000_000, is_safe)
        assert row["risk"] == pytest.approx(risk, rel=0.06)


@pytest.mark.parametrize(("alpha", "draws"), [(0.05, 10_000), (5e-4, 1000)])
def test_calibrate_certifies_against_the_law_itself(alpha, draws):
    problem, x, law = capacity(alpha, draws=draws)
    result = dcc.calibrate(problem, rng=1)
    assert result.validation["certified"].all()
    assert 0.7 * alpha < 1 - law.cdf(x.value).prod() < alpha
    # The best split of α between the two items, on a grid.
    shares = np.linspace(0.01, 0.99, 99)[:, None]
    best = (law.ppf((1 - alpha) ** np.hstack([shares, 1 - shares])) @ [1, 500]).min()
    assert best < result.value < 1.03 * best


def test_a_density_with_too_few_observations_is_drawn_from_with_a_warning():
    density = dcc.KernelDensity(np.random.default_rng(0).gamma(5, 1, (40, 2)))
    problem, x, _ = capacity(0.005, density)
    with pytest.warns(dcc.DccWarning, match="holds for that density"):
        assert dcc.calibrate(problem, rng=0).validation["n"].item() == 200_000
    assert dcc.validate(problem, {"demand": density})["risk"].item() < 0.005


def test_a_level_out_of_reach_is_refused_and_the_remedies_work():
    problem, x, law = capacity(1e-9, stats.norm([0, 0]))
    dcc.solve(problem, "gaussian")
    for tool in dcc.validate, dcc.calibrate:
        with pytest.raises(dcc.DccError, match=r"down to α = 1e-06.*exact_risk.*gaussian"):
            tool(problem)
    assert problem.constraints[0].report().exact_risk / 1e-9 == pytest.approx(1, rel=1e-5)


def newsvendor(law=stats.expon(scale=100), sense=1, staged=False, **options):  # noqa: B008
    """The cost is x + 300·exp(−x/100), which is least at x = 100·log 3."""
    demand, x, y = dcc.RandomParameter(law, name="demand", **options), cp.Variable(), cp.Variable()
    short = cp.pos(demand - x)
    if staged:
        short = dcc.recourse(cp.Minimize(y), [y >= 0, y >= demand - x], variables=y)
    cost = x + 3 * dcc.worst_case_expectation(short)
    return cp.Problem(cp.Minimize(cost) if sense > 0 else cp.Maximize(-cost)), x


@pytest.mark.parametrize(("sense", "staged"), [(1, False), (-1, False), (1, True)])
def test_the_gap_of_a_newsvendor_ignores_the_ambiguity_and_encloses_both_values(sense, staged):
    problem, x = newsvendor(sense=sense, staged=staged, draws=400, rng=0, ambiguity=dcc.KL(0.2))
    dcc.solve(problem)
    before, value = x.value, problem.value
    gap = dcc.optimality_gap(problem, replications=8, confidence=0.99, rng=0)
    true, best = sense * (x.value + 300 * np.exp(-x.value / 100)), sense * 100 * (1 + np.log(3))
    assert gap["lower"] < min(true, best) < max(true, best) < gap["upper"]
    assert gap["estimate"] == pytest.approx(true, rel=0.02)
    assert gap["gap"] == gap["upper"] - gap["lower"] < abs(true - best) + 35
    assert (x.value, problem.value) == (before, value)


def test_the_gap_is_the_same_for_any_number_of_workers():
    problem, _ = newsvendor(draws=50, rng=0, sampling="sobol")
    problem.solve()
    one, two = (dcc.optimality_gap(problem, replications=3, rng=5, n_jobs=n) for n in (1, 2))
    assert one.tolist() == two.tolist()


def test_with_observations_the_gap_asks_for_a_law_or_for_enough_new_ones():
    rows = np.random.default_rng(0).exponential(100, 4100)
    problem, _ = newsvendor(rows[:100])
    dcc.solve(problem)
    with pytest.raises(dcc.DccError, match="Pass its law, or at least 400 new"):
        dcc.optimality_gap(problem)
    with pytest.raises(dcc.DccError, match="need at least 400"):
        dcc.optimality_gap(problem, data={"demand": rows[100:499]})
    for new in rows[100:500], rows[100:], stats.expon(scale=100):
        gap = dcc.optimality_gap(problem, data={"demand": new}, rng=0)
        assert gap["lower"] < 100 * (1 + np.log(3)) < gap["upper"] < np.inf
    with pytest.warns(dcc.DccWarning, match="repeat some"):
        assert dcc.optimality_gap(problem, data={"demand": rows}, rng=0)["upper"] == np.inf


def test_a_finite_law_has_no_sampling_error():
    problem, x = newsvendor(dcc.Discrete([10, 20, 60], [0.5, 0.3, 0.2]))
    x.value = 10
    assert dcc.optimality_gap(problem).tolist() == pytest.approx([49, 44, 49, 5])


@pytest.mark.parametrize("kind", ["joint", "each", "random cost"])
def test_the_gap_under_a_chance_constraint(kind):
    xi, x = dcc.RandomParameter(stats.uniform([0, 0]), draws=300, rng=0), cp.Variable(2)
    cost = cp.sum(x) + (dcc.expectation(xi[0] - 0.5) if kind == "random cost" else 0)
    problem = cp.Problem(cp.Minimize(cost), [dcc.prob(xi <= x, each=kind == "each") >= 0.81])
    best = 1.62 if kind == "each" else 1.8
    x.value = np.full(2, best / 2 + 0.01)
    gap = dcc.optimality_gap(problem, rng=0)
    assert best - 0.12 < gap["lower"] < best < gap["upper"] < best + 0.03
    x.value = x.value - 0.02
    data = {xi: stats.uniform([0, 0])} if kind == "each" else None  # which is tested by draws
    with pytest.warns(dcc.DccWarning, match="do not certify"):
        assert dcc.optimality_gap(problem, data=data, rng=0, replications=16)["upper"] == np.inf
    with pytest.raises(dcc.DccError, match=r"replications=\d+ or more"):
        dcc.optimality_gap(problem, replications=2)


@pytest.mark.parametrize("kind", ["cvar", "value_at_risk", "prob"])
def test_the_gap_of_other_objectives(kind):
    """The best x is 0. The distance is then exponential."""
    xi, x = dcc.RandomParameter(stats.laplace(), draws=100, rng=0), cp.Variable(bounds=[-2, 2])
    if kind == "prob":
        objective, best = cp.Maximize(dcc.prob(cp.abs(xi - x) <= 1)), 1 - np.exp(-1)
    else:
        objective = cp.Minimize(getattr(dcc, kind)(cp.abs(xi - x), 0.1))
        best = np.log(10) + (kind == "cvar")
    x.value = 0.05
    gap = dcc.optimality_gap(cp.Problem(objective), replications=10, rng=0)
    assert gap["lower"] < best < gap["upper"] < gap["lower"] + 0.3 * best


def test_an_infeasible_decision_and_a_bound_on_another_risk_measure_are_refused():
    problem, x = newsvendor(rng=0)
    x.value, xi = 1, dcc.RandomParameter(stats.norm(), rng=1)
    with pytest.raises(dcc.DccError, match="present decision violates"):
        dcc.optimality_gap(cp.Problem(problem.objective, [x >= 2]))
    with pytest.raises(dcc.DccError, match="into the objective"):
        dcc.optimality_gap(cp.Problem(problem.objective, [dcc.cvar(xi, 0.1) <= x]))


def test_the_errors_beside_the_out_of_sample_figures():
    rng, x = np.random.default_rng(0), cp.Variable()
    xi, new = dcc.RandomParameter(rng.normal(size=50)), rng.normal(size=20_000)

    def row(cost):
        problem = cp.Problem(cp.Minimize(x + cost), [dcc.prob(xi <= x) >= 0.9])
        return dcc.compare(problem, "cvar", data={xi: new}).iloc[0]

    both = row(3 * dcc.expectation(xi) + dcc.expectation(cp.square(xi)))
    assert both["test_objective_se"] == pytest.approx(stats.sem(3 * new + new**2))
    interval = stats.binomtest(round(both["test_risk"] * 20_000), 20_000, alternative="less")
    assert both["test_risk_upper"] == pytest.approx(interval.proportion_ci(0.95).high)
    tails = np.sort(rng.normal(size=(300, 20_000)))[:, -2000:]
    for atom, estimates in (dcc.cvar, tails.mean(axis=1)), (dcc.value_at_risk, tails[:, 0]):
        assert row(atom(xi, 0.1))["test_objective_se"] == pytest.approx(estimates.std(), rel=0.2)
    assert row(0)["test_objective_se"] == 0


@pytest.mark.parametrize("sampling", ["sobol", "lhs"])
def test_even_draws_have_the_law_and_are_independent_of_each_other(sampling):
    def draws(law, rng=0):
        return dcc.RandomParameter(law, draws=1024, sampling=sampling, rng=rng).scenarios

    law = stats.gamma([2, 9], scale=1e4)
    assert (np.arange(1024) == np.sort(law.cdf(draws(law)) * 1024, axis=0).astype(int).T).all()
    assert abs(np.corrcoef(draws(stats.norm()), draws(stats.norm(), 1))[0, 1]) < 0.1
    covariance = np.array([[4, 3], [3, 9]])
    normal = draws(stats.multivariate_normal([5, 7], covariance))
    assert normal.mean(axis=0) == pytest.approx([5, 7], abs=0.01)
    assert np.cov(normal.T) == pytest.approx(covariance, rel=0.15)
    assert (draws(dcc.Discrete([1, 2], [0.25, 0.75])) == 1).sum() == 256
    assert (draws(stats.norm([1, 2], [1, 0]))[:, 1] == 2).all()
    with pytest.raises(dcc.DccError, match="sampling='random'"):
        draws(stats.dirichlet([1, 2]))
    with pytest.raises(dcc.DccError, match="nothing is drawn"):
        dcc.RandomParameter([1, 2], sampling=sampling)


@given(st.floats(1e-7, 0.5), st.integers(1, 2000), st.sampled_from([0.5, 0.95, 1 - 1e-9]))
def test_the_scenario_sample_size_is_the_least_that_suffices(alpha, n, confidence):
    size = dcc.scenario_sample_size(alpha, variables=n, confidence=confidence)
    fewer, enough = stats.binom.cdf(n - 1, [size - 1, size], alpha) / (1 - confidence)
    assert enough - 1e-7 <= 1 < fewer + 1e-7


def test_draws_that_are_the_support_are_not_replaced_by_more():
    options = {"ambiguity": dcc.Wasserstein(0.1), "support": "observed", "draws": 100, "rng": 0}
    demand, stock = dcc.RandomParameter(stats.uniform(0, 100), **options), cp.Variable()
    problem = cp.Problem(cp.Minimize(stock), [dcc.prob(demand <= stock) >= 0.95])
    dcc.calibrate(problem, rng=0)
    assert stock.value >= 95
    assert np.abs(demand.scenarios - stock.value).min() < 1e-5


def test_draws_that_all_hold_do_not_certify_always():
    stock, share = cp.Variable(), dcc.RandomParameter(np.ones(200), support=(0.8, 1))

    def gap(support):
        demand = dcc.RandomParameter(stats.uniform(80, 40), support=support, draws=200, rng=1)
        problem = cp.Problem(cp.Minimize(stock), [dcc.always(share * stock >= demand)])
        dcc.solve(problem)
        return dcc.optimality_gap(problem, replications=5, rng=0)

    with pytest.warns(dcc.DccWarning, match="a support that holds all outcomes"):
        unsure = gap(None)
    assert unsure["lower"] < 150 < unsure["upper"] == np.inf
    assert gap((80, 120))[["lower", "upper"]].tolist() == pytest.approx([150, 150])


def test_calibrate_warns_that_always_is_imposed_on_its_new_draws():
    demand, stock = dcc.RandomParameter(stats.norm(100, 20), draws=500, rng=0), cp.Variable()
    limits = [dcc.prob(demand <= stock) >= 0.95, dcc.always(demand <= 2 * stock)]
    with pytest.warns(dcc.DccWarning, match="training scenarios only"):
        dcc.calibrate(cp.Problem(cp.Minimize(stock), limits), rng=0)


def test_a_replication_of_another_size_is_paired_with_a_parameter_on_a_support():
    share = dcc.RandomParameter(np.ones(400), support=(0.8, 1))
    demand, stock = dcc.RandomParameter(dcc.Discrete([80, 120]), draws=400, rng=0), cp.Variable()
    problem = cp.Problem(cp.Minimize(stock), [dcc.always(share * stock >= demand)])
    dcc.solve(problem)
    new = np.random.default_rng(1).choice([80.0, 120.0], 300)
    with pytest.warns(dcc.DccWarning, match="do not certify"):
        gap = dcc.optimality_gap(problem, data={demand: new}, replications=5, rng=0)
    assert gap["lower"] == pytest.approx(150)
