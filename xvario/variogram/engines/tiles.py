"""Tiles: the blocks of data that engines pair.

A pair runs from its tail to its head. A tile's rim is its part within reach of another tile.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self, TypeAlias

import numpy as np

from xvario.geometry.space import Space
from xvario.geometry.tree import Tree, build_tree
from xvario.runtime import hashing
from xvario.runtime.errors import check_finite
from xvario.runtime.types import Array
from xvario.variogram.estimators.terms import COUNT, DURATION, HEIGHT, KINDS_OF_SUM, WEIGHT, Term
from xvario.variogram.lags.classes import PairClasses
from xvario.variogram.lags.links import Link

_RIM_NODE = 32  # points; a rim is made of whole tree nodes of this size
_STRIP = 64  # columns that are reordered at once


@dataclass(frozen=True, eq=False)
class Tile:
    """A block of data, whose `values` run over (variable, group, step, pooled, *space).

    Each group gets a variogram. A grid tile has the index of its `corner`. A point tile has a
    `tree`, and the flat positions of its `sites` and (step, pooled) `columns` in the whole input.
    """

    values: Array
    corner: tuple[int, ...] = ()
    tree: Tree = None  # type: ignore[assignment]
    sites: Array = None  # type: ignore[assignment]
    columns: Array = None  # type: ignore[assignment]
    weights: Array | None = None

    def weighed(self) -> Self:
        """Move the weights, which travel as a last variable, from `values` to `weights`."""
        values = self.values[:-1]
        weights = self.values[-1]
        if not (weights >= 0).all():
            if (~(weights >= 0) & ~np.isnan(values)).any():
                raise ValueError("weights must be zero or positive wherever there is a value.")
            weights = np.where(weights >= 0, weights, 0.0)
        return replace(self, values=values, weights=weights)

    def weights_at(self, steps: Array | slice) -> Array | None:
        return None if self.weights is None else merge_steps(self.weights[:, steps])

    def with_values(self, values: Array) -> Self:
        return replace(self, values=values)

    def at(self, steps: Array | slice) -> Array:
        """Take the first variable at these steps, over (group, column, *space)."""
        return merge_steps(self.values[0][:, steps])

    def __sizeof__(self) -> int:
        return self.values.nbytes + sum(array.nbytes for array in self.tree or ())


def merge_steps(values: Array) -> Array:
    """Merge the step and pooled axes, which follow that of the groups, into one of columns."""
    groups, steps, pooled, *space = values.shape
    return values.reshape(groups, steps * pooled, *space)


@dataclass(frozen=True, eq=False)
class Work:
    """One task: share `part` of `parts` of the pairs between two tiles.

    If the tiles cover the `same` places, a pair within one step counts once, not twice.
    """

    tail: Tile
    head: Tile
    same: bool
    links: Sequence[Link]
    part: int = 0
    parts: int = 1

    @property
    def kinds_of_sum(self) -> int:
        """Count the sums that an engine finds: count, distance, term, and perhaps weight."""
        return WEIGHT if self.tail.weights is None else WEIGHT + 1

    def is_unordered(self, link: Link) -> bool:
        """Tell whether a link meets each pair from both ends, though it must count only once."""
        return self.same and link.is_simultaneous

    def empty_sums(self, classes: PairClasses) -> Array:
        return np.zeros((KINDS_OF_SUM, self.tail.values.shape[1], classes.size))


# An engine returns the raw sums of a term over the pairs of one task.
Engine: TypeAlias = Callable[[PairClasses, Term, Work], Array]


def add_link(sums: Array, classes: PairClasses, link: Link, link_sums: Array) -> None:
    """Add the sums of one link, over (`Work.kinds_of_sum`, group, class), to those of the task.

    Without weights each pair weighs 1. All pairs of the link have its lag in time or height.
    """
    first = link.time_class * classes.per_time_class
    window = slice(first, first + link_sums.shape[-1])
    weight = link_sums[WEIGHT if len(link_sums) > WEIGHT else COUNT]
    sums[:WEIGHT, :, window] += link_sums[:WEIGHT]
    sums[WEIGHT, :, window] += weight
    sums[HEIGHT if classes.links_levels else DURATION, :, window] += link.duration * weight


class Batch(NamedTuple):
    """Points on their way into a tile."""

    points: Array
    sites: Array
    values: Array

    def take(self, rows: Array) -> "Batch":
        return Batch(self.points[rows], self.sites[rows], self.values[..., rows])


def shape_values(blocks: Sequence[Array], roles: tuple[int, int, int]) -> Array:
    """Stack variables, and merge the axes that `roles` counts into group, step and pooled."""
    values = np.stack(blocks, dtype=np.float64) if len(blocks) > 1 else blocks[0][None]
    values = np.asarray(values, dtype=np.float64)
    check_finite(values, "The variable")
    borders = np.cumsum([1, *roles])
    merged = [int(np.prod(values.shape[start:stop])) for start, stop in itertools.pairwise(borders)]
    return values.reshape(len(values), *merged, *values.shape[borders[-1] :])


def locate(space: Space, values: Array, sites: Array, coordinates: Sequence[Array]) -> Batch:
    """Flatten a block to points, and drop those without coordinates.

    Any coordinates beyond the space's are the points' own heights and times.
    """
    shape = values.shape[4:]
    spatial = len(space.names)
    columns = [*space.cartesian(coordinates[:spatial]), *coordinates[spatial:]]
    points = np.stack([np.broadcast_to(column, shape).ravel() for column in columns], axis=-1)
    batch = Batch(points, sites, values.reshape(*values.shape[:4], -1))
    is_placed = ~np.isnan(points).any(axis=1)
    return batch if is_placed.all() else batch.take(np.flatnonzero(is_placed))


def join(*batches: Batch) -> Batch:
    if len(batches) == 1:
        return batches[0]
    points, sites, values = zip(*batches, strict=True)
    return Batch(np.concatenate(points), np.concatenate(sites), np.concatenate(values, axis=-1))


def draw(size: int, seed: int, *batches: Batch) -> Batch:
    """Keep the `size` points that the seed ranks first, whichever batches they come in."""
    batch = join(*batches)
    if len(batch.sites) <= size:
        return batch
    chosen = np.argpartition(hashing.mix(seed, batch.sites), size)[:size]
    return batch.take(chosen[np.argsort(batch.sites[chosen])])


def point_tile(columns: Array, *batches: Batch) -> Tile:
    """Join batches into a tile, with its points in the order of their k-d tree."""
    batch = join(*batches)
    tree = build_tree(batch.points)
    values = _reordered(batch.values, tree.order)
    return Tile(values, tree=tree, sites=batch.sites[tree.order], columns=columns)


def _reordered(values: Array, order: Array) -> Array:
    """Put the last axis in this order.

    It works in strips: given a transposed array whole, `take` would first copy all of it.
    """
    rows = values.reshape(math.prod(values.shape[:-1]), len(order))
    result = np.empty(rows.shape)
    for first in range(0, len(rows), _STRIP):
        strip = slice(first, first + _STRIP)
        rows[strip].take(order, axis=1, out=result[strip], mode="clip")  # "raise" would buffer
    return result.reshape(values.shape)


def point_rims(classes: PairClasses, boxes: Array, tile: Tile) -> list[Tile]:
    """Cut out, for each box, a tile of the points within reach of it and a few beside them."""
    tree = tile.tree
    batch = Batch(tree.points, tile.sites, tile.values)
    nodes = tree.level(_RIM_NODE)
    node_sizes = tree.stop[nodes] - tree.start[nodes]
    rims = []
    for box in boxes:
        is_node_near = classes.within_reach(box, tree.boxes[nodes])
        rows = np.flatnonzero(is_node_near.repeat(node_sizes))
        rims.append(point_tile(tile.columns, batch.take(rows)))
    return rims


def cut_steps(steps: range, tile: Tile) -> Tile:
    """Copy these steps out of a tile, so that the others need not travel."""
    columns = None if tile.columns is None else tile.columns[steps]
    return replace(tile, values=tile.values.take(steps, axis=2), columns=columns)


def grid_rims(windows: Array, tile: Tile) -> list[Tile]:
    """Copy the cells within each window, which is (axis, start or stop) in the whole grid."""
    corner = np.array(tile.corner)
    rims = []
    for window_in_tile in np.maximum(windows - corner[:, None], 0):
        cells = [slice(start, stop) for start, stop in window_in_tile]
        rim_corner = tuple((corner + window_in_tile[:, 0]).tolist())
        rims.append(Tile(tile.values[:, :, :, :, *cells].copy(), rim_corner))
    return rims
