"""Out-of-sample scenarios, made of new observations of random parameters or of new draws."""

from itertools import pairwise
from typing import Any

import numpy as np

from cvxdcc._display import listing
from cvxdcc.data import Conditional, Observations
from cvxdcc.data.distributions import draw
from cvxdcc.data.labels import warn_if_row_labels_differ
from cvxdcc.data.observations import read_observations
from cvxdcc.errors import InputError
from cvxdcc.losses.random_parameter import RandomParameter
from cvxdcc.losses.scenarios import Scenarios

DRAWS = 100_000  # more are slower, and estimate a risk more accurately
_SEED = 0x5EED_DCC0_F4E5  # fixed, so that results repeat; unusual, so that the draws are new


def fresh_generator() -> np.random.Generator:
    """Return the default generator for out-of-sample draws."""
    return np.random.default_rng(_SEED)


def paired(
    parameters: list[RandomParameter],
    laws: dict[int, Any],
    observed: dict[int, Observations],
    rng: np.random.Generator,
    draws: int = DRAWS,
) -> Scenarios:
    """Return equally likely scenarios from each parameter's new observations, or from its law.

    `laws` and `observed` go by the parameters' `id`. Observations are paired by position, and each
    law is drawn from once for each of them, or `draws` times if there are none.
    """
    seen = [p for p in parameters if p.id in observed]
    counts = {len(observed[p.id].values) for p in seen}
    if len(counts) > 1:
        raise InputError(
            f"The new observations of {listing(map(str, parameters))} are paired row by row, but "
            f"have {listing(sorted(counts))} rows. Give them the same rows."
        )
    for first, second in pairwise(seen):
        pair = f"The new observations of {first} and {second}"
        warn_if_row_labels_differ(observed[first.id].index, observed[second.id].index, pair)
    count = counts.pop() if counts else draws
    tables = {p.data_id: observed[p.id].values for p in seen}
    for p in (p for p in parameters if p.id in laws):
        is_own = laws[p.id] is p.distribution  # which is conditional on the support
        new = p.new_draws(count, rng) if is_own else draw(laws[p.id], count, rng)
        tables[p.data_id] = matched(p, new).values
    return Scenarios.equally_likely(tables)


def matched(parameter: RandomParameter, data: Any) -> Observations:
    """Read new observations of a parameter, and put labelled entries in the parameter's order.

    The scenarios of a `Conditional` are moved into the support, as the parameter's own are.
    """
    if isinstance(data, Conditional):
        new, support = matched(parameter, data.scenarios), parameter.support
        if support is None:
            return new
        support.check(matched(parameter, data.observations))
        return support.moved_inside(new)
    pair = f"the new observations and {parameter}"
    new = read_observations(data, parameter.observations.axes, pair)
    if new.values.shape[1:] != parameter.shape:
        raise InputError(
            f"The new observations of {parameter} have shape {new.values.shape}, but need one row "
            f"of shape {parameter.shape} each: ({', '.join(map(str, ('n', *parameter.shape)))})."
        )
    return new
