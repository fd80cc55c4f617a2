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
from xvario.runtime.types import Array, Numeric

# The columns of an ellipsoid's row, after its centre and v.
_SQUARE, _FLATTENING, _NORM = -3, -2, -1


class LocalStructure(Protocol):
    scale: Quantity
    psill: Quantity
    anisotropy: Anisotropy | None


def is_local(structure: LocalStructure, is_curved: bool) -> bool:
    anisotropy = structure.anisotropy
    return is_field(structure.scale, structure.psill) or bool(
        anisotropy and anisotropy.turns(is_curved)
    )


def ellipsoids(structure: LocalStructure, ruler: Ruler, points: Array) -> Array:
    """A row for each point: its centre, v, a, v · v, and σ |Σ|^¼."""
    centres, anisotropy, space = points[:, : ruler.ndim], structure.anisotropy, ruler.space
    turned = anisotropy if anisotropy and anisotropy.turns(space.radius > 0) else None
    given = [
        structure.scale,
        structure.psill,
        *((turned.ratio, turned.azimuth) if turned else (1.0, 0.0)),
    ]
    scale, psill, ratio, azimuth = values_at_points(given, ruler, points)
    rows = np.zeros((len(points), 2 * ruler.ndim + 3))
    flattening = scale**2 * (1 - ratio**2)
    if turned:
        (east, north), angle = space.compass(centres), np.radians(azimuth)
        minor = (east.T * np.cos(angle) - north.T * np.sin(angle)) * np.sqrt(flattening)
        rows[:, : 2 * ruler.ndim] = np.hstack([centres, minor.T])
        rows[:, ruler.ndim - 1] /= turned.vertical_ratio
    else:
        rows[:, : ruler.ndim] = (
            np.column_stack(anisotropy.stretch([*centres.T])) if anisotropy else centres
        )
    rows[:, _SQUARE], rows[:, _FLATTENING] = scale**2, flattening
    rows[:, _NORM] = np.sqrt(psill * scale**ruler.ndim * ratio)
    return rows


def separate(structure: LocalStructure, separation: Separation) -> tuple[Numeric, Numeric]:
    """The argument of ρ, and the factor before it."""
    if isinstance(separation, Lags):
        return _separate_lags(structure, separation)
    assert isinstance(separation, Pairs)
    first = ellipsoids(structure, separation.ruler, separation.first)
    is_among = separation.second is separation.first
    second = first if is_among else ellipsoids(structure, separation.ruler, separation.second)
    rows, columns = separation.index or np.empty((2, 0), np.int32)
    found = np.empty((2, len(rows)) if separation.index else (2, len(first), len(second)))
    _separate_pairs(first, second, rows, columns, separation.ruler.tolerance, found.reshape(2, -1))
    return found[0], found[1]


def _separate_lags(structure: LocalStructure, lags: Lags) -> tuple[Numeric, Numeric]:
    """With one scale everywhere, which is then the unit of length."""
    anisotropy, scale = structure.anisotropy, structure.scale
    assert anisotropy is not None and lags.compasses is not None and lags.components is not None
    angle, flattening = np.radians(anisotropy.azimuth), 1 - anisotropy.ratio**2
    minor = np.cos(angle) * np.sqrt(flattening), -np.sin(angle) * np.sqrt(flattening)
    along = [(minor[0] * east + minor[1] * north) / scale for east, north in lags.compasses.along]
    between = sum(minor[i] * minor[j] * lags.compasses.between[i, j] for i, j in np.ndindex(2, 2))
    east, north, up = [*lags.components, 0.0][:3]
    square = (east**2 + north**2 + (up / anisotropy.vertical_ratio) ** 2) / scale**2
    form, determinant = inspect.unwrap(_woodbury)(
        1.0, square, *along, flattening, flattening, between
    )
    return np.sqrt(form), structure.psill * anisotropy.ratio / np.sqrt(determinant)


@helper
def _woodbury(
    a: float, dd: float, dv: float, dw: float, vv: float, ww: float, vw: float
) -> tuple[float, float]:
    """dᵀ Σ̄⁻¹ d for Σ̄ = a I - (v vᵀ + w wᵀ) / 2, and |Σ̄| / a^(ndim - 2), from inner products."""
    first, second, shared = a - vv / 2, a - ww / 2, vw / 2
    determinant = first * second - shared * shared
    extra = (second * dv * dv + 2 * shared * dv * dw + first * dw * dw) / 2
    return (dd * determinant + extra) / (a * determinant), determinant


@kernel
def _separate_pairs(
    first: Array, second: Array, rows: Array, columns: Array, tolerance: float, found: Array
) -> None:
    """Writes `found` (argument or factor, pair) for rows of `ellipsoids`.

    The pairs are those of `rows` and `columns` (pair,); if these are empty, all.
    """
    ndim = (first.shape[1] - 3) // 2
    for pair in range(found.shape[1]):
        i, j = (rows[pair], columns[pair]) if len(rows) else divmod(pair, len(second))
        s, t = first[np.uint64(i)], second[np.uint64(j)]
        dd = dv = dw = vw = 0.0
        for axis in range(ndim):
            d, v, w = s[axis] - t[axis], s[ndim + axis], t[ndim + axis]
            dd, dv, dw, vw = dd + d * d, dv + d * v, dw + d * w, vw + v * w
        a = (s[_SQUARE] + t[_SQUARE]) / 2
        form, determinant = _woodbury(a, dd, dv, dw, s[_FLATTENING], t[_FLATTENING], vw)
        for _ in range(ndim - 2):
            determinant *= a
        found[0, pair] = np.sqrt(form) if dd > tolerance**2 else 0.0
        found[1, pair] = s[_NORM] * t[_NORM] / np.sqrt(determinant if ndim > 1 else determinant / a)
