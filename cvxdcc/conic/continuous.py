"""Solving a program without integers, and verifying the answer.

Solvers' tolerances are partly absolute, so in poor units they call wrong answers optimal and
feasible programs infeasible. Therefore no status is taken on trust.

1. Estimate the size of each column (`units`).
2. Scale the program (`scaling`), and solve it.
3. Verify the claim on the original program: an optimum by its residuals (`residuals`),
   infeasibility by a Farkas certificate (`farkas`), unboundedness by a ray and a feasible point.
4. If that fails, take better units from the answer, and go to 2.
5. If that leads nowhere, start again from the user's own units, and then with the next solver.
"""

import math
from dataclasses import replace

import cvxpy as cp
import numpy as np

from cvxdcc import tolerances as tol
from cvxdcc._arguments import Array
from cvxdcc.conic.farkas import contradicts, escape_distances, verified_certificate
from cvxdcc.conic.program import Program
from cvxdcc.conic.residuals import ZERO_COST, Residuals
from cvxdcc.conic.scaling import Scaled, Scaling
from cvxdcc.conic.sifting import with_sifting
from cvxdcc.conic.solution import Solution
from cvxdcc.conic.solvers.choice import Run, Solvers
from cvxdcc.conic.solvers.messages import INFEASIBLE, UNBOUNDED, UNDECIDED, Reply
from cvxdcc.conic.units import guess_units

TENTATIVE = "tentative"  # the status of a point that is only good enough to take cuts at
_ATTEMPTS = 7  # solves from one starting scaling; more take longer to give up
_WIDENING = 1e4  # the factor by which the units grow when a solver finds no point
_ROUGH_FACTOR = 1e3  # loosens the tolerances where an answer only guides a search
_UNPROVEN = 1e6  # the inaccuracy of a status without a point, which ranks after any point
_DIVERGED = 1e60  # scaled duals beyond this are of no use


def solve_continuous(
    program: Program, solvers: Solvers, at_bound: Array | None = None, *, tentative: bool = False
) -> Solution:
    """Return the verified solution, or else the least inaccurate one.

    `at_bound` marks the columns that are likely to stay at a bound: see `sifting`. With
    `tentative`, an optimum that narrowly fails verification is returned at once, as `TENTATIVE`.
    """
    if not program.width:
        x = np.empty(0)
        if program.cones.violation(program.b, np.abs(program.b)) > tol.FEASIBILITY:
            return Solution(cp.INFEASIBLE)
        answer = Solution(cp.OPTIMAL, program.offset, x, np.zeros(len(program.b)))
        return replace(answer, scaling=Scaling(x), noise=x, is_noise=x > 0)
    guesses = guess_units(program), np.ones(program.width)
    solvers = solvers.suited_to(program) if at_bound is None else solvers  # sifting narrows it

    def attempt(run: Run) -> Solution:
        """Start from the guessed units, and if that proves nothing, from the user's own."""
        run, answers = with_sifting(run, at_bound), []
        for units in guesses:
            if answer := _RescalingLoop(program, solvers, run).solve(Scaling(units), tentative):
                answers.append(answer)
            if answers and (solvers.rough or not answers[-1].inaccuracy):
                break
        if not answers:
            raise cp.SolverError("It stopped without an answer.")
        return min(answers, key=lambda answer: answer.inaccuracy)

    return solvers.first_verified(program, attempt)


def solve_once(
    program: Program, solvers: Solvers, scaling: Scaling, at_bound: Array | None
) -> Solution | None:
    """Return the verified or `TENTATIVE` optimum if one solve in these units finds it, or None."""
    solvers = solvers.suited_to(program) if at_bound is None else solvers
    loop = _RescalingLoop(program, solvers, with_sifting(solvers.first(program), at_bound))
    try:
        return loop.solve_once(scaling)
    except cp.SolverError:
        return None


def find_ray(program: Program, solvers: Solvers) -> Array | None:
    """Return a direction in which the cost is unbounded below, if one can be verified."""
    if not program.c.any():
        return None
    rays = program.rays()
    answer = solve_continuous(rays, solvers.by_default(simplex_first=True))
    if answer.status != cp.OPTIMAL or answer.x is None:
        return None
    # The cost must still fall without the noise, which a step along the ray would magnify.
    assert answer.is_noise is not None
    ray = np.where(answer.is_noise, 0.0, answer.x)
    violation = rays.cones.violation(rays.A @ ray + rays.b, abs(rays.A) @ np.abs(ray))
    return ray if violation <= _ROUGH_FACTOR * tol.FEASIBILITY else None


