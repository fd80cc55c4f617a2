"""The Gaussian likelihood of observations under a model, exact or by Vecchia's approximation.

For n values z with the covariance C and the drift F (Lark 2000),

    -2 log L = n log 2π + log |C| + (z - Fβ)ᵀ C⁻¹ (z - Fβ),

at the generalised least-squares β. REML adds log |FᵀC⁻¹F|, and counts one value fewer for each
column of F. Both need only a way to whiten columns. The exact one is Cholesky's factor. The
approximate one is in `vecchia`.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import scipy

from xvario.fitting.areal import DistanceTable
from xvario.fitting.vecchia import Predecessors, on_all_cores, shared_terms
from xvario.geometry.footprints import Footprints
from xvario.geometry.separation import Ruler
from xvario.kriging.solvers.basis import conditioned_drift
from xvario.kriging.solvers.system import Observations
from xvario.models.base import Model
from xvario.models.covariance import Covariance
from xvario.runtime.task_settings import task_settings
from xvario.runtime.types import Array


class Evaluation(NamedTuple):
    """Of several models. A model that is not positive definite has a likelihood of 0."""

    log_likelihood: Array  # (model,)
    residuals: Array  # (model, replicate, site): whitened, at the best drift
    log_variances: Array  # (model, site): of each value, given those before it


@dataclass(frozen=True, eq=False, kw_only=True)
class Replicates:
    """Replicates with the same sites. The rows of `data.values` are theirs, then the drift's."""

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
        """With `neighbors`, each site is conditioned on that many of those before it."""
        drift = conditioned_drift(observed.drift, observed.drift)[0][0]
        drift = drift[drift.any(axis=1)]
        values = observed.values - (observed.values @ drift.T / drift.shape[1]) @ drift
        points, is_exact = observed.points, neighbors is None
        return cls(
            ruler=ruler,
            data=replace(observed, values=np.vstack([values, drift])),
            replicates=len(values),
            predecessors=None if neighbors is None else Predecessors.of(ruler, points, neighbors),
            footprints=footprints,
            distances=DistanceTable.of(ruler, points, footprints)
            if footprints and is_exact
            else None,
        )

    def whitened(self, models: Sequence[Model]) -> tuple[Array, Array]:
        """The rows, decorrelated and standardised, and the variances that they were divided by."""
        data = self.data
        covariance = functools.partial(Covariance.of, ruler=self.ruler, observed=self.footprints)
        with task_settings():
            if self.predecessors:
                terms, sills = shared_terms(models)
                return self.predecessors.whiten(
                    [*map(covariance, terms)], sills, data.errors[0], data.values
                )
            pairs = [(each, covariance(each)) for each in models]
            found = (
                on_all_cores(self._exactly, pairs)
                if data.values.size > _PARALLEL_ABOVE
                else map(self._exactly, pairs)
            )
            whitened, variances = map(np.array, zip(*found, strict=True))
            return whitened, variances

    def _exactly(self, pair: tuple[Model, Covariance]) -> tuple[Array, Array]:
        (model, covariance), data = pair, self.data
        if self.distances and not model._anisotropies():
            matrix = self.distances.lower_triangle(model)
        else:
            matrix = covariance.lower_triangle(data.points)
        matrix[np.diag_indices(len(matrix))] += data.errors[0]
        try:
            lower = np.linalg.cholesky(matrix)
        except np.linalg.LinAlgError:
            return data.values * np.nan, np.full(len(matrix), np.nan)
        whitened = scipy.linalg.solve_triangular(
            lower, data.values.T, lower=True, check_finite=False
        )
        return whitened.T, lower.diagonal() ** 2

    def evaluate(
        self, models: Sequence[Model], restricted: bool, profiled: bool = False
    ) -> Evaluation:
        """At the best drift coefficients; if `restricted`, of the contrasts that are free of them.

        If `profiled`, each model is also scaled to its best sill (Lark 2000, equation 14).
        """
        whitened, variances = self.whitened(models)
        failed = ~np.isfinite(whitened).all(axis=(1, 2)) | ~np.isfinite(variances).all(axis=1)
        whitened[failed], variances[failed] = self.data.values, 1.0
        values, drift = whitened[:, : self.replicates], whitened[:, self.replicates :]
        basis, triangle = np.linalg.qr(drift.swapaxes(1, 2))
        residuals, log_variances = (
            values - (values @ basis) @ basis.swapaxes(1, 2),
            np.log(variances),
        )
        squares, log_determinant, count = (
            (residuals**2).sum(axis=(1, 2)),
            log_variances.sum(axis=1),
            values.shape[2],
        )
        if restricted:  # the drift is orthonormal in the mean, so FᵀF is `count` times the identity
            log_determinant += np.log(np.einsum("mtt->mt", triangle) ** 2 / count).sum(axis=1)
            count -= drift.shape[1]
        if profiled:
            log_determinant += count * np.log(squares / (count * self.replicates))
            squares = count * self.replicates
        found = -(self.replicates * (count * np.log(2 * np.pi) + log_determinant) + squares) / 2
        return Evaluation(np.where(failed, -np.inf, found), residuals, log_variances)

    def log_likelihood(self, model: Model, restricted: bool, profiled: bool = False) -> float:
        return float(self.evaluate([model], restricted, profiled).log_likelihood[0])


_PARALLEL_ABOVE = 600  # values
