"""Running a method that replaces each chance limit by something convex."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeAlias

import cvxpy as cp

from cvxdcc._arguments import Array
from cvxdcc.engine.limit import Limit
from cvxdcc.engine.rounds.loop import Rounds
from cvxdcc.engine.session import Outcome, Session, price

# CVaR limits, or constraints of which the first holds the loss, so that its duals price it.
Surrogate: TypeAlias = Sequence[Limit] | Sequence[cp.Constraint]
Restriction: TypeAlias = Callable[[Limit], Surrogate]


def solve_surrogates(
    session: Session, surrogates: Sequence[Surrogate], *, warm: bool = False
) -> Outcome:
    """Solve the model with one surrogate in place of each of its limits."""
    pieces = [piece for surrogate in surrogates for piece in surrogate]
    limits = [piece for piece in pieces if isinstance(piece, Limit)]
    constraints = [piece for piece in pieces if not isinstance(piece, Limit)]
    outcome = Rounds(session, _merged(limits), constraints).solve(warm=warm)
    if outcome.prices is not None:
        prices = dict(zip(map(id, limits), outcome.prices, strict=True))
        outcome.prices = [
            math.fsum(prices[id(p)] for p in s) if id(s[0]) in prices else price(s[0])
            for s in surrogates
        ]
    return outcome


def _merged(limits: list[Limit]) -> list[Limit]:
    """Join the equal scenarios of large limits: a block of ties would swamp a working set."""
    large = {x.loss.scenarios for x in limits if x.loss.count > 2000 and x.given_up is None}
    merged = {scenarios: scenarios.merged() for scenarios in large}
    return [
        replace(x, loss=x.loss.on(merged[x.loss.scenarios]))
        if x.loss.scenarios in merged and x.given_up is None
        else x
        for x in limits
    ]


def solve_restricted(session: Session, restrict: Restriction, *, warm: bool = False) -> Outcome:
    """Solve the model with `restrict` applied to its chance limits."""

    def attempt(margins: Sequence[Array | None], warm: bool = True) -> Outcome:
        limits = map(Limit.with_margins, session.model.limits, margins)
        surrogates = [restrict(limit) if limit.chance else [limit] for limit in limits]
        return solve_surrogates(session, surrogates, warm=warm)

    outcome = attempt([None] * len(session.model.limits), warm)
    outcome.retry = attempt
    return outcome
