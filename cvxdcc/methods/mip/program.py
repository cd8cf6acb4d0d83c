"""The mixed-integer program for a model's limits."""

from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from cvxdcc._arguments import Array
from cvxdcc.atoms.hinge import Hinge
from cvxdcc.data import tail
from cvxdcc.engine.session import Session
from cvxdcc.errors import InputError, TooLargeError, warn
from cvxdcc.losses.form import Form
from cvxdcc.losses.loss import all_pairs
from cvxdcc.methods.mip.big_m import BigM
from cvxdcc.methods.mip.rows import Rows

MOST_KEPT = 500_000  # scenarios × rows


@dataclass
class Switches:
    """One limit's binaries: `z[i]` is 1 where `scenarios[i]` is given up."""

    scenarios: Array
    z: cp.Variable


@dataclass
class Program:
    """Builds the constraints. `is_proven` is False if a given big-M may cut off the optimum."""

    session: Session
    big_m: float | None
    constraints: list[cp.Constraint] = field(default_factory=list)
    switches: dict[int, Switches] = field(default_factory=dict)  # by the limit's position
    is_proven: bool = True

    def __post_init__(self) -> None:
        limits = self.session.model.limits
        self.rows = {i: Rows(limit) for i, limit in enumerate(limits) if limit.chance}
        kept = sum(rows.kept for rows in self.rows.values())
        if kept > MOST_KEPT:
            raise TooLargeError(
                f"The exact program would keep {kept:,} scenarios × rows, and method='mip' takes "
                f"at most {MOST_KEPT:,}. Use method='refine' or 'cvar', or fewer scenarios."
            )
        self._switched = {
            i: rows for i, rows in self.rows.items() if rows.kept and rows.general.size
        }

    @property
    def needs_constants(self) -> bool:
        return bool(self._switched)

    def build(self, cost: float | None) -> None:
        """Write the constraints, which stay valid for decisions that cost at most `cost`."""
        model = self.session.model
        ladders = {
            i: rows.ladders() for i, rows in self.rows.items() if rows.most_given_up < rows.count
        }
        known = [
            Hinge(x.loss, x.level, each=False).expression() <= 0
            for x in model.limits
            if not x.chance
        ]
        for i, steps in ladders.items():
            rows = self.rows[i]
            if steps:
                known.append(_certain(rows) + np.array([heights[-1] for _, heights in steps]) <= 0)
            if rows.general.size and not rows.kept:
                known.append(rows.general.table() <= 0)
        self.constraints += known
        constants = {}
        if self._switched:
            cut = [] if cost is None else [model.objective <= cost + 1e-6 * abs(cost) + 1e-9]
            prover = BigM(self.session, list(self._switched.values()), [*known, *cut])
            constants = {
                i: self._chosen(prover.constants(rows), prover, i)
                for i, rows in self._switched.items()
            }
        for i, rows in self.rows.items():
            if rows.kept:
                self._switch(i, ladders[i], constants.get(i, np.empty((rows.count, 0))))

    def _chosen(self, proven: Array, prover: BigM, position: int) -> Array:
        """Return the constants to use: the proven ones, or the user's where that is smaller."""
        if self.big_m is None:
            if np.isposinf(proven).any():
                open_terms = prover.open_terms()
                cause = (
                    f"no bound could be derived for {open_terms}"
                    if open_terms
                    else "the variables' bounds reach the edge of a function's domain"
                )
                raise InputError(
                    f"method='mip' needs a bound on the loss of a scenario that is given up, and "
                    f"{cause}. Add bounds as constraints, or pass big_m=."
                )
            return proven
        unit = self.session.model.limits[position].unit
        if self.big_m < proven.max() * unit:
            self.is_proven = False
            if np.isfinite(proven.max()):
                warn(
                    f"big_m={self.big_m:g} is smaller than the proven {proven.max() * unit:.6g}, "
                    "so it may cut off the optimum. Leave it out to use the proven values."
                )
        return np.minimum(proven, self.big_m / unit)

    def _switch(self, position: int, ladders: list[tuple[Array, Array]], most: Array) -> None:
        rows = self.rows[position]
        scenarios = np.unique(
            np.concatenate([np.flatnonzero((most > 0).any(axis=1)), *(a for a, _ in ladders)])
        )
        switch: Any = None
        if len(scenarios):
            switch = Switches(scenarios, cp.Variable(len(scenarios), boolean=True, name="given_up"))
            self.switches[position] = switch
            self.constraints += [_budget(rows, switch), *_extended(rows, ladders, switch)]
        if most.size:
            scenario, row = all_pairs(*most.shape)
            relief, free = cp.Constant(0.0), np.flatnonzero(most.ravel() > 0)
            if len(free):
                layout = (most.ravel()[free], (free, np.searchsorted(scenarios, scenario[free])))
                relief = sparse.csr_array(layout, (most.size, len(scenarios))) @ switch.z
            self.constraints.append(rows.general.expression(scenario, row) <= relief)


def _certain(rows: Rows) -> cp.Expression:
    """Return y(x) of the right-hand-side rows y(x) + h(ξ) ≤ 0."""
    form = Form(rows.rhs.size, [term for term in rows.rhs.form.terms if term.source is not None])
    return form.expression(rows.rhs.scenarios.batch(slice(1)), *all_pairs(1, form.size))


def _budget(rows: Rows, switch: Switches) -> cp.Constraint:
    weights = rows.weights[switch.scenarios]
    if np.ptp(rows.weights) == 0:
        return cp.sum(switch.z) <= rows.most_given_up
    return weights / weights.mean() @ switch.z <= tail.allowance(rows.level) / weights.mean()


def _extended(
    rows: Rows, ladders: list[tuple[Array, Array]], switch: Switches
) -> list[cp.Constraint]:
    """Write the formulation of Luedtke, Ahmed and Nemhauser (2010), which needs no big-M.

    v steps down a row's sorted right-hand sides, as far as the scenarios above are given up.
    """
    row = np.repeat(np.arange(len(ladders)), [len(above) for above, _ in ladders])
    if not len(row):
        return []
    v = cp.Variable(len(row), nonneg=True, name="step")
    drops = np.concatenate([-np.diff(heights) for _, heights in ladders])
    relief = sparse.csr_array((drops, (row, np.arange(len(row)))), (len(ladders), len(row))) @ v
    owners = np.searchsorted(switch.scenarios, np.concatenate([above for above, _ in ladders]))
    tops = np.array([heights[0] for _, heights in ladders])
    later = np.flatnonzero(row[1:] == row[:-1]) + 1
    ordered = [v[later] <= v[later - 1]] if len(later) else []
    return [_certain(rows) + tops <= relief, v <= switch.z[owners], *ordered]
