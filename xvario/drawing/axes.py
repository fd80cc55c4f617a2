"""The axes, colour bars and text that all figures share."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from xvario.runtime.types import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable

Panels: TypeAlias = "Axes | Array"  # an array holds several Axes
AxesLike: TypeAlias = "Panels | Sequence[Axes] | None"


def new_axes(
    rows: int = 1, columns: int = 1, size: tuple[float, float] = (6.4, 4.4), **options: Any
) -> Any:
    """Open a figure of `size` inches, and return its axes as ``pyplot.subplots`` does."""
    import matplotlib.pyplot as plt

    _, axes = plt.subplots(rows, columns, figsize=size, layout="constrained", **options)
    return axes


def panels(
    ax: AxesLike, count: int, width: float = 4.6, height: float = 4.0, **options: Any
) -> Array:
    """Return a flat array of `count` axes: the caller's, or a new row of them.

    `width` and `height` are those of one new panel, in inches.
    """
    if ax is None:
        ax = new_axes(1, count, (width * count, height), **options)
    axes = np.asarray(ax)
    if axes.size != count:
        raise ValueError(f"This plot needs {count} axes, but ax has {axes.size}.")
    return axes.ravel()


def text(value: object) -> str:
    """Escape a user's name for matplotlib, which reads text between dollars as mathematics."""
    return str(value).replace("$", r"\$")


def colour_bar(mappable: "ScalarMappable", ax: Panels, title: str) -> None:
    """Add one colour bar beside one panel or several."""
    figure = np.asarray(ax).flat[0].figure
    figure.colorbar(mappable, ax=ax, label=title, shrink=0.85)
