"""Tables as Datasets: telling a file's format, and handing it to its reader."""

import contextlib
import csv
import functools
import os
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import dask.array as da
import numpy as np
import xarray as xr

from xvario.files import parquet, rdb, text, vectors
from xvario.files.aligned import aligned_rows
from xvario.files.ascii_grids import is_ascii_grid, open_ascii_grid
from xvario.files.clean import read_clean
from xvario.files.columns import Reading, Schema, infer_schema, is_content
from xvario.files.geojson import is_geojson
from xvario.files.header import Header, find_header, gslib_header
from xvario.files.lazy_text import lazy_columns, next_rows
from xvario.files.location import Location, StorageOptions
from xvario.files.shapefiles import zipped_shapefiles
from xvario.files.structure import ROW, structure, warn_of_suspects
from xvario.files.text import RaggedTableError, Row, TextFile
from xvario.files.workbooks import sheet_rows
from xvario.runtime.errors import choose, require, whole_number
from xvario.runtime.types import Array

if TYPE_CHECKING:
    from pyproj import CRS

_ZIP_SIGNATURE = b"PK\x03\x04"
_OLD_EXCEL_SIGNATURE = b"\xd0\xcf\x11\xe0"
_SNIFFED_ROWS = 100  # that show whether a table is aligned
_FEWEST_INSPECTED_ROWS = 100_000  # from which the columns of a lazy table are judged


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
    crs: "CRS | str | int | None" = None,
    chunks: int | None = None,
    storage_options: StorageOptions = None,
) -> xr.Dataset:
    r"""Read a table of text, an xlsx sheet, Parquet, a file of geometries or an ESRI ASCII grid.

    Text may be delimited, of fixed width, GSLIB or the USGS's RDB, and it may be gzipped.
    Encoding, delimiter, decimal mark, title rows, a row of units, missing values and dates are
    recognised. What cannot be told is an error that names the option that settles it.

    Parameters
    ----------
    path
        The file or its URL, a folder of Parquet files, or the URL of a collection of OGC API -
        Features. Workbooks, Parquet and speed on long tables need the extra ``tables``.
        GeoParquet, GeoPackage, shapefiles and GeoJSON need ``shapes``, and grids ``raster``.
    delimiter, decimal, encoding
        Override what is detected. A space as `delimiter` means any run of whitespace.
    dayfirst
        The order in dates such as 01/02/2024.
    missing
        Further values that mark a gap, such as -9999.
    names
        The names of the columns, for a table without any.
    sheet
        The sheet of a workbook or the layer of a GeoPackage or zip, if several hold data.
    station, time
        The columns by which a long table becomes ``(station, time)``; by default they are found by
        name. ``station=False`` keeps one entry for each row.
    crs
        The coordinate reference system, as pyproj takes it. It overrides the file's own.
    chunks
        Read lazily, this many rows at a time. The file is checked once, chunk by chunk.
    storage_options
        For the file system of fsspec that the URL names.

    Returns
    -------
    xarray.Dataset
        Over ``point``, or ``(station, time)``, with the spatial columns as coordinates. A grid
        is over ``(y, x)``.

    Examples
    --------
    >>> import pathlib, tempfile, xvario as xv
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "soil.csv")
    ...     _ = path.write_text("x;y;zinc\n0;0;1,5\n10;5;-9999\n")
    ...     xv.open_table(path, missing=-9999).zinc.values
    array([1.5, nan])
    """
    source = Location.of(path, storage_options)
    chunks = None if chunks is None else whole_number("chunks", chunks)
    system = parse_given_crs(crs)
    reading = Reading(
        decimal=choose("decimal", decimal, (".", ",")) if decimal else None,
        dayfirst=dayfirst,
        missing=gap_spellings(missing),
        station=station if isinstance(station, str) else None,
    )
    as_observations = functools.partial(
        vectors.as_observations, missing=reading.missing, tabulates=station is not False
    )

    with source.guarded(), contextlib.ExitStack() as stack:
        if not source.exists():
            raise FileNotFoundError(f"There is no file {str(source)!r}.")
        if source.suffix in vectors.SUFFIXES:
            return as_observations(vectors.read_frame(source, sheet, system))
        location = source
        if chunks is None and source.is_file():  # one request, and not one for each pass
            location = Location.of(stack.enter_context(source.fetched()))
        with _naming(source):
            file_format = _format_of(location)
        if file_format == "features":  # of which GeoJSON may go on in further pages at its source
            whole = location if source.suffix == ".zip" else source
            return as_observations(vectors.read_frame(whole, sheet, system))

        stack.enter_context(_naming(source))
        if file_format == "parquet":
            parts = parquet.Parts.of(location)
            if parts.has_geometries:
                frame = parquet.read_features(parts, reading)
                return as_observations(vectors.with_crs(frame, system))
            flat = parquet.read_table(parts, reading, chunks)
        elif file_format == "workbook":
            flat = _from_rows(sheet_rows(location, sheet), names, reading, chunks)
        else:
            file = TextFile(location, encoding or text.detect_encoding(location), delimiter)
            head = file.head()
            if is_ascii_grid(head):
                grid = open_ascii_grid(file, source, reading.missing, system)
                return grid.chunk(y=chunks) if chunks else grid
            if names is None and rdb.is_rdb(head):
                flat = _read_rdb(file, reading, chunks)
                if station is None and rdb.STATION in flat:
                    station = rdb.STATION
            else:
                flat = _read_text(file, head, names, reading, chunks)
        table = structure(flat, station, time)
    if system is not None:
        table = table.assign_coords(crs=((), 0, {"crs_wkt": system.to_wkt()}))
    return table


