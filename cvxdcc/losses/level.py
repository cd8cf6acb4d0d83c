"""Risk levels: α as the user gave it, and the perturbed level α′ that a φ-divergence ball implies.

A chance constraint holds at α for every distribution in the ball exactly if it holds at α′ for the
nominal one, provided that α′ > 0 (Jiang and Guan 2016). Both α and the radius may be CVXPY
parameters, so a level is read when it is needed.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdcc import _cvxpy
from cvxdcc._arguments import Array, probabilities
from cvxdcc.data.tail import allowance
from cvxdcc.divergences import AmbiguitySet, Ball
from cvxdcc.errors import InputError, NoValueError, warn
from cvxdcc.losses.form import Form, Shared
from cvxdcc.losses.random_parameter import random_parameters

_LEAST_ATTAINABLE = 1e-12  # for a smaller α′, a warning does not suggest a sample size


@dataclass(frozen=True)
class Level:
    """A number or array, usually α′, that is computed from the present values of parameters.

    It is all that a method learns of a φ-divergence ball. Its functions must not be closures or
    lambdas, since a copied or pickled problem must follow its own parameters.

    Attributes
    ----------
    source
        A value, or a function that returns the present one. It is no source of a `Form`.
    parameters : tuple of Parameter
        The parameters that the value depends on.
    steps : tuple of callable
        Functions that are applied to the value in turn.
    """

    source: Any
    parameters: tuple[cp.Parameter, ...] = ()
    steps: tuple[Callable[[Any], Any], ...] = ()

    def read(self) -> Any:
        """Return the present value."""
        value = self.source() if callable(self.source) else self.source
        for step in self.steps:
            value = step(value)
        return value

    def map(self, function: Callable[[Any], Any]) -> "Level":
        """Return the level `function(value)`. A lambda would keep a problem from being pickled."""
        return Level(self.source, self.parameters, (*self.steps, function))

    def __mul__(self, factor: float) -> "Level":
        return self.map(partial(np.multiply, factor))

    def __truediv__(self, divisor: float) -> "Level":
        return self.map(partial(_divided, divisor=divisor))

    def times(self, form: Form) -> Form:
        """Return a form without features times this level. The product follows the parameters."""
        if not self.parameters:
            return form.scaled(self.read())
        product = cp.multiply(self.expression((form.size,)), form.as_expression())
        return Form.of_source(Shared(product))

    def frozen(self) -> "Level":
        """Return a level that keeps the present value."""
        return Level(self.read())

    def expression(self, shape: tuple[int, ...] = ()) -> cp.Expression:
        """Return it as a non-negative constant, or as one parameter, which keeps a problem DPP."""
        if not self.parameters:
            return cp.Constant(self._shaped(shape))
        name = f"cvxdcc.level({', '.join(map(str, self.parameters))})"
        read = partial(self._shaped, shape)
        return _cvxpy.Derived(self.parameters, read, shape, nonneg=True, name=name)

    def _shaped(self, shape: tuple[int, ...]) -> Array | None:
        """Return the value in this shape, or None while a parameter has no value."""
        unset = any(parameter.value is None for parameter in self.parameters)
        return None if unset else np.array(np.broadcast_to(self.read(), shape))


def _divided(value: Any, divisor: float) -> Any:
    return value / divisor


class RiskLevel:
    """The user's α, checked, with its α′. It warns once about each questionable value.

    Attributes
    ----------
    given : ndarray or Expression
        α, or 1 − α if `complement` is true.
    ball : AmbiguitySet or None
        The set that determines α′.
    perturbed : Level
        α′ as a flat array.
    """

    def __init__(
        self,
        given: Any,
        ball: AmbiguitySet | None,
        shape: tuple[int, ...],
        least_weight: float,
        *,
        complement: bool = False,
        perturbs: bool = True,
        quiet: bool = False,
    ) -> None:
        """Check `given`, which must broadcast to `shape`. With `quiet`, never warn.

        If `perturbs` is False, α′ is α. `least_weight` is the smallest scenario weight, or 0 if the
        scenarios are all the outcomes of a known law.
        """
        self._name = "The probability" if complement else "alpha"
        if not isinstance(given, cp.Expression):
            given = probabilities(given, self._name).copy()
        elif given.variables() or random_parameters(given):
            raise InputError(
                f"{self._name} must be a number or an expression of cp.Parameters, not {given}. "
                "To see the cost at several levels, use dcc.sweep."
            )
        self.given, self.complement, self.ball = given, complement, ball
        self._shape, self._least_weight, self._quiet = shape, least_weight, quiet
        self._perturbs = perturbs
        if given.size > 1 and not _broadcasts_to(given.shape, shape):
            remedy = f"one number or shape {shape}" if shape else "one number, or use each=True"
            raise InputError(f"{self._name} has shape {given.shape}. Give {remedy}.")
        parameters = [*given.parameters()] if isinstance(given, cp.Expression) else []
        parameters += [] if ball is None else ball.radius_parameters()
        self.perturbed = Level(self._flat_alpha_prime, tuple(parameters))
        self._cached: tuple[Any, Array] | None = None
        self._alpha: Array | None = None
        if self.is_set:
            self.alpha_prime()

    @property
    def is_set(self) -> bool:
        """Whether every parameter in α and in the radius has a value."""
        return all(parameter.value is not None for parameter in self.perturbed.parameters)

    def alpha(self) -> Array:
        """Return the present α, in the constraint's shape."""
        if isinstance(self.given, cp.Expression) or self._alpha is None:
            self._alpha = self._read_alpha()
        return self._alpha

    def _read_alpha(self) -> Array:
        value = self.given.value if isinstance(self.given, cp.Expression) else self.given
        if value is None:
            raise NoValueError(
                f"The risk level {self.given} has no value. Set its parameter's .value."
            )
        value = probabilities(value, self._name)
        if self.complement:
            value = np.round(1 - value, 15)  # so that 1 − 0.9 is 0.1
        return np.broadcast_to(value.reshape(()) if value.size == 1 else value, self._shape)

    def alpha_prime(self) -> Array:
        """Return the present α′, in the same shape. For a set that has none, return α itself."""
        alpha = self.alpha()
        key = (alpha.tobytes(), None if self.ball is None else self.ball.radius_value())
        if self._cached is None or self._cached[0] != key:
            levels, position = np.unique(alpha, return_inverse=True)
            perturbed = levels if self.ball is None else self.ball.perturbed_levels(levels)
            perturbed = perturbed if self._perturbs else None
            if not self._quiet:
                self._warn(levels, perturbed)
            perturbed = levels if perturbed is None else perturbed
            by_entry = perturbed[position].reshape(alpha.shape)
            self._cached = key, np.broadcast_to(by_entry, alpha.shape)  # read-only
        return self._cached[1]

    def _flat_alpha_prime(self) -> Array:
        return self.alpha_prime().ravel()

    def _warn(self, alphas: Array, perturbed: Array | None) -> None:
        """Warn of levels that are likely mistakes. `alphas` are the distinct ones, in order."""
        if alphas[-1] > 0.5:
            warn(
                f"This allows violation with probability {alphas[-1]:g}. Are α and 1 − α mixed "
                "up? α is the small number: write prob(event) >= 0.95, or value_at_risk(loss, "
                "0.05)."
            )
        if perturbed is None:
            return
        alpha, least = alphas[0], perturbed[0]
        if alpha == 0 and self._least_weight:
            warn(
                "α = 0 asks for certainty, which no data can give: every scenario will hold, but "
                "a new observation may violate the constraint. Ask for a probability below 1; "
                "method='scenario' then gives the same plan."
            )
        elif least == 0 and isinstance(self.ball, Ball) and self.ball.worst_case_risk(0.0) > 0:
            warn(
                f"α′ = 0 at α = {alpha:g}: {self.ball} holds distributions that put probability "
                f"{self.ball.worst_case_risk(0.0):.3g} outside the scenarios, and nothing protects "
                "against those. Every scenario will be made to hold. Use a smaller radius, a "
                "larger α, or a divergence such as KL."
            )
        elif allowance(least) < self._least_weight:
            remedy = "No sample is large enough, so"
            if least > _LEAST_ATTAINABLE:
                needed = math.ceil(1 / allowance(least))
                remedy = f"It takes at least {needed:,} observations or draws; otherwise"
            warn(
                f"Too few observations for α′ = {least:.3g}: it is below the smallest scenario "
                f"weight, {self._least_weight:.3g}, so every scenario must hold. {remedy} raise α "
                "or shrink the radius. From a known law, dcc.calibrate draws enough by itself."
            )


def _broadcasts_to(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    pairs = zip(shape[::-1], target[::-1], strict=False)
    return len(shape) <= len(target) and all(a in (1, b) for a, b in pairs)
