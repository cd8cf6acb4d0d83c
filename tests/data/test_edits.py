"""An array of floats is shared, so a solve and its report must both see an edit to it."""

import cvxpy as cp
import numpy as np
import pytest

import cvxdcc as dcc
from cvxdcc.data.tables import checksum
from tests.helpers import HUNDRED

BALLS = [None, dcc.KL(0.001), dcc.Wasserstein(0.1), dcc.Moments()]


def model(data, **options):
    xi, x = dcc.RandomParameter(data, **options), cp.Variable(2, bounds=[0, 1e4])
    cost = cp.sum(x) + dcc.expectation(cp.sum(cp.pos(xi - x / 2)))
    return cp.Problem(cp.Minimize(cost), [dcc.prob(xi <= x) >= 0.9])


def observations():
    return np.c_[HUNDRED, HUNDRED % 7]


@pytest.mark.parametrize(("method", "ball"), [("mip", None), *(("cvar", ball) for ball in BALLS)])
@pytest.mark.parametrize("weights", [None, np.arange(100) % 3], ids=["equal", "some zero"])
def test_an_edit_gives_the_answer_of_a_new_model(method, ball, weights):
    data, options = observations(), {"ambiguity": ball, "weights": weights}
    problem = model(data, **options)
    before = dcc.solve(problem, method).value
    data[:50] += 400
    assert not problem.constraints[0].report().satisfied
    edited, new = (dcc.solve(p, method) for p in (problem, model(data.copy(), **options)))
    assert edited.value == pytest.approx(new.value) != before
    assert edited.reports[0].satisfied


def test_a_memmap_edited_through_another_handle(tmp_path):
    np.save(path := tmp_path / "data.npy", HUNDRED)
    xi, x = dcc.RandomParameter(np.load(path, mmap_mode="r")), cp.Variable()
    problem = cp.Problem(cp.Minimize(x), [dcc.prob(xi <= x) >= 0.95])
    assert dcc.solve(problem, "mip").value == pytest.approx(95)
    np.load(path, mmap_mode="r+")[:50] = 500
    assert dcc.solve(problem, "mip").value == pytest.approx(500)


@pytest.mark.parametrize(("value", "cause"), [(np.nan, "NaN|missing"), (-1.0, "share the sign")])
def test_an_edit_that_the_model_cannot_take_is_refused(value, cause):
    problem = model(data := observations())
    expected = dcc.solve(problem).value
    data[0, 0] = value
    with pytest.raises(dcc.DccError, match=f"changed in place.*({cause})"):
        dcc.solve(problem)
    data[0, 0] = 1.0
    assert dcc.solve(problem).value == pytest.approx(expected)


def test_plain_cvxpy_is_never_stale_in_silence():
    data = observations()
    unsolved, solved = model(data), model(data)
    solved.solve()
    data *= 2
    with pytest.raises(dcc.DccError, match="dcc.solve"):
        unsolved.solve()
    with pytest.warns(dcc.DccWarning, match="old values"):
        solved.solve()
    assert dcc.solve(unsolved).value == pytest.approx(model(data).solve())


@pytest.mark.parametrize("ball", [None, dcc.Moments()])
def test_a_model_built_after_an_edit_has_the_new_values(ball):
    xi, x = dcc.RandomParameter(data := HUNDRED.copy(), ambiguity=ball), cp.Variable()
    first = cp.Problem(cp.Minimize(x), [dcc.prob(xi <= x) >= 0.9]).solve()
    data += 10
    second = cp.Problem(cp.Minimize(x), [dcc.prob(xi <= x) >= 0.9]).solve()
    assert second == pytest.approx(first + 10)


@pytest.mark.parametrize("order", "CF")
def test_the_checksum_sees_swaps_signs_and_the_last_bit(order):
    data = np.array(observations(), order=order)
    swapped, negated, nudged = (data.copy(order) for _ in range(3))
    swapped[[3, 4]] = data[[4, 3]]
    negated[[3, 4], 0] *= -1
    nudged[-1, -1] = np.nextafter(data[-1, -1], 9)
    assert (
        len({checksum(table) for table in (data, data.copy(order), swapped, negated, nudged)}) == 4
    )
