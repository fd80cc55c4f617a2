"""Just enough about units to keep metres, kilometres and degrees apart, and to notice others."""

import re

_SPELLINGS = {
    "m": ("meter", "meters", "metre", "metres"),
    "km": ("kilometer", "kilometers", "kilometre", "kilometres"),
    "cm": ("centimeter", "centimeters", "centimetre", "centimetres"),
    "mm": ("millimeter", "millimeters", "millimetre", "millimetres"),
    "ft": ("foot", "feet"),
    "us-ft": ("us survey foot", "us_survey_foot", "us_survey_feet"),
    "degrees": ("degree", "deg", "°"),
    "radians": ("radian", "rad"),
    "d": ("day", "days"),
    "h": ("hr", "hour", "hours"),
    "s": ("sec", "second", "seconds"),
    "%": ("percent",),
    "hPa": ("hpa", "mbar", "mb", "millibar"),
    "dbar": ("decibar", "decibars", "db"),
}
_CANONICAL = {word: unit for unit, words in _SPELLINGS.items() for word in (unit, *words)}

METRES = {"m": 1.0, "km": 1e3, "cm": 1e-2, "mm": 1e-3, "ft": 0.3048, "us-ft": 1200 / 3937}


def canonical(units: object) -> str | None:
    text = str(units or "").strip()
    return _CANONICAL.get(text.lower(), text) or None


def same_scale(first: str, second: str) -> bool:
    """Whether a difference is the same number in both, as in "mm/day" and "mm d-1", or K and °C."""
    return _factors(first) == _factors(second)


def same_value(first: str, second: str) -> bool:
    """Whether a value itself is the same number in both, which it is not in K and °C."""
    is_celsius = {
        bool(re.fullmatch(r"(?i).*(c|celsius)", each.strip())) for each in (first, second)
    }
    is_temperature = _factors(first) == {("K", 1)}
    return same_scale(first, second) and (not is_temperature or len(is_celsius) == 1)


def _factors(units: str) -> set[tuple[str | None, int]]:
    kelvin = r"(?i)(?:deg(?:rees?)?[ _]?|°)(?:celsius|kelvin|c|k)\b|celsius|kelvin|^c$"
    text = re.sub(kelvin, "K", units.translate(str.maketrans("⁻¹²³", "-123")))
    found = re.findall(
        r"(/?)\s*([^\W\d]+|[%°]|[\d.]+(?:e-?\d+)?)\s*(?:\^|\*\*)?\s*([-+]?\d+)?", text
    )
    powers = {(canonical(word), int(power or 1) * (-1 if per else 1)) for per, word, power in found}
    return powers - {("1", 1)}


def squared(units: str) -> str:
    if units == "1":
        return units
    return f"{units}^2" if re.fullmatch(r"[^\W\d]+", units) else f"({units})^2"


def product(first: str, second: str) -> str:
    return squared(first) if first == second else f"({first}) ({second})"
