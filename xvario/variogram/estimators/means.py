"""Estimators that are a function of one mean over the N pairs of a class, with increments d.

    Matheron            mean(d²) / 2
    Cressie-Hawkins     mean(√|d|)⁴ / (2 (0.457 + 0.494 / N + 0.045 / N²))
    madogram            mean(|d|) / 2

The second resists outliers (Cressie and Hawkins 1980, as given by Mälicke 2022).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from xvario.runtime.types import Array
from xvario.variogram.estimators.statistic import Statistic
from xvario.variogram.estimators.terms import COUNT, TERM, WEIGHT, Term


@dataclass(frozen=True, eq=False)
class MeanOfTerms(Statistic):
    """A function of the mean term and the number of pairs."""

    formula: Callable[[Array, Array], Array]

    def finish(self, sums: Array, state: Array) -> dict[str, Array]:
        return {"estimate": self.formula(sums[TERM] / sums[WEIGHT], sums[COUNT])}


def _half(mean: Array, count: Array) -> Array:
    return np.maximum(mean, 0.0) / 2  # products can round to just below zero


def _signed_half(mean: Array, count: Array) -> Array:
    return mean / 2


def _itself(mean: Array, count: Array) -> Array:
    return mean


def cressie_bias(count: Array) -> Array:
    """Give Cressie and Hawkins's correction for the bias of a mean's fourth power."""
    return 0.457 + 0.494 / count + 0.045 / count**2


def _cressie(mean: Array, count: Array) -> Array:
    return mean**4 / (2 * cressie_bias(count))


MATHERON = MeanOfTerms("matheron", _half)
CROSS_MATHERON = MeanOfTerms("matheron", _signed_half)
CRESSIE = MeanOfTerms("cressie", _cressie, term=Term.ROOT)
MADOGRAM = MeanOfTerms("madogram", _half, term=Term.ABSOLUTE, power=1)
COVARIANCE = MeanOfTerms("covariance", _itself, term=Term.PRODUCT)
FOURTH_MOMENT = MeanOfTerms("fourth moment", _itself, term=Term.QUARTIC, power=4)
