"""Axes and labels that all figures share."""

from collections.abc import Collection, Hashable

import numpy as np
import xarray as xr

from xvario.drawing.axes import text
from xvario.inputs.metadata import recorded_space
from xvario.inputs.times import LONG_NAMES
from xvario.models.base import FittedModel
from xvario.runtime.types import Array, Numeric


def label(array: xr.DataArray, name: str | None = None) -> str:
    unit = array.attrs.get("units")
    unit = LONG_NAMES.get(str(unit), unit) if "time" in array.attrs.get("long_name", "") else unit
    title = name or array.attrs.get("long_name") or array.name
    return text(f"{title} [{unit}]" if unit not in (None, "", "1") else title)


def model_lags(empirical: xr.Dataset, lags: Numeric) -> Numeric:
    """What a model is evaluated at: on the sphere, the chord."""
    return recorded_space(empirical).to_chord(lags)


def model_for(
    model: FittedModel, empirical: xr.Dataset, keep: Collection[Hashable] = ()
) -> FittedModel:
    """The model of the steps that were selected from a variogram."""
    known = (dim for dim in model.sizes if dim in empirical.coords and dim not in keep)
    chosen = {dim: empirical[dim].values for dim in known}
    model = model.sel(chosen) if chosen else model
    if set(model.sizes) - set(keep):
        raise ValueError("The model has parameters for several steps. Select one with sel or isel.")
    return model


def refuse_extra(array: xr.DataArray, expected: Collection[Hashable]) -> None:
    if extra := [dim for dim in array.dims if dim not in expected]:
        example = ", ".join(f"{dim}=0" for dim in extra)
        raise ValueError(
            f"There are too many dimensions to plot. Select first, as in .isel({example})."
        )


def step_axis(values: xr.DataArray) -> tuple[Array, str]:
    """Positions along a kept dimension that matplotlib can draw, and their label."""
    if values.dtype.kind in "iufM":
        return values.values, label(values, str(values.name))
    if hasattr(values.values[0], "dayofyr"):
        return values.dt.decimal_year.values, "year"
    return np.arange(values.size), text(f"{values.name} (position)")
