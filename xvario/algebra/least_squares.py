"""Generalised least squares, for a design whose columns may depend on each other.

For values z with the covariance C and the design F (Aitken 1936),

    β = (FᵀC⁻¹F)⁻¹ FᵀC⁻¹z,   with the covariance (FᵀC⁻¹F)⁻¹.

Once z and F are whitened, this is ordinary least squares, which `LeastSquares` solves. A caller
that can apply C⁻¹ but cannot whiten forms FᵀC⁻¹F, and starts from `Information`.

Where columns depend on each other the inverse is a pseudo-inverse. A combination of coefficients
is then estimable only if it has no part in the null space of F.

Every array may have leading axes, over a stack of separate problems.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from xvario.runtime.types import Array

# A direction of a matrix counts as absent if it is smaller than this, relative to the largest.
# Rounding leaves about 1e-16, so a direction that is kept still has five digits.
DEPENDENT = 1e-11

# A combination is estimable if its part in the null space is at most this share of its size.
ESTIMABLE = 1e-6


@dataclass(frozen=True, eq=False, kw_only=True)
class Information:
    """Holds FᵀC⁻¹F, split into the directions that the data determine and those they leave open."""

    root: Array  # (direction, term): H, with HᵀH the pseudo-inverse; open directions are zero
    null: Array  # (direction, term): the open directions; the others are zero

    @classmethod
    def of(cls, matrix: Array, variance: float) -> Self:
        """Split FᵀC⁻¹F, where F has entries of about 1 and C of about `variance`.

        That scale tells a matrix that holds nothing but rounding error from a small one.
        """
        if not matrix.shape[-1]:
            return cls(root=matrix, null=matrix)
        levels, axes = np.linalg.eigh(matrix)
        is_determined = (levels > DEPENDENT * levels[..., -1:]) & (levels * variance > DEPENDENT**2)
        lengths = np.sqrt(np.where(is_determined, levels, np.inf))
        directions = axes.swapaxes(-1, -2)
        return cls(
            root=directions / lengths[..., None],
            null=np.where(is_determined[..., None], 0.0, directions),
        )

    def take(self, problems: Array) -> "Information":
        """Select problems from the stack."""
        return Information(root=self.root[problems], null=self.null[problems])

    def covariance(self) -> Array:
        """Return (FᵀC⁻¹F)⁻¹ over (term, term)."""
        return self.root.swapaxes(-1, -2) @ self.root

    def coefficients(self, moments: Array) -> Array:
        """Return β over (term, column), from FᵀC⁻¹z over the same."""
        return self.root.swapaxes(-1, -2) @ (self.root @ moments)

    def leaves_open(self, combinations: Array) -> Array:
        """Tell which combinations (term, column), with entries of about 1, are not estimable."""
        slack = ESTIMABLE * (1 + np.abs(combinations).max(axis=-2, initial=0.0))
        return np.abs(self.null @ combinations).max(axis=-2, initial=0.0) > slack


@dataclass(frozen=True, eq=False, kw_only=True)
class LeastSquares:
    """Holds the singular value decomposition of a whitened design, to fit any values with it.

    Columns are scaled to unit length first, so that their units do not decide the rank.
    Values are whitened like the design, and run over (site, column).
    """

    basis: Array  # (site, direction): orthonormal, spanning the design; open directions are zero
    sizes: Array  # (term,): the length of each column
    scaled: Information  # of the columns at unit length
    log_determinant: Array  # log |FᵀC⁻¹F|, over the directions that are determined

    @classmethod
    def of(cls, design: Array) -> Self:
        """Decompose a whitened design over (site, term). With C = I, any design is whitened."""
        sites, terms = design.shape[-2:]
        sizes = np.linalg.norm(design, axis=-2)
        sizes[sizes == 0] = 1.0
        unit_columns = design / sizes[..., None, :]
        if sites < terms:  # rows of zeros make the decomposition list every open direction
            padding = np.zeros((*design.shape[:-2], terms - sites, terms))
            unit_columns = np.concatenate([unit_columns, padding], axis=-2)
        basis, lengths, directions = np.linalg.svd(unit_columns, full_matrices=False)
        is_determined = lengths > DEPENDENT * lengths[..., :1]
        scaled = Information(
            root=directions / np.where(is_determined, lengths, np.inf)[..., None],
            null=np.where(is_determined[..., None], 0.0, directions),
        )
        log_lengths = np.log(np.where(is_determined, lengths, 1.0)) + np.log(sizes)
        return cls(
            basis=np.where(is_determined[..., None, :], basis[..., :sites, :], 0.0),
            sizes=sizes,
            scaled=scaled,
            log_determinant=2 * log_lengths.sum(axis=-1),
        )

    @property
    def rank(self) -> Array:
        """Count the directions that are determined."""
        return self.scaled.root.any(axis=-1).sum(axis=-1)

    @property
    def root(self) -> Array:
        """Return H over (direction, term), such that HᵀH is the covariance of β."""
        return self.scaled.root / self.sizes[..., None, :]

    def covariance(self) -> Array:
        """Return the covariance of β, (FᵀC⁻¹F)⁻¹, over (term, term)."""
        return self.root.swapaxes(-1, -2) @ self.root

    def coefficients(self, values: Array) -> Array:
        """Return β over (term, column)."""
        return self.root.swapaxes(-1, -2) @ (self.basis.swapaxes(-1, -2) @ values)

    def residuals(self, values: Array) -> Array:
        """Return the whitened z - Fβ."""
        return values - self.basis @ (self.basis.swapaxes(-1, -2) @ values)

    def leaves_open(self, combinations: Array) -> Array:
        """Tell which combinations of the coefficients, over (term, column), are not estimable."""
        scaled = combinations / self.sizes[..., None]
        lengths = np.linalg.norm(scaled, axis=-2, keepdims=True)
        return self.scaled.leaves_open(scaled / np.where(lengths > 0, lengths, 1.0))
