"""Fitting a model to the observations themselves."""

import functools
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import scipy
import xarray as xr

from xvario.fitting import diagnosis
from xvario.fitting.coefficients import coefficients, in_named_terms
from xvario.fitting.gaussian import Replicates
from xvario.fitting.maximisation import Maximum, maximise
from xvario.fitting.orientation import turned
from xvario.fitting.samples import (
    EXACT_UP_TO,
    VECCHIA_NEIGHBORS,
    alike_steps,
    all_steps,
    as_replicates,
    automatic_neighbors,
    gather,
    observed_columns,
)
from xvario.fitting.search import Bounds, Fixed, Scales, Search, plan_search
from xvario.fitting.table import over_steps
from xvario.fitting.templates import ModelLike, Template, check_local, templates
from xvario.geometry.footprints import Outlines
from xvario.geometry.space import Space
from xvario.inputs.coordinates import Names
from xvario.inputs.drift import Drift, DriftLike, OfCoordinates, check_background_units
from xvario.inputs.field import Companion, Data, Field, read_field, value_units
from xvario.inputs.repeats import warn_of_merging
from xvario.inputs.zones import ZonesLike, Zoning
from xvario.kriging.setup.supports import at_footprints, observed_footprints
from xvario.kriging.solvers.system import Observations
from xvario.models.anisotropy import Anisotropy
from xvario.models.base import FittedModel, Model
from xvario.models.parameter import Role
from xvario.models.records import Diagnostics, FitStatus, Provenance
from xvario.models.spatial import Nugget
from xvario.runtime.errors import as_list, choose, listing, whole_number
from xvario.runtime.memory import ensure_fits
from xvario.runtime.types import Array
from xvario.transforms.apply import TransformLike, as_transform, readable, transformed
from xvario.transforms.censored import Censored
from xvario.variogram.setup.layout import Pool

_SIGNIFICANT_GAIN = 3.5  # in log-likelihood, over a pure nugget


