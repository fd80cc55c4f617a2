"""The scores of the candidates of a choice."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from xvario.drawing.axes import panels, text

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
