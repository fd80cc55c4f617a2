"""Covariance: that of two places, whatever the model and whatever the places.

A model gives the covariance of two points, C(s, t); nesting, anisotropy, parameter fields, time
and a second variable are cases of that one function. For places with the weights w and v it is

    C(A, B) = Σᵢ Σⱼ wᵢ vⱼ C(sᵢ, tⱼ).

The nugget has no correlation over any distance, so it leaves a mean over a block, however small.
An unbounded model has no covariance, but weights that sum to one cannot tell -γ from one
(Chilès and Delfiner 2012), so that stands in for it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol, Self, TypeAlias

import numpy as np

from xvario.geometry.footprints import Footprints
from xvario.geometry.separation import Pairs, Ruler, Separation
from xvario.geometry.support import Support
from xvario.models.averaging import MeanCovariance
from xvario.runtime.types import Array, Numeric

PointCovariance: TypeAlias = Callable[[Pairs], Array]

_ROWS_AT_ONCE = 96


class PointModel(Protocol):
    """What a `Model` offers here. This module serves kernels, and so knows no labels."""

    @property
    def is_bounded(self) -> bool: ...

    @property
    def _is_stationary(self) -> bool: ...

    def _generalised_covariance(self, separation: Separation) -> Numeric: ...

    def _without_spatial_nugget(self) -> Self: ...

    def _reach(self) -> float: ...


@dataclass(frozen=True, eq=False, kw_only=True)
class Covariance:
    """`among` holds between observations, and `towards` from them to the points of a target.

    `within` holds within a target, and so sets its variance c₀.
    If `is_intrinsic`, all are -γ plus a constant.
    """

    ruler: Ruler
    among: PointCovariance
    towards: PointCovariance
    within: PointCovariance
    is_intrinsic: bool
    is_stationary: bool

    @classmethod
    def of(
        cls, model: PointModel, ruler: Ruler, *, filters_nugget: bool = False,
        observed: Footprints | None = None, wanted: Footprints | None = None,
    ) -> Self:  # fmt: skip
        """With `filters_nugget`, targets lack the spatial nugget, as means over blocks do.

        Observations and targets are points, unless these footprints extend them.
        """
        smooth = model._without_spatial_nugget() if filters_nugget or observed or wanted else model

        def between(
            first: Footprints | None, second: Footprints | None, own: PointModel
        ) -> PointCovariance:
            if first is None and second is None:
                return own._generalised_covariance
            return MeanCovariance(
                first=first, second=second, of_points=own._generalised_covariance,
                of_nodes=smooth._generalised_covariance, reach=smooth._reach,
                is_stationary=model._is_stationary, model=own,
            )  # fmt: skip

        predicted = smooth if filters_nugget else model
        return cls(
            ruler=ruler,
            among=between(observed, observed, model),
            towards=between(observed, wanted, predicted),
            within=between(wanted, wanted, predicted),
            is_intrinsic=not model.is_bounded,
            is_stationary=model._is_stationary and wanted is None,
        )

    def towards_mean(self) -> Self:
        """For kriging the mean, which is a constant and so correlated with nothing."""
        return replace(self, towards=_uncorrelated, within=_uncorrelated)

    def lower_triangle(self, points: Array) -> Array:
        """C over (point, point). Little of the upper triangle is filled."""
        matrix = np.zeros((len(points), len(points)))
        for first in range(0, len(points), _ROWS_AT_ONCE):
            last = first + _ROWS_AT_ONCE
            matrix[first:last, :last] = self.among(
                Pairs(self.ruler, points[first:last], points[:last])
            )
        return matrix

    def to_places(
        self, points: Array, places: Support, index: tuple[Array, Array] | None = None
    ) -> Array:
        """C(s, A) over (point, place), or for the pairs of them that `index` lists."""
        return places.mean(lambda part: self.towards(Pairs(self.ruler, points, part, index)))

    def variances(self, places: Support) -> Array:
        """C(A, A) for each place. Congruent places share one double sum."""
        size, count, columns = places.points.shape
        shapes = np.zeros(count) if places.shapes is None else places.shapes
        shapes = shapes if self.is_stationary else np.arange(count)
        if count and not shapes.any():
            examples, which = np.zeros(1, int), np.zeros(count, int)
        else:
            _, examples, which = np.unique(shapes, return_index=True, return_inverse=True)
        points = places.points[:, examples].swapaxes(0, 1).reshape(-1, columns)
        rows, total = np.arange(len(points), dtype=np.int32), np.zeros(len(examples))
        for shift in range(size):
            partners = rows - rows % size + (rows + shift) % size
            found = self.within(Pairs(self.ruler, points, points, (rows, partners)))
            total += found.reshape(-1, size) @ (places.weights * np.roll(places.weights, -shift))
        return total[which]


def _uncorrelated(pairs: Pairs) -> Array:
    return np.zeros(np.broadcast(*pairs.ends(0)).shape)
