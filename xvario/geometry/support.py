"""Support: a place is a set of weighted points, and its value their weighted mean.

    Z(A) = Σᵢ wᵢ Z(sᵢ),  with Σᵢ wᵢ = 1.

A point is the set of one, and a block the centres of its equal parts. Whatever is linear in Z
follows by the same sum: the drift of a place, its covariances (`models.covariance`) and its
simulated value. See Chilès and Delfiner (2012) on block kriging.
"""

import functools
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from xvario.geometry.space import Space, as_rows
from xvario.runtime.types import Array, SameArray


@dataclass(frozen=True, eq=False, kw_only=True)
class WeightedPoints:
    """Holds places as kernels see them. `latent.supports` has their labelled counterpart."""

    points: Array  # (point of the place, place, column)
    weights: Array  # (point of the place,)
    shapes: Array | None = None  # (place,): congruent places share a key; None if all are

    @classmethod
    def of_points(cls, points: Array) -> Self:
        return cls(points=points[None], weights=np.ones(1))

    def take(self, places: Array | slice) -> Self:
        shapes = None if self.shapes is None else self.shapes[places]
        return replace(self, points=self.points[:, places], shapes=shapes)

    def mean(self, function: Callable[[Array], Array]) -> Array:
        """Average, over each place, a function of points that run over (place, column)."""
        return weighted_sum(self.weights, map(function, self.points))


@dataclass(frozen=True, eq=False, kw_only=True)
class Stencil:
    """Describes the same block about every target, in the user's coordinates."""

    space: Space
    sides: tuple[float, ...]
    shares: Array  # (point, coordinate): from the centre, in sides
    weights: Array  # (point,)

    @classmethod
    def regular(cls, space: Space, sides: Sequence[float], points: int) -> Self:
        """Cut the block into equal parts, `points` along each side, and take their centres."""
        along = (np.arange(points) + 0.5) / points - 0.5
        shares = as_rows(np.meshgrid(*[along] * len(sides), indexing="ij"))
        weights = np.full(len(shares), 1 / len(shares))
        return cls(space=space, sides=tuple(sides), shares=shares, weights=weights)

    def around(self, centres: Sequence[SameArray]) -> Iterator[list[SameArray]]:
        """Yield the coordinates of each point of the blocks. Any beyond space are kept."""
        count = len(self.sides)
        for shares in self.shares:
            yield [*self.space.within_block(centres[:count], self.sides, shares), *centres[count:]]


def weighted_sum(weights: Array, terms: Iterable[SameArray]) -> SameArray:
    """Add up weighted terms one at a time, so that they need never all be held."""
    if len(weights) == 1:
        return next(iter(terms))
    return functools.reduce(operator.add, map(operator.mul, terms, weights.tolist()))
