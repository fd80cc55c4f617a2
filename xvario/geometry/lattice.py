"""Recognising evenly spaced coordinates beneath their rounding errors."""

from typing import NamedTuple

import numpy as np

from xvario.geometry.space import ROUNDING
from xvario.runtime.types import Array

# Rounding that moves a coordinate by more than this share of the step hides its lattice.
_LARGEST_JITTER = 0.1
# So many values are enough to tell that coordinates have not been through float32.
_PROBED_VALUES = 64


class Lattice(NamedTuple):
    """An evenly spaced axis."""

    values: Array  # the coordinates, moved onto the lattice
    step: float
    slack: float  # the relative uncertainty of the step


def find_lattice(values: Array, period: float | None = None) -> Lattice | None:
    """Find the lattice that a monotonic axis fills without holes, if there is one.

    The values may be off by the rounding of float64 or float32, and may jump by the `period`.
    """
    given = np.asarray(values, dtype=np.float64)
    if len(given) < 2 or not np.isfinite(given).all():
        return None
    axis = given if period is None else np.unwrap(given, period=period)
    span = axis[-1] - axis[0]
    if span == 0:
        return None
    magnitude = np.abs(given).max()
    step = span / (len(axis) - 1)
    even = axis[0] + step * np.arange(len(axis))
    error = np.abs(even - axis).max()
    if error <= ROUNDING * magnitude:
        return Lattice(given, float(step), 0.0)
    if not is_single_precision(given):
        return None
    jitter = 2 * float(np.spacing(np.float32(magnitude)))
    if error > min(jitter, abs(step) * _LARGEST_JITTER):
        return None
    turns = given - axis
    return Lattice(even + turns, float(step), float(jitter / abs(span)))


def is_single_precision(values: Array) -> bool:
    """Tell whether these values have been through float32, whatever their type now."""
    with np.errstate(over="ignore"):
        return bool(np.array_equal(values.astype(np.float32), values, equal_nan=True))


def remove_jitter(values: Array, period: float | None = None) -> tuple[Array, float]:
    """Move float32 coordinates that repeat a lattice onto it; also return its `slack`.

    This makes a grid give the same distances whether it comes as axes or as a list of points.
    """
    values = np.asarray(values, dtype=np.float64)
    if not is_single_precision(values.ravel()[:_PROBED_VALUES]):
        return values, 0.0
    lattice = find_lattice(values.ravel(), period)
    if lattice:
        return lattice.values.reshape(values.shape), lattice.slack
    levels, index = np.unique(values, return_inverse=True)
    lattice = find_lattice(levels)
    if lattice:
        return lattice.values[index].reshape(values.shape), lattice.slack
    return values, 0.0
