"""Indicators of thresholds and of classes, whose kriged values are probabilities."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xvario.runtime.types import Array
from xvario.transforms.base import Transform


@dataclass(frozen=True)
class Indicator(Transform):
    """1 where x ≤ threshold, else 0. Kriging it estimates the probability P(x ≤ threshold).

    Parameters
    ----------
    threshold : float or sequence of float
        In the data's units. Several must increase, and add a dimension ``threshold``.
    ordered : bool
        Clip kriged probabilities to [0, 1], and make them rise with the threshold.

    References
    ----------
    Deutsch and Journel (1998), GSLIB: Geostatistical Software Library and User's Guide.

    Examples
    --------
    >>> import numpy as np, xvario as xv
    >>> xv.Indicator(500).forward(np.array([120.0, 500.0, 830.0]))
    array([1., 1., 0.])
    """

    threshold: float | Sequence[float]
    ordered: bool = True

    gives_probabilities = True
    may_overflow = False

    def __post_init__(self) -> None:
        levels = np.asarray(self.threshold, dtype=np.float64)
        requirement = f"threshold={self.threshold!r} must be finite and increasing"
        if not levels.size:
            raise ValueError(f"{requirement}, but is empty.")
        if not np.isfinite(levels).all():
            raise ValueError(f"{requirement}, but has NaN or infinity.")
        if (np.diff(levels.ravel()) <= 0).any():
            raise ValueError(f"{requirement}. Sort the thresholds, and give each once.")
        # A tuple or a float keeps the transform hashable.
        threshold = tuple(levels.tolist()) if levels.ndim else float(levels)
        object.__setattr__(self, "threshold", threshold)

    def forward(self, values: Array) -> Array:
        return indicate(values, np.asarray(self.threshold))


@dataclass(frozen=True)
class Classes(Transform):
    """An indicator for each class of a categorical variable, along a dimension ``class``."""

    gives_probabilities = True
    may_overflow = False


def indicate(values: Array, threshold: Array) -> Array:
    """Return 1 where a value is at most the threshold, 0 where it is above, and NaN for NaN."""
    return np.where(np.isnan(values), np.nan, values <= threshold)
