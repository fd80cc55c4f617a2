"""Spectra of any correlation function, by Hankel transforms with a smooth taper.

In d dimensions an isotropic correlation has the spectral density (Müller et al. 2022)

    S(k) = (2π)^(-d/2) k^(1 - d/2) ∫ ρ(r) r^(d/2) J_(d/2 - 1)(k r) dr.

The integrand oscillates and may fall slowly, so it is tapered after many periods.
"""

import functools
from collections.abc import Callable

import numpy as np
import scipy

from xvario.runtime.types import Array

Correlation = Callable[[Array], Array]

# How many periods of the Bessel function pass before the taper sets in.
_TAIL_PERIODS = 30
_DENSITY_PERIODS = 150

# Each integral ends at this many lengths of its taper, where that is below 1e-13.
_TAIL_END = 5.5  # the taper is exp(-x²)
_DENSITY_END = 1.6  # the taper is exp(-x⁸)

_NODES_PER_PANEL = 8
_REPLACED_PANELS = 4  # the first even panels, which give way to finer ones
_FINE_PANELS = 100
_FINEST_PANEL = 1e-12  # of the whole length

_LEAST_SHARE = 1e-15  # keeps the logit of a share finite


def _gauss_legendre(edges: Array) -> tuple[Array, Array]:
    """Return the nodes and weights of a Gauss-Legendre rule on each panel between `edges`."""
    nodes, weights = np.polynomial.legendre.leggauss(_NODES_PER_PANEL)
    half_widths = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half_widths * (nodes + 1)).ravel(), (half_widths * weights).ravel()


def _graded_quadrature(length: float, panels: int) -> tuple[Array, Array]:
    """Return nodes and weights on [0, length]: even panels, and ever finer ones towards 0.

    The fine ones resolve the cusp that a rough correlation has at the origin.
    """
    even_edges = np.linspace(0, length, panels + 1)[_REPLACED_PANELS:]
    fine_edges = np.geomspace(_FINEST_PANEL * length, even_edges[0], _FINE_PANELS)[:-1]
    return _gauss_legendre(np.r_[0.0, fine_edges, even_edges])


def density(rho: Correlation, support: float, k: Array, ndim: int) -> Array:
    """Compute S(k), which is (2π)^-d times the Fourier transform of `rho`.

    `rho` must be negligible beyond the distance `support`.
    """
    integrals = np.empty(k.shape)
    for index, wavenumber in np.ndenumerate(k):
        taper_length = 2 * np.pi * _DENSITY_PERIODS / wavenumber if wavenumber else np.inf
        length = min(support, _DENSITY_END * taper_length)
        r, weights = _graded_quadrature(length, 8 * _DENSITY_PERIODS)
        taper = np.exp(-((r / taper_length) ** 8))
        # This is the mean of a plane wave over all directions: the Bessel term, scaled to 1 at 0.
        mean_wave = scipy.special.hyp0f1(ndim / 2, -((wavenumber * r) ** 2) / 4)
        integrals[index] = weights @ (rho(r) * mean_wave * r ** (ndim - 1) * taper)
    sphere_surface = 2 * np.pi ** (ndim / 2) / scipy.special.gamma(ndim / 2)
    return np.maximum(integrals * sphere_surface / (2 * np.pi) ** ndim, 0.0)


@functools.cache
def _tail_quadrature(ndim: int) -> tuple[Array, Array]:
    """Return nodes x and weights w for the share of the variance above a wavenumber k.

    That share is Σ w (1 - ρ(x / k)), with w proportional to x^(d/2 - 1) J_(d/2)(x), tapered.
    """
    taper_length = 2 * np.pi * _TAIL_PERIODS
    panels = round(2 * _TAIL_END * _TAIL_PERIODS)  # two for each period
    x, weights = _graded_quadrature(_TAIL_END * taper_length, panels)
    taper = np.exp(-((x / taper_length) ** 2))
    weights *= x ** (ndim / 2 - 1) * scipy.special.jv(ndim / 2, x) * taper
    return x, weights / weights.sum()


def wavenumber(rho: Correlation, tail: Array, ndim: int) -> Array:
    """Find the wavenumbers above which lie the shares `tail` of the variance.

    The shares are tabulated over many decades of wavenumbers, and that table is inverted. The taper
    blurs the spectrum by about one percent of the wavenumber, and keeps it positive.
    """
    falling_wavenumbers = np.geomspace(1e8, 1e-6, 560)
    x, weights = _tail_quadrature(ndim)
    shares = (1 - rho(x / falling_wavenumbers[:, None])) @ weights
    rising_shares = np.maximum.accumulate(np.clip(shares, _LEAST_SHARE, 1 - _LEAST_SHARE))
    logit = scipy.special.logit
    return np.exp(np.interp(logit(tail), logit(rising_shares), np.log(falling_wavenumbers)))
