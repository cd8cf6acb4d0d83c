"""Whatever plain CVXPY solves, `solve` solves."""

import copy
import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.transforms.partial_optimize import partial_optimize

import cvxdcc as dcc
from cvxdcc.methods.registry import METHODS
from tests.helpers import cvar_by_hand, installed, newsvendor, quiet

DEMAND = np.c_[np.arange(1.0, 11), np.arange(2.0, 22, 2)]
LEVELS = {"cvar": [9.5, 19], "refine": [8, 16], "mip": [8, 16], "scenario": [10, 20]}


def semidefinite(x):
    X = cp.Variable((2, 2), PSD=True)
    return cp.trace(X) - X[0, 1], [cp.diag(X) >= x]


def hermitian(x):
    X = cp.Variable((2, 2), hermitian=True)
    return cp.real(cp.trace(X)) + cp.imag(X[0, 1]), [X >> 0, cp.real(cp.diag(X)) >= x]


def complex_number(x):
    z = cp.Variable(complex=True)
    return cp.abs(z - 1j), [cp.real(z) >= x[0], cp.imag(z) >= x[1]]


def diagonal(x):
    D = cp.Variable((2, 2), diag=True)
    return cp.sum(D), [cp.diag(D) >= x]


def sparse_pattern(x):
    S = cp.Variable((2, 2), sparsity=([0, 1], [1, 0]))
    return cp.sum(S), [cp.sum(S, axis=0) >= x]


def bounded(x):
    y = cp.Variable(2, bounds=[np.array([12.0, 0]), np.inf])
    return cp.sum(y), [y >= x, y <= np.inf]


def cube(x):
    T = cp.Variable((2, 2, 2), nonneg=True)
    return cp.sum(T), [cp.sum(T, axis=(0, 1)) >= x]


def power_cone(x):
    y = cp.Variable(2)
    return cp.sum(y), [cp.PowCone3D(y[0], y[1], cp.sum(x), 0.3)]


def perspective(x):
    y, s = cp.Variable(), cp.Variable(nonneg=True)
    return cp.perspective(cp.square(y), s) + s, [y >= cp.sum(x)]


def inner_problem(x):
    y = cp.Variable(2)
    return partial_optimize(cp.Problem(cp.Minimize(cp.sum(y)), [y >= 2 * x]), [y], [x]), []


def not_dpp(x):
    p = cp.Parameter(nonneg=True, value=2.0)
    return p * p * cp.sum(x), []


def logic(x):
    a, b = cp.Variable(boolean=True), cp.Variable(boolean=True)
    return cp.sum(x) + 2 * a + b, [cp.logic.Xor(a, b) == 1]


PLAIN_PARTS = {
    **{f.__name__: f for f in (semidefinite, hermitian, complex_number, diagonal, sparse_pattern)},
    **{
        f.__name__: f
        for f in (bounded, cube, power_cone, perspective, inner_problem, not_dpp, logic)
    },
    "finite_set": lambda x: (cp.sum(x), [cp.FiniteSet(x, [5, 9, 12, 25])]),
    "sum_largest": lambda x: (cp.sum_largest(x, 1.5), []),
    "indicator": lambda x: (cp.sum(x) + cp.transforms.indicator([x >= 9]), []),
    "exponential": lambda x: (cp.log_sum_exp(x / 10) + cp.sum(cp.exp(x / 10)), []),
    "powers": lambda x: (cp.sum(cp.power(x, 1.5)) + cp.pnorm(x, 3), []),
    "huber": lambda x: (cp.sum(cp.huber(x, 9)), []),
    "matrix_norm": lambda x: (cp.sigma_max(cp.diag(x)) + cp.normNuc(cp.diag(x)), []),
    "no_cost": lambda x: (cp.Constant(3.0), []),
}


# Plain CVXPY gives these two warnings as well.
@pytest.mark.filterwarnings(
    "ignore:Reading from a sparse", r"ignore:\s*You didn't specify the order"
)
@pytest.mark.parametrize("method", LEVELS)
@pytest.mark.parametrize("name", PLAIN_PARTS)
def test_any_plain_part(name, method):
    x = cp.Variable(2)
    cost, constraints = PLAIN_PARTS[name](x)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        plain = cp.Problem(cp.Minimize(cost), [*constraints, x >= LEVELS[method]])
        value = plain.solve(solver="SCIPY" if name in ("logic", "finite_set") else "CLARABEL")
    covered = dcc.prob(dcc.RandomParameter(DEMAND) <= x, each=True) >= 0.8
    problem = cp.Problem(cp.Minimize(cost), [*constraints, covered])
    result = dcc.solve(problem, method)
    assert (result.status, result.value) == ("optimal", pytest.approx(value, rel=1e-5))
    assert covered.report().satisfied


@pytest.mark.parametrize("method", ["cvar", "refine", "mip"])
def test_problems_without_atoms_or_variables(method):
    x = cp.Variable()
    floor = x >= 2
    assert dcc.solve(cp.Problem(cp.Minimize(3 * x), [floor]), method).value == pytest.approx(6)
    assert dcc.solve(cp.Problem(cp.Minimize(4)), method).value == 4
    assert dcc.solve(cp.Problem(cp.Minimize(x), [floor, x <= 1]), method).status == "infeasible"


