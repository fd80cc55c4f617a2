"""Regular targets that cover some data."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TypeAlias, cast

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from xvario.geometry.space import Ranges, Space, Sphere
from xvario.inputs.coordinates import Locations, Names, find_locations
from xvario.inputs.crs import WGS84, GridMapping
from xvario.inputs.decoding import from_pandas
from xvario.inputs.extent import coordinate_ranges
from xvario.inputs.field import Data, chunked, elementwise
from xvario.inputs.geometries import FROM_GEOMETRY, containing, shapes_at
from xvario.inputs.layouts import as_dataset
from xvario.inputs.metadata import axis_attrs, inherited
from xvario.inputs.roles import is_vertical, role
from xvario.runtime.chunks import is_lazy
from xvario.runtime.errors import listing, positive_number, require, warn, whole_number
from xvario.runtime.types import Array, Attrs

Region: TypeAlias = Data | Mapping[str, Sequence[float]] | Sequence[Sequence[float] | float]
ChunksLike: TypeAlias = str | int | Sequence[int] | Mapping[str, int] | None

# One number for all coordinates, one for each, or a mapping from their names.
PerAxis: TypeAlias = float | Sequence[float] | Mapping[str, float] | Array

_DEFAULT_NODES = 100  # along the longest side
# More nodes along one axis, or more cells, mean that the resolution is in the wrong unit.
_MOST_NODES = 10_000_000
_MOST_CELLS = 1e13
# A grid of more cells is chunked by default.
_LAZY_ABOVE = 2**20
# A larger mask that is not chunked is a read-only view of one value.
_LARGEST_ALLOCATED_MASK = 2**26
# Automatic chunks are small, to leave room for many time steps, but not too many.
_WANTED_CHUNKS = 1024
_CHUNK_CELLS = (2**16, 2**22)
# Bounds within this share of a step of a node lie on it.
_ROUNDING = 1e-9
_ANGLE_UNITS = {"lon": "degrees_east", "lat": "degrees_north"}
_POSITION_OF_ROLE = {"lon": 0, "rlon": 0, "x": 0, "lat": 1, "rlat": 1, "y": 1}


def grid(
    like: Region,
    resolution: float | Sequence[float] | Mapping[str, float] | None = None,
    shape: int | Sequence[int] | Mapping[str, int] | None = None,
    chunks: ChunksLike = "auto",
    *,
    coords: Names = None,
    time: ArrayLike | None = None,
    levels: ArrayLike | None = None,
) -> xr.Dataset:
    """Build a regular target for kriging or simulation, without allocating its cells.

    Parameters
    ----------
    like
        Data to cover, whose coordinate names and CRS the grid takes; or bounds such as
        ``{"x": (0, 10), "y": (0, 5)}``, ``[(0, 10), (0, 5)]`` or ``(xmin, ymin, xmax, ymax)``.
        A grid over polygons is masked outside them.
    resolution
        The spacing, in the coordinates' units: one number, one for each coordinate (east
        first), or a mapping. Nodes start at the lower bound and go on until they cover the upper.
    shape
        Instead, the number of nodes from bound to bound, in array order ``(ny, nx)`` or as a
        mapping. With neither, the longest side gets 100.
    chunks
        As for ``Dataset.chunk``. ``"auto"`` chunks grids of more than about a million cells, and
        None never does. A chunked target makes results lazy.
    coords
        Which coordinates of `like` to use, where it has several kinds.
    time
        Times for a space-time target.
    levels
        The values of a third axis, in its own unit. It is named as the third of `coords`, or else
        as the depth or height of `like`. `resolution` and `shape` are then horizontal.

    Returns
    -------
    xarray.Dataset
        The coordinates, and a variable ``mask`` that is true wherever a value is wanted.

    Examples
    --------
    >>> import xvario as xv
    >>> dict(xv.grid({"x": (0, 10), "y": (0, 5)}, resolution=0.5).mask.sizes)
    {'y': 11, 'x': 21}
    """
    if resolution is not None and shape is not None:
        raise ValueError("Give resolution or shape, not both.")
    locations, ranges = _region(like, coords)
    shapes = shapes_at(as_dataset(like), locations.space.names) if _is_labelled(like) else None
    if shapes is not None:
        ranges = _ranges_of_shapes(locations.space, shapes)
    level_axis = None
    if levels is not None:
        level_axis = _level_axis(like, locations, levels)
        horizontal = locations.space.horizontal
        locations = replace(locations, space=horizontal, coordinates=locations.coordinates[:2])
        ranges = ranges[:2]
    space = locations.space
    counts, ends = _node_counts(space, ranges, resolution, shape)
    if max(counts) > _MOST_NODES or math.prod(counts) > _MOST_CELLS:
        angles = _angles_beside(like, locations) if shape is None and coords is None else None
        if angles is None:
            raise ValueError(
                f"The grid would have {' x '.join(f'{n:,}' for n in counts)} cells. The resolution "
                f"is in the units of the coordinates, which are {space.describe()}. Coarsen it, or "
                "choose others with coords=('lon', 'lat')."
            )
        warn(
            f"resolution={resolution} is too fine for {space.describe()}, so it is taken as "
            f"degrees. Pass coords={angles} to say so."
        )
        return grid(like, resolution, None, chunks, coords=angles, time=time, levels=levels)
    labels = {}
    for index, name in enumerate(space.names):
        nodes = np.linspace(ranges[index][0], ends[index], counts[index])
        labels[name] = xr.Variable(name, nodes, _attrs_of_axis(locations, index))
    dims = space.names[::-1]
    if time is not None:
        labels["time"] = xr.Variable("time", *_stamps(time))
    if level_axis is not None:
        level_name = str(level_axis.dims[0])
        labels[level_name] = level_axis
        dims = (level_name, *dims)
    mask = xr.Variable(dims, _all_true(dims, [labels[dim].size for dim in dims], chunks))
    if shapes is not None:
        mask = _masked_outside(mask, shapes, [labels[name] for name in space.names[:2]], space)
    mapping = _mapping_of_grid(locations)
    if mapping:
        labels[mapping.name] = mapping.variable()
        mask.attrs["grid_mapping"] = mapping.name
    return xr.Dataset({"mask": mask}, labels)


def _is_labelled(like: Region) -> bool:
    return isinstance(like, xr.Dataset | xr.DataArray | pd.DataFrame | pd.Series)


def _region(like: Region, coords: Names) -> tuple[Locations, list[tuple[float, float]]]:
    """Find the coordinates of data or of explicit bounds, and the range of each."""
    if not _is_labelled(like):
        return _region_of_bounds(like, coords)
    dataset = as_dataset(like, "like")
    is_z_the_variable = "z" in dataset.data_vars and len(dataset.data_vars) <= 3
    if is_z_the_variable and coords is None:
        dataset = dataset.drop_vars("z")
    locations = find_locations(dataset, coords=coords)
    if len(locations.coordinates) == 3 and locations.coordinates[2].ndim == 0:
        locations = find_locations(dataset, coords=locations.space.names[:2])
    return locations, coordinate_ranges(locations)


def _region_of_bounds(like: Region, coords: Names) -> tuple[Locations, list[tuple[float, float]]]:
    """Read a mapping of (lower, upper), a list of such pairs, or two corners in one list."""
    if not isinstance(like, Mapping):
        pairs = np.asarray(like, dtype=np.float64)
        if pairs.ndim == 1:
            pairs = pairs.reshape(2, -1).T
        like = dict(zip(coords or ("x", "y", "z")[: len(pairs)], pairs.tolist(), strict=True))
    bounds = xr.Dataset(coords={name: np.asarray(pair, float) for name, pair in like.items()})

    def position(name: str) -> int:
        return _POSITION_OF_ROLE.get(role(name, bounds.variables[name]) or "", 2)

    locations = find_locations(bounds, coords=coords or sorted(map(str, like), key=position))
    ranges = []
    for axis, period in zip(locations.coordinates, locations.space.periods, strict=True):
        low, high = axis.values if axis.size == 2 else (np.nan, np.nan)
        if high < low and period:  # across the date line
            high += period
        if not -np.inf < low <= high < np.inf:
            raise ValueError(
                f"The bounds {axis.values} of {axis.dims[0]!r} must be (lower, upper)."
            )
        ranges.append((float(low), float(high)))
    locations.space.check(list(np.array(ranges)))
    return locations, ranges


def _ranges_of_shapes(space: Space, shapes: Array) -> list[tuple[float, float]]:
    """Find the ranges that hold the shapes' bounding boxes."""
    bounds = require("shapely", "shapes").bounds(shapes)
    bounds = bounds[~np.isnan(bounds[:, 0])]
    # Longitudes take the short way round, so a wide box needs a point in each of its degrees.
    count = 361 if space.radius else 2
    diagonals = np.linspace(bounds[:, :2], bounds[:, 2:], count).reshape(-1, 2)
    return space.ranges(list(diagonals.T))


