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
from xvario.runtime.types import Array, Attrs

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

_SAME_RANGE = 1e-12  # axes that differ by less than this share are equal but for rounding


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
            self._set_matrix(np.asarray(matrix, dtype=np.float64))

    def _set_matrix(self, matrix: Array) -> None:
        """Check a matrix, and that no angle or ratio was given beside it, and set it."""
        if matrix.ndim != 2:
            raise ValueError(f"matrix must be two-dimensional, but has the shape {matrix.shape}.")
        if not np.isfinite(matrix).all():
            raise ValueError("matrix must be finite.")
        if not matrix.any():
            raise ValueError("matrix must not be zero.")
        if self._arguments() != {"ratio": 1.0, "azimuth": 0.0}:
            raise ValueError("Give an anisotropy a matrix or angles, not both.")
        self._set(matrix=tuple(map(tuple, matrix.tolist())))

    def _arguments(self) -> Attrs:
        if self.matrix is not None:
            return {"matrix": self.matrix}
        arguments = {"ratio": self.ratio, "azimuth": self.azimuth}
        if self.needs_height:
            arguments.update(dip=self.dip, roll=self.roll, vertical_ratio=self.vertical_ratio)
        if self.zonal:
            arguments["zonal"] = True
        return arguments

    @property
    def _is_level(self) -> bool:
        """Tell whether the first two axes are horizontal."""
        return is_zero(self.dip) and is_zero(self.roll)

    @property
    def needs_height(self) -> bool:
        """Tell whether a dip, a roll or a vertical ratio makes it need a third coordinate."""
        return not (self._is_level and is_zero(self.vertical_ratio - 1))

    @property
    def _declared(self) -> Sequence[Parameter]:
        return _PARAMETERS if self.matrix is None else ()

    @property
    def parameters(self) -> dict[str, Quantity]:
        """Give the ratios and angles, by name. An anisotropy that is given by a matrix has none."""
        return {parameter.name: getattr(self, parameter.name) for parameter in self._declared}

    def check_space(self, space: Space) -> None:
        """Refuse coordinates to which this anisotropy cannot be applied."""
        if space.radius:
            self._check_sphere(space)
            return
        if self.matrix:
            suitable = [len(self.matrix[0])]
        elif self.needs_height:
            suitable = [3]
        else:
            suitable = [2, 3]
        if space.ndim not in suitable:
            raise ValueError(
                f"{self!r} is for {' or '.join(map(str, suitable))} dimensions, but the "
                f"coordinates are {space.describe()}."
            )

    def _check_sphere(self, sphere: Space) -> None:
        if self.matrix or self.zonal or not self._is_level:
            raise ValueError(
                "On the sphere an anisotropy has only a ratio, an azimuth and a "
                f"vertical_ratio. For {self!r}, project the coordinates."
            )
        if self.needs_height and not sphere.vertical:
            raise ValueError(
                f"{self!r} needs a third coordinate, but those here are {sphere.describe()}. "
                "Name it, as in coords=('lon', 'lat', 'depth')."
            )

    def rank(self, frame: Space) -> int:
        """Count the dimensions in which the structure varies, after checking the coordinates."""
        self.check_space(frame)
        if self.matrix:
            return int(np.linalg.matrix_rank(self.matrix))
        return 1 if self.zonal else frame.ndim

    def turns(self, is_curved: bool) -> bool:
        """Tell whether its axes differ from place to place, so that no one stretch removes it.

        They do if the ratio or azimuth is a field, and on the sphere, where north itself turns.
        """
        if is_field(self.ratio, self.azimuth):
            return True
        return is_curved and bool(np.any(self.ratio < 1))

    def stretch(self, components: list[Array]) -> list[Array]:
        """Project offsets (east, north, up) on the axes, and divide each by its axis's ratio.

        Four components are the sphere's three Cartesian ones and a height. Only that is stretched.
        """
        if self.matrix is not None:
            return [np.asarray(sum(map(np.multiply, row, components))) for row in self.matrix]
        if len(components) == 4:
            return [*components[:3], components[3] / self.vertical_ratio]
        east = components[0]
        north = components[1] if len(components) > 1 else 0.0
        height = components[2] if len(components) > 2 else 0.0
        minor, major = _turn(east, north, self.azimuth)
        if len(components) == 2 and not self.needs_height:
            return [major] if self.zonal else [major, minor / self.ratio]
        up, major = _turn(height, major, self.dip)
        minor, up = _turn(minor, up, self.roll)
        return [major] if self.zonal else [major, minor / self.ratio, up / self.vertical_ratio]

    def as_matrix(self, ndim: int) -> Array:
        """Build the matrix that `stretch` multiplies an offset by."""
        return np.array(self.stretch(list(np.eye(ndim))))

    @classmethod
    def from_matrix(cls, matrix: Array) -> tuple[Self | None, float]:
        """Express the lag ``|matrix @ offset|`` by ratios and angles, in up to three dimensions.

        Return the anisotropy, which is None for a ball, and the distance along the major axis at
        which that lag is 1. In more dimensions the matrix is kept, and that distance is given as 1.
        """
        _, singular_values, singular_vectors = np.linalg.svd(matrix)
        ranges = 1 / singular_values[::-1]  # the longest first
        axes = singular_vectors[::-1]
        major_range = float(ranges[0])
        if np.ptp(ranges) <= _SAME_RANGE * major_range:
            return None, major_range
        if len(ranges) > 3:
            return cls(matrix=matrix), 1.0
        ratios = ranges[1:] / major_range
        major_axis = axes[0] if axes[0, 0] >= 0 else -axes[0]  # the end that points east
        azimuth = np.degrees(np.arctan2(major_axis[0], major_axis[1]))
        if len(ranges) == 2:
            return cls(ratios[0], azimuth % 180), major_range
        dip = np.degrees(np.arcsin(np.clip(major_axis[2], -1, 1)))
        # The roll is the angle of the second axis, in the frame that has no roll.
        _, across, up = cls(1.0, azimuth, dip).as_matrix(3) @ axes[1]
        roll = np.degrees(np.arctan2(-up, across))
        return cls(tuple(ratios), azimuth, dip, roll), major_range


def _turn(right: Array | float, ahead: Array | float, angle: Quantity) -> tuple[Array, Array]:
    """Return (right, ahead) along axes that are turned by `angle` degrees towards `right`."""
    sine = np.sin(np.radians(angle))
    cosine = np.cos(np.radians(angle))
    return right * cosine - ahead * sine, right * sine + ahead * cosine
