"""The results of kriging and simulation: a map beside its spread, or one map for each step."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from xvario.drawing.axes import AxesLike, Panels, colour_bar, new_axes, panels, text
from xvario.inputs.coordinates import recorded_locations
from xvario.models.base import Model
from xvario.plotting.common import label
from xvario.plotting.maps import draw_field, thinning, with_colour_scale
from xvario.runtime.errors import listing
from xvario.runtime.types import Array, Attrs

_MOST_FACETS = 60
_FACET_OPTIONS = ("row", "col", "col_wrap")
_COLOUR_OPTIONS = ("cmap", "vmin", "vmax", "norm", "levels")


def plot_prediction(
    result: xr.Dataset, models: Sequence[Model], ax: AxesLike, **style: Any
) -> Panels:
    """Draw a prediction beside its spread, or in facets if `style` has ``row`` or ``col``.

    A result for classes is drawn as one map of the probability of each.
    """
    status_name = next(str(key) for key in result if str(key).endswith("_status"))
    name = status_name.removesuffix("_status")
    figure_size = style.pop("figsize", None)
    facets = {option: style.pop(option) for option in _FACET_OPTIONS if option in style}
    if f"{name}_probability" in result:
        name = f"{name}_probability"
        style = {"vmin": 0, "vmax": 1, **style}
        facets = facets or {"col": "class", "col_wrap": 3}

    if facets:
        field = result[name]
        if "member" in field.dims and "member" not in facets.values():
            field = field.mean("member", keep_attrs=True)
        axes = _plot_facets(result, field, ax, style, **facets)
    else:
        axes = _plot_beside_spread(result, name, ax, style)
    if figure_size:
        axes.flat[0].figure.set_size_inches(figure_size)
    return axes


def _plot_beside_spread(result: xr.Dataset, name: str, ax: AxesLike, style: Attrs) -> Array:
    """Draw the map of the values, and after it those of their spread."""
    maps = _value_and_spread(result, name)
    axes = panels(ax, len(maps), 5.2, 4.4)
    value_style = {"cmap": "viridis", **style}
    # The colours that are asked for are those of the values, and would not suit their spread.
    spread_style = {key: value for key, value in style.items() if key not in _COLOUR_OPTIONS}
    spread_style["cmap"] = "magma"
    for index, (title, field) in enumerate(maps.items()):
        draw_field(axes[index], result, field, title, **(spread_style if index else value_style))
    return axes


def _value_and_spread(result: xr.Dataset, name: str) -> dict[str, xr.DataArray]:
    """Collect the map of the values and those of their standard deviation, by title.

    Members are shown by their mean. Their spread includes their kriging variance, unless that is
    in a transformed space and cannot be added; it then gets its own map.
    """
    field = result[name]
    has_members = "member" in field.dims
    mean_title = label(field, f"mean of {name}")
    deviation_title = label(field, "standard deviation")
    if f"{name}_std" in result and not has_members:
        return {mean_title: result[f"{name}_mean"], deviation_title: result[f"{name}_std"]}

    variance = result.get(f"{name}_variance")
    is_transformed = variance is not None and variance.attrs.get("space") == "transformed"
    if variance is not None and "member" in variance.dims:
        variance = variance.mean("member")

    if not has_members:
        maps = {label(field, name): field}
        if variance is not None and not is_transformed:
            maps[deviation_title] = variance**0.5
    else:
        maps = {mean_title: field.mean("member")}
        total_variance = field.var("member")
        if variance is not None and not is_transformed:
            total_variance = total_variance + variance
        title = label(field, "spread of the members") if is_transformed else deviation_title
        maps[title] = total_variance**0.5
    if variance is not None and is_transformed:
        maps["standard deviation (transformed)"] = variance**0.5
    return maps


def _plot_facets(
    result: xr.Dataset,
    field: xr.DataArray,
    ax: AxesLike,
    style: Attrs,
    row: str | None = None,
    col: str | None = None,
    col_wrap: int | None = None,
) -> Array:
    """Draw one map for each index of one or two dimensions, all on one scale of colours."""
    dims = [dim for dim in (row, col) if dim is not None]
    unknown = set(dims) - set(field.dims)
    if unknown:
        raise ValueError(f"{listing(unknown)} is not among the dimensions {listing(field.dims)}.")
    shape = [field.sizes[dim] for dim in dims]
    count = math.prod(shape)
    if count > _MOST_FACETS:
        raise ValueError(f"{count} maps are too many for one figure. Select some first.")
    if col is None:
        columns = 1
    elif row is None:
        columns = min(col_wrap or count, count)
    else:
        columns = field.sizes[col]
    axes = _facet_axes(ax, count, columns)
    style = _with_shared_colours(result, field, style)

    for panel, index in zip(axes.flat, np.ndindex(*shape), strict=False):
        step = dict(zip(dims, index, strict=True))
        drawn = draw_field(panel, result.isel(step), field.isel(step), None, **style)
        panel.set_title(_facet_title(field, step), fontsize="medium")
        if ax is None:
            panel.label_outer()
    for panel in axes.flat[count:]:
        panel.set_visible(False)
    if drawn is not None:
        colour_bar(drawn, axes, label(field, str(field.name)))
    return axes


def _facet_axes(ax: AxesLike, count: int, columns: int) -> Array:
    """Return at least `count` axes: the caller's, or a new grid with this many columns."""
    if ax is None:
        rows = math.ceil(count / columns)
        size = (3.3 * columns + 1, 3.0 * rows)
        return new_axes(rows, columns, size, sharex=True, sharey=True, squeeze=False)
    axes = np.asarray(ax)
    if axes.size < count:
        raise ValueError(f"This plot needs {count} axes, but ax has {axes.size}.")
    return axes


def _with_shared_colours(result: xr.Dataset, field: xr.DataArray, style: Attrs) -> Attrs:
    """Fix the scale of colours from all facets together, as far as `style` leaves it open."""
    if "norm" in style or ("vmin" in style and "vmax" in style):
        return style
    shown = field.isel(thinning(recorded_locations(result))).compute()
    style = with_colour_scale(shown.values, style)
    if "norm" in style:
        return style
    return {"vmin": float(shown.min()), "vmax": float(shown.max()), **style}


def _facet_title(field: xr.DataArray, step: dict[str, int]) -> str:
    """Name a facet by its labels, which pandas formats, so that a date has no needless time."""
    labels = {
        dim: field.get_index(dim)[[position]].astype(str)[0] for dim, position in step.items()
    }
    return text(", ".join(f"{dim} = {value}" for dim, value in labels.items()))
