"""Solving with chosen scenarios given up: the step that `refine` and `mip` both end on."""

from collections.abc import Sequence

from cvxdcc._arguments import Array
from cvxdcc.engine.limit import Limit
from cvxdcc.engine.session import Outcome, Session
from cvxdcc.methods.convex import solve_surrogates


def without(limits: Sequence[Limit], given_up: Sequence[Array], *, hard: bool) -> list[Limit]:
    """Give up scenarios of each chance limit. The rest hold if `hard`, else in CVaR's sense."""
    return [
        limit.giving_up(scenarios, rest_must_hold=hard) if limit.chance else limit
        for limit, scenarios in zip(limits, given_up, strict=True)
    ]


def solve_without(session: Session, given_up: Sequence[Array]) -> Outcome:
    """Solve from the present x, making every scenario hold but those given up."""
    start = session.point()

    def attempt(margins: Sequence[Array | None]) -> Outcome:
        session.go_to(start)
        limits = list(map(Limit.with_margins, session.model.limits, margins))
        return solve_surrogates(
            session, [[x] for x in without(limits, given_up, hard=True)], warm=True
        )

    outcome = attempt([None] * len(given_up))
    outcome.retry = attempt
    return outcome
