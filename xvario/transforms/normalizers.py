"""Monotonic maps that make skewed data nearer to normal, and the indicator.

A few large values dominate the variogram of skewed data x, so y = f(x) is kriged instead. An open
exponent λ of f maximises the likelihood of n independent values whose y are normal (Box and Cox
1964):

    log L(λ) = -n/2 (log(2π var(y)) + 1) + Σ log f′(xᵢ)
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import numpy as np
import scipy

from xvario.runtime.errors import is_number
from xvario.runtime.types import Array, Numeric


@dataclass(frozen=True)
class Transform:
    """What ``transform=`` takes. `forward` and `inverse` work on NumPy arrays."""

    # Whether kriged values are probabilities, and not values that map back to the data's units.
    gives_probabilities: ClassVar[bool] = False

    # Whether the inverse can leave the data's range far behind.
    may_overflow: ClassVar[bool] = True

    # Whether some values say only that the transformed field lies in an interval.
    gives_intervals: ClassVar[bool] = False

    @property
    def is_unit_free(self) -> bool:
        """Tell whether the transformed values vary alike in any unit of the data."""
        return not self.may_overflow

    @property
    def is_fitted(self) -> bool:
        return True

    @property
    def has_pole(self) -> bool:
        """Whether the inverse is infinite at a finite value."""
        return False

    def fit(self, values: Numeric) -> Self:
        """A copy with any open parameter fitted to these values."""
        return self

    def forward(self, values: Array) -> Array:
        raise NotImplementedError

    def inverse(self, values: Array) -> Array:
        raise NotImplementedError

    def check(self, values: Array) -> None:
        """Refuse values outside the domain."""

    def __str__(self) -> str:
        return repr(self)


def _valid(values: Numeric) -> Array:
    flat = np.asarray(values, dtype=np.float64).ravel()
    return flat[~np.isnan(flat)]


def _check_positive(transform: Transform, values: Array, shift: float) -> None:
    if (values + shift <= 0).any():
        raise ValueError(
            f"{type(transform).__name__} needs positive values, but the smallest is "
            f"{np.nanmin(values):g}. Give it a shift, or use 'yeo-johnson' or 'normal-score'."
        )


def _gaussian_log_likelihood(normalized: Array, log_slope: Array) -> float:
    count = len(normalized)
    return float(-count / 2 * (np.log(2 * np.pi * normalized.var()) + 1) + log_slope.sum())


@dataclass(frozen=True)
class Log(Transform):
    """The logarithm y = log(x + shift), for positive data with a long upper tail.

    Parameters
    ----------
    shift : float
        In the data's units. Every x + shift must be positive.

    References
    ----------
    Chilès and Delfiner (2012), Geostatistics: Modeling Spatial Uncertainty, 2nd edition.

    Examples
    --------
    >>> import numpy as np, xvario as xv
    >>> xv.Log(shift=1).forward(np.array([0.0, 9.0])).round(2)
    array([0. , 2.3])
    """

    shift: float = 0.0

    @property
    def is_unit_free(self) -> bool:
        return self.shift == 0

    def check(self, values: Array) -> None:
        _check_positive(self, values, self.shift)

    def forward(self, values: Array) -> Array:
        self.check(values)
        return np.log(values + self.shift)

    def inverse(self, values: Array) -> Array:
        return np.exp(values) - self.shift

    def log_likelihood(self, values: Numeric) -> float:
        """Of independent values, if the transformed ones are normal."""
        logs = self.forward(_valid(values))
        return _gaussian_log_likelihood(logs, -logs)


def _grow(exponent: Numeric, base: Array) -> Array:
    """(exp(exponent * base) - 1) / exponent, which tends to `base`."""
    return base * scipy.special.exprel(exponent * base)


def _shrink(exponent: Numeric, grown: Array) -> Array:
    """The inverse of `_grow`, with its limit beyond the values that that can reach."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(exponent == 0, grown, np.log1p(np.maximum(exponent * grown, -1)) / exponent)


