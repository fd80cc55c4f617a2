"""Knots: nodes of the sparse factor that have no observation, in the gaps between the sites.

A target deep in a gap depends on the whole rim of the gap, which is far more than a few sites. So
lattices of ever smaller cells are laid over the sites, and empty cells near crowded ones get a
knot. Knots are thus about as far apart as they are from the sites. They carry what the rim says
inwards, and outwards beyond the domain, and depend on no target.
"""

from dataclasses import dataclass

import numpy as np

from xvario.kriging.neighbors.search import SearchRule
from xvario.runtime.types import Array

_RINGS = 2  # of cells about a crowded one; more gained nothing against a dense solve
_CROWDED = 4  # sites in a cell; among sparser ones, an empty cell is chance and no gap
_MOST_CELLS = 2**62  # of a lattice, so that an integer can number them


def knots_about(rule: SearchRule, points: Array) -> Array:
    """Place knots about distinct sites, over (knot, axis).

    Cells are cubes in the coordinates of the search. No finer lattice is laid once the knots
    outnumber the sites.
    """
    coordinates = rule.coordinates(points)
    corner = coordinates.min(axis=0)
    # The first lattice has all sites in one cell, and its rings reach well beyond them.
    lattice = _CellNumbering(corner=corner, side=2 * (coordinates - corner).max(), cells_across=1)
    levels = [points[:0]]
    while lattice.can_be_numbered and sum(map(len, levels)) < len(points):
        occupied, counts = np.unique(lattice.cells(coordinates), return_counts=True)
        crowded = occupied[counts >= _CROWDED]
        if not len(crowded):
            break
        empty = np.setdiff1d(lattice.about(crowded), occupied, assume_unique=True)
        levels.append(_in_space(rule, lattice.centres(empty), lattice.side / 2))
        lattice = lattice.halved()
    return np.concatenate(levels)


def _in_space(rule: SearchRule, centres: Array, longest_move: float) -> Array:
    """Turn centres of cells into points. On the sphere, only those near its surface are kept."""
    ruler = rule.ruler
    points = ruler.space.embed(ruler.coordinates(centres @ rule.unstretching().T)) - ruler.origin
    moves = np.linalg.norm(rule.coordinates(points) - centres, axis=1)
    return points[moves < longest_move]


@dataclass(frozen=True, eq=False, kw_only=True)
class _CellNumbering:
    """Numbers the cubic cells that cover the sites, and the rings of cells about them."""

    corner: Array
    side: float
    cells_across: int  # without the rings

    def halved(self) -> "_CellNumbering":
        return _CellNumbering(
            corner=self.corner, side=self.side / 2, cells_across=2 * self.cells_across
        )

    @property
    def _shape(self) -> tuple[int, ...]:
        return (self.cells_across + 2 * _RINGS,) * len(self.corner)

    @property
    def can_be_numbered(self) -> bool:
        return self._shape[0] ** len(self.corner) < _MOST_CELLS

    @property
    def _strides(self) -> Array:
        return self._shape[0] ** np.arange(len(self.corner))[::-1]

    def cells(self, coordinates: Array) -> Array:
        """Return the number of the cell that each place lies in."""
        indices = ((coordinates - self.corner) / self.side).astype(np.int64)
        return (indices + _RINGS) @ self._strides

    def centres(self, cells: Array) -> Array:
        indices = np.column_stack(np.unravel_index(cells, self._shape))
        return self.corner + (indices - _RINGS + 0.5) * self.side

    def about(self, cells: Array) -> Array:
        """List the cells within the rings of any of these."""
        steps = np.arange(-_RINGS, _RINGS + 1)
        for stride in self._strides:  # one axis at a time, which keeps the lists short
            cells = np.unique(cells[:, None] + stride * steps)
        return cells
