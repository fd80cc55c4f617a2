"""Maps of results, on plain axes or on cartopy's."""

import math
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from xvario.drawing.axes import AxesLike, Panels, colour_bar, new_axes, panels, text
from xvario.geometry.space import Sphere
from xvario.inputs.coordinates import Locations, recorded_locations
from xvario.inputs.crs import native_per_unit, parse_crs
from xvario.inputs.extent import coordinate_ranges
from xvario.inputs.geometries import anchor_names, shapes_at
from xvario.inputs.layouts import as_dataset
from xvario.models.base import Model
from xvario.plotting.common import label, refuse_extra
from xvario.runtime.errors import listing, require
from xvario.runtime.types import Array, Attrs, Foreign

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable

_MOST_PIXELS = 1200
_MOST_MARKERS = 20_000
_MOST_FACETS = 60


def _thinning(locations: Locations) -> dict[Hashable, slice]:
    """Large grids are thinned before they are computed."""
    most = _MOST_PIXELS if len(locations.dims) > 1 else _MOST_MARKERS
    return {dim: slice(None, None, -(-size // most)) for dim, size in locations.sizes.items()}


def _with_colour_scale(values: Array, style: Attrs) -> Attrs:
    """xarray's ``robust`` and ``levels``, in matplotlib's terms."""
    from matplotlib.colors import BoundaryNorm
    from matplotlib.ticker import MaxNLocator

    style, finite = dict(style), values[np.isfinite(values)]
    is_robust, levels = style.pop("robust", False), style.pop("levels", None)
    if not finite.size or not (is_robust or levels is not None):
        return style
    ends = np.percentile(finite, [2, 98] if is_robust else [0, 100])
    low, high = (style.pop(key, end) for key, end in zip(("vmin", "vmax"), ends, strict=True))
    if levels is None:
        return style | {"vmin": low, "vmax": high}
    edges = levels if np.ndim(levels) else MaxNLocator(levels - 1).tick_values(low, high)
    return style | {"norm": BoundaryNorm(edges, 256, extend="both")}


def draw_field(
    ax: "Axes", dataset: xr.Dataset, field: xr.DataArray, title: str | None, **style: Foreign
) -> "ScalarMappable | None":
    """One variable over its coordinates; with a `title`, beside its colour bar."""
    locations = recorded_locations(dataset)
    refuse_extra(field, locations.dims)
    thinning = _thinning(locations)
    field = field.isel(thinning).compute()
    style = _with_colour_scale(field.values, style)
    named = zip(locations.space.names, locations.coordinates, strict=True)
    axes = [
        xr.DataArray(axis.isel(thinning, "ignore"), name=name) for name, axis in named if axis.ndim
    ]
    if len(axes) == 1:
        ax.plot(axes[0], field)
        ax.set(xlabel=label(axes[0], str(axes[0].name)), ylabel=title)
        return None
    if len(locations.dims) > 2:
        refuse_extra(field, locations.dims[-2:])
    x, y = (axis.variable.set_dims(field.sizes).values for axis in axes[:2])
    ranges = coordinate_ranges(locations)
    (x,) = locations.space.unwrapped([x], ranges)
    if hasattr(ax, "projection") and hasattr(ax, "coastlines"):
        if "transform" not in style:
            style["transform"], scale = _cartopy_system(locations)
            x, y = x * scale, y * scale
    else:
        ax.set_xlabel(label(axes[0], str(axes[0].name)))
        ax.set(ylabel=label(axes[1], str(axes[1].name)), aspect=locations.space.aspect(ranges))
        ax.locator_params(nbins=4)
    drawn: ScalarMappable
    if anchor_names(dataset) == locations.space.names:
        shapes = shapes_at(as_dataset(dataset), locations.space.names)
        assert shapes is not None
        drawn = _draw_shapes(ax, shapes[thinning[locations.dims[0]]], field.values, style)
    elif field.ndim == 2 and locations.is_rectilinear:
        drawn = ax.pcolormesh(
            x, y, field, **{"shading": "nearest", "rasterized": True, "snap": False, **style}
        )
    else:
        markers: Attrs = {"s": np.clip(3e4 / field.size, 2, 40), "marker": "s", "lw": 0}
        drawn = ax.scatter(x, y, c=field, **markers | style)
    if title is not None:
        colour_bar(drawn, ax, title)
    return drawn


def _draw_shapes(ax: "Axes", shapes: Array, values: Array, style: Attrs) -> "ScalarMappable":
    """Small shapes lie on large ones, so that nested catchments all show. Lines become ribbons."""
    from matplotlib.collections import PathCollection
    from matplotlib.path import Path

    shapely = require("shapely", "shapes")
    width = np.ptp(shapely.total_bounds(shapes).reshape(2, 2), axis=0).max() / 150
    shapes = np.where(shapely.get_dimensions(shapes) == 2, shapes, shapely.buffer(shapes, width))
    order = [index for index in np.argsort(-shapely.area(shapes)) if shapes[index] is not None]
    rings = (
        shapely.get_rings(shapely.get_parts(shapely.normalize(shapes[index]))) for index in order
    )
    paths = [
        Path.make_compound_path(*(Path(shapely.get_coordinates(ring), closed=True) for ring in own))
        for own in rings
    ]
    limits = style.pop("vmin", None), style.pop("vmax", None)
    drawn = PathCollection(
        paths, array=values[order], **{"edgecolors": "0.25", "linewidths": 0.3, **style}
    )
    drawn.set_clim(*limits)
    ax.add_collection(drawn)
    ax.autoscale_view()
    return drawn


def _cartopy_system(locations: Locations) -> tuple[Foreign, float]:
    """The system of the coordinates, and how many of its units make one of theirs."""
    import cartopy.crs

    space, mapping = locations.space, locations.mapping
    if isinstance(space, Sphere) and space.pole:
        return cartopy.crs.RotatedPole(*space.pole), 1.0
    if isinstance(space, Sphere) and not locations.rotated:
        return cartopy.crs.PlateCarree(), 1.0
    if mapping is None:
        raise ValueError(
            f"Coordinates that are {space.describe()} have no place on a map without a grid "
            "mapping. Give the target one, or pass transform=."
        )
    system = parse_crs(mapping.attrs)
    projection = cartopy.crs.Projection(system)
    projection.bounds = projection.bounds or (-4e7, 4e7, -4e7, 4e7)
    return projection, native_per_unit(system, space.units)


def plot_prediction(
    result: xr.Dataset, models: Sequence[Model], ax: AxesLike, **style: Foreign
) -> Panels:
    name = next(str(key).removesuffix("_status") for key in result if str(key).endswith("_status"))
    facets = {key: style.pop(key) for key in ("row", "col", "col_wrap") if key in style}
    if f"{name}_probability" in result:
        name, style = f"{name}_probability", {"vmin": 0, "vmax": 1, **style}
        facets = facets or {"col": "class", "col_wrap": 3}
    if size := style.pop("figsize", None):
        axes = plot_prediction(result, models, ax, **style, **facets)
        np.asarray(axes).flat[0].figure.set_size_inches(size)
        return axes
    if facets:
        field = result[name]
        is_shown = "member" not in field.dims or "member" in facets.values()
        return _plot_facets(
            result,
            field if is_shown else field.mean("member", keep_attrs=True),
            ax,
            style,
            **facets,
        )
    maps = _with_spread(result, name)
    axes = panels(ax, len(maps), 5.2, 4.4)
    # The colours that are asked for are those of the values, and would not suit their spread.
    of_values = ("cmap", "vmin", "vmax", "norm", "levels")
    spread = {key: each for key, each in style.items() if key not in of_values}
    styles = [{"cmap": "viridis", **style}, *[{"cmap": "magma", **spread}] * 2]
    for panel, (title, values), each in zip(axes, maps.items(), styles, strict=False):
        draw_field(panel, result, values, title, **each)
    return axes


def _with_spread(result: xr.Dataset, name: str) -> dict[str, xr.DataArray]:
    """The map and its standard deviation. That of kriged members holds their kriging variance."""
    field, variance = result[name], result.get(f"{name}_variance")
    deviation, apart = label(field, "standard deviation"), {}
    if f"{name}_std" in result and "member" not in field.dims:
        return {
            label(field, f"mean of {name}"): result[f"{name}_mean"],
            deviation: result[f"{name}_std"],
        }
    if variance is not None and variance.attrs.get("space") == "transformed":
        mean = variance.mean("member") if "member" in variance.dims else variance
        apart, variance = {"standard deviation (transformed)": mean**0.5}, None
        deviation = label(field, "spread of the members")
    if "member" not in field.dims:
        return (
            {label(field, name): field}
            | ({} if variance is None else {deviation: variance**0.5})
            | apart
        )
    total = field.var("member") + (0 if variance is None else variance.mean("member"))
    return {label(field, f"mean of {name}"): field.mean("member"), deviation: total**0.5} | apart


def _plot_facets(
    result: xr.Dataset,
    field: xr.DataArray,
    ax: AxesLike,
    style: Attrs,
    row: str | None = None,
    col: str | None = None,
    col_wrap: int | None = None,
) -> Panels:
    """One map for each index of one or two dimensions, on one scale of colours."""
    dims = [dim for dim in (row, col) if dim is not None]
    if unknown := set(dims) - set(field.dims):
        raise ValueError(f"{listing(unknown)} is not among the dimensions {listing(field.dims)}.")
    shape = [field.sizes[dim] for dim in dims]
    if (count := math.prod(shape)) > _MOST_FACETS:
        raise ValueError(f"{count} maps are too many for one figure. Select some first.")
    columns = 1 if col is None else min(col_wrap or count, count) if row is None else shape[1]
    rows, field = -(-count // columns), field
    size = (3.3 * columns + 1, 3.0 * rows)
    axes = np.asarray(
        new_axes(rows, columns, size, sharex=True, sharey=True, squeeze=False) if ax is None else ax
    )
    if axes.size < count:
        raise ValueError(f"This plot needs {count} axes, but ax has {axes.size}.")
    if "norm" not in style and not {"vmin", "vmax"} <= set(style):
        shown = field.isel(_thinning(recorded_locations(result))).compute()
        style = _with_colour_scale(shown.values, style)
        ends = {"vmin": float(shown.min()), "vmax": float(shown.max())}
        style = style if "norm" in style else ends | style
    for panel, index in zip(axes.flat, np.ndindex(*shape), strict=False):
        step = field.isel(dict(zip(dims, index, strict=True)))
        drawn = draw_field(
            panel, result.isel(dict(zip(dims, index, strict=True))), step, None, **style
        )
        named = (
            f"{dim} = {field.get_index(dim)[[at]].astype(str)[0]}"
            for dim, at in zip(dims, index, strict=True)
        )
        panel.set_title(text(", ".join(named)), fontsize="medium")
        if ax is None:
            panel.label_outer()
    for panel in axes.flat[count:]:
        panel.set_visible(False)
    if drawn is not None:
        colour_bar(drawn, axes, label(field, str(field.name)))
    return axes
