"""Where solvers differ: how each takes its options, and how to read its answer."""

import copy
import functools
from typing import Any

import cvxpy as cp
import highspy

from cvxdcc import _cvxpy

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


def integer_options(
    name: str, problem: cp.Problem, *, lean: bool, cutoff: float | None
) -> dict[str, Any]:
    options = copy.deepcopy(_EXACT.get(name, {}))
    if name == "HIGHS":
        integers = sum(v.size for v in problem.variables() if _cvxpy.is_integer(v))
        if lean or integers <= _FEW_INTEGERS:
            options |= _lean_highs()
        if cutoff is not None:
            options["objective_bound"] = cutoff
    return options


@functools.cache
def _lean_highs() -> dict[str, Any]:
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    accepted = highspy.HighsStatus.kOk  # older releases lack some of the options
    return {k: v for k, v in _LEAN_HIGHS.items() if highs.setOptionValue(k, v) == accepted}


def with_time_limit(name: str, options: dict[str, Any], seconds: float) -> dict[str, Any]:
    if name not in _TIME_LIMIT:
        return options  # such a solver is stopped only between solves
    group, keyword = _TIME_LIMIT[name]
    limit = {keyword: seconds}
    return options | (limit if group is None else {group: options.get(group, {}) | limit})


def hit_limit(name: str, stats: Any) -> bool:
    """Tell whether an "inaccurate" answer is SCIP's word for stopping at a limit."""
    return name == "SCIP" and "limit" in (stats.extra_stats or {}).get("scip_status", "")


def has_point(name: str, stats: Any) -> bool:
    # Without an incumbent HiGHS still hands back a vector, of zeros.
    return name != "HIGHS" or stats.extra_stats.primal_solution_status == 2


def proven_bound(name: str, stats: Any) -> float | None:
    extra = stats.extra_stats
    if not extra:
        return None
    if name == "HIGHS":
        bound = extra.mip_dual_bound
    elif name == "SCIP":
        bound = extra["model"].getDualbound()
    elif name == "SCIPY":
        bound = extra.get("mip_dual_bound", float("inf"))
    else:
        return None
    return float(bound) if abs(bound) < 1e19 else None
