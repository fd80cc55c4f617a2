"""The exact likelihood of steps that have the same sites, but each its own gaps.

One factor C = L Lᵀ of all sites serves every step. With Q = C⁻¹, and m the sites that a step lacks,
the covariance of its other sites p has

    log |Cₚₚ| = log |C| + log |Qₘₘ|,    zₚᵀ Cₚₚ⁻¹ zₚ = |L⁻¹ z|²,

where z holds the simple kriging predictions -Qₘₘ⁻¹ Qₘₚ zₚ in the gaps. A step then costs the cube
of its gaps, and not of its sites. The predictions minimise |L⁻¹ z|, so rounding hardly counts.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from xvario.algebra.cholesky import Cholesky
from xvario.fitting.areal import DistanceTable
from xvario.geometry.footprints import Footprints
from xvario.geometry.separation import Ruler
from xvario.kriging.solvers.system import Observations
from xvario.models.base import Model
from xvario.models.covariance import Covariance
from xvario.runtime.triangular import multiply_lower
from xvario.runtime.types import Array

_LEAST_COVERAGE = 0.5  # with a smaller share of the sites, a step's own factor is the cheaper
_FEWEST_SHARING = 4  # steps, which repay inverting the factor
_MOST_CONDITIONING = 1e6  # beyond it, differences of the likelihood would lose too many digits
_STEPS_AT_ONCE = 256


class Whitened(NamedTuple):
    """Holds rows whose products are those under C⁻¹, and log |C|. Both are NaN if C is singular."""

    rows: Array
    log_determinant: float


class PresentRows(NamedTuple):
    """Holds `rows` (row, site) at some `sites` of a network, whose indices rise."""

    sites: Array
    rows: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class SharedSites:
    """Holds sites whose covariance matrix is evaluated whole."""

    ruler: Ruler
    points: Array
    errors: Array
    footprints: Footprints | None
    distances: DistanceTable | None

    @classmethod
    def of(cls, ruler: Ruler, observed: Observations, footprints: Footprints | None) -> Self:
        distances = None
        if footprints is not None:
            distances = DistanceTable.of(ruler, observed.points, footprints)
        return cls(
            ruler=ruler,
            points=observed.points,
            errors=observed.errors[0],
            footprints=footprints,
            distances=distances,
        )

    def lower_triangle(self, model: Model) -> Array:
        """Compute C, with the errors. Only the lower triangle is sure to be filled."""
        if self.distances is not None and not model._anisotropies():
            matrix = self.distances.lower_triangle(model)
        else:
            covariance = Covariance.of(model, self.ruler, observed=self.footprints)
            matrix = covariance.lower_triangle(self.points)
        matrix[np.diag_indices(len(matrix))] += self.errors
        return matrix

    def whiten(self, model: Model, steps: Sequence[PresentRows]) -> Iterator[Whitened]:
        """Whiten the rows of each step under the covariance of the sites that it has."""
        matrix = self.lower_triangle(model)
        is_full = [len(step.sites) >= _LEAST_COVERAGE * len(matrix) for step in steps]
        inverse = _Inverse.attempt(matrix) if sum(is_full) >= _FEWEST_SHARING else None
        if inverse is None:
            yield from (_by_own_factor(matrix, step) for step in steps)
            return
        by_inverse = inverse.whiten(
            [step for step, full in zip(steps, is_full, strict=True) if full]
        )
        for step, full in zip(steps, is_full, strict=True):
            yield next(by_inverse) if full else _by_own_factor(matrix, step)


def submatrix(matrix: Array, sites: Array) -> Array:
    """Take the rows and columns of some sites. Their order keeps a lower triangle the lower."""
    return matrix if len(sites) == len(matrix) else matrix[sites].take(sites, axis=1)


def _by_own_factor(matrix: Array, step: PresentRows) -> Whitened:
    factor = Cholesky.attempt(submatrix(matrix, step.sites))
    if factor is None:
        return Whitened(np.full(step.rows.shape, np.nan), np.nan)
    return Whitened(factor.whiten(step.rows.T).T, factor.log_variances.sum())


class _Inverse(NamedTuple):
    root: Array  # L⁻¹
    precision: Array  # Q
    log_determinant: float  # of C

    @classmethod
    def attempt(cls, matrix: Array) -> "_Inverse | None":
        """Invert C from its lower triangle, or return None if it is ill-conditioned."""
        factor = Cholesky.attempt(matrix)
        if factor is None:
            return None
        root = factor.inverse_root()
        precision = root.T @ root
        if (precision.diagonal() * matrix.diagonal()).max() > _MOST_CONDITIONING:
            return None
        return cls(root, precision, factor.log_variances.sum())

    def whiten(self, steps: Sequence[PresentRows]) -> Iterator[Whitened]:
        for first in range(0, len(steps), _STEPS_AT_ONCE):
            yield from self._whiten_together(steps[first : first + _STEPS_AT_ONCE])

    def _whiten_together(self, steps: Sequence[PresentRows]) -> Iterator[Whitened]:
        """Fill the gaps of each step by kriging, and whiten all steps in one product."""
        stops = np.cumsum([len(step.rows) for step in steps])
        runs = [slice(stop - len(step.rows), stop) for step, stop in zip(steps, stops, strict=True)]
        filled = np.zeros((stops[-1], len(self.root)))
        for step, run in zip(steps, runs, strict=True):
            filled[run, step.sites] = step.rows
        pulls = filled @ self.precision

        log_determinants = []
        for step, run in zip(steps, runs, strict=True):
            gaps = np.delete(np.arange(len(self.root)), step.sites)
            factor = Cholesky.of(submatrix(self.precision, gaps))
            if len(gaps):
                filled[run, gaps] = -factor.solve(pulls[run, gaps].T).T
            log_determinants.append(self.log_determinant + factor.log_variances.sum())
        whitened = multiply_lower(self.root, np.ascontiguousarray(filled.T)).T
        for run, log_determinant in zip(runs, log_determinants, strict=True):
            yield Whitened(whitened[run], log_determinant)
