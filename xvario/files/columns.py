"""Deciding what each column holds, and converting rows by that decision."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from xvario.files import cells
from xvario.files.header import Header
from xvario.files.text import RaggedTableError, Row
from xvario.inputs.coordinates import role
from xvario.runtime.errors import plain, warn
from xvario.runtime.types import Array

# All names are without case and separators, and in the order in which they are preferred.
STATION_NAMES = (
    "station",
    "stationid",
    "stationsid",
    "stationcode",
    "stationname",
    "site",
    "siteid",
    "sensor",
    "sensorid",
    "gauge",
    "well",
    "id",
    "code",
    "name",
)
STAMP_NAMES = ("time", "datetime", "timestamp", "date")
TIME_AXIS_NAMES = (*STAMP_NAMES, "day")
TIME_NAMES = (*TIME_AXIS_NAMES, "t")

SAMPLED_CELLS = 500

_TYPES = {"number": "f8", "date": "datetime64[us]", "day number": "datetime64[us]", "text": "O"}
_COMPACT_DATE = r"(1[89]|2[01])[0-9]{2}(0[1-9]|1[0-2])((0[1-9]|[12][0-9]|3[01])([0-9]{2}){0,3})?"
_EXACT_INTEGER = "0|-?[1-9][0-9]{0,14}"  # a float keeps all its digits, and it has no leading zero

_SPREADSHEET_EPOCH = np.datetime64("1899-12-30", "us")
_DATE_NAMES = ("date", "datetime", "timestamp", "datum")
_DAYS_OF_DATES = (10_000, 73_050)  # 1927 to 2099; years and the days of a year lie below
_DAYS_OF_TIMES = (25_569, 54_789)  # 1970 to 2049; a "time" may count other things, so less is taken

_IDENTIFIER_ENDINGS = {"id", "code", "cd"}
_IDENTIFIER_WORDS = {
    *_IDENTIFIER_ENDINGS,
    *("station", "stations", "stn", "site", "well", "gauge", "gage", "sensor", "sample"),
    *("no", "nr", "num", "number", "usaf", "wban", "wmo", "icao", "stid", "staid", "stnid"),
}
_SHORTEST_CODE = 5  # measured whole numbers seldom all have this many digits


@dataclass(frozen=True, kw_only=True)
class Reading:
    """What the user has said of the cells."""

    decimal: str | None = None
    dayfirst: bool | None = None
    missing: tuple[str, ...] = ()
    station: str | None = None

    def is_gap(self, cell: str) -> bool:
        return cells.is_missing(cell) or cell in self.missing


@dataclass(frozen=True, kw_only=True)
class Column:
    """How to read the cells at one `index` of each row. `kind` is a key of `_TYPES`."""

    name: str
    index: int
    kind: str
    units: str
    decimal: str = "."
    dayfirst: bool | None = None

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(_TYPES[self.kind])

    def convert(self, text: pd.Series, missing: tuple[str, ...]) -> Array:
        if self.kind == "number":
            return cells.to_numbers(text, self.decimal, missing)
        if self.kind == "day number":
            return _SPREADSHEET_EPOCH + as_duration(cells.to_numbers(text, self.decimal, missing))
        if self.kind == "date":
            return cells.to_dates(text, self.dayfirst, missing)
        return text.to_numpy(object)


@dataclass(frozen=True)
class Schema:
    """How to read rows of `width` cells. Columns without a name are left out."""

    width: int
    columns: tuple[Column, ...]
    missing: tuple[str, ...]

    def convert(self, rows: Sequence[Row]) -> dict[str, Array]:
        table = as_frame(rows, self.width)
        return {
            column.name: column.convert(table[column.index].rename(column.name), self.missing)
            for column in self.columns
        }


def as_duration(days: Array) -> Array:
    """Convert a spreadsheet's days, with their fractions, to whole seconds."""
    return np.rint(days * 86400).astype("timedelta64[s]")


def is_content(row: Row, header: Header) -> bool:
    """Tell whether a row holds data, and is not a part of the header, blank or a remark."""
    return row.number > header.last_row and not row.is_blank and not _is_remark(row, header)


def _is_remark(row: Row, header: Header) -> bool:
    """Tell a comment from a whole row of data whose label starts with #, such as well #3."""
    if not row.is_comment:
        return False
    first, *others = row.cells
    if first == "#" or len(row.cells) < len(header.names):
        return True
    if not any(map(cells.is_value, others)):
        return True
    is_disabled_row = not header.has_labels and cells.is_value(first.lstrip("# "))
    return is_disabled_row


