"""Fixed-width tables, in which a cell may hold blanks or be empty.

The character positions that are blank in every row of data cut the rows into strips. A blank within
a long name can cut one too, so the header decides which strips make one column: by where its words
stand, or else by how many they are. A table that fits neither way is not taken for aligned.
pandas' ``read_fwf`` makes neither check, and needs the header to be aligned.
"""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xvario.files.cells import decimals_of, is_value, is_word
from xvario.files.header import are_units
from xvario.files.text import Row, opens_comment

_RULE = re.compile(r"[-=_+ ]{4,}")
_LONGEST_LINE = 2000  # beyond which the array of characters would be needlessly large
_SAMPLED_ROWS = 200


class _Line(NamedTuple):
    number: int
    text: str


class _Word(NamedTuple):
    start: int
    stop: int
    text: str


@dataclass(frozen=True)
class _Strip:
    """The character positions from `start` up to `stop`, in all `lines` of data."""

    start: int
    stop: int
    lines: list[str]

    @cached_property
    def padded(self) -> list[str]:
        width = self.stop - self.start
        return [line[self.start : self.stop].ljust(width) for line in self.lines]

    @cached_property
    def cells(self) -> list[str]:
        return [cell.strip() for cell in self.padded]

    @cached_property
    def is_numeric(self) -> bool:
        """Tell whether most rows have a number here, and hardly any a word."""
        sample = _sampled(self.cells)
        number_count = sum(bool(decimals_of(cell)) and " " not in cell for cell in sample)
        return 2 * number_count > len(sample) and 10 * sum(map(is_word, sample)) < number_count

    def overlaps(self, word: _Word) -> bool:
        return word.start < self.stop and self.start < word.stop

    def through(self, last: "_Strip") -> "_Strip":
        return _Strip(self.start, last.stop, self.lines)


def aligned_rows(lines: Sequence[str], names: Sequence[str] | None) -> list[Row] | None:
    """Cut a fixed-width table into rows, its names and units first. None if it is no such table."""
    titles, headings, data = _sections(lines)
    texts = [line.text for line in data]
    if len(texts) < 2 or max(map(len, texts)) > _LONGEST_LINE:
        return None
    if any("\t" in text or re.search('(^| )"', text) for text in texts):  # these delimit cells
        return None
    strips = _strips(texts)
    if any(_fits(title, strips) for title in titles):  # it is data, above a header that is repeated
        return None

    rows: list[Row] = []
    if names is not None:
        columns = _columns_by_count(strips, len(names))
    elif not headings:
        return None
    else:
        columns, rows = _columns_under(headings, strips)
    if columns is None or not _are_credible(columns):
        return None
    is_cut_off = not lines[-1].endswith(("\n", "\r")) and not columns[-1].cells[-1]
    if is_cut_off and all(columns[-1].cells[:-1]):
        return None

    cells_by_row = zip(*(column.cells for column in columns), strict=True)
    for line, cells in zip(data, cells_by_row, strict=True):
        rows.append(Row(line.number, list(cells)))
    return rows


