"""`transform`: the plain CVXPY problem behind a method."""

from collections.abc import Iterable
from typing import Any

import cvxpy as cp

from cvxdcc import _cvxpy
from cvxdcc._display import listing
from cvxdcc.atoms.hinge import Hinge
from cvxdcc.engine.limit import Limit
from cvxdcc.engine.model import Model, check_problem, with_present_values
from cvxdcc.engine.session import Session
from cvxdcc.engine.solvers import Solvers
from cvxdcc.errors import InputError
from cvxdcc.methods.registry import method_named


def transform(problem: cp.Problem, method: str = "cvar", **options: Any) -> cp.Problem:
    """Return a new, plain problem on the same variables, with the method's constraints in it.

    The convex methods keep following the parameters. "mip" fixes them at their present values,
    since its constants are derived from this very problem. Nothing checks the answer: `solve` does.

    Parameters
    ----------
    problem : cvxpy.Problem
        A DCP problem, with any of cvxdcc's atoms in it. It is not changed.
    method : str, default "cvar"
        Any method of `solve` but "refine", which is a sequence of problems.
    **options
        The method's own, such as ``big_m``.

    Returns
    -------
    cvxpy.Problem

    Examples
    --------
    >>> demand = dcc.RandomParameter(np.arange(1, 101))
    >>> stock = cp.Variable()
    >>> problem = cp.Problem(cp.Minimize(stock), [dcc.prob(demand <= stock) >= 0.95])
    >>> plain = dcc.transform(problem)
    >>> plain.is_lp(), f"{plain.solve():.2f}"
    (True, '98.00')
    """
    chosen = method_named(method)
    if chosen.restrict is None and chosen.formulate is None:
        raise InputError(
            f"method={method!r} is a sequence of problems, not one. "
            f"Use dcc.solve(problem, method={method!r})."
        )
    own = chosen.take_options(options)
    if options:
        raise InputError(
            f"method={method!r} has no option {listing(options)}. "
            "A solver's options go to the new problem's solve()."
        )
    live = chosen.formulate is None
    check_problem(problem, needs_values=not live)
    model = Model(problem, live=live)
    pieces: list[Any] = [model.objective, *model.constraints]
    if chosen.formulate is not None:
        with _cvxpy.restoring(problem.variables(), problem.constraints):
            pieces = [*map(with_present_values, pieces)]
            pieces += chosen.formulate(Session(model, Solvers()), **own)
    for limit in model.limits:
        if not limit.chance:
            pieces += _written_out([limit])
        elif chosen.restrict is not None:
            pieces += _written_out(chosen.restrict(limit))
    objective = cp.Minimize(pieces[0]) if model.sense > 0 else cp.Maximize(-pieces[0])
    return cp.Problem(objective, pieces[1:])


def _written_out(surrogate: Iterable[Limit | cp.Constraint]) -> list[cp.Constraint]:
    return [
        Hinge(piece.loss, piece.level, each=False).expression() <= 0
        if isinstance(piece, Limit)
        else piece
        for piece in surrogate
    ]
