"""Arguments that are each valid, but together would give a plausible wrong map."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from xvario.inputs import units
from xvario.inputs.field import Field
from xvario.inputs.target import Target
from xvario.models.base import Model
from xvario.runtime.chunks import is_lazy
from xvario.runtime.errors import listing, warn
from xvario.transforms.normalizers import Indicator, Transform


def check_entries(argument: str, option: Any, fields: Sequence[Field], complete: bool) -> None:
    """An option that is given per variable must name the variables; if `complete`, all of them."""
    if not isinstance(option, Mapping):
        return
    names, given = {field.name for field in fields}, {k for k, v in option.items() if v is not None}
    if set(option) - names or (complete and names - given):
        raise ValueError(
            f"{argument} has entries for {listing(option)}, but the variables are "
            f"{listing(sorted(names))}." + " Give one for each." * complete
        )


def check_transform(model: Model, transform: Transform | None) -> None:
    if model.provenance is None:
        return
    fitted, given = model.provenance.transform, transform and str(transform)
    # A model for one threshold may have been fitted along with those for others.
    if fitted == given or (isinstance(transform, Indicator) and "Indicator" in str(fitted)):
        return
    warn(
        f"The model was fitted to values {f'transformed by {fitted}' if fitted else 'as they were'}"
        f", but {f'the transform is {given}' if given else 'no transform is given'}. Unless you "
        "have transformed them yourself, give estimate and this call the same transform."
    )


def check_units(name: str, field: Field, target: Target) -> None:
    """A variable that is read from both data and target must be in one unit."""
    stated = [
        units.canonical(each.variables[name].attrs.get("units")) if name in each.variables else None
        for each in (field.dataset, target.dataset)
    ]
    if None in stated or stated[0] == stated[1]:
        return
    message = f"{name!r} is in {stated[0]!r} in the data, but in {stated[1]!r} in the target."
    if all(unit in units.METRES for unit in stated):
        raise ValueError(f"{message} Convert one of them.")
    warn(f"{message} They are taken to be the same unit.")


def check_single_time(field: Field) -> None:
    """A spatial model sees observations that have their own times as duplicates."""
    time = field.dataset.variables[field.time] if field.time else None
    if time is None or not time.dims or not set(time.dims) <= set(field.locations.dims):
        return
    columns = [time, *field.locations.coordinates]
    if is_lazy(*columns):
        return
    flat = [np.ravel(each.set_dims(field.locations.sizes).values) for each in columns]
    events = pd.DataFrame(dict(enumerate(flat))).dropna().drop_duplicates()
    if events.iloc[:, 1:].duplicated().any():
        warn(
            f"Values of {field.name!r} from different times are averaged at each location, because "
            "the model is spatial. For one map per step, reshape them to (station, time) as "
            "xv.open_table does."
        )
