"""A solution of a program, at which losses can be evaluated without touching any variable."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from cvxdcc._arguments import Array
from cvxdcc.engine.answer import NOISE
from cvxdcc.losses.form import Form, Shared
from cvxdcc.losses.loss import Loss
from cvxdcc.losses.scenarios import Batch
from cvxdcc.losses.tolerance import own_noise

_REACHES = 1e2, 1e5, 1e9, 1e14  # times a column's unit


@dataclass(frozen=True, eq=False)
class Point:
    """`columns` says where each shared source stands in x. Below `noise` an entry may be 0."""

    x: Array
    noise: Array
    columns: dict[Shared, Array]
    _tolerances: dict[object, Array] = field(default_factory=dict)

    def evaluating(self, loss: Loss) -> Loss:
        """Return the loss that gives its values at this point."""
        return loss.at(self._sources, self._noise)

    def value(self, form: Form) -> Array:
        """Return the value of a form that has no features."""
        return np.asarray(form.evaluate(Batch(1, {}, dict(self._sources)))[0])

    def tolerance(self, loss: Loss) -> Array:
        """Return how far above 0 each row may be here, and still hold."""
        key = (loss.form, loss.scenarios)
        if key not in self._tolerances:
            self._tolerances[key] = self.evaluating(loss).tolerance()
        return self._tolerances[key]

    def strict_tolerance(self, loss: Loss) -> Array:
        """Return a tolerance that does not grow because some other scenario's loss is huge."""
        allowed, loss = self.tolerance(loss), self.evaluating(loss)
        failing = loss.violated(0 * allowed)[:, 0]
        for _ in range(3):
            doubtful = np.flatnonzero(failing & ~loss.violated(allowed)[:, 0])
            if not len(doubtful):
                break
            noise = own_noise(loss.form, loss.scenarios.subset(doubtful), loss.point, loss.noise)
            if (noise >= allowed).all():
                break
            allowed = np.minimum(allowed, noise)
        return allowed

    def approaches(self) -> list["Point"]:
        """Return itself or, for a ray's far end, which no solver takes, points on the way."""
        far = NOISE * np.max(np.abs(self.x) / np.maximum(self.noise, 1e-250), initial=0)
        if far < 100 * _REACHES[-1]:
            return [self]
        return [Point(self.x * reach / far, self.noise, self.columns) for reach in _REACHES]

    def count_in_use(self, columns: Array) -> int:
        """Count the columns that are not 0. Those at a bound of 0 bind no scenario."""
        in_use = np.count_nonzero(np.abs(self.x[columns]) > 100 * self.noise[columns])
        return max(int(in_use), min(len(columns) // 8, 12), 1)

    @cached_property
    def _sources(self) -> dict[Shared, Array]:
        return {source: self.x[columns] for source, columns in self.columns.items()}

    @cached_property
    def _noise(self) -> dict[Shared, Array]:
        return {source: self.noise[columns] for source, columns in self.columns.items()}
