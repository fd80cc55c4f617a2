"""How much the choice of model matters to a map.

At each target, models m give predictions zₘ with kriging variances σₘ². If pₖ is the share of the
predictions in the kth of K equal classes,

    width = max zₘ - min zₘ,   entropy = -Σ pₖ log pₖ / log K,   total variance = mean σₘ² + var zₘ.
"""

import numpy as np
import scipy
import xarray as xr

from xvario.inputs import metadata
from xvario.inputs.summaries import second_pass
from xvario.runtime.chunks import is_lazy
from xvario.runtime.errors import listing, whole_number
from xvario.runtime.types import Array


def ensemble_summary(
    kriged: xr.Dataset, var: str | None = None, *, bins: int | None = None
) -> xr.Dataset:
    """Summarise kriging with a list of models. It is lazy if its input is.

    The kriging variance takes the model as known; this shows where the choice of model matters.
    The entropy is -Σ pₖ log pₖ / log K, with pₖ the share of predictions in the kth of K classes:
    0 where the models agree, and at most 1. Widths have the units of what they are widths of.

    Parameters
    ----------
    kriged
        A result of `krige` with a dimension ``model``.
    var
        The variable, if several were cokriged.
    bins
        The classes for the entropy, which span all predictions; by default one for each model.

    Returns
    -------
    xarray.Dataset
        Maps of the ``mean``; of ``prediction_width`` and ``variance_width``, the largest less the
        smallest; of the normalised Shannon ``entropy``; and of ``total_variance``, the mean kriging
        variance plus the variance of the predictions, which is left out under a transform. Over
        ``model``: ``contribution``, the share of the mean width that is lost without it, and
        ``entropy_contribution``, the mean entropy that is.

    References
    ----------
    Mälicke, Guadagnini and Zehe (2023), SciKit-GStat Uncertainty, Spatial Statistics.

    Examples
    --------
    >>> import xarray as xr, xvario as xv
    >>> line = xr.DataArray([1.0, 3.0], {"x": [0, 2]})
    >>> models = [xv.Spherical(range=1), xv.Spherical(range=10)]
    >>> kriged = line.vario.krige(model=models, target={"x": [0.5, 1]})
    >>> xv.ensemble_summary(kriged).prediction_width.values.round(1)
    array([0.2, 0. ])
    """
    names = [str(key).removesuffix("_status") for key in kriged if str(key).endswith("_status")]
    name = var or (names[0] if len(names) == 1 else None)
    if name not in names or kriged.sizes.get("model", 0) < 2:
        raise ValueError(
            f"This needs kriging with two models or more, and var= one of {listing(names)}."
        )
    maps = [kriged[each] for each in (name, f"{name}_variance") if each in kriged]
    count = whole_number("bins", kriged.sizes["model"] if bins is None else bins, 2)
    maps = [each.chunk(model=-1) if is_lazy(each) else each for each in maps]
    (prediction, *variances), (low, high) = second_pass(maps, [maps[0].min(), maps[0].max()])
    position = (prediction - low) / (high - low).where(high > low, 1.0) * count
    entropy, without = xr.apply_ufunc(
        _entropies, position, input_core_dims=[["model"]], output_core_dims=[[], ["model"]],
        kwargs={"count": count}, dask="parallelized", output_dtypes=[float, float],
    )  # fmt: skip
    narrowing = xr.apply_ufunc(
        _narrowing, prediction, input_core_dims=[["model"]], output_core_dims=[["model"]],
        dask="parallelized", output_dtypes=[float],
    )  # fmt: skip
    width, unit = _width(prediction), metadata.storable({"units": prediction.attrs.get("units")})
    places = [dim for dim in prediction.dims if dim != "model"]
    mean_width = width.mean().where(width.mean() > 0)
    outputs = {
        "mean": (prediction.mean("model", skipna=False), unit),
        "prediction_width": (width, unit),
        "entropy": (entropy, {"units": "1"}),
        "contribution": (narrowing.mean(places) / mean_width, {"units": "1"}),
        "entropy_contribution": ((entropy - without).mean(places), {"units": "1"}),
    }
    for variance in variances:
        squared = metadata.storable({key: variance.attrs.get(key) for key in ("units", "space")})
        outputs["variance_width"] = _width(variance), squared
        if "space" not in squared:
            total = variance.mean("model", skipna=False) + prediction.var("model", skipna=False)
            outputs["total_variance"] = total, squared
    arrays = {key: array for key, (array, _) in outputs.items()}
    summary = xr.Dataset(arrays, attrs=kriged.attrs | {"entropy_bins": count})
    for key, (_, attrs) in outputs.items():
        summary[key].attrs = {"long_name": f"{key.replace('_', ' ')} of {name}", **attrs}
    return summary


def _width(array: xr.DataArray) -> xr.DataArray:
    return array.max("model", skipna=False) - array.min("model", skipna=False)


def _entropies(position: Array, count: int) -> tuple[Array, Array]:
    """The normalised entropy of the models' classes, and that with each model left out."""
    classes, models = np.minimum(np.floor(position), count - 1), position.shape[-1]
    peers = np.stack(
        [(classes == classes[..., [model]]).sum(axis=-1) for model in range(models)], axis=-1
    )
    total = np.log(np.maximum(peers, 1)).sum(axis=-1)  # Σ n log n over the classes
    total = np.where(np.isnan(position).any(axis=-1), np.nan, total)
    others = (
        total[..., None]
        - scipy.special.xlogy(peers, peers)
        + scipy.special.xlogy(peers - 1, np.maximum(peers - 1, 1))
    )
    entropies = np.log(models) - total / models, np.log(models - 1) - others / (models - 1)
    return np.maximum(entropies[0], 0) / np.log(count), np.maximum(entropies[1], 0) / np.log(count)


def _narrowing(predictions: Array) -> Array:
    """Only the outermost two models widen the range."""
    ordered = np.sort(predictions, axis=-1)
    above = np.maximum(predictions - ordered[..., [-2]], 0)
    below = np.maximum(ordered[..., [1]] - predictions, 0)
    return np.where(np.isnan(ordered[..., -1:]), np.nan, above + below)
