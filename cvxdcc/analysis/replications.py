"""Sample average approximations on independent samples, and the lower bound that they give.

**The mean** (Mak, Morton and Wood, 1999). If the objective is a sum of expectations and CVaRs, and
there is no chance constraint, the optimum on a sample is too low on average. So the mean of the M
optima, less a t-interval, is a lower bound.

**An order statistic** (Luedtke and Ahmed, 2008). Otherwise let a sample's optimum be at most the
true one with probability at least ρ. Then the L-th smallest of M is a lower bound, except with
probability BinomialCDF(L − 1; M, ρ). Two independent things must happen for that:

- The true solution is feasible on the sample. Its violations are binomial, so each of m constraints
  gets the risk level at which it fails with probability at most 1/(2m).
- The sample does not overestimate its objective, if that is random. The probability tends to 1/2,
  and is taken as 1/e to allow for skewness. The objective then has a sample of its own, and the
  constraints' 1/(2m) is halved.
"""

import math
from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.special import bdtr, stdtrit

from cvxdcc import _cvxpy
from cvxdcc._arguments import Array
from cvxdcc._display import listing
from cvxdcc._progress import Progress
from cvxdcc.analysis.out_of_sample import read_sources
from cvxdcc.atoms import RiskAtom, TailAtom, chance_constraints, objective_event, parts, risk_atoms
from cvxdcc.atoms.rebuild import all_random_parameters, sampled_parameters, with_leaves
from cvxdcc.data.labels import Labelled
from cvxdcc.errors import InputError, warn
from cvxdcc.losses.out_of_sample import paired
from cvxdcc.solving import sense, solve_silently

_FEWEST = 10  # scenarios in a replication
# The most scenarios that a replication may violate, for the exact method to take about a second.
_DISCARDED_RHS = 100  # if only right-hand sides are random
_DISCARDED = 10
_SECONDS = 60  # for a replication with a chance constraint, after which its bound is used


