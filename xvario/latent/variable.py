"""Preparing observed variables: transform, split into zones, and take the mean off.

`estimate`, `fit_likelihood`, `choose`, `krige`, `cross_validate` and `simulate` all start here, so
an argument means the same to each of them.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import pandas as pd
import xarray as xr

from xvario.inputs.coordinates import Locations
from xvario.inputs.drift import check_background_units
from xvario.inputs.field import Field
from xvario.inputs.target import Target
from xvario.inputs.zones import Zoning
from xvario.latent.learned import Learned
from xvario.latent.mean import Mean, sum_of
from xvario.latent.observations import ObservedValues
from xvario.latent.options import DataOptions, for_variable
from xvario.latent.refusals import Feature, refuse_pairs
from xvario.latent.supports import POINTS, Support
from xvario.latent.terms import AtObservations, TermReader
from xvario.latent.trend import NO_TREND, FittedTrend, Trend, is_regression
from xvario.runtime.chunks import is_lazy
from xvario.runtime.types import Attrs
from xvario.transforms.apply import transformed
from xvario.transforms.base import Transform
from xvario.transforms.predictive import BackTransform, as_limits


@dataclass(frozen=True, eq=False, kw_only=True)
class LatentVariable:
    """This is one observed variable, as values of a latent normal field.

    `observations` are the values after the `transform`. `field` holds the same, but with a
    dimension for the zones, if there are any. `residuals` are those less the `known` part of the
    mean and the fitted `trend`: they are what a variogram pairs, and what is kriged.
    """

    field: Field
    observations: ObservedValues
    transform: Transform | None
    limits: tuple[float, float]
    mean: Mean
    read_term: AtObservations
    known: xr.Variable | None
    trend: FittedTrend
    unexplained: xr.Variable | None  # the variance by which the trend misses each observation
    drift_columns: list[xr.Variable]
    zoning: Zoning | None
    zones: xr.Variable | None  # the number of each observation's zone

    @property
    def name(self) -> str:
        return self.field.name

    @property
    def residuals(self) -> xr.Variable:
        return self.trend.residuals

    @property
    def own_residuals(self) -> xr.Variable:
        """Give each observation's residual in its own zone, without the dimension of the zones."""
        if self.zoning is None or self.mean.trend is not NO_TREND:
            return self.in_own_zone(self.residuals)
        values = self.observations.values
        return values if self.known is None else values - self.known

    def in_own_zone(self, values: xr.Variable) -> xr.Variable:
        """Pick, for each observation, the value of the zone that it lies in."""
        if self.zoning is None or self.zones is None or self.zoning.dim not in values.dims:
            return values
        return self.zoning.pick(values, self.zones)

    @property
    def errors(self) -> xr.Variable:
        """Give the variance of each residual's own error: that of measurement and of the trend."""
        if self.unexplained is None:
            return self.observations.errors
        return self.observations.errors + self.unexplained

    @property
    def has_errors(self) -> bool:
        return is_lazy(self.errors) or bool(self.errors.any())

    @property
    def support(self) -> Support:
        return self.read_term.support

    @property
    def trend_settings(self) -> Attrs:
        """Give what a result records of the trend."""
        return {
            "trend": self.mean.trend_description,
            "trend_covariates": self.mean.trend.learned_from,
            **self.trend.settings,
        }

    @property
    def is_lazy(self) -> bool:
        """Tell whether the user's data are lazy. Zones are split lazily in any case."""
        return is_lazy(self.observations.values, self.errors) or self.mean.is_lazy(self.field)

    @cached_property
    def back_transform(self) -> BackTransform:
        return BackTransform.of(self.transform, self.field, self.limits)

    @cached_property
    def usable(self) -> xr.Variable:
        """Mark as false the locations that are known never to have a value."""
        values = self.observations.values
        if is_lazy(values):
            return xr.Variable((), True)
        return values.notnull().any(set(values.dims) - set(self.field.locations.dims))

    @property
    def sites(self) -> int:
        """Count the most sites that one kriging system can hold."""
        locations = self.field.locations
        zones = self.zones
        if zones is not None and not is_lazy(zones) and set(zones.dims) <= set(locations.dims):
            numbers = pd.Series(zones.set_dims(locations.sizes).values.ravel())
            return int(numbers.value_counts().max())
        return int(self.usable.sum()) if self.usable.ndim else locations.count

    def taken_off(self, read: TermReader) -> xr.Variable | None:
        """Predict what the residuals lack, at the places whose terms `read` gives."""
        return sum_of(self.mean.known_at(read), self.trend.at(read))

    def with_observed(self, values: xr.Variable) -> Self:
        """Prepare other values in the data's units in the same way. They may have more steps."""
        field, _ = transformed(self.read_term.field.with_values(values), self.transform)
        observations = ObservedValues.of(field, self.observations.errors)
        field = _in_zones(field, self.zoning, self.read_term.target)
        trend = _fit_trend(field, self.known, self.mean.trend, self.read_term)
        return replace(self, field=field, observations=observations, trend=trend)

    def with_trend_from(self, is_training: xr.Variable) -> Self:
        """Fit the trend again to some of the observations, and take it off all of them."""
        training = self.field.with_values(self.field.values.where(is_training))
        trend = _fit_trend(training, self.known, self.mean.trend, self.read_term)
        taken_off = sum_of(self.known, trend.at(self.read_term))
        residuals = self.field.values if taken_off is None else self.field.values - taken_off
        return replace(self, trend=replace(trend, residuals=residuals))

    def with_residuals(self, residuals: xr.Variable) -> Self:
        """Put in other residuals, such as simulated ones, from which nothing was taken off."""
        observations = replace(self.observations, values=residuals)
        trend = FittedTrend(residuals=residuals)
        return replace(self, observations=observations, known=None, trend=trend)


