"""Reading a text table lazily: one pass checks it, and notes where each chunk of rows begins."""

import itertools
from dataclasses import replace
from typing import IO

import dask.array as da
from dask.base import tokenize

from xvario.files.columns import Schema, is_content
from xvario.files.header import Header
from xvario.files.structure import warn_of_suspects
from xvario.files.text import Row, TextFile
from xvario.runtime.chunks import BlockIndex
from xvario.runtime.graph import Graph, Reference, unpack
from xvario.runtime.types import Array


def lazy_columns(
    file: TextFile, header: Header, schema: Schema, chunks: int
) -> dict[str, da.Array]:
    """Make a dask array of each column, in chunks of that many rows."""
    file = replace(file, path=file.path.resolved())
    graph = Graph("table", tokenize(file, header, schema, chunks, file.path.versions()))
    blocks: dict[BlockIndex, Reference] = {}
    sizes: list[int] = []
    warned: set[str] = set()
    first_number = 1
    with file.open() as stream:
        while True:
            position = stream.tell()
            rows = next_rows(file, header, stream, first_number, chunks)
            if not rows:
                break
            warn_of_suspects(schema.convert(rows), warned)
            blocks[len(sizes),] = graph.add(
                _read_chunk, file, header, schema, position, first_number, chunks
            )
            sizes.append(len(rows))
            first_number = rows[-1].number + 1
    packed = graph.finish(blocks, (tuple(sizes),))
    return {column.name: unpack(packed, column.name, column.dtype) for column in schema.columns}


def next_rows(
    file: TextFile, header: Header, stream: IO, first_number: int, count: int | None
) -> list[Row]:
    """Read `count` rows of data, or all, from a stream that stands at the line `first_number`."""
    rows = (row for row in file.rows(stream, first_number) if is_content(row, header))
    return list(itertools.islice(rows, count))


def _read_chunk(
    file: TextFile, header: Header, schema: Schema, position: int, first_number: int, count: int
) -> dict[str, Array]:
    with file.path.guarded(), file.open() as stream:
        stream.seek(position)
        return schema.convert(next_rows(file, header, stream, first_number, count))
