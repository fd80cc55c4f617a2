"""Saying so when a fit should not be trusted."""

from collections.abc import Mapping

import numpy as np

from xvario.fitting.search import Free, Scales, Search
from xvario.fitting.table import FlatVariogram
from xvario.models.base import Model
from xvario.models.family import CovarianceModel
from xvario.models.parameter import Domain, Parameter, Role, Unit
from xvario.models.records import FitStatus
from xvario.models.spatial import Nested
from xvario.runtime.errors import warn
from xvario.runtime.types import Array

# Each finding is a problem, a mask of the steps that have it, and what to tell the user.
Findings = list[tuple[FitStatus, Array, str]]

_SIGNIFICANT = 3.5  # standard errors; more than the usual 2, because the curve was fitted
_LEAST_RISE = 0.02  # of its highest value; a curve that rises less is level in practice
_MOSTLY_NUGGET = 0.9  # of the sill
_NEGLIGIBLE_PSILL = 1e-6  # of the sill
_RESOLVED_RANGES = 2  # times the longest lag
_ON_BOUND = 1e-6  # the relative distance at which a parameter counts as being on its bound


def structure_findings(model: Model, is_doubtful: Array) -> Findings:
    """Report the steps that a pure nugget explains about as well as the model does.

    The message depends on whether the model itself is mostly nugget, or claims a structure.
    """
    nugget = sum(model._spatial_nuggets().values())
    with np.errstate(invalid="ignore"):
        is_mostly_nugget = np.asarray(nugget >= _MOSTLY_NUGGET * model.sill)
    return [
        (
            FitStatus.NO_STRUCTURE,
            is_doubtful & is_mostly_nugget,
            "The fit found no spatial structure: the model is nearly a pure nugget, so kriging "
            "will do little better than the mean. Look at shorter lags, or use more data.",
        ),
        (
            FitStatus.NO_STRUCTURE,
            is_doubtful & ~is_mostly_nugget,
            "The data show no spatial structure beyond their sampling error, so that of this model "
            "is uncertain. Check it with cross_validate, look at shorter lags, or use more data.",
        ),
    ]


def goodness(table: FlatVariogram, curve: Array, weights: Array) -> dict[str, Array]:
    """Measure, for each step, how near the model's curve is to the classes that have pairs."""
    used = table.pairs > 0
    count = used.sum(axis=1)
    errors = (table.values - curve) * used
    squared_error = (errors**2).sum(axis=1)
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = table.values.sum(axis=1) / count
        deviations = (table.values - mean[:, None]) * used
        return {
            "rmse": np.sqrt(squared_error / count),
            "mae": np.abs(errors).sum(axis=1) / count,
            "r2": 1 - squared_error / (deviations**2).sum(axis=1),
            "weighted_error": np.where(count, (weights * errors**2).sum(axis=1), np.nan),
        }


def lacks_structure(table: FlatVariogram, curve: Array) -> Array:
    """Tell for each step whether the curve is nearly level, or rises no more than noise could.

    The second test needs pair counts. It projects the variogram on the curve's shape. For white
    noise, a bin's semivariance γ departs from the others' with the variance γ² / N, so that this
    projection, as scaled here, is standard normal.
    """
    pairs = table.pairs

    def mean_over_pairs(values: Array) -> Array:
        return (pairs * values).sum(axis=1, keepdims=True) / pairs.sum(axis=1, keepdims=True)

    with np.errstate(invalid="ignore", divide="ignore"):
        shape = curve - mean_over_pairs(curve)
        departures = table.values / mean_over_pairs(table.values) - 1
        score = (pairs * shape * departures).sum(axis=1) / np.sqrt((pairs * shape**2).sum(axis=1))
        lowest = np.min(curve, axis=1, where=pairs > 0, initial=np.inf)
        rise = 1 - lowest / curve.max(axis=1)
    # Negated comparisons make NaN count as a lack of structure.
    is_level = ~(rise > _LEAST_RISE)
    if "pairs" not in table.empirical:
        return is_level
    return is_level | ~(score > _SIGNIFICANT)


