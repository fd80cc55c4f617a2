"""Fitting a model to the observations themselves."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xvario.fitting import diagnosis
from xvario.fitting.coefficients import coefficients, in_named_terms
from xvario.fitting.gaussian import Replicates, log_likelihoods
from xvario.fitting.likelihood_search import plan_likelihood_search
from xvario.fitting.maximisation import Maximum, maximise
from xvario.fitting.samples import LoadedSteps, residual_variance
from xvario.fitting.search import Bounds, Fixed, Scales, Search
from xvario.fitting.series import LoadedSeries, space_time_models
from xvario.fitting.table import over_steps
from xvario.fitting.templates import ModelLike, templates
from xvario.inputs.coordinates import Names
from xvario.inputs.drift import DriftLike, OfCoordinates
from xvario.inputs.field import Companion, Data, read_field, value_units
from xvario.inputs.repeats import warn_of_merging
from xvario.inputs.zones import ZonesLike
from xvario.kriging.setup.matching import in_time_order
from xvario.kriging.setup.timeline import Timeline
from xvario.latent.discretisation import support_of_data
from xvario.latent.options import DataOptions
from xvario.latent.refusals import Feature, refuse_pairs
from xvario.latent.trend import TrendLike
from xvario.latent.variable import LatentVariable, prepare
from xvario.models.base import FittedModel, Model
from xvario.models.parameter import Quantity, Role
from xvario.models.records import Diagnostics, FitStatus, Provenance
from xvario.models.spatial import Nugget
from xvario.runtime.errors import as_list, choose, listing, whole_number
from xvario.runtime.memory import ensure_fits
from xvario.runtime.types import Array
from xvario.transforms.apply import TransformLike, readable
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
    trend: TrendLike = None,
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
    """Fit a model to the observations themselves, by likelihood. This loads the values.

    It minimises log det C + rᵀC⁻¹r, for the covariance C and the residuals r from the drift. That
    needs no bins, and gets more out of a small sample than `fit`, if the values are near normal.
    ``model.diagnostics`` holds the log-likelihood, the AIC, the standard errors and the
    coefficients of the mean.

    Parameters
    ----------
    model, fixed, bounds
        As for `fit`. Of a list, the model with the lowest AIC is taken. A space-time model is
        given as one to start from, such as ``xv.Lasting(a) + xv.Separable(b, c) + d``, and is
        fitted to all times together. Periods stay as they are.
    method
        ``"reml"``, which allows for the unknown mean and drift, or ``"ml"``.
    neighbors
        Use Vecchia's approximation with this many neighbours; None is exact. ``"auto"`` is exact
        up to 1,500 locations or 600 shapes, and takes 30 beyond. A space-time one is always exact.
    mean
        A background, which is taken off first. A constant beside it is still allowed for.
    trend
        As for `krige`. It is fitted first, and the model is that of its residuals.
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
    data, (var,) = readable(data, [var], transform)
    timed_models = space_time_models(model)
    observed = read_field(data, var, coords=coords, own_times=bool(timed_models))
    timeline = None
    if timed_models:
        observed = in_time_order(observed)
        timeline = Timeline.of(observed, timed_models[0])
    options = DataOptions(
        mean=mean,
        drift=drift,
        trend=trend,
        error_variance=error_variance,
        transform=transform,
        zones=zones,
    )
    series = tuple(timeline.series) if timeline else ()
    (variable,) = prepare(
        [observed], options, support=support_of_data(observed, support), series=series
    )
    refuse_pairs({Feature.CENSORED: variable.observations.has_intervals, Feature.LIKELIHOOD: True})
    kept_apart = [variable.zoning.dim] if variable.zoning else []
    if timeline and observed.time:
        kept_apart.append(observed.time)
    warn_of_merging(observed, kept_apart)
    fits = _Fits.of(variable, pool, neighbors, restricted, timeline, timed_models)

    space = observed.locations.space
    searches = []
    is_local = anisotropy and space.radius > 0
    for template in templates(model, space, None, bool(timed_models), is_local):
        if not fits.loaded.has_points:
            template = replace(template, held=(*template.held, Role.NUGGET))
        searches.append(
            plan_likelihood_search(template, space, fits.scales, anisotropy, fixed, bounds)
        )
    search, maxima = min(((search, fits.maxima(search)) for search in searches), key=_half_aic)
    fitted = fits.conclude(search, maxima)
    return diagnosis.announce(fitted._copy(provenance=provenance_of(variable)))


