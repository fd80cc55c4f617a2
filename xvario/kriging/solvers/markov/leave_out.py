"""Cross-validation of series from all observations.

The smoother gives the block of C⁻¹ within each step. So one pass settles every fold that lies in
one step, by the closed form of `solvers.leave_out`. A fold over several steps, such as a station,
is kriged from the others, which takes a pass of its own.
"""

from dataclasses import dataclass, replace

import numpy as np

from xvario.geometry.support import WeightedPoints
from xvario.kriging.solvers.leave_out import LeaveOutSolver, folds_by_size
from xvario.kriging.solvers.markov.record import FilteredRecord
from xvario.kriging.solvers.markov.solver import MarkovSolver
from xvario.kriging.solvers.system import Estimates, Observations, Status, TargetPlaces
from xvario.models.covariance import Covariance
from xvario.runtime.types import Array

# If the drift leaves less than this share of a fold's precision, the other folds hardly determine
# it. The closed form would then lose its digits.
_LEAST_PRECISION = 1e-6


@dataclass(frozen=True, eq=False)
class MarkovLeaveOutSolver(LeaveOutSolver):
    """Kriges each site from all sites of other folds, under a model that has `MarkovTerm`s."""

    def leave_out(
        self, covariance: Covariance, data: Observations, folds: Array, out: Estimates
    ) -> None:
        _, folds, sizes = np.unique(folds, return_inverse=True, return_counts=True)
        first_times = np.full(len(sizes), np.inf)
        np.minimum.at(first_times, folds, data.points[:, -1])
        is_later = data.points[:, -1] > first_times[folds]
        is_in_one_step = ~np.isin(folds, folds[is_later])

        is_settled = np.zeros(len(folds), bool)
        if is_in_one_step.any():
            record = FilteredRecord.of(covariance, data)
            if record is None:
                out.status[:] = Status.NOT_POSITIVE_DEFINITE
                return
            is_settled = _leave_out_within_steps(record, data, folds, is_in_one_step, out)
        for fold in np.unique(folds[~is_settled]):
            _krige_from_others(covariance, data, folds == fold, out)


def _leave_out_within_steps(
    record: FilteredRecord, data: Observations, folds: Array, is_wanted: Array, out: Estimates
) -> Array:
    """Write the estimates of folds that lie in one step. Return which sites are thereby settled."""
    is_settled = np.zeros(len(folds), bool)
    for step in record.all_smoothed():
        wanted = np.flatnonzero(is_wanted[step.update.sites])
        if not len(wanted):
            continue
        duals, precision = step.update.smoothed(step.after)
        residual_duals, drift_duals = np.split(duals, [len(data.values)], axis=1)
        from_drift = drift_duals @ record.information.root.T
        projected = precision - from_drift @ from_drift.T
        for members in folds_by_size(folds[step.update.sites[wanted]]):
            rows = wanted[members]  # (fold, site), among those of the step
            blocks = projected[rows[:, :, None], rows[:, None, :]]
            least = _LEAST_PRECISION * precision.diagonal()[rows].max(axis=1)
            is_determined = np.linalg.eigvalsh(blocks)[:, 0] > least
            rows = rows[is_determined]
            sites = step.update.sites[rows]
            error_covariance = np.linalg.inv(blocks[is_determined])
            residuals = np.einsum("fij,fjs->sfi", error_covariance, residual_duals[rows])
            variances = np.einsum("fii->fi", error_covariance) - data.errors[0, sites]
            out.prediction[:, sites] = data.values[:, sites] - residuals
            out.variance[:, sites] = variances.clip(min=0)
            out.status[:, sites] = record.status
            is_settled[sites] = True
    return is_settled


def _krige_from_others(
    covariance: Covariance, data: Observations, is_left_out: Array, out: Estimates
) -> None:
    sites = np.flatnonzero(is_left_out)
    support = WeightedPoints.of_points(data.points[sites])
    targets = TargetPlaces(
        points=data.points[sites],
        support=support,
        prior=covariance.variances(support),
        drift=data.drift[..., sites],
    )
    others = replace(data.at_sites(np.flatnonzero(~is_left_out)), folds=None)
    estimates = out.like(len(data.values), len(sites))
    MarkovSolver(min_count=1).solve(covariance, others, targets, estimates)
    out.put(np.arange(len(data.values)), sites, estimates)
