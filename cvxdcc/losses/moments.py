"""The mean and covariance of the random parameters, for methods that use only those."""

import numpy as np
from scipy.linalg import block_diag

from cvxdcc._arguments import Array
from cvxdcc.data.tables import blocks
from cvxdcc.losses.compiler import Observed
from cvxdcc.losses.form import Form
from cvxdcc.losses.loss import Loss
from cvxdcc.losses.scenarios import Feature, Scenarios


def is_affine_in_data(form: Form) -> bool:
    def is_affine(feature: Feature | None) -> bool:
        if isinstance(feature, Form):
            return is_affine_in_data(feature)
        return feature is None or isinstance(feature, Observed)

    return form.is_separable and all(is_affine(term.feature) for term in form.terms)


def principal_scenarios(scenarios: Scenarios) -> Scenarios:
    """Return the mean, then the mean plus each column of a square root of the covariance."""
    if scenarios.normals:
        mean, covariance = _of_normals(scenarios)
    else:
        mean, covariance = _fitted(scenarios)
    return _at(scenarios, np.vstack([mean, mean + _axes(covariance)]))


def normal_rows(loss: Loss) -> tuple[Array, Array] | None:
    """Return each row's mean and deviation at the present x, if its law is exactly normal."""
    if not (loss.scenarios.normals and is_affine_in_data(loss.form)):
        return None
    mean, covariance = _of_normals(loss.scenarios)
    unit = np.sqrt(np.diag(covariance))
    values = loss.on(_at(loss.scenarios, np.vstack([mean, mean + np.diag(unit)]))).values()
    if not np.isfinite(values).all():
        return None
    steps, unit = values[1:] - values[0], np.where(unit > 0, unit, 1.0)
    variance = np.sum(steps * (covariance / np.outer(unit, unit) @ steps), axis=0)
    return values[0], np.sqrt(np.maximum(variance, 0))


def _of_normals(scenarios: Scenarios) -> tuple[Array, Array]:
    means, covariances = zip(*scenarios.normals, strict=True)
    return np.concatenate(means), block_diag(*covariances)


def same_moments(scenarios: Scenarios) -> Scenarios:
    """Return scenarios with the same mean and covariance: two a dimension, if that is fewer."""
    if 2 * scenarios.width >= scenarios.count:
        return scenarios
    mean, covariance = _fitted(scenarios)
    steps = np.sqrt(len(mean)) * _axes(covariance)
    return _at(scenarios, mean + np.vstack([steps, -steps]))


def _axes(covariance: Array) -> Array:
    # Through the correlations, so that columns in different units keep their accuracy.
    deviation = np.sqrt(np.diag(covariance))
    unit = np.where(deviation > 0, deviation, 1.0)
    variances, axes = np.linalg.eigh(covariance / np.outer(unit, unit))
    return np.asarray((axes * np.sqrt(np.maximum(variances, 0))).T * deviation)


def _at(scenarios: Scenarios, points: Array) -> Scenarios:
    ends = np.cumsum([table[0].size for table in scenarios.tables.values()])
    tables = np.split(points, ends[:-1], axis=1)
    return Scenarios.equally_likely(dict(zip(scenarios.tables, tables, strict=True)))


def _fitted(scenarios: Scenarios) -> tuple[Array, Array]:
    """Return the mean and covariance of the nominal distribution, with divisor N."""
    parts = list(blocks(scenarios.count, scenarios.width))
    mean = np.sum([scenarios.weights[b] @ scenarios.batch(b).joined() for b in parts], axis=0)
    covariance = np.zeros((len(mean), len(mean)))
    for block in parts:
        centred = scenarios.batch(block).joined() - mean
        covariance += centred.T @ (centred * scenarios.weights[block, None])
    return mean, covariance
