"""Slow correlation functions as piecewise polynomials, accurate to rounding error.

The pieces are even within each octave, so a float's leading bits are its piece's number.
"""

import functools
from collections.abc import Callable

import numpy as np

from xvario.runtime.compiled import kernel
from xvario.runtime.types import Array

_PIECE_BITS = 6
_TERMS = 7
_SHIFT = 52 - _PIECE_BITS
_FIRST, _LAST = (int(np.float64(2.0**power).view(np.int64)) >> _SHIFT for power in (-24, 12))
_TOLERANCE = 2e-14


def tabulated(rho: Callable[..., Array], shape: tuple[tuple[str, float], ...], u: Array) -> Array:
    """``rho(u, **shape)``. Where the table is not accurate, or ends, `rho` itself is called."""
    flat = np.ascontiguousarray(u, dtype=np.float64).ravel()
    result = np.empty(len(flat))
    if _look_up(_coefficients(rho, shape), flat.view(np.int64), result):
        missed = np.flatnonzero(np.isnan(result))
        result[missed] = rho(flat[missed], **dict(shape))
    return result.reshape(u.shape)


@functools.lru_cache(maxsize=64)
def _coefficients(rho: Callable[..., Array], shape: tuple[tuple[str, float], ...]) -> Array:
    edges = (np.arange(_FIRST, _LAST + 1) << _SHIFT).view(np.float64)

    def sample(nodes: Array) -> Array:
        return rho(edges[:-1] + np.diff(edges) * (nodes[:, None] + 1) / 2, **dict(shape))

    nodes = np.polynomial.chebyshev.chebpts1(_TERMS)
    coefficients = np.linalg.solve(np.vander(nodes), sample(nodes))
    probes = np.array([-1.0, -0.6, 0.2, 1 - 1e-9])
    errors = np.abs(np.vander(probes, _TERMS) @ coefficients - sample(probes)).max(axis=0)
    return np.where(errors <= _TOLERANCE, coefficients, np.nan).T.copy()


@kernel
def _look_up(coefficients: Array, patterns: Array, result: Array) -> bool:
    """Writes `result` (value,) for floats given as bit `patterns`; NaN where the table has none.

    `coefficients` is (piece, term), highest power first. Returns whether any value is NaN.
    """
    any_missed = False
    for index in range(len(patterns)):
        piece = (patterns[index] >> _SHIFT) - _FIRST
        value = 1.0 if patterns[index] == 0 else np.nan
        if 0 <= piece < len(coefficients):
            x = (patterns[index] & ((1 << _SHIFT) - 1)) * 2.0 ** (1 - _SHIFT) - 1
            value = 0.0
            for term in range(_TERMS):
                value = value * x + coefficients[np.uint64(piece), term]
        result[index] = value
        any_missed |= np.isnan(value)
    return any_missed
