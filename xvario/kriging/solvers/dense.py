"""Global kriging.

Predictions use dual weights, and the drift goes through its Schur complement. A step with k
missing sites is a rank-k correction of the one factor, not a factorisation of its own.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from xvario.kriging.solvers.basis import orthonormalise_all
from xvario.kriging.solvers.factor import Factor, split_drift_space
from xvario.kriging.solvers.system import (
    ESTIMABLE,
    NEGATIVE,
    NEGLIGIBLE,
    Estimates,
    Observations,
    Status,
    System,
    Targets,
    group_rows,
)
from xvario.runtime.triangular import multiply_lower
from xvario.runtime.types import Array

_CORRECTABLE = 1e7  # beyond this conditioning, a correction would lose too many digits
_CORRECTION_VALUES = 8_000_000
_VALUES_IN_CACHE = 1_000_000
_STRIP_VALUES = 50_000


def krige_globally(
    system: System, data: Observations, targets: Targets, out: Estimates, min_count: int
) -> None:
    valid = ~np.isnan(data.values)
    patterns = [steps for steps in group_rows(valid) if valid[steps[0]].sum() >= max(min_count, 1)]
    shared = [steps for steps in patterns if valid[steps[0]].mean() >= 0.5]
    alone = [steps for steps in patterns if valid[steps[0]].mean() < 0.5]
    factor = data.cache
    if shared and not (
        isinstance(factor, Factor) and np.array_equal(factor.errors, data.errors[0])
    ):
        if len(shared) == 1:
            shared, alone = [], patterns
        else:
            factor = Factor.of(system, data.points, data.errors[0])
    if shared and factor.conditioning > _CORRECTABLE:
        alone += [steps for steps in shared if not valid[steps[0]].all()]
        shared = [steps for steps in shared if valid[steps[0]].all()]
    for batch in _batches(shared, valid):
        _predict(system, factor, data, targets, batch, out)
    for steps in alone:
        present = data.at_steps(steps).at_sites(np.flatnonzero(valid[steps[0]]))
        found = out.like(len(steps), len(targets.points))
        own = Factor.of(system, present.points, present.errors[0])
        _predict(system, own, present, targets.at_steps(steps), [np.arange(len(steps))], found)
        out.put(steps, slice(None), found)


def _batches(patterns: list[Array], valid: Array) -> Iterator[list[Array]]:
    sizes = np.cumsum([(~valid[steps[0]]).sum() ** 2 for steps in patterns]) // _CORRECTION_VALUES
    for size in np.unique(sizes):
        yield [patterns[index] for index in np.flatnonzero(sizes == size)]


def conditioned_drift(data: Array, targets: Array) -> tuple[Array, Array]:
    """Both drifts with equally many rows, in a basis that is orthonormal over the sites."""
    rows = max(len(data), len(targets))
    data, targets = (
        np.array(np.broadcast_to(each, (rows, *each.shape[1:])), order="C")
        for each in (data, targets)
    )
    orthonormalise_all(data, targets)
    return data, targets


@dataclass(frozen=True, eq=False)
class _Duals:
    """C⁻¹ applied to values and drift, with each step's gaps left out.

    Steps with the same gaps and drift form a set, and share their variance.
    """

    residuals: Array  # (step, site)
    coefficients: Array  # (step, term)
    drift: Array  # (set, term, site)
    whitener: Array  # (set, term, term)
    null: Array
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
        correction, cells = (
            factor.without(lost),
            np.ix_(lost, np.flatnonzero(pattern_of_row == pattern)),
        )
        filling[cells] = correction.T @ (
            correction @ solved[cells]
        )  # gaps take their own predictions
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
        residuals, coefficients, dual_drift, whitener, null, set_of_step, pattern_of_set, gaps
    )


def _predict(
    system: System,
    factor: Factor,
    data: Observations,
    targets: Targets,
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
        covariances = _towards(system, data.points, targets.support[:, block])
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


def _towards(system: System, points: Array, support: Array) -> Array:
    """In strips, so that the model's intermediate arrays stay in the cache."""
    covariances, rows = (
        np.empty((len(points), support.shape[1])),
        _STRIP_VALUES // support.shape[1] + 1,
    )
    for first in range(0, len(points), rows):
        covariances[first : first + rows] = system.to_targets(points[first : first + rows], support)
    return covariances


