"""What the text of a cell means: a number, a date, a gap, or just text."""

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
CODE = r"[A-Za-z0-9][A-Za-z0-9_-]*"


def _number_pattern(decimal: str, group: str) -> str:
    """Build the pattern of a number with this decimal mark and this mark between thousands."""
    point = re.escape(decimal)
    separator = f"[{re.escape(group)} '’]"
    whole = rf"(?:[1-9][0-9]{{0,2}}(?:{separator}[0-9]{{3}})+|[0-9]+)"
    mantissa = rf"(?:{whole}(?:{point}[0-9]*)?|{point}[0-9]+)"
    return rf"[-+]?(?:{mantissa}(?:[eEdD][-+]?[0-9]+)?|[iI]nf(?:inity)?)"


NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_COMPILED_NUMBER = {decimal: re.compile(pattern) for decimal, pattern in NUMBER.items()}
_LOOKALIKES = str.maketrans({"−": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " "})

_CLOCK = r"(?:[ T,]+[0-9]{1,2}(?::[0-9]{2}.*|Z)?)?"
_TIME_AND_ZONE = r":[0-9]{2}[0-9:.]*(?: ?[A-Z]*[-+][0-9:]+)?"
_YEAR_FIRST = re.compile(rf"[0-9]{{4}}([-/.])[0-9]{{1,2}}(?:\1[0-9]{{1,2}}{_CLOCK})?")
_YEAR_LAST = re.compile(rf"([0-9]{{1,2}})[-/.]([0-9]{{1,2}})[-/.]([0-9]{{4}}|[0-9]{{2}})({_CLOCK})")
_MONTH_NAME = re.compile(
    r"(?i)(?=.*[0-9]{2})(?:[a-z]{3,9},? )?(?:[0-9]{1,4}[-/. ]*)?"
    r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[-/., ]+[0-9].*"
)
_DATE_FORMS = (_YEAR_FIRST, _YEAR_LAST, _MONTH_NAME)


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def decimals_of(cell: str) -> set[str]:
    """Return the decimal marks under which a cell is a number: none, one or both."""
    cell = cell.translate(_LOOKALIKES)
    return {decimal for decimal, pattern in _COMPILED_NUMBER.items() if pattern.fullmatch(cell)}


def is_date(cell: str) -> bool:
    return not decimals_of(cell) and any(form.fullmatch(cell) for form in _DATE_FORMS)


def is_value(cell: str) -> bool:
    """Tell whether a cell is a number or a date."""
    return bool(decimals_of(cell)) or is_date(cell)


def is_word(cell: str) -> bool:
    """Tell whether a cell is neither a number, nor a date, nor a gap."""
    return not (is_value(cell) or is_missing(cell))


def absent(cells: pd.Series, missing: Collection[str]) -> Array:
    """Mark the cells that spell a gap, in a usual way or as one of `missing`."""
    spellings = [*MISSING, *(word.lower() for word in missing)]
    return cells.str.lower().isin(spellings).to_numpy()


def _refuse(cells: pd.Series, is_bad: Array, problem: str) -> NoReturn:
    """Raise an error that shows the first bad cell, with its row and column."""
    first = int(is_bad.argmax())
    others = f" (and {is_bad.sum() - 1} more)" if is_bad.sum() > 1 else ""
    raise ValueError(
        f"Row {cells.index[first]} of column {cells.name!r} holds {cells.iloc[first]!r}{others}, "
        f"{problem}"
    )


def to_numbers(cells: pd.Series, decimal: str, missing: Collection[str]) -> Array:
    """Convert a column to floats, with NaN for gaps. `cells` are indexed by their row numbers."""
    is_given = ~absent(cells, missing)
    text = cells[is_given]
    if not "".join(text.tolist()).isascii():
        text = text.str.translate(_LOOKALIKES)

    is_bad = ~text.str.fullmatch(NUMBER[decimal]).to_numpy(bool)
    if is_bad.any():
        remedy = "Correct it; if it marks a gap, pass missing=[...]."
        if text.str.fullmatch(CODE).all():
            remedy += f" If the column names the stations, pass station={cells.name!r}."
        problem = f"which is not a number with the decimal mark {decimal!r}. {remedy}"
        _refuse(cells[is_given], is_bad, problem)

    separators = r"[ '’,]" if decimal == "." else r"[ '’.]"
    text = text.str.replace(separators, "", regex=True).str.replace(",", ".")
    text = text.str.replace("[dD]", "e", regex=True)  # Fortran's exponent
    numbers = np.full(len(cells), np.nan)
    numbers[is_given] = text.to_numpy(object).astype(np.float64)
    return without_sentinels(numbers, missing)


def sentinel_numbers(missing: Collection[str]) -> list[float]:
    """Pick out the numbers among the spellings of a gap."""
    return [
        float(word.replace(",", "."))
        for word in missing
        if re.fullmatch(r"[-+]?[0-9]+[.,]?[0-9]*([eE][-+]?[0-9]+)?", word)
    ]


