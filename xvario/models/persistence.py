"""Space-time models as sums of spatial fields that remember only their present state.

Each term has the covariance weight · Cs(h) · ρ(t), where ρ is 1, a cosine or an exponential, or is
0 at every lag but 0. Such a field is Markov in time, which `kriging.solvers.markov` makes use of.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from xvario.runtime.types import Array

SpaceModel = TypeVar("SpaceModel", covariant=True)


@dataclass(frozen=True, eq=False, kw_only=True)
class MarkovTerm(Generic[SpaceModel]):
    """Holds a field that fades with the time `scale`, turns with a `period`, or `is_fresh`.

    A fresh field is new in each step. With none of the three, the field lasts.
    """

    space: SpaceModel
    weight: float = 1.0
    scale: float = np.inf
    period: float | None = None
    is_fresh: bool = False

    @property
    def fields(self) -> int:
        """Count the spatial fields that it carries from step to step. A cycle has two."""
        if self.is_fresh:
            return 0
        return 1 if self.period is None else 2

    def transition(self, lag: float) -> Array:
        """Give the matrix that takes its fields to their expected values, so much later."""
        if self.period is None:
            return np.array([[np.exp(-lag / self.scale)]])
        angle = 2 * np.pi * lag / self.period
        return np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])


def count_fields(terms: Sequence[MarkovTerm[object]]) -> int:
    """Count the spatial fields that all terms carry from step to step."""
    return sum(term.fields for term in terms)
