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
from xvario.runtime.query_planning import refuse_query_planning_for
from xvario.runtime.types import Array, Attrs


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
    name = _kriged_variable(kriged, var)
    refuse_query_planning_for(kriged)
    classes = whole_number("bins", kriged.sizes["model"] if bins is None else bins, 2)
    maps = [kriged[key] for key in (name, f"{name}_variance") if key in kriged]
    maps = [array.chunk(model=-1) if is_lazy(array) else array for array in maps]
    maps, (lowest, highest) = second_pass(maps, [maps[0].min(), maps[0].max()])
    prediction = maps[0]
    places = [dim for dim in prediction.dims if dim != "model"]

    span = (highest - lowest).where(highest > lowest, 1.0)
    entropy, entropy_without_model = xr.apply_ufunc(
        _entropies,
        (prediction - lowest) / span * classes,
        input_core_dims=[["model"]],
        output_core_dims=[[], ["model"]],
        kwargs={"count": classes},
        dask="parallelized",
        output_dtypes=[float, float],
    )
    narrowing = xr.apply_ufunc(
        _narrowing,
        prediction,
        input_core_dims=[["model"]],
        output_core_dims=[["model"]],
        dask="parallelized",
        output_dtypes=[float],
    )
    width = _width(prediction)
    mean_width = width.mean()

    unit = metadata.storable({"units": prediction.attrs.get("units")})
    no_unit = {"units": "1"}
    outputs = {
        "mean": (prediction.mean("model", skipna=False), unit),
        "prediction_width": (width, unit),
        "entropy": (entropy, no_unit),
        "contribution": (narrowing.mean(places) / mean_width.where(mean_width > 0), no_unit),
        "entropy_contribution": ((entropy - entropy_without_model).mean(places), no_unit),
    }
    if f"{name}_variance" in kriged:
        outputs |= _variance_outputs(prediction, variance=maps[1])
    arrays = {key: array for key, (array, _) in outputs.items()}
    summary = xr.Dataset(arrays, attrs=kriged.attrs | {"entropy_bins": classes})
    for key, (_, attrs) in outputs.items():
        summary[key].attrs = {"long_name": f"{key.replace('_', ' ')} of {name}", **attrs}
    return summary


def _kriged_variable(kriged: xr.Dataset, var: str | None) -> str:
    """Choose the variable to summarise, and check that several models have kriged it."""
    names = [str(key).removesuffix("_status") for key in kriged if str(key).endswith("_status")]
    if not names or kriged.sizes.get("model", 0) < 2:
        raise ValueError("This needs kriging with two models or more. Give krige a list of models.")
    if not var and len(names) == 1:
        return names[0]
    if var is None or var not in names:
        raise ValueError(f"This needs var= one of {listing(names)}, not {var!r}.")
    return var


def _variance_outputs(
    prediction: xr.DataArray, variance: xr.DataArray
) -> dict[str, tuple[xr.DataArray, Attrs]]:
    """Compute the maps that need the kriging variance, each with its attributes.

    Under a transform the variance has an attribute ``space``. It is then not in the squared units
    of the predictions, and cannot be added to their variance.
    """
    attrs = metadata.storable({key: variance.attrs.get(key) for key in ("units", "space")})
    outputs = {"variance_width": (_width(variance), attrs)}
    if "space" not in attrs:
        total = variance.mean("model", skipna=False) + prediction.var("model", skipna=False)
        outputs["total_variance"] = (total, attrs)
    return outputs


def _width(array: xr.DataArray) -> xr.DataArray:
    """Subtract the smallest value of any model from the largest."""
    return array.max("model", skipna=False) - array.min("model", skipna=False)


def _entropies(position: Array, count: int) -> tuple[Array, Array]:
    """Compute the normalised entropy of the models' classes, and that with each model left out.

    `position` (..., model) runs from 0 to `count`, and its whole part is a prediction's class.
    With n of the M models in a class, the entropy is log M - Σ n log n / M. Leaving out a model
    changes only its own class's term. The results are over (...) and (..., model).
    """
    model_count = position.shape[-1]
    classes = np.minimum(np.floor(position), count - 1)
    class_size = np.stack(  # for each model, the n of its class
        [(classes == classes[..., [model]]).sum(axis=-1) for model in range(model_count)], axis=-1
    )
    # Each of a class's n models adds log n.
    n_log_n = np.log(np.maximum(class_size, 1)).sum(axis=-1)
    n_log_n = np.where(np.isnan(position).any(axis=-1), np.nan, n_log_n)
    n_log_n_without = (
        n_log_n[..., None]
        - scipy.special.xlogy(class_size, class_size)
        + scipy.special.xlogy(class_size - 1, np.maximum(class_size - 1, 1))
    )

    def normalised_entropy(total: Array, models: int) -> Array:
        return np.maximum(np.log(models) - total / models, 0) / np.log(count)

    return (
        normalised_entropy(n_log_n, model_count),
        normalised_entropy(n_log_n_without, model_count - 1),
    )


def _narrowing(predictions: Array) -> Array:
    """Compute by how much the range of `predictions` (..., model) narrows without each model.

    That is zero except for the highest and the lowest, where it is the gap to the next one.
    """
    ordered = np.sort(predictions, axis=-1)
    above_second_highest = np.maximum(predictions - ordered[..., [-2]], 0)
    below_second_lowest = np.maximum(ordered[..., [1]] - predictions, 0)
    has_gap = np.isnan(ordered[..., -1:])  # NaN sorts last
    return np.where(has_gap, np.nan, above_second_highest + below_second_lowest)
