"""Parameters that change from place to place.

A field is given at the nodes of a grid. It is linear between them, and constant beyond its edge.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy

from xvario.geometry import sphere
from xvario.geometry.separation import Ruler
from xvario.geometry.space import Space
from xvario.runtime.types import Array, Numeric


@dataclass(frozen=True, eq=False, kw_only=True)
class ParameterField:
    """`values` run over (step, *nodes), and `axes` says which coordinate each of `nodes` is.

    An azimuth is an axis, without head or tail, so it is interpolated as a vector at twice its
    angle.
    """

    axes: tuple[int, ...]
    nodes: tuple[Array, ...]
    periods: tuple[float | None, ...]
    values: Array
    is_azimuth: bool

    @classmethod
    def of(cls, space: Space, nodes: Mapping[int, Array], values: Array, is_azimuth: bool) -> Self:
        periods, rising = tuple(space.periods[axis] for axis in nodes), []
        for position, (given, period) in enumerate(zip(nodes.values(), periods, strict=True), 1):
            ordered, order = sphere.ordered_nodes(given, period)
            rising.append(ordered)
            values = values.take(order, axis=position)
        return cls(
            axes=tuple(nodes),
            nodes=tuple(rising),
            periods=periods,
            values=values,
            is_azimuth=is_azimuth,
        )

    def at_step(self, step: int) -> Self:
        return replace(self, values=self.values[step : step + 1])

    @cached_property
    def _tables(self) -> list[Array]:
        doubled = np.radians(2 * self.values[0])
        return [np.sin(doubled), np.cos(doubled)] if self.is_azimuth else [self.values[0]]

    def at(self, coordinates: Sequence[Array]) -> Array:
        positions = []
        for axis, nodes, period in zip(self.axes, self.nodes, self.periods, strict=True):
            place = coordinates[axis]
            place = sphere.wrap_near(place, (nodes[0] + nodes[-1]) / 2) if period else place
            positions.append(np.interp(place, nodes, np.arange(len(nodes), dtype=np.float64)))
        index = np.array(positions)
        found = [
            scipy.ndimage.map_coordinates(t, index, order=1, mode="nearest") for t in self._tables
        ]
        return np.degrees(np.arctan2(*found)) / 2 if self.is_azimuth else found[0]


def is_field(*values: object) -> bool:
    return any(isinstance(value, ParameterField) for value in values)


def values_at_points(values: Sequence[Numeric], ruler: Ruler, points: Array) -> list[Numeric]:
    """Fields at these points, and numbers as they are."""
    coordinates = ruler.coordinates(points) if is_field(*values) else []
    return [each.at(coordinates) if is_field(each) else each for each in values]


def extremes(value: Numeric) -> tuple[float, float]:
    numbers = value.values if is_field(value) else value
    return float(np.min(numbers)), float(np.max(numbers))
