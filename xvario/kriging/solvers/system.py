"""The kriging system, on plain arrays.

Every variant is this one system: variants differ in their drift columns, in the diagonal, and
in the covariances that `System` supplies.
"""

from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from xvario.geometry.separation import Pairs, Space
from xvario.runtime.types import Array

# A system is regularised if the mean eigenvalue of its inverse, in units of the variance,
# exceeds ILL_CONDITIONED: JITTER times the variance is added to the diagonal.
ILL_CONDITIONED = 1e11
JITTER = 1e-10

# Relative to the variance: rounding error, and the most that it can make a variance negative.
NEGLIGIBLE = 1e-13
NEGATIVE = -1e-7

# A drift column that keeps less of its weight than this depends on the others. That is harmless
# if the target's drift agrees with the dependence to within ESTIMABLE.
DEPENDENT = 1e-11
ESTIMABLE = 1e-6


class Status(IntEnum):
    """Only SUCCESS and REGULARIZED come with a value."""

    SUCCESS = 0
    MASKED = 1
    TOO_FEW_OBSERVATIONS = 2
    MISSING_TARGET_INPUT = 3
    DRIFT_UNDETERMINED = 4
    NOT_POSITIVE_DEFINITE = 5
    NEGATIVE_VARIANCE = 6
    NO_MODEL = 7
    REGULARIZED = 8


class Covariance(Protocol):
    """For an unbounded model, the semivariance with its sign changed and any constant added."""

    def __call__(self, pairs: Pairs) -> Array: ...


@dataclass(frozen=True, eq=False)
class Observations:
    """Distinct sites. `drift` and `errors` have one row for all steps, or one for each."""

    points: Array  # (site, column)
    values: Array  # (step, site)
    drift: Array  # (step, term, site)
    errors: Array  # (step, site)
    labels: Array | None = None  # a target is not kriged from sites with its own label
    kinds: Array | None = None  # the variable, in cokriging
    cache: Any = None  # a factor or a search index that suits these sites

    def at_steps(self, steps: Array | slice) -> Self:
        drift, errors = _rows(self.drift, steps), _rows(self.errors, steps)
        return replace(self, values=self.values[steps], drift=drift, errors=errors)

    def at_sites(self, sites: Array) -> Self:
        if len(sites) == len(self.points):
            return self
        columns = (array.take(sites, axis=-1) for array in (self.values, self.drift, self.errors))
        tags = (None if array is None else array[sites] for array in (self.labels, self.kinds))
        return type(self)(self.points[sites], *columns, *tags)


@dataclass(frozen=True, eq=False)
class Targets:
    points: Array  # (target, column)
    support: Array  # (point of the block, target, column)
    prior: Array  # the variance of what is predicted
    drift: Array  # (step, term, target)
    labels: Array | None = None
    windows: Array | None = None  # (target, lower or upper): the times that may be used

    def at_steps(self, steps: Array | slice) -> Self:
        return replace(self, drift=_rows(self.drift, steps))

    def take(self, rows: Array | slice) -> Self:
        tags = (None if array is None else array[rows] for array in (self.labels, self.windows))
        return type(self)(
            self.points[rows], self.support[:, rows], self.prior[rows], self.drift[..., rows], *tags
        )


def _rows(array: Array, steps: Array | slice) -> Array:
    return array if len(array) == 1 else array[steps]


@dataclass(frozen=True, eq=False)
class System:
    """`among` holds between observations, and `towards` from them to a target."""

    space: Space
    among: Covariance
    towards: Covariance
    is_intrinsic: bool = False

    def to_targets(
        self, points: Array, support: Array, index: tuple[Array, Array] | None = None
    ) -> Array:
        total = self.towards(Pairs(self.space, points, support[0], index))
        for part in support[1:]:
            total += self.towards(Pairs(self.space, points, part, index))
        return total if len(support) == 1 else total / len(support)


class Estimates(NamedTuple):
    """Arrays over (step, target). One that is not wanted has no rows."""

    prediction: Array
    variance: Array
    status: Array
    lagrange: Array  # the multipliers times the target's drift, which lognormal kriging needs
    neighbors: Array

    @classmethod
    def empty(
        cls, steps: int, targets: int, wanted: tuple[str, ...], status: Status
    ) -> "Estimates":
        def filled(name: str, value: float) -> Array:
            return np.full((steps * (name in wanted), targets), value, OUTPUT_TYPES[name])

        return cls(*map(filled, cls._fields, (np.nan, np.nan, status, np.nan, 0)))

    @property
    def wanted(self) -> tuple[str, ...]:
        return tuple(name for name, array in zip(self._fields, self, strict=True) if len(array))

    def like(self, steps: int, targets: int) -> "Estimates":
        return self.empty(steps, targets, self.wanted, Status.TOO_FEW_OBSERVATIONS)

    def put(self, steps: Array, targets: Array | slice, found: "Estimates") -> None:
        index = (steps, targets) if isinstance(targets, slice) else np.ix_(steps, targets)
        for array, part in zip(self, found, strict=True):
            if len(array):
                array[index] = part

    def fail(self, where: Array, status: Status) -> None:
        if where.any():
            np.copyto(self.status, status, where=where, casting="unsafe")
            for array in (self.prediction, self.variance, self.lagrange):
                if len(array):
                    np.copyto(array, np.nan, where=where)


OUTPUT_TYPES = dict(zip(Estimates._fields, ("f8", "f8", "u1", "f8", "i4"), strict=True))


def group_rows(rows: Array) -> list[Array]:
    """The indices of the rows that are equal, group by group."""
    groups: dict[bytes, list[int]] = {}
    for index, row in enumerate(np.packbits(rows, axis=1) if rows.dtype == bool else rows):
        groups.setdefault(row.tobytes(), []).append(index)
    return [np.array(group) for group in groups.values()]