def _level_axis(like: Region, locations: Locations, levels: ArrayLike) -> xr.Variable:
    """Make the third axis, with the name and attributes of the vertical coordinate it is for."""
    values = np.atleast_1d(np.asarray(levels, dtype=np.float64))
    if values.ndim != 1 or not values.size or not np.isfinite(values).all():
        raise ValueError(f"levels={levels!r} must be a list of finite numbers.")
    space = locations.space
    if space.vertical:
        verticals = {space.vertical: locations.coordinates[2]}
    elif isinstance(levels, xr.DataArray) and levels.name:
        verticals = {str(levels.name): levels.variable}
    else:
        verticals = _verticals_of(like)
    if len(verticals) > 1:
        raise ValueError(f"levels may be of {listing(verticals)}. Name it as the third of coords=.")
    if not verticals:
        return xr.Variable("depth" if space.radius else "z", values)
    name, vertical = verticals.popitem()
    return xr.Variable(name, values, inherited(vertical.attrs))


def _verticals_of(like: Region) -> dict[str, xr.Variable]:
    """Collect the depths and heights of data: those with a unit, if any has one.

    The Z of geometries counts only if there is no other.
    """
    if not _is_labelled(like):
        return {}
    verticals = {
        str(name): variable
        for name, variable in as_dataset(like).variables.items()
        if is_vertical(name, variable)
    }
    columns = [name for name in verticals if FROM_GEOMETRY not in verticals[name].attrs]
    with_units = [name for name in columns if "units" in verticals[name].attrs]
    return {name: verticals[name] for name in with_units or columns or verticals}


