"""The map of one variable, on plain axes or on cartopy's."""

import math
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xvario.drawing.axes import colour_bar
from xvario.geometry.space import Sphere
from xvario.inputs.coordinates import Locations, recorded_locations
from xvario.inputs.crs import native_per_unit, parse_crs
from xvario.inputs.extent import coordinate_ranges
from xvario.inputs.geometries import anchor_names, shapes_at
from xvario.inputs.layouts import as_dataset
from xvario.plotting.common import MOST_MARKERS, label, refuse_extra
from xvario.runtime.errors import require
from xvario.runtime.types import Array, Attrs

if TYPE_CHECKING:
    from cartopy.crs import CRS
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable

_MOST_PIXELS = 1200  # along one side, which is about what a figure can show
_ROBUST_PERCENTILES = (2, 98)  # as in xarray
_COLOURS = 256  # in one of matplotlib's colour maps
_RIBBON_HALF_WIDTH = 1 / 150  # of the map's extent
_AROUND_THE_EARTH = 4e7  # metres, as bounds for a projection that states none


def thinning(locations: Locations) -> dict[Hashable, slice]:
    """Choose strides that leave few enough places to draw, so that no more are computed."""
    most = _MOST_PIXELS if len(locations.dims) > 1 else MOST_MARKERS
    return {dim: slice(None, None, math.ceil(size / most)) for dim, size in locations.sizes.items()}


def with_colour_scale(values: Array, style: Attrs) -> Attrs:
    """Translate xarray's options ``robust`` and ``levels`` into matplotlib's, for these values."""
    from matplotlib.colors import BoundaryNorm
    from matplotlib.ticker import MaxNLocator

    style = dict(style)
    is_robust = style.pop("robust", False)
    levels = style.pop("levels", None)
    finite = values[np.isfinite(values)]
    if not finite.size or (not is_robust and levels is None):
        return style
    lowest, highest = np.percentile(finite, _ROBUST_PERCENTILES if is_robust else (0, 100))
    low = style.pop("vmin", lowest)
    high = style.pop("vmax", highest)
    if levels is None:
        return style | {"vmin": low, "vmax": high}
    edges = levels if np.ndim(levels) else MaxNLocator(levels - 1).tick_values(low, high)
    return style | {"norm": BoundaryNorm(edges, _COLOURS, extend="both")}


def draw_field(
    ax: "Axes", dataset: xr.Dataset, field: xr.DataArray, title: str | None, **style: Any
) -> "ScalarMappable | None":
    """Draw one variable of a dataset as shapes, a raster or points, and return what was drawn.

    With a `title` it gets a colour bar. Over a single coordinate it is a line, and None is
    returned, since there are no colours.
    """
    locations = recorded_locations(dataset)
    refuse_extra(field, locations.dims)
    strides = thinning(locations)
    field = field.isel(strides).compute()
    style = with_colour_scale(field.values, style)
    coordinates = [
        xr.DataArray(coordinate.isel(strides, "ignore"), name=name)
        for name, coordinate in zip(locations.space.names, locations.coordinates, strict=True)
        if coordinate.ndim
    ]
    axis_labels = [label(coordinate, str(coordinate.name)) for coordinate in coordinates]
    if len(coordinates) == 1:
        ax.plot(coordinates[0], field)
        ax.set(xlabel=axis_labels[0], ylabel=title)
        return None
    if len(locations.dims) > 2:
        refuse_extra(field, locations.dims[-2:])

    x, y = (coordinate.variable.set_dims(field.sizes).values for coordinate in coordinates[:2])
    ranges = coordinate_ranges(locations)
    (x,) = locations.space.unwrapped([x], ranges)
    is_cartopy = hasattr(ax, "projection") and hasattr(ax, "coastlines")
    if not is_cartopy:
        ax.set(xlabel=axis_labels[0], ylabel=axis_labels[1], aspect=locations.space.aspect(ranges))
        ax.locator_params(nbins=4)
    elif "transform" not in style:
        style["transform"], to_native_units = _cartopy_system(locations)
        x = x * to_native_units
        y = y * to_native_units

    drawn: ScalarMappable
    if anchor_names(dataset) == locations.space.names:
        shapes = shapes_at(as_dataset(dataset), locations.space.names)
        assert shapes is not None
        drawn = _draw_shapes(ax, shapes[strides[locations.dims[0]]], field.values, style)
    elif field.ndim == 2 and locations.is_rectilinear:
        mesh_style: Attrs = {"shading": "nearest", "rasterized": True, "snap": False, **style}
        drawn = ax.pcolormesh(x, y, field, **mesh_style)
    else:
        marker_area = np.clip(3e4 / field.size, 2, 40)  # together they about fill the panel
        marker_style: Attrs = {"s": marker_area, "marker": "s", "lw": 0, **style}
        drawn = ax.scatter(x, y, c=field, **marker_style)
    if title is not None:
        colour_bar(drawn, ax, title)
    return drawn


def _draw_shapes(ax: "Axes", shapes: Array, values: Array, style: Attrs) -> "ScalarMappable":
    """Fill shapes with the colours of their values. Lines are widened to ribbons.

    Small shapes are drawn on top of large ones, so that nested catchments all show.
    """
    from matplotlib.collections import PathCollection
    from matplotlib.path import Path

    shapely = require("shapely", "shapes")
    extent = np.ptp(shapely.total_bounds(shapes).reshape(2, 2), axis=0).max()
    is_area = shapely.get_dimensions(shapes) == 2
    shapes = np.where(is_area, shapes, shapely.buffer(shapes, extent * _RIBBON_HALF_WIDTH))
    largest_first = np.argsort(-shapely.area(shapes))
    order = [index for index in largest_first if shapes[index] is not None]
    paths = []
    for shape in shapes[order]:
        # Normalising winds holes against their shell, which is how matplotlib knows them.
        rings = shapely.get_rings(shapely.get_parts(shapely.normalize(shape)))
        outlines = [Path(shapely.get_coordinates(ring), closed=True) for ring in rings]
        paths.append(Path.make_compound_path(*outlines))

    options: Attrs = {"edgecolors": "0.25", "linewidths": 0.3, **style}
    vmin = options.pop("vmin", None)
    vmax = options.pop("vmax", None)
    drawn = PathCollection(paths, array=values[order], **options)
    drawn.set_clim(vmin, vmax)
    ax.add_collection(drawn)
    ax.autoscale_view()
    return drawn


def _cartopy_system(locations: Locations) -> "tuple[CRS, float]":
    """Return cartopy's system for the coordinates, and how many of its units make one of theirs."""
    import cartopy.crs

    space = locations.space
    if isinstance(space, Sphere) and space.pole:
        return cartopy.crs.RotatedPole(*space.pole), 1.0
    if isinstance(space, Sphere) and not locations.rotated:
        return cartopy.crs.PlateCarree(), 1.0
    if locations.mapping is None:
        raise ValueError(
            f"Coordinates that are {space.describe()} have no place on a map without a grid "
            "mapping. Give the target one, or pass transform=."
        )
    system = parse_crs(locations.mapping.attrs)
    projection = cartopy.crs.Projection(system)
    if not projection.bounds:
        far = _AROUND_THE_EARTH
        projection.bounds = (-far, far, -far, far)
    return projection, native_per_unit(system, space.units)
