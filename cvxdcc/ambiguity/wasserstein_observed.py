"""Wasserstein balls whose support is the scenarios. `risk/transport.py` has the formulas.

They need only the losses in the scenarios, and so take any convex loss, a second stage included.
"""

import numpy as np

from cvxdcc._arguments import Array
from cvxdcc.ambiguity.reformulation import ChanceReformulable, Event, Reformulation, WorstCaseRisk
from cvxdcc.ambiguity.wasserstein import Wasserstein
from cvxdcc.data import tail
from cvxdcc.errors import InputError
from cvxdcc.risk.transport import Transport, TransportChanceConstraint, TransportConstraint


class WassersteinOnScenarios(ChanceReformulable):
    """The reformulation under `ball`, with probability moved only among the scenarios."""

    takes_stages = True

    def __init__(self, ball: Wasserstein) -> None:
        self._ball = ball

    def reformulate(self, event: Event) -> Reformulation:
        kind = TransportChanceConstraint if event.is_chance else TransportConstraint
        nominal = event.nominal()
        whole = kind(
            nominal.loss, nominal.level, each=nominal.each, transport=self._transport(event)
        )
        if not event.is_chance or event.is_plain:
            return Reformulation([(whole, np.arange(event.size))])
        return Reformulation([(own, np.array([k])) for k, own in enumerate(whole.scalars())])

    def _transport(self, event: Event) -> Transport:
        ball = self._ball
        return Transport(ball.metric(event), ball.norm, ball.order, ball.as_level())

    def value(self, event: Event) -> Array:
        if not event.is_chance:
            return self.reformulate(event).risk_constraints[0][0].values(event.loss)
        transport, values = self._transport(event), []
        for losses, level in zip(_table(event).T, event.level.read(), strict=True):
            rest = np.delete(losses, transport.discardable(losses, event.loss.scenarios, level))
            values.append(rest.max(initial=losses.min()))
        return np.array(values)

    def assess(self, event: Event, nominal: Array) -> WorstCaseRisk:
        violated = event.loss.violated(each=not event.joint)
        risks = np.array([min(self._moved(event, column).sum(), 1.0) for column in violated.T])
        return WorstCaseRisk(risks, risks <= tail.allowance(event.level.read()))

    def _moved(self, event: Event, is_violated: Array) -> Array:
        transport, scenarios = self._transport(event), event.loss.scenarios
        return transport.moved(transport.distances(is_violated, scenarios), scenarios.weights)

    def worst_distribution(self, event: Event) -> tuple[Array, Array]:
        values, scenarios = event.loss.less_tolerance().worst()[0], event.loss.scenarios
        moved = self._moved(event, values > 0)
        nearest = np.where(values > 0, self._transport(event).costs(scenarios), np.inf).argmin(
            axis=1
        )
        return np.append(values, values[nearest]), np.append(scenarios.weights - moved, moved)

    def candidate_radii(self, event: Event, alphas: Array) -> list[float]:
        return self._ball.candidate_radii(event, alphas)

    def check_method(self, method: str, event: Event) -> None:
        if method not in ("cvar", "refine"):
            raise InputError(
                f"method={method!r} has no formulation under {self._ball} with support='observed'. "
                "Use 'cvar' or 'refine'."
            )


def _table(event: Event) -> Array:
    """Return each entry's loss, as (scenarios, entries)."""
    return event.loss.worst()[0][:, None] if event.joint else event.loss.values()
