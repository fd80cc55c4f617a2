"""Points, lines and polygons from GeoPandas, xvec or shapely, which is imported on first use.

Points become plain coordinates. A line or polygon stays, beside the coordinates of its anchor: the
one point by which the search knows it.
"""

from __future__ import annotations

import zlib
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from xvario.geometry.date_line import doubtful_shapes, in_one_piece, mend_projected
from xvario.geometry.duplicates import first_occurrences
from xvario.geometry.space import Space
from xvario.runtime import hashing
from xvario.runtime.errors import require, warn
from xvario.runtime.types import Array, Attrs

if TYPE_CHECKING:
    import pyproj

# The attribute that marks the Z of geometries. Like a height, it counts only where it is named.
FROM_GEOMETRY = "from_geometry"

# The attribute by which a variable of shapes names the coordinates of their anchors.
_ANCHORS = "anchors"
# An anchor is moved from the centroid by about this share of the shape's outline.
_ANCHOR_SHIFT = 1e-7
# Relative to the coordinates, rounding moves a centroid by less than this.
_CENTROID_ROUNDING = 1e-11
# An outline is cut into so many edges before it is reprojected, and more finely where it jumps.
_EDGES = 64
_EDGES_NEAR_JUMPS = 1024


def geometry_name(dataset: xr.Dataset) -> Hashable | None:
    """Return the name of the first variable that holds geometries, if there is one."""
    for name, variable in dataset.variables.items():
        if variable.ndim != 1:
            continue
        if _ANCHORS in variable.attrs:
            return name
        if variable.dtype.kind == "O" and not variable.chunks:
            values = np.asarray(variable.values)
            first = next((value for value in values if pd.isna(value) is not True), None)
            if hasattr(first, "geom_type"):
                return name
    return None


def geometry_crs(dataset: xr.Dataset, name: Hashable) -> pyproj.CRS | str | None:
    """Return the reference system of geometries: from an attribute, xvec's index or their array."""
    variable = dataset.variables[name]
    crs = variable.attrs.get("crs") or getattr(dataset.xindexes.get(name), "crs", None)
    return crs or getattr(variable.data, "crs", None)


def with_anchors(dataset: xr.Dataset) -> xr.Dataset:
    """Give geometries the coordinates x and y, or lon and lat. Points are replaced by them."""
    name = geometry_name(dataset)
    if name is None:
        return dataset
    variable = dataset.variables[name]
    if _ANCHORS in variable.attrs and not _is_text(variable):
        return dataset
    shapely = require("shapely", "shapes")
    (dim,) = variable.dims
    shapes = _read_shapes(variable)
    stated_crs = geometry_crs(dataset, name)
    crs = None if stated_crs is None else require("pyproj", "crs").CRS(stated_crs)
    dataset = dataset.drop_vars([name])
    is_geographic = crs is not None and crs.is_geographic
    axis_names = ("lon", "lat") if is_geographic else ("x", "y")
    whole_shapes = in_one_piece(shapes) if is_geographic else shapes
    labels = {}
    if crs is not None:
        labels["crs"] = xr.Variable((), 0, {"crs_wkt": crs.to_wkt()})
    are_points = not (shapely.get_type_id(shapes) > 0).any()
    if not are_points:
        index = dataset.indexes.get(dim, pd.RangeIndex(len(shapes)))
        _check_valid(whole_shapes, index)
        if is_geographic and _ANCHORS not in variable.attrs:
            warn_of_long_edges(shapes, index)
        shape_attrs = {_ANCHORS: " ".join(axis_names), "encoding": "WKT"}
        if crs is not None:
            shape_attrs["crs"] = crs.to_wkt()
        labels[str(name)] = xr.Variable(dim, shapes, shape_attrs)
    anchors = _anchors(whole_shapes)
    axis_attrs = {"units": crs.axis_info[0].unit_name} if crs and crs.is_projected else {}
    for axis_name, values in zip(axis_names, anchors, strict=True):
        labels[axis_name] = xr.Variable(dim, values, axis_attrs)
    if shapely.has_z(shapes).any():
        heights = _mean_heights(shapes)
        if are_points or _differ_at_one_anchor(heights, anchors):
            free_name = "geometry_z" if "z" in dataset.variables else "z"
            labels[free_name] = xr.Variable(dim, heights, _height_attrs(crs))
    return dataset.assign_coords(labels)


