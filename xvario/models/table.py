"""Slow correlation functions as piecewise polynomials, accurate to rounding error.

The pieces are even within each octave, so a float's leading bits are its piece's number.
"""

import functools
from collections.abc import Callable

import numpy as np

from xvario.runtime.compiled import kernel
from xvario.runtime.types import Array

_MANTISSA_BITS = 52  # of a float64
_PIECE_BITS = 6  # so an octave has 64 pieces
_POSITION_BITS = _MANTISSA_BITS - _PIECE_BITS  # these give the position within a piece
_TERMS = 7
_TOLERANCE = 2e-14  # a piece with a larger error is left out of the table


def _piece_of(u: float) -> int:
    return int(np.float64(u).view(np.int64)) >> _POSITION_BITS


_FIRST_PIECE = _piece_of(2.0**-24)
_END_PIECE = _piece_of(2.0**12)


def tabulated(rho: Callable[..., Array], shape: tuple[tuple[str, float], ...], u: Array) -> Array:
    """Evaluate ``rho(u, **shape)`` from its table, and by `rho` itself where that has no piece."""
    flat = np.ascontiguousarray(u, dtype=np.float64).ravel()
    result = np.empty(len(flat))
    any_missed = _look_up(_coefficients(rho, shape), flat.view(np.int64), result)
    if any_missed:
        missed = np.flatnonzero(np.isnan(result))
        result[missed] = rho(flat[missed], **dict(shape))
    return result.reshape(u.shape)


@functools.lru_cache(maxsize=64)
def _coefficients(rho: Callable[..., Array], shape: tuple[tuple[str, float], ...]) -> Array:
    """Interpolate `rho` at Chebyshev nodes in each piece, and return coefficients (piece, term).

    The variable runs from -1 to 1 across a piece. Pieces that fail a test at other points get NaN.
    """
    edges = (np.arange(_FIRST_PIECE, _END_PIECE + 1) << _POSITION_BITS).view(np.float64)

    def sample(positions: Array) -> Array:
        return rho(edges[:-1] + np.diff(edges) * (positions[:, None] + 1) / 2, **dict(shape))

    nodes = np.polynomial.chebyshev.chebpts1(_TERMS)
    coefficients = np.linalg.solve(np.vander(nodes), sample(nodes))
    probes = np.array([-1.0, -0.6, 0.2, 1 - 1e-9])  # both ends, and two points between nodes
    errors = np.abs(np.vander(probes, _TERMS) @ coefficients - sample(probes)).max(axis=0)
    return np.where(errors <= _TOLERANCE, coefficients, np.nan).T.copy()


@kernel
def _look_up(coefficients: Array, patterns: Array, result: Array) -> bool:
    """Write ρ into `result` (value,), for floats u that are given by their bit `patterns`.

    `coefficients` is (piece, term), with the highest power first. A value that the table lacks
    becomes NaN. Return whether there is any such value.
    """
    any_missed = False
    for index in range(len(patterns)):
        piece = (patterns[index] >> _POSITION_BITS) - _FIRST_PIECE
        value = 1.0 if patterns[index] == 0 else np.nan
        if 0 <= piece < len(coefficients):
            position_bits = patterns[index] & ((1 << _POSITION_BITS) - 1)
            position = position_bits * 2.0 ** (1 - _POSITION_BITS) - 1  # from -1 to 1
            value = 0.0
            for term in range(_TERMS):
                value = value * position + coefficients[np.uint64(piece), term]
        result[index] = value
        any_missed |= np.isnan(value)
    return any_missed
