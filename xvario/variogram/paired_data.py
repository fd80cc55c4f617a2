"""From the arguments of a call to data with their pair classes, ready for any estimator."""

import functools
import itertools
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import dask.array as da
import numpy as np
import xarray as xr

from xvario.inputs import metadata, regression
from xvario.inputs.drift import Drift, at_observations, check_background_units
from xvario.inputs.field import Data, Field, read_field, value_units
from xvario.inputs.geometries import shapes_at
from xvario.inputs.repeats import telling_apart
from xvario.inputs.zones import Zoning
from xvario.runtime.chunks import is_lazy
from xvario.runtime.errors import as_list, listing, warn
from xvario.runtime.execution import compute
from xvario.runtime.types import Attrs, Numeric
from xvario.transforms.apply import readable, transform_settings, transformed
from xvario.transforms.censored import Censored, thresholds, tied_semivariances, untied
from xvario.transforms.normalizers import Transform
from xvario.variogram import result
from xvario.variogram.estimators import means
from xvario.variogram.estimators.means import MeanOfTerms
from xvario.variogram.estimators.statistic import Statistic
from xvario.variogram.graph.plan import Subsample
from xvario.variogram.lags.bins import as_bins
from xvario.variogram.lags.classes import PairClasses
from xvario.variogram.lags.directions import as_directions
from xvario.variogram.setup import layout
from xvario.variogram.setup.distances import Distances
from xvario.variogram.setup.edges import place_edges, resolve_max_lag, vertical_lags_of
from xvario.variogram.setup.layout import Layout
from xvario.variogram.setup.options import VariogramOptions
from xvario.variogram.setup.pair_weights import observation_weights
from xvario.variogram.setup.subsets import Subsets, Window, pooling_groups, windows


