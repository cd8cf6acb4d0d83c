"""`validate`: how the present decision fares on new observations."""

from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd
from scipy.special import betaincinv

from cvxdcc._arguments import fraction
from cvxdcc.analysis.new_data import new_scenarios
from cvxdcc.atoms.chance_constraint import ChanceConstraint
from cvxdcc.atoms.rebuild import chance_constraints
from cvxdcc.errors import InputError
from cvxdcc.losses.compiler import Observed
from cvxdcc.losses.form import Form
from cvxdcc.losses.random_parameter import RandomParameter, random_parameters
from cvxdcc.losses.scenarios import Scenarios


def validate(
    problem: cp.Problem, data: Mapping[RandomParameter, Any], *, confidence: float = 0.95
) -> pd.DataFrame:
    """Count the present decision's violations on new observations, and bound its true risk.

    The bound assumes independent rows from the true distribution, not used to make the decision.

    Parameters
    ----------
    problem : cvxpy.Problem
        Its variables hold the decision.
    data : mapping
        New observations for each `RandomParameter`. Labelled columns are matched by name. A
        distribution stands for 100,000 draws from it, the same in every call.
    confidence : float, default 0.95
        Of each row's bound.

    Returns
    -------
    pandas.DataFrame
        A row for each chance constraint, or each entry with ``each=True``: `alpha`, `n`,
        `violations`, `risk`, the Clopper–Pearson bound `upper`, and `certified` (upper ≤ alpha).

    Examples
    --------
    >>> demand = dcc.RandomParameter(np.arange(1, 101), name="demand")
    >>> stock = cp.Variable(name="stock", value=98.0)
    >>> problem = cp.Problem(cp.Minimize(stock), [dcc.prob(demand <= stock) >= 0.95])
    >>> dcc.validate(problem, {demand: np.linspace(0, 100, 500)}).round(3).iloc[0].to_dict()
    {'alpha': 0.05, 'n': 500, 'violations': 10, 'risk': 0.02, 'upper': 0.034, 'certified': True}
    """
    confidence = fraction(confidence, "confidence")
    constraints = to_certify(problem)
    scenarios = new_scenarios(problem, data)
    return validation_table(constraints, [scenarios[c.id] for c in constraints], confidence)


def to_certify(problem: cp.Problem) -> list[ChanceConstraint]:
    constraints = chance_constraints(problem)
    if not constraints:
        raise InputError(
            "The problem has no chance constraint to test. Write a limit on value_at_risk(loss, "
            "alpha) as dcc.prob(loss <= limit) >= 1 - alpha."
        )
    return constraints


def validation_table(
    constraints: list[ChanceConstraint], scenarios: list[Scenarios], confidence: float
) -> pd.DataFrame:
    tables = []
    for constraint, new in zip(constraints, scenarios, strict=True):
        n, violations = new.count, constraint.violated(new).sum(axis=0)
        alpha = np.ravel(constraint.alpha)
        upper = np.where(
            violations < n,
            betaincinv(violations + 1, np.maximum(n - violations, 1), confidence),
            1.0,
        )
        columns = {"alpha": alpha, "n": n, "violations": violations, "risk": violations / n}
        columns |= {"upper": upper, "certified": upper <= alpha}
        tables.append(pd.DataFrame(columns, pd.Index(_entry_names(constraint), name="constraint")))
    return pd.concat(tables)


def _entry_names(constraint: ChanceConstraint) -> list[str]:
    name = constraint.title()
    if not constraint.shape:
        return [name]
    labels = [", ".join(map(str, index)) for index in np.ndindex(constraint.shape)]
    form = constraint.atom.loss.form
    for parameter in random_parameters(constraint.atom.tree):
        columns = parameter.observations.columns
        if columns is not None and _follows_columns(form, parameter):
            labels = list(map(str, columns))
    return [f"{name} [{label}]" for label in labels]


def _follows_columns(form: Form, parameter: RandomParameter) -> bool:
    """Tell whether entry j of a loss reads column j of the parameter, and no other."""
    terms = [
        t for t in form.terms if isinstance(t.feature, Observed) and t.feature.key == parameter.id
    ]
    return bool(terms) and form.size == parameter.size and all((t.row == t.p).all() for t in terms)
