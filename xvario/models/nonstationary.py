"""Covariance that changes from place to place (Paciorek and Schervish 2006).

Each place s has a partial sill σ² and an ellipsoid Σ. With Σ̄ = (Σs + Σt) / 2 and d = s - t,

    C(s, t) = σs σt |Σs|^¼ |Σt|^¼ |Σ̄|^(-½) ρ(√(dᵀ Σ̄⁻¹ d)).

That is positive definite if ρ is valid in every dimension. It gives parameter fields, and also
anisotropy on the sphere, where the axes of one ellipse point another way at each place.

Here Σ is a ball that is flattened along the minor axis m: Σ = a I - v vᵀ, with a = scale² and
v = scale √(1 - ratio²) m. So Σ̄ is a ball less a matrix of rank two, and Woodbury's identity leaves
only a 2 by 2 system, in any dimension. A vertical ratio is divided out beforehand.
"""

import inspect
from typing import Protocol

import numpy as np

from xvario.geometry.separation import Lags, Pairs, Ruler, Separation
from xvario.models.anisotropy import Anisotropy
from xvario.models.fields import is_field, values_at_points
from xvario.models.parameter import Quantity
from xvario.runtime.compiled import helper, kernel
from xvario.runtime.types import Array

# The last columns of an ellipsoid's row, after its centre and v.
_SQUARE = -3  # a
_FLATTENING = -2  # v · v
_NORM = -1  # σ |Σ|^¼


class LocalStructure(Protocol):
    """What this module reads of a `CovarianceModel`. Any of the numbers may be a field."""

    scale: Quantity
    psill: Quantity
    anisotropy: Anisotropy | None


def is_local(structure: LocalStructure, is_curved: bool) -> bool:
    """Tell whether a structure's sill or ellipsoid changes from place to place."""
    if is_field(structure.scale, structure.psill):
        return True
    return structure.anisotropy is not None and structure.anisotropy.turns(is_curved)


def ellipsoids(structure: LocalStructure, ruler: Ruler, points: Array) -> Array:
    """Describe the ellipsoid at each point by one row: its centre, v, a, v · v, and σ |Σ|^¼.

    An anisotropy that is the same everywhere is removed by stretching the centres, and v is 0.
    """
    ndim = ruler.ndim
    centres = points[:, :ndim]
    anisotropy = structure.anisotropy
    turning = anisotropy if anisotropy and anisotropy.turns(ruler.space.radius > 0) else None
    ratio_and_azimuth = [turning.ratio, turning.azimuth] if turning else [1.0, 0.0]
    parameters = [structure.scale, structure.psill, *ratio_and_azimuth]
    scale, psill, ratio, azimuth = values_at_points(parameters, ruler, points)
    flattening = scale**2 * (1 - ratio**2)

    rows = np.zeros((len(points), 2 * ndim + 3))
    if turning:
        east, north = ruler.space.compass(centres)
        angle = np.radians(azimuth)
        v = (east.T * np.cos(angle) - north.T * np.sin(angle)) * np.sqrt(flattening)
        rows[:, :ndim] = centres
        rows[:, ndim - 1] /= turning.vertical_ratio
        rows[:, ndim : 2 * ndim] = v.T
    elif anisotropy:
        rows[:, :ndim] = np.column_stack(anisotropy.stretch(list(centres.T)))
    else:
        rows[:, :ndim] = centres
    rows[:, _SQUARE] = scale**2
    rows[:, _FLATTENING] = flattening
    rows[:, _NORM] = np.sqrt(psill * scale**ndim * ratio)
    return rows


def separate(structure: LocalStructure, separation: Separation) -> tuple[Array, Array]:
    """Compute the two parts of C(s, t) = factor ρ(u), and return u and the factor."""
    if isinstance(separation, Lags):
        return _separate_lags(structure, separation)
    assert isinstance(separation, Pairs)
    ruler = separation.ruler
    first = ellipsoids(structure, ruler, separation.first)
    is_among = separation.second is separation.first
    second = first if is_among else ellipsoids(structure, ruler, separation.second)
    result: Array
    if separation.index:
        rows, columns = separation.index
        result = np.empty((2, len(rows)))
    else:
        rows = columns = np.empty(0, np.int32)
        result = np.empty((2, len(first), len(second)))
    _separate_pairs(first, second, rows, columns, ruler.tolerance, result.reshape(2, -1))
    return result[0], result[1]


