"""Setting what a solve sets: values, duals and a problem's status."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp


def store(leaf: cp.Expression, value: Any) -> None:
    """Set a value as a solver does, without the checks that refuse −1e-9 for nonneg."""
    leaf.save_value(value)


def duals(constraint: cp.Constraint) -> list[Any]:
    return [variable.value for variable in constraint.dual_variables]


def store_duals(constraint: cp.Constraint, values: Sequence[Any] | None) -> None:
    for position, variable in enumerate(constraint.dual_variables):
        store(variable, None if values is None else values[position])


@dataclass
class _Solution:
    status: str
    opt_val: float | None
    primal_vars: dict[int, Any]
    dual_vars: dict[int, Any] = field(default_factory=dict)
    attr: dict[str, Any] = field(default_factory=dict)


def publish(problem: cp.Problem, status: str, value: float | None, stats: Any) -> None:
    """Give a problem a status and value, as `solve` does, leaving variables and duals as set."""
    values = {variable.id: variable.value for variable in problem.variables()}
    problem.unpack(_Solution(status, value, values))
    problem._value, problem._solver_stats = value, stats


@contextmanager
def restoring(
    leaves: Iterable[cp.Expression], constraints: Iterable[cp.Constraint], *, always: bool = True
) -> Iterator[None]:
    """Put values and duals back afterwards: always, or only after an exception."""
    held = [*leaves, *(dual for c in constraints for dual in c.dual_variables)]
    saved = [(leaf, leaf._value) for leaf in held]
    failed = True
    try:
        yield
        failed = False
    finally:
        if always or failed:
            for leaf, value in saved:
                leaf._value = value
