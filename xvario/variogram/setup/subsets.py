"""Several variograms of one variable, each of a subset: a group of steps, or a window in space.

A subset is a crop and a mask. So each is an ordinary variogram of a smaller array, and a window
of a grid is still a grid.
"""

import functools
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import dask.array as da
import numpy as np
import scipy
import xarray as xr

from xvario.geometry.space import Space
from xvario.inputs.classes import classes_in
from xvario.inputs.coordinates import Locations
from xvario.inputs.extent import coordinate_ranges
from xvario.inputs.field import Field, expand, group_labels
from xvario.inputs.target import TargetLike, read_target, target_dataset
from xvario.runtime.chunks import in_blocks
from xvario.runtime.errors import as_list, positive_number
from xvario.runtime.types import Array
from xvario.variogram.lags.links import as_slice
from xvario.variogram.setup.layout import Pool

_MOST_WINDOWS = 20_000


@dataclass(frozen=True, eq=False)
class Window:
    """Moving windows: one variogram about each centre, from the pairs with both ends in its disc.

    `fit` turns them into a model whose parameters change from place to place. A window should be
    wider than the range, and hold a hundred observations or more; or fewer, with many pooled steps.
    ``window=200`` is short for ``Window(200)``.

    Parameters
    ----------
    radius
        A horizontal distance: km on the sphere.
    centers
        A grid or points, like the target of `krige`. By default a grid, one radius apart.

    References
    ----------
    Paciorek and Schervish (2006), Environmetrics 17, 483-506.

    Examples
    --------
    >>> import xvario as xv
    >>> window = xv.Window(1500, centers={"x": [500, 2500], "y": [1000, 2000, 3000]})
    >>> dict(xv.datasets.soil_samples().vario.estimate("zinc", window=window).sizes)
    {'y': 3, 'x': 2, 'lag': 15}
    """

    radius: float
    centers: TargetLike | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "radius", positive_number("window", self.radius))


WindowLike: TypeAlias = float | Window | None


@dataclass(frozen=True, eq=False)
class Subset:
    """A part of the data: the indices to `crop` to, and a mask that applies after the crop."""

    crop: Mapping[Hashable, Array | slice]
    inside: xr.Variable | None = None

    def cropped(self, variable: xr.Variable) -> xr.Variable:
        return variable.isel(self.crop, missing_dims="ignore")

    def masked(self, values: xr.Variable) -> xr.Variable:
        cropped = self.cropped(values)
        return cropped if self.inside is None else cropped.where(self.inside)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Disc(Subset):
    """This is a window about a `centre`. Its `locations` are those of the crop.

    Each block of values makes its own mask. Blocks that waited for a shared one would pile up.
    """

    locations: Locations
    centre: Sequence[float]
    radius: float

    def masked(self, values: xr.Variable) -> xr.Variable:
        cropped = self.cropped(values)
        axes = [expand(axis, cropped.dims) for axis in self.locations.coordinates]
        within = functools.partial(
            _within_disc, space=self.locations.space, centre=self.centre, radius=self.radius
        )
        if not cropped.chunks:
            return cropped.copy(data=within(cropped.values, *map(np.asarray, axes)))
        blocks = [in_blocks(axis, cropped.chunks) for axis in axes]
        meta = np.empty((0,) * cropped.ndim)
        return cropped.copy(data=da.map_blocks(within, cropped.data, *blocks, meta=meta))


@dataclass(frozen=True, eq=False, kw_only=True)
class Subsets:
    """Subsets whose `members` run flat over the result's dimensions of these `sizes`."""

    sizes: Mapping[Hashable, int]
    labels: Mapping[Hashable, xr.Variable]
    members: Sequence[Subset]
    are_windows: bool = False


def pooling_groups(pool: Pool, field: Field) -> tuple[list[Hashable], list[Subsets]]:
    """Return the dimensions to pool, and the groups that names such as ``"time.month"`` ask for."""
    pooled = []
    groupings = []
    for entry in as_list(pool):
        labels = _group_labels(entry, field)
        if labels is None:
            pooled.append(entry)
            continue
        name = str(entry).rpartition(".")[2]
        groups = classes_in(labels)
        masks = [labels.copy(data=labels.values == group) for group in groups]
        if set(labels.dims) <= set(field.locations.dims):  # each observation has its own time
            pooled.append(field.time)
            members = [Subset({}, mask) for mask in masks]
        else:
            pooled.append(labels.dims[0])
            members = [Subset({labels.dims[0]: as_slice(np.flatnonzero(mask))}) for mask in masks]
        label = xr.Variable(name, np.array(groups))
        groupings.append(Subsets(sizes={name: len(groups)}, labels={name: label}, members=members))
    if len(set(pooled)) < len(pooled) and groupings:
        raise ValueError(
            f"pool={pool!r} names one dimension twice. Combine groups in one coordinate."
        )
    return pooled, groupings


def _group_labels(entry: Hashable, field: Field) -> xr.Variable | None:
    """Give the group of each step if an entry of `pool` names groups, and else None.

    It names groups if it is a coordinate along the steps, or a part of dates, as "time.month" is.
    """
    dataset = field.dataset
    if entry in field.values.dims:
        return None
    if entry in dataset.variables:
        labels = dataset.variables[entry]
        is_along_steps = labels.ndim == 1 and labels.dims[0] in field.kept
        if is_along_steps and entry != field.time:
            return labels.to_base_variable().compute()
        return None
    source, dot, part = str(entry).partition(".")
    if not dot:
        return None
    if source == field.time:
        parts_of_time = group_labels(dataset.drop_vars(part, errors="ignore"), part)
        if parts_of_time is not None:
            return parts_of_time.compute()
    try:
        return dataset[entry].variable.compute()
    except (KeyError, AttributeError, TypeError):
        raise ValueError(
            f"pool={entry!r} must name dates and a part of them, as 'time.month' does."
        ) from None


