"""Models as JSON: plain data with a format number."""

import dataclasses
import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xvario.models.records import Diagnostics, Provenance
from xvario.models.value import Value, is_built_in
from xvario.runtime.types import Attrs

FORMAT = 3

# What format 2 added. A model that uses none of it is written as format 1.
_SINCE_2 = ("value_units", "metric", "vertical_units", "coefficients")

# What format 3 added: an entry, and two classes that cannot be a part of an older class.
_SINCE_3 = ("covariates", "Lasting", "SpaceTimeNested")

# These limits are far beyond any real model, and keep hostile text from exhausting the process.
_MOST_CHARACTERS = 50_000_000
_DEEPEST = 12


def dumps(
    model: Value, provenance: Provenance | None, diagnostics: Diagnostics | None, has_fields: bool
) -> str:
    """Write a model as JSON, in the oldest format that can hold it.

    `has_fields` says that parameters vary in space. A reader of format 1 would take them for steps.
    """
    document: Attrs = {"format": 1, "model": _encode(model)}
    if provenance:
        document["provenance"] = {
            name: value
            for name, value in dataclasses.asdict(provenance).items()
            if value is not None or name not in _SINCE_2 + _SINCE_3
        }
    if diagnostics:
        document["diagnostics"] = _encode(diagnostics.as_dict())
    entry_names = {*document.get("provenance", ()), *document.get("diagnostics", ())}
    if has_fields or entry_names.intersection(_SINCE_2):
        document["format"] = 2
    if {type(model).__name__, *entry_names}.intersection(_SINCE_3):
        document["format"] = 3
    return json.dumps(document, allow_nan=False)


def _encode(value: object) -> object:
    """Convert a value to what JSON can hold. A float that is not finite becomes None."""
    if isinstance(value, Value):
        return _encode_value(value)
    if isinstance(value, xr.DataArray):
        return {
            "type": "array",
            "dims": [str(dim) for dim in value.dims],
            "shape": value.shape,
            "values": _encode(value.values.ravel().tolist()),
            "labels": {str(dim): _encode_labels(value[dim].values) for dim in value.indexes},
        }
    if isinstance(value, xr.Dataset):
        return {"type": "dataset", **_encode_entries(value)}
    if isinstance(value, dict):
        return _encode_entries(value)
    if isinstance(value, tuple | list):
        return [_encode(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def _encode_entries(entries: Mapping[Any, object]) -> Attrs:
    return {name: _encode(entry) for name, entry in entries.items()}


def _encode_value(value: Value) -> Attrs:
    """Encode a model or an anisotropy by the name of its class and its arguments."""
    name = type(value).__name__
    registered = Value.registry[name]
    if registered is not type(value) and is_built_in(registered):
        raise ValueError(f"Your class {name} would be read back as xvario's own. Rename it.")
    return {"type": name, **_encode_entries(value._arguments())}


def _encode_labels(labels: np.ndarray) -> Attrs:
    """Encode a coordinate with its type, so that dates and durations read back exactly."""
    if labels.dtype.kind in "mM":
        return {"dtype": labels.dtype.name, "values": labels.astype(np.int64).tolist()}
    if len(labels) and hasattr(labels[0], "calendar"):
        stamps = [[*date.timetuple()[:6], date.microsecond] for date in labels]
        return {"dtype": "cftime", "calendar": labels[0].calendar, "values": stamps}
    if labels.dtype.kind in "biuf":
        return {"dtype": labels.dtype.name, "values": labels.tolist()}
    return {"dtype": "object", "values": [str(label) for label in labels]}


def loads(text: str | bytes) -> tuple[object, Provenance | None, Diagnostics | None]:
    """Read what `dumps` wrote. The caller checks that the first result is a model."""
    document = _parse(text)
    _check_format(document)
    try:
        provenance = document.get("provenance")
        diagnostics = _decode(document.get("diagnostics"))
        if provenance and not all(isinstance(entry, str | None) for entry in provenance.values()):
            raise TypeError("its provenance must be text")
        return (
            _decode(document["model"]),
            Provenance(**provenance) if provenance else None,
            Diagnostics(**diagnostics) if diagnostics else None,
        )
    except (TypeError, LookupError, AttributeError, OverflowError, NotImplementedError) as error:
        raise ValueError(f"The model is malformed: {error}") from error


def _parse(text: str | bytes) -> Any:
    """Parse JSON of a bounded size, with or without a byte order mark."""
    if not isinstance(text, str | bytes):
        raise TypeError(f"A model is read from JSON text, not from {type(text).__name__}.")
    if len(text) > _MOST_CHARACTERS:
        raise ValueError(f"The text has {len(text):,} characters, which is too large for a model.")
    try:
        return json.loads(text.lstrip("\ufeff") if isinstance(text, str) else text)
    except (ValueError, RecursionError) as error:
        raise ValueError(
            f"The model is not valid JSON, or is nested too deeply: {error}"
        ) from error


def _check_format(document: object) -> None:
    """Refuse JSON that is not a model in a format that this version reads."""
    if not isinstance(document, dict) or "model" not in document:
        raise ValueError("The text is not an xvario model: it needs a 'model' beside its 'format'.")
    version = document.get("format")
    if type(version) is not int or version < 1:
        raise ValueError("The text is not an xvario model: it needs a 'format' number.")
    if version > FORMAT:
        raise ValueError(
            f"The model has format {version}, but this version of xvario reads formats up to "
            f"{FORMAT}. Upgrade xvario."
        )


def _decode(node: Any, depth: int = 0) -> Any:
    """Undo `_encode`. Only registered classes are built, through constructors that check."""
    if depth > _DEEPEST:
        raise ValueError("The model is nested too deeply.")
    if isinstance(node, list):
        return tuple(_decode(item, depth + 1) for item in node)
    if not isinstance(node, dict):
        return node
    if node.get("type") == "array":
        return _decode_array(node)
    entries = {name: _decode(entry, depth + 1) for name, entry in node.items() if name != "type"}
    if "type" not in node:
        return entries
    if node["type"] == "dataset":
        return xr.Dataset(entries)
    if node["type"] not in Value.registry:
        raise ValueError(
            f"The model type {node['type']!r} is unknown. If it is your own, define its class "
            "first."
        )
    return Value.registry[node["type"]](**entries)


def _decode_array(node: Attrs) -> xr.DataArray:
    """Decode an array. It is boolean or integer if all its values are, and None is NaN."""
    types = set(map(type, node["values"]))
    if not types <= {bool, int, float, type(None)}:
        raise TypeError("an array must hold numbers")
    dtype = types.pop() if types in ({bool}, {int}) else float
    values: np.ndarray = np.array(node["values"], dtype=dtype)
    labels = {dim: _decode_labels(encoded) for dim, encoded in node["labels"].items()}
    return xr.DataArray(values.reshape(node["shape"]), labels, node["dims"])


def _decode_labels(node: Attrs) -> ArrayLike:
    """Undo `_encode_labels`."""
    if node["dtype"] == "cftime":
        example = xr.date_range("2000", periods=1, calendar=node["calendar"], use_cftime=True)[0]
        date_class = type(example)
        return [date_class(*stamp) for stamp in node["values"]]
    dtype = np.dtype(node["dtype"])
    if dtype.kind not in "biufmMO":
        raise TypeError(f"labels cannot have the type {dtype}")
    return np.array(node["values"], dtype=dtype)
