"""The reformulation under a φ-divergence ball, and under the nominal distribution alone.

A chance constraint holds at level α over the ball exactly if it holds at level α′ under the nominal
distribution (Jiang and Guan, 2016). `divergences/ball.py` computes α′, and the event already has it
as its level. The worst-case mean is the largest mean over the reweightings of the scenarios.
"""

from bisect import bisect_left
from dataclasses import replace
from functools import partial

import cvxpy as cp
import numpy as np
from scipy.optimize import minimize_scalar

from cvxdcc import tolerances as tol
from cvxdcc._arguments import Array
from cvxdcc.ambiguity.reformulation import ChanceReformulable, Event, Reformulation, WorstCaseRisk
from cvxdcc.data import tail
from cvxdcc.divergences import Ball
from cvxdcc.divergences.standard import KL
from cvxdcc.errors import InputError
from cvxdcc.losses import Form, Level, Loss, Shared
from cvxdcc.risk import (
    CVaRConstraint,
    ExpectationConstraint,
    RiskConstraint,
    WorstCaseMeanConstraint,
    in_every_scenario,
)

# The values of α′/α that `calibrate` tries. At the first, every scenario holds.
_RATIOS = (0.0, 0.05, 0.1, 0.17, 0.25, 0.33, 0.42, 0.5, 0.58, 0.66, 0.74, 0.82, 0.91, 1.0)


class PhiBall(ChanceReformulable):
    """The reformulation under `ball`. With None, that is the sample average approximation."""

    has_alpha_prime = takes_stages = True

    def __init__(self, ball: Ball | None) -> None:
        self._ball = ball

    def reformulate(self, event: Event) -> Reformulation:
        if event.is_mean and self._ball and self._ball.is_variation_distance and not event.is_plain:
            return _variation_mean(event, self._ball.worst_case_risk(0.0))
        return Reformulation([(self._constraint(event), np.arange(event.size))])

    def _constraint(self, event: Event) -> RiskConstraint:
        if event.is_mean and self._ball is not None:
            return WorstCaseMeanConstraint(event.loss, Level(1.0), each=True, ball=self._ball)
        return event.nominal()

    def value(self, event: Event) -> Array:
        return self._constraint(event).values(event.loss)

    def assess(self, event: Event, nominal: Array) -> WorstCaseRisk:
        holds = nominal <= tail.allowance(event.level.read())
        return WorstCaseRisk(self.worst_risk(nominal), holds)

    def check_method(self, method: str, event: Event) -> None:
        if method == "gaussian" and event.has_support:
            parameter = next(p for p in event.parameters if p.support)
            raise InputError(
                f"method='gaussian' takes {parameter} to be normal, and so unbounded, but it has a "
                "support. Use 'cvar', 'refine' or 'mip', or leave out support=."
            )

    def accepts(self, measure: type[RiskConstraint]) -> bool:
        return self._ball is None or super().accepts(measure)

    def worst_risk(self, risk: Array) -> Array:
        return risk if self._ball is None else np.asarray(self._ball.worst_case_risk(risk))

    def likelihood_ratios(self, violated: Array, nominal: Array) -> Array:
        """Return the worst-case weights over the nominal ones, as (scenarios, entries)."""
        worst = self.worst_risk(nominal)
        with np.errstate(invalid="ignore", divide="ignore"):
            ratios = np.where(violated, worst / nominal, (1 - worst) / (1 - nominal))
        return np.where(nominal == 0, 1.0, ratios)

    def worst_distribution(self, event: Event) -> tuple[Array, Array]:
        violated, scenarios = event.loss.violated(), event.loss.scenarios
        ratios = self.likelihood_ratios(violated, scenarios.weight_of(violated))[:, 0]
        return event.loss.less_tolerance().worst()[0], ratios * scenarios.weights

    def candidate_radii(self, event: Event, alphas: Array) -> list[float]:
        lightest, ball = event.loss.scenarios.weights.min(), self._ball or KL(0.0)
        # An expectation has no level, and gets the radii that move the median as far.
        levels = [alpha for alpha in np.unique(alphas).tolist() if alpha < 1] or [0.5]
        return [
            max(ball.two_point(a, min(max(ratio * a, lightest / 2), a)) for a in levels)
            for ratio in _RATIOS
        ]


def _variation_mean(event: Event, moved: float) -> Reformulation:
    """Write the worst-case mean under the variation distance as a linear program.

    The worst case moves the probability ε = `moved` from the lowest losses to the highest, so the
    mean is (1 − ε)·CVaR at level 1 − ε, plus ε·max L. A new variable bounds the maximum.
    """
    loss, top = event.loss, cp.Variable(event.size, name="cvxdcc.top")
    maximum, entries = Form.of_source(Shared(top)), np.arange(event.size)
    mixed = replace(loss, form=Form.total([loss.form.scaled(1 - moved), maximum.scaled(moved)]))
    bounded = in_every_scenario(loss.plus(maximum.scaled(-1.0)))
    mean = CVaRConstraint(mixed, Level(1 - moved), each=True)
    return Reformulation([(bounded, entries), (mean, entries)], [top])


class PhiBallCVaR(PhiBall):
    """The worst-case CVaR at α itself. By the minimax theorem it is

    min over t of  t + (worst-case mean of (L − t)₊)/α.
    """

    has_alpha_prime = False

    def reformulate(self, event: Event) -> Reformulation:
        t = cp.Variable(event.tree.shape, name="cvxdcc.t")
        level = event.level.map(partial(_inverse, event.loss.scenarios.weights.min(), t.shape))
        tree = t + cp.multiply(level.expression(t.shape), cp.pos(event.tree - t))
        mean = {"tree": tree, "loss": Loss.of(tree), "measure": ExpectationConstraint}
        found = super().reformulate(replace(event, level=Level(np.ones(t.size)), **mean))
        return replace(found, variables=[*found.variables, t])

    def value(self, event: Event) -> Array:
        levels = np.maximum(event.level.read(), event.loss.scenarios.weights.min())
        tables = (zip(table.T, levels[own], strict=True) for own, table in event.loss.columns())
        weights = event.loss.scenarios.weights
        return np.array([self._cvar(losses, weights, a) for own in tables for losses, a in own])

    def _cvar(self, losses: Array, weights: Array, alpha: float) -> float:
        """Minimise over t, which is convex. The minimum may be at a kink, that is, at a loss."""
        assert self._ball is not None
        ball, kinks = self._ball, np.unique(losses)

        def bound(t: float) -> float:
            excess = np.maximum(losses - t, 0)
            return float(t + ball.worst_weights(excess, weights)[0] @ excess / alpha)

        if len(kinks) == 1 or np.isinf(kinks[-1]):
            return float(kinks[-1])
        k = bisect_left(
            range(len(kinks) - 1), True, key=lambda i: bound(kinks[i + 1]) > bound(kinks[i])
        )
        ends = kinks[max(k - 1, 0)], kinks[min(k + 1, len(kinks) - 1)]
        options = {"xatol": tol.QUANTILE_ROOT * np.ptp(ends)}
        between = minimize_scalar(bound, bounds=ends, method="bounded", options=options)
        return min(bound(kinks[k]), float(between.fun))


def _inverse(least: float, shape: tuple[int, ...], levels: Array) -> Array:
    """Return 1/α. Up to the smallest weight every CVaR is the maximum, so α is raised to that."""
    return np.reshape(1 / np.maximum(levels, least), shape)
