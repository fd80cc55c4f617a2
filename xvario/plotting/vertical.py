"""Variograms with vertical lags."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from xvario.drawing.axes import AxesLike, Panels, panels
from xvario.models.spatial import SpatialModel
from xvario.plotting.common import label, model_for, model_lags, refuse_extra
from xvario.plotting.variogram import main_variable
from xvario.runtime.types import Array, Numeric


def plot_sections(empirical: xr.Dataset, models: Sequence[SpatialModel], ax: AxesLike) -> Panels:
    """Against horizontal distance for some vertical lags, and the other way round."""
    values = main_variable(empirical)
    refuse_extra(values, ["lag", "vertical_lag"])
    axes = panels(ax, 2, 5.0, sharey=True)
    for panel, along, across in zip(axes, _MEANS, reversed(_MEANS), strict=True):
        filled = np.flatnonzero(values.notnull().any(along))
        for number, index in enumerate(
            filled[np.unique(np.linspace(0, len(filled) - 1, _CURVES).astype(int))]
        ):
            part = empirical.isel({across: index})
            lower, upper = (float(part[f"{across}_{end}"]) for end in ("lower", "upper"))
            name = (
                " to ".join(f"{float(f'{each:.3g}'):g}" for each in (lower, upper))
                if upper
                else "0"
            )
            panel.plot(
                part[_MEANS[along]], main_variable(part), "o", ms=4, color=f"C{number}", label=name
            )
            fine = np.linspace(0, float(empirical[f"{along}_upper"].max()), 200)[1:]
            lags = {along: fine, across: float(part[_MEANS[across]].mean())}
            for model in models:
                panel.plot(fine, _fitted(model, empirical, **lags), color=f"C{number}")
        panel.set(xlabel=label(empirical[along], _NAMES[along]), xlim=(0, None))
        panel.legend(
            frameon=False, title=label(empirical[across], _NAMES[across]), loc="lower right"
        )
    axes[0].set(ylabel=label(values), ylim=(min(0, float(values.min())), None))
    return axes


_CURVES = 4
_MEANS = {"lag": "distance", "vertical_lag": "vertical_distance"}
_NAMES = {"lag": "horizontal lag", "vertical_lag": "vertical lag"}


def _fitted(
    model: SpatialModel, empirical: xr.Dataset, lag: Numeric, vertical_lag: Numeric
) -> Array:
    chord, model = model_lags(empirical, lag), model_for(model, empirical)
    curve = model.variogram if "semivariance" in empirical else model.covariance
    azimuth, dip = float(empirical.get("azimuth", 0.0)), np.degrees(np.arctan2(vertical_lag, chord))
    return curve(np.hypot(chord, vertical_lag), azimuth=azimuth, dip=dip)
