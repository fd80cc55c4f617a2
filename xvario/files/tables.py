"""Tables as Datasets."""

import contextlib
import csv
import datetime
import functools
import itertools
import os
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import IO

import numpy as np
import pandas as pd
import xarray as xr
from dask.base import tokenize

from xvario.files import text, vectors
from xvario.files.clean import read_clean
from xvario.files.columns import Reading, Schema, infer_schema, is_content
from xvario.files.header import Header, find_header, gslib_header
from xvario.files.location import Location, StorageOptions
from xvario.files.structure import reference, structure, warn_of_suspects
from xvario.files.text import Row, TextFile
from xvario.runtime.chunks import BlockIndex
from xvario.runtime.errors import choose, listing, require, whole_number
from xvario.runtime.graph import Graph, Reference, unpack
from xvario.runtime.types import Array, Attrs, Foreign, Numeric


def open_table(
    path: str | os.PathLike[str],
    *,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    dayfirst: bool | None = None,
    missing: str | float | Sequence[str | float] = (),
    names: Sequence[str] | None = None,
    sheet: str | int | None = None,
    station: str | bool | None = None,
    time: str | None = None,
    crs: Foreign = None,
    chunks: int | None = None,
    storage_options: StorageOptions = None,
) -> xr.Dataset:
    r"""Read a CSV, TSV, whitespace or GSLIB table (perhaps gzipped), an xlsx sheet or Parquet.

    Encoding, delimiter, decimal mark, title rows, a row of units, missing values and dates are
    recognised. What cannot be told is an error that names the option that settles it.

    Parameters
    ----------
    path
        The file or its URL, or a folder of Parquet files. Workbooks, Parquet and speed on long
        tables need the extra ``tables``. GeoParquet, GeoPackage, shapefiles and GeoJSON need
        ``shapes``.
    delimiter, decimal, encoding
        Override what is detected. A space as `delimiter` means any run of whitespace.
    dayfirst
        The order in dates such as 01/02/2024.
    missing
        Further values that mark a gap, such as -9999.
    names
        The names of the columns, for a table without any.
    sheet
        The sheet of a workbook or the layer of a GeoPackage, if several hold data.
    station, time
        The columns by which a long table becomes ``(station, time)``; by default they are found by
        name. ``station=False`` keeps one entry for each row.
    crs
        The coordinate reference system, as pyproj takes it.
    chunks
        Read lazily, this many rows at a time. The file is checked once, chunk by chunk.
    storage_options
        For the file system of fsspec that the URL names.

    Returns
    -------
    xarray.Dataset
        Over ``point``, or ``(station, time)``, with the spatial columns as coordinates.

    Examples
    --------
    >>> import pathlib, tempfile, xvario as xv
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "soil.csv")
    ...     _ = path.write_text("x;y;zinc\n0;0;1,5\n10;5;-9999\n")
    ...     xv.open_table(path, missing=-9999).zinc.values
    array([1.5, nan])
    """
    location = Location.of(path, storage_options)
    gaps = tuple(map(str, [missing] if np.isscalar(missing) else missing))  # type: ignore[arg-type]
    rows = None if chunks is None else whole_number("chunks", chunks)
    reading = Reading(
        decimal=decimal and choose("decimal", decimal, (".", ",")), dayfirst=dayfirst,
        missing=gaps, station=station if isinstance(station, str) else None,
    )  # fmt: skip
    with location.guarded(), contextlib.ExitStack() as stack:
        if not location.exists():
            raise FileNotFoundError(f"There is no file {str(location)!r}.")
        if rows is None and location.is_file():  # one request, and not one for each pass
            location = Location.of(stack.enter_context(location.fetched()))
        if vectors.is_vector_file(location):
            frame = vectors.read_frame(location, sheet)
            frame = frame if crs is None else frame.set_crs(reference(crs), allow_override=True)
            return vectors.as_observations(frame, gaps, tabulates=station is not False)
        stack.enter_context(_naming(location))
        signature = location.read(4) if location.is_file() else b"PAR1"
        if signature == b"PAR1":
            flat = _read_parquet(location, gaps, rows)
        elif signature == b"PK\x03\x04":
            flat = _read_workbook(location, sheet, names, reading)
            flat = flat.chunk(rows) if rows else flat
        elif signature == b"\xd0\xcf\x11\xe0":
            raise ValueError("This is an old Excel workbook. Save it as xlsx or CSV.")
        else:
            file = TextFile(location, encoding or text.detect_encoding(location), delimiter)
            flat = _read_text(file, names, reading, rows)
        return structure(flat, station, time, crs)


