"""The part of the data that a choice is made on: all of them, or a sample of steps and tiles.

The sample is taken where the values are: from steps that vary, and tiles that are not empty. Its
sites are sorted by their coordinates, so that nothing depends on the order of the rows.
"""

import itertools
import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy
import xarray as xr

from xvario.inputs.coordinates import Locations
from xvario.inputs.field import Field, read_field
from xvario.inputs.geometries import anchored_name, shapes_at
from xvario.runtime import hashing
from xvario.runtime.chunks import block_slices, fit_chunks
from xvario.runtime.execution import compute
from xvario.runtime.types import Array, Attrs

STEP = "_step"
SITE = "_site"

# These bound the sample, and so the time and memory of a choice.
_MOST_SITES = 250_000
_MOST_VALUES = 300_000
_MOST_STEPS = 60
_TILES = 4

# Beside its tiles, one site in so many of a sample is spread over the whole region. Only those show
# a structure that is longer than a tile. The variable _SPANS marks them.
_ONE_SPANNING_IN = 80
_SPANS = "_spans"

# Steps are scanned in batches of so many values. Lazy data are scanned no further than this,
# unless that has shown nothing to choose by.
_VALUES_PER_SCAN = 10_000_000

# A step is worth sampling if it has this many values, or a quarter of those of the fullest.
_ENOUGH_IN_STEP = 10

# These bound the part of the sample that models are fitted to.
_FITTED_VALUES = 14_000
_FITTED_STEPS = 16
_FITTED_TILES = 24

# It picks some steps, along STEP, from a variable that has any of their dimensions.
StepIndex: TypeAlias = Mapping[Hashable, xr.Variable]

_Tile: TypeAlias = dict[Hashable, Array | slice]


def evenly(total: int, count: int) -> Array:
    """Pick at most `count` of `total` positions, evenly spread."""
    return np.unique(((np.arange(count) + 0.5) * total / count).astype(int))


