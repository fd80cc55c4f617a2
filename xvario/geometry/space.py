"""Space: the plane or the sphere, and everything that differs between them.

Both are embedded in Cartesian coordinates, in which kernels need only the Euclidean distance.
On the sphere that is the chord, 2R sin(arc / 2R). A model that is valid in three dimensions is
valid on the sphere as a function of the chord (Yadrenko's construction, as in Müller et al. 2022).
Users see lags, which are arcs; `to_chord` and `to_lag` convert.

"Coordinates" are the user's, one array for each name, east first. "Points" are embedded, one row
for each place. "Ranges" hold each coordinate's least and greatest value.
"""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, TypeAlias

import numpy as np
import scipy

from xvario.geometry import sphere
from xvario.geometry.boxes import bounding_box
from xvario.runtime.types import Array, Numeric

Ranges: TypeAlias = Sequence[tuple[float, float]]

# Relative to a coordinate's size, the difference that a few arithmetic operations can cause.
ROUNDING = 16 * float(np.finfo(np.float64).eps)


@dataclass(frozen=True)
class Space(ABC):
    """What a set of coordinates means. `names` run east first; `units` are those of distance."""

    names: tuple[str, ...]
    units: str | None = None

    kind: ClassVar[str]  # as results and models record it
    radius: ClassVar[float]  # of curvature, or 0 where straight lines and fixed directions exist

    @property
    @abstractmethod
    def ndim(self) -> int:
        """The dimension of the embedding, in which a model must be valid."""

    @property
    @abstractmethod
    def periods(self) -> Sequence[float | None]:
        """For each coordinate, after how much it repeats."""

    @property
    @abstractmethod
    def upper_limits(self) -> Sequence[float]:
        """For each coordinate, the greatest value that it can have."""

    @abstractmethod
    def describe(self) -> str: ...

    def check(self, coordinates: Sequence[Array]) -> None:
        for name, values in zip(self.names, coordinates, strict=True):
            if np.isinf(values).any():
                raise ValueError(f"Coordinate {name!r} has infinite values. Set them to NaN.")

    def cartesian(self, coordinates: Sequence[Array]) -> list[Array]:
        """The embedded coordinates, each no larger than broadcasting needs."""
        axes: list[Array] = [np.asarray(values, dtype=np.float64) for values in coordinates]
        self.check(axes)
        return axes

    def embed(self, coordinates: Sequence[Array]) -> Array:
        """One row for each location."""
        return as_rows(self.cartesian(coordinates))

    def box(self, coordinates: Sequence[Array]) -> Array:
        """A box around the embedded locations."""
        return np.hstack(
            [bounding_box(axis.reshape(-1, 1)) for axis in self.cartesian(coordinates)]
        )

    def ranges(self, coordinates: Sequence[Array]) -> list[tuple[float, float]]:
        """A longitude takes the short way round."""
        self.check(coordinates)
        return [
            sphere.longitude_range(axis) if period else (float(axis.min()), float(axis.max()))
            for axis, period in zip(coordinates, self.periods, strict=True)
        ]

    def unwrapped(self, coordinates: Sequence[Numeric], ranges: Ranges) -> list[Numeric]:
        """The coordinates, spelt so that they do not jump within the ranges."""
        return [
            sphere.wrap_near(axis, sum(ends) / 2) if period else axis
            for axis, ends, period in zip(coordinates, ranges, self.periods, strict=False)
        ]

    @abstractmethod
    def to_chord(self, lag: Numeric) -> Numeric: ...

    @abstractmethod
    def to_lag(self, chord: Numeric) -> Numeric: ...

    @abstractmethod
    def centre(self, ranges: Ranges) -> Array:
        """An origin for the points, about which differences lose no digits."""

    @abstractmethod
    def tolerance(self, ranges: Ranges) -> float:
        """The distance that rounding can put between two spellings of one place."""

    @abstractmethod
    def sides(self, ranges: Ranges) -> Array:
        """The greatest length of the region along each coordinate."""

    @abstractmethod
    def diagonal(self, ranges: Ranges) -> float:
        """The lag between the region's opposite corners."""

    @abstractmethod
    def aspect(self, ranges: Ranges) -> float:
        """On a map: the length of a unit of the second coordinate over one of the first."""

    def within_block(
        self, centres: Sequence[Numeric], sides: Sequence[float], shares: Array
    ) -> list[Numeric]:
        """A point in each block. Evenly spread `shares`, from -½ to ½, stand for equal areas."""
        return [
            axis + side * share for axis, side, share in zip(centres, sides, shares, strict=True)
        ]

    @abstractmethod
    def block_shapes(self, points: Array) -> Array:
        """A key for each point: blocks with the same sides and key are congruent."""


