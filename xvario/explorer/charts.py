"""The explorer's charts. They are Bokeh's, so they zoom, and show values under the pointer."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from bokeh import palettes
from bokeh.layouts import column, row
from bokeh.models import BasicTicker, BasicTickFormatter, Column, HoverTool, LinearColorMapper, Row
from bokeh.models.annotations import ColorBar, Title
from bokeh.models.renderers import GlyphRenderer
from bokeh.plotting import figure

from xvario.inputs import units
from xvario.inputs.metadata import recorded_space
from xvario.models.spatial import SpatialModel
from xvario.runtime.types import Array, Attrs

_COLOURS = palettes.Category10[10]
_TRANSPARENT = (0, 0, 0, 0)
_CURVE_POINTS = 200

# A browser slows down with more markers than the most, and from the crowded number they overlap.
_MOST_MARKERS = 20_000
_CROWDED_MARKERS = 2000

# A degree of longitude is drawn at least this share of one of latitude, also near a pole.
_NARROWEST_DEGREE = 0.1


def short_label(name: str, unit: object) -> str:
    """Add the unit in brackets to a name, unless there is none."""
    return f"{name} [{unit}]" if unit and unit != "1" else name


def _chart(title: str, **options: Any) -> figure:
    """Start an empty chart in the explorer's style. `options` are those of Bokeh's `figure`."""
    chart = figure(
        title=Title(text=title, text_font_style="normal"),
        height=400,
        sizing_mode="stretch_width",
        toolbar_location="above",
        tools="pan,wheel_zoom,box_zoom,reset,save",
        active_scroll="wheel_zoom",
        **options,
    )
    chart.toolbar.logo = None
    chart.axis.axis_label_text_font_style = "normal"
    return chart


def _add_tooltip(chart: figure, renderers: list[GlyphRenderer], **fields: str) -> None:
    """Show Bokeh's `fields` under the pointer, by name; all but ``pairs`` to four digits."""
    tooltips = [
        (name, field if name == "pairs" else field + "{%.4g}") for name, field in fields.items()
    ]
    formatters: Attrs = dict.fromkeys(fields.values(), "printf")
    chart.add_tools(HoverTool(renderers=[*renderers], tooltips=tooltips, formatters=formatters))


def variogram_chart(
    empirical: xr.Dataset, model: SpatialModel, kept: Sequence[SpatialModel]
) -> figure:
    """Draw the variogram and its model in a colour for each direction, and `kept` models grey."""
    chart = _chart(
        "Variogram",
        x_axis_label=short_label("lag", empirical["lag"].attrs.get("units")),
        y_axis_label=short_label("γ", empirical["semivariance"].attrs.get("units")),
    )
    chart.x_range.update(start=0)
    chart.y_range.update(start=0)
    # Lag 0 is left out, since a model jumps from there to its nugget.
    lags = np.linspace(0, float(empirical["lag_upper"].max()), _CURVE_POINTS)[1:]
    chords = recorded_space(empirical).to_chord(lags)
    azimuths = np.ravel(empirical.get("azimuth", [None])).tolist()
    dots = []
    for number, azimuth in enumerate(azimuths):
        colour = _COLOURS[number]
        if azimuth is None:
            dots_label = "empirical"
            curve_label = "model"
        else:
            dots_label = curve_label = f"{azimuth:g}°"
        direction = empirical.isel(azimuth=number, missing_dims="ignore")
        dots.append(_draw_bins(chart, direction, colour, dots_label))
        curve = model.variogram(chords, azimuth=azimuth)
        chart.line(lags, curve, line_width=2, legend_label=curve_label, color=colour)
        for kept_model in kept:
            curve = kept_model.variogram(chords, azimuth=azimuth)
            chart.line(
                lags, curve, line_width=2, legend_label="kept", line_dash="dashed", color="grey"
            )
    chart.legend.update(location="bottom_right", label_text_font_size="11px", spacing=0)
    _add_tooltip(chart, dots, lag="@distance", γ="@semivariance", pairs="@pairs")
    return chart


def _draw_bins(chart: figure, empirical: xr.Dataset, colour: str, label: str) -> GlyphRenderer:
    """Draw a dot for each bin that has pairs, over the band of any bounds, and return the dots."""
    bins = empirical.isel(lag=empirical["pairs"].values > 0)
    if "lower" in bins:
        band = [bins[name].values for name in ("distance", "lower", "upper")]
        chart.varea(*band, color=colour, alpha=0.15)
    source = {name: bins[name].values for name in ("distance", "semivariance", "pairs")}
    return chart.scatter(
        "distance", "semivariance", source=source, size=8, color=colour, legend_label=label
    )