@contextlib.contextmanager
def _naming(location: Location) -> Iterator[None]:
    """Errors say which file they are about."""
    try:
        yield
    except UnicodeError as error:
        raise ValueError(
            f"{location.name} cannot be decoded ({error}). Pass the right encoding=."
        ) from error
    except (ValueError, csv.Error, zipfile.BadZipFile, EOFError) as error:
        raise ValueError(f"{location.name}: {error}") from error


def _as_dataset(schema: Schema, arrays: dict[str, Numeric]) -> xr.Dataset:
    attrs = {
        column.name: {"units": column.units} if column.units and column.kind == "number" else {}
        for column in schema.columns
    }
    return xr.Dataset(  # the fast path spares xarray's search of each text for dates
        {
            name: xr.Variable("_row", each, attrs[name], fastpath=True)
            for name, each in arrays.items()
        }
    )


def _checked(schema: Schema, arrays: dict[str, Array]) -> xr.Dataset:
    warn_of_suspects(arrays, set())
    return _as_dataset(schema, arrays)


def _sniff(given: str | None, names: Sequence[str] | None, lines: list[str]) -> tuple[str, Header]:
    """The delimiter and the header."""
    header = None if names or given not in (None, text.WHITESPACE) else gslib_header(lines)
    delimiter = text.WHITESPACE if header else given or text.detect_delimiter(lines)
    delimiter = delimiter.replace("\\t", "\t")
    if len(delimiter) != 1:
        raise ValueError(f"delimiter={delimiter!r} must be one character.")
    return delimiter, header or find_header(list(text.split(lines, delimiter)), names)


def _read_text(
    file: TextFile, names: Sequence[str] | None, reading: Reading, chunks: int | None
) -> xr.Dataset:
    lines, sniff = file.head(), functools.partial(_sniff, file.delimiter, names)
    if chunks is None and (clean := read_clean(file, lines, sniff, reading)):
        return _checked(*clean)
    delimiter, header = sniff(lines)
    file = replace(file, delimiter=delimiter)
    with file.open() as stream:
        rows = (row for row in file.rows(stream) if is_content(row, header))
        batch = list(itertools.islice(rows, chunks and max(chunks, 100_000)))
    if not batch:
        raise ValueError("There are no rows of data.")
    schema = infer_schema(header, batch, delimiter, reading)
    if chunks is None:
        return _checked(schema, schema.convert(batch))
    return _lazily(file, header, schema, chunks)


def _lazily(file: TextFile, header: Header, schema: Schema, chunks: int) -> xr.Dataset:
    file = replace(file, path=file.path.resolved())
    graph = Graph("table", tokenize(file, header, schema, chunks, file.path.versions()))
    parts: dict[BlockIndex, Reference] = {}
    sizes, warned, first = list[int](), set[str](), 1
    with file.open() as stream:
        while True:
            position = stream.tell()
            batch = _next_rows(file, header, stream, first, chunks)
            if not batch:
                break
            warn_of_suspects(schema.convert(batch), warned)
            parts[len(sizes),] = graph.add(
                _read_chunk, file, header, schema, position, first, chunks
            )
            sizes.append(len(batch))
            first = batch[-1].number + 1
    packed = graph.finish(parts, (tuple(sizes),))
    return _as_dataset(
        schema,
        {column.name: unpack(packed, column.name, column.dtype) for column in schema.columns},
    )


def _next_rows(file: TextFile, header: Header, stream: IO, first: int, count: int) -> list[Row]:
    return list(
        itertools.islice(
            (row for row in file.rows(stream, first) if is_content(row, header)), count
        )
    )


