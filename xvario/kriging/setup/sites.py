"""The observations' places as rows of points, and which of them coincide."""

from typing import NamedTuple, Self

import numpy as np

from xvario.geometry.duplicates import first_occurrences
from xvario.geometry.embedding import Embedding
from xvario.inputs.coordinates import Locations
from xvario.runtime.types import Array


class Sites(NamedTuple):
    """There is one row for each of the flattened locations."""

    points: Array  # (row, column); NaN where a location has no coordinates
    leaders: Array  # (row,): the first row at the same place

    @classmethod
    def of(cls, locations: Locations, embedding: Embedding) -> Self:
        sizes = locations.sizes
        axes = [axis.set_dims(sizes).values for axis in locations.coordinates]
        points = embedding.rows(axes, tuple(sizes.values()))
        leaders = np.arange(len(points))
        placed = np.flatnonzero(~np.isnan(points).any(axis=1))
        leaders[placed] = placed[first_occurrences(points[placed], embedding.ruler.tolerance)]
        return cls(points, leaders)
