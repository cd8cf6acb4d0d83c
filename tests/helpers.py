"""Small models, and answers to them that owe nothing to cvxdcc."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import strategies as st

import cvxdcc as dcc
from benchmarks.instances import DATA

HUNDRED = np.arange(1.0, 101.0)
seeds = st.integers(0, 2**32 - 1)
needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="the reference data folder is absent")
quiet = pytest.mark.filterwarnings("ignore::cvxdcc.DccWarning")

BALLS = {
    "KL": (dcc.KL, lambda t: t * np.log(t) - t + 1),
    "ChiSquared": (dcc.ChiSquared, lambda t: (t - 1) ** 2),
    "Variation": (dcc.Variation, lambda t: np.abs(t - 1)),
    "Burg": (dcc.Burg, lambda t: -np.log(t) + t - 1),
    "Hellinger": (dcc.Hellinger, lambda t: (np.sqrt(t) - 1) ** 2),
    "NeymanChiSquared": (dcc.NeymanChiSquared, lambda t: (t - 1) ** 2 / t),
    "JDivergence": (dcc.JDivergence, lambda t: (t - 1) * np.log(t)),
    "CressieRead": (lambda d: dcc.CressieRead(d, theta=3), lambda t: (-2 + 3 * t - t**3) / -6),
    "PhiDivergence": (
        lambda d: dcc.PhiDivergence(d, phi=lambda t: (t - 1) ** 2 / (t + 1)),
        lambda t: (t - 1) ** 2 / (t + 1),
    ),
}
every_ball = pytest.mark.parametrize(("make", "phi"), BALLS.values(), ids=BALLS)


def installed(*names):
    present = cp.installed_solvers()
    skip = {name: pytest.mark.skipif(name not in present, reason=f"no {name}") for name in names}
    return [pytest.param(name, marks=skip[name]) for name in names]


def newsvendor(level=0.95, data=HUNDRED, upper=None, integer=False, **options):
    """Return the problem of the least x with P(ξ ≤ x) ≥ level, x and ξ."""
    xi = dcc.RandomParameter(data, name="xi", **options)
    x = cp.Variable(name="x", integer=integer)
    bounds = [] if upper is None else [x <= upper]
    return cp.Problem(cp.Minimize(x), [dcc.prob(xi <= x) >= level, *bounds]), x, xi


def cvar_by_hand(losses, weights, alpha):
    """Return the CVaR constraint, from one loss expression a scenario."""
    t = cp.Variable()
    hinges = cp.hstack([cp.pos(cp.max(loss) - t) for loss in losses])
    return t + weights @ hinges / alpha <= 0


def by_enumeration(objective, constraints, losses, weights, alpha):
    """Return the exact optimum, by trying every largest set of scenarios that may be given up."""
    values, count = [], len(losses)
    for size in range(count):
        for out in itertools.combinations(range(count), size):
            left = alpha + 1e-12 - weights[list(out)].sum()
            kept = [i for i in range(count) if i not in out]
            if left >= 0 and weights[kept].min() > left:
                problem = cp.Problem(objective, [*constraints, *(losses[i] <= 0 for i in kept)])
                values.append(problem.solve())
    return min(values) if isinstance(objective, cp.Minimize) else max(values)
