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
from typing import ClassVar, Self, TypeAlias, cast

import numpy as np
import scipy

from xvario.geometry import sphere
from xvario.geometry.boxes import bounding_box
from xvario.runtime.types import Array, SameArray, SameNumbers

Ranges: TypeAlias = Sequence[tuple[float, float]]

# Relative to a coordinate's size, the difference that a few arithmetic operations can cause.
ROUNDING = 16 * float(np.finfo(np.float64).eps)
# A pole's latitude in float32 may be off by so many degrees.
_POLE_ROUNDING = 1e-5
# Near a pole, a map is stretched northward as if a parallel had this share of the equator's length.
_SHORTEST_PARALLEL = 0.2


@dataclass(frozen=True)
class Space(ABC):
    """What a set of coordinates means. `names` run east first; `units` are those of distance."""

    names: tuple[str, ...]
    units: str | None = None
    own_vertical_units: str | None = None

    kind: ClassVar[str]  # as results and models record it
    radius: ClassVar[float]  # of curvature, or 0 where straight lines and fixed directions exist

    @property
    @abstractmethod
    def ndim(self) -> int:
        """Give the dimension of the embedding, in which a model must be valid."""

    @property
    @abstractmethod
    def periods(self) -> Sequence[float | None]:
        """Give, for each coordinate, the period after which it repeats."""

    @property
    @abstractmethod
    def upper_limits(self) -> Sequence[float]:
        """Give, for each coordinate, the greatest value that it can have."""

    @property
    def vertical(self) -> str | None:
        """Give the name of a third coordinate."""
        return self.names[2] if len(self.names) == 3 else None

    @property
    def horizontal(self) -> Self:
        """Give the same space without a third coordinate."""
        if not self.vertical:
            return self
        return replace(self, names=self.names[:2], own_vertical_units=None)

    @property
    def vertical_units(self) -> str | None:
        """Give the unit of a third coordinate: on the plane, it is that of distance."""
        if self.needs_vertical_ratio:
            return self.own_vertical_units
        return self.units if self.vertical else None

    @property
    def needs_vertical_ratio(self) -> bool:
        """Tell whether the third coordinate has its own unit, for a model to relate to lags."""
        return bool(self.radius and self.vertical)

    @abstractmethod
    def describe(self) -> str:
        """Name the kind and the coordinates, as messages do."""

    def coordinates(self, points: Array) -> list[Array]:
        """Turn points back into coordinates, as the inverse of `embed`."""
        return list(points.T)

    def compass(self, points: Array) -> tuple[Array, Array]:
        """Return the unit vectors east and north at each point."""
        east, north = np.eye(self.ndim)[:2, None] + np.zeros(points.shape)
        return east, north

    def check(self, coordinates: Sequence[Array]) -> None:
        """Refuse values that no place can have."""
        for name, values in zip(self.names, coordinates, strict=True):
            if np.isinf(values).any():
                raise ValueError(f"Coordinate {name!r} has infinite values. Set them to NaN.")

    def cartesian(self, coordinates: Sequence[Array]) -> list[Array]:
        """Return the embedded coordinates, each no larger than broadcasting needs."""
        axes: list[Array] = [np.asarray(values, dtype=np.float64) for values in coordinates]
        self.check(axes)
        return axes

    def embed(self, coordinates: Sequence[Array]) -> Array:
        """Turn coordinates that broadcast into points, with one row for each location."""
        return as_rows(self.cartesian(coordinates))

    def box(self, coordinates: Sequence[Array]) -> Array:
        """Find a box around the embedded locations, over (lower or upper, axis)."""
        return np.hstack(
            [bounding_box(axis.reshape(-1, 1)) for axis in self.cartesian(coordinates)]
        )

    def ranges(self, coordinates: Sequence[Array]) -> list[tuple[float, float]]:
        """Find the range of each coordinate. That of a longitude takes the short way round."""
        self.check(coordinates)
        return [
            sphere.longitude_range(axis) if period else (float(axis.min()), float(axis.max()))
            for axis, period in zip(coordinates, self.periods, strict=True)
        ]

    def unwrapped(self, coordinates: Sequence[SameArray], ranges: Ranges) -> list[SameArray]:
        """Respell longitudes so that they do not jump within the ranges."""
        return [
            sphere.wrap_near(axis, sum(ends) / 2) if period else axis
            for axis, ends, period in zip(coordinates, ranges, self.periods, strict=False)
        ]

    @abstractmethod
    def to_chord(self, lag: SameNumbers) -> SameNumbers:
        """Convert a distance as users see it to the straight one in the embedding."""

    @abstractmethod
    def to_lag(self, chord: SameNumbers) -> SameNumbers:
        """Convert a straight distance in the embedding to the one that users see."""

    @abstractmethod
    def centre(self, ranges: Ranges) -> Array:
        """Choose an origin for the points, about which differences lose no digits."""

    @abstractmethod
    def tolerance(self, ranges: Ranges) -> float:
        """Return the distance that rounding can put between two spellings of one place."""

    @abstractmethod
    def sides(self, ranges: Ranges) -> Array:
        """Return the greatest length of the region along each coordinate."""

    @abstractmethod
    def diagonal(self, ranges: Ranges) -> float:
        """Return the lag between the region's opposite corners."""

    @abstractmethod
    def aspect(self, ranges: Ranges) -> float:
        """Return a map's aspect: the length of a unit northward over that of one eastward."""

    def half_widths(self, centre: Sequence[float], lag: float) -> list[float]:
        """Tell how far each coordinate can differ from a centre's, within this lag of it."""
        return [lag] * len(centre)

    def spacings(self, ranges: Ranges, lag: float) -> list[float]:
        """Return the step of each coordinate that is this long in the middle of a region."""
        return [lag] * len(ranges)

    def breadth(self, north: SameArray) -> SameArray | float:
        """Return the relative length of a unit of the first coordinate, at values of the second."""
        return 1.0

    def congruence(self, first: Sequence[Array], second: Sequence[Array]) -> list[Array]:
        """Describe pairs of places by numbers that only congruent pairs share.

        Two pairs are congruent if a motion that keeps north maps one on the other.
        """
        return [*map(np.subtract, first, second)]

    def even_in_area(self, axis: int, values: Array) -> Array:
        """Rescale a coordinate, keeping its order, so that differences multiply to areas."""
        return values

    def within_block(
        self, centres: Sequence[SameArray], sides: Sequence[float], shares: Array
    ) -> list[SameArray]:
        """Return one point of the block about each centre, at these `shares` of its sides.

        The shares run from -½ to ½, and evenly spread ones stand for equal areas.
        """
        return [
            axis + side * share for axis, side, share in zip(centres, sides, shares, strict=True)
        ]

    @abstractmethod
    def block_shapes(self, points: Array) -> Array:
        """Return a key for each point: blocks with the same sides and key are congruent."""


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
        return [None for _ in self.names]

    @property
    def upper_limits(self) -> Sequence[float]:
        return [np.inf] * self.ndim

    def describe(self) -> str:
        return f"planar ({', '.join(self.names)})" + (f" in {self.units}" if self.units else "")

    def to_chord(self, lag: SameNumbers) -> SameNumbers:
        return lag

    def to_lag(self, chord: SameNumbers) -> SameNumbers:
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
    """Longitude and latitude in degrees, and distances in km. `pole` is that of a rotated grid.

    A third coordinate, such as depth, is a fourth axis of the embedding, in its own unit.
    """

    names: tuple[str, ...] = ("lon", "lat")
    units: str | None = "km"
    pole: sphere.Pole | None = None

    kind = "geographic"
    radius = sphere.RADIUS

    @property
    def ndim(self) -> int:
        return len(self.names) + 1

    @property
    def periods(self) -> Sequence[float | None]:
        return (360.0, None, None)[: len(self.names)]

    @property
    def upper_limits(self) -> Sequence[float]:
        return (np.inf, 90.0, np.inf)[: len(self.names)]

    def describe(self) -> str:
        return f"geographic ({', '.join(self.names)})"

    def check(self, coordinates: Sequence[Array]) -> None:
        super().check(coordinates)
        beyond = np.abs(coordinates[1]) > 90 + _POLE_ROUNDING
        if beyond.any():
            raise ValueError(
                f"Latitude {self.names[1]!r} has the value {coordinates[1][beyond].flat[0]:g}, "
                "beyond 90 degrees. Check that longitude and latitude are not exchanged; if they "
                "are projected, name them x and y."
            )

    def cartesian(self, coordinates: Sequence[Array]) -> list[Array]:
        longitude, latitude, *vertical = super().cartesian(coordinates)
        axes = sphere.to_cartesian(longitude, np.clip(latitude, -90, 90))
        return [*(sphere.unrotate(axes, self.pole) if self.pole else axes), *vertical]

    def coordinates(self, points: Array) -> list[Array]:
        return [*sphere.to_angles(list(points.T[:3]), self.pole), *points.T[3:]]

    def compass(self, points: Array) -> tuple[Array, Array]:
        """Return the unit vectors east and north. At a pole they are those of the meridian 0."""
        x, y, z = points.T[:3] / self.radius
        cos_latitude = np.sqrt(x * x + y * y)
        is_pole = ~(cos_latitude > 0)
        divisor = np.where(is_pole, 1.0, cos_latitude)
        cos_longitude = np.where(is_pole, 1.0, x) / divisor
        sin_longitude = y / divisor
        east = np.zeros(points.shape)
        north = np.zeros(points.shape)
        east.T[:2] = (-sin_longitude, cos_longitude)
        north.T[:3] = (-z * cos_longitude, -z * sin_longitude, cos_latitude)
        return east, north

    def box(self, coordinates: Sequence[Array]) -> Array:
        """Find the box. Of a grid, only the parallels on which its extremes lie are embedded.

        Those are the outer two, and the one nearest the equator.
        """
        if self.vertical:
            heights = bounding_box(np.asarray(coordinates[2], dtype=np.float64).reshape(-1, 1))
            return np.hstack([self.horizontal.box(coordinates[:2]), heights])
        longitudes, latitudes = coordinates
        is_grid = np.broadcast(*coordinates).size != max(longitudes.size, latitudes.size)
        if not is_grid:
            return super().box(coordinates)
        latitudes = latitudes[~np.isnan(latitudes)]
        rows = latitudes[[latitudes.argmin(), latitudes.argmax(), np.abs(latitudes).argmin()]]
        unturned = replace(self, pole=None)
        box = bounding_box(unturned.embed([longitudes.reshape(1, -1), rows[:, None]]))
        if self.pole is None:
            return box
        corners = np.array(list(itertools.product(*box.T)))
        return bounding_box(as_rows(sphere.unrotate(list(corners.T), self.pole)))

    def to_chord(self, lag: SameNumbers) -> SameNumbers:
        return sphere.chord(lag)

    def to_lag(self, chord: SameNumbers) -> SameNumbers:
        return sphere.arc(chord)

    def centre(self, ranges: Ranges) -> Array:
        return np.zeros(self.ndim)

    def tolerance(self, ranges: Ranges) -> float:
        return ROUNDING * 2 * np.pi * self.radius

    def sides(self, ranges: Ranges) -> Array:
        spans = np.ptp(ranges, axis=1)
        return np.r_[np.radians(spans[:2]) * self.radius, spans[2:]]

    def diagonal(self, ranges: Ranges) -> float:
        span = min(ranges[0][1] - ranges[0][0], 180.0)
        corners = self.horizontal.embed([np.array([0, span]), np.array(ranges[1])[:, None]])
        return float(self.to_lag(scipy.spatial.distance.pdist(corners)).max())

    def aspect(self, ranges: Ranges) -> float:
        return float(1 / max(np.cos(np.radians(np.mean(ranges[1]))), _SHORTEST_PARALLEL))

    def half_widths(self, centre: Sequence[float], lag: float) -> list[float]:
        angle = float(np.degrees(lag / self.radius))
        if abs(centre[1]) + angle >= 90:
            return [180.0, angle]
        sine = np.sin(np.radians(angle)) / np.cos(np.radians(centre[1]))
        return [float(np.degrees(np.arcsin(sine))), angle]

    def spacings(self, ranges: Ranges, lag: float) -> list[float]:
        angle = float(np.degrees(lag / self.radius))
        return [angle * self.aspect(ranges), angle]

    def breadth(self, north: SameArray) -> SameArray | float:
        return cast(SameArray, np.cos(np.radians(north.clip(-90, 90))))

    def congruence(self, first: Sequence[Array], second: Sequence[Array]) -> list[Array]:
        return [*super().congruence(first, second), first[1]]

    def even_in_area(self, axis: int, values: Array) -> Array:
        return np.sin(np.radians(values.clip(-90, 90))) if axis == 1 else values

    def within_block(
        self, centres: Sequence[SameArray], sides: Sequence[float], shares: Array
    ) -> list[SameArray]:
        """Return one point of each block, spacing the sine of latitude evenly, as area is."""
        longitude = centres[0] + sides[0] * shares[0]
        edges = ((centres[1] + half * sides[1]).clip(-90, 90) for half in (-0.5, 0.5))
        south, north = (np.sin(np.radians(edge)) for edge in edges)
        latitude = np.degrees(np.arcsin(south + (north - south) * (0.5 + shares[1])))
        return [longitude, latitude, *super().within_block(centres[2:], sides[2:], shares[2:])]

    def block_shapes(self, points: Array) -> Array:
        return points[:, 2]


def as_rows(columns: Sequence[Array]) -> Array:
    """Broadcast arrays against each other, and make each a column of one table."""
    return np.stack(np.broadcast_arrays(*columns), axis=-1).reshape(-1, len(columns))