def _variances(
    factor: Factor, duals: _Duals, covariances: Array, drift: Array, prior: Array, found: Estimates
) -> None:
    """Overwrites `covariances`."""
    kriged_drift = duals.drift.reshape(-1, len(covariances)) @ covariances
    whitened = factor.whiten(covariances)
    simple = np.tile(prior - _squared_norms(whitened), (duals.pattern_of_set.max() + 1, 1))
    if duals.gaps:
        weights = factor.unwhiten(whitened)
        for pattern, lost, correction in duals.gaps:
            simple[pattern] += _squared_norms(multiply_lower(correction, weights[lost]))
    mismatch = duals.whitener @ (
        drift - kriged_drift.reshape(*duals.drift.shape[:2], covariances.shape[1])
    )
    variance = (simple[duals.pattern_of_set] + _squared_norms(mismatch))[duals.set_of_step]
    found.variance[:] = np.where(variance > NEGLIGIBLE * factor.scale, variance, 0.0)
    if len(found.lagrange):
        found.lagrange[:] = (mismatch * (duals.whitener @ drift)).sum(axis=1)[duals.set_of_step]
    found.fail(variance < NEGATIVE * factor.scale, Status.NEGATIVE_VARIANCE)


def _squared_norms(columns: Array) -> Array:
    return np.einsum("...nm,...nm->...m", columns, columns)


def leave_out_globally(system: System, data: Observations, out: Estimates) -> None:
    """Predict each site from those with other labels, from one inverse (Dubrule 1983)."""
    assert data.labels is not None
    valid = ~np.isnan(data.values)
    patterns = group_rows(valid) if len(data.drift) == 1 else np.arange(len(valid))[:, None]
    for steps in patterns:
        sites = np.flatnonzero(valid[steps[0]])
        if len(np.unique(data.labels[sites])) > 1:
            found = out.like(len(steps), len(sites))
            _leave_out(system, data.at_steps(steps).at_sites(sites), data.labels[sites], found)
            out.put(steps, sites, found)


def _leave_out(system: System, data: Observations, labels: Array, found: Estimates) -> None:
    factor = Factor.of(system, data.points, data.errors[0])
    found.status[:] = factor.status
    if factor.status == Status.NOT_POSITIVE_DEFINITE:
        return
    drift = factor.whiten(conditioned_drift(data.drift, data.drift)[0][0].T)
    basis = drift @ split_drift_space((drift.T @ drift)[None], factor.scale)[0][0].T
    projected = factor.root - basis @ (
        basis.T @ factor.root
    )  # its square is the data's block of the inverse
    duals = (data.values @ projected.T) @ projected
    order = np.argsort(labels, kind="stable")
    folds = np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
    undetermined = np.zeros(len(labels), bool)
    for size in set(map(len, folds)):
        rows = np.array([fold for fold in folds if len(fold) == size])
        columns = projected.T[rows]
        levels, axes = np.linalg.eigh(columns @ columns.swapaxes(1, 2))
        known = levels > 1e-13 * _squared_norms(factor.root)[rows].max(axis=1, keepdims=True)
        inverse = (axes * (known / np.where(known, levels, 1.0))[:, None]) @ axes.swapaxes(1, 2)
        found.prediction[:, rows] = data.values[:, rows] - np.einsum(
            "fij,sfj->sfi", inverse, duals[:, rows]
        )
        found.variance[:, rows] = np.maximum(
            np.einsum("fii->fi", inverse) - data.errors[0, rows], 0.0
        )
        undetermined[rows] = (np.abs(axes) * ~known[:, None]).max(axis=2) > ESTIMABLE
    found.fail(undetermined, Status.DRIFT_UNDETERMINED)
