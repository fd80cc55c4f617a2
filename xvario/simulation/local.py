"""Waves for a covariance that changes from place to place (Emery and Arroyo 2018).

For the Gaussian model, Σ has the spectrum f(η) ∝ |Σ|^½ exp(-ηᵀΣη / 4). Waves whose amplitude at s
is √fs then have the covariance ∫ √(fs ft) cos(η · (s - t)) dη, which is that of
`models.nonstationary`. All places share their waves: η is drawn from a density q that covers every
ellipsoid, and weighted by √(fs / q). The other families are mixtures of Gaussian models exp(-ξ u²),
so each wave draws a ξ too, and has the frequency √ξ η.
"""

from typing import NamedTuple

import numpy as np

from xvario.geometry.separation import Ruler
from xvario.models.family import CovarianceModel
from xvario.models.fields import extremes
from xvario.models.nonstationary import ellipsoids
from xvario.runtime.types import Array
from xvario.simulation.synthesis import wave_table

_SCALES = 8  # the Gaussian spectra that q is a mixture of
_POINTS_AT_ONCE = 256


class Modulation(NamedTuple):
    """What sets the amplitude of each wave at each place."""

    structure: CovarianceModel
    frequency: Array  # (axis, wave): η, in the coordinates of the ellipsoids
    density: Array  # (wave,): q(η), without the factor (4π)^(-ndim / 2) that f has too
    rates: Array  # (wave,): ξ


def draw_modulation(
    structure: CovarianceModel, rates: Array, normals: Array, picks: Array
) -> Modulation:
    """From standard `normals` (axis, wave), and uniform `picks` (wave,) of a scale."""
    anisotropy, (least, most) = structure.anisotropy, extremes(structure.scale)
    scales = np.geomspace(
        least * (extremes(anisotropy.ratio)[0] if anisotropy else 1.0), most, _SCALES
    )
    frequency = normals * np.sqrt(2) / scales[(picks * _SCALES).astype(int)]
    squares = (frequency**2).sum(axis=0)
    density = (scales[:, None] ** len(normals) * np.exp(-np.outer(scales**2, squares) / 4)).mean(
        axis=0
    )
    return Modulation(structure, frequency, density, rates)


def sum_local_waves(
    modulation: Modulation,
    ruler: Ruler,
    points: Array,
    frequency: Array,
    phase: Array,
    amplitude: Array,
) -> Array:
    """`points` are (place, column). `frequency` is that along the columns after those of space."""
    ndim, eta = ruler.ndim, modulation.frequency
    cycles = np.vstack([eta * np.sqrt(modulation.rates) / (2 * np.pi), frequency])
    squares, amplitude = (eta**2).sum(axis=0), amplitude / np.sqrt(modulation.density)
    rows, result = ellipsoids(modulation.structure, ruler, points), np.empty(len(points))
    centres, minors, (square, _, norm) = rows[:, :ndim], rows[:, ndim:-3], rows[:, -3:].T
    places = np.hstack([centres, points[:, ndim:]])
    for run in (
        slice(first, first + _POINTS_AT_ONCE) for first in range(0, len(points), _POINTS_AT_ONCE)
    ):
        exponent = (minors[run] @ eta) ** 2 - np.outer(square[run], squares)
        waves = wave_table(places[run], cycles, phase, amplitude)
        result[run] = np.einsum("pw,pw->p", np.exp(np.maximum(exponent / 8, -50.0)), waves)
    return result * norm
