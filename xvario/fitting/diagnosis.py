"""Saying so when a fit should not be trusted."""

from collections.abc import Mapping

import numpy as np

from xvario.fitting.search import Scales, Search
from xvario.fitting.table import FlatVariogram
from xvario.models.base import Model
from xvario.models.family import CovarianceModel
from xvario.models.parameter import Domain, Role, Unit
from xvario.models.records import FitStatus
from xvario.models.spatial import Nested
from xvario.runtime.errors import warn
from xvario.runtime.types import Array

# For each problem: the steps that have it, and what to say.
Findings = list[tuple[FitStatus, Array, str]]

_SIGNIFICANT = 3.5  # standard errors

_MOSTLY_NUGGET = 0.9


def structure_findings(model: Model, is_doubtful: Array) -> Findings:
    """Where a pure nugget explains the data about as well, say what this model makes of them."""
    with np.errstate(invalid="ignore"):
        is_level = np.asarray(sum(model._spatial_nuggets().values()) >= _MOSTLY_NUGGET * model.sill)
    return [
        (
            FitStatus.NO_STRUCTURE,
            is_doubtful & is_level,
            "The fit found no spatial structure: the model is nearly a pure nugget, so kriging "
            "will do little better than the mean. Look at shorter lags, or use more data.",
        ),
        (
            FitStatus.NO_STRUCTURE,
            is_doubtful & ~is_level,
            "The data show no spatial structure beyond their sampling error, so that of this model "
            "is uncertain. Check it with cross_validate, look at shorter lags, or use more data.",
        ),
    ]


def goodness(table: FlatVariogram, curve: Array, weights: Array) -> dict[str, Array]:
    used = table.pairs > 0
    errors = (table.values - curve) * used
    with np.errstate(invalid="ignore", divide="ignore"):
        count = used.sum(axis=1)
        scatter = (table.values - (table.values.sum(axis=1) / count)[:, None]) * used
        return {
            "rmse": np.sqrt((errors**2).sum(axis=1) / count),
            "mae": np.abs(errors).sum(axis=1) / count,
            "r2": 1 - (errors**2).sum(axis=1) / (scatter**2).sum(axis=1),
            "weighted_error": np.where(count, (weights * errors**2).sum(axis=1), np.nan),
        }


def lacks_structure(table: FlatVariogram, curve: Array) -> Array:
    """Whether the curve's shape is within sampling error of a level line, or nearly level."""
    pairs, values = table.pairs, table.values
    with np.errstate(invalid="ignore", divide="ignore"):
        level, mean = (
            (pairs * each).sum(1, keepdims=True) / pairs.sum(1, keepdims=True)
            for each in (values, curve)
        )
        shape = curve - mean
        # For white noise, a bin's semivariance γ departs from the others' with variance γ² / N.
        score = (pairs * shape * (values / level - 1)).sum(axis=1) / np.sqrt(
            (pairs * shape**2).sum(axis=1)
        )
        rise = 1 - np.min(curve, axis=1, where=pairs > 0, initial=np.inf) / curve.max(axis=1)
    counted = "pairs" in table.empirical
    return ~(rise > 0.02) | (counted & ~(score > _SIGNIFICANT))


def parameter_findings(search: Search, values: Mapping[str, Array], scales: Scales) -> Findings:
    model, findings = search.build(values), []
    for each in search.free:
        parameter, value = each.parameter, values[each.name]
        part, prefix = model._part(parameter.path), "".join(f"{step}." for step in parameter.path)
        if parameter.unit is Unit.LAG and isinstance(part, CovarianceModel):
            shortest, longest = (
                scales.duration if parameter.domain is Domain.TIME else scales.distance
            )
            reach = np.broadcast_to(part.range, value.shape)
            idle = np.broadcast_to(part.psill <= 1e-6 * model.sill, value.shape) & model.is_bounded
            unresolved = f"The bins do not resolve {prefix}range: it is"
            findings += [
                (
                    FitStatus.RANGE_UNRESOLVED,
                    (reach < shortest) & ~idle,
                    f"{unresolved} below the shortest lag, {shortest:.4g}, and acts as a nugget.",
                ),
                (
                    FitStatus.RANGE_UNRESOLVED,
                    (reach > 2 * longest) & ~idle & (parameter.domain is not Domain.JOINT),
                    f"{unresolved} far beyond the longest lag, {longest:.4g}. The variogram does "
                    "not level off, so range and sill mean little; consider a drift or the "
                    "'power' model.",
                ),
            ]
            if isinstance(model._part(parameter.path[:-1]), Nested):
                message = (
                    f"{prefix}psill is on its bound of 0: the data do not need this structure."
                )
                findings.append((FitStatus.ON_BOUND, idle, message))
        is_sill = each.variance or parameter.unit is Unit.VARIANCE
        limits = each.given if is_sill else (*each.given, each.low, each.high)
        natural = (0, 1) if each.role is Role.RATIO else (0,)
        edges = [edge for edge in limits if np.isfinite(edge) and edge not in natural]
        on_bound = np.isclose(value[:, None], edges, rtol=1e-6, atol=0).any(axis=1)
        findings.append((FitStatus.ON_BOUND, on_bound, f"{each.name} ended on its bound."))
    return findings


def conclude(findings: Findings, steps: int) -> tuple[Array, tuple[str, ...]]:
    """Each step's first problem, and one message for each problem that is some step's first."""
    status, messages = np.zeros(steps, np.int64), []
    for problem, found, message in sorted(findings, key=lambda finding: finding[0]):
        minor = problem >= FitStatus.TOO_FEW_BINS
        applies = found & ((status == 0) | (minor & (status >= FitStatus.NO_STRUCTURE)))
        if applies.any():
            messages.append(
                message if steps == 1 else f"In {applies.sum()} of {steps} steps: {message}"
            )
            status[applies & (status == 0)] = problem
    return status, tuple(messages)


def announce(model: Model) -> Model:
    if model.diagnostics and model.diagnostics.warnings:
        warn(" ".join(model.diagnostics.warnings))
    return model
