"""Cutting a polygon or a line by a lattice: the size and the centroid of its part in each cell.

The outline is cut at every grid line. A line's pieces are its parts. For a polygon, Green's theorem
turns each piece into the area and moments of the strip to its left, so holes and slivers are exact.
Coordinates here are in units of the cell.
"""

from collections.abc import Sequence

import numpy as np

from xvario.runtime.types import Array

_TILE = 16  # cells are listed tile by tile, so that a run of them is compact
# A part smaller than this share of the largest is rounding error.
_NEGLIGIBLE_AREA = 1e-9


def cut_line(vertices: Array, lengths: Array) -> tuple[Array, Array]:
    """Cut a line at the cells' edges, and return its pieces' centres (piece, axis) and lengths.

    `lengths` are those of a cell's two sides.
    """
    tails, heads = _pieces(vertices)
    return (tails + heads) / 2, np.linalg.norm((heads - tails) * lengths, axis=1)


def cut_polygon(rings: Sequence[Array]) -> tuple[Array, Array]:
    """Return the centroid (cell, axis) and the area of a polygon's part in each cell that it meets.

    The first of the closed `rings` is the outer one, and the others are holes.
    """
    corner = np.floor(rings[0].min(axis=0))
    columns, rows = (rings[0].max(axis=0) - corner).astype(int) + 1
    # Both are over (area or either moment, cell). A piece's strip covers a part of its own cell,
    # and the whole width of every cell to the left of that.
    in_own_cell = np.zeros((3, rows * columns))
    in_cells_to_left = np.zeros((3, rows * columns))
    for number, ring in enumerate(rings):
        tails, heads = _pieces(ring - corner)
        cells = np.floor((tails + heads) / 2).clip(0, (columns - 1, rows - 1))
        u0, v0 = (tails - cells).T  # within the cell, from 0 to 1
        u1, v1 = (heads - cells).T
        orientation = np.sign((tails[:, 0] + heads[:, 0]) @ (v1 - v0))  # 1 if anticlockwise
        is_hole = number > 0
        rise = (v1 - v0) * (-orientation if is_hole else orientation)
        # The integrals of 1, u and v over a strip, for each unit of its rise.
        partial_strip = (
            (u0 + u1) / 2,
            (u0 * u0 + u0 * u1 + u1 * u1) / 6,
            (u0 * (2 * v0 + v1) + u1 * (v0 + 2 * v1)) / 6,
        )
        whole_strip = (1.0, 0.5, (v0 + v1) / 2)
        flat_cells = (cells[:, 1] * columns + cells[:, 0]).astype(int)
        for kind in range(3):
            in_own_cell[kind] += np.bincount(flat_cells, partial_strip[kind] * rise, rows * columns)
            in_cells_to_left[kind] += np.bincount(
                flat_cells, whole_strip[kind] * rise, rows * columns
            )
    strips = in_cells_to_left.reshape(3, rows, columns)
    from_here_to_right = strips[..., ::-1].cumsum(axis=-1)[..., ::-1]
    area, *moments = in_own_cell.reshape(strips.shape) + from_here_to_right - strips
    row, column = np.nonzero(area > _NEGLIGIBLE_AREA * area.max())
    by_tile = np.lexsort([column // _TILE, row // _TILE])
    row = row[by_tile]
    column = column[by_tile]
    offsets = (np.array(moments)[:, row, column] / area[row, column]).clip(0, 1)
    return corner + np.column_stack([column, row]) + offsets.T, area[row, column]


def _pieces(vertices: Array) -> tuple[Array, Array]:
    """Cut a path at its vertices and at whole coordinates, and return the ends of each piece.

    A position along the path is the number of a vertex plus the share of the segment after it.
    """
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
    """Count 0, 1, … within each of consecutive runs of these lengths."""
    return np.arange(counts.sum()) - np.repeat(counts.cumsum() - counts, counts)