def fit_likelihood(
    data: Data,
    var: str | None = None,
    *,
    model: ModelLike = "exponential",
    method: str = "reml",
    neighbors: int | str | None = "auto",
    mean: Companion | OfCoordinates | None = None,
    drift: DriftLike = None,
    error_variance: Companion | None = None,
    transform: TransformLike = None,
    pool: Pool = None,
    zones: ZonesLike = None,
    support: str | None = None,
    anisotropy: bool = False,
    fixed: Fixed = None,
    bounds: Bounds = None,
    coords: Names = None,
) -> FittedModel:
    """Fit a spatial model to the observations themselves, by likelihood. This loads the values.

    It minimises log det C + rᵀC⁻¹r, for the covariance C and the residuals r from the drift. That
    needs no bins, and gets more out of a small sample than `fit`, if the values are near normal.
    ``model.diagnostics`` holds the log-likelihood, the AIC, the standard errors and the
    coefficients of the mean.

    Parameters
    ----------
    model, fixed, bounds
        As for `fit`. Of a list, the model with the lowest AIC is taken.
    method
        ``"reml"``, which allows for the unknown mean and drift, or ``"ml"``.
    neighbors
        Use Vecchia's approximation with this many neighbours; None is exact. ``"auto"`` is exact
        up to 1,500 locations, and takes 30 beyond.
    mean
        A background, which is taken off first. A constant beside it is still allowed for.
    pool
        Dimensions whose steps are independent replicates. Any others are fitted step by step.
    zones
        A variable, polygons or `Zones`, which are independent of each other.
    anisotropy
        Whether to fit a ratio and an azimuth; in three dimensions, a vertical ratio too. With
        longitude, latitude and a third coordinate, the vertical ratio is always fitted.
    data, var, drift, error_variance, transform, support, coords
        As for `krige`. From means over polygons, lines or cells, the model is that of point values.
        A nugget averages out of those, so it is 0 unless some observations are points.

    Returns
    -------
    Model
        Sills are in the data's units squared, and ranges in the unit of distance.

    References
    ----------
    Lark (2000), European Journal of Soil Science 51, 717-728.

    Examples
    --------
    >>> import xvario as xv
    >>> model = xv.datasets.soil_samples().vario.fit_likelihood("zinc", transform="log")
    >>> sorted(model.diagnostics.standard_errors)
    ['nugget', 'psill', 'range', 'scale']
    """
    restricted = choose("method", method, ("reml", "ml")) == "reml"
    if isinstance(as_transform(transform), Censored):
        raise ValueError("There is no likelihood for censored values. Use estimate and fit.")
    data, (var,) = readable(data, [var], transform)
    field, fitted = transformed(read_field(data, var, coords=coords), transform)
    footprints = observed_footprints(field, support, None)
    if mean is not None:
        check_background_units(field, None if fitted else mean)
        field = field.with_values(field.values - at_footprints(field, footprints, "mean", mean))
    zoning, terms = Zoning.of(zones, field), Drift.parse(drift, field.locations, field.dataset)
    warn_of_merging(field, [zoning.dim] if zoning else [])
    columns = observed_columns(field, terms, error_variance, footprints)
    field = zoning.split(field) if zoning else field
    pooled = as_list(pool) + ([zoning.dim] if zoning and not zoning.separate else [])
    if not set(pooled) <= set(field.kept):
        raise ValueError(f"pool={pool!r} must be among the dimensions {listing(field.kept)}.")
    kept = [dim for dim in field.kept if dim not in pooled]
    ruler, observed = gather(field, [*kept, *pooled], replace(columns, values=field.values))
    count, space = len(observed.points), field.locations.space
    neighbors = automatic_neighbors(count) if neighbors == "auto" else neighbors
    near = None if neighbors is None else whole_number("neighbors", neighbors)
    if near is None:
        ensure_fits(
            8.0 * count**2,
            f"The likelihood of {count:,} observations",
            "Pass neighbors=30.",
            copies=4,
            in_task=False,
        )
    steps = np.arange(len(observed.values)).reshape(
        math.prod(field.values.sizes[dim] for dim in kept), -1
    )
    groups = [as_replicates(ruler, observed.at_steps(rows), near, footprints) for rows in steps]
    if not any(groups):
        raise ValueError(f"{field.name!r} has too few distinct, varying values for a likelihood.")
    scales = _scales(observed, space)
    has_points = (
        not footprints
        or not footprints.is_extended(np.column_stack(ruler.coordinates(observed.points))).all()
    )
    searches = [
        _plan(
            each if has_points else replace(each, held=(*each.held, Role.NUGGET)),
            field,
            scales,
            anisotropy,
            fixed,
            bounds,
        )
        for each in templates(model, space, None, False, is_local=anisotropy and space.radius > 0)
    ]
    maxima = [
        [maximise(search, g, restricted, _variance(g)) if g else None for g in groups]
        for search in searches
    ]
    criteria = [
        sum(len(s.free) - m.log_likelihood for m in found if m)
        for s, found in zip(searches, maxima, strict=True)
    ]
    best = int(np.argmin(criteria))
    noise = [-np.inf if footprints else _as_noise(group, restricted) for group in groups]
    name = ("REML" if restricted else "maximum likelihood") + (
        f", Vecchia with {near} neighbours" if near else ""
    )
    has_values = ~np.isnan(observed.values).reshape(len(steps), -1).all(axis=1)
    result = _conclude(searches[best], maxima[best], noise, has_values, scales, field, kept, name)
    if terms or not pooled:
        models = [found and searches[best].build(found.values) for found in maxima[best]]
        table = _coefficients(
            groups,
            observed,
            steps,
            models,
            terms,
            field,
            [*kept, *pooled],
        )
        assert result.diagnostics is not None
        result = result._copy(diagnostics=replace(result.diagnostics, coefficients=table))
    provenance = Provenance(
        space.kind, space.units, str(fitted) if fitted else None, value_units([field]),
        vertical_units=space.own_vertical_units,
    )  # fmt: skip
    return diagnosis.announce(result._copy(provenance=provenance))


def _coefficients(
    groups: Sequence[Sequence[Replicates]],
    observed: Observations,
    steps: Array,
    models: Sequence[Model | None],
    drift: Drift,
    field: Field,
    dims: Sequence[Hashable],
) -> xr.Dataset:
    names, naming = in_named_terms(drift)
    found = np.full((2, steps.size, len(names)), np.nan)
    for rows, model, samples in zip(steps, models, groups, strict=True):
        if model is None:
            continue
        for (own, present), sample in zip(
            alike_steps(observed.at_steps(rows)), samples, strict=True
        ):
            found[:, rows[own]] = coefficients(sample, present, model, naming)
    found = found.reshape(2, *(field.values.sizes[dim] for dim in dims), len(names))
    labels = {dim: field.dataset[dim].values for dim in dims if dim in field.dataset.indexes}
    variables = {
        name: ((*dims, "term"), each)
        for name, each in zip(("estimate", "standard_error"), found, strict=True)
    }
    return xr.Dataset(variables, {**labels, "term": names})