@dataclass(frozen=True)
class PowerFamily(Transform):
    """A transform with an exponent λ, which is fitted unless it is given."""

    lmbda: float | None = None

    search_limit: ClassVar[float] = 10.0

    def __post_init__(self) -> None:
        if self.lmbda is not None and not (is_number(self.lmbda) and np.isfinite(self.lmbda)):
            raise ValueError(f"lmbda={self.lmbda!r} must be a finite number, or None to fit it.")

    @property
    def is_fitted(self) -> bool:
        return self.lmbda is not None

    @property
    def has_pole(self) -> bool:
        return self._lambda < 0

    @property
    def _lambda(self) -> float:
        if self.lmbda is None:
            raise ValueError(f"{self} has no lmbda yet. Give one, or call fit.")
        return self.lmbda

    def _log_slope(self, values: Array) -> Array:
        raise NotImplementedError

    def _conditioned(self, values: Array) -> tuple[Self, Array, float]:
        """An equivalent problem that is safe from overflow, and the unit of its lmbda."""
        return self, values, 1.0

    def log_likelihood(self, values: Numeric) -> float:
        """Of independent values, if the transformed ones are normal."""
        valid = _valid(values)
        return _gaussian_log_likelihood(self.forward(valid), self._log_slope(valid))

    def fit(self, values: Numeric) -> Self:
        """A copy with `lmbda` at the maximum of the likelihood, unless it was given."""
        if self.is_fitted:
            return self
        valid = _valid(values)
        self.check(valid)
        if len(valid) < 2 or np.ptp(valid) == 0:
            raise ValueError(f"{self} cannot be fitted to values that are all the same.")
        problem, valid, unit = self._conditioned(valid)

        def loss(lmbda: float) -> float:
            with np.errstate(all="ignore"):
                likelihood = replace(problem, lmbda=lmbda).log_likelihood(valid)
                # A large lmbda can squeeze all values into the last digits of one number.
                spread = replace(self, lmbda=lmbda * unit).forward(extremes)
                resolved = np.ptp(spread) > 1e-7 * np.abs(spread).max()
            return -likelihood if resolved and np.isfinite(likelihood) else 1e300

        extremes = np.array([np.nanmin(values), np.nanmax(values)], dtype=np.float64)
        trials = np.linspace(-self.search_limit, self.search_limit, 21)
        best = trials[np.argmin([loss(trial) for trial in trials])]
        with np.errstate(all="ignore"):
            found = scipy.optimize.minimize_scalar(
                loss, bounds=(best - 1, best + 1), method="bounded", options={"xatol": 1e-9}
            )
        return replace(self, lmbda=float((found.x if found.fun <= loss(best) else best) * unit))


@dataclass(frozen=True)
class BoxCox(PowerFamily):
    """The power y = ((x + shift)^λ - 1) / λ, for positive, skewed data.

    λ = 1 keeps the shape of the distribution, and λ = 0 is the logarithm.

    Parameters
    ----------
    lmbda : float, optional
        The exponent λ; by default it is fitted by maximum likelihood.
    shift : float
        In the data's units. Every x + shift must be positive; or 0, if a positive λ is given.

    References
    ----------
    Box and Cox (1964), An analysis of transformations, J. R. Stat. Soc. B 26, 211-243.

    Examples
    --------
    >>> import numpy as np, xvario as xv
    >>> xv.BoxCox(0.5).forward(np.array([1.0, 4.0, 9.0]))
    array([0., 2., 4.])
    """

    shift: float = 0.0

    def check(self, values: Array) -> None:
        takes_zero = self.lmbda is not None and self.lmbda > 0
        _check_positive(
            self, values[values + self.shift != 0] if takes_zero else values, self.shift
        )

    def forward(self, values: Array) -> Array:
        self.check(values)
        return scipy.special.boxcox(values + self.shift, self._lambda)

    def inverse(self, values: Array) -> Array:
        return np.exp(_shrink(self._lambda, values)) - self.shift

    def _log_slope(self, values: Array) -> Array:
        return (self._lambda - 1) * np.log(values + self.shift)

    def _conditioned(self, values: Array) -> tuple[Self, Array, float]:
        shifted = values + self.shift
        return replace(self, shift=0.0), shifted / np.median(shifted), 1.0


@dataclass(frozen=True)
class Modulus(PowerFamily):
    """The power y = sign(x) ((abs(x) + 1)^λ - 1) / λ, for data with two long tails about 0.

    Parameters
    ----------
    lmbda : float, optional
        The exponent λ; by default it is fitted by maximum likelihood.

    References
    ----------
    John and Draper (1980), An alternative family of transformations, Appl. Stat. 29, 190-197.

    Examples
    --------
    >>> import numpy as np, xvario as xv
    >>> xv.Modulus(0.5).forward(np.array([-3.0, 0.0, 3.0]))
    array([-2.,  0.,  2.])
    """

    def _exponent(self, values: Array) -> Numeric:
        return self._lambda

    def forward(self, values: Array) -> Array:
        return np.sign(values) * _grow(self._exponent(values), np.log1p(np.abs(values)))

    def inverse(self, values: Array) -> Array:
        return np.sign(values) * np.expm1(_shrink(self._exponent(values), np.abs(values)))

    def _log_slope(self, values: Array) -> Array:
        return (self._exponent(values) - 1) * np.log1p(np.abs(values))


