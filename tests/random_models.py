"""Random small models that can be restated in any units, and their answers by hand.

`python -m tests.random_models 0 3000` checks that range of seeds, which takes too long for CI.
"""

import itertools
import sys
import warnings
from collections import Counter
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pytest

import cvxdcc as dcc

COUNT, ALPHA, SIZE = 8, 0.2, 3  # one scenario may be given up, and CVaR's tail is fractional
TIGHT = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}

# Each takes a scenario a, the decision x and a unit w for the inside of its atoms.
LINEAR_LOSSES = {
    "right-hand side": lambda a, x, w: w * a - w * x,
    "packing": lambda a, x, w: w * (a @ x) - 9 * w,
    "covering": lambda a, x, w: 4 * w - w * (a @ x),
    "no constant": lambda a, x, w: w * (a[0] * x[0]) - w * x[1],
    "band": lambda a, x, w: cp.abs(w * a[0] - w * x[0]) - w * x[1],
    "shortage": lambda a, x, w: cp.sum(cp.pos(w * a - w * x)) - w,
}
CONIC_LOSSES = {
    "ball": lambda a, x, w: cp.norm(w * a - w * x) - 2.5 * w,
    "squares": lambda a, x, w: cp.sum_squares(w * a - w * x) / w - 6 * w,
    "ellipse": lambda a, x, w: a @ cp.square(w * x) / w - 20 * w,
}
SMOOTH_LOSSES = {
    "exponential": lambda a, x, w: w * cp.exp(a[0] - x[0]) - w * x[1],
    "logarithm": lambda a, x, w: w * (a[0] + np.log(w) - 1) - w * cp.log(w * x[0] + w * a[1]),
    "root": lambda a, x, w: w * a[0] - cp.sqrt(w * x[0] + w * x[1] + w) * w**0.5,
}
COSTS = {
    "linear": lambda c, x, w: c @ x,
    "quadratic": lambda c, x, w: c @ x + cp.sum_squares(w * x - 2 * w) / w**2,
    "norm": lambda c, x, w: c @ x / 2 + 2 * cp.norm(w * x - w * c) / w,
}


@dataclass
class Units:
    """What each part is multiplied by. `idle` is a bound that changes nothing."""

    x: np.ndarray
    data: float = 1.0
    inside: float = 1.0
    event: float = 1.0
    objective: float = 1.0
    rows: tuple = (1.0,) * 5
    idle: float | None = None

    @classmethod
    def drawn(cls, rng, is_integer):
        def units(count=None):
            return 10.0 ** rng.uniform(-9, 9, count)

        x = units(SIZE) if rng.random() < 0.6 else np.full(SIZE, units())
        x[-1] = 1.0 if is_integer else x[-1]
        idle = 10.0 ** rng.uniform(np.log10(1e2 * x.max()), 12) if rng.random() < 0.5 else None
        return cls(x, units(), units(), units(), units(), tuple(units(5)), idle)


