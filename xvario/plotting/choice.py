"""A choice: the scores of its candidates, and the effects of its covariates."""

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from xvario.drawing.axes import panels, text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_BARS = 15
_EFFECTS_IN_ROW = 4
_NORMAL_95 = 1.96


def plot_choice(scores: xr.Dataset, ax: "Axes | None") -> "Axes":
    """Draw one row for each candidate, with its CRPS, and the chosen one in red."""
    count = scores.sizes["candidate"]
    (panel,) = panels(ax, 1, width=8.0, height=1.2 + 0.3 * count)
    rows = np.arange(count)
    colours = np.where(scores["chosen"], "C3", "C0").tolist()
    panel.scatter(scores["crps"], rows, c=colours, zorder=3)
    panel.set_yticks(rows, [text(name) for name in scores["candidate"].values])
    panel.set(xlabel="CRPS of withheld observations; lower is better", ylim=(count - 0.5, -0.5))
    panel.grid(axis="y", color="0.9")
    return panel


def plot_effects(
    importance: xr.DataArray, effects: Sequence[xr.Dataset], unit: str | None, ax: "Axes | None"
) -> "Axes":
    """Draw how much the covariates matter, and the effect of each that is given with its 95% band.

    All effects share one vertical scale. Given axes get the importance alone.
    """
    in_unit = f" ({text(unit)})" if unit else ""
    if ax is None:
        import matplotlib.pyplot as plt

        columns = min(len(effects), _EFFECTS_IN_ROW)
        rows = -(-len(effects) // columns)
        figure = plt.figure(figsize=(3.4 + 2.4 * columns, 0.6 + 2.2 * rows), layout="constrained")
        halves = figure.subfigures(1, 2, squeeze=False, width_ratios=[3.4, 2.4 * columns])
        left, right = halves[0]
        ax = left.subplots()
        grid = right.subplots(rows, columns, sharey=True, squeeze=False)
        for panel, effect in itertools.zip_longest(grid.flat, effects):
            if effect is None:
                panel.set_visible(False)
            else:
                _draw_effect(effect, panel)
        for panel in grid[:, 0]:
            panel.set_ylabel(f"effect{in_unit}")
    shown = importance[:_MOST_BARS]
    ax.barh([text(name) for name in shown["covariate"].values], shown.values)
    ax.set(xlabel=f"importance{in_unit}", ylim=(len(shown) - 0.4, -0.6))
    return ax


def _draw_effect(effect: xr.Dataset, panel: "Axes") -> None:
    (name,) = effect.sizes
    along = effect[name]
    half_width = _NORMAL_95 * effect["standard_error"]
    panel.axhline(0, color="0.8", linewidth=0.8)
    if along.dtype.kind == "f":
        lower = effect["effect"] - half_width
        panel.fill_between(along, lower, lower + 2 * half_width, alpha=0.25, linewidth=0)
        panel.plot(along, effect["effect"])
    else:
        panel.errorbar(
            [text(level) for level in along.values], effect["effect"], half_width, fmt="o"
        )
        panel.tick_params(axis="x", labelrotation=45)
    unit = along.attrs.get("units")
    panel.set_xlabel(text(f"{name} ({unit})" if unit else name))
