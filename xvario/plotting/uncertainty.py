"""Model scores, the spread of an ensemble, and clusters over time."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from xvario.drawing.axes import AxesLike, Panels, panels, text
from xvario.models.base import Model
from xvario.plotting.common import label, step_axis
from xvario.plotting.maps import draw_field
from xvario.runtime.types import Foreign

_SCORES = {
    "rmse": "RMSE to bounds",
    "loo_rmse": "leave-one-out RMSE",
    "dic": "DIC",
    "structural_risk": "structural risk",
}


def plot_scores(scores: xr.Dataset, models: Sequence[Model], ax: AxesLike) -> Panels:
    """Parallel coordinates, each axis running from its best score at the bottom to its worst."""
    (panel,) = panels(ax, 1, 7.5, 4.4)
    table = np.array([scores[name].values for name in _SCORES])
    best, worst = np.fmin.reduce(table, axis=1), np.fmax.reduce(table, axis=1)
    heights = (table - best[:, None]) / np.where(worst > best, worst - best, 1.0)[:, None]
    for index, family in enumerate(dict.fromkeys(scores["family"].values)):
        lines = panel.plot(
            heights[:, scores["family"].values == family], color=f"C{index + 1}", alpha=0.7, lw=1.2
        )
        lines[0].set_label(text(family))
    for position, (low, high) in enumerate(zip(best, worst, strict=True)):
        panel.plot([position] * 2, [0, 1], color="0.2", lw=0.8)
        panel.text(position, -0.03, f"{low:.4g}", ha="center", va="top")
        panel.text(position, 1.03, f"{high:.4g}", ha="center")
    panel.set_xticks(range(len(_SCORES)), _SCORES.values())
    panel.set_yticks([0, 1], ["best", "worst"])
    panel.set(ylim=(-0.1, 1.1), xlim=(-0.25, len(_SCORES) - 0.75), frame_on=False)
    panel.tick_params(length=0)
    panel.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    return panel


def plot_spread(
    summary: xr.Dataset, models: Sequence[Model], ax: AxesLike, **style: Foreign
) -> Panels:
    axes = panels(ax, 3, 4.6, 3.8)
    titles = {
        "mean": "mean prediction",
        "prediction_width": "width of the predictions",
        "entropy": "normalised entropy",
    }
    for panel, (name, title), colours in zip(
        axes, titles.items(), ("viridis", "magma", "cividis"), strict=True
    ):
        draw_field(
            panel,
            summary,
            summary[name],
            label(summary[name], title),
            **{"cmap": colours} | (style if name == "mean" else {}),
        )
    return axes


def plot_clusters(clusters: xr.Dataset, models: Sequence[Model], ax: AxesLike) -> Panels:
    curves, history = axes = panels(ax, 2, 5.4, 3.9)
    membership = clusters["membership"]
    steps, title = step_axis(clusters[membership.dims[0]])
    level = clusters["semivariance"].mean("lag")
    for number in clusters["cluster"].values:
        members, colour = (membership == number).values, f"C{number}"
        some = clusters["semivariance"][members][:: 1 + int(members.sum()) // 60]
        curves.plot(clusters["lag"], some.T, color=colour, alpha=0.12, lw=0.8)
        curves.plot(
            clusters["lag"],
            clusters["monotone_centroid"][number],
            color=colour,
            lw=2.5,
            label=f"cluster {number}",
            zorder=3,
        )
        history.plot(steps[members], level[members], ".", color=colour)
    curves.set(
        xlabel=label(clusters["lag"]), ylabel=label(clusters["semivariance"]), ylim=(0, None)
    )
    curves.legend(frameon=False)
    history.set(xlabel=title, ylabel="mean over lags", ylim=(0, None))
    history.tick_params(axis="x", labelrotation=30 * (steps.dtype.kind == "M"))
    return axes