def gap_spellings(missing: str | float | Sequence[str | float]) -> tuple[str, ...]:
    """Turn the argument ``missing``, which is one value or several, into text."""
    values = [missing] if np.isscalar(missing) else missing
    return tuple(map(str, values))  # type: ignore[arg-type]


def parse_given_crs(crs: "CRS | str | int | None") -> "CRS | None":
    if crs is None:
        return None
    pyproj = require("pyproj", "crs")
    try:
        return pyproj.CRS(crs)
    except pyproj.exceptions.CRSError as error:
        raise ValueError(f"crs={crs!r} is not a coordinate reference system: {error}") from error


@contextlib.contextmanager
def _naming(location: Location) -> Iterator[None]:
    """Make errors say which file they are about."""
    try:
        yield
    except UnicodeError as error:
        raise ValueError(
            f"{location.name} cannot be decoded ({error}). Pass the right encoding=."
        ) from error
    except (ValueError, csv.Error, zipfile.BadZipFile, EOFError) as error:
        raise ValueError(f"{location.name}: {error}") from error


def _format_of(location: Location) -> str:
    """Tell by its content whether a file is "parquet", a "workbook", "features" or "text"."""
    if not location.is_file():
        return "parquet"
    signature = location.read(4)
    if signature == parquet.SIGNATURE:
        return "parquet"
    if signature == _OLD_EXCEL_SIGNATURE:
        raise ValueError("This is an old Excel workbook. Save it as xlsx or CSV.")
    if signature == _ZIP_SIGNATURE:
        holds_shapes = location.suffix == ".zip" and zipped_shapefiles(location)
        return "features" if holds_shapes else "workbook"
    return "features" if is_geojson(location) else "text"


def _read_text(
    file: TextFile,
    head: list[str],
    names: Sequence[str] | None,
    reading: Reading,
    chunks: int | None,
) -> xr.Dataset:
    """Read a table as delimited, unless it is of fixed width and its blanks would mislead."""
    may_be_aligned = file.delimiter in (None, text.WHITESPACE)
    if may_be_aligned and _needs_positions(head, names):
        rows = aligned_rows(file.lines(), names)
        if rows:
            return _from_rows(rows, names, reading, chunks)
    try:
        return _read_delimited(file, head, names, reading, chunks)
    except RaggedTableError:  # the first cell that is empty or holds a blank may come late
        if not may_be_aligned or not aligned_rows(head, names):
            raise
        rows = aligned_rows(file.lines(), names)
        if not rows:
            raise
    return _from_rows(rows, names, reading, chunks)


