"""Robust constraints: the loss is at most 0 for every ξ in the support.

That is the chance constraint at α = 0, under all the distributions on the support Ξ.

1. Without a support, Ξ is the set of the scenarios, and each of those must hold.
2. With one, the loss must be a maximum of pieces aⱼ(x)ᵀξ + bⱼ(x). Each holds on Ξ exactly if

       bⱼ(x) + σ(aⱼ(x)) ≤ 0,  where  σ(a) = max {aᵀξ : ξ ∈ Ξ}

   is the support function. For a box, σ(a) = aᵀ·centre + |a|ᵀ·half-width. For any other set it is a
   minimum over dual variables, which join the problem.

An equality comes as |e| ≤ 0. It is written as equalities where possible, since two opposite
inequalities leave an interior-point method no interior.
"""

from dataclasses import replace

import cvxpy as cp
import numpy as np
from scipy import linalg

from cvxdcc import _cvxpy, tolerances as tol
from cvxdcc._arguments import Array
from cvxdcc.ambiguity.affine_pieces import expanded, has_too_many_pieces
from cvxdcc.ambiguity.reformulation import ChanceReformulable, Event, Reformulation, WorstCaseRisk
from cvxdcc.errors import InputError, TooLargeError
from cvxdcc.losses import Form, Loss, Nonlinear, all_pairs, as_typed
from cvxdcc.losses.lookup import has_lookups, is_linear_in_sources
from cvxdcc.losses.moments import is_affine_in_data
from cvxdcc.losses.pieces import expand_maxima
from cvxdcc.losses.supports.box import Box
from cvxdcc.losses.supports.worst_case import AffineLoss, joint_support
from cvxdcc.risk import in_every_scenario

_ON_SCENARIOS = "Without support=, or with support='observed', it takes any convex loss."


class Robust(ChanceReformulable):
    """All the distributions on the support. The event's measure is the maximum."""

    takes_stages = True

    def reformulate(self, event: Event) -> Reformulation:
        loss, rows = event.loss, np.arange(event.loss.size)
        is_equality = _equalities(loss.form) & event.joint
        if event.has_support:
            _check_affine(event)
            is_equality &= isinstance(joint_support(event.parameters), Box)
        constraints = _equal_to_zero(event, loss.rows(rows[is_equality]))
        # With equalities alone, the constraint 0 ≤ 0 stands for the atom's value.
        rows = rows[~is_equality] if not is_equality.all() else np.array([-1])
        loss = loss.rows(rows) if is_equality.any() else loss
        variables: list[cp.Variable] = []
        if event.has_support:
            form, owners = expanded(loss)
            bounded, variables, dual = _maximum(event, _affine(event, replace(loss, form=form)))
            loss, rows, constraints = bounded, rows[owners], constraints + dual
        elif has_lookups(loss.form) and is_linear_in_sources(loss.form):
            scenarios, own = _distinct(loss)
            loss, rows = Loss(_substituted(loss, scenarios, own), loss.scenarios.first()), rows[own]
        entries = np.zeros_like(rows) if event.joint else rows
        return Reformulation([(in_every_scenario(loss), entries)], variables, constraints)

    def value(self, event: Event) -> Array:
        form, rows = event.loss.form, np.arange(event.loss.size)
        if event.has_support:
            form, rows = expanded(event.loss)
            maxima = _affine(event, replace(event.loss, form=form)).maxima()
        else:
            maxima = event.loss.max_values()
        values = np.full(event.size, -np.inf)
        np.maximum.at(values, 0 * rows if event.joint else rows, maxima)
        return values

    def assess(self, event: Event, nominal: Array) -> WorstCaseRisk:
        """One violated outcome makes the risk 1, since a distribution may have no other."""
        fails = nominal > 0
        if event.has_support and not fails.any():
            pieces = replace(event.loss, form=expanded(event.loss)[0])
            fails = np.array([_affine(event, pieces).can_be_violated().any()])
        return WorstCaseRisk(1.0 * fails, ~fails)

    def worst_distribution(self, event: Event) -> tuple[Array, Array]:
        fails = self.assess(event, event.loss.violated().mean(axis=0)).risk > 0
        return np.minimum(self.value(event), np.where(fails, np.inf, 0.0)), np.ones(1)

    def candidate_radii(self, event: Event, alphas: Array) -> list[float]:
        return []  # it has no radius


def _affine(event: Event, loss: Loss) -> AffineLoss:
    varying = np.concatenate([np.full(p.size, p.support is not None) for p in event.parameters])
    return AffineLoss(loss, joint_support(event.parameters), varying)


def _check_affine(event: Event) -> None:
    start = f"On a support, {event.name}(...) needs a loss that is affine in the random parameters"
    if has_too_many_pieces(event.loss):
        raise TooLargeError(
            f"{start}, or a maximum of such, and this sum of maxima has too many pieces. Bound "
            "each maximum by a dcc.DecisionRule in a dcc.always, and add up the rules."
        )
    form = expanded(event.loss)[0]
    if has_lookups(form):
        raise InputError(f"{start}, and a rule with basis='tree' is not. {_ON_SCENARIOS}")
    if not (
        is_affine_in_data(form) and all(s.node.is_affine() for s in form.random_part().shared())
    ):
        raise InputError(
            f"{start}, with coefficients that are affine in the variables, or a maximum of such. "
            f"{as_typed(event.tree, 80)} is neither. {_ON_SCENARIOS}"
        )