@dataclass(frozen=True)
class Plane(Space):
    """Euclidean space of any dimension."""

    kind = "planar"
    radius = 0.0

    @property
    def ndim(self) -> int:
        return len(self.names)

    @property
    def periods(self) -> Sequence[float | None]:
        return [None] * self.ndim

    @property
    def upper_limits(self) -> Sequence[float]:
        return [np.inf] * self.ndim

    def describe(self) -> str:
        return f"planar ({', '.join(self.names)})" + (f" in {self.units}" if self.units else "")

    def to_chord(self, lag: Numeric) -> Numeric:
        return lag

    def to_lag(self, chord: Numeric) -> Numeric:
        return chord

    def centre(self, ranges: Ranges) -> Array:
        return np.mean(ranges, axis=1)

    def tolerance(self, ranges: Ranges) -> float:
        return ROUNDING * float(np.abs(ranges).max() or 1.0)

    def sides(self, ranges: Ranges) -> Array:
        return np.ptp(ranges, axis=1)

    def diagonal(self, ranges: Ranges) -> float:
        return float(np.linalg.norm(self.sides(ranges)))

    def aspect(self, ranges: Ranges) -> float:
        return 1.0

    def block_shapes(self, points: Array) -> Array:
        return np.zeros(len(points))


@dataclass(frozen=True)
class Sphere(Space):
    """Longitude and latitude in degrees, and distances in km. `pole` is that of a rotated grid."""

    names: tuple[str, ...] = ("lon", "lat")
    units: str | None = "km"
    pole: sphere.Pole | None = None

    kind = "geographic"
    radius = sphere.RADIUS
    ndim = 3
    periods = (360.0, None)
    upper_limits = (np.inf, 90.0)

    def describe(self) -> str:
        return f"geographic ({', '.join(self.names)})"

    def check(self, coordinates: Sequence[Array]) -> None:
        super().check(coordinates)
        if (beyond := np.abs(coordinates[1]) > 90 + 1e-5).any():
            raise ValueError(
                f"Latitude {self.names[1]!r} has the value {coordinates[1][beyond].flat[0]:g}, "
                "beyond 90 degrees. Check that longitude and latitude are not exchanged; if they "
                "are projected, name them x and y."
            )

    def cartesian(self, coordinates: Sequence[Array]) -> list[Array]:
        longitude, latitude = super().cartesian(coordinates)
        axes = sphere.to_cartesian(longitude, np.clip(latitude, -90, 90))
        return sphere.unrotate(axes, self.pole) if self.pole else axes

    def box(self, coordinates: Sequence[Array]) -> Array:
        """A grid's extremes lie on its outer parallels, or on the one nearest the equator."""
        longitudes, latitudes = coordinates
        if np.broadcast(*coordinates).size == max(longitudes.size, latitudes.size):
            return super().box(coordinates)
        latitudes = latitudes[~np.isnan(latitudes)]
        rows = latitudes[[latitudes.argmin(), latitudes.argmax(), np.abs(latitudes).argmin()]]
        unturned = replace(self, pole=None)
        box = bounding_box(unturned.embed([longitudes.reshape(1, -1), rows[:, None]]))
        if self.pole is None:
            return box
        corners = np.array(list(itertools.product(*box.T)))
        return bounding_box(as_rows(sphere.unrotate(list(corners.T), self.pole)))

    def to_chord(self, lag: Numeric) -> Numeric:
        return sphere.chord(lag)

    def to_lag(self, chord: Numeric) -> Numeric:
        return sphere.arc(chord)

    def centre(self, ranges: Ranges) -> Array:
        return np.zeros(self.ndim)

    def tolerance(self, ranges: Ranges) -> float:
        return ROUNDING * 2 * np.pi * self.radius

    def sides(self, ranges: Ranges) -> Array:
        return np.radians(np.ptp(ranges, axis=1)) * self.radius

    def diagonal(self, ranges: Ranges) -> float:
        span = min(ranges[0][1] - ranges[0][0], 180.0)
        corners = self.embed([np.array([0, span]), np.array(ranges[1])[:, None]])
        return float(self.to_lag(scipy.spatial.distance.pdist(corners)).max())

    def aspect(self, ranges: Ranges) -> float:
        return float(1 / max(np.cos(np.radians(np.mean(ranges[1]))), 0.2))

    def within_block(
        self, centres: Sequence[Numeric], sides: Sequence[float], shares: Array
    ) -> list[Numeric]:
        """Area is even in the sine of latitude."""
        longitude = centres[0] + sides[0] * shares[0]
        edges = ((centres[1] + half * sides[1]).clip(-90, 90) for half in (-0.5, 0.5))
        south, north = (np.sin(np.radians(edge)) for edge in edges)
        return [longitude, np.degrees(np.arcsin(south + (north - south) * (0.5 + shares[1])))]

    def block_shapes(self, points: Array) -> Array:
        return points[:, 2]


def as_rows(columns: Sequence[Array]) -> Array:
    return np.stack(np.broadcast_arrays(*columns), axis=-1).reshape(-1, len(columns))
