"""The sphere as points in three dimensions, where distance is the chord."""

from typing import TypeAlias

import numpy as np

from xvario.runtime.types import Array, Numeric

RADIUS = 6371.0  # km

# Of a CF rotated grid: its north pole's longitude and latitude, and the true pole's grid longitude.
Pole: TypeAlias = tuple[float, float, float]


def to_cartesian(longitude: Array, latitude: Array) -> list[Array]:
    """Cartesian coordinates in km. All spellings of a longitude, and of a pole, coincide."""
    east, north = np.radians(np.mod(longitude, 360.0)), np.radians(latitude)
    parallel = np.where(np.abs(latitude) == 90, 0.0, RADIUS * np.cos(north))
    return [parallel * np.cos(east), parallel * np.sin(east), RADIUS * np.sin(north)]


def chord(arc: Numeric) -> Numeric:
    return 2 * RADIUS * np.sin(np.minimum(arc / (2 * RADIUS), np.pi / 2))


def arc(chord: Numeric) -> Numeric:
    return 2 * RADIUS * np.arcsin(np.minimum(chord / (2 * RADIUS), 1.0))


def unrotate(points: list[Array], pole: Pole) -> list[Array]:
    """Turn Cartesian coordinates of a CF rotated-pole grid into true ones."""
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
    """Angles on one rotated-pole grid as angles on another. None is the true pole."""
    points = to_cartesian(longitude, latitude)
    return to_angles(unrotate(points, source) if source else points, destination)


def to_angles(points: list[Array], destination: Pole | None) -> tuple[Array, Array]:
    """The longitudes and latitudes of Cartesian coordinates, on a grid with this pole."""
    x, y, z = points
    if destination:
        x, y, z = (
            a * x + b * y + c * z for a, b, c in np.array(unrotate(list(np.eye(3)), destination)).T
        )
    return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))


def longitude_range(longitudes: Array) -> tuple[float, float]:
    """The shortest eastward interval that holds all longitudes; it may pass 180 or 360."""
    given = np.unique(longitudes[np.isfinite(longitudes)])
    around = np.sort(np.mod(given - given[0], 360.0))
    gaps = np.diff(around, append=360.0)
    span = 360.0 - gaps.max()
    if given[-1] - given[0] <= span + 1e-4:
        return float(given[0]), float(given[-1])
    west = (given[0] + around[(gaps.argmax() + 1) % len(around)] + 180) % 360 - 180
    return float(west), float(west + span)


def wrap_near(longitude: Numeric, centre: float) -> Numeric:
    """The spelling of a longitude that lies within 180 degrees of `centre`."""
    return longitude - 360 * np.floor((longitude - centre + 180) / 360)


def ordered_nodes(nodes: Array, period: float | None) -> tuple[Array, Array]:
    """A grid's axis made to rise, and where each node was. One that circles the globe is closed."""
    nodes = np.asarray(nodes, dtype=np.float64)
    steps = np.diff(nodes)
    sizes = np.sort(np.abs(steps))  # a region may be stored as the two ends of 0 to 360
    is_split = len(sizes) > 1 and sizes[-1] > 2 * max(sizes[-2], (period or 0) - np.ptp(nodes))
    if period and (is_split or not ((steps > 0).all() or (steps < 0).all())):
        nodes = wrap_near(nodes, sum(longitude_range(nodes)) / 2)
    nodes, order = np.unique(nodes, return_index=True)
    gap = nodes[0] + (period or np.inf) - nodes[-1]
    if period and len(nodes) > 1 and 0 < gap <= np.diff(nodes).max() * (1 + 1e-6):
        return np.r_[nodes[-1] - period, nodes, nodes[0] + period], np.r_[
            order[-1], order, order[0]
        ]
    return nodes, order
