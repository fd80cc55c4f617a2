"""Checks that new steps continue a stored result: on its grid, from its model, in its units."""

import json
import re
from collections.abc import Iterator

import xarray as xr

from xvario.files.stores.labels import along_same_steps, are_equal
from xvario.inputs import digests, units
from xvario.inputs.coordinates import bounds_names
from xvario.inputs.crs import find_grid_mapping
from xvario.inputs.metadata import labelled_as_stored, storable
from xvario.models.base import Model, model_from_json
from xvario.runtime.errors import listing
from xvario.runtime.types import Attrs

# The recorded settings that a result's steps must share, beside the model.
_SETTINGS = (
    "source_variable",
    "spatial_coordinates",
    "geometry",
    "distance_units",
    "vertical_units",
    "value_units",
    "transform",
    "neighbors",
    "mean",
    "drift",
    "trend",
    "error_variance",
    "block",
    "support",
    "limits",
    "collocated",
    "metric",
    "only_mean",
    "zones",
    "step_variance",
    "estimator",
    "modes",
    "folds",
    "block_size",
)

# Fields that `Neighborhood` gained after the first release, as it prints their defaults.
_LATER_DEFAULTS = r", (sectors|scales)=1(?=[,)])"

_KINDS = {
    "M": "dates",
    "m": "durations",
    "i": "whole numbers",
    "u": "whole numbers",
    "f": "numbers",
    "b": "truth values",
}


def checked_steps(
    stored: xr.Dataset, given: xr.Dataset, dim: str, label: str
) -> tuple[xr.Dataset, xr.Dataset]:
    """Return both results with matching labels, or refuse the `given` for its first difference."""
    if dim in stored.indexes:
        if "Conventions" not in stored.attrs:  # which the first release did not record
            given = _as_first_release_wrote(given, stored)
        stored, given = along_same_steps(stored, labelled_as_stored(given, stored), dim)
        difference = next(_differences(stored, given, dim), None)
    else:
        difference = f"it has no labelled dimension {dim!r}"
    if difference:
        raise ValueError(
            f"{label} cannot take these steps: {difference}. Nothing was changed. Compute them as "
            "the stored ones were, or write them to another place."
        )
    return stored, given


def _as_first_release_wrote(given: xr.Dataset, stored: xr.Dataset) -> xr.Dataset:
    """Drop what results have gained since, if the store lacks it. None of it changes a value.

    That is the bounds of labels, the grid mapping of longitudes and latitudes, and one attribute.
    """
    later_variables = set(bounds_names(given))
    mapping = find_grid_mapping(given)
    if mapping and mapping.attrs.get("grid_mapping_name") == "latitude_longitude":
        later_variables.add(mapping.name)
    given = given.drop_vars(later_variables - set(stored.variables), errors="ignore")
    if "value_units" not in stored.attrs:
        given.attrs = {key: value for key, value in given.attrs.items() if key != "value_units"}
    return given


def _differences(stored: xr.Dataset, given: xr.Dataset, dim: str) -> Iterator[str]:
    """Say in what the two differ. Each check relies on those before it having passed."""
    unshared = set(stored.variables) ^ set(given.variables)
    if unshared:
        yield f"only one of the two has the variables {listing(sorted(unshared, key=str))}"
    if _kind(stored[dim]) != _kind(given[dim]):
        yield f"{dim!r} holds {_kind(given[dim])}, and not {_kind(stored[dim])}"
    for name in stored.variables:
        yield from _differences_in_variable(str(name), stored, given, dim)
    old_mapping = find_grid_mapping(stored)
    new_mapping = find_grid_mapping(given)
    if old_mapping and new_mapping and not old_mapping.same_as(new_mapping):
        yield "the grid has another reference system"
    old = _settings(stored)
    new = _settings(given)
    if not _is_same_model(old.get("model"), new.get("model"), dim):
        yield "they are from another model, and the stored one is in its attribute 'model'"
    for key in _SETTINGS:
        if _comparable(old.get(key)) != _comparable(new.get(key)):
            yield f"their {key} is {new.get(key)!r:.200}, and not {old.get(key)!r:.200}"
    yield from digests.differences(old, new, dim)


