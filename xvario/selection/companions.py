"""What a choice needs beside the values: covariates, zones and errors, at the sampled steps."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from xvario.inputs.classes import is_categorical, with_class_codes
from xvario.inputs.field import Companion, Field, resolve
from xvario.inputs.sampling import sample_at
from xvario.inputs.target import Target
from xvario.inputs.zones import ZonesLike, Zoning
from xvario.latent.terms import check_steps_match, is_empty_beside_grid
from xvario.runtime.errors import listing, warn
from xvario.selection.sample import StepIndex

ZONE = "_zone"
ERROR_VARIANCE = "_error_variance"


def read_companions(
    field: Field,
    target: Target | None,
    steps: StepIndex,
    covariates: Sequence[str],
    zones: ZonesLike,
    error_variance: Companion | None,
) -> dict[str, xr.Variable]:
    """Read each at the observations, lazily where it is lazy, and only at these steps."""
    companions = {name: _covariate(name, field, target, steps) for name in covariates}
    zoning = Zoning.of(zones, field, target)
    if zoning is not None:
        numbers = zoning.at_data(field, target)
        companions[ZONE] = _at_steps(numbers.where(numbers >= 0), steps)
    if error_variance is not None:
        companions[ERROR_VARIANCE] = _at_steps(
            field.companion("error_variance", error_variance), steps
        )
    return companions


def warn_of_empty_covariates(sample: Field, covariates: Sequence[str]) -> None:
    has_value = sample.values.notnull()
    variables = sample.dataset.variables
    empty = [name for name in covariates if not (variables[name].notnull() & has_value).any()]
    if empty:
        warn(
            f"No observation has a value of {listing(empty)}, so it cannot serve as a covariate. "
            "Give it at the observations, or a target on a grid that covers them."
        )


def _at_steps(variable: xr.Variable, steps: StepIndex) -> xr.Variable:
    return variable.to_base_variable().isel(steps, missing_dims="ignore")


def _covariate(name: str, field: Field, target: Target | None, steps: StepIndex) -> xr.Variable:
    if target is not None and name not in target.dataset.variables:
        raise ValueError(
            f"The covariate {name!r} is not in the target, which has "
            f"{listing(target.dataset.variables)}."
        )
    if target is not None and (not field.has(name) or is_empty_beside_grid(name, field, target)):
        return _sampled_from_target(name, field, target, steps)
    given = field.dataset.variables.get(name)
    if given is not None and is_categorical(given):
        return _at_steps(given, steps)
    return _at_steps(field.companion("covariates", name), steps)


def _sampled_from_target(name: str, field: Field, target: Target, steps: StepIndex) -> xr.Variable:
    gridded = target.dataset.variables[name]
    check_steps_match(name, gridded, field, target)
    if not is_categorical(gridded):
        numbers = _at_steps(resolve("covariates", name, target.dataset, "the target"), steps)
        sampled = sample_at(field.locations, target, numbers, name)
        sampled.attrs = {"units": gridded.attrs["units"]} if "units" in gridded.attrs else {}
        return sampled
    coded, _ = with_class_codes(xr.Dataset({name: _at_steps(gridded, steps)}), name)
    codes = sample_at(field.locations, target, coded.variables[name], name, nearest=True)
    labels = np.append(coded.indexes["class"].to_numpy(), np.nan)
    return xr.Variable(codes.dims, labels[codes.fillna(-1).values.astype(int)], gridded.attrs)
