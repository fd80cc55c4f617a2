"""Polygons and lines, from GeoPandas, xvec or shapely. shapely is imported on first use."""

import zlib
from collections.abc import Callable, Hashable, Sequence
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from xvario.geometry import sphere
from xvario.geometry.footprints import parts_of
from xvario.geometry.space import Space
from xvario.runtime import hashing
from xvario.runtime.errors import require
from xvario.runtime.types import Array, Foreign

_ANCHORS = "anchors"  # the attribute of a variable of shapes that names their coordinates
_LONGEST_EDGE = 270.0  # degrees; a longer one is taken to go the other way round


def geometry_name(dataset: xr.Dataset) -> Hashable | None:
    for name, variable in dataset.variables.items():
        if _ANCHORS in variable.attrs and variable.ndim == 1:
            return name
        if variable.ndim == 1 and variable.dtype.kind == "O" and not variable.chunks:
            values = np.asarray(variable.values)
            first = next((each for each in values if pd.isna(each) is not True), None)
            if hasattr(first, "geom_type"):
                return name
    return None


def geometry_crs(dataset: xr.Dataset, name: Hashable) -> Foreign:
    variable = dataset.variables[name]
    crs = variable.attrs.get("crs") or getattr(dataset.xindexes.get(name), "crs", None)
    return crs or getattr(variable.data, "crs", None)


def containing(east: Array, north: Array, *, shapes: Array, period: float | None) -> Array:
    """The number of the first shape that each place lies in or on; NaN for none."""
    shapely = require("shapely", "shapes")
    east, north = np.broadcast_arrays(east, north)
    found = np.full(east.size, np.inf)
    for turn in (0.0, -period, period) if period else (0.0,):
        places = shapely.STRtree(shapely.points(east.ravel() + turn, north.ravel()))
        numbers, rows = places.query(
            shapely.transform(shapes, np.asarray), "intersects"
        )  # threads cannot share them
        np.minimum.at(found, rows, numbers)
    return np.where(np.isinf(found), np.nan, found).reshape(east.shape)


def with_anchors(dataset: xr.Dataset) -> xr.Dataset:
    """Geometries gain the coordinates x and y, or lon and lat. Points are replaced by them."""
    name = geometry_name(dataset)
    if name is None or (
        _ANCHORS in dataset.variables[name].attrs and not _is_text(dataset.variables[name])
    ):
        return dataset
    shapely, variable = require("shapely", "shapes"), dataset.variables[name]
    shapes, crs = np.asarray(variable.values), geometry_crs(dataset, name)
    shapes = np.where(pd.isna(shapes) | (shapes == ""), np.array(None), shapes)
    shapes = shapely.from_wkt(shapes) if _is_text(variable) else shapes
    shapes = np.where(shapely.is_empty(shapes), np.array(None), shapes)
    dataset = dataset.drop_vars([name])
    if crs is not None:
        crs = require("pyproj", "crs").CRS(crs)
        dataset = dataset.assign_coords(crs=((), 0, {"crs_wkt": crs.to_wkt()}))
    is_global = crs is not None and crs.is_geographic
    names = ("lon", "lat") if is_global else ("x", "y")
    if (shapely.get_type_id(shapes) > 0).any():
        _check_valid(
            shapes, dataset.indexes.get(variable.dims[0], pd.RangeIndex(len(shapes))), is_global
        )
        own = {_ANCHORS: " ".join(names), "encoding": "WKT"} | (
            {"crs": crs.to_wkt()} if crs else {}
        )
        dataset = dataset.assign_coords({name: xr.Variable(variable.dims, shapes, own)})
    attrs = {"units": crs.axis_info[0].unit_name} if crs and crs.is_projected else {}
    axes = zip(names, _anchors(in_one_piece(shapes) if is_global else shapes), strict=True)
    return dataset.assign_coords({key: (variable.dims, axis, attrs) for key, axis in axes})


def moved_by(
    conversion: Callable[[Array, Array], tuple[Array, Array]], shapes: Array, space: Space
) -> Array:
    """Shapes in the coordinates of that space. Long edges are cut first, because they bend."""
    shapely = require("shapely", "shapes")

    def moved(some: Array, count: int) -> Array:
        pieces = np.nan_to_num(shapely.length(some)) / count
        some = shapely.segmentize(some, np.where(pieces > 0, pieces, 1.0))
        return shapely.transform(some, lambda xy: np.column_stack(conversion(*xy.T)))

    found = moved(shapes, 64)
    if space.radius:  # near a pole, or across the date line, the longitudes of an outline jump
        jumps = np.flatnonzero([*map(_jumps, found)])
        found[jumps] = [_unwrapped(each) for each in moved(shapes[jumps], 1024)]
    return found


def _jumps(shape: Foreign) -> bool:
    """A whole turn is no jump, but an edge along a parallel."""
    steps = np.abs(np.diff(require("shapely", "shapes").get_coordinates(shape)[:, 0]))
    return bool(((steps > 90) & (steps != 360)).any())


