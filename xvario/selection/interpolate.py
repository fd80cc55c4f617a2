"""The best map with no tuning: choose by validation, then report the predictive moments."""

from collections.abc import Sequence

import pandas as pd
import xarray as xr
from numpy.typing import DTypeLike

from xvario.inputs import metadata
from xvario.inputs.coordinates import Names
from xvario.inputs.field import Companion, Data, Field
from xvario.inputs.precision import as_precision, in_precision
from xvario.inputs.target import TargetLike, gaps_as_target
from xvario.inputs.zones import ZonesLike, as_zones
from xvario.kriging import results
from xvario.kriging.posterior import condition
from xvario.kriging.prediction import Prediction, predict
from xvario.kriging.setup import matching
from xvario.kriging.setup.destination import onto_target
from xvario.kriging.setup.options import KrigingOptions
from xvario.kriging.setup.problem import pose
from xvario.kriging.summaries import Output
from xvario.latent.refusals import Feature
from xvario.runtime.chunks import is_lazy
from xvario.runtime.errors import as_list
from xvario.runtime.types import Attrs
from xvario.selection.choice import GIVEN_AGAIN, Choice
from xvario.selection.choose import choose, variable_name
from xvario.transforms.predictive import Limits


def interpolate(
    data: Data,
    var: str | None = None,
    *,
    target: TargetLike | None = None,
    covariates: str | Sequence[str] | None = None,
    zones: ZonesLike = None,
    error_variance: Companion | None = None,
    limits: Limits | str = "auto",
    seed: int | None = 0,
    coords: Names = None,
    choice: Choice | None = None,
    dtype: DTypeLike = "float64",
) -> xr.Dataset:
    """Make the best map that `choose` can find, or fill the gaps of the data.

    Choosing reads a sample of the values at the call. The result is lazy if the data or the target
    is chunked.

    Parameters
    ----------
    data, var, covariates, zones, error_variance, limits, seed, coords
        As for `choose`.
    target
        As for `krige`. Without one, gaps are filled, and observed values stay as they are.
    choice
        One that was made before, as for yesterday's data. Nothing is read then.
    dtype
        As for `krige`.

    Returns
    -------
    xarray.Dataset
        ``{name}``, the predictive mean, and ``{name}_variance``, both in the data's units under any
        transform; and ``{name}_status``. The attribute ``choice`` holds the choice as JSON.

    References
    ----------
    Heaton et al. (2019), A case study competition among methods for analyzing large spatial data,
    J. Agric. Biol. Environ. Stat. 24, 398-425.

    Examples
    --------
    >>> import xvario as xv
    >>> scene = xv.datasets.raster((30, 40))
    >>> filled = scene.vario.interpolate()
    >>> bool(scene.to_dataarray().isnull().any()), bool(filled.to_dataarray().isnull().any())
    (True, False)
    """
    precision = as_precision(dtype)
    given: Attrs = {"zones": zones, "error_variance": error_variance, "coords": coords}
    if choice is None:
        choice = choose(
            data, var, target=target, covariates=covariates, limits=limits, seed=seed, **given
        )
    elif not isinstance(choice, Choice):
        raise TypeError("choice must be a result of choose, or of xv.Choice.from_json.")
    options = _options(choice, given, limits)
    zones_by = None if options.zones is None else as_zones(options.zones).by
    not_predicted = [*options.names, *as_list(covariates)]
    name = variable_name(
        data, var, not_predicted, options.coords, [zones_by, options.error_variance]
    )

    with_gaps = None
    if target is None:
        with_gaps = _read_for_filling(data, name, choice, options.coords)
        data = with_gaps.dataset
        needed = [*options.names, zones_by] if isinstance(zones_by, str) else options.names
        target = gaps_as_target(with_gaps, needed)
    problem, places = pose(data, name, choice.model, target, options, [Feature.SUMMARIES])
    posterior = condition(problem, onto_target(problem, places, options.block))
    wanted = ["variance", "lagrange"] if choice.has_unbiased_mean else ["variance"]
    (prediction,), _ = predict(posterior, wanted)
    outputs = _predictive_outputs(prediction, choice)
    if with_gaps is not None:
        outputs = _with_observed_values(outputs, with_gaps.values)
    result = in_precision(
        results.report(posterior, outputs, {}, choice=choice.to_json()), precision
    )
    if with_gaps is not None and with_gaps.relocations:
        return with_gaps.relocations.restore(result)
    return result


def _options(choice: Choice, given: Attrs, limits: Limits | str) -> KrigingOptions:
    """Lay the arguments of the call over those of the choice."""
    options = dict(choice.options)
    options |= {argument: value for argument, value in given.items() if value is not None}
    if not isinstance(limits, str):
        options["limits"] = limits
    for argument in choice.scores.attrs.get(GIVEN_AGAIN, "").split():
        if argument not in options:
            raise ValueError(
                f"The choice was made with {argument} that it cannot store. Give {argument}= again."
            )
    if given["error_variance"] is not None and options.get("transform") is not None:
        raise ValueError(
            "error_variance is in the data's units, but this choice transforms the values. Give "
            "it to choose as well."
        )
    return KrigingOptions(**options)


def _read_for_filling(data: Data, name: str, choice: Choice, coords: Names) -> Field:
    """Read the data. A long table is refused, since a gap would take the mean of other times."""
    (field,), _ = matching.read_both(data, [name], None, choice.model, coords, None)
    locations = field.locations
    if len(locations.dims) > 1 or is_lazy(*locations.coordinates) or field.time is None:
        return field
    time = field.dataset.variables[field.time]
    if time.dims != locations.dims:
        return field
    # Unlike in `telling_apart`, the rows of the gaps count too.
    rows = pd.DataFrame({axis: values.values for axis, values in enumerate(locations.coordinates)})
    distinct = rows.assign(time=time.values).dropna().drop_duplicates()
    if distinct.drop(columns="time").duplicated().any():
        raise ValueError(
            f"The rows repeat places at several values of {field.time!r}. To fill each time from "
            f"its own values, make it a dimension: table.set_index(['station', {field.time!r}])"
            ".to_xarray(), or xv.open_table."
        )
    return field


def _predictive_outputs(prediction: Prediction, choice: Choice) -> results.Outputs:
    """List the mean, the variance and the status, in this order and in the data's units."""
    variable = prediction.variable
    name = variable.name
    mean, variance = prediction.distribution.moments()
    unbiased = prediction.lognormal_mean() if choice.has_unbiased_mean else None
    if unbiased is not None:
        mean = unbiased
    attrs = results.value_attrs(variable)
    variance_attrs = metadata.variance_attrs(f"predictive variance of {name}", attrs.get("units"))
    return {
        name: Output(mean, attrs),
        f"{name}_variance": Output(variance, variance_attrs),
        f"{name}_status": results.status_output(variable, prediction.status, [mean]),
    }


def _with_observed_values(outputs: results.Outputs, observed: xr.Variable) -> results.Outputs:
    """Put back the values that were observed, each with the variance 0 and the status 0."""
    is_gap = observed.isnull()
    kept = {}
    for (name, (values, attrs)), known in zip(outputs.items(), (observed, 0.0, 0), strict=True):
        filled = values.where(is_gap, known).transpose(*is_gap.dims)
        kept[name] = Output(filled.astype(values.dtype), attrs)
    return kept
