"""The estimators by name, and their options."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from xvario.runtime.errors import choose, is_number, whole_number
from xvario.runtime.types import Array, Numeric
from xvario.variogram.estimators import means
from xvario.variogram.estimators.distributions import Collected, Entropy, MinMax, OfAbsolute, genton
from xvario.variogram.estimators.quantiles import Quantile
from xvario.variogram.estimators.statistic import Statistic
from xvario.variogram.estimators.terms import Term

_MEANS = {m.name: m for m in (means.MATHERON, means.CRESSIE, means.MADOGRAM, means.COVARIANCE)}
NAMES = (*_MEANS, "dowd", "genton", "entropy", "minmax", "percentile")
SEMIVARIANCES = ("matheron", "cressie", "dowd", "genton")

_PAIRS_PER_CLASS = 1_000_000
_PAIRS_IN_ALL = 20_000_000


@dataclass(frozen=True)
class Estimator:
    """An estimator with options; the common case needs only its name.

    For the increments d of a bin, ``"matheron"`` is mean(d²) / 2. ``"cressie"``, ``"dowd"`` and
    ``"genton"`` estimate the same semivariance, in the data's units squared, but resist outliers
    more and more. The others describe the increments, and give no variance to krige with.

    Parameters
    ----------
    method
        A name, or a function that turns the absolute increments of a bin into one number.
    percentile
        For ``"percentile"``: from 0 to 100.
    entropy_bins
        For ``"entropy"``: the edges of the histogram of absolute increments, or how many even
        classes it has between 0 and the largest.
    max_pairs
        For ``"genton"`` and functions: a bin with more pairs is represented by a seeded sample of
        about this size. By default a million, and 20 million over all bins.

    References
    ----------
    Mälicke (2022), SciKit-GStat 1.0, Geosci. Model Dev. 15, 2505-2532.

    Examples
    --------
    >>> import xarray as xr, xvario as xv
    >>> line = xr.DataArray([0.0, 1, 3, 6], {"x": [0, 1, 2, 3]})
    >>> largest = xv.Estimator("percentile", percentile=100)
    >>> line.vario.estimate(bins=[0, 1], estimator=largest).semivariance.values
    array([3.])
    """

    method: str | Callable[[Array], float] = "matheron"
    percentile: float = 50.0
    entropy_bins: int | Sequence[float] = 15
    max_pairs: int | None = None

    def __post_init__(self) -> None:
        if not callable(self.method):
            object.__setattr__(self, "method", choose("estimator", self.method, NAMES))
        if not is_number(self.percentile) or not 0 <= self.percentile <= 100:
            raise ValueError(f"percentile={self.percentile!r} must be between 0 and 100.")
        bins: Numeric = self.entropy_bins
        if np.ndim(bins) and (len(bins) < 2 or not (np.diff(bins) > 0).all()):
            raise ValueError("entropy_bins must be a number of classes, or increasing edges.")
        bins = tuple(map(float, bins)) if np.ndim(bins) else whole_number("entropy_bins", bins)
        object.__setattr__(self, "entropy_bins", bins)
        if self.max_pairs is not None:
            whole_number("max_pairs", self.max_pairs, 2)


EstimatorLike: TypeAlias = str | Estimator | Callable[[Array], float]


def as_estimator(estimator: EstimatorLike) -> Estimator:
    return estimator if isinstance(estimator, Estimator) else Estimator(estimator)


def pair_limit(estimator: Estimator, classes: int) -> int:
    return estimator.max_pairs or min(_PAIRS_PER_CLASS, _PAIRS_IN_ALL // classes)


def statistic_for(estimator: Estimator, classes: int) -> Statistic:
    method, bins = estimator.method, estimator.entropy_bins
    bits = 13 if classes <= 256 else 9  # more passes keep the histograms of many classes small
    if callable(method):
        name = getattr(method, "__name__", "function")
        return Collected(name, OfAbsolute(method), pair_limit(estimator, classes), power=-1)
    others = {
        "dowd": Quantile("dowd", 0.5, 1.099, bits),
        "percentile": Quantile("percentile", estimator.percentile / 100, 1.0, bits, power=1),
        "genton": Collected("genton", genton, pair_limit(estimator, classes)),
        "entropy": Entropy("entropy", bins if isinstance(bins, int) else tuple(bins), power=0),
        "minmax": MinMax("minmax", term=Term.ABSOLUTE, power=0),
    }
    return {**_MEANS, **others}[method]
