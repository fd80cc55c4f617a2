"""The separations at which a model is evaluated.

A model asks for distances under its own anisotropy, and does not care whether they belong to
the bins of a variogram, a dense matrix or the scattered entries of many local systems.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from xvario.geometry.metric import DistanceMetric
from xvario.runtime.compiled import kernel
from xvario.runtime.types import Array, Numeric


class Stretch(Protocol):
    def stretch(self, components: list[Numeric]) -> list[Numeric]:
        """Map coordinates to ones in which the field is isotropic."""


class Separation(Protocol):
    def distance(self, anisotropy: Stretch | None = None) -> Numeric: ...

    def duration(self) -> Numeric: ...


@dataclass(frozen=True)
class Lags:
    """Given lengths, or given vectors. A bare length is taken along the major axis."""

    length: Numeric
    components: list[Numeric] | None = None
    time: Numeric = 0.0

    def distance(self, anisotropy: Stretch | None = None) -> Numeric:
        if anisotropy is None or self.components is None:
            return self.length
        return np.sqrt(sum(part**2 for part in anisotropy.stretch(self.components)))

    def duration(self) -> Numeric:
        return self.time


@dataclass(frozen=True)
class Ruler:
    """How rows of points are measured: `ndim` coordinates, then perhaps time, then a variable.

    Separations below the tolerances are rounding error, and count as zero.
    """

    ndim: int
    tolerance: float = 0.0
    time_tolerance: float = 0.0
    metric: DistanceMetric | None = None


@dataclass(frozen=True)
class Pairs:
    """Each row of `first` with each row of `second`, or only the pairs that `index` lists."""

    ruler: Ruler
    first: Array
    second: Array
    index: tuple[Array, Array] | None = None

    def ends(self, column: int) -> tuple[Array, Array]:
        first, second = self.first[:, column], self.second[:, column]
        if self.index is None:
            return first[:, None], second[None, :]
        return first[self.index[0]], second[self.index[1]]

    def duration(self) -> Array:
        column = slice(self.ruler.ndim, self.ruler.ndim + 1)
        return self._norm(self.first[:, column], self.second[:, column], self.ruler.time_tolerance)

    def distance(self, anisotropy: Stretch | None = None) -> Array:
        first, second = self.first[:, : self.ruler.ndim], self.second[:, : self.ruler.ndim]
        if anisotropy is not None:
            first, second = (np.column_stack(anisotropy.stretch([*p.T])) for p in (first, second))
        if self.ruler.metric is None:
            return self._norm(first, second, self.ruler.tolerance)
        distances = self.ruler.metric.between(first, second)
        return distances if self.index is None else distances[self.index]

    def _norm(self, first: Array, second: Array, tolerance: float) -> Array:
        if self.index is None:
            result: Array = np.empty((len(first), len(second)))
            _all_distances(first, second.T, tolerance, result)
        else:
            result = np.empty(len(self.index[0]))
            _listed_distances(first, second, *self.index, tolerance, result)
        return result


@kernel
def _all_distances(first: Array, second: Array, tolerance: float, result: Array) -> None:
    """Writes `result` (i, j) for `first` (i, axis) and `second` (axis, j)."""
    for i in range(len(first)):
        row = result[i]
        for j in range(len(row)):
            row[j] = 0.0
        for axis in range(len(second)):
            here, there = first[i, axis], second[axis]
            for j in range(len(row)):
                row[j] += (there[j] - here) ** 2
        for j in range(len(row)):
            distance = np.sqrt(row[j])
            row[j] = distance if distance > tolerance else 0.0


@kernel
def _listed_distances(
    first: Array, second: Array, rows: Array, columns: Array, tolerance: float, result: Array
) -> None:
    """Writes `result` (pair,) for `first[rows]` and `second[columns]`, both (point, axis)."""
    last = first.shape[1] - 1
    for pair in range(len(result)):
        i, j = rows[pair], columns[pair]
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
