"""How arrays are cut into blocks, and where each block lies."""

import itertools
import math
import operator
from collections.abc import Sequence
from typing import TypeAlias

import dask.array as da
import numpy as np

from xvario.runtime.memory import active_client
from xvario.runtime.types import Array, Numeric

Chunks: TypeAlias = tuple[tuple[int, ...], ...]
BlockIndex: TypeAlias = tuple[int, ...]


# A larger array in memory is kept out of a lazy result's graph, which each computation sends anew.
_GRAPH_BYTES = 2e6


def is_lazy(*arrays: object) -> bool:
    """Whether any of these arrays, or xarray wrappers of arrays, is chunked."""
    return any(getattr(array, "chunks", None) is not None for array in arrays)


def broadcast_chunks(shape: Sequence[int], chunks: Chunks) -> Chunks:
    return tuple((1,) if size == 1 else along for size, along in zip(shape, chunks, strict=True))


def block_slices(chunks: Chunks) -> list[list[slice]]:
    """For each axis, the extent of each of its blocks."""
    borders = (itertools.accumulate(along, initial=0) for along in chunks)
    return [[slice(*pair) for pair in itertools.pairwise(axis)] for axis in borders]


def block_indices(chunks: Chunks) -> list[BlockIndex]:
    return list(itertools.product(*(range(len(along)) for along in chunks)))


def flat_positions(shape: Sequence[int], slices: Sequence[slice]) -> Array:
    """The position of each element of a block in the whole, flattened array."""
    positions = np.zeros((), np.int64)
    for size, extent in zip(shape, slices, strict=True):
        positions = positions[..., None] * size + np.arange(extent.start, extent.stop)
    return positions.ravel()


def regular_chunks(size: int, chunk: int) -> tuple[int, ...]:
    """Equal chunks with a shorter last one, which is what Zarr can store."""
    whole, rest = divmod(size, max(int(chunk), 1))
    return (max(int(chunk), 1),) * whole + (rest,) * (rest > 0 or size == 0)


def follow_chunks(own: Sequence[int], side: int) -> tuple[int, ...]:
    """Chunks of at most `side` that are even parts of those in `own`, or runs of whole ones."""
    chunks: list[int] = []
    for size in filter(None, own):
        if chunks and chunks[-1] + size <= side:
            chunks[-1] += size
        else:
            chunks += regular_chunks(size, math.ceil(size / math.ceil(size / side)))
    return tuple(chunks) or (0,)


def fit_chunks(shape: Sequence[int], wanted: Sequence[int], budget: float) -> Chunks:
    """Chunks no larger than `wanted`, with the longest side cut until a block meets `budget`."""
    sides = [max(1, min(size, side)) for size, side in zip(shape, wanted, strict=True)]
    counts = [1] * len(sides)
    current = list(sides)
    while np.prod(current, dtype=float) > max(budget, 1):
        axis = int(np.argmax(current))
        counts[axis] += 1 + counts[axis] // 8
        current[axis] = -(-sides[axis] // counts[axis])
    return tuple(map(regular_chunks, shape, current))


def without_empty_chunks(array: Numeric) -> Numeric:
    """Slicing with a step leaves such chunks, and much of dask trips over them."""
    if not is_lazy(array) or not array.size or all(map(all, array.chunks)):
        return array
    for axis, along in enumerate(array.chunks):
        array = array.blocks[(slice(None),) * axis + (np.flatnonzero(along).tolist(),)]
    return array


def in_blocks(array: Numeric, chunks: Chunks, lazy: bool = True) -> Numeric:
    """A NumPy or dask array in these chunks, but for axes of length one."""
    own = broadcast_chunks(array.shape, chunks)
    if is_lazy(array):
        return array.rechunk(own, method="tasks")
    if array.size > 1 and not any(array.strides):  # one value, broadcast
        return da.full(array.shape, array.flat[0], chunks=own, dtype=array.dtype)
    if lazy and array.nbytes > _GRAPH_BYTES and active_client():
        return _sent_ahead(array, own).rechunk(own, method="tasks")
    return da.from_array(array, own, name=None if lazy else False)


def _sent_ahead(array: Array, chunks: Chunks) -> da.Array:
    """On the cluster, piece by piece. Unlike scattered data, these survive the loss of a worker."""
    pieces = fit_chunks(array.shape, [*map(max, chunks)], _GRAPH_BYTES / array.itemsize)
    slices, sent = block_slices(pieces), np.empty([*map(len, pieces)], object)
    for index in block_indices(pieces):
        piece = np.ascontiguousarray(array[tuple(map(operator.getitem, slices, index))])
        sent[index] = da.from_array(piece, -1).persist()
    return da.block(sent.tolist())
