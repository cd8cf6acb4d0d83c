"""Random operations on one stocking problem, whose risk NumPy can count directly.

`python -m tests.risk_counts 0 2000` checks that range of seeds, which takes too long for CI.
"""

import copy
import pickle
import sys
import warnings
from collections import Counter

import cvxpy as cp
import numpy as np

import cvxdcc as dcc

EVENTS = ("rows", "feedback", "penalty", "stage", "feasible")
STEPS = ("solve", "solve", "solve", "level", "limit", "values", "edit", "validate", "sweep", "copy")
SPARE = 1.5  # the shortage that can be bought in, before any penalty
CLOSE = 1e-5  # a shortage that is this near its limit may count either way


class Stocking:
    """Two stocks meet a demand, and a shortage up to a limit is allowed. NumPy has units of 1."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.event, self.count = EVENTS[seed % 5], rng.choice([25, 200, 2500], p=[0.5, 0.3, 0.2])
        self.is_joint = self.event in ("rows", "feedback")
        self.unit, self.prices = 10 ** rng.uniform(-6, 6), rng.uniform(0.5, 2, 2)
        self.penalty, self.idle = rng.choice([1, 1e3, 1e6, 1e9]), 10 ** rng.uniform(4, 30)
        lightest = rng.choice([1, 1e-3, 1e-20, 1e-67, 1e-300])
        self.weights = np.geomspace(lightest, 1, self.count)
        self.weights /= self.weights.sum()
        self.sigma, self.ball = rng.choice([0.3, 1.0]), rng.choice([None, dcc.KL(0.01)])
        self.data = self.unit * self.drawn(self.count)
        self.xi = dcc.RandomParameter(self.data, weights=self.weights, ambiguity=self.ball)
        self.problem = self.written()

    def __repr__(self):
        traits = self.event, self.count, self.weights[0], self.unit, self.penalty, self.idle
        return "{}: {} rows, weight {:.0e}, unit {:.0e}, penalty {:g}, bound {:.0e}".format(*traits)

    def drawn(self, count):
        return self.rng.lognormal(1, self.sigma, (count, 2))

    def written(self):
        x, u = cp.Variable(2, bounds=[0, 1e4 * self.unit], name="x"), self.unit
        level, limit = cp.Parameter(value=0.8, name="level"), cp.Parameter(value=u, name="limit")
        bought, lost = cp.Variable(2, nonneg=True), cp.Variable(2, nonneg=True)
        rows, idle, short = [], bought <= self.idle * u, cp.sum(cp.pos(self.xi - x))
        if self.event == "rows":
            event = self.xi <= x + limit
        elif self.event == "feedback":  # the second event is an equality, whatever the demand
            gain, kept = cp.Variable(), cp.Variable()
            cancelled = dcc.prob(kept + (gain - 0.1) * self.xi[0] <= 0.1 * u) >= level
            event, rows = self.xi <= x + limit, [3 * gain == 0.3, 7 * kept == 0.7 * u, cancelled]
        elif self.event == "penalty":
            event = short + (self.penalty - 1) * cp.pos(short - SPARE * u) <= limit
        elif self.event == "stage":
            cost = cp.Minimize(cp.sum(bought) + self.penalty * cp.sum(lost))
            own = [x + bought + lost >= self.xi, cp.sum(bought) <= SPARE * u, idle]
            event = dcc.recourse(cost, own, variables=[bought, lost]) <= limit
        else:
            own = [x + bought >= self.xi, cp.sum(bought) <= limit, idle]
            event = dcc.recourse(cp.Minimize(cp.sum(bought)), own, variables=[bought]).feasible
        return cp.Problem(cp.Minimize(self.prices @ x), [dcc.prob(event) >= level, *rows])

    def __getitem__(self, name):
        return (self.problem.var_dict | self.problem.param_dict)[name]

    @property
    def alpha_prime(self):
        alpha = 1 - self["level"].value
        return alpha if self.ball is None else self.ball.perturbed_risk(alpha)

    def excess(self, data):
        gaps = (data - self["x"].value) / self.unit
        shortage = gaps.max(axis=1) if self.is_joint else np.maximum(gaps, 0).sum(axis=1)
        return shortage - self["limit"].value / self.unit

    def assert_counted(self, risk, data, weights):
        excess = self.excess(data)
        close = CLOSE * np.maximum(data.max(axis=1) / self.unit, 1)
        least, most = weights @ (excess > close), weights @ (excess > 0)
        assert least * (1 - 1e-9) <= risk <= most * (1 + 1e-9), (risk, least, most)

    def cvar_by_hand(self):
        """Return the least cost under CVaR, where its loss is known and well scaled."""
        if not (self.is_joint or (self.event != "feasible" and self.penalty == 1)):
            return None
        x, t, kept = cp.Variable(2, nonneg=True), cp.Variable(), self.weights > 1e-14
        gaps = self.data[kept] / self.unit - x[None]
        loss = cp.max(gaps, axis=1) if self.is_joint else cp.sum(cp.pos(gaps), axis=1)
        tail = t + self.weights[kept] @ cp.pos(loss - t) / self.alpha_prime
        limit = self["limit"].value / self.unit
        return cp.Problem(cp.Minimize(self.prices @ x), [tail <= limit]).solve("CLARABEL")

    def solve(self):
        searches = ["refine", "mip"] if self.count < 100 else []
        method = self.rng.choice(["cvar", "cvar", "scenario", *searches])
        result = dcc.solve(self.problem, method)
        assert result.status == "optimal", (method, result.status, result.note)
        report, *cancelled = result.reports
        assert not any(other.nominal_risk for other in cancelled), method
        self.assert_counted(report.nominal_risk, self.data, self.weights)
        assert report.satisfied, method
        assert report.nominal_risk <= self.alpha_prime + 1e-9, method
        if method != "scenario" and (expected := self.cvar_by_hand()) is not None:
            saved = expected - result.value / self.unit
            assert -1e-4 <= saved <= (1e-4 if method == "cvar" else np.inf), (method, saved)

    def step(self, name):
        rng = self.rng
        if name == "solve":
            self.solve()
        elif name == "level":
            self["level"].value = rng.choice([0.6, 0.8, 0.95])
        elif name == "limit":
            self["limit"].value = rng.uniform(0.1, SPARE - 0.1) * self.unit
        elif name == "values":
            self["x"].value = self.drawn(1)[0] * self.unit
        elif name == "edit":
            self.data[-10:] = self.unit * self.drawn(10)
        elif name == "sweep":
            dcc.sweep(self.problem, self["level"], [0.7, 0.9])
        elif name == "copy":
            copied = rng.choice([copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
            self.problem, self.xi = copied((self.problem, self.xi))
        elif name == "validate":
            new = self.unit * self.drawn(500)
            row = dcc.validate(self.problem, {self.xi: new}).iloc[0]
            self.assert_counted(row["violations"], new, np.ones(500))


def check(seed, steps=5):
    """Assert after each step that the reported risk is the one that NumPy counts."""
    model, story = Stocking(seed), []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dcc.DccWarning)
        for name in ["solve", *model.rng.choice(STEPS, steps)]:
            if name == "edit" and "copy" in story:  # a copy has an array of its own
                continue
            story.append(str(name))
            try:
                model.step(name)
                risk = model.problem.constraints[0].report().nominal_risk
                model.assert_counted(risk, model.data, model.weights)
            except Exception as error:
                error.add_note(f"{model}, after {story}")
                raise
    return story


if __name__ == "__main__":
    warnings.simplefilter("error", RuntimeWarning)
    tally = Counter()
    for seed in range(*map(int, sys.argv[1:])):
        try:
            tally.update(["models", *check(seed)])
        except Exception as error:
            tally["WRONG"] += 1
            print(seed, repr(error)[:300], *getattr(error, "__notes__", ()), flush=True)
    print(dict(tally))
