"""Bonferroni: give each of the m rows α′/m, so that together they fail with at most α′.

It is α′ that is split, not α: the ball acts on the joint event once.
"""

from cvxdcc.engine.limit import Limit


def restrict(limit: Limit) -> list[Limit]:
    rows = 1 if limit.each else limit.loss.size
    return [Limit(limit.loss, limit.level.map(lambda level: level / rows), each=True)]
