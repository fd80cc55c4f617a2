"""Drift terms: polynomials and functions of the coordinates, and other variables."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self, TypeAlias

import numpy as np
import xarray as xr

from xvario.geometry import sphere
from xvario.geometry.space import Frame
from xvario.inputs.coordinates import Locations
from xvario.inputs.extent import coordinate_ranges
from xvario.inputs.field import elementwise
from xvario.runtime.types import Array

Term: TypeAlias = str | Callable[..., Any]
DriftLike: TypeAlias = Term | Sequence[Term] | None

_DEGREES = {"linear": 1, "quadratic": 2}


@dataclass(frozen=True)
class _Monomial:
    """A product of coordinates, centred and scaled so that large offsets cost no accuracy."""

    frame: Frame
    ranges: tuple[tuple[float, float], ...]
    factors: tuple[int, ...]

    def __call__(self, *coordinates: Array) -> Array:
        axes = list(coordinates)
        if _circles_globe(self.frame, self.ranges):
            axes = [axis / sphere.RADIUS for axis in self.frame.cartesian(axes)]
        else:
            if self.frame.geographic:
                axes[0] = sphere.wrap_near(axes[0], sum(self.ranges[0]) / 2)
            for index, (low, high) in enumerate(self.ranges):
                axes[index] = (axes[index] - (low + high) / 2) / (high - low or 1.0)
        product = axes[self.factors[0]]
        return product * axes[self.factors[1]] if len(self.factors) > 1 else product


def _circles_globe(frame: Frame, ranges: Sequence[tuple[float, float]]) -> bool:
    """Then longitude has nowhere to jump, and polynomials use Cartesian coordinates."""
    return frame.geographic and ranges[0][1] - ranges[0][0] > 270


@dataclass(frozen=True)
class Drift:
    """`functions` take the coordinates, east first; `names` are variables."""

    functions: tuple[Callable[..., Any], ...] = ()
    names: tuple[str, ...] = ()
    description: str | None = None

    @classmethod
    def parse(cls, drift: DriftLike, locations: Locations, argument: str = "drift") -> Self:
        if drift is None:
            return cls()
        terms = list(drift) if isinstance(drift, list | tuple) else [drift]
        if not all(isinstance(term, str) or callable(term) for term in terms):
            raise ValueError(
                f"{argument} must be 'linear', 'quadratic', a variable's name, a function of the "
                "coordinates, or a list of these. Assign an array to the data and give its name."
            )
        frame = locations.frame
        words = [term for term in terms if isinstance(term, str)]
        degree = max((_DEGREES.get(word, 0) for word in words), default=0)
        chosen = [frame.names.index(word) for word in words if word in frame.names]
        functions = [term for term in terms if callable(term)]
        if degree or chosen:
            ranges = tuple(coordinate_ranges(locations))
            whole_globe = _circles_globe(frame, ranges)
            axes = range(3 if whole_globe else len(ranges))
            products = [
                factors
                for power in range(1, degree + 1)
                for factors in itertools.combinations_with_replacement(axes, power)
            ]
            if whole_globe:
                functions += [_Coordinate(index) for index in chosen]
            else:
                products += [(index,) for index in chosen]
            functions += [_Monomial(frame, ranges, factors) for factors in dict.fromkeys(products)]
        names = tuple(word for word in words if word not in (*_DEGREES, *frame.names))
        labels = [str(getattr(term, "__name__", term)) for term in terms]
        return cls(tuple(functions), names, ", ".join(labels))

    def __bool__(self) -> bool:
        return bool(self.functions or self.names)

    def columns(
        self, coordinates: Sequence[xr.Variable], lookup: Callable[[str], xr.Variable]
    ) -> list[xr.Variable]:
        evaluated = [at_coordinates(function, coordinates) for function in self.functions]
        return [*evaluated, *map(lookup, self.names)]


@dataclass(frozen=True)
class _Coordinate:
    index: int

    def __call__(self, *coordinates: Array) -> Array:
        return coordinates[self.index]


def at_coordinates(function: Callable[..., Any], coordinates: Sequence[xr.Variable]) -> xr.Variable:
    return elementwise(_evaluate, *coordinates, term=function)


def _evaluate(*coordinates: Array, term: Callable[..., Any]) -> Array:
    axes = np.broadcast_arrays(*(np.asarray(axis, dtype=np.float64) for axis in coordinates))
    copies = map(np.array, axes)  # a user's function may change its arguments
    return np.broadcast_to(np.asarray(term(*copies), dtype=np.float64), axes[0].shape)