def _node_counts(
    space: Space, ranges: Ranges, resolution: PerAxis | None, shape: PerAxis | None
) -> tuple[list[int], list[float]]:
    """Return the number of nodes along each coordinate, and the position of the last."""
    is_per_axis = isinstance(resolution, Sequence | Mapping | np.ndarray)
    if space.needs_vertical_ratio and not (is_per_axis or shape):
        raise ValueError(f"{space.vertical!r} has a unit of its own. Give its levels=[...].")
    if shape is not None:
        east_first = shape[::-1] if isinstance(shape, Sequence) else shape
        counts = [whole_number("shape", n) for n in _for_each("shape", east_first, space.names)]
        return counts, [high for _, high in ranges]
    if resolution is None:
        longest_side = max(high - low for low, high in ranges)
        resolution = longest_side / (_DEFAULT_NODES - 1) or 1.0
    steps = _for_each("resolution", resolution, space.names)
    counts = []
    ends = []
    for (low, high), step, limit in zip(ranges, steps, space.upper_limits, strict=True):
        step = positive_number("resolution", step)
        intervals = math.ceil((high - low) / step - _ROUNDING)
        if low + intervals * step > limit + _ROUNDING:  # beyond the pole
            intervals -= 1
        counts.append(intervals + 1)
        ends.append(low + intervals * step)
    return counts, ends