def _is_text(variable: xr.Variable) -> bool:
    """Tell by its first entries whether a variable of shapes holds them as well-known text."""
    return any(isinstance(value, str) for value in variable.values[:100])


def _read_shapes(variable: xr.Variable) -> Array:
    """Return shapely geometries, with None for each that is missing or empty."""
    shapely = require("shapely", "shapes")
    shapes = np.asarray(variable.values)
    shapes = np.where(pd.isna(shapes) | (shapes == ""), np.array(None), shapes)
    if _is_text(variable):
        shapes = shapely.from_wkt(shapes)
    return np.where(shapely.is_empty(shapes), np.array(None), shapes)


def _check_valid(shapes: Array, labels: pd.Index) -> None:
    """Refuse shapes without a defined mean: invalid ones, and sets of several points."""
    shapely = require("shapely", "shapes")
    is_cloud = (shapely.get_dimensions(shapes) == 0) & (shapely.get_num_coordinates(shapes) > 1)
    is_invalid = ~shapely.is_valid(shapes) & ~pd.isna(shapes)
    is_wrong = is_invalid | is_cloud
    if not is_wrong.any():
        return
    first = int(is_wrong.argmax())
    reason = "several points" if is_cloud[first] else shapely.is_valid_reason(shapes[first])
    raise ValueError(
        f"The geometry at {labels.tolist()[first]!r} is not valid ({reason}); {is_wrong.sum()} "
        "in all are not. Mend them with make_valid() or explode(), or drop them."
    )


def warn_of_long_edges(shapes: Array, labels: pd.Index) -> None:
    """Warn of shapes in longitude and latitude that could go either way round the globe."""
    doubtful = doubtful_shapes(shapes)
    if not doubtful:
        return
    first, is_short = next(iter(doubtful.items()))
    way = "the short way round" if is_short else "the long way round, as it is written"
    warn(
        f"{len(doubtful)} of the geometries have an edge of more than 180 degrees of longitude, "
        f"which can be meant either way round the globe. The one at {labels.tolist()[first]!r} is "
        f"taken {way}. For the long way, add vertices with segmentize(90). For the short way, "
        "continue the longitudes across the date line, as from 170 to 190."
    )


def _anchors(shapes: Array) -> list[Array]:
    """Return the east and north of each point, and of each other shape's anchor.

    An anchor is the centroid, moved a hair by a hash of the outline, so that a ring and the disc
    within it are two places. Equal shapes share one, whatever the order of their vertices.
    """
    shapely = require("shapely", "shapes")
    centroids = shapely.centroid(shapes)
    axes = [shapely.get_x(centroids), shapely.get_y(centroids)]
    rows = np.flatnonzero(shapely.get_dimensions(shapes) > 0)
    if not len(rows):
        return axes
    extended = shapes[rows]
    hashes = np.array([zlib.crc32(outline) for outline in shapely.to_wkb(extended)], np.int64)
    originals = _first_equals(extended, np.column_stack(axes)[rows])
    for number, axis in enumerate(axes):
        shifts = _ANCHOR_SHIFT * shapely.length(extended) * (0.5 + hashing.uniform(number, hashes))
        axis[rows] = (axis[rows] + shifts)[originals]
    return axes


def _first_equals(shapes: Array, centroids: Array) -> Array:
    """Return, for each shape, the position of the first one that covers the same points."""
    tolerance = _CENTROID_ROUNDING * np.abs(centroids).max()
    originals = np.arange(len(shapes))
    distinct_by_centroid: dict[int, list[int]] = defaultdict(list)
    for position, centroid in enumerate(first_occurrences(centroids, tolerance).tolist()):
        distinct = distinct_by_centroid[centroid]
        shape = shapes[position]
        equals = (
            other for other in distinct if shape == shapes[other] or shape.equals(shapes[other])
        )
        originals[position] = next(equals, position)
        if originals[position] == position:
            distinct.append(position)
    return originals


def _mean_heights(shapes: Array) -> Array:
    """Return the mean Z of each shape's vertices, or NaN where it has none."""
    vertices, owners = require("shapely", "shapes").get_coordinates(
        shapes, include_z=True, return_index=True
    )
    return pd.Series(vertices[:, 2]).groupby(owners).mean().reindex(range(len(shapes))).to_numpy()