def _maximum(
    event: Event, affine: AffineLoss
) -> tuple[Loss, list[cp.Variable], list[cp.Constraint]]:
    """Return b + σ(a) as a loss, with the dual variables and their constraints."""
    support, slopes, size = affine.support, affine.slopes, affine.loss.size
    if not isinstance(support, Box):
        dual = support.dual_bound(slopes, affine.origin[None], np.zeros(size, dtype=int))
        constraints = [*dual.constraints, *_zero(dual.remainders.form)]
        return affine.at_origin.plus(dual.gains), list(dual.variables), constraints
    up, down = support.slacks(affine.origin)
    rises, falls = np.isinf(up), np.isinf(down)
    # Towards a side without a bound the loss may not rise, and so it is largest at the other.
    up, down = np.where(rises, -down, up), np.where(falls, -up, down)
    up, down = (np.where(rises & falls, 0.0, slack) for slack in (up, down))
    cells = [np.flatnonzero(side[slopes.components]) for side in (rises, falls)]
    growth = Form.stacked([slopes.form.taken(cells[0]), slopes.form.taken(cells[1]).scaled(-1.0)])
    if growth.is_numeric and any((term.coefficient > 0).any() for term in growth.collected().terms):
        raise InputError(
            f"In {event.name}(...), {as_typed(event.tree, 80)} grows without limit on the support, "
            "whatever the decision. Bound the support on that side, or use dcc.prob."
        )
    bounded = slopes.taken(np.flatnonzero((up + down)[slopes.components] > 0))
    centre = slopes.times(Form.constant((up - down) / 2), size)
    spread = bounded.absolute().times(Form.constant((up + down) / 2), size)
    constraints = [] if growth.is_numeric else [growth.as_expression() <= 0]
    return affine.at_origin.plus(centre).plus(spread), [], constraints


def _equalities(form: Form) -> Array:
    """Return a mask of the entries that are the absolute value of something affine, and no more."""
    products = np.concatenate([[], *(term.row for term in form.terms)]).astype(int)
    found = np.zeros(form.size, dtype=bool)
    for term in form.terms:
        atom = term.source
        is_abs = isinstance(atom, Nonlinear) and _cvxpy.kind(atom.node) == "abs"
        if isinstance(atom, Nonlinear) and is_abs and atom.max_or_min and term.feature is None:
            found[term.row] = term.coefficient * is_linear_in_sources(atom.arguments[0]) > 0
    return np.asarray(found & (np.bincount(products, minlength=form.size) == 1))


def _equal_to_zero(event: Event, absolute: Loss) -> list[cp.Constraint]:
    """Return the constraints e = 0 on the support, given the loss |e|."""
    if not absolute.size:
        return []
    pieces, rows = expand_maxima(absolute.form, most=2 * absolute.size)
    loss = replace(absolute, form=pieces.taken(np.unique(rows, return_index=True)[1]))
    constraints = []
    if event.has_support:  # e is 0 at one point of the box, and is flat along its edges
        affine = _affine(event, loss)
        assert isinstance(affine.support, Box)
        is_free = affine.support.low < affine.support.high
        flat = affine.slopes.taken(np.flatnonzero(is_free[affine.slopes.components]))
        loss, constraints = affine.at_origin, _zero(flat.form)
    pairs = _distinct(loss) if has_lookups(loss.form) else _spanning(loss)
    return constraints + _zero(_substituted(loss, *pairs))


def _zero(form: Form) -> list[cp.Constraint]:
    """Return the constraint form = 0, without the entries that are 0 anyway."""
    form = form.collected()
    used = np.unique(np.concatenate([[], *(term.row for term in form.terms)])).astype(int)
    return [form.taken(used).as_expression() == 0] if len(used) else []


def _substituted(loss: Loss, scenarios: Array, rows: Array) -> Form:
    return loss.form.substituted(loss.scenarios.batch(slice(None)), scenarios, rows)


def _distinct(loss: Loss) -> tuple[Array, Array]:
    """Return one scenario for each distinct copy of each inequality, and those inequalities.

    Scenarios with the same history give the same copy. Only equal linear functions have the same
    value at a random point.
    """
    rng = np.random.default_rng(0)
    table = loss.at({s: rng.standard_normal(s.size) for s in loss.form.shared()}).values()
    found = [np.unique(column, return_index=True)[1] for column in table.T]
    return np.concatenate(found), np.arange(loss.size).repeat(list(map(len, found)))


def _spanning(loss: Loss) -> tuple[Array, Array]:
    """Do the same for an equality that is affine in its features, which a few scenarios imply."""
    batch = loss.scenarios.batch(slice(None))
    table = np.hstack([np.zeros((loss.count, 1)), *(batch[f] for f in loss.form.features())])
    steps = (table - table[0]) / np.maximum(np.abs(table).max(axis=0), np.finfo(float).tiny)
    triangle, order = linalg.qr(steps.T, mode="r", pivoting=True)
    rank = int(np.sum(np.abs(np.diag(triangle)) > tol.DATA_ROUNDING))
    scenarios, rows = all_pairs(rank + 1, loss.size)
    return np.append(0, order[:rank])[scenarios], rows
