"""`solve`: the way from a user's problem to a `Result`.

1. Check the arguments and the problem.
2. Parse the problem into a `Model` (parsing.py), unless the last solve's is still valid (cache.py).
3. Run the method on the model. It returns an `Outcome`, which it has verified on the data.
4. Write the solution into the user's variables and dual variables (write_back.py).
5. Build the `Result`. A solution that violates one of the user's chance constraints is not called
   optimal.

`solve_silently` does these steps. `solve` adds the progress display and the warnings.
"""

import math
import time
from dataclasses import replace
from functools import partial
from typing import Any, NoReturn

import cvxpy as cp
import numpy as np

from cvxdcc import _cvxpy, tolerances as tol
from cvxdcc._arguments import Array, positive_number
from cvxdcc._progress import Iteration, Progress
from cvxdcc.atoms import RiskReport, TailAtom, chance_constraints, parts, risk_atoms
from cvxdcc.conic import INFEASIBLE, UNBOUNDED, Solvers
from cvxdcc.decomposition import Outcome
from cvxdcc.errors import InputError, LabelError, warn
from cvxdcc.losses import has_stages
from cvxdcc.methods.maximum_probability import maximise_probability
from cvxdcc.methods.registry import METHODS, WITHOUT_MIP, Method, is_two_stage_program, method_named
from cvxdcc.methods.verification import rejected
from cvxdcc.solving.cache import SolveCache
from cvxdcc.solving.decision import Decision
from cvxdcc.solving.likely_mistakes import warn_of_likely_mistakes
from cvxdcc.solving.parsing import ParsedProblem, check_method, check_problem, has_exact_method
from cvxdcc.solving.result import Result
from cvxdcc.solving.write_back import describe_ray, write_back
from cvxdcc.two_stage.second_stage import stages_in

_EVERY_STAGE = (
    "A convex approximation may need the second stage to be feasible in every scenario, whereas "
    "'refine' and 'mip' can discard some."
)
_NO_PLAN_YET = (
    "No feasible plan was found in the time allowed. Allow more time, use fewer scenarios, or put "
    "a feasible plan in the variables' .value for method='cvar' to start from."
)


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
    ``problem.value``. After an error they are as they were. Ctrl-C ends "refine", "mip" and any
    two-stage model as a time limit does, once they have a feasible decision; otherwise it too
    changes nothing. A two-stage model starts from the variables' values, if those are feasible.

    Parameters
    ----------
    problem : cvxpy.Problem
        A DCP problem, with any of cvxdcc's atoms in it.
    method : str, default "cvar"
        "mip" is exact, and "refine" is a local search. "cvar", "bonferroni", "bernstein" and
        "scenario" are conservative convex approximations, and "gaussian" assumes normal data.
    solver : str, optional
        A CVXPY solver. By default Clarabel, or HiGHS with integer variables; if that one fails,
        another installed one is tried.
    time_limit : float, optional
        Seconds for the whole call. At the limit the status is "user_limit", and the variables
        hold the best verified decision, or None.
    verbose : bool, default False
        Print a line for each iteration.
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
    options |= {"solver": solver, "time_limit": time_limit, "verbose": verbose}
    with Progress(shown=not verbose, returns_incumbent=True) as progress:
        result = solve_silently(problem, method, progress, **options)
    warn_of_likely_mistakes(problem, [method])
    if result.status.endswith("inaccurate"):
        warn(result.note)
    return result


def solve_silently(
    problem: cp.Problem,
    method: str,
    progress: Progress,
    /,
    *,
    solver: str | None = None,
    time_limit: float | None = None,
    verbose: bool = False,
    cache: SolveCache | None = None,
    **options: Any,
) -> Result:
    """Do what `solve` does, for a caller that deals with an inaccurate status itself."""
    start = time.perf_counter()
    chosen = method_named(method)
    own = chosen.take_options(options)
    _check_options(method, options)
    seconds = math.inf if time_limit is None else positive_number(time_limit, "time_limit")
    check_problem(problem)
    check_method(problem, method)
    progress.begin(method)
    solvers = Solvers(solver, options, start + seconds, verbose, progress=progress)
    cache = cache or SolveCache.of(problem)
    parsed = cache.parsed(problem, chosen)
    progress.begin(method, parsed.as_objective if chosen.search or parsed.has_stages else None)
    with _cvxpy.restoring(problem.variables(), problem.constraints, always=False):
        model = parsed.model()
        risk_constraints = [*model.risk_constraints, *filter(None, [parsed.objective_constraint])]
        for stage in (stage for c in risk_constraints for stage in stages_in(c.loss.form)):
            stage.forget()
        if parsed.objective_constraint is not None:
            outcome = maximise_probability(chosen, model, parsed.objective_constraint, solvers, own)
        elif chosen.search and not is_two_stage_program(model):  # earlier solves must not steer it
            outcome = chosen.run(model, solvers, own)
        else:
            started = replace(model, start=cache.point, values=parsed.starting_values())
            outcome = chosen.run(started, solvers, own)
            cache.point = outcome.point
        if progress.is_interrupted:
            outcome = _interrupted(outcome)
        if outcome.status == cp.UNBOUNDED:
            outcome = replace(outcome, note=describe_ray(outcome, problem))
        result = _result(parsed, outcome, write_back(outcome, parsed, model), method)
    _cvxpy.publish(problem, result.status, result.value, outcome.stats)
    advice = chosen.advice_on(risk_constraints) if outcome.found else ""
    if advice in WITHOUT_MIP and not has_exact_method(problem):
        advice = WITHOUT_MIP[advice]
    advice = advice and f"{method!r} {advice}"
    atoms = risk_atoms(*parts(problem))
    return replace(
        result,
        seconds=time.perf_counter() - start,
        advice=advice,
        iterations=_iterations(progress, parsed, outcome),
        has_chance=any(isinstance(a, TailAtom) and a.is_quantile for a in atoms),
        resolution=tol.ZERO_COST * outcome.cost_scale if result.goal is None else 0.0,
    )