def without_sentinels(numbers: Array, missing: Collection[str]) -> Array:
    """Put NaN for the numbers that `missing` lists, so that -9999 also stands for -9999.0."""
    sentinels = sentinel_numbers(missing)
    if not sentinels:
        return numbers
    return np.where(np.isin(numbers, sentinels), np.nan, numbers)


def day_comes_first(cells: pd.Series) -> bool | None:
    """Tell the order of day and month from dates such as 13/01/2020, or refuse if none shows it.

    The answer is None if no date is written in a form that depends on that order.
    """
    cells = cells[~cells.str.match("[0-9]{3}").to_numpy(bool)]
    parts = cells.str.extract(f"^{_YEAR_LAST.pattern}$").dropna()
    if parts.empty:
        return None
    first = parts[0].astype(int)
    second = parts[1].astype(int)
    has_short_years = (parts[2].str.len() == 2).all()
    has_no_clock = parts[3].eq("").all()
    has_dashes = cells[parts.index].str.contains("-").all()
    could_lead_with_year = has_short_years and has_no_clock and has_dashes  # as 24-01-13 could

    if not could_lead_with_year:
        first_is_day = bool((first > 12).any())
        second_is_day = bool((second > 12).any())
        if first_is_day != second_is_day:
            return first_is_day
        if (first == second).all():  # both orders give the same dates
            return True
    _refuse(
        cells[parts.index],
        (first != second).to_numpy(),
        "and the order of day and month cannot be told. Pass dayfirst=True or dayfirst=False.",
    )


def to_dates(cells: pd.Series, dayfirst: bool | None, missing: Collection[str]) -> Array:
    """Convert a column to dates, with NaT for gaps. Stamps with a time zone become UTC."""
    is_given = ~absent(cells, missing)
    codes, distinct = pd.factorize(cells[is_given])
    stamps = pd.to_datetime(distinct, format="ISO8601", errors="coerce", utc=True)
    if stamps.hasnans or distinct.str.fullmatch("[0-9]{6}").any():
        with without_library_warning(".*"):
            respelt = pd.Index([_year_first(cell, dayfirst) for cell in distinct])
            stamps = pd.to_datetime(respelt, format="mixed", errors="coerce", utc=True)
    if stamps.hasnans:
        _refuse(
            cells[is_given],
            stamps.isna()[codes],
            "which is not a date. Correct it; if it marks a gap, pass missing=[...].",
        )

    has_short_year = _has_short_year(distinct)
    if has_short_year.any():
        stamps = _with_centuries(stamps, has_short_year, str(cells.name))
    dates = np.full(len(cells), np.datetime64("NaT"), "datetime64[us]")
    dates[is_given] = stamps.tz_localize(None).to_numpy()[codes]
    return dates


def _has_short_year(dates: pd.Index) -> Array:
    """Mark the dates with no run of four digits, other than in their time of day or zone."""
    is_short = ~np.asarray(dates.str.match("[0-9]{4}"), bool)
    days = dates[is_short].str.replace(_TIME_AND_ZONE, "", regex=True)
    is_short[is_short] = ~np.asarray(days.str.contains("[0-9]{4}"), bool)
    return is_short


def _with_centuries(stamps: pd.DatetimeIndex, is_short: Array, name: str) -> pd.DatetimeIndex:
    """Put years of two digits between 1950 and 2049.

    Other programs change century anywhere from 30 to 69, so such years get a warning.
    """
    decades = set(stamps.year[is_short] % 100 // 10)
    if {4, 5} <= decades:
        raise ValueError(f"The century of the years in column {name!r} is unclear. Spell them out.")
    if decades & {3, 4, 5, 6}:
        warn(f"Column {name!r} has years of two digits, which are read as 1950 to 2049.")
    century = pd.DateOffset(years=100)
    stamps = stamps.where(~is_short | (stamps.year < 2050), stamps - century)
    return stamps.where(~is_short | (stamps.year >= 1950), stamps + century)


def _year_first(cell: str, dayfirst: bool | None) -> str:
    """Respell a date so that pandas cannot swap day and month. What is no date becomes empty."""
    parts = _YEAR_LAST.fullmatch(cell)
    if parts:
        first, second, year, clock = parts.groups()
        day, month = (first, second) if dayfirst else (second, first)
        if dayfirst is None or int(month) > 12:
            return ""
        full_year = int(year) if len(year) == 4 else 2000 + int(year)
        return f"{full_year}-{int(month):02}-{int(day):02} {clock.lstrip(' T,')}"
    if _YEAR_FIRST.fullmatch(cell) and int(re.split(r"[-/.]", cell)[1]) > 12:
        return ""
    if re.fullmatch(r"([0-9]{2}){3,7}", cell):  # from YYYYMM to YYYYMMDDhhmmss
        return f"{cell[:4]}-{cell[4:6]}-{cell[6:8] or '01'}T{cell[8:].ljust(6, '0')}"
    return cell if is_date(cell) else ""
