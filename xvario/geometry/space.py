"""Coordinate systems, and their embedding in a space where distance is Euclidean."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xvario.geometry import sphere
from xvario.runtime.types import Array, Numeric

# Relative to a coordinate's size, the difference that a few arithmetic operations can cause.
ROUNDING = 16 * float(np.finfo(np.float64).eps)


@dataclass(frozen=True)
class Frame:
    """What a set of coordinates means. `names` run east first; `units` are those of distance."""

    names: tuple[str, ...]
    geographic: bool = False
    units: str | None = None
    pole: tuple[float, float, float] | None = None

    @property
    def ndim(self) -> int:
        """The dimension of the embedding, in which a model must be valid."""
        return 3 if self.geographic else len(self.names)

    @property
    def kind(self) -> str:
        return "geographic" if self.geographic else "planar"

    def describe(self) -> str:
        units = f" in {self.units}" if self.units and not self.geographic else ""
        return f"{self.kind} ({', '.join(self.names)}){units}"

    def check(self, coordinates: Sequence[Array]) -> None:
        for name, values in zip(self.names, coordinates, strict=True):
            if np.isinf(values).any():
                raise ValueError(f"Coordinate {name!r} has infinite values. Set them to NaN.")
        if self.geographic and (beyond := np.abs(coordinates[1]) > 90 + 1e-5).any():
            raise ValueError(
                f"Latitude {self.names[1]!r} has the value {coordinates[1][beyond].flat[0]:g}, "
                "beyond 90 degrees. Check that longitude and latitude are not exchanged; if they "
                "are projected, name them x and y."
            )

    def cartesian(self, coordinates: Sequence[Array]) -> list[Array]:
        """The embedded coordinates, each no larger than broadcasting needs."""
        axes: list[Array] = [np.asarray(values, dtype=np.float64) for values in coordinates]
        self.check(axes)
        if not self.geographic:
            return axes
        axes = sphere.to_cartesian(axes[0], np.clip(axes[1], -90, 90))
        return sphere.unrotate(axes, self.pole) if self.pole else axes

    def embed(self, coordinates: Sequence[Array]) -> Array:
        """One row for each location."""
        return as_rows(self.cartesian(coordinates))

    def to_chord(self, lag: Numeric) -> Numeric:
        return sphere.chord(lag) if self.geographic else lag

    def to_lag(self, chord: Numeric) -> Numeric:
        return sphere.arc(chord) if self.geographic else chord


def as_rows(columns: Sequence[Array]) -> Array:
    return np.stack(np.broadcast_arrays(*columns), axis=-1).reshape(-1, len(columns))


def bounding_box(points: Array) -> Array:
    """The lower and upper corner. Without points it is inside out, and infinitely far from all."""
    lower = [np.fmin.reduce(column, initial=np.inf) for column in points.T]
    upper = [np.fmax.reduce(column, initial=-np.inf) for column in points.T]
    return np.array([lower, upper])


def box_gaps(first: Array, second: Array) -> Array:
    """The separation, along each axis, of boxes of shape ``(..., 2, ndim)``."""
    apart = np.maximum(first[..., 0, :] - second[..., 1, :], second[..., 0, :] - first[..., 1, :])
    return np.maximum(apart, 0.0)


def enclosing_box(boxes: Array) -> Array:
    boxes = boxes.reshape(-1, *boxes.shape[-2:])
    return np.array([boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0)])
