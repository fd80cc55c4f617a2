"""The journal of an unfinished job: whose it is, and which of its blocks are stored.

It is a Zarr array with a chunk for each block, because some stores take no other keys.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import zarr

from xvario.files.blocks import Piece, computed
from xvario.files.stores.claims import Claim
from xvario.files.stores.keys import METADATA, UNFINISHED, Keys
from xvario.runtime.chunks import BlockIndex, is_lazy
from xvario.runtime.execution import compute
from xvario.runtime.graph import Graph, Reference, token
from xvario.runtime.types import Array, Attrs


@dataclass(frozen=True, eq=False)
class Journal:
    """Is kept in the store of the `result` that the job writes."""

    result: Keys

    @property
    def _marks(self) -> Keys:
        return self.result / UNFINISHED / "blocks"

    def read(self) -> Attrs | None:
        """Return what `begin` recorded, if a job is unfinished."""
        metadata = self._marks.metadata()
        return metadata and metadata["attributes"]

    def begin(self, blocks: int, fingerprint: str, sources: str) -> None:
        """Record a new job and the state of its sources, in place of any earlier one."""
        self.end()
        scratch = Keys.in_memory()
        zarr.create_array(
            scratch.store,
            shape=(max(blocks, 1),),
            chunks=(1,),
            dtype="u1",
            compressors=None,
            attributes={"fingerprint": fingerprint, "sources": sources},
        )
        self._marks.copy(scratch, [METADATA])

    def end(self) -> None:
        """Delete the journal. Its record goes first, so that half of one is never believed."""
        if METADATA in self._marks:
            self._marks.delete([METADATA])
        (self.result / UNFINISHED).clear()

    def store(
        self, pieces: Sequence[Piece], arrays: Mapping[str, zarr.Array], claim: Claim
    ) -> None:
        """Compute and write the pieces that are not marked yet, and mark them.

        Workers write their blocks themselves if they can reach the store. Values that are in
        memory cost nothing to compute, and are always written.
        """
        marks = self._marks
        finished = set(marks)
        mark_of = {(piece.name, piece.block): f"c/{number}" for number, piece in enumerate(pieces)}
        in_memory = [piece for piece in pieces if not is_lazy(piece.variable)]
        lazy = [
            piece
            for piece in pieces
            if is_lazy(piece.variable) and mark_of[piece.name, piece.block] not in finished
        ]
        for piece, values in computed(in_memory if marks.is_shared else in_memory + lazy):
            mark = mark_of[piece.name, piece.block]
            _store(arrays[piece.name], piece.region, marks, mark, claim, values)
        if not (marks.is_shared and lazy):
            return
        graph = Graph("store", token(False))
        variables = {piece.name: piece.variable for piece in lazy}
        blocks = {name: graph.blocks(variable.data) for name, variable in variables.items()}
        tasks: dict[BlockIndex, Reference] = {}
        for number, (name, _, block, region) in enumerate(lazy):
            tasks[number,] = graph.add(
                _store,
                arrays[name],
                region,
                marks,
                mark_of[name, block],
                claim,
                blocks[name](block),
            )
        compute("writing", graph.finish(tasks).astype(bool))


def _store(
    array: zarr.Array,
    region: tuple[slice, ...],
    marks: Keys,
    mark: str,
    claim: Claim,
    values: Array,
) -> Array:
    """Write one block and mark it, unless the job has lost its claim. dask needs an array back."""
    claim.check()
    array[region] = values
    marks.put({mark: b"\x01"})
    return np.ones(1, bool)
