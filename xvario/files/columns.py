"""Deciding what each column holds, and converting rows by that decision."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from xvario.files import cells
from xvario.files.header import Header
from xvario.files.text import Row
from xvario.inputs.coordinates import role
from xvario.runtime.errors import plain, warn
from xvario.runtime.types import Array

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
TIME_NAMES = ("time", "datetime", "timestamp", "date", "day", "t")

SAMPLED_CELLS = 500

_TYPES = {"number": "f8", "date": "datetime64[us]", "day number": "datetime64[us]", "text": "O"}
_SPREADSHEET_EPOCH = np.datetime64("1899-12-30", "us")
_LIKELY_DAYS = (10_000, 73_050)  # 1927 to 2099; years and the days of a year lie below
_COMPACT_DATE = r"(1[89]|2[01])[0-9]{2}(0[1-9]|1[0-2])((0[1-9]|[12][0-9]|3[01])([0-9]{2}){0,3})?"


@dataclass(frozen=True, kw_only=True)
class Reading:
    """What the user has said of the cells."""

    decimal: str | None
    dayfirst: bool | None
    missing: tuple[str, ...]
    station: str | None

    def is_gap(self, cell: str) -> bool:
        return cells.is_missing(cell) or cell in self.missing


@dataclass(frozen=True, kw_only=True)
class Column:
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
            seconds = np.rint(cells.to_numbers(text, self.decimal, missing) * 86400)
            return _SPREADSHEET_EPOCH + seconds.astype("timedelta64[s]")
        if self.kind == "date":
            return cells.to_dates(text, self.dayfirst, missing)
        return text.to_numpy(object)


@dataclass(frozen=True)
class Schema:
    width: int
    columns: tuple[Column, ...]
    missing: tuple[str, ...]

    def convert(self, rows: Sequence[Row]) -> dict[str, Array]:
        table = as_frame(rows, self.width)
        return {
            each.name: each.convert(table[each.index].rename(each.name), self.missing)
            for each in self.columns
        }


def is_content(row: Row, header: Header) -> bool:
    """A row that starts with # is data only if it is whole, and the # can be part of a label."""
    is_remark = row.is_comment and (
        len(row.cells) < len(header.names)
        or not any(map(cells.is_value, row.cells[1:]))
        or row.cells[0] == "#"
        or (not header.has_labels and cells.is_value(row.cells[0].lstrip("# ")))
    )
    return row.number > header.last_row and not row.is_blank and not is_remark


def as_frame(rows: Sequence[Row], width: int) -> pd.DataFrame:
    for row in rows:
        if len(row.cells) != width and (len(row.cells) < width or any(row.cells[width:])):
            raise ValueError(
                f"Row {row.number} has {len(row.cells)} cells, but there are {width} columns: "
                f"{' | '.join(row.cells)[:80]!r}. Correct it, or pass delimiter=."
            )
    return pd.DataFrame(
        [row.cells[:width] for row in rows],
        [row.number for row in rows],
        range(width),
        dtype="string",
    )


