"""Scoring a validation: predictions by their residuals, and variances by their z-scores."""

from collections.abc import Hashable, Sequence

import numpy as np
import scipy
import xarray as xr

from xvario.inputs import metadata

_COMPARED = ("model", "variable", "threshold")  # dimensions along which scores stay apart
_IN_DATA_UNITS = ("rmse", "mae", "bias", "crps", "baseline_rmse")


def summary(
    validation: xr.Dataset, dim: str | Sequence[str] | None = None, *, level: float = 0.95
) -> xr.Dataset:
    """Score a cross-validation: predictions by their residuals, and variances by their z-scores.

    Parameters
    ----------
    validation : xarray.Dataset
        A result of `cross_validate` or `assess`.
    dim
        The dimensions to summarise. By default all but ``model``, ``variable`` and ``threshold``.
    level
        The probability of the intervals whose coverage is measured.

    Returns
    -------
    xarray.Dataset
        ``count``, ``rmse``, ``mae``, ``bias`` (the mean residual), ``mean_squared_zscore``, which
        should be near 1, and ``coverage``, which should be near `level`. The three errors are in
        the data's units. For a result of `assess` it adds two more in those units: ``crps``, the
        continuous ranked probability score of a normal with the predicted mean and variance, and
        ``baseline_rmse``, over the values that have a prediction.

    References
    ----------
    Webster and Oliver (2007), Geostatistics for Environmental Scientists, 2nd edition.

    Examples
    --------
    >>> import xarray as xr, xvario as xv
    >>> line = xr.DataArray([1.0, 5.0, 3.0], {"x": [0, 1, 2]})
    >>> scores = line.vario.cross_validate(model=xv.Power()).vario.summary()
    >>> round(float(scores.mae), 9), int(scores["count"])
    (3.0, 3)
    """
    if not isinstance(validation, xr.Dataset) or not {"residual", "zscore"} <= set(validation):
        raise ValueError("summary needs the result of cross_validate, or of assess.")
    if not 0 < level < 1:
        raise ValueError(f"level={level!r} must lie between 0 and 1.")
    residual = validation["residual"]
    zscore = validation["zscore"]
    dims: str | Sequence[Hashable] = dim or [
        name for name in residual.dims if name not in _COMPARED
    ]
    covered = (abs(zscore) <= scipy.special.ndtri(0.5 + level / 2)).where(zscore.notnull())
    scores = {
        "count": residual.count(dims),
        "rmse": (residual**2).mean(dims) ** 0.5,
        "mae": abs(residual).mean(dims),
        "bias": residual.mean(dims),
        "mean_squared_zscore": (zscore**2).mean(dims),
        "coverage": covered.mean(dims),
    }
    if "baseline" in validation:
        baseline_residual = validation["observed"] - validation["baseline"]
        scores["crps"] = _normal_crps(validation).mean(dims)
        scores["baseline_rmse"] = (baseline_residual**2).where(residual.notnull()).mean(dims) ** 0.5
    unit = metadata.storable({"units": residual.attrs.get("units")})
    for name, score in scores.items():
        score.attrs = dict(unit) if name in _IN_DATA_UNITS else {}
    return xr.Dataset(scores, attrs=metadata.settings(level=level))


def _normal_crps(validation: xr.Dataset) -> xr.DataArray:
    """Score each prediction as a normal: σ (z (2Φ(z) - 1) + 2φ(z) - 1/√π) (Gneiting et al. 2005).

    σ is the residual over its z-score, and so counts any measurement error in. Where it is 0, the
    score is the absolute error.
    """
    residual = validation["residual"]
    zscore = validation["zscore"]
    spread = (residual / zscore.where(zscore != 0)).fillna(validation["variance"] ** 0.5)
    probability = xr.apply_ufunc(scipy.special.ndtr, zscore, dask="allowed")
    density = np.exp(-(zscore**2) / 2) / np.sqrt(2 * np.pi)
    score = spread * (zscore * (2 * probability - 1) + 2 * density - 1 / np.sqrt(np.pi))
    return score.fillna(abs(residual))
