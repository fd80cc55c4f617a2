"""Ranges that depend on direction.

Geometric anisotropy is isotropy in other coordinates: the lag of an offset d is |S R d|, where R
turns d onto the axes of the ellipse, and S divides each component by its axis's ratio.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from xvario.geometry.space import Space
from xvario.models.fields import is_field
from xvario.models.parameter import Parameter, Quantity, Role, Unit, is_zero
from xvario.models.value import Value
from xvario.runtime.types import Array, Attrs, Numeric

_AZIMUTH = Parameter(
    name="azimuth", role=Role.AZIMUTH, unit=Unit.DEGREES, low=-np.inf, requirement="finite"
)
_PARAMETERS = (
    Parameter(
        name="ratio",
        role=Role.RATIO,
        high=1,
        also=(1,),
        requirement="above 0 and at most 1: the minor range over the major one, along azimuth",
    ),
    _AZIMUTH,
    replace(_AZIMUTH, name="dip", role=Role.TILT),
    replace(_AZIMUTH, name="roll", role=Role.TILT),
    Parameter(name="vertical_ratio", role=Role.VERTICAL_RATIO),
)


class Anisotropy(Value):
    """Geometric or zonal anisotropy of one structure, whose range is that along the major axis.

    An offset with the components a along the major axis and b across it has the lag
    √(a² + (b / ratio)²). A zonal structure has the lag abs(a).

    On the sphere the axes are tangent, with the azimuth from local north. That, like a `ratio` or
    `azimuth` over the spatial coordinates, needs an exponential, Gaussian, Matérn, stable or
    rational model (Paciorek and Schervish 2006).

    Parameters
    ----------
    ratio
        The minor range over the major one, at most 1. In three dimensions it may be a pair: the
        second number is `vertical_ratio`.
    azimuth, dip
        The major axis: degrees clockwise from north, and above the horizontal.
    roll
        Degrees by which the other two axes turn clockwise about the major one, seen along it.
    vertical_ratio
        The range along the third axis over the major one. With longitude and latitude it is in the
        third coordinate's unit per km: h² = chord² + (Δz / vertical_ratio)².
    zonal
        If true, the structure varies along the major axis alone.
    matrix
        Instead of all that: the lag is the length of ``matrix @ offset``, in any dimension.

    References
    ----------
    Müller, Schüler, Zech and Heße (2022), GSTools v1.3, Geosci. Model Dev. 15.

    Examples
    --------
    The correlation falls as far over 50 northwards as over 100 eastwards:

    >>> import xvario as xv
    >>> model = xv.Spherical(range=200, anisotropy=xv.Anisotropy(0.5, azimuth=90))
    >>> model.correlation([100, 50], azimuth=[90, 0]).round(4)
    array([0.3125, 0.3125])
    """

    ratio: Quantity
    azimuth: Quantity
    dip: Quantity
    roll: Quantity
    vertical_ratio: Quantity
    zonal: bool
    matrix: tuple[tuple[float, ...], ...] | None

    def __init__(
        self,
        ratio: Quantity | Sequence[float] = 1.0,
        azimuth: Quantity = 0.0,
        dip: Quantity = 0.0,
        roll: Quantity = 0.0,
        *,
        vertical_ratio: Quantity = 1.0,
        zonal: bool = False,
        matrix: ArrayLike | None = None,
    ) -> None:
        if isinstance(ratio, tuple | list):
            ratio, vertical_ratio = ratio
        angles = {"azimuth": azimuth, "dip": dip, "roll": roll}
        self._set_checked(_PARAMETERS, {"ratio": ratio, "vertical_ratio": vertical_ratio, **angles})
        self._set(zonal=bool(zonal), matrix=None)
        if matrix is not None:
            rows = np.asarray(matrix, dtype=np.float64)
            if rows.ndim != 2 or not np.isfinite(rows).all() or not rows.any():
                raise ValueError("matrix must be two-dimensional, finite and not zero.")
            if self._arguments() != {"ratio": 1.0, "azimuth": 0.0}:
                raise ValueError("Give an anisotropy a matrix or angles, not both.")
            self._set(matrix=tuple(map(tuple, rows.tolist())))

    def _arguments(self) -> Attrs:
        if self.matrix is not None:
            return {"matrix": self.matrix}
        given = {"ratio": self.ratio, "azimuth": self.azimuth}
        if self.needs_height:
            given |= {"dip": self.dip, "roll": self.roll, "vertical_ratio": self.vertical_ratio}
        return given | ({"zonal": True} if self.zonal else {})

    @property
    def needs_height(self) -> bool:
        return not (is_zero(self.dip) and is_zero(self.roll) and is_zero(self.vertical_ratio - 1))

    @property
    def _declared(self) -> Sequence[Parameter]:
        return _PARAMETERS if self.matrix is None else ()

    @property
    def parameters(self) -> dict[str, Quantity]:
        return {each.name: getattr(self, each.name) for each in self._declared}

    def rank(self, frame: Space) -> int:
        """The number of dimensions that the structure varies in, if it suits these coordinates."""
        if frame.radius:
            if self.matrix or self.zonal or not (is_zero(self.dip) and is_zero(self.roll)):
                raise ValueError(
                    "On the sphere an anisotropy has only a ratio, an azimuth and a "
                    f"vertical_ratio. For {self!r}, project the coordinates."
                )
            if self.needs_height and not frame.vertical:
                raise ValueError(
                    f"{self!r} needs a third coordinate, but those here are {frame.describe()}. "
                    "Name it, as in coords=('lon', 'lat', 'depth')."
                )
            return frame.ndim
        wanted = (len(self.matrix[0]),) if self.matrix else (3,) if self.needs_height else (2, 3)
        if frame.ndim not in wanted:
            raise ValueError(
                f"{self!r} is for {' or '.join(map(str, wanted))} dimensions, but the coordinates "
                f"are {frame.describe()}."
            )
        if self.matrix:
            return int(np.linalg.matrix_rank(self.matrix))
        return 1 if self.zonal else frame.ndim

    def turns(self, is_curved: bool) -> bool:
        """Whether its axes differ from place to place, so that no one stretch removes it."""
        return is_field(self.ratio, self.azimuth) or (is_curved and bool(np.any(self.ratio < 1)))

    def stretch(self, components: list[Numeric]) -> list[Numeric]:
        """Offsets (east, north, up) along the axes, each divided by its axis's ratio.

        Of four, the first three are those of the sphere, and stay.
        """
        if self.matrix is not None:
            return [sum(map(np.multiply, row, components)) for row in self.matrix]
        if len(components) == 4:
            return [*components[:3], components[3] / self.vertical_ratio]
        east, north, up = [*components, 0.0][:3]
        minor, major = _turn(east, north, self.azimuth)
        if len(components) == 2 and not self.needs_height:
            return [major] if self.zonal else [major, minor / self.ratio]
        up, major = _turn(up, major, self.dip)
        minor, up = _turn(minor, up, self.roll)
        return [major] if self.zonal else [major, minor / self.ratio, up / self.vertical_ratio]

    def as_matrix(self, ndim: int) -> Array:
        return np.array(self.stretch(list(np.eye(ndim))))

    @classmethod
    def from_matrix(cls, matrix: Array) -> tuple[Self | None, float]:
        """The same geometry by angles where they exist, and the major range of a unit one."""
        _, inverse_ranges, axes = np.linalg.svd(matrix)
        ranges, axes = 1 / inverse_ranges[::-1], axes[::-1]
        if np.ptp(ranges) <= 1e-12 * ranges[0]:
            return None, float(ranges[0])
        if len(ranges) > 3:
            return cls(matrix=matrix), 1.0
        major = axes[0] * (1 if axes[0, 0] >= 0 else -1)
        azimuth, ratios = np.degrees(np.arctan2(major[0], major[1])), ranges[1:] / ranges[0]
        if len(ranges) == 2:
            return cls(ratios[0], azimuth % 180), float(ranges[0])
        dip = np.degrees(np.arcsin(np.clip(major[2], -1, 1)))
        _, across, up = cls(1.0, azimuth, dip).as_matrix(3) @ axes[1]
        roll = np.degrees(np.arctan2(-up, across))
        return cls(tuple(ratios), azimuth, dip, roll), float(ranges[0])


def _turn(right: Numeric, ahead: Numeric, angle: Quantity) -> tuple[Numeric, Numeric]:
    """Coordinates along axes that are turned from `ahead` towards `right`."""
    sine, cosine = np.sin(np.radians(angle)), np.cos(np.radians(angle))
    return right * cosine - ahead * sine, right * sine + ahead * cosine
