"""The estimators by name, and their options."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from xvario.runtime.errors import choose, is_number, whole_number
from xvario.runtime.types import Array
from xvario.variogram.estimators import means
from xvario.variogram.estimators.distributions import Collected, Entropy, MinMax, OfAbsolute, genton
from xvario.variogram.estimators.quantiles import Quantile
from xvario.variogram.estimators.statistic import Statistic
from xvario.variogram.estimators.terms import Term

_MEANS = {
    mean.name: mean for mean in (means.MATHERON, means.CRESSIE, means.MADOGRAM, means.COVARIANCE)
}
NAMES = (*_MEANS, "dowd", "genton", "entropy", "minmax", "percentile")
SEMIVARIANCES = ("matheron", "cressie", "dowd", "genton")

_PAIRS_PER_CLASS = 1_000_000
_PAIRS_IN_ALL = 20_000_000

_DOWD_FACTOR = 1.099  # 1 / (2 × 0.6745²), which makes it the semivariance of normal increments

# A quantile's histogram has 2**bits buckets. With many classes it is smaller, for more passes.
_MANY_CLASSES = 256
_BITS_FOR_FEW_CLASSES = 13
_BITS_FOR_MANY_CLASSES = 9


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
        object.__setattr__(self, "entropy_bins", _checked_entropy_bins(self.entropy_bins))
        if self.max_pairs is not None:
            whole_number("max_pairs", self.max_pairs, 2)


def _checked_entropy_bins(bins: int | Sequence[float]) -> int | tuple[float, ...]:
    if not np.ndim(bins):
        return whole_number("entropy_bins", bins)
    edges = np.asarray(bins)
    if len(edges) < 2 or not (np.diff(edges) > 0).all():
        raise ValueError("entropy_bins must be a number of classes, or increasing edges.")
    return tuple(map(float, edges))


EstimatorLike: TypeAlias = str | Estimator | Callable[[Array], float]


def as_estimator(estimator: EstimatorLike) -> Estimator:
    return estimator if isinstance(estimator, Estimator) else Estimator(estimator)


def pair_limit(estimator: Estimator, classes: int) -> int:
    """Give the most pairs to keep for each of so many classes."""
    return estimator.max_pairs or min(_PAIRS_PER_CLASS, _PAIRS_IN_ALL // classes)


def statistic_for(estimator: Estimator, classes: int) -> Statistic:
    """Make the `Statistic` that computes an estimator, with memory to suit so many classes."""
    method = estimator.method
    bins = estimator.entropy_bins
    bits = _BITS_FOR_FEW_CLASSES if classes <= _MANY_CLASSES else _BITS_FOR_MANY_CLASSES
    if callable(method):
        name = getattr(method, "__name__", "function")
        return Collected(name, OfAbsolute(method), pair_limit(estimator, classes), power=-1)
    others = {
        "dowd": Quantile("dowd", 0.5, _DOWD_FACTOR, bits),
        "percentile": Quantile("percentile", estimator.percentile / 100, 1.0, bits, power=1),
        "genton": Collected("genton", genton, pair_limit(estimator, classes)),
        "entropy": Entropy("entropy", bins if isinstance(bins, int) else tuple(bins), power=0),
        "minmax": MinMax("minmax", term=Term.ABSOLUTE, power=0),
    }
    return {**_MEANS, **others}[method]
