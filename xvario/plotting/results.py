"""Cross-validation."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import scipy
import xarray as xr

from xvario.drawing.axes import AxesLike, Panels, panels
from xvario.models.base import Model
from xvario.plotting.common import MOST_MARKERS, label, refuse_extra
from xvario.runtime.types import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NOT_POOLED = {"model", "variable", "threshold"}  # errors along these are not comparable
_LARGEST_ZSCORE = 4  # larger ones are counted in the histogram's outer bins


def plot_validation(result: xr.Dataset, models: Sequence[Model], ax: AxesLike) -> Panels:
    """Draw observed against predicted values, the z-scores, and the coverage of the intervals."""
    refuse_extra(result["residual"], set(result["residual"].dims) - _NOT_POOLED)
    zscores = result["zscore"].values.ravel()
    is_valid = np.isfinite(zscores)
    if not is_valid.any():
        raise ValueError("There is nothing to plot: no observation could be predicted.")
    observed = result["observed"].values.ravel()[is_valid]
    predicted = result["prediction"].values.ravel()[is_valid]

    axes = panels(ax, 3, 3.9, 3.7)
    _draw_scatter(axes[0], predicted, observed)
    axes[0].set(
        xlabel=label(result["observed"], "predicted"), ylabel=label(result["observed"], "observed")
    )
    _draw_histogram(axes[1], zscores[is_valid])
    _draw_coverage(axes[2], zscores[is_valid])
    return axes


def _draw_scatter(panel: "Axes", predicted: Array, observed: Array) -> None:
    """Draw observed against predicted values, with the line on which they are equal."""
    rmse = np.sqrt(np.mean((observed - predicted) ** 2))
    stride = math.ceil(len(observed) / MOST_MARKERS)
    x = predicted[::stride]
    y = observed[::stride]
    opacity = min(1, 30 / len(x) ** 0.5)
    panel.plot(x, y, ".", alpha=opacity, mew=0, rasterized=True)
    panel.axline((x.mean(), x.mean()), slope=1, color="0.3", lw=1)
    panel.set_title(f"RMSE {rmse:.3g}")


def _draw_histogram(panel: "Axes", zscores: Array) -> None:
    """Draw the z-scores under the standard normal density, which they follow if all is well."""
    edges = np.linspace(-_LARGEST_ZSCORE, _LARGEST_ZSCORE, 25)
    panel.hist(zscores.clip(edges[0], edges[-1]), edges.tolist(), density=True, color="0.7")
    z = np.linspace(edges[0], edges[-1], 200)
    panel.plot(z, np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi))
    title = f"mean squared z-score {np.mean(zscores**2):.2f}"
    panel.set(xlabel="z-score", ylabel="density", title=title)


def _draw_coverage(panel: "Axes", zscores: Array) -> None:
    """Draw the share of observations inside each central interval against its probability."""
    probabilities = np.linspace(0, 0.999, 60)
    half_widths = scipy.special.ndtri(0.5 + probabilities / 2)
    count_inside = np.searchsorted(np.sort(np.abs(zscores)), half_widths)
    panel.plot(probabilities, count_inside / len(zscores))
    panel.plot([0, 1], [0, 1], color="0.3", lw=1)
    panel.set(
        xlabel="probability of the interval",
        ylabel="share of observations inside",
        title="coverage",
    )