def _differ_at_one_anchor(heights: Array, anchors: list[Array]) -> bool:
    """Tell whether any shapes lie one above the other."""
    return bool((pd.Series(heights).round(6).groupby(anchors).nunique() > 1).any())


def _height_attrs(crs: pyproj.CRS | None) -> Attrs:
    """Describe the Z of geometries, with the unit and direction of their system's third axis."""
    attrs = {"long_name": "Z of the geometry", FROM_GEOMETRY: "Z"}
    if crs is not None and len(crs.axis_info) > 2:
        vertical = crs.axis_info[2]
        attrs |= {"units": vertical.unit_name, "positive": vertical.direction}
    return attrs


def height_name(dataset: xr.Dataset) -> Hashable | None:
    """Return the name of the coordinate that holds the Z of geometries, if there is one."""
    return next((name for name in dataset.coords if FROM_GEOMETRY in dataset[name].attrs), None)


def anchored_name(dataset: xr.Dataset) -> Hashable | None:
    """Return the name of the polygons or lines that `with_anchors` has been through, if any."""
    for name, variable in dataset.variables.items():
        if _ANCHORS in variable.attrs and variable.ndim:
            return name
    return None


def anchor_names(dataset: xr.Dataset, name: str | None = None) -> tuple[str, ...] | None:
    """Name the coordinates that stand for the shapes of the variable `name`, or of a target."""
    shapes_name = anchored_name(dataset)
    if shapes_name is None:
        return None
    shapes = dataset.variables[shapes_name]
    if name and shapes.dims[0] not in dataset.variables[name].dims:
        return None
    return tuple(shapes.attrs[_ANCHORS].split())


def shapes_at(dataset: xr.Dataset, names: Sequence[str]) -> Array | None:
    """Return the polygons or lines that these coordinates are the anchors of, if they are."""
    if anchor_names(dataset) != tuple(names[:2]):
        return None
    shapes = np.asarray(dataset.variables[anchored_name(dataset)].values)
    return in_one_piece(shapes) if names[0] == "lon" else shapes


def as_text(variable: xr.Variable) -> xr.Variable:
    """Turn shapes into well-known text, which netCDF and Zarr can store. Other variables stay."""
    if _ANCHORS not in variable.attrs or not variable.ndim or _is_text(variable):
        return variable
    text = require("shapely", "shapes").to_wkt(np.asarray(variable.values), rounding_precision=-1)
    text = np.where(pd.isna(text), "", text).astype(object)
    return xr.Variable(variable.dims, text, variable.attrs)


def containing(east: Array, north: Array, *, shapes: Array, period: float | None) -> Array:
    """Return the number of the first shape that each place lies in or on, or NaN for none.

    With a `period`, each place is also tried one turn to the west and one to the east.
    """
    shapely = require("shapely", "shapes")
    east, north = np.broadcast_arrays(east, north)
    copies = shapely.transform(shapes, np.asarray)  # threads cannot share the ones they query with
    first_numbers = np.full(east.size, np.inf)
    for turn in (0.0, -period, period) if period else (0.0,):
        places = shapely.STRtree(shapely.points(east.ravel() + turn, north.ravel()))
        numbers, rows = places.query(copies, "intersects")
        np.minimum.at(first_numbers, rows, numbers)
    return np.where(np.isinf(first_numbers), np.nan, first_numbers).reshape(east.shape)


def moved_by(
    conversion: Callable[[Array, Array], tuple[Array, Array]], shapes: Array, space: Space
) -> Array:
    """Convert shapes to the coordinates of `space`. Long edges are cut first, because they bend."""
    shapely = require("shapely", "shapes")

    def converted(outlines: Array, edges: int) -> Array:
        edge_lengths = np.nan_to_num(shapely.length(outlines)) / edges
        outlines = shapely.segmentize(outlines, np.where(edge_lengths > 0, edge_lengths, 1.0))
        return shapely.transform(outlines, lambda xy: np.column_stack(conversion(*xy.T)))

    moved = converted(shapes, _EDGES)
    if not space.radius:
        return moved
    return mend_projected(moved, lambda positions: converted(shapes[positions], _EDGES_NEAR_JUMPS))
