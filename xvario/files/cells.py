"""What the text of a cell means: a number, a date, nothing, or just text."""

import re
from collections.abc import Collection
from typing import NoReturn

import numpy as np
import pandas as pd

from xvario.runtime.errors import warn
from xvario.runtime.silencing import without_library_warning
from xvario.runtime.types import Array

MISSING = {
    *("", "-", "--", "---", "—", "–", ".", "?", "nil", "none", "null", "\\n"),
    *("na", "n/a", "n.a.", "n.a", "nan", "-nan", "nat", "<na>", "missing", "nodata", "no data"),
    *("#n/a", "#na", "#nv", "#null!", "#div/0!", "#value!", "#num!"),  # from spreadsheets
}


def _number(decimal: str, group: str) -> str:
    point, groups = re.escape(decimal), f"[{re.escape(group)} '’]"
    whole = rf"(?:[1-9][0-9]{{0,2}}(?:{groups}[0-9]{{3}})+|[0-9]+)"
    mantissa = rf"(?:{whole}(?:{point}[0-9]*)?|{point}[0-9]+)"
    return rf"[-+]?(?:{mantissa}(?:[eEdD][-+]?[0-9]+)?|[iI]nf(?:inity)?)"


NUMBER = {".": _number(".", ","), ",": _number(",", ".")}
_CLOCK = r"(?:[ T,]+[0-9]{1,2}(?::[0-9]{2}.*|Z)?)?"
_TIME_AND_ZONE = r":[0-9]{2}[0-9:.]*(?: ?[A-Z]*[-+][0-9:]+)?"
_YEAR_FIRST = rf"[0-9]{{4}}([-/.])[0-9]{{1,2}}(?:\1[0-9]{{1,2}}{_CLOCK})?"
_YEAR_LAST = rf"([0-9]{{1,2}})[-/.]([0-9]{{1,2}})[-/.]([0-9]{{4}}|[0-9]{{2}})({_CLOCK})"
_MONTH_NAME = (
    r"(?i)(?=.*[0-9]{2})(?:[a-z]{3,9},? )?(?:[0-9]{1,4}[-/. ]*)?"
    r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[-/., ]+[0-9].*"
)
_DATES = [re.compile(each) for each in (_YEAR_FIRST, _YEAR_LAST, _MONTH_NAME)]
_NUMBERS = {decimal: re.compile(pattern) for decimal, pattern in NUMBER.items()}
_LOOKALIKES = str.maketrans({"−": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " "})


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def decimals_of(cell: str) -> set[str]:
    """The decimal marks under which this is a number."""
    cell = cell.translate(_LOOKALIKES)
    return {decimal for decimal, pattern in _NUMBERS.items() if pattern.fullmatch(cell)}


def is_date(cell: str) -> bool:
    return not decimals_of(cell) and any(pattern.fullmatch(cell) for pattern in _DATES)


def is_value(cell: str) -> bool:
    return bool(decimals_of(cell)) or is_date(cell)


def absent(cells: pd.Series, missing: Collection[str]) -> Array:
    return cells.str.lower().isin([*MISSING, *(word.lower() for word in missing)]).to_numpy()


def _refuse(cells: pd.Series, bad: Array, problem: str) -> NoReturn:
    first = int(bad.argmax())
    others = f" (and {bad.sum() - 1} more)" if bad.sum() > 1 else ""
    raise ValueError(
        f"Row {cells.index[first]} of column {cells.name!r} holds {cells.iloc[first]!r}{others}, "
        f"{problem}"
    )


def to_numbers(cells: pd.Series, decimal: str, missing: Collection[str]) -> Array:
    """`cells` are indexed by their row numbers."""
    known = ~absent(cells, missing)
    text = cells[known]
    if not "".join(text.tolist()).isascii():
        text = text.str.translate(_LOOKALIKES)
    if (bad := ~text.str.fullmatch(NUMBER[decimal]).to_numpy(bool)).any():
        _refuse(
            cells[known],
            bad,
            f"which is not a number with the decimal mark {decimal!r}. Correct it; if it marks a "
            "gap, pass missing=[...].",
        )
    bare = (
        text.str.replace(r"[ '’,]" if decimal == "." else r"[ '’.]", "", regex=True)
        .str.replace(",", ".")
        .str.replace("[dD]", "e", regex=True)
    )
    numbers = np.full(len(cells), np.nan)
    numbers[known] = bare.to_numpy(object).astype(np.float64)
    return without_sentinels(numbers, missing)


