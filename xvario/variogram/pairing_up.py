"""From the arguments of a call to `PairedData`: which values are paired, and in which classes."""

import functools
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from xvario.inputs import metadata
from xvario.inputs.field import Data, Field, read_field, value_units
from xvario.inputs.geometries import shapes_at
from xvario.inputs.repeats import telling_apart
from xvario.latent.options import DataOptions
from xvario.latent.variable import prepare
from xvario.runtime.errors import as_list, listing, warn
from xvario.runtime.types import Attrs
from xvario.transforms.apply import readable, transform_settings
from xvario.variogram import result
from xvario.variogram.lags.bins import as_bins
from xvario.variogram.lags.directions import as_directions
from xvario.variogram.paired_data import PairedData
from xvario.variogram.setup import layout as layouts
from xvario.variogram.setup.distances import Distances
from xvario.variogram.setup.edges import place_edges, resolve_max_lag, vertical_lags_of
from xvario.variogram.setup.layout import Layout
from xvario.variogram.setup.options import VariogramOptions
from xvario.variogram.setup.pair_weights import observation_weights
from xvario.variogram.setup.subsets import Subsets, Window, pooling_groups, windows


def pair_up(data: Data, var: str | Sequence[str] | None, options: VariogramOptions) -> PairedData:
    """Prepare the variables, sort their dimensions, and place the classes of their pairs."""
    bins = as_bins(options.bins)
    directions, has_several_directions = as_directions(options.direction)
    fields = _read_all(data, [None] if var is None else as_list(var), options)
    variables = prepare(fields, _data_options(options, fields), series=_series(fields[0], options))
    first = variables[0]

    pooled, subsets = pooling_groups(options.pool, fields[0])
    if first.zoning and not first.zoning.separate:
        pooled.append(first.zoning.dim)
    layout = layouts.lay_out(first.field, pooled, options.time_lags)
    locations = layout.field.locations
    fields = [replace(field, locations=locations) for field in fields]
    layout = replace(layout, weights=observation_weights(options.weights, fields[0]))
    layout = layouts.with_vertical_lags(layout, vertical_lags_of(options.vertical_lags, fields[0]))
    # Values at one place are a pair too, if they differ in time or depth.
    has_zero_class = options.time_lags is not None or bool(layout.vertical_lags)
    distances = Distances(locations, options.metric)
    layouts.check_enough_points(fields[0], distances, 1 if has_zero_class else 2)

    max_lag = options.max_lag
    window_settings: Attrs = {}
    if options.window is not None:
        window = options.window if isinstance(options.window, Window) else Window(options.window)
        if distances.metric:
            raise ValueError("window needs the default metric.")
        if max_lag is None and isinstance(bins.bins, int):
            max_lag = min(window.radius, resolve_max_lag(None, distances))
        pooled_steps = _steps_in_each_variogram(fields[0], layout, subsets)
        subsets.append(windows(window, fields[0]))
        window_settings = {
            "window_radius": window.radius,
            "window_dims": [*subsets[-1].sizes],
            "pooled_steps": pooled_steps,
        }
    edges = place_edges(bins, max_lag, distances, layout.field)
    classes = layouts.lag_classes(layout, distances, edges, bins, directions, has_zero_class)
    if not has_zero_class:
        layouts.check_pairs_exist(distances, classes, edges[-1])
    subsample = layouts.parse_sample(options.sample, options.seed, locations.count)

    settings = {
        **metadata.space_settings(locations.space),
        **transform_settings(fields[0], first.transform, options.transform),
        **window_settings,
        "value_units": value_units(fields),
        "max_lag": edges[-1],
        "binning": bins.name,
        "grid_spacing": layouts.grid_spacing(locations, distances) if directions else None,
        "latitudes": layouts.latitudes(locations.space, distances),
        "closed": bins.closed,
        "binning_sample": distances.sampled,
        "metric": distances.metric and distances.metric.name,
        "pool": options.pool,
        "zones": first.zoning and first.zoning.dim,
        "weights": _described(options.weights),
        "mean": _described(options.mean),
        "drift": first.mean.drift.description,
        **first.trend_settings,
        "sample": subsample and subsample.size,
        "seed": subsample and subsample.seed,
    }
    time_lags = None if options.time_lags is None else layout.time_lags
    return PairedData(
        layout=layout,
        fields=fields,
        variables=variables,
        is_list=isinstance(var, list | tuple),
        classes=classes,
        axes=result.lag_axes(
            classes, edges, has_several_directions, time_lags, layout.vertical_lags
        ),
        sample=subsample,
        subsets=subsets,
        settings=settings,
    )


def _data_options(options: VariogramOptions, fields: Sequence[Field]) -> DataOptions:
    names = [field.name for field in fields]
    if options.mean is not None:
        has_mean = set(options.mean) if isinstance(options.mean, Mapping) else {names[0]}
        if has_mean != set(names):
            raise ValueError(f"mean needs an entry for each of {listing(names)}, in a dict.")
    return DataOptions(
        mean=options.mean,
        drift=options.drift,
        trend=options.trend,
        transform=options.transform,
        zones=options.zones,
    )


def _series(field: Field, options: VariogramOptions) -> list[Hashable]:
    """List the dimensions of time that are paired across, and so share one fit of a trend."""
    if options.time_lags is None or field.time is None:
        return []
    return [dim for dim in field.dataset.variables[field.time].dims if dim in field.kept]


def _steps_in_each_variogram(field: Field, layout: Layout, groups: Sequence[Subsets]) -> int:
    """Count the steps that are pooled into one variogram, on average over any groups of them."""
    steps = math.prod(field.values.sizes.get(dim, 1) for dim in layout.dims.pooled)
    return max(steps // math.prod(len(subsets.members) for subsets in groups), 1)


def _described(option: object) -> str | None:
    if option is None:
        return None
    return str(option) if np.isscalar(option) else str(getattr(option, "name", None) or "given")


def _read_all(data: Data, names: Sequence[str | None], options: VariogramOptions) -> list[Field]:
    """Read the variables, which must be point values along the same dimensions."""
    if not names or len(set(names)) < len(names):
        raise ValueError(f"var={names} must list different variables.")
    data, names = readable(data, names, options.transform)
    read = functools.partial(read_field, data, coords=options.coords, metric=options.metric)
    fields = [read(name, own_times=options.time_lags is not None) for name in names]
    first = fields[0]
    if any(set(field.values.dims) != set(first.values.dims) for field in fields):
        raise ValueError(
            f"Cross-variograms need {listing(names)} along the same dimensions, with NaN where one "
            "was not observed."
        )
    if shapes_at(first.dataset, first.locations.space.names) is not None:
        raise ValueError(
            f"The values of {first.name!r} are means over polygons or lines, whose variogram "
            "is not that of point values. Find that with fit_likelihood, or use their centroids."
        )
    levels = telling_apart(first, only_vertical=True)
    if levels:
        warn(
            f"Values of {first.name!r} that differ in {listing(levels)} are paired as if they "
            "were level. Select one, make it a dimension, or name it as a third coordinate in "
            "coords=."
        )
    return fields
