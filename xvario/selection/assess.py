"""Validating the whole of the one call.

`cross_validate` takes a model as given, although it was fitted to the values that are withheld.
Here each fold is mapped by `interpolate` from the other folds alone. So the scores include the cost
of choosing a model, a transform and the effects of covariates (Varma and Simon 2006).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xvario.inputs import metadata
from xvario.inputs.coordinates import Names
from xvario.inputs.field import Companion, Data, Field, choose_variable, read_field
from xvario.inputs.layouts import as_dataset
from xvario.inputs.target import gaps_as_target
from xvario.inputs.zones import ZonesLike, as_zones
from xvario.kriging.setup.folds import named_folds, observed_folds, withheld_folds
from xvario.kriging.setup.planning import embedding_of
from xvario.kriging.solvers.system import Status
from xvario.runtime.errors import as_list, warn
from xvario.runtime.execution import progress_bar
from xvario.runtime.hashing import resolve_seed
from xvario.runtime.silencing import warnings_sent_to
from xvario.runtime.types import Attrs
from xvario.selection import baseline
from xvario.selection.interpolate import interpolate
from xvario.transforms.predictive import Limits


def assess(
    data: Data,
    var: str | None = None,
    *,
    covariates: str | Sequence[str] | None = None,
    folds: int | str | xr.DataArray = 10,
    gaps: int | None = None,
    seed: int | None = 0,
    block_size: float | None = None,
    zones: ZonesLike = None,
    error_variance: Companion | None = None,
    limits: Limits | str = "auto",
    coords: Names = None,
) -> xr.Dataset:
    """Measure how good the maps of `interpolate` will be, on values that it has not seen.

    Each fold is withheld in turn, and predicted from the others with a choice that is made anew. So
    this takes as long as `interpolate` does, once for each fold. It reads values at the call; the
    result is lazy if the data are chunked.

    Parameters
    ----------
    folds
        The number of groups into which the sites are dealt at random, each with all its steps. Or
        the name of a variable, or a DataArray, that labels the folds.
    gaps
        Withhold runs of this many steps at each site instead, and fill them as gaps. The runs are
        dealt into the folds.
    seed
        Fixes the folds, and is given to `interpolate`.
    block_size
        Deal square blocks of this side (cubes, in km, on the sphere) in place of sites. That tests
        maps far from the observations.
    data, var, covariates, zones, error_variance, limits, coords
        As for `interpolate`. The data must have the covariates.

    Returns
    -------
    xarray.Dataset
        Like that of `cross_validate`, with ``prediction`` and ``variance`` in the data's units. It
        adds ``baseline``, the prediction by inverse squared distance from the same values. A site
        or a step without a value is in no random ``fold``, and has -1. See `summary` and `plot`.

    References
    ----------
    Varma and Simon (2006), Bias in error estimation when using cross-validation for model
    selection, BMC Bioinformatics 7, 91.

    Examples
    --------
    >>> import xvario as xv
    >>> scores = xv.datasets.soil_samples(40).vario.assess("zinc", folds=2).vario.summary()
    >>> int(scores["count"]), list(scores)[-2:]
    (40, ['crps', 'baseline_rmse'])
    """
    seed = resolve_seed(seed)
    zones_by = None if zones is None else as_zones(zones).by
    named = [*as_list(covariates), zones_by, error_variance, folds]
    companions = [name for name in named if isinstance(name, str)]
    field = _read(data, var, companions, coords)
    embedding = embedding_of(field.locations)
    numbers = withheld_folds(field, embedding, folds, block_size, gaps, seed)
    options = {
        "covariates": covariates,
        "zones": zones,
        "error_variance": error_variance,
        "limits": limits,
        "seed": seed,
        "coords": coords,
    }
    trial = _FoldTrial(
        field=field,
        companions=companions,
        options=options,
        fills_gaps=not set(numbers.dims) <= set(field.locations.dims),
    )
    predicted = _predict_each_fold(trial, numbers)
    errors = field.companion("error_variance", 0.0 if error_variance is None else error_variance)
    result = _report(field, predicted, errors)
    result["fold"] = _described(named_folds(field, folds, numbers), {"long_name": "fold"})
    result.attrs = metadata.settings(
        Conventions=metadata.CONVENTIONS,
        source_variable=field.name,
        **metadata.space_settings(field.locations.space),
        covariates=as_list(covariates) or None,
        folds="labels" if isinstance(folds, xr.DataArray) else folds,
        gaps=gaps,
        block_size=block_size,
        seed=seed,
        zones=predicted.attrs.get("zones"),
        error_variance=predicted.attrs.get("error_variance"),
        limits=str(limits),
        baseline_neighbors=baseline.neighbor_count(field.locations),
    )
    return field.relocations.restore(result) if field.relocations else result


def _read(data: Data, var: str | None, companions: Sequence[str], coords: Names) -> Field:
    """Read the variable. Without `var` it is the only one that is none of the `companions`."""
    dataset = as_dataset(data)
    if var is None:
        var = choose_variable(dataset.drop_vars(companions, errors="ignore"), None, coords)
    return read_field(dataset, var, coords=coords)


@dataclass(frozen=True, eq=False, kw_only=True)
class _FoldTrial:
    """This is the call of `interpolate` that is validated, with its `options`.

    `companions` are the variables that those name. If it `fills_gaps`, the call has no target.
    """

    field: Field
    companions: Sequence[str]
    options: Attrs
    fills_gaps: bool

    def predict(self, is_withheld: xr.Variable) -> xr.Dataset:
        """Give ``prediction``, ``variance``, ``status`` and ``baseline`` without some values."""
        field = self.field
        name = field.name
        remaining = field.values.where(~is_withheld)
        is_wanted = field.values.notnull() & is_withheld
        variable = field.dataset.variables[name].copy(deep=False, data=remaining.data)
        target = None
        if not self.fills_gaps:
            target = gaps_as_target(field, self.companions).drop_vars(name, errors="ignore")
            target["mask"] = target["mask"].copy(data=is_wanted.data)
        mapped = interpolate(
            field.dataset.assign({name: variable}), name, target=target, **self.options
        )
        ruler = embedding_of(field.locations).ruler
        outputs = {
            "prediction": mapped.variables[name],
            "variance": mapped.variables[f"{name}_variance"],
            "status": mapped.variables[f"{name}_status"],
            "baseline": baseline.inverse_squared_distance(
                remaining, is_wanted, field.locations, ruler
            ),
        }
        return xr.Dataset(outputs, mapped.coords, mapped.attrs)


def _predict_each_fold(trial: _FoldTrial, numbers: xr.Variable) -> xr.Dataset:
    """Join the predictions of all folds. A warning that several of them give is shown once."""
    folds = observed_folds(trial.field, numbers)
    messages: list[str] = []
    progress = progress_bar("folds")
    with warnings_sent_to(messages.append):
        joined = trial.predict(numbers == folds[0])
        for done, fold in enumerate(folds[1:], 1):
            progress.draw(done / len(folds))
            is_withheld = numbers == fold
            for name, output in trial.predict(is_withheld).data_vars.items():
                earlier = joined.variables[name]
                merged = output.variable.where(is_withheld, earlier).transpose(*earlier.dims)
                joined[name] = earlier.copy(deep=False, data=merged.data)
    progress.draw(1)
    for message in dict.fromkeys(messages):
        warn(message)
    return joined


def _report(field: Field, predicted: xr.Dataset, errors: xr.Variable) -> xr.Dataset:
    """Hold the observations, which have these error variances, against their predictions."""
    observed = field.values.astype(np.float64)
    is_observed = observed.notnull()
    outputs = predicted.variables
    attrs = outputs["prediction"].attrs
    unit = metadata.storable({"units": attrs.get("units")})
    residual = observed - outputs["prediction"]
    spread = (outputs["variance"] + errors) ** 0.5
    described = {
        "observed": (observed, attrs),
        "prediction": (outputs["prediction"].where(is_observed), attrs),
        "variance": (outputs["variance"].where(is_observed), outputs["variance"].attrs),
        "residual": (residual, {"long_name": "observed minus predicted"} | unit),
        "zscore": (
            residual / spread.where(spread > 0),
            {"long_name": "standardised residual", "units": "1"},
        ),
        "status": (
            outputs["status"].where(is_observed, np.uint8(Status.MASKED)),
            outputs["status"].attrs,
        ),
        "baseline": (
            outputs["baseline"],
            {"long_name": f"{field.name} by inverse squared distance"} | unit,
        ),
    }
    mapping = metadata.storable({"grid_mapping": attrs.get("grid_mapping")})
    like_data = {
        name: _described(values.transpose(*observed.dims), own_attrs | mapping)
        for name, (values, own_attrs) in described.items()
    }
    return xr.Dataset(like_data, predicted.coords)


def _described(values: xr.Variable, attrs: Attrs) -> xr.Variable:
    """Give values these attributes alone, and no encoding of the file that they came from."""
    return xr.Variable(values.dims, values.data, attrs)
