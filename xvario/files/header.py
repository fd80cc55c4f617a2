"""Finding the names, the units and the first data among the top rows of a table.

The rows with numbers show how wide the table is and which columns are numeric. The header is the
last row of text above them that is about as wide, perhaps followed by a row of units.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from xvario.files.cells import is_date, is_missing, is_value, is_word
from xvario.files.text import RaggedTableError, Row
from xvario.runtime.errors import listing

_UNIT_FORMS = (
    r"[\[(].*[\])]",  # anything in brackets
    r".*[/%°^].*|.*[a-z]-\d.*",  # mg/kg, m s-1
    r"-+|1|units?",
    r"[kcmd]?m|met(er|re)s?|ft|deg\w*|pp[mbt]|[kmuµ]?g|[hk]?pa|[kcs]|utc|yyyy.*",
    r"psu|ntu|celsius|kelvin|percent|[dm]bar|\w+ since \d.*",
)
_UNIT = re.compile("|".join(_UNIT_FORMS), re.IGNORECASE)
_CF_ANGLES = {"degrees_north", "degrees_east"}
_UNIT_IN_NAME = (
    re.compile(r'(.*?\S)\s*\[units?="?(.*?)"?\]'),  # as THREDDS writes it
    re.compile(r"(.*?\S)\s+\((.+)\)"),
    re.compile(r"(.*?\S)\s*\[(.+)\]"),
)
_YEAR = r"(1[6-9]|2[01])[0-9]{2}"
_MOST_TITLE_ROWS = 20  # between the first row with a number, which may be a title, and the names


@dataclass(frozen=True, kw_only=True)
class Header:
    """A column without a name has an empty one. Data begin after row `last_row`."""

    names: list[str]
    units: list[str]
    last_row: int
    has_labels: bool  # the first column is text


@dataclass(frozen=True)
class _Body:
    """What the rows with numbers show of a table's columns."""

    width: int
    whole_rows: list[list[str]]
    numeric: list[int]  # the columns that mostly hold numbers or dates
    filled: list[int]  # the columns that hold anything

    @classmethod
    def of(cls, data: Sequence[Row]) -> Self:
        # Counting from below lets the data win a tie against the titles.
        width = Counter(len(row.cells) for row in data[::-1]).most_common(1)[0][0]
        whole_rows = [row.cells for row in data if len(row.cells) == width]
        numeric = []
        filled = []
        for index, column in enumerate(zip(*whole_rows, strict=True)):
            given_count = sum(not is_missing(cell) for cell in column)
            if 2 * sum(map(is_value, column)) > given_count:
                numeric.append(index)
            if any(column):
                filled.append(index)
        return cls(width, whole_rows, numeric, filled)

    @property
    def has_labels(self) -> bool:
        return 0 not in self.numeric

    def numeric_cells(self, cells: list[str]) -> list[str]:
        return [cells[index] for index in self.numeric if index < len(cells)]

    def holds(self, row: Row) -> bool:
        """Tell whether a row is data: it has more values than words in the numeric columns."""
        cells = self.numeric_cells(row.cells)
        if row.is_comment or _names_steps(cells) or _has_cf_units(row.cells):
            return False
        return sum(map(is_value, cells)) > sum(map(is_word, cells))

    def could_be_named_by(self, cells: list[str]) -> bool:
        """Tell whether a row of text is as wide as the data, but for one column, and is no rule."""
        if len(cells) < self.width - 1 or len(_trimmed(cells)) > self.width:
            return False
        if all(re.fullmatch(r"[-=_+]*", cell) for cell in cells):
            return False
        fewest_names = max(len(self.filled) - 1, min(2, self.width))
        return sum(map(bool, cells)) >= fewest_names


def gslib_header(lines: Sequence[str]) -> Header | None:
    """Read GSLIB's header, if there is one: a title, the number of variables, and a line each."""
    words = [line.split() for line in lines]
    if len(words) < 4 or not words[1] or not words[1][0].isdecimal():
        return None
    count = int(words[1][0])
    names = words[2 : 2 + count]
    data = [row for row in words[2 + count :] if row]
    if not count or not data or len(data[0]) != count:
        return None
    if not all(name and not is_value(name[0]) for name in names):
        return None
    return build_header([" ".join(name) for name in names], [], 2 + count, has_labels=False)


def find_header(rows: Sequence[Row], names: Sequence[str] | None) -> Header:
    """Find the header among the top `rows`. With `names`, only find where the data begin."""
    rows = _without_hashes_of_labels([row for row in rows if not row.is_blank])
    data = [row for row in rows if not row.is_comment and any(map(is_value, row.cells))]
    if not data:
        raise ValueError("The table has no rows of numbers. If it does, pass delimiter=.")
    body = _Body.of(data)
    if names is not None:
        first = next((row for row in rows if body.holds(row)), data[0])
        return build_header(list(names), [], first.number - 1, has_labels=body.has_labels)

    headings = _heading_rows(rows, body)
    if not headings or headings[0].number > data[0].number + _MOST_TITLE_ROWS:
        raise RaggedTableError(
            "The table has no row of column names. Pass names=['x', 'y', 'value']."
        )
    last_row = headings[-1].number
    units = []
    if len(headings) > 1 and are_units(headings[-1].cells):
        units = headings.pop().cells
    cells = headings[-1].cells

    lacks_a_name = len(cells) == body.width - 1 and body.filled[-1] == body.width - 1
    if lacks_a_name:
        if not _are_row_names([row[0] for row in body.whole_rows]):
            raise RaggedTableError(
                f"Row {last_row} has {len(cells)} names, but the data have {body.width} columns."
            )
        cells = ["", *cells]
    if len(units) < len(_trimmed(cells)):
        units = []
    return build_header(cells, units, last_row, has_labels=body.has_labels)


