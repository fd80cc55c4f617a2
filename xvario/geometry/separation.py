"""The separations at which a model is evaluated.

A model asks for distances under its own anisotropy, and does not care whether they belong to
the bins of a variogram, a dense matrix or the scattered entries of many local systems.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from xvario.geometry.metric import DistanceMetric
from xvario.geometry.space import Space, Sphere
from xvario.runtime.compiled import kernel, kernel_beyond
from xvario.runtime.types import Array


class Stretch(Protocol):
    """What geometry needs of an anisotropy."""

    def stretch(self, components: list[Array]) -> list[Array]:
        """Map coordinates to ones in which the field is isotropic."""


class Separation(Protocol):
    """How far apart some pairs of places are, in space and in time."""

    @property
    def is_curved(self) -> bool:
        """Tell whether north points another way at each end."""

    def distance(self, anisotropy: Stretch | None = None) -> Array:
        """Return the chords, after stretching by the anisotropy if there is one."""

    def duration(self) -> Array:
        """Return the absolute time lags."""


class Compasses(NamedTuple):
    """How east and north lie at the two ends of lags on the sphere."""

    along: Array  # (tail or head, east or north, ...): their products with the offset
    between: Array  # (the tail's east or north, the head's, ...): their products with each other

    @classmethod
    def about(cls, latitude: Array, lag: Array, east: Array, north: Array) -> "Compasses":
        """Find them for arcs of length `lag`, from the latitude and direction of their midpoints.

        `east` and `north` are the components of that direction's unit vector.
        """
        globe = Sphere()
        half_angle = (lag / (2 * globe.radius))[..., None]
        middle = globe.embed([np.zeros(1), latitude])
        eastward, northward = globe.compass(middle)
        onward = globe.radius * (east[..., None] * eastward + north[..., None] * northward)
        tail = middle * np.cos(half_angle) - onward * np.sin(half_angle)
        head = middle * np.cos(half_angle) + onward * np.sin(half_angle)
        axes = np.array([globe.compass(tail), globe.compass(head)])
        return cls(
            along=(axes * (head - tail)).sum(axis=-1),
            between=(axes[0][:, None] * axes[1]).sum(axis=-1),
        )


@dataclass(frozen=True)
class Lags:
    """Given lengths, or given vectors (east, north, up). A bare length is along the major axis."""

    length: Array
    components: list[Array] | None = None
    time: Array | float = 0.0
    compasses: Compasses | None = None

    @property
    def is_curved(self) -> bool:
        return self.compasses is not None

    def take(self, rows: Array) -> "Lags":
        """Select rows of lags that are arrays with the same first axis."""
        components = self.components and [part[rows] for part in self.components]
        compasses = self.compasses and Compasses(
            *(products[:, :, rows] for products in self.compasses)
        )
        return Lags(self.length[rows], components, self.duration()[rows], compasses)

    def distance(self, anisotropy: Stretch | None = None) -> Array:
        if anisotropy is None or self.components is None:
            return self.length
        return np.sqrt(sum(part**2 for part in anisotropy.stretch(self.components)))

    def duration(self) -> Array:
        return np.asarray(self.time)


@dataclass(frozen=True, eq=False, kw_only=True)
class Ruler:
    """How rows of points are measured: those of `space`, then perhaps time, then a variable.

    Points are relative to `origin`, so that large offsets cost no accuracy. Separations below the
    tolerances are rounding error, and count as zero.
    """

    space: Space
    origin: Array
    tolerance: float = 0.0
    time_tolerance: float = 0.0
    metric: DistanceMetric | None = None

    @property
    def ndim(self) -> int:
        return len(self.origin)

    def coordinates(self, points: Array) -> list[Array]:
        """Turn rows of points back into the user's spatial coordinates."""
        return self.space.coordinates(points[:, : self.ndim] + self.origin)


@dataclass(frozen=True)
class Pairs:
    """The pairs of each row of `first` with each of `second`, or those that `index` lists."""

    ruler: Ruler
    first: Array
    second: Array
    index: tuple[Array, Array] | None = None

    @property
    def is_curved(self) -> bool:
        return self.ruler.space.radius > 0

    def ends(self, column: int) -> tuple[Array, Array]:
        """Return one column at both ends of the pairs, shaped to broadcast like the distances."""
        first = self.first[:, column]
        second = self.second[:, column]
        if self.index is None:
            return first[:, None], second[None, :]
        return first[self.index[0]], second[self.index[1]]

    def duration(self) -> Array:
        column = slice(self.ruler.ndim, self.ruler.ndim + 1)
        return self._norm(self.first[:, column], self.second[:, column], self.ruler.time_tolerance)

    def distance(self, anisotropy: Stretch | None = None) -> Array:
        first = self.first[:, : self.ruler.ndim]
        second = self.second[:, : self.ruler.ndim]
        if anisotropy is not None:
            first = np.column_stack(anisotropy.stretch(list(first.T)))
            second = np.column_stack(anisotropy.stretch(list(second.T)))
        if self.ruler.metric is None:
            return self._norm(first, second, self.ruler.tolerance)
        distances = self.ruler.metric.between(first, second)
        return distances if self.index is None else distances[self.index]

    def _norm(self, first: Array, second: Array, tolerance: float) -> Array:
        """Return the Euclidean distances of the pairs, with 0 for those within the tolerance."""
        if self.index is None:
            result: Array = np.empty((len(first), len(second)))
            _all_distances(first, second.T, tolerance, result)
        else:
            result = np.empty(len(self.index[0]))
            _listed_distances(first, second, *self.index, tolerance, result)
        return result


@dataclass(frozen=True)
class RememberedPairs(Pairs):
    """Pairs that keep their isotropic distances, for several models in turn.

    Each model gets a copy, which it may overwrite.
    """

    @cached_property
    def _distance(self) -> Array:
        return super().distance()

    def distance(self, anisotropy: Stretch | None = None) -> Array:
        return self._distance.copy() if anisotropy is None else super().distance(anisotropy)


@kernel
def _all_distances(first: Array, second: Array, tolerance: float, result: Array) -> None:
    """Write the distances `result` (i, j) between `first` (i, axis) and `second` (axis, j)."""
    for i in range(len(first)):
        row = result[i]
        for j in range(len(row)):
            row[j] = 0.0
        for axis in range(len(second)):
            here = first[i, axis]
            there = second[axis]
            for j in range(len(row)):
                row[j] += (there[j] - here) ** 2
        for j in range(len(row)):
            distance = np.sqrt(row[j])
            row[j] = distance if distance > tolerance else 0.0


@kernel_beyond(10_000)
def _listed_distances(
    first: Array, second: Array, rows: Array, columns: Array, tolerance: float, result: Array
) -> None:
    """Write the distances `result` (pair,) between `first[rows]` and `second[columns]`.

    Both are over (point, axis). The roots have a loop of their own, which can be vectorised.
    """
    last = first.shape[1] - 1
    for pair in range(len(result)):
        i = rows[pair]
        j = columns[pair]
        squared = (first[i, 0] - second[j, 0]) ** 2
        if last > 0:  # written out, because a loop of two or three turns is slow
            squared += (first[i, 1] - second[j, 1]) ** 2
        if last > 1:
            for axis in range(2, last + 1):
                squared += (first[i, axis] - second[j, axis]) ** 2
        result[pair] = squared
    for pair in range(len(result)):
        distance = np.sqrt(result[pair])
        result[pair] = distance if distance > tolerance else 0.0