def _read_chunk(
    file: TextFile, header: Header, schema: Schema, position: int, first: int, count: int
) -> dict[str, Array]:
    with file.path.guarded(), file.open() as stream:
        stream.seek(position)
        return schema.convert(_next_rows(file, header, stream, first, count))


def _read_workbook(
    location: Location, sheet: str | int | None, names: Sequence[str] | None, reading: Reading
) -> xr.Dataset:
    require("openpyxl", "tables")
    options: Attrs = {
        "header": None,
        "dtype": object,
        "keep_default_na": False,
        "engine": "openpyxl",
    }
    try:
        with location.open() as file:
            sheets = pd.read_excel(file, sheet_name=None if sheet is None else [sheet], **options)
    except (KeyError, OSError) as error:
        raise ValueError("This archive is not an xlsx workbook. Unpack it first.") from error
    filled = {name: table for name, table in sheets.items() if min(table.shape) > 1}
    if len(filled) != 1:
        raise ValueError(
            f"{len(filled)} sheets hold a table: {listing(filled)}. Choose one with sheet=."
        )
    rows = [
        Row(number, [*map(_spelt, cells)])
        for number, cells in enumerate(filled.popitem()[1].to_numpy(), 1)
    ]
    header = find_header(rows[: text.HEAD_ROWS], names)
    rows = [row for row in rows if is_content(row, header)]
    schema = infer_schema(header, rows, None, reading)
    return _checked(schema, schema.convert(rows))


def _spelt(cell: object) -> str:
    """A typed cell as text that cannot be mistaken."""
    if isinstance(cell, float):
        return "" if np.isnan(cell) else f"{cell:.17e}"
    return (
        cell.isoformat() if isinstance(cell, datetime.date | datetime.time) else str(cell).strip()
    )


def _read_parquet(location: Location, missing: tuple[str, ...], chunks: int | None) -> xr.Dataset:
    files, path = location.filesystem()
    source = require("pyarrow.dataset", "tables").dataset(
        path, format="parquet", filesystem=None if location.local else files
    )
    if chunks is None:
        arrays = _typed(source.to_table(), missing)
        warn_of_suspects(arrays, set())
        return xr.Dataset({name: ("_row", array) for name, array in arrays.items()})
    groups = [group for part in source.get_fragments() for group in part.split_by_row_group()]
    graph = Graph(
        "table",
        tokenize(source.files, missing, location.versions()),
    )
    parts: dict[BlockIndex, Reference] = {
        (index,): graph.add(_read_row_group, group, missing) for index, group in enumerate(groups)
    }
    packed = graph.finish(parts, (tuple(group.count_rows() for group in groups),))
    first = _read_row_group(groups[0], missing)
    warn_of_suspects(first, set())
    return xr.Dataset(
        {name: ("_row", unpack(packed, name, array.dtype)) for name, array in first.items()}
    ).chunk(chunks)


def _read_row_group(group: Foreign, missing: tuple[str, ...]) -> dict[str, Array]:
    return _typed(group.to_table(), missing)


def _typed(table: Foreign, missing: tuple[str, ...]) -> dict[str, Array]:
    sentinels, arrays = (
        pd.to_numeric(pd.Series(missing, dtype=object), errors="coerce").dropna().to_numpy(float),
        {},
    )
    for name, column in table.to_pandas(ignore_metadata=True, date_as_object=False).items():
        if str(name).startswith("__index_level"):
            continue
        if column.dtype.kind == "M":
            values = (
                pd.to_datetime(column, utc=True).dt.tz_localize(None).to_numpy("datetime64[us]")
            )
        elif column.dtype.kind in "biuf" or str(table.schema.field(name).type).startswith(
            "decimal"
        ):
            values = column.to_numpy(float, na_value=np.nan)
            values = np.where(np.isin(values, sentinels), np.nan, values)
        else:
            values = column.astype(object).fillna("").astype(str).to_numpy(object)
        arrays[str(name).strip()] = values
    return arrays
