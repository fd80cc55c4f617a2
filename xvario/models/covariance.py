"""Covariance: that of two places, whatever the model and whatever the places.

A model gives the covariance of two points, C(s, t); nesting, anisotropy, parameter fields, time
and a second variable are cases of that one function. For places with the weights w and v it is

    C(A, B) = Σᵢ Σⱼ wᵢ vⱼ C(sᵢ, tⱼ).

The nugget has no correlation over any distance, so it leaves a mean over a block, however small.
An unbounded model has no covariance, but weights that sum to one cannot tell -γ from one
(Chilès and Delfiner 2012), so that stands in for it.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol, Self, TypeAlias

import numpy as np

from xvario.geometry.footprints import Footprints
from xvario.geometry.separation import Pairs, Ruler, Separation
from xvario.geometry.support import WeightedPoints
from xvario.models.averaging import MeanCovariance
from xvario.models.persistence import MarkovTerm
from xvario.runtime.types import Array

PointCovariance: TypeAlias = Callable[[Pairs], Array]

_ROWS_AT_ONCE = 96  # so that little of a matrix's upper triangle is computed


class PointModel(Protocol):
    """What a `Model` offers here. This module serves kernels, and so knows no labels."""

    @property
    def is_bounded(self) -> bool: ...

    @property
    def _is_stationary(self) -> bool: ...

    def _generalised_covariance(self, separation: Separation) -> Array: ...

    def _without_spatial_nugget(self) -> Self: ...

    def _reach(self) -> float: ...

    def _markov_terms(self) -> Sequence[MarkovTerm["PointModel"]] | None: ...


@dataclass(frozen=True, eq=False, kw_only=True)
class Covariance:
    """The three covariance functions that a kriging system needs.

    `among` is that between observations, and `towards` that from them to the points of a target.
    `within` is that between the points of one target, and so sets its variance c₀. If
    `is_intrinsic`, the model has no sill, and all three are -γ plus a constant. `of_part` gives
    the same three functions under one term of the model.
    """

    model: PointModel
    ruler: Ruler
    among: PointCovariance
    towards: PointCovariance
    within: PointCovariance
    is_intrinsic: bool
    is_stationary: bool
    of_part: Callable[[PointModel], "Covariance"]

    @classmethod
    def of(
        cls,
        model: PointModel,
        ruler: Ruler,
        *,
        filters_nugget: bool = False,
        observed: Footprints | None = None,
        wanted: Footprints | None = None,
    ) -> Self:
        """Derive the covariances from a model.

        Observations and targets are points, unless the footprints `observed` and `wanted` extend
        them. With `filters_nugget`, targets lack the spatial nugget, as means over blocks do.
        """
        needs_smooth = filters_nugget or observed or wanted
        smooth = model._without_spatial_nugget() if needs_smooth else model

        def between(
            first: Footprints | None, second: Footprints | None, point_model: PointModel
        ) -> PointCovariance:
            if first is None and second is None:
                return point_model._generalised_covariance
            return MeanCovariance(
                first=first,
                second=second,
                of_points=point_model._generalised_covariance,
                of_nodes=smooth._generalised_covariance,
                reach=smooth._reach,
                is_stationary=model._is_stationary,
                model=point_model,
            )

        predicted = smooth if filters_nugget else model
        return cls(
            model=model,
            ruler=ruler,
            among=between(observed, observed, model),
            towards=between(observed, wanted, predicted),
            within=between(wanted, wanted, predicted),
            is_intrinsic=not model.is_bounded,
            is_stationary=model._is_stationary and wanted is None,
            of_part=functools.partial(
                cls.of, ruler=ruler, filters_nugget=filters_nugget, observed=observed, wanted=wanted
            ),
        )

    def without_nugget(self) -> Self:
        """Return the covariances between points of the field without its spatial nugget."""
        return self.of(self.model._without_spatial_nugget(), self.ruler)

    def towards_mean(self) -> Self:
        """Make the target the mean, which is not random and so is correlated with nothing."""
        of_part = functools.partial(_of_part_towards_mean, self)
        return replace(self, towards=_uncorrelated, within=_uncorrelated, of_part=of_part)

    def lower_triangle(self, points: Array) -> Array:
        """Compute C over (point, point). Only the lower triangle is sure to be filled."""
        matrix = np.zeros((len(points), len(points)))
        for first in range(0, len(points), _ROWS_AT_ONCE):
            last = first + _ROWS_AT_ONCE
            pairs = Pairs(self.ruler, points[first:last], points[:last])
            matrix[first:last, :last] = self.among(pairs)
        return matrix

    def to_places(
        self, points: Array, places: WeightedPoints, index: tuple[Array, Array] | None = None
    ) -> Array:
        """Compute C(s, A) over (point, place), or for the pairs of them that `index` lists."""
        return places.mean(lambda nodes: self.towards(Pairs(self.ruler, points, nodes, index)))

    def variances(self, places: WeightedPoints) -> Array:
        """Compute C(A, A) for each place. Congruent places share one double sum."""
        node_count, _, column_count = places.points.shape
        examples, example_of_place = self._distinct_places(places)
        nodes = places.points[:, examples].swapaxes(0, 1).reshape(-1, column_count)
        rows = np.arange(len(nodes), dtype=np.int32)
        first_row_of_place = rows - rows % node_count
        totals = np.zeros(len(examples))
        # Each turn pairs every node with the one `shift` further on in its own place, cyclically.
        for shift in range(node_count):
            partners = first_row_of_place + (rows + shift) % node_count
            covariances = self.within(Pairs(self.ruler, nodes, nodes, (rows, partners)))
            weights = places.weights * np.roll(places.weights, -shift)
            totals += covariances.reshape(-1, node_count) @ weights
        return totals[example_of_place]

    def _distinct_places(self, places: WeightedPoints) -> tuple[Array, Array]:
        """Pick one place for each variance that can occur, and say which stands for each place."""
        count = places.points.shape[1]
        if not self.is_stationary:
            return np.arange(count), np.arange(count)
        shapes = np.zeros(count) if places.shapes is None else places.shapes
        if count and not shapes.any():  # the usual case, which needs no sort
            return np.zeros(1, int), np.zeros(count, int)
        _, examples, example_of_place = np.unique(shapes, return_index=True, return_inverse=True)
        return examples, example_of_place


def _of_part_towards_mean(whole: Covariance, part: PointModel) -> Covariance:
    return whole.of_part(part).towards_mean()


def _uncorrelated(pairs: Pairs) -> Array:
    return np.zeros(np.broadcast(*pairs.ends(0)).shape)
