"""What all ambiguity sets share: a size that may be a parameter, equality, and a name."""

import copy
import math
from typing import Any, Self

import cvxpy as cp
import numpy as np

from cvxdcc._arguments import Array
from cvxdcc.errors import InputError, NoValueError


class AmbiguitySet:
    """A set of distributions around the nominal one, which grows with one number, its radius."""

    radius_name = "radius"

    def __init__(self, radius: float | cp.Expression) -> None:
        if isinstance(radius, cp.Expression):
            if radius.size != 1 or radius.variables():
                raise InputError(
                    f"The {self.radius_name} must be a number or a scalar cp.Parameter, not "
                    f"{radius!r}."
                )
            if radius.value is not None:
                self._checked(np.ravel(radius.value)[0])
            self._radius = radius
        else:
            self._radius = self._checked(radius)

    def perturbed_levels(self, alphas: Array) -> Array | None:
        """Return α′ for each α, if the set comes down to that."""
        return None

    def check_data(self, observations: Any, name: str) -> None:
        """Refuse observations that its options do not fit."""

    def radius_value(self) -> float:
        if not isinstance(self._radius, cp.Expression):
            return self._radius
        if self._radius.value is None:
            raise NoValueError(
                f"The {self.radius_name} {self._radius} has no value. Set its .value first."
            )
        return self._checked(np.ravel(self._radius.value)[0])

    def radius_parameters(self) -> list[cp.Parameter]:
        return self._radius.parameters() if isinstance(self._radius, cp.Expression) else []

    def with_radius(self, radius: float | cp.Expression) -> Self:
        twin = copy.copy(self)
        AmbiguitySet.__init__(twin, radius)
        return twin

    def _checked(self, radius: Any) -> float:
        if np.ndim(radius) != 0 or np.asarray(radius).dtype.kind not in "iuf":
            raise InputError(
                f"The {self.radius_name} must be one number or a scalar cp.Parameter, not "
                f"{radius!r}. To try several, use a cp.Parameter and dcc.sweep."
            )
        if not 0 <= radius < math.inf:
            raise InputError(
                f"The {self.radius_name} must be finite and at least 0, not {radius}. "
                "dcc.calibrate chooses one from data."
            )
        return float(radius)

    def _options(self) -> dict[str, Any]:
        """Return the keyword arguments that, with the class and the radius, fix the set."""
        return {}

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, AmbiguitySet):
            return NotImplemented
        return self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def _key(self) -> tuple[Any, ...]:
        radius = ("live", id(self._radius)) if self._is_live() else self._radius
        return (type(self), radius, *self._options().values())

    def _is_live(self) -> bool:
        return isinstance(self._radius, cp.Expression)

    def _radius_text(self) -> str:
        return str(self._radius) if self._is_live() else f"{self._radius:.6g}"

    def _options_text(self) -> str:
        options = self._options().items()
        return "".join(f", {name}={getattr(value, '__name__', value)}" for name, value in options)

    def family(self) -> str:
        return type(self).__name__ + self._options_text()

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._radius_text()}{self._options_text()})"
