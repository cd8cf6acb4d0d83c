"""Where the solvers that are reached through CVXPY differ, in one table."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Dialect:
    """Options are paths into the keywords of `Problem.solve`, which may hold dictionaries."""

    time_limit: tuple[str, ...] = ()  # without one, a solver is stopped only between solves
    accurate: dict[str, Any] = field(default_factory=dict)  # for continuous programs
    exact: dict[str, Any] = field(default_factory=dict)  # for mixed-integer ones
    bound: Callable[[Any], Any] = lambda extra: None  # reads it from the extra statistics
    hit_limit: Callable[[Any], bool] = lambda extra: False  # where the status does not say so
    gives_duals: bool = True
    proves: bool = True  # whether its "optimal" and "infeasible" settle a mixed-integer program


DIALECTS = {
    "CBC": Dialect(("maximumSeconds",), gives_duals=False),
    "COPT": Dialect(("TimeLimit",)),
    "CPLEX": Dialect(("cplex_params", "timelimit")),
    "ECOS": Dialect(accurate={"abstol": 1e-9, "reltol": 1e-9, "feastol": 1e-9}),
    "ECOS_BB": Dialect(proves=False),
    "GUROBI": Dialect(("TimeLimit",), exact={"MIPGap": 1e-7}),
    "HIGHS": Dialect(("time_limit",)),
    "MOSEK": Dialect(("mosek_params", "MSK_DPAR_OPTIMIZER_MAX_TIME")),
    "OSQP": Dialect(("time_limit",), {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iter": 50_000}),
    "SCIP": Dialect(
        ("scip_params", "limits/time"),
        bound=lambda extra: extra["model"].getDualbound(),
        hit_limit=lambda extra: "limit" in extra.get("scip_status", ""),
        gives_duals=False,
    ),
    "SCIPY": Dialect(
        ("scipy_options", "time_limit"),
        {"scipy_options": {"method": "highs"}},
        {"scipy_options": {"method": "highs", "mip_rel_gap": 1e-7}},
        bound=lambda extra: extra.get("mip_dual_bound"),
    ),
    "SCS": Dialect(("time_limit_secs",), {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iters": 10_000}),
    "XPRESS": Dialect(("maxtime",)),
}


def merged(ours: dict[str, Any], theirs: dict[str, Any]) -> dict[str, Any]:
    """Return a new set of options in which `theirs` win, inside nested dictionaries too."""
    options = {}
    for name, value in (ours | theirs).items():
        is_nested = isinstance(value, dict)
        options[name] = merged(ours.get(name, {}), value) if is_nested and name in ours else value
    return {name: dict(v) if isinstance(v, dict) else v for name, v in options.items()}
