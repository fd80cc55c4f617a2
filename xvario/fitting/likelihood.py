"""Fitting a model to the observations themselves."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import scipy
import xarray as xr

from xvario.fitting import diagnosis
from xvario.fitting.gaussian import Sample
from xvario.fitting.maximisation import Maximum, maximise
from xvario.fitting.orientation import turned
from xvario.fitting.search import Bounds, Fixed, Scales, Search, plan_search
from xvario.fitting.templates import ModelLike, Template, templates
from xvario.geometry.separation import Space
from xvario.inputs.coordinates import Names
from xvario.inputs.drift import Drift, DriftLike
from xvario.inputs.field import Data, Field, expand, read_field
from xvario.kriging.graph import gathering
from xvario.kriging.setup import planning
from xvario.kriging.solvers.system import Observations, group_rows
from xvario.models.anisotropy import Anisotropy
from xvario.models.base import Model
from xvario.models.records import Diagnostics, FitStatus, Provenance
from xvario.models.spatial import Nugget
from xvario.runtime.errors import choose, listing, whole_number
from xvario.runtime.execution import ensure_fits
from xvario.transforms.apply import TransformLike, transformed
from xvario.variogram.setup.layout import Pool

EXACT_UP_TO = 1500
VECCHIA_NEIGHBORS = 30

_SIGNIFICANT_GAIN = 3.5  # in log-likelihood, over a pure nugget


def fit_likelihood(
    data: Data,
    var: str | None = None,
    *,
    model: ModelLike = "exponential",
    method: str = "reml",
    neighbors: int | str | None = "auto",
    drift: DriftLike = None,
    error_variance: Any = None,
    transform: TransformLike = None,
    pool: Pool = None,
    anisotropy: bool = False,
    fixed: Fixed = None,
    bounds: Bounds = None,
    coords: Names = None,
) -> Any:
    """Fit a spatial model by maximum likelihood (Lark 2000). This loads the values.

    ``model.diagnostics`` holds the log-likelihood, the AIC and the standard errors.

    Parameters
    ----------
    model, fixed, bounds
        As for `fit`. Of a list, the model with the lowest AIC is taken.
    method
        ``"reml"``, which allows for the unknown mean and drift, or ``"ml"``.
    neighbors
        Use Vecchia's approximation with this many neighbours; None is exact. ``"auto"`` is exact
        up to 1,500 locations, and takes 30 beyond.
    pool
        Dimensions whose steps are independent replicates. Any others are fitted step by step.
    anisotropy
        Whether to fit a ratio and an azimuth; in three dimensions, a vertical ratio too.
    data, var, drift, error_variance, transform, coords
        As for `krige`.

    Returns
    -------
    Model
    """
    restricted = choose("method", method, ("reml", "ml")) == "reml"
    field, fitted = transformed(read_field(data, var, coords=coords), transform)
    pooled = list(pool) if isinstance(pool, list | tuple) else [pool] * (pool is not None)
    if not set(pooled) <= set(field.kept):
        raise ValueError(f"pool={pool!r} must be among the dimensions {listing(field.kept)}.")
    kept = [dim for dim in field.kept if dim not in pooled]
    space, observed = _observations(field, [*kept, *pooled], drift, error_variance)
    count, frame = len(observed.points), field.locations.frame
    neighbors = _automatic(count) if neighbors == "auto" else neighbors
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
    groups = [_samples(space, observed.at_steps(rows), near) for rows in steps]
    if not any(groups):
        raise ValueError(f"{field.name!r} has too few distinct, varying values for a likelihood.")
    scales = _scales(observed, frame.ndim)
    searches = [
        _plan(each, field, scales, anisotropy, fixed, bounds)
        for each in templates(model, frame, None, False)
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
    noise = [_as_noise(group, restricted) for group in groups]
    name = ("REML" if restricted else "maximum likelihood") + (
        f", Vecchia with {near} neighbours" if near else ""
    )
    has_values = ~np.isnan(observed.values).reshape(len(steps), -1).all(axis=1)
    result = _conclude(searches[best], maxima[best], noise, has_values, scales, field, kept, name)
    return diagnosis.announce(
        result._copy(
            provenance=Provenance(frame.kind, frame.units, str(fitted) if fitted else None)
        )
    )


def _automatic(count: int) -> int | None:
    return None if count <= EXACT_UP_TO else VECCHIA_NEIGHBORS


def replicate_samples(field: Field, drift: DriftLike) -> list[Sample]:
    """All steps of a field, as independent replicates."""
    space, observed = _observations(field, list(field.kept), drift, None)
    return _samples(space, observed, _automatic(len(observed.points)))


def _observations(
    field: Field, steps: list[Any], drift: DriftLike, error_variance: Any
) -> tuple[Space, Observations]:
    dims, embedding = field.locations.dims, planning.embedding_of([field], None, Nugget(), None)
    columns = Drift.parse(drift, field.locations).columns(
        field.coordinates(), lambda name: field.companion("drift", name)
    )
    errors = field.companion("error_variance", 0.0 if error_variance is None else error_variance)
    table = [
        np.asarray(expand(each, (*steps, "_time", *dims)))
        for each in (field.values, errors, xr.Variable((), 0), *columns)
    ]
    shapes = tuple(field.values.sizes[dim] for dim in steps), tuple(field.locations.sizes.values())
    coordinates = [np.asarray(expand(axis, dims)) for axis in field.locations.coordinates]
    usable = field.values.notnull().any(steps).transpose(*dims).values
    piece = gathering.read_piece(
        embedding, shapes, np.arange(field.locations.count), coordinates, usable, table
    )
    return embedding.space, gathering.assemble(
        embedding.space, True, False, math.prod(shapes[0]), None, [piece]
    )[0]


def _samples(space: Space, observed: Observations, neighbors: int | None) -> list[Sample]:
    valid, samples = ~np.isnan(observed.values), []
    is_alike = len(observed.drift) == len(observed.errors) == 1
    for steps in group_rows(valid) if is_alike else np.arange(len(valid))[:, None]:
        present = observed.at_steps(steps).at_sites(np.flatnonzero(valid[steps[0]]))
        if (
            len(present.points) > present.drift.shape[1] + 1
            and np.ptp(present.values, axis=1).any()
        ):
            samples.append(Sample.of(space, present, neighbors))
    return samples


def _variance(samples: list[Sample]) -> float:
    return float(
        np.mean(
            np.concatenate([each.data.values[: each.replicates].ravel() for each in samples]) ** 2
        )
    )


def _as_noise(samples: list[Sample], restricted: bool) -> float:
    variance = (
        _variance(samples) - np.mean([each.data.errors.mean() for each in samples])
        if samples
        else 0
    )
    return sum(each.log_likelihood(Nugget(max(variance, 0.0)), restricted) for each in samples)


def _scales(observed: Observations, ndim: int) -> Scales:
    nearest = scipy.spatial.KDTree(observed.points).query(
        observed.points[:: 1 + len(observed.points) // 5000], 2
    )[0]
    extent = np.linalg.norm(np.ptp(observed.points, axis=0))
    return Scales((float(np.median(nearest[:, 1])), float(extent) / 2), ndim)


def _plan(
    template: Template, field: Field, scales: Scales, anisotropy: bool, fixed: Fixed, bounds: Bounds
) -> Search:
    template.model._require_sill("A likelihood")
    if anisotropy and not template.model._anisotropies():
        template = replace(template, model=turned(template.model, Anisotropy()), is_start=False)
        template.model._check_frame(field.locations.frame)
    return plan_search(
        template, scales, fixed, bounds, ("dip", "roll", *["vertical_ratio"] * (scales.ndim < 3))
    )


def _conclude(
    search: Search,
    maxima: list[Maximum | None],
    noise: list[float],
    has_values: Any,
    scales: Scales,
    field: Field,
    kept: list[Any],
    method: str,
) -> Model:
    def column(read: Any, absent: Any = np.nan) -> Any:
        return np.array([absent if each is None else read(each) for each in maxima])

    def labelled(values: Any) -> Any:
        labels = {dim: field.dataset[dim].values for dim in kept if dim in field.dataset.indexes}
        shape = [field.values.sizes[dim] for dim in kept]
        return xr.DataArray(values.reshape(shape), labels, kept) if kept else values.item()

    values = {each.name: column(lambda m, name=each.name: m.values[name]) for each in search.free}
    heights, converged = column(lambda m: m.log_likelihood), column(lambda m: m.converged, False)
    constant = np.isnan(heights) & has_values
    findings = [
        (FitStatus.EMPTY, ~has_values, "There are no values, so the parameters are NaN."),
        (FitStatus.CONSTANT, constant, "The values are constant or too few, so the sill is 0."),
        (
            FitStatus.NO_STRUCTURE,
            (heights - noise < _SIGNIFICANT_GAIN) & (not isinstance(search.model, Nugget)),
            diagnosis.NO_STRUCTURE,
        ),
        *diagnosis.parameter_findings(search, values, scales),
        (FitStatus.NOT_CONVERGED, ~converged, "The search did not converge."),
    ]
    status, messages = diagnosis.conclude(findings, len(maxima))
    for each in search.free:
        values[each.name][constant] = 0.0 if each.variance else np.nanmedian(values[each.name])
        values[each.name] %= 180 if each.leaf == "azimuth" else np.inf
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
