"""The standard error of an objective that is estimated on a sample, by the delta method.

To first order, each atom's estimate is the mean of its *influence function* over the scenarios:

    mean  L        CVaR  (L − VaR)₊/α        VaR  1{L > VaR}/(the density at the VaR)

The objective's is their sum, weighted by its derivatives in the atoms.
"""

from typing import Any

import cvxpy as cp
import numpy as np

from cvxdcc import _cvxpy
from cvxdcc._arguments import Array
from cvxdcc.analysis.out_of_sample import loss_on
from cvxdcc.atoms import RiskAtom, TailAtom
from cvxdcc.data import tail
from cvxdcc.losses import Scenarios
from cvxdcc.risk import CVaRConstraint

_STEP = 1e-4  # of a finite difference, relative to the atom's value


def standard_error(objective: cp.Expression, new: dict[int, Scenarios]) -> float:
    """Return the standard error of `values_on(objective, new)`, or NaN if there is no estimate."""
    stand_ins: dict[int, tuple[RiskAtom, cp.Parameter]] = {}

    def rule(node: Any) -> cp.Expression | None:
        if isinstance(node, RiskAtom):
            return stand_ins.setdefault(node.id, (node, cp.Parameter(node.shape)))[1]
        return None

    outer = _cvxpy.rewrite(objective, rule)
    influences: dict[int, Any] = {}
    if not stand_ins.keys() <= new.keys():
        return np.nan
    losses = {key: loss_on(atom, new) for key, (atom, _) in stand_ins.items()}
    for key, (atom, parameter) in stand_ins.items():
        if not np.isfinite(value := atom.true_value(losses[key])).all():
            return np.nan
        parameter.value = value
    for key, (atom, parameter) in stand_ins.items():
        sample, derivatives = new[key], _derivatives(outer, parameter)
        for rows, table in () if sample.is_law else losses[key].columns():
            own = _influence(atom, table, sample.weights, rows) @ derivatives[rows]
            # Samples of one size may be paired. If they are independent, their sum is right too.
            influences[sample.count] = influences.get(sample.count, 0.0) + own
    variances = (np.var(own, ddof=1) / n if n > 1 else np.nan for n, own in influences.items())
    return float(np.sqrt(sum(variances)))


def _derivatives(outer: cp.Expression, parameter: cp.Parameter) -> Array:
    given, base = np.array(parameter.value), outer.value
    steps, derivatives = _STEP * np.where(given, np.abs(given), 1.0), np.empty(given.shape)
    for entry in np.ndindex(given.shape):
        moved = given.copy()
        moved[entry] += steps[entry]
        parameter.value = moved
        derivatives[entry] = np.squeeze(outer.value - base) / steps[entry]
    parameter.value = given
    return derivatives.ravel()


def _influence(atom: RiskAtom, table: Array, weights: Array, rows: Array) -> Array:
    """Return the influence function of these entries, given their losses (scenarios, entries)."""
    if not isinstance(atom, TailAtom) or atom.event.is_mean:
        return table
    levels = atom.risk.alpha().ravel()[rows]
    is_known = atom.is_quantile or atom.event.measure is CVaRConstraint
    if not is_known or levels.min() < weights.min():  # the estimate is then a maximum
        return np.full(table.shape, np.nan)
    quantiles = tail.Tails(table, weights, levels).value_at_risk
    if not atom.is_quantile:
        return np.asarray(np.maximum(table - quantiles, 0) / levels)
    # The density comes from the quantiles two standard errors to either side.
    spread = 2 * np.sqrt(levels * (1 - levels) / len(table))
    ends = np.clip([levels - spread, levels + spread], 0, 1)
    high, low = (tail.Tails(table, weights, own).value_at_risk for own in ends)
    return np.asarray((table > quantiles) * (high - low) / (ends[1] - ends[0]))
