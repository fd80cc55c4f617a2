"""Variograms in moving windows, shown by the model that was fitted to them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import xarray as xr

from xvario.drawing.axes import AxesLike
from xvario.fitting.windows import window_dims
from xvario.models.base import Model
from xvario.plotting.common import model_for

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_windows(empirical: xr.Dataset, models: Sequence[Model], ax: AxesLike) -> "Axes":
    """Draw the ellipse of the fitted range in each window."""
    if len(models) != 1:
        raise ValueError("Give the model that fit() found in these windows, or select one window.")
    model = model_for(models[0], empirical, keep=window_dims(empirical))
    return model._plot_ellipses(ax)
