"""Digests of the inputs that a result's attributes cannot spell out, such as zones and backgrounds.

They let `write` notice that steps were computed with others than the stored ones. A result has them
in one attribute, as JSON with an entry for each argument:

hash
    Of the values, in single precision so that the type in which they were stored does not matter.
basis
    What two hashes must share to be compared: the stations, for an array of them; the version of
    Python, for a function; the chunks, for a lazy array, of which only dask's name is hashed.
own_labels
    The input's dimensions and labels. One that has a time is expected to differ between times.
shared_by
    The dimensions along which several steps used this same input.
kind
    "zones", which never change; "named", for a variable of the data or the target; or "given".
"""

import functools
import hashlib
import json
import numbers
import sys
import types
from collections.abc import Iterable, Iterator, Mapping

import numpy as np
import xarray as xr

from xvario.inputs.field import Field
from xvario.inputs.target import Target
from xvario.inputs.zones import Zoning
from xvario.runtime.chunks import is_lazy
from xvario.runtime.errors import require, warn
from xvario.runtime.types import Attrs

ATTRIBUTE = "input_digests"

_ARGUMENTS = ("mean", "drift", "trend", "error_variance", "collocated", "metric")
_LAZY = "lazy"


def of_inputs(options: object, field: Field, target: Target | None, zoning: Zoning | None) -> Attrs:
    """Return the attribute for a call's options, or nothing if no input needs a digest."""
    entries = {}
    for argument in _ARGUMENTS:
        for label, term in _terms(argument, getattr(options, argument, None)):
            entries[label] = _entry(term, field, target)
    if zoning is not None and zoning.polygons is not None:
        shapely = require("shapely", "shapes")
        outlines = [shapely.get_coordinates(shape) for shape in shapely.normalize(zoning.polygons)]
        entries["zones"] = {"hash": _hash(outlines), "kind": "zones"}
    elif zoning is not None:
        entry = _entry(zoning.dim, field, target)
        entries["zones"] = entry and entry | {"kind": "zones"}
    entries = {label: entry for label, entry in entries.items() if entry}
    return {ATTRIBUTE: json.dumps(entries)} if entries else {}


def _terms(label: str, option: object) -> Iterator[tuple[str, object]]:
    """Take apart an option that is a list of terms, or has an entry for each variable."""
    if isinstance(option, Mapping):
        for name, term in option.items():
            yield from _terms(f"{label} of {name}", term)
    elif isinstance(option, list | tuple) and not all(map(_is_number, option)):
        for position, term in enumerate(option, 1):
            yield from _terms(f"{label} term {position}", term)
    elif isinstance(option, xr.DataArray) or callable(option):
        yield label, option
    elif hasattr(option, "names"):  # Slopes
        yield from _terms(label, option.names)
    else:
        yield label, getattr(option, "name", option)  # Collocated has a name


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Number)


def _entry(term: object, field: Field, target: Target | None) -> Attrs | None:
    """Describe one input. Numbers and words need no digest, since the settings spell them out."""
    kind = "given"
    if isinstance(term, str):
        term = _variable_named(term, field, target)
        kind = "named"
    if isinstance(term, np.ndarray | list | tuple) and np.size(term) > 1:
        is_per_value = np.shape(term) == field.values.shape
        dims = field.values.dims if is_per_value else field.locations.dims
        term = xr.DataArray(term, dims=dims) if np.ndim(term) == len(dims) else None
    if isinstance(term, xr.DataArray):
        entry = _array_entry(term, field)
    elif isinstance(term, types.FunctionType | functools.partial):
        entry = {"hash": _hash(_parts_of_function(term)), "basis": sys.implementation.cache_tag}
    else:
        return None
    shared_by = [str(dim) for dim in field.kept if field.values.sizes[dim] > 1]
    return entry and entry | {"shared_by": shared_by, "kind": kind}


