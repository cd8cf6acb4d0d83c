"""What a problem keeps from one solve to speed up the next."""

from typing import Any

import cvxpy as cp

from cvxdcc.engine.point import Point

_ATTRIBUTE = "_cvxdcc_memory"


class Memory:
    """It belongs to one problem, and a copy of that problem starts with none."""

    def __init__(self) -> None:
        self.point: Point | None = None  # the centre of the next working sets

    @classmethod
    def of(cls, problem: cp.Problem) -> "Memory":
        memory: Memory = vars(problem).setdefault(_ATTRIBUTE, cls())
        return memory

    def __reduce__(self) -> tuple[Any, ...]:
        return Memory, ()