class RandomModel:
    """Linear, quadratic, conic or integer; with an optimum, infeasible or unbounded."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        family = rng.choice(["linear", "quadratic", "conic", "integer"])
        self.is_integer = family == "integer"
        losses = CONIC_LOSSES | SMOOTH_LOSSES if family == "conic" else LINEAR_LOSSES
        self.loss_name = rng.choice(list(losses))
        self.loss = losses[self.loss_name]
        costs = {"quadratic": ["quadratic"], "conic": list(COSTS)}.get(family, ["linear"])
        self.cost_name = rng.choice(costs)
        self.data, self.c = rng.uniform(1, 3, (COUNT, SIZE)), rng.uniform(0.5, 2, SIZE)
        self.c *= rng.choice([-1, 1], SIZE, p=[0.3, 0.7])
        self.a, self.budget = rng.uniform(0.5, 2, (2, SIZE)), rng.uniform(2, 16)
        # Without a budget, a curved loss could leave a cost that falls along no ray.
        self.has_budget = rng.random() < 0.75 or self.loss_name in SMOOTH_LOSSES
        self.has_equality, self.has_floor = rng.random(2) < 0.3
        self.maximises, self.atom = rng.random() < 0.5, rng.choice(["prob", "prob", "var", "cvar"])
        self.is_curved = family in ("quadratic", "conic")

    def __repr__(self):
        return f"{self.loss_name}, {self.cost_name}, {self.atom}{', integer' * self.is_integer}"

    def plain_part(self, units):
        """Return the objective, the ordinary constraints and the decision in units near 1."""
        last = [cp.Variable(1, integer=True)] if self.is_integer else []
        raw = cp.hstack([cp.Variable(SIZE - len(last)), *last])
        x, r = cp.multiply(1 / units.x, raw), units.rows
        constraints = [r[0] * x >= 0]
        if self.has_budget:
            constraints.append(r[1] * (self.a[0] @ x) <= r[1] * self.budget)
        if self.has_equality:
            constraints.append(r[2] * x[0] == r[2] * self.a[1, 0] * x[1])
        if self.has_floor:
            constraints.append(r[3] * (self.a[1] @ x) >= r[3] * 3)
        cost = units.objective * (COSTS[self.cost_name](self.c, x, units.inside) + 5)
        return cp.Maximize(-cost) if self.maximises else cp.Minimize(cost), constraints, x, raw

    def restated(self, units):
        """Return the problem, its decision, and the unit of each of its first constraints."""
        objective, constraints, x, raw = self.plain_part(units)
        rows = [
            units.rows[i]
            for i in np.flatnonzero([1, self.has_budget, self.has_equality, self.has_floor])
        ]
        a = dcc.RandomParameter(units.data * self.data) / units.data
        loss = units.event / units.inside * self.loss(a, x, units.inside)
        if self.atom == "prob":
            constraints.append(dcc.prob(loss <= 0) >= 1 - ALPHA)
        else:
            risk = dcc.cvar if self.atom == "cvar" else dcc.value_at_risk
            constraints.append(risk(cp.max(loss), ALPHA) <= 0)
        idle = [raw <= units.idle] if units.idle and self.has_budget else []
        return cp.Problem(objective, constraints + idle), x, [*rows, units.event]

    def by_hand(self, method):
        """Return the status, the value, the decision and the duals, by plain CVXPY."""
        objective, constraints, x, _ = self.plain_part(Units(np.ones(SIZE)))
        # No cp.max: CVXPY gives HiGHS wrong bounds for the maximum of a free variable.
        losses = [self.loss(cp.Constant(a), x, 1.0) for a in self.data]
        if method == "cvar" or self.atom == "cvar":
            t, over = cp.Variable(), cp.Variable(COUNT, nonneg=True)
            tail = [loss <= t + over[i] for i, loss in enumerate(losses)]
            choices = [[t + cp.sum(over) / (ALPHA * COUNT) <= 0, *tail]]
        else:
            kept = itertools.combinations(losses, COUNT if method == "scenario" else COUNT - 1)
            choices = [[loss <= 0 for loss in some] for some in kept]
        found = [self._solved(objective, constraints, risk, x) for risk in choices]
        return (max if self.maximises else min)(found, key=lambda answer: answer[1])

    def _solved(self, objective, plain, risk, x):
        constraints = plain + risk
        options = (
            {"solver": "HIGHS", "mip_rel_gap": 0} if self.is_integer else {"solver": "CLARABEL"}
        )
        worst = -np.inf if self.maximises else np.inf
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            feasibility = cp.Problem(cp.Minimize(0), constraints)
            feasibility.solve(**options)
            if feasibility.status.startswith("infeasible"):
                return "infeasible", worst, None, None
            problem = cp.Problem(objective, constraints)
            problem.solve(**options, **({} if self.is_integer else TIGHT))
        if "unbounded" in problem.status:
            return "unbounded", -worst, None, None
        is_cvar = len(risk) > COUNT
        price = None if self.is_integer else sum(np.sum(c.dual_value) for c in risk[is_cvar:])
        return "optimal", problem.value, x.value, [*(c.dual_value for c in plain), price]


def check(seed, method):
    """Assert that a model in random units has the answer found by hand. Return its status."""
    model = RandomModel(seed)
    if method == "mip" and model.loss_name in SMOOTH_LOSSES:
        return "skipped"  # no open solver takes these cones with integers
    units = Units.drawn(model.rng, model.is_integer)
    problem, x, row_units = model.restated(units)
    status, value, decision, duals = model.by_hand(method)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", dcc.DccWarning)
            result = dcc.solve(problem, method)
    except dcc.DccError as error:
        if "needs a bound on the loss" in str(error) and not model.has_budget:
            return "refused"
        raise
    if method == "refine" and status == "infeasible" and result.status == "infeasible_inaccurate":
        return status
    assert result.status == status, (model, result)
    assert result.value / units.objective == pytest.approx(value, rel=1e-5, abs=1e-5), model
    if status != "optimal":
        return status
    assert all(report.satisfied for report in result.reports), model
    if method == "mip":
        assert result.bound / units.objective == pytest.approx(value, rel=1e-5, abs=1e-5), model
    # Where a cone is active, the solution by hand is itself no better than this.
    accuracy = 2e-4 if model.is_curved else 1e-5
    assert x.value == pytest.approx(decision, rel=accuracy, abs=accuracy), model
    if (
        method in ("cvar", "scenario")
        and not model.is_integer
        and _has_unique_duals(model, decision)
    ):
        for constraint, unit, dual in zip(problem.constraints, row_units, duals, strict=False):
            found = constraint.dual_value * unit / units.objective
            assert found == pytest.approx(dual, rel=accuracy, abs=accuracy), model
    return status


def _has_unique_duals(model, decision):
    """Rows without a constant are all active at 0, and then share their prices freely."""
    return not (
        (model.has_equality or model.loss_name == "no constant") and max(decision[:2]) < 1e-6
    )


if __name__ == "__main__":
    tally = Counter()
    for seed in range(*map(int, sys.argv[1:3])):
        for method in sys.argv[3:] or ["cvar", "scenario", "refine", "mip"]:
            try:
                tally[method, check(seed, method)] += 1
            except Exception as error:
                tally[method, "WRONG"] += 1
                print(
                    seed,
                    method,
                    type(error).__name__,
                    " ".join(str(error).split())[:300],
                    flush=True,
                )
    print(
        *(f"{method} {status}: {count}" for (method, status), count in sorted(tally.items())),
        sep="\n",
    )