@dataclass(frozen=True, eq=False, kw_only=True)
class PairedData:
    """`fields` hold the observed values. All that `refined` does to them is done on measuring."""

    layout: Layout
    fields: list[Field]
    is_list: bool
    classes: PairClasses
    axes: result.ResultAxes
    sample: Subsample | None
    transforms: dict[str, Transform | None]
    backgrounds: dict[str, xr.Variable]
    drift: Drift
    zoning: Zoning | None
    subsets: list[Subsets]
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
        field, columns = self.normalized(field), self.drift.columns(field)
        if field.tables is not None:  # a step that is all dry says nothing about correlation
            field = field.with_values(field.values.where(thresholds(field) < np.inf))
        if field.name in self.backgrounds:
            field = field.with_values(field.values - self.backgrounds[field.name])
        field = self.zoning.split(field) if self.zoning else field
        return field.with_values(self._residuals(field.values, columns)) if columns else field

    @property
    def _is_lazy(self) -> bool:
        field = self.fields[0]
        names = [*self.drift.variables, *([self.zoning.dim] if self.zoning else [])]
        others = [
            *map(field.dataset.variables.get, names),
            *self.backgrounds.values(),
            self.layout.weights,
        ]
        return is_lazy(
            *(each.values for each in self.fields), *field.locations.coordinates, *others
        )

    def measure(self, statistic: Statistic) -> xr.Dataset:
        self._check(statistic)
        fields = [self.refined(field) for field in self.fields]
        values = [field.values for field in fields]
        if statistic is means.COVARIANCE and not self.backgrounds:
            values = [self._residuals(each, []) for each in values]
        found: dict[tuple[int, int], dict[str, Numeric]] = {}
        for a, b in itertools.product(range(len(values)), repeat=2):
            pair = [values[a]] if a == b else [values[a], values[b]]
            rule = means.CROSS_MATHERON if a != b and statistic is means.MATHERON else statistic
            if a > b and (statistic is not means.COVARIANCE or self.layout.steps is None):
                found[a, b] = found[b, a]
                continue
            found[a, b], engine = self._run(pair, rule)
            if fields[a].tables is not None:
                found[a, b]["estimate"] = self._untied(found[a, b]["estimate"], fields[a])
            if a != b and statistic is means.COVARIANCE:
                found[a, b]["pairs"] = found[a, b]["pairs"] - self._counted_twice(*pair)
        settings = {**self.settings, **statistic.settings(), "engine": engine}
        groups, labels = self.layout.dims.groups, fields[0].labels(self.layout.dims.groups)
        for each in self.subsets:
            groups, labels = (*groups, *each.sizes), {**labels, **each.labels}
        return result.assemble(
            found, fields, self.is_list, groups, labels, self.axes, statistic, settings
        )

    def _check(self, statistic: Statistic) -> None:
        if len(self.fields) > 1 and statistic not in (means.MATHERON, means.COVARIANCE):
            raise ValueError(
                "Cross-variograms need estimator='matheron' or 'covariance', not "
                f"{statistic.name!r}."
            )
        if len(self.fields) > 1 and statistic is means.COVARIANCE and self.axes.vertical_lags:
            raise ValueError("Cross-covariances take no vertical lags. Use estimator='matheron'.")
        is_censored = any(isinstance(each, Censored) for each in self.transforms.values())
        if is_censored and (
            statistic is not means.MATHERON or len(self.fields) > 1 or self.layout.time_lags
        ):
            raise ValueError(
                "The latent variogram of censored values is for one variable, Matheron's estimator "
                "and one step at a time. Shape the data as (station, time), and pool over time."
            )
        if self.layout.weights is not None and not isinstance(statistic, MeanOfTerms):
            raise ValueError(
                "weights need an estimator that is a mean over pairs: 'matheron', 'cressie', "
                f"'madogram' or 'covariance', and not {statistic.name!r}."
            )

    def _run(
        self, values: list[xr.Variable], statistic: Statistic
    ) -> tuple[dict[str, Numeric], str]:
        """The results over (*groups, *subsets, class), all from one graph, and the usual engine."""
        runs, engines = [], Counter[str]()
        for chain in itertools.product(*(each.members for each in self.subsets)):
            where, own = self.layout, values
            for subset in chain:
                where, own = where.cropped(subset.cropped), [*map(subset.masked, own)]
            arrays, engine = where.run(own, self.classes, statistic, self.sample, self._is_lazy)
            runs.append(arrays)
            engines[engine] += 1
        runs = runs if self._is_lazy else compute("variogram", runs, optimize=False)
        if self.subsets:
            sizes = [size for each in self.subsets for size in each.sizes.values()]
            shape = (*runs[0]["pairs"].shape[:-1], *sizes, self.classes.size)
            runs = [
                {
                    key: np.stack([run[key] for run in runs], axis=-2).reshape(shape)
                    for key in runs[0]
                }
            ]
        return runs[0], engines.most_common(1)[0][0]

    def _untied(self, semivariances: Numeric, field: Field) -> Numeric:
        """The latent field's, from those of censored scores. Steps count by their pairs."""
        dims, curves = self.layout.dims, []
        pairs = (
            field.values.count(self.layout.field.locations.dims + dims.steps).astype(np.float64)
            ** 2
        )
        weighted = tied_semivariances(field) * pairs
        for chain in itertools.product(*(each.members for each in self.subsets)):
            total, count = weighted, pairs
            for subset in chain:
                total, count = subset.cropped(total), subset.cropped(count)
            mean = total.sum(dims.pooled) / count.sum(dims.pooled).clip(min=1)
            curves.append(mean.transpose(*dims.groups, ...).data)
        stacked = np.stack(curves, axis=-2).reshape(*semivariances.shape[:-1], -1)
        if not is_lazy(semivariances):
            return untied(semivariances, np.asarray(stacked))
        return da.apply_gufunc(
            untied,
            "(c),(a)->(c)",
            semivariances,
            stacked,
            output_dtypes=np.float64,
            allow_rechunk=True,
        )

    def _counted_twice(self, first: xr.Variable, second: xr.Variable) -> Numeric:
        """Simultaneous pairs with both variables at both ends give two products each."""
        pairs = self._run([first + second], means.COVARIANCE)[0]["pairs"]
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
    zoning = Zoning.of(options.zones, fields[0])
    pooled, subsets = pooling_groups(options.pool, fields[0])
    pooled += [zoning.dim] if zoning and not zoning.separate else []
    where = layout.lay_out(
        zoning.split(normalized[0][0]) if zoning else normalized[0][0], pooled, time_lags
    )
    fields = [replace(field, locations=where.field.locations) for field in fields]
    where = replace(where, weights=observation_weights(options.weights, fields[0]))
    where = layout.with_vertical_lags(where, vertical_lags_of(options.vertical_lags, fields[0]))
    locations, has_zero_class = (
        where.field.locations,
        time_lags is not None or bool(where.vertical_lags),
    )
    distances = Distances(locations, options.metric)
    layout.check_enough_points(fields[0], distances, 1 if has_zero_class else 2)
    max_lag, window_settings = options.max_lag, {}
    if options.window is not None:
        window = options.window if isinstance(options.window, Window) else Window(options.window)
        if distances.metric:
            raise ValueError("window needs the default metric.")
        if max_lag is None and isinstance(rule.bins, int):
            max_lag = min(window.radius, resolve_max_lag(None, distances))
        steps = math.prod(fields[0].values.sizes.get(dim, 1) for dim in where.dims.pooled)
        steps //= math.prod(len(each.members) for each in subsets)
        subsets.append(windows(window, fields[0]))
        window_settings = {
            "window_radius": window.radius,
            "window_dims": [*subsets[-1].sizes],
            "pooled_steps": max(steps, 1),
        }
    edges = place_edges(rule, max_lag, distances, where.field)
    classes = layout.lag_classes(where, distances, edges, rule, directions, has_zero_class)
    if not has_zero_class:
        layout.check_pairs_exist(distances, classes, edges[-1])
    subsample = layout.parse_sample(options.sample, options.seed, locations.count)
    terms = Drift.parse(options.drift, fields[0].locations, fields[0].dataset)
    settings = {
        **metadata.space_settings(fields[0].locations.space),
        **transform_settings(fields[0], normalized[0][1], options.transform),
        **window_settings,
        "value_units": value_units(fields),
        "max_lag": edges[-1],
        "binning": rule.name,
        "grid_spacing": layout.grid_spacing(locations, distances) if directions else None,
        "latitudes": layout.latitudes(locations.space, distances),
        "closed": rule.closed,
        "binning_sample": distances.sampled,
        "metric": distances.metric and distances.metric.name,
        "pool": options.pool,
        "zones": zoning and zoning.dim,
        "weights": _described(options.weights),
        "mean": _described(options.mean),
        "drift": terms.description,
        "sample": subsample and subsample.size,
        "seed": subsample and subsample.seed,
    }
    return PairedData(
        layout=where,
        fields=fields,
        is_list=isinstance(var, list | tuple),
        classes=classes,
        axes=result.lag_axes(
            classes,
            edges,
            several,
            None if time_lags is None else where.time_lags,
            where.vertical_lags,
        ),
        sample=subsample,
        transforms={field.name: fitted for field, fitted in normalized},
        backgrounds=_backgrounds(options, fields),
        drift=terms,
        zoning=zoning,
        subsets=subsets,
        settings=settings,
    )


