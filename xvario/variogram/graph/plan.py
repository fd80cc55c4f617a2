"""Chooses the engine and the tiles for a variogram. All engines give the same sums.

    grid      evenly spaced cells and a quadratic term
    tree      many points with few columns
    series    many pooled columns
    pairs     anything else

A column is one index of the dimensions that are not space.
"""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xvario.geometry import sphere
from xvario.geometry.lattice import find_lattice
from xvario.geometry.space import Sphere
from xvario.inputs.coordinates import Locations
from xvario.runtime.chunks import (
    Chunks,
    fit_chunks,
    follow_chunks,
    in_blocks,
    is_lazy,
    regular_chunks,
)
from xvario.runtime.types import Array, Attrs
from xvario.variogram.engines import tree
from xvario.variogram.engines.grid import PlanarGrid, SphericalGrid
from xvario.variogram.engines.pairs import pair_sums
from xvario.variogram.engines.series import series_sums
from xvario.variogram.engines.tiles import Engine
from xvario.variogram.estimators.statistic import Statistic
from xvario.variogram.estimators.terms import KINDS_OF_SUM
from xvario.variogram.graph import tiling
from xvario.variogram.graph.shuffle import ShuffledTiling
from xvario.variogram.graph.tiling import SampledTiling, Tiling
from xvario.variogram.lags.classes import PairClasses

# Up to this many locations the mean distance is exact; the tree only approximates it.
EXACT_DISTANCES = 5000
VALUES_PER_TILE = 4_000_000
PADDED_CELLS_PER_TILE = 3_000_000

# A chunk of the input is not joined to others if it is this long, and fewer than so many would fit.
_LONG_CHUNK = 1000
_FEWEST_JOINED = 3

_WINDOW_OVERLAP = 4  # so many windows' boxes hold a location, at their usual spacing
_NARROWEST = 3  # halos in a tile that was shrunk to fit the input
_MANY_COLUMNS = 16  # from which listing each pair once for all of them pays
_MOST_TREE_BINS = 64  # with more, few pairs of nodes fall in one bin
_STATE_BYTES = 64e6  # for the sums or the estimator's state in one task

# Rough costs in nanoseconds, for one pair and column unless they say otherwise.
_TREE_COST = 0.5
_SERIES_COST = 0.05
_PAIRS_COST = 0.3
_LISTING_COST = 10  # for one pair, whatever the columns
_ROW_PAIRING_COST = 30  # for one cell against a whole row of the sphere


@dataclass(frozen=True)
class Dimensions:
    """The dimensions that are not space: one variogram for each group, summed over the rest.

    Where many variograms read the same lazy input, as moving windows do, a tile has at most
    `shared_columns`. All of them then finish with one chunk of it before they need the next.
    """

    groups: tuple[Hashable, ...]
    steps: tuple[Hashable, ...]
    pooled: tuple[Hashable, ...]
    shared_columns: int | None = None

    @property
    def outer(self) -> tuple[Hashable, ...]:
        return self.groups + self.steps + self.pooled

    @property
    def roles(self) -> tuple[int, int, int]:
        """Count the group, step and pooled dimensions."""
        return len(self.groups), len(self.steps), len(self.pooled)


@dataclass(frozen=True, eq=False)
class EnginePlan:
    """An engine with its tiles.

    `cost` is roughly the nanoseconds for one pair and column, or 0 if work cannot be shared.
    """

    name: str
    engine: Engine
    tiling: Tiling
    cost: float


@dataclass(frozen=True)
class Subsample:
    """How many locations to draw, and with which seed."""

    size: int
    seed: int


def for_windows(dims: Dimensions, values: xr.Variable, locations: Locations) -> Dimensions:
    """Limit the tiles of moving windows to one chunk of lazy `values`, or to a few small ones."""
    if not is_lazy(values):
        return dims
    in_one_chunk = math.prod(max(values.chunksizes[dim]) for dim in dims.outer)
    fitting = VALUES_PER_TILE // (_WINDOW_OVERLAP * locations.count)
    return replace(dims, shared_columns=max(in_one_chunk, fitting))


