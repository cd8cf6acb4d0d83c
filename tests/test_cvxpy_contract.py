"""What `_cvxpy.py` assumes of CVXPY. A failure here says what a new release changed."""

import cvxpy as cp
import numpy as np
import pytest

import cvxdcc as dcc
from cvxdcc import _cvxpy
from tests.helpers import newsvendor

x, X = cp.Variable(3), cp.Variable((3, 3))
KINDS = {
    "select": [x[1:], x[[0, 2]], X.T, cp.vec(X, order="F"), cp.hstack([x, x]), cp.vstack([x, x])]
    + [cp.diag(x), cp.diag(X), cp.upper_tri(X), cp.psd_wrap(X), cp.promote(x[0], (2,))],
    "add": [x + x],
    "negate": [-x],
    "sum": [cp.sum(X, axis=0)],
    "multiply": [2 * x],
    "matmul": [np.eye(3) @ x],
    "divide": [x / 2],
    "linear": [cp.cumsum(x), cp.convolve(np.ones(2), x), cp.kron(np.eye(2), X)],
    "power": [cp.square(x)],
    "pnorm": [cp.norm(x)],
    "quad_over_lin": [cp.sum_squares(x)],
    "quad_form": [cp.quad_form(x, np.eye(3))],
    "maximum": [cp.pos(x)],
    "minimum": [cp.minimum(x, 0)],
    "sum_largest": [cp.sum_largest(x, 2)],
    "other": [cp.sigma_max(X)],
} | {
    name: [getattr(cp, name)(x)]
    for name in (
        "abs",
        "max",
        "min",
        "norm1",
        "norm_inf",
        "log_sum_exp",
        "prod",
        "cummax",
        "cumprod",
    )
}


@pytest.mark.parametrize("kind", KINDS)
def test_atoms_have_their_kind_and_can_be_copied_and_evaluated(kind):
    x.value, X.value = np.array([1.0, -2, 3]), np.arange(9.0).reshape(3, 3)
    for node in KINDS[kind]:
        args = _cvxpy.arguments(node)
        assert _cvxpy.kind(node) == kind
        assert _cvxpy.applied(node, args).value == pytest.approx(node.value)
        assert _cvxpy.numeric(node, [np.asarray(a.value) for a in args]) == pytest.approx(
            node.value
        )
        if _cvxpy.degree(node):
            doubled = _cvxpy.applied(node, [2 * arg for arg in args])
            assert doubled.value == pytest.approx(2 ** _cvxpy.degree(node) * node.value)


def test_rewriting_keeps_shapes_and_constraint_ids():
    constraint = cp.norm1(X, axis=1, keepdims=True) <= 1
    twin = cp.Variable((3, 3))
    new = _cvxpy.rewrite(constraint, lambda node: twin if node is X else None)
    assert (new.id, new.shape, new.variables()[0].id) == (constraint.id, (3, 1), twin.id)


def test_twins_of_variables():
    assert [b.item() for b in _cvxpy.in_units(cp.Variable(bounds=[2, 8]), 2).bounds] == [1, 4]
    twin, limits = _cvxpy.relaxed(cp.Variable(boolean=True))
    assert not _cvxpy.is_integer(twin)
    assert cp.Problem(cp.Maximize(twin), limits).solve() == pytest.approx(1)


@pytest.mark.parametrize(
    "compile_and_solve",
    [
        lambda p: p.solve(),
        lambda p: p.solve(ignore_dpp=True),
        lambda p: p.solve(canon_backend="SCIPY"),
        lambda p: cp.Problem(p.objective, [c.tree_copy() for c in p.constraints]).solve(),
        lambda p: cp.Problem(cp.Minimize(cp.ceil(p.objective.expr - 0.5)), p.constraints).solve(
            qcp=True
        ),
    ],
)
def test_every_way_to_compile_sees_all_scenarios(compile_and_solve):
    assert compile_and_solve(newsvendor()[0]) == pytest.approx(98)


def test_a_sketch_is_never_compiled():
    atom = dcc.cvar(newsvendor()[2], 0.1)
    with pytest.raises(cp.SolverError, match="before it was built"):
        atom.copy(atom.args)


def test_reading_a_random_parameters_value_is_harmless():
    assert newsvendor()[2].value is None
