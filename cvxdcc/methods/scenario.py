"""The scenario method: every scenario must hold, which is CVaR at level 0.

For a convex problem in n variables, P(true risk > ε) ≤ BinomialCDF(n − 1; N, ε).
"""

from cvxdcc.engine.limit import Limit
from cvxdcc.losses.level import Level


def restrict(limit: Limit) -> list[Limit]:
    return [limit.as_cvar(Level(0.0))]
