"""Variograms with vertical lags."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from xvario.drawing.axes import AxesLike, Panels, panels
from xvario.models.spatial import SpatialModel
from xvario.plotting.common import curve_lags, label, model_for, model_lags, refuse_extra
from xvario.plotting.variogram import main_variable
from xvario.runtime.types import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_CURVES = 4  # in each panel
_MEAN_DISTANCES = {"lag": "distance", "vertical_lag": "vertical_distance"}
_NAMES = {"lag": "horizontal lag", "vertical_lag": "vertical lag"}


def plot_sections(empirical: xr.Dataset, models: Sequence[SpatialModel], ax: AxesLike) -> Panels:
    """Draw the variogram along the horizontal at some vertical lags, and the other way round."""
    values = main_variable(empirical)
    refuse_extra(values, ["lag", "vertical_lag"])
    axes = panels(ax, 2, 5.0, sharey=True)
    _draw_sections(axes[0], empirical, models, along="lag", across="vertical_lag")
    _draw_sections(axes[1], empirical, models, along="vertical_lag", across="lag")
    axes[0].set(ylabel=label(values), ylim=(min(0, float(values.min())), None))
    return axes


def _draw_sections(
    panel: "Axes", empirical: xr.Dataset, models: Sequence[SpatialModel], along: str, across: str
) -> None:
    """Draw curves over the dimension `along`, at a few evenly spaced indices of `across`."""
    with_values = np.flatnonzero(main_variable(empirical).notnull().any(along))
    evenly_spaced = np.unique(np.linspace(0, len(with_values) - 1, _MOST_CURVES).astype(int))
    fine_lags = curve_lags(float(empirical[f"{along}_upper"].max()), 200)
    for number, index in enumerate(with_values[evenly_spaced]):
        section = empirical.isel({across: index})
        colour = f"C{number}"
        distances = section[_MEAN_DISTANCES[along]]
        name = _bin_name(section, across)
        panel.plot(distances, main_variable(section), "o", ms=4, color=colour, label=name)
        lags: dict[str, Array | float] = {
            along: fine_lags,
            across: float(section[_MEAN_DISTANCES[across]].mean()),
        }
        for model in models:
            panel.plot(fine_lags, _model_curve(model, empirical, **lags), color=colour)
    panel.set(xlabel=label(empirical[along], _NAMES[along]), xlim=(0, None))
    panel.legend(frameon=False, title=label(empirical[across], _NAMES[across]), loc="lower right")


def _bin_name(section: xr.Dataset, dim: str) -> str:
    """Name the one bin of `dim` that was selected, by its edges to three digits."""
    lower = float(section[f"{dim}_lower"])
    upper = float(section[f"{dim}_upper"])
    if not upper:
        return "0"
    # Formatting twice gives 1230, where formatting once would give 1.23e+03.
    rounded = [float(f"{edge:.3g}") for edge in (lower, upper)]
    return f"{rounded[0]:g} to {rounded[1]:g}"


def _model_curve(
    model: SpatialModel, empirical: xr.Dataset, lag: Array | float, vertical_lag: Array | float
) -> Array:
    """Evaluate a model at offsets with these horizontal and vertical parts."""
    model = model_for(model, empirical)
    evaluate = model.variogram if "semivariance" in empirical else model.covariance
    chord = model_lags(empirical, lag)
    azimuth = float(empirical.get("azimuth", 0.0))
    dip = np.degrees(np.arctan2(vertical_lag, chord))
    return evaluate(np.hypot(chord, vertical_lag), azimuth=azimuth, dip=dip)
