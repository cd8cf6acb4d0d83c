"""`solve`: run a method, check its answer on the data, and hand it to the user's problem."""

import math
import time
import weakref
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdcc import _cvxpy
from cvxdcc._arguments import positive_number
from cvxdcc.atoms.rebuild import chance_constraints
from cvxdcc.engine.checking import checked, checked_as_normal, unsafe
from cvxdcc.engine.model import Model, check_problem
from cvxdcc.engine.session import Outcome, Session
from cvxdcc.engine.solvers import INFEASIBLE, UNBOUNDED, Solvers
from cvxdcc.errors import InputError, SolveError, warn
from cvxdcc.methods.convex import solve_restricted
from cvxdcc.methods.registry import METHODS, Method, method_named
from cvxdcc.solving.rescale import Rescaled, awkward_parameter, needs_rescaling
from cvxdcc.solving.result import Result

# Where each problem's last solve ended, in the solver's units: the centre of its next working set.
_last_point: "weakref.WeakKeyDictionary[cp.Problem, list[Any]]" = weakref.WeakKeyDictionary()


def solve(
    problem: cp.Problem,
    method: str = "cvar",
    *,
    solver: str | None = None,
    time_limit: float | None = None,
    verbose: bool = False,
    **options: Any,
) -> Result:
    """Solve a problem with chance constraints, and check the answer against the data.

    As ``problem.solve()`` does, it sets the variables, the duals, ``problem.status`` and
    ``problem.value``. After an error or Ctrl-C they are as they were.

    Parameters
    ----------
    problem : cvxpy.Problem
        A DCP problem, with any of cvxdcc's atoms in it.
    method : str, default "cvar"
        One of "cvar", "refine", "mip", "scenario", "bonferroni", "bernstein" and "gaussian".
    solver : str, optional
        A CVXPY solver. By default Clarabel, or HiGHS with integer variables; if that one fails,
        another installed one is tried.
    time_limit : float, optional
        Seconds for the whole call. At the limit the status is "user_limit", and the variables
        hold the best checked decision, or None.
    verbose : bool, default False
        Print a line for each round.
    **options
        The method's own (``big_m`` for "mip", ``swaps`` for "refine"). The rest go to the solver.

    Returns
    -------
    Result

    Examples
    --------
    >>> demand = dcc.RandomParameter(np.arange(1, 101))
    >>> stock = cp.Variable()
    >>> problem = cp.Problem(cp.Minimize(stock), [dcc.prob(demand <= stock) >= 0.95])
    >>> for method in ("cvar", "mip"):
    ...     print(method, round(dcc.solve(problem, method).value, 4))
    cvar 98.0
    mip 95.0
    """
    start = time.perf_counter()
    chosen = method_named(method)
    own = chosen.take_options(options)
    _check_options(method, options)
    seconds = math.inf if time_limit is None else positive_number(time_limit, "time_limit")
    check_problem(problem)
    solvers = Solvers(solver, options, start + seconds, verbose, simplex_first=_is_awkward(problem))
    with _cvxpy.restoring(problem.variables(), problem.constraints, always=False):
        outcome, session = _solve_in_good_units(problem, chosen, solvers, own)
        result = _result(problem, outcome, session, method)
    _cvxpy.publish(problem, result.status, result.value, outcome.stats)
    return replace(result, seconds=time.perf_counter() - start)


def _is_awkward(problem: cp.Problem) -> bool:
    parameter = awkward_parameter(problem)
    if parameter is not None:
        warn(
            f"The values of {parameter} are over a million times the spread of one of its columns, "
            "which is more than solvers resolve: the decision is checked, but may not be the best. "
            "Subtract any large offset, and give the columns units of a similar size."
        )
    return parameter is not None


def _solve_in_good_units(
    problem: cp.Problem, method: Method, solvers: Solvers, own: dict[str, Any]
) -> tuple[Outcome, Session]:
    """Solve the problem or its rescaled twin, and set the problem's variables and duals."""
    if needs_rescaling(problem):
        twin = Rescaled(problem)
        session = Session(Model(twin.problem), solvers, cost_unit=twin.cost_unit)
        try:
            outcome = _run(method, session, own, problem)
        except SolveError:
            if twin.is_thorough:
                raise
        else:
            if outcome.found or twin.is_thorough:
                twin.carry_back()
                return outcome, session
    session = Session(Model(problem), solvers)
    return _run(method, session, own, problem), session


def _check_options(method: str, options: dict[str, Any]) -> None:
    for name, other in METHODS.items():
        for option in other.take_options(dict(options)):
            raise InputError(f"{option}= is an option of method={name!r}, not of {method!r}.")


def _run(method: Method, session: Session, own: dict[str, Any], problem: cp.Problem) -> Outcome:
    if method.search is not None:
        outcome = checked(method.search(session, **own), session)
    else:
        assert method.restrict is not None
        last = _last_point.get(problem)
        session.go_to(last)
        outcome = solve_restricted(session, method.restrict, warm=last is not None)
        outcome = (checked_as_normal if method.assumes_normal else checked)(outcome, session)
    if method.formulate is None:
        outcome.bound = None  # the solver's bound was on a surrogate
    if outcome.point is not None:
        _last_point[problem] = outcome.point
    _hand_over(outcome, session)
    return outcome


def _hand_over(outcome: Outcome, session: Session) -> None:
    """Set the variables and duals of the model's problem."""
    model = session.model
    for variable in model.problem.variables():  # so that the atoms' own have values too
        _cvxpy.store(variable, np.zeros(variable.shape) if outcome.found else None)
    session.go_to(outcome.point)
    for constraint in model.problem.constraints:
        duals = outcome.duals.get(constraint.id)
        if constraint.id in model.limits_of and outcome.prices is not None:
            prices = np.take(outcome.prices, model.limits_of[constraint.id])
            duals = None if np.isnan(prices).any() else [prices.reshape(constraint.shape)[()]]
        _cvxpy.store_duals(constraint, duals)


def _result(problem: cp.Problem, outcome: Outcome, session: Session, method: str) -> Result:
    sense, note, value = session.model.sense, outcome.note, None
    constraints = chance_constraints(problem) if outcome.found else []
    if outcome.found:
        value = float(problem.objective.value)
    elif outcome.status in (*INFEASIBLE, *UNBOUNDED):
        value = sense * (math.inf if outcome.status in INFEASIBLE else -math.inf)
    if outcome.status in INFEASIBLE:
        note = f"{note} dcc.diagnose(problem) looks for the cause.".strip()
    bound = None if outcome.bound is None else session.as_objective(outcome.bound)
    reports = [constraint.report() for constraint in constraints]
    fails = [c for c, r in zip(constraints, reports, strict=True) if not r.satisfied]
    exempt = METHODS[method].assumes_normal  # its draws may miss what the distribution meets
    if outcome.status == cp.OPTIMAL and fails and not exempt:  # seen only in the original units
        outcome = unsafe(outcome, f"The solver's answer violates {fails[0]}. Try another solver.")
        note = outcome.note
    return Result(
        outcome.status, value, bound, method, 0.0, reports, list(map(str, constraints)), note
    )
