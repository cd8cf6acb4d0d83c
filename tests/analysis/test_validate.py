import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cvxdcc as dcc
from tests.helpers import HUNDRED, newsvendor

FRAME = pd.DataFrame({"fish": HUNDRED, "lamb": 2 * HUNDRED})


def kitchen(each):
    xi, x = dcc.RandomParameter(FRAME, name="demand"), cp.Variable(2, value=[97, 180])
    return cp.Problem(cp.Minimize(0), [dcc.prob(xi <= x, each=each) >= 0.9]), xi


@pytest.mark.parametrize("violations", [0, 1, 7, 100])
def test_the_clopper_pearson_bound(violations):
    problem, x, xi = newsvendor()
    x.value = 100.0 - violations
    row = dcc.validate(problem, {xi: HUNDRED}, confidence=0.9).iloc[0]
    upper = stats.binomtest(violations, 100, alternative="less").proportion_ci(0.9).high
    assert row.tolist() == pytest.approx(
        [0.05, 100, violations, violations / 100, upper, upper <= 0.05]
    )


def test_columns_are_matched_by_name_and_name_the_entries():
    problem, xi = kitchen(each=True)
    table = dcc.validate(problem, {xi: FRAME[["lamb", "fish"]].assign(day="Monday")})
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
        ({xi: FRAME[["fish"]]}, "lack the column 'lamb'"),
        ({xi: np.ones((5, 3))}, r"shape \(5, 3\).*\(n, 2\)"),
        ({}, "needs new observations of demand"),
        (FRAME, "must map"),
    ]:
        with pytest.raises(dcc.DccError, match=message):
            dcc.validate(problem, data)
