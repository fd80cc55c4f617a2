"""The explorer's charts. They are Bokeh's, so they zoom, and show values under the pointer."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from bokeh import palettes
from bokeh.layouts import column, row
from bokeh.models import HoverTool, LinearColorMapper
from bokeh.models.annotations import ColorBar
from bokeh.plotting import figure

from xvario.geometry.sphere import RADIUS
from xvario.inputs import units
from xvario.models.base import Model
from xvario.runtime.types import Array, Foreign

_COLOURS = palettes.Category10[10]
_ROUNDED = "{%.4g}"
_MOST_MARKERS = 20_000


def short_label(name: str, unit: object) -> str:
    return f"{name} [{unit}]" if unit and unit != "1" else name


def _chart(title: str, **options: Foreign) -> Foreign:
    chart: Foreign = figure(
        title=title, height=400, sizing_mode="stretch_width", toolbar_location="above",
        tools="pan,wheel_zoom,box_zoom,reset,save", active_scroll="wheel_zoom", **options,
    )  # fmt: skip
    chart.toolbar.logo, chart.title.text_font_style = None, "normal"
    chart.axis.axis_label_text_font_style = "normal"
    return chart


def _hover(chart: Foreign, renderers: list[Foreign], **shown: str) -> None:
    chart.add_tools(
        HoverTool(
            renderers=renderers,
            tooltips=[
                (name, field + _ROUNDED * (name != "pairs")) for name, field in shown.items()
            ],
            formatters=dict.fromkeys(shown.values(), "printf"),
        )
    )


def variogram_chart(empirical: xr.Dataset, models: Sequence[Model]) -> Foreign:
    """The first model is the current one, and the others are kept ones."""
    chart = _chart(
        "Variogram",
        x_axis_label=short_label("lag", empirical["lag"].attrs.get("units")),
        y_axis_label=short_label("γ", empirical["semivariance"].attrs.get("units")),
    )
    chart.x_range.start = chart.y_range.start = 0
    lags = np.linspace(0, float(empirical["lag_upper"].max()), 200)[1:]
    is_curved = empirical.attrs["geometry"] == "geographic"
    chords = 2 * RADIUS * np.sin(lags / (2 * RADIUS)) if is_curved else lags
    azimuths, dots = np.ravel(empirical.get("azimuth", [None])).tolist(), []
    for number, azimuth in enumerate(azimuths):
        own = empirical.isel(azimuth=number, missing_dims="ignore")
        own, colour = own.isel(lag=own["pairs"].values > 0), _COLOURS[number]
        if "lower" in own:
            chart.varea(
                own["distance"].values,
                own["lower"].values,
                own["upper"].values,
                color=colour,
                alpha=0.15,
            )
        columns = {name: own[name].values for name in ("distance", "semivariance", "pairs")}
        named = "empirical" if azimuth is None else f"{azimuth:g}°"
        dots.append(
            chart.scatter(
                "distance", "semivariance", source=columns, size=8, color=colour, legend_label=named
            )
        )
        for kept, model in enumerate(models):
            curve = model.variogram(chords, azimuth=azimuth)  # type: ignore[attr-defined]
            style = {"line_dash": "dashed", "color": "grey"} if kept else {"color": colour}
            name = "kept" if kept else "model" if azimuth is None else named
            chart.line(lags, curve, line_width=2, legend_label=name, **style)
    chart.legend.update(location="bottom_right", label_text_font_size="11px", spacing=0)
    _hover(chart, dots, lag="@distance", γ="@semivariance", pairs="@pairs")
    return chart


def colours(values: Array, palette: Sequence[str] = palettes.Viridis256) -> LinearColorMapper:
    known = values[np.isfinite(values)]
    low, high = (float(known.min()), float(known.max())) if len(known) else (0.0, 1.0)
    high = high if high > low else low + 1
    return LinearColorMapper(palette=palette, low=low, high=high, nan_color=(0, 0, 0, 0))


def _map(title: str, axes: Sequence[xr.DataArray], scale: LinearColorMapper) -> Foreign:
    stated = [units.canonical(each.attrs.get("units")) for each in axes]
    east, north = (
        short_label(str(each.name), unit if unit in units.METRES else None)
        for each, unit in zip(axes, stated, strict=True)
    )
    is_angular = str(axes[1].attrs.get("units")).startswith("degree")
    squeeze = max(np.cos(np.radians(float(axes[1].mean()))), 0.1) if is_angular else 1.0
    chart = _chart(
        title, x_axis_label=east, y_axis_label=north, match_aspect=True, aspect_scale=squeeze
    )
    chart.grid.visible, chart.xaxis.ticker.desired_num_ticks = False, 4
    chart.axis.formatter[0].use_scientific = chart.axis.formatter[1].use_scientific = False
    chart.add_layout(ColorBar(color_mapper=scale, width=12), "right")
    return chart


def observation_map(
    title: str, values: xr.DataArray, axes: Sequence[xr.DataArray], scale: LinearColorMapper
) -> Foreign:
    """`axes` give the labels. Large data are thinned."""
    values, *places = xr.broadcast(values, *(values[each.name] for each in axes))
    table = np.array([np.ravel(each) for each in (*places, values)], float)
    table = table[:, np.isfinite(table).all(axis=0)]
    table = table[:, np.random.default_rng(0).permutation(table.shape[1])[:_MOST_MARKERS]]
    chart, source = (
        _map(title, axes, scale),
        dict(zip("xyv", table[:, table[2].argsort()], strict=True)),
    )
    size, colour = 7 if table.shape[1] < 2000 else 3, {"field": "v", "transform": scale}
    dots = chart.scatter("x", "y", source=source, size=size, color=colour)
    _hover(chart, [dots], value="@v", x="@x", y="@y")
    return chart


def grid_map(title: str, field: xr.DataArray, scale: LinearColorMapper) -> Foreign:
    """`field` is over (y, x), both rising and evenly spaced."""
    north, east = (field[dim] for dim in field.dims)
    chart, frame = _map(title, [east, north], scale), dict[str, float]()
    for axis, start, side in ((east.values, "x", "dw"), (north.values, "y", "dh")):
        step = axis[1] - axis[0] if len(axis) > 1 else 1.0
        frame |= {start: axis[0] - step / 2, side: step * len(axis)}
    image = chart.image(image=[field.values], color_mapper=scale, **frame)
    _hover(chart, [image], value="@image", x="$x", y="$y")
    return chart


def side_by_side(*charts: Foreign) -> Foreign:
    return row(*charts, sizing_mode="stretch_width")


def linked(*maps: Foreign) -> Foreign:
    """In rows of two. Zooming one zooms all."""
    for each in maps[1:]:
        each.update(x_range=maps[0].x_range, y_range=maps[0].y_range)
    rows = (side_by_side(*maps[first : first + 2]) for first in range(0, len(maps), 2))
    return column(*rows, sizing_mode="stretch_width")
