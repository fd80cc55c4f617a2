"""Variables whose values name classes, such as soil types, and measure nothing."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from xvario.inputs.field import elementwise
from xvario.runtime.chunks import is_lazy
from xvario.runtime.errors import listing
from xvario.runtime.execution import load_coordinates
from xvario.runtime.types import Array


def is_categorical(variable: xr.Variable) -> bool:
    """Text, or numbers that CF's ``flag_values`` lists in full."""
    if variable.dtype.kind in "OSUT":
        return True
    flags = np.ravel(variable.attrs.get("flag_values", []))
    if not flags.size or flags.dtype.kind not in "iuf":
        return False
    return is_lazy(variable) or bool(
        (np.isin(variable.values, flags) | pd.isna(variable.values)).all()
    )


def classes_in(variable: xr.Variable) -> list[Hashable]:
    """Those that occur, in order."""
    found = pd.unique(
        load_coordinates(xr.Dataset({"_classes": variable}))["_classes"].values.ravel()
    )
    return sorted(each for each in found.tolist() if not pd.isna(each) and each != "")


@dataclass(frozen=True, kw_only=True)
class ClassIndicator:
    """A term that is 1 where the variable `name` is `level`, and unknown outside `levels`."""

    name: str
    level: Hashable
    levels: tuple[Hashable, ...]

    def of(self, dataset: xr.Dataset, place: str) -> xr.Variable:
        if self.name not in dataset.variables:
            raise ValueError(
                f"{self.name!r} is not in {place}, which has {listing(dataset.variables)}."
            )
        return elementwise(self._indicate, dataset.variables[self.name].to_base_variable())

    def _indicate(self, values: Array) -> Array:
        codes = pd.Index(self.levels).get_indexer(values.ravel()).reshape(values.shape)
        return np.where(codes < 0, np.nan, codes == self.levels.index(self.level))
