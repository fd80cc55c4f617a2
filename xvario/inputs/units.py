"""Just enough about units to keep metres, kilometres and degrees apart."""

import re

_SPELLINGS = {
    "m": ("meter", "meters", "metre", "metres"),
    "km": ("kilometer", "kilometers", "kilometre", "kilometres"),
    "cm": ("centimeter", "centimeters", "centimetre", "centimetres"),
    "mm": ("millimeter", "millimeters", "millimetre", "millimetres"),
    "ft": ("foot", "feet"),
    "us-ft": ("us survey foot", "us_survey_foot", "us_survey_feet"),
    "degrees": ("degree", "deg", "°"),
}
_CANONICAL = {word: unit for unit, words in _SPELLINGS.items() for word in (unit, *words)}

METRES = {"m": 1.0, "km": 1e3, "cm": 1e-2, "mm": 1e-3, "ft": 0.3048, "us-ft": 1200 / 3937}


def canonical(units: object) -> str | None:
    text = str(units or "").strip()
    return _CANONICAL.get(text.lower(), text) or None


def squared(units: str) -> str:
    if units == "1":
        return units
    return f"{units}^2" if re.fullmatch(r"[^\W\d]+", units) else f"({units})^2"


def product(first: str, second: str) -> str:
    return squared(first) if first == second else f"({first}) ({second})"
