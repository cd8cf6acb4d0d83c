"""Drawing scenarios from a fitted density or a SciPy distribution."""

from typing import Any

import numpy as np

from cvxdcc._arguments import Array
from cvxdcc.data.density import Density, check_memory
from cvxdcc.errors import InputError

DEFAULT_DRAWS = 10_000  # puts 100 scenarios in the tail at α′ = 1%


def is_distribution(data: Any) -> bool:
    """Tell whether `data` is something to draw from, not a set of observations."""
    kind = type(data)  # a DataFrame has .sample, and may have a column of any name
    newer = hasattr(kind, "sample") and hasattr(kind, "icdf")
    return isinstance(data, Density) or hasattr(kind, "rvs") or newer


def draw(distribution: Any, count: int, rng: np.random.Generator) -> Any:
    """Return `count` draws, one along the first axis."""
    if isinstance(distribution, Density):
        return distribution.draw(count, rng)
    if isinstance(distribution, type) or callable(distribution):
        raise InputError(
            "The distribution has no parameters yet. Freeze it by calling it, "
            "as in scipy.stats.norm(100, 15)."
        )
    # Two trial draws show the shape, which SciPy squeezes when there is only one.
    shape = np.shape(_scipy_draws(distribution, 2, np.random.default_rng(0)))[1:]
    check_memory(count, int(np.prod(shape)))
    return np.reshape(_scipy_draws(distribution, count, rng), (count, *shape))


def _scipy_draws(distribution: Any, count: int, rng: np.random.Generator) -> Array:
    try:
        if not hasattr(distribution, "rvs"):
            return distribution.sample(count, rng=rng)
        batch = np.shape(distribution.support()[0]) if hasattr(distribution, "support") else ()
        return distribution.rvs(size=(count, *batch) if batch else count, random_state=rng)
    except ValueError as error:
        raise InputError(f"SciPy cannot draw from the distribution: {error}") from None


def normal_moments(distribution: Any) -> tuple[Array, Array] | None:
    """Return the flat mean and the covariance of a SciPy normal, or None for anything else."""
    kind = type(distribution).__name__
    if kind == "multivariate_normal_frozen":
        return np.ravel(distribution.mean), np.atleast_2d(distribution.cov)
    if getattr(getattr(distribution, "dist", None), "name", None) == "norm":
        mean, variance = distribution.mean(), distribution.var()
    elif kind in ("Normal", "StandardNormal"):
        mean, variance = distribution.mean(), distribution.variance()
    else:
        return None
    mean, variance = np.broadcast_arrays(mean, variance)
    return mean.ravel(), np.diag(variance.ravel())
