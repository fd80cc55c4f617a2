"""Models as JSON: plain data with a format number."""

import dataclasses
import json
import math
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xvario.models.records import Diagnostics, Provenance
from xvario.models.value import Value
from xvario.runtime.types import Attrs, Foreign

FORMAT = 2

# What format 2 added. A model that uses none of it is written as format 1.
_SINCE_2 = ("value_units", "metric", "vertical_units", "coefficients")

_MOST_CHARACTERS = 50_000_000
_DEEPEST = 12


def dumps(
    model: Value, provenance: Provenance | None, diagnostics: Diagnostics | None, is_new: bool
) -> str:
    """`is_new` if the parameters would mean something else to a reader of format 1."""
    document: Attrs = {"format": 1, "model": _encode(model)}
    if provenance:
        entries = dataclasses.asdict(provenance).items()
        document["provenance"] = {k: v for k, v in entries if v is not None or k not in _SINCE_2}

    if diagnostics:
        document["diagnostics"] = _encode(diagnostics.as_dict())
    keys = {*document.get("provenance", ()), *document.get("diagnostics", ())}
    document["format"] += is_new or bool(keys.intersection(_SINCE_2))
    return json.dumps(document, allow_nan=False)


def _encode(value: object) -> Foreign:
    if isinstance(value, Value):
        known = Value.registry[type(value).__name__]
        if known is not type(value) and known.__module__.startswith("xvario."):
            raise ValueError(
                f"Your class {known.__name__} would be read back as xvario's own. Rename it."
            )
        return {"type": type(value).__name__, **_encode(value._arguments())}
    if isinstance(value, xr.DataArray):
        return {
            "type": "array",
            "dims": [str(dim) for dim in value.dims],
            "shape": value.shape,
            "values": _encode(value.values.ravel().tolist()),
            "labels": {str(dim): _encode_labels(value[dim].values) for dim in value.indexes},
        }
    if isinstance(value, xr.Dataset):
        return {"type": "dataset", **_encode(dict(value.items()))}
    if isinstance(value, dict):
        return {name: _encode(each) for name, each in value.items()}
    if isinstance(value, tuple | list):
        return [_encode(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _encode_labels(labels: np.ndarray) -> Attrs:
    if labels.dtype.kind in "mM":
        return {"dtype": labels.dtype.name, "values": labels.astype(np.int64).tolist()}
    if len(labels) and hasattr(labels[0], "calendar"):
        stamps = [[*each.timetuple()[:6], each.microsecond] for each in labels]
        return {"dtype": "cftime", "calendar": labels[0].calendar, "values": stamps}
    if labels.dtype.kind in "biuf":
        return {"dtype": labels.dtype.name, "values": labels.tolist()}
    return {"dtype": "object", "values": [str(each) for each in labels]}


def loads(text: str | bytes) -> tuple[object, Provenance | None, Diagnostics | None]:
    if not isinstance(text, str | bytes):
        raise TypeError(f"A model is read from JSON text, not from {type(text).__name__}.")
    if len(text) > _MOST_CHARACTERS:
        raise ValueError(f"The text has {len(text):,} characters, which is too large for a model.")
    try:
        document = json.loads(text.lstrip("\ufeff") if isinstance(text, str) else text)
    except (ValueError, RecursionError) as error:
        raise ValueError(
            f"The model is not valid JSON, or is nested too deeply: {error}"
        ) from error
    version = document.get("format") if isinstance(document, dict) else None
    if type(version) is not int or version < 1 or "model" not in document:
        raise ValueError(
            "The text is not an xvario model: it needs a 'format' number and a 'model'."
        )
    if version > FORMAT:
        raise ValueError(
            f"The model has format {version}, but this version of xvario reads formats up to "
            f"{FORMAT}. Upgrade xvario."
        )
    try:
        provenance, diagnostics = document.get("provenance"), _decode(document.get("diagnostics"))
        if provenance and not all(isinstance(each, str | None) for each in provenance.values()):
            raise TypeError("its provenance must be text")
        return (
            _decode(document["model"]),
            Provenance(**provenance) if provenance else None,
            Diagnostics(**diagnostics) if diagnostics else None,
        )
    except (TypeError, LookupError, AttributeError, OverflowError, NotImplementedError) as error:
        raise ValueError(f"The model is malformed: {error}") from error


def _decode(node: Any, depth: int = 0) -> Any:
    if depth > _DEEPEST:
        raise ValueError("The model is nested too deeply.")
    if isinstance(node, list):
        return tuple(_decode(each, depth + 1) for each in node)
    if not isinstance(node, dict):
        return node
    if node.get("type") == "array":
        return _decode_array(node)
    entries = {name: _decode(each, depth + 1) for name, each in node.items() if name != "type"}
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
    kinds = set(map(type, node["values"]))
    if not kinds <= {bool, int, float, type(None)}:
        raise TypeError("an array must hold numbers")
    values: np.ndarray = np.array(
        node["values"], dtype=kinds.pop() if kinds in ({bool}, {int}) else float
    )
    labels = {dim: _decode_labels(each) for dim, each in node["labels"].items()}
    return xr.DataArray(values.reshape(node["shape"]), labels, node["dims"])


def _decode_labels(node: Attrs) -> ArrayLike:
    if node["dtype"] == "cftime":
        kind = type(xr.date_range("2000", periods=1, calendar=node["calendar"], use_cftime=True)[0])
        return [kind(*stamp) for stamp in node["values"]]
    dtype = np.dtype(node["dtype"])
    if dtype.kind not in "biufmMO":
        raise TypeError(f"labels cannot have the type {dtype}")
    return np.array(node["values"], dtype=dtype)
