"""Parameter: what a number in a model is for, apart from its value.

Whatever treats parameters by their kind, such as scaling the variances or choosing where a fit
starts, reads these records. Nothing is inferred from a name, so a user's shape may have any.
"""

from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Self, TypeAlias

import numpy as np
import xarray as xr

from xvario.runtime.errors import is_number
from xvario.runtime.types import Array, Numeric

# A parameter's value. For users it is a float or a DataArray. Inside the package it may also be a
# bare array of trial values or a `ParameterField`, so no one static type gives its operations.
Quantity: TypeAlias = Numeric


class Role(Enum):
    """What a parameter does in its model."""

    PARTIAL_SILL = auto()  # or the slope of an unbounded model
    NUGGET = auto()
    SCALE = auto()
    RANGE = auto()
    VELOCITY = auto()
    COUPLING = auto()  # of the product of two covariances
    INTERACTION = auto()  # of space and time
    SHAPE = auto()
    EXPONENT = auto()
    RATIO = auto()
    VERTICAL_RATIO = auto()
    AZIMUTH = auto()
    TILT = auto()


class Unit(Enum):
    """How a parameter changes when the data or the lags are measured in other units."""

    ONE = auto()
    VARIANCE = auto()  # the data's, squared
    PER_VARIANCE = auto()
    LAG = auto()  # that of distance or of time, as the domain says
    SPEED = auto()
    DEGREES = auto()


class Domain(Enum):
    """The separation that a parameter's model is a function of."""

    SPACE = auto()
    TIME = auto()
    JOINT = auto()


@dataclass(frozen=True, kw_only=True)
class Parameter:
    """The record of one parameter: its name, its role, its unit and its valid values.

    Valid values lie strictly between `low` and `high`, or are among `also`. `requirement` says so
    in words, for errors. `path` leads from a model to the part that has the parameter. `search` is
    the interval in which a fit looks for a shape or exponent. `stand_in` is another parameter that
    a user may give in this one's place, as the range for the scale.
    """

    name: str
    role: Role
    unit: Unit = Unit.ONE
    low: float = 0.0
    high: float = np.inf
    also: tuple[float, ...] = ()
    requirement: str = "positive"
    search: tuple[float, float] | None = None
    stand_in: "Parameter | None" = None
    domain: Domain = Domain.SPACE
    path: tuple[str, ...] = ()

    @property
    def key(self) -> str:
        """Give the name by which users know it: ``"psill"``, ``"1.scale"`` or ``"time.nugget"``."""
        return ".".join((*self.path, self.name))

    def within(self, part: str, domain: Domain | None) -> Self:
        """Return the record as seen from one level up, where its owner is the named part."""
        stand_in = self.stand_in and self.stand_in.within(part, domain)
        return replace(
            self, path=(part, *self.path), domain=domain or self.domain, stand_in=stand_in
        )

    def _allows(self, values: Array | float) -> Array | bool:
        """Tell for each value whether it is valid."""
        allowed = (values > self.low) & (values < self.high)
        for value in self.also:
            allowed = allowed | (values == value)
        return allowed

    def checked(self, value: object) -> float | xr.DataArray:
        """Return a valid value as a float or a read-only DataArray, and refuse any other.

        In a DataArray, NaN is allowed: it marks a step that has no model.
        """
        if isinstance(value, xr.DataArray | np.ndarray) and value.ndim == 0:
            value = np.asarray(value).item()
        if isinstance(value, xr.DataArray):
            numbers = np.array(value.values, dtype=np.float64)
            numbers.flags.writeable = False
            invalid = numbers[~np.isnan(numbers) & np.logical_not(self._allows(numbers))]
            if invalid.size:
                raise self._refusal(invalid[0].item())
            return xr.DataArray(numbers, dict(value.indexes), value.dims)
        if not is_number(value) or not self._allows(float(value)):
            raise self._refusal(value)
        return float(value)

    def _refusal(self, value: object) -> ValueError:
        return ValueError(
            f"{self.name}={value!r} must be {self.requirement} (a number, or a DataArray of them)."
        )


def is_zero(value: Quantity) -> bool:
    """Tell whether a parameter is the plain number 0. An array or a field never counts."""
    return isinstance(value, float) and value == 0


PSILL = Parameter(
    name="psill",
    role=Role.PARTIAL_SILL,
    unit=Unit.VARIANCE,
    also=(0,),
    requirement="zero or positive: it is a variance, and the sill is psill + nugget",
)
NUGGET = replace(PSILL, name="nugget", role=Role.NUGGET)
SCALE = Parameter(name="scale", role=Role.SCALE, unit=Unit.LAG)
RANGE = replace(SCALE, name="range", role=Role.RANGE)
