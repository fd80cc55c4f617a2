"""Reads a long table without faults quickly: sniffs its top, and lets pyarrow parse the rest.

Whatever the careful reader might read otherwise, warn of or refuse is left to that reader.
"""

import contextlib
import csv
import importlib.util
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from xvario.files import cells, columns, text
from xvario.files.columns import Column, Schema
from xvario.files.header import Header
from xvario.files.text import Row, TextFile
from xvario.runtime.errors import XvarioWarning, plain, require
from xvario.runtime.silencing import warnings_as_errors
from xvario.runtime.types import Array

if TYPE_CHECKING:
    import pyarrow as pa

SNIFFED_ROWS = 40

Sniff = Callable[[list[str]], tuple[str, Header]]  # from lines to their delimiter and header

_LEAST_SAMPLED_ROWS = 10  # fewer say too little of the columns' types
_LARGEST_CODE = 1e15  # a float holds every whole number below this
_GAPS = sorted({spell(word) for word in cells.MISSING for spell in (str, str.upper, str.title)})
_PLAIN_NUMBER = r"[-+]?[0-9]*[.,]?[0-9]*([eE][-+]?[0-9]+)?"
_COMPACT_DATE = "[0-9]{6,}"
_ISO_STAMP = r"[0-9]{4}-[0-9]{2}-[0-9]{2}([ T][0-9]{2}:[0-9:]{2,5})?"
_MAY_BE_DATES = ("date", "datetime", "timestamp", "datum")
_NEED_CARE = '"\r\n\ufeff\x1a\u200b'  # in a cell: quotes, ends of lines, and invisible marks


class _Doubt(ValueError):
    """The table needs the careful reader."""


def read_clean(
    file: TextFile, lines: list[str], sniff: Sniff, reading: columns.Reading
) -> tuple[Schema, dict[str, Array]] | None:
    """Read the file that starts with `lines`. Return None if it is short, or in any doubt."""
    if len(lines) < text.HEAD_ROWS or importlib.util.find_spec("pyarrow") is None:
        return None
    comments = sum(line.startswith("#") for line in lines)
    top = lines[: SNIFFED_ROWS + comments]
    try:
        with warnings_as_errors():
            delimiter, header = sniff(top)
            table = _parse(file, top, delimiter, header, reading)
            return _convert(table, header, reading)
    except (ValueError, XvarioWarning, csv.Error):  # pyarrow's errors are among these
        return None


def _parse(
    file: TextFile, top: list[str], delimiter: str, header: Header, reading: columns.Reading
) -> "pa.Table":
    """Parse the file's rows: as floats where those at the `top` look so, and elsewhere as text."""
    arrow = require("pyarrow", "tables")
    parser = require("pyarrow.csv", "tables")
    sample = [row for row in text.split(top, delimiter) if columns.is_content(row, header)]
    if len(sample) < _LEAST_SAMPLED_ROWS:
        raise _Doubt
    if any(len(row.cells) != len(header.names) for row in sample):
        raise _Doubt
    numeric = _numeric_columns(sample, header, reading)
    numeric_cells = [row.cells[index] for row in sample for index in numeric]
    decimal_mark = _decimal_mark(numeric_cells, delimiter, reading)
    types = {
        str(index): arrow.float64() if index in numeric else arrow.string()
        for index in range(len(header.names))
    }
    body = _body(file, sample[0].number - 1, delimiter)
    return parser.read_csv(
        arrow.BufferReader(arrow.py_buffer(body)),
        parser.ReadOptions(column_names=list(types)),
        parser.ParseOptions(delimiter=delimiter),
        parser.ConvertOptions(
            column_types=types,
            null_values=[*_GAPS, "NaN", *reading.missing],
            decimal_point=decimal_mark,
        ),
    )


def _numeric_columns(sample: Sequence[Row], header: Header, reading: columns.Reading) -> set[int]:
    """Find the columns that are numbers if all their cells parse as such.

    Names of stations and dates may be digits too, and are left for a closer look.
    """
    numeric = set()
    for index, name in enumerate(header.names):
        filled = [row.cells[index] for row in sample if not reading.is_gap(row.cells[index])]
        is_special = plain(name) in (*columns.STATION_NAMES, *_MAY_BE_DATES, "")
        is_compact_date = plain(name) in columns.TIME_NAMES and all(
            re.fullmatch(_COMPACT_DATE, cell) for cell in filled
        )
        is_station = columns.is_station_name(name, reading.station)
        may_be_codes = columns.is_identifier_name(name) and all(map(str.isalnum, filled))
        if is_special or is_compact_date or is_station or may_be_codes:
            continue
        if all(re.fullmatch(_PLAIN_NUMBER, cell) for cell in filled):
            numeric.add(index)
    return numeric


def _decimal_mark(numeric_cells: list[str], delimiter: str, reading: columns.Reading) -> str:
    """Take the user's decimal mark, or else the one that some cells prove and none contradicts."""
    if reading.decimal:
        return reading.decimal
    possible_marks = [cells.decimals_of(cell) for cell in numeric_cells]
    proven = {mark for marks in possible_marks if len(marks) == 1 for mark in marks}
    if len(proven) == 1:
        return proven.pop()
    if proven or delimiter == ";":  # semicolons often go with decimal commas
        raise _Doubt
    return "."


def _body(file: TextFile, skipped_lines: int, delimiter: str) -> Array:
    """Return the file's bytes in UTF-8, without its first lines."""
    with text.open_bytes(file.path) as stream:
        raw = stream.read()
    if file.encoding not in ("utf-8", "utf-8-sig"):
        raw = raw.decode(file.encoding).encode()
    skipped = re.compile(rb"(?:[^\r\n]*(?:\r\n|\r|\n)){%d}" % skipped_lines).match(raw)
    if skipped is None:
        raise _Doubt
    body = np.frombuffer(raw, np.uint8)[skipped.end() :]
    if delimiter != text.WHITESPACE:
        return body
    if b'"' in raw:  # the spaces between quotes would be lost
        raise _Doubt
    return _single_spaced(body)


