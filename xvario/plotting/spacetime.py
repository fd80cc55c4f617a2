"""Space-time variograms."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from xvario.drawing.axes import AxesLike, Panels, colour_bar, panels
from xvario.inputs.times import LONG_NAMES, unit_ratio
from xvario.models.spacetime import SpaceTimeModel
from xvario.plotting.common import curve_lags, label, model_lags, refuse_extra
from xvario.plotting.variogram import main_variable
from xvario.runtime.types import Array
from xvario.variogram.marginals import time_lag_numbers

_BEYOND_LAST = 1.05  # a model's curve runs a little past the last point


def _table(empirical: xr.Dataset) -> tuple[Array, Array, Array]:
    """Return the lags, the time lags, and the values over (time lag, lag).

    The origin has no pairs, and gets the semivariance 0, so that a surface has no hole there.
    """
    values = main_variable(empirical)
    refuse_extra(values, ["lag", "time_lag"])
    lags = empirical["lag"].values
    time_lags = time_lag_numbers(empirical)
    table = values.transpose("time_lag", "lag").values
    if "semivariance" in empirical:
        is_origin = (time_lags[:, None] == 0) & (lags == 0)
        table = np.where(is_origin & np.isnan(table), 0.0, table)
    return lags, time_lags, table


def _model_values(
    empirical: xr.Dataset, model: SpaceTimeModel, lags: Array | float, time_lags: Array | float
) -> Array:
    """Evaluate a model at lags and time lags in the variogram's units, and in its direction."""
    in_model_unit = time_lags * unit_ratio(empirical.attrs.get("time_unit"), model.time_unit)
    azimuth = float(empirical["azimuth"]) if "azimuth" in empirical.coords else None
    return model.variogram(model_lags(empirical, lags), in_model_unit, azimuth=azimuth)


def _time_label(empirical: xr.Dataset) -> str:
    unit = empirical.attrs.get("time_unit")
    return f"time lag [{LONG_NAMES.get(unit, unit)}]" if unit else "time lag"


def _surfaces(empirical: xr.Dataset, models: Sequence[SpaceTimeModel]) -> list[tuple[str, Array]]:
    """List the name and the values (time lag, lag) of the variogram, and then of each model."""
    lags, time_lags, table = _table(empirical)
    surfaces = [("empirical", table)]
    for model in models:
        values = _model_values(empirical, model, lags, time_lags[:, None])
        surfaces.append((type(model).__name__, values))
    return surfaces


def plot_contour(empirical: xr.Dataset, models: Sequence[SpaceTimeModel], ax: AxesLike) -> Panels:
    """Draw filled contours of the variogram and of each model, side by side on the same levels."""
    from matplotlib.ticker import MaxNLocator

    lags, time_lags, _ = _table(empirical)
    if len(time_lags) < 2:
        raise ValueError("Contours need two time lags or more. Plot marginals().space instead.")
    surfaces = _surfaces(empirical, models)
    tables = [table for _, table in surfaces]
    levels = MaxNLocator(12).tick_values(np.nanmin(tables), np.nanmax(tables))
    axes = panels(ax, len(surfaces), 5.2, sharey=True)
    for panel, (name, table) in zip(axes, surfaces, strict=True):
        contours = panel.contourf(lags, time_lags, table, levels)
        panel.set(xlabel=label(empirical["lag"]), title=name)
    axes[0].set_ylabel(_time_label(empirical))
    colour_bar(contours, axes, label(main_variable(empirical)))
    return axes if models else axes[0]


def plot_surface(empirical: xr.Dataset, models: Sequence[SpaceTimeModel], ax: AxesLike) -> Panels:
    """Draw the variogram and each model as surfaces in perspective, on the same scale."""
    lags, time_lags, _ = _table(empirical)
    surfaces = _surfaces(empirical, models)
    axes = panels(ax, len(surfaces), 5.4, 4.8, subplot_kw={"projection": "3d"})
    top = np.nanmax([table for _, table in surfaces])
    x, y = np.meshgrid(lags, time_lags)
    for panel, (name, table) in zip(axes, surfaces, strict=True):
        panel.plot_surface(x, y, table, cmap="viridis", vmin=0, vmax=top, edgecolor="white", lw=0.3)
        panel.set(
            xlabel=label(empirical["lag"]),
            ylabel=_time_label(empirical),
            zlabel=main_variable(empirical).name,
            title=name,
            zlim=(0, top),
        )
        panel.locator_params(nbins=4)
        panel.view_init(elev=22, azim=-128)  # with the origin in front
        panel.set_box_aspect(None, zoom=0.88)  # leaves room for the labels
    return axes if models else axes[0]


def plot_marginals(empirical: xr.Dataset, models: Sequence[SpaceTimeModel], ax: AxesLike) -> Panels:
    """Draw the variogram in space at the first time lag, and in time at the first lag."""
    lags, time_lags, table = _table(empirical)
    axes = panels(ax, 2, sharey=True)
    in_space, in_time = axes
    distances = empirical["distance"].isel(time_lag=0)
    in_space.plot(distances[1:], table[0, 1:], "o", label="empirical")
    in_time.plot(time_lags[1:], table[1:, 0], "o")

    fine_lags = curve_lags(lags[-1] * _BEYOND_LAST, 200)
    fine_time_lags = curve_lags(time_lags[-1] * _BEYOND_LAST, 200)
    for model in models:
        spatial_curve = _model_values(empirical, model, fine_lags, time_lags[0])
        in_space.plot(fine_lags, spatial_curve, label=type(model).__name__)
        in_time.plot(fine_time_lags, _model_values(empirical, model, lags[0], fine_time_lags))
    in_space.set(
        xlabel=label(empirical["lag"]),
        ylabel=label(main_variable(empirical)),
        title="same time",
        xlim=(0, None),
        ylim=(0, None),
    )
    in_time.set(xlabel=_time_label(empirical), title="same place", xlim=(0, None))
    in_space.legend(frameon=False)
    return axes
