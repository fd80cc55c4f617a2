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
from typing import NamedTuple, Protocol

import numpy as np
import scipy

from xvario.geometry import raster, sphere
from xvario.geometry.space import Space
from xvario.runtime.errors import require
from xvario.runtime.types import Array, Attrs, Foreign, Numeric

_FINEST = 1500  # cells along one part of a shape


class Nodes(NamedTuple):
    """Those of several places, one place after another. Each place's weights sum to one."""

    points: Array  # (node, column)
    weights: Array  # (node,)
    counts: Array  # (place,)

    def take(self, places: Array) -> "Nodes":
        counts = self.counts[places]
        rows = np.repeat(
            (self.counts.cumsum() - self.counts)[places], counts
        ) + raster.ranks_within(counts)
        return Nodes(self.points[rows], self.weights[rows], counts)


class Footprints(Protocol):
    @property
    def may_outgrow_neighborhood(self) -> bool:
        """Tell whether a place can reach beyond the observations that are nearest its anchor."""

    def centres_of(self, coordinates: Sequence[Array]) -> list[Array]:
        """Return where point targets seek their neighbours among observations of this support.

        Targets that tile a footprint must share their neighbours, to average back to its value.
        """

    def about(self, anchors: Array) -> Nodes:
        """For anchors over (place, coordinate). The nodes are in the same coordinates."""

    def is_extended(self, anchors: Array) -> Array:
        """False for each place that is a point."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Outlines:
    """Shapely geometries, each with its anchor and the side of the cells that cut it."""

    space: Space
    shapes: Array
    anchors: Array
    spacings: Array

    def __getstate__(self) -> Attrs:
        return {each.name: getattr(self, each.name) for each in fields(self)}

    @cached_property
    def fingerprint(self) -> bytes:
        outlines = b"".join(require("shapely", "shapes").to_wkb(self.shapes))
        return hashlib.sha256(outlines + self.spacings.tobytes()).digest()

    @cached_property
    def extent(self) -> float:
        """The longest chord from an anchor to one of its nodes."""
        nodes = self.about(self.anchors)
        own = self.space.embed(list(self.anchors.T)).repeat(nodes.counts, axis=0)
        return float(np.linalg.norm(self.space.embed(list(nodes.points.T)) - own, axis=1).max())

    @cached_property
    def _tree(self) -> "scipy.spatial.KDTree":
        return scipy.spatial.KDTree(self.space.embed(list(self.anchors.T)))

    @cached_property
    def _cut(self) -> dict[int, tuple[Array, Array]]:
        return {}

    def _numbers(self, anchors: Array) -> Array:
        return np.asarray(self._tree.query(np.nan_to_num(self.space.embed(list(anchors.T))))[1])

    @property
    def may_outgrow_neighborhood(self) -> bool:
        return True

    def centres_of(self, coordinates: Sequence[Array]) -> list[Array]:
        return list(coordinates)

    def is_extended(self, anchors: Array) -> Array:
        return self.spacings[self._numbers(anchors)] > 0

    def about(self, anchors: Array) -> Nodes:
        found = []
        for anchor, number in zip(anchors, self._numbers(anchors).tolist(), strict=True):
            if np.isnan(anchor).any() or not self.spacings[number]:
                found.append((anchor[None], np.ones(1)))
                continue
            if number not in self._cut:
                self._cut[number] = self._discretise(number)
            found.append(self._cut[number])
        points, weights = zip(*found, strict=True)
        return Nodes(
            np.concatenate(points), np.concatenate(weights), np.array([*map(len, weights)])
        )

    def _discretise(self, number: int) -> tuple[Array, Array]:
        """Shapes of about one size share their lattice, so that their errors cancel where they
        overlap.
        """
        shapely, north = require("shapely", "shapes"), self.shapes[number].centroid.y
        per_length = np.array(self.space.spacings([(0, 0), (north, north)], 1.0))
        found = []
        for part in parts_of(self.shapes[number]):
            sides = np.ptp(np.reshape(part.bounds, (2, 2)), axis=0)
            steps = 2 ** (
                np.floor(
                    2 * np.log2(np.maximum(self.spacings[number] * per_length, sides / _FINEST))
                )
                / 2
            )
            if shapely.get_dimensions(part) == 2:
                rings = [shapely.get_coordinates(ring) / steps for ring in shapely.get_rings(part)]
                centres, sizes = raster.cut_polygon(rings)
                sizes = sizes * steps.prod() * self.space.breadth(centres[:, 1] * steps[1])
            else:
                centres, sizes = raster.cut_line(
                    shapely.get_coordinates(part) / steps, steps / per_length
                )
                centres, sizes = _merged_by_cell(centres, sizes)
            found.append((centres * steps, sizes))
        points, weights = map(np.concatenate, zip(*found, strict=True))
        return points, weights / weights.sum()


def parts_of(shape: Foreign) -> Array:
    """The simple parts of a geometry that have its full dimension."""
    shapely = require("shapely", "shapes")
    parts = shapely.get_parts(shapely.get_parts(shape))
    return parts[
        (shapely.get_dimensions(parts) == shapely.get_dimensions(shape)) & ~shapely.is_empty(parts)
    ]


def _merged_by_cell(centres: Array, sizes: Array) -> tuple[Array, Array]:
    """A line with many vertices has many pieces in a row in one cell."""
    centres, sizes = centres[sizes > 0], sizes[sizes > 0]
    starts = np.flatnonzero(np.r_[True, np.diff(np.floor(centres), axis=0).any(axis=1)])
    totals = np.add.reduceat(sizes, starts)
    return np.add.reduceat(centres * sizes[:, None], starts) / totals[:, None], totals


@dataclass(frozen=True, kw_only=True)
class GridCells:
    """The cells of an evenly spaced grid, each cut into `counts` equal parts along its axes."""

    space: Space
    origin: tuple[float, ...]  # the centre of one cell
    sides: tuple[float, ...]
    counts: tuple[int, ...]

    def parts(self, centres: Sequence[Numeric]) -> Iterator[tuple[Numeric, list[Numeric]]]:
        """The weight and the coordinates of each node of the cells about these centres."""
        offsets = [
            ((np.arange(n) + 0.5) / n - 0.5) * side
            for n, side in zip(self.counts, self.sides, strict=True)
        ]
        north = min(len(centres), 2) - 1
        total = sum(self.space.breadth(centres[north] + each) for each in offsets[north].tolist())
        total = total * (math.prod(self.counts) / self.counts[north])
        for shifts in itertools.product(*(each.tolist() for each in offsets)):
            node = [centre + shift for centre, shift in zip(centres, shifts, strict=True)]
            weight = self.space.breadth(node[north]) / total
            yield (
                weight,
                [
                    axis.clip(-limit, limit)
                    for axis, limit in zip(node, self.space.upper_limits, strict=True)
                ],
            )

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
        """The centre of the cell that each place lies in."""
        axes = zip(coordinates, self.origin, self.sides, self.space.periods, strict=False)
        spelt = (
            (sphere.wrap_near(at, start + 180 - side / 2) if period else at, start, side)
            for at, start, side, period in axes
        )
        centres = [start + np.rint((at - start) / side) * side for at, start, side in spelt]
        return [
            *(
                at.clip(-limit, limit)
                for at, limit in zip(centres, self.space.upper_limits, strict=True)
            ),
            *coordinates[len(centres) :],
        ]
