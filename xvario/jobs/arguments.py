"""From the plain values of a job to the arguments of the package's functions.

Most values are passed as they are. A table with a ``path`` is read from its file, and any other
table stands for the option object of its argument, such as `Bins` for ``bins``.
"""

from collections.abc import Callable, Mapping
from typing import Any

import xvario as xv
from xvario.files import parquet, vectors
from xvario.files.location import Location
from xvario.files.opening import open_data
from xvario.inputs.field import choose_variable
from xvario.jobs.regressors import listed_regressor
from xvario.jobs.sources import is_file_table, located
from xvario.models.base import Model
from xvario.runtime.errors import as_list, choose
from xvario.runtime.types import Attrs

_LARGEST_MODEL_BYTES = 50e6
_WORDS_FOR_NONE = ("", "none", "None")  # TOML and the command line have no null

_TRANSFORMS = {
    kind.__name__: kind
    for kind in (
        xv.Log,
        xv.BoxCox,
        xv.YeoJohnson,
        xv.Modulus,
        xv.Manly,
        xv.NormalScore,
        xv.Indicator,
        xv.Censored,
    )
}


def _transform(**table: Any) -> object:
    """Build the transform that ``type`` names, or that a threshold or a limit implies."""
    if "type" in table:
        return _TRANSFORMS[choose("type", table.pop("type"), _TRANSFORMS)](**table)
    if "threshold" in table:
        return xv.Indicator(**table)
    if "limit" in table:
        return xv.Censored(**table)
    # The keys are variables, each with its own transform.
    return {name: _argument("transform", value, None) for name, value in table.items()}


def _trend(**table: Any) -> xv.Learned | xv.Slopes:
    """Build the trend that a listed ``regressor`` learns, or else one of given slopes."""
    if "regressor" not in table:
        return xv.Slopes(**table)
    regressor = listed_regressor(table.pop("regressor"), table.pop("parameters", {}))
    return xv.Learned(regressor, **table)


def _parameter_bounds(**table: Any) -> Attrs:
    return {name: _interval(ends) for name, ends in table.items()}


# For each argument that takes a table, what makes its value from the table's keys.
TABLE_BUILDERS: dict[str, Callable[..., object]] = {
    "bins": xv.Bins,
    "block": xv.Block,
    "bounds": _parameter_bounds,
    "collocated": xv.Collocated,
    "direction": xv.Direction,
    "estimator": xv.Estimator,
    "neighbors": xv.Neighborhood,
    "time_lags": xv.Bins,
    "transform": _transform,
    "trend": _trend,
    "vertical_lags": xv.Bins,
    "window": xv.Window,
    "zones": xv.Zones,
}


def keyword_arguments(settings: Mapping[str, object], var: object = None) -> Attrs:
    """Build the arguments for a function that works on the variable `var`.

    A null leaves its argument at the default.
    """
    return {
        name: _argument(name, value, var) for name, value in settings.items() if value is not None
    }


def _argument(name: str, value: Any, var: object) -> object:
    if is_file_table(value):
        return _read_argument(name, value, var)
    if isinstance(value, Mapping) and name in TABLE_BUILDERS:
        return TABLE_BUILDERS[name](**keyword_arguments(value))
    if name in ("limits", "neighbors") and value in _WORDS_FOR_NONE:
        return None
    if name == "limits" and value != "auto":
        return _interval(value)
    return value


def _interval(ends: object) -> list[object]:
    return [None if end in _WORDS_FOR_NONE else end for end in as_list(ends)]


def _read_argument(name: str, table: Attrs, var: object) -> object:
    """Read the argument `name` from the file that a table names.

    The table's ``var`` chooses a variable of the file, or the column that labels its polygons.
    Without it, a variable is preferred that has the name `var` of the one that is analysed.
    """
    file = located(table)
    chosen = table.get("var")
    if name == "model":
        return read_model(file)
    if name == "choice":
        return xv.Choice.from_json(file.read())
    if name == "zones":
        polygons = vectors.read_frame(file)
        labelled = polygons.set_index(chosen) if chosen else polygons
        return xv.Zones(labelled, table.get("separate", False))
    if name == "barrier" and file.suffix in (*vectors.SUFFIXES, *parquet.SUFFIXES):
        return vectors.read_frame(file)
    dataset = open_data(file)
    if name == "centers":
        return dataset
    if not chosen and isinstance(var, str) and var in dataset:
        chosen = var
    return dataset[choose_variable(dataset, chosen)]


def read_model(file: Location) -> Model:
    with file.guarded():
        if file.size() > _LARGEST_MODEL_BYTES:
            raise ValueError(f"{file} is too large to be a model.")
    return xv.model_from_json(file.read())
