"""From the arguments of a call to data with their pair classes, ready for any estimator."""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import xarray as xr

from xvario.inputs import metadata, regression
from xvario.inputs.drift import Drift
from xvario.inputs.field import Data, Field, read_field, value_units
from xvario.inputs.repeats import telling_apart
from xvario.runtime.errors import as_list, listing, warn
from xvario.runtime.types import Attrs, Numeric
from xvario.transforms.apply import transform_settings, transformed
from xvario.transforms.normalizers import Transform
from xvario.variogram import result
from xvario.variogram.estimators import means
from xvario.variogram.estimators.statistic import Statistic
from xvario.variogram.graph.plan import Subsample
from xvario.variogram.lags.bins import as_bins
from xvario.variogram.lags.classes import PairClasses
from xvario.variogram.lags.directions import as_directions
from xvario.variogram.setup import layout
from xvario.variogram.setup.distances import Distances
from xvario.variogram.setup.edges import place_edges
from xvario.variogram.setup.layout import Layout
from xvario.variogram.setup.options import VariogramOptions


@dataclass(frozen=True, eq=False, kw_only=True)
class PairedData:
    """`fields` hold the observed values; `transforms` and `drift` are applied on measuring."""

    layout: Layout
    fields: list[Field]
    is_list: bool
    classes: PairClasses
    axes: result.ResultAxes
    sample: Subsample | None
    transforms: dict[str, Transform | None]
    drift: Drift
    settings: Attrs

    def _residuals(self, values: xr.Variable, columns: Sequence[xr.Variable]) -> xr.Variable:
        over = self.layout.dims.steps + self.layout.field.locations.dims
        if self.layout.own_time is None or self.axes.time_lags is not None:
            return regression.residuals(values, columns, over)
        return regression.residuals_by_label(values, columns, over, self.layout.own_time)

    def normalized(self, field: Field) -> Field:
        return transformed(field, self.transforms.get(field.name))[0]

    def refined(self, field: Field) -> Field:
        """From the observed values to those that are paired."""
        field = self.normalized(field)
        if not self.drift:
            return field
        return field.with_values(self._residuals(field.values, self.drift.columns(field)))

    def measure(self, statistic: Statistic) -> xr.Dataset:
        if len(self.fields) > 1 and statistic not in (means.MATHERON, means.COVARIANCE):
            raise ValueError(
                "Cross-variograms need estimator='matheron' or 'covariance', not "
                f"{statistic.name!r}."
            )
        fields = [self.refined(field) for field in self.fields]
        values = [field.values for field in fields]
        if statistic is means.COVARIANCE:
            values = [self._residuals(each, []) for each in values]
        found: dict[tuple[int, int], dict[str, Numeric]] = {}
        for a, b in itertools.product(range(len(values)), repeat=2):
            pair = [values[a]] if a == b else [values[a], values[b]]
            rule = means.CROSS_MATHERON if a != b and statistic is means.MATHERON else statistic
            if a > b and (statistic is not means.COVARIANCE or self.layout.times is None):
                found[a, b] = found[b, a]
                continue
            found[a, b], engine = self.layout.run(pair, self.classes, rule, self.sample)
            if a != b and statistic is means.COVARIANCE:
                found[a, b]["pairs"] = found[a, b]["pairs"] - self._counted_twice(*pair)
        settings = {**self.settings, **statistic.settings(), "engine": engine}
        return result.assemble(
            found, fields, self.is_list, self.layout, self.axes, statistic, settings
        )

    def _counted_twice(self, first: xr.Variable, second: xr.Variable) -> Numeric:
        """Simultaneous pairs with both variables at both ends give two products each."""
        pairs = self.layout.run([first + second], self.classes, means.COVARIANCE, self.sample)[0][
            "pairs"
        ]
        lags = self.axes.time_lags
        if lags is not None and self.layout.own_time is not None:
            warn(
                "These observations have their own times, so their cross-covariances are the "
                "mean of both orders in time. To see which variable leads, reshape them to "
                "(station, time)."
            )
        if lags is None or self.layout.own_time is not None:
            return pairs
        return pairs * (lags.upper == 0).repeat(self.classes.per_time_class)

    def replicated(self, values: xr.Variable) -> "PairedData":
        """The same pairs of other observed values, whose new dimensions are kept."""
        field, old = self.fields[0].with_values(values), self.layout.dims
        added = tuple(dim for dim in values.dims if dim not in (*old.outer, *field.locations.dims))
        moved = replace(old, groups=added + old.groups)
        return replace(self, fields=[field], layout=replace(self.layout, dims=moved))


def pair_up(data: Data, var: str | Sequence[str] | None, options: VariogramOptions) -> PairedData:
    rule, time_lags = as_bins(options.bins), options.time_lags
    directions, several = as_directions(options.direction)
    fields = _read_all(data, [None] if var is None else as_list(var), options)
    normalized = [transformed(field, options.transform) for field in fields]
    where = layout.lay_out(normalized[0][0], options.pool, time_lags)
    locations = where.field.locations
    if levels := telling_apart(fields[0], only_vertical=True):
        warn(
            f"Values of {fields[0].name!r} that differ in {listing(levels)} are paired as if they "
            "were level. Select one, make it a dimension, or name it as a third coordinate in "
            "coords=."
        )
    distances = Distances(locations, options.metric)
    layout.check_enough_points(fields[0], distances, 2 if time_lags is None else 1)
    edges = place_edges(rule, options.max_lag, distances, where.field)
    classes = layout.lag_classes(where, distances, edges, rule, directions, time_lags is not None)
    if time_lags is None:
        layout.check_pairs_exist(distances, classes, edges[-1])
    subsample = layout.parse_sample(options.sample, options.seed, locations.count)
    terms = Drift.parse(options.drift, locations, fields[0].dataset)
    settings = {
        **metadata.space_settings(locations.space),
        **transform_settings(fields[0], normalized[0][1], options.transform),
        "value_units": value_units(fields),
        "max_lag": edges[-1],
        "binning": rule.name,
        "grid_spacing": layout.grid_spacing(locations) if directions else None,
        "closed": rule.closed,
        "binning_sample": distances.sampled,
        "metric": distances.metric and distances.metric.name,
        "pool": options.pool,
        "drift": terms.description,
        "sample": subsample and subsample.size,
        "seed": subsample and subsample.seed,
    }
    return PairedData(
        layout=where,
        fields=[replace(field, locations=locations) for field in fields],
        is_list=isinstance(var, list | tuple),
        classes=classes,
        axes=result.lag_axes(
            classes, edges, several, None if time_lags is None else where.time_lags
        ),
        sample=subsample,
        transforms={field.name: fitted for field, fitted in normalized},
        drift=terms,
        settings=settings,
    )


def _read_all(data: Data, names: Sequence[str | None], options: VariogramOptions) -> list[Field]:
    if not names or len(set(names)) < len(names):
        raise ValueError(f"var={names} must list different variables.")
    read = functools.partial(read_field, data, coords=options.coords, metric=options.metric)
    fields = [read(name, own_times=options.time_lags is not None) for name in names]
    if any(set(field.values.dims) != set(fields[0].values.dims) for field in fields):
        raise ValueError(
            f"Cross-variograms need {listing(names)} along the same dimensions, with NaN where one "
            "was not observed."
        )
    return fields
