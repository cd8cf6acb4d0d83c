"""A training sample for rare events: very many draws, of which only those near the tail are kept.

1. Solve at a larger risk level, for which a smaller sample is enough. That sample may itself come
   from these steps.
2. Draw enough scenarios for the risk level that is wanted. Keep all those that violate the decision
   of step 1, and a part of the others with correspondingly larger weights.

That is stratified sampling, so the weighted sample is unbiased whatever step 1 returned.
"""

import cvxpy as cp
import numpy as np

from cvxdcc._progress import Progress
from cvxdcc.ambiguity.moments import Moments
from cvxdcc.analysis.drawing import Draws
from cvxdcc.analysis.radii import solve_at_radius
from cvxdcc.atoms import ChanceConstraint, chance_constraints, parts, risk_atoms
from cvxdcc.atoms.rebuild import all_random_parameters, with_leaves
from cvxdcc.data.labels import Labelled
from cvxdcc.divergences.standard import KL
from cvxdcc.losses import RandomParameter, random_parameters

_ENOUGH = 100  # draws in the tail, with which the user's own sample is used as it is
_TAIL = 300  # draws in the tail of a new one
_RATIO = 30  # between the risk levels of steps 1 and 2
_BODY = 10_000  # draws that are kept of those that violate nothing
_MOST_KEPT = 5_000_000  # numbers, at which the drawing stops


def with_enough_draws(problem: cp.Problem, method: str, rng: np.random.Generator) -> cp.Problem:
    """Return the problem on a stratified sample, if its chance constraints have too few draws."""
    drawn = [p for p in all_random_parameters(problem) if _is_drawn(p)]
    events = [random_parameters(atom.tree) for atom in risk_atoms(*parts(problem))]
    is_paired = any(
        any(map(_is_drawn, own)) and any(p.distribution is None for p in own) for own in events
    )
    rare = [c for c in chance_constraints(problem, robust=False) if _has_too_few(c)]
    are_the_support = any(parameter.is_on_scenarios for parameter in drawn)
    if is_paired or are_the_support or method == "gaussian" or not rare:
        return problem
    level = min(float(np.min(constraint.alpha)) for constraint in rare)
    return with_leaves(problem, _sample(problem, drawn, rare, level, method, rng))


def _is_drawn(parameter: RandomParameter) -> bool:
    return parameter.distribution is not None and not parameter.is_exact


def _has_too_few(constraint: ChanceConstraint) -> bool:
    counts = [len(p.weights) for p in constraint.atom.event.parameters if _is_drawn(p)]
    is_on_draws = bool(counts) and not isinstance(constraint.atom.risk.ball, Moments)
    return is_on_draws and round(counts[0] * np.min(constraint.alpha), 6) < _ENOUGH


def _sample(
    problem: cp.Problem,
    drawn: list[RandomParameter],
    rare: list[ChanceConstraint],
    level: float,
    method: str,
    rng: np.random.Generator,
) -> dict[int, RandomParameter]:
    """Return the `drawn` parameters on a sample that suits a risk level, by their `id`."""
    count, is_stratified = round(_TAIL / level), False
    if count > _BODY:  # step 1
        coarse = _sample(problem, drawn, rare, _RATIO * level, method, rng)
        changes = {
            c.atom.id: {"alpha": np.maximum(c.alpha, _RATIO * level), "ball": KL(0.0)} for c in rare
        }
        pilot = solve_at_radius(with_leaves(problem, coarse, changes), method)
        is_stratified = pilot is not None and bool(pilot.reports)
    others = [p for c in rare for p in c.atom.event.parameters if p.is_exact]
    parameters = list({p.id: p for p in (*drawn, *others)}.values())
    draws = Draws(
        parameters, {p.id: p.distribution for p in parameters}, count, int(rng.integers(2**63))
    )
    kept, in_tail, total = [], [], 0
    for block in Progress.current().each(draws):  # step 2
        is_tail = np.full(block.count, not is_stratified)
        for constraint in rare if is_stratified else ():
            is_tail |= constraint.violated(block).any(axis=1)
        chosen = is_tail | (total + np.arange(block.count) < _BODY)
        kept.append([block.tables[p.data_id][chosen] for p in drawn])
        in_tail.append(is_tail[chosen])
        total += block.count
        if sum(map(len, in_tail)) * block.width > _MOST_KEPT:
            break
    is_tail = np.concatenate(in_tail)
    weights = np.where(is_tail, 1.0, (total - is_tail.sum()) / max((~is_tail).sum(), 1))
    tables = zip(drawn, map(np.concatenate, zip(*kept, strict=True)), strict=True)
    return {
        p.id: p.on(Labelled(table, p.observations.axes), ambiguity=p.ambiguity, weights=weights)
        for p, table in tables
    }
