import cvxpy as cp
import numpy as np
import pytest
from scipy import stats

import cvxdcc as dcc

TEN = np.arange(1.0, 11)


class Ramp(stats.rv_continuous):
    def _ppf(self, q):
        return np.sqrt(q)


LAWS = {
    "vector parameters": (lambda: stats.gamma([2, 3], scale=[[1], [2]]), [[2, 3], [4, 6]]),
    "discrete": (lambda: stats.poisson([3, 8]), [3, 8]),
    "table": (lambda: stats.rv_discrete(values=([1, 5], [0.75, 0.25])), 2),
    "histogram": (lambda: stats.rv_histogram(np.histogram(TEN)), 5.5),
    "subclass": (lambda: Ramp(a=0, b=1), 2 / 3),
    "kernel": (lambda: stats.gaussian_kde(TEN), 5.5),
    "kernel in two": (lambda: stats.gaussian_kde([TEN, TEN % 3]), [5.5, 1]),
    "normal-inverse-gamma": (lambda: stats.normal_inverse_gamma(100, 1, 3, 1), [100, 0.5]),
    "singular": (lambda: stats.multivariate_normal([1, 2], np.ones((2, 2)), True), [1, 2]),
    "multivariate t": (lambda: stats.multivariate_t([1, 2], df=9), [1, 2]),
    "dirichlet": (lambda: stats.dirichlet([1, 3]), [0.25, 0.75]),
    "multinomial": (lambda: stats.multinomial(8, [0.25, 0.75]), [2, 6]),
    "multinomials": (lambda: stats.multinomial([8, 4], [0.25, 0.75]), [[2, 6], [1, 3]]),
    "urn": (lambda: stats.multivariate_hypergeom([10, 30], 8), [2, 6]),
    "wishart": (lambda: stats.wishart(3, [[1, 0.5], [0.5, 1]]), [[3, 1.5], [1.5, 3]]),
    "matrix": (lambda: stats.matrix_normal([[1, 2, 3]]), [[1, 2, 3]]),
    "contingency": (lambda: stats.random_table([4, 4], [2, 6]), [[1, 3], [1, 3]]),
    "directions": (lambda: stats.uniform_direction(2), [0, 0]),
    "rotations": (lambda: stats.special_ortho_group(2), np.zeros((2, 2))),
    "newer": (lambda: stats.Normal(mu=[1, 2], sigma=1), [1, 2]),
    "shifted": (lambda: 2 * stats.Uniform(a=0, b=1) + 1, 2),
    "mixture": (lambda: stats.Mixture([stats.Normal(mu=1), stats.Normal(mu=3)]), 2),
}


@pytest.mark.parametrize("name", LAWS)
def test_draws_have_the_laws_shape_and_mean(name):
    make, mean = LAWS[name]
    try:
        law = make()
    except AttributeError:
        pytest.skip("needs a newer SciPy")
    xi = dcc.RandomParameter(law, draws=4000, rng=0)
    assert xi.shape == np.shape(mean)
    assert xi.scenarios.mean(axis=0) == pytest.approx(np.array(mean), rel=0.05, abs=0.05)
    assert dcc.RandomParameter(law, draws=1, rng=0).shape == np.shape(mean)


@pytest.mark.parametrize(
    ("law", "message"),
    [
        (stats.norm, "Freeze it"),
        (stats.poisson, "Freeze it"),
        (stats.multivariate_normal, "Freeze it"),
        (stats.gaussian_kde, "Freeze it"),
        (stats.norm(0, -1), "cannot draw.*Check its parameters"),
        (stats.norm(np.nan, 1), "not all finite"),
        (stats.unitary_group(2), "not all finite real"),
        (stats.ecdf(TEN), "cannot draw.*make the draws yourself"),
        (stats.qmc.Halton(2), "cannot draw.*make the draws yourself"),
        ([stats.norm(1, 1), stats.poisson(3)], "several distributions"),
        ({"fish": stats.norm(1, 1)}, "several distributions"),
    ],
)
def test_what_cannot_be_drawn_from_is_refused(law, message):
    with pytest.raises(dcc.DccError, match=message):
        dcc.RandomParameter(law)


def test_the_remedy_for_a_list_of_distributions():
    laws, x = [stats.uniform(0, 10), stats.randint(1, 5)], cp.Variable(2)
    xi = cp.hstack([dcc.RandomParameter(law, rng=seed) for seed, law in enumerate(laws)])
    dcc.solve(cp.Problem(cp.Minimize(cp.sum(x)), [dcc.prob(xi <= x, each=True) >= 0.9]), "mip")
    assert x.value == pytest.approx([9, 4], rel=0.02)


@pytest.mark.parametrize(
    "law",
    [
        stats.norm([1, 2], [1, 0]),
        stats.norm(scale=[1, 0], loc=[1, 2]),
        stats.multivariate_normal([1, 2], np.diag([1, 0]), allow_singular=True),
    ],
)
def test_a_component_with_no_variance(law):
    x = cp.Variable(2)
    covered = dcc.prob(dcc.RandomParameter(law, rng=0) <= x, each=True) >= 0.95
    dcc.solve(cp.Problem(cp.Minimize(cp.sum(x)), [covered]), "gaussian")
    assert x.value == pytest.approx([1 + stats.norm.ppf(0.95), 2])
