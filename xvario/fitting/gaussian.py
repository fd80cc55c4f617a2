"""The Gaussian likelihood of observations under a model, exact or by Vecchia's approximation."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy

from xvario.geometry.separation import Space
from xvario.kriging.covariances import build_system
from xvario.kriging.neighbors.search import Index, Reach
from xvario.kriging.solvers.dense import conditioned_drift
from xvario.kriging.solvers.factor import covariance_matrix
from xvario.kriging.solvers.local import krige_locally
from xvario.kriging.solvers.system import Estimates, Observations, Status, Targets
from xvario.models.base import Model
from xvario.runtime import hashing
from xvario.runtime.task_settings import task_settings
from xvario.runtime.types import Array

# The order of the observations is a last coordinate, too small to affect any distance.
_NEGLIGIBLE_VELOCITY = 2.0**-200


@dataclass(frozen=True, eq=False)
class Sample:
    """Replicates with the same sites. The rows of `data.values` are theirs, then the drift's."""

    space: Space
    data: Observations
    replicates: int
    reach: Reach | None

    @classmethod
    def of(cls, space: Space, observed: Observations, neighbors: int | None) -> Self:
        """With `neighbors`, each site is conditioned on that many of those before it."""
        drift = conditioned_drift(observed.drift, observed.drift)[0][0]
        drift = drift[drift.any(axis=1)]
        values = observed.values - (observed.values @ drift.T / drift.shape[1]) @ drift
        count = len(observed.points)
        order = (
            hashing.mix(np.arange(count)).argsort().argsort()
        )  # a random order approximates well
        points = np.column_stack([observed.points, order])
        data = Observations(
            points, np.vstack([values, drift]), np.empty((1, 0, count)), observed.errors
        )
        if neighbors is None:
            return cls(space, data, len(values), None)
        reach = Reach(space, neighbors, min_count=0, velocity=_NEGLIGIBLE_VELOCITY)
        return cls(space, replace(data, cache=Index.of(reach, data)), len(values), reach)

    def _whitened(self, model: Model) -> tuple[Array, float]:
        """The rows, decorrelated and standardised, and the covariance's log determinant."""
        system, data = build_system(model, self.space), self.data
        count = len(data.points)
        if self.reach is None:
            matrix = covariance_matrix(system, data.points)
            matrix[np.diag_indices(count)] += data.errors[0]
            lower = np.linalg.cholesky(matrix)
            whitened = scipy.linalg.solve_triangular(
                lower, data.values.T, lower=True, check_finite=False
            )
            return whitened.T, 2 * float(np.log(lower.diagonal()).sum())
        earlier = np.column_stack([np.full(count, -1.0), data.points[:, -1] - 0.5])
        targets = Targets(
            data.points, data.points[None], np.full(count, model.sill), data.drift, windows=earlier
        )
        out = Estimates.empty(
            len(data.values), count, ("prediction", "variance", "status"), Status.NO_MODEL
        )
        krige_locally(system, self.reach, data, targets, out)
        variance = out.variance[0] + data.errors[0]
        if out.status.any() or not (variance > 0).all():
            raise np.linalg.LinAlgError
        return (data.values - out.prediction) / np.sqrt(variance), float(np.log(variance).sum())

    def log_likelihood(self, model: Model, restricted: bool, profiled: bool = False) -> float:
        """At the best drift coefficients; if `restricted`, of the contrasts that are free of them.

        If `profiled`, the model is also scaled to its best sill (Lark 2000, equation 14).
        """
        try:
            with task_settings():
                whitened, log_determinant = self._whitened(model)
        except np.linalg.LinAlgError:
            return -np.inf
        values, drift = whitened[: self.replicates], whitened[self.replicates :]
        basis, triangle = np.linalg.qr(drift.T)
        squares = ((values - (values @ basis) @ basis.T) ** 2).sum()
        count = values.shape[1]
        if restricted:  # the drift is orthonormal in the mean, so FᵀF is `count` times the identity
            log_determinant += np.log(triangle.diagonal() ** 2 / count).sum()
            count -= len(drift)
        if profiled:
            log_determinant += count * np.log(squares / (count * self.replicates))
            squares = count * self.replicates
        return float(
            -(self.replicates * (count * np.log(2 * np.pi) + log_determinant) + squares) / 2
        )
