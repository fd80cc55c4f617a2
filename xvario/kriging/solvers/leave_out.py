"""Cross-validation of global kriging, from one inverse (Dubrule 1983).

Let P be the observations' block of the inverse of the kriging matrix,

    P = C⁻¹ - C⁻¹F (FᵀC⁻¹F)⁻¹ FᵀC⁻¹.

Kriging the fold k from all other sites leaves the residuals Pₖₖ⁻¹ (Pz)ₖ, with the covariance
Pₖₖ⁻¹. So all folds together cost one factorisation for each pattern of gaps.
"""

import numpy as np
import scipy

from xvario.kriging.solvers.basis import conditioned_drift
from xvario.kriging.solvers.factor import Factor, split_drift_space, squared_norms
from xvario.kriging.solvers.system import (
    ESTIMABLE,
    Estimates,
    Observations,
    Status,
    TargetPlaces,
    group_rows,
)
from xvario.models.covariance import Covariance
from xvario.runtime.types import Array


class LeaveOutSolver:
    """Each target must be one of the sites."""

    def solve(
        self, covariance: Covariance, data: Observations, targets: TargetPlaces, out: Estimates
    ) -> None:
        assert data.folds is not None
        valid, at_sites = ~np.isnan(data.values), out.like(*data.values.shape)
        for steps in group_rows(valid) if len(data.drift) == 1 else np.arange(len(valid))[:, None]:
            sites = np.flatnonzero(valid[steps[0]])
            if len(np.unique(data.folds[sites])) > 1:
                found = out.like(len(steps), len(sites))
                _leave_out(
                    covariance, data.at_steps(steps).at_sites(sites), data.folds[sites], found
                )
                at_sites.put(steps, sites, found)
        own = scipy.spatial.KDTree(data.points).query(targets.points)[1]
        out.put(np.arange(len(valid)), slice(None), Estimates(*(each[:, own] for each in at_sites)))


def _leave_out(covariance: Covariance, data: Observations, folds: Array, found: Estimates) -> None:
    factor = Factor.of(covariance, data.points, data.errors[0])
    found.status[:] = factor.status
    if factor.status == Status.NOT_POSITIVE_DEFINITE:
        return
    drift = factor.whiten(conditioned_drift(data.drift, data.drift)[0][0].T)
    basis = drift @ split_drift_space((drift.T @ drift)[None], factor.scale)[0][0].T
    projected = factor.root - basis @ (basis.T @ factor.root)  # its square is P
    duals = (data.values @ projected.T) @ projected
    order = np.argsort(folds, kind="stable")
    members = np.split(order, np.flatnonzero(np.diff(folds[order])) + 1)
    undetermined = np.zeros(len(folds), bool)
    for size in set(map(len, members)):
        rows = np.array([each for each in members if len(each) == size])  # (fold, site)
        columns = projected.T[rows]
        levels, axes = np.linalg.eigh(columns @ columns.swapaxes(1, 2))
        known = levels > 1e-13 * squared_norms(factor.root)[rows].max(axis=1, keepdims=True)
        inverse = (axes * (known / np.where(known, levels, 1.0))[:, None]) @ axes.swapaxes(1, 2)
        residuals = np.einsum("fij,sfj->sfi", inverse, duals[:, rows])
        found.prediction[:, rows] = data.values[:, rows] - residuals
        found.variance[:, rows] = (np.einsum("fii->fi", inverse) - data.errors[0, rows]).clip(0)
        undetermined[rows] = (np.abs(axes) * ~known[:, None]).max(axis=2) > ESTIMABLE
    found.fail(undetermined, Status.DRIFT_UNDETERMINED)
