"""Computing a result block by block, for a destination that only this process can write to."""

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
    chunks = variable.chunks or tuple((size,) for size in variable.shape)
    slices = block_slices(chunks)
    return [
        Piece(name, variable, index, tuple(s[i] for s, i in zip(slices, index, strict=True)))
        for index in block_indices(chunks)
    ]


def computed(pieces: Sequence[Piece]) -> Iterator[tuple[Piece, Array]]:
    """The values of each piece, from the current scheduler, with one batch in memory at a time."""
    yield from ((each, each.variable.values) for each in pieces if not is_lazy(each.variable))
    batches = list(_batches([each for each in pieces if is_lazy(each.variable)]))
    bar = progress_bar("writing")
    for done, batch in enumerate(batches, 1):
        graph, lookups = Graph("fetch", token(False)), {}
        results: dict[BlockIndex, Reference] = {}
        for number, piece in enumerate(batch):
            if piece.name not in lookups:
                lookups[piece.name] = graph.blocks(piece.variable.data)
            results[number,] = graph.add(_boxed, lookups[piece.name](piece.block))
        with progress(False):
            values = compute("writing", graph.finish(results))
        yield from zip(batch, values, strict=True)
        bar.draw(done / len(batches))


def _boxed(block: Array) -> Array:
    box = np.empty(1, object)
    box[0] = np.asarray(block)
    return box


def _batches(pieces: Sequence[Piece]) -> Iterator[list[Piece]]:
    """Pieces at one place stay together, because one task makes a prediction and its variance."""
    dims = [set(each.variable.dims) for each in pieces]
    shared = sorted(set.intersection(*dims), key=str) if dims else []
    places = defaultdict(list)
    for piece in pieces:
        index = dict(zip(piece.variable.dims, piece.block, strict=True))
        places[tuple(index[dim] for dim in shared)].append(piece)
    batch: list[Piece] = []
    size = 0.0
    for together in places.values():
        for piece in together:
            if size > (1 if piece is together[0] else 2) * _BATCH_BYTES:
                yield batch
                batch, size = [], 0.0
            batch.append(piece)
            cells = np.prod([each.stop - each.start for each in piece.region], dtype=float)
            size += cells * piece.variable.dtype.itemsize
    if batch:
        yield batch
