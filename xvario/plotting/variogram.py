"""Spatial variograms: curves, maps, steps and several variables."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xvario.drawing.axes import AxesLike, Panels, colour_bar, new_axes, panels, text
from xvario.models.base import FittedModel, Model
from xvario.models.coregionalization import Coregionalization
from xvario.models.spatial import SpatialModel
from xvario.plotting.common import curve_lags, label, model_for, model_lags, refuse_extra, step_axis
from xvario.runtime.types import Array, Attrs

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_CURVES = 8  # with more steps than this, a Hovmöller diagram is the default

_MOST_BOLD_MODELS = 3  # more are drawn thin, and listed in two columns
_BAR_SHARE = 0.9  # of a bin's width
_DATE_TO_SECONDS = len("2000-01-01T00:00:00")

# The colours end at these quantiles, so that a few noisy bins do not flatten the rest.
_TOP_OF_STEPS = 0.98
_TOP_OF_MAP = 0.95


def main_variable(empirical: xr.Dataset) -> xr.DataArray:
    """Return what was estimated: the semivariance, or else the covariance."""
    return empirical["semivariance" if "semivariance" in empirical else "covariance"]


def _counts_and_panel(ax: "Axes | None") -> "tuple[Axes, Axes]":
    """Return a strip for the pair counts, and the main panel below it."""
    if ax is None:
        counts, ax = new_axes(2, 1, sharex=True, height_ratios=[1, 5])
    else:
        counts = ax.inset_axes((0, 1.03, 1, 0.16), sharex=ax)
    counts.tick_params(labelbottom=False)
    counts.spines[["top", "right"]].set_visible(False)
    counts.set_ylabel("pairs")
    return counts, ax


def _model_curve(model: FittedModel, empirical: xr.Dataset, lags: Array) -> Array | xr.DataArray:
    """Evaluate a model for one selected variogram: at its step, direction and variables."""
    model = model_for(model, empirical)
    angles = {}
    if model._anisotropies():
        selected = [name for name in ("azimuth", "dip") if name in empirical.coords]
        angles = {name: float(empirical[name]) for name in selected}
    evaluate = model.variogram if "semivariance" in empirical else model.covariance
    curve = evaluate(model_lags(empirical, lags), **angles)
    if isinstance(model, Coregionalization):
        return curve.sel({dim: empirical[dim].item() for dim in ("variable", "other_variable")})
    return curve


def _draw_variogram(
    ax: "Axes", empirical: xr.Dataset, models: Sequence[Model], colour: str, name: str | None
) -> None:
    """Draw one variogram's points, with any bounds, and the models' curves.

    With a `name`, it is one of several in the panel: its models take its colour, and only that name
    goes in the legend. Otherwise each family of models gets its own colour and entry.
    """
    lags = empirical.get("distance", empirical["lag"])
    if "lower" in empirical:
        entry = None if name else f"{empirical.attrs.get('level', 0.95):.0%} bounds"
        has_pairs = lags.notnull()
        lower = empirical["lower"][has_pairs]
        upper = empirical["upper"][has_pairs]
        ax.fill_between(lags[has_pairs], lower, upper, color=colour, alpha=0.18, lw=0, label=entry)
    values = main_variable(empirical)
    ax.plot(lags, values, "o", color=colour, ms=5, label=name or "empirical", zorder=3)

    fine_lags = curve_lags(float(empirical.get("lag_upper", lags).max()), 300)
    style: Attrs = {"lw": 1.8} if len(models) <= _MOST_BOLD_MODELS else {"lw": 0.9, "alpha": 0.7}
    family_colours: dict[str, str] = {}
    for model in models:
        family = type(model).__name__
        curve = _model_curve(model, empirical, fine_lags)
        if name:
            ax.plot(fine_lags, curve, color=colour, **style)
        elif family in family_colours:
            ax.plot(fine_lags, curve, color=family_colours[family], **style)
        else:
            family_colours[family] = f"C{1 + len(family_colours)}"
            ax.plot(fine_lags, curve, color=family_colours[family], label=family, **style)


def _draw_counts(ax: "Axes", empirical: xr.Dataset, colour: str, index: int, count: int) -> None:
    """Draw the pair counts of one of `count` variograms, whose bars share each bin's width."""
    if "pairs" not in empirical or "lag_lower" not in empirical.coords:
        return
    bin_width = empirical["lag_upper"] - empirical["lag_lower"]
    bar_width = bin_width * _BAR_SHARE / count
    margin = bin_width * (1 - _BAR_SHARE) / 2
    left = empirical["lag_lower"] + margin + index * bar_width
    ax.bar(left, empirical["pairs"], bar_width, align="edge", color=colour)


def _step_name(step: xr.DataArray) -> str:
    """Write the label of one step or direction, for the legend."""
    if step.name == "azimuth":
        return f"{float(step):g}°"
    return text(np.ravel(step.astype(str))[0][:_DATE_TO_SECONDS])


