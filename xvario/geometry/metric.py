"""Distances other than the Euclidean and the great circle."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
import scipy

from xvario.runtime.types import Array

MetricLike: TypeAlias = str | Callable[[Array, Array], float] | None

GREAT_CIRCLE = ("great_circle", "greatcircle", "haversine")


def is_builtin(metric: MetricLike) -> bool:
    """Tell whether it is the distance of the plane or the sphere, which the kernels know."""
    return metric is None or metric in ("euclidean", *GREAT_CIRCLE)


def is_named(metric: str) -> bool:
    """Tell whether SciPy can measure with this name alone."""
    try:
        scipy.spatial.distance.cdist(np.eye(3, 2), np.eye(3, 2), metric)
    except ValueError:
        return False
    return True


@dataclass(frozen=True, eq=False)
class DistanceMetric:
    """A name from `scipy.spatial.distance`, or a function of two coordinate vectors."""

    rule: MetricLike
    options: dict[str, Array] = field(default_factory=dict)

    @classmethod
    def calibrated(cls, rule: MetricLike, points: Array) -> "DistanceMetric | None":
        """Make the metric of a rule, or None for a built-in one.

        What SciPy would estimate anew from each block of points is fixed from these `points`.
        """
        if is_builtin(rule):
            return None
        options = {}
        if rule in ("seuclidean", "se", "s"):
            options["V"] = points.var(axis=0, ddof=1)
        elif rule in ("mahalanobis", "mahal", "mah"):
            options["VI"] = np.linalg.inv(np.atleast_2d(np.cov(points.T)))
        metric = cls(rule, options)
        try:
            metric.between(points[:1], points[-1:])
        except (ValueError, TypeError) as error:
            raise ValueError(
                f"metric={rule!r} cannot be used ({error}). Give 'great_circle', a name from "
                "scipy.spatial.distance, or a function of two coordinate vectors."
            ) from error
        return metric

    @property
    def name(self) -> str:
        return str(getattr(self.rule, "__name__", self.rule))

    def between(self, first: Array, second: Array) -> Array:
        """Return the distance from each row of `first` to each row of `second`."""
        distances = scipy.spatial.distance.cdist(first, second, self.rule, **self.options)
        if not (distances >= 0).all():
            raise ValueError(f"The metric {self.name!r} gave a negative or undefined distance.")
        return distances