def unbounded_along(ray: Array, feasible: Solution) -> Solution:
    """Return the solution of a program that has a ray, given that of its feasibility problem."""
    if feasible.x is None:
        return feasible
    status = cp.UNBOUNDED if feasible.status == cp.OPTIMAL else cp.UNBOUNDED_INACCURATE
    return replace(feasible, status=status, value=-math.inf, y=None, ray=ray, bound=None)


class _RescalingLoop:
    """Steps 2 to 4 for one solver and one program."""

    def __init__(self, program: Program, solvers: Solvers, run: Run) -> None:
        self._program, self._solvers, self._run = program, solvers, run
        self._bounds = program.bounds()[:2]
        self._best: Solution | None = None
        self._is_feasible = False  # some attempt found a feasible point
        self._is_coarse = False  # the last attempt's units were far too large
        self._least_cost_term = 0.0  # as first seen in good units

    @property
    def _verified(self) -> Solution | None:
        return None if self._best is None or self._best.inaccuracy else self._best

    @property
    def _tentative(self) -> Solution | None:
        if self._best is None or self._best.inaccuracy > _ROUGH_FACTOR:
            return None
        return replace(self._best, status=TENTATIVE, inaccuracy=0.0)

    def solve_once(self, scaling: Scaling) -> Solution | None:
        scaled = Scaled(self._program, scaling)
        reply = self._run(scaled.program, skip_refinement=True)
        if reply.x is None or reply.status == cp.USER_LIMIT:
            return None
        is_final = self._verify(scaled, reply, may_centre=False) is None and not self._is_coarse
        return self._verified if is_final and reply.status == cp.OPTIMAL else self._tentative

    def _run_and_decide(self, program: Program) -> Reply:
        """Solve, and settle "infeasible or unbounded": without a cost it can only be the first."""
        reply = self._run(program)
        if reply.status != UNDECIDED:
            return reply
        is_infeasible = self._run(program.without_cost()).status in (cp.INFEASIBLE, UNDECIDED)
        return replace(reply, status=cp.INFEASIBLE) if is_infeasible else reply

    def solve(self, scaling: Scaling, tentative: bool) -> Solution | None:
        """Return the best answer from this first scaling, or None if the solver gave none."""
        program = self._program
        claims: list[Reply] = []  # the replies without a point
        points = 0
        is_proven, certificate = False, None
        for _ in range(_ATTEMPTS):
            scaled = Scaled(program, scaling)
            reply = self._run_and_decide(scaled.program)
            if reply.status == cp.USER_LIMIT:
                return self._verified or Solution(cp.USER_LIMIT, stats=reply.stats)
            if reply.x is not None:  # the claim is an optimum
                x = scaled.point(reply.x)
                if certificate is not None and not contradicts(program, x, certificate):
                    return Solution(cp.INFEASIBLE, stats=reply.stats)
                is_proven, certificate = False, None
                points += 1
                better = self._verify(scaled, reply, may_centre=points > 1)
                if better is None:
                    break
                if tentative and self._tentative:
                    return self._tentative
                scaling = better
                continue
            if self._verified:
                break
            earlier = [claim.status for claim in claims]
            claims.append(reply)
            if reply.status in (*UNBOUNDED, UNDECIDED):  # from a ray or a dropped bound
                is_first = not set(earlier) & {*UNBOUNDED, UNDECIDED}
                ray = find_ray(program, self._solvers) if is_first else None
                if ray is not None:
                    feasible = solve_continuous(program.without_cost(), self._solvers.by_default())
                    return replace(unbounded_along(ray, feasible), stats=reply.stats)
                if scaled.nearest_dropped:
                    scaling = scaling.widened(scaled.nearest_dropped)
                    continue
                if reply.status == UNDECIDED:  # and it has no ray
                    claims[-1] = reply = replace(reply, status=cp.INFEASIBLE)
            if reply.status in INFEASIBLE:  # this needs a certificate
                ray = None if reply.y is None else scaled.duals(reply.y)
                if not is_proven and not self._is_feasible:
                    certificate = None if ray is None else verified_certificate(program, ray)
                    is_proven = certificate is not None or self._default_solvers_certify()
                # In units that are too small a far solution looks like none, so ask twice.
                is_repeated = self._solvers.rough or set(earlier) & {*INFEASIBLE}
                if is_proven and is_repeated:
                    return Solution(cp.INFEASIBLE, stats=reply.stats)
                if not is_proven and ray is not None:
                    needed = escape_distances(program, ray)
                    scaling = Scaling(np.maximum(scaling.units, needed), scaling.origin)
            if len(claims) > 2:
                break
            scaling = scaling.widened(_WIDENING)
        return _unverified(claims) if self._best is None else self._best

    def _verify(self, scaled: Scaled, reply: Reply, *, may_centre: bool) -> Scaling | None:
        """Keep the reply's point if it is the best so far.

        Return the scaling in which to solve again, or None if the point is good enough.
        """
        assert reply.x is not None
        x = np.clip(scaled.point(reply.x), *self._bounds)
        y = self._duals(scaled, reply)
        residuals = Residuals(self._program, x, y, scaled.units)
        is_feasible = residuals.violation <= tol.FEASIBILITY
        if residuals.dual_fails.any():
            other = Residuals(self._program, x, residuals.without_small_duals(), scaled.units)
            residuals = residuals if other.dual_fails.any() else other
        self._is_feasible |= is_feasible
        self._is_coarse = bool((scaled.units > _WIDENING * residuals.sizes).any())
        if residuals.is_well_scaled and not self._least_cost_term:
            self._least_cost_term = residuals.least_cost_term
        # A cost near 0 is pursued down to rounding, but passes at a solver's accuracy.
        floors = np.array([tol.NOISE, ZERO_COST]) * self._least_cost_term
        sizes = np.maximum(residuals.cost_size, floors)
        with np.errstate(divide="ignore"):
            strict_gap, gap = residuals.gap / sizes if residuals.gap else (0.0, 0.0)
        size = residuals.cost_scale(self._least_cost_term)
        cost = self._program.cost(x)
        answer = Solution(cp.OPTIMAL, cost, x, y, cost_scale=size, stats=reply.stats)
        answer = replace(answer, noise=tol.NOISE * scaled.units, is_noise=residuals.is_noise)
        answer = replace(answer, scaling=residuals.centred(size))
        answer = self._graded(answer, residuals.violation, gap)

        had_passed = self._verified is not None
        if self._best is None or answer.inaccuracy <= self._best.inaccuracy:
            self._best = answer
        is_accurate = strict_gap <= tol.OPTIMALITY and not residuals.dual_fails.any()
        if had_passed or (not answer.inaccuracy and (is_accurate or self._solvers.rough)):
            return None
        if residuals.is_well_scaled or (may_centre and is_feasible):
            return residuals.centred(100 * residuals.gap)
        return residuals.rescaled()

    def _graded(self, answer: Solution, violation: float, gap: float) -> Solution:
        """Return the answer, marked as inaccurate if a relative residual is too large."""
        errors = np.nan_to_num([violation / tol.FEASIBILITY, gap / tol.OPTIMALITY], nan=np.inf)
        # Of points that are far from verified, the most nearly feasible one ranks first.
        most = _UNPROVEN / 2 * (1 + np.fmin(violation, 0.5))
        error = min(errors.max() / (_ROUGH_FACTOR if self._solvers.rough else 1), most)
        if error <= 1:
            return answer
        note = (
            f"The solver's answer could not be verified: its relative residuals are "
            f"{violation:.1g} in the constraints and {gap:.1g} in the objective."
        )
        return replace(answer, status=cp.OPTIMAL_INACCURATE, inaccuracy=error, note=note)

    def _duals(self, scaled: Scaled, reply: Reply) -> Array:
        """Return the duals with which to verify a reply's point, (rows,).

        If the solver gave none, the default solvers do: any optimal duals certify any optimum.
        """
        program, y = self._program, None
        if program.c.any() or program.P is not None:
            if reply.y is not None and (np.abs(reply.y) < _DIVERGED).all():
                y = scaled.duals(reply.y)
                y[program.cones.nonneg & (y < 0)] = 0.0
            elif self._solvers.name is not None:
                y = solve_continuous(program, self._solvers.by_default()).y
        return np.zeros(len(program.b)) if y is None else y

    def _default_solvers_certify(self) -> bool:
        """Tell whether the default solvers prove infeasibility, if the user's solver did not."""
        if self._solvers.name is None:
            return False
        answer = solve_continuous(self._program.without_cost(), self._solvers.by_default())
        return bool(answer.status == cp.INFEASIBLE)


def _unverified(claims: list[Reply]) -> Solution | None:
    """Return the first claim of infeasibility or unboundedness, marked as inaccurate."""
    for claim in claims:
        for (claimed, status), value in ((INFEASIBLE, math.inf), (UNBOUNDED, -math.inf)):
            if claim.status in (claimed, status):
                note = (
                    f"The solver reported that the program is {claimed}, but its certificate "
                    "could not be verified."
                )
                return Solution(status, value, inaccuracy=_UNPROVEN, note=note, stats=claim.stats)
    return None
