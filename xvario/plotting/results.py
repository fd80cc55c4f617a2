"""Cross-validation."""

from collections.abc import Sequence

import numpy as np
import scipy
import xarray as xr

from xvario.drawing.axes import AxesLike, Panels, panels
from xvario.models.base import Model
from xvario.plotting.common import label, refuse_extra

_MOST_MARKERS = 20_000


def plot_validation(result: xr.Dataset, models: Sequence[Model], ax: AxesLike) -> Panels:
    refuse_extra(
        result["residual"], set(result["residual"].dims) - {"model", "variable", "threshold"}
    )
    observed, predicted, zscore = (
        result[name].values.ravel() for name in ("observed", "prediction", "zscore")
    )
    valid = np.flatnonzero(np.isfinite(zscore))
    if not len(valid):
        raise ValueError("There is nothing to plot: no observation could be predicted.")
    shown = valid[:: -(-len(valid) // _MOST_MARKERS)]
    scatter, histogram, coverage = axes = panels(ax, 3, 3.9, 3.7)
    scatter.plot(
        predicted[shown],
        observed[shown],
        ".",
        alpha=min(1, 30 / len(shown) ** 0.5),
        mew=0,
        rasterized=True,
    )
    scatter.axline((np.mean(predicted[shown]),) * 2, slope=1, color="0.3", lw=1)
    rmse = np.sqrt(np.mean((observed - predicted)[valid] ** 2))
    scatter.set(
        xlabel=label(result["observed"], "predicted"),
        ylabel=label(result["observed"], "observed"),
        title=f"RMSE {rmse:.3g}",
    )
    scores = np.linspace(-4, 4, 200)
    histogram.hist(zscore[valid].clip(-4, 4), np.linspace(-4, 4, 25), density=True, color="0.7")
    histogram.plot(scores, np.exp(-(scores**2) / 2) / np.sqrt(2 * np.pi))
    histogram.set(
        xlabel="z-score",
        ylabel="density",
        title=f"mean squared z-score {np.mean(zscore[valid] ** 2):.2f}",
    )
    levels = np.linspace(0, 0.999, 60)
    coverage.plot(
        levels,
        np.searchsorted(np.sort(np.abs(zscore[valid])), scipy.special.ndtri(0.5 + levels / 2))
        / len(valid),
    )
    coverage.plot([0, 1], [0, 1], color="0.3", lw=1)
    coverage.set(
        xlabel="probability of the interval",
        ylabel="share of observations inside",
        title="coverage",
    )
    return axes
