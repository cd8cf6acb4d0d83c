"""Having CVXPY compile a problem to matrices, and read a solution of them back."""

from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL
from scipy import sparse

from cvxdcc._arguments import Array
from cvxdcc._cvxpy.notes import forget_canonical_form
from cvxdcc._cvxpy.state import restoring, store
from cvxdcc._cvxpy.trees import check_exponent, walk


class _AnyCone(CLARABEL):
    """A custom solver that is only compiled for: Clarabel's format, with integers allowed."""

    MIP_CAPABLE = True
    MI_SUPPORTED_CONSTRAINTS = SUPPORTED_CONSTRAINTS = CLARABEL.SUPPORTED_CONSTRAINTS

    def name(self) -> str:
        # Not CVXPY's spelling, which a custom solver may not take; yet `perspective` looks it up.
        return "Clarabel"


class _NoPowerCone(_AnyCone):
    """Given power cones, CVXPY warns of each power that it writes with second-order ones."""

    MI_SUPPORTED_CONSTRAINTS = SUPPORTED_CONSTRAINTS = [
        cone for cone in CLARABEL.SUPPORTED_CONSTRAINTS if "Pow" not in cone.__name__
    ]


@dataclass(frozen=True, eq=False)
class Matrices:
    """Minimise ½·xᵀPx + c·x + offset subject to Ax + b in the cones that `dims` lists."""

    A: sparse.csr_array
    b: Array
    c: Array
    P: sparse.csr_array | None
    offset: float
    dims: Any  # zero, nonneg, soc, psd, exp, p3d and pnd, in the order of the rows
    integers: Array
    booleans: Array
    first_column: dict[int, int]  # by id, for the variables that have no attributes
    _problem: cp.Problem
    _way_back: tuple[Any, Any]
    _settings: dict[str, Any]

    def refilled(self) -> "Matrices":
        """Return them at the parameters' present values. Under DPP that compiles nothing."""
        matrices = _compiled(self._problem, self._settings)
        if self._settings["ignore_dpp"]:
            forget_compilation(self._problem)
        return matrices

    def write(self, x: Array, y: Array) -> None:
        """Set the problem's variables and duals."""
        solved = SimpleNamespace(status="Solved", x=x, z=y, obj_val=0.0, solve_time=0, iterations=0)
        chain, inverse = self._way_back
        _write(self._problem, chain.invert(solved, inverse))


def forget_compilation(problem: cp.Problem) -> None:
    """Drop the canonical forms that CVXPY has cached on a problem's variables and parameters."""
    for leaf in (*problem.variables(), *problem.parameters()):
        forget_canonical_form(leaf)


def to_matrices(problem: cp.Problem) -> Matrices:
    forget_compilation(problem)  # it may be a deep copy itself
    atoms = {atom.__name__ for atom in problem.atoms()}
    if problem.parameters() and atoms & {"Power", "PowerApprox"}:
        for part in (problem.objective, *problem.constraints):
            for node in walk(part):
                check_exponent(node)
    powers = {"Power", "Pnorm", "GeoMean"}
    needs_powers = atoms & powers or any("Pow" in type(c).__name__ for c in problem.constraints)
    approximates = atoms & {f"{name}Approx" for name in powers}
    target = _NoPowerCone() if approximates and not needs_powers else _AnyCone()
    settings = {"ignore_dpp": not problem.is_dpp(), "canon_backend": _backend(problem)}
    matrices = _compiled(problem, settings | {"solver": target})
    forget_compilation(problem)
    return matrices


def _compiled(problem: cp.Problem, settings: dict[str, Any]) -> Matrices:
    variables = problem.variables()
    with restoring(variables, []):
        for variable in variables:  # some atoms fail as they pass old values on
            store(variable, None)
        data, chain, inverse = problem.get_problem_data(**settings, solver_opts={})
    whole = data["param_prob"].x
    return Matrices(
        sparse.csr_array(-data["A"]),
        np.array(data["b"], dtype=float),
        np.array(data["c"], dtype=float),
        sparse.csr_array(data["P"]) if "P" in data else None,
        float(inverse[-1]["offset"]),
        data["dims"],
        np.array(whole.integer_idx, dtype=int).ravel(),
        np.array(whole.boolean_idx, dtype=int).ravel(),
        data["param_prob"].var_id_to_col,
        problem,
        (chain, inverse),
        settings,
    )


def solve_quietly(
    problem: cp.Problem, solver: Any, options: dict[str, Any], verbose: bool
) -> tuple[str, Any, Any]:
    """Solve as `Problem.solve` does, but leave it to the status to say what would be a warning.

    Return the status, the statistics, and the solver's own model if CVXPY lets go of it.
    """
    data, chain, inverse = problem.get_problem_data(
        solver, canon_backend=_backend(problem), solver_opts=options
    )
    raw = chain.solve_via_data(problem, data, False, verbose, options)
    solution = chain.invert(raw, inverse)
    if solution.primal_vars:
        _write(problem, solution)
    stats = cp.problems.problem.SolverStats.from_dict(solution.attr, chain.solver.name())
    return solution.status, stats, raw.get("model") if isinstance(raw, dict) else None


def _backend(problem: cp.Problem) -> str | None:
    """Name the back end that CVXPY would fall back on with a warning."""
    return None if problem._supports_cpp() and problem._max_ndim() <= 2 else cp.SCIPY_CANON_BACKEND


def _write(problem: cp.Problem, solution: Any) -> None:
    for variable in problem.variables():
        store(variable, solution.primal_vars[variable.id])
    for constraint in problem.constraints:
        if constraint.id in (solution.dual_vars or {}):
            constraint.save_dual_value(solution.dual_vars[constraint.id])
