"""A loss Lⱼ = aⱼ(x)ᵀξ + bⱼ(x) on the support of its random parameters."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from cvxdcc._arguments import Array
from cvxdcc.losses.form import Form
from cvxdcc.losses.loss import Loss
from cvxdcc.losses.random_parameter import RandomParameter
from cvxdcc.losses.scenarios import Batch
from cvxdcc.losses.slopes import Slopes, layout, random_vector, slopes
from cvxdcc.losses.supports.box import Box
from cvxdcc.losses.supports.convex_set import cartesian_product
from cvxdcc.losses.supports.support import Support
from cvxdcc.losses.tolerance import tolerance


def joint_support(parameters: Sequence[RandomParameter]) -> Support:
    """Return the set of all their components. A parameter without a support is unbounded."""
    whole = [Box(np.full(p.size, -np.inf), np.full(p.size, np.inf)) for p in parameters]
    pairs = zip(parameters, whole, strict=True)
    return cartesian_product([box if p.support is None else p.support.set for p, box in pairs])


class AffineLoss:
    """A loss that is affine in ξ, written around its first scenario, which is in the support.

    Only the components in the mask `varying` range over the support. The others keep their values
    in each scenario.

    Attributes
    ----------
    origin : ndarray, (components,)
        The first scenario.
    slopes : Slopes
        The coefficients aⱼ of the varying components.
    at_origin : Loss
        The loss with those at the origin. If all vary, it has only one scenario.
    """

    def __init__(self, loss: Loss, support: Support, varying: Array | None = None) -> None:
        self.loss, self.support = loss, support
        first, rows = loss.scenarios.batch(slice(1)), np.arange(loss.size)
        self.origin = first.joined()[0]
        self.slopes = whole = slopes(loss.form, *layout(loss))
        form = loss.form.substituted(first, 0 * rows, rows)
        self.at_origin = replace(loss, form=form, scenarios=loss.scenarios.first())
        if varying is not None and not varying.all():
            varies = varying[whole.components]
            self.slopes, others = (whole.taken(np.flatnonzero(k)) for k in (varies, ~varies))
            self.at_origin = replace(loss, form=Form.total([form, self.change(others)]))

    def change(self, coefficients: Slopes) -> Form:
        """Return the product of each inequality's coefficients with ξ − origin."""
        steps = Form.total([random_vector(self.loss), Form.constant(-self.origin)])
        return coefficients.times(steps, self.loss.size)

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """The slopes at the loss's point. One that a solver cannot tell from 0 is 0."""
        values, errors = self._values_and_errors
        kept = self.slopes.taken(np.flatnonzero(np.abs(values) > errors))
        cells = kept.rows, kept.components
        shape = self.loss.size, self.support.width
        return sparse.csr_array((values[np.abs(values) > errors], cells), shape)

    @cached_property
    def _values_and_errors(self) -> tuple[Array, Array]:
        batch = Batch(1, {}, dict(self.loss.point))
        values = self.slopes.form.evaluate(batch)
        return values[0], tolerance(self.slopes.form, batch, values)[0]

    @cached_property
    def _steps(self) -> sparse.csr_array:
        return self.support.maximising_steps(self.matrix, self.origin)

    def maxima(self) -> Array:
        """Return each inequality's largest loss on the support, which may be ∞."""
        rises = self.matrix.multiply(self._steps).sum(axis=1)
        return np.asarray(self.at_origin.max_values() + rises)

    def can_be_violated(self) -> Array:
        """Return a mask of the inequalities whose largest loss is above its tolerance."""
        cells = self.slopes.rows, self.slopes.components
        errors = sparse.csr_array((self._values_and_errors[1], cells), self.matrix.shape)
        steps = self._steps.copy()
        steps.data = np.nan_to_num(np.abs(steps.data), posinf=0.0)
        on_scenarios = self.loss.typical_tolerance()
        return np.asarray(self.maxima() > on_scenarios + errors.multiply(steps).sum(axis=1))
