"""The Cholesky factor of a dense covariance matrix: C = L Lᵀ, with L lower triangular.

L⁻¹ whitens: it turns values with the covariance C into independent ones of unit variance. The
square of L's i-th diagonal entry is the variance of value i, given all values before it.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy

from xvario.runtime.triangular import factorise_lower
from xvario.runtime.types import Array

_SMALL = 160  # rows; with more, NumPy's copies take longer than the factorisation


class NotPositiveDefiniteError(np.linalg.LinAlgError):
    """Says that a matrix is not positive definite, and so has no Cholesky factor."""


@dataclass(frozen=True, eq=False)
class Cholesky:
    """Holds L as `lower`. Columns that are passed to its methods run over (site, column)."""

    lower: Array

    @classmethod
    def of(cls, matrix: Array, *, overwrite: bool = False) -> Self:
        """Factorise a matrix from its lower triangle, or raise `NotPositiveDefiniteError`."""
        factor = cls.attempt(matrix, overwrite=overwrite)
        if factor is None:
            raise NotPositiveDefiniteError("The covariance matrix is not positive definite.")
        return factor

    @classmethod
    def attempt(cls, matrix: Array, *, overwrite: bool = False) -> Self | None:
        """Factorise a matrix from its lower triangle. Return None if it is not positive definite.

        With `overwrite` the factor takes the place of the matrix, which halves the memory.
        """
        if overwrite:
            # LAPACK reads columns first, so to it the transpose is the matrix without a copy.
            upper, failed_row = scipy.linalg.lapack.dpotrf(matrix.T, overwrite_a=True)
            if failed_row:
                return None
            lower = upper.T
        elif len(matrix) > _SMALL:
            lower = factorise_lower(matrix)
            if lower is None:
                return None
        else:
            try:
                lower = np.linalg.cholesky(matrix)
            except np.linalg.LinAlgError:
                return None
        return cls(lower) if np.isfinite(lower.diagonal()).all() else None

    @property
    def variances(self) -> Array:
        """Return the variance of each value, given those before it."""
        return self.lower.diagonal() ** 2

    @property
    def log_variances(self) -> Array:
        """Return the logarithms of `variances`, whose sum is log |C|."""
        return 2 * np.log(self.lower.diagonal())

    def whiten(self, columns: Array) -> Array:
        """Return L⁻¹ columns."""
        return scipy.linalg.solve_triangular(self.lower, columns, lower=True, check_finite=False)

    def solve(self, columns: Array) -> Array:
        """Return C⁻¹ columns."""
        return scipy.linalg.solve_triangular(
            self.lower, self.whiten(columns), lower=True, trans="T", check_finite=False
        )

    def inverse_root(self, *, overwrite: bool = False) -> Array:
        """Return L⁻¹, so that C⁻¹ = rootᵀ root. With `overwrite`, this factor is used up."""
        if not len(self.lower):
            return self.lower
        return scipy.linalg.lapack.dtrtri(self.lower.T, overwrite_c=overwrite)[0].T

    def inverse(self) -> Array:
        """Return C⁻¹."""
        root = self.inverse_root()
        return root.T @ root