def _unwrapped(shape: Foreign) -> Foreign:
    """The shape whose every edge goes the short way round. A ring about a pole is its cap."""
    shapely = require("shapely", "shapes")

    def vertices(line: Foreign) -> Array:
        east, north = shapely.get_coordinates(line).T
        return np.column_stack([np.unwrap(east, period=360), north])

    def enclosed(ring: Foreign) -> Foreign:
        outline = vertices(ring)
        if abs(outline[-1, 0] - outline[0, 0]) > 180:
            pole = np.copysign(90, outline[:, 1].mean())
            outline = np.vstack([outline, [outline[-1, 0], pole], [outline[0, 0], pole]])
        region = shapely.make_valid(shapely.Polygon(outline)).buffer(0)
        turns = (shapely.transform(region, partial(np.add, [360 * k, 0])) for k in range(-2, 3))
        return shapely.union_all([*turns]) & shapely.box(-180, -90, 180, 90)

    parts = parts_of(shape)
    if shapely.get_dimensions(shape) < 2:
        return shapely.MultiLineString([*map(vertices, parts)])
    rings = ([*map(enclosed, shapely.get_rings(part))] for part in parts)
    return shapely.union_all([shell - shapely.union_all(holes) for shell, *holes in rings])


def _is_text(variable: xr.Variable) -> bool:
    return any(isinstance(each, str) for each in variable.values[:100])


def _check_valid(shapes: Array, labels: pd.Index, is_global: bool) -> None:
    shapely = require("shapely", "shapes")
    shapes = in_one_piece(shapes) if is_global else shapes
    is_cloud = (shapely.get_dimensions(shapes) == 0) & (shapely.get_num_coordinates(shapes) > 1)
    if (wrong := ~shapely.is_valid(shapes) & ~pd.isna(shapes) | is_cloud).any():
        first = int(wrong.argmax())
        reason = "several points" if is_cloud[first] else shapely.is_valid_reason(shapes[first])
        raise ValueError(
            f"The geometry at {labels.tolist()[first]!r} is not valid ({reason}); {wrong.sum()} "
            "in all are not. Mend them with make_valid() or explode(), or drop them."
        )


def _anchors(shapes: Array) -> list[Array]:
    """Centroids, each moved a hair by a hash of its outline so that no two shapes share one."""
    shapely = require("shapely", "shapes")
    centres = shapely.centroid(shapes)
    axes = [shapely.get_x(centres), shapely.get_y(centres)]
    extended = np.flatnonzero(shapely.get_dimensions(shapes) > 0)
    keys = np.array([*map(zlib.crc32, shapely.to_wkb(shapes[extended]))], np.int64)
    for number, axis in enumerate(axes):
        axis[extended] += (
            1e-7 * shapely.length(shapes[extended]) * (0.5 + hashing.uniform(number, keys))
        )
    return axes


def in_one_piece(shapes: Array) -> Array:
    """Longitudes spelt so that no shape jumps at the date line, within a ring or between parts."""
    shapely, shapes = require("shapely", "shapes"), shapes.copy()
    bounds = shapely.bounds(shapes)
    for index in np.flatnonzero(bounds[:, 2] - bounds[:, 0] > _LONGEST_EDGE):
        vertices = shapely.get_coordinates(shapes[index])
        west, east = sphere.longitude_range(vertices[:, 0])
        is_split = east - west < 360 - _LONGEST_EDGE
        if is_split and (east > west) and not _spans_globe(shapes[index]):
            vertices[:, 0] = sphere.wrap_near(vertices[:, 0], (west + east) / 2)
            moved = shapely.set_coordinates(shapely.transform(shapes[index], np.asarray), vertices)
            is_whole = (
                shapely.get_num_geometries(moved) == 1
                or not shapely.is_valid(shapely.get_parts(moved)).all()
            )
            shapes[index] = moved if is_whole else shapely.union_all(shapely.get_parts(moved))
    return shapes


def _spans_globe(shape: Foreign) -> bool:
    parts = require("shapely", "shapes").get_parts(shape)
    return any(part.bounds[2] - part.bounds[0] >= 360 for part in parts)


def anchored_name(dataset: xr.Dataset) -> Hashable | None:
    """The variable of polygons or lines that `with_anchors` has been through."""
    return next(
        (name for name, each in dataset.variables.items() if _ANCHORS in each.attrs and each.ndim),
        None,
    )


def anchor_names(dataset: xr.Dataset, name: str | None = None) -> tuple[str, ...] | None:
    """The coordinates that stand for the shapes of the variable `name`, or of a target."""
    found = anchored_name(dataset)
    if found is None or (
        name and dataset.variables[found].dims[0] not in dataset.variables[name].dims
    ):
        return None
    return tuple(dataset.variables[found].attrs[_ANCHORS].split())


def shapes_at(dataset: xr.Dataset, names: Sequence[str]) -> Array | None:
    """The polygons or lines that these coordinates stand for, if they do."""
    if anchor_names(dataset) != tuple(names[:2]):
        return None
    shapes = np.asarray(dataset.variables[anchored_name(dataset)].values)
    return in_one_piece(shapes) if names[0] == "lon" else shapes


def as_text(variable: xr.Variable) -> xr.Variable:
    """Shapes as well-known text, which netCDF and Zarr can store. Other variables stay."""
    if _ANCHORS not in variable.attrs or not variable.ndim or _is_text(variable):
        return variable
    text = require("shapely", "shapes").to_wkt(np.asarray(variable.values), rounding_precision=-1)
    return xr.Variable(
        variable.dims, np.where(pd.isna(text), "", text).astype(object), variable.attrs
    )
