"""The programs that a user would write by hand, with nothing of cvxdcc in them."""

import cvxpy as cp
import numpy as np

from benchmarks.instances import Instance


def cvar_program(instance: Instance) -> cp.Problem:
    """Return the Rockafellar–Uryasev program on all scenarios."""
    constraints = list(instance.constraints)
    y = instance.y
    if not isinstance(y, cp.Variable):  # a careful modeller names the sums once
        y = cp.Variable(instance.y.size)
        constraints.append(y == instance.y)
    losses = instance.losses(y)
    t, excess = cp.Variable(), cp.Variable(losses[0].size, nonneg=True)
    constraints += [loss - t <= excess for loss in losses]
    constraints.append(t + cp.sum(excess) / (instance.alpha * excess.size) <= 0)
    return cp.Problem(instance.objective, constraints)


def big_m_program(instance: Instance) -> cp.Problem:
    """Return the program with one binary a scenario, and M from 0 ≤ y (≤ 1)."""
    y = cp.Variable(instance.y.size)
    if instance.weights is None:
        most = instance.limits
    else:
        most = np.maximum(instance.weights, 0).sum(axis=2) - instance.limits
    z = cp.Variable(len(most), boolean=True)
    rows = [loss <= cp.multiply(most[:, j], z) for j, loss in enumerate(instance.losses(y))]
    budget = cp.sum(z) <= int(instance.alpha * z.size + 1e-9)
    return cp.Problem(instance.objective, [*instance.constraints, y == instance.y, *rows, budget])
