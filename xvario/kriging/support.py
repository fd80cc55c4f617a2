"""The points that stand for a block, and the variance of their average."""

from collections.abc import Sequence

import numpy as np

from xvario.geometry.separation import Pairs
from xvario.geometry.space import Frame, as_rows
from xvario.kriging.graph.gathering import Embedding
from xvario.kriging.solvers.system import System
from xvario.runtime.types import Array, Numeric


def block_offsets(sides: Sequence[float], points: int | None) -> Array:
    """The centres of equal parts of a block, over (point, coordinate)."""
    points = points or (64 if len(sides) == 1 else 4)
    shares = (np.arange(points) + 0.5) / points - 0.5
    return as_rows(np.meshgrid(*(side * shares for side in sides), indexing="ij"))


def displaced(
    frame: Frame, coordinates: Sequence[Numeric], offsets: Array, index: int
) -> list[Numeric]:
    """The coordinates of one point of each block. On the sphere the parts have equal areas."""
    moved = [axis + shift for axis, shift in zip(coordinates, offsets[index], strict=False)]
    if frame.geographic and np.ptp(offsets[:, 1]):
        rows = len(np.unique(offsets[:, 1]))
        side = np.ptp(offsets[:, 1]) * rows / (rows - 1)
        south, north = (
            np.sin(np.radians((coordinates[1] + s * side).clip(-90, 90))) for s in (-0.5, 0.5)
        )
        moved[1] = np.degrees(np.arcsin(south + (north - south) * (0.5 + offsets[index, 1] / side)))
    return [*moved, *coordinates[len(moved) :]]


def block_points(embedding: Embedding, coordinates: Sequence[Array], offsets: Array) -> Array:
    """Over (point, target, column)."""
    moved = (
        displaced(embedding.frame, coordinates, offsets, index) for index in range(len(offsets))
    )
    return np.stack([embedding.rows(each, coordinates[0].shape) for each in moved])


def block_variances(system: System, support: Array, frame: Frame) -> Array:
    """The same for all targets, except for blocks on the sphere, whose shape follows latitude."""
    heights = (
        support[0, :, 2] if frame.geographic and len(support) > 1 else np.zeros(support.shape[1])
    )
    _, examples, which = np.unique(heights, return_index=True, return_inverse=True)
    points = support[:, examples].swapaxes(0, 1).reshape(-1, support.shape[2])
    size, total = len(support), np.zeros(len(examples))
    rows = np.arange(len(points), dtype=np.int32)
    for shift in range(size):
        columns = rows - rows % size + (rows + shift) % size
        total += (
            system.towards(Pairs(system.space, points, points, (rows, columns)))
            .reshape(-1, size)
            .mean(axis=1)
        )
    return total[which] / size
