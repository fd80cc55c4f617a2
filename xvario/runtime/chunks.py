"""Cuts arrays into blocks, and tells where each block lies."""

import itertools
import math
import operator
from collections.abc import Sequence
from typing import TypeAlias

import dask.array as da
import numpy as np

from xvario.runtime.memory import active_client
from xvario.runtime.query_planning import refuse_query_planning
from xvario.runtime.types import Array, Numeric, Unlabelled

Chunks: TypeAlias = tuple[tuple[int, ...], ...]
BlockIndex: TypeAlias = tuple[int, ...]


# A larger array in memory is kept out of a lazy result's graph, which each computation sends anew.
_GRAPH_BYTES = 2e6


def is_lazy(*arrays: object) -> bool:
    """Tell whether any of these arrays, or xarray wrappers of arrays, is chunked."""
    return any(getattr(array, "chunks", None) is not None for array in arrays)


def broadcast_chunks(shape: Sequence[int], chunks: Chunks) -> Chunks:
    """Adapt chunks to an array of this shape, whose axes of length one broadcast."""
    return tuple((1,) if size == 1 else along for size, along in zip(shape, chunks, strict=True))


def block_slices(chunks: Chunks) -> list[list[slice]]:
    """List, for each axis, the slice that each of its blocks covers."""
    slices = []
    for along_axis in chunks:
        borders = itertools.accumulate(along_axis, initial=0)
        slices.append([slice(start, stop) for start, stop in itertools.pairwise(borders)])
    return slices


def block_indices(chunks: Chunks) -> list[BlockIndex]:
    """List the index of every block, in C order."""
    return list(itertools.product(*(range(len(along)) for along in chunks)))


def flat_positions(shape: Sequence[int], slices: Sequence[slice]) -> Array:
    """Give the position of each element of a block in the whole, flattened array."""
    positions = np.zeros((), np.int64)
    for size, extent in zip(shape, slices, strict=True):
        positions = positions[..., None] * size + np.arange(extent.start, extent.stop)
    return positions.ravel()


def regular_chunks(size: int, chunk: int) -> tuple[int, ...]:
    """Cut an axis into equal chunks with a shorter last one, which is what Zarr can store."""
    length = max(int(chunk), 1)
    whole_chunks, remainder = divmod(size, length)
    chunks = [length] * whole_chunks
    if remainder > 0 or size == 0:
        chunks.append(remainder)
    return tuple(chunks)


def follow_chunks(existing: Sequence[int], side: int) -> tuple[int, ...]:
    """Choose chunks of at most `side` that keep to the borders of the `existing` ones.

    Short chunks are joined and long ones split evenly, so rechunking moves few data.
    """
    chunks: list[int] = []
    for size in existing:
        if size == 0:
            continue
        if chunks and chunks[-1] + size <= side:
            chunks[-1] += size
        else:
            parts = math.ceil(size / side)
            chunks += regular_chunks(size, math.ceil(size / parts))
    return tuple(chunks) or (0,)


def fit_chunks(shape: Sequence[int], wanted: Sequence[int], budget: float) -> Chunks:
    """Choose chunks no longer than `wanted`, in which a block holds at most `budget` values.

    The longest side is cut into ever more equal parts until the block is small enough.
    """
    uncut_sides = [max(1, min(size, side)) for size, side in zip(shape, wanted, strict=True)]
    parts = [1] * len(uncut_sides)
    sides = list(uncut_sides)
    while np.prod(sides, dtype=float) > max(budget, 1):
        axis = int(np.argmax(sides))
        parts[axis] += 1 + parts[axis] // 8  # growing by an eighth keeps the rounds few
        sides[axis] = math.ceil(uncut_sides[axis] / parts[axis])
    return tuple(map(regular_chunks, shape, sides))


def without_empty_chunks(array: Numeric) -> Numeric:
    """Drop chunks of length 0. Slicing with a step leaves some, and much of dask fails on them."""
    if not is_lazy(array) or not array.size:
        return array
    if not any(0 in along_axis for along_axis in array.chunks):
        return array
    for axis, along_axis in enumerate(array.chunks):
        earlier_axes = (slice(None),) * axis
        array = array.blocks[(*earlier_axes, np.flatnonzero(along_axis).tolist())]
    return array


def in_blocks(array: Unlabelled, chunks: Chunks, lazy: bool = True) -> Numeric:
    """Make a dask array with these chunks. Axes of length one stay so, and broadcast.

    Unless the result is to stay `lazy`, the data are not hashed for a name. The return type is
    left open, since xarray's annotations do not accept dask's class.
    """
    refuse_query_planning()
    chunks = broadcast_chunks(array.shape, chunks)
    if isinstance(array, da.Array):
        return array.rechunk(chunks, method="tasks")
    is_one_value_broadcast = array.size > 1 and not any(array.strides)
    if is_one_value_broadcast:
        return da.full(array.shape, array.flat[0], chunks=chunks, dtype=array.dtype)
    if lazy and array.nbytes > _GRAPH_BYTES and active_client():
        return _sent_ahead(array, chunks).rechunk(chunks, method="tasks")
    return da.from_array(array, chunks, name=None if lazy else False)


def _sent_ahead(array: Array, chunks: Chunks) -> da.Array:
    """Persist an array on the cluster in small pieces.

    Unlike scattered data, these survive the loss of a worker.
    """
    sides = [max(along_axis) for along_axis in chunks]
    piece_chunks = fit_chunks(array.shape, sides, _GRAPH_BYTES / array.itemsize)
    slices = block_slices(piece_chunks)
    pieces = np.empty([len(along_axis) for along_axis in piece_chunks], object)
    for index in block_indices(piece_chunks):
        piece = np.ascontiguousarray(array[tuple(map(operator.getitem, slices, index))])
        pieces[index] = da.from_array(piece, -1).persist()
    return da.block(pieces.tolist())
