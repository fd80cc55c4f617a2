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

from xvario.geometry.space import Ranges, Space
from xvario.inputs import units
from xvario.inputs.classes import ClassIndicator, ClassTerm, classes_in, is_categorical
from xvario.inputs.coordinates import Locations
from xvario.inputs.extent import coordinate_ranges
from xvario.inputs.field import Companion, Field, elementwise
from xvario.inputs.sampling import background_at
from xvario.runtime.errors import as_list, warn
from xvario.runtime.types import Array, Numeric

OfCoordinates: TypeAlias = Callable[..., Numeric]
DriftTerm: TypeAlias = str | OfCoordinates
DriftLike: TypeAlias = DriftTerm | Sequence[DriftTerm] | None

INTERCEPT = "intercept"

_DEGREES = {"linear": 1, "quadratic": 2}


@dataclass(frozen=True)
class _Monomial:
    """A product of coordinates, centred and scaled so that large offsets cost no accuracy."""

    space: Space
    ranges: tuple[tuple[float, float], ...]
    factors: tuple[int, ...]

    def __call__(self, *coordinates: Array) -> Array:
        if _circles_globe(self.space, self.ranges):
            axes = [axis / self.space.radius for axis in self.space.cartesian(coordinates)]
        else:
            spelt = zip(self.space.unwrapped(coordinates, self.ranges), self.ranges, strict=True)
            axes = [(axis - (low + high) / 2) / (high - low or 1.0) for axis, (low, high) in spelt]
        return functools.reduce(np.multiply, [axes[index] for index in self.factors])

    def expanded(self) -> dict[str, float]:
        """The same polynomial in the user's coordinates: the factor of each product of them."""
        if _circles_globe(self.space, self.ranges):
            names = ["cos(lat) cos(lon)", "cos(lat) sin(lon)", "sin(lat)", *self.space.names[2:]]
            units = math.prod(self.space.radius for index in self.factors if index > 2)
            return {"*".join(names[index] for index in self.factors): 1 / units}
        found: dict[str, float] = defaultdict(float)
        for kept in itertools.product((True, False), repeat=len(self.factors)):
            ends = [self.ranges[index] for index in self.factors]
            parts = (
                (1 if keep else -(a + b) / 2) / (b - a or 1.0)
                for keep, (a, b) in zip(kept, ends, strict=True)
            )
            names = [self.space.names[index] for index in itertools.compress(self.factors, kept)]
            found["*".join(names) or INTERCEPT] += math.prod(parts)
        return found


def _circles_globe(space: Space, ranges: Ranges) -> bool:
    """Then longitude has nowhere to jump, and polynomials use Cartesian coordinates."""
    return ranges[0][1] - ranges[0][0] > 0.75 * (space.periods[0] or np.inf)


