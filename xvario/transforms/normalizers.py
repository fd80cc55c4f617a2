"""The logarithm and the power transforms, which make skewed data nearer to normal.

A few large values dominate the variogram of skewed data x, so y = f(x) is kriged instead. An open
exponent λ of f maximises the likelihood of n independent values whose y are normal (Box and Cox
1964):

    log L(λ) = -n/2 (log(2π var(y)) + 1) + Σ log f′(xᵢ)
"""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
import scipy
from numpy.typing import ArrayLike

from xvario.runtime.errors import is_number
from xvario.runtime.types import Array
from xvario.transforms.base import Transform, valid_values

# Transformed values are told apart only if their range is above this share of their size.
_LEAST_RELATIVE_RANGE = 1e-7

# The loss of an exponent that cannot be used. It is finite, so the optimiser can work with it.
_UNUSABLE_LOSS = 1e300

# The largest λ (x - centre) of Manly's transform must lie between these. Below the first, y keeps
# only a few digits of x. Above the second, the square of y overflows.
_MANLY_EXPONENTS = (-25, 350)

# A fit keeps Manly's given centre if that changes no exponent by more than this.
_MANLY_HARMLESS_SHIFT = 10


def _check_positive(transform: Transform, values: Array, shift: float) -> None:
    if (values + shift <= 0).any():
        raise ValueError(
            f"{type(transform).__name__} needs positive values, but the smallest is "
            f"{np.nanmin(values):g}. Give it a shift, or use 'yeo-johnson' or 'normal-score'."
        )


def _gaussian_log_likelihood(normalized: Array, log_slope: Array) -> float:
    """Compute log L as at the top of this module, from y = f(x) and log f′(x)."""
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

    def log_likelihood(self, values: ArrayLike) -> float:
        """Compute the log-likelihood of independent values that are normal once transformed."""
        logs = self.forward(valid_values(values))
        return _gaussian_log_likelihood(logs, -logs)


def _power_from_log(exponent: float | Array, logarithm: Array) -> Array:
    """Compute (x^λ - 1) / λ from log x. It stays accurate as λ tends to 0, where it is log x."""
    return logarithm * scipy.special.exprel(exponent * logarithm)


def _log_from_power(exponent: float | Array, power: Array) -> Array:
    """Recover log x from (x^λ - 1) / λ. Beyond -1/λ, which no x reaches, it is infinite."""
    with np.errstate(divide="ignore", invalid="ignore"):
        logarithm = np.log1p(np.maximum(exponent * power, -1)) / exponent
    return np.where(exponent == 0, power, logarithm)


