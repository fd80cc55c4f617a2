"""Global kriging: one factor of C serves all targets and steps.

The system of `system` is solved for the data and not for each target (dual kriging, Chilès and
Delfiner 2012). With the generalised least-squares coefficients β = (FᵀC⁻¹F)⁻¹ FᵀC⁻¹z,

    prediction = cᵀ C⁻¹(z - Fβ) + fᵀβ
    variance   = c₀ - cᵀC⁻¹c + dᵀ (FᵀC⁻¹F)⁻¹ d,   where d = f - FᵀC⁻¹c.

A prediction then costs one product over the sites, and only the variance their square.

A step that lacks the sites m needs no factor of its own. With Q = C⁻¹, the inverse for the other
sites is Q - Q[:, m] Q[m, m]⁻¹ Q[m, :], a correction whose rank is the number of gaps.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from xvario.algebra.least_squares import Information
from xvario.geometry.support import WeightedPoints
from xvario.kriging.solvers.basis import conditioned_drift
from xvario.kriging.solvers.factor import Factor, squared_norms
from xvario.kriging.solvers.solver import Solver
from xvario.kriging.solvers.system import (
    NEGATIVE,
    NEGLIGIBLE,
    Estimates,
    Observations,
    Status,
    TargetPlaces,
    group_rows,
)
from xvario.models.covariance import Covariance
from xvario.runtime.triangular import multiply_lower
from xvario.runtime.types import Array

_CORRECTABLE = 1e7  # beyond this conditioning, a correction would lose too many digits
_LEAST_COVERAGE = 0.5  # with a smaller share of the sites, a step's own factor is the cheaper
_CORRECTION_VALUES = 8_000_000  # held at once, over all patterns of a batch
_VALUES_IN_CACHE = 1_000_000  # covariances from the sites to a run of targets
_FEWEST_TARGETS = 256  # in a run, so that BLAS stays efficient
_STRIP_VALUES = 50_000  # covariances that a model evaluates in one call


@dataclass(frozen=True, eq=False, kw_only=True)
class GlobalSolver(Solver):
    """Kriges from all sites. `factor` is theirs, if one task has made it for all blocks."""

    min_count: int
    factor: Factor | None = None

    @property
    def shares_factor(self) -> bool:
        return True

    def useful_sites(self, data: Observations, is_zoned: bool) -> Observations:
        # Without zones, the sites must stay those of the shared factor.
        return data.ever_observed() if is_zoned else data

    def with_factor(self, factor: Factor) -> Self:
        return replace(self, factor=factor)

    def solve(
        self, covariance: Covariance, data: Observations, targets: TargetPlaces, out: Estimates
    ) -> None:
        valid = ~np.isnan(data.values)
        fewest = max(self.min_count, 1)
        patterns = [steps for steps in group_rows(valid) if valid[steps[0]].sum() >= fewest]
        factor = self._common_factor(covariance, data, valid, patterns)
        # A correction doubles the cost of each variance, which a single pattern does not repay.
        has_many_variances = len(out.variance) > 0 and len(targets.points) > len(data.points)
        if len(patterns) == 1 and not valid.all() and has_many_variances:
            factor = None

        corrected = []
        for steps in patterns:
            if factor is not None and _can_correct(factor, valid[steps[0]]):
                corrected.append(steps)
            else:
                _predict_from_own_factor(covariance, data, targets, steps, out)
        if factor is not None:
            for batch in _batches(corrected, valid):
                _predict(covariance, factor, data, targets, batch, out)

    def _common_factor(
        self, covariance: Covariance, data: Observations, valid: Array, patterns: list[Array]
    ) -> Factor | None:
        """Return the factor of all sites, if it is at hand or several patterns would use it."""
        if self.factor is not None and np.array_equal(self.factor.errors, data.errors[0]):
            return self.factor
        users = sum(valid[steps[0]].mean() >= _LEAST_COVERAGE for steps in patterns)
        return Factor.of(covariance, data.points, data.errors[0]) if users > 1 else None


def _can_correct(factor: Factor, is_present: Array) -> bool:
    """Tell whether a step with values at these sites should use the factor of all sites."""
    if is_present.all():
        return True
    return bool(is_present.mean() >= _LEAST_COVERAGE and factor.conditioning <= _CORRECTABLE)


def _predict_from_own_factor(
    covariance: Covariance, data: Observations, targets: TargetPlaces, steps: Array, out: Estimates
) -> None:
    """Solve steps that have the same gaps, with a factor of only the sites that they have."""
    present = data.at_steps(steps).ever_observed()
    factor = Factor.of(covariance, present.points, present.errors[0])
    estimates = out.like(len(steps), len(targets.points))
    one_pattern = [np.arange(len(steps))]
    _predict(covariance, factor, present, targets.at_steps(steps), one_pattern, estimates)
    out.put(steps, slice(None), estimates)


def _batches(patterns: list[Array], valid: Array) -> Iterator[list[Array]]:
    """Split the patterns into batches whose corrections can be held together."""
    correction_sizes = [(~valid[steps[0]]).sum() ** 2 for steps in patterns]
    batch_of_pattern = np.cumsum(correction_sizes) // _CORRECTION_VALUES
    for batch in np.unique(batch_of_pattern):
        yield [patterns[index] for index in np.flatnonzero(batch_of_pattern == batch)]


class _Gap(NamedTuple):
    """Holds the sites that a pattern lacks, and `Factor.correction_for` them."""

    pattern: int
    sites: Array
    correction: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class _Duals:
    """Holds C⁻¹ applied to values and drift, with each step's gaps left out.

    Steps with the same gaps and drift form a set, and share their variance.
    """

    residuals: Array  # (step, site): C⁻¹(z - Fβ)
    coefficients: Array  # (step, term): β
    drift: Array  # (set, term, site): C⁻¹F
    information: Information  # FᵀC⁻¹F of each set
    set_of_step: Array
    pattern_of_set: Array
    gaps: list[_Gap]


def _duals(factor: Factor, values: Array, drift: Array, pattern_of_step: Array) -> _Duals:
    """Solve for `values` (step, site) and `drift` (step or 1, term, site), and estimate β."""
    steps, sites = values.shape
    patterns, first_steps = np.unique(pattern_of_step, return_index=True)
    if len(drift) == 1:
        set_of_step = pattern_of_step
        pattern_of_set = patterns
    else:
        set_of_step = np.arange(steps)
        pattern_of_set = pattern_of_step
    is_missing = np.isnan(values[first_steps])
    values = np.nan_to_num(values)
    drift = drift * ~is_missing[pattern_of_set, None]

    rows = np.concatenate([values, drift.reshape(-1, sites)])
    pattern_of_row = np.r_[pattern_of_step, pattern_of_set.repeat(drift.shape[1])]
    solved, gaps = _solve_around_gaps(factor, rows, pattern_of_row, is_missing)
    dual_drift = np.ascontiguousarray(solved[steps:]).reshape(drift.shape)

    information = Information.of(dual_drift @ drift.swapaxes(1, 2), factor.scale)
    moments = np.einsum("stn,sn->st", dual_drift[set_of_step], values)
    coefficients = information.take(set_of_step).coefficients(moments[..., None])[..., 0]
    return _Duals(
        residuals=solved[:steps] - np.einsum("st,stn->sn", coefficients, dual_drift[set_of_step]),
        coefficients=coefficients,
        drift=dual_drift,
        information=information,
        set_of_step=set_of_step,
        pattern_of_set=pattern_of_set,
        gaps=gaps,
    )


def _solve_around_gaps(
    factor: Factor, rows: Array, pattern_of_row: Array, is_missing: Array
) -> tuple[Array, list[_Gap]]:
    """Apply to each row the inverse covariance of the sites that its pattern has.

    `rows` (row, site) are zero where `is_missing` (pattern, site), and so is the result.
    """
    solved = factor.solve(rows.T)
    filling = np.zeros(solved.shape)
    gaps = []
    for pattern in np.flatnonzero(is_missing.any(axis=1)):
        sites = np.flatnonzero(is_missing[pattern])
        correction = factor.correction_for(sites)
        cells = np.ix_(sites, np.flatnonzero(pattern_of_row == pattern))
        filling[cells] = correction.T @ (correction @ solved[cells])
        gaps.append(_Gap(int(pattern), sites, correction))
    if gaps:
        solved = (solved - factor.solve(filling)) * ~is_missing[pattern_of_row].T
    return solved.T, gaps


def _predict(
    covariance: Covariance,
    factor: Factor,
    data: Observations,
    targets: TargetPlaces,
    patterns: list[Array],
    out: Estimates,
) -> None:
    """Write the estimates of the steps in `patterns`, each of which lists steps with equal gaps."""
    steps = np.concatenate(patterns)
    if factor.status == Status.NOT_POSITIVE_DEFINITE:
        out.status[steps] = factor.status
        return
    data = data.at_steps(steps)
    targets = targets.at_steps(steps)
    site_drift, target_drift = conditioned_drift(data.drift, targets.drift)
    pattern_of_step = np.repeat(np.arange(len(patterns)), [len(pattern) for pattern in patterns])
    duals = _duals(factor, data.values, site_drift, pattern_of_step)

    # Each correction has a fixed cost for each run of targets, so with gaps the runs are longer.
    values_at_once = 2 * _VALUES_IN_CACHE if duals.gaps else _VALUES_IN_CACHE
    stride = max(values_at_once // len(data.points), _FEWEST_TARGETS)
    for first in range(0, len(targets.points), stride):
        run = slice(first, first + stride)
        covariances = _towards(covariance, data.points, targets.support.take(run))
        if factor.shift is not None:
            covariances -= factor.shift[:, None]
        drift = target_drift[..., run]
        estimates = out.like(len(steps), covariances.shape[1])
        estimates.status[:] = factor.status
        means = (duals.coefficients[:, None] @ drift)[:, 0]
        estimates.prediction[:] = duals.residuals @ covariances + means
        if len(estimates.variance):
            _write_variances(factor, duals, covariances, drift, targets.prior[run], estimates)
        if duals.information.null.any():
            is_undetermined = duals.information.leaves_open(drift)
            estimates.fail(is_undetermined[duals.set_of_step], Status.DRIFT_UNDETERMINED)
        out.put(steps, run, estimates)


def _towards(covariance: Covariance, points: Array, places: WeightedPoints) -> Array:
    """Return c over (site, target). It goes in strips, so that temporaries stay in the cache."""
    covariances = np.empty((len(points), places.points.shape[1]))
    stride = _STRIP_VALUES // covariances.shape[1] + 1
    for first in range(0, len(points), stride):
        strip = slice(first, first + stride)
        covariances[strip] = covariance.to_places(points[strip], places)
    return covariances


def _write_variances(
    factor: Factor, duals: _Duals, covariances: Array, drift: Array, prior: Array, out: Estimates
) -> None:
    """Write the variances and Lagrange terms of a run of targets. It overwrites `covariances`."""
    sites, targets = covariances.shape
    kriged_drift = duals.drift.reshape(-1, sites) @ covariances
    kriged_drift = kriged_drift.reshape(*duals.drift.shape[:2], targets)

    whitened = factor.whiten(covariances)
    patterns = duals.pattern_of_set.max() + 1
    simple_variance = np.tile(prior - squared_norms(whitened), (patterns, 1))
    if duals.gaps:
        weights = factor.unwhiten(whitened)
        for gap in duals.gaps:
            lost = multiply_lower(gap.correction, weights[gap.sites])
            simple_variance[gap.pattern] += squared_norms(lost)

    root = duals.information.root
    mismatch = root @ (drift - kriged_drift)
    variance = (simple_variance[duals.pattern_of_set] + squared_norms(mismatch))[duals.set_of_step]
    out.variance[:] = np.where(variance > NEGLIGIBLE * factor.scale, variance, 0.0)
    if len(out.lagrange):
        out.lagrange[:] = (mismatch * (root @ drift)).sum(axis=1)[duals.set_of_step]
    out.fail(variance < NEGATIVE * factor.scale, Status.NEGATIVE_VARIANCE)
