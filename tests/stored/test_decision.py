"""A stored decision answers for the variable that was solved for, and never for another."""

import copy
import json
import multiprocessing
import pickle
import subprocess
import sys
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import cvxdcc as dcc
from tests.helpers import HUNDRED, newsvendor

ROOT = Path(__file__).parents[2]


def solved():
    """Return a problem and its result: fresh is 70, and a variable without a name is 20."""
    fresh = cp.Variable(name="fresh")
    nameless = cp.Variable()
    served = dcc.prob(dcc.RandomParameter(HUNDRED) <= fresh + nameless) >= 0.9
    problem = cp.Problem(cp.Minimize(fresh + 2 * nameless), [served, fresh <= 70])
    return problem, dcc.solve(problem, "mip")


def again(thing):
    return pickle.loads(pickle.dumps(thing))


def check_from_another_process(problem, result):
    fresh, nameless = problem.objective.variables()
    for decision in (result.decision, again(result).decision):
        assert [decision[fresh], decision[nameless]] == pytest.approx([70, 20])
        assert list(decision.values()) == pytest.approx([70, 20])
        assert decision[cp.Variable(name="fresh", var_id=nameless.id)] == pytest.approx(70)
        others = [
            cp.Variable(name="frozen", var_id=fresh.id),
            cp.Variable(2, name="fresh"),
            cp.Variable(var_id=nameless.id),
        ]
        for other in others:
            with pytest.raises(KeyError, match="another process.*name as text"):
                decision[other]
        assert decision[nameless.name()] == pytest.approx(20)


def test_another_process_goes_by_the_names_that_the_user_gave():
    code = (
        "import pickle, sys; from tests.stored.test_decision import solved\n"
        "sys.stdout.buffer.write(pickle.dumps(solved()))"
    )
    run = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, check=True)
    check_from_another_process(*pickle.loads(run.stdout))


@pytest.mark.skipif(sys.platform != "linux", reason="it forks")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_process_is_another_process():
    def work():
        x = cp.Variable()
        queue.put((x.id, dcc.solve(cp.Problem(cp.Minimize(x**2)), solver="CLARABEL")))

    context = multiprocessing.get_context("fork")
    queue = context.Queue()
    child = context.Process(target=work, daemon=True)
    child.start()
    number, result = queue.get(timeout=60)
    child.join()
    assert cp.Variable(var_id=number) not in result.decision


@pytest.mark.parametrize("duplicate", [again, copy.deepcopy, lambda x: again(copy.deepcopy(x))])
def test_in_one_process_copies_know_their_variables(duplicate):
    problem, result = solved()
    assert problem.objective.variables()[0] in result.decision
    twin, kept = duplicate((problem, result))
    for variables in (problem.objective.variables(), twin.objective.variables(), kept.decision):
        assert [kept.decision[x] for x in variables] == pytest.approx([70, 20])
    assert [x.value for x in kept.decision] == pytest.approx([70, 20])
    assert kept.decision == result.decision == again(result.decision)
    assert cp.Variable(name="fresh") not in kept.decision


def test_variables_that_share_a_name():
    first, second, third = (cp.Variable(name=name) for name in ["x", "x", "x (2)"])
    rows = [first == 1, second == 2, third == 3]
    result = again(dcc.solve(cp.Problem(cp.Minimize(0), rows)))
    assert result.decision[second] == pytest.approx(2)
    with pytest.raises(KeyError, match="names several"):
        result.decision["x"]
    assert result.to_dict()["decision"] == pytest.approx({"x": 1, "x (3)": 2, "x (2)": 3})


def as_json(result):
    return json.loads(json.dumps(result.to_dict(), allow_nan=False))


def test_a_result_as_json():
    table = pd.DataFrame({("north", pd.Timestamp("2024")): HUNDRED, ("south", 2): 2 * HUNDRED})
    stock = cp.Variable(2, name="stock")
    served = dcc.prob(dcc.RandomParameter(table) <= stock, each=True) >= [0.9, 0.8]
    plain = as_json(dcc.solve(cp.Problem(cp.Minimize(cp.sum(stock)), [served]), "mip"))
    assert (plain["status"], plain["method"]) == ("optimal", "mip")
    assert plain["value"] == pytest.approx(250)
    assert plain["decision"]["stock"] == pytest.approx([90, 160])
    (report,) = plain["reports"]
    assert report["constraint"] == str(served)
    assert report["nominal_risk"] == pytest.approx([0.1, 0.2])
    assert [x["label"] for x in report["entries"]] == ["north, 2024-01-01 00:00:00", "south, 2"]
    assert report["satisfied"] is report["entries"][0]["satisfied"] is True
    calibrated = dcc.calibrate(newsvendor(0.8)[0], method="cvar", rng=0)
    assert as_json(calibrated)["radius"] == calibrated.radius
    assert as_json(calibrated)["validation"][0]["n"] == 50


def test_what_json_lacks():
    plain = as_json(dcc.solve(newsvendor(upper=50)[0]))
    assert (plain["status"], plain["value"], plain["decision"]) == ("infeasible", None, {"x": None})
    z = cp.Variable(complex=True, name="z")
    plain = as_json(dcc.solve(cp.Problem(cp.Minimize(0), [z == np.array(1 + 2j)])))
    assert plain["decision"]["z"] == pytest.approx({"real": 1, "imag": 2})
