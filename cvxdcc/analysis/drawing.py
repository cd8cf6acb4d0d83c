"""Drawing as many scenarios from known laws as a risk level needs, a block at a time."""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from cvxdcc.atoms import ChanceConstraint
from cvxdcc.errors import TooLargeError
from cvxdcc.losses import RandomParameter, Scenarios, has_stages
from cvxdcc.losses.out_of_sample import DRAWS, paired

# A test takes this number divided by α as its draws. So it is the expected number of violations.
CALIBRATION_TAIL = 1000  # certifies an estimated risk up to 0.95α; `calibrate` tests many decisions
_TAIL = 4000  # certifies one up to 0.97α
_LEAST_TAIL = 100  # with fewer, a decision would need a wide margin to be certified
_MOST_DRAWS = 10**8
_MOST_NUMBERS = 10**9  # in all the draws, which takes about half a minute
_STAGE = 1000  # numbers that take as long to draw as a second stage takes to solve
_BLOCK = 2**21  # numbers; more take more memory


@dataclass(frozen=True)
class Draws(Collection[Scenarios]):
    """Independent draws of some parameters from the `laws`, which go by their `id`.

    Iterating yields `count` of them in blocks, and the same ones every time.
    """

    parameters: list[RandomParameter]
    laws: dict[int, Any]
    count: int
    seed: int

    def __len__(self) -> int:
        """Return the number of blocks."""
        numbers = self.count * sum(parameter.size for parameter in self.parameters)
        return min(math.ceil(numbers / _BLOCK), self.count)

    def __contains__(self, block: object) -> bool:
        return False  # each is made anew

    def __iter__(self) -> Iterator[Scenarios]:
        rng = np.random.default_rng(self.seed)
        for size in np.diff(np.linspace(0, self.count, len(self) + 1).round().astype(int)):
            yield paired(self.parameters, self.laws, {}, rng, int(size))


Sample: TypeAlias = Draws | list[Scenarios]  # in blocks


def draws_needed(constraint: ChanceConstraint, tail: int | None = None) -> int:
    """Return how many draws test a constraint. Refuse a risk level that is out of reach."""
    alphas, loss = np.ravel(constraint.alpha), constraint.atom.loss
    if not alphas.any():
        return DRAWS
    alpha = alphas[alphas > 0].min()
    cost = _STAGE if has_stages(loss.form) else loss.width
    most = max(min(_MOST_DRAWS, _MOST_NUMBERS // cost), DRAWS)
    if round(alpha * most, 6) < _LEAST_TAIL:
        raise TooLargeError(
            f"Testing {constraint} takes at least {_LEAST_TAIL / alpha:.1g} draws, and the limit "
            f"is {most:.1g}. Draws can test it down to α = {_LEAST_TAIL / most:.2g}. If each "
            "inequality holds one random number, constraint.report().exact_risk is exact at any α. "
            "For normal laws, method='gaussian' solves at any α."
        )
    return int(np.clip(round((tail or _TAIL) / alpha), DRAWS, most))