def _differences_in_variable(
    name: str, stored: xr.Dataset, given: xr.Dataset, dim: str
) -> Iterator[str]:
    old = stored.variables[name]
    new = given.variables[name]
    old_unit = units.canonical(old.attrs.get("units"))
    new_unit = units.canonical(new.attrs.get("units"))
    if old_unit != new_unit:
        yield f"{name!r} has the unit {new_unit!r}, and not {old_unit!r}"
    if set(old.dims) != set(new.dims) or any(
        old.sizes[other] != new.sizes[other] for other in old.dims if other != dim
    ):
        yield f"{name!r} is on another grid: {dict(new.sizes)}, and not {dict(old.sizes)}"
    if dim not in old.dims and not are_equal(old, new):
        yield f"{name!r} has other values, so the grid or the locations differ"
    is_numeric = old.dtype.kind in "iuf"
    if name in stored.data_vars and is_numeric and old.dtype != new.dtype:
        yield f"{name!r} has the dtype {new.dtype}, and not {old.dtype}"
    are_both_numeric = is_numeric and new.dtype.kind in "iuf"
    if dim in old.dims and not are_both_numeric and _kind(stored[name]) != _kind(given[name]):
        yield f"{name!r} holds {_kind(given[name])}, and not {_kind(stored[name])}"


def joint_attrs(stored: xr.Dataset, fresh: xr.Dataset, dim: str) -> Attrs:
    """Return the attributes that the new steps change.

    The store takes on their digests, and a model with parameters for each step gains theirs.
    """
    changed = {}
    if digests.ATTRIBUTE in fresh.attrs:
        changed[digests.ATTRIBUTE] = fresh.attrs[digests.ATTRIBUTE]
    old_text = stored.attrs.get("model")
    new_text = fresh.attrs.get("model")
    if old_text is None or new_text is None or _parameters(old_text) == _parameters(new_text):
        return changed
    new_model = model_from_json(str(new_text))
    new_values = _stepwise(new_model, dim)
    joined = {
        name: values.sel({dim: stored[dim].values}).combine_first(new_values[name])
        for name, values in _stepwise(model_from_json(str(old_text)), dim).items()
    }
    return changed | {"model": new_model._with(joined).to_json()}


def _settings(result: xr.Dataset) -> Attrs:
    """Read the recorded settings. A random field has them on its one variable."""
    for owner in (result, *result.data_vars.values()):
        if "xvario_format" in owner.attrs:
            return storable(owner.attrs)
    return storable(result.attrs)


def _comparable(setting: object) -> object:
    """Spell a recorded setting alike, whichever release wrote it."""
    return re.sub(_LATER_DEFAULTS, "", setting) if isinstance(setting, str) else setting


def _kind(array: xr.DataArray) -> str:
    """Say in words what kind of values an array holds."""
    if array.dtype.kind == "O" and array.size:
        first = array.variable[(0,) * array.ndim].values.item()
        if hasattr(first, "calendar"):
            return f"dates of the calendar {first.calendar}"
    return _KINDS.get(array.dtype.kind, "text")


def _parameters(text: object) -> object:
    """Parse the JSON of a model or of a list of them, leaving out the notes on their fits."""
    try:
        document = json.loads(str(text))
        entries = document if isinstance(document, list) else [document]
        return [entry["model"] for entry in entries]
    except (ValueError, LookupError, TypeError):
        return text


def _stepwise(model: Model, dim: str) -> dict[str, xr.DataArray]:
    """Pick the parameters of a model that have a value for each step."""
    return {name: values for name, values in model._labelled().items() if dim in values.dims}


def _is_same_model(old_text: object, new_text: object, dim: str) -> bool:
    """Compare two models' JSON. Parameters along `dim` may differ, since each step has its own."""
    if _parameters(old_text) == _parameters(new_text):
        return True
    try:
        old = model_from_json(str(old_text))
        new = model_from_json(str(new_text))
    except ValueError:
        return False
    old_values = _stepwise(old, dim)
    if not old_values or old_values.keys() != _stepwise(new, dim).keys():
        return False
    return _parameters(new._with(old_values).to_json()) == _parameters(old_text)
