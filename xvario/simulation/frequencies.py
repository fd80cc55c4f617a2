"""Random frequencies from the spectrum of one structure, by stratified sampling.

A frequency is a length times a direction. The length is found by inverting the radial spectrum at
a tail probability: the share of the variance that lies at higher wavenumbers. The range (0, 1) of
these probabilities is cut into strata, and each stratum gets one wave.
"""

import functools
from dataclasses import dataclass, field

import numpy as np
import scipy

from xvario.models.family import CovarianceModel
from xvario.runtime import hashing
from xvario.runtime.types import Array, Attrs

# Spectra are tabulated at these logits of the tail probability, which runs from 1e-7 to 1 - 1e-7.
LOGITS = np.linspace(-16, 16, 1601)

# This share of the strata is spaced evenly in the logarithm of the tail probability, down to about
# `_FAINTEST_TAIL`. The others are spaced evenly in the probability itself.
_SHARE_IN_TAIL = 0.6
_FAINTEST_TAIL = 1e-4

# For unit scale. The limits keep the logarithm of a wavenumber finite.
_WAVENUMBER_LIMITS = (1e-12, 1e8)

# The multiples of these steps, modulo 1, fill the unit interval and the unit square evenly. They
# are 1/φ for the golden ratio φ, and 1/p and 1/p² for the plastic number p.
_GOLDEN_STEP = 0.618033988749895
_PLASTIC_STEPS = (0.754877666246693, 0.569840290998053)


@dataclass
class Dice:
    """A source of random numbers for `count` waves, fixed by `key` alone.

    Each throw hashes the key with the number of throws so far. So the order of the throws is part
    of what a seed means: a change to it changes every seeded field.
    """

    key: Array
    count: int
    throws: int = field(default=0, init=False)

    def next_key(self) -> Array:
        """Throw once, and return a fresh key to hash positions with."""
        self.throws += 1
        return hashing.mix(self.key, self.throws)

    def uniform(self, rows: int) -> Array:
        """Throw once, and return uniform numbers in (0, 1), over (row, wave)."""
        keys = self.next_key() + np.arange(rows * self.count, dtype=np.uint64)
        return hashing.uniform(keys).reshape(rows, -1)

    def normal(self, rows: int) -> Array:
        """Throw once, and return standard normal numbers, over (row, wave)."""
        return scipy.special.ndtri(self.uniform(rows))


def draw_stratified_tails(dice: Dice) -> tuple[Array, Array]:
    """Draw a tail probability in each stratum, and return them with the strata's widths.

    A stratum's width is its share of the variance.
    """
    edges = _strata_edges(dice.count)
    widths = np.diff(edges)
    return edges[:-1] + widths * dice.uniform(1)[0], widths


def draw_shuffled_tails(dice: Dice) -> Array:
    """Draw a tail probability in each of equally wide strata, in a random order."""
    strata = dice.uniform(1)[0].argsort()
    within_stratum = dice.uniform(1)[0]
    return (strata + within_stratum) / dice.count


@functools.cache
def _strata_edges(count: int) -> Array:
    """Cut the tail probabilities into strata that give each octave its share of the waves.

    With equally likely strata, a few strong waves would carry all the fine detail of a rough
    field, and show as stripes.
    """
    tails = np.append(0.0, np.geomspace(1e-3 * _FAINTEST_TAIL, 1, 4000))
    share_of_octaves = np.log1p(tails / _FAINTEST_TAIL) / np.log1p(1 / _FAINTEST_TAIL)
    share_of_waves = (1 - _SHARE_IN_TAIL) * tails + _SHARE_IN_TAIL * share_of_octaves
    return np.interp(np.linspace(0, 1, count + 1), share_of_waves, tails)


def draw_frequencies(structure: CovarianceModel, axes: Array, tails: Array, dice: Dice) -> Array:
    """Draw a frequency for each tail probability, in cycles per unit, over (column, wave).

    `axes` (axis, column) maps a position to the coordinates in which the structure is isotropic.
    """
    ndim = len(axes)
    shape = tuple((name, float(value)) for name, value in structure._shape.items())
    table = _log_wavenumbers(type(structure), shape, ndim)  # type: ignore[arg-type]
    wavenumbers = np.exp(np.interp(scipy.special.logit(tails), LOGITS, table))
    cycles = wavenumbers / (2 * np.pi * structure.scale)
    return axes.T @ _draw_directions(dice, ndim) * cycles


@functools.lru_cache(maxsize=256)
def _log_wavenumbers(
    family: type[CovarianceModel], shape: tuple[tuple[str, float], ...], ndim: int
) -> Array:
    """Tabulate at `LOGITS` the log wavenumber of a family, with unit scale and this shape."""
    arguments: Attrs = {"scale": 1.0, **dict(shape)}
    unit_model = family(**arguments)
    wavenumbers = unit_model._wavenumber(scipy.special.expit(LOGITS), ndim)
    return np.log(np.clip(wavenumbers, *_WAVENUMBER_LIMITS))


def _draw_directions(dice: Dice, ndim: int) -> Array:
    """Draw a uniformly distributed unit vector for each wave, over (axis, wave).

    In two and three dimensions they follow a low-discrepancy sequence from a random start, so that
    the waves of any few neighbouring strata point all ways. Half of the circle or the sphere is
    enough, since a wave and its opposite are the same.
    """
    waves = np.arange(dice.count)
    if ndim == 2:
        start = dice.uniform(1)[0, 0]
        angle = np.pi * ((start + waves * _GOLDEN_STEP) % 1)
        return np.array([np.cos(angle), np.sin(angle)])
    if ndim == 3:
        starts = dice.uniform(2)[:, :1]
        turn, height = (starts + np.outer(_PLASTIC_STEPS, waves)) % 1
        angle = 2 * np.pi * turn
        radius = np.sqrt(1 - height**2)
        return np.array([radius * np.cos(angle), radius * np.sin(angle), height])
    normals = dice.normal(ndim)
    return normals / np.linalg.norm(normals, axis=0)
