"""Randomness as a pure function of a seed and a position, so that chunks cannot change it."""

import secrets

import numpy as np
import scipy

from xvario.runtime.errors import whole_number
from xvario.runtime.types import Array, Numeric


def resolve_seed(seed: int | None) -> int:
    """The given seed, or a fresh one that can be recorded."""
    if seed is None:
        return secrets.randbits(53)
    if whole_number("seed", seed, 0) >= 2**63:
        raise ValueError(f"seed={seed} is too large. Use a number below 2**63.")
    return int(seed)


def mix(*keys: Numeric) -> Array:
    """Hash integers, broadcast against each other, with the SplitMix64 finaliser."""
    state = np.zeros((), np.uint64)
    with np.errstate(over="ignore"):
        for key in keys:
            state = (state ^ np.asarray(key).astype(np.uint64)) + np.uint64(0x9E3779B97F4A7C15)
            state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
            state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
            state = state ^ (state >> np.uint64(31))
    return state


def uniform(*keys: Numeric) -> Array:
    """Numbers strictly between 0 and 1."""
    return ((mix(*keys) >> np.uint64(12)) + 0.5) * 2.0**-52


def normal(*keys: Numeric) -> Array:
    return scipy.special.ndtri(uniform(*keys))
