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

_PERIODS = 30  # of the Bessel function before the taper sets in, for the distribution
_DENSITY_PERIODS = 150


def _panels(edges: Array, order: int = 8) -> tuple[Array, Array]:
    nodes, weights = np.polynomial.legendre.leggauss(order)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (nodes + 1)).ravel(), (half * weights).ravel()


def _graded(length: float, panels: int) -> tuple[Array, Array]:
    """Quadrature on [0, length]: even panels, and ever finer ones towards 0."""
    even = np.linspace(0, length, panels + 1)[4:]
    return _panels(np.r_[0.0, np.geomspace(1e-12 * length, even[0], 100)[:-1], even])


def density(rho: Correlation, support: float, k: Array, ndim: int) -> Array:
    """(2π)^-d times the Fourier transform of `rho`, which is negligible beyond `support`."""
    result = np.empty(k.shape)
    surface = 2 * np.pi ** (ndim / 2) / scipy.special.gamma(ndim / 2)
    for index, wavenumber in np.ndenumerate(k):
        taper = 2 * np.pi * _DENSITY_PERIODS / wavenumber if wavenumber else np.inf
        r, weights = _graded(min(support, 1.6 * taper), 8 * _DENSITY_PERIODS)
        waves = scipy.special.hyp0f1(ndim / 2, -((wavenumber * r) ** 2) / 4)
        result[index] = weights @ (rho(r) * waves * r ** (ndim - 1) * np.exp(-((r / taper) ** 8)))
    return np.maximum(result * surface / (2 * np.pi) ** ndim, 0.0)


@functools.cache
def _tail_quadrature(ndim: int) -> tuple[Array, Array]:
    taper = 2 * np.pi * _PERIODS
    x, weights = _graded(5.5 * taper, 11 * _PERIODS)
    weights *= x ** (ndim / 2 - 1) * scipy.special.jv(ndim / 2, x) * np.exp(-((x / taper) ** 2))
    return x, weights / weights.sum()


def wavenumber(rho: Correlation, tail: Array, ndim: int) -> Array:
    """Invert the share of the variance that lies at longer wavenumbers.

    The taper blurs the spectrum by about one percent of the wavenumber, and keeps it positive.
    """
    k = np.geomspace(1e8, 1e-6, 560)
    x, weights = _tail_quadrature(ndim)
    tails = np.maximum.accumulate(np.clip((1 - rho(x / k[:, None])) @ weights, 1e-15, 1 - 1e-15))
    return np.exp(np.interp(scipy.special.logit(tail), scipy.special.logit(tails), np.log(k)))