def parameter_findings(search: Search, values: Mapping[str, Array], scales: Scales) -> Findings:
    """Report ranges that the lags do not resolve, needless structures, and values on a bound."""
    model = search.build(values)
    findings = []
    for free in search.free:
        value = values[free.name]
        if free.parameter.unit is Unit.LAG:
            findings += _range_findings(model, free.parameter, value.shape, scales)
        is_on_bound = _is_on_bound(free, value)
        findings.append((FitStatus.ON_BOUND, is_on_bound, f"{free.name} ended on its bound."))
    return findings


def _range_findings(
    model: Model, parameter: Parameter, shape: tuple[int, ...], scales: Scales
) -> Findings:
    """Judge the structure whose scale or range is `parameter`, over steps of this `shape`.

    The range of a structure with a negligible sill means nothing, so it is not judged.
    """
    structure = model._part(parameter.path)
    if not isinstance(structure, CovarianceModel):
        return []
    shortest, longest = scales.duration if parameter.domain is Domain.TIME else scales.distance
    ranges = np.broadcast_to(structure.range, shape)
    is_tiny = structure.psill <= _NEGLIGIBLE_PSILL * model.sill
    is_idle = np.broadcast_to(is_tiny, shape) & model.is_bounded
    is_too_short = (ranges < shortest) & ~is_idle
    is_too_long = (ranges > _RESOLVED_RANGES * longest) & ~is_idle

    prefix = "".join(f"{name}." for name in parameter.path)
    unresolved = f"The bins do not resolve {prefix}range: it is"
    message = f"{unresolved} below the shortest lag, {shortest:.4g}, and acts as a nugget."
    findings = [(FitStatus.RANGE_UNRESOLVED, is_too_short, message)]
    if parameter.domain is not Domain.JOINT:  # time lags may resolve a joint range
        message = (
            f"{unresolved} far beyond the longest lag, {longest:.4g}. The variogram does not "
            "level off, so range and sill mean little; consider a drift or the 'power' model."
        )
        findings.append((FitStatus.RANGE_UNRESOLVED, is_too_long, message))
    if isinstance(model._part(parameter.path[:-1]), Nested):
        message = f"{prefix}psill is on its bound of 0: the data do not need this structure."
        findings.append((FitStatus.ON_BOUND, is_idle, message))
    return findings


def _is_on_bound(free: Free, value: Array) -> Array:
    """Tell for each step whether a parameter is on a limit of the user's or of the search.

    Limits that are ordinary results do not count, such as a nugget of 0 or a ratio of 1.
    """
    limits = list(free.given)
    is_in_sills = free.variance or free.parameter.unit is Unit.VARIANCE
    if not is_in_sills:  # the search's limits are then in the same unit as the value
        limits += [free.low, free.high]
    ordinary = (0, 1) if free.role is Role.RATIO else (0,)
    edges = [limit for limit in limits if np.isfinite(limit) and limit not in ordinary]
    is_on_edge = np.isclose(value[:, None], edges, rtol=_ON_BOUND, atol=0)
    return np.asarray(is_on_edge.any(axis=1))


def conclude(findings: Findings, steps: int) -> tuple[Array, tuple[str, ...]]:
    """Give each step the status of its gravest problem, and collect the messages worth showing.

    A step that is empty or constant gets no further message, since that explains the rest. Any
    other step also gets those of its lesser problems, from too few bins on.
    """
    status = np.zeros(steps, np.int64)
    messages = []
    for problem, is_affected, message in sorted(findings, key=lambda finding: finding[0]):
        is_first = is_affected & (status == FitStatus.SUCCESS)
        is_told = is_first
        if problem >= FitStatus.TOO_FEW_BINS:
            is_told = is_first | (is_affected & (status >= FitStatus.NO_STRUCTURE))
        if is_told.any():
            where = "" if steps == 1 else f"In {is_told.sum()} of {steps} steps: "
            messages.append(where + message)
        status[is_first] = problem
    return status, tuple(messages)


def announce(model: Model) -> Model:
    """Issue the warnings in a model's diagnostics as one, and return the model."""
    if model.diagnostics and model.diagnostics.warnings:
        warn(" ".join(model.diagnostics.warnings))
    return model
