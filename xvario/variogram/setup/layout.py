"""What all variograms of one call share: clean coordinates, dimensions, and pair classes."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from xvario.geometry.lattice import remove_jitter
from xvario.geometry.space import ROUNDING, Space
from xvario.inputs.coordinates import Locations
from xvario.inputs.field import LOADED_LOCATIONS, Field
from xvario.inputs.times import check_distinct
from xvario.runtime.errors import as_list, is_integer, is_number, listing, whole_number
from xvario.runtime.hashing import resolve_seed
from xvario.runtime.types import Array, Attrs
from xvario.variogram.estimators.statistic import Statistic
from xvario.variogram.graph.passes import VariogramJob, run_passes
from xvario.variogram.graph.plan import Dimensions, Subsample, plan_sums, tile_points
from xvario.variogram.lags.bins import Bins
from xvario.variogram.lags.classes import PairClasses
from xvario.variogram.lags.directions import Direction
from xvario.variogram.lags.time_lags import TimeLags, TimeLagsLike
from xvario.variogram.lags.vertical_lags import VerticalLags
from xvario.variogram.setup.distances import EXACT_LOCATIONS, Distances

Pool: TypeAlias = Hashable | Sequence[Hashable] | None


@dataclass(frozen=True, eq=False, kw_only=True)
class Layout:
    """How a field's dimensions, times and heights are used.

    `steps` labels the dimension that links pair along. Otherwise each observation may have its
    own time or height. With vertical lags, the field's locations are the horizontal ones.
    """

    field: Field
    dims: Dimensions
    slack: float  # the most that a coordinate was moved to undo its rounding
    time_lags: TimeLags | None = None
    vertical_lags: VerticalLags | None = None
    steps: xr.Variable | None = None
    own_time: xr.Variable | None = None
    own_height: xr.Variable | None = None
    weights: xr.Variable | None = None

    @property
    def links_levels(self) -> bool:
        """Tell whether the steps that links pair are levels, and not times."""
        return self.vertical_lags is not None and self.own_height is None

    def cropped(self, crop: Callable[[xr.Variable], xr.Variable]) -> "Layout":
        """Crop the coordinates, and any steps, times, heights and weights; but not the values."""
        locations = self.field.locations
        locations = replace(locations, coordinates=tuple(map(crop, locations.coordinates)))
        variables: Attrs = {
            name: crop(value)
            for name, value in vars(self).items()
            if isinstance(value, xr.Variable)
        }
        return replace(self, field=replace(self.field, locations=locations), **variables)

    def run(
        self,
        values: Sequence[xr.Variable],
        classes: PairClasses,
        statistic: Statistic,
        sample: Subsample | None,
        lazy: bool,
    ) -> tuple[dict[str, da.Array], str]:
        """Build the results over (*groups, class), not yet computed, and give the engine's name."""
        locations = self.field.locations
        dims = self.dims
        weights = self.weights
        times = None
        if self.steps is not None:  # links need them sorted, and without missing stamps
            order = np.argsort(self.steps.values)[: int(self.steps.count())]
            times = self.steps.values[order]
            if not np.array_equal(order, np.arange(self.steps.size)):
                in_order = {dims.steps[0]: order}
                values = [variable[in_order] for variable in values]
                if weights is not None:
                    weights = weights.isel(in_order, missing_dims="ignore")
        scaled = [(self.own_height, classes.height_scale), (self.own_time, classes.time_scale)]
        own_columns = [column * scale for column, scale in scaled if column is not None]
        guide = values[0]
        if len(values) == 2 and sample is not None:  # draw where both variables have values
            guide = values[0] + values[1]
        points = tile_points(guide, locations, dims, classes, statistic, own_columns, sample)
        plan = plan_sums(guide, locations, dims, classes, statistic, points, weights)
        job = VariogramJob(
            values=values,
            weights=weights,
            dims=dims,
            classes=classes,
            statistic=statistic,
            step_lags=self.vertical_lags if self.links_levels else self.time_lags,
            times=times,
        )
        return run_passes(job, plan, points, lazy), plan.name


