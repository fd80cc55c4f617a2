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
from dataclasses import dataclass

import numpy as np

from xvario.geometry.support import Support
from xvario.kriging.solvers.basis import conditioned_drift
from xvario.kriging.solvers.factor import Factor, split_drift_space, squared_norms
from xvario.kriging.solvers.system import (
    ESTIMABLE,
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
_CORRECTION_VALUES = 8_000_000
_VALUES_IN_CACHE = 1_000_000
_STRIP_VALUES = 50_000


@dataclass(frozen=True, eq=False, kw_only=True)
class GlobalSolver:
    """`factor` is that of all sites, if one task has made it for all blocks."""

    min_count: int
    factor: Factor | None = None

    def solve(
        self, covariance: Covariance, data: Observations, targets: TargetPlaces, out: Estimates
    ) -> None:
        valid = ~np.isnan(data.values)
        patterns = [s for s in group_rows(valid) if valid[s[0]].sum() >= max(self.min_count, 1)]
        shared = [steps for steps in patterns if valid[steps[0]].mean() >= 0.5]
        alone = [steps for steps in patterns if valid[steps[0]].mean() < 0.5]
        factor = self.factor
        if factor is None or not np.array_equal(factor.errors, data.errors[0]):
            factor = Factor.of(covariance, data.points, data.errors[0]) if len(shared) > 1 else None
        # A correction doubles the cost of each variance, which a single pattern does not repay.
        has_own = len(patterns) == 1 and not valid.all() and len(targets.points) > len(data.points)
        if factor is None or (has_own and len(out.variance)):
            alone = patterns
        else:
            if factor.conditioning > _CORRECTABLE:
                alone += [steps for steps in shared if not valid[steps[0]].all()]
                shared = [steps for steps in shared if valid[steps[0]].all()]
            for batch in _batches(shared, valid):
                _predict(covariance, factor, data, targets, batch, out)
        for steps in alone:
            present = data.at_steps(steps).at_sites(np.flatnonzero(valid[steps[0]]))
            found, every = out.like(len(steps), len(targets.points)), [np.arange(len(steps))]
            own = Factor.of(covariance, present.points, present.errors[0])
            _predict(covariance, own, present, targets.at_steps(steps), every, found)
            out.put(steps, slice(None), found)


def _batches(patterns: list[Array], valid: Array) -> Iterator[list[Array]]:
    sizes = np.cumsum([(~valid[steps[0]]).sum() ** 2 for steps in patterns]) // _CORRECTION_VALUES
    for size in np.unique(sizes):
        yield [patterns[index] for index in np.flatnonzero(sizes == size)]


@dataclass(frozen=True, eq=False, kw_only=True)
class _Duals:
    """C⁻¹ applied to values and drift, with each step's gaps left out.

    Steps with the same gaps and drift form a set, and share their variance.
    """

    residuals: Array  # (step, site): C⁻¹(z - Fβ)
    coefficients: Array  # (step, term): β
    drift: Array  # (set, term, site): C⁻¹F
    whitener: Array  # (set, term, term): its square is the inverse of FᵀC⁻¹F
    null: Array  # (set, term, term): combinations of terms that the sites leave open
    set_of_step: Array
    pattern_of_set: Array
    gaps: list[tuple[int, Array, Array]]  # a pattern, its missing sites, and their correction


def _duals(factor: Factor, values: Array, drift: Array, pattern_of_step: Array) -> _Duals:
    (steps, sites), terms = values.shape, drift.shape[1]
    patterns, first = np.unique(pattern_of_step, return_index=True)
    set_of_step, pattern_of_set = (
        (pattern_of_step, patterns) if len(drift) == 1 else (np.arange(steps), pattern_of_step)
    )
    missing = np.isnan(values[first])
    values, drift = np.nan_to_num(values), drift * ~missing[pattern_of_set, None]
    rows = np.concatenate([values, drift.reshape(-1, sites)])
    pattern_of_row = np.r_[pattern_of_step, pattern_of_set.repeat(terms)]
    solved, filling, gaps = factor.solve(rows.T), np.zeros(rows.T.shape), []
    for pattern in np.flatnonzero(missing.any(axis=1)):
        lost = np.flatnonzero(missing[pattern])
        correction = factor.without(lost)
        cells = np.ix_(lost, np.flatnonzero(pattern_of_row == pattern))
        filling[cells] = correction.T @ (correction @ solved[cells])
        gaps.append((int(pattern), lost, correction))
    if gaps:
        solved = (solved - factor.solve(filling)) * ~missing[pattern_of_row].T
    dual_drift = np.ascontiguousarray(solved.T[steps:]).reshape(drift.shape)
    whitener, null = split_drift_space(dual_drift @ drift.swapaxes(1, 2), factor.scale)
    moments = np.einsum("stn,sn->st", dual_drift[set_of_step], values)
    coefficients = np.einsum(
        "sut,suv,sv->st", whitener[set_of_step], whitener[set_of_step], moments
    )
    residuals = solved.T[:steps] - np.einsum("st,stn->sn", coefficients, dual_drift[set_of_step])
    return _Duals(
        residuals=residuals, coefficients=coefficients, drift=dual_drift, whitener=whitener,
        null=null, set_of_step=set_of_step, pattern_of_set=pattern_of_set, gaps=gaps,
    )  # fmt: skip


def _predict(
    covariance: Covariance,
    factor: Factor,
    data: Observations,
    targets: TargetPlaces,
    patterns: list[Array],
    out: Estimates,
) -> None:
    steps = np.concatenate(patterns)
    if factor.status == Status.NOT_POSITIVE_DEFINITE:
        out.status[steps] = factor.status
        return
    data, targets = data.at_steps(steps), targets.at_steps(steps)
    drift, wanted_drift = conditioned_drift(data.drift, targets.drift)
    duals = _duals(
        factor, data.values, drift, np.repeat(np.arange(len(patterns)), [*map(len, patterns)])
    )
    stride = max(_VALUES_IN_CACHE * (2 if duals.gaps else 1) // len(data.points), 256)
    for first in range(0, len(targets.points), stride):
        block = slice(first, first + stride)
        covariances = _towards(covariance, data.points, targets.support.take(block))
        if factor.shift is not None:
            covariances -= factor.shift[:, None]
        local = wanted_drift[..., block]
        found = out.like(len(steps), covariances.shape[1])
        found.status[:] = factor.status
        found.prediction[:] = (
            duals.residuals @ covariances + (duals.coefficients[:, None] @ local)[:, 0]
        )
        if len(found.variance):
            _variances(factor, duals, covariances, local, targets.prior[block], found)
        if duals.null.any():
            slack = ESTIMABLE * (1 + np.abs(local).max(axis=1))
            undetermined = np.abs(duals.null @ local).max(axis=1) > slack
            found.fail(undetermined[duals.set_of_step], Status.DRIFT_UNDETERMINED)
        out.put(steps, block, found)


def _towards(covariance: Covariance, points: Array, places: Support) -> Array:
    """c over (site, target), in strips, so that intermediate arrays stay in the cache."""
    found = np.empty((len(points), places.points.shape[1]))
    rows = _STRIP_VALUES // found.shape[1] + 1
    for first in range(0, len(points), rows):
        found[first : first + rows] = covariance.to_places(points[first : first + rows], places)
    return found


def _variances(
    factor: Factor, duals: _Duals, covariances: Array, drift: Array, prior: Array, found: Estimates
) -> None:
    """Overwrites `covariances`."""
    kriged_drift = duals.drift.reshape(-1, len(covariances)) @ covariances
    whitened = factor.whiten(covariances)
    simple = np.tile(prior - squared_norms(whitened), (duals.pattern_of_set.max() + 1, 1))
    if duals.gaps:
        weights = factor.unwhiten(whitened)
        for pattern, lost, correction in duals.gaps:
            simple[pattern] += squared_norms(multiply_lower(correction, weights[lost]))
    mismatch = duals.whitener @ (
        drift - kriged_drift.reshape(*duals.drift.shape[:2], covariances.shape[1])
    )
    variance = (simple[duals.pattern_of_set] + squared_norms(mismatch))[duals.set_of_step]
    found.variance[:] = np.where(variance > NEGLIGIBLE * factor.scale, variance, 0.0)
    if len(found.lagrange):
        found.lagrange[:] = (mismatch * (duals.whitener @ drift)).sum(axis=1)[duals.set_of_step]
    found.fail(variance < NEGATIVE * factor.scale, Status.NEGATIVE_VARIANCE)