def prepare(
    fields: Sequence[Field],
    options: DataOptions,
    *,
    support: Support = POINTS,
    target: Target | None = None,
    series: Sequence[Hashable] = (),
) -> list[LatentVariable]:
    """Turn observed variables, each a mean over this `support`, into latent ones.

    A term or a zone that the data lack is read off the `target`. A trend is fitted over space and
    over the dimensions `series`. Only a learned trend, and a transform that has to be fitted, read
    lazy values.
    """
    options = options.with_named_covariates(fields, target)
    zoning = Zoning.of(options.zones, fields[0], target)
    readers = [
        AtObservations(field=field, support=support, target=target, series=series)
        for field in fields
    ]
    return [_prepare_one(reader, options, zoning, fields[0].locations) for reader in readers]


def _prepare_one(
    read_term: AtObservations, options: DataOptions, zoning: Zoning | None, centre_on: Locations
) -> LatentVariable:
    """Prepare one variable. The polynomials of all variables are centred on the same locations."""
    observed = read_term.field
    target = read_term.target
    field, transform = transformed(observed, for_variable(options.transform, observed.name))
    observations = ObservedValues.of(field, _error_variances(field, options))
    refuse_pairs(
        {
            Feature.AREAL_DATA: not read_term.support.is_point,
            Feature.CENSORED: observations.has_intervals,
            Feature.FITTED_TREND: is_regression(options.trend),
            Feature.LEARNED_TREND: isinstance(options.trend, Learned),
            Feature.PROBABILITIES: transform is not None and transform.gives_probabilities,
        }
    )

    if observations.has_intervals and not _says_how_mean_varies(options):
        options = replace(options, mean=0.0)  # normal scores are centred in each step
    sources = [field.dataset, target.dataset] if target else [field.dataset]
    mean = Mean.parse(options, field.name, centre_on, *sources)
    if field.name in mean.trend.names:
        raise ValueError(f"{field.name!r} cannot be its own trend. Name other variables.")
    mean.trend.check_units(field.dataset, "the data")
    if target is not None:
        mean.trend.check_units(target.dataset, "the target")
    if transform is None:
        check_background_units(field, mean.known.get("mean"))
    # The transform may have added a dimension, such as that of thresholds, which terms may have.
    read_latent_term = replace(read_term, field=field)
    known = mean.known_at(read_latent_term)

    zoned = _in_zones(field, zoning, target)
    trend = _fit_trend(zoned, known, mean.trend, read_latent_term)
    return LatentVariable(
        field=zoned,
        observations=observations,
        transform=transform,
        limits=as_limits(for_variable(options.limits, field.name)),
        mean=mean,
        read_term=read_latent_term,
        known=known,
        trend=trend,
        unexplained=trend.unexplained(read_latent_term),
        drift_columns=mean.drift_at(read_latent_term),
        zoning=zoning,
        zones=zoning.at_data(field, target) if zoning else None,
    )


def _error_variances(field: Field, options: DataOptions) -> xr.Variable:
    given = for_variable(options.error_variance, field.name)
    errors = field.companion("error_variance", 0.0 if given is None else given)
    if not is_lazy(errors) and (errors < 0).any():
        raise ValueError(
            f"error_variance must not be negative, but it reaches {float(errors.min()):g}."
        )
    return errors


def _says_how_mean_varies(options: DataOptions) -> bool:
    given = (options.mean, options.drift, options.zones)
    return any(option is not None for option in given) or isinstance(options.trend, Trend)


def _in_zones(field: Field, zoning: Zoning | None, target: Target | None) -> Field:
    return zoning.split(field, target) if zoning else field


def _fit_trend(
    field: Field, known: xr.Variable | None, trend: Trend, read_term: AtObservations
) -> FittedTrend:
    values = field.values if known is None else field.values - known
    return trend.fit(values, read_term, (*read_term.series, *field.locations.dims))
