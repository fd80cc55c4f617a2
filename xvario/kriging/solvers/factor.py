"""The covariance of all observations, factorised once and regularised if it has to be."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from xvario.algebra.cholesky import Cholesky
from xvario.kriging.solvers.system import ILL_CONDITIONED, JITTER, Status
from xvario.models.covariance import Covariance
from xvario.runtime.triangular import multiply_lower
from xvario.runtime.types import Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Factor:
    """Holds the inverse of the Cholesky factor as `root`, so that C⁻¹ = rootᵀ root.

    An unbounded model has no covariance. Subtracting `shift` from rows and columns turns it into
    that of increments, which is positive definite and gives the same unbiased predictor.
    """

    root: Array
    errors: Array  # (site,): the error variances that are part of C
    shift: Array | None
    scale: float  # the largest variance, to which tolerances refer
    conditioning: float  # the mean eigenvalue of C⁻¹, in units of the scale
    status: Status

    @classmethod
    def of(cls, covariance: Covariance, points: Array, errors: Array) -> Self:
        """Factorise C + E. If that fails or is ill-conditioned, try once more with jitter."""
        for jitter in (0.0, JITTER):
            matrix = covariance.lower_triangle(points)
            shift = _shift_to_increments(matrix) if covariance.is_intrinsic else None
            scale = float(matrix.diagonal().max())
            matrix[np.diag_indices(len(points))] += errors + jitter * scale
            cholesky = Cholesky.attempt(matrix, overwrite=True)
            if cholesky is None:
                continue
            root = cholesky.inverse_root(overwrite=True)
            conditioning = float(np.vdot(root, root)) * scale / len(points)
            if jitter or conditioning <= ILL_CONDITIONED:
                status = Status.REGULARIZED if jitter else Status.SUCCESS
                break
        else:
            root = np.empty((0, 0))
            conditioning = np.inf
            status = Status.NOT_POSITIVE_DEFINITE
        return cls(
            root=root,
            errors=errors,
            shift=shift,
            scale=scale,
            conditioning=conditioning,
            status=status,
        )

    def __sizeof__(self) -> int:
        return self.root.nbytes

    def whiten(self, columns: Array) -> Array:
        """Return ``root @ columns``. It may overwrite the columns."""
        return multiply_lower(self.root, columns)

    def unwhiten(self, columns: Array) -> Array:
        """Return ``root.T @ columns``. It may overwrite the columns."""
        return multiply_lower(self.root, columns, transpose=True)

    def solve(self, columns: Array) -> Array:
        """Return C⁻¹ columns."""
        return self.unwhiten(self.whiten(columns.copy()))

    def correction_for(self, missing: Array) -> Array:
        """Return G, such that GᵀG is the inverse of C⁻¹'s block at the `missing` sites."""
        columns = self.root[missing[0] :, missing]  # the rows above are zero
        return Cholesky.of(columns.T @ columns).inverse_root()


def _shift_to_increments(matrix: Array) -> Array:
    """Turn -γ, in place, into the covariance of increments from the first site, plus a constant.

    The constant keeps the first site's own variance positive. Returns what was taken off each
    row and each column.
    """
    from_first = matrix[:, 0].copy()
    constant = np.ptp(from_first) or 1.0
    shift = from_first - (from_first[0] + constant) / 2
    matrix -= shift[:, None]
    matrix -= shift
    return shift


def squared_norms(columns: Array) -> Array:
    """Return the sum of squares down each column, for stacks of matrices too."""
    return np.einsum("...nm,...nm->...m", columns, columns)
