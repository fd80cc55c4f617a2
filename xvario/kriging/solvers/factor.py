"""The covariance of all observations, factorised once."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy

from xvario.kriging.solvers.system import DEPENDENT, ILL_CONDITIONED, JITTER, Status
from xvario.models.covariance import Covariance
from xvario.runtime.triangular import multiply_lower
from xvario.runtime.types import Array


@dataclass(frozen=True, eq=False, kw_only=True)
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
    def of(cls, covariance: Covariance, points: Array, errors: Array) -> Self:
        shift = None
        for jitter in (0.0, JITTER):
            matrix = covariance.lower_triangle(points)
            if covariance.is_intrinsic:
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
                status = Status.REGULARIZED if jitter else Status.SUCCESS
                break
        else:
            root, conditioning, status = np.empty((0, 0)), np.inf, Status.NOT_POSITIVE_DEFINITE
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
    whitener = axes * (known / np.sqrt(np.where(known, levels, 1.0)))[..., None]
    return whitener, axes * ~known[..., None]


def squared_norms(columns: Array) -> Array:
    return np.einsum("...nm,...nm->...m", columns, columns)
