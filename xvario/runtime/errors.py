"""Errors and warnings, and the checks that many arguments share."""

import importlib
import numbers
import sys
import warnings
from collections.abc import Callable, Iterable
from contextvars import ContextVar
from types import FrameType, ModuleType
from typing import TypeGuard

import numpy as np

from xvario.runtime.types import Array, Foreign, Numeric

# netCDF's default fill value lies between these, in single and in double precision.
_BELOW_DEFAULT_FILL = 9.9692e36
_ABOVE_DEFAULT_FILL = 9.9693e36


class XvarioWarning(UserWarning):
    """The result is usable, but deserves a second look. The message gives cause and remedy.

    Examples
    --------
    To stop at any such doubt, as an unattended job may want to:

    >>> import warnings, xvario as xv
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", xv.XvarioWarning)
    ...     empirical = xv.datasets.soil_samples().vario.estimate("zinc")
    """


class TooLargeError(MemoryError, ValueError):
    """The job cannot fit in memory; nothing has been allocated."""


# The function that gets xvario's warnings in place of the `warnings` module; see silencing.py.
warning_receiver: ContextVar[Callable[[str], object] | None] = ContextVar("receiver", default=None)


def warn(message: str) -> None:
    """Issue an `XvarioWarning` at the first caller outside this package."""
    receiver = warning_receiver.get()
    if receiver is None:
        show_warning(message)
    else:
        receiver(message)


def show_warning(message: str) -> None:
    """Hand a warning to the `warnings` module, whether or not a receiver is set."""
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("xvario."):
        frame = frame.f_back
        level += 1
    warnings.warn(message, XvarioWarning, stacklevel=level)


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.partition('.')[0]}, which is not installed. "
            f"Install it, or install xvario with the extra [{extra}]."
        ) from error


def is_default_fill(values: Numeric) -> Numeric:
    """Flag the float that netCDF gives to unwritten cells, with no attribute to say so."""
    return (values > _BELOW_DEFAULT_FILL) & (values < _ABOVE_DEFAULT_FILL)


def check_finite(values: Array, what: str) -> None:
    """Refuse infinite values and netCDF's default fill value. NaN is allowed, as missing."""
    if values.dtype.kind != "f" or not values.size:
        return
    lowest = float(np.fmin.reduce(values, axis=None))
    highest = float(np.fmax.reduce(values, axis=None))
    if np.isinf(lowest) or np.isinf(highest):
        raise ValueError(
            f"{what} has infinite values. Mark them as missing with NaN: "
            "data.where(np.isfinite(data))."
        )
    if is_default_fill(highest):
        raise ValueError(
            f"{what} holds netCDF's default fill value, 9.97e36. Mark it as missing with NaN: "
            "data.where(data < 9e36)."
        )


def listing(names: Iterable[object]) -> str:
    """Join names, each in quotes, for a message."""
    return ", ".join(repr(str(name)) for name in names) or "none"


def plain(name: str) -> str:
    """Strip a name of case and separators, so that "Box-Cox" and "boxcox" are the same."""
    return name.lower().translate(str.maketrans("", "", "-_ "))


def as_list(given: object) -> list[Foreign]:
    """Turn an argument that takes one item, several or None into a list."""
    if isinstance(given, list | tuple):
        return list(given)
    return [] if given is None else [given]


def choose(argument: str, value: object, options: Iterable[str]) -> str:
    """Return the option that `value` spells, whatever its case and separators."""
    by_spelling = {plain(option): option for option in options}
    if not isinstance(value, str) or plain(value) not in by_spelling:
        choices = listing(by_spelling.values())
        raise ValueError(f"{argument}={value!r} is unknown. Choose from {choices}.")
    return by_spelling[plain(value)]


def is_integer(value: object) -> TypeGuard[int]:
    return isinstance(value, numbers.Integral) and is_number(value)


def is_number(value: object) -> TypeGuard[float]:
    """Tell whether this is a real number. Booleans and durations are not."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool | np.timedelta64)


def whole_number(argument: str, value: object, minimum: int = 1) -> int:
    """Return the value of an argument as an int, or refuse it."""
    if not is_integer(value) or value < minimum:
        raise ValueError(f"{argument}={value!r} must be a whole number, at least {minimum}.")
    return int(value)


def positive_number(argument: str, value: object) -> float:
    """Return the value of an argument as a float, or refuse it."""
    if not is_number(value) or not 0 < value < np.inf:
        raise ValueError(f"{argument}={value!r} must be a positive, finite number.")
    return float(value)
