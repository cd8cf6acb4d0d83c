"""Checking a method's answer on all the data, and mending what a solver's slack broke."""

from dataclasses import replace

import cvxpy as cp
import numpy as np

from cvxdcc._arguments import Array
from cvxdcc.engine.session import Outcome, Session
from cvxdcc.errors import warn

_REPAIRS = 4


def checked_as_normal(outcome: Outcome, session: Session) -> Outcome:
    """Check the limits whose data were only fitted by a normal. No margin can mend those."""
    limits = [limit for limit in session.model.limits if not limit.loss.scenarios.normals]
    if outcome.found and any(limit.shortfall() is not None for limit in limits):
        note = "The data are not normal enough: they violate the level. Use method='cvar'."
        return unsafe(outcome, note)
    return outcome


def checked(outcome: Outcome, session: Session) -> Outcome:
    """Check every limit on all the data. If a solver's slack broke one, ask for a margin."""
    first, limits = outcome, session.model.limits
    margins: list[Array | None] = [None] * len(limits)
    for attempt in range(_REPAIRS + 1):
        if not outcome.found:
            break
        session.go_to(outcome.point)
        shortfalls = [limit.shortfall() for limit in limits]
        if all(shortfall is None for shortfall in shortfalls):
            status = outcome.status if first.status == cp.OPTIMAL else first.status
            is_dearer = outcome.value - first.value > 1e-3 * abs(first.value) + 1e-6
            if status == cp.OPTIMAL and is_dearer:
                status = cp.OPTIMAL_INACCURATE  # safe, but no longer the optimum
            return replace(outcome, status=status, bound=first.bound, note=first.note)
        for i, shortfall in enumerate(shortfalls):
            if shortfall is not None:
                margins[i] = 2 * (shortfall + (0 if margins[i] is None else margins[i]))
        finite = all(margin is None or np.isfinite(margin).all() for margin in margins)
        if first.retry is None or attempt == _REPAIRS or not finite:
            break
        outcome = first.retry(margins)
    if not first.found:
        return first
    return unsafe(first, "The solver's answer violates the level on the data. Try another solver.")


def unsafe(outcome: Outcome, note: str) -> Outcome:
    """Mark an answer that failed the check. At a time limit only checked ones are returned."""
    if outcome.status == cp.USER_LIMIT:
        return Outcome(cp.USER_LIMIT, bound=outcome.bound)
    warn(note)
    return replace(outcome, status=cp.OPTIMAL_INACCURATE, note=note)
