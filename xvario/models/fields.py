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
    """A parameter on a grid, which can be interpolated at any place.

    `values` run over (step, *nodes). For each axis of the grid, `axes` says which coordinate of the
    space it is, and `periods` whether it wraps around, as longitude does. An azimuth is a line
    without head or tail, so it is interpolated as a vector at twice its angle.
    """

    axes: tuple[int, ...]
    nodes: tuple[Array, ...]
    periods: tuple[float | None, ...]
    values: Array
    is_azimuth: bool

    @classmethod
    def of(cls, space: Space, nodes: Mapping[int, Array], values: Array, is_azimuth: bool) -> Self:
        """Build a field from the nodes along each coordinate, which may be in any order."""
        periods = tuple(space.periods[axis] for axis in nodes)
        rising_nodes = []
        for position, (labels, period) in enumerate(zip(nodes.values(), periods, strict=True)):
            rising, order = sphere.ordered_nodes(labels, period)
            rising_nodes.append(rising)
            values = values.take(order, axis=1 + position)
        return cls(
            axes=tuple(nodes),
            nodes=tuple(rising_nodes),
            periods=periods,
            values=values,
            is_azimuth=is_azimuth,
        )

    def at_step(self, step: int) -> Self:
        """Keep only the grid of one step."""
        return replace(self, values=self.values[step : step + 1])

    @cached_property
    def _grids(self) -> list[Array]:
        """Give the first step's values to interpolate, or the sine and cosine of twice them."""
        if not self.is_azimuth:
            return [self.values[0]]
        doubled = np.radians(2 * self.values[0])
        return [np.sin(doubled), np.cos(doubled)]

    def at(self, coordinates: Sequence[Array]) -> Array:
        """Interpolate the first step at some places, given by one array for each coordinate."""
        positions = []
        for axis, nodes, period in zip(self.axes, self.nodes, self.periods, strict=True):
            along = coordinates[axis]
            if period:
                along = sphere.wrap_near(along, (nodes[0] + nodes[-1]) / 2)
            positions.append(np.interp(along, nodes, np.arange(len(nodes), dtype=np.float64)))
        fractional_index = np.array(positions)
        interpolated = [
            scipy.ndimage.map_coordinates(grid, fractional_index, order=1, mode="nearest")
            for grid in self._grids
        ]
        if self.is_azimuth:
            sine, cosine = interpolated
            return np.degrees(np.arctan2(sine, cosine)) / 2
        return interpolated[0]


def is_field(*values: object) -> bool:
    """Tell whether any of these parameters changes from place to place."""
    return any(isinstance(value, ParameterField) for value in values)


def values_at_points(
    values: Sequence[ParameterField | float], ruler: Ruler, points: Array
) -> list[Numeric]:
    """Evaluate parameters at embedded points: a field gives an array, and a number stays one."""
    coordinates = ruler.coordinates(points) if is_field(*values) else []
    return [
        value.at(coordinates) if isinstance(value, ParameterField) else value for value in values
    ]


def extremes(value: ParameterField | Array | float) -> tuple[float, float]:
    """Find the least and the greatest value that a parameter takes anywhere."""
    numbers = value.values if isinstance(value, ParameterField) else value
    return float(np.min(numbers)), float(np.max(numbers))
