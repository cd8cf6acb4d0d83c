"""Listing the parts of a problem, and copying it with changes, inside the atoms too."""

from collections.abc import Callable, Mapping
from typing import Any

import cvxpy as cp

from cvxdcc import _cvxpy
from cvxdcc.atoms.chance_constraint import ChanceConstraint
from cvxdcc.atoms.nodes import RiskAtom, TailAtom, risk_atoms
from cvxdcc.atoms.probability import Probability
from cvxdcc.errors import UsageError
from cvxdcc.losses import RandomParameter, random_parameters


def parts(problem: cp.Problem) -> list[Any]:
    """Return the objective's expression, or the atom of its probability, and the constraints."""
    if not isinstance(problem, cp.Problem):
        raise UsageError(
            f"A cp.Problem is needed, not {type(problem).__name__}. "
            "Make one with cp.Problem(objective, constraints)."
        )
    event = objective_event(problem)
    return [problem.objective.expr if event is None else event.atom, *problem.constraints]


def objective_event(problem: cp.Problem) -> ChanceConstraint | None:
    """If the objective is a probability, return the chance constraint whose risk it minimises."""
    expr = problem.objective.expr
    return expr.as_constraint(problem.objective) if isinstance(expr, Probability) else None


def chance_constraints(problem: cp.Problem, *, robust: bool = True) -> list[ChanceConstraint]:
    """Return the constraints made by `prob`, and with `robust` those made by `always`."""
    found = [part for part in parts(problem) if isinstance(part, ChanceConstraint)]
    return [constraint for constraint in found if robust or not constraint.atom.is_robust]


def all_random_parameters(problem: cp.Problem) -> list[RandomParameter]:
    """Return the random parameters inside a problem's atoms."""
    trees = [atom.tree for atom in risk_atoms(*parts(problem))]
    return list({p.id: p for tree in trees for p in random_parameters(tree)}.values())


def sampled_parameters(problem: cp.Problem) -> list[RandomParameter]:
    """Return those whose scenarios matter, and not only their supports."""
    found = (
        parameter
        for atom in risk_atoms(*parts(problem))
        for parameter in random_parameters(atom.tree)
        if not (parameter.support and atom.is_on_support)
    )
    return list({parameter.id: parameter for parameter in found}.values())


def with_leaves(
    problem: cp.Problem,
    leaves: Mapping[int, cp.Expression],
    changes: Mapping[int, Mapping[str, Any]] | None = None,
) -> cp.Problem:
    """Return the same problem with leaves replaced by id. Its atoms repeat no warnings.

    `changes` has arguments of `TailAtom.with_risk`, by the id of an atom.
    """
    done: dict[int, Any] = {}

    def rule(node: Any) -> Any:
        if isinstance(node, ChanceConstraint):
            return node.with_atom(_cvxpy.rewrite(node.atom, rule, done))
        if isinstance(node, TailAtom) and changes and node.id in changes:
            return node.with_risk(tree=_cvxpy.rewrite(node.tree, rule, done), **changes[node.id])
        if isinstance(node, RiskAtom):
            return node.with_tree(_cvxpy.rewrite(node.tree, rule, done))
        return leaves.get(node.id) if isinstance(node, cp.Variable | cp.Parameter) else None

    return mapped(problem, lambda part: _cvxpy.rewrite(part, rule, done))


def mapped(problem: cp.Problem, function: Callable[[Any], Any]) -> cp.Problem:
    """Apply a function to the objective's expression and to each constraint."""
    objective, *constraints = map(function, parts(problem))
    event, given = objective_event(problem), problem.objective.expr
    if event is not None:
        is_same = objective.tree is event.atom.tree
        objective = given if is_same else given.with_loss(objective.tree, problem.objective)
    return cp.Problem(type(problem.objective)(objective), constraints)