def windows(window: Window, field: Field) -> Subsets:
    """Make a subset for each centre: a crop to the box about its disc, and a mask of the disc."""
    locations = field.locations.horizontal().loaded()
    centres = _centres(window, locations)
    axes = [axis.set_dims(centres.sizes).values.ravel() for axis in centres.coordinates]
    if not np.isfinite(axes).all():
        raise ValueError("The centers of the windows must all have coordinates.")
    cropper = _grid_cropper if locations.is_rectilinear else _point_cropper
    indices_near = cropper(locations, window.radius)
    members: list[Subset] = []
    for centre in zip(*axes, strict=True):
        # An empty window keeps one location, which its mask then hides.
        crop = {
            dim: as_slice(indices) if len(indices) else slice(1)
            for dim, indices in indices_near(centre).items()
        }
        coordinates = [Subset(crop).cropped(axis) for axis in locations.coordinates]
        cropped = replace(locations, coordinates=tuple(coordinates))
        members.append(_Disc(crop, locations=cropped, centre=centre, radius=window.radius))
    labels = dict(zip(locations.space.names, centres.coordinates, strict=True))
    return Subsets(
        sizes=centres.sizes, labels=dict(labels.items()), members=members, are_windows=True
    )


def _within_disc(
    values: Array, *coordinates: Array, space: Space, centre: Sequence[float], radius: float
) -> Array:
    """Keep the values that lie within a radius of the centre, and make the others gaps."""
    offsets = map(np.subtract, space.cartesian(coordinates), space.embed(np.c_[list(centre)])[0])
    lags = space.to_lag(np.sqrt(sum(offset**2 for offset in offsets)))
    return np.where(lags <= radius * (1 + 1e-12), np.asarray(values, np.float64), np.nan)


def _centres(window: Window, locations: Locations) -> Locations:
    """Locate the windows: at the given centres, or on a grid that is one radius apart.

    A grid's dimensions are named as the data's coordinates, like a parameter field's.
    """
    space = locations.space
    if window.centers is None:
        ranges = coordinate_ranges(locations)
        steps = space.spacings(ranges, window.radius)
        counts = [
            int((high - low) / step + 1e-9) + 1
            for (low, high), step in zip(ranges, steps, strict=True)
        ]
        if math.prod(counts) > _MOST_WINDOWS:
            raise ValueError(
                f"window={window.radius:g} makes {math.prod(counts):,} windows. It is a radius, in "
                f"{space.units or 'the unit of the coordinates'}: give a larger one, or centers."
            )
        nodes = [
            sum(ends) / 2 + (np.arange(count) - (count - 1) / 2) * step
            for ends, count, step in zip(ranges, counts, steps, strict=True)
        ]
    else:
        target = read_target(target_dataset(window.centers), like=locations, coords=space.names)
        axes = [axis.compute() for axis in target.coordinates(None)]
        if target.reprojection or not target.locations.is_rectilinear:
            sizes = target.locations.sizes or {"window": 1}
            return replace(
                locations,
                coordinates=tuple(axis.set_dims(sizes) for axis in axes),
                dims=tuple(sizes),
            )
        nodes = [axis.values for axis in axes]
    attrs = [axis.attrs for axis in locations.coordinates]
    return replace(
        locations,
        coordinates=tuple(map(xr.Variable, space.names, nodes, attrs)),
        dims=space.names[::-1],
    )


_Cropper: TypeAlias = Callable[[Sequence[float]], dict[Hashable, Array]]


def _grid_cropper(locations: Locations, radius: float) -> _Cropper:
    """Return a function that finds, along each dimension of a grid, the nodes near a centre."""
    space = locations.space
    axes = locations.coordinates

    def crop(centre: Sequence[float]) -> dict[Hashable, Array]:
        half_widths = space.half_widths(centre, radius)
        about_centre = [(middle, middle) for middle in centre]
        unwrapped = space.unwrapped([axis.values for axis in axes], about_centre)
        indices = {}
        for axis, nodes, middle, reach in zip(axes, unwrapped, centre, half_widths, strict=True):
            near = np.flatnonzero(np.abs(nodes - middle) <= reach * (1 + 1e-9))
            is_split = (np.diff(near) > 1).any()  # as where a global grid begins again
            indices[axis.dims[0]] = near[np.argsort(nodes[near])] if is_split else near
        return indices

    return crop


def _point_cropper(locations: Locations, radius: float) -> _Cropper:
    """Return a function that finds, along each dimension, the indices of points near a centre."""
    space = locations.space
    sizes = locations.sizes
    points = space.embed([axis.set_dims(sizes).values for axis in locations.coordinates])
    placed = np.flatnonzero(~np.isnan(points).any(axis=1))
    tree = scipy.spatial.KDTree(points[placed])

    def crop(centre: Sequence[float]) -> dict[Hashable, Array]:
        near = tree.query_ball_point(
            space.embed(np.c_[list(centre)])[0], space.to_chord(radius) * (1 + 1e-9)
        )
        index = np.unravel_index(placed[near], tuple(sizes.values()))
        return dict(zip(sizes, map(np.unique, index), strict=True))

    return crop