def provenance_of(variable: LatentVariable) -> Provenance:
    """Record the coordinates, transform and units of the variable that a model was fitted to."""
    space = variable.field.locations.space
    return Provenance(
        space.kind,
        space.units,
        str(variable.transform) if variable.transform else None,
        value_units([variable.field]),
        vertical_units=space.own_vertical_units,
        covariates=variable.mean.trend.learned_from,
    )


def _half_aic(candidate: tuple[Search, list[Maximum | None]]) -> float:
    search, maxima = candidate
    return sum(len(search.free) - maximum.log_likelihood for maximum in maxima if maximum)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Fits:
    """There is one fit for each index of the dimensions `kept`, to the steps `pooled` in it."""

    variable: LatentVariable
    kept: list[Hashable]
    pooled: list[Hashable]
    loaded: LoadedSteps
    steps: Array  # (fit, pooled step): rows of the loaded values
    samples: list[list[Replicates]]  # of each fit
    scales: Scales
    neighbors: int | None
    restricted: bool

    @classmethod
    def of(
        cls,
        variable: LatentVariable,
        pool: Pool,
        neighbors: int | str | None,
        restricted: bool,
        timeline: Timeline | None = None,
        timed_models: Sequence[Model] = (),
    ) -> "_Fits":
        field = variable.field
        pooled = as_list(pool)
        series = timeline.series if timeline else {}
        if set(pooled) & set(series):
            raise ValueError(
                "A space-time model is fitted to all times together, so they are not independent "
                f"replicates. Leave {listing(series)} out of pool."
            )
        if variable.zoning and not variable.zoning.separate:
            pooled.append(variable.zoning.dim)
        if not set(pooled) <= set(field.kept):
            raise ValueError(f"pool={pool!r} must be among the dimensions {listing(field.kept)}.")
        kept = [dim for dim in field.kept if dim not in pooled and dim not in series]
        loaded: LoadedSteps
        if timeline:
            loaded = LoadedSeries.of(variable, [*kept, *pooled], timeline)
            loaded.check_affordable(timed_models, neighbors)
            nearest = None
        else:
            loaded = LoadedSteps.of(variable, [*kept, *pooled])
            nearest = _neighbor_count(neighbors, loaded)
        fits = math.prod(field.values.sizes[dim] for dim in kept)
        steps = np.arange(len(loaded.observed.values)).reshape(fits, -1)
        samples = [loaded.at_steps(rows).replicates(nearest) for rows in steps]
        if not any(samples):
            raise ValueError(
                f"{field.name!r} has too few distinct, varying values for a likelihood."
            )
        return cls(
            variable=variable,
            kept=kept,
            pooled=pooled,
            loaded=loaded,
            steps=steps,
            samples=samples,
            scales=loaded.scales(),
            neighbors=nearest,
            restricted=restricted,
        )

    def maxima(self, search: Search) -> list[Maximum | None]:
        """Maximise the likelihood of each fit. One without a sample has no maximum."""
        return [
            maximise(search, samples, self.restricted, residual_variance(samples))
            if samples
            else None
            for samples in self.samples
        ]

    def conclude(self, search: Search, maxima: list[Maximum | None]) -> Model:
        """Join the maxima into one model over the kept dimensions, with its diagnostics."""
        example = next(maximum for maximum in maxima if maximum)
        absent = Maximum(
            dict.fromkeys(example.values, np.nan),
            dict.fromkeys(example.errors, np.nan),
            log_likelihood=np.nan,
            converged=False,
        )
        rows = [maximum or absent for maximum in maxima]
        values = {name: np.array([row.values[name] for row in rows]) for name in example.values}
        errors = {name: np.array([row.errors[name] for row in rows]) for name in example.errors}
        heights = np.array([row.log_likelihood for row in rows])
        converged = np.array([row.converged for row in rows])

        has_values = ~np.isnan(self.loaded.observed.values).reshape(len(rows), -1).all(axis=1)
        is_constant = np.isnan(heights) & has_values
        is_noise = heights - self._heights_as_noise() < _SIGNIFICANT_GAIN
        findings = [
            (FitStatus.EMPTY, ~has_values, "There are no values, so the parameters are NaN."),
            (
                FitStatus.CONSTANT,
                is_constant,
                "The values are constant or too few, so the sill is 0.",
            ),
            *diagnosis.structure_findings(
                search.build(values), is_noise & (not isinstance(search.model, Nugget))
            ),
            *diagnosis.parameter_findings(search, values, self.scales),
            (FitStatus.NOT_CONVERGED, ~converged, "The search did not converge."),
        ]
        status, messages = diagnosis.conclude(findings, len(rows))
        for free in search.free:
            estimates = values[free.name]
            estimates[is_constant] = 0.0 if free.variance else np.nanmedian(estimates)
            if free.role is Role.AZIMUTH:
                estimates %= 180
        has_coefficients = bool(self.variable.mean.drift) or not self.pooled
        diagnostics = Diagnostics(
            self._method,
            self._labelled(converged),
            self._labelled(status),
            log_likelihood=self._labelled(heights),
            aic=self._labelled(2 * (len(search.free) - heights)),
            standard_errors={name: self._labelled(error) for name, error in errors.items()},
            warnings=messages,
            coefficients=self._coefficients(search, maxima) if has_coefficients else None,
        )
        model = search.build({name: self._labelled(value) for name, value in values.items()})
        return model._rebuilt()._copy(diagnostics=diagnostics)

    @property
    def _method(self) -> str:
        method = "REML" if self.restricted else "maximum likelihood"
        return f"{method}, Vecchia with {self.neighbors} neighbours" if self.neighbors else method

    def _labelled(self, values: Array) -> Quantity:
        return over_steps(values, like=self.variable.field.dataset, kept=self.kept)

    def _heights_as_noise(self) -> Array:
        """Give each fit's log-likelihood under a pure nugget, which means over areas rule out."""
        heights = np.full(len(self.samples), -np.inf)
        for number, samples in enumerate(self.samples):
            if samples and not self.loaded.footprints:
                error_variance = np.mean([sample.data.errors.mean() for sample in samples])
                noise = self.loaded.noise(max(residual_variance(samples) - error_variance, 0.0))
                heights[number] = log_likelihoods(samples, [noise], self.restricted).item()
        return heights

    def _coefficients(self, search: Search, maxima: list[Maximum | None]) -> xr.Dataset:
        """Tabulate the coefficients of the mean in each step, with their standard errors."""
        names, naming = in_named_terms(self.variable.mean.drift)
        table = np.full((2, self.steps.size, len(names)), np.nan)
        for rows, maximum, samples in zip(self.steps, maxima, self.samples, strict=True):
            if maximum is None:
                continue
            model = search.build(maximum.values)
            alike = self.loaded.at_steps(rows).alike_steps()
            for (steps, present), sample in zip(alike, samples, strict=True):
                table[:, rows[steps]] = coefficients(sample, present, model, naming)
        field = self.variable.field
        dims = [*self.kept, *self.pooled]
        estimates, errors = table.reshape(2, *(field.values.sizes[dim] for dim in dims), len(names))
        labels = {dim: field.dataset[dim].values for dim in dims if dim in field.dataset.indexes}
        return xr.Dataset(
            {"estimate": ((*dims, "term"), estimates), "standard_error": ((*dims, "term"), errors)},
            {**labels, "term": names},
        )


def _neighbor_count(neighbors: int | str | None, loaded: LoadedSteps) -> int | None:
    """Read ``neighbors=``, and refuse an exact likelihood that would not fit in memory."""
    if neighbors == "auto":
        neighbors = loaded.automatic_neighbors
    if neighbors is not None:
        return whole_number("neighbors", neighbors)
    count = len(loaded.observed.points)
    what = f"The likelihood of {count:,} observations"
    ensure_fits(8.0 * count**2, what, "Pass neighbors=30.", copies=4, in_task=False)
    return None
