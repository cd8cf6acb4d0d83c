"""Make an object of every kind that can be stored, with what its public attributes give.

Each `*_all_kinds.pkl` beside this file was written by the release that names it:

    git archive RELEASE --prefix=old/ cvxdcc | tar -x -C "$TMPDIR"
    PYTHONPATH="$TMPDIR/old:." python tests/stored/write.py tests/stored/RELEASE_all_kinds.pkl

Add a file for each new format, and never write an existing one again.
"""

import pickle
import sys
import warnings
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
from scipy import stats

import cvxdcc as dcc

DAYS = pd.DataFrame(np.random.default_rng(0).gamma(9, 10, (80, 2)), columns=["fish", "<lamb>"])
IS_FIRST_RELEASE = not hasattr(dcc, "Wasserstein")
ATTRIBUTES = """status value bound method seconds alpha alpha_prime nominal_risk worst_case_risk
    exact_risk satisfied cause message radius theta norm order scale mean_radius
    covariance_factor""".split()  # noqa: SIM905


def triangular(t):
    return (t - 1) ** 2 / (t + 1)


def stocking(demand, level=0.9, *, each=False, most=1000):
    stock = cp.Variable(demand.shape, name="stock")
    served = dcc.prob(demand <= stock, each=each) >= level
    return cp.Problem(cp.Minimize(cp.sum(stock)), [served, stock <= most])


def days():
    return pd.DataFrame(DAYS.to_numpy(), [f"day {i}" for i in range(80)], list(DAYS.columns))


def results():
    demand = dcc.RandomParameter(days(), ambiguity=dcc.KL(0.005), name="demand")
    individual = stocking(demand, [0.9, 0.8], each=True)
    found = {
        "joint": dcc.solve(stocking(demand), "mip"),
        "individual": dcc.solve(individual),
        "infeasible": dcc.solve(stocking(demand, most=1)),
        "diagnosis": dcc.diagnose(stocking(demand, most=-1)),
        "calibrated": dcc.calibrate(stocking(demand, 0.7), method="cvar", rng=0),
        "not calibrated": dcc.calibrate(stocking(demand, 0.7, most=1), method="cvar", rng=0),
    }
    individual.var_dict["stock"].value = [1000, 90]
    found["failing report"] = individual.constraints[0].report()
    normal = dcc.RandomParameter(stats.norm([100, 50], 10), draws=200, rng=0, name="normal")
    found["normal"] = dcc.solve(stocking(normal, each=True), "gaussian")
    if IS_FIRST_RELEASE:
        return found
    x = cp.Variable(2, name="x", bounds=[0, cp.Parameter(value=130.0)])
    found["safest"] = dcc.solve(cp.Problem(cp.Maximize(dcc.prob(demand <= x))))
    found["two inequalities"] = (dcc.prob(demand <= x, demand >= 40, each=True) >= 0.9).report()
    found["joint normal"] = (dcc.prob(normal <= x) >= 0.9).report()
    found["moments"] = dcc.solve(stocking(dcc.RandomParameter(days(), ambiguity=dcc.Moments())))
    sparse = cp.Variable((2, 2), name="sparse", sparsity=([0, 1], [1, 0]))
    nameless = cp.Variable()
    rows = [dcc.prob(demand <= cp.sum(sparse, axis=0)) >= 0.9, nameless >= 7]
    found["variables"] = dcc.solve(cp.Problem(cp.Minimize(cp.sum(sparse) + nameless), rows))
    buy = cp.Variable(2, nonneg=True, name="buy")
    second = dcc.recourse(cp.Minimize(3 * cp.sum(buy)), [x + buy >= demand], variables=[buy])
    found["two stages"] = dcc.solve(cp.Problem(cp.Minimize(cp.sum(x) + dcc.expectation(second))))
    return found