def _for_each(argument: str, value: PerAxis, names: tuple[str, ...]) -> list[float]:
    """List an argument's number for each of the named coordinates."""
    if isinstance(value, Mapping):
        values = [value[name] for name in names if name in value]
    elif isinstance(value, Iterable) and np.ndim(value):
        values = list(value)
    else:
        values = [cast(float, value) for _ in names]
    if len(values) != len(names):
        raise ValueError(f"{argument}={value!r} needs one entry for each of {names}.")
    return values


def _angles_beside(like: Region, projected: Locations) -> tuple[str, ...] | None:
    """Name the longitude and latitude of data that have them beside their projected coordinates."""
    if not isinstance(like, xr.Dataset | xr.DataArray):
        return None
    space = find_locations(as_dataset(like, "like"), kind=Sphere.kind).space
    return space.names if space.kind != projected.space.kind else None


def _attrs_of_axis(locations: Locations, index: int) -> Attrs:
    """Return the attributes of the data's coordinate, completed with CF's for a grid's axis."""
    coordinate = locations.coordinates[index]
    attrs = inherited(coordinate.attrs)
    angle = role(locations.space.names[index], coordinate, locations.mapping)
    if angle in _ANGLE_UNITS:
        attrs.setdefault("units", _ANGLE_UNITS[angle])
    if index >= 2:
        return attrs
    return axis_attrs(locations, index, is_axis=True) | attrs


def _stamps(time: ArrayLike) -> tuple[Array, Attrs]:
    """Return the times of a target as an array, and attributes such as their unit or zone."""
    stamps = np.atleast_1d(np.asarray(time))
    attrs = inherited(getattr(time, "attrs", {}))
    if stamps.dtype.kind == "U":
        return stamps.astype("datetime64[ns]"), attrs
    may_have_zone = np.ndim(time) and not attrs  # which a NumPy array would lose
    values, zone_attrs = from_pandas(pd.Index(time if may_have_zone else stamps))
    return values, attrs | zone_attrs


def _all_true(dims: tuple[str, ...], shape: list[int], chunks: ChunksLike) -> Array | da.Array:
    """Make a mask that wants every cell, in these chunks or in memory."""
    cells = math.prod(shape)
    if chunks is None or (chunks == "auto" and cells <= _LAZY_ABOVE):
        if cells > _LARGEST_ALLOCATED_MASK:
            return np.broadcast_to(True, shape)
        return np.ones(shape, bool)
    if chunks == "auto":
        chunk_cells = int(np.clip(cells / _WANTED_CHUNKS, *_CHUNK_CELLS))
        chunks = da.core.normalize_chunks("auto", tuple(shape), limit=chunk_cells, dtype=bool)
    elif isinstance(chunks, Mapping):
        unknown = set(chunks) - {*dims, "time"}
        if unknown:
            raise ValueError(
                f"chunks names {sorted(unknown)}, but the grid's dimensions are {dims}."
            )
        chunks = tuple(chunks.get(dim, -1) for dim in dims)
    return da.ones(tuple(shape), chunks=chunks, dtype=bool)


def _masked_outside(
    mask: xr.Variable, shapes: Array, axes: list[xr.Variable], space: Space
) -> xr.Variable:
    """Clear the mask outside the polygons among the shapes, if there are any."""
    polygons = shapes[require("shapely", "shapes").get_dimensions(shapes) == 2]
    if not len(polygons):
        return mask
    if is_lazy(mask):
        axes = [chunked(axis, mask.chunksizes) for axis in axes]
    numbers = elementwise(containing, *axes, shapes=polygons, period=space.periods[0])
    return mask & numbers.notnull()


def _mapping_of_grid(locations: Locations) -> GridMapping | None:
    """Return the data's grid mapping if it is that of these coordinates; for degrees, WGS 84."""
    mapping = locations.mapping
    if mapping and (locations.rotated or mapping.kind == locations.space.kind):
        return mapping.for_another_grid()
    is_in_degrees = locations.space.radius and not locations.rotated
    return WGS84 if is_in_degrees else None
