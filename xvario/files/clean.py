"""The quick way through a long table without faults: sniff its top, and let pyarrow parse it.

Whatever the careful reader might read otherwise, warn of or refuse is left to that reader.
"""

import contextlib
import csv
import importlib.util
import re
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from xvario.files import cells, columns, text
from xvario.files.columns import Column, Schema
from xvario.files.header import Header
from xvario.files.text import Row, TextFile
from xvario.runtime.errors import XvarioWarning, plain, require
from xvario.runtime.silencing import warnings_as_errors
from xvario.runtime.types import Array, Foreign

SNIFFED_ROWS = 40

Sniff = Callable[[list[str]], tuple[str, Header]]

_GAPS = sorted({spell(word) for word in cells.MISSING for spell in (str, str.upper, str.title)})
_PLAIN_NUMBER = r"[-+]?[0-9]*[.,]?[0-9]*([eE][-+]?[0-9]+)?"
_MAY_BE_DATES = ("date", "datetime", "timestamp", "datum")


class _Doubt(ValueError):
    """The table needs the careful reader."""


def read_clean(
    file: TextFile, lines: list[str], sniff: Sniff, reading: columns.Reading
) -> tuple[Schema, dict[str, Array]] | None:
    """`lines` are the first of the file. None if it is short, or in any doubt."""
    if len(lines) < text.HEAD_ROWS or importlib.util.find_spec("pyarrow") is None:
        return None
    top = lines[: SNIFFED_ROWS + sum(line.startswith("#") for line in lines)]
    try:
        with warnings_as_errors():
            return _read(file, top, *sniff(top), reading)
    except (ValueError, XvarioWarning, csv.Error):  # pyarrow's errors are among these
        return None


def _read(
    file: TextFile, top: list[str], delimiter: str, header: Header, reading: columns.Reading
) -> tuple[Schema, dict[str, Array]]:
    sample = [row for row in text.split(top, delimiter) if columns.is_content(row, header)]
    if len(sample) < 10 or any(len(row.cells) != len(header.names) for row in sample):
        raise _Doubt
    numeric = _numeric_columns(sample, header, reading)
    mark = _decimal_mark([row.cells[i] for row in sample for i in numeric], delimiter, reading)
    types = {i: "float64" if i in numeric else "string" for i in range(len(header.names))}
    table = _parse(file, sample[0].number - 1, delimiter, mark, types, reading)
    found, arrays, is_empty = [], {}, np.ones(table.num_rows, bool)
    for index, name in enumerate(header.names):
        column = Column(name=name, index=index, kind="number", units=header.units[index])
        if index in numeric:
            values = _numbers(table.column(index), reading)
            if columns.are_day_numbers(column, values):
                raise _Doubt
            is_empty &= np.isnan(values)
        elif (found_directly := _directly(table.column(index), column, reading)) is not None:
            (column, values), is_empty = found_directly, np.zeros_like(is_empty)
        elif name or index == 0:
            column, values, is_blank = _by_distinct(table.column(index), column, reading)
            is_empty &= is_blank
        if name:
            found.append(column)
            arrays[name] = values
    if is_empty.any():
        raise _Doubt
    return Schema(len(header.names), tuple(found), reading.missing), arrays


def _numeric_columns(sample: Sequence[Row], header: Header, reading: columns.Reading) -> set[int]:
    """Those that are numbers if all their cells parse. Names of stations and dates need a look."""
    found = set()
    for index, name in enumerate(header.names):
        given = [row.cells[index] for row in sample if not reading.is_gap(row.cells[index])]
        is_special = plain(name) in (*columns.STATION_NAMES, *_MAY_BE_DATES, "")
        is_compact = plain(name) in columns.TIME_NAMES and all(
            re.fullmatch("[0-9]{6,}", cell) for cell in given
        )
        is_plain = all(re.fullmatch(_PLAIN_NUMBER, cell) for cell in given)
        is_station = columns.is_station_name(name, reading.station)
        may_be_codes = columns.is_identifier_name(name) and all(map(str.isalnum, given))
        if is_plain and not (is_special or is_compact or is_station or may_be_codes):
            found.add(index)
    return found


def _decimal_mark(sample: list[str], delimiter: str, reading: columns.Reading) -> str:
    proofs = {marks.pop() for marks in map(cells.decimals_of, sample) if len(marks) == 1}
    if reading.decimal or len(proofs) == 1:
        return reading.decimal or proofs.pop()
    if proofs or delimiter == ";":
        raise _Doubt
    return "."