def without_sentinels(numbers: Array, missing: Collection[str]) -> Array:
    sentinels = [
        float(word.replace(",", "."))
        for word in missing
        if re.fullmatch(r"[-+]?[0-9]+[.,]?[0-9]*([eE][-+]?[0-9]+)?", word)
    ]
    return np.where(np.isin(numbers, sentinels), np.nan, numbers) if sentinels else numbers


def day_comes_first(cells: pd.Series) -> bool | None:
    """What dates such as 13/01/2020 prove; None if no date depends on it."""
    cells = cells[~cells.str.match("[0-9]{3}").to_numpy(bool)]
    parts = cells.str.extract(f"^{_YEAR_LAST}$").dropna()
    if parts.empty:
        return None
    first, second = parts[0].astype(int), parts[1].astype(int)
    could_lead_with_year = (
        (parts[2].str.len() == 2).all()
        and parts[3].eq("").all()
        and cells[parts.index].str.contains("-").all()
    )
    if (first > 12).any() != (second > 12).any() and not could_lead_with_year:
        return bool((first > 12).any())
    if (first == second).all() and not could_lead_with_year:
        return True
    _refuse(
        cells[parts.index],
        (first != second).to_numpy(),
        "and the order of day and month cannot be told. Pass dayfirst=True or dayfirst=False.",
    )


def to_dates(cells: pd.Series, dayfirst: bool | None, missing: Collection[str]) -> Array:
    """Stamps with a time zone become UTC."""
    known = ~absent(cells, missing)
    codes, distinct = pd.factorize(cells[known])
    stamps = pd.to_datetime(distinct, format="ISO8601", errors="coerce", utc=True)
    if stamps.hasnans or distinct.str.fullmatch("[0-9]{6}").any():
        with without_library_warning(".*"):
            spelt = [_year_first(cell, dayfirst) for cell in distinct]
            stamps = pd.to_datetime(pd.Index(spelt), format="mixed", errors="coerce", utc=True)
    if stamps.hasnans:
        _refuse(
            cells[known],
            stamps.isna()[codes],
            "which is not a date. Correct it; if it marks a gap, pass missing=[...].",
        )
    is_short = ~np.asarray(distinct.str.match("[0-9]{4}"), bool)
    days = distinct[is_short].str.replace(_TIME_AND_ZONE, "", regex=True)
    is_short[is_short] = ~np.asarray(days.str.contains("[0-9]{4}"), bool)
    if is_short.any():
        stamps = _with_centuries(stamps, is_short, str(cells.name))
    dates = np.full(len(cells), np.datetime64("NaT"), "datetime64[us]")
    dates[known] = stamps.tz_localize(None).to_numpy()[codes]
    return dates


def _with_centuries(stamps: pd.DatetimeIndex, is_short: Array, name: str) -> pd.DatetimeIndex:
    """Two-digit years run from 1950 to 2049. Other programs break anywhere from 30 to 69."""
    decades = set(stamps.year[is_short] % 100 // 10)
    if {4, 5} <= decades:
        raise ValueError(f"The century of the years in column {name!r} is unclear. Spell them out.")
    if decades & {3, 4, 5, 6}:
        warn(f"Column {name!r} has years of two digits, which are read as 1950 to 2049.")
    century = pd.DateOffset(years=100)
    stamps = stamps.where(~is_short | (stamps.year < 2050), stamps - century)
    return stamps.where(~is_short | (stamps.year >= 1950), stamps + century)


def _year_first(cell: str, dayfirst: bool | None) -> str:
    """Spelt so that pandas cannot swap day and month; empty if it is no date."""
    if parts := _DATES[1].fullmatch(cell):
        day, month = (int(parts[1]), int(parts[2])) if dayfirst else (int(parts[2]), int(parts[1]))
        year = int(parts[3]) + (0 if len(parts[3]) == 4 else 2000)
        return (
            f"{year}-{month:02}-{day:02} {parts[4].lstrip(' T,')}"
            if month <= 12 and dayfirst is not None
            else ""
        )
    if _DATES[0].fullmatch(cell) and int(re.split(r"[-/.]", cell)[1]) > 12:
        return ""
    if re.fullmatch(r"([0-9]{2}){3,7}", cell):
        return f"{cell[:4]}-{cell[4:6]}-{cell[6:8] or '01'}T{cell[8:].ljust(6, '0')}"
    return cell if is_date(cell) else ""
