"""Boxes along the axes, as arrays that end in (lower or upper corner, axis)."""

import numpy as np

from xvario.runtime.types import Array


def bounding_box(points: Array) -> Array:
    """Find the lower and upper corner of points over (point, axis), ignoring NaN.

    Without points the box is inside out, and so infinitely far from all others.
    """
    lower = [np.fmin.reduce(column, initial=np.inf) for column in points.T]
    upper = [np.fmax.reduce(column, initial=-np.inf) for column in points.T]
    return np.array([lower, upper])


def box_gaps(first: Array, second: Array) -> Array:
    """Return the gap between two boxes along each axis, which is 0 where they overlap."""
    apart = np.maximum(first[..., 0, :] - second[..., 1, :], second[..., 0, :] - first[..., 1, :])
    return np.maximum(apart, 0.0)


def enclosing_box(boxes: Array) -> Array:
    """Return the smallest box that holds all these boxes."""
    boxes = boxes.reshape(-1, *boxes.shape[-2:])
    return np.array([boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0)])