def _backgrounds(options: VariogramOptions, fields: Sequence[Field]) -> dict[str, xr.Variable]:
    if options.mean is None:
        return {}
    given = options.mean if isinstance(options.mean, Mapping) else {fields[0].name: options.mean}
    if set(given) != {field.name for field in fields}:
        raise ValueError(
            f"mean needs an entry for each of {listing(f.name for f in fields)}, in a dict."
        )
    for field in fields if options.transform is None else ():
        check_background_units(field, given[field.name])
    return {field.name: at_observations(field, "mean", given[field.name]) for field in fields}


def _described(option: object) -> str | None:
    if option is None:
        return None
    return str(option) if np.isscalar(option) else str(getattr(option, "name", None) or "given")


def _read_all(data: Data, names: Sequence[str | None], options: VariogramOptions) -> list[Field]:
    if not names or len(set(names)) < len(names):
        raise ValueError(f"var={names} must list different variables.")
    data, names = readable(data, names, options.transform)
    read = functools.partial(read_field, data, coords=options.coords, metric=options.metric)
    fields = [read(name, own_times=options.time_lags is not None) for name in names]
    if any(set(field.values.dims) != set(fields[0].values.dims) for field in fields):
        raise ValueError(
            f"Cross-variograms need {listing(names)} along the same dimensions, with NaN where one "
            "was not observed."
        )
    if shapes_at(fields[0].dataset, fields[0].locations.space.names) is not None:
        raise ValueError(
            f"The values of {fields[0].name!r} are means over polygons or lines, whose variogram "
            "is not that of point values. Find that with fit_likelihood, or use their centroids."
        )
    if levels := telling_apart(fields[0], only_vertical=True):
        warn(
            f"Values of {fields[0].name!r} that differ in {listing(levels)} are paired as if they "
            "were level. Select one, make it a dimension, or name it as a third coordinate in "
            "coords=."
        )
    return fields
