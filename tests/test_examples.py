import io
from contextlib import redirect_stdout

import cvxpy as cp
import numpy as np
import pytest

import cvxdcc as dcc
from cvxdcc.__main__ import main
from cvxdcc.examples import demand_history, lot_sizing
from tests.helpers import cvar_by_hand


def test_lot_sizing_is_the_model_that_it_describes():
    history = demand_history(30, rng=0)
    make, setup = cp.Variable(6, nonneg=True), cp.Variable(6, boolean=True)
    stocks = [cp.cumsum(make) - week.cumsum() for week in history.to_numpy()]
    cost = 300 * cp.sum(setup) + 2 * cp.sum(make) + sum(map(cp.sum, stocks)) / 30
    service = cvar_by_hand([-stock for stock in stocks], np.full(30, 1 / 30), 0.1)
    with np.errstate(invalid="ignore"):
        expected = cp.Problem(cp.Minimize(cost), [make <= 400 * setup, service]).solve(
            mip_rel_gap=0
        )
    assert dcc.solve(lot_sizing(dcc.RandomParameter(history))).value == pytest.approx(expected)


def test_the_command_prints_a_comparison_even_to_a_pipe_on_windows():
    with redirect_stdout(io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True)) as pipe:
        main()
    text = pipe.buffer.getvalue().decode("ascii")
    assert "alpha = 0.1 -> alpha' = " in text
    rows = {line.split()[0]: line.split() for line in text.splitlines() if line.strip()}
    assert float(rows["scenario"][2]) > float(rows["cvar"][2]) >= float(rows["mip"][2])
    assert rows["cvar"][-1].isdigit()  # test_objective, rounded like the objective
