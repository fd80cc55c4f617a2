"""Several variograms of one variable, each of a subset: a group of steps, or a window in space.

A subset is a crop and a mask. So each is an ordinary variogram of a smaller array, and a window
of a grid is still a grid.
"""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import scipy
import xarray as xr

from xvario.geometry.space import Space
from xvario.inputs.classes import classes_in
from xvario.inputs.coordinates import Locations
from xvario.inputs.extent import coordinate_ranges
from xvario.inputs.field import Field, elementwise, group_labels
from xvario.inputs.target import TargetLike, read_target, target_dataset
from xvario.runtime.errors import as_list, positive_number
from xvario.runtime.types import Array
from xvario.variogram.lags.links import as_slice
from xvario.variogram.setup.layout import Pool

_MOST_WINDOWS = 20_000
_MASK_CHUNK = 2048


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
    """`inside` applies after the crop."""

    crop: Mapping[Hashable, Array | slice]
    inside: xr.Variable | None = None

    def cropped(self, variable: xr.Variable) -> xr.Variable:
        return variable.isel(self.crop, missing_dims="ignore")

    def masked(self, values: xr.Variable) -> xr.Variable:
        cropped = self.cropped(values)
        return cropped if self.inside is None else cropped.where(self.inside)


@dataclass(frozen=True, eq=False, kw_only=True)
class Subsets:
    """The `members` run flat over the result's dimensions of these `sizes`."""

    sizes: Mapping[Hashable, int]
    labels: Mapping[Hashable, xr.Variable]
    members: Sequence[Subset]


def pooling_groups(pool: Pool, field: Field) -> tuple[list[Hashable], list[Subsets]]:
    """The dimensions to pool, and the groups that names such as ``"time.month"`` ask for."""
    pooled, found = [], []
    for entry in as_list(pool):
        labels = _group_labels(entry, field)
        if labels is None:
            pooled.append(entry)
            continue
        name, groups = str(entry).rpartition(".")[2], classes_in(labels)
        belongs = [labels.copy(data=labels.values == group) for group in groups]
        if set(labels.dims) <= set(field.locations.dims):  # each observation has its own time
            pooled.append(field.time)
            members = [Subset({}, each) for each in belongs]
        else:
            pooled.append(labels.dims[0])
            members = [Subset({labels.dims[0]: as_slice(np.flatnonzero(each))}) for each in belongs]
        label = xr.Variable(name, np.array(groups))
        found.append(Subsets(sizes={name: len(groups)}, labels={name: label}, members=members))
    if len(set(pooled)) < len(pooled) and found:
        raise ValueError(
            f"pool={pool!r} names one dimension twice. Combine groups in one coordinate."
        )
    return pooled, found


def _group_labels(entry: Hashable, field: Field) -> xr.Variable | None:
    dataset, (source, dot, part) = field.dataset, str(entry).partition(".")
    if entry in field.values.dims:
        return None
    if entry in dataset.variables:
        labels = dataset.variables[entry]
        is_along_steps = labels.ndim == 1 and labels.dims[0] in field.kept
        return (
            labels.to_base_variable().compute() if is_along_steps and entry != field.time else None
        )
    if not dot:
        return None
    found = (
        group_labels(dataset.drop_vars(part, errors="ignore"), part)
        if source == field.time
        else None
    )
    try:
        return (dataset[entry].variable if found is None else found).compute()
    except (KeyError, AttributeError, TypeError):
        raise ValueError(
            f"pool={entry!r} must name dates and a part of them, as 'time.month' does."
        ) from None


def windows(window: Window, field: Field) -> Subsets:
    locations = field.locations.horizontal().loaded()
    centres = _centres(window, locations)
    axes = [axis.set_dims(centres.sizes).values.ravel() for axis in centres.coordinates]
    if not np.isfinite(axes).all():
        raise ValueError("The centers of the windows must all have coordinates.")
    crop = (
        _grid_cropper(locations, window.radius)
        if locations.is_rectilinear
        else _point_cropper(locations, window.radius)
    )
    members = []
    for centre in zip(*axes, strict=True):
        whole = Subset(
            {dim: as_slice(at) if len(at) else slice(1) for dim, at in crop(centre).items()}
        )
        near = [whole.cropped(axis) for axis in locations.coordinates]
        near = (
            [axis.to_base_variable().chunk(_MASK_CHUNK) for axis in near] if field.is_lazy else near
        )
        lags = elementwise(_lags_from, *near, space=locations.space, centre=centre)
        members.append(replace(whole, inside=lags <= window.radius * (1 + 1e-12)))
    labels = dict(zip(locations.space.names, centres.coordinates, strict=True))
    return Subsets(sizes=centres.sizes, labels=dict(labels.items()), members=members)


def _lags_from(*coordinates: Array, space: Space, centre: Sequence[float]) -> Array:
    offsets = map(np.subtract, space.cartesian(coordinates), space.embed(np.c_[list(centre)])[0])
    return space.to_lag(np.sqrt(sum(offset**2 for offset in offsets)))


def _centres(window: Window, locations: Locations) -> Locations:
    """A grid's dimensions are named as the data's coordinates, like a parameter field's."""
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
    space = locations.space

    def crop(centre: Sequence[float]) -> dict[Hashable, Array]:
        found, widths = {}, space.half_widths(centre, radius)
        nodes = space.unwrapped(
            [axis.values for axis in locations.coordinates], [(c, c) for c in centre]
        )
        for axis, own, middle, width in zip(
            locations.coordinates, nodes, centre, widths, strict=True
        ):
            near = np.flatnonzero(np.abs(own - middle) <= width * (1 + 1e-9))
            is_split = (np.diff(near) > 1).any()  # as where a global grid begins again
            found[axis.dims[0]] = near[np.argsort(own[near])] if is_split else near
        return found

    return crop


def _point_cropper(locations: Locations, radius: float) -> _Cropper:
    space, sizes = locations.space, locations.sizes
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
