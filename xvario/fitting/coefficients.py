"""The coefficients of the mean, by generalised least squares under a fitted model.

    β = (FᵀC⁻¹F)⁻¹ FᵀC⁻¹z, with the covariance (FᵀC⁻¹F)⁻¹.

The standard errors take the model as known.
"""

from dataclasses import replace

import numpy as np

from xvario.fitting.gaussian import Replicates
from xvario.inputs.drift import Drift
from xvario.kriging.solvers.system import Observations
from xvario.models.base import Model
from xvario.runtime.types import Array

_DEPENDENT = 1e-9  # a singular value of the scaled drift, relative to the largest


def in_named_terms(drift: Drift) -> tuple[list[str], Array]:
    """The user's terms, and the matrix that takes coefficients of the drift's columns to theirs."""
    sums = drift.in_users_terms()
    names = list(dict.fromkeys(name for each in sums for name in each))
    return names, np.array([[each.get(name, 0.0) for each in sums] for name in names])


def coefficients(sample: Replicates, observed: Observations, model: Model, naming: Array) -> Array:
    """Over (estimate or standard error, replicate, term). NaN for a term that is not determined."""
    columns = observed.drift[0]
    sizes = np.linalg.norm(columns, axis=1)
    sizes[sizes == 0] = 1.0
    rows = np.vstack([observed.values, columns / sizes[:, None]])
    whitened = replace(sample, data=replace(sample.data, values=rows)).whitened([model])[0][0]
    values, drift = np.split(whitened, [len(observed.values)])
    inverse = np.linalg.pinv(drift.T, _DEPENDENT)
    weights, naming = naming / sizes @ inverse, naming / sizes
    is_determined = np.linalg.norm(weights @ drift.T - naming, axis=1) <= 1e-6 * np.linalg.norm(
        naming, axis=1
    )
    found = np.broadcast_arrays(values @ weights.T, np.linalg.norm(weights, axis=1))
    return np.where(is_determined, found, np.nan)
