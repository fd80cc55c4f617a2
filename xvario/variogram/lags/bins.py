"""Classes of distance, as the user asks for them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from xvario.inputs.times import Duration, is_duration
from xvario.runtime.errors import choose, whole_number
from xvario.runtime.types import Array, Numeric
from xvario.variogram.lags import binning

METHODS = ("even", "log", *binning.BY_COUNT, "stable_entropy", *binning.HISTOGRAM_RULES)

_DEFAULT_COUNT = 15
_MOST_GIVEN = 100_000


@dataclass(frozen=True)
class Bins:
    """Distance classes; the common case needs only a number, edges or a method's name.

    Narrow bins resolve the short lags that matter most to kriging, but hold few pairs and are
    noisy. Edges are in the unit of distance: km on the sphere.

    Parameters
    ----------
    bins
        The number of bins, or their edges.
    method
        ``"even"`` or ``"log"`` spacing; ``"uniform"`` counts; ``"kmeans"`` or ``"ward"`` clusters
        of the distances; ``"stable_entropy"``, which reads values; a histogram rule that finds
        the number itself (``"sturges"``, ``"scott"``, ``"fd"``, ``"sqrt"``, ``"doane"``,
        ``"rice"``); or a function from the distances within `max_lag` to edges.
    closed
        ``"right"`` for (lower, upper], or ``"left"`` for [lower, upper).

    References
    ----------
    Mälicke (2022), SciKit-GStat 1.0, Geosci. Model Dev. 15, 2505-2532.

    Examples
    --------
    >>> import xarray as xr, xvario as xv
    >>> line = xr.DataArray([0.0, 1, 3, 6], {"x": [0, 1, 2, 3]})
    >>> line.vario.estimate(bins=xv.Bins([1, 2, 3], closed="left")).pairs.values
    array([3, 2])
    """

    bins: int | Sequence[Duration] = _DEFAULT_COUNT
    method: str | Callable[[Array], ArrayLike] = "even"
    closed: str = "right"

    def __post_init__(self) -> None:
        bins: Numeric = self.bins
        method = self.method
        if isinstance(bins, str) or callable(bins):
            method = bins
            bins = _DEFAULT_COUNT
        if not callable(method):
            method = choose("bins", method, METHODS)
        if not np.ndim(bins):
            if whole_number("bins", bins) > _MOST_GIVEN:
                raise ValueError(f"bins={bins} is too many. Use at most {_MOST_GIVEN}.")
            bins = int(bins)
        elif method != "even":
            raise ValueError("Give bin edges or a method, not both.")
        elif any(map(is_duration, bins)):
            bins = tuple(bins)
        else:
            bins = tuple(checked_edges(bins).tolist())
        object.__setattr__(self, "bins", bins)
        object.__setattr__(self, "method", method)
        object.__setattr__(self, "closed", choose("closed", self.closed, ("right", "left")))

    @property
    def name(self) -> str:
        """Name the way in which the edges are placed, for the attributes of a result."""
        if not isinstance(self.bins, int):
            return "edges"
        return str(getattr(self.method, "__name__", self.method))

    @property
    def follows_data(self) -> bool:
        """Tell whether the last edge was placed on the data, and so must hold the pairs on it."""
        return self.name not in ("edges", "even")

    def limits(self, edges: Array, margins: Array | float) -> Array:
        """Shift the edges, so that a lag within rounding error of one is on its closed side."""
        limits = edges + margins if self.closed == "right" else edges - margins
        if self.follows_data:
            limits[-1] = (edges + margins)[-1]
        return limits


BinsLike: TypeAlias = int | str | Sequence[float] | Array | Callable[[Array], ArrayLike] | Bins


def as_bins(bins: Numeric) -> Bins:
    return bins if isinstance(bins, Bins) else Bins(bins)


def checked_edges(edges: ArrayLike | Sequence[Duration]) -> Array:
    """Return bin edges as floats, or refuse them."""
    edges = np.asarray(edges, dtype=np.float64)
    increasing = edges.ndim == 1 and len(edges) > 1 and (np.diff(edges) > 0).all()
    if not increasing or edges[0] < 0 or not np.isfinite(edges).all():
        raise ValueError(
            f"The bin edges {np.array2string(edges, threshold=8)} must be at least two finite "
            "numbers that increase and are not negative."
        )
    return edges
