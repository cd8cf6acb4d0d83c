"""Calling a solver on a plain problem: which one, for how long, and what its answer means."""

import math
import time
import warnings
from dataclasses import dataclass, field, replace
from typing import Any

import cvxpy as cp

from cvxdcc.engine import dialects
from cvxdcc.errors import SolveError, UsageError

SOLVED = (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
INFEASIBLE = (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE)
UNBOUNDED = (cp.UNBOUNDED, cp.UNBOUNDED_INACCURATE)
_UNDECIDED = "infeasible_or_unbounded"

# Accurate solvers come first. CVXPY's own choice for a QP or an SDP is a first-order one.
_CONTINUOUS = ("CLARABEL", "HIGHS", "ECOS", "MOSEK", "GUROBI", "OSQP", "SCS")
_INTEGER = ("HIGHS", "SCIP", "GUROBI", "CPLEX", "MOSEK", "COPT", "XPRESS", "SCIPY")


@dataclass(frozen=True)
class Answer:
    """A solver's verdict. `found` tells whether the variables hold a feasible point."""

    status: str
    found: bool = False
    bound: float | None = None  # on the objective, without its constant term
    stats: Any = None


@dataclass
class Solvers:
    """The user's choice of solver and its options, with the moment by which to be done."""

    name: Any = None
    options: dict[str, Any] = field(default_factory=dict)
    deadline: float = math.inf
    verbose: bool = False
    simplex_first: bool = False  # for a vertex, and for numbers of very different sizes
    exact: bool = False  # marks the program of the exact back end, whose log is worth showing
    cutoff: float | None = None  # a cost, without its constant term, that is known to be reached

    def seconds_left(self) -> float:
        return self.deadline - time.perf_counter()

    def solve(self, problem: cp.Problem) -> Answer:
        """Solve, moving on to another installed solver if a default one fails."""
        integer = problem.is_mixed_integer()
        failures: dict[str, Exception] = {}
        rough, options = None, self.options
        for name in self._defaults(problem) if self.name is None else [self.name]:
            if rough is not None and name in ("OSQP", "SCS"):
                break
            # As a last resort SCS would otherwise grind on for minutes.
            patience = {"max_iters": 10_000} if name == "SCS" and self.name is None else {}
            try:
                answer = self._attempt(problem, name, patience | options)
            except cp.SolverError as error:
                if self.seconds_left() <= 0:
                    return Answer(cp.USER_LIMIT)
                failures[str(name)] = error
                options = options if _never_started(error) else {}  # they were that solver's
                continue
            stalled = answer.status == cp.USER_LIMIT and self.seconds_left() > 0
            if not (stalled or answer.status.endswith("inaccurate")) or self.name or options:
                return answer
            rough = rough or (answer, problem.solution)
        if rough is None:
            raise SolveError(_failure(failures, integer))
        if rough[0].found:
            problem.unpack(rough[1])
        return rough[0]

    def _defaults(self, problem: cp.Problem) -> list[str]:
        if problem.is_mixed_integer():
            return list(_INTEGER)
        if not problem.objective.expr.is_pwl():  # HiGHS can cycle for ever on a hard QP
            return [name for name in _CONTINUOUS if name != "HIGHS"]
        return sorted(_CONTINUOUS, key=lambda name: self.simplex_first and name != "HIGHS")

    def _attempt(self, problem: cp.Problem, name: Any, options: dict[str, Any]) -> Answer:
        key = name.upper() if isinstance(name, str) else name.name()
        integer = problem.is_mixed_integer()
        ours = {}
        if integer:
            ours = dialects.integer_options(key, problem, lean=self.exact, cutoff=self.cutoff)
        if problem.parameters():
            ours["ignore_dpp"] = True  # compiling for later solves does not pay in a single one
        if key == "HIGHS" and self.simplex_first:
            ours["dual_feasibility_tolerance"] = 1e-10
        options = ours | options
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the status says what CVXPY's warnings would
            if self.deadline < math.inf:
                options = dialects.with_time_limit(key, options, self.seconds_left())
            if self.seconds_left() <= 0:
                return Answer(cp.USER_LIMIT)
            try:
                problem.solve(solver=name, verbose=self.verbose and self.exact, **options)
            except (TypeError, KeyError, ValueError) as error:
                refused = [option for option in self.options if option in str(error)]
                if not refused:
                    raise
                raise UsageError(
                    f"{refused[0]}= is no option of the method, and {key} refused it: {error}"
                ) from None
        status, stats = problem.status, problem.solver_stats
        if status == _UNDECIDED:
            if problem.objective.expr.is_constant():
                return Answer(cp.INFEASIBLE, stats=stats)
            answer = self._feasible(problem.constraints, name)
            return Answer(cp.UNBOUNDED if answer.found else answer.status, stats=stats)
        if status in INFEASIBLE and not problem.objective.expr.is_affine():
            # A huge curved objective can make a solver take a feasible problem for infeasible.
            domain = problem.objective.expr.domain
            if self._feasible([*problem.constraints, *domain], name).found:
                raise cp.SolverError(f"{key} took a feasible problem for infeasible.")
        was_stopped = self.seconds_left() <= 0 or dialects.hit_limit(key, stats)
        if status == cp.OPTIMAL_INACCURATE and was_stopped:
            status = cp.USER_LIMIT
        found = status in SOLVED or (
            status == cp.USER_LIMIT and integer and dialects.has_point(key, stats)
        )
        return Answer(status, found, dialects.proven_bound(key, stats) if integer else None, stats)

    def _feasible(self, constraints: list[cp.Constraint], name: Any) -> Answer:
        return replace(self, cutoff=None)._attempt(
            cp.Problem(cp.Minimize(0), constraints), name, {}
        )


def _never_started(error: Exception) -> bool:
    return "not installed" in str(error) or "cannot solve" in str(error)


def _failure(failures: dict[str, Exception], integer: bool) -> str:
    if all(map(_never_started, failures.values())):
        if integer:
            return (
                f"None of {', '.join(failures)} is installed and able to solve this mixed-integer "
                "model. HiGHS takes only linear ones; for a quadratic or second-order cone model "
                "install SCIP with `pip install pyscipopt` (the [mip] extra) and leave out solver=."
            )
        return f"{' '.join(map(str, failures.values()))} See cvxpy.installed_solvers()."
    tried = ", ".join(name for name, error in failures.items() if not _never_started(error))
    return (
        f"The solve failed on {tried}. Rescale the model to numbers near 1, or try another solver."
    )