def rough_fit(
    field: Field,
    start: Model,
    drift: Drift,
    held: Mapping[str, float],
    footprints: Outlines | None,
    known: dict[Hashable, list[Replicates]],
) -> Model:
    """One model for all steps, quickly, with its log-likelihood and the drift's coefficients.

    `known` remembers the samples for the next model of the same values.
    """
    ruler, observed = all_steps(field, drift, footprints)
    near = None if footprints else 20 if len(observed.points) > EXACT_UP_TO else VECCHIA_NEIGHBORS
    key = observed.values.tobytes(), drift.description
    if key not in known:
        known[key] = as_replicates(ruler, observed, near, footprints)
    if not known[key]:
        raise ValueError(f"{field.name!r} has too few distinct, varying values for a likelihood.")
    search = _plan(
        Template(start, is_start=True),
        field,
        _scales(observed, field.locations.space),
        False,
        held,
        None,
    )
    found = maximise(search, known[key], True, _variance(known[key]), is_rough=True)
    values = dict(found.values)
    values |= {
        each.name: values[each.name] % 180 for each in search.free if each.role is Role.AZIMUTH
    }
    diagnostics = Diagnostics(
        "REML",
        found.converged,
        0,
        log_likelihood=found.log_likelihood,
        aic=2 * (len(search.free) - found.log_likelihood),
    )
    return search.build(values)._rebuilt()._copy(diagnostics=diagnostics)


def _variance(samples: list[Replicates]) -> float:
    return float(
        np.mean(
            np.concatenate([each.data.values[: each.replicates].ravel() for each in samples]) ** 2
        )
    )


def _as_noise(samples: list[Replicates], restricted: bool) -> float:
    variance = (
        _variance(samples) - np.mean([each.data.errors.mean() for each in samples])
        if samples
        else 0
    )
    return sum(each.log_likelihood(Nugget(max(variance, 0.0)), restricted) for each in samples)


def _scales(observed: Observations, space: Space) -> Scales:
    def span(points: Array) -> tuple[float, float]:
        points = np.unique(points, axis=0)
        if len(points) < 2:
            raise ValueError(f"The observations must differ along each of {listing(space.names)}.")
        nearest = scipy.spatial.KDTree(points).query(points[:: 1 + len(points) // 5000], 2)[0]
        return float(np.median(nearest[:, 1])), float(np.linalg.norm(np.ptp(points, axis=0))) / 2

    if not space.needs_vertical_ratio:
        return Scales(span(observed.points), space.ndim)
    return Scales(span(observed.points[:, :-1]), space.ndim, height=span(observed.points[:, -1:]))


def _plan(
    template: Template, field: Field, scales: Scales, anisotropy: bool, fixed: Fixed, bounds: Bounds
) -> Search:
    template.model._require_sill("A likelihood")
    space, held = field.locations.space, [Role.TILT]
    if anisotropy and space.radius:
        check_local(template.model, "Anisotropy on the sphere")
    if (anisotropy or space.needs_vertical_ratio) and not template.model._anisotropies():
        template = replace(template, model=turned(template.model, Anisotropy()), is_start=False)
        template.model._check_space(space)
    if (
        not anisotropy
        and not any(each.turns(is_curved=True) for each in template.model._anisotropies())
        and space.radius
    ):
        held += [Role.RATIO, Role.AZIMUTH]
    held += [Role.VERTICAL_RATIO] * (space.vertical is None)
    return plan_search(template, scales, fixed, bounds, held)


def _conclude(
    search: Search,
    maxima: list[Maximum | None],
    noise: list[float],
    has_values: Array,
    scales: Scales,
    field: Field,
    kept: Sequence[Hashable],
    method: str,
) -> Model:
    def column(read: Callable[..., float], absent: float = np.nan) -> Array:
        return np.array([absent if each is None else read(each) for each in maxima])

    labelled = functools.partial(over_steps, like=field.dataset, kept=kept)

    values = {each.name: column(lambda m, name=each.name: m.values[name]) for each in search.free}
    heights, converged = column(lambda m: m.log_likelihood), column(lambda m: m.converged, False)
    constant = np.isnan(heights) & has_values
    findings = [
        (FitStatus.EMPTY, ~has_values, "There are no values, so the parameters are NaN."),
        (FitStatus.CONSTANT, constant, "The values are constant or too few, so the sill is 0."),
        *diagnosis.structure_findings(
            search.build(values),
            (heights - noise < _SIGNIFICANT_GAIN) & (not isinstance(search.model, Nugget)),
        ),
        *diagnosis.parameter_findings(search, values, scales),
        (FitStatus.NOT_CONVERGED, ~converged, "The search did not converge."),
    ]
    status, messages = diagnosis.conclude(findings, len(maxima))
    for each in search.free:
        values[each.name][constant] = 0.0 if each.variance else np.nanmedian(values[each.name])
        values[each.name] %= 180 if each.role is Role.AZIMUTH else np.inf
    names = next(each for each in maxima if each).errors
    diagnostics = Diagnostics(
        method,
        labelled(converged),
        labelled(status),
        log_likelihood=labelled(heights),
        aic=labelled(2 * (len(search.free) - heights)),
        standard_errors={
            name: labelled(column(lambda m, name=name: m.errors[name])) for name in names
        },
        warnings=messages,
    )
    return (
        search.build({name: labelled(each) for name, each in values.items()})
        ._rebuilt()
        ._copy(diagnostics=diagnostics)
    )