def plot_curves(empirical: xr.Dataset, models: Sequence[Model], ax: "Axes | None") -> "Axes":
    """Draw a variogram below its pair counts, or one for each index of one further dimension."""
    values = main_variable(empirical)
    step_dim = next((dim for dim in values.dims if dim != "lag"), None)
    refuse_extra(values, ["lag", step_dim])
    counts, panel = _counts_and_panel(ax)
    if step_dim is None:
        _draw_variogram(panel, empirical, models, "C0", None)
        _draw_counts(counts, empirical, "0.65", 0, 1)
    else:
        step_count = values.sizes[step_dim]
        for index in range(step_count):
            step = empirical.isel({step_dim: index})
            _draw_variogram(panel, step, models, f"C{index}", _step_name(step[step_dim]))
            _draw_counts(counts, step, f"C{index}", index, step_count)
    panel.set(xlabel=label(empirical["lag"]), ylabel=label(values))
    panel.set_xlim(left=0)
    panel.set_ylim(bottom=min(0, panel.get_ylim()[0]) if (values < 0).any() else 0)
    panel.legend(
        frameon=False,
        ncols=1 if len(models) <= _MOST_BOLD_MODELS else 2,
        title=None if step_dim is None else text(step_dim),
        loc="lower right" if "semivariance" in empirical else "best",
    )
    return panel


def _with_top_colour(style: Attrs, values: xr.DataArray, quantile: float) -> Attrs:
    """End the scale of colours at a quantile of the values, unless `style` sets it."""
    if "norm" in style:
        return style
    return {"vmax": np.nanquantile(values, quantile), **style}


def plot_steps(
    empirical: xr.Dataset, models: Sequence[Model], ax: AxesLike, **style: Any
) -> Panels:
    """Draw a Hovmöller diagram: the semivariance in colour, over the steps and the lags."""
    values = main_variable(empirical)
    step_dim = next((dim for dim in values.dims if dim != "lag"), None)
    if step_dim is None:
        raise ValueError("A Hovmöller diagram needs one variogram for each step.")
    refuse_extra(values, ["lag", step_dim])
    (panel,) = panels(ax, 1, 8.0)
    steps, step_label = step_axis(values[step_dim])
    style = _with_top_colour(style, values, _TOP_OF_STEPS)
    style.update(shading="nearest", rasterized=True)
    mesh = panel.pcolormesh(steps, empirical["lag"], values.transpose("lag", ...), **style)
    panel.set(xlabel=step_label, ylabel=label(empirical["lag"]))
    colour_bar(mesh, panel, label(values))
    return panel


def plot_map(
    empirical: xr.Dataset, models: Sequence[SpatialModel], ax: AxesLike, **style: Any
) -> Panels:
    """Draw a variogram map in colour, under the contours of the models."""
    values = main_variable(empirical)
    refuse_extra(values, ["lag_x", "lag_y"])
    (panel,) = panels(ax, 1, 5.8, 4.6)
    east = empirical["lag_x"].values
    north = empirical["lag_y"].values
    style = _with_top_colour(style, values, _TOP_OF_MAP)
    style.update(shading="nearest")
    mesh = panel.pcolormesh(east, north, values.transpose("lag_y", "lag_x"), **style)

    x, y = np.meshgrid(*(np.linspace(axis[0], axis[-1], 150) for axis in (east, north)))
    for model in models:
        lags = model_lags(empirical, np.hypot(x, y))
        surface = model.variogram(lags, azimuth=np.degrees(np.arctan2(x, y)))
        panel.contour(x, y, surface, levels=5, colors="white", linewidths=0.9)
    panel.set(xlabel=label(empirical["lag_x"]), ylabel=label(empirical["lag_y"]), aspect="equal")
    colour_bar(mesh, panel, label(values))
    return panel


def plot_matrix(empirical: xr.Dataset, models: Sequence[Model], ax: Array | None) -> Array:
    """Draw the direct variograms on the diagonal of a grid, and the cross-variograms below it."""
    values = main_variable(empirical)
    refuse_extra(values, ["lag", "variable", "other_variable"])
    count = empirical.sizes["variable"]
    axes: Array
    if ax is None:
        axes = new_axes(count, count, (3.2 * count, 2.6 * count), sharex=True, squeeze=False)
    else:
        axes = ax
    for (row, column), panel in np.ndenumerate(axes):
        if column > row:
            panel.set_visible(False)
            continue
        pair = empirical.isel(variable=row, other_variable=column)
        _draw_variogram(panel, pair, models, "C0", None)
        panel.axhline(0, color="0.7", lw=0.6)
        first = pair["variable"].item()
        second = pair["other_variable"].item()
        panel.set(
            title=text(first if first == second else f"{first} × {second}"),
            xlabel=label(empirical["lag"]) if row == count - 1 else "",
            ylabel=str(values.name) if column == 0 else "",
            xlim=(0, None),
        )
    return axes