def _sampled(cells: list[str]) -> list[str]:
    return cells[:: 1 + len(cells) // _SAMPLED_ROWS]


def _sections(lines: Sequence[str]) -> tuple[list[_Line], list[_Line], list[_Line]]:
    """Part lines into titles, names with any units, and the last run of lines that hold values."""
    texts = (line.rstrip().rstrip("\x1a") for line in lines)
    content = [_Line(number, text) for number, text in enumerate(texts, 1) if _is_content(text)]
    first = len(content)
    while first > 0 and _has_value(content[first - 1].text):
        first -= 1
    if first == 0 and content:  # only a comment can hold the names
        above = enumerate(lines[: content[0].number - 1], 1)
        comments = [_Line(n, text.replace("#", " ", 1)) for n, text in above if opens_comment(text)]
        return [], comments[-1:], content
    has_units = first > 1 and are_units(content[first - 1].text.split())
    top = max(first - (2 if has_units else 1), 0)
    return content[:top], content[top:first], content[first:]


def _has_value(text: str) -> bool:
    return any(map(is_value, text.split()))


def _is_content(text: str) -> bool:
    """Tell whether a line is neither blank, a rule nor a comment. A label may be such as #3."""
    if opens_comment(text.lstrip()):
        return bool(re.match(r" *#\w", text)) and _has_value(text)
    return bool(text) and not _RULE.fullmatch(text)


def _fits(line: _Line, strips: list[_Strip]) -> bool:
    """Tell whether a line has a number within most of the numeric strips."""
    numbers = [word for word in _words(line) if decimals_of(word.text)]
    numeric = [strip for strip in strips if numbers and strip.is_numeric]
    return 2 * sum(any(map(strip.overlaps, numbers)) for strip in numeric) > len(numeric)


def _strips(lines: list[str]) -> list[_Strip]:
    """Find the runs of positions at which any line has a character."""
    characters = np.array(lines).view(np.uint32).reshape(len(lines), -1)
    is_used = (characters > ord(" ")).any(axis=0)
    edges = np.flatnonzero(np.diff(is_used, prepend=False, append=False))
    return [_Strip(start, stop, lines) for start, stop in edges.reshape(-1, 2).tolist()]


def _words(line: _Line) -> list[_Word]:
    return [_Word(*word.span(), word[0]) for word in re.finditer(r"\S+", line.text)]


def _may_continue(left: _Strip, right: _Strip) -> bool:
    """Tell whether two strips could be one text, with a single blank between its words."""
    if right.start - left.stop != 1 or left.is_numeric:
        return False
    pairs = list(zip(left.padded, right.padded, strict=True))
    left_leads = all(before[-1] != " " != after[0] for before, after in pairs if after.strip())
    right_leads = all(before[-1] != " " != after[0] for before, after in pairs if before.strip())
    return left_leads or right_leads


def _columns_under(
    headings: list[_Line], strips: list[_Strip]
) -> tuple[list[_Strip] | None, list[Row]]:
    """Join strips into the columns that the first heading names, and cut the headings to match."""
    words = _words(headings[0])
    columns = _columns_by_position(strips, _as_phrases(words, strips))
    if columns is None:
        columns = _columns_by_count(strips, len(words))
    if columns is None:
        return None, []

    rows = []
    for heading in headings:
        cells = _cells_over(columns, _words(heading))
        if cells is None:
            return None, []
        rows.append(Row(heading.number, cells))
    if any(map(_hides_numbers, rows[0].cells, columns)):
        return None, []
    return columns, rows


def _is_over_data(word: _Word, strips: list[_Strip]) -> bool:
    return any(strip.overlaps(word) for strip in strips)


def _as_phrases(words: list[_Word], strips: list[_Strip]) -> list[_Word]:
    """Join each word that stands over no data to a neighbour that is a single blank away."""
    phrases = words[:1]
    for word in words[1:]:
        previous = phrases[-1]
        are_adjacent = word.start - previous.stop == 1
        if are_adjacent and not (_is_over_data(previous, strips) and _is_over_data(word, strips)):
            phrases[-1] = _Word(previous.start, word.stop, f"{previous.text} {word.text}")
        else:
            phrases.append(word)
    return phrases


def _columns_by_position(strips: list[_Strip], words: list[_Word]) -> list[_Strip] | None:
    """Make a column under each name. None if the names do not stand over the data."""
    columns: list[_Strip] = []
    for index, strip in enumerate(strips):
        names = [word for word in words if strip.overlaps(word)]
        continues = index > 0 and _may_continue(strips[index - 1], strip)
        shares_name = index > 0 and any(map(columns[-1].overlaps, names))
        follows_unnamed = index > 0 and not any(map(columns[-1].overlaps, words))
        if shares_name or follows_unnamed:
            if not continues:
                return None
            columns[-1] = columns[-1].through(strip)
        elif continues and not names:
            columns[-1] = columns[-1].through(strip)
        else:
            columns.append(strip)
    if not any(map(columns[-1].overlaps, words)):
        return None

    for word in words:
        if not _is_over_data(word, columns):  # a column that is all empty
            columns.append(_Strip(word.start, word.stop, strips[0].lines))
    return sorted(columns, key=lambda column: column.start)


def _columns_by_count(strips: list[_Strip], count: int) -> list[_Strip] | None:
    """Join strips until there are `count`. None unless there is one evident way to do so."""
    if len(strips) == count:
        return strips
    joints = [
        index for index in range(1, len(strips)) if _may_continue(strips[index - 1], strips[index])
    ]
    # A strip that only some rows reach is more likely a part of a name than one that all fill.
    partial_joints = [
        index for index in joints if not all(strips[index - 1].cells + strips[index].cells)
    ]
    excess = len(strips) - count
    if len(partial_joints) == excess:
        joints = partial_joints
    elif len(joints) != excess:
        return None

    columns: list[_Strip] = []
    for index, strip in enumerate(strips):
        if index in joints:
            columns[-1] = columns[-1].through(strip)
        else:
            columns.append(strip)
    return columns


def _cells_over(columns: list[_Strip], words: list[_Word]) -> list[str] | None:
    """Give each word of a heading to its column: in order if they are as many, else by position."""
    if len(words) == len(columns):
        return [word.text for word in words]
    cells = [""] * len(columns)
    for phrase in _as_phrases(words, columns):
        below = [index for index, column in enumerate(columns) if column.overlaps(phrase)]
        if len(below) != 1:
            return None
        cells[below[0]] = f"{cells[below[0]]} {phrase.text}".lstrip()
    return cells


def _hides_numbers(name: str, column: _Strip) -> bool:
    """Tell whether a name of several words covers what are really several ragged columns."""
    if " " not in name:
        return False
    sample = [cell.split() for cell in _sampled(column.cells)]
    mixed = [words for words in sample if len(words) > 1 and any(map(decimals_of, words))]
    return 2 * len(mixed) >= len(sample)


def _are_credible(columns: list[_Strip]) -> bool:
    """Tell whether the columns were aligned on purpose, and not by the chance of equal lengths."""
    if len(columns) < 2 or not all(map(_is_justified, columns)):
        return False
    if any(map(_holds_several_numbers, columns)):
        return False

    # An empty cell can be placed only if cells are padded. Rows with all their cells must show it.
    used = [column for column in columns if any(column.cells)]
    is_complete = list(map(all, zip(*(column.cells for column in used), strict=True)))
    if all(is_complete):
        return True
    complete_lines = list(itertools.compress(columns[0].lines, is_complete))
    return not complete_lines or any("  " in f" {line}" for line in complete_lines)


def _holds_several_numbers(column: _Strip) -> bool:
    """Tell whether any cell is just numbers with blanks between, or most cells have two."""
    phrases = [cell.split() for cell in column.cells if " " in cell]
    if any(all(map(decimals_of, words)) for words in phrases):
        return True
    sample = _sampled(column.cells)
    number_counts = [sum(bool(decimals_of(word)) for word in cell.split()) for cell in sample]
    return 2 * sum(count > 1 for count in number_counts) > len(sample)


def _is_justified(column: _Strip) -> bool:
    """Tell whether all cells share their left edge, their right edge or their decimal point."""
    filled = [cell for cell in column.padded if cell.strip()]
    if not any(cell.startswith(" ") for cell in filled):
        return True
    if not any(cell.endswith(" ") for cell in filled):
        return True
    whole_parts = [re.match(r" *[-+]?[0-9]+", cell) for cell in filled]
    return len({part.end() for part in whole_parts if part}) == 1
