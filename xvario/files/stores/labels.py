"""Matches the labels of new steps with those of a stored result.

Selecting one step turns a label along the steps, such as a forecast's valid time, into a single
value. So a label may run along the steps in the store and not in the new result, or the reverse.
"""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from xvario.inputs.coordinates import role
from xvario.runtime.errors import warn

# Single labels that say what was mapped, and not when. Steps that differ in one are no series.
_LEVELS = (
    "member",
    "quantile",
    "threshold",
    "class",
    "model",
    "zone",
    "band",
    "depth",
    "height",
    "altitude",
    "elevation",
    "level",
    "lev",
    "plev",
    "pressure",
)


def new_steps(stored: xr.Dataset, given: xr.Dataset, dim: str) -> xr.Dataset:
    """Select the steps that the store lacks, and warn if they seem not to continue it."""
    old = stored.indexes[dim]
    offered = given.indexes[dim]
    if isinstance(old, pd.DatetimeIndex):  # stored as seconds, a date is only so exact
        old = old.round("us")
        offered = offered.round("us")
    elif old.dtype.kind == "f":
        offered = offered.astype(old.dtype)
    positions = np.flatnonzero(~offered.isin(old))
    if not len(positions):
        return given.isel({dim: slice(0)})
    if old.is_monotonic_increasing and not old.append(offered[positions]).is_monotonic_increasing:
        warn(
            f"The steps are added after {old[-1]}, but not all of them are later. Sort the result "
            f"when you open it: .sortby({dim!r})."
        )
    seed = given.attrs.get("seed")
    takes_stored_position = positions[0] < len(old)  # a step's field follows from its position
    if takes_stored_position and seed is not None and seed == stored.attrs.get("seed"):
        warn(
            "These steps were drawn with the seed of the stored ones, and may repeat their random "
            "fields. Give another seed, or simulate from data that begin with the stored steps."
        )
    is_one_run = positions[-1] - positions[0] + 1 == len(positions)
    return given.isel({dim: slice(positions[0], positions[-1] + 1) if is_one_run else positions})


def along_same_steps(
    stored: xr.Dataset, given: xr.Dataset, dim: str
) -> tuple[xr.Dataset, xr.Dataset]:
    """Let each label of the steps run along `dim` in both results, if it does or must in either."""
    for name in set(stored.coords) & set(given.coords):
        old = stored.variables[name]
        new = given.variables[name]
        if dim in old.dims and dim not in new.dims:
            given = _repeated(given, name, dim)
        elif dim not in old.dims and _follows_steps(name, old, new, dim):
            stored = _repeated(stored, name, dim)
            given = _repeated(given, name, dim)
    # Giving a selected step its dimension back also gave it to variables that never had it.
    for name in set(stored.data_vars) & set(given.data_vars):
        if dim not in stored[name].dims and given[name].sizes.get(dim) == 1:
            given = given.assign({name: given.variables[name].isel({dim: 0})})
    return stored, given


def _follows_steps(name: Hashable, old: xr.Variable, new: xr.Variable, dim: str) -> bool:
    """Tell whether a label that is stored once has other values at the new steps, as it may."""
    if name in old.dims or role(name, old) or "positive" in old.attrs or "axis" in old.attrs:
        return False
    if dim in new.dims:
        return True
    is_single = old.ndim == 0 and str(name).lower() not in _LEVELS
    return (is_single or old.dtype.kind in "Mm") and not are_equal(old, new)


def _repeated(dataset: xr.Dataset, name: Hashable, dim: str) -> xr.Dataset:
    """Repeat a label for each step, unless it runs along them already."""
    label = dataset.variables[name]
    if dim in label.dims:
        return dataset
    return dataset.assign_coords({name: label.set_dims({dim: dataset.sizes[dim], **label.sizes})})


def are_equal(old: xr.Variable, new: xr.Variable) -> bool:
    """Compare values, in whichever order of dimensions and whichever type of text."""
    if set(old.dims) != set(new.dims):
        return False
    new = new.transpose(*old.dims)
    if old.dtype.kind in "OTU" or new.dtype.kind in "OTU":
        return np.ravel(old.values).tolist() == np.ravel(new.values).tolist()
    return bool(old.to_base_variable().equals(new.to_base_variable()))
