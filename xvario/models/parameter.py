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
from xvario.runtime.types import Numeric

# A parameter's value: a float or a DataArray; inside the package also a bare array.
Quantity: TypeAlias = Numeric


class Role(Enum):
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
    """Valid values lie between `low` and `high`, or are among `also`.

    `path` leads from a model to the part that has the parameter. `search` limits a fit of a shape
    or exponent, and `stand_in` is another parameter that a user may give in this one's place.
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
        """As users name it: ``"psill"``, ``"1.scale"`` or ``"time.nugget"``."""
        return ".".join((*self.path, self.name))

    def within(self, part: str, domain: Domain | None) -> Self:
        """The same parameter, seen from a model that has its owner as this part."""
        stand_in = self.stand_in and self.stand_in.within(part, domain)
        return replace(
            self, path=(part, *self.path), domain=domain or self.domain, stand_in=stand_in
        )

    def _allows(self, values: Numeric) -> Numeric:
        allowed = (values > self.low) & (values < self.high)
        for value in self.also:
            allowed = allowed | (values == value)
        return allowed

    def checked(self, value: Quantity) -> Quantity:
        """A float, or a read-only DataArray in which NaN marks a step that has no model."""
        if isinstance(value, xr.DataArray | np.ndarray) and value.ndim == 0:
            value = np.asarray(value).item()
        if isinstance(value, xr.DataArray):
            numbers = np.array(value.values, dtype=np.float64)
            numbers.flags.writeable = False
            wrong = numbers[~np.isnan(numbers) & ~self._allows(numbers)]
            if not wrong.size:
                return xr.DataArray(numbers, dict(value.indexes), value.dims)
            value = wrong[0].item()
        elif is_number(value) and self._allows(float(value)):
            return float(value)
        raise ValueError(
            f"{self.name}={value!r} must be {self.requirement} (a number, or a DataArray of them)."
        )


def is_zero(value: Quantity) -> bool:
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
