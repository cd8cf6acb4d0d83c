"""A box low ≤ ξ ≤ high, whose bounds may be infinite. Everything about it has a closed form."""

from collections.abc import Callable
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy import sparse

from cvxdcc import tolerances as tol
from cvxdcc._arguments import Array
from cvxdcc.losses.form import Form, Shared, Term
from cvxdcc.losses.slopes import Slopes
from cvxdcc.losses.supports.support import DualBound, Moves, Support

_RANGE = 1e100  # of the parameter of a path, in either direction from 1
_BISECTIONS = 62  # which find it to the last bit


@dataclass(frozen=True, eq=False)
class Box(Support):
    """The box with these flat bounds."""

    low: Array
    high: Array

    @property
    def width(self) -> int:
        return len(self.low)

    def excluded(self, points: Array) -> Array:
        """Return a mask of the entries that are beyond their bounds by more than rounding."""
        rounding = tol.ROUNDING * np.abs(points)
        return np.asarray((points + rounding < self.low) | (points - rounding > self.high))

    def projected(self, points: Array, units: Array) -> Array:
        return np.asarray(points.clip(self.low, self.high))

    def slacks(self, points: Array, components: Array | slice = slice(None)) -> tuple[Array, Array]:
        """Return how far these components of some points can rise, and how far they can fall."""
        up, down = self.high[components] - points, points - self.low[components]
        return np.maximum(up, 0), np.maximum(down, 0)

    def dual_bound(self, slopes: Slopes, points: Array, starts: Array) -> DualBound:
        """With γ⁺, γ⁻ ≥ 0 for the finite bounds, v = a − γ⁺ + γ⁻ and the gain is γᵀ·slacks."""
        form, rows, components = slopes
        slacks = np.concatenate(self.slacks(points[starts[rows], components], components))
        bounds = np.flatnonzero(np.isfinite(slacks))
        if not len(bounds):
            return DualBound(Form(len(starts), []), slopes)
        dual = cp.Variable(len(bounds), nonneg=True, name="cvxdcc.dual")
        source, entries = Shared(dual), np.arange(len(bounds))
        is_lower, cells = np.divmod(bounds, form.size)
        gains = Form(len(starts), [Term.certain(source, rows[cells], entries, slacks[bounds])])
        used = Term.certain(source, cells, entries, 2.0 * is_lower - 1)
        return DualBound(gains, slopes._replace(form=Form(form.size, [*form.terms, used])), [dual])

    def maximising_steps(self, slopes: sparse.csr_array, origin: Array) -> sparse.csr_array:
        up, down = self.slacks(origin[slopes.indices], slopes.indices)
        steps = np.where(slopes.data > 0, up, -down)
        return sparse.csr_array((steps, slopes.indices, slopes.indptr), slopes.shape)

    def largest_gains(self, moves: Moves, length: float) -> Array:
        rates, path = self._path(moves)
        steps = _first(path, lambda steps: np.linalg.norm(steps, moves.norm, axis=1) >= length)
        return np.asarray(np.sum(rates * steps, axis=1))

    def attains(self, moves: Moves, gains: Array) -> Array:
        rates, path = self._path(moves)
        return np.asarray(np.sum(rates * path(np.array(_RANGE)), axis=1) >= gains)

    def least_lengths(self, moves: Moves, gains: Array) -> Array:
        rates, path = self._path(moves)
        steps = _first(path, lambda steps: np.sum(rates * steps, axis=1) >= gains)
        return np.asarray(np.linalg.norm(steps, moves.norm, axis=1))

    def _path(self, moves: Moves) -> tuple[Array, Callable[[Array], Array]]:
        """Return the gain per unit of each component, and the best steps as a function of μ > 0.

        In the 1-norm, the steepest component moves up to its bound, and then the next. In the
        2-norm all move in proportion to their rates, and in the ∞-norm all move equally, each until
        it meets its bound. The tables have a column for each nonzero of a slope.
        """
        slopes, lengths = moves.slopes, np.diff(moves.slopes.indptr)
        rates = np.abs(slopes.data) * moves.metric[slopes.indices]
        order = np.lexsort((-rates, np.arange(len(lengths)).repeat(lengths)))
        places = np.arange(lengths.max())
        is_entry = places < lengths[moves.rows, None]
        entries = order[(slopes.indptr[moves.rows, None] + places) * is_entry]
        components, rates = slopes.indices[entries], rates[entries] * is_entry
        up, down = self.slacks(moves.points[moves.starts[:, None], components], components)
        slacks = np.where(slopes.data[entries] > 0, up, down)
        slacks = np.divide(slacks, moves.metric[components], np.zeros_like(slacks), where=rates > 0)
        if moves.norm == 1:
            before = np.cumsum(np.pad(slacks[:, :-1], ((0, 0), (1, 0))), axis=1)
            return rates, lambda mu: np.clip(mu - before, 0, slacks)
        return rates, lambda mu: np.minimum(mu * rates if moves.norm == 2 else mu, slacks)


def _first(path: Callable[[Array], Array], is_enough: Callable[[Array], Array]) -> Array:
    """Return the first steps on each path that are enough, or else its end, by bisection."""
    low, high = np.array(1 / _RANGE), np.array(_RANGE)
    for _ in range(_BISECTIONS):
        middle = np.sqrt(low * high)
        is_past = is_enough(path(middle))[:, None]
        low, high = np.where(is_past, low, middle), np.where(is_past, middle, high)
    return path(high)
