"""Solving a family's scenarios, those that have no solution too.

Such a scenario is solved with its sides shifted by the least that lets the rows hold. That gives a
bound on its cost elsewhere, and a bound on the shift. A shift within the tolerance is a solver's
slack in the first stage, and counts as none.
"""

from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np

from cvxdcc._arguments import Array
from cvxdcc.data.tables import blocks, fingerprints, scattered, typical
from cvxdcc.engine.continuous import solve_continuous
from cvxdcc.engine.program import Program
from cvxdcc.engine.solvers.choice import Solvers
from cvxdcc.engine.stages.family import Family, Numbers, Optima
from cvxdcc.engine.stages.simplex import Simplex
from cvxdcc.engine.stages.together import solve_together
from cvxdcc.engine.units import guess_units
from cvxdcc.errors import SolveError

FITS = 1e-6  # the shifts, over the rows' sizes
NO_SHIFT = 1e-9  # below which no cut is made
_ROOMS = 0.0, 1e-10, 1e-8, FITS
_NOISE, _ROUNDING = 1e-9, 1e-13  # of the other sides, and of a side's own row
_DRIFT = 50.0  # the factor by which the sides may grow or shrink before new units are found
_REMEMBERED, _DUALS = 2**22, 150_000  # numbers
_DEAR = 50  # scenarios that took a solve, and at least a twentieth of all


@dataclass(frozen=True, eq=False)
class Solved:
    """`optima` are at the shifted `sides`. Any others need a shift of `walls` times those."""

    optima: Optima
    sides: Array
    shifts: Array
    walls: Array

    @property
    def values(self) -> Array:
        return np.where(self.shifts > FITS, np.inf, self.optima.values)

    @property
    def bounds(self) -> Array:
        """The slopes, with a constant far below any cost where there is none to bound."""
        known = np.isfinite(self.optima.values)
        lowest = -10 * np.abs(self.optima.values[known]).max(initial=0) - 1
        return _or_constant(self.optima.slopes, known, lowest)

    @property
    def walls_or_room(self) -> Array:
        """The walls, with a constant below 0 where nothing was shifted."""
        return _or_constant(self.walls, self.shifts > NO_SHIFT, -1.0)


def _or_constant(slopes: Array, kept: Array, constant: float) -> Array:
    return np.where(kept[:, None], slopes, np.append(np.zeros(slopes.shape[1] - 1), constant))


class _Solver:
    """A family on the simplex method if it is linear, with the verified solve for what is left."""

    def __init__(self, family: Family, units: Array, sizes: Array, factors: Array) -> None:
        self._family = family
        self._simplex = Simplex(family, units, sizes, factors) if family.program.is_linear else None

    def attempt(self, numbers: Numbers, optima: Optima) -> None:
        """Solve scenarios until one has no optimum."""
        if self._simplex is None:
            solve_together(self._family, numbers, optima, optima.pending(), give_up=True)
        else:
            self._simplex.solve(numbers, optima, optima.pending(), give_up=True)

    def finish(self, numbers: Numbers, optima: Optima, pending: Array) -> None:
        if self._simplex is not None and len(pending):
            self._simplex.solve(numbers, optima, pending, give_up=False)
        pending = pending[np.isnan(optima.values[pending])]
        solve_together(self._family, numbers, optima, pending, give_up=False)

    def has_no_point(self, numbers: Numbers) -> bool:
        answer = solve_continuous(self._family.together(numbers)[0], Solvers())
        return bool(answer.status == cp.INFEASIBLE)


