"""From the bytes of a text table to rows of cells: its encoding and its delimiter."""

import codecs
import csv
import gzip
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import IO, NamedTuple

from xvario.files.location import Location
from xvario.runtime.errors import warn

WHITESPACE = " "
HEAD_ROWS = 2000

_BYTE_ORDER_MARKS = [  # the mark of UTF-32 starts with that of UTF-16, and so comes first
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_CODE_PAGES = [
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "cp850",
    "mac_roman",
    "cp932",
    "gb18030",
    "cp949",
]
_BLOCK_BYTES = 1 << 20
_END_OF_FILE = "\x1a"  # as DOS marked it
_INVISIBLE = f"\ufeff\u200b{_END_OF_FILE}"

_DELIMITERS = ("\t", ";", "|", ",", WHITESPACE)  # those that text seldom holds come first
_ROUGH_NUMBER = re.compile(r"[-+−]?[\d.,]*\d[\d.,]*([eEdD][-+]?\d+)?")
_LEAST_SHARE_OF_DATA = 0.3  # of the lines; titles and comments may be most of a short file
_ROWS_WITH_NAMES = 50


class RaggedTableError(ValueError):
    """The rows and the names, as they were split, do not have the same number of cells."""


class Row(NamedTuple):
    number: int  # as an editor or a spreadsheet shows it
    cells: list[str]

    @property
    def is_blank(self) -> bool:
        return not any(self.cells)

    @property
    def is_comment(self) -> bool:
        return bool(self.cells) and opens_comment(self.cells[0])


def opens_comment(cell: str) -> bool:
    return cell.startswith("#") and not cell.upper().startswith("#N/A")


@contextmanager
def open_bytes(path: Location) -> Iterator[IO]:
    """Open a file for reading, and decompress it if its name ends in .gz."""
    with path.open() as file:
        yield gzip.GzipFile(fileobj=file) if path.suffix == ".gz" else file  # type: ignore[misc]


def detect_encoding(path: Location) -> str:
    """Tell a file's encoding by its byte-order mark, or else by its bytes."""
    with open_bytes(path) as file:
        block = file.read(_BLOCK_BYTES)
        for mark, name in _BYTE_ORDER_MARKS:
            if block.startswith(mark):
                return name
        if block.count(0) > len(block) / 4:  # every other byte of Latin text in UTF-16 is zero
            return "utf-16-le" if block[1::2].count(0) > block[::2].count(0) else "utf-16-be"
        if 0 in block:
            raise ValueError(
                "This is not a text table: it holds null bytes. Open netCDF and Zarr with xarray."
            )
        decoder = codecs.getincrementaldecoder("utf-8")()
        try:
            while block:
                decoder.decode(block)
                block = file.read(_BLOCK_BYTES)
        except UnicodeDecodeError:
            return _guess_code_page(path, block)
    return "utf-8"


def _guess_code_page(path: Location, block: bytes) -> str:
    """Guess the legacy encoding of a block that is not UTF-8, and warn of the guess."""
    import charset_normalizer

    foreign_lines = b"\n".join(line for line in block.splitlines() if not line.isascii())
    matches = charset_normalizer.from_bytes(foreign_lines, cp_isolation=_CODE_PAGES, threshold=1.0)
    may_be_western = any("cp1252" in match.could_be_from_charset for match in matches)
    # A few accents are too little to go by, and nearly always mean the Western code page.
    has_only_accents = not re.search(rb"[\x80-\xff]{3}", foreign_lines)
    best = matches.best()
    if may_be_western and has_only_accents:
        encoding = "cp1252"
    else:
        encoding = best.encoding if best else "latin-1"
    warn(
        f"{path.name} is not UTF-8, and was read as {encoding}. If names look wrong, pass "
        "encoding=."
    )
    return encoding


def split(lines: Iterable[str], delimiter: str, first: int = 1) -> Iterator[Row]:
    """Cut lines into rows of cells. `first` is the number of the first line."""
    if delimiter == WHITESPACE:
        for number, line in enumerate(lines, first):
            yield Row(number, _words(line))
        return

    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != "\t")
    number = first
    for cells in reader:
        if _swallows_rows(cells, delimiter):
            raise ValueError(
                f"Row {number} opens a quotation mark that swallows the rows after it."
            )
        yield Row(number, [cell.strip().strip(_INVISIBLE) for cell in cells])
        number = first + reader.line_num


def _words(line: str) -> list[str]:
    """Cut a line at its whitespace, except within quotation marks."""
    if '"' in line:
        return [quoted or bare for quoted, bare in re.findall(r'"([^"]*)"|(\S+)', line)]
    return [] if line.strip() == _END_OF_FILE else line.split()


def _swallows_rows(cells: list[str], delimiter: str) -> bool:
    """Tell whether quoted cells span lines, and hold more delimiters than a whole row has."""
    if not any("\n" in cell for cell in cells):
        return False
    return sum(cell.count(delimiter) for cell in cells) >= len(cells) + 2


def detect_delimiter(lines: list[str]) -> str:
    """Find the delimiter that cuts most lines into one number of cells, a line of names too."""
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0]) if lines else None  # as Excel takes it
    if declared:
        return declared[1]
    lines = [line for line in lines if line.strip()]
    return max(_DELIMITERS, key=lambda delimiter: _evidence(lines, delimiter))


def _evidence(lines: list[str], delimiter: str) -> tuple[bool, bool, bool]:
    """Rank a delimiter by whether it gives many like rows of numbers, names, and any columns."""
    try:
        rows = [row.cells for row in split(lines, delimiter)]
    except (csv.Error, ValueError):
        rows = [line.split(delimiter) for line in lines]
    numeric_rows = [cells for cells in rows if any(map(_ROUGH_NUMBER.fullmatch, cells))]
    widths = Counter(map(len, numeric_rows))
    width, count = widths.most_common(1)[0] if widths else (0, 0)

    has_columns = width > 1
    has_many_rows = has_columns and count > _LEAST_SHARE_OF_DATA * len(lines)
    top_numeric_rows = numeric_rows[:_ROWS_WITH_NAMES]
    has_names = any(
        len(cells) > 1 and abs(len(cells) - width) <= 1 and cells not in top_numeric_rows
        for cells in rows[:_ROWS_WITH_NAMES]
    )
    return has_many_rows, has_names, has_columns


@dataclass(frozen=True)
class TextFile:
    path: Location
    encoding: str
    delimiter: str | None

    @contextmanager
    def open(self) -> Iterator[IO]:
        with open_bytes(self.path) as file:
            yield io.TextIOWrapper(file, encoding=self.encoding, newline="")

    def head(self) -> list[str]:
        """Read the first lines, from which the layout is told."""
        with self.open() as file:
            return list(itertools.islice(file, HEAD_ROWS))

    def lines(self) -> list[str]:
        with self.open() as file:
            return list(file)

    def rows(self, file: IO, first: int = 1) -> Iterator[Row]:
        """Read line by line, so that the file's position can be told between rows."""
        return split(iter(file.readline, ""), self.delimiter or WHITESPACE, first)
