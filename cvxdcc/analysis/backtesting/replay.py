"""One step of a backtest: solving on past observations, and evaluating on the next periods."""

import zlib
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxdcc import _cvxpy
from cvxdcc._arguments import Array
from cvxdcc._progress import Progress
from cvxdcc.analysis.holdout import Rows, Split
from cvxdcc.analysis.out_of_sample import values_on
from cvxdcc.atoms import ChanceConstraint, RiskAtom, TailAtom, chance_constraints, objective_event
from cvxdcc.atoms.entries import Entries
from cvxdcc.atoms.nodes import own_variables, risk_atoms
from cvxdcc.atoms.rebuild import all_random_parameters, parts, with_leaves
from cvxdcc.errors import SolveError
from cvxdcc.losses import Scenarios, as_typed, random_parameters
from cvxdcc.solving import Result, sense, solve_silently
from cvxdcc.solving.cache import SolveCache


class Tracked(NamedTuple):
    """A chance or robust constraint, a probability objective or a VaR, with its violations."""

    atom: TailAtom
    constraint: ChanceConstraint | None  # None for a VaR
    has_level: bool  # a robust constraint and a probability objective have none

    @property
    def title(self) -> str:
        if self.constraint is None:
            return f"{as_typed(self.atom.tree)} <= {self.atom}"
        title = self.constraint.title()
        is_whole = self.has_level or self.atom.is_robust
        return title if is_whole else title.rsplit(" ", 2)[0]  # without ">= 0.5"

    @property
    def entries(self) -> Entries:
        return Entries.of(self.atom.tree) if self.constraint is None else self.constraint.entries

    def per_level(self, violated: Array) -> Array:
        """Reduce (periods, inequalities) to a column for each of the atom's risk levels."""
        return violated.max(axis=1, keepdims=True) if self.atom.event.joint else violated


def tracked(problem: cp.Problem) -> list[Tracked]:
    goal = objective_event(problem)
    owners = {c.atom.id: c for c in [goal, *chance_constraints(problem)] if c is not None}
    return [
        Tracked(
            atom, owners.get(atom.id), atom.is_quantile and (goal is None or atom is not goal.atom)
        )
        for atom in _distinct_atoms(problem)
        if isinstance(atom, TailAtom) and (atom.is_quantile or atom.id in owners)
    ]


def _distinct_atoms(problem: cp.Problem) -> list[RiskAtom]:
    return list({atom.id: atom for atom in risk_atoms(*parts(problem))}.values())


class Step(NamedTuple):
    """A solve, and how the decision in force did in the periods up to the next solve.

    Attributes
    ----------
    status, objective
        Those of the solve. The objective is NaN if it gave no decision.
    is_solved : bool
        Whether it gave one.
    plan : list or None
        The value of each variable in the decision in force, if there is one.
    realised : ndarray, (periods,)
        The objective under each period's observation.
    violated : list of ndarray, (periods, inequalities)
        For each `Tracked` event.
    """

    status: str
    objective: float
    is_solved: bool
    plan: list[Any] | None
    realised: Array
    violated: list[Array]


@dataclass
class Replay:
    """The user's problem, with what is needed to solve it for any period."""

    problem: cp.Problem
    count: int  # of the observations
    method: str
    time_limit: float | None
    cache: SolveCache = field(default_factory=SolveCache)  # compiles the deterministic part once

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"cache": SolveCache()}

    @property
    def variables(self) -> list[cp.Variable]:
        return own_variables(*parts(self.problem))

    def step(
        self, rows: Rows, plan: list[Any] | None, levels: list[Array] | None = None
    ) -> tuple[Step, Result | None]:
        """Solve, and evaluate the decision. If there is none, evaluate `plan` and give no result.

        `levels` replaces the risk level of each `Tracked` event.
        """
        period = _Period(self.problem, self.count, rows, levels)
        try:
            options: dict[str, Any] = {"time_limit": self.time_limit, "cache": self.cache}
            result = solve_silently(period.problem, self.method, Progress.current(), **options)
        except SolveError:
            return self._kept(period, plan, cp.SOLVER_ERROR), None
        if result.value is None or any(result.decision[v] is None for v in self.variables):
            return self._kept(period, plan, result.status), None
        plan = _cvxpy.present_values(self.variables)
        return Step(result.status, result.value, True, plan, *period.evaluated()), result

    def with_plan(self, step: Step, rows: Rows, plan: list[Any] | None) -> Step:
        """Evaluate an earlier decision in a step whose solve gave none."""
        return self._kept(_Period(self.problem, self.count, rows, None), plan, step.status)

    def _kept(self, period: "_Period", plan: list[Any] | None, status: str) -> Step:
        if plan is None:  # having no decision counts as a violation
            failed = [np.ones((period.length, t.atom.loss.size), bool) for t in period.tracked]
            return Step(status, np.nan, False, None, np.full(period.length, np.nan), failed)
        for variable, value in zip(self.variables, plan, strict=True):
            _cvxpy.store(variable, value.copy())
        return Step(status, np.nan, False, plan, *period.evaluated())


class _Period:
    """The problem on the training observations, and each atom's scenarios in the next periods."""

    def __init__(
        self, problem: cp.Problem, count: int, rows: Rows, levels: list[Array] | None
    ) -> None:
        parameters = all_random_parameters(problem)
        # Draws depend only on the user's seeds and the period, wherever the period is run.
        seeds = [zlib.crc32(p.stream.encode()) for p in parameters if p.stream is not None]
        rng = np.random.default_rng([rows.held_out[0], *seeds])
        split = Split.of(problem, {count: rows}, rng, is_forecast=True)
        changes = zip(tracked(problem), levels or [], strict=False)
        self.problem = with_leaves(
            problem, split.training, {t.atom.id: {"alpha": a} for t, a in changes if t.has_level}
        )
        self.tracked, self.length = tracked(self.problem), len(rows.held_out)
        tables = split.tables(parameters, self.length, rng)
        self._scenarios = {
            atom.id: Scenarios.equally_likely(
                {p.data_id: tables[p.data_id] for p in random_parameters(atom.tree)}
            )
            for atom in _distinct_atoms(self.problem)
        }

    def evaluated(self) -> tuple[Array, list[Array]]:
        """Return `Step.realised` and `Step.violated` at the variables' present values."""
        violated = []
        for atom, constraint, _ in self.tracked:
            loss = atom.loss.shifted(-np.ravel(atom.value)) if constraint is None else atom.loss
            violated.append(loss.violated(each=True, on=self._scenarios[atom.id]))
        if objective_event(self.problem) is not None:
            has_failed = violated[0].max(axis=1)
            return 1.0 * (has_failed if sense(self.problem) > 0 else ~has_failed), violated
        return np.array([self._objective(t) for t in range(self.length)]), violated

    def _objective(self, period: int) -> float:
        one = {
            key: replace(own.subset(np.array([period])), weights=np.ones(1))
            for key, own in self._scenarios.items()
        }
        # One observation equals its own mean, so a variance would be 0 with the inner mean on it.
        return float(values_on(self.problem.objective.expr, one, nested=False)[0])