def infer_schema(
    header: Header, rows: Sequence[Row], delimiter: str | None, reading: Reading
) -> Schema:
    width = max(index + 1 for index, name in enumerate(header.names) if name)
    width = len(header.names) if any(any(row.cells[width:]) for row in rows) else width
    table = as_frame(rows, width)
    present = {
        index: table[index][~cells.absent(table[index], reading.missing)].rename(name)
        for index, name in enumerate(header.names[:width])
        if name
    }
    distinct = {index: text.drop_duplicates() for index, text in present.items()}
    kinds = {
        index: kind_of(
            distinct[index], text.iloc[:: 1 + len(text) // SAMPLED_CELLS].tolist(), reading.station
        )
        for index, text in present.items()
    }
    proofs = {
        index: _proven_decimal(distinct[index]) for index, kind in kinds.items() if kind == "number"
    }
    columns = []
    for index, text in distinct.items():
        column = Column(
            name=header.names[index], index=index, kind=kinds[index], units=header.units[index]
        )
        if column.kind == "number":
            mark = (
                reading.decimal
                or proofs[index]
                or _usual_decimal(text, set(proofs.values()) - {None}, delimiter)
            )
            column = replace(column, decimal=mark)
        columns.append(settled(column, text, reading))
    return Schema(width, tuple(columns), reading.missing)


def settled(column: Column, distinct: pd.Series, reading: Reading) -> Column:
    """With what only all its cells can tell: whether numbers are dates, and the order in dates."""
    if column.kind == "number" and not column.units and _are_day_numbers(distinct, column.decimal):
        return replace(column, kind="day number")
    if column.kind == "date" and reading.dayfirst is None:
        return replace(column, dayfirst=cells.day_comes_first(distinct))
    return replace(column, dayfirst=reading.dayfirst)


def kind_of(text: pd.Series, sample: list[str], station: str | None) -> str:
    """`text` are the distinct cells of a column, and `sample` is spread evenly over its rows."""
    name = str(text.name)
    numbers = sum(bool(cells.decimals_of(cell)) for cell in sample)
    if plain(name) in STATION_NAMES or name == station:
        is_counted = 0 < numbers == len(sample) and text.str.fullmatch("0|-?[1-9][0-9]{0,14}").all()
        return "number" if is_counted else "text"
    is_compact = (
        plain(name) in TIME_NAMES[:-1]
        and sample
        and all(re.fullmatch(_COMPACT_DATE, cell) for cell in sample)
    )
    if is_compact or 2 * sum(map(cells.is_date, sample)) >= max(len(sample), 1):
        return "date"
    if (
        plain(name) in ("date", "datetime")
        and sample
        and all(re.fullmatch("[0-9]{6,8}", c) for c in sample)
    ):
        warn(
            f"Column {name!r} holds numbers such as {sample[0]}, and is read as numbers. If they "
            "spell dates, time lags will be wrong: write them as 2024-01-31."
        )
    return "number" if 3 * numbers >= len(sample) or role(name, xr.Variable((), 0)) else "text"


def _are_day_numbers(text: pd.Series, decimal: str) -> bool:
    """A spreadsheet stores a date as a number of days, which an export may leave bare."""
    if plain(str(text.name)) not in ("date", "datetime", "timestamp", "datum") or text.empty:
        return False
    days = cells.to_numbers(text, decimal, ())
    if not _LIKELY_DAYS[0] <= days.min() <= days.max() <= _LIKELY_DAYS[1]:
        return False
    first = (_SPREADSHEET_EPOCH + np.timedelta64(int(days[0]), "D")).astype("datetime64[D]")
    warn(
        f"Column {text.name!r} is read as a spreadsheet's dates: day {int(days[0])} is {first}. "
        "If it counts from another day, write the dates out."
    )
    return True


def _proven_decimal(text: pd.Series) -> str | None:
    """The mark that most of the cells that tell can only be read with."""
    point, comma = (
        text.str.replace("−", "-").str.fullmatch(cells.NUMBER[mark]).to_numpy(bool) for mark in ".,"
    )
    points, commas = (point & ~comma).sum(), (comma & ~point).sum()
    return None if not points + commas else "." if points >= commas else ","


def _usual_decimal(text: pd.Series, elsewhere: set[str | None], delimiter: str | None) -> str:
    """For a column whose cells are all like 1,234 or 1.234, or have no mark."""
    marked = text[text.str.fullmatch(r"[-+−]?[0-9]+[.,][0-9]{3}").to_numpy(bool)]
    if marked.empty:
        return "." if elsewhere != {","} else ","
    own = "," if marked.str.contains(",").any() else "."
    if elsewhere == {own} or (own == "." and not elsewhere and delimiter != ";"):
        return own
    where = f"Row {marked.index[0]} of column {text.name!r} holds {marked.iloc[0]!r}"
    if len(elsewhere) != 1:
        raise ValueError(
            f"{where}, whose mark may be decimal or group thousands. Pass decimal='.' or "
            "decimal=','."
        )
    mark = str(elsewhere.pop())
    warn(
        f"{where}. It was read as thousands, because other columns have the decimal mark {mark!r}."
    )
    return mark
