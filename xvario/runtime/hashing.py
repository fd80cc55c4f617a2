"""Makes random numbers from a seed and a position alone, so that chunks cannot change them."""

import secrets

import numpy as np
import scipy
from numpy.typing import ArrayLike

from xvario.runtime.errors import whole_number
from xvario.runtime.types import Array

# The constants of SplitMix64.
_INCREMENT = np.uint64(0x9E3779B97F4A7C15)
_FIRST_MULTIPLIER = np.uint64(0xBF58476D1CE4E5B9)
_SECOND_MULTIPLIER = np.uint64(0x94D049BB133111EB)

_FRACTION_BITS = 52  # a float64 holds one more, for the half that keeps a number off 0 and 1
_SEED_BITS = 53  # so that a fresh seed survives being stored as a float64


def resolve_seed(seed: int | None) -> int:
    """Return the given seed, or draw a fresh one that can be recorded."""
    if seed is None:
        return secrets.randbits(_SEED_BITS)
    if whole_number("seed", seed, 0) >= 2**63:
        raise ValueError(f"seed={seed} is too large. Use a number below 2**63.")
    return int(seed)


def mix(*keys: ArrayLike) -> Array:
    """Hash integers, broadcast against each other, with the SplitMix64 finaliser."""
    state = np.zeros((), np.uint64)
    with np.errstate(over="ignore"):
        for key in keys:
            state = (state ^ np.asarray(key).astype(np.uint64)) + _INCREMENT
            state = (state ^ (state >> np.uint64(30))) * _FIRST_MULTIPLIER
            state = (state ^ (state >> np.uint64(27))) * _SECOND_MULTIPLIER
            state = state ^ (state >> np.uint64(31))
    return state


def uniform(*keys: ArrayLike) -> Array:
    """Hash integers to numbers that are uniform, and strictly between 0 and 1."""
    leading_bits = mix(*keys) >> np.uint64(64 - _FRACTION_BITS)
    return (leading_bits + 0.5) * 2.0**-_FRACTION_BITS


def normal(*keys: ArrayLike) -> Array:
    """Hash integers to standard normal numbers."""
    return scipy.special.ndtri(uniform(*keys))
