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
from cvxdcc.losses.scenarios import Batch, Scenarios

_OF_SPREAD = 1e-6
_SOLVER_NOISE = 1e-7  # relative to the size of the terms that are added
_NOISE_CAP = 1e-3  # of the spread, however large the data's offset
_PROBED, _LEAST_PROBED = 2**15, 100  # numbers and scenarios by which sizes are judged


def tolerance(
    form: Form, scenarios: Scenarios, point: Mapping[Shared, Array], known: Mapping[Shared, Array]
) -> Array:
    """Return each entry's tolerance. `known` has the noise in the sources, if a solver told it."""
    count = max(_PROBED // max(form.size, scenarios.width), _LEAST_PROBED)
    with np.errstate(all="ignore"):
        if not form.is_additive:
            probe = scenarios.probe(dict(point), count)
            allowed = np.maximum(_OF_SPREAD * spread(probe[form]), _noise(form, probe, known))
            for term in form.terms:
                if isinstance(term.source, Nonlinear) and term.source.is_program:
                    least = term.source.least_violation(probe) * np.abs(term.coefficient)
                    allowed[term.row] = np.fmin(allowed[term.row], least / 10)
            return np.asarray(allowed)
        notes = _cvxpy.notes(form)  # the data's part is then the same at every point
        if notes.get("sizes", [None])[0] is not scenarios:
            data, probe = form.random_part(), scenarios.probe(count=count)
            notes["sizes"] = scenarios, spread(probe[data]), _errors(data, probe, {})[0]
        _, width, of_data = notes["sizes"]
        errors = of_data + _errors(form.certain_part(), Batch(1, {}, dict(point)), known)[0]
        return np.maximum(_OF_SPREAD * width, _capped(errors, width))


def _noise(form: Form, probe: Batch, known: Mapping[Shared, Array]) -> Array:
    """Return the error that a solver leaves in each entry."""
    errors, cleaned = _errors(form, probe, known)
    linear = Form(form.size, [t for t in form.terms if not isinstance(t.source, Nonlinear)])
    return _capped(errors, spread(linear.evaluate(replace(probe, shared=cleaned))))


def _capped(errors: Array, width: Array) -> Array:
    noise, floor, scaled_terms = errors
    noise = np.where(width > 0, np.minimum(noise, _NOISE_CAP * width), noise)
    # At x = 0 in ξ·x ≤ 0 nothing has a size, and solvers work to an absolute accuracy.
    return np.where(scaled_terms > 0, noise, floor)


def _errors(
    form: Form, probe: Batch, known: Mapping[Shared, Array]
) -> tuple[Array, dict[Shared, Array]]:
    """Return each entry's relative error, its absolute one, and how many of its terms have a size.

    Also return the shared values, without the entries that are only noise.
    """
    errors, cleaned = np.zeros((3, form.size)), {}
    for term in form.terms:
        factor = np.abs(term.coefficient)
        if term.feature is not None:
            factor = factor * typical(probe[term.feature])[term.p]
        error: Array | float = _SOLVER_NOISE
        has_size = factor > 0
        if isinstance(term.source, Shared):
            value = term.source.value(probe)
            value = np.where(np.isfinite(value), value, 0.0)
            least = known[term.source] if term.source in known else _guessed_noise(value)
            cleaned[term.source] = np.where(np.abs(value) > least, value, 0.0)
            error = _SOLVER_NOISE * np.abs(value[term.c])
            errors[1] += np.bincount(term.row, factor * least[term.c], form.size)
            has_size &= cleaned[term.source][term.c] != 0
        elif isinstance(term.source, Nonlinear):
            error = _noise_of_atom(term.source, probe, known)[term.c]
        errors[0] += np.bincount(term.row, factor * error, form.size)
        errors[2] += np.bincount(term.row, has_size, form.size)
    return errors, cleaned


def _guessed_noise(value: Array) -> Array:
    """Judge values from elsewhere, by a solver that took their unit to be 1 or their largest."""
    largest = np.abs(value).max()
    return np.full(len(value), _SOLVER_NOISE * (largest if largest > _SOLVER_NOISE else 1.0))


def _noise_of_atom(atom: Nonlinear, probe: Batch, known: Mapping[Shared, Array]) -> Array:
    own = _SOLVER_NOISE * atom.term_sizes(probe)
    if not _cvxpy.is_homogeneous(atom.node):
        return own
    inherited = np.concatenate([_noise(argument, probe, known) for argument in atom.arguments])
    if _cvxpy.is_entrywise(atom.node):
        return np.maximum(own, inherited.reshape(-1, atom.size).max(axis=0))
    return np.maximum(own, np.median(inherited))


def own_noise(
    form: Form, scenarios: Scenarios, point: Mapping[Shared, Array], known: Mapping[Shared, Array]
) -> Array:
    """Return the most that a solver's error explains in these very scenarios."""
    with np.errstate(all="ignore"):
        errors = _errors(form, scenarios.probe(dict(point)), known)[0]
    return np.asarray(_OF_SPREAD / _SOLVER_NOISE * (errors[0] + errors[1]))
