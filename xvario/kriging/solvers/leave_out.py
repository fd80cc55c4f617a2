"""Cross-validation of global kriging, from one inverse (Dubrule 1983).

Let P be the observations' block of the inverse of the kriging matrix,

    P = C⁻¹ - C⁻¹F (FᵀC⁻¹F)⁻¹ FᵀC⁻¹.

Kriging the fold k from all other sites leaves the residuals Pₖₖ⁻¹ (Pz)ₖ, with the covariance
Pₖₖ⁻¹. So all folds together cost one factorisation for each pattern of gaps.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from xvario.algebra.least_squares import ESTIMABLE, LeastSquares
from xvario.kriging.solvers.basis import orthonormal_drift
from xvario.kriging.solvers.factor import Factor, squared_norms
from xvario.kriging.solvers.solver import Solver
from xvario.kriging.solvers.system import (
    NEGLIGIBLE,
    Estimates,
    Observations,
    Status,
    TargetPlaces,
    group_rows,
)
from xvario.models.covariance import Covariance
from xvario.runtime.types import Array


@dataclass(frozen=True, eq=False)
class LeaveOutSolver(Solver):
    """Kriges each site from all sites of other folds. Each target must be one of the sites."""

    def solve(
        self, covariance: Covariance, data: Observations, targets: TargetPlaces, out: Estimates
    ) -> None:
        assert data.folds is not None
        valid = ~np.isnan(data.values)
        every_step = np.arange(len(valid))
        alike = group_rows(valid) if len(data.drift) == 1 else list(every_step[:, None])
        at_sites = out.like(*valid.shape)
        for steps in alike:
            sites = np.flatnonzero(valid[steps[0]])
            folds = data.folds[sites]
            if len(np.unique(folds)) > 1:
                estimates = out.like(len(steps), len(sites))
                self.leave_out(covariance, data.at_steps(steps).at_sites(sites), folds, estimates)
                at_sites.put(steps, sites, estimates)
        site_of_target = scipy.spatial.KDTree(data.points).query(targets.points)[1]
        at_targets = Estimates(*(array[:, site_of_target] for array in at_sites))
        out.put(every_step, slice(None), at_targets)

    def leave_out(
        self, covariance: Covariance, data: Observations, folds: Array, out: Estimates
    ) -> None:
        """Write `out` (step, site), for steps that share their drift and have no gaps."""
        _leave_out(covariance, data, folds, out)


def _leave_out(covariance: Covariance, data: Observations, folds: Array, out: Estimates) -> None:
    """Leave out every fold by the closed form, from a dense factor."""
    factor = Factor.of(covariance, data.points, data.errors[0])
    out.status[:] = factor.status
    if factor.status == Status.NOT_POSITIVE_DEFINITE:
        return
    whitened_drift = factor.whiten(orthonormal_drift(data.drift)[0].T)
    projected = LeastSquares.of(whitened_drift).residuals(factor.root)  # P = projectedᵀ projected
    duals = (data.values @ projected.T) @ projected
    precisions = squared_norms(factor.root)  # the diagonal of C⁻¹

    is_undetermined = np.zeros(len(folds), bool)
    for sites in folds_by_size(folds):
        columns = projected.T[sites]
        levels, axes = np.linalg.eigh(columns @ columns.swapaxes(1, 2))
        # Pₖₖ is singular where the other folds cannot determine the drift.
        is_determined = levels > NEGLIGIBLE * precisions[sites].max(axis=1, keepdims=True)
        inverse_levels = 1 / np.where(is_determined, levels, np.inf)
        error_covariance = (axes * inverse_levels[:, None]) @ axes.swapaxes(1, 2)
        residuals = np.einsum("fij,sfj->sfi", error_covariance, duals[:, sites])
        variances = np.einsum("fii->fi", error_covariance) - data.errors[0, sites]
        out.prediction[:, sites] = data.values[:, sites] - residuals
        out.variance[:, sites] = variances.clip(min=0)
        open_parts = np.where(is_determined[:, None], 0.0, np.abs(axes))
        is_undetermined[sites] = open_parts.max(axis=2) > ESTIMABLE
    out.fail(is_undetermined, Status.DRIFT_UNDETERMINED)


def folds_by_size(folds: Array) -> list[Array]:
    """List the sites of equally large folds, over (fold, site), so that they solve as a stack."""
    order = np.argsort(folds, kind="stable")
    members = np.split(order, np.flatnonzero(np.diff(folds[order])) + 1)
    sizes = {len(sites) for sites in members}
    return [np.array([sites for sites in members if len(sites) == size]) for size in sizes]
