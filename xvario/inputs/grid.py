"""Regular targets that cover some data."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TypeAlias

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from xvario.geometry.space import Ranges, Space
from xvario.inputs.coordinates import Locations, Names, find_locations, role
from xvario.inputs.crs import WGS84
from xvario.inputs.decoding import from_pandas
from xvario.inputs.extent import coordinate_ranges
from xvario.inputs.field import Data, chunked, elementwise
from xvario.inputs.geometries import containing, shapes_at
from xvario.inputs.layouts import as_dataset
from xvario.inputs.metadata import axis_attrs, inherited
from xvario.inputs.repeats import is_vertical
from xvario.runtime.chunks import is_lazy
from xvario.runtime.errors import listing, positive_number, require, warn, whole_number
from xvario.runtime.types import Array, Attrs, Numeric

Region: TypeAlias = Data | Mapping[str, Sequence[float]] | Sequence[Sequence[float] | float]
ChunksLike: TypeAlias = str | int | Sequence[int] | Mapping[str, int] | None

_DEFAULT_NODES = 100
_LAZY_ABOVE = 2**20
_MOST_NODES = 10_000_000
_MOST_CELLS = 1e13
_ANGLE_UNITS = {"lon": "degrees_east", "lat": "degrees_north"}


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
        corners = np.reshape(require("shapely", "shapes").bounds(shapes), (-1, 2))
        ranges = _covering(locations.space, corners[~np.isnan(corners[:, 0])])
    third = None if levels is None else _levels(like, locations, levels)
    if third is not None:
        level = locations.space.horizontal
        locations, ranges = (
            replace(locations, space=level, coordinates=locations.coordinates[:2]),
            ranges[:2],
        )
    space = locations.space
    if space.needs_vertical_ratio and not (
        isinstance(resolution, Sequence | Mapping | np.ndarray) or shape
    ):
        raise ValueError(f"{space.vertical!r} has a unit of its own. Give its levels=[...].")
    if shape is not None:
        sizes = shape[::-1] if isinstance(shape, Sequence) else shape
        counts = [whole_number("shape", n) for n in _for_each("shape", sizes, space.names)]
        ends = [high for _, high in ranges]
    else:
        if resolution is None:
            resolution = max(high - low for low, high in ranges) / (_DEFAULT_NODES - 1) or 1.0
        given = _for_each("resolution", resolution, space.names)
        steps = [positive_number("resolution", step) for step in given]
        counts, ends = _cover(ranges, steps, space.upper_limits)
    if max(counts) > _MOST_NODES or math.prod(counts) > _MOST_CELLS:
        if shape is None and coords is None and (angles := _angles_beside(like, locations)):
            warn(
                f"resolution={resolution} is too fine for {space.describe()}, so it is taken as "
                f"degrees. Pass coords={angles} to say so."
            )
            return grid(like, resolution, None, chunks, coords=angles, time=time, levels=levels)
        raise ValueError(
            f"The grid would have {' x '.join(f'{n:,}' for n in counts)} cells. The resolution is "
            f"in the units of the coordinates, which are {space.describe()}. Coarsen it, or choose "
            "others with coords=('lon', 'lat')."
        )
    labels: Attrs = {}
    for index, (name, axis) in enumerate(zip(space.names, locations.coordinates, strict=True)):
        attrs = inherited(axis.attrs)
        if (angle := role(name, axis)) in _ANGLE_UNITS:
            attrs.setdefault("units", _ANGLE_UNITS[angle])
        if index < 2:
            attrs = axis_attrs(locations, index, is_axis=True) | attrs
        labels[name] = (name, np.linspace(ranges[index][0], ends[index], counts[index]), attrs)
    if time is not None:
        labels["time"] = ("time", *_stamps(time))
    dims = space.names[::-1]
    if third is not None:
        dims, labels[str(third.dims[0])] = (str(third.dims[0]), *dims), third
        counts.append(third.size)
    mask = xr.Variable(dims, _all_true(dims, counts[::-1], chunks))
    if (
        shapes is not None
        and (areas := require("shapely", "shapes").get_dimensions(shapes) == 2).any()
    ):
        axes = [xr.Variable(name, labels[name][1]) for name in space.names[:2]]
        axes = [chunked(axis, mask.chunksizes) for axis in axes] if is_lazy(mask) else axes
        mask = (
            mask
            & elementwise(
                containing, *axes, shapes=shapes[areas], period=space.periods[0]
            ).notnull()
        )
    mapping = locations.mapping
    if space.radius and not locations.rotated and not (mapping and mapping.kind == space.kind):
        mapping = WGS84
    if mapping and (locations.rotated or mapping.kind == space.kind):
        labels[mapping.name] = mapping.variable()
        mask.attrs["grid_mapping"] = mapping.name
    return xr.Dataset({"mask": mask}, labels)


def _is_labelled(like: Region) -> bool:
    return isinstance(like, xr.Dataset | xr.DataArray | pd.DataFrame | pd.Series)


def _covering(space: Space, corners: Array) -> list[tuple[float, float]]:
    """The ranges that hold boxes, whose lower and upper corners alternate."""
    between = np.linspace(corners[::2], corners[1::2], 361 if space.radius else 2).reshape(-1, 2)
    return space.ranges(list(between.T))


def _region(like: Region, coords: Names) -> tuple[Locations, list[tuple[float, float]]]:
    if _is_labelled(like):
        dataset = as_dataset(like, "like")
        if "z" in dataset.data_vars and len(dataset.data_vars) <= 3:
            dataset = dataset.drop_vars("z") if coords is None else dataset  # it is the variable
        locations = find_locations(dataset, coords=coords)
        locations = _without_scalar_height(dataset, locations)
        return locations, coordinate_ranges(locations)
    if not isinstance(like, Mapping):
        pairs = np.asarray(like, dtype=np.float64)
        pairs = pairs.reshape(2, -1).T if pairs.ndim == 1 else pairs
        like = dict(zip(coords or ("x", "y", "z")[: len(pairs)], pairs.tolist(), strict=True))
    bounds = xr.Dataset(coords={name: np.asarray(pair, float) for name, pair in like.items()})
    order = {"lon": 0, "rlon": 0, "x": 0, "lat": 1, "rlat": 1, "y": 1}
    names = sorted(like, key=lambda name: order.get(role(name, bounds.variables[name]) or "", 2))
    locations = find_locations(bounds, coords=coords or [*map(str, names)])
    ranges = []
    for index, axis in enumerate(locations.coordinates):
        low, high = axis.values if axis.size == 2 else (np.nan, np.nan)
        if high < low:
            high += locations.space.periods[index] or 0  # across the dateline
        if not -np.inf < low <= high < np.inf:
            raise ValueError(
                f"The bounds {axis.values} of {axis.dims[0]!r} must be (lower, upper)."
            )
        ranges.append((float(low), float(high)))
    locations.space.check(list(np.array(ranges)))
    return locations, ranges


def _levels(like: Region, locations: Locations, levels: ArrayLike) -> xr.Variable:
    values = np.atleast_1d(np.asarray(levels, dtype=np.float64))
    if values.ndim != 1 or not values.size or not np.isfinite(values).all():
        raise ValueError(f"levels={levels!r} must be a list of finite numbers.")
    space = locations.space
    if space.vertical:
        found = {space.vertical: locations.coordinates[2]}
    elif isinstance(levels, xr.DataArray) and levels.name:
        found = {str(levels.name): levels.variable}
    else:
        known = (
            as_dataset(like).variables
            if isinstance(like, xr.Dataset | xr.DataArray | pd.DataFrame)
            else {}
        )
        found = {str(name): each for name, each in known.items() if is_vertical(name, each)}
        found = {name: each for name, each in found.items() if "units" in each.attrs} or found
    if len(found) > 1:
        raise ValueError(f"levels may be of {listing(found)}. Name it as the third of coords=.")
    name, axis = (
        found.popitem() if found else ("depth" if space.radius else "z", xr.Variable((), 0))
    )
    return xr.Variable(name, values, inherited(axis.attrs))


def _angles_beside(like: Region, projected: Locations) -> tuple[str, ...] | None:
    if not isinstance(like, xr.Dataset | xr.DataArray):
        return None
    space = find_locations(as_dataset(like, "like"), kind="geographic").space
    return space.names if space.kind != projected.space.kind else None


def _without_scalar_height(dataset: xr.Dataset, locations: Locations) -> Locations:
    if len(locations.coordinates) == 3 and locations.coordinates[2].ndim == 0:
        return find_locations(dataset, coords=locations.space.names[:2])
    return locations


def _for_each(argument: str, value: Numeric, names: tuple[str, ...]) -> list[float]:
    if isinstance(value, Mapping):
        values = [value[name] for name in names if name in value]
    else:
        values = list(value) if np.ndim(value) else [value] * len(names)
    if len(values) != len(names):
        raise ValueError(f"{argument}={value!r} needs one entry for each of {names}.")
    return values


def _cover(
    ranges: Ranges, steps: list[float], limits: Sequence[float]
) -> tuple[list[int], list[float]]:
    counts, ends = [], []
    for (low, high), step, limit in zip(ranges, steps, limits, strict=True):
        intervals = math.ceil((high - low) / step - 1e-9)
        if low + intervals * step > limit + 1e-9:
            intervals -= 1
        counts.append(intervals + 1)
        ends.append(low + intervals * step)
    return counts, ends


def _stamps(time: ArrayLike) -> tuple[Array, Attrs]:
    stamps, attrs = np.atleast_1d(np.asarray(time)), inherited(getattr(time, "attrs", {}))
    if stamps.dtype.kind == "U":
        return stamps.astype("datetime64[ns]"), attrs
    values, zone = from_pandas(pd.Index(time if np.ndim(time) and not attrs else stamps))
    return values, attrs | zone


def _all_true(dims: tuple[str, ...], shape: list[int], chunks: ChunksLike) -> Array | da.Array:
    cells = math.prod(shape)
    if chunks is None or (chunks == "auto" and cells <= _LAZY_ABOVE):
        return np.ones(shape, bool) if cells <= 64 * _LAZY_ABOVE else np.broadcast_to(True, shape)
    if chunks == "auto":  # small, to leave room for many time steps, but not too many
        block = np.clip(cells / 1024, 2**16, 2**22)
        chunks = da.core.normalize_chunks("auto", tuple(shape), limit=int(block), dtype=bool)
    elif isinstance(chunks, Mapping):
        if unknown := set(chunks) - {*dims, "time"}:
            raise ValueError(
                f"chunks names {sorted(unknown)}, but the grid's dimensions are {dims}."
            )
        chunks = tuple(chunks.get(dim, -1) for dim in dims)
    return da.ones(tuple(shape), chunks=chunks, dtype=bool)
