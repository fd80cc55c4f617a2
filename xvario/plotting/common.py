"""The labels of results, and the parts of a model that belong to a variogram."""

from collections.abc import Collection, Hashable

import numpy as np
import xarray as xr

from xvario.drawing.axes import text
from xvario.inputs.metadata import recorded_space
from xvario.inputs.times import LONG_NAMES
from xvario.models.base import FittedModel
from xvario.runtime.types import Array

MOST_MARKERS = 20_000  # more would hide each other, and make a figure slow


def label(array: xr.DataArray, name: str | None = None) -> str:
    """Write the label of an axis: `name`, or else the array's own, and its unit in brackets."""
    unit = array.attrs.get("units")
    if "time" in array.attrs.get("long_name", ""):
        unit = LONG_NAMES.get(str(unit), unit)
    title = name or array.attrs.get("long_name") or array.name
    if unit in (None, "", "1"):
        return text(title)
    return text(f"{title} [{unit}]")


def curve_lags(longest: float, count: int) -> Array:
    """Space lags evenly for a smooth curve. They leave out 0, where a nugget would jump."""
    return np.linspace(0, longest, count)[1:]


def model_lags(empirical: xr.Dataset, lags: Array | float) -> Array:
    """Convert a variogram's lags to those of its model: on the sphere, from arcs to chords."""
    return recorded_space(empirical).to_chord(np.asarray(lags))


def model_for(
    model: FittedModel, empirical: xr.Dataset, keep: Collection[Hashable] = ()
) -> FittedModel:
    """Select from a model the step that was selected from its variogram.

    The dimensions `keep` stay. Any other that is left over is an error.
    """
    selected = {
        dim: empirical[dim].values
        for dim in model.sizes
        if dim in empirical.coords and dim not in keep
    }
    if selected:
        model = model.sel(selected)
    if set(model.sizes) - set(keep):
        raise ValueError("The model has parameters for several steps. Select one with sel or isel.")
    return model


def refuse_extra(array: xr.DataArray, expected: Collection[Hashable]) -> None:
    """Refuse an array that has dimensions which the plot cannot show."""
    extra = [dim for dim in array.dims if dim not in expected]
    if extra:
        example = ", ".join(f"{dim}=0" for dim in extra)
        raise ValueError(
            f"There are too many dimensions to plot. Select first, as in .isel({example})."
        )


def step_axis(values: xr.DataArray) -> tuple[Array, str]:
    """Convert the labels of steps to positions that matplotlib can draw, and name that axis.

    Dates of other calendars become decimal years, and text becomes positions.
    """
    if values.dtype.kind in "iufM":
        return values.values, label(values, str(values.name))
    if hasattr(values.values[0], "dayofyr"):
        return values.dt.decimal_year.values, "year"
    return np.arange(values.size), text(f"{values.name} (position)")
