"""Bernstein: bound P(L > 0) by E[exp(L/s)], with the best s > 0.

The constraint is s·log Σ wᵢ·exp(Lᵢ/s) − s·log α′ ≤ 0, which is convex in x and s together.
"""

import cvxpy as cp
import numpy as np

from cvxdcc.engine.limit import Limit
from cvxdcc.methods.convex import Surrogate


def restrict(limit: Limit) -> Surrogate:
    loss, weights = limit.loss, limit.loss.scenarios.weights
    lightest = weights.min()
    if not limit.level.parameters and limit.level.read() <= lightest:
        return [limit.as_cvar()]  # the best s is 0, where every scenario must hold
    log_odds = limit.level.map(lambda level: -np.log(max(level, lightest))).expression()
    worst = cp.Variable((1, loss.count))  # at least each scenario's largest row
    s, terms = cp.Variable(nonneg=True), cp.Variable(loss.count)
    # termsᵢ ≥ s·(wᵢ/α′)·exp(Lᵢ/s), with the factor moved into the exponent.
    exponent = worst[0] + s * np.log(weights) + log_odds * s
    return [
        loss.table() <= np.ones((loss.size, 1)) @ worst,
        cp.ExpCone(exponent, s * np.ones(loss.count), terms),
        cp.sum(terms) <= s,
    ]
