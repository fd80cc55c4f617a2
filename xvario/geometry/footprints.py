"""Supports that differ from place to place: polygons, lines, and the cells of a grid.

To the search and the solvers such a place is one point, its anchor. Its footprint is the set of
weighted nodes that the anchor stands for, and whatever is linear in the field is averaged over
them.
"""

import hashlib
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, Protocol, cast

import numpy as np
import scipy

from xvario.geometry import raster, sphere
from xvario.geometry.space import Space
from xvario.runtime.errors import require
from xvario.runtime.types import Array, Attrs, SameArray

if TYPE_CHECKING:
    from shapely import Geometry

# One part of a shape is cut into at most about so many cells along each axis, to bound memory.
_MOST_CELLS_ACROSS = 1500


class Nodes(NamedTuple):
    """The nodes of several places, one place after another. Each place's weights sum to one."""

    points: Array  # (node, column)
    weights: Array  # (node,)
    counts: Array  # (place,)

    def take(self, places: Array) -> "Nodes":
        """Select the nodes of some places, in that order."""
        counts = self.counts[places]
        starts = (self.counts.cumsum() - self.counts)[places]
        rows = np.repeat(starts, counts) + raster.ranks_within(counts)
        return Nodes(self.points[rows], self.weights[rows], counts)


class Footprints(Protocol):
    """Knows the nodes that each anchor stands for."""

    @property
    def may_outgrow_neighborhood(self) -> bool:
        """Tell whether a place can reach beyond the observations that are nearest its anchor."""

    def centres_of(self, coordinates: Sequence[Array]) -> list[Array]:
        """Return where point targets seek their neighbours among observations of this support.

        Targets that tile a footprint must share their neighbours, to average back to its value.
        """

    def about(self, anchors: Array) -> Nodes:
        """Return the nodes of anchors over (place, coordinate), in the same coordinates."""

    def is_extended(self, anchors: Array) -> Array:
        """Tell for each anchor whether its place is more than a point."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Outlines:
    """Shapely geometries, each with its anchor and the side of the cells that cut it."""

    space: Space
    shapes: Array
    anchors: Array
    spacings: Array

    def __getstate__(self) -> Attrs:
        """Pickle the fields without the caches, so that dask's token does not depend on use."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached_property
    def fingerprint(self) -> bytes:
        """Give a hash of the shapes and of how finely they are cut."""
        outlines = b"".join(require("shapely", "shapes").to_wkb(self.shapes))
        return hashlib.sha256(outlines + self.spacings.tobytes()).digest()

    @cached_property
    def extent(self) -> float:
        """Give the longest chord from an anchor to one of its nodes."""
        nodes = self.about(self.anchors)
        anchors = self.space.embed(list(self.anchors.T)).repeat(nodes.counts, axis=0)
        offsets = self.space.embed(list(nodes.points.T)) - anchors
        return float(np.linalg.norm(offsets, axis=1).max())

    @cached_property
    def _tree(self) -> "scipy.spatial.KDTree":
        return scipy.spatial.KDTree(self.space.embed(list(self.anchors.T)))

    @cached_property
    def _cut(self) -> dict[int, tuple[Array, Array]]:
        """Give the nodes and weights of the shapes that have been cut so far, by their number."""
        return {}

    def numbers(self, anchors: Array) -> Array:
        """Find the shape that each anchor belongs to, as the one with the nearest anchor."""
        _, numbers = self._tree.query(np.nan_to_num(self.space.embed(list(anchors.T))))
        return np.asarray(numbers)

    @property
    def may_outgrow_neighborhood(self) -> bool:
        return True

    def centres_of(self, coordinates: Sequence[Array]) -> list[Array]:
        return list(coordinates)

    def is_extended(self, anchors: Array) -> Array:
        return self.spacings[self.numbers(anchors)] > 0

    def about(self, anchors: Array) -> Nodes:
        points = []
        weights = []
        for anchor, number in zip(anchors, self.numbers(anchors).tolist(), strict=True):
            if np.isnan(anchor).any() or not self.spacings[number]:
                points.append(anchor[None])
                weights.append(np.ones(1))
                continue
            if number not in self._cut:
                self._cut[number] = self._discretise(number)
            shape_points, shape_weights = self._cut[number]
            points.append(shape_points)
            weights.append(shape_weights)
        counts = np.array([len(shape_weights) for shape_weights in weights])
        return Nodes(np.concatenate(points), np.concatenate(weights), counts)

    def _discretise(self, number: int) -> tuple[Array, Array]:
        """Cut a shape by a lattice, and return the centroids of its pieces and their shares of it.

        The steps are rounded down to powers of √2. Shapes of about one size then share their
        lattice, so that their errors cancel where they overlap.
        """
        shapely = require("shapely", "shapes")
        shape = self.shapes[number]
        north = shape.centroid.y
        units_per_length = np.array(self.space.spacings([(0, 0), (north, north)], 1.0))
        points = []
        weights = []
        for part in parts_of(shape):
            sides = np.ptp(np.reshape(part.bounds, (2, 2)), axis=0)
            wanted = np.maximum(
                self.spacings[number] * units_per_length, sides / _MOST_CELLS_ACROSS
            )
            steps = 2 ** (np.floor(2 * np.log2(wanted)) / 2)
            if shapely.get_dimensions(part) == 2:
                rings = [shapely.get_coordinates(ring) / steps for ring in shapely.get_rings(part)]
                centres, sizes = raster.cut_polygon(rings)
                sizes = sizes * steps.prod() * self.space.breadth(centres[:, 1] * steps[1])
            else:
                vertices = shapely.get_coordinates(part) / steps
                centres, sizes = _merged_by_cell(
                    *raster.cut_line(vertices, steps / units_per_length)
                )
            points.append(centres * steps)
            weights.append(sizes)
        all_weights = np.concatenate(weights)
        return np.concatenate(points), all_weights / all_weights.sum()


