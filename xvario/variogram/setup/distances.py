"""What the pair distances look like, learnt from the coordinates in bounded memory."""

import contextlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from xvario.geometry.metric import DistanceMetric, MetricLike
from xvario.geometry.space import Ranges
from xvario.inputs.coordinates import Locations
from xvario.inputs.extent import coordinate_ranges, sample_coordinates
from xvario.runtime.chunks import is_lazy
from xvario.runtime.types import Array

# Up to this many locations, rules see every distance; beyond, those of a seeded sample.
EXACT_LOCATIONS = 3000

_ENOUGH_PAIRS = 200_000  # to place bin edges by
_LARGEST_SAMPLE = 2_000_000


@dataclass(eq=False)
class Distances:
    """Answers questions about the distances between locations, under the metric `rule`."""

    locations: Locations
    rule: MetricLike = None
    sampled: int | None = None  # the size of the largest sample that decided anything

    def _sample(self, size: int) -> tuple[Array, Array]:
        """Draw up to `size` locations, and return their flat positions and embedded points."""
        positions, coordinates = sample_coordinates(self.locations, size)
        return positions, self.locations.space.embed(coordinates)

    @cached_property
    def points(self) -> Array:
        """Give all locations as embedded points, or a sample of them if they are many."""
        return self._sample(EXACT_LOCATIONS)[1]

    @cached_property
    def ranges(self) -> Ranges:
        return coordinate_ranges(self.locations)

    @cached_property
    def metric(self) -> DistanceMetric | None:
        return DistanceMetric.calibrated(self.rule, self.points) if self.rule else None

    def _note(self, size: int) -> None:
        """Record that a sample of this size decided something, unless it held all locations."""
        if size < self.locations.count:
            self.sampled = max(self.sampled or 0, size)

    def _all(self, points: Array) -> Array:
        """Measure every pair of these points."""
        if self.metric:
            return self.metric.between(points, points)[np.triu_indices(len(points), 1)]
        return self.locations.space.to_lag(scipy.spatial.distance.pdist(points))

    def everything(self) -> Array:
        """Measure every pair of `points`."""
        self._note(EXACT_LOCATIONS)
        return self._all(self.points)

    def diagonal(self) -> float:
        """Measure the extent's diagonal; under another metric, the largest distance."""
        return self.largest() if self.metric else self.locations.space.diagonal(self.ranges)

    def largest(self) -> float:
        """Find the largest distance. Of many points on a plane, only the outermost are paired."""
        locations = self.locations
        if locations.space.radius or self.metric or locations.count <= EXACT_LOCATIONS:
            return float(self.everything().max())
        if locations.is_rectilinear or locations.space.ndim == 1:
            return self.diagonal()
        points = self._sample(_LARGEST_SAMPLE)[1]
        self._note(_LARGEST_SAMPLE)
        if locations.space.ndim <= 3:
            with contextlib.suppress(scipy.spatial.QhullError):
                points = points[scipy.spatial.ConvexHull(points).vertices]
        outermost = np.argsort(-np.linalg.norm(points - points.mean(axis=0), axis=1))
        extremes = np.r_[outermost[:EXACT_LOCATIONS], points.argmin(axis=0), points.argmax(axis=0)]
        return float(self._all(points[extremes]).max())

    def within(self, max_lag: float) -> tuple[Array, Array]:
        """Return distances up to `max_lag`, and the flat positions of each pair's two ends.

        The sample of locations grows until it holds enough such pairs.
        """
        space = self.locations.space
        size = EXACT_LOCATIONS
        while True:
            positions, points = self._sample(size)
            if self.metric:
                ends = np.column_stack(np.triu_indices(len(points), 1))
                lags = self._all(points)
                break
            reach = space.to_chord(max_lag) * (1 + 1e-12)
            ends = scipy.spatial.KDTree(points).query_pairs(reach, output_type="ndarray")
            lags = space.to_lag(np.linalg.norm(points[ends[:, 0]] - points[ends[:, 1]], axis=1))
            if len(ends) >= _ENOUGH_PAIRS or size >= min(self.locations.count, _LARGEST_SAMPLE):
                break
            size = min(4 * size, _LARGEST_SAMPLE)
        self._note(size)
        near = lags <= max_lag * (1 + 1e-12)
        return lags[near], positions[ends[near]]

    def smallest_if_beyond(self, max_lag: float) -> float | None:
        """Return the smallest distance if it exceeds `max_lag`, and that is cheap to know."""
        locations = self.locations
        space = locations.space
        if locations.is_rectilinear and not space.radius and not self.metric:
            steps = [np.diff(np.sort(axis.values.astype(float))) for axis in locations.coordinates]
            smallest = np.fmin.reduce(np.concatenate(steps), initial=np.inf)
        elif self.metric:
            smallest = self._all(self.points).min() if locations.count <= EXACT_LOCATIONS else 0.0
        elif (
            space.to_lag(np.linalg.norm(np.diff(self.points, axis=0), axis=1).min()) <= max_lag
            or locations.count > _LARGEST_SAMPLE
            or is_lazy(*locations.coordinates)
        ):
            return None
        else:
            points = self._sample(locations.count)[1]
            smallest = space.to_lag(scipy.spatial.KDTree(points).query(points, 2)[0][:, 1].min())
        return float(smallest) if smallest > max_lag else None
