"""From coordinates to the rows of points that kernels read."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xvario.geometry.separation import Ruler
from xvario.geometry.space import Space, as_rows
from xvario.geometry.support import Stencil, WeightedPoints
from xvario.runtime.types import Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Embedding:
    """Turns the user's coordinates into Cartesian points about the origin of a `ruler`."""

    ruler: Ruler

    @property
    def space(self) -> Space:
        return self.ruler.space

    def horizontal_boxes(self, boxes: Array) -> Array:
        """Move boxes to the origin, and drop a vertical axis whose gaps are in another unit."""
        moved = boxes - self.ruler.origin
        return moved[..., :-1] if self.space.needs_vertical_ratio else moved

    def rows(self, coordinates: Sequence[Array], shape: tuple[int, ...]) -> Array:
        """Embed coordinates that broadcast to `shape`, as rows over (place, column).

        Coordinates beyond those of space, such as time, pass through.
        """
        count = len(self.space.names)
        axes = map(np.subtract, self.space.cartesian(coordinates[:count]), self.ruler.origin)
        return as_rows([np.broadcast_to(axis, shape) for axis in (*axes, *coordinates[count:])])

    def support(self, centres: Sequence[Array], stencil: Stencil | None) -> WeightedPoints:
        """Embed the blocks about these flat coordinates, or without a stencil the points."""
        if stencil is None:
            return WeightedPoints.of_points(self.rows(centres, centres[0].shape))
        points = np.stack([self.rows(node, centres[0].shape) for node in stencil.around(centres)])
        shapes = self.space.block_shapes(points[0])
        return WeightedPoints(points=points, weights=stencil.weights, shapes=shapes)
