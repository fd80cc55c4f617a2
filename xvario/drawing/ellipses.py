"""A map of local ranges, drawn as an ellipse at each node of a grid."""

import math
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import xarray as xr

from xvario.drawing.axes import AxesLike, colour_bar, panels, text
from xvario.geometry.space import Space
from xvario.runtime.types import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PER_SIDE = 14  # more ellipses would be too small to read
_VERTICES = 60
_SHARE_THAT_FITS = 0.9  # so that a few very long ranges do not shrink the rest to dots


class Ellipses(NamedTuple):
    """The sill, and the ellipse of the range. Together they span the map's dimensions."""

    sill: xr.DataArray
    major_range: xr.DataArray
    ratio: xr.DataArray
    azimuth: xr.DataArray


def draw_ellipses(
    ellipses: Ellipses, dims: Sequence[Hashable], space: Space, ax: AxesLike
) -> "Axes":
    """Draw the ellipses, coloured by their sill and shrunk alike until they do not overlap.

    `dims` are the eastward and the northward dimension of the map.
    """
    from matplotlib.collections import PolyCollection

    x, y, sill, major_range, ratio, azimuth = _thinned_columns(ellipses, dims)
    offsets = _outline_offsets(major_range, ratio, azimuth) * _coordinates_per_length(space, y)
    shrink = _shrink_factor(offsets, x, y)
    outlines = np.stack([x + offsets[0] / shrink, y + offsets[1] / shrink], axis=-1)

    (panel,) = panels(ax, 1, 6.4, 4.8)
    polygons = PolyCollection(list(outlines), array=sill[:, 0], edgecolors="0.2", linewidths=0.6)
    panel.add_collection(polygons)
    panel.autoscale_view()
    title = "local ranges"
    if shrink > 1:
        title += f", drawn at 1/{shrink:.0f} of their size"
    aspect = space.aspect(space.ranges([x, y]))
    panel.set(xlabel=text(dims[0]), ylabel=text(dims[1]), aspect=aspect, title=title)
    colour_bar(polygons, panel, "sill")
    return panel


def _thinned_columns(ellipses: Ellipses, dims: Sequence[Hashable]) -> list[Array]:
    """Return x, y and the fields of `ellipses` at evenly spaced nodes, each over (node, 1)."""
    fields = xr.broadcast(*ellipses)
    sizes = fields[0].sizes
    thinning = {dim: slice(None, None, math.ceil(sizes[dim] / _MOST_PER_SIDE)) for dim in dims}
    thinned = [field.isel(thinning) for field in fields]
    coordinates = [thinned[0][dim].astype(float) for dim in dims]
    columns = xr.broadcast(*coordinates, *thinned)
    return [column.transpose(*dims).values.reshape(-1, 1) for column in columns]


def _outline_offsets(major_range: Array, ratio: Array, azimuth: Array) -> Array:
    """Compute the vertices about each centre, over (east or north, node, vertex)."""
    phase = np.linspace(0, 2 * np.pi, _VERTICES)
    along = major_range * np.cos(phase)
    across = major_range * ratio * np.sin(phase)
    angle = np.radians(azimuth)
    east = along * np.sin(angle) + across * np.cos(angle)
    north = along * np.cos(angle) - across * np.sin(angle)
    return np.array([east, north])


def _coordinates_per_length(space: Space, y: Array) -> Array:
    """Compute how much x and y change over a unit of distance, over (x or y, node, 1).

    On the sphere that is degrees per km, which for longitude depends on the latitude `y`.
    """
    spacings = [space.spacings([(0, 0), (northing, northing)], 1.0) for northing in y[:, 0]]
    return np.array(spacings).T[..., None]


def _shrink_factor(offsets: Array, x: Array, y: Array) -> float:
    """Find the least whole number to divide by, so that most ellipses fit between the nodes."""
    gaps = [np.diff(np.unique(axis)).min(initial=np.inf) for axis in (x, y)]
    widths = 2 * np.quantile(offsets.max(axis=-1), _SHARE_THAT_FITS, axis=-1)
    return max(np.ceil((widths / gaps).max()), 1)
