"""The sphere as points in three dimensions, where distance is the chord."""

from typing import TypeAlias, cast

import numpy as np

from xvario.runtime.types import Array, SameNumbers

RADIUS = 6371.0  # km

# Longitudes that have been through float32 are off by less than this many degrees.
_SINGLE_ROUNDING = 1e-4

# Of a CF rotated grid: its north pole's longitude and latitude, and the true pole's grid longitude.
Pole: TypeAlias = tuple[float, float, float]


def to_cartesian(longitude: Array, latitude: Array) -> list[Array]:
    """Return Cartesian coordinates in km. All spellings of a longitude, and of a pole, coincide."""
    east = np.radians(np.mod(longitude, 360.0))
    north = np.radians(latitude)
    parallel = np.where(np.abs(latitude) == 90, 0.0, RADIUS * np.cos(north))
    return [parallel * np.cos(east), parallel * np.sin(east), RADIUS * np.sin(north)]


def chord(arc: SameNumbers) -> SameNumbers:
    """Return the straight distance in km between the ends of an arc, at most the diameter."""
    half_angle = np.minimum(arc / (2 * RADIUS), np.pi / 2)
    return cast(SameNumbers, 2 * RADIUS * np.sin(half_angle))


def arc(chord: SameNumbers) -> SameNumbers:
    """Return the great-circle distance in km between the ends of a chord."""
    half_angle = np.arcsin(np.minimum(chord / (2 * RADIUS), 1.0))
    return cast(SameNumbers, 2 * RADIUS * half_angle)


def unrotate(points: list[Array], pole: Pole) -> list[Array]:
    """Turn Cartesian coordinates of a CF rotated-pole grid into true ones.

    Three rotations do so: about the grid's axis, of that axis onto the latitude of its pole, and
    about the Earth's axis onto that pole's longitude.
    """
    east, north, spin = np.radians(pole)
    x, y, z = points
    x, y = x * np.cos(spin) + y * np.sin(spin), y * np.cos(spin) - x * np.sin(spin)
    x, y, z = z * np.cos(north) - x * np.sin(north), -y, x * np.cos(north) + z * np.sin(north)
    return [x * np.cos(east) - y * np.sin(east), x * np.sin(east) + y * np.cos(east), z]


def change_pole(
    longitude: Array,
    latitude: Array,
    source: Pole | None,
    destination: Pole | None,
) -> tuple[Array, Array]:
    """Convert angles on one rotated-pole grid to those on another. None is the true pole."""
    points = to_cartesian(longitude, latitude)
    return to_angles(unrotate(points, source) if source else points, destination)


def to_angles(points: list[Array], destination: Pole | None) -> tuple[Array, Array]:
    """Return the longitudes and latitudes of Cartesian coordinates, on a grid with this pole."""
    x, y, z = points
    if destination:
        rotation = np.array(unrotate(list(np.eye(3)), destination))
        x, y, z = (a * x + b * y + c * z for a, b, c in rotation.T)  # its inverse
    return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))


def longitude_range(longitudes: Array) -> tuple[float, float]:
    """Find the shortest eastward interval that holds all longitudes; it may pass 180 or 360."""
    given = np.unique(longitudes[np.isfinite(longitudes)])
    around = np.sort(np.mod(given - given[0], 360.0))
    gaps = np.diff(around, append=360.0)
    span = 360.0 - gaps.max()
    if given[-1] - given[0] <= span + _SINGLE_ROUNDING:  # it is as short as they are spelt
        return float(given[0]), float(given[-1])
    after_widest_gap = around[(gaps.argmax() + 1) % len(around)]
    west = (given[0] + after_widest_gap + 180) % 360 - 180
    return float(west), float(west + span)


def wrap_near(longitude: SameNumbers, centre: float) -> SameNumbers:
    """Add whole turns to a longitude until it lies within 180 degrees of `centre`."""
    return longitude - 360 * np.floor((longitude - centre + 180) / 360)


def ordered_nodes(nodes: Array, period: float | None) -> tuple[Array, Array]:
    """Sort a grid's axis, and also return the position that each node had.

    Longitudes are respelt so that they do not jump. If they circle the globe, each end gains the
    node from the other end.
    """
    nodes = np.asarray(nodes, dtype=np.float64)
    if not period:
        return np.unique(nodes, return_index=True)
    steps = np.diff(nodes)
    is_monotonic = (steps > 0).all() or (steps < 0).all()
    # A region may be stored as the two ends of 0 to 360, with one long step between them.
    lengths = np.sort(np.abs(steps))
    is_split = len(lengths) > 1 and lengths[-1] > 2 * max(lengths[-2], period - np.ptp(nodes))
    if is_split or not is_monotonic:
        nodes = wrap_near(nodes, sum(longitude_range(nodes)) / 2)
    nodes, order = np.unique(nodes, return_index=True)
    closing_step = nodes[0] + period - nodes[-1]
    if len(nodes) > 1 and 0 < closing_step <= np.diff(nodes).max() * (1 + 1e-6):
        nodes = np.r_[nodes[-1] - period, nodes, nodes[0] + period]
        order = np.r_[order[-1], order, order[0]]
    return nodes, order
