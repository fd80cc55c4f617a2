"""Several variables that share their spatial structures.

Each variable is a sum of independent fields with the correlations ρₖ, so that

    Cᵢⱼ(h) = Σₖ Bₖ[i, j] ρₖ(h),

which is valid whenever each Bₖ is positive semi-definite (Wackernagel 2003).
"""

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Self

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xvario.drawing.curves import Curve
from xvario.geometry.separation import Pairs, Separation
from xvario.geometry.space import Space
from xvario.models.anisotropy import Anisotropy
from xvario.models.base import Evaluable, Model
from xvario.models.spatial import SpatialModel
from xvario.runtime.errors import listing
from xvario.runtime.types import Array, Attrs

_ROUNDING = 1e-9  # by which a matrix may miss symmetry, or an eigenvalue fall below 0
_UNIT_SILL = 1e-12  # a sill this close to 1 is left as it is, so that JSON reads back exactly


class Coregionalization(Model):
    """The linear model of coregionalisation: C(h) = Σ B ρ(h), for cokriging.

    Parameters
    ----------
    variables
        The names of the variables, in the order of the matrices' rows.
    terms
        Each correlation ρ, as a model whose sill is ignored, with its positive semi-definite
        matrix B of partial sills, each in the product of its two variables' units.

    References
    ----------
    Wackernagel (2003), Multivariate Geostatistics, 3rd edition.

    Examples
    --------
    >>> import xvario as xv
    >>> terms = {xv.Nugget(): [[0.1, 0], [0, 0.2]], xv.Spherical(range=9): [[1, 0.8], [0.8, 1]]}
    >>> xv.Coregionalization(["zinc", "lead"], terms).direct("lead")
    Spherical(range=9, psill=1, nugget=0.2)
    """

    variables: tuple[str, ...]
    terms: tuple[tuple[SpatialModel, tuple[tuple[float, ...], ...]], ...]

    def __init__(
        self,
        variables: Sequence[str],
        terms: Mapping[SpatialModel, ArrayLike] | Iterable[tuple[SpatialModel, ArrayLike]],
    ) -> None:
        names = tuple(map(str, variables))
        pairs = list(terms.items() if isinstance(terms, Mapping) else terms)
        if not names:
            raise ValueError("A coregionalization needs at least one variable.")
        if len(set(names)) != len(names):
            raise ValueError(
                f"A coregionalization needs different variables, not {listing(names)}."
            )
        if not pairs:
            raise ValueError("A coregionalization needs at least one term.")
        checked_terms = tuple(
            (_with_unit_sill(rho), _checked_sills(sills, len(names))) for rho, sills in pairs
        )
        self._set(variables=names, terms=checked_terms)

    def _arguments(self) -> Attrs:
        return {"variables": self.variables, "terms": self.terms}

    def _matrix(self, values: Array) -> xr.DataArray:
        """Label a square matrix with the variables."""
        names = list(self.variables)
        return xr.DataArray(values, {"variable": names, "other_variable": names})

    @property
    def sill(self) -> xr.DataArray:
        return self._matrix(np.sum([sills for _, sills in self.terms], axis=0))

    def variogram(self, h: Evaluable) -> xr.DataArray:
        """Evaluate every semivariance, over ``variable`` and ``other_variable``."""
        if not isinstance(h, xr.DataArray) and np.ndim(h):
            h = xr.DataArray(np.asarray(h), {"lag": np.asarray(h)})
        parts = [self._matrix(np.array(sills)) * rho.variogram(h) for rho, sills in self.terms]
        return sum(parts[1:], start=parts[0])

    def covariance(self, h: Evaluable) -> xr.DataArray:
        """Evaluate all direct and cross covariances: the sills less the semivariances."""
        return self.sill - self.variogram(h)

    def direct(self, variable: str) -> SpatialModel:
        """Return the model of one variable alone."""
        index = self.index(variable)
        parts = [rho._scaled(sills[index][index]) for rho, sills in self.terms]
        return sum(parts[1:], start=parts[0])._copy(provenance=self.provenance)

    def index(self, variable: str) -> int:
        """Find a variable's row in the matrices."""
        if variable not in self.variables:
            raise ValueError(f"The model is of {listing(self.variables)}, not of {variable!r}.")
        return self.variables.index(variable)

    def _combined(self, loadings: Array) -> Self:
        """Derive the model of the linear combinations ``loadings @ variables``, without checks."""
        terms = ((rho, _frozen(loadings @ sills @ loadings.T)) for rho, sills in self.terms)
        return self._copy(terms=tuple(terms))

    def _covariance(self, separation: Separation) -> Array:
        """Evaluate Σ B[i, j] ρ, where the last column of the points gives the variables i and j."""
        assert isinstance(separation, Pairs)
        i, j = (variables.astype(np.intp) for variables in separation.ends(-1))
        terms = (np.array(sills)[i, j] * rho._covariance(separation) for rho, sills in self.terms)
        return functools.reduce(np.add, terms)

    def _without_spatial_nugget(self) -> Self:
        return self._copy(
            terms=tuple((rho._without_spatial_nugget(), sills) for rho, sills in self.terms)
        )

    def _anisotropies(self) -> list[Anisotropy]:
        return [anisotropy for rho, _ in self.terms for anisotropy in rho._anisotropies()]

    def _typical_ranges(self) -> list[float]:
        return [getattr(rho, "range", np.inf) for rho, _ in self.terms]

    def _plotted_curves(self, function: Callable[..., Array], lags: Array) -> list[Curve]:
        """Evaluate each direct curve, and each cross curve once."""
        values = function(lags)
        names = self.variables
        return [
            Curve(f"{names[row]} × {names[column]}", values[row, column])
            for row, column in zip(*np.triu_indices(len(names)), strict=True)
        ]

    def _check_space(self, space: Space) -> None:
        for rho, _ in self.terms:
            rho._check_space(space)


