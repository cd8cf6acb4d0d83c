"""The one tolerance: how far above 0 a loss must be for its scenario to count as violated.

It is a millionth of the loss's spread over the scenarios, so it follows the data's units and
ignores their offset. Where the spread is next to nothing, the solver's own noise sets it.
"""

import numpy as np

from cvxdcc import _cvxpy
from cvxdcc._arguments import Array
from cvxdcc.modeling.form import Form, Shared
from cvxdcc.modeling.nonlinear import Nonlinear
from cvxdcc.modeling.scenarios import Batch

_OF_SPREAD = 1e-6
_SOLVER_NOISE = 1e-7  # relative to the size of the terms that are added
_NOISE_CAP = 1e-3  # of the spread of a random right-hand side, however large its offset


def tolerance(form: Form, probe: Batch) -> Array:
    """Return each entry's tolerance at the variables' present values."""
    with np.errstate(all="ignore"):
        return np.maximum(_OF_SPREAD * spread(probe[form]), _noise(form, probe))


def typical(values: Array) -> Array:
    """Return each column's median size, over its finite entries that are not 0."""
    sizes = np.sort(np.where(np.isfinite(values), np.abs(values), 0.0), axis=0)
    nonzero = np.count_nonzero(sizes, axis=0)
    middle = np.minimum(len(sizes) - nonzero + np.maximum(nonzero - 1, 0) // 2, len(sizes) - 1)
    return sizes[middle, np.arange(sizes.shape[1])]


def spread(values: Array) -> Array:
    """Return each column's typical distance from its median, which outliers do not move."""
    middle = len(values) // 2
    return typical(values - np.partition(values, middle, axis=0)[middle])


def _noise(form: Form, probe: Batch) -> Array:
    offset = form.offset().evaluate(probe)
    sizes = {
        term.source: np.abs(np.nan_to_num(term.source.value(probe), posinf=0, neginf=0)).max()
        for term in form.terms
        if isinstance(term.source, Shared)
    }
    # At x = 0 in ξ·x ≤ 0 nothing has a size, and solvers work to an absolute accuracy.
    at_origin = not offset.any() and max(sizes.values(), default=1) < _SOLVER_NOISE
    noise = np.zeros(form.size)
    for term in form.terms:
        error = np.abs(term.coefficient)
        if term.feature is not None:
            error = error * typical(probe[term.feature])[term.p]
        if isinstance(term.source, Nonlinear):
            error = error * _noise_of_atom(term.source, probe)[term.c]
        elif isinstance(term.source, Shared) and not at_origin:
            error = error * _SOLVER_NOISE * sizes[term.source]
        else:
            error = error * _SOLVER_NOISE
        noise += np.bincount(term.row, error, form.size)
    cap = _NOISE_CAP * spread(offset)
    return np.where(cap > 0, np.minimum(noise, cap), noise)


def _noise_of_atom(atom: Nonlinear, probe: Batch) -> Array:
    own = _SOLVER_NOISE * typical(probe[atom])
    if _cvxpy.degree(atom.node) != 1:
        return own
    inherited = np.concatenate([_noise(argument, probe) for argument in atom.arguments])
    if _cvxpy.is_entrywise(atom.node):
        return np.maximum(own, inherited.reshape(-1, atom.size).max(axis=0))
    return np.maximum(own, np.median(inherited))
