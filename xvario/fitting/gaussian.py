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
from xvario.fitting.network import PresentRows, SharedSites, submatrix
from xvario.fitting.vecchia import Predecessors, on_all_cores, shared_terms
from xvario.geometry.footprints import Footprints
from xvario.geometry.separation import Ruler
from xvario.kriging.solvers.basis import orthonormal_drift
from xvario.kriging.solvers.system import Observations
from xvario.models.base import Model
from xvario.runtime.task_settings import task_settings
from xvario.runtime.types import Array

_PARALLEL_ABOVE = 600  # values; with fewer, threads cost more than they save
_PARALLEL_SITES = 300  # of a network; with fewer, threads would wait for the interpreter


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
    network: SharedSites | None  # for the exact likelihood; other samples may share it
    sites: Array  # among those of the network

    @classmethod
    def of(
        cls,
        ruler: Ruler,
        observed: Observations,
        neighbors: int | None,
        footprints: Footprints | None = None,
        within: tuple[SharedSites, Array] | None = None,
    ) -> Self:
        """Prepare for Vecchia's likelihood with so many `neighbors`, or else for the exact one.

        That may be evaluated `within` a larger network, given with the positions of the sites.
        """
        drift = orthonormal_drift(observed.drift)[0]
        drift = drift[drift.any(axis=1)]
        # Taking the ordinary fit off changes no likelihood, but a large mean would cost digits.
        values = LeastSquares.of(drift.T).residuals(observed.values.T).T
        predecessors = None
        network, sites = within or (None, np.arange(len(observed.points)))
        if neighbors is not None:
            predecessors = Predecessors.of(ruler, observed.points, neighbors, footprints)
        elif network is None:
            network = SharedSites.of(ruler, observed, footprints)
        return cls(
            ruler=ruler,
            data=replace(observed, values=np.vstack([values, drift])),
            replicates=len(values),
            predecessors=predecessors,
            footprints=footprints,
            network=network,
            sites=sites,
        )

    @property
    def has_information(self) -> bool:
        """Tell whether a search should score by Fisher's information, as large samples repay."""
        return self.predecessors is not None

    def whitened(self, models: Sequence[Model]) -> tuple[Array, Array]:
        """Return the whitened rows (model, row, site) and the conditional variances (model, site).

        Both are NaN where a model is not positive definite.
        """
        data = self.data
        with task_settings():
            if self.predecessors is not None:
                terms, sills = shared_terms(models)
                return self.predecessors.whiten(terms, sills, data.errors[0], data.values)
            if data.values.size > _PARALLEL_ABOVE:
                results = on_all_cores(self._whitened_exactly, models)
            else:
                results = [self._whitened_exactly(model) for model in models]
        whitened, variances = zip(*results, strict=True)
        return np.array(whitened), np.array(variances)

    def _whitened_exactly(self, model: Model) -> tuple[Array, Array]:
        data = self.data
        assert self.network is not None
        factor = Cholesky.attempt(submatrix(self.network.lower_triangle(model), self.sites))
        if factor is None:
            return np.full(data.values.shape, np.nan), np.full(len(data.points), np.nan)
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
        log_variances = np.log(variances)
        heights, residuals = self._heights(
            whitened, log_variances.sum(axis=1), restricted, profiled
        )
        return Evaluation(np.where(failed, -np.inf, heights), residuals, log_variances)

    def _heights(
        self, whitened: Array, log_determinant: Array, restricted: bool, profiled: bool = False
    ) -> tuple[Array, Array]:
        """Return the log-likelihoods and the residuals of whitened rows (model, row, entry)."""
        values = whitened[:, : self.replicates].swapaxes(1, 2)
        drift = whitened[:, self.replicates :].swapaxes(1, 2)
        sites = len(self.data.points)
        terms = drift.shape[2]
        fit = LeastSquares.of(drift)
        residuals = fit.residuals(values).swapaxes(1, 2)

        squares = (residuals**2).sum(axis=(1, 2))
        count = sites
        if restricted:  # the drift is orthonormal in the mean, so FᵀF is `sites` times the identity
            log_determinant = log_determinant + fit.log_determinant - terms * np.log(sites)
            count -= terms
        if profiled:
            log_determinant = log_determinant + count * np.log(squares / (count * self.replicates))
            squares = count * self.replicates
        deviance = self.replicates * (count * np.log(2 * np.pi) + log_determinant) + squares
        return -deviance / 2, residuals

    def log_likelihood(self, model: Model, restricted: bool, profiled: bool = False) -> float:
        return float(self.evaluate([model], restricted, profiled).log_likelihood[0])


def log_likelihoods(
    samples: Sequence[Replicates], models: Sequence[Model], restricted: bool
) -> Array:
    """Sum the log-likelihoods of independent samples, for each model."""
    by_network: dict[SharedSites | None, list[Replicates]] = {}
    for sample in samples:
        by_network.setdefault(sample.network, []).append(sample)
    totals = np.zeros(len(models))
    for network, members in by_network.items():
        if network is None or len(members) == 1:
            totals += sum(sample.evaluate(models, restricted).log_likelihood for sample in members)
        else:
            totals += _of_one_network(network, members, models, restricted)
    return totals


@task_settings()
def _of_one_network(
    network: SharedSites, samples: Sequence[Replicates], models: Sequence[Model], restricted: bool
) -> list[float]:
    """Sum the log-likelihoods of samples that share a network, for each model."""
    steps = [PresentRows(sample.sites, sample.data.values) for sample in samples]

    def total_under(model: Model) -> float:
        total = 0.0
        for sample, whitened in zip(samples, network.whiten(model, steps), strict=True):
            if not np.isfinite(whitened.rows).all():
                return -np.inf
            log_determinant = np.array([whitened.log_determinant])
            total += sample._heights(whitened.rows[None], log_determinant, restricted)[0].item()
        return total

    if len(network.points) > _PARALLEL_SITES:
        return on_all_cores(total_under, models)
    return [total_under(model) for model in models]