def with_vertical_lags(layout: Layout, lags: VerticalLags | None) -> Layout:
    """Separate the third coordinate from the horizontal ones, if there are vertical lags.

    The levels of a cube are linked as steps are, so that each stays a grid. If time is linked
    already, or the data are no cube, each observation carries its own height.
    """
    if lags is None:
        return layout
    whole = layout.field.locations
    flat = whole.horizontal()
    height = whole.coordinates[2].astype(np.float64)
    is_cube = height.ndim == 1 and flat.dims and height.dims[0] not in flat.dims
    if is_cube and layout.time_lags is None and pd.Index(height.values).is_unique:
        dims = replace(layout.dims, steps=height.dims)
        return replace(
            layout,
            field=replace(layout.field, locations=flat),
            dims=dims,
            vertical_lags=lags,
            steps=height.compute(),
        )
    east, north = flat.coordinates
    flat = replace(flat, coordinates=(east.set_dims(whole.sizes), north), dims=whole.dims)
    return replace(
        layout, field=replace(layout.field, locations=flat), vertical_lags=lags, own_height=height
    )


def lay_out(field: Field, pool: Pool, time_lags: TimeLagsLike) -> Layout:
    """Decide what a variogram does along each dimension that is not space.

    Along a `pool` dimension the sums of the pairs are added up. Along time, if there are
    `time_lags`, values are paired with each other, and all times are pooled in any case. Each index
    of any other dimension gets a variogram of its own.

    In a table, each row has its own time. Naming that in `pool` pairs only rows of the same time.
    """
    field, coordinate_error = _with_clean_coordinates(field)
    pool_names = list(dict.fromkeys(as_list(pool)))
    not_dimensions = [name for name in pool_names if name not in field.kept]
    time_name = field.time if not_dimensions or time_lags is not None else None
    time = field.dataset.variables[time_name] if time_name else None
    has_own_times = time is not None and set(time.dims) <= set(field.locations.dims)
    unknown = [name for name in not_dimensions if not (has_own_times and name == time_name)]
    if unknown:
        raise ValueError(
            f"pool={unknown[0]!r} is not a dimension beside those of space. {field.name!r} has "
            f"{listing(field.kept)}; space is {listing(field.locations.dims)}."
        )
    if time_lags is not None and (time is None or (time.ndim != 1 and not has_own_times)):
        raise ValueError(
            f"time_lags needs time labels, but {field.name!r} has no one-dimensional time "
            "coordinate. Assign one, named 'time'."
        )
    lagged_dims = time.dims if time is not None and not has_own_times else ()
    pooled_dims = tuple(dim for dim in pool_names if dim in field.kept and dim not in lagged_dims)
    separate_dims = tuple(dim for dim in field.kept if dim not in lagged_dims + pooled_dims)
    dims = Dimensions(groups=separate_dims, steps=lagged_dims, pooled=pooled_dims)
    layout = Layout(field=field, dims=dims, slack=coordinate_error)
    if time is None:
        return layout
    lags = TimeLags.simultaneous(time) if time_lags is None else TimeLags.parse(time_lags, time)
    numeric_times = xr.Variable(time.dims, lags.clock.read(time.values))
    if has_own_times:
        return replace(layout, time_lags=lags, own_time=numeric_times)
    check_distinct(str(time_name), time.values)
    return replace(layout, time_lags=lags, steps=numeric_times)


def _with_clean_coordinates(field: Field) -> tuple[Field, float]:
    """Snap coordinates to the lattice that they were rounded from, and return the slack left.

    Very many scattered locations are left alone, as they would have to be loaded.
    """
    locations = field.locations
    if locations.count > LOADED_LOCATIONS and not locations.is_rectilinear:
        return field, 0.0
    axes = []
    slack = 0.0
    for axis, period in zip(locations.loaded().coordinates, locations.space.periods, strict=True):
        values, jitter = remove_jitter(axis.data, period)
        axes.append(axis.copy(data=values))
        slack = max(slack, jitter)
    return replace(field, locations=replace(locations, coordinates=tuple(axes))), slack


def grid_spacing(locations: Locations, distances: Distances) -> list[float] | None:
    """Measure a regular grid's cells at its middle, or return None if there is no such grid.

    Fitting needs that, since the short lags of a grid point in only a few directions.
    """
    lattices = locations.lattices()
    if not lattices:
        return None
    per_length = locations.space.spacings(distances.ranges, 1.0)
    return [abs(lattice.step) / unit for lattice, unit in zip(lattices, per_length, strict=True)]