@dataclass(frozen=True, eq=False, kw_only=True)
class WorkingSample:
    """`field` is in memory over (step, site), with its companions beside it in the dataset.

    `notes` record what was left out.
    """

    field: Field
    sites: int  # of the whole data
    is_series: bool
    least: float  # of all values that were scanned
    is_scanned_whole: bool
    notes: Attrs

    @cached_property
    def points(self) -> Array:
        return horizontal_points(self.field.locations)

    @cached_property
    def extent(self) -> float:
        return float(np.linalg.norm(np.ptp(self.observed_points, axis=0))) or 1.0

    @cached_property
    def observed_points(self) -> Array:
        return self.points[self.field.values.notnull().any(STEP).values]

    @property
    def is_tiled(self) -> bool:
        return "sampled_locations" in self.notes

    def for_fitting(self) -> xr.Dataset:
        """Thin the sample. Of many sites, tiles show the short lags and scattered ones the long."""
        is_valid = self.field.values.notnull().values
        affordable = _FITTED_VALUES // is_valid.sum(axis=1).max()
        steps = evenly(len(is_valid), int(np.clip(affordable, 1, _FITTED_STEPS)))
        sites = np.flatnonzero(is_valid[steps].any(axis=0))
        if len(sites) > _FITTED_VALUES:
            shuffled = sites[np.argsort(hashing.mix(sites))]
            spanning_first = np.argsort(~self.field.dataset[_SPANS].values[shuffled], kind="stable")
            scattered = shuffled[spanning_first[: _FITTED_VALUES // 3]]
            tile_size = 2 * _FITTED_VALUES // (3 * _FITTED_TILES)
            centres = self.points[shuffled[:_FITTED_TILES]]
            tiles = scipy.spatial.KDTree(self.points[sites]).query(centres, tile_size)[1]
            sites = np.union1d(sites[tiles], scattered)
        return self.field.dataset.isel({STEP: steps, SITE: sites})


def horizontal_points(locations: Locations) -> Array:
    """Embed locations, without a vertical axis that has a unit of its own."""
    points = locations.space.embed([axis.values for axis in locations.coordinates])
    return points[:, :-1] if locations.space.needs_vertical_ratio else points


class StepSample(NamedTuple):
    """These are the sampled steps, and what the scan for them has learned."""

    positions: Array  # among the flattened steps
    indexers: StepIndex
    least: float
    is_scanned_whole: bool


def sample_steps(field: Field) -> StepSample:
    """Pick evenly among the steps that vary and have enough values. Failing any, the fullest."""
    total = math.prod(field.values.sizes[dim] for dim in field.kept)
    wanted = int(np.clip(_MOST_VALUES // field.locations.count, 1, _MOST_STEPS))
    counts = np.zeros(total, int)
    varies = np.zeros(total, bool)
    least = np.inf
    scanned = 0
    for batch in _batches(total, field.locations.count):
        counts[batch], lowest, highest = _scan(field, batch)
        varies[batch] = highest > lowest
        least = min(least, float(lowest.min()))
        scanned += len(batch)
        if field.is_lazy and varies.any():
            break
    if not counts.any():
        raise ValueError(f"{field.name!r} has no values to choose a model by.")
    usable = np.flatnonzero(varies & (counts >= min(counts.max() / 4, _ENOUGH_IN_STEP)))
    positions = usable[evenly(len(usable), wanted)] if len(usable) else np.array([counts.argmax()])
    return StepSample(positions, _indexers(field, positions), least, scanned == total)


def _batches(steps: int, sites: int) -> Iterator[Array]:
    """Deal the steps into batches, each of which is spread over the whole record."""
    count = min(-(-steps * sites // _VALUES_PER_SCAN), steps)
    shuffled = np.argsort(hashing.mix(np.arange(steps)))  # a stride could keep to one season
    yield from map(np.sort, np.array_split(shuffled, count))


def _indexers(field: Field, positions: Array) -> StepIndex:
    if not field.kept:
        return {}
    along = np.unravel_index(positions, [field.values.sizes[dim] for dim in field.kept])
    return {dim: xr.Variable(STEP, index) for dim, index in zip(field.kept, along, strict=True)}


def _scan(field: Field, steps: Array) -> list[Array]:
    """Give the number of values in each of these steps, and their least and greatest."""
    values = field.values.isel(_indexers(field, steps)).astype(np.float64)
    space = field.locations.dims
    summary = xr.Dataset(
        {
            "count": values.count(space),
            "lowest": values.fillna(np.inf).min(space),
            "highest": values.fillna(-np.inf).max(space),
        }
    )
    if field.is_lazy:
        summary = compute("sampling", summary)
    return [np.atleast_1d(summary[name].values) for name in ("count", "lowest", "highest")]


def draw_sample(
    field: Field, steps: StepSample, companions: Mapping[str, xr.Variable], seed: int
) -> WorkingSample:
    """Load the sampled steps of a field, beside `companions` that are at those steps already."""
    locations = field.locations
    names = locations.space.names
    values = field.values.isel(steps.indexers)
    variables = {field.name: values, **companions}
    variables |= dict(zip(names, locations.coordinates, strict=True))
    # The prefix keeps a coordinate from becoming an index.
    source = xr.Dataset({f"_{name}": variable for name, variable in variables.items()})
    tiles = _tiles(locations, values, seed)
    parts = compute("sampling", [source.isel(tile) for tile in tiles])

    dataset = xr.Dataset()
    for name, variable in variables.items():
        flat = xr.Variable.concat([_by_site(part, name, locations.dims) for part in parts], SITE)
        if flat.dtype.kind in "OU":
            flat = flat.copy(data=np.where(flat.values == "", np.array(None), flat.values))
        flat.attrs = dict(field.dataset.variables.get(name, variable).attrs)
        dataset[name] = flat
    sizes = {STEP: len(steps.positions), SITE: dataset.sizes[SITE]}
    dataset[field.name] = dataset.variables[field.name].set_dims(sizes).astype(np.float64)
    counts = [math.prod(part.sizes[dim] for dim in locations.dims) for part in parts]
    dataset[_SPANS] = SITE, np.repeat(np.arange(len(parts)) == len(parts) - 1, counts)
    dataset = dataset.set_coords(names)
    if locations.mapping:
        dataset.coords[locations.mapping.name] = locations.mapping.variable()
    if shapes_at(field.dataset, names) is not None and len(tiles) == 1:
        shapes = field.dataset.variables[anchored_name(field.dataset)]
        dataset.coords["_shapes"] = xr.Variable(SITE, shapes.values, shapes.attrs)

    coordinates = np.array([dataset[name].values for name in names], dtype=np.float64)
    order = np.lexsort([dataset[field.name].values[0], *coordinates])
    order = order[np.isfinite(coordinates[:, order]).all(axis=0)]
    sampled = read_field(dataset.isel({SITE: order}), field.name, coords=names)
    all_steps = math.prod(field.values.sizes[dim] for dim in field.kept)
    notes = {}
    if len(steps.positions) < all_steps:
        notes["sampled_steps"] = len(steps.positions)
    if locations.count > _MOST_SITES:
        notes["sampled_locations"] = sampled.locations.count
    return WorkingSample(
        field=sampled,
        sites=locations.count,
        is_series=all_steps > 1,
        least=steps.least,
        is_scanned_whole=steps.is_scanned_whole,
        notes=notes,
    )


def _by_site(part: xr.Dataset, name: str, space: Sequence[Hashable]) -> xr.Variable:
    """Flatten the dimensions of space of one variable into SITE."""
    variable = part.variables[f"_{name}"].to_base_variable()
    dims = (STEP, *space) if STEP in variable.dims else space
    return variable.set_dims({dim: part.sizes[dim] for dim in dims}).stack({SITE: tuple(space)})


def _tiles(locations: Locations, values: xr.Variable, seed: int) -> list[_Tile]:
    """Of too many locations, pick a few compact parts with values, and last a thin one of all."""
    if locations.count <= _MOST_SITES:
        return [{}]
    has_value = values.notnull().any(set(values.dims) - set(locations.dims))
    random = np.random.default_rng(seed)
    spanning = _MOST_SITES // _ONE_SPANNING_IN
    size = (_MOST_SITES - spanning) // _TILES
    if len(locations.dims) == 1:
        return _clusters_of_points(locations, has_value.values, size, spanning, random)
    thinning = (spanning / locations.count) ** (1 / len(locations.dims))
    lattice: _Tile = {
        dim: evenly(length, max(int(length * thinning), 1))
        for dim, length in locations.sizes.items()
    }
    return [*_blocks_of_grid(locations, has_value, size, random), lattice]


def _blocks_of_grid(
    locations: Locations, has_value: xr.Variable, size: int, random: np.random.Generator
) -> list[_Tile]:
    """Draw blocks of a grid, each with a chance that follows its number of values."""
    sizes = [*locations.sizes.values()]
    chunks = fit_chunks(sizes, sizes, size)
    blocks: list[_Tile] = [
        dict(zip(locations.dims, slices, strict=True))
        for slices in itertools.product(*block_slices(chunks))
    ]
    counts = np.array(compute("sampling", [has_value[block].sum().data for block in blocks]))
    wanted = min(_TILES, int(np.count_nonzero(counts)))
    drawn = random.choice(len(blocks), wanted, replace=False, p=counts / counts.sum())
    return [blocks[number] for number in np.sort(drawn)]


def _clusters_of_points(
    locations: Locations, has_value: Array, size: int, spanning: int, random: np.random.Generator
) -> list[_Tile]:
    """Take the locations nearest to a few observed ones, and then `spanning` of the others."""
    points = np.nan_to_num(horizontal_points(locations), nan=np.inf)
    observed = np.flatnonzero(has_value & np.isfinite(points[:, 0]))
    by_place = observed[np.lexsort(points[observed].T)]
    is_taken = np.zeros(len(points), bool)
    tiles: list[_Tile] = []
    for centre in points[random.choice(by_place, _TILES)]:
        distances = np.where(is_taken, np.inf, np.abs(points - centre).max(axis=1))
        rows = np.sort(np.argpartition(distances, size)[:size])
        is_taken[rows] = True
        tiles.append({locations.dims[0]: rows})
    others = random.permutation(by_place[~is_taken[by_place]])[:spanning]
    return [*tiles, {locations.dims[0]: np.sort(others)}]
