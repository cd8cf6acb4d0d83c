"""A problem taken apart: a plain cost, plain constraints and limits."""

from dataclasses import dataclass

import cvxpy as cp

from cvxdcc.engine.limit import Limit


@dataclass(frozen=True, eq=False)
class Model:
    """Minimise `cost`, which is `sense` times the user's objective."""

    cost: cp.Expression
    constraints: list[cp.Constraint]
    limits: list[Limit]
    sense: float = 1.0
