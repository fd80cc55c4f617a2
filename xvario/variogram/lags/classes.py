"""Which class a pair of points belongs to. Every engine obeys this one rule.

A class is a time lag, a vertical lag, a direction and a bin of distance. Bins are compared as
squared chords, so no root is taken to place a pair. A direction is a cone about an axis, cut off by
a band.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xvario.geometry.boxes import box_gaps
from xvario.geometry.metric import DistanceMetric
from xvario.geometry.space import Space
from xvario.runtime.types import Array
from xvario.variogram.lags.classifying import (
    BAND_SQUARED,
    LOOKUP_SIZE,
    ClassRule,
    PairList,
    classify_by_lag,
    classify_in_general,
)
from xvario.variogram.lags.directions import Direction, unit_vector

_ROUNDING_MARGIN = 1e-9  # relative; so that a pair on a limit is not lost to rounding


@dataclass(frozen=True, eq=False, kw_only=True)
class PairClasses:
    """Classes over (time lag, direction, bin); or, with `half_cells`, the cells of a map.

    `limits` are the bin edges, shifted so that distances within rounding error of one fall on
    its closed side. Points may have further columns: a height if there are `heights`, and then
    a time if there are `durations`, both scaled to be comparable with distance. Otherwise lags
    in time come from links between steps; and if `links_levels`, those steps are levels.
    """

    space: Space
    limits: Array
    tolerance: float
    slack: float = 0.0
    directions: Sequence[Direction] = ()
    time_classes: int = 1
    durations: Array | None = None
    time_scale: float = 1.0
    heights: Array | None = None
    height_scale: float = 1.0
    links_levels: bool = False
    cell: float = 0.0
    half_cells: int = 0
    metric: DistanceMetric | None = None

    @property
    def shape(self) -> tuple[int, int, int]:
        """Count the time lags, the vertical lags times the directions, and the bins."""
        if self.cell:  # a pair lies in two opposite cells, and is stored in the first
            return self.time_classes, 1, (2 * self.half_cells + 1) ** 2 // 2 + 1
        levels = 1 if self.heights is None else len(self.heights)
        return self.time_classes, levels * max(len(self.directions), 1), len(self.limits) - 1

    @property
    def is_plain(self) -> bool:
        """Tell whether a pair's class within a link follows from its offset in space."""
        return self.metric is None and self.durations is None and self.heights is None

    @cached_property
    def is_by_lag(self) -> bool:
        """Tell whether a pair's class within a link follows from its distance alone."""
        rule = self.rule
        return not (len(rule.cones) or rule.cell or len(rule.durations) or len(rule.heights))

    @property
    def per_time_class(self) -> int:
        return self.shape[1] * self.shape[2]

    @property
    def size(self) -> int:
        return self.time_classes * self.per_time_class

    @cached_property
    def reach(self) -> float:
        """Give the longest chord of any pair. Under another metric there is no such bound."""
        return np.inf if self.metric else float(np.sqrt(self.rule.limits[-1]))

    @cached_property
    def rule(self) -> ClassRule:
        """Translate the classes into the plain numbers that kernels read."""
        chords = np.where(self.limits < 0, -1.0, self.space.to_chord(self.limits))
        half_way_round = np.pi * (self.space.radius or np.inf)
        chords[self.limits >= half_way_round] *= 1 + 1e-12  # so that antipodes are included
        slice_starts = np.linspace(0, chords[-1], LOOKUP_SIZE + 1)
        # One bin too early, in case of rounding: the kernels only search upwards.
        lookup = np.clip(np.searchsorted(chords, slice_starts) - 2, 0, None)
        cones = [self._cone(direction) for direction in self.directions]
        durations = np.empty((0, 2)) if self.durations is None else self.durations
        heights = np.empty((0, 2)) if self.heights is None else self.heights
        return ClassRule(
            ndim=self.space.ndim,
            radius=self.space.radius,
            zero=self.tolerance**2,
            limits=chords * np.abs(chords),  # squared, but a negative limit stays so
            lookup=lookup,
            cones=np.array(cones, dtype=np.float64).reshape(-1, BAND_SQUARED + 1),
            cell=self.cell * (1 + self.slack + _ROUNDING_MARGIN),
            half_cells=self.half_cells,
            durations=durations * self.time_scale,
            heights=heights * self.height_scale,
        )

    def _cone(self, direction: Direction) -> list[Array | float]:
        """Make a row of `ClassRule.cones`, widened a little so that pairs on its rim count."""
        sine_squared = np.sin(np.radians(direction.tolerance)) ** 2
        sine_squared *= 1 + 4 * self.slack + _ROUNDING_MARGIN
        sine_squared += 1e-14  # for a tolerance of 0
        band = np.inf
        if direction.bandwidth:
            band = self.space.to_chord(direction.bandwidth) * (1 + self.slack + _ROUNDING_MARGIN)
        return [*unit_vector(direction.azimuth, direction.dip), sine_squared, band**2]

    def within_reach(self, first: Array, second: Array) -> Array:
        """Tell whether two boxes, or arrays of boxes that broadcast, could hold a pair."""
        with np.errstate(invalid="ignore"):
            gaps = box_gaps(first, second)
        apart = np.linalg.norm(gaps[..., : self.space.ndim], axis=-1)
        near = (apart <= self.reach * (1 + _ROUNDING_MARGIN)) & np.isfinite(apart)
        return near & (gaps[..., self.space.ndim :] <= self.own_reaches).all(axis=-1)

    @cached_property
    def own_reaches(self) -> Array:
        """Give the longest lag along each further column of the points: height, then time."""
        intervals = (self.rule.heights, self.rule.durations)
        return np.array([limits.max() for limits in intervals if len(limits)])

    def own_lags(self, tails: Array, heads: Array, pairs: PairList) -> Array:
        """Measure the pairs over (duration or height, pair), in the data's units.

        There are no rows if the points carry neither their own times nor their own heights.
        """
        if not len(self.own_reaches):
            return np.zeros((0, len(pairs.kind)))

        def lags_along(column: int) -> Array:
            return np.abs(heads[pairs.head, column] - tails[pairs.tail, column])

        lags = np.zeros((2, len(pairs.kind)))
        if self.durations is not None:
            lags[0] = lags_along(-1) / self.time_scale
        if self.heights is not None:
            lags[1] = lags_along(self.space.ndim) / self.height_scale
        return lags

    def classify(self, tails: Array, heads: Array, triangular: bool = False) -> PairList:
        """List the pairs that are in any class; if `triangular`, those whose head is a later row.

        The points are over (point, column). A pair is listed once for each direction that it is in.
        """
        capacity = len(tails) * len(heads) * max(len(self.directions), 1)
        pairs = PairList(
            tail=np.empty(capacity, np.int32),
            head=np.empty(capacity, np.int32),
            kind=np.empty(capacity, np.int32),
            distance=np.empty(capacity),
            sign=np.empty(capacity, np.int8),
        )
        given = np.empty((0, 0))
        if self.metric:
            ndim = self.space.ndim
            given = self.metric.between(tails[:, :ndim], heads[:, :ndim]) ** 2
        rule = self.rule
        list_pairs = classify_by_lag if self.is_by_lag else classify_in_general
        count = list_pairs(rule, tails, heads.T, given, triangular, np.empty(len(heads)), pairs)
        return PairList(*(column[:count] for column in pairs))
