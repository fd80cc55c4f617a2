"""The journal of an unfinished job: whose it is, and which of its blocks are stored.

It is a Zarr array with a chunk for each block, because some stores take no other keys.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import zarr
from zarr.storage import MemoryStore

from xvario.files.blocks import Piece, computed
from xvario.files.stores.keys import METADATA, Keys
from xvario.runtime.chunks import BlockIndex, is_lazy
from xvario.runtime.execution import compute
from xvario.runtime.graph import Graph, Reference, token
from xvario.runtime.types import Array, Attrs

FOLDER = ".unfinished"


@dataclass(frozen=True, eq=False)
class Journal:
    result: Keys

    @property
    def _marks(self) -> Keys:
        return self.result / FOLDER / "blocks"

    def read(self) -> Attrs | None:
        """What `begin` recorded, if a job is unfinished."""
        metadata = self._marks.metadata()
        return metadata and metadata["attributes"]

    def begin(self, blocks: int, **job: str | bool) -> None:
        self.end()
        scratch = Keys(MemoryStore(), "", "")
        zarr.create_array(
            scratch.store, shape=(max(blocks, 1),), chunks=(1,), dtype="u1", compressors=None,
            attributes={**job},
        )  # fmt: skip
        self._marks.copy(scratch, [METADATA])

    def end(self) -> None:
        """The record goes first, so that no half-deleted journal is ever believed."""
        if METADATA in self._marks:
            self._marks.delete([METADATA])
        (self.result / FOLDER).clear()

    def store(self, pieces: Sequence[Piece], arrays: Mapping[str, zarr.Array]) -> None:
        """Compute and write the pieces that are not marked yet, and mark them."""
        marks, done = self._marks, set(self._marks)
        keys = {(each.name, each.block): f"c/{number}" for number, each in enumerate(pieces)}
        left = [each for each in pieces if keys[each.name, each.block] not in done]
        remote = [each for each in left if marks.is_shared and is_lazy(each.variable)]
        own = [each for each in left if not (marks.is_shared and is_lazy(each.variable))]
        for piece, values in computed(own):
            _store(arrays[piece.name], piece.region, marks, keys[piece.name, piece.block], values)
        if not remote:
            return
        graph = Graph("store", token(False))
        tasks: dict[BlockIndex, Reference] = {}
        variables = {each.name: each.variable for each in remote}
        blocks = {name: graph.blocks(each.data) for name, each in variables.items()}
        for number, (name, _, block, region) in enumerate(remote):
            tasks[number,] = graph.add(
                _store, arrays[name], region, marks, keys[name, block], blocks[name](block)
            )
        compute("writing", graph.finish(tasks).astype(bool))


def _store(
    array: zarr.Array, region: tuple[slice, ...], marks: Keys, mark: str, values: Array
) -> Array:
    array[region] = values
    marks.put({mark: b"\x01"})
    return np.ones(1, bool)
