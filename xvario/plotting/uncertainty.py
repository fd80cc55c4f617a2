"""Model scores, the spread of an ensemble, and clusters over time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from xvario.drawing.axes import AxesLike, Panels, panels, text
from xvario.models.base import Model
from xvario.plotting.common import label, step_axis
from xvario.plotting.maps import draw_field

_SCORES = {
    "rmse": "RMSE to bounds",
    "loo_rmse": "leave-one-out RMSE",
    "dic": "DIC",
    "structural_risk": "structural risk",
}
_MOST_MEMBER_CURVES = 60  # of one cluster


def plot_scores(scores: xr.Dataset, models: Sequence[Model], ax: AxesLike) -> Panels:
    """Draw a line for each model through one axis for each score, with the best at the bottom."""
    (panel,) = panels(ax, 1, 7.5, 4.4)
    table = np.array([scores[name].values for name in _SCORES])  # over (score, model)
    best = np.fmin.reduce(table, axis=1)
    worst = np.fmax.reduce(table, axis=1)
    span = np.where(worst > best, worst - best, 1.0)
    heights = (table - best[:, None]) / span[:, None]
    families = scores["family"].values
    for number, family in enumerate(dict.fromkeys(families), start=1):
        lines = panel.plot(heights[:, families == family], color=f"C{number}", alpha=0.7, lw=1.2)
        lines[0].set_label(text(family))
    for position, (low, high) in enumerate(zip(best, worst, strict=True)):
        panel.plot([position, position], [0, 1], color="0.2", lw=0.8)
        panel.text(position, -0.03, f"{low:.4g}", ha="center", va="top")
        panel.text(position, 1.03, f"{high:.4g}", ha="center")
    panel.set_xticks(range(len(_SCORES)), _SCORES.values())
    panel.set_yticks([0, 1], ["best", "worst"])
    panel.set(ylim=(-0.1, 1.1), xlim=(-0.25, len(_SCORES) - 0.75), frame_on=False)
    panel.tick_params(length=0)
    panel.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    return panel


def plot_spread(summary: xr.Dataset, models: Sequence[Model], ax: AxesLike, **style: Any) -> Panels:
    """Draw maps of an ensemble's mean, width and entropy. `style` applies to the mean."""
    maps = [
        ("mean", "mean prediction", {"cmap": "viridis", **style}),
        ("prediction_width", "width of the predictions", {"cmap": "magma"}),
        ("entropy", "normalised entropy", {"cmap": "cividis"}),
    ]
    axes = panels(ax, len(maps), 4.6, 3.8)
    for panel, (name, title, map_style) in zip(axes, maps, strict=True):
        draw_field(panel, summary, summary[name], label(summary[name], title), **map_style)
    return axes


def plot_clusters(clusters: xr.Dataset, models: Sequence[Model], ax: AxesLike) -> Panels:
    """Draw the variograms of each cluster with their centroid, and which steps belong to it."""
    axes = panels(ax, 2, 5.4, 3.9)
    curves, history = axes
    lags = clusters["lag"]
    semivariance = clusters["semivariance"]
    membership = clusters["membership"]
    steps, step_label = step_axis(clusters[membership.dims[0]])
    mean_of_step = semivariance.mean("lag")
    for number in clusters["cluster"].values:
        colour = f"C{number}"
        is_member = (membership == number).values
        stride = 1 + int(is_member.sum()) // _MOST_MEMBER_CURVES
        curves.plot(lags, semivariance[is_member][::stride].T, color=colour, alpha=0.12, lw=0.8)
        centroid = clusters["monotone_centroid"][number]
        curves.plot(lags, centroid, color=colour, lw=2.5, label=f"cluster {number}", zorder=3)
        history.plot(steps[is_member], mean_of_step[is_member], ".", color=colour)
    curves.set(xlabel=label(lags), ylabel=label(semivariance), ylim=(0, None))
    curves.legend(frameon=False)
    history.set(xlabel=step_label, ylabel="mean over lags", ylim=(0, None))
    steps_are_dates = steps.dtype.kind == "M"
    history.tick_params(axis="x", labelrotation=30 if steps_are_dates else 0)
    return axes