def plan_sums(
    values: xr.Variable,
    locations: Locations,
    dims: Dimensions,
    classes: PairClasses,
    statistic: Statistic,
    point_tiling: Tiling,
    weights: xr.Variable | None,
) -> EnginePlan:
    """Choose the first engine in the module's table that can sum this estimator's term."""
    is_sampled = isinstance(point_tiling, SampledTiling)
    if classes.is_plain and statistic.term.is_quadratic and not is_sampled:
        grid_plan = _grid_plan(values, locations, dims, classes, point_tiling.outer_chunks)
        if grid_plan is not None:
            return grid_plan
    count = point_tiling.sizes.sum()
    room = VALUES_PER_TILE / point_tiling.sizes.max()  # for columns
    pooled = min(math.prod(values.sizes[dim] for dim in dims.steps + dims.pooled), room)
    columns = min(math.prod(values.sizes[dim] for dim in dims.outer), room)
    fits_tree = (
        classes.is_plain
        and not classes.cell
        and classes.space.ndim <= 3
        and classes.shape[2] <= _MOST_TREE_BINS
        and classes.limits[-1] <= tree.LONGEST_ARC * (classes.space.radius or np.inf)
    )
    if fits_tree and count > EXACT_DISTANCES and columns < _MANY_COLUMNS:
        return EnginePlan("tree", tree.tree_sums, point_tiling, _TREE_COST)
    has_site_weights = weights is None or set(weights.dims) <= set(locations.dims)
    if pooled >= _MANY_COLUMNS and has_site_weights and not len(classes.own_reaches):
        return EnginePlan(
            "series", series_sums, point_tiling, _SERIES_COST + _LISTING_COST / columns
        )
    return EnginePlan("pairs", pair_sums, point_tiling, _PAIRS_COST + _LISTING_COST / columns)


def tile_points(
    values: xr.Variable,
    locations: Locations,
    dims: Dimensions,
    classes: PairClasses,
    statistic: Statistic,
    own_columns: Sequence[xr.Variable],
    sample: Subsample | None,
) -> Tiling:
    """Tile the locations as points: a sample, windows of the input, or cells of a partition.

    Many points that are not on a grid are shuffled into cells, since their order is of no use.
    """
    shape = tuple(locations.sizes.values())
    rectilinear = locations.is_rectilinear and len(shape) > 1 and not own_columns
    shuffled = locations.count > tiling.POINTS_PER_TILE and not rectilinear
    chunks = _aligned(values, locations.dims, tiling.POINTS_PER_TILE * (2 if shuffled else 1))
    sites = min(locations.count, tiling.POINTS_PER_TILE)
    pooled = math.prod(values.sizes[dim] for dim in dims.steps + dims.pooled)
    pairs_per_class = pooled * float(locations.count) ** 2 / classes.size
    bytes_per_group = classes.size * statistic.bytes_per_class(pairs_per_class)
    bytes_per_column = 8 * KINDS_OF_SUM * classes.per_time_class
    columns = min(VALUES_PER_TILE / sites, _STATE_BYTES / bytes_per_column)
    columns /= classes.time_classes**0.5  # each time lag adds to the work on a column
    outer = _outer_chunks(values, dims, columns, _STATE_BYTES / bytes_per_group)
    common: Attrs = {"locations": locations, "roles": dims.roles, "own_columns": own_columns}
    common |= {"outer_chunks": outer, "chunks": chunks}
    if sample is not None and sample.size < locations.count:
        usable = values.notnull().any(dims.outer).transpose(*locations.dims).data
        # In its final chunks, so that the second reading waits for the rechunking too.
        if is_lazy(usable):
            usable = in_blocks(usable, chunks)
        return SampledTiling(**common, size=sample.size, seed=sample.seed, usable=usable)
    return ShuffledTiling(**common, lazy=is_lazy(values)) if shuffled else Tiling(**common)


def _outer_chunks(
    values: xr.Variable,
    dims: Dimensions,
    most_columns: float,
    most_groups: float,
    group_chunks: Chunks | None = None,
) -> Chunks:
    """Chunk the dimensions that are not space, within these limits for one tile.

    Steps and pooled dimensions fill a tile first, unless the `group_chunks` are given.
    """
    most_columns = min(most_columns, dims.shared_columns or np.inf)
    groups = math.prod(map(max, group_chunks)) if group_chunks else 1
    summed_chunks = _aligned(values, dims.steps + dims.pooled, most_columns / groups)
    if group_chunks is None:
        room = most_columns / math.prod(map(max, summed_chunks))
        group_chunks = _group_chunks(values, dims, min(room, most_groups))
    return group_chunks + summed_chunks


def _aligned(values: xr.Variable, dims: Sequence[Hashable], budget: float) -> Chunks:
    """Choose chunks of at most `budget` values that follow the borders of the input's own.

    Joining chunks moves them between workers, which does not pay for a few long ones.
    """
    shape = [values.sizes[dim] for dim in dims]
    chunks = [*fit_chunks(shape, shape, budget)]
    for axis, dim in enumerate(dims):
        if is_lazy(values) and len(chunks[axis]) > 1:
            existing = values.chunksizes[dim]
            side = chunks[axis][0]
            if max(existing) >= max(_LONG_CHUNK, side / _FEWEST_JOINED):
                side = min(side, max(existing))
            chunks[axis] = follow_chunks(existing, side)
    return tuple(chunks)


