import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cvxdcc as dcc

RNG = np.random.default_rng(0)
DATA = RNG.multivariate_normal([10, 50], [[1, 4], [4, 25]], 2000)


def draws(distribution, count=40_000):
    return dcc.RandomParameter(distribution, draws=count, rng=1).scenarios


@pytest.mark.parametrize("bins", [4, [3, 5], [np.linspace(5, 15, 4), np.linspace(20, 80, 6)]])
def test_histogram_draws_follow_numpys_cells(bins):
    expected, edges = np.histogramdd(DATA, bins)
    seen = np.histogramdd(draws(dcc.Histogram(DATA, bins=bins)), edges)[0]
    assert seen / 40_000 == pytest.approx(expected / 2000, abs=0.008)
    assert not seen[expected == 0].any()


def test_independent_histogram_and_degrees_of_freedom():
    product = dcc.Histogram(DATA, bins=[4, 6], independent=True)
    assert np.corrcoef(draws(product).T)[0, 1] == pytest.approx(0, abs=0.02)
    assert product.confidence_set(dcc.KL).radius == pytest.approx(stats.chi2.ppf(0.95, 8) / 4000)
    joint = dcc.Histogram(DATA, bins=[4, 6]).confidence_set(dcc.CressieRead(1, theta=2))
    assert (joint.theta, joint.radius) == (2, pytest.approx(stats.chi2.ppf(0.95, 23) / 4000))


def test_independent_confidence_set_covers_the_product():
    rng, truth, inside = np.random.default_rng(0), np.full(9, 1 / 9), []
    for _ in range(400):
        sample = rng.integers(3, size=(600, 2))
        ball = dcc.Histogram(sample, bins=3, independent=True).confidence_set(
            dcc.KL, confidence=0.8
        )
        nominal = np.outer(*(np.bincount(column) / 600 for column in sample.T)).ravel()
        inside.append(ball.distance(truth, nominal) <= ball.radius)
    assert np.mean(inside) == pytest.approx(0.8, abs=0.05)


def test_many_dimensions_cost_little_and_warn():
    histogram = dcc.Histogram(RNG.normal(size=(500, 40)), bins=10)
    assert draws(histogram, 10).shape == (10, 40)
    with pytest.warns(dcc.DccWarning, match="too many.*independent=True"):
        histogram.confidence_set(dcc.KL)


def test_edges_must_cover_the_data():
    with pytest.raises(dcc.DccError, match="Widen the edges"):
        dcc.Histogram(DATA[:, 0], bins=[9, 10, 11])


def test_kernel_density_has_scipys_moments():
    scipys = stats.gaussian_kde(DATA.T, 0.5)
    sample = draws(dcc.KernelDensity(DATA, bandwidth=0.5))
    assert np.cov(sample.T) == pytest.approx(np.cov(DATA.T) + scipys.covariance, rel=0.03)


@pytest.mark.parametrize("fit", [dcc.KernelDensity, lambda data: dcc.Histogram(data, bins="auto")])
def test_constant_columns_and_labels(fit):
    frame = pd.DataFrame({"sun": DATA[:, 0], "night": 0.3})
    xi = dcc.RandomParameter(fit(frame), rng=0)
    assert xi.scenarios.shape == (10_000, 2)
    assert (xi.scenarios[:, 1] == 0.3).all()
    assert dcc.expectation(xi["sun"]).value == pytest.approx(10, abs=0.1)


@pytest.mark.parametrize(
    ("distribution", "mean"),
    [
        (stats.norm(3, 1), 3),
        (stats.poisson([2, 5]), [2, 5]),
        (stats.multivariate_normal([1, 2]), [1, 2]),
        (stats.dirichlet([1, 3]), [0.25, 0.75]),
        (stats.wishart(3, np.eye(2) / 3), np.eye(2)),
        *([(stats.Normal(mu=[1, 2], sigma=1), [1, 2])] if hasattr(stats, "Normal") else []),
    ],
)
def test_scipy_distributions(distribution, mean):
    assert draws(distribution).mean(axis=0) == pytest.approx(np.array(mean), abs=0.05)
    assert draws(distribution, 1).shape == (1, *np.shape(mean))
    assert (draws(distribution, 5) == draws(distribution, 5)).all()


def test_one_seed_twice_is_noticed_and_one_generator_is_fine():
    def pair(rng):
        a, b = (dcc.RandomParameter(stats.norm(mean), rng=rng) for mean in (0, 1))
        return dcc.prob(a + b <= cp.Variable())

    with pytest.warns(dcc.DccWarning, match="same seed"):
        pair(0)
    pair(np.random.default_rng(0))


@pytest.mark.parametrize("source", [stats.norm(), dcc.Histogram(DATA, bins=3)])
def test_draws_that_cannot_fit(source):
    with pytest.raises(MemoryError, match="fewer draws"):
        dcc.RandomParameter(source, draws=10**13)
