"""Polygons and lines in longitude and latitude that cross the date line or hold a pole.

shapely works on the plane, where an edge from 175 E to 170 W runs 345 degrees west. The functions
here respell the longitudes, to 175 and 190, so that its areas and tests hold on the sphere.

An edge of more than 180 degrees, a jump, can be meant either way round: the same four corners make
a box in the Bering Sea and a belt round the rest of the globe. The evidence is weighed in
`_read_jumps`, and where it does not settle the matter the caller is told.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from xvario.geometry import sphere
from xvario.geometry.footprints import parts_of
from xvario.runtime.errors import require
from xvario.runtime.types import Array

if TYPE_CHECKING:
    from shapely import Geometry

# A shape that is narrower than this in degrees, the short way round, is likelier to be meant so.
_NARROW = 90.0
# A region is at most this wide and tall in degrees, and so many times as tall as wide. What is
# left beside a box over most of the globe is a larger or thinner strip.
_REGION = 60.0
_REGION_ASPECT = 1.5
# An outline with more distinct longitudes than a quadrilateral follows something on the ground.
_CORNERS = 4
# In such an outline, an edge is ordinary if it is at most this many times the longest other one.
_ORDINARY_EDGE = 3.0
# The edges of a projected shape are cut so finely that a step of so many degrees is a jump.
_JUMP_OF_FINE_OUTLINE = 90.0


class _WayRound(NamedTuple):
    """The way round that a shape's jumps are taken, and whether the other is plausible too."""

    is_short: bool
    is_doubtful: bool


def in_one_piece(shapes: Array) -> Array:
    """Respell longitudes so that no shape jumps at the date line, in a ring or between parts."""
    shapes = shapes.copy()
    for index in _wide(shapes):
        shapes[index] = _joined(shapes[index])
    return shapes


def doubtful_shapes(shapes: Array) -> dict[int, bool]:
    """Find the shapes that could be meant either way round, and if each is read the short way."""
    doubtful = {}
    for index in _wide(shapes):
        for part in parts_of(shapes[index]):
            reading = _read_jumps(part)
            if reading.is_doubtful:
                doubtful[index] = reading.is_short
    return doubtful


def _wide(shapes: Array) -> list[int]:
    """Return the positions of the shapes that span more than 180 degrees as they are written."""
    west, _, east, _ = require("shapely", "shapes").bounds(shapes).T
    return np.flatnonzero(east - west > 180).tolist()


def _joined(shape: Geometry) -> Geometry:
    """Mend the jumps in each part, then move together the parts that the date line has split."""
    shapely = require("shapely", "shapes")
    parts = list(parts_of(shape))
    are_short = [_read_jumps(part).is_short for part in parts]
    parts = [
        _the_short_way(part) if is_short else part
        for part, is_short in zip(parts, are_short, strict=True)
    ]
    if len(parts) == 1:
        return parts[0] if are_short[0] else shape
    west, east = sphere.longitude_range(shapely.get_coordinates(parts)[:, 0])
    are_narrow = all(part.bounds[2] - part.bounds[0] < _NARROW for part in parts)
    if are_narrow and east - west < _NARROW:
        parts = [_moved_near(part, (west + east) / 2) for part in parts]
    elif not any(are_short):
        return shape
    if shapely.is_valid(parts).all():
        return shapely.union_all(parts)
    return shapely.geometrycollections(parts)


def _read_jumps(part: Geometry) -> _WayRound:
    """Decide which way round the jumps of one polygon or line go."""
    shapely = require("shapely", "shapes")
    is_polygon = shapely.get_dimensions(part) == 2
    longitudes, latitudes = shapely.get_coordinates(part.exterior if is_polygon else part).T
    steps = np.abs(np.diff(longitudes))
    is_jump = (steps > 180) & (steps < 360)
    if not is_jump.any() or (steps == 360).any():  # a whole turn is an edge along a parallel
        return _WayRound(is_short=False, is_doubtful=False)
    unwrapped = np.unwrap(longitudes, period=360)
    width = np.ptp(unwrapped)
    longest_jump = 360 - steps[is_jump].min()
    is_detailed = len(np.unique(longitudes)) > _CORNERS
    has_ordinary_jumps = is_detailed and longest_jump <= _ORDINARY_EDGE * steps[~is_jump].max(
        initial=0.0
    )
    if is_polygon and _circles_pole(part):
        if has_ordinary_jumps and not part.is_valid:
            return _WayRound(is_short=True, is_doubtful=False)
        return _WayRound(is_short=False, is_doubtful=has_ordinary_jumps)
    if has_ordinary_jumps and (is_polygon or width < 360):
        return _WayRound(is_short=True, is_doubtful=False)
    if not is_polygon:
        return _WayRound(is_short=longest_jump < _NARROW, is_doubtful=longest_jump >= _NARROW)
    short_ring = shapely.linearrings(unwrapped, latitudes)
    is_valid_short = shapely.is_valid(shapely.polygons(short_ring))
    if is_valid_short != shapely.is_valid(shapely.polygons(part.exterior)):
        return _WayRound(is_short=is_valid_short, is_doubtful=False)
    # GeoJSON and shapely.box run anticlockwise about the inside, but shapefiles clockwise.
    turns_about_short = bool(shapely.is_ccw(short_ring))
    is_region = width <= _REGION and np.ptp(latitudes) <= min(_REGION, _REGION_ASPECT * width)
    if width >= _NARROW:
        return _WayRound(is_short=False, is_doubtful=turns_about_short)
    return _WayRound(
        is_short=is_region or turns_about_short,
        is_doubtful=not (is_region and turns_about_short),
    )


