"""The columns through which covariates enter the mean, on plain arrays.

A covariate of numbers gives one standardised column, and one of classes an indicator for each. A
`Bumps` adds columns for whatever is not linear: bumps about some observed rows of the numbers,

    k(u, c) = exp(-½ Σⱼ wⱼ (uⱼ - cⱼ)²),

whitened so that independent coefficients of unit variance give a field with the covariance k. That
is Nyström's approximation of a Gaussian process (Rasmussen and Williams 2006, section 8.1).
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xvario.algebra.cholesky import Cholesky
from xvario.runtime.types import Array

_JITTER = 1e-6  # nearby centres would make their correlations singular


@dataclass(frozen=True, kw_only=True)
class NumberColumn:
    """This is a covariate of numbers, raised to a `power` and standardised. The power 0 is the log.

    `least` and `most` are the extremes that were observed, in its own `units`.
    """

    name: str
    units: str | None
    power: float
    centre: float
    spread: float
    least: float
    most: float

    def powered(self, values: Array) -> Array:
        if self.power == 1:
            return values
        if self.power == 0:
            return np.log(np.maximum(values, self.least / 2))  # a target may hold a 0
        return np.maximum(values, 0) ** self.power

    def standardised(self, values: Array) -> Array:
        return (self.powered(values) - self.centre) / self.spread


@dataclass(frozen=True, kw_only=True)
class ClassColumns:
    """This is a covariate of classes, with the share of the observations that each of them has."""

    name: str
    levels: Sequence[Hashable]
    shares: Sequence[float]

    @property
    def contrasts(self) -> Array:
        """Give the columns over (column, class). They average 0, which an unseen class gets too."""
        return np.eye(len(self.levels)) - np.array(self.shares)[:, None]


@dataclass(frozen=True, eq=False, kw_only=True)
class Bumps:
    """Its bumps lie at `centres` (centre, axis), along the number columns that `axes` lists."""

    axes: Sequence[int]
    weights: Sequence[float]
    centres: Sequence[Sequence[float]]

    @cached_property
    def _stretched_centres(self) -> Array:
        return np.array(self.centres) * np.sqrt(self.weights)

    @cached_property
    def _whitener(self) -> Array:
        centres = self._stretched_centres
        among = similarities(centres, centres) + _JITTER * np.eye(len(centres))
        return Cholesky.of(among).inverse_root().T

    def columns(self, numbers: Array) -> Array:
        """Evaluate the whitened bumps at standardised numbers (row, column), over (row, centre)."""
        stretched = numbers[:, list(self.axes)] * np.sqrt(self.weights)
        return similarities(stretched, self._stretched_centres) @ self._whitener


def similarities(first: Array, second: Array) -> Array:
    """Give exp(-½ |a - b|²) for each row a of one array and each row b of another."""
    exponent = first @ second.T
    exponent -= 0.5 * np.einsum("ij,ij->i", first, first)[:, None]
    exponent -= 0.5 * np.einsum("ij,ij->i", second, second)
    return np.exp(exponent, out=exponent)


def novelty(curve_columns: Array) -> Array:
    """Give the share of a curve's variance that its bumps miss: 0 at a centre, 1 far from all."""
    return np.maximum(1 - np.einsum("ij,ij->i", curve_columns, curve_columns), 0.0)
