"""Statistics of a sequence of violations: a confidence interval, and two likelihood-ratio tests."""

from typing import Any

import numpy as np
from scipy.special import chdtrc, xlogy

from cvxdcc._arguments import Array
from cvxdcc.analysis.validate import clopper_pearson

_TAIL = 0.025  # on each side of a 95% confidence interval


def statistics(violated: Array, alpha: float) -> dict[str, Any]:
    """Return a row of `Backtest.summary`. The interval is that of Clopper and Pearson (1934)."""
    n, k = len(violated), int(violated.sum())
    upper, upper_of_success = clopper_pearson(np.array([k, n - k]), n, 1 - _TAIL)
    return {
        "alpha": alpha,
        "n": n,
        "violations": k,
        "risk": k / n,
        "lower": 1 - upper_of_success,
        "upper": upper,
        "p_coverage": _coverage(violated, alpha),
        "p_independence": _independence(violated),
    }


def _coverage(violated: Array, alpha: float) -> float:
    """Kupiec's test of whether the probability of a violation is α."""
    return _p_value(_log_likelihood(violated) - _log_likelihood(violated, alpha))


def _independence(violated: Array) -> float:
    """Christoffersen's test of whether that probability depends on the period before."""
    before, after = violated[:-1], violated[1:]
    by_previous = _log_likelihood(after[before]) + _log_likelihood(after[~before])
    return _p_value(by_previous - _log_likelihood(after)) if len(after) else np.nan


def _log_likelihood(violated: Array, probability: float | None = None) -> float:
    """Return the Bernoulli log-likelihood, by default at the maximum-likelihood probability."""
    n, k = len(violated), violated.sum()
    probability = k / max(n, 1) if probability is None else probability
    return float(xlogy(k, probability) + xlogy(n - k, 1 - probability))


def _p_value(log_ratio: float) -> float:
    return float(chdtrc(1, np.maximum(2 * log_ratio, 0)))