class Replications:
    """Makes `count` problems on independent samples, for a bound that fails with this `error`.

    Attributes
    ----------
    count : int
        It is 1 if the laws are finite and known, so that nothing need be sampled.
    held_out : dict
        The user's `data`, without the observations that the replications use.
    is_reused : bool
        Whether those repeat the observations that the decision was made from.
    """

    def __init__(
        self,
        problem: cp.Problem,
        data: Mapping[Any, Any] | None,
        count: int,
        error: float,
        rng: np.random.Generator,
    ) -> None:
        self._problem, self._error, self._rng = problem, error, rng
        self._parameters = sampled_parameters(problem)
        self._chances = chance_constraints(problem, robust=False)
        self._laws, observed, reused = read_sources(problem, data, self._parameters)
        missing = [p for p in self._parameters if p.id not in self._laws | observed]
        if missing:
            name = str(missing[0])
            raise InputError(
                f"{name} has only the observations that the decision was made from. Pass its law, "
                f"or at least {2 * count * _FEWEST:,} new observations, as data={{'{name}': ...}}."
            )
        self._is_exact = all(
            p.is_exact and self._laws.get(p.id) is p.distribution for p in self._parameters
        )
        self.count, self.is_reused = 1 if self._is_exact else count, bool(reused)
        self._is_mean = not self._chances and _is_sum_of_means(problem)
        self._is_random = bool(risk_atoms(parts(problem)[0]))
        self._copies = 2 if self._chances and self._is_random else 1
        self._size = self._usual_size()
        self.held_out: dict[Any, Any] = {
            p: self._laws[p.id] for p in self._parameters if p.id in self._laws
        }
        self._rows = iter(self._divide(observed))
        self._observed = observed
        self._levels, chance = self._risk_levels()
        self._rank = 0 if self._is_mean or self._is_exact else self._order(chance)

    def _usual_size(self) -> int:
        size = max((len(p.weights) for p in self._parameters if not p.is_exact), default=1)
        for atom in risk_atoms(*parts(self._problem)):
            if isinstance(atom, TailAtom) and atom.is_quantile:
                goal = objective_event(self._problem)
                is_goal = goal is not None and atom is goal.atom
                alpha = 0.05 if is_goal else np.max(atom.risk.alpha())
                is_rhs, is_joint = atom.loss.form.is_additive, atom.loss.size > atom.size
                if alpha > 0 and (is_joint or is_goal or not is_rhs):
                    size = min(size, round((_DISCARDED_RHS if is_rhs else _DISCARDED) / alpha))
        return max(size, _FEWEST)

    def _divide(self, observed: dict[int, Any]) -> list[Array]:
        """Return the observations' rows for each sample, and hold out the rest."""
        if not observed:
            return []
        seen = [p for p in self._parameters if p.id in observed]
        total = paired(seen, {}, observed, self._rng).count
        samples = self.count * self._copies
        self._size = min(self._size, total // (2 * samples))
        if self._size < _FEWEST:
            raise InputError(
                f"data has {total:,} new observations of {listing(map(str, seen))}, and "
                f"{self.count} replications need at least {2 * samples * _FEWEST:,}. Pass more, or "
                "a law, or ask for fewer replications."
            )
        used, rest = np.split(self._rng.permutation(total), [samples * self._size])
        self.held_out |= {p: observed[p.id].taken(np.sort(rest)) for p in seen}
        return np.split(used, samples)

    def _risk_levels(self) -> tuple[dict[int, Array], float]:
        """Return each chance constraint's level on a sample, and ρ."""
        from scipy.stats import binom  # slow to import

        entries, size = sum(constraint.size for constraint in self._chances), self._size
        levels, chance = {}, 1.0
        for constraint in () if self._is_exact else self._chances:
            allowed = binom.ppf(1 - 0.5 / self._copies / entries, size, constraint.alpha)
            levels[constraint.atom.id] = allowed / size
            chance -= np.sum(binom.sf(allowed, size, constraint.alpha))
        return levels, chance / math.e if self._is_random else chance

    def _order(self, chance: float) -> int:
        """Return L − 1."""
        valid = np.flatnonzero(bdtr(np.arange(self.count), self.count, chance) <= self._error)
        if not len(valid):
            needed = math.ceil(math.log(self._error) / math.log1p(-chance))
            raise InputError(
                f"{self.count} replications are too few for a bound at this confidence. Pass "
                f"replications={needed} or more."
            )
        return int(valid[-1])

    def problem(self) -> cp.Problem:
        """Return the next replication."""
        first, *others = (self._on_new_sample() for _ in range(self._copies))
        return cp.Problem(first.objective, others[0].constraints) if others else first

    def _on_new_sample(self) -> cp.Problem:
        leaves = {p.id: p.on(p.distribution) for p in self._parameters if self._is_exact}
        if not self._is_exact:
            rows = next(self._rows, np.empty(0))
            observed = {key: seen.taken(rows) for key, seen in self._observed.items()}
            sample = paired(self._parameters, self._laws, observed, self._rng, self._size)
            for p in all_random_parameters(self._problem):
                table = sample.tables.get(p.data_id)
                if table is None:  # only its support matters, but pairing needs equal counts
                    table = p.scenarios[:1].repeat(sample.count, axis=0)
                leaves[p.id] = p.on(Labelled(table, p.observations.axes))
        changes = {
            atom.id: {"alpha": self._levels.get(atom.id), "is_nominal": True}
            for atom in risk_atoms(*parts(self._problem))
        }
        return with_leaves(self._problem, leaves, changes)

    def lower_bound(self, bounds: list[float]) -> float:
        """Return the bound on the least cost, given the proven bounds of the replications."""
        if self._is_mean and self.count > 1 and np.isfinite(bounds).all():
            margin = stdtrit(self.count - 1, 1 - self._error) / math.sqrt(self.count)
            return float(np.mean(bounds) - margin * np.std(bounds, ddof=1))
        bound = sorted(bounds)[self._rank]
        if bound == -math.inf:
            warn(
                "A replication has no proven bound, and so the optimum has none. Its sample may "
                "leave the problem unbounded: give the variables bounds."
            )
        return bound


def proven_bound(problem: cp.Problem) -> float:
    """Return a lower bound on the least cost, by the exact method."""
    has_chance = any(isinstance(a, TailAtom) and a.is_quantile for a in risk_atoms(*parts(problem)))
    with Progress(shown=False) as progress:
        result = solve_silently(
            problem, "mip", progress, time_limit=_SECONDS if has_chance else None
        )
    if result.status == cp.INFEASIBLE:
        return math.inf
    if result.bound is None or result.status not in (cp.OPTIMAL, cp.USER_LIMIT):
        return -math.inf
    return sense(problem) * result.bound


def _is_sum_of_means(problem: cp.Problem) -> bool:
    """Tell whether the objective is a probability, or is affine in expectations and CVaRs."""
    if objective_event(problem) is not None:
        return True
    objective = problem.objective.expr
    atoms = risk_atoms(objective)
    if any(risk_atoms(a.tree) or (isinstance(a, TailAtom) and a.is_quantile) for a in atoms):
        return False

    def rule(node: Any) -> cp.Expression | None:
        if isinstance(node, RiskAtom):
            return cp.Variable(node.shape)
        return None if risk_atoms(node) else cp.Constant(node.value)

    return bool(_cvxpy.rewrite(objective, rule).is_affine())
