"""The Gaussian likelihood of observations under a model, exact or by Vecchia's approximation.

For n values z with the covariance C and the drift F (Lark 2000),

    -2 log L = n log 2π + log |C| + (z - Fβ)ᵀ C⁻¹ (z - Fβ),

at the generalised least-squares β. REML adds log |FᵀC⁻¹F|, and counts one value fewer for each
column of F. Both need only a way to whiten columns. The exact one is Cholesky's factor. Vecchia's
kriges each value from its nearest predecessors, and divides the error by its deviation.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy

from xvario.fitting.areal import DistanceTable
from xvario.geometry.footprints import Footprints
from xvario.geometry.separation import Ruler
from xvario.geometry.support import Support
from xvario.kriging.neighbors.search import SearchRule
from xvario.kriging.solvers.basis import conditioned_drift
from xvario.kriging.solvers.local import LocalSolver
from xvario.kriging.solvers.system import Estimates, Observations, TargetPlaces
from xvario.models.base import Model
from xvario.models.covariance import Covariance
from xvario.runtime import hashing
from xvario.runtime.task_settings import task_settings
from xvario.runtime.types import Array

# The order of the observations is a last coordinate, too small to affect any distance.
_NEGLIGIBLE_VELOCITY = 2.0**-200


@dataclass(frozen=True, eq=False, kw_only=True)
class Replicates:
    """Replicates with the same sites. The rows of `data.values` are theirs, then the drift's."""

    ruler: Ruler
    data: Observations
    replicates: int
    solver: LocalSolver | None
    footprints: Footprints | None
    distances: DistanceTable | None

    @classmethod
    def of(
        cls,
        ruler: Ruler,
        observed: Observations,
        neighbors: int | None,
        footprints: Footprints | None = None,
    ) -> Self:
        """With `neighbors`, each site is conditioned on that many of those before it."""
        drift = conditioned_drift(observed.drift, observed.drift)[0][0]
        drift = drift[drift.any(axis=1)]
        values = observed.values - (observed.values @ drift.T / drift.shape[1]) @ drift
        count = len(observed.points)
        order = hashing.mix(np.arange(count)).argsort().argsort()  # a random one approximates well
        data = Observations(
            points=np.column_stack([observed.points, order]), values=np.vstack([values, drift]),
            drift=np.empty((1, 0, count)), errors=observed.errors,
        )  # fmt: skip
        rule = SearchRule(ruler=ruler, count=neighbors, min_count=0, velocity=_NEGLIGIBLE_VELOCITY)
        solver = None if neighbors is None else LocalSolver(rule=rule).indexed(data)
        distances = (
            DistanceTable.of(ruler, observed.points, footprints)
            if footprints and not solver
            else None
        )
        return cls(
            ruler=ruler,
            data=data,
            replicates=len(values),
            solver=solver,
            footprints=footprints,
            distances=distances,
        )

    def whitened(self, model: Model) -> tuple[Array, float]:
        """The rows, decorrelated and standardised, and the covariance's log determinant."""
        covariance, data = (
            Covariance.of(model, self.ruler, observed=self.footprints, wanted=self.footprints),
            self.data,
        )
        count = len(data.points)
        if self.solver is None:
            if self.distances and not model._anisotropies():
                matrix = self.distances.lower_triangle(model)
            else:
                matrix = covariance.lower_triangle(data.points)
            matrix[np.diag_indices(count)] += data.errors[0]
            lower = np.linalg.cholesky(matrix)
            whitened = scipy.linalg.solve_triangular(
                lower, data.values.T, lower=True, check_finite=False
            )
            return whitened.T, 2 * float(np.log(lower.diagonal()).sum())
        earlier = np.column_stack([np.full(count, -1.0), data.points[:, -1] - 0.5])
        support = Support.of_points(data.points)
        targets = TargetPlaces(
            points=data.points, support=support,
            prior=covariance.variances(support), drift=data.drift, windows=earlier,
        )  # fmt: skip
        out = Estimates.empty(len(data.values), count, ("prediction", "variance", "status"))
        self.solver.solve(covariance, data, targets, out)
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
                whitened, log_determinant = self.whitened(model)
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