class Evaluation:
    """Keeps what speeds up the next call: the units, the solvers and the last results."""

    def __init__(self, family: Family) -> None:
        self._family, self._level, self.runs = family, np.nan, 0
        self.sizes = np.ones(family.height)  # of each row's terms
        self._elastic: tuple[_Solver, Array] | None = None
        self.is_dear, self._duals = False, np.empty((0, len(family.rows) + 1))
        self._known: dict[tuple[int, ...], Solved] = {}

    def solve(self, numbers: Numbers, *, with_points: bool = False) -> Solved:
        key = (with_points, len(numbers.sides), *(hash(table.tobytes()) for table in numbers))
        solved = self._known.pop(key, None) or self._solve(numbers, with_points)
        self._known[key], room = solved, _REMEMBERED
        for old in reversed(list(self._known)):
            room -= max(self._known[old].sides.size, _REMEMBERED // 16)
            if room < 0:
                del self._known[old]
        return solved

    def estimate(self, sides: Array) -> Solved:
        """Bound each cost by the best of the duals that any scenario has had."""
        best = np.zeros(len(sides), dtype=int)
        for block in blocks(len(sides), len(self._duals)):
            best[block] = (sides[block] @ self._duals.T).argmax(axis=1)
        slopes, nothing = self._duals[best], np.broadcast_to(0.0, sides.shape)
        optima = Optima(np.einsum("ij,ij->i", slopes, sides), slopes, nothing[:, :0])
        return Solved(optima, sides, nothing[:, 0], nothing)

    def _share(self, optima: Optima) -> None:
        """Keep the latest duals, if they took many solves to find."""
        known = np.isfinite(optima.values)
        is_dear = optima.runs >= max(_DEAR, len(known) / 20)
        if self._family.shares_duals and is_dear and known.any():
            duals = np.vstack([optima.slopes[known], self._duals])
            first = np.sort(np.unique(fingerprints(duals.astype(np.float32)), return_index=True)[1])
            self._duals = duals[first[: _DUALS // duals.shape[1] + 1]]
            self.is_dear = True

    def _solve(self, numbers: Numbers, with_points: bool) -> Solved:
        count, width = len(numbers.sides), self._family.program.width
        is_defined = np.isfinite(sum(table @ np.ones(table.shape[1]) for table in numbers))
        optima, shifts = Optima.unknown(numbers, width * with_points), np.zeros(count)
        optima.values[~is_defined] = shifts[~is_defined] = np.inf  # outside an atom's domain
        sides, walls = numbers.sides, np.broadcast_to(0.0, numbers.sides.shape)
        if is_defined.any():
            self._adapt(numbers.of(np.flatnonzero(is_defined)[scattered(is_defined.sum(), 15)]))
            least = _ROUNDING * np.append(self.sizes[self._family.rows], 0.0)
            numbers = Numbers(np.where(np.abs(sides) < least, 0.0, sides), numbers.factors)
            self._solver.attempt(numbers, optima)
        if len(pending := optima.pending()):
            sides, walls = numbers.sides.copy(), walls.copy()
            shifts[pending], walls[pending], moves = self._least_shifts(numbers.of(pending))
            sides[pending] += moves
            optima.values[np.isinf(shifts)] = np.inf
            # The shifted rows leave no room inside, for want of which a solver may fail.
            room = np.append((self.sizes * self._family.program.cones.signed)[self._family.rows], 0)
            for share in _ROOMS[not self._family.program.is_linear :]:
                wider = Numbers(sides + share * room, numbers.factors)
                self._solver.finish(wider, optima, optima.pending())
            optima.values[np.isnan(optima.values) & (shifts > FITS)] = np.inf
        if len(optima.pending()):
            raise SolveError(
                "No solver could solve the second stage in some scenario. Its objective may have "
                "no least value: bound its variables."
            )
        self._share(optima)
        self.runs += optima.runs
        return Solved(optima, sides, shifts, walls)

    def _least_shifts(self, numbers: Numbers) -> tuple[Array, Array, Array]:
        """Return the size of each scenario's least shift, its slopes, and the sides' moves."""
        family, width = self._family, self._family.program.width
        if self._elastic is None:
            wider, moves = family.elastic(self.sizes)
            ones, typical_factors = np.ones(moves.shape[1]), self._factors[~family.is_cost]
            scales = np.append(self._units, ones), np.append(self.sizes, ones)
            self._elastic = _Solver(wider, *scales, typical_factors), moves
        solver, moves = self._elastic
        optima = Optima.unknown(numbers, width + moves.shape[1])
        numbers = Numbers(numbers.sides, numbers.factors[:, ~family.is_cost])
        solver.finish(numbers, optima, optima.pending()[:1])
        if np.isnan(optima.values[0]) and solver.has_no_point(numbers.of(slice(1))):
            # The rows that are the same in every scenario conflict.
            optima.values[:], optima.slopes[:, -1] = np.inf, 1.0
        solver.finish(numbers, optima, optima.pending())
        return optima.values, optima.slopes, optima.points[:, width:] @ moves.T

    def _adapt(self, sample: Numbers) -> None:
        """Find units for these scenarios, unless those at hand will do."""
        sides, factors = (typical(t) * np.where(np.median(t, 0) < 0, -1, 1) for t in sample)
        if abs(self._level_of(sides) - self._level) < np.log(_DRIFT):
            return
        program = self._family.together(Numbers(sides[None], factors[None]))[0]
        self._units, self._factors = guess_units(_without_noise(program)), factors
        reach = program.largest_terms(self._units)
        sizes = np.where(reach > 0, reach, np.abs(program.b))
        self.sizes = program.cones.pooled(np.where(sizes > 0, sizes, 1.0))
        self._level = self._level_of(sides)
        self._solver = _Solver(self._family, self._units, self.sizes, factors)
        self._elastic = None

    def _level_of(self, sides: Array) -> float:
        """Return the log of the typical side, in the present sizes; far below if all are 0."""
        ratios = np.abs(sides[:-1]) / self.sizes[self._family.rows]
        return float(np.median(np.log(ratios[ratios > 0]))) if ratios.any() else -1e3


def _without_noise(program: Program) -> Program:
    """Drop the constants that are a first stage's 0, which would pass for the unit of their row."""
    reach = program.largest_terms(guess_units(replace(program, b=0 * program.b)))
    ratios = np.abs(program.b) / np.where(reach > 0, reach, np.inf)
    if not ratios.any():
        return program
    forcing = ratios[(program.b < 0) | program.cones.zero]
    usual = max(forcing.max(initial=0), float(np.median(ratios[ratios > 0])))
    return replace(program, b=np.where((ratios < _NOISE * usual) & (reach > 0), 0.0, program.b))


def farthest(heights: Array, slopes: Array, most: int, *, alike: int = 3) -> Array:
    """Pick the highest scenarios, but only a few of any that have the same slopes."""
    if not len(heights):
        return np.empty(0, dtype=int)
    order = np.argsort(-heights, kind="stable")
    sizes = np.abs(slopes).max(axis=0, initial=0)
    kinds = fingerprints((slopes[order] / np.where(sizes > 0, sizes, 1)).round(7))
    by_kind = np.argsort(kinds, kind="stable")
    ranks = np.arange(len(order)) - np.searchsorted(kinds[by_kind], kinds[by_kind])
    return order[np.sort(by_kind[ranks < alike])[:most]]
