"""Neighbourhoods and blocks."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from xvario.runtime.errors import positive_number, whole_number


@dataclass(frozen=True)
class Neighborhood:
    """The observations that a target is kriged from. Ties go to the one that comes first.

    Parameters
    ----------
    count
        At most this many of the nearest valid observations; in cokriging, of each variable.
    radius
        None from further away than this (km on the sphere). It adds a variable
        ``{name}_neighbors``, the number used, to the result.
    min_count
        A target with fewer is flagged. With 0, simple kriging falls back on the mean.
    anisotropic
        Measure nearness as the model's anisotropy does, so that `radius` is along its major axis.
    time_radius
        With a space-time model: none from further in time than this duration or number. Without
        it, series are searched `count` steps back and ahead.
    velocity
        With a space-time model: the distance that is as near as one unit of time. By default it
        follows from the model.
    """

    count: int | None = None
    radius: float | None = None
    min_count: int = 1
    anisotropic: bool = False
    time_radius: Any = None
    velocity: float | None = None

    def __post_init__(self) -> None:
        whole_number("min_count", self.min_count, 0)
        if self.count is not None and whole_number("neighbors", self.count) < self.min_count:
            raise ValueError(f"min_count={self.min_count} exceeds count={self.count}.")
        if self.radius == np.inf:
            object.__setattr__(self, "radius", None)
        for name in ("radius", "velocity"):
            if getattr(self, name) is not None:
                positive_number(name, getattr(self, name))

    @property
    def is_global(self) -> bool:
        return self.count is None and self.radius is None and self.time_radius is None


def as_neighborhood(neighbors: int | Neighborhood | None) -> Neighborhood:
    return neighbors if isinstance(neighbors, Neighborhood) else Neighborhood(neighbors)


@dataclass(frozen=True)
class Block:
    """The support that is averaged over, centred on each target.

    Parameters
    ----------
    size
        The side, or each side (east first), in the coordinates' units: degrees on the sphere.
        ``"cell"`` is the spacing of a regular target.
    points
        How many points along each side stand for the block: by default 4, or 64 on a line.
    """

    size: float | Sequence[float] | str = "cell"
    points: int | None = None

    def __post_init__(self) -> None:
        size: Any = self.size
        if not (isinstance(size, str) and size == "cell"):
            sides = tuple(positive_number("block", side) for side in np.atleast_1d(size).tolist())
            object.__setattr__(self, "size", sides if np.ndim(size) else sides[0])
        if self.points is not None:
            whole_number("points", self.points)


def as_block(block: Any) -> Block | None:
    if block is None or block is False or isinstance(block, Block):
        return block or None
    return Block() if block is True else Block(block)
