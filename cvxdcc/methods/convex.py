"""Running a method that replaces each chance limit by something convex."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import cvxpy as cp
import numpy as np

from cvxdcc._arguments import Array
from cvxdcc.engine.limit import Limit
from cvxdcc.engine.model import Model
from cvxdcc.engine.point import Point
from cvxdcc.engine.rounds.loop import Rounds
from cvxdcc.engine.session import Outcome, Session
from cvxdcc.engine.solvers.choice import Solvers
from cvxdcc.methods import cvar

# CVaR limits, or constraints of which the first holds the loss, so that its duals price it.
Surrogate: TypeAlias = Sequence[Limit] | Sequence[cp.Constraint]
Restriction: TypeAlias = Callable[[Limit], Surrogate]


def solve_restricted(
    model: Model, solvers: Solvers, restrict: Restriction, last: Point | None = None
) -> Outcome:
    """Solve the model with `restrict` applied to its chance limits, starting near `last`."""

    def attempt(margins: Sequence[Array | None], last: Point | None) -> Outcome:
        raised = map(Limit.with_margins, model.limits, margins)
        surrogates = [restrict(limit) if limit.chance else [limit] for limit in raised]
        pieces = [piece for surrogate in surrogates for piece in surrogate]
        limits = [piece for piece in pieces if isinstance(piece, Limit)]
        constraints = [piece for piece in pieces if not isinstance(piece, Limit)]
        session = Session.of(replace(model, constraints=model.constraints + constraints), solvers)
        outcome = solve_cvar(session, limits, None if last is None else session.adopted(last))
        if outcome.prices is not None:
            prices = dict(zip(map(id, limits), outcome.prices, strict=True))
            if constraints:
                outcome.write()
                prices |= {id(c): float(np.sum(c.dual_value)) for c in constraints}
            priced = [s if isinstance(s[0], Limit) else s[:1] for s in surrogates]
            outcome.prices = [math.fsum(prices[id(piece)] for piece in s) for s in priced]
        return outcome

    outcome = attempt([None] * len(model.limits), last)
    outcome.retry = partial(attempt, last=outcome.point)
    return outcome


def solve_cvar(session: Session, limits: Sequence[Limit], start: Point | None = None) -> Outcome:
    """Solve the session's program under CVaR limits."""
    return Rounds(session, _merged(limits), cvar.formula).solve(start)


def _merged(limits: Sequence[Limit]) -> list[Limit]:
    """Join the equal scenarios of large limits: a block of ties would swamp a working set."""
    large = {x.loss.scenarios for x in limits if x.loss.count > 2000 and x.given_up is None}
    merged = {scenarios: scenarios.merged() for scenarios in large}
    return [
        replace(x, loss=x.loss.on(merged[x.loss.scenarios]))
        if x.loss.scenarios in merged and x.given_up is None
        else x
        for x in limits
    ]