@pytest.mark.parametrize("method", ["cvar", "refine"])
def test_a_long_roll_out(method):
    noise = np.random.default_rng(0).normal(0, 0.01, (20, 150))
    w, push, state = dcc.RandomParameter(noise), cp.Variable(150), 0
    for t in range(150):
        state = 0.9 * state + push[t] + w[t]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(push)), [dcc.prob(state >= 1) >= 0.9])
    gains = 0.9 ** np.arange(150)[::-1]
    short = np.sort(1 - noise @ gains)
    needed = short[-2:].mean() if method == "cvar" else short[-3]
    assert dcc.solve(problem, method).value == pytest.approx(needed**2 / (gains @ gains), rel=1e-5)


@pytest.mark.parametrize("solver", installed("ECOS", "SCS", "OSQP", "SCIPY", "SCIP", "HIGHS"))
@pytest.mark.parametrize("unit", [1e-7, 1e7])
def test_other_solvers_get_the_scaled_program(solver, unit):
    data, x = np.random.default_rng(0).uniform(1, 5, (30, 3)), cp.Variable(3, nonneg=True)
    gain = cp.sum(x) - (0 if solver == "SCIPY" else cp.sum_squares(x) / 20)
    tail = cvar_by_hand([a @ x - 10 for a in data], np.full(30, 1 / 30), 0.1)
    value = cp.Problem(cp.Maximize(gain), [tail]).solve(solver="CLARABEL")
    price = tail.dual_value
    fits = dcc.prob(dcc.RandomParameter(unit * data) @ x <= 10 * unit) >= 0.9
    problem = cp.Problem(cp.Maximize(gain), [fits])
    result = dcc.solve(problem, solver=solver)
    assert (result.status, result.value) == ("optimal", pytest.approx(value, rel=1e-5))
    assert problem.solver_stats.solver_name == solver
    assert fits.dual_value * unit == pytest.approx(price, rel=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {"warm_start": False, "ignore_dpp": True},
        {"solver": "HIGHS", "highs_options": {"solver": "ipm"}},
        {"solver": cp.CLARABEL, "max_iter": 100, "canon_backend": "SCIPY"},
    ],
)
def test_keywords_of_cvxpy_are_accepted(options):
    assert dcc.solve(newsvendor()[0], **options).value == pytest.approx(98)


@quiet
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda thing: pickle.loads(pickle.dumps(thing))])
def test_problem_and_result_can_be_copied_after_a_solve(method, clone):
    w = cp.Variable(3, nonneg=True)
    losses = dcc.RandomParameter(np.random.default_rng(0).normal(size=(30, 3))) @ w
    problem = cp.Problem(cp.Minimize(dcc.value_at_risk(losses, 0.1)), [cp.sum(w) == 1])
    result = dcc.solve(problem, method)
    twin, kept = clone(problem), clone(result)
    assert (twin.value, kept.value) == (result.value, result.value)
    assert dcc.solve(twin, method).value == pytest.approx(result.value, rel=1e-6)


def test_threads_do_not_disturb_one_another():
    def job(case):
        unit, method = 10.0 ** (case % 7 - 3), list(LEVELS)[case % 4]
        x = cp.Variable(2)
        covered = dcc.prob(dcc.RandomParameter(unit * DEMAND) <= x, each=True) >= 0.8
        dcc.solve(cp.Problem(cp.Minimize(cp.sum(x)), [covered]), method)
        return x.value / unit / LEVELS[method]

    filters = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(job, range(28))) == [pytest.approx([1, 1], rel=1e-6)] * 28
    assert warnings.filters == filters


@pytest.mark.parametrize("lightest", [1e-14, 1e-300])
@pytest.mark.parametrize("is_dpp", [True, False])
def test_plain_solve_with_decaying_weights_and_parameters(lightest, is_dpp):
    returns = np.random.default_rng(0).normal(0.05, 1, (300, 4)) * [1, 2, 0.5, 1]
    weights, x = np.geomspace(lightest, 1, 300), cp.Variable(4, bounds=[0, 10])
    by_hand = cvar_by_hand(list(-returns @ x - 1), weights / weights.sum(), 0.1)
    expected = cp.Problem(cp.Maximize(cp.sum(x)), [by_hand]).solve("CLARABEL")
    level, most = cp.Parameter(value=0.9), cp.Parameter(value=1.0)
    loss = -dcc.RandomParameter(returns, weights=weights) @ x
    rows = [dcc.prob(loss <= most) >= level, x[0] * most * (1 if is_dpp else most) <= 10]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*not DPP")
        assert cp.Problem(cp.Maximize(cp.sum(x)), rows).solve() == pytest.approx(expected, 1e-5)


@pytest.mark.parametrize("route", [cp.Problem.solve, dcc.transform])
def test_a_million_scenarios_are_refused_by_plain_cvxpy(route):
    problem = newsvendor(data=np.arange(1.0, 1_000_001))[0]
    with pytest.raises(dcc.DccError, match=r"1,000,000 scenarios.*Use dcc\.solve"):
        route(problem)
    assert dcc.solve(problem).value == pytest.approx(975_000.5)


@pytest.mark.filterwarnings("ignore:.*sparse CVXPY expression")  # CVXPY reads its own .value
def test_a_sparse_variable_keeps_its_shape():
    x = cp.Variable((3, 2), sparsity=([0, 2, 2], [0, 0, 1]))
    enough = dcc.prob(dcc.RandomParameter(DEMAND) <= cp.sum(x, axis=0)) >= 0.8
    decided = dcc.solve(cp.Problem(cp.Minimize(cp.sum(x)), [x >= 0, enough]), "mip").decision[x]
    assert decided.shape == (3, 2)
    assert decided.sum(axis=0) == pytest.approx(LEVELS["mip"])