def _without_hashes_of_labels(rows: list[Row]) -> list[Row]:
    """Replace labels such as #1 and #2, if all rows with numbers would else pass for comments."""
    if not all(row.is_comment for row in rows if any(map(is_value, row.cells))):
        return rows
    return [
        Row(row.number, ["label", *row.cells[1:]]) if re.match(r"#\w", row.cells[0]) else row
        for row in rows
    ]


def _heading_rows(rows: Sequence[Row], body: _Body) -> list[Row]:
    """List the rows above the data that could be names or units. A comment may be one."""
    headings: list[Row] = []
    has_plain_heading = False
    for row in rows:
        if body.holds(row):
            if headings:
                break
            continue  # a title with numbers in it
        if row.is_comment and has_plain_heading:
            continue

        cells = _uncommented(row, body.width)
        is_units = bool(headings) and are_units(cells)
        if not is_units:
            if not body.could_be_named_by(cells):
                continue
            has_only_gaps = all(map(is_missing, body.numeric_cells(cells)))
            if headings and (has_only_gaps or any(map(is_value, cells))):
                break  # the first row of data, with only gaps or with a stray word
        headings.append(Row(row.number, cells))
        has_plain_heading = has_plain_heading or not row.is_comment
    return headings


def _uncommented(row: Row, width: int) -> list[str]:
    """Return a row's cells without the # that opens it, which may be a cell of its own."""
    if not row.is_comment:
        return row.cells
    first = row.cells[0].lstrip("# ")
    if not first and len(row.cells) > width:
        return row.cells[1:]
    return [first, *row.cells[1:]]


def _are_row_names(cells: list[str]) -> bool:
    """Tell whether a column could be R's row names, which have no heading: words, or 1, 2, 3."""
    if len(set(cells)) < len(cells):
        return False
    return all(cell == str(number) or not is_value(cell) for number, cell in enumerate(cells, 1))


def is_step(name: str) -> bool:
    """Tell whether a column's name is a year or a date."""
    return bool(re.fullmatch(_YEAR, name)) or is_date(name)


def _names_steps(cells: list[str]) -> bool:
    """Tell whether cells head a wide table: some words, and a column for each year or date."""
    steps = [cell for cell in cells if is_value(cell)]
    has_words = sum(map(is_word, cells)) > 1
    are_distinct = len(set(steps)) == len(steps)
    return has_words and len(steps) > 1 and are_distinct and all(map(is_step, steps))


def _trimmed(cells: list[str]) -> list[str]:
    """Drop the empty cells at the end of a row."""
    length = max((index + 1 for index, cell in enumerate(cells) if cell), default=0)
    return cells[:length]


def _has_cf_units(cells: list[str]) -> bool:
    """Recognise ERDDAP's row of units. Its other cells may be anything, even numbers like 1e-3."""
    return _CF_ANGLES.issubset(cells)


def are_units(cells: list[str]) -> bool:
    """Tell whether a row holds units: half its cells look like one, and none like data."""
    if _has_cf_units(cells):
        return True
    given = [cell for cell in cells if cell]
    if not given or any(cell != "1" and is_value(cell) for cell in given):
        return False
    return 2 * sum(bool(_UNIT.fullmatch(cell)) for cell in given) >= len(given)


def build_header(
    headings: list[str], unit_cells: list[str], last_row: int, *, has_labels: bool
) -> Header:
    """Make a header from the cells that name the columns, and from any row of units."""
    names = []
    units = []
    for index, heading in enumerate(headings):
        unit_cell = unit_cells[index] if index < len(unit_cells) else ""
        name, unit = _name_and_unit(heading, unit_cell)
        names.append(" ".join(name.split()))
        is_no_unit = is_missing(unit) or unit.lower() in ("unit", "units")
        units.append("" if is_no_unit else unit.strip())
    _check_distinct(names)
    return Header(names=names, units=units, last_row=last_row, has_labels=has_labels)


def _name_and_unit(heading: str, unit_cell: str) -> tuple[str, str]:
    """Take the unit from a heading such as "rain [mm]", or else from the cell below it."""
    for form in _UNIT_IN_NAME:
        parts = form.fullmatch(heading)
        if parts:
            return parts[1], parts[2]
    if re.fullmatch(r"\[.*\]|\(.*\)", unit_cell):
        return heading, unit_cell[1:-1]
    return heading, unit_cell


def _check_distinct(names: list[str]) -> None:
    repeated = [name for name, count in Counter(names).items() if name and count > 1]
    if not repeated:
        return
    first = names.index(repeated[0])
    second = names.index(repeated[0], first + 1)
    if "" in names[first:second] or len(repeated) > 2:
        raise ValueError(
            f"There are several tables side by side, each with {listing(repeated)}. Put them "
            "below each other, or each in a file or sheet of its own."
        )
    raise ValueError(
        f"Several columns are called {listing(repeated)}. Rename them, or pass names=."
    )