def colours(values: Array, palette: Sequence[str] = palettes.Viridis256) -> LinearColorMapper:
    """Build a colour scale over the range of the finite values, widened to 1 if it is empty."""
    finite = values[np.isfinite(values)]
    low, high = 0.0, 1.0
    if len(finite):
        low, high = float(finite.min()), float(finite.max())
    if high <= low:
        high = low + 1
    return LinearColorMapper(palette=palette, low=low, high=high, nan_color=_TRANSPARENT)


def _axis_label(axis: xr.DataArray) -> str:
    """Name an axis of a map, with its unit if that is a length."""
    unit = units.canonical(axis.attrs.get("units"))
    return short_label(str(axis.name), unit if unit in units.METRES else None)


def _map(title: str, axes: Sequence[xr.DataArray], scale: LinearColorMapper) -> figure:
    """Start an empty map with a colour bar, on which distances east and north look alike."""
    east, north = axes
    aspect = 1.0
    if str(north.attrs.get("units")).startswith("degree"):
        aspect = max(np.cos(np.radians(float(north.mean()))), _NARROWEST_DEGREE)
    chart = _chart(
        title,
        x_axis_label=_axis_label(east),
        y_axis_label=_axis_label(north),
        match_aspect=True,
        aspect_scale=aspect,
    )
    chart.grid.visible = False
    chart.xaxis.ticker = BasicTicker(desired_num_ticks=4)
    chart.xaxis.formatter = BasicTickFormatter(use_scientific=False)
    chart.yaxis.formatter = BasicTickFormatter(use_scientific=False)
    chart.add_layout(ColorBar(color_mapper=scale, width=12), "right")
    return chart


def observation_map(
    title: str, values: xr.DataArray, axes: Sequence[xr.DataArray], scale: LinearColorMapper
) -> figure:
    """Draw the observations as dots, with the highest on top. Of large data it draws a sample.

    `axes` give the names and the units of the two coordinates.
    """
    values, east, north = xr.broadcast(values, *(values[axis.name] for axis in axes))
    table = np.column_stack([np.ravel(array) for array in (east, north, values)]).astype(float)
    table = table[np.isfinite(table).all(axis=1)]
    sample = table[np.random.default_rng(0).permutation(len(table))[:_MOST_MARKERS]]
    x, y, value = sample[sample[:, 2].argsort()].T

    chart = _map(title, axes, scale)
    dots = chart.scatter(
        "x",
        "y",
        source={"x": x, "y": y, "v": value},
        size=7 if len(sample) < _CROWDED_MARKERS else 3,
        color={"field": "v", "transform": scale},
    )
    _add_tooltip(chart, [dots], value="@v", x="@x", y="@y")
    return chart


def grid_map(title: str, field: xr.DataArray, scale: LinearColorMapper) -> figure:
    """Draw a field as an image. It is over (y, x), which both rise in even steps."""
    north, east = (field[dim] for dim in field.dims)
    left, width = _edge_and_extent(east.values)
    bottom, height = _edge_and_extent(north.values)
    chart = _map(title, [east, north], scale)
    image = chart.image(  # type: ignore[call-arg]  # Bokeh's stubs lack color_mapper
        image=[field.values], color_mapper=scale, x=left, y=bottom, dw=width, dh=height
    )
    _add_tooltip(chart, [image], value="@image", x="$x", y="$y")
    return chart


def _edge_and_extent(centres: Array) -> tuple[float, float]:
    """Find where a row of equal cells starts, and how long it is."""
    step = centres[1] - centres[0] if len(centres) > 1 else 1.0
    return centres[0] - step / 2, step * len(centres)


def side_by_side(*charts: figure) -> Row:
    return row(*charts, sizing_mode="stretch_width")


def linked(*maps: figure) -> Column:
    """Lay out maps in rows of two, so that zooming one zooms all."""
    first_map, *other_maps = maps
    for chart in other_maps:
        chart.update(x_range=first_map.x_range, y_range=first_map.y_range)
    rows = [side_by_side(*maps[start : start + 2]) for start in range(0, len(maps), 2)]
    return column(*rows, sizing_mode="stretch_width")