@dataclass(frozen=True)
class PowerFamily(Transform):
    """A transform with an exponent λ, which is fitted unless it is given."""

    lmbda: float | None = None

    # A fit tries exponents from minus this to this, for data of unit size.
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
        """Return the exponent, which must have been given or fitted."""
        if self.lmbda is None:
            raise ValueError(f"{self} has no lmbda yet. Give one, or call fit.")
        return self.lmbda

    def _log_slope(self, values: Array) -> Array:
        """Compute log f′(x), the Jacobian's term in the likelihood."""
        raise NotImplementedError

    def _rescaled(self, values: Array) -> tuple[Self, Array, float]:
        """Restate the fit for values of unit size, so that their powers cannot overflow.

        Return the transform to fit, its values, and the factor that turns its λ into this one's.
        """
        return self, values, 1.0

    def log_likelihood(self, values: ArrayLike) -> float:
        """Compute the log-likelihood of independent values that are normal once transformed."""
        valid = valid_values(values)
        return _gaussian_log_likelihood(self.forward(valid), self._log_slope(valid))

    def fit(self, values: ArrayLike) -> Self:
        """Return a copy with `lmbda` at the maximum of the likelihood, unless it was given."""
        if self.is_fitted:
            return self
        valid = valid_values(values)
        self.check(valid)
        if len(valid) < 2 or np.ptp(valid) == 0:
            raise ValueError(f"{self} cannot be fitted to values that are all the same.")
        rescaled, rescaled_values, lmbda_unit = self._rescaled(valid)
        extremes = np.array([valid.min(), valid.max()])

        def loss(lmbda: float) -> float:
            with np.errstate(all="ignore"):
                likelihood = replace(rescaled, lmbda=lmbda).log_likelihood(rescaled_values)
                # A large lmbda can squeeze all values into the last digits of one number.
                ends = replace(self, lmbda=lmbda * lmbda_unit).forward(extremes)
                is_resolved = np.ptp(ends) > _LEAST_RELATIVE_RANGE * np.abs(ends).max()
            return -likelihood if is_resolved and np.isfinite(likelihood) else _UNUSABLE_LOSS

        # Try each whole exponent, and then refine the best one between its neighbours.
        trials = np.arange(-self.search_limit, self.search_limit + 1)
        best = trials[np.argmin([loss(trial) for trial in trials])]
        with np.errstate(all="ignore"):
            refined = scipy.optimize.minimize_scalar(
                loss, bounds=(best - 1, best + 1), method="bounded", options={"xatol": 1e-9}
            )
        if refined.fun <= loss(best):
            best = refined.x
        return replace(self, lmbda=float(best * lmbda_unit))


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
        if self.lmbda is not None and self.lmbda > 0:  # a positive power of zero is finite
            values = values[values + self.shift != 0]
        _check_positive(self, values, self.shift)

    def forward(self, values: Array) -> Array:
        self.check(values)
        return scipy.special.boxcox(values + self.shift, self._lambda)

    def inverse(self, values: Array) -> Array:
        return np.exp(_log_from_power(self._lambda, values)) - self.shift

    def _log_slope(self, values: Array) -> Array:
        return (self._lambda - 1) * np.log(values + self.shift)

    def _rescaled(self, values: Array) -> tuple[Self, Array, float]:
        """Divide the shifted values by their median, which leaves the best λ as it is."""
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

    def _exponent(self, values: Array) -> float | Array:
        """Give the exponent that applies to each value. Here it is λ for either sign."""
        return self._lambda

    def forward(self, values: Array) -> Array:
        return np.sign(values) * _power_from_log(self._exponent(values), np.log1p(np.abs(values)))

    def inverse(self, values: Array) -> Array:
        return np.sign(values) * np.expm1(_log_from_power(self._exponent(values), np.abs(values)))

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

    def _exponent(self, values: Array) -> float | Array:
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
        if not self.centre:
            return f"Manly(lmbda={self.lmbda!r})"
        return f"Manly(lmbda={self.lmbda!r}, centre={self.centre!r})"

    @property
    def has_pole(self) -> bool:
        return self._lambda != 0

    def fit(self, values: ArrayLike) -> Self:
        """Return a copy with `lmbda` at the maximum of the likelihood, unless it was given."""
        if self.is_fitted:
            return self
        valid = valid_values(values)
        if not len(valid):
            return super().fit(valid)  # which refuses them
        # The fit is made about the mean, where it is accurate. Its λ holds for any centre.
        about_mean = PowerFamily.fit(replace(self, centre=float(valid.mean())), valid)
        exponent_shift = about_mean._lambda * (about_mean.centre - self.centre)
        if abs(exponent_shift) < _MANLY_HARMLESS_SHIFT:
            return replace(about_mean, centre=self.centre)
        return about_mean

    def check(self, values: Array) -> None:
        """Refuse values so far from the centre that y would lose its digits, or overflow."""
        exponents = valid_values(values - self.centre) * (self.lmbda or 0.0)
        lowest, highest = _MANLY_EXPONENTS
        if len(exponents) and not lowest < exponents.max() < highest:
            raise ValueError(
                f"{self} cannot tell values near {np.nanmean(values):g} apart. Give it a centre "
                "near them, or let it be fitted."
            )

    def forward(self, values: Array) -> Array:
        return _power_from_log(self._lambda, values - self.centre)

    def inverse(self, values: Array) -> Array:
        return _log_from_power(self._lambda, values) + self.centre

    def _log_slope(self, values: Array) -> Array:
        return self._lambda * (values - self.centre)

    def _rescaled(self, values: Array) -> tuple[Self, Array, float]:
        """Standardise the values. The λ that suits those is per standard deviation."""
        deviation = values.std()
        standardised = (values - values.mean()) / deviation
        return replace(self, centre=0.0), standardised, float(1 / deviation)
