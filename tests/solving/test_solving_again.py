"""A problem is compiled once, and each later solve has the answer of a fresh one."""

import copy

import cvxpy as cp
import numpy as np
import pytest

import cvxdcc as dcc
from benchmarks import field_models
from cvxdcc import _cvxpy

DATA = np.random.default_rng(0).uniform(1, 3, (60, 2))

# Each takes the data, the decision and the parameter, and gives a cost, an event and constraints.
USES = {
    "cost": lambda a, x, p: (p * x[0] + x[1], a @ x >= 4, []),
    "squared cost": lambda a, x, p: (p * cp.sum_squares(x), a @ x >= 4, []),
    "side": lambda a, x, p: (cp.sum(x), a @ x >= 4, [x[0] >= p]),
    "coefficient": lambda a, x, p: (cp.sum(x), a @ x >= 4, [p * x[0] >= x[1]]),
    "cone": lambda a, x, p: (cp.sum(x), a @ x >= 4, [cp.square(x[0] - p) <= x[1]]),
    "event's side": lambda a, x, p: (cp.sum(x), a + p <= x, []),
    "factor of x": lambda a, x, p: (cp.sum(x), a @ (p * x) >= 4, []),
    "factor of the data": lambda a, x, p: (cp.sum(x), p * a <= x, []),
    "inside an atom": lambda a, x, p: (cp.sum(x), cp.sum(cp.pos(a + p - x)) <= 1, []),
    "not DPP": lambda a, x, p: (cp.sum(x), a @ x >= p * p, []),
    "in a mean": lambda a, x, p: (
        cp.sum(x) + dcc.expectation(p * cp.sum(cp.pos(a - x))),
        a <= 3 * x,
        [],
    ),
}


def model(name, p):
    x = cp.Variable(2, bounds=[0, 50])
    cost, event, constraints = USES[name](dcc.RandomParameter(DATA), x, p)
    return cp.Problem(cp.Minimize(cost), [dcc.prob(event) >= 0.95, *constraints])


@pytest.fixture
def compilations(monkeypatch):
    seen, real = [], _cvxpy.to_matrices
    monkeypatch.setattr(_cvxpy, "to_matrices", lambda problem: seen.append(1) or real(problem))
    return seen


@pytest.mark.parametrize("method", ["cvar", "mip"])
@pytest.mark.parametrize("name", USES)
def test_a_new_value_gives_the_answer_of_a_new_problem(name, method):
    if method == "mip" and "SCIP" not in cp.installed_solvers():
        pytest.skip("no SCIP")
    p = cp.Parameter(nonneg=True)
    problem = model(name, p)
    for p.value in (1.0, 3.0, 0.5):
        fresh = model(name, float(p.value))
        value = (
            fresh.solve(solver="CLARABEL") if method == "cvar" else dcc.solve(fresh, method).value
        )
        assert dcc.solve(problem, method).value == pytest.approx(value, rel=1e-6)


def test_a_parameter_may_change_its_size_between_solves():
    x, need = cp.Variable(2, nonneg=True), cp.Parameter()
    covered = dcc.prob(dcc.RandomParameter(DATA) @ x >= need) >= 0.9
    problem, need.value = cp.Problem(cp.Minimize(cp.sum(x)), [covered]), 1.0
    value = problem.solve(solver="CLARABEL")
    for need.value in (1e9, 1e-9, 1.0, 1e3, 1e-3):
        result = dcc.solve(problem)
        assert (result.status, result.value / need.value) == ("optimal", pytest.approx(value))


def test_a_roll_out_follows_its_state_on_one_compilation(compilations):
    ours, rival = (make() for make in field_models.control(horizon=25))
    for state in np.random.default_rng(0).uniform(0, 0.4, (3, 4)):
        ours.parameters()[0].value = rival.parameters()[0].value = state
        result = dcc.solve(ours)
        assert result.value == pytest.approx(rival.solve(solver="CLARABEL"), rel=1e-6)
        assert result.value == pytest.approx(ours.objective.value, rel=1e-8)
        duals = [constraint.dual_value for constraint in ours.constraints[1:]]
        assert duals == pytest.approx(rival.constraints[-1].dual_value, abs=1e-4)
        assert result.reports == [constraint.report() for constraint in ours.constraints[1:]]
    assert len(compilations) == 1


def test_plain_constraints_on_a_roll_out_get_their_duals():
    push, state, floors = cp.Variable(30), 0, []
    for t in range(30):
        state = 0.9 * state + push[t]
        floors.append(state >= np.sin(t))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(push)), floors)
    problem.solve(solver="CLARABEL")
    duals = [floor.dual_value for floor in floors]
    dcc.solve(problem)
    assert [floor.dual_value for floor in floors] == pytest.approx(duals, abs=1e-5)


def test_sweep_calibrate_and_diagnose_reuse_the_program(compilations):
    xi = dcc.RandomParameter(
        np.random.default_rng(0).uniform(1, 3, (600, 2)), ambiguity=dcc.KL(0.1)
    )
    x, alpha = cp.Variable(2, nonneg=True), cp.Parameter(value=0.2)
    covered = dcc.prob(xi @ x >= 4) >= 1 - alpha
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [covered])
    dcc.sweep(problem, alpha, [0.15, 0.2, 0.3])
    assert len(compilations) == 1
    dcc.calibrate(problem, method="cvar", rng=0)
    assert len(compilations) == 2
    short = cp.Problem(problem.objective, [dcc.prob(xi <= x) >= 0.8, x <= 2.85])
    assert dcc.diagnose(short).cause == "radius"
    assert len(compilations) <= 5


def test_a_deep_copy_of_a_solved_problem_follows_its_own_parameter():
    x, least = cp.Variable(), cp.Parameter(value=2.0)
    problem = cp.Problem(cp.Minimize(x), [x >= least])
    dcc.solve(problem)
    twin, own = copy.deepcopy((problem, least))
    own.value = 5.0
    assert [dcc.solve(p).value for p in (twin, problem)] == pytest.approx([5, 2])