@dataclass(frozen=True)
class Drift:
    """`functions` take the coordinates, east first, and `names` are variables of numbers.

    A variable of `classes` gives each its own mean. Their indicators add up to the intercept,
    which every solver allows for.
    """

    functions: tuple[OfCoordinates, ...] = ()
    names: tuple[str, ...] = ()
    description: str | None = None
    classes: tuple[ClassIndicator, ...] = ()

    @classmethod
    def parse(
        cls, drift: DriftLike, locations: Locations, *sources: xr.Dataset, argument: str = "drift"
    ) -> Self:
        """A variable is looked up in the first of `sources` that has it."""
        if drift is None:
            return cls()
        terms = as_list(drift)
        if not all(isinstance(term, str) or callable(term) for term in terms):
            raise ValueError(
                f"{argument} must be 'linear', 'quadratic', a variable's name, a function of the "
                "coordinates, or a list of these. Assign an array to the data and give its name."
            )
        space = locations.space
        words = [term for term in terms if isinstance(term, str)]
        degree = max((_DEGREES.get(word, 0) for word in words), default=0)
        chosen = [space.names.index(word) for word in words if word in space.names]
        functions = [term for term in terms if callable(term)]
        if degree or chosen:
            ranges = tuple(coordinate_ranges(locations))
            whole_globe = _circles_globe(space, ranges)
            axes = range(space.ndim if whole_globe else len(ranges))
            products = [
                factors
                for power in range(1, degree + 1)
                for factors in itertools.combinations_with_replacement(axes, power)
            ]
            if whole_globe:
                functions += [_Coordinate(index, space.names[index]) for index in chosen]
            else:
                products += [(index,) for index in chosen]
            functions += [_Monomial(space, ranges, factors) for factors in dict.fromkeys(products)]
        names = tuple(word for word in words if word not in (*_DEGREES, *space.names))
        labels = [str(getattr(term, "__name__", term)) for term in terms]
        classes = [each for name in names for each in _indicators(name, sources)]
        names = tuple(name for name in names if all(each.name != name for each in classes))
        return cls(tuple(functions), names, ", ".join(labels), tuple(classes))

    def __bool__(self) -> bool:
        return bool(self.terms)

    @property
    def variables(self) -> list[str]:
        return [*self.names, *(each.name for each in self.classes)]

    @property
    def terms(self) -> tuple[DriftTerm | ClassIndicator, ...]:
        return (*self.functions, *self.names, *self.classes)

    def in_users_terms(self) -> list[dict[str, float]]:
        """For the intercept and each term: the sum of named terms that it is.

        The intercept takes in the first class of a variable, so the others are differences to it.
        """
        found = [{INTERCEPT: 1.0}]
        for term in self.terms:
            if isinstance(term, _Monomial):
                found.append(term.expanded())
            elif isinstance(term, ClassIndicator):
                others = {f"{term.name}={level}": -1.0 for level in term.levels[1:]}
                is_first = term.level == term.levels[0]
                found.append(
                    {INTERCEPT: 1.0, **others} if is_first else {f"{term.name}={term.level}": 1.0}
                )
            else:
                name = str(getattr(term, "__name__", term))
                found.append(
                    {f"{name} {len(found)}" if any(name in each for each in found) else name: 1.0}
                )
        return found

    def columns(self, field: Field) -> list[xr.Variable]:
        """Each term at the observations."""
        return [at_observations(field, "drift", term) for term in self.terms]


def _indicators(name: str, sources: Sequence[xr.Dataset]) -> list[ClassIndicator]:
    variable = next((each.variables[name] for each in sources if name in each.variables), None)
    if variable is None or not is_categorical(variable):
        return []
    levels = tuple(classes_in(variable))
    return [ClassIndicator(name=name, level=level, levels=levels) for level in levels]


def check_background_units(field: Field, term: object) -> None:
    """A background is subtracted, so K is not °C here."""
    known = field.dataset.variables.get(term) if isinstance(term, str) else term
    ours, theirs = field.attrs.get("units"), getattr(known, "attrs", {}).get("units")
    if ours and theirs and not units.same_value(str(ours), str(theirs)):
        warn(
            f"{field.name!r} is in {ours!r}, but its mean is in {theirs!r}. They are taken to be "
            "the same unit. If they are not, convert one of them."
        )


def at_observations(
    field: Field, argument: str, term: Companion | OfCoordinates | ClassTerm
) -> xr.Variable:
    if isinstance(term, xr.DataArray):
        sampled = background_at(field.locations, field.dataset, term, argument, "observations")
        term = term if sampled is None else sampled
    if isinstance(term, ClassTerm):
        return field.companion(argument, term.of(field.dataset, "the data"))
    return (
        at_coordinates(term, field.coordinates())
        if callable(term)
        else field.companion(argument, term)
    )


@dataclass(frozen=True)
class _Coordinate:
    index: int
    __name__: str

    def __call__(self, *coordinates: Array) -> Array:
        return coordinates[self.index]


def at_coordinates(function: OfCoordinates, coordinates: Sequence[xr.Variable]) -> xr.Variable:
    return elementwise(_evaluate, *coordinates, term=function)


def _evaluate(*coordinates: Array, term: OfCoordinates) -> Array:
    axes = np.broadcast_arrays(*(np.asarray(axis, dtype=np.float64) for axis in coordinates))
    copies = map(np.array, axes)  # a user's function may change its arguments
    return np.broadcast_to(np.asarray(term(*copies), dtype=np.float64), axes[0].shape)
