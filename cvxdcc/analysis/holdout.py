"""Splitting a problem's data into training and held-out samples, with no leakage between them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxdcc import tolerances as tol
from cvxdcc._arguments import Array
from cvxdcc.atoms import ChanceConstraint, RiskAtom, all_random_parameters, parts, risk_atoms
from cvxdcc.atoms.rebuild import with_leaves
from cvxdcc.data import Density, Observations
from cvxdcc.errors import InputError
from cvxdcc.losses import RandomParameter, Scenarios, random_parameters


class Rows(NamedTuple):
    """The positions of the training observations, and of those that are held out."""

    training: Array
    held_out: Array


def observations_of(parameter: RandomParameter) -> Observations | None:
    """Return the observations behind a parameter's scenarios, or None for a known law."""
    source = parameter.conditional or parameter.distribution
    return parameter.observations if source is None else getattr(source, "observations", None)


def sample_size(parameter: RandomParameter) -> int:
    """Return the number of observations behind a parameter, or 0 for a known law."""
    observations = observations_of(parameter)
    return 0 if observations is None else len(observations.values)


@dataclass(frozen=True)
class Split:
    """Each parameter on its training sample, with its held-out values and their weights.

    All three go by the `id` of the user's parameter. A known law is not split, and is not held out.
    """

    training: dict[int, RandomParameter]
    held_out: dict[int, Array]
    weights: dict[int, Array]

    @classmethod
    def of(
        cls,
        problem: cp.Problem,
        rows: Mapping[int, Rows],
        rng: np.random.Generator,
        *,
        is_forecast: bool = False,
    ) -> "Split":
        """Split a problem's parameters by the `rows` for their sample size.

        Those of one size are split alike, wherever they occur: paired or not, they may describe the
        same days. A density or a `Conditional` is fitted again, to the training sample alone.

        With `is_forecast`, a `Conditional` is given the features of the first held-out observation,
        and the observations themselves are held out. Otherwise it keeps its given features, and the
        held-out values are the scenarios that those observations give.
        """
        split, draws = cls({}, {}, {}), _paired_draws(problem, rows)
        for p in all_random_parameters(problem):
            observations = observations_of(p)
            options: dict[str, Any] = {"ambiguity": p.ambiguity}
            if observations is None or sample_size(p) not in rows:
                if p.id in draws:
                    split.training[p.id] = p.on(
                        p.distribution, draws=draws[p.id], rng=rng, **options
                    )
                continue
            kept, out = rows[sample_size(p)]
            data: Any = observations.taken(kept)
            values = observations.values[out]
            if isinstance(p.distribution, Density):
                data = p.distribution.refitted(data)
                options |= {"draws": draws.get(p.id, len(p.weights)), "rng": rng}
            elif np.ptp(p.weights) > 0:
                if not p.weights[kept].any():
                    raise InputError(
                        f"A training sample of {p} has only observations of weight 0. Drop those."
                    )
                # Relative to the largest, since a part of the probabilities does not sum to 1.
                options["weights"] = p.weights[kept] / p.weights[kept].max()
                split.weights[p.id] = p.weights[out]
            if p.conditional is not None and is_forecast:
                data = p.conditional.refitted(kept, given=out[0]).training
            elif p.conditional is not None:
                data, values = p.conditional.refitted(kept, held_out=out)
            if p.conditional is not None and p.support is not None:
                data = p.support.moved_inside(data)
                values = p.support.projected(values)
            split.training[p.id], split.held_out[p.id] = p.on(data, **options), values
        return split

    def tables(
        self, parameters: list[RandomParameter], count: int, rng: np.random.Generator
    ) -> dict[int, Array]:
        """Return held-out values for the training problem. A known law is drawn `count` times."""
        return {
            self.training.get(p.id, p).data_id: self.held_out[p.id]
            if p.id in self.held_out
            else p.new_draws(count, rng)
            for p in parameters
        }

    def scenarios(self, atom: RiskAtom, rng: np.random.Generator) -> Scenarios:
        """Return the held-out scenarios for one of the user's atoms."""
        event = random_parameters(atom.tree)
        if all(p.is_exact for p in event):
            return Scenarios.paired(event)
        draws = max(len(p.weights) for p in event if not p.is_exact)
        sizes = {len(self.held_out[p.id]) for p in event if p.id in self.held_out} or {draws}
        if len(sizes) > 1:
            raise InputError(
                f"{' and '.join(map(str, event))} come from different numbers of observations, so "
                "their held-out observations cannot be paired. Give them the same observations, or "
                "pass calibrate new ones as holdout={parameter: new_data, ...}."
            )
        count = sizes.pop()
        weights = next((self.weights[p.id] for p in event if p.id in self.weights), np.ones(count))
        tables = {key: table[weights > 0] for key, table in self.tables(event, count, rng).items()}
        return Scenarios(tables, weights[weights > 0] / (weights.sum() or 1.0), slice(None))


def _paired_draws(problem: cp.Problem, rows: Mapping[int, Rows]) -> dict[int, int]:
    """Return, by `id`, how many training draws a distribution needs to pair with observations.

    It needs one for each training observation in its atom. Any other distribution that shares an
    atom with it then needs as many.
    """
    events = [random_parameters(atom.tree) for atom in risk_atoms(*parts(problem))]
    paired = {p.id: p for event in events for p in event if p.distribution is None}
    while more := {
        p.id: p
        for event in events
        if any(other.id in paired for other in event)
        for p in event
        if not (p.is_exact or p.id in paired)
    }:
        paired |= more
    return {
        key: len(rows[len(p.weights)].training)
        for key, p in paired.items()
        if p.distribution is not None and len(p.weights) in rows
    }


def split(
    problem: cp.Problem, constraints: list[ChanceConstraint], share: float, rng: np.random.Generator
) -> tuple[cp.Problem, list[Scenarios]]:
    """Hold out a `share` at random. Return the training problem, and each constraint's sample."""
    observed = [p for c in constraints for p in random_parameters(c.atom.tree) if sample_size(p)]
    for p in observed:
        if np.ptp(p.weights) > tol.ROUNDING * p.weights.max():
            raise InputError(
                f"{p} has unequal weights, so its observations are not a random sample, and "
                "holding some out certifies nothing. Repeat each observation by its count, or pass "
                "new ones: holdout={parameter: new_data}."
            )
        if sample_size(p) - round(share * sample_size(p)) < 2:
            raise InputError(f"holdout={share:g} leaves {p} no observations to train on. Lower it.")
    rows = {}
    for count in sorted(set(map(sample_size, observed))):
        out, kept = np.split(rng.permutation(count), [round(share * count)])
        rows[count] = Rows(np.sort(kept), np.sort(out))
    data = Split.of(problem, rows, rng)
    return with_leaves(problem, data.training), [data.scenarios(c.atom, rng) for c in constraints]