@dataclass(frozen=True)
class YeoJohnson(Modulus):
    """A power for skewed data of either sign.

    y = ((1 + x)^λ - 1) / λ for x ≥ 0, and y = -((1 - x)^(2 - λ) - 1) / (2 - λ) for x < 0.

    Parameters
    ----------
    lmbda : float, optional
        The exponent λ; by default it is fitted by maximum likelihood.

    References
    ----------
    Yeo and Johnson (2000), A new family of power transformations, Biometrika 87, 954-959.

    Examples
    --------
    >>> import numpy as np, xvario as xv
    >>> xv.YeoJohnson(0.5).forward(np.array([-3.0, 0.0, 3.0])).round(2)
    array([-4.67,  0.  ,  2.  ])
    """

    @property
    def has_pole(self) -> bool:
        return not 0 <= self._lambda <= 2

    def _exponent(self, values: Array) -> Numeric:
        return np.where(values < 0, 2 - self._lambda, self._lambda)


@dataclass(frozen=True, repr=False)
class Manly(PowerFamily):
    """The exponential y = (exp(λ (x - centre)) - 1) / λ, for skewed data of either sign.

    Parameters
    ----------
    lmbda : float, optional
        λ, per unit of the data; by default it is fitted by maximum likelihood.
    centre : float
        In the data's units. It only scales and shifts y. A fit sets it to the mean of data that
        lie so far from 0 that y would lose its digits.

    References
    ----------
    Manly (1976), Exponential data transformations, The Statistician 25, 37-42.

    Examples
    --------
    >>> import numpy as np, xvario as xv
    >>> xv.Manly(-1.0).forward(np.array([0.0, 1.0])).round(2)
    array([0.  , 0.63])
    """

    centre: float = 0.0

    def __repr__(self) -> str:
        return f"Manly(lmbda={self.lmbda!r}{f', centre={self.centre!r}' * bool(self.centre)})"

    @property
    def has_pole(self) -> bool:
        return self._lambda != 0

    def fit(self, values: Numeric) -> Self:
        """A copy with `lmbda` at the maximum of the likelihood, unless it was given."""
        if self.is_fitted or not len(valid := _valid(values)):
            return super().fit(values)
        centred = PowerFamily.fit(replace(self, centre=float(valid.mean())), valid)
        is_near = abs(centred._lambda * (centred.centre - self.centre)) < 10
        return replace(centred, centre=self.centre) if is_near else centred

    def check(self, values: Array) -> None:
        exponents = _valid(values - self.centre) * (self.lmbda or 0.0)
        if len(exponents) and not -25 < exponents.max() < 350:
            raise ValueError(
                f"{self} cannot tell values near {np.nanmean(values):g} apart. Give it a centre "
                "near them, or let it be fitted."
            )

    def forward(self, values: Array) -> Array:
        return _grow(self._lambda, values - self.centre)

    def inverse(self, values: Array) -> Array:
        return _shrink(self._lambda, values) + self.centre

    def _log_slope(self, values: Array) -> Array:
        return self._lambda * (values - self.centre)

    def _conditioned(self, values: Array) -> tuple[Self, Array, float]:
        return (
            replace(self, centre=0.0),
            (values - values.mean()) / values.std(),
            float(1 / values.std()),
        )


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

    def fit(self, values: Numeric) -> Self:
        if self.is_fitted:
            return self
        levels, counts = np.unique(_valid(values), return_counts=True)
        if not len(levels):
            raise ValueError("Normal scores cannot be fitted: all values are missing.")
        scores = scipy.special.ndtri((counts.cumsum() - counts / 2) / counts.sum())
        return replace(self, levels=levels, scores=scores, counts=counts)

    def _table(self) -> tuple[Array, Array]:
        if self.levels is None or self.scores is None:
            raise ValueError("NormalScore has no table yet. Call fit.")
        return self.levels, self.scores

    def forward(self, values: Array) -> Array:
        return np.where(np.isnan(values), np.nan, np.interp(values, *self._table()))

    def inverse(self, values: Array) -> Array:
        levels, scores = self._table()
        if (counts := self.counts) is not None:
            is_common, last = counts >= max(0.05 * counts.sum(), 5), counts.cumsum() - 0.5
            ends = scipy.special.ndtri(np.array([last - counts + 1, last]) / counts.sum())
            levels, scores = levels.repeat(2), np.where(is_common, ends, scores).T.ravel()
        return np.where(np.isnan(values), np.nan, np.interp(values, scores, levels))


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
        if not (levels.size and np.isfinite(levels).all() and (np.diff(levels.ravel()) > 0).all()):
            raise ValueError(f"threshold={self.threshold!r} must be finite and increasing.")
        object.__setattr__(
            self, "threshold", tuple(levels.tolist()) if levels.ndim else float(levels)
        )

    def forward(self, values: Array) -> Array:
        return indicate(values, np.asarray(self.threshold))


@dataclass(frozen=True)
class Classes(Transform):
    """An indicator for each class of a categorical variable, along a dimension ``class``."""

    gives_probabilities = True
    may_overflow = False


def indicate(values: Array, threshold: Array) -> Array:
    return np.where(np.isnan(values), np.nan, values <= threshold)