def _iterations(progress: Progress, parsed: ParsedProblem, outcome: Outcome) -> Array:
    """Return the rows of `Result.history`. The last one has the outcome."""
    rows = list(progress.history)
    if outcome.found:
        bound = -math.inf if outcome.bound is None else outcome.bound
        if rows:
            bound = max(bound, rows[-1].bound)
            if abs(rows[-1].value - outcome.value) <= tol.AGREEMENT * outcome.cost_scale:
                rows.pop()  # the outcome takes its place
        rows.append(
            Iteration(progress.seconds_in_method(), min(bound, outcome.value), outcome.value)
        )
    table = np.array([[t, *map(parsed.as_objective, costs)] for t, *costs in rows]).reshape(-1, 3)
    return np.where(np.isfinite(table), table, np.nan)


def _interrupted(outcome: Outcome) -> Outcome:
    """Return the incumbent after Ctrl-C, or raise the interruption if there is none."""
    if not outcome.found or outcome.status not in (cp.OPTIMAL, cp.USER_LIMIT):
        raise KeyboardInterrupt
    note = "Interrupted: this is the best feasible decision so far."
    return outcome if outcome.status == cp.OPTIMAL else replace(outcome, note=note)


def _check_options(method: str, options: dict[str, Any]) -> None:
    """Refuse an option of another method, which would otherwise go to the solver."""
    for name, other in METHODS.items():
        for option in other.take_options(dict(options)):
            raise InputError(f"{option}= is an option of method={name!r}, not of {method!r}.")


def _result(
    parsed: ParsedProblem, outcome: Outcome, reports: list[RiskReport], name: str
) -> Result:
    """Return the result of the method `name`, without its time and advice."""
    method = METHODS[name]
    names = list(map(str, chance_constraints(parsed.problem))) if outcome.found else []
    fails = [text for text, report in zip(names, reports, strict=True) if not report.satisfied]
    # A solution that is feasible under a normal law may fail on the draws from it.
    if outcome.status == cp.OPTIMAL and fails and not method.assumes_normal:
        outcome = rejected(outcome, f"The solver's answer violates {fails[0]}. Try another solver.")
    event = parsed.objective_event
    report = event.report() if event is not None and outcome.found else None
    value = _value(parsed, outcome, report, method)
    bound = None if outcome.bound is None else parsed.as_objective(outcome.bound)
    if bound is not None and value is not None and parsed.has_stages:
        # The value is evaluated anew, and its rounding must not take it past the bound.
        bound = parsed.sense * min(parsed.sense * bound, parsed.sense * value)
    result = Result(outcome.status, value, bound, name, 0.0, reports, names, goal=report)
    decision = Decision(parsed.variables, parsed.labels)
    return replace(result, note=_note(parsed, outcome, method), decision=decision)


def _value(
    parsed: ParsedProblem, outcome: Outcome, report: RiskReport | None, method: Method
) -> float | None:
    """Return `Result.value`. If the objective is a probability, `report` is that of its event."""
    if report is not None:
        risk = report.nominal_risk if report.alpha_prime is not None else report.worst_case_risk
        is_by_law = method.assumes_normal and report.exact_risk is not None
        return parsed.as_objective(np.max(report.exact_risk if is_by_law else risk))
    if outcome.status == cp.USER_LIMIT and outcome.is_evaluated:  # another pass would overrun it
        return parsed.as_objective(outcome.value)
    if outcome.found:
        return parsed.objective_value(outcome.value)
    if outcome.status in INFEASIBLE:
        return parsed.sense * math.inf
    return -parsed.sense * math.inf if outcome.status in UNBOUNDED else None


def _note(parsed: ParsedProblem, outcome: Outcome, method: Method) -> str:
    """Return the outcome's note, with what to try next if there is no decision."""
    if outcome.status == cp.USER_LIMIT and parsed.has_stages and not outcome.found:
        return _NO_PLAN_YET
    if outcome.status not in INFEASIBLE:
        return outcome.note
    events = [parsed.objective_event, *chance_constraints(parsed.problem)]
    is_two_stage = any(has_stages(c.atom.loss.form) for c in events if c is not None)
    hint = f" {_EVERY_STAGE}" if is_two_stage and method.search is None else ""
    return f"{outcome.note}{hint} dcc.diagnose(problem) looks for the cause.".strip()


def _point_to_solve(method: str, problem: cp.Problem, *args: Any, **options: Any) -> NoReturn:
    """Answer ``problem.solve(method=...)`` for one of our methods by naming the right call."""
    raise LabelError(
        f"problem.solve() has no method {method!r}. Write dcc.solve(problem, method={method!r})."
    )


for _name in METHODS.keys() - cp.Problem.REGISTERED_SOLVE_METHODS.keys():  # else a bare KeyError
    cp.Problem.register_solve(_name, partial(_point_to_solve, _name))