def _separate_lags(structure: LocalStructure, lags: Lags) -> tuple[Array, Array]:
    """Do `separate` for the lags of a variogram on the sphere, where only north turns.

    The scale is the same everywhere, and serves as the unit of length, so that a = 1. The vectors
    v at the tail and w at the head have the same components in their own east and north.
    """
    anisotropy = structure.anisotropy
    compasses = lags.compasses
    assert anisotropy is not None and compasses is not None and lags.components is not None
    angle = np.radians(anisotropy.azimuth)
    flattening = 1 - anisotropy.ratio**2
    v = (np.cos(angle) * np.sqrt(flattening), -np.sin(angle) * np.sqrt(flattening))

    dv, dw = ((v[0] * east + v[1] * north) / structure.scale for east, north in compasses.along)
    vw = sum(v[i] * v[j] * compasses.between[i, j] for i, j in np.ndindex(2, 2))
    east, north = lags.components[:2]
    up = lags.components[2] if len(lags.components) > 2 else 0.0
    dd = (east**2 + north**2 + (up / anisotropy.vertical_ratio) ** 2) / structure.scale**2

    woodbury_for_arrays = inspect.unwrap(_woodbury)  # the Python function, not the compiled one
    form, determinant = woodbury_for_arrays(1.0, dd, dv, dw, flattening, flattening, vw)
    return np.sqrt(form), structure.psill * anisotropy.ratio / np.sqrt(determinant)


@helper
def _woodbury(
    a: float, dd: float, dv: float, dw: float, vv: float, ww: float, vw: float
) -> tuple[float, float]:
    """Compute dᵀ Σ̄⁻¹ d and |Σ̄| / a^(ndim - 2), for Σ̄ = a I - (v vᵀ + w wᵀ) / 2.

    The arguments are inner products: `dv` is d · v, and so on. By Woodbury's identity only the
    2 by 2 matrix [[first, -shared], [-shared, second]] has to be inverted.
    """
    first = a - vv / 2
    second = a - ww / 2
    shared = vw / 2
    determinant = first * second - shared * shared
    correction = (second * dv * dv + 2 * shared * dv * dw + first * dw * dw) / 2
    return (dd * determinant + correction) / (a * determinant), determinant


@kernel
def _separate_pairs(
    first: Array, second: Array, rows: Array, columns: Array, tolerance: float, result: Array
) -> None:
    """Write u and the factor of pairs of ellipsoids into the two rows of `result` (2, pair).

    `first` and `second` are (point, column), as `ellipsoids` gives them. `rows` and `columns`
    (pair,) list the pairs. If they are empty, each of `first` is paired with each of `second`.
    """
    ndim = (first.shape[1] - 3) // 2
    for pair in range(result.shape[1]):
        i, j = (rows[pair], columns[pair]) if len(rows) else divmod(pair, len(second))
        s = first[np.uint64(i)]  # an unsigned index spares the test for a negative one
        t = second[np.uint64(j)]
        dd = dv = dw = vw = 0.0
        for axis in range(ndim):
            d = s[axis] - t[axis]
            v = s[ndim + axis]
            w = t[ndim + axis]
            dd += d * d
            dv += d * v
            dw += d * w
            vw += v * w
        a = (s[_SQUARE] + t[_SQUARE]) / 2
        form, determinant = _woodbury(a, dd, dv, dw, s[_FLATTENING], t[_FLATTENING], vw)
        # Multiply by a^(ndim - 2), to get |Σ̄| itself.
        for _ in range(ndim - 2):
            determinant *= a
        if ndim == 1:
            determinant /= a
        result[0, pair] = np.sqrt(form) if dd > tolerance**2 else 0.0
        result[1, pair] = s[_NORM] * t[_NORM] / np.sqrt(determinant)
