"""Drift terms f(s): polynomials and functions of the coordinates, and other variables.

They are the columns of a mean m(s) = Σ βₖ fₖ(s) whose coefficients are unknown.
"""

import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xvario.geometry.space import Ranges, Space
from xvario.inputs import units
from xvario.inputs.classes import ClassIndicator, ClassTerm, classes_in, is_categorical
from xvario.inputs.coordinates import Locations
from xvario.inputs.extent import coordinate_ranges
from xvario.inputs.field import Companion, Field, elementwise
from xvario.inputs.sampling import background_at
from xvario.runtime.errors import as_list, warn
from xvario.runtime.types import Array

OfCoordinates: TypeAlias = Callable[..., ArrayLike]
DriftTerm: TypeAlias = str | OfCoordinates
DriftLike: TypeAlias = DriftTerm | Sequence[DriftTerm] | None

INTERCEPT = "intercept"

_DEGREES = {"linear": 1, "quadratic": 2}

# Data that span more than this share of all longitudes leave no gap to put the jump of 360° in.
_MOST_OF_GLOBE = 0.75

# The Cartesian coordinates of the unit sphere, as the names of coefficients spell them.
_UNIT_VECTOR_NAMES = ("cos(lat) cos(lon)", "cos(lat) sin(lon)", "sin(lat)")


@dataclass(frozen=True)
class _Monomial:
    """A product of coordinates, centred and scaled so that large offsets cost no accuracy.

    `ranges` has the data's lowest and highest value of each coordinate. `factors` has the index of
    each coordinate in the product: (0, 0, 1) is x²y. For data that circle the globe, the
    coordinates are the Cartesian ones, in units of the radius.
    """

    space: Space
    ranges: tuple[tuple[float, float], ...]
    factors: tuple[int, ...]

    def __call__(self, *coordinates: Array) -> Array:
        if _circles_globe(self.space, self.ranges):
            axes = [axis / self.space.radius for axis in self.space.cartesian(coordinates)]
        else:
            axes = []
            unwrapped = self.space.unwrapped(coordinates, self.ranges)
            for axis, limits in zip(unwrapped, self.ranges, strict=True):
                centre, width = _centre_and_width(*limits)
                axes.append((axis - centre) / width)
        return functools.reduce(np.multiply, [axes[index] for index in self.factors])

    def expanded(self) -> dict[str, float]:
        """Multiply out the product in the user's coordinates, and return each term's coefficient.

        For example, (x - 5) / 10 gives ``{"x": 0.1, "intercept": -0.5}``.
        """
        if _circles_globe(self.space, self.ranges):
            return self._expanded_on_globe()
        coefficients: dict[str, float] = defaultdict(float)
        # Each term takes from every factor (x - centre) / width either the x or the -centre.
        for takes_coordinate in itertools.product((True, False), repeat=len(self.factors)):
            names = []
            coefficient = 1.0
            for index, is_taken in zip(self.factors, takes_coordinate, strict=True):
                centre, width = _centre_and_width(*self.ranges[index])
                if is_taken:
                    names.append(self.space.names[index])
                    coefficient *= 1 / width
                else:
                    coefficient *= -centre / width
            coefficients["*".join(names) or INTERCEPT] += coefficient
        return coefficients

    def _expanded_on_globe(self) -> dict[str, float]:
        """Name the product of Cartesian coordinates. Only a vertical one keeps its own unit."""
        names = [*_UNIT_VECTOR_NAMES, *self.space.names[2:]]
        vertical_factors = [index for index in self.factors if index >= len(_UNIT_VECTOR_NAMES)]
        divisor = math.prod(self.space.radius for _ in vertical_factors)
        return {"*".join(names[index] for index in self.factors): 1 / divisor}


def _centre_and_width(low: float, high: float) -> tuple[float, float]:
    """Return the middle of a range and its width, or 1 for a range that has no width."""
    return (low + high) / 2, (high - low) or 1.0


def _circles_globe(space: Space, ranges: Ranges) -> bool:
    """Tell whether the data go so far round the globe that longitude cannot serve in a drift."""
    period = space.periods[0]
    if not period:
        return False
    west, east = ranges[0]
    return east - west > _MOST_OF_GLOBE * period


@dataclass(frozen=True)
class _Coordinate:
    """A drift function that returns one of the coordinates as it is, and has its name."""

    index: int
    __name__: str

    def __call__(self, *coordinates: Array) -> Array:
        return coordinates[self.index]


def _polynomial_terms(words: Sequence[str], locations: Locations) -> list[OfCoordinates]:
    """Build the terms for those of `words` that are "linear", "quadratic" or a coordinate."""
    space = locations.space
    degree = max((_DEGREES.get(word, 0) for word in words), default=0)
    named_axes = [space.names.index(word) for word in words if word in space.names]
    if not degree and not named_axes:
        return []
    ranges = tuple(coordinate_ranges(locations))
    circles_globe = _circles_globe(space, ranges)
    axes = range(space.ndim if circles_globe else len(ranges))
    products = [
        factors
        for power in range(1, degree + 1)
        for factors in itertools.combinations_with_replacement(axes, power)
    ]
    terms: list[OfCoordinates] = []
    if circles_globe:  # the monomials are Cartesian, so none of them is a latitude or longitude
        terms += [_Coordinate(index, space.names[index]) for index in named_axes]
    else:
        products += [(index,) for index in named_axes]
    terms += [_Monomial(space, ranges, factors) for factors in dict.fromkeys(products)]
    return terms


