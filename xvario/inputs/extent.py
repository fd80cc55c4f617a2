"""Where locations lie, found without holding them all at once."""

import dask
import numpy as np

from xvario.geometry.boxes import bounding_box
from xvario.geometry.space import Space, as_rows
from xvario.inputs.coordinates import Locations
from xvario.inputs.field import expand
from xvario.runtime.chunks import BlockIndex, Chunks, block_indices, block_slices, is_lazy
from xvario.runtime.graph import Graph, Reference, token, unpack
from xvario.runtime.types import Array

# Longitudes are summarised in cells of this many degrees. A narrower gap may be overlooked.
_LONGITUDE_CELL = 0.1


def coordinate_ranges(locations: Locations) -> list[tuple[float, float]]:
    """Find each coordinate's least and greatest value. Longitude takes the short way round."""
    space = locations.space
    by_block = []
    for axis, period in zip(locations.coordinates, space.periods, strict=True):
        if is_lazy(axis):
            blocks = axis.data.to_delayed().flat
            by_block.append([dask.delayed(_landmarks)(block, period) for block in blocks])
        else:
            by_block.append([_landmarks(axis.data, period)])
    if is_lazy(*locations.coordinates):
        by_block = list(dask.compute(*by_block))
    landmarks = [np.concatenate(parts) for parts in by_block]
    if any(len(values) == 0 for values in landmarks):
        raise ValueError(f"The coordinates {space.names} are all missing.")
    return space.ranges(landmarks)


def _landmarks(values: Array, period: float | None) -> Array:
    """Pick the few values that decide the range: the extremes, and for angles those beside gaps."""
    low, high = bounding_box(np.asarray(values, dtype=np.float64).reshape(-1, 1))[:, 0]
    if low > high:
        return np.empty(0)
    if not period or not 180 < high - low < np.inf:
        return np.array([low, high])
    distinct = np.unique(values[~np.isnan(values)]).astype(np.float64)
    last_in_cell = np.flatnonzero(np.diff(np.floor(distinct / _LONGITUDE_CELL)))
    return distinct[np.r_[0, last_in_cell, last_in_cell + 1, -1]]


def sample_coordinates(locations: Locations, size: int) -> tuple[Array, list[Array]]:
    """Draw a seeded sample of at most `size` locations, and leave out those that are missing.

    Their flat positions are returned, and the values of each coordinate.
    """
    if locations.count > size:
        positions = np.sort(np.random.default_rng(0).choice(locations.count, size, replace=False))
    else:
        positions = np.arange(locations.count)
    shape = tuple(locations.sizes.values())
    indices = dict(zip(locations.dims, np.unravel_index(positions, shape), strict=True))
    picked = []
    for axis in locations.coordinates:
        if axis.ndim == 0:
            picked.append(axis.data)
            continue
        pointwise = axis.data.vindex if is_lazy(axis) else axis.data
        picked.append(pointwise[tuple(indices[dim] for dim in axis.dims)])
    rows = as_rows(dask.compute(*picked) if is_lazy(*picked) else picked).astype(np.float64)
    is_placed = ~np.isnan(rows).any(axis=1)
    return positions[is_placed], list(rows[is_placed].T)


def block_boxes(locations: Locations, chunks: Chunks) -> Array:
    """Find the bounding box of each block in the embedding, over (*blocks, corner, axis)."""
    space = locations.space
    arrays = [expand(axis, locations.dims) for axis in locations.coordinates]
    indices = block_indices(chunks)
    if is_lazy(*arrays):
        graph = Graph("survey", token(False))
        block_getters = [graph.blocks(array, chunks) for array in arrays]
        tasks: dict[BlockIndex, Reference] = {
            (number,): graph.add(_box_block, space, *(get(index) for get in block_getters))
            for number, index in enumerate(indices)
        }
        packed = graph.finish(tasks, ((2 * space.ndim,) * len(indices),))
        boxes = unpack(packed, "box", np.float64).compute()
    else:
        slices = block_slices(chunks)
        in_memory = [np.asarray(array) for array in arrays]
        boxes = np.array(
            [
                space.box([_block_of(array, slices, index) for array in in_memory])
                for index in indices
            ]
        )
    return boxes.reshape(*map(len, chunks), 2, -1)


def _block_of(array: Array, slices: list[list[slice]], index: BlockIndex) -> Array:
    """Cut one block out of an array, leaving its axes of length one to broadcast."""
    cuts = [
        along_axis[number] if size > 1 else slice(None)
        for size, along_axis, number in zip(array.shape, slices, index, strict=True)
    ]
    return array[tuple(cuts)]


def _box_block(space: Space, *coordinates: Array) -> dict[str, Array]:
    """Find one block's bounding box, flat and by name, as a task returns it."""
    return {"box": space.box(coordinates).ravel()}
