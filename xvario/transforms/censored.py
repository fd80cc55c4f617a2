"""Censored values: a latent normal field, of which only the part above a threshold is seen.

In each step, the share p of the values that are at or below the limit sets the threshold
t = Φ⁻¹(p). The others take the normal scores of their ranks, from a table that also maps back. A
censored value is given its expectation -φ(t) / Φ(t), until kriging can say more
(`kriging.censoring`).

The ties make these scores Z vary less than the latent field. For two places with the latent
correlation ρ, Price's theorem gives the slope of their covariance, with j the jump of Z at t:

    dE[Z₁Z₂] / dρ = Φ₂(-t, -t; ρ) + 2 j φ(t) Φ(-t √((1 - ρ) / (1 + ρ))) + j² φ₂(t, t; ρ).

Its integral from ρ to 1 is the semivariance of Z, and inverting that gives 1 - ρ without bias.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy
import xarray as xr

from xvario.inputs.field import Field, elementwise
from xvario.runtime.errors import check_finite, is_number
from xvario.runtime.types import Array
from xvario.transforms.normalizers import Transform

KNOT = "_knot"  # a table holds its scores along this, and then their values

_KNOTS = 64
_TAIL = 6.0  # scores beyond the largest value, over which the table goes on at its mean slope
_ANGLE = "_angle"
_ANGLES = np.linspace(0, 0.85 * np.pi, 200)  # arccos ρ, in which the slope has no pole


@dataclass(frozen=True)
class Censored(Transform):
    """Values at or below a limit say only that a latent normal field is below its threshold.

    Use it for rain, and for concentrations below a detection limit. The latent field has the mean 0
    and the variance 1 in each step, so the threshold follows the share of dry values in that step.
    The variogram and the model are those of the latent field. No prediction is below the limit.

    Parameters
    ----------
    limit : float
        In the data's units.

    References
    ----------
    Chilès and Delfiner (2012), Geostatistics: Modeling Spatial Uncertainty, 2nd edition.

    Examples
    --------
    >>> import xarray as xr, xvario as xv
    >>> rain = xr.DataArray([0.0, 0.0, 0.0, 2.0, 5.0], {"x": [0, 1, 2, 3, 4]})
    >>> model, target = xv.Exponential(range=6), {"x": [0.5, 4]}
    >>> rain.vario.krige(model=model, target=target, transform=xv.Censored(0)).value.values.round(6)
    array([0., 5.])
    """

    limit: float = 0.0

    def __post_init__(self) -> None:
        if not (is_number(self.limit) and np.isfinite(self.limit)):
            raise ValueError(f"limit={self.limit!r} must be a finite number.")
        object.__setattr__(self, "limit", float(self.limit))


@dataclass(frozen=True, eq=False)
class ScoreTable(Transform):
    """The map of one step. Its first score is the threshold, unless nothing is censored."""

    knots: Array

    def inverse(self, values: Array) -> Array:
        return np.interp(values, *self.knots.reshape(2, -1))

    def forward(self, values: Array) -> Array:
        """Tied values get the middle of their scores."""
        scores, levels = self.knots.reshape(2, -1)
        return (
            np.interp(values, levels, scores) + np.interp(-values, -levels[::-1], scores[::-1])
        ) / 2


def latent_scores(field: Field, limit: float) -> Field:
    """The field of scores, with the table of each step. The steps of lazy data are read whole."""
    dims = field.locations.dims
    scores, tables = xr.apply_ufunc(
        _score_steps, field.values, kwargs={"limit": limit, "ndim": len(dims)},
        input_core_dims=[dims], output_core_dims=[dims, [KNOT]], dask="parallelized",
        output_dtypes=[np.float64] * 2, keep_attrs=False,
        dask_gufunc_kwargs={"output_sizes": {KNOT: 2 * (_KNOTS + 2)}, "allow_rechunk": True},
    )  # fmt: skip
    return replace(field, values=scores.transpose(*field.values.dims), tables=tables)


def thresholds(field: Field) -> xr.Variable:
    """Of each step; infinite where all values are censored. Scores below it are those of censored
    values.
    """
    assert field.tables is not None
    first, lowest, highest = (field.tables[{KNOT: at}] for at in (0, _KNOTS + 2, -1))
    return first.where(lowest < highest, np.inf)


def _score_steps(values: Array, limit: float, ndim: int) -> tuple[Array, Array]:
    check_finite(values, "The variable")
    scores, tables = np.zeros(values.shape), np.empty((*values.shape[:-ndim], 2 * (_KNOTS + 2)))
    for step in np.ndindex(values.shape[:-ndim]):
        is_dry = (
            values[step] <= values.dtype.type(limit)
            if values.dtype.kind == "f"
            else values[step] <= limit
        )
        wet = np.sort(values[step][~is_dry & ~np.isnan(values[step])]).astype(np.float64)
        tables[step] = _table(wet, int(is_dry.sum()), limit)
        if len(wet):
            found = ScoreTable(tables[step]).forward(values[step].astype(np.float64))
            scores[step] = np.where(
                is_dry, _mean_below(tables[step][0]), np.maximum(found, tables[step][0])
            )
    return np.where(np.isnan(values), np.nan, scores), tables


def _table(wet: Array, dry: int, limit: float) -> Array:
    if not len(wet):
        return np.r_[np.linspace(-1, 1, _KNOTS + 2), np.full(_KNOTS + 2, limit)]
    count = dry + len(wet)
    least, most = scipy.special.ndtri([(dry + 0.5) / count, 1 - 0.5 / count])
    scores = np.linspace(least, most, _KNOTS)
    levels = np.interp(scipy.special.ndtr(scores) * count - dry - 0.5, np.arange(len(wet)), wet)
    levels[[0, -1]] = wet[[0, -1]]
    slope = (wet[-1] - (limit if dry else wet[0])) / max(scores[-1] - scores[0], 1.0)
    first, lowest = (
        (scipy.special.ndtri(dry / count), limit)
        if dry
        else (scores[0] - _TAIL, max(wet[0] - _TAIL * slope, limit))
    )
    return np.r_[first, scores, scores[-1] + _TAIL, lowest, levels, wet[-1] + _TAIL * slope]


def _density(scores: Array) -> Array:
    return np.exp(-(scores**2) / 2) / np.sqrt(2 * np.pi)


def _mean_below(threshold: Array) -> Array:
    return -_density(threshold) / scipy.special.ndtr(threshold)


def tied_semivariances(field: Field) -> xr.Variable:
    """Over (*steps, angle): the semivariance of each step's scores, at a range of correlations."""
    return (
        elementwise(
            _slope,
            thresholds(field).clip(-8, 8),
            xr.Variable(_ANGLE, (_ANGLES[1:] + _ANGLES[:-1]) / 2),
        ).cumsum(_ANGLE)
        * _ANGLES[1]
    )


def _slope(threshold: Array, angle: Array) -> Array:
    """Of the semivariance, by the angle."""
    jump, ratio = threshold - _mean_below(threshold), np.tan(angle / 2)
    both = scipy.special.ndtr(-threshold) - 2 * scipy.special.owens_t(threshold, ratio)
    one = 2 * jump * _density(threshold) * scipy.special.ndtr(-threshold * ratio)
    return (both + one) * np.sin(angle) + jump**2 * np.exp(
        -(threshold**2) / (1 + np.cos(angle))
    ) / (2 * np.pi)


def untied(semivariances: Array, curves: Array) -> Array:
    """1 - ρ for semivariances (..., class) of scores, from `tied_semivariances` (..., angle)."""
    found, curves = (
        np.empty(semivariances.shape),
        np.broadcast_to(curves, (*semivariances.shape[:-1], curves.shape[-1])),
    )
    for index in np.ndindex(found.shape[:-1]):
        found[index] = 1 - np.cos(np.interp(semivariances[index], np.r_[0, curves[index]], _ANGLES))
    return found