@dataclass(frozen=True)
class Drift:
    """The terms of a mean, beside its intercept, whose coefficients are unknown.

    `functions` take the coordinates, east first. `names` are variables of numbers. `classes` has
    an indicator for each class of a categorical variable, which so gets its own mean. A variable's
    indicators add up to the intercept, which every solver allows for.
    """

    functions: tuple[OfCoordinates, ...] = ()
    names: tuple[str, ...] = ()
    description: str | None = None
    classes: tuple[ClassIndicator, ...] = ()

    @classmethod
    def parse(
        cls, drift: DriftLike, locations: Locations, *sources: xr.Dataset, argument: str = "drift"
    ) -> Self:
        """Read a user's drift, which errors call `argument`, for data at `locations`.

        Whether a variable is categorical is looked up in the first of `sources` that has it.
        """
        if drift is None:
            return cls()
        terms = as_list(drift)
        if not all(isinstance(term, str) or callable(term) for term in terms):
            raise ValueError(
                f"{argument} must be 'linear', 'quadratic', a variable's name, a function of the "
                "coordinates, or a list of these. Assign an array to the data and give its name."
            )
        words = [term for term in terms if isinstance(term, str)]
        functions = [term for term in terms if callable(term)]
        functions += _polynomial_terms(words, locations)

        variables = [word for word in words if word not in (*_DEGREES, *locations.space.names)]
        numeric_names = []
        classes = []
        for name in variables:
            indicators = _class_indicators(name, sources)
            if indicators:
                classes += indicators
            else:
                numeric_names.append(name)
        description = ", ".join(_name_of(term) for term in terms)
        return cls(tuple(functions), tuple(numeric_names), description, tuple(classes))

    def __bool__(self) -> bool:
        return bool(self.terms)

    @property
    def variables(self) -> list[str]:
        """List the variables that the terms read. A categorical one appears for each class."""
        return [*self.names, *(indicator.name for indicator in self.classes)]

    @property
    def terms(self) -> tuple[DriftTerm | ClassIndicator, ...]:
        return (*self.functions, *self.names, *self.classes)

    def in_users_terms(self) -> list[dict[str, float]]:
        """Write the intercept, and then each term, as a weighted sum of terms that have names.

        That turns fitted coefficients into those that a user expects: of plain coordinates, and of
        each class as a difference from the first, which the intercept takes in.
        """
        sums = [{INTERCEPT: 1.0}]
        for term in self.terms:
            if isinstance(term, _Monomial):
                sums.append(term.expanded())
            elif isinstance(term, ClassIndicator):
                sums.append(_indicator_in_users_terms(term))
            else:
                name = _name_of(term)
                if any(name in earlier for earlier in sums):  # as for a second lambda
                    name = f"{name} {len(sums)}"
                sums.append({name: 1.0})
        return sums

    def columns(self, field: Field) -> list[xr.Variable]:
        """Evaluate each term at the observations."""
        return [at_observations(field, "drift", term) for term in self.terms]


def _name_of(term: DriftTerm) -> str:
    return str(getattr(term, "__name__", term))


def _indicator_in_users_terms(indicator: ClassIndicator) -> dict[str, float]:
    """Name a class's indicator. That of the first class is the intercept less all the others."""
    first_level, *other_levels = indicator.levels
    if indicator.level != first_level:
        return {f"{indicator.name}={indicator.level}": 1.0}
    return {INTERCEPT: 1.0, **{f"{indicator.name}={level}": -1.0 for level in other_levels}}


def _class_indicators(name: str, sources: Sequence[xr.Dataset]) -> list[ClassIndicator]:
    """Build an indicator for each class of a categorical variable, and none for another."""
    holders = (source for source in sources if name in source.variables)
    source = next(holders, None)
    if source is None or not is_categorical(source.variables[name]):
        return []
    levels = tuple(classes_in(source.variables[name]))
    return [ClassIndicator(name=name, level=level, levels=levels) for level in levels]


def check_background_units(field: Field, term: object) -> None:
    """Warn if a known mean, given as an array or a variable's name, is not in the data's unit.

    The mean is subtracted from the data, so units that differ only in their zero, such as K and
    °C, count as different.
    """
    background = field.dataset.variables.get(term) if isinstance(term, str) else term
    data_unit = field.attrs.get("units")
    mean_unit = getattr(background, "attrs", {}).get("units")
    if data_unit and mean_unit and not units.same_value(str(data_unit), str(mean_unit)):
        warn(
            f"{field.name!r} is in {data_unit!r}, but its mean is in {mean_unit!r}. They are taken "
            "to be the same unit. If they are not, convert one of them."
        )


def at_observations(
    field: Field, argument: str, term: Companion | OfCoordinates | ClassTerm
) -> xr.Variable:
    """Evaluate a term of the mean at the observations. Errors call the term `argument`.

    An array on a grid of its own is interpolated to their locations.
    """
    if isinstance(term, xr.DataArray):
        sampled = background_at(field.locations, field.dataset, term, argument, "observations")
        return field.companion(argument, term if sampled is None else sampled)
    if isinstance(term, ClassTerm):
        return field.companion(argument, term.of(field.dataset, "the data"))
    if callable(term):
        return at_coordinates(term, field.coordinates())
    return field.companion(argument, term)


def at_coordinates(function: OfCoordinates, coordinates: Sequence[xr.Variable]) -> xr.Variable:
    """Evaluate a function of the coordinates, east first; lazily, if any of them is lazy."""
    return elementwise(_evaluate, *coordinates, term=function)


def _evaluate(*coordinates: Array, term: OfCoordinates) -> Array:
    """Call a user's function with float64 arrays of one shape, and give its result that shape."""
    axes = np.broadcast_arrays(*(np.asarray(axis, dtype=np.float64) for axis in coordinates))
    copies = [np.array(axis) for axis in axes]  # the function may change its arguments
    values = np.asarray(term(*copies), dtype=np.float64)
    return np.broadcast_to(values, axes[0].shape)
