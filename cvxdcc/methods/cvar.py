"""CVaR: the mean of the worst α′ of the losses is at most 0, so their VaR is too."""

from cvxdcc.engine.limit import Limit


def restrict(limit: Limit) -> list[Limit]:
    return [limit.as_cvar()]