def _circles_pole(polygon: Geometry) -> bool:
    """Tell whether the outline, with every edge taken the short way, goes round the globe."""
    start, end = _unwrapped_vertices(polygon.exterior)[[0, -1], 0]
    return bool(abs(end - start) > 180)


def _the_short_way(part: Geometry) -> Geometry:
    """Respell a polygon or line so that no edge jumps, with its west from -180 to 180."""
    shapely = require("shapely", "shapes")
    if shapely.get_dimensions(part) < 2:
        unwrapped = shapely.LineString(_unwrapped_vertices(part))
    elif _circles_pole(part):
        return shapely.segmentize(_cut_at_date_line(part), 90)  # or its edge at the pole jumps
    else:
        shell, *holes = (
            shapely.LinearRing(_unwrapped_vertices(ring)) for ring in shapely.get_rings(part)
        )
        middle = (shell.bounds[0] + shell.bounds[2]) / 2
        unwrapped = shapely.Polygon(shell, [_moved_near(hole, middle) for hole in holes])
    return _turned(unwrapped, -np.floor((unwrapped.bounds[0] + 180) / 360))


def _unwrapped_vertices(line: Geometry) -> Array:
    """Return the vertices, over (vertex, axis), with whole turns added where an edge jumps."""
    east, north = require("shapely", "shapes").get_coordinates(line).T
    turns = np.rint((np.unwrap(east, period=360) - east) / 360)
    return np.column_stack([east + 360 * turns, north])


def _moved_near(shape: Geometry, longitude: float) -> Geometry:
    """Move a shape by whole turns, until its middle is within 180 degrees of the longitude."""
    west, _, east, _ = shape.bounds
    return _turned(shape, np.rint((longitude - (west + east) / 2) / 360))


def _turned(shape: Geometry, turns: float) -> Geometry:
    """Add so many times 360 degrees to the longitudes."""
    return require("shapely", "shapes").transform(shape, partial(np.add, [360 * turns, 0]))


def mend_projected(shapes: Array, finer: Callable[[Array], Array]) -> Array:
    """Mend shapes that were projected to longitudes, near a pole or across the date line.

    `finer` gives, for their positions, the shapes that need it again with more vertices.
    """
    shapely = require("shapely", "shapes")
    positions = []
    for position, shape in enumerate(shapes):
        steps = np.abs(np.diff(shapely.get_coordinates(shape)[:, 0]))
        if ((steps > _JUMP_OF_FINE_OUTLINE) & (steps != 360)).any():
            positions.append(position)
    mended = shapes.copy()
    for position, shape in zip(positions, finer(np.array(positions, int)), strict=True):
        mended[position] = _cut_at_date_line(shape)
    return mended


def _cut_at_date_line(shape: Geometry) -> Geometry:
    """Take every edge the short way round. Polygons come back within -180 to 180."""
    shapely = require("shapely", "shapes")
    parts = parts_of(shape)
    if shapely.get_dimensions(shape) < 2:
        return shapely.MultiLineString([_unwrapped_vertices(part) for part in parts])
    regions = []
    for part in parts:
        shell, *holes = (_enclosed_by(ring) for ring in shapely.get_rings(part))
        regions.append(shell - shapely.union_all(holes))
    return shapely.union_all(regions)


def _enclosed_by(ring: Geometry) -> Geometry:
    """Return the region within a ring, from -180 to 180. A ring about a pole encloses its cap."""
    shapely = require("shapely", "shapes")
    outline = _unwrapped_vertices(ring)
    start, end = outline[[0, -1], 0]
    if abs(end - start) > 180:
        pole = np.copysign(90, outline[:, 1].mean())
        outline = np.vstack([outline, [end, pole], [start, pole]])
    region = shapely.make_valid(shapely.Polygon(outline)).buffer(0)
    copies = [_turned(region, turns) for turns in range(-2, 3)]
    return shapely.union_all(copies) & shapely.box(-180, -90, 180, 90)