def parts_of(shape: "Geometry") -> Array:
    """Return the simple parts of a geometry that have its full dimension."""
    shapely = require("shapely", "shapes")
    parts = shapely.get_parts(shapely.get_parts(shape))  # a collection may hold multi-part shapes
    has_full_dimension = shapely.get_dimensions(parts) == shapely.get_dimensions(shape)
    return parts[has_full_dimension & ~shapely.is_empty(parts)]


def _merged_by_cell(centres: Array, sizes: Array) -> tuple[Array, Array]:
    """Merge a line's consecutive pieces in one cell, of which a detailed line has many."""
    centres = centres[sizes > 0]
    sizes = sizes[sizes > 0]
    enters_cell = np.r_[True, np.diff(np.floor(centres), axis=0).any(axis=1)]
    starts = np.flatnonzero(enters_cell)
    totals = np.add.reduceat(sizes, starts)
    return np.add.reduceat(centres * sizes[:, None], starts) / totals[:, None], totals


@dataclass(frozen=True, kw_only=True)
class GridCells:
    """The cells of an evenly spaced grid, each cut into `counts` equal parts along its axes."""

    space: Space
    origin: tuple[float, ...]  # the centre of one cell
    sides: tuple[float, ...]
    counts: tuple[int, ...]

    def parts(
        self, centres: Sequence[SameArray]
    ) -> Iterator[tuple[SameArray | float, list[SameArray]]]:
        """Yield the weight and the coordinates of each node of the cells about these centres.

        On the sphere a node's weight falls with the length of its parallel.
        """
        offsets = [
            (((np.arange(count) + 0.5) / count - 0.5) * side).tolist()
            for count, side in zip(self.counts, self.sides, strict=True)
        ]
        north = 1 if len(centres) > 1 else 0
        column_total = sum(self.space.breadth(centres[north] + shift) for shift in offsets[north])
        total = column_total * (math.prod(self.counts) / self.counts[north])
        for shifts in itertools.product(*offsets):
            node = [centre + shift for centre, shift in zip(centres, shifts, strict=True)]
            yield self.space.breadth(node[north]) / total, self._within_limits(node)

    def _within_limits(self, coordinates: Sequence[SameArray]) -> list[SameArray]:
        """Move a latitude that lies beyond a pole onto it."""
        limits = self.space.upper_limits
        return [
            cast(SameArray, axis.clip(-limit, limit))
            for axis, limit in zip(coordinates, limits, strict=True)
        ]

    @property
    def may_outgrow_neighborhood(self) -> bool:
        return False

    def is_extended(self, anchors: Array) -> Array:
        return np.ones(len(anchors), bool)

    def about(self, anchors: Array) -> Nodes:
        weights, nodes = zip(*self.parts(list(anchors.T)), strict=True)
        shares = np.broadcast_to(np.reshape(weights, (len(nodes), -1)), (len(nodes), len(anchors)))
        points = np.array(nodes).transpose(2, 0, 1).reshape(-1, anchors.shape[1])
        return Nodes(points, shares.T.ravel(), np.full(len(anchors), len(nodes)))

    def centres_of(self, coordinates: Sequence[Array]) -> list[Array]:
        """Find the centre of the cell that each place lies in. Further coordinates pass through."""
        centres = []
        axes = zip(coordinates, self.origin, self.sides, self.space.periods, strict=False)
        for values, origin, side, period in axes:
            if period:  # count the cells eastward from the first one's western edge
                values = sphere.wrap_near(values, origin + 180 - side / 2)
            centres.append(origin + np.rint((values - origin) / side) * side)
        return [*self._within_limits(centres), *coordinates[len(centres) :]]
