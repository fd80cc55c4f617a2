"""From the bytes of a text table to rows of cells: its encoding and its delimiter."""

import codecs
import csv
import gzip
import io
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

_MARKS = [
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
    with path.open() as file:
        yield gzip.GzipFile(fileobj=file) if path.suffix == ".gz" else file  # type: ignore[misc]


def detect_encoding(path: Location) -> str:
    with open_bytes(path) as file:
        block = file.read(1 << 20)
        for mark, name in _MARKS:
            if block.startswith(mark):
                return name
        if block.count(0) > len(block) / 4:
            return "utf-16-le" if block[1::2].count(0) > block[::2].count(0) else "utf-16-be"
        if 0 in block:
            raise ValueError("This is not a text table. Open netCDF and Zarr with xarray.")
        decoder = codecs.getincrementaldecoder("utf-8")()
        try:
            while block:
                decoder.decode(block)
                block = file.read(1 << 20)
        except UnicodeDecodeError:
            return _guess_code_page(path, block)
    return "utf-8"


def _guess_code_page(path: Location, block: bytes) -> str:
    import charset_normalizer

    telling = b"\n".join(line for line in block.splitlines() if not line.isascii())
    matches = charset_normalizer.from_bytes(telling, cp_isolation=_CODE_PAGES, threshold=1.0)
    western = next((each for each in matches if "cp1252" in each.could_be_from_charset), None)
    # A few accents are too little to go by, and nearly always mean the Western code page.
    is_sparse = not re.search(rb"[\x80-\xff]{3}", telling)
    best = matches.best()
    encoding = "cp1252" if western and is_sparse else best.encoding if best else "latin-1"
    warn(
        f"{path.name} is not UTF-8, and was read as {encoding}. If names look wrong, pass "
        "encoding=."
    )
    return encoding


def split(lines: Iterable[str], delimiter: str, first: int = 1) -> Iterator[Row]:
    if delimiter == WHITESPACE:
        for number, line in enumerate(lines, first):
            cells = (
                [a or b for a, b in re.findall(r'"([^"]*)"|(\S+)', line)]
                if '"' in line
                else line.split()
            )
            yield Row(number, [] if line.strip() == "\x1a" else cells)
        return
    reader, number = (
        csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != "\t"),
        first,
    )
    for cells in reader:
        if (
            any("\n" in cell for cell in cells)
            and sum(cell.count(delimiter) for cell in cells) >= len(cells) + 2
        ):
            raise ValueError(
                f"Row {number} opens a quotation mark that swallows the rows after it."
            )
        yield Row(number, [cell.strip().strip("\ufeff\x1a\u200b") for cell in cells])
        number = first + reader.line_num


def detect_delimiter(lines: list[str]) -> str:
    """The first that cuts most lines into the same number of cells, a line of names among them."""
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0])):
        return declared[1]
    lines = [line for line in lines if line.strip()]
    scores = {}
    for delimiter in ("\t", ";", "|", ",", WHITESPACE):
        try:
            rows = [row.cells for row in split(lines, delimiter)]
        except (csv.Error, ValueError):
            rows = [line.split(delimiter) for line in lines]
        numeric = [
            cells
            for cells in rows
            if any(re.fullmatch(r"[-+−]?[\d.,]*\d[\d.,]*([eEdD][-+]?\d+)?", c) for c in cells)
        ]
        width, count = next(iter(Counter(map(len, numeric)).most_common(1)), (0, 0))
        is_named = any(
            len(cells) > 1 and abs(len(cells) - width) <= 1 and cells not in numeric[:50]
            for cells in rows[:50]
        )
        scores[delimiter] = (width > 1 and count > 0.3 * len(lines), is_named, width > 1 and count)
    return max(scores, key=lambda each: (*scores[each][:2], bool(scores[each][2])))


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
        with self.open() as file:
            return [line for line, _ in zip(file, range(HEAD_ROWS), strict=False)]

    def rows(self, file: IO, first: int = 1) -> Iterator[Row]:
        """Read line by line, so that the file's position can be told between rows."""
        return split(iter(file.readline, ""), self.delimiter or WHITESPACE, first)
