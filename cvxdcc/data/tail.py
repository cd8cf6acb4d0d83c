"""The tail rule: how much probability a risk level allows, and the VaR and CVaR it gives."""

import numpy as np

from cvxdcc._arguments import Array


def allowance(level: float) -> float:
    """Return the most probability that may fail at `level`.

    The slack absorbs rounding: 0.29 allows 29 scenarios in 100, although 0.29·100 < 29.
    """
    return level * (1 + 1e-10)


def largest(values: Array, count: int) -> Array:
    """Return the positions of the `count` largest values, largest first."""
    if 2 * count >= len(values):
        return np.argsort(-values, kind="stable")[:count]
    top = np.argpartition(values, -count)[-count:] if count else np.empty(0, dtype=int)
    top.sort()
    return top[np.argsort(-values[top], kind="stable")]


def split(values: Array, weights: Array, level: float) -> tuple[Array, int]:
    """Return the worst scenarios that `level` allows to fail, worst first, and the next one.

    The next one sets the VaR. One scenario always remains, even at level 1.
    """
    count = int(level * len(values)) + 2
    while True:
        order = largest(values, count)
        failing = int(np.searchsorted(np.cumsum(weights[order]), allowance(level), side="right"))
        if failing < len(order) or len(order) == len(values):
            failing = min(failing, len(order) - 1)
            return order[:failing], int(order[failing])
        count *= 4


def value_at_risk(values: Array, weights: Array, level: float) -> float:
    """Return the least value that is exceeded with probability at most `level`."""
    return float(values[split(values, weights, level)[1]])


def cvar(values: Array, weights: Array, level: float) -> float:
    """Return the mean of the worst `level` of the probability; the maximum at level 0."""
    worst, edge = split(values, weights, level)
    if not len(worst) or np.isinf(values[edge]):
        return float(values[edge])
    return float(values[edge] + weights[worst] @ (values[worst] - values[edge]) / level)
