"""Recognising evenly spaced coordinates beneath their rounding errors."""

from typing import NamedTuple

import numpy as np

from xvario.geometry.space import ROUNDING
from xvario.runtime.types import Array


class Lattice(NamedTuple):
    values: Array  # the coordinates, moved onto the lattice
    step: float
    slack: float  # the relative uncertainty of the step


def find_lattice(values: Array, period: float | None = None) -> Lattice | None:
    """The lattice that a monotonic axis fills without holes, if there is one."""
    given = np.asarray(values, dtype=np.float64)
    if len(given) < 2 or not np.isfinite(given).all():
        return None
    axis = given if period is None else np.unwrap(given, period=period)
    span, size = axis[-1] - axis[0], np.abs(given).max()
    step = span / (len(axis) - 1)
    even = axis[0] + step * np.arange(len(axis))
    error = np.abs(even - axis).max()
    if step != 0 and error <= ROUNDING * size:
        return Lattice(given, float(step), 0.0)
    if not is_single_precision(given):
        return None
    jitter = 2 * float(np.spacing(np.float32(size)))
    if error > min(jitter, abs(step) / 10) or step == 0:
        return None
    return Lattice(even + (given - axis), float(step), float(jitter / abs(span)))


def is_single_precision(values: Array) -> bool:
    """Whether these values have been through float32, whatever their type now."""
    with np.errstate(over="ignore"):
        return bool(np.array_equal(values.astype(np.float32), values, equal_nan=True))


def remove_jitter(values: Array, period: float | None = None) -> tuple[Array, float]:
    """Move float32 coordinates that repeat a lattice onto it; also return its `slack`.

    This makes a grid give the same distances whether it comes as axes or as a list of points.
    """
    values = np.asarray(values, dtype=np.float64)
    if not is_single_precision(values.ravel()[:64]):
        return values, 0.0
    if lattice := find_lattice(values.ravel(), period):
        return lattice.values.reshape(values.shape), lattice.slack
    levels, index = np.unique(values, return_inverse=True)
    if lattice := find_lattice(levels):
        return lattice.values[index].reshape(values.shape), lattice.slack
    return values, 0.0
