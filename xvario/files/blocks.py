"""Computing a result block by block, for a destination that only this process can write to."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from xvario.runtime.chunks import BlockIndex, block_indices, block_slices, is_lazy
from xvario.runtime.execution import compute, progress, progress_bar
from xvario.runtime.graph import Graph, Reference, token
from xvario.runtime.types import Array

_BATCH_BYTES = 48e6  # on a cluster one worker holds a batch, and several copies as it sends it


class Piece(NamedTuple):
    """One block of a variable, and the part of the variable that it fills."""

    name: str
    variable: xr.Variable
    block: BlockIndex
    region: tuple[slice, ...]


def pieces_of(name: str, variable: xr.Variable) -> list[Piece]:
    """List the blocks of a variable. One that is in memory has a single block."""
    chunks = variable.chunks or tuple((size,) for size in variable.shape)
    slices_by_axis = block_slices(chunks)
    pieces = []
    for block in block_indices(chunks):
        region = tuple(slices[index] for slices, index in zip(slices_by_axis, block, strict=True))
        pieces.append(Piece(name, variable, block, region))
    return pieces


def computed(pieces: Sequence[Piece]) -> Iterator[tuple[Piece, Array]]:
    """Yield each piece with its values, which the current scheduler computes a batch at a time."""
    for piece in pieces:
        if not is_lazy(piece.variable):
            yield piece, piece.variable.values
    batches = list(_batches([piece for piece in pieces if is_lazy(piece.variable)]))
    bar = progress_bar("writing")
    for done, batch in enumerate(batches, 1):
        yield from zip(batch, _compute_batch(batch), strict=True)
        bar.draw(done / len(batches))


def _compute_batch(batch: list[Piece]) -> Array:
    """Compute the pieces in one graph, and return an array of objects that holds their blocks."""
    graph = Graph("fetch", token(False))
    block_lookups = {}
    results: dict[BlockIndex, Reference] = {}
    for number, piece in enumerate(batch):
        if piece.name not in block_lookups:
            block_lookups[piece.name] = graph.blocks(piece.variable.data)
        results[number,] = graph.add(_boxed, block_lookups[piece.name](piece.block))
    with progress(False):
        return np.asarray(compute("writing", graph.finish(results)))


def _boxed(block: Array) -> Array:
    """Wrap a block as one object, so that dask can join blocks of any shapes in one array."""
    box = np.empty(1, object)
    box[0] = np.asarray(block)
    return box


def _batches(pieces: Sequence[Piece]) -> Iterator[list[Piece]]:
    """Group pieces into batches of about `_BATCH_BYTES`.

    One task makes a prediction and its variance, and would run twice if they were in two batches.
    So the pieces at one place stay together, unless a batch grows to twice its size.
    """
    batch: list[Piece] = []
    batch_bytes = 0
    for together in _by_place(pieces):
        for piece in together:
            limit = _BATCH_BYTES if piece is together[0] else 2 * _BATCH_BYTES
            if batch_bytes > limit:
                yield batch
                batch = []
                batch_bytes = 0
            batch.append(piece)
            cell_count = math.prod(side.stop - side.start for side in piece.region)
            batch_bytes += int(cell_count) * piece.variable.dtype.itemsize
    if batch:
        yield batch


def _by_place(pieces: Sequence[Piece]) -> list[list[Piece]]:
    """Group pieces by their block along the dimensions that all variables have."""
    if not pieces:
        return []
    shared_dims = list(set.intersection(*(set(piece.variable.dims) for piece in pieces)))
    places = defaultdict(list)
    for piece in pieces:
        index = dict(zip(piece.variable.dims, piece.block, strict=True))
        places[tuple(index[dim] for dim in shared_dims)].append(piece)
    return list(places.values())