def _group_chunks(values: xr.Variable, dims: Dimensions, budget: float) -> Chunks:
    """Chunk the groups. The result gets these chunks too, so they must be regular."""
    aligned = _aligned(values, dims.groups, budget)
    return tuple(regular_chunks(sum(along), max(along)) for along in aligned)


def _grid_plan(
    values: xr.Variable, locations: Locations, dims: Dimensions, classes: PairClasses, outer: Chunks
) -> EnginePlan | None:
    """Plan for a grid engine, or return None if the locations are no grid that one can use."""
    space = locations.space
    if not locations.is_rectilinear or is_lazy(*locations.coordinates):
        return None

    axes = [axis.values for axis in locations.coordinates]
    ordered = replace(
        locations, dims=tuple(axis.dims[0] for axis in reversed(locations.coordinates))
    )
    shape = tuple(ordered.sizes.values())
    engine: Engine
    if isinstance(space, Sphere):  # each kind of space has its own grid engine
        lattice = find_lattice(axes[0], period=360.0)
        north_turns = space.pole and (classes.directions or classes.cell)
        if lattice is None or north_turns or np.isnan(axes[1]).any():
            return None
        engine = SphericalGrid(axes[1].astype(np.float64), lattice.step)
        rows, row_length = shape
        cost = _ROW_PAIRING_COST / row_length
        # A tile holds whole rows, which the transform pads to twice their length.
        (row_chunks,) = fit_chunks([rows], [rows], PADDED_CELLS_PER_TILE / (4 * row_length))
        chunks: Chunks = (row_chunks, (row_length,))
        padded = 2.0 * max(row_chunks) * row_length
        reach = [_rows_within(classes.limits[-1], engine.latitudes), row_length]
    else:
        lattices = [find_lattice(axis) for axis in reversed(axes)]
        steps = tuple(lattice.step for lattice in lattices if lattice)
        if len(steps) < len(axes):
            return None
        engine = PlanarGrid(steps)
        cost = 0.0
        reach = [classes.reach / abs(step) for step in steps]
        chunks, padded = _grid_chunks(values, ordered.dims, reach)
    columns = PADDED_CELLS_PER_TILE / padded
    groups = outer[: len(dims.groups)]
    if math.prod(map(max, groups)) > max(columns, 1):
        groups = _group_chunks(values, dims, columns)
    outer = _outer_chunks(values, dims, columns, np.inf, groups)
    halo = tuple(
        int(min(cells * 1.001, side)) + 1 for cells, side in zip(reach, shape, strict=True)
    )
    tiles = Tiling(
        locations=ordered, roles=dims.roles, outer_chunks=outer, chunks=chunks, halo=halo
    )
    return EnginePlan("grid", engine, tiles, cost)


def _rows_within(lag: float, latitudes: Array) -> float:
    """Bound the rows between the ends of a pair. There is no bound unless they are in order."""
    steps = np.radians(np.diff(latitudes)) * sphere.RADIUS
    in_order = len(steps) and ((steps > 0).all() or (steps < 0).all())
    return float(lag / np.abs(steps).min()) if in_order else np.inf


def _grid_chunks(
    values: xr.Variable, dims: Sequence[Hashable], reach: list[float]
) -> tuple[Chunks, float]:
    """Choose large tiles whose padded transforms fit the budget, and return the size of those."""

    def padded(chunks: Chunks) -> int:
        sides = zip(map(max, chunks), reach, strict=True)
        return math.prod(side + min(side - 1, int(halo)) for side, halo in sides)

    shape = [values.sizes[dim] for dim in dims]
    budget = float(PADDED_CELLS_PER_TILE)
    largest = fit_chunks(shape, shape, budget)
    while padded(largest) > PADDED_CELLS_PER_TILE:
        budget *= 0.9
        largest = fit_chunks(shape, shape, budget)
    # Tiles that straddle the input's chunks keep whole rows of those waiting in memory.
    aligned = _aligned(values, dims, budget)
    is_wide = all(
        aligned_sides == largest_sides or max(aligned_sides) >= _NARROWEST * halo
        for aligned_sides, largest_sides, halo in zip(aligned, largest, reach, strict=True)
    )
    chunks = aligned if is_wide else largest
    return chunks, padded(chunks)
