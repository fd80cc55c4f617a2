"""Spatial variograms: curves, maps, steps and several variables."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from xvario.drawing.axes import AxesLike, Panels, colour_bar, new_axes, panels, text
from xvario.models.base import FittedModel, Model
from xvario.models.coregionalization import Coregionalization
from xvario.models.spatial import SpatialModel
from xvario.plotting.common import label, model_for, model_lags, refuse_extra, step_axis
from xvario.runtime.types import Array, Attrs, Foreign, Numeric

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_CURVES = 8


def main_variable(empirical: xr.Dataset) -> xr.DataArray:
    return empirical["semivariance" if "semivariance" in empirical else "covariance"]


def _with_counts(ax: "Axes | None") -> "tuple[Axes, Axes]":
    if ax is None:
        counts, ax = new_axes(2, 1, sharex=True, height_ratios=[1, 5])
    else:
        counts = ax.inset_axes((0, 1.03, 1, 0.16), sharex=ax)
    counts.tick_params(labelbottom=False)
    counts.spines[["top", "right"]].set_visible(False)
    counts.set_ylabel("pairs")
    return counts, ax


def _model_curve(model: FittedModel, empirical: xr.Dataset, lags: Array) -> Numeric:
    """The curve of the model for this one variogram: its step, direction and variables."""
    model = model_for(model, empirical)
    angles = {
        name: float(empirical[name]) for name in ("azimuth", "dip") if name in empirical.coords
    }
    evaluate = model.variogram if "semivariance" in empirical else model.covariance
    curve = evaluate(model_lags(empirical, lags), **(angles if model._anisotropies() else {}))
    return (
        curve.sel({d: empirical[d].item() for d in curve.dims[:2]})
        if isinstance(model, Coregionalization)
        else curve
    )


def _draw(
    ax: "Axes", empirical: xr.Dataset, models: Sequence[Model], colour: str, name: str | None
) -> None:
    values, lags = main_variable(empirical), empirical.get("distance", empirical["lag"])
    if "lower" in empirical:
        title = None if name else f"{empirical.attrs.get('level', 0.95):.0%} bounds"
        known = lags.notnull()
        ax.fill_between(
            lags[known],
            empirical["lower"][known],
            empirical["upper"][known],
            color=colour,
            alpha=0.18,
            lw=0,
            label=title,
        )
    ax.plot(lags, values, "o", color=colour, ms=5, label=name or "empirical", zorder=3)
    fine = np.linspace(0, float(empirical.get("lag_upper", lags).max()), 300)[1:]
    families = list(dict.fromkeys(type(model).__name__ for model in models))
    for index, model in enumerate(models):
        family = type(model).__name__
        is_first = name is None and all(type(other) is not type(model) for other in models[:index])
        style: Attrs = {"lw": 1.8} if len(models) < 4 else {"lw": 0.9, "alpha": 0.7}
        shade = colour if name else f"C{1 + families.index(family)}"
        ax.plot(
            fine,
            _model_curve(model, empirical, fine),
            color=shade,
            label=family if is_first else None,
            **style,
        )


def plot_curves(empirical: xr.Dataset, models: Sequence[Model], ax: "Axes | None") -> "Axes":
    values = main_variable(empirical)
    others = [dim for dim in values.dims if dim != "lag"]
    refuse_extra(values, ["lag", *others[:1]])
    counts, panel = _with_counts(ax)
    parts = (
        [empirical.isel({others[0]: i}) for i in range(values.sizes[others[0]])]
        if others
        else [empirical]
    )
    for index, part in enumerate(parts):
        name = None
        if others:
            name = (
                f"{float(part['azimuth']):g}°"
                if others == ["azimuth"]
                else text(np.ravel(part[others[0]].astype(str))[0][:19])
            )
        _draw(panel, part, models, f"C{index}", name)
        if "pairs" in part and "lag_lower" in part.coords:
            width = (part["lag_upper"] - part["lag_lower"]) * 0.9 / len(parts)
            left = part["lag_lower"] + width * (index + len(parts) / 18)
            counts.bar(
                left, part["pairs"], width, align="edge", color=f"C{index}" if others else "0.65"
            )
    panel.set(xlabel=label(empirical["lag"]), ylabel=label(values))
    panel.set_xlim(left=0)
    panel.set_ylim(bottom=min(0, panel.get_ylim()[0]) if (values < 0).any() else 0)
    panel.legend(
        frameon=False,
        ncols=1 + (len(models) > 3),
        title=text(others[0]) if others else None,
        loc="lower right" if "semivariance" in empirical else "best",
    )
    return panel


def plot_steps(
    empirical: xr.Dataset, models: Sequence[Model], ax: AxesLike, **style: Foreign
) -> Panels:
    values = main_variable(empirical)
    others = [dim for dim in values.dims if dim != "lag"]
    if not others:
        raise ValueError("A Hovmöller diagram needs one variogram for each step.")
    refuse_extra(values, ["lag", others[0]])
    (panel,) = panels(ax, 1, 8.0)
    steps, title = step_axis(values[others[0]])
    top = np.nanquantile(values, 0.98)
    mesh = panel.pcolormesh(
        steps,
        empirical["lag"],
        values.transpose("lag", ...),
        **_topped(style, top) | {"shading": "nearest", "rasterized": True},
    )
    panel.set(xlabel=title, ylabel=label(empirical["lag"]))
    colour_bar(mesh, panel, label(values))
    return panel


def _topped(style: Attrs, top: float) -> Attrs:
    return style if "norm" in style else {"vmax": top, **style}


def plot_map(
    empirical: xr.Dataset, models: Sequence[SpatialModel], ax: AxesLike, **style: Foreign
) -> Panels:
    values = main_variable(empirical)
    refuse_extra(values, ["lag_x", "lag_y"])
    (panel,) = panels(ax, 1, 5.8, 4.6)
    east, north = empirical["lag_x"].values, empirical["lag_y"].values
    mesh = panel.pcolormesh(
        east,
        north,
        values.transpose("lag_y", "lag_x"),
        **_topped(style, np.nanquantile(values, 0.95)) | {"shading": "nearest"},
    )
    x, y = np.meshgrid(*(np.linspace(axis[0], axis[-1], 150) for axis in (east, north)))
    for model in models:
        surface = model.variogram(
            model_lags(empirical, np.hypot(x, y)), azimuth=np.degrees(np.arctan2(x, y))
        )
        panel.contour(x, y, surface, levels=5, colors="white", linewidths=0.9)
    panel.set(xlabel=label(empirical["lag_x"]), ylabel=label(empirical["lag_y"]), aspect="equal")
    colour_bar(mesh, panel, label(values))
    return panel


def plot_matrix(empirical: xr.Dataset, models: Sequence[Model], ax: Array | None) -> Array:
    values, size = main_variable(empirical), empirical.sizes["variable"]
    refuse_extra(values, ["lag", "variable", "other_variable"])
    axes = (
        new_axes(size, size, (3.2 * size, 2.6 * size), sharex=True, squeeze=False)
        if ax is None
        else ax
    )
    for (row, column), panel in np.ndenumerate(axes):
        if column > row:
            panel.set_visible(False)
            continue
        part = empirical.isel(variable=row, other_variable=column)
        _draw(panel, part, models, "C0", None)
        panel.axhline(0, color="0.7", lw=0.6)
        panel.set_title(
            text(
                " × ".join(dict.fromkeys([part["variable"].item(), part["other_variable"].item()]))
            )
        )
        panel.set(
            xlabel=label(empirical["lag"]) * (row == size - 1),
            ylabel=str(values.name) * (column == 0),
            xlim=(0, None),
        )
    return axes
