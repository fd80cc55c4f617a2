"""Space-time variograms."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from xvario.drawing.axes import AxesLike, Panels, colour_bar, panels
from xvario.inputs.times import LONG_NAMES, unit_ratio
from xvario.models.spacetime import SpaceTimeModel
from xvario.plotting.common import label, model_lags, refuse_extra
from xvario.plotting.variogram import main_variable
from xvario.runtime.types import Array, Numeric
from xvario.variogram.marginals import time_lag_numbers


def _table(empirical: xr.Dataset) -> tuple[Array, Array, Array]:
    """Lags, time lags, and the values over both; the origin has the semivariance 0."""
    values = main_variable(empirical)
    refuse_extra(values, ["lag", "time_lag"])
    lags, times = empirical["lag"].values, time_lag_numbers(empirical)
    table = values.transpose("time_lag", "lag").values
    origin = (times[:, None] == 0) & (lags == 0) & np.isnan(table) & ("semivariance" in empirical)
    return lags, times, np.where(origin, 0.0, table)


def _fitted(empirical: xr.Dataset, model: SpaceTimeModel, lags: Numeric, times: Numeric) -> Array:
    times = times * unit_ratio(empirical.attrs.get("time_unit"), model.time_unit)
    angles = {"azimuth": float(empirical["azimuth"])} if "azimuth" in empirical.coords else {}
    return model.variogram(model_lags(empirical, lags), times, **angles)


def _time_label(empirical: xr.Dataset) -> str:
    unit = empirical.attrs.get("time_unit")
    return f"time lag [{LONG_NAMES.get(unit, unit)}]" if unit else "time lag"


def _surfaces(empirical: xr.Dataset, models: Sequence[SpaceTimeModel]) -> list[tuple[str, Array]]:
    lags, times, table = _table(empirical)
    return [
        ("empirical", table),
        *((type(m).__name__, _fitted(empirical, m, lags, times[:, None])) for m in models),
    ]


def plot_contour(empirical: xr.Dataset, models: Sequence[SpaceTimeModel], ax: AxesLike) -> Panels:
    from matplotlib.ticker import MaxNLocator

    lags, times, _ = _table(empirical)
    if len(times) < 2:
        raise ValueError("Contours need two time lags or more. Plot marginals().space instead.")
    surfaces = _surfaces(empirical, models)
    every = [table for _, table in surfaces]
    levels = MaxNLocator(12).tick_values(np.nanmin(every), np.nanmax(every))
    axes = panels(ax, len(surfaces), 5.2, sharey=True)
    for panel, (name, table) in zip(axes, surfaces, strict=True):
        filled = panel.contourf(lags, times, table, levels)
        panel.set(xlabel=label(empirical["lag"]), title=name)
    axes[0].set_ylabel(_time_label(empirical))
    colour_bar(filled, axes, label(main_variable(empirical)))
    return axes if models else axes[0]


def plot_surface(empirical: xr.Dataset, models: Sequence[SpaceTimeModel], ax: AxesLike) -> Panels:
    lags, times, _ = _table(empirical)
    surfaces = _surfaces(empirical, models)
    axes = panels(ax, len(surfaces), 5.4, 4.8, subplot_kw={"projection": "3d"})
    top = np.nanmax([table for _, table in surfaces])
    for panel, (name, table) in zip(axes, surfaces, strict=True):
        panel.plot_surface(
            *np.meshgrid(lags, times),
            table,
            cmap="viridis",
            vmin=0,
            vmax=top,
            edgecolor="white",
            lw=0.3,
        )
        panel.set(
            xlabel=label(empirical["lag"]),
            ylabel=_time_label(empirical),
            zlabel=main_variable(empirical).name,
        )
        panel.set(title=name, zlim=(0, top))
        panel.locator_params(nbins=4)
        panel.view_init(22, -128)
        panel.set_box_aspect(None, zoom=0.88)
    return axes if models else axes[0]


def plot_marginals(empirical: xr.Dataset, models: Sequence[SpaceTimeModel], ax: AxesLike) -> Panels:
    lags, times, table = _table(empirical)
    space, time = axes = panels(ax, 2, sharey=True)
    space.plot(empirical["distance"].isel(time_lag=0)[1:], table[0, 1:], "o", label="empirical")
    time.plot(times[1:], table[1:, 0], "o")
    fine_lags, fine_times = (np.linspace(0, axis[-1] * 1.05, 200)[1:] for axis in (lags, times))
    for model in models:
        space.plot(
            fine_lags, _fitted(empirical, model, fine_lags, times[0]), label=type(model).__name__
        )
        time.plot(fine_times, _fitted(empirical, model, lags[0], fine_times))
    space.set(
        xlabel=label(empirical["lag"]),
        ylabel=label(main_variable(empirical)),
        title="same time",
        xlim=(0, None),
        ylim=(0, None),
    )
    time.set(xlabel=_time_label(empirical), title="same place", xlim=(0, None))
    space.legend(frameon=False)
    return axes
