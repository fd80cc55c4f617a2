"""Ranges that depend on direction."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from xvario.geometry.space import Frame
from xvario.models.value import Parameter, Value, checked, finite, is_zero, positive
from xvario.runtime.types import Array, Numeric


class Anisotropy(Value):
    """Geometric or zonal anisotropy of one structure, whose range is that along the major axis.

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
        The range along the third axis over the major one.
    zonal
        If true, the structure varies along the major axis alone.
    matrix
        Instead of all that: the lag is the length of ``matrix @ offset``, in any dimension.
    """

    ratio: Parameter
    azimuth: Parameter
    dip: Parameter
    roll: Parameter
    vertical_ratio: Parameter
    zonal: bool
    matrix: tuple[tuple[float, ...], ...] | None

    def __init__(
        self,
        ratio: Parameter | Sequence[float] = 1.0,
        azimuth: Parameter = 0.0,
        dip: Parameter = 0.0,
        roll: Parameter = 0.0,
        *,
        vertical_ratio: Parameter = 1.0,
        zonal: bool = False,
        matrix: Any = None,
    ) -> None:
        if isinstance(ratio, tuple | list):
            ratio, vertical_ratio = ratio
        meaning = "above 0 and at most 1: the minor range over the major one, along azimuth"
        self._set(
            ratio=checked("ratio", ratio, lambda number: (number > 0) & (number <= 1), meaning),
            azimuth=finite("azimuth", azimuth),
            dip=finite("dip", dip),
            roll=finite("roll", roll),
            vertical_ratio=positive("vertical_ratio", vertical_ratio),
            zonal=bool(zonal),
            matrix=None,
        )
        if matrix is not None:
            rows = np.asarray(matrix, dtype=np.float64)
            if rows.ndim != 2 or not np.isfinite(rows).all() or not rows.any():
                raise ValueError("matrix must be two-dimensional, finite and not zero.")
            if self._arguments() != {"ratio": 1.0, "azimuth": 0.0}:
                raise ValueError("Give an anisotropy a matrix or angles, not both.")
            self._set(matrix=tuple(map(tuple, rows.tolist())))

    def _arguments(self) -> dict[str, Any]:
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
    def parameters(self) -> dict[str, Parameter]:
        if self.matrix is not None:
            return {}
        return {
            name: getattr(self, name)
            for name in ("ratio", "azimuth", "dip", "roll", "vertical_ratio")
        }

    def rank(self, frame: Frame) -> int:
        """The number of dimensions that the structure varies in, if it suits these coordinates."""
        if frame.geographic:
            raise ValueError(
                "An anisotropic model is not valid on the sphere. Project the coordinates, or use "
                "an isotropic model."
            )
        wanted = (len(self.matrix[0]),) if self.matrix else (3,) if self.needs_height else (2, 3)
        if frame.ndim not in wanted:
            raise ValueError(
                f"{self!r} is for {' or '.join(map(str, wanted))} dimensions, but the coordinates "
                f"are {frame.describe()}."
            )
        return (
            int(np.linalg.matrix_rank(self.matrix))
            if self.matrix
            else 1
            if self.zonal
            else frame.ndim
        )

    def stretch(self, components: list[Numeric]) -> list[Numeric]:
        """Offsets (east, north, up) along the axes, each divided by its axis's ratio."""
        if self.matrix is not None:
            return [sum(map(np.multiply, row, components)) for row in self.matrix]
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
        return cls(tuple(ratios), azimuth, dip, np.degrees(np.arctan2(-up, across))), float(
            ranges[0]
        )


def _turn(right: Numeric, ahead: Numeric, angle: Parameter) -> tuple[Numeric, Numeric]:
    """Coordinates along axes that are turned from `ahead` towards `right`."""
    sine, cosine = np.sin(np.radians(angle)), np.cos(np.radians(angle))
    return right * cosine - ahead * sine, right * sine + ahead * cosine