def ambiguity_sets():
    kinds = "KL ChiSquared Variation Burg Hellinger NeymanChiSquared JDivergence"
    found = {kind: getattr(dcc, kind)(0.01) for kind in kinds.split()}
    radius = cp.Parameter(nonneg=True, name="radius", value=0.02)
    found["CressieRead"] = dcc.CressieRead(0.01, theta=3)
    found["PhiDivergence"] = dcc.PhiDivergence(0.01, phi=triangular)
    found["KL of a parameter"] = dcc.KL(radius)
    found["KL of an expression"] = dcc.KL(radius / 2)
    if IS_FIRST_RELEASE:
        return found
    return found | {
        "Wasserstein": dcc.Wasserstein(0.5, norm=1, order=np.inf),
        "Wasserstein of a parameter": dcc.Wasserstein(radius, scale="std"),
        "Wasserstein by position": dcc.Wasserstein(0.1, scale=[1, 5]),
        "Wasserstein by name": dcc.Wasserstein(0.1, scale=pd.Series({"<lamb>": 5, "fish": 1})),
        "Moments": dcc.Moments(mean_radius=0.1, covariance_factor=1.5),
        "Moments of a parameter": dcc.Moments(covariance_factor=cp.Parameter(value=2.0)),
    }


def densities():
    found = {
        "Histogram": dcc.Histogram(days(), bins=3),
        "Histogram by a rule": dcc.Histogram(days(), bins="auto", independent=True),
        "Histogram of a Series": dcc.Histogram(days()["fish"], bins=[0, 80, 100, 300]),
        "Histogram of matrices": dcc.Histogram(np.stack([DAYS, DAYS[::-1]], axis=1), bins=2),
        "Histogram with named bins": dcc.Histogram(
            days(), bins=pd.Series({"<lamb>": 2, "fish": 4})
        ),
        "KernelDensity": dcc.KernelDensity(days()),
        "KernelDensity of a vector": dcc.KernelDensity(DAYS.to_numpy()[:, 0], bandwidth="scott"),
    }
    if IS_FIRST_RELEASE:
        return found
    return found | {
        "Discrete": dcc.Discrete(stats.binom(10, 0.5)),
        "Discrete table": dcc.Discrete(days()[:3], [0.2, 0.5, 0.3]),
    }


def facts(thing):
    """Return what the public attributes and methods give, as text and arrays."""
    found = {name: getattr(thing, name) for name in ATTRIBUTES if hasattr(thing, name)}
    found = {name: value for name, value in found.items() if not callable(value)}
    for name, value in found.items():
        if isinstance(value, cp.Expression):
            found[name] = value.value
        elif isinstance(value, pd.Series):
            found[name] = value.to_dict()
    for i, report in enumerate(getattr(thing, "reports", [])):
        found |= {f"report {i} {name}": value for name, value in facts(report).items()}
    if hasattr(thing, "to_frame"):
        found["frame"] = thing.to_frame().to_csv(lineterminator="\n")
    if getattr(thing, "validation", None) is not None:
        found["validation"] = thing.validation.to_csv(lineterminator="\n")
    if "stock" in getattr(thing, "decision", ()):
        found["stock"] = thing.decision["stock"]
    if hasattr(thing, "perturbed_risk"):
        found["α′"] = thing.perturbed_risk(0.1)
        found["worst case"] = thing.worst_case_risk(0.1)
        found["distance"] = thing.distance([0.2, 0.8], [0.5, 0.5])
    if hasattr(thing, "radius_name") or hasattr(thing, "perturbed_risk"):
        found["optimum"] = dcc.solve(stocking(dcc.RandomParameter(days(), ambiguity=thing))).value
    if hasattr(thing, "confidence_set"):
        found["confidence set"] = thing.confidence_set(dcc.KL).radius
    if hasattr(thing, "confidence_set") or type(thing).__name__ == "Discrete":
        found["draws"] = dcc.RandomParameter(thing, draws=5, rng=0).scenarios.copy()
    # The first release laid results out differently, and the second cannot show a sparse variable.
    is_laid_out = isinstance(thing, dcc.Result | dcc.RiskReport)
    if not (IS_FIRST_RELEASE and is_laid_out) and "sparse" not in getattr(thing, "decision", ()):
        found["text"] = repr(thing)
    return found


def all_kinds():
    things = results() | ambiguity_sets() | densities()
    return {name: (thing, facts(thing)) for name, thing in things.items()}


if __name__ == "__main__":
    from tests.stored import write  # so that the pickle can name `triangular`

    warnings.simplefilter("ignore")
    pd.set_option("future.infer_string", False)  # pandas 2 cannot load pandas 3's strings
    Path(sys.argv[1]).write_bytes(pickle.dumps(write.all_kinds(), protocol=4))
