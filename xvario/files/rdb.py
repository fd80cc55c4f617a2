"""RDB, the tab-delimited tables of the US Geological Survey.

After comments come a row of names and a row of definitions, such as ``15s``, ``20d`` and ``14n``
for a string, a date and a number of those widths. Nothing is quoted. A download of several sites
repeats all this for each. See https://help.waterdata.usgs.gov/faq/about-tab-delimited-output.
"""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from xvario.files.header import Header, build_header
from xvario.files.text import Row

STATION = "site_no"
STANDARD_NAMES = {"dec_long_va": "longitude", "dec_lat_va": "latitude"}

_DEFINITION = re.compile(r"(?P<width>[0-9]*)(?P<type>[sndSNDM]?)[<>]?( .*)?")
# Coordinates and heights are declared as strings too, so only these endings prove text.
_TEXT_ENDINGS = ("_cd", "_no", "_nm", "_tm", "_id")
_HOURS_FROM_UTC = {
    "UTC": 0,
    "GMT": 0,
    "AST": -4,
    "ADT": -3,
    "EST": -5,
    "EDT": -4,
    "CST": -6,
    "CDT": -5,
    "MST": -7,
    "MDT": -6,
    "PST": -8,
    "PDT": -7,
    "AKST": -9,
    "AKDT": -8,
    "HST": -10,
    "HDT": -9,
    "SST": -11,
    "GST": 10,
    "ChST": 10,
}


@dataclass(frozen=True)
class RdbTable:
    """The rows of all blocks under one header, and the `kinds` of column that are declared."""

    header: Header
    rows: list[Row]
    kinds: dict[str, str]


def is_rdb(lines: Iterable[str]) -> bool:
    """Tell whether the second row that is no comment defines the columns of the first."""
    rows = _rows(lines)
    names = next(rows, None)
    definitions = next(rows, None)
    if names is None or definitions is None:
        return False
    return len(names.cells) == len(definitions.cells) and _are_definitions(definitions.cells)


def read_rdb(lines: Iterable[str]) -> RdbTable:
    """Join the blocks of a file. A column that a block lacks is empty in its rows."""
    rows = list(_rows(lines))
    starts = [index - 1 for index, row in enumerate(rows) if _are_definitions(row.cells)]
    types: dict[str, str] = {}
    records: dict[int, dict[str, str]] = {}
    for start, stop in zip(starts, [*starts[1:], len(rows)], strict=True):
        names, definitions, *data = rows[start:stop]
        block_types = _types(names, definitions)
        types |= block_types
        for row in data:
            records[row.number] = _with_full_stamps(_record(row, block_types), row.number)

    kinds = {name: "number" for name, letter in types.items() if letter == "n"}
    kinds |= {name: "text" for name in types if name.endswith(_TEXT_ENDINGS)}
    header = build_header(list(types), [], rows[1].number, has_labels=True)
    joined = [
        Row(number, [record.get(name, "") for name in types]) for number, record in records.items()
    ]
    return RdbTable(header, joined, kinds)


def _rows(lines: Iterable[str]) -> Iterator[Row]:
    for number, line in enumerate(lines, 1):
        if line.strip() and not line.startswith("#"):
            yield Row(number, [cell.strip() for cell in line.split("\t")])


def _are_definitions(cells: list[str]) -> bool:
    """Tell whether all cells are like 15s. Some may lack the width or the type, but not most."""
    definitions = [_DEFINITION.fullmatch(cell) for cell in cells]
    if len(cells) < 2 or not all(cells) or not all(definitions):
        return False
    complete = [parts for parts in definitions if parts and parts["width"] and parts["type"]]
    return 2 * len(complete) > len(cells)


def _types(names: Row, definitions: Row) -> dict[str, str]:
    """Map each name of a block to the letter of its type, which is "s" where none is given."""
    if len(set(names.cells)) != len(definitions.cells):
        raise ValueError(
            f"Row {definitions.number} defines {len(definitions.cells)} columns, but the row "
            f"above it has {len(set(names.cells))} different names. Correct it."
        )
    letters = [cell.lstrip("0123456789")[:1].lower() for cell in definitions.cells]
    return {
        name: letter if letter.isalpha() else "s"
        for name, letter in zip(names.cells, letters, strict=True)
    }


def _record(row: Row, types: dict[str, str]) -> dict[str, str]:
    """Name the cells of a row. It may lack empty codes at its end, whose tabs editors trim."""
    lacking = list(types)[len(row.cells) :]
    if any(row.cells[len(types) :]) or not all(name.endswith(_TEXT_ENDINGS) for name in lacking):
        raise ValueError(
            f"Row {row.number} has {len(row.cells)} cells, but there are {len(types)} columns. "
            "Correct it, or download the file again."
        )
    return dict(zip(types, row.cells, strict=False))


def _with_full_stamps(record: dict[str, str], row_number: int) -> dict[str, str]:
    """Add to each date the time of day and the time zone that have columns of their own.

    These are ``tz_cd`` for ``datetime``, and ``lev_tm`` and ``lev_tz_cd`` for ``lev_dt`` and its
    like. Without the zone, an hour would come twice when daylight saving ends.
    """
    for name, stamp in record.items():
        if name == "datetime":
            zone = record.get("tz_cd")
        elif name.endswith("_dt"):
            subject = name.removesuffix("_dt")
            zone = record.get(f"{subject}_tz_cd") or record.get(f"{subject}_start_time_datum_cd")
            clock = re.fullmatch(r"(\d\d):?(\d\d)(:\d\d)?", record.get(f"{subject}_tm", ""))
            if clock and re.fullmatch(r"\d{4}-\d\d-\d\d", stamp):
                stamp = f"{stamp} {clock[1]}:{clock[2]}{clock[3] or ''}"
        else:
            continue
        if zone and ":" in stamp:
            stamp += _offset(zone, row_number)
        record[name] = stamp
    return record


def _offset(zone: str, row_number: int) -> str:
    """Spell a time zone as ISO 8601 does."""
    if re.fullmatch(r"[-+]\d\d:?\d\d", zone):
        return zone
    if zone not in _HOURS_FROM_UTC:
        raise ValueError(
            f"Row {row_number} is in the time zone {zone!r}, which is not known. Write its offset "
            "from UTC in its place, such as -05:00."
        )
    return f"{_HOURS_FROM_UTC[zone]:+03}:00"
