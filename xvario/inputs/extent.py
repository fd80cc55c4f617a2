"""Where locations lie, found without holding them all at once."""

import dask
import numpy as np

from xvario.geometry.boxes import bounding_box
from xvario.geometry.space import Space, as_rows
from xvario.inputs.coordinates import Locations
from xvario.inputs.field import expand
from xvario.runtime.chunks import BlockIndex, Chunks, block_indices, block_slices, is_lazy
from xvario.runtime.graph import Graph, Reference, token, unpack
from xvario.runtime.types import Array, Numeric

_FINE_LONGITUDES = 3600


def coordinate_ranges(locations: Locations) -> list[tuple[float, float]]:
    """Each coordinate's least and greatest value. Longitude takes the short way round."""
    space = locations.space
    arrays = [axis.data for axis in locations.coordinates]
    summaries = [
        [dask.delayed(_landmarks)(block, period) for block in array.to_delayed().flat]
        if is_lazy(array)
        else [_landmarks(array, period)]
        for array, period in zip(arrays, space.periods, strict=True)
    ]
    axes = list(map(np.concatenate, dask.compute(*summaries) if is_lazy(*arrays) else summaries))
    if not all(map(len, axes)):
        raise ValueError(f"The coordinates {space.names} are all missing.")
    return space.ranges(axes)


def _landmarks(values: Array, period: float | None) -> Array:
    """The few values that decide the range: the extremes, and for angles those beside gaps."""
    low, high = bounding_box(np.asarray(values, dtype=np.float64).reshape(-1, 1))[:, 0]
    if low > high:
        return np.empty(0)
    if not period or not 180 < high - low < np.inf:
        return np.array([low, high])
    levels = np.unique(values[~np.isnan(values)]).astype(np.float64)
    changes = np.flatnonzero(np.diff(np.floor(levels * _FINE_LONGITUDES / 360)))
    return levels[np.r_[0, changes, changes + 1, -1]]


def sample_coordinates(locations: Locations, size: int) -> tuple[Array, list[Array]]:
    """The flat positions and coordinates of a seeded sample of at most `size` locations."""
    total, shape = locations.count, tuple(locations.sizes.values())
    positions = np.arange(min(total, size))
    if total > size:
        positions = np.sort(np.random.default_rng(0).choice(total, size, replace=False))
    index = dict(zip(locations.dims, np.unravel_index(positions, shape), strict=True))
    picked = [
        (axis.data.vindex if is_lazy(axis) else axis.data)[tuple(index[dim] for dim in axis.dims)]
        if axis.ndim
        else axis.data
        for axis in locations.coordinates
    ]
    rows = as_rows(dask.compute(*picked) if is_lazy(*picked) else picked).astype(np.float64)
    valid = ~np.isnan(rows).any(axis=1)
    return positions[valid], list(rows[valid].T)


def block_boxes(locations: Locations, chunks: Chunks) -> Array:
    """The bounding box of each block in the embedding, over (*blocks, lower or upper, axis)."""
    arrays = [expand(axis, locations.dims) for axis in locations.coordinates]
    indices = block_indices(chunks)
    if is_lazy(*arrays):
        graph = Graph("survey", token(False))
        blocks = [graph.blocks(array, chunks) for array in arrays]
        boxes: dict[BlockIndex, Reference] = {
            (number,): graph.add(_box_block, locations.space, *(block(index) for block in blocks))
            for number, index in enumerate(indices)
        }
        packed = graph.finish(boxes, ((2 * locations.space.ndim,) * len(indices),))
        found = unpack(packed, "box", np.float64).compute()
    else:
        slices = block_slices(chunks)
        found = np.array([
            locations.space.box([_window(array, slices, index) for array in arrays])
            for index in indices
        ])  # fmt: skip
    return found.reshape(*map(len, chunks), 2, -1)


def _window(array: Numeric, slices: list[list[slice]], index: tuple[int, ...]) -> Array:
    extents = zip(array.shape, slices, index, strict=True)
    return array[(*(along[i] if size > 1 else slice(None) for size, along, i in extents), ...)]


def _box_block(space: Space, *coordinates: Array) -> dict[str, Array]:
    return {"box": space.box(coordinates).ravel()}