def _parse(
    file: TextFile, skipped: int, delimiter: str, mark: str, types: dict[int, str],
    reading: columns.Reading,
) -> Foreign:  # fmt: skip
    arrow, parser = require("pyarrow", "tables"), require("pyarrow.csv", "tables")
    with text.open_bytes(file.path) as stream:
        raw = stream.read()
    raw = raw if file.encoding in ("utf-8", "utf-8-sig") else raw.decode(file.encoding).encode()
    start = re.compile(rb"(?:[^\r\n]*(?:\r\n|\r|\n)){%d}" % skipped).match(raw)
    if start is None:
        raise _Doubt
    body = np.frombuffer(raw, np.uint8)[start.end() :]
    if delimiter == text.WHITESPACE:
        if b'"' in raw:
            raise _Doubt
        body = _single_spaced(body)
    named = {str(index): arrow.type_for_alias(kind) for index, kind in types.items()}
    return parser.read_csv(
        arrow.BufferReader(arrow.py_buffer(body)),
        parser.ReadOptions(column_names=list(named)),
        parser.ParseOptions(delimiter=delimiter),
        parser.ConvertOptions(
            column_types=named,
            null_values=[*_GAPS, "NaN", *reading.missing],
            decimal_point=mark,
        ),
    )


def _single_spaced(body: Array) -> Array:
    """With one space between cells, and none at the ends of lines."""
    body = np.where(body == ord("\t"), np.uint8(ord(" ")), body)
    body = body[(body != ord(" ")) | np.r_[body[1:] > ord(" "), False]]
    return body[(body != ord(" ")) | np.r_[False, body[:-1] > ord(" ")]]


def _numbers(parsed: Foreign, reading: columns.Reading) -> Array:
    values = np.array(parsed.to_numpy())
    if np.isfinite(values).sum() + parsed.null_count < len(values):  # some spelling of infinity
        raise _Doubt
    return cells.without_sentinels(values, reading.missing)


def _directly(
    parsed: Foreign, column: Column, reading: columns.Reading
) -> tuple[Column, Array] | None:
    """Whole numbers of stations and ISO time stamps, which may all differ, with no gaps."""
    arrow, compute = require("pyarrow", "tables"), require("pyarrow.compute", "tables")
    is_station = columns.is_station_name(column.name, reading.station)
    is_station = is_station or columns.is_identifier_name(column.name)
    first = parsed[0].as_py()
    with contextlib.suppress(ValueError):
        if is_station and first.isdecimal() and not reading.missing:
            numbers = parsed.cast(arrow.int64())
            if numbers.cast(arrow.string()).equals(parsed) and abs(numbers.to_numpy()).max() < 1e15:
                return column, numbers.to_numpy().astype(np.float64)
        is_stamp = re.fullmatch(r"[0-9]{4}-[0-9]{2}-[0-9]{2}([ T][0-9]{2}:[0-9:]{2,5})?", first)
        if is_stamp and not is_station and not any("-" in word[1:] for word in reading.missing):
            lengths = compute.min_max(compute.binary_length(parsed)).as_py()
            if lengths["min"] == lengths["max"]:
                return replace(column, kind="date"), parsed.cast(arrow.timestamp("us")).to_numpy()
    return None


def _by_distinct(
    parsed: Foreign, column: Column, reading: columns.Reading
) -> tuple[Column, Array, Array]:
    """Decide and convert on the distinct cells alone. Also gives where the cells are empty."""
    parsed = parsed.combine_chunks().dictionary_encode()
    spelt, codes = parsed.dictionary.to_pandas().astype("string"), parsed.indices.to_numpy()
    letters = parsed.dictionary.buffers()[2].to_pybytes()
    if any(each.encode() in letters for each in '"\r\n\ufeff\x1a\u200b') or (
        column.index == 0 and b"#" in letters
    ):
        raise _Doubt
    distinct = spelt.str.strip().rename(column.name)
    is_known = ~cells.absent(distinct, reading.missing)
    present, known = codes[is_known[codes]], distinct if is_known.all() else distinct[is_known]
    sample = distinct.iloc[present[:: 1 + len(present) // columns.SAMPLED_CELLS]].tolist()
    column = replace(column, kind=columns.kind_of(known, sample, reading.station))
    if column.kind == "number" and not known.str.fullmatch("-?[0-9]+").all():
        raise _Doubt  # its decimal mark depends on the other columns
    column = columns.settled(column, known, reading)
    values = column.convert(distinct, reading.missing)
    return column, values[codes], (distinct == "").to_numpy(bool)[codes]
