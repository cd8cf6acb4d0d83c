"""Calling a solver on a plain problem: which one, for how long, and what its answer means."""

import copy
import functools
import math
import time
import warnings
from dataclasses import dataclass, field, replace
from typing import Any

import cvxpy as cp
import highspy

from cvxdcc import _cvxpy
from cvxdcc.errors import SolveError, UsageError

SOLVED = (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
INFEASIBLE = (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE)
UNBOUNDED = (cp.UNBOUNDED, cp.UNBOUNDED_INACCURATE)
_UNDECIDED = "infeasible_or_unbounded"

# Accurate solvers come first. CVXPY's own choice for a QP or an SDP is a first-order one.
_CONTINUOUS = ("CLARABEL", "HIGHS", "ECOS", "MOSEK", "GUROBI", "OSQP", "SCS")
_INTEGER = ("HIGHS", "SCIP", "GUROBI", "CPLEX", "MOSEK", "COPT", "XPRESS", "SCIPY")

# The keyword that sets a time limit in seconds, and the dictionary that it goes in, if any.
_TIME_LIMIT = {
    "CLARABEL": (None, "time_limit"),
    "HIGHS": (None, "time_limit"),
    "OSQP": (None, "time_limit"),
    "SCS": (None, "time_limit_secs"),
    "SCIP": ("scip_params", "limits/time"),
    "SCIPY": ("scipy_options", "time_limit"),
    "GUROBI": (None, "TimeLimit"),
    "COPT": (None, "TimeLimit"),
    "CPLEX": ("cplex_params", "timelimit"),
    "MOSEK": ("mosek_params", "MSK_DPAR_OPTIMIZER_MAX_TIME"),
    "XPRESS": (None, "maxtime"),
    "CBC": (None, "maximumSeconds"),
}

# By default these stop within 0.01% of the optimum, and "exact" should mean more than that.
_EXACT: dict[str, dict[str, Any]] = {
    "HIGHS": {"mip_rel_gap": 1e-7, "mip_abs_gap": 1e-10},
    "SCIPY": {"scipy_options": {"mip_rel_gap": 1e-7}},
    "GUROBI": {"MIPGap": 1e-7},
}

# HiGHS spends most of its time on small models looking for solutions, by solving sub-problems.
# That is wasted where a good one is known, or where few variables are integer.
_FEW_INTEGERS = 100
_LEAN_HIGHS = {
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_allow_restart": False,
    "mip_allow_cut_separation_at_nodes": False,
    "mip_pscost_minreliable": 2,
}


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
        ours = self._for_integers(problem, key) if integer else {}
        if problem.parameters():
            ours["ignore_dpp"] = True  # compiling for later solves does not pay in a single one
        if key == "HIGHS" and self.simplex_first:
            ours["dual_feasibility_tolerance"] = 1e-10
        options = ours | options
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the status says what CVXPY's warnings would
            if self.deadline < math.inf:
                options = self._timed(problem, name, key, options)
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
        if status == cp.OPTIMAL_INACCURATE and _stopped_early(key, stats, self.seconds_left()):
            status = cp.USER_LIMIT
        found = status in SOLVED or (status == cp.USER_LIMIT and integer and _has_point(key, stats))
        return Answer(status, found, _bound(key, stats) if integer else None, stats)

    def _feasible(self, constraints: list[cp.Constraint], name: Any) -> Answer:
        return replace(self, cutoff=None)._attempt(
            cp.Problem(cp.Minimize(0), constraints), name, {}
        )

    def _for_integers(self, problem: cp.Problem, name: str) -> dict[str, Any]:
        options = copy.deepcopy(_EXACT.get(name, {}))
        if name == "HIGHS":
            integers = sum(v.size for v in problem.variables() if _cvxpy.is_integer(v))
            if self.exact or integers <= _FEW_INTEGERS:
                options |= _lean_highs()
            if self.cutoff is not None:
                options["objective_bound"] = self.cutoff
        return options

    def _timed(self, problem: cp.Problem, name: Any, key: str, options: dict[str, Any]) -> Any:
        if key not in _TIME_LIMIT:
            return options  # such a solver is stopped only between solves
        group, keyword = _TIME_LIMIT[key]
        limit = {keyword: max(self.seconds_left(), 1e-3)}
        return options | (limit if group is None else {group: options.get(group, {}) | limit})


@functools.cache
def _lean_highs() -> dict[str, Any]:
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    accepted = highspy.HighsStatus.kOk  # older releases lack some of the options
    return {k: v for k, v in _LEAN_HIGHS.items() if highs.setOptionValue(k, v) == accepted}


def _never_started(error: Exception) -> bool:
    return "not installed" in str(error) or "cannot solve" in str(error)


def _stopped_early(name: str, stats: Any, seconds_left: float) -> bool:
    return seconds_left <= 0 or (
        name == "SCIP" and "limit" in stats.extra_stats["model"].getStatus()
    )


def _has_point(name: str, stats: Any) -> bool:
    # Without an incumbent HiGHS still hands back a vector, of zeros.
    return name != "HIGHS" or stats.extra_stats.primal_solution_status == 2


def _bound(name: str, stats: Any) -> float | None:
    extra = stats.extra_stats
    if name == "HIGHS":
        bound = extra.mip_dual_bound
    elif name == "SCIP":
        bound = extra["model"].getDualbound()
    elif name == "SCIPY":
        bound = (extra or {}).get("mip_dual_bound", math.inf)
    else:
        return None
    return float(bound) if abs(bound) < 1e19 else None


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
