"""Cutting a polygon or a line by a lattice: the size and the centroid of its part in each cell.

The outline is cut at every grid line. A line's pieces are its parts. For a polygon, Green's theorem
turns each piece into the area and moments of the strip to its left, so holes and slivers are exact.
Coordinates here are in units of the cell.
"""

from collections.abc import Sequence

import numpy as np

from xvario.runtime.types import Array

_TILE = 16  # cells are listed tile by tile, so that a run of them is compact


def cut_line(vertices: Array, lengths: Array) -> tuple[Array, Array]:
    """The centres (piece, axis) and the lengths of the pieces; `lengths` are those of a cell's
    sides.
    """
    tails, heads = _pieces(vertices)
    return (tails + heads) / 2, np.linalg.norm((heads - tails) * lengths, axis=1)


def cut_polygon(rings: Sequence[Array]) -> tuple[Array, Array]:
    """The centroids (cell, axis) and areas. The first of the closed `rings` is the outer one."""
    corner = np.floor(rings[0].min(axis=0))
    columns, rows = (rings[0].max(axis=0) - corner).astype(int) + 1
    own, left = np.zeros((2, 3, rows * columns))
    for number, ring in enumerate(rings):
        tails, heads = _pieces(ring - corner)
        cells = np.floor((tails + heads) / 2).clip(0, (columns - 1, rows - 1))
        (u0, v0), (u1, v1) = (tails - cells).T, (heads - cells).T
        turning = np.sign((tails[:, 0] + heads[:, 0]) @ (v1 - v0))
        rise = (v1 - v0) * (-turning if number else turning)
        within = (
            (u0 + u1) / 2,
            (u0 * u0 + u0 * u1 + u1 * u1) / 6,
            (u0 * (2 * v0 + v1) + u1 * (v0 + 2 * v1)) / 6,
        )
        flat = (cells[:, 1] * columns + cells[:, 0]).astype(int)
        for kind, whole in enumerate((1.0, 0.5, (v0 + v1) / 2)):
            own[kind] += np.bincount(flat, within[kind] * rise, rows * columns)
            left[kind] += np.bincount(flat, whole * rise, rows * columns)
    left = left.reshape(3, rows, columns)
    area, *moments = own.reshape(left.shape) + left[..., ::-1].cumsum(axis=-1)[..., ::-1] - left
    row, column = np.nonzero(area > 1e-9 * area.max())
    order = np.lexsort([column // _TILE, row // _TILE])
    row, column = row[order], column[order]
    offsets = (np.array(moments)[:, row, column] / area[row, column]).clip(0, 1)
    return corner + np.column_stack([column, row]) + offsets.T, area[row, column]


def _pieces(vertices: Array) -> tuple[Array, Array]:
    """The two ends of each piece of a path, cut at its vertices and at whole coordinates."""
    numbers = np.arange(len(vertices), dtype=np.float64)
    cuts = [numbers]
    for axis in vertices.T:
        cells = np.floor(axis)
        counts = np.abs(np.diff(cells)).astype(int)
        segment = np.repeat(np.arange(len(counts)), counts)
        lines = np.minimum(cells[:-1], cells[1:])[segment] + 1 + ranks_within(counts)
        cuts.append(segment + (lines - axis[segment]) / np.diff(axis)[segment])
    along = np.unique(np.concatenate(cuts))
    points = np.column_stack([np.interp(along, numbers, axis) for axis in vertices.T])
    return points[:-1], points[1:]


def ranks_within(counts: Array) -> Array:
    """0, 1, … within each of consecutive runs of these lengths."""
    return np.arange(counts.sum()) - np.repeat(counts.cumsum() - counts, counts)
