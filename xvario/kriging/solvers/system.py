"""The kriging system, on plain arrays.

The prediction at a target is λᵀz, the combination of the observations z that is unbiased and has
the least error variance (Chilès and Delfiner 2012). Its weights solve

    ⎡ C + E   F ⎤ ⎡ λ ⎤   ⎡ c ⎤
    ⎣ Fᵀ      0 ⎦ ⎣ μ ⎦ = ⎣ f ⎦,   and its variance is  c₀ - λᵀc - μᵀf.

    C, c, c₀   covariances among the sites, from them to the target, and of the target itself
    E          the variances of the measurement errors, on the diagonal
    F, f       the drift's columns at the sites and at the target
    μ          Lagrange multipliers, one for each column

Every variant is this system. Simple kriging has no F, ordinary kriging a column of ones, and
universal kriging more columns. Blocks, time and cokriging change only the `Covariance`.

A site is a distinct place with observations, and a step one index of the dimensions that are not
kriged across. The cases of `solver.Solver` differ in how they share work between targets and
steps.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import NamedTuple, Self

import numpy as np

from xvario.geometry.support import WeightedPoints
from xvario.models.covariance import Covariance
from xvario.runtime.types import Array

# A system is regularised if the mean eigenvalue of its inverse, in units of the variance,
# exceeds ILL_CONDITIONED: JITTER times the variance is added to the diagonal.
ILL_CONDITIONED = 1e11
JITTER = 1e-10

# Relative to the variance: rounding error, and the most that it can make a variance negative.
NEGLIGIBLE = 1e-13
NEGATIVE = -1e-7


class Status(IntEnum):
    """Says how a target fared. Only SUCCESS, and those from REGULARIZED on, come with a value."""

    SUCCESS = 0
    MASKED = 1
    TOO_FEW_OBSERVATIONS = 2
    MISSING_TARGET_INPUT = 3
    DRIFT_UNDETERMINED = 4
    NOT_POSITIVE_DEFINITE = 5
    NEGATIVE_VARIANCE = 6
    NO_MODEL = 7
    REGULARIZED = 8
    OVERFLOW = 9
    DRIFT_LEFT_OUT = 10


@dataclass(frozen=True, eq=False, kw_only=True)
class Observations:
    """Holds z, F and E. `drift` and `errors` have one row for all steps, or one for each."""

    points: Array  # (site, column)
    values: Array  # (step, site); NaN is a gap
    drift: Array  # (step, term, site)
    errors: Array  # (step, site)
    folds: Array | None = None  # (site,): a target is not kriged from its own fold
    variables: Array | None = None  # (site,): which variable, in cokriging
    positions: Array | None = None  # (site,): where in the flattened input it first occurs

    def at_steps(self, steps: Array | slice) -> Self:
        return replace(
            self,
            values=self.values[steps],
            drift=_at_steps(self.drift, steps),
            errors=_at_steps(self.errors, steps),
        )

    def at_sites(self, sites: Array) -> Self:
        """Select sites, whose indices must rise."""
        if len(sites) == len(self.points):
            return self
        selected = {
            name: array.take(sites, axis=0 if name == "points" else -1)
            for name, array in vars(self).items()
            if array is not None
        }
        return replace(self, **selected)

    def ever_observed(self) -> Self:
        """Drop the sites that have no value in any step."""
        return self.at_sites(np.flatnonzero(~np.isnan(self.values).all(axis=0)))


@dataclass(frozen=True, eq=False, kw_only=True)
class TargetPlaces:
    """Holds f and c₀, and the places that c leads to. Neighbours are sought about `points`."""

    points: Array  # (target, column)
    support: WeightedPoints
    prior: Array  # (target,): c₀
    drift: Array  # (step, term, target)
    folds: Array | None = None  # (target,)
    windows: Array | None = None  # (target, lower or upper): the times that may be used
    secondary: Array | None = None  # (step, target): w of `collocated`
    correlation: Array | None = None  # (step, target): r of `collocated`

    def at_steps(self, steps: Array | slice) -> Self:
        return replace(
            self,
            drift=_at_steps(self.drift, steps),
            secondary=None if self.secondary is None else _at_steps(self.secondary, steps),
            correlation=None if self.correlation is None else _at_steps(self.correlation, steps),
        )

    def take(self, rows: Array | slice) -> "TargetPlaces":
        """Select targets."""
        return TargetPlaces(
            points=self.points[rows],
            support=self.support.take(rows),
            prior=self.prior[rows],
            drift=self.drift[..., rows],
            folds=None if self.folds is None else self.folds[rows],
            windows=None if self.windows is None else self.windows[rows],
            secondary=None if self.secondary is None else self.secondary[:, rows],
            correlation=None if self.correlation is None else self.correlation[:, rows],
        )


def _at_steps(array: Array, steps: Array | slice) -> Array:
    """Select steps from an array, unless it has one row that serves them all."""
    return array if len(array) == 1 else array[steps]


OUTPUT_TYPES = {
    "prediction": "f8",
    "variance": "f8",
    "status": "u1",
    "lagrange": "f8",
    "neighbors": "i4",
}


class Estimates(NamedTuple):
    """Holds the results over (step, target). An array that is not wanted has no rows."""

    prediction: Array
    variance: Array
    status: Array
    lagrange: Array  # -μᵀf, which lognormal kriging needs
    neighbors: Array

    @classmethod
    def empty(cls, steps: int, targets: int, wanted: Collection[str]) -> "Estimates":
        """Allocate the `wanted` arrays. Until it is solved, a target has too few observations."""

        def filled(name: str, value: float) -> Array:
            rows = steps if name in wanted else 0
            return np.full((rows, targets), value, OUTPUT_TYPES[name])

        return cls(
            prediction=filled("prediction", np.nan),
            variance=filled("variance", np.nan),
            status=filled("status", Status.TOO_FEW_OBSERVATIONS),
            lagrange=filled("lagrange", np.nan),
            neighbors=filled("neighbors", 0),
        )

    def like(self, steps: int, targets: int) -> "Estimates":
        """Allocate the same arrays in another size."""
        wanted = [name for name, array in self._asdict().items() if len(array)]
        return self.empty(steps, targets, wanted)

    def put(self, steps: Array, targets: Array | slice, part: "Estimates") -> None:
        """Copy in the estimates of some steps at some targets."""
        cells = (steps, targets) if isinstance(targets, slice) else np.ix_(steps, targets)
        for array, values in zip(self, part, strict=True):
            if len(array):
                array[cells] = values

    def fail(self, where: Array, status: Status) -> None:
        """Set a status that comes without a value, wherever a mask is true."""
        if not where.any():
            return
        np.copyto(self.status, status, where=where, casting="unsafe")
        for array in (self.prediction, self.variance, self.lagrange):
            if len(array):
                np.copyto(array, np.nan, where=where)


class StepModel(NamedTuple):
    """Names the steps that share their covariances and their measurement errors."""

    steps: Array
    covariance: Covariance
    prior: Array  # (target,): c₀


def group_rows(rows: Array) -> list[Array]:
    """List the indices of the rows that are equal, group by group."""
    if rows.dtype == bool:
        rows = np.packbits(rows, axis=1)
    groups: dict[bytes, list[int]] = {}
    for index, row in enumerate(rows):
        groups.setdefault(row.tobytes(), []).append(index)
    return [np.array(group) for group in groups.values()]