def _with_unit_sill(rho: object) -> SpatialModel:
    """Check the model of one term, and scale it to a correlation."""
    if not isinstance(rho, SpatialModel):
        raise ValueError(f"{rho!r} must be a model such as xv.Spherical or xv.Nugget.")
    if rho.sizes:
        raise ValueError(f"{rho!r} must be a model with plain numbers as parameters.")
    if not 0 < rho.sill < np.inf:
        raise ValueError(f"{rho!r} must be a model with a sill that is positive and finite.")
    return rho if abs(rho.sill - 1) < _UNIT_SILL else rho._scaled(1 / rho.sill)


def _checked_sills(matrix: ArrayLike, size: int) -> tuple[tuple[float, ...], ...]:
    """Check that the sills of one term are a covariance matrix, and freeze it."""
    sills = np.asarray(matrix, dtype=np.float64)
    if sills.shape != (size, size):
        raise ValueError(f"Each term needs a {size} by {size} matrix, not {sills.tolist()}.")
    if not np.isfinite(sills).all():
        raise ValueError(f"Each term needs a finite matrix, not {sills.tolist()}.")
    if not np.allclose(sills, sills.T, rtol=_ROUNDING, atol=0):
        raise ValueError(f"Each term needs a symmetric matrix, not {sills.tolist()}.")
    # The test is of the correlations, so that it does not depend on the variables' units.
    deviations = np.sqrt(np.abs(np.diag(sills)))
    deviations[deviations == 0] = 1.0
    correlations = sills / np.outer(deviations, deviations)
    if np.linalg.eigvalsh(correlations)[0] < -_ROUNDING:
        raise ValueError(
            f"The matrix {sills.tolist()} is not positive semi-definite: no cross sill may exceed "
            "the geometric mean of the two direct ones."
        )
    return _frozen((sills + sills.T) / 2)


def _frozen(matrix: Array) -> tuple[tuple[float, ...], ...]:
    """Turn a matrix into nested tuples, so that a model that holds it can be hashed."""
    return tuple(map(tuple, matrix.tolist()))