def _single_spaced(body: Array) -> Array:
    """Leave one space between cells, and none at either end of a line."""
    space = np.uint8(ord(" "))
    body = np.where(body == ord("\t"), space, body)
    precedes_letter = np.r_[body[1:] > space, False]
    body = body[(body != space) | precedes_letter]
    follows_letter = np.r_[False, body[:-1] > space]
    return body[(body != space) | follows_letter]


def _convert(
    table: "pa.Table", header: Header, reading: columns.Reading
) -> tuple[Schema, dict[str, Array]]:
    """Settle the kind of each named column, and turn it into an array."""
    arrow = require("pyarrow", "tables")
    named_columns = []
    arrays = {}
    is_empty_row = np.ones(table.num_rows, bool)
    for index, name in enumerate(header.names):
        if not name and index > 0:  # the first may have no name, and still start a comment
            continue
        parsed = table.column(index)
        column = Column(name=name, index=index, kind="number", units=header.units[index])
        if parsed.type == arrow.float64():
            values = _numbers(parsed, column, reading)
            is_empty_row &= np.isnan(values)
        else:
            column, values, is_blank = _from_text(parsed, column, reading)
            is_empty_row &= is_blank
        if name:
            named_columns.append(column)
            arrays[name] = values
    if is_empty_row.any():  # which the careful reader drops
        raise _Doubt
    return Schema(len(header.names), tuple(named_columns), reading.missing), arrays


def _numbers(parsed: "pa.ChunkedArray", column: Column, reading: columns.Reading) -> Array:
    """Turn a column of floats into an array, with NaN for its gaps."""
    values = np.array(parsed.to_numpy())
    if np.isfinite(values).sum() + parsed.null_count < len(values):  # some spelling of infinity
        raise _Doubt
    values = cells.without_sentinels(values, reading.missing)
    if columns.are_day_numbers(column, values):
        raise _Doubt
    return values


def _from_text(
    parsed: "pa.ChunkedArray", column: Column, reading: columns.Reading
) -> tuple[Column, Array, Array]:
    """Return a column of text with its kind settled, its values, and where its cells are blank.

    Station numbers and time stamps may all differ, so pyarrow converts them where it can.
    """
    none_blank = np.zeros(len(parsed), bool)
    is_station = columns.is_station_name(column.name, reading.station)
    with contextlib.suppress(ValueError):
        if is_station or columns.is_identifier_name(column.name):
            return column, _whole_numbers(parsed, reading), none_blank
        return replace(column, kind="date"), _iso_stamps(parsed, reading), none_blank
    return _by_distinct_cells(parsed, column, reading)


def _whole_numbers(parsed: "pa.ChunkedArray", reading: columns.Reading) -> Array:
    """Convert codes to floats. Raise `ValueError` unless each would print again as it was."""
    arrow = require("pyarrow", "tables")
    if reading.missing or not parsed[0].as_py().isdecimal():
        raise _Doubt
    numbers = parsed.cast(arrow.int64())
    if not numbers.cast(arrow.string()).equals(parsed):  # as with leading zeros
        raise _Doubt
    if abs(numbers.to_numpy()).max() >= _LARGEST_CODE:
        raise _Doubt
    return numbers.to_numpy().astype(np.float64)


def _iso_stamps(parsed: "pa.ChunkedArray", reading: columns.Reading) -> Array:
    """Convert time stamps. Raise `ValueError` unless all are ISO 8601, of one length."""
    arrow = require("pyarrow", "tables")
    compute = require("pyarrow.compute", "tables")
    if not re.fullmatch(_ISO_STAMP, parsed[0].as_py()):
        raise _Doubt
    if any("-" in word[1:] for word in reading.missing):  # a date may stand for a gap
        raise _Doubt
    lengths = compute.min_max(compute.binary_length(parsed)).as_py()
    if lengths["min"] != lengths["max"]:
        raise _Doubt
    return parsed.cast(arrow.timestamp("us")).to_numpy()


def _by_distinct_cells(
    parsed: "pa.ChunkedArray", column: Column, reading: columns.Reading
) -> tuple[Column, Array, Array]:
    """Do what `_from_text` does by the careful reader's rules, on the distinct cells alone."""
    encoded = parsed.combine_chunks().dictionary_encode()
    codes = encoded.indices.to_numpy()  # for each row, which distinct cell it has
    letters = encoded.dictionary.buffers()[2].to_pybytes()
    if any(mark.encode() in letters for mark in _NEED_CARE):
        raise _Doubt
    if column.index == 0 and b"#" in letters:  # the row may be a comment
        raise _Doubt

    distinct = encoded.dictionary.to_pandas().astype("string").str.strip().rename(column.name)
    is_filled = ~cells.absent(distinct, reading.missing)
    filled = distinct if is_filled.all() else distinct[is_filled]
    filled_codes = codes[is_filled[codes]]
    stride = 1 + len(filled_codes) // columns.SAMPLED_CELLS
    sample = distinct.iloc[filled_codes[::stride]].tolist()
    column = replace(column, kind=columns.kind_of(filled, sample, reading.station))
    if column.kind == "number" and not filled.str.fullmatch("-?[0-9]+").all():
        raise _Doubt  # its decimal mark depends on the other columns
    column = columns.settled(column, filled, reading)
    values = column.convert(distinct, reading.missing)
    is_blank = (distinct == "").to_numpy(bool)
    return column, values[codes], is_blank[codes]
