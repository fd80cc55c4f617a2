"""Directions of pairs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from xvario.runtime.errors import is_number, positive_number
from xvario.runtime.types import Array


@dataclass(frozen=True)
class Direction:
    """Pairs that lie within a cone about an axis, and within a band along it.

    Variograms that differ between directions show anisotropy. A pair at the distance h and the
    angle θ from the axis counts if θ ≤ `tolerance` and h sin θ ≤ `bandwidth`.

    Parameters
    ----------
    azimuth
        Degrees clockwise from north. A list adds a dimension ``azimuth`` to the result. On the
        sphere a pair's azimuth is the bearing at its midpoint.
    tolerance
        The half-width of the cone, in degrees, up to 90.
    bandwidth
        The greatest distance from the axis, in the unit of distance.
    dip
        Degrees above the horizontal, for data in three dimensions.

    References
    ----------
    Deutsch and Journel (1998), GSLIB: Geostatistical Software Library and User's Guide.

    Examples
    --------
    >>> import xvario as xv
    >>> narrow = xv.Direction([0, 90], tolerance=15)
    >>> xv.datasets.soil_samples().vario.estimate("zinc", direction=narrow).semivariance.dims
    ('azimuth', 'lag')
    """

    azimuth: float | Sequence[float]
    tolerance: float = 22.5
    bandwidth: float | None = None
    dip: float = 0.0

    def __post_init__(self) -> None:
        angles = np.atleast_1d(np.asarray(self.azimuth, dtype=object))
        if not len(angles) or not all(is_number(angle) and np.isfinite(angle) for angle in angles):
            raise ValueError(f"azimuth={self.azimuth!r} must be finite angles in degrees.")
        if not is_number(self.dip) or not np.isfinite(self.dip):
            raise ValueError(f"dip={self.dip!r} must be a finite angle in degrees.")
        if np.ndim(self.azimuth):
            object.__setattr__(self, "azimuth", tuple(map(float, angles)))
        if not is_number(self.tolerance) or not 0 <= self.tolerance <= 90:
            raise ValueError(f"tolerance={self.tolerance!r} is a half-width, from 0 to 90 degrees.")
        if self.bandwidth is not None:
            positive_number("bandwidth", self.bandwidth)


DirectionLike: TypeAlias = float | Direction | Sequence[float | Direction] | None


def as_directions(direction: DirectionLike) -> tuple[list[Direction], bool]:
    """Return directions with one azimuth each, and whether they were given as a list."""
    if direction is None:
        return [], False
    given = np.asarray(direction, dtype=object)
    directions = [
        item if isinstance(item, Direction) else Direction(item) for item in np.atleast_1d(given)
    ]
    if not directions:
        raise ValueError("direction is an empty list. Leave it out to use all directions.")
    single_directions = [
        replace(item, azimuth=float(azimuth))
        for item in directions
        for azimuth in np.atleast_1d(item.azimuth)
    ]
    is_list = given.ndim > 0 or np.ndim(directions[0].azimuth) > 0
    return single_directions, is_list


def unit_vector(azimuth: ArrayLike, dip: ArrayLike = 0.0) -> list[Array]:
    """Return the east, north and up parts of a direction that is given in degrees."""
    turn, tilt = np.broadcast_arrays(np.radians(azimuth), np.radians(dip))
    return [np.sin(turn) * np.cos(tilt), np.cos(turn) * np.cos(tilt), np.sin(tilt)]
