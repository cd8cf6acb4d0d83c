"""The one tolerance: how far above 0 a loss must be for its scenario to count as violated.

It is a millionth of the loss's spread over the scenarios, so it follows the data's units and
ignores their offset. Where the spread is next to nothing, the solver's own noise sets it.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from cvxdcc import _cvxpy
from cvxdcc._arguments import Array
from cvxdcc.data.tables import spread, typical
from cvxdcc.losses.form import Form, Shared
from cvxdcc.losses.nonlinear import Nonlinear
from cvxdcc.losses.scenarios import Batch

_OF_SPREAD = 1e-6
_SOLVER_NOISE = 1e-7  # relative to the size of the terms that are added
_NOISE_CAP = 1e-3  # of the spread, however large the data's offset


def tolerance(form: Form, probe: Batch, known: Mapping[Shared, Array]) -> Array:
    """Return each entry's tolerance. `known` has the noise in the sources, if a solver told it."""
    with np.errstate(all="ignore"):
        return np.maximum(_OF_SPREAD * spread(probe[form]), _noise(form, probe, known))


def _noise(form: Form, probe: Batch, known: Mapping[Shared, Array]) -> Array:
    """Return the error that a solver leaves in each entry."""
    noise, floor = np.zeros((2, form.size))
    has_scale = np.zeros(form.size, dtype=bool)
    cleaned = {}  # the shared values, without the entries that are only noise
    for term in form.terms:
        factor = np.abs(term.coefficient)
        if term.feature is not None:
            factor = factor * typical(probe[term.feature])[term.p]
        if isinstance(term.source, Shared):
            value = np.nan_to_num(term.source.value(probe), posinf=0, neginf=0)
            least = known[term.source] if term.source in known else _guessed_noise(value)
            cleaned[term.source] = np.where(np.abs(value) > least, value, 0.0)
            noise += np.bincount(
                term.row, factor * _SOLVER_NOISE * np.abs(value[term.c]), form.size
            )
            floor += np.bincount(term.row, factor * least[term.c], form.size)
            has_scale[term.row[(factor > 0) & (cleaned[term.source][term.c] != 0)]] = True
            continue
        error: Array | float = _SOLVER_NOISE
        if isinstance(term.source, Nonlinear):
            error = _noise_of_atom(term.source, probe, known)[term.c]
        noise += np.bincount(term.row, factor * error, form.size)
        has_scale[term.row[factor > 0]] = True
    linear = Form(form.size, [t for t in form.terms if not isinstance(t.source, Nonlinear)])
    cap = _NOISE_CAP * spread(linear.evaluate(replace(probe, shared=cleaned)))
    # At x = 0 in ξ·x ≤ 0 nothing has a size, and solvers work to an absolute accuracy.
    return np.where(has_scale, np.where(cap > 0, np.minimum(noise, cap), noise), floor)


def _guessed_noise(value: Array) -> Array:
    """Judge values from elsewhere, by a solver that took their unit to be 1 or their largest."""
    largest = np.abs(value).max()
    return np.full(len(value), _SOLVER_NOISE * (largest if largest > _SOLVER_NOISE else 1.0))


def _noise_of_atom(atom: Nonlinear, probe: Batch, known: Mapping[Shared, Array]) -> Array:
    own = _SOLVER_NOISE * typical(probe[atom])
    if not _cvxpy.is_homogeneous(atom.node):
        return own
    inherited = np.concatenate([_noise(argument, probe, known) for argument in atom.arguments])
    if _cvxpy.is_entrywise(atom.node):
        return np.maximum(own, inherited.reshape(-1, atom.size).max(axis=0))
    return np.maximum(own, np.median(inherited))