def parse_sample(sample: float | None, seed: int | None, locations: int) -> Subsample | None:
    """Read the argument `sample`: a number of locations, or a share of them."""
    if sample is None:
        return None
    if is_number(sample) and not is_integer(sample) and 0 < sample <= 1:
        sample = max(round(sample * locations), 2)
    return Subsample(whole_number("sample", sample, 2), resolve_seed(seed))


def check_enough_points(field: Field, distances: Distances, needed: int) -> None:
    """Refuse a field with fewer than `needed` points, as far as that is known without computing."""
    count = len(distances.points) if field.locations.count <= EXACT_LOCATIONS else needed
    if not field.is_lazy and not field.kept:
        count = min(count, int(np.count_nonzero(~np.isnan(field.values.data))))
    if count < needed:
        raise ValueError(
            f"A variogram needs at least two points with coordinates and values, but "
            f"{field.name!r} has {count}."
        )


def lag_classes(
    layout: Layout,
    distances: Distances,
    edges: Array,
    bins: Bins,
    directions: Sequence[Direction],
    zero_class: bool,
) -> PairClasses:
    """Make the classes of pairs for these bin edges and directions, and the layout's other lags.

    With `zero_class`, a class of distance 0 leads, and then one for any gap before the first bin.
    A lower limit of -1 lets distance 0 in.
    """
    space = layout.field.locations.space
    _check_directions(space, directions, distances)
    tolerance = 0.0 if distances.metric else space.tolerance(distances.ranges)
    limits = bins.limits(edges, tolerance + edges * (layout.slack + ROUNDING))
    if edges[0] == 0:
        limits[0] = tolerance if zero_class else -1.0
    elif zero_class:
        limits = np.append(tolerance, limits)
    if zero_class:
        limits = np.append(-1.0, limits)

    lags = layout.time_lags
    durations = None
    time_scale = 1.0
    if lags is not None and layout.own_time is not None:
        durations = lags.limits
        gap = np.diff(lags.clock.read(lags.clock.stamps)).min(initial=np.inf)
        longest = max(lags.upper.max(), gap / 4 if gap < np.inf else 1.0)
        time_scale = _as_long_as(space.to_chord(edges[-1]), longest)

    vertical = layout.vertical_lags
    heights = None
    height_scale = 1.0
    time_classes = len(lags.lower) if lags else 1
    if vertical and layout.links_levels:
        time_classes = len(vertical.lower)
    elif vertical:
        heights = vertical.limits
        height_scale = _as_long_as(space.to_chord(edges[-1]), vertical.edges[-1])
    return PairClasses(
        space=space,
        limits=limits,
        tolerance=tolerance,
        slack=layout.slack,
        directions=directions,
        time_classes=time_classes,
        durations=durations,
        time_scale=time_scale,
        heights=heights,
        height_scale=height_scale,
        links_levels=layout.links_levels,
        metric=distances.metric,
    )


def _as_long_as(distance: float, lag: float) -> float:
    """Find the factor that makes a lag about as long as a distance.

    It is a power of two, so that scaling by it rounds nothing.
    """
    return float(2.0 ** np.round(np.log2(distance / lag)))


def latitudes(space: Space, distances: Distances) -> list[float] | None:
    """Find the middle latitudes of three equal shares of the observations, on the sphere.

    Fitting an anisotropy needs them, since north turns faster near a pole.
    """
    if not space.radius:
        return None
    sines = np.quantile(distances.points[:, 2] / space.radius, [1 / 6, 1 / 2, 5 / 6])
    return np.degrees(np.arcsin(sines)).tolist()


def _check_directions(space: Space, directions: Sequence[Direction], distances: Distances) -> None:
    if directions and distances.metric:
        raise ValueError("direction needs the default metric. Leave one of the two out.")
    if directions and space.ndim not in (2, 3):
        raise ValueError(
            f"direction needs two or three coordinates, but the data are {space.describe()}."
        )
    if any(direction.dip for direction in directions) and len(space.names) != 3:
        raise ValueError(f"dip needs three coordinates, but the data are {space.describe()}.")


def check_pairs_exist(distances: Distances, classes: PairClasses, max_lag: float) -> None:
    """Refuse a `max_lag` that is known to be shorter than every distance."""
    smallest = distances.smallest_if_beyond(classes.limits[-1] * (1 + 1e-12))
    if smallest:
        raise ValueError(
            f"There are no pairs within max_lag={max_lag:g}: the smallest distance is "
            f"{smallest:g}. Give a larger max_lag, in the units of the distances."
        )
