"""Functions of the lag or of the wavenumber, drawn as lines."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

from numpy.typing import ArrayLike

from xvario.drawing.axes import AxesLike, panels, text
from xvario.runtime.types import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_WIDTH = 6.0  # inches


class Curve(NamedTuple):
    """One line of a figure, with its name in the legend."""

    name: str
    values: ArrayLike


def draw_curves(
    lags: Array, curves: Sequence[Curve], quantity: str, lag_unit: str | None, ax: AxesLike
) -> "Axes":
    """Draw curves of `quantity` over the same lags, on axes that include the origin."""
    (panel,) = panels(ax, 1, _WIDTH)
    for curve in curves:
        panel.plot(lags, curve.values, label=text(curve.name))
    panel.set(xlabel=text(f"lag [{lag_unit}]" if lag_unit else "lag"), ylabel=quantity)
    panel.set_xlim(left=0)
    panel.set_ylim(bottom=min(0, panel.get_ylim()[0]))
    panel.legend(frameon=False)
    return panel


def draw_spectrum(wavenumbers: Array, density: Array, ndim: int, ax: AxesLike) -> "Axes":
    """Draw a spectral density in `ndim` dimensions, on logarithmic axes."""
    (panel,) = panels(ax, 1, _WIDTH)
    panel.loglog(wavenumbers, density)
    panel.set(xlabel="angular wavenumber", ylabel=f"spectral density in {ndim}-D")
    return panel
