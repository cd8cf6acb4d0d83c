"""Windows, whose pipes are cp1252 and which lacks some modules, and coming releases of CVXPY."""

import io
import re
import subprocess
import sys
import warnings
from importlib.util import find_spec
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import cvxdcc as dcc
from cvxdcc._display import printable
from cvxdcc._live_line import live_line
from tests.helpers import HUNDRED, newsvendor

ROOT = Path(__file__).parents[1]
WITHOUT_UNIX = """
import importlib, os, pkgutil, sys

for name in ("resource", "fcntl", "termios", "pty"):
    sys.modules[name] = None
for name in ("fork", "forkpty"):
    vars(os).pop(name, None)
package = importlib.import_module(sys.argv[1])
for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
    print(importlib.import_module(module.name).__name__)
"""


@pytest.fixture(params=["cp1252", "ascii"])
def redirect(request, monkeypatch):
    """Give a function that sends both standard streams to a new one, which it returns."""

    def to_new_stream():
        stream = io.TextIOWrapper(io.BytesIO(), encoding=request.param, write_through=True)
        monkeypatch.setattr(sys, "stdout", stream)
        monkeypatch.setattr(sys, "stderr", stream)
        return stream

    return to_new_stream


def written(stream):
    """Return what a stream got, in which every symbol must have been spelled out."""
    text = stream.buffer.getvalue().decode("ascii")
    assert not re.findall(r"\\[ux][0-9a-f]{2,4}", text)
    return text


@pytest.fixture(scope="module")
def public_objects():
    table = pd.DataFrame({"fish": HUNDRED, "lamb": HUNDRED[::-1]})
    demand = dcc.RandomParameter(table, ambiguity=dcc.KL(0.01))
    stock, sold = cp.Variable(2), cp.Variable(2)
    service = dcc.prob(demand <= stock) >= cp.Parameter(value=0.8)
    problem = cp.Problem(cp.Minimize(cp.sum(stock)), [service])
    rows = [sold <= stock, sold <= demand]
    sales = dcc.recourse(cp.Maximize(cp.sum(sold)), rows, variables=[sold])
    diagnosis = dcc.diagnose(newsvendor(upper=50)[0])
    things = [dcc.solve(problem, method) for method in ("bonferroni", "refine", "cvar")]
    things += [demand, service, service.report(), service.report().to_frame(), problem]
    things += [things[0].decision, sales, sales.feasible, sales.decisions(), dcc.transform(problem)]
    things += [
        diagnosis,
        dcc.validate(problem, {demand: table + 0.5}),
        dcc.compare(problem, ["cvar"]),
    ]
    things += [dcc.Histogram(np.tile(table, 4), bins=2, independent=True), dcc.Discrete(range(20))]
    things += [dcc.KernelDensity(HUNDRED), dcc.Wasserstein(0.1, order=np.inf), dcc.Moments()]
    return things


def test_every_public_object_can_be_printed(public_objects, redirect):
    stream = redirect()
    for thing in public_objects:
        print(thing, repr(thing))
    assert "alpha = 0.2 -> alpha' = 0.14" in written(stream)


def test_the_message_of_a_diagnosis_can_be_printed(redirect):
    stream = redirect()
    print(dcc.diagnose(newsvendor(upper=50)[0]).message)
    assert "alpha" in written(stream)


@pytest.mark.parametrize(
    ("ball", "method", "formula"),
    [
        (dcc.KL(0.01), "bernstein", "E_0[phi(dP/dP_0)] <= 0.01"),
        (dcc.Hellinger(0.001), "gaussian", "Phi^-1(1 - "),
        (dcc.Wasserstein(0.1), "mip", "z_i in {0, 1}"),
        (dcc.Moments(), "cvar", "(xi - mu)(xi - mu)^T"),
    ],
)
def test_an_explanation_is_spelled_out(ball, method, formula, redirect):
    explanation = dcc.explain(newsvendor(ambiguity=ball)[0], method)
    stream = redirect()
    print(explanation)
    assert formula in written(stream)


def test_errors_and_warnings_are_spelled_out(redirect):
    with pytest.raises(dcc.DccError) as error:
        dcc.samples_needed(dcc.KL, 0.1, alpha_prime=0.2, bins=5)
    with pytest.warns(dcc.DccWarning) as caught:
        newsvendor(0.05)
    stream, warning = redirect(), caught[0].message
    print(error.value, repr(error.value), warnings.formatwarning(warning, type(warning), "", 0))
    assert "alpha' stays below alpha = 0.1" in written(stream)
    assert "Are alpha and 1 - alpha mixed up?" in written(stream)


@pytest.mark.parametrize("method", ["cvar", "refine", "mip"])
def test_verbose_output_can_be_printed(method, redirect):
    sizes = dcc.RandomParameter(np.random.default_rng(0).normal(1, 0.3, (20, 3)))
    x = cp.Variable(3, bounds=[0, 10])
    problem = cp.Problem(cp.Maximize(cp.sum(x)), [dcc.prob(sizes @ x <= 5) >= 0.85])
    stream = redirect()
    dcc.solve(problem, method, verbose=True)
    assert "objective" in written(stream)


def test_the_line_of_progress_can_be_drawn(redirect):
    stream = redirect()
    stream.isatty = lambda: True
    live_line()("solve · mip · 3 s")
    assert written(stream) == "\rsolve * mip * 3 s\r"


def test_a_users_name_is_kept_where_the_stream_has_its_letters():
    streams = [io.TextIOWrapper(io.BytesIO(), encoding=e) for e in ("utf-8", "cp1252", "ascii")]
    shown = [printable("Öl ≤ λξᵢ", stream) for stream in streams]
    assert shown == ["Öl ≤ λξᵢ", "Öl <= lambda xi_i", r"\xd6l <= lambda xi_i"]


@pytest.mark.parametrize(
    ("package", "needs"),
    [("cvxdcc", []), ("benchmarks", ["cvqp", "joblib", "pypower", "rsome", "tqdm"])],
)
def test_every_module_loads_without_those_of_unix(package, needs):
    missing = [name for name in needs if find_spec(name) is None]
    if missing:
        pytest.skip(f"no {missing[0]}")
    command = [sys.executable, "-c", WITHOUT_UNIX, package]
    run = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert len(run.stdout.split()) > 10


def test_the_package_calls_nothing_deprecated_or_unsafe_across_threads():
    for path in (ROOT / "cvxdcc").rglob("*.py"):
        assert not re.findall("cast_to_const|catch_warnings", path.read_text("utf-8")), path
