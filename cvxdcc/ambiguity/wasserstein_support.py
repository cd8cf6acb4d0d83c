"""Wasserstein balls on a convex support Ξ (Mohajerin Esfahani and Kuhn, 2018).

A support limits how far each scenario ξᵢ can move. For a piece Lⱼ = aⱼᵀξ + bⱼ, its `DualBound` is

    Lⱼ(ξ) ≤ Lⱼ(ξᵢ) + gainᵢⱼ + vᵢⱼᵀ(ξ − ξᵢ)   for all ξ in Ξ,

where the gain and the vector v are affine in new dual variables. The right side is a loss on
unbounded support. So the formulas of `wasserstein.py` apply, to the losses Lⱼ(ξᵢ) + gainᵢⱼ and the
norms ‖vᵢⱼ‖. At the best dual variables, the mean and the CVaR are exact.

On a box, the components often separate. That is so in the 1-norm for order 1, in the ∞-norm for
order ∞, and in any norm if each piece reads one component. Then order 1 needs the same dual
variables in every scenario, and order ∞ needs none.

A decision's risk comes from the primal problem, with each distance to violation measured within Ξ.
"""

import math
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np

from cvxdcc import _cvxpy
from cvxdcc._arguments import Array
from cvxdcc.ambiguity.affine_pieces import Pieces
from cvxdcc.ambiguity.reformulation import ChanceReformulable, Event, Reformulation, WorstCaseRisk
from cvxdcc.ambiguity.support_risk import SupportRisk
from cvxdcc.ambiguity.wasserstein import Wasserstein
from cvxdcc.conic import Solvers
from cvxdcc.data import tail
from cvxdcc.errors import InputError, SolveError, TooLargeError, warn
from cvxdcc.losses import Batch, Form, Loss, Norms, Shared, all_pairs
from cvxdcc.losses.accuracy import without_noise
from cvxdcc.losses.compiler import with_numbers
from cvxdcc.losses.lookup import Histories, Lookup
from cvxdcc.losses.separable import largest_over_moves, lipschitz, most_maxima, norms_by_row
from cvxdcc.losses.slopes import Slopes, random_vector
from cvxdcc.losses.supports.box import Box
from cvxdcc.losses.supports.worst_case import AffineLoss, joint_support
from cvxdcc.methods.registry import METHODS
from cvxdcc.risk import Model

_MOST_DUALS = 2_000_000  # components of all the vᵢⱼ together; more take gigabytes


