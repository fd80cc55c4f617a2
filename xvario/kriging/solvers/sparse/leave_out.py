"""Cross-validation of kriging from all observations, by the sparse factor.

A site that is left out alone has the residual (Pz)ᵢ / Pᵢᵢ and the variance 1 / Pᵢᵢ, with the P of
`solvers.leave_out` (Dubrule 1983). One solve gives Pz for all sites. The diagonal of C⁻¹ is the
inverse of the simple-kriging variances, which local solves give as they do for any target.

A fold of several sites is kriged from the others. It is a tile of `thinning`, so that many small
folds together cost about as much as a few large ones.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy

from xvario.kriging.neighbors import thinning
from xvario.kriging.solvers.factor import squared_norms
from xvario.kriging.solvers.leave_out import LeaveOutSolver
from xvario.kriging.solvers.sparse.solver import DENSE_UP_TO, Conditioned, SparseSolver
from xvario.kriging.solvers.system import Estimates, Observations, Status, TargetPlaces
from xvario.models.covariance import Covariance
from xvario.runtime.types import Array

# If the drift takes more than this share off a site's C⁻¹ᵢᵢ, the difference would magnify the error
# of that, so the site is solved as a fold. Only a few sites for each term can be that special.
_MOST_LEVERAGE = 0.2


@dataclass(frozen=True, eq=False, kw_only=True)
class SparseLeaveOutSolver(SparseSolver):
    """Kriges each site from all sites of other folds. Each target must be one of the sites.

    All sites are used within `fold_radius` of a fold, or within its own width if that is more.
    """

    fold_radius: float

    def prepared(self, data: Observations, models: Iterable[tuple[Array, Covariance]]) -> Self:
        return self  # all targets are in one block, so there is nothing to share

    def solve_tile(
        self,
        covariance: Covariance,
        data: Observations,
        targets: TargetPlaces,
        out: Estimates,
        conditioned: Conditioned | None = None,
    ) -> None:
        assert data.folds is not None and targets.folds is not None
        if len(data.points) <= DENSE_UP_TO:
            LeaveOutSolver().solve(covariance, data, targets, out)
            return
        # A target may be a site that only other steps have. Its result would be masked.
        distances, sites = scipy.spatial.KDTree(data.points).query(targets.points)
        is_pending = distances <= self.rule.ruler.tolerance
        _, fold_of_site, sizes = np.unique(data.folds, return_inverse=True, return_counts=True)
        steps = np.arange(len(data.values))

        alone = np.flatnonzero(is_pending & (sizes[fold_of_site[sites]] == 1))
        if len(alone):
            estimates = out.like(len(steps), len(alone))
            is_solved = self._solve_alone(
                covariance, data, targets.take(alone), sites[alone], estimates
            )
            out.put(steps, alone, estimates)
            is_pending[alone[is_solved]] = False

        for fold in np.unique(targets.folds[is_pending]):
            columns = np.flatnonzero(is_pending & (targets.folds == fold))
            estimates = out.like(len(steps), len(columns))
            self._solve_fold(covariance, data, targets.take(columns), fold, estimates)
            out.put(steps, columns, estimates)

    def _solve_alone(
        self,
        covariance: Covariance,
        data: Observations,
        targets: TargetPlaces,
        sites: Array,
        out: Estimates,
    ) -> Array:
        """Leave out each of these sites by itself. Return which of them are thereby settled."""
        conditioned = self.condition(covariance, data)
        if conditioned is None:
            out.status[:] = Status.NOT_POSITIVE_DEFINITE
            return np.ones(len(sites), bool)
        posterior = conditioned.posterior
        errors = data.errors[0, sites]
        simple_variance = self.local_variances(covariance, conditioned, targets) + errors
        from_drift = squared_norms(posterior.information.root @ posterior.drift_duals[..., sites])
        leverage = from_drift * simple_variance
        is_solved = (leverage <= _MOST_LEVERAGE).all(axis=0)
        variance = simple_variance / np.where(is_solved, 1 - leverage, np.nan)
        out.prediction[:] = data.values[:, sites] - variance * posterior.residual_duals[:, sites]
        if len(out.variance):
            out.variance[:] = (variance - errors).clip(min=0)
        out.status[:, is_solved] = posterior.status
        return is_solved

    def _solve_fold(
        self,
        covariance: Covariance,
        data: Observations,
        targets: TargetPlaces,
        fold: int,
        out: Estimates,
    ) -> None:
        ruler = self.rule.ruler
        places = thinning.horizontal(ruler, targets.points)
        box = np.array([places.min(axis=0), places.max(axis=0)])
        radius = max(self.fold_radius, float(np.linalg.norm(box[1] - box[0])))
        others = replace(data.at_sites(np.flatnonzero(data.folds != fold)), folds=None)
        near = others.at_sites(thinning.thinned_about(ruler, others.points, box, radius))
        if len(near.points):
            super().solve_tile(covariance, near, replace(targets, folds=None), out)
