"""Whether new steps continue a stored result: on its grid, from its model, in its units."""

import json
from typing import NoReturn

import numpy as np
import xarray as xr

from xvario.inputs import units
from xvario.inputs.crs import find_grid_mapping
from xvario.inputs.metadata import storable
from xvario.models.base import model_from_json
from xvario.runtime.errors import listing
from xvario.runtime.types import Attrs

# The recorded settings that a result's steps must share, beside the model.
_SETTINGS = (
    "source_variable", "spatial_coordinates", "distance_units", "value_units", "transform",
    "neighbors", "mean", "drift", "trend", "error_variance", "block", "support", "limits",
    "collocated", "metric", "only_mean", "zones", "estimator",
)  # fmt: skip


def check_agreement(stored: xr.Dataset, given: xr.Dataset, dim: str, label: str) -> None:
    def refuse(difference: str) -> NoReturn:
        raise ValueError(
            f"{label} cannot take these steps: {difference}. Nothing was changed. Compute them as "
            "the stored ones were, or write them to another place."
        )

    if dim not in stored.indexes:
        refuse(f"it has no labelled dimension {dim!r}")
    if differing := set(stored.variables) ^ set(given.variables):
        refuse(f"only one of the two has the variables {listing(sorted(differing, key=str))}")
    if _calendar(stored[dim]) != _calendar(given[dim]):
        refuse(f"{dim!r} holds {_calendar(given[dim])}, and not {_calendar(stored[dim])}")
    for name, old in stored.variables.items():
        new = given.variables[name]
        ours, theirs = (units.canonical(each.attrs.get("units")) for each in (old, new))
        if ours != theirs:
            refuse(f"{name!r} has the unit {theirs!r}, and not {ours!r}")
        if set(old.dims) != set(new.dims) or any(
            old.sizes[each] != new.sizes[each] for each in old.dims if each != dim
        ):
            refuse(f"{name!r} is on another grid: {dict(new.sizes)}, and not {dict(old.sizes)}")
        if dim not in old.dims and not _are_equal(old, new.transpose(*old.dims)):
            refuse(f"{name!r} has other values, so the grid or the locations differ")
        if name in stored.data_vars and old.dtype.kind in "iuf" and old.dtype != new.dtype:
            refuse(f"{name!r} has the dtype {new.dtype}, and not {old.dtype}")
    mappings = [find_grid_mapping(each) for each in (stored, given)]
    if mappings[0] and mappings[1] and not mappings[0].same_as(mappings[1]):
        refuse("the grid has another reference system")
    before, now = _recorded(stored), _recorded(given)
    if not _is_same_model(before.get("model"), now.get("model"), dim):
        refuse("they are from another model, and the stored one is in its attribute 'model'")
    for key in _SETTINGS:
        if before.get(key) != now.get(key):
            refuse(f"their {key} is {now.get(key)!r:.200}, and not {before.get(key)!r:.200}")


def joint_attrs(stored: xr.Dataset, fresh: xr.Dataset, dim: str) -> Attrs:
    """A model with parameters for each step gains those of the new steps."""
    texts = [each.attrs.get("model") for each in (stored, fresh)]
    if None in texts or _parameters(texts[0]) == _parameters(texts[1]):
        return {}
    old, new = (model_from_json(str(text)) for text in texts)
    joined = {
        name: each.sel({dim: stored[dim].values}).combine_first(new._labelled()[name])
        for name, each in old._labelled().items()
        if dim in each.dims
    }
    return {"model": new._with(joined).to_json()}


def _recorded(result: xr.Dataset) -> Attrs:
    """A random field has its settings on its one variable."""
    owner = next((each for each in result.values() if "xvario_format" in each.attrs), result)
    return storable((result if "xvario_format" in result.attrs else owner).attrs)


def _calendar(labels: xr.DataArray) -> str:
    if labels.dtype.kind == "O" and labels.size and hasattr(labels.values[0], "calendar"):
        return f"dates of the calendar {labels.values[0].calendar}"
    kinds = {"M": "dates", "m": "durations", "i": "whole numbers", "u": "whole numbers"}
    return kinds.get(labels.dtype.kind, "numbers" if labels.dtype.kind == "f" else "text")


def _are_equal(old: xr.Variable, new: xr.Variable) -> bool:
    if old.dtype.kind in "OTU" or new.dtype.kind in "OTU":
        return np.ravel(old.values).tolist() == np.ravel(new.values).tolist()
    return bool(old.to_base_variable().equals(new.to_base_variable()))


def _parameters(text: object) -> object:
    """Of a model's JSON, or that of a list, what is no note on how it was fitted."""
    try:
        document = json.loads(str(text))
        return [each["model"] for each in (document if isinstance(document, list) else [document])]
    except (ValueError, LookupError, TypeError):
        return text


def _is_same_model(before: object, now: object, dim: str) -> bool:
    """Parameters over `dim` may differ, since each step has its own."""
    if _parameters(before) == _parameters(now):
        return True
    try:
        old, new = model_from_json(str(before)), model_from_json(str(now))
    except ValueError:
        return False
    stepwise = [{k: v for k, v in m._labelled().items() if dim in v.dims} for m in (old, new)]
    if not stepwise[0] or stepwise[0].keys() != stepwise[1].keys():
        return False
    return _parameters(new._with(stepwise[0]).to_json()) == _parameters(before)
