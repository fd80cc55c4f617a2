"""The figure of `assess`: accuracy, skill against the baseline, calibration, and where it errs."""

import string
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import scipy
import xarray as xr

from xvario.drawing.axes import AxesLike, Panels, colour_bar, new_axes, panels, text
from xvario.inputs.coordinates import recorded_locations
from xvario.kriging.scores import summary
from xvario.models.base import Model
from xvario.plotting.common import label
from xvario.plotting.maps import draw_field
from xvario.runtime.types import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FIGURE_SIZE = (8.4, 7.0)  # inches: the width of a page
_MOST_DOTS = 3000  # more hide each other, and are counted in hexagons
_COLOUR = "#1f5f99"
_NOMINAL = 0.95


def plot_assessment(result: xr.Dataset, models: Sequence[Model], ax: AxesLike) -> Panels:
    """Draw four lettered panels, each with the scores that it shows."""
    result = result.compute()
    columns = ("observed", "prediction", "baseline", "zscore", "fold")
    broadcast = xr.broadcast(*(result[name] for name in columns))
    table = pd.DataFrame({array.name: array.values.ravel() for array in broadcast})
    table = table.dropna(subset=["observed", "prediction"])
    if table.empty:
        raise ValueError("There is nothing to plot: no observation could be predicted.")
    scores = summary(result, level=_NOMINAL)

    axes = panels(new_axes(2, 2, _FIGURE_SIZE) if ax is None else ax, 4)
    titles = [
        _draw_accuracy(axes[0], result, table, scores),
        _draw_folds(axes[1], result, table, scores),
        _draw_calibration(axes[2], table["zscore"].dropna().to_numpy(), scores),
        _draw_errors(axes[3], result),
    ]
    for letter, panel, title in zip(string.ascii_lowercase, axes, titles, strict=False):
        panel.set_title(f"({letter}) {title}", loc="left", fontsize="medium")
    return axes


def _draw_accuracy(
    panel: "Axes", result: xr.Dataset, table: pd.DataFrame, scores: xr.Dataset
) -> str:
    """Draw observed against predicted values, and return the panel's title."""
    predicted = table["prediction"].to_numpy()
    observed = table["observed"].to_numpy()
    low, high = _square_with_diagonal(panel, np.r_[predicted, observed])
    if len(table) <= _MOST_DOTS:
        opacity = min(0.8, 12 / len(table) ** 0.5)
        panel.plot(predicted, observed, "o", ms=3.5, mew=0, alpha=opacity, color=_COLOUR)
    else:
        extent = (low, high, low, high)
        counts = panel.hexbin(
            predicted, observed, gridsize=50, bins="log", mincnt=1, extent=extent, lw=0.1
        )
        colour_bar(counts, panel, "values")
    name = result.attrs.get("source_variable", "value")
    panel.set_xlabel(label(result["observed"], f"predicted {name}"))
    panel.set_ylabel(label(result["observed"], f"observed {name}"))
    lines = [f"n = {int(scores['count']):,}"]
    lines += [f"{key} {scores[key.lower()].item():.3g}" for key in ("RMSE", "MAE", "bias")]
    _annotate(panel, lines)
    return "Withheld values"


def _draw_folds(panel: "Axes", result: xr.Dataset, table: pd.DataFrame, scores: xr.Dataset) -> str:
    """Draw each fold's RMSE against that of the baseline, and return the panel's title."""
    errors = table[["prediction", "baseline"]].sub(table["observed"], axis=0).dropna()
    rmse = (errors**2).groupby(table["fold"]).mean() ** 0.5
    _square_with_diagonal(panel, np.r_[0, rmse.to_numpy().ravel()])
    panel.plot(rmse["baseline"], rmse["prediction"], "o", ms=5, mew=0, alpha=0.8, color=_COLOUR)
    panel.set_xlabel(label(result["residual"], "RMSE of the baseline"))
    panel.set_ylabel(label(result["residual"], "RMSE of the prediction"))
    wins = int((rmse["prediction"] < rmse["baseline"]).sum())
    lines = [
        f"baseline RMSE {scores['baseline_rmse'].item():.3g}",
        f"beaten in {wins} of {len(rmse)} folds",
    ]
    _annotate(panel, lines)
    return "Folds against inverse squared distance"


def _draw_calibration(panel: "Axes", zscores: Array, scores: xr.Dataset) -> str:
    """Draw how often normal intervals hold the observation, and return the panel's title.

    The band holds 95% of the shares that as many independent, calibrated intervals would give.
    """
    _square_with_diagonal(panel, np.array([0.0, 1.0]))
    if len(zscores):
        probabilities = np.linspace(0, 1, 101)
        half_widths = scipy.special.ndtri(0.5 + probabilities / 2)
        shares = np.searchsorted(np.sort(np.abs(zscores)), half_widths) / len(zscores)
        variances = probabilities * (1 - probabilities) / len(zscores)
        margin = scipy.special.ndtri(0.5 + _NOMINAL / 2) * np.sqrt(variances)
        band = np.clip([probabilities - margin, probabilities + margin], 0, 1)
        panel.fill_between(probabilities, *band, color="0.87", lw=0)
        panel.plot(probabilities, shares, color=_COLOUR)
    panel.set(xlabel="probability of the interval", ylabel="share of observations inside")
    lines = [
        f"{_NOMINAL:.0%} intervals cover {scores['coverage'].item():.1%}",
        f"mean squared z-score {scores['mean_squared_zscore'].item():.2f}",
        f"CRPS {scores['crps'].item():.3g}",
    ]
    _annotate(panel, lines, on_top=False)
    return "Calibration"


def _draw_errors(panel: "Axes", result: xr.Dataset) -> str:
    """Map the residuals, or for a series the RMSE at each site, and return the panel's title."""
    residual = result["residual"]
    mapped_dims = recorded_locations(result).dims[-2:]
    steps = [dim for dim in residual.dims if dim not in mapped_dims]
    one_step = result.isel(dict.fromkeys(steps, 0))
    if residual.size > one_step["residual"].size:
        rmse = (residual**2).mean(steps) ** 0.5
        draw_field(panel, one_step, rmse, label(residual, "RMSE"), cmap="viridis", robust=True)
        return "Error at each site"
    largest = float(abs(residual).quantile(_NOMINAL))  # an outlier would take all colours
    title = label(residual, "observed minus predicted")
    style = {"cmap": "coolwarm", "vmin": -largest, "vmax": largest}
    draw_field(panel, one_step, one_step["residual"], title, **style)
    return "Residuals"


def _square_with_diagonal(panel: "Axes", values: Array) -> tuple[float, float]:
    """Give both axes the range of these values, draw the diagonal, and return that range."""
    margin = 0.04 * (np.ptp(values) or 1.0)
    limits = (values.min() - margin, values.max() + margin)
    panel.set(xlim=limits, ylim=limits)
    panel.plot(limits, limits, color="0.3", lw=0.8, zorder=1.5)
    return limits


def _annotate(panel: "Axes", lines: Sequence[str], *, on_top: bool = True) -> None:
    """Write scores in a corner that the diagonal leaves free."""
    position = (0.04, 0.96) if on_top else (0.96, 0.04)
    panel.text(
        *position,
        text("\n".join(lines)),
        transform=panel.transAxes,
        ha="left" if on_top else "right",
        va="top" if on_top else "bottom",
        fontsize="small",
        bbox={"facecolor": "white", "alpha": 0.7, "lw": 0, "pad": 2},
    )
