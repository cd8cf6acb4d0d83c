import re

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import cvxdcc as dcc
from tests.helpers import HUNDRED, newsvendor

NASTY = "<script>$x_1$ & </td>"


def shown_things():
    radius = cp.Parameter(name=NASTY, value=0.01)
    xi = dcc.RandomParameter(pd.DataFrame({NASTY: HUNDRED}), ambiguity=dcc.KL(radius), name=NASTY)
    x = cp.Variable(name=NASTY)
    constraint = dcc.prob(xi <= x) >= 0.9
    result = dcc.solve(cp.Problem(cp.Minimize(x), [constraint]))
    diagnosis = dcc.diagnose(cp.Problem(cp.Minimize(x), [x <= 0, x >= 1]))
    return xi.ambiguity, xi, constraint, result, diagnosis


def test_names_stay_text_in_html():
    for thing in shown_things():
        html = thing._repr_html_()
        assert "&lt;script&gt;$x_1$ &amp; &lt;/td&gt;" in html
        assert set(re.findall(r"</?(\w+)", html)) == {"table", "thead", "tbody", "tr", "th", "td"}
        assert "mathjax_ignore" in html
        assert NASTY in repr(thing)


def test_a_constraint_shows_what_was_written():
    constraint = newsvendor(ambiguity=dcc.KL(0.01))[0].constraints[0]
    assert str(constraint) == "prob(xi <= x) >= 0.95"
    assert "α = 0.05 → α′ = 0.02498" in constraint._repr_html_()
    assert "not set" in repr(newsvendor(cp.Parameter())[0].constraints[0])


def test_a_difference_reads_as_one():
    _, x, xi = newsvendor()
    assert str(dcc.cvar(xi - x, 0.1)) == "cvar(xi - x, 0.1)"


def test_long_constants_are_cut():
    xi, x = dcc.RandomParameter(np.ones((5, 900))), cp.Variable(900)
    assert len(str(dcc.prob(xi <= x + np.arange(900)) >= 0.8)) < 200


def test_a_report_admits_what_lies_outside_the_scenarios():
    with pytest.warns(dcc.DccWarning):
        problem = newsvendor(ambiguity=dcc.Variation(0.2))[0]
    report = dcc.solve(problem).reports[0]
    assert "on the scenarios only" in repr(report)
    assert "0.1 (α = 0.05)" in report._repr_html_()
