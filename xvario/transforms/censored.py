"""Censored values: a latent normal field, of which only the part above a threshold is seen.

In each step, the share p of the values that are at or below the limit sets the threshold
t = Φ⁻¹(p). The others take the normal scores of their ranks, from a table that also maps back. A
censored value is given its expectation -φ(t) / Φ(t), until kriging can say more
(`kriging.intervals`).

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
from xvario.transforms.base import Transform

KNOT = "_knot"  # a table holds its scores along this, and then their values

_KNOTS = 64  # between the least and the greatest exact value; a table has one more at each end
_TABLE_ROWS = _KNOTS + 2
_TAIL = 6.0  # scores beyond the largest value, over which the table goes on at its mean slope
_FARTHEST_THRESHOLD = 8.0  # beyond this a normal probability rounds to 0 or 1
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

    gives_intervals = True
    may_overflow = False

    def __post_init__(self) -> None:
        if not (is_number(self.limit) and np.isfinite(self.limit)):
            raise ValueError(f"limit={self.limit!r} must be a finite number.")
        object.__setattr__(self, "limit", float(self.limit))


@dataclass(frozen=True, eq=False)
class ScoreTable(Transform):
    """This is the map of one step. Its first score is the threshold, unless nothing is censored."""

    knots: Array

    def inverse(self, values: Array) -> Array:
        scores, levels = self.knots.reshape(2, -1)
        return np.interp(values, scores, levels)

    def forward(self, values: Array) -> Array:
        """Give each value its score. Tied values get the middle of theirs."""
        scores, levels = self.knots.reshape(2, -1)
        highest = np.interp(values, levels, scores)
        lowest = np.interp(-values, -levels[::-1], scores[::-1])
        return (highest + lowest) / 2


def latent_scores(field: Field, limit: float) -> Field:
    """Turn a field into scores, with the table of each step. A lazy step is read whole."""
    dims = field.locations.dims
    scores, tables = xr.apply_ufunc(
        _score_steps,
        field.values,
        kwargs={"limit": limit, "ndim": len(dims)},
        input_core_dims=[dims],
        output_core_dims=[dims, [KNOT]],
        dask="parallelized",
        output_dtypes=[np.float64, np.float64],
        keep_attrs=False,
        dask_gufunc_kwargs={"output_sizes": {KNOT: 2 * _TABLE_ROWS}, "allow_rechunk": True},
    )
    return replace(field, values=scores.transpose(*field.values.dims), tables=tables)


def thresholds(field: Field) -> xr.Variable:
    """Give the score of each step below which values are censored; infinite if all of them are."""
    assert field.tables is not None
    first_score = field.tables[{KNOT: 0}]
    lowest_value = field.tables[{KNOT: _TABLE_ROWS}]
    highest_value = field.tables[{KNOT: -1}]
    return first_score.where(lowest_value < highest_value, np.inf)


def _score_steps(values: Array, limit: float, ndim: int) -> tuple[Array, Array]:
    """Return the scores of `values` (*steps, *space), and the tables over (*steps, knot)."""
    check_finite(values, "The variable")
    steps = values.shape[:-ndim]
    scores = np.zeros(values.shape)
    tables = np.empty((*steps, 2 * _TABLE_ROWS))
    # A limit of 0.1 is met by a float32 0.1, which is greater in double precision.
    stored_limit = values.dtype.type(limit) if values.dtype.kind == "f" else limit
    for step in np.ndindex(steps):
        is_dry = values[step] <= stored_limit
        wet = np.sort(values[step][~is_dry & ~np.isnan(values[step])]).astype(np.float64)
        tables[step] = _table(wet, int(is_dry.sum()), limit)
        if len(wet):
            threshold = tables[step][0]
            ranked = ScoreTable(tables[step]).forward(values[step].astype(np.float64))
            scores[step] = np.where(is_dry, _mean_below(threshold), np.maximum(ranked, threshold))
    return np.where(np.isnan(values), np.nan, scores), tables


def _table(wet: Array, dry: int, limit: float) -> Array:
    """Tabulate normal scores, and then their values, for sorted `wet` values and `dry` others."""
    if not len(wet):
        return np.r_[np.linspace(-1, 1, _TABLE_ROWS), np.full(_TABLE_ROWS, limit)]
    count = dry + len(wet)
    least, most = scipy.special.ndtri([(dry + 0.5) / count, 1 - 0.5 / count])
    scores = np.linspace(least, most, _KNOTS)
    ranks = scipy.special.ndtr(scores) * count - dry - 0.5
    levels = np.interp(ranks, np.arange(len(wet)), wet)
    levels[[0, -1]] = wet[[0, -1]]
    mean_slope = (wet[-1] - (limit if dry else wet[0])) / max(most - least, 1.0)
    if dry:
        first_score = scipy.special.ndtri(dry / count)
        first_level = limit
    else:
        first_score = least - _TAIL
        first_level = max(wet[0] - _TAIL * mean_slope, limit)
    last_level = wet[-1] + _TAIL * mean_slope
    return np.r_[first_score, scores, most + _TAIL, first_level, levels, last_level]


def _density(scores: Array) -> Array:
    return np.exp(-(scores**2) / 2) / np.sqrt(2 * np.pi)


def _mean_below(threshold: Array) -> Array:
    """Give the expectation of a standard normal value, given that it is below the threshold."""
    return -_density(threshold) / scipy.special.ndtr(threshold)


def tied_semivariances(field: Field) -> xr.Variable:
    """Give the semivariance of each step's scores at many correlations, over (*steps, angle)."""
    middles = xr.Variable(_ANGLE, (_ANGLES[1:] + _ANGLES[:-1]) / 2)
    finite_thresholds = thresholds(field).clip(-_FARTHEST_THRESHOLD, _FARTHEST_THRESHOLD)
    return elementwise(_slope, finite_thresholds, middles).cumsum(_ANGLE) * _ANGLES[1]


def _slope(threshold: Array, angle: Array) -> Array:
    """Give the slope of the semivariance by the angle: the three terms of Price's theorem."""
    jump = threshold - _mean_below(threshold)
    ratio = np.tan(angle / 2)
    both_above = scipy.special.ndtr(-threshold) - 2 * scipy.special.owens_t(threshold, ratio)
    one_jumps = 2 * jump * _density(threshold) * scipy.special.ndtr(-threshold * ratio)
    both_jump = jump**2 * np.exp(-(threshold**2) / (1 + np.cos(angle))) / (2 * np.pi)
    return (both_above + one_jumps) * np.sin(angle) + both_jump


def untied(semivariances: Array, curves: Array) -> Array:
    """Find 1 - ρ for semivariances (..., class) of scores, from their `tied_semivariances`."""
    steps = semivariances.shape[:-1]
    curves = np.broadcast_to(curves, (*steps, curves.shape[-1]))
    angles = np.empty(semivariances.shape)
    for step in np.ndindex(steps):
        angles[step] = np.interp(semivariances[step], np.r_[0, curves[step]], _ANGLES)
    return 1 - np.cos(angles)
