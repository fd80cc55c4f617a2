"""The coefficients of the mean, by generalised least squares under a fitted model.

    β = (FᵀC⁻¹F)⁻¹ FᵀC⁻¹z, with the covariance (FᵀC⁻¹F)⁻¹.

The standard errors take the model as known.
"""

from dataclasses import replace

import numpy as np

from xvario.algebra.least_squares import LeastSquares
from xvario.fitting.gaussian import Replicates
from xvario.inputs.drift import Drift
from xvario.kriging.solvers.system import Observations
from xvario.models.base import Model
from xvario.runtime.types import Array


def in_named_terms(drift: Drift) -> tuple[list[str], Array]:
    """Name the user's terms, and give the matrix from the drift's coefficients to theirs."""
    columns = drift.in_users_terms()
    names = list(dict.fromkeys(name for column in columns for name in column))
    return names, np.array([[column.get(name, 0.0) for column in columns] for name in names])


def coefficients(sample: Replicates, observed: Observations, model: Model, naming: Array) -> Array:
    """Estimate the user's terms, over (estimate or standard error, replicate, term).

    `naming` is the matrix of `in_named_terms`. A term that is not determined gets NaN.
    """
    # The rank is settled before whitening, whose rounding could hide that columns are dependent.
    design = LeastSquares.of(observed.drift[0].T)
    rows = np.vstack([observed.values, design.basis.T])
    whitened = replace(sample, data=replace(sample.data, values=rows)).whitened([model])[0][0]
    values, basis = np.split(whitened, [len(observed.values)])
    fit = LeastSquares.of(basis.T)

    from_basis = naming @ design.root.T
    estimates = (from_basis @ fit.coefficients(values.T)).T
    standard_errors = np.linalg.norm(from_basis @ fit.root.T, axis=1)
    table = np.broadcast_arrays(estimates, standard_errors)
    return np.where(design.leaves_open(naming.T), np.nan, table)
