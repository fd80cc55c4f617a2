"""Finding the names, the units and the first data among the top rows of a table."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from xvario.files.cells import is_date, is_missing, is_value
from xvario.files.text import Row
from xvario.runtime.errors import listing

_UNIT = re.compile(
    r"[\[(].*[\])]|.*[/%°^].*|.*[a-z]-\d.*|-+|1|units?|[kcmd]?m|met(er|re)s?|ft|deg\w*|pp[mbt]|[kmuµ]?g|[hk]?pa|[kcs]|utc|yyyy.*",
    re.IGNORECASE,
)
_NAME_AND_UNIT = re.compile(r"(.*?\S)\s+\((.+)\)|(.*?\S)\s*\[(.+)\]")


@dataclass(frozen=True, kw_only=True)
class Header:
    """A column without a name has an empty one. Data begin after row `last_row`."""

    names: list[str]
    units: list[str]
    last_row: int
    has_labels: bool  # the first column is text


def gslib_header(lines: Sequence[str]) -> Header | None:
    """A title, the number of variables, their names one to a line, and then rows of that many."""
    words = [line.split() for line in lines]
    if len(words) < 4 or not words[1] or not words[1][0].isdecimal():
        return None
    count = int(words[1][0])
    names, rest = words[2 : 2 + count], [row for row in words[2 + count :] if row]
    if (
        not count
        or not rest
        or len(rest[0]) != count
        or not all(name and not is_value(name[0]) for name in names)
    ):
        return None
    return _named([" ".join(name) for name in names], [], 2 + count, False)


def find_header(rows: Sequence[Row], names: Sequence[str] | None) -> Header:
    rows = [row for row in rows if not row.is_blank]
    if all(row.is_comment for row in rows if any(map(is_value, row.cells))):  # wells #1, #2, ...
        rows = [
            Row(row.number, ["label", *row.cells[1:]]) if re.match(r"#\w", row.cells[0]) else row
            for row in rows
        ]
    data = [row for row in rows if not row.is_comment and any(map(is_value, row.cells))]
    if not data:
        raise ValueError("The table has no rows of numbers. If it does, pass delimiter=.")
    width = Counter(len(row.cells) for row in data[::-1]).most_common(1)[0][0]
    full = [row.cells for row in data if len(row.cells) == width]
    numeric = [
        i
        for i in range(width)
        if 2 * sum(is_value(c[i]) for c in full) > sum(not is_missing(c[i]) for c in full)
    ]
    filled = [i for i in range(width) if any(cells[i] for cells in full)]

    def is_data(row: Row) -> bool:
        cells = [row.cells[i] for i in numeric if i < len(row.cells)]
        return (
            not row.is_comment
            and not _names_steps(cells)
            and sum(map(is_value, cells)) > sum(not (is_value(c) or is_missing(c)) for c in cells)
        )

    if names is not None:
        first = next((row for row in rows if is_data(row)), data[0])
        return _named(list(names), [], first.number - 1, 0 not in numeric)
    texts: list[Row] = []
    for row in rows:
        if is_data(row) and texts:
            break
        cells = [row.cells[0].lstrip("# "), *row.cells[1:]] if row.is_comment else row.cells
        cells = cells[1:] if row.is_comment and not cells[0] and len(cells) > width else cells
        is_wide = (
            width - 1 <= len(cells)
            and len(_trimmed(cells)) <= width
            and sum(map(bool, cells)) >= max(len(filled) - 1, min(2, width))
        )
        is_units = bool(texts) and _are_units(cells)
        if is_data(row) or (
            row.is_comment
            and any(
                not each.is_comment for each in rows if each.number in [t.number for t in texts]
            )
        ):
            continue
        if is_units or (is_wide and not all(re.fullmatch(r"[-=_+]*", cell) for cell in cells)):
            is_empty = all(is_missing(cell) for i, cell in enumerate(cells) if i in numeric)
            if texts and (is_empty or any(map(is_value, cells))) and not is_units:
                break  # the first row of data, with only gaps or with a stray word
            texts.append(Row(row.number, cells))
    if not texts or (texts[0].number > data[0].number + 20):
        raise ValueError("The table has no row of column names. Pass names=['x', 'y', 'value'].")
    has_units = len(texts) > 1 and _are_units(texts[-1].cells)
    cells, units = texts[-1 - has_units].cells, texts[-1].cells if has_units else []
    if len(cells) == width - 1 and filled[-1] == width - 1:
        if len({row[0] for row in full}) < len(full) or not all(
            row[0] == str(i) or not is_value(row[0]) for i, row in enumerate(full, 1)
        ):
            raise ValueError(
                f"Row {texts[-1].number} has {len(cells)} names, but the data have {width} columns."
            )
        cells = ["", *cells]  # R leaves its row names without a heading
    units = units if len(units) >= len(_trimmed(cells)) else []
    return _named(cells, units, texts[-1].number, 0 not in numeric)


def is_step(name: str) -> bool:
    """Whether a column's name is a year or a date."""
    return bool(re.fullmatch(r"(1[6-9]|2[01])[0-9]{2}", name)) or is_date(name)


def _names_steps(cells: list[str]) -> bool:
    """Whether this heads a wide table: some words, and a column for each year or date."""
    steps = [cell for cell in cells if is_value(cell)]
    words = [cell for cell in cells if not (is_value(cell) or is_missing(cell))]
    return len(words) > 1 and len(set(steps)) == len(steps) > 1 and all(map(is_step, steps))


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max((index + 1 for index, cell in enumerate(cells) if cell), default=0)]


def _are_units(cells: list[str]) -> bool:
    given = [cell for cell in cells if cell]
    return (
        bool(given)
        and 2 * sum(bool(_UNIT.fullmatch(cell)) for cell in given) >= len(given)
        and all(c == "1" or not is_value(c) for c in given)
    )


def _named(cells: list[str], unit_cells: list[str], last_row: int, has_labels: bool) -> Header:
    names, units = [], []
    for cell, unit in zip(cells, [*unit_cells, *[""] * len(cells)], strict=False):
        parts = _NAME_AND_UNIT.fullmatch(cell)
        names.append(" ".join((parts[1] or parts[3] if parts else cell).split()))
        unit = (
            parts[2] or parts[4]
            if parts
            else unit[1:-1]
            if re.fullmatch(r"\[.*\]|\(.*\)", unit)
            else unit
        )
        units.append("" if is_missing(unit) or unit.lower() in ("unit", "units") else unit.strip())
    if repeated := [name for name, count in Counter(filter(None, names)).items() if count > 1]:
        first, second = [index for index, name in enumerate(names) if name == repeated[0]][:2]
        if "" in names[first:second] or len(repeated) > 2:
            raise ValueError(
                f"There are several tables side by side, each with {listing(repeated)}. Put them "
                "below each other, or each in a file or sheet of its own."
            )
        raise ValueError(
            f"Several columns are called {listing(repeated)}. Rename them, or pass names=."
        )
    return Header(names=names, units=units, last_row=last_row, has_labels=has_labels)