class WassersteinOnSupport(ChanceReformulable):
    """The reformulation under `ball`, on the support of the event's random parameters."""

    def __init__(self, ball: Wasserstein) -> None:
        self._ball = ball

    def reformulate(self, event: Event) -> Reformulation:
        if not event.is_plain and self._ball.radius_value() == 0:
            return Reformulation([(event.nominal(), np.arange(event.size))])
        if (whole := self._by_component(event)) is not None:
            return whole
        support = joint_support(event.parameters)
        parts = []
        for pieces in self._ball.affine_pieces(event):
            affine = AffineLoss(pieces.loss(event), support)
            if not len(affine.slopes.rows):
                parts.append(self._on(event, pieces))
            elif not self.separates(event, affine):
                parts.append(self._for_each_scenario(event, pieces, affine))
            elif self._ball.order == 1:
                parts.append(self._for_all_scenarios(event, pieces, affine))
            else:
                parts.append(self._in_closed_form(event, pieces, affine))
        return Reformulation.joined(parts)

    def separates(self, event: Event, affine: AffineLoss) -> bool:
        """Tell whether the worst case can be found for each component by itself."""
        reads_one = np.bincount(affine.slopes.rows).max(initial=0) <= 1
        return self._suits_box(event) and (reads_one or self._ball.norm == self._ball.order)

    def _suits_box(self, event: Event) -> bool:
        """Tell whether the support is a box whose closed forms may be used.

        That of order ∞ fixes the radius, so plain CVXPY cannot use it if the radius is a parameter.
        """
        follows = event.is_plain and self._ball.order > 1 and self._ball.radius_parameters()
        return isinstance(joint_support(event.parameters), Box) and not follows

    def _on(
        self,
        event: Event,
        pieces: Pieces,
        variables: list[cp.Variable] | None = None,
        constraints: list[cp.Constraint] | None = None,
    ) -> Reformulation:
        """Apply the formulas for unbounded support."""
        pairs = list(map(pieces.with_entries, self._ball.constraints(event, pieces)))
        return Reformulation(pairs, variables or [], constraints or [])

    def _for_all_scenarios(self, event: Event, pieces: Pieces, affine: AffineLoss) -> Reformulation:
        """With the same dual variables everywhere, the right side is one loss with the slopes v."""
        size = affine.loss.size
        dual = affine.support.dual_bound(affine.slopes, affine.origin[None], np.zeros(size, int))
        v = cp.Variable(dual.remainders.form.size, name="cvxdcc.slopes")
        change = affine.change(dual.remainders._replace(form=Form.of_source(Shared(v))))
        form = Form.total([affine.at_origin.form, dual.gains, change])
        norms = Norms.of(replace(affine.loss, form=form), self._ball.metric(event), self._ball.dual)
        constraints = [*dual.constraints, v == dual.remainders.form.as_expression()]
        pieces = replace(pieces, form=form, norms=norms)
        return self._on(event, pieces, [v, *dual.variables], constraints)

    def _for_each_scenario(self, event: Event, pieces: Pieces, affine: AffineLoss) -> Reformulation:
        """Give each distinct scenario its own dual variables, and look its gains up."""
        loss, (form, rows, components) = affine.loss, affine.slopes
        table = loss.scenarios.batch(slice(None)).joined()
        histories = Histories(table, np.ones((1, table.shape[1]), dtype=bool), str(self._ball))
        points = table[np.unique(histories.numbers(table), return_index=True)[1]]
        width = form.size if isinstance(affine.support, Box) else loss.size * table.shape[1]
        if len(points) * width > _MOST_DUALS:
            raise TooLargeError(
                f"On this support, {self._ball} needs dual variables for each of {len(points):,} "
                f"scenarios and {loss.size:,} affine pieces, which is too many. Use a box with "
                f"norm={self._ball.order:g}, fewer scenarios, or no support."
            )
        starts, own = all_pairs(len(points), loss.size)
        scenarios, cells = all_pairs(len(points), form.size)
        repeated = Slopes(form.taken(cells), scenarios * loss.size + rows[cells], components[cells])
        dual = affine.support.dual_bound(repeated, points, starts)
        v, gains = dual.remainders, dual.gains.as_expression()
        scaled = v.form.scaled(self._ball.metric(event)[v.components]).as_expression()
        lengths = scaled if self._ball.dual == 2 else cp.abs(_cvxpy.unbounded(scaled))
        norms = norms_by_row(lengths, v.rows, len(starts), self._ball.dual)
        variables, constraints = list(dual.variables), list(dual.constraints)
        if self._ball.order == 1:
            largest = cp.Variable(loss.size, nonneg=True, name="cvxdcc.norms")
            variables, constraints = [largest, *variables], [norms <= largest[own], *constraints]
            pieces = replace(pieces, norms=Norms.given(largest).scaled(pieces.norms.factors > 0))
        else:
            gains = gains + self._ball.as_level().expression() * norms
            pieces = replace(pieces, norms=Norms.zero(loss.size))
        lookup = Form.of_source(Lookup(gains, random_vector(loss), histories))
        pieces = replace(pieces, form=Form.total([loss.form, lookup]))
        return self._on(event, pieces, variables, constraints)

    def _in_closed_form(self, event: Event, pieces: Pieces, affine: AffineLoss) -> Reformulation:
        """Each component rises by U or falls by D, which gains |a|·(U + D)/2 + a·(U − D)/2."""
        rises, falls = self._steps(event, self._ball.radius_value() * self._ball.metric(event))
        slopes, size = affine.slopes, affine.loss.size
        gains = [
            own.times(Form.total([rises, falls.scaled(sign)]).scaled(0.5), size)
            for own, sign in ((slopes.absolute(), 1.0), (slopes, -1.0))
        ]
        form = Form.total([pieces.form, *gains])
        return self._on(event, replace(pieces, form=form, norms=Norms.zero(size)))

    def _by_component(self, event: Event) -> Reformulation | None:
        """Take a sum of maxima as it is, if each reads one component, as a newsvendor's cost does.

        The loss is convex in a component, so that either stays, or moves as far as it can.
        """
        ball, loss = self._ball, event.loss
        if event.is_chance or most_maxima(loss.form) <= 1:
            return None
        if not (self._suits_box(event) and ball.norm == ball.order):
            return None
        metric, box = ball.metric(event), joint_support(event.parameters)
        assert isinstance(box, Box)
        entries, each = np.arange(event.size), not event.joint
        if ball.order > 1:
            rises, falls = self._steps(event, ball.radius_value() * metric)
            form = largest_over_moves(loss, [rises, falls.scaled(-1.0)])
            norms = Norms.zero(loss.size)
            return None if form is None else self._on(event, Pieces(form, norms, entries, each))
        # A move costs λ times its length. Without a bound, λ must be at least the slope instead.
        multiplier = cp.Variable(loss.size, nonneg=True, name="cvxdcc.norms")
        is_unbounded = np.isinf([box.high, box.low])
        rises, falls = self._steps(event, np.where(is_unbounded | (metric == 0), 0.0, np.inf))
        steps = [Form(len(metric), []), rises, falls.scaled(-1.0)]
        units = np.divide(1, metric, out=np.zeros(len(metric)), where=metric > 0)
        lengths = [own.scaled(units) for own in (steps[0], rises, falls)]
        form = largest_over_moves(loss, steps, lengths, Form.of_source(Shared(multiplier)))
        steepest = lipschitz(loss, metric * is_unbounded, math.inf)
        if form is None or steepest is None:
            return None
        pieces = Pieces(form, Norms.given(multiplier), entries, each)
        return self._on(event, pieces, [multiplier], [steepest.form.as_expression() <= multiplier])

    def _steps(self, event: Event, most: Array) -> tuple[Form, Form]:
        """Return how far each component can rise and fall in the box, but no more than `most`."""
        box = joint_support(event.parameters)
        assert isinstance(box, Box)
        slacks = Form.of_feature(_Slacks(box, random_vector(event.loss), most))
        return slacks.taken(np.arange(box.width)), slacks.taken(box.width + np.arange(box.width))

    def value(self, event: Event) -> Array:
        """A mean or a CVaR is the optimum of its reformulation, with the decision fixed."""
        if event.is_chance:
            values = np.empty(event.size)
            for pieces, risk in self._risks(event):
                values[pieces.entries] = risk.values_at_risk(np.ravel(pieces.level(event).read()))
            return values
        tree = _cvxpy.rewrite(_cvxpy.rewrite(event.tree, without_noise), with_numbers)
        bound = cp.Variable(event.size)
        form = Form.of_source(Shared(bound))
        loss = Loss.of(tree).plus(form.scaled(-1.0))
        found = self.reformulate(replace(event, tree=tree, loss=loss, level=event.level.frozen()))
        risks = [constraint for constraint, _ in found.risk_constraints]
        model = Model(cp.sum(bound), list(found.constraints), risks)
        outcome = METHODS["cvar"].run(model, Solvers(shows_progress=False), {})
        if outcome.point is None:
            raise SolveError(
                f"The worst case under {self._ball} could not be found: {outcome.status}."
            )
        if outcome.status != cp.OPTIMAL:
            warn(f"The worst case under {self._ball} may be inaccurate. {outcome.note}")
        return outcome.point.value(form)

    def assess(self, event: Event, nominal: Array) -> WorstCaseRisk:
        risks, holds = np.empty(event.size), np.empty(event.size, dtype=bool)
        for pieces, risk in self._risks(event):
            risks[pieces.entries], tolerated = risk.probabilities()
            holds[pieces.entries] = tolerated <= tail.allowance(pieces.level(event).read())
        return WorstCaseRisk(risks, holds)

    def _risks(self, event: Event) -> list[tuple[Pieces, SupportRisk]]:
        support, metric = joint_support(event.parameters), self._ball.metric(event)
        return [
            (own, SupportRisk(AffineLoss(own.loss(event), support), self._ball, metric, own.each))
            for own in self._ball.affine_pieces(event)
        ]

    def worst_distribution(self, event: Event) -> tuple[Array, Array]:
        ((_, risk),) = self._risks(event)
        return risk.worst_distribution()

    def candidate_radii(self, event: Event, alphas: Array) -> list[float]:
        return self._ball.candidate_radii(event, alphas)

    def check_method(self, method: str, event: Event) -> None:
        support = joint_support(event.parameters)
        groups = (AffineLoss(own.loss(event), support) for own in self._ball.affine_pieces(event))
        is_nominal = self._ball.order > 1 and all(self.separates(event, own) for own in groups)
        if method == "gaussian" or (method == "mip" and not is_nominal):
            raise InputError(
                f"method={method!r} has no formulation under {self._ball} on this support. Use "
                "'cvar' or 'refine'."
            )


@dataclass(frozen=True, eq=False)
class _Slacks:
    """The feature of `_steps`: all the rises, and then all the falls."""

    box: Box
    vector: Form
    most: Array

    @property
    def size(self) -> int:
        return 2 * self.box.width

    def evaluate(self, batch: Batch) -> Array:
        most = np.broadcast_to(self.most, (2, self.box.width)).ravel()
        return np.asarray(np.minimum(np.hstack(self.box.slacks(batch[self.vector])), most))
