"""The rising map g of `predictive` for one step, and its integrals against a normal."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import scipy

from xvario.runtime.types import Array
from xvario.transforms.base import Transform
from xvario.transforms.normalizers import Log

_QUADRATURE = np.polynomial.legendre.leggauss(40)
_WIDEST = 7.5  # standard deviations, beyond which a normal has no mass to speak of
_JUST_BEYOND = 1e-9  # standard deviations: from the end of the rise onto the level part
_FAR_OUT = 1e100  # a latent value at which g has reached any level that it tends to

# Bisection runs over asinh(y), so that it resolves y of any magnitude to the last digit.
_SEARCHED = 300.0
_HALVINGS = 62


@dataclass(frozen=True, eq=False)
class RisingMap:
    """It is the inverse of a transform, held between a floor and a ceiling."""

    transform: Transform | None
    floor: float
    ceiling: float

    def __call__(self, values: Array) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            mapped = values if self.transform is None else self.transform.inverse(values)
        return np.clip(mapped, self.floor, self.ceiling)

    def _first_passing(self, passes: Callable[[Array], Array], shape: tuple[int, ...]) -> Array:
        """Find by bisection the y from which on g(y) passes a test. It may be infinite."""
        low = np.full(shape, -_SEARCHED)
        width = 2 * _SEARCHED
        for _ in range(_HALVINGS):
            width /= 2
            low = np.where(passes(self(np.sinh(low + width))), low, low + width)
        is_at_end = np.abs(low) > _SEARCHED - 1
        return np.where(is_at_end, np.copysign(np.inf, low), np.sinh(low))

    def exceedance(self, centre: Array, variance: Array, threshold: Array) -> Array:
        """Give the probability that g(Y) exceeds the threshold, for Y ~ N(centre, variance)."""
        margin = centre - self._first_passing(lambda mapped: mapped > threshold, threshold.shape)
        with np.errstate(divide="ignore", invalid="ignore"):
            chance = scipy.special.ndtr(margin / np.sqrt(variance))
        rounding = 1e-10 * np.maximum(np.abs(threshold), 1e-2)  # of a value kriged onto its site
        return np.where(variance == 0, self(centre) > threshold + rounding, chance)

    def moments(self, centre: Array, variance: Array) -> tuple[Array, Array]:
        """Give the mean and the variance of g(Y), for Y ~ N(centre, variance)."""
        if self.transform is None and self.floor == -np.inf and self.ceiling == np.inf:
            return centre, variance
        if isinstance(self.transform, Log) and self._is_never_held(least=-self.transform.shift):
            mean = np.exp(centre + variance / 2)
            return mean - self.transform.shift, mean**2 * np.expm1(variance)
        spread = np.sqrt(variance)
        low, high = self._rising_scores(centre, spread)
        # The sums are about the median, so that no digits are lost.
        median = self(centre)
        first, second = np.zeros((2, *np.shape(low)))
        for score, weight in _nodes(low, high):
            deviation = self(centre + spread * score) - median
            first += weight * deviation
            second += weight * deviation**2
        return median + first, np.maximum(second - first**2, 0.0)

    def _is_never_held(self, least: float) -> bool:
        return self.floor <= least and self.ceiling == np.inf

    def _rising_scores(self, centre: Array, spread: Array) -> tuple[Array, Array]:
        """Find the standard scores of Y between which g rises, and beyond which it is level."""
        least, most = self(np.array([-_FAR_OUT, _FAR_OUT]))
        start = self._first_passing(lambda mapped: mapped > least, ())
        end = self._first_passing(lambda mapped: mapped >= most, ())
        with np.errstate(divide="ignore", invalid="ignore"):
            low = np.nan_to_num((start - centre) / spread).clip(-_WIDEST, _WIDEST)
            high = np.nan_to_num((end - centre) / spread).clip(-_WIDEST, _WIDEST)
        return low, np.maximum(low, high)


def _nodes(low: Array, high: Array) -> Iterator[tuple[Array, Array]]:
    """Yield standard normal scores and weights: the two tails as masses, and a quadrature."""
    yield low - _JUST_BEYOND, scipy.special.ndtr(low)
    yield high + _JUST_BEYOND, scipy.special.ndtr(-high)
    middle = (low + high) / 2
    half_width = (high - low) / 2
    for node, weight in zip(*_QUADRATURE, strict=True):
        score = middle + half_width * node
        yield score, weight / np.sqrt(2 * np.pi) * half_width * np.exp(-(score**2) / 2)
