"""The Gaussian likelihood of observations under a model, exact or by Vecchia's approximation.

For n values z with the covariance C and the drift F (Lark 2000),

    -2 log L = n log 2π + log |C| + (z - Fβ)ᵀ C⁻¹ (z - Fβ),

at the generalised least-squares β. REML adds log |FᵀC⁻¹F|, and counts one value fewer for each
column of F. Both need only a way to whiten columns. The exact one is Cholesky's factor. The
approximate one is in `vecchia`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from xvario.algebra.cholesky import Cholesky
from xvario.algebra.least_squares import LeastSquares
from xvario.fitting.areal import DistanceTable
from xvario.fitting.vecchia import Predecessors, on_all_cores, shared_terms
from xvario.geometry.footprints import Footprints
from xvario.geometry.separation import Ruler
from xvario.kriging.solvers.basis import orthonormal_drift
from xvario.kriging.solvers.system import Observations
from xvario.models.base import Model
from xvario.models.covariance import Covariance
from xvario.runtime.task_settings import task_settings
from xvario.runtime.types import Array

_PARALLEL_ABOVE = 600  # values; with fewer, threads cost more than they save


class Evaluation(NamedTuple):
    """Holds the fit of several models. One that is not positive definite has a likelihood of 0."""

    log_likelihood: Array  # (model,)
    residuals: Array  # (model, replicate, site): whitened, at the best drift
    log_variances: Array  # (model, site): of each value, given those before it


@dataclass(frozen=True, eq=False, kw_only=True)
class Replicates:
    """Holds replicates with the same sites. `data.values` has their rows, then the drift's."""

    ruler: Ruler
    data: Observations
    replicates: int
    predecessors: Predecessors | None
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
        """Prepare for Vecchia's likelihood with so many `neighbors`, or else for the exact one."""
        drift = orthonormal_drift(observed.drift)[0]
        drift = drift[drift.any(axis=1)]
        # Taking the ordinary fit off changes no likelihood, but a large mean would cost digits.
        values = LeastSquares.of(drift.T).residuals(observed.values.T).T
        predecessors = None
        distances = None
        if neighbors is not None:
            predecessors = Predecessors.of(ruler, observed.points, neighbors)
        elif footprints is not None:
            distances = DistanceTable.of(ruler, observed.points, footprints)
        return cls(
            ruler=ruler,
            data=replace(observed, values=np.vstack([values, drift])),
            replicates=len(values),
            predecessors=predecessors,
            footprints=footprints,
            distances=distances,
        )

    def whitened(self, models: Sequence[Model]) -> tuple[Array, Array]:
        """Return the whitened rows (model, row, site) and the conditional variances (model, site).

        Both are NaN where a model is not positive definite.
        """
        data = self.data
        with task_settings():
            if self.predecessors is not None:
                terms, sills = shared_terms(models)
                covariances = [self._covariance(term) for term in terms]
                return self.predecessors.whiten(covariances, sills, data.errors[0], data.values)
            if data.values.size > _PARALLEL_ABOVE:
                results = on_all_cores(self._whitened_exactly, models)
            else:
                results = [self._whitened_exactly(model) for model in models]
        whitened, variances = zip(*results, strict=True)
        return np.array(whitened), np.array(variances)

    def _covariance(self, model: Model) -> Covariance:
        return Covariance.of(model, self.ruler, observed=self.footprints)

    def _whitened_exactly(self, model: Model) -> tuple[Array, Array]:
        data = self.data
        if self.distances is not None and not model._anisotropies():
            matrix = self.distances.lower_triangle(model)
        else:
            matrix = self._covariance(model).lower_triangle(data.points)
        matrix[np.diag_indices(len(matrix))] += data.errors[0]
        factor = Cholesky.attempt(matrix)
        if factor is None:
            return np.full(data.values.shape, np.nan), np.full(len(matrix), np.nan)
        return factor.whiten(data.values.T).T, factor.variances

    def evaluate(
        self, models: Sequence[Model], restricted: bool, profiled: bool = False
    ) -> Evaluation:
        """Evaluate the likelihood at the best drift or, if `restricted`, that of the contrasts.

        If `profiled`, each model is also scaled to its best sill (Lark 2000, equation 14).
        """
        whitened, variances = self.whitened(models)
        failed = ~np.isfinite(whitened).all(axis=(1, 2)) | ~np.isfinite(variances).all(axis=1)
        whitened[failed] = self.data.values  # any finite numbers; their result is discarded
        variances[failed] = 1.0
        values = whitened[:, : self.replicates].swapaxes(1, 2)
        drift = whitened[:, self.replicates :].swapaxes(1, 2)
        sites, terms = drift.shape[1:]
        fit = LeastSquares.of(drift)
        residuals = fit.residuals(values).swapaxes(1, 2)

        log_variances = np.log(variances)
        log_determinant = log_variances.sum(axis=1)
        squares = (residuals**2).sum(axis=(1, 2))
        count = sites
        if restricted:  # the drift is orthonormal in the mean, so FᵀF is `sites` times the identity
            log_determinant += fit.log_determinant - terms * np.log(sites)
            count -= terms
        if profiled:
            log_determinant += count * np.log(squares / (count * self.replicates))
            squares = count * self.replicates
        deviance = self.replicates * (count * np.log(2 * np.pi) + log_determinant) + squares
        return Evaluation(np.where(failed, -np.inf, -deviance / 2), residuals, log_variances)

    def log_likelihood(self, model: Model, restricted: bool, profiled: bool = False) -> float:
        return float(self.evaluate([model], restricted, profiled).log_likelihood[0])
