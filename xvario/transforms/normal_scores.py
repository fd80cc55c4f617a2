"""Normal scores: the table that maps any distribution to the standard normal, by ranks."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import scipy
from numpy.typing import ArrayLike

from xvario.runtime.types import Array
from xvario.transforms.base import Transform, valid_values

# A value is common if at least this share of the data, and at least this many, are equal to it.
_COMMON_SHARE = 0.05
_COMMON_COUNT = 5


@dataclass(frozen=True, eq=False)
class NormalScore(Transform):
    """The normal quantile of each value's rank, y = Φ⁻¹((rank - ½) / n), for any distribution.

    Tied values share the middle of their ranks. Both ways it interpolates between the data and
    stops at their extremes. A value that 5% of the data share, such as no rain, comes back from
    all the scores of its ranks, so that simulations have it as often as the data.

    Parameters
    ----------
    levels, scores : ndarray, optional
        The table: increasing values in the data's units, and their y. By default it is fitted.
    counts : ndarray, optional
        How often each level occurs.

    References
    ----------
    Deutsch and Journel (1998), GSLIB: Geostatistical Software Library and User's Guide.

    Examples
    --------
    >>> import numpy as np, xvario as xv
    >>> values = np.array([1.0, 2.0, 100.0])
    >>> xv.NormalScore().fit(values).forward(values).round(2)
    array([-0.97,  0.  ,  0.97])
    """

    levels: Array | None = field(default=None, repr=False)
    scores: Array | None = field(default=None, repr=False)
    counts: Array | None = field(default=None, repr=False)

    may_overflow = False

    @property
    def is_fitted(self) -> bool:
        return self.levels is not None

    def fit(self, values: ArrayLike) -> Self:
        """Return a copy with the table of these values' normal scores, unless it has a table."""
        if self.is_fitted:
            return self
        levels, counts = np.unique(valid_values(values), return_counts=True)
        if not len(levels):
            raise ValueError("Normal scores cannot be fitted: all values are missing.")
        scores = scipy.special.ndtri((counts.cumsum() - counts / 2) / counts.sum())
        return replace(self, levels=levels, scores=scores, counts=counts)

    def _table(self) -> tuple[Array, Array]:
        """Return the levels and their scores, which must have been given or fitted."""
        if self.levels is None or self.scores is None:
            raise ValueError("NormalScore has no table yet. Call fit.")
        return self.levels, self.scores

    def forward(self, values: Array) -> Array:
        return np.where(np.isnan(values), np.nan, np.interp(values, *self._table()))

    def inverse(self, values: Array) -> Array:
        levels, scores = self._table()
        if self.counts is not None:
            levels, scores = _with_plateaus(levels, scores, self.counts)
        return np.where(np.isnan(values), np.nan, np.interp(values, scores, levels))


def _with_plateaus(levels: Array, scores: Array, counts: Array) -> tuple[Array, Array]:
    """Enter each level of a table of normal scores twice, so that a common one spans an interval.

    A common level gets the scores of its first and its last rank, and every score between them
    maps back to it. Any other level gets its own score twice.
    """
    total = counts.sum()
    is_common = counts >= max(_COMMON_SHARE * total, _COMMON_COUNT)
    last_ranks = counts.cumsum()
    first_ranks = last_ranks - counts + 1
    lowest = np.where(is_common, scipy.special.ndtri((first_ranks - 0.5) / total), scores)
    highest = np.where(is_common, scipy.special.ndtri((last_ranks - 0.5) / total), scores)
    return levels.repeat(2), np.column_stack([lowest, highest]).ravel()