def _needs_positions(head: list[str], names: Sequence[str] | None) -> bool:
    """Tell whether the top of a table is aligned, and has cells that splitting would misplace."""
    top = head[:_SNIFFED_ROWS]
    if text.detect_delimiter(top) != text.WHITESPACE or gslib_header(head):
        return False
    rows = aligned_rows(top, names) or []
    words = [top[row.number - 1].lstrip("# ").split() for row in rows]
    word_counts = {len(line) for line in words} | ({len(names)} if names else set())
    splits_evenly = len(word_counts) == 1
    return not splits_evenly and any(" " in cell or not cell for row in rows for cell in row.cells)


def _sniff(given: str | None, names: Sequence[str] | None, lines: list[str]) -> tuple[str, Header]:
    """Find the delimiter, unless it is `given`, and the header."""
    if not names and given in (None, text.WHITESPACE):
        header = gslib_header(lines)
        if header:
            return text.WHITESPACE, header
    delimiter = (given or text.detect_delimiter(lines)).replace("\\t", "\t")
    if len(delimiter) != 1:
        raise ValueError(f"delimiter={delimiter!r} must be one character.")
    return delimiter, find_header(list(text.split(lines, delimiter)), names)


def _read_delimited(
    file: TextFile,
    head: list[str],
    names: Sequence[str] | None,
    reading: Reading,
    chunks: int | None,
) -> xr.Dataset:
    sniff = functools.partial(_sniff, file.delimiter, names)
    if chunks is None:
        clean = read_clean(file, head, sniff, reading)
        if clean:
            return _checked(*clean)

    delimiter, header = sniff(head)
    file = replace(file, delimiter=delimiter)
    inspected_count = None if chunks is None else max(chunks, _FEWEST_INSPECTED_ROWS)
    with file.open() as stream:
        rows = next_rows(file, header, stream, 1, inspected_count)
    if not rows:
        raise ValueError("There are no rows of data.")
    schema = infer_schema(header, rows, delimiter, reading)
    if chunks is None:
        return _checked(schema, schema.convert(rows))
    return _as_dataset(schema, lazy_columns(file, header, schema, chunks))


def _read_rdb(file: TextFile, reading: Reading, chunks: int | None) -> xr.Dataset:
    table = rdb.read_rdb(file.lines())
    if not table.rows:
        raise ValueError("There are no rows of data.")
    reading = replace(reading, decimal=reading.decimal or ".")
    schema = infer_schema(table.header, table.rows, "\t", reading, table.kinds)
    flat = _checked(schema, schema.convert(table.rows))
    for name, standard_name in rdb.STANDARD_NAMES.items():
        if name in flat:
            flat[name].attrs["standard_name"] = standard_name
    return flat.chunk(chunks) if chunks else flat


def _from_rows(
    rows: list[Row], names: Sequence[str] | None, reading: Reading, chunks: int | None
) -> xr.Dataset:
    """Read a table whose rows, its header among them, have all been cut into cells."""
    header = find_header(rows[: text.HEAD_ROWS], names)
    rows = [row for row in rows if is_content(row, header)]
    schema = infer_schema(header, rows, None, reading)
    flat = _checked(schema, schema.convert(rows))
    return flat.chunk(chunks) if chunks else flat


def _checked(schema: Schema, arrays: dict[str, Array]) -> xr.Dataset:
    warn_of_suspects(arrays, set())
    return _as_dataset(schema, arrays)


def _as_dataset(schema: Schema, arrays: Mapping[str, Array | da.Array]) -> xr.Dataset:
    variables = {}
    for column in schema.columns:
        attrs = {"units": column.units} if column.units and column.kind == "number" else {}
        # The fast path spares xarray's search of each text for dates.
        variables[column.name] = xr.Variable(ROW, arrays[column.name], attrs, fastpath=True)
    return xr.Dataset(variables)
