"""The scores of the candidates of a choice."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from xvario.drawing.axes import panels, text

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_choice(scores: xr.Dataset, ax: "Axes | None") -> "Axes":
    (panel,) = panels(ax, 1, 8.0, 1.2 + 0.3 * scores.sizes["candidate"])
    rows = np.arange(scores.sizes["candidate"])
    panel.scatter(scores["crps"], rows, c=np.where(scores["chosen"], "C3", "C0").tolist(), zorder=3)
    panel.set_yticks(rows, [text(each) for each in scores["candidate"].values])
    panel.set(xlabel="CRPS of withheld observations; lower is better", ylim=(len(rows) - 0.5, -0.5))
    panel.grid(axis="y", color="0.9")
    return panel
