"""The covariance of all observations, factorised once."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy

from xvario.geometry.separation import Pairs
from xvario.kriging.solvers.system import DEPENDENT, ILL_CONDITIONED, JITTER, Status, System
from xvario.runtime.triangular import multiply_lower
from xvario.runtime.types import Array

_ROWS_AT_ONCE = 96


def covariance_matrix(system: System, points: Array) -> Array:
    """Only the lower triangle is filled."""
    matrix = np.zeros((len(points), len(points)))
    for first in range(0, len(points), _ROWS_AT_ONCE):
        last = first + _ROWS_AT_ONCE
        matrix[first:last, :last] = system.among(
            Pairs(system.space, points[first:last], points[:last])
        )
    return matrix


@dataclass(frozen=True, eq=False)
class Factor:
    """`root` is the inverse of the Cholesky factor, so that C⁻¹ = rootᵀ root.

    An unbounded model has no covariance. Subtracting `shift` from rows and columns turns it into
    that of increments, which is positive definite and gives the same unbiased predictor.
    """

    root: Array
    errors: Array
    shift: Array | None
    scale: float
    conditioning: float
    status: Status

    @classmethod
    def of(cls, system: System, points: Array, errors: Array) -> Self:
        shift = None
        for jitter in (0.0, JITTER):
            matrix = covariance_matrix(system, points)
            if system.is_intrinsic:
                first = matrix[:, 0].copy()
                shift = first - (first[0] + (np.ptp(first) or 1.0)) / 2
                matrix -= shift[:, None]
                matrix -= shift
            scale = float(matrix.diagonal().max())
            matrix[np.diag_indices(len(points))] += errors + jitter * scale
            upper, failed = scipy.linalg.lapack.dpotrf(matrix.T, overwrite_a=True)
            if failed:
                continue
            root = scipy.linalg.lapack.dtrtri(upper, overwrite_c=True)[0].T
            conditioning = float(np.vdot(root, root)) * scale / len(points)
            if jitter or conditioning <= ILL_CONDITIONED:
                return cls(
                    root,
                    errors,
                    shift,
                    scale,
                    conditioning,
                    Status.REGULARIZED if jitter else Status.SUCCESS,
                )
        return cls(np.empty((0, 0)), errors, shift, scale, np.inf, Status.NOT_POSITIVE_DEFINITE)

    def __sizeof__(self) -> int:
        return self.root.nbytes

    def whiten(self, columns: Array) -> Array:
        """``root @ columns``, which it may overwrite."""
        return multiply_lower(self.root, columns)

    def unwhiten(self, columns: Array) -> Array:
        """``root.T @ columns``, which it may overwrite."""
        return multiply_lower(self.root, columns, transpose=True)

    def solve(self, columns: Array) -> Array:
        return self.unwhiten(self.whiten(columns.copy()))

    def without(self, missing: Array) -> Array:
        """G with GᵀG the inverse of C⁻¹'s block at these sites: the correction for losing them."""
        columns = self.root[missing[0] :, missing]
        lower = np.linalg.cholesky(columns.T @ columns)
        return scipy.linalg.lapack.dtrtri(lower.T)[0].T


def split_drift_space(information: Array, scale: float) -> tuple[Array, Array]:
    """For stacks of FᵀC⁻¹F: H with HᵀH its pseudo-inverse, and rows that span its null space."""
    if not information.shape[-1]:
        return information, information
    levels, axes = np.linalg.eigh(information)
    known = (levels > DEPENDENT * levels[:, -1:]) & (levels * scale > DEPENDENT**2)
    axes = axes.swapaxes(1, 2)
    return axes * (known / np.sqrt(np.where(known, levels, 1.0)))[..., None], axes * ~known[
        ..., None
    ]