def as_frame(rows: Sequence[Row], width: int) -> pd.DataFrame:
    """Put rows into a frame of text that is indexed by their numbers. Each must fill `width`."""
    for row in rows:
        if len(row.cells) != width and (len(row.cells) < width or any(row.cells[width:])):
            raise RaggedTableError(
                f"Row {row.number} has {len(row.cells)} cells, but there are {width} columns: "
                f"{' | '.join(row.cells)[:80]!r}. Correct it, or pass delimiter=."
            )
    return pd.DataFrame(
        [row.cells[:width] for row in rows],
        index=[row.number for row in rows],
        columns=range(width),
        dtype="string",
    )


def infer_schema(
    header: Header,
    rows: Sequence[Row],
    delimiter: str | None,
    reading: Reading,
    declared_kinds: Mapping[str, str] | None = None,
) -> Schema:
    """Decide from `rows` how to read each named column, unless the file declares its kind."""
    width = max(index + 1 for index, name in enumerate(header.names) if name)
    if any(any(row.cells[width:]) for row in rows):
        width = len(header.names)
    table = as_frame(rows, width)

    distinct = {}
    kinds = {}
    for index, name in enumerate(header.names[:width]):
        if not name:
            continue
        given = table[index][~cells.absent(table[index], reading.missing)].rename(name)
        distinct[index] = given.drop_duplicates()
        sample = given.iloc[:: 1 + len(given) // SAMPLED_CELLS].tolist()
        declared = (declared_kinds or {}).get(name)
        kinds[index] = declared or kind_of(distinct[index], sample, reading.station)

    proven_marks = {
        index: _proven_decimal(distinct[index]) for index, kind in kinds.items() if kind == "number"
    }
    marks_of_table = {mark for mark in proven_marks.values() if mark}
    columns = []
    for index, text in distinct.items():
        column = Column(
            name=header.names[index], index=index, kind=kinds[index], units=header.units[index]
        )
        if column.kind == "number":
            mark = reading.decimal or proven_marks[index]
            mark = mark or _usual_decimal(text, marks_of_table, delimiter)
            column = replace(column, decimal=mark)
        columns.append(settled(column, text, reading))
    return Schema(width, tuple(columns), reading.missing)


def settled(column: Column, distinct: pd.Series, reading: Reading) -> Column:
    """Add what only all the cells can tell: whether numbers are dates, and the order in dates."""
    if column.kind == "number" and may_count_days(column):
        days = cells.to_numbers(distinct, column.decimal, reading.missing)
        if are_day_numbers(column, days):
            _warn_of_day_numbers(column.name, days)
            return replace(column, kind="day number")
    if column.kind == "date" and reading.dayfirst is None:
        return replace(column, dayfirst=cells.day_comes_first(distinct))
    return replace(column, dayfirst=reading.dayfirst)


def kind_of(text: pd.Series, sample: list[str], station: str | None) -> str:
    """Decide whether a column holds numbers, dates or text.

    `text` are its distinct cells, and `sample` is spread evenly over its rows. A column that is a
    third numbers counts as numbers, so that a stray word in it is reported.
    """
    name = str(text.name)
    number_count = sum(bool(cells.decimals_of(cell)) for cell in sample)
    if is_station_name(name, station):
        is_numbered = 0 < number_count == len(sample) and text.str.fullmatch(_EXACT_INTEGER).all()
        return "number" if is_numbered else "text"

    if plain(name) in TIME_AXIS_NAMES and _all_match(_COMPACT_DATE, sample):
        return "date"
    if 2 * sum(map(cells.is_date, sample)) >= max(len(sample), 1):
        return "date"
    if plain(name) in ("date", "datetime") and _all_match("[0-9]{6,8}", sample):
        warn(
            f"Column {name!r} holds numbers such as {sample[0]}, and is read as numbers. If they "
            "spell dates, time lags will be wrong: write them as 2024-01-31."
        )

    is_coordinate = role(name, xr.Variable((), 0)) is not None
    if is_coordinate:
        return "number"
    if 3 * number_count < len(sample):
        return "text"
    return "text" if _are_codes(text, sample) else "number"


def is_station_name(name: str, station: str | None) -> bool:
    """Tell whether a column has a usual name for stations, or is the `station` that was given."""
    return plain(name) in STATION_NAMES or (station is not None and plain(name) == plain(station))


def is_identifier_name(name: str) -> bool:
    """Tell whether a name is that of an identifier, such as USAF, site_no or WellID."""
    words = [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)]
    if not words or words == ["no"]:  # NO is also a gas
        return False
    return words[-1] in _IDENTIFIER_ENDINGS or _IDENTIFIER_WORDS.issuperset(words)


