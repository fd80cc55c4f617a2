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

# The density q is an equal mixture of this many Gaussian spectra. Their scales run geometrically
# from the shortest axis of any ellipsoid to the longest.
_SCALE_COUNT = 8

# This bounds the memory of the tables over (point, wave).
_POINTS_AT_ONCE = 256

# A wave that is damped by exp(-50) adds nothing, and the floor keeps exp from underflowing.
_LOWEST_EXPONENT = -50.0


class Modulation(NamedTuple):
    """What sets the amplitude of each wave at each place."""

    structure: CovarianceModel
    frequency: Array  # (axis, wave): η, in the coordinates of the ellipsoids
    density: Array  # (wave,): q(η), without the factor (4π)^(-ndim / 2) that f has too
    rates: Array  # (wave,): ξ


def draw_modulation(
    structure: CovarianceModel, rates: Array, normals: Array, picks: Array
) -> Modulation:
    """Draw each wave's frequency η from the density q, and evaluate q there.

    `rates` (wave,) are the waves' ξ. `picks` (wave,) are uniform numbers that choose one Gaussian
    spectrum of the mixture, and `normals` (axis, wave) are standard normal.
    """
    shortest, longest = extremes(structure.scale)
    if structure.anisotropy:
        smallest_ratio, _ = extremes(structure.anisotropy.ratio)
        shortest = shortest * smallest_ratio
    scales = np.geomspace(shortest, longest, _SCALE_COUNT)
    picked_scales = scales[(picks * _SCALE_COUNT).astype(int)]
    frequency = normals * np.sqrt(2) / picked_scales

    ndim = len(normals)
    squared_lengths = (frequency**2).sum(axis=0)
    spectra = scales[:, None] ** ndim * np.exp(-np.outer(scales**2, squared_lengths) / 4)
    return Modulation(structure, frequency, spectra.mean(axis=0), rates)


def sum_local_waves(
    modulation: Modulation,
    ruler: Ruler,
    points: Array,
    frequency: Array,
    phase: Array,
    amplitude: Array,
) -> Array:
    """Add up the waves at `points` (point, column), each weighted by √(fs / q) at the point s.

    The columns of space come first, and `modulation` has their frequencies. `frequency`
    (column, wave) is for the columns after them, such as time.
    """
    ndim = ruler.ndim
    eta = modulation.frequency
    eta_squared = (eta**2).sum(axis=0)
    cycles_in_space = eta * np.sqrt(modulation.rates) / (2 * np.pi)
    cycles = np.vstack([cycles_in_space, frequency])
    amplitude = amplitude / np.sqrt(modulation.density)

    # Each point's ellipsoid is Σ = scale² I - v vᵀ, with v along its minor axis.
    rows = ellipsoids(modulation.structure, ruler, points)
    centres = rows[:, :ndim]
    minor_axes = rows[:, ndim : 2 * ndim]
    scale_squared, _, normalisation = rows[:, 2 * ndim :].T
    positions = np.hstack([centres, points[:, ndim:]])

    totals = np.empty(len(points))
    for start in range(0, len(points), _POINTS_AT_ONCE):
        batch = slice(start, start + _POINTS_AT_ONCE)
        eta_sigma_eta = np.outer(scale_squared[batch], eta_squared) - (minor_axes[batch] @ eta) ** 2
        damping = np.exp(np.maximum(eta_sigma_eta / -8, _LOWEST_EXPONENT))
        waves = wave_table(positions[batch], cycles, phase, amplitude)
        totals[batch] = np.einsum("pw,pw->p", damping, waves)
    return totals * normalisation
