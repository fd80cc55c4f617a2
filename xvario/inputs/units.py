"""Just enough about units to keep metres, kilometres and degrees apart, and to notice others."""

import math
import re

_SPELLINGS = {
    "m": ("meter", "meters", "metre", "metres"),
    "km": ("kilometer", "kilometers", "kilometre", "kilometres"),
    "cm": ("centimeter", "centimeters", "centimetre", "centimetres"),
    "mm": ("millimeter", "millimeters", "millimetre", "millimetres"),
    "ft": ("foot", "feet"),
    "us-ft": ("us survey foot", "us_survey_foot", "us_survey_feet", "foot_us", "ftus"),
    "mi": ("mile", "miles"),
    "yd": ("yard", "yards"),
    "degrees": ("degree", "deg", "°"),
    "radians": ("radian", "rad"),
    "microradians": ("microradian", "microrad", "urad"),
    "d": ("day", "days"),
    "h": ("hr", "hour", "hours"),
    "s": ("sec", "second", "seconds"),
    "%": ("percent",),
    "hPa": ("hpa", "mbar", "mb", "millibar"),
    "dbar": ("decibar", "decibars", "db"),
}
_CANONICAL = {word: unit for unit, words in _SPELLINGS.items() for word in (unit, *words)}

# The size of each unit of length in metres, and of each unit of angle in radians.
METRES = {
    "m": 1.0,
    "km": 1e3,
    "cm": 1e-2,
    "mm": 1e-3,
    "ft": 0.3048,
    "us-ft": 1200 / 3937,
    "yd": 0.9144,
    "mi": 1609.344,
}
RADIANS = {"radians": 1.0, "microradians": 1e-6, "degrees": math.pi / 180}

_TEMPERATURE = r"(?i)(?:deg(?:rees?)?[ _]?|°)(?:celsius|kelvin|c|k)\b|celsius|kelvin|^c$"
_FAHRENHEIT = r"(?i)(?:deg(?:rees?)?[ _]?|°)?f(?:ahrenheit)?"
# One factor of a unit: perhaps a slash, a word or a number, and perhaps a power.
_FACTOR = r"(/?)\s*([^\W\d]+|[%°]|[\d.]+(?:e-?\d+)?)\s*(?:\^|\*\*)?\s*([-+]?\d+)?"
_SUPERSCRIPTS = str.maketrans("⁻¹²³", "-123")


def canonical(units: object) -> str | None:
    """Return one spelling for all those of a known unit, another unit as it is, or None."""
    text = str(units or "").strip()
    return _CANONICAL.get(text.lower(), text) or None


def metres_in(unit: str | None) -> float | None:
    """Return the metres in a length such as "km" or "100 km", or None for any other unit."""
    multiple = re.fullmatch(r"(\d+\.?\d*(?:e[-+]?\d+)?)?[\s*]*(.*)", unit or "")
    assert multiple is not None  # every part of the pattern may be empty
    count, word = multiple.groups()
    metres = METRES.get(canonical(word) or "")
    return None if metres is None else metres * float(count or 1)


def length_called(metres: float) -> str | None:
    """Return the name of the unit that is so many metres long, if it is a known one."""
    return next((unit for unit, size in METRES.items() if math.isclose(size, metres)), None)


def same_scale(first: str, second: str) -> bool:
    """Tell whether a difference is the same number in both: in "mm/day" and "mm d-1", K and °C."""
    return _factors(first) == _factors(second)


def same_value(first: str, second: str) -> bool:
    """Tell whether a value itself is the same number in both, which it is not in K and °C."""
    if not same_scale(first, second):
        return False
    is_kelvin_sized = _factors(first) == {("K", 1)}
    return not is_kelvin_sized or _is_celsius(first) == _is_celsius(second)


def is_temperature(units: object) -> bool:
    """Tell whether a unit is one of temperature, whose scales differ in where they put 0."""
    text = str(units or "").strip()
    return _factors(text) == {("K", 1)} or re.fullmatch(_FAHRENHEIT, text) is not None


def _is_celsius(temperature_unit: str) -> bool:
    return temperature_unit.strip().lower().endswith(("c", "celsius"))


def _factors(units: str) -> set[tuple[str | None, int]]:
    """Split a unit into its factors and their powers. Every temperature counts as K."""
    text = re.sub(_TEMPERATURE, "K", units.translate(_SUPERSCRIPTS))
    factors = set()
    for slash, word, power in re.findall(_FACTOR, text):
        sign = -1 if slash else 1
        factors.add((canonical(word), sign * int(power or 1)))
    return factors - {("1", 1)}


def squared(units: str) -> str:
    """Return the unit of a variance of values in these units."""
    if units == "1":
        return units
    is_one_word = re.fullmatch(r"[^\W\d]+", units)
    return f"{units}^2" if is_one_word else f"({units})^2"


def product(first: str, second: str) -> str:
    """Return the unit of a covariance of values in these two units."""
    return squared(first) if first == second else f"({first}) ({second})"