def _variable_named(name: str, field: Field, target: Target | None) -> xr.DataArray | None:
    """Look a variable up in the target, and then in the data.

    A lazy one is passed over. It may have been sampled for this call, under a new name each time.
    """
    sources = [field.dataset] if target is None else [target.dataset, field.dataset]
    for dataset in sources:
        if name in dataset.variables and name not in field.locations.space.names:
            return None if is_lazy(dataset[name]) else dataset[name]
    return None


def _array_entry(array: xr.DataArray, field: Field) -> Attrs | None:
    """Describe an array, unless it has other values at every step anyway."""
    if field.kept and set(field.kept) <= set(array.dims):
        return None
    array = array.transpose(*sorted(array.dims, key=str))
    entry: Attrs = {"own_labels": sorted(map(str, {*array.dims, *array.coords}))}
    if is_lazy(array):
        basis = f"{_LAZY} {_hash([array.chunks])}"
        return entry | {"hash": _hash([array.data.name]), "basis": basis}
    entry["hash"] = _hash([array.values, *(array[dim].values for dim in array.dims)])
    locations = field.locations
    if set(array.dims) & set(locations.dims) and not locations.is_rectilinear:
        if is_lazy(*locations.coordinates):
            return None
        entry["basis"] = _hash(axis.values for axis in locations.coordinates)
    return entry


def _parts_of_function(function: object) -> Iterator[object]:
    """Yield what a function's result depends on: its code, and the numbers that this refers to."""
    values: list[object] = []
    if isinstance(function, functools.partial):
        yield from _parts_of_function(function.func)
        values = [*function.args, *function.keywords.values()]
    elif isinstance(function, types.FunctionType):
        code = function.__code__
        yield code.co_code
        yield code.co_names
        values = [*code.co_consts, *(function.__defaults__ or ())]
        values += [cell.cell_contents for cell in function.__closure__ or ()]
        values += [function.__globals__.get(name) for name in code.co_names]
    yield from (value for value in values if isinstance(value, numbers.Number | np.ndarray))


def _hash(parts: Iterable[object]) -> str:
    digest = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray) and part.dtype.kind in "biuf":
            with np.errstate(over="ignore"):
                singles = part.astype("<f4", order="C")
            singles[np.isnan(singles)] = np.nan  # of which there are many bit patterns
            digest.update(singles.data)
        elif isinstance(part, np.ndarray):
            digest.update(repr(part.tolist()).encode())
        else:
            digest.update(str(part).encode())
    return digest.hexdigest()[:16]


def differences(old_attrs: Attrs, new_attrs: Attrs, dim: str) -> Iterator[str]:
    """Say which inputs of new steps along `dim` surely differ. Warn where that is in doubt."""
    old_entries = json.loads(old_attrs.get(ATTRIBUTE, "{}"))
    new_entries = json.loads(new_attrs.get(ATTRIBUTE, "{}"))
    for label in sorted(old_entries.keys() & new_entries.keys()):
        old = old_entries[label]
        new = new_entries[label]
        is_own_to_step = any(dim in entry.get("own_labels", ()) for entry in (old, new))
        if old["hash"] == new["hash"] or (is_own_to_step and new["kind"] != "zones"):
            continue
        is_any_lazy = any(entry.get("basis", "").startswith(_LAZY) for entry in (old, new))
        is_meant_to_stay = any(dim in entry.get("shared_by", ()) for entry in (old, new))
        remedy = f"if it changes from step to step, give it a coordinate {dim!r}"
        if old.get("basis") != new.get("basis"):
            if is_any_lazy:
                warn(
                    f"The {label} is chunked otherwise than that of the stored steps, so the two "
                    "cannot be compared. Load it, or chunk it alike each time."
                )
        elif new["kind"] == "zones":
            yield "their zones are other ones"
        elif is_meant_to_stay and is_any_lazy:
            yield f"their {label} is another lazy array (load it to have its values compared)"
        elif is_meant_to_stay:
            yield f"their {label} is another one ({remedy})"
        elif new["kind"] == "given":
            warn(f"The {label} of these steps is not that of the stored ones. Check it; {remedy}.")