def _all_match(pattern: str, sample: list[str]) -> bool:
    return bool(sample) and all(re.fullmatch(pattern, cell) for cell in sample)


def _are_codes(text: pd.Series, sample: list[str]) -> bool:
    """Tell whether a column of mostly digits holds codes with some letters, such as A00002.

    Its name must say so, or else its shape: one length, and letters only at the start.
    """
    if not _all_match(cells.CODE, sample) or not text.str.fullmatch(cells.CODE).all():
        return False
    if text.str.fullmatch("[0-9]+").all():
        return False
    if is_identifier_name(str(text.name)):  # but a word such as Total is still out of place
        return not text.str.fullmatch("[^0-9]*[a-z][^0-9]*").any()
    lengths = text.str.len()
    has_one_length = _SHORTEST_CODE <= lengths.min() == lengths.max()
    return bool(has_one_length and text.str.fullmatch("[A-Z]*[0-9]+").all())


def may_count_days(column: Column) -> bool:
    """Tell whether a column is named for dates or times, and states no unit."""
    return not column.units and plain(column.name) in (*_DATE_NAMES, *TIME_AXIS_NAMES)


def are_day_numbers(column: Column, numbers: Array) -> bool:
    """Tell whether a column's numbers are a spreadsheet's dates, which an export may leave bare."""
    if not may_count_days(column):
        return False
    numbers = numbers[~np.isnan(numbers)]
    is_named_date = plain(column.name) in _DATE_NAMES
    earliest, latest = _DAYS_OF_DATES if is_named_date else _DAYS_OF_TIMES
    if not numbers.size or numbers.min() < earliest or numbers.max() > latest:
        return False
    are_round = not (numbers % 10).any() and len(np.unique(numbers)) > 2  # as elapsed seconds are
    return is_named_date or not are_round


def _warn_of_day_numbers(name: str, days: Array) -> None:
    day = int(days[~np.isnan(days)][0])
    date = (_SPREADSHEET_EPOCH + np.timedelta64(day, "D")).astype("datetime64[D]")
    warn(
        f"Column {name!r} is read as a spreadsheet's dates: day {day} is {date}. If it counts from "
        f"another day, write the dates out. To keep the numbers, give a unit, as in '{name} [s]'."
    )


def _proven_decimal(text: pd.Series) -> str | None:
    """Find the decimal mark of most cells that can be read with only one; None if there is none."""
    text = text.str.replace("−", "-")
    fits_point = text.str.fullmatch(cells.NUMBER["."]).to_numpy(bool)
    fits_comma = text.str.fullmatch(cells.NUMBER[","]).to_numpy(bool)
    points = (fits_point & ~fits_comma).sum()
    commas = (fits_comma & ~fits_point).sum()
    if not points and not commas:
        return None
    return "." if points >= commas else ","


def _usual_decimal(text: pd.Series, elsewhere: set[str], delimiter: str | None) -> str:
    """Choose the decimal mark of a column whose cells are all like 1,234 or 1.234, or have none.

    `elsewhere` are the marks that other columns prove.
    """
    marked = text[text.str.fullmatch(r"[-+−]?[0-9]+[.,][0-9]{3}").to_numpy(bool)]
    if marked.empty:
        return "," if elsewhere == {","} else "."
    mark_here = "," if marked.str.contains(",").any() else "."
    if elsewhere == {mark_here}:
        return mark_here
    if mark_here == "." and not elsewhere and delimiter != ";":  # semicolons go with commas
        return "."

    example = f"Row {marked.index[0]} of column {text.name!r} holds {marked.iloc[0]!r}"
    if len(elsewhere) != 1:
        raise ValueError(
            f"{example}, whose mark may be decimal or group thousands. Pass decimal='.' or "
            "decimal=','."
        )
    (mark,) = elsewhere
    warn(
        f"{example}. It was read as thousands, because other columns have the decimal mark "
        f"{mark!r}."
    )
    return mark
