"""Variables whose values name classes, such as soil types, and measure nothing."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from xvario.inputs.field import choose_variable, elementwise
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


def with_class_codes(dataset: xr.Dataset, var: str | None) -> tuple[xr.Dataset, str]:
    """The variable as the number of each value's class, beside a coordinate ``class`` of their
    labels.
    """
    if (
        var is None
        and len(found := [k for k, v in dataset.data_vars.items() if is_categorical(v.variable)])
        == 1
    ):
        var = str(found[0])
    name = choose_variable(dataset, var)
    variable = dataset.variables[name].to_base_variable()
    labels = classes_in(variable)
    if not 1 <= len(labels) <= _MOST_CLASSES or "class" in dataset.dims:
        raise ValueError(
            f"transform='classes' needs 1 to {_MOST_CLASSES} classes and no dimension 'class', but "
            f"{name!r} has {len(labels)} distinct values."
        )
    codes = elementwise(_codes, variable, labels=np.asarray(pd.Index(labels)))
    codes.attrs = dict(variable.attrs)
    return dataset.assign({name: codes}).drop_vars("class", errors="ignore").assign_coords(
        {"class": labels}
    ), name


def positions_among(labels: Array | Sequence[Hashable], values: Array) -> Array:
    """-1 for another value. The index is made here, because threads cannot share one."""
    return pd.Index(labels).get_indexer(values.ravel()).reshape(values.shape)


def _codes(values: Array, labels: Array) -> Array:
    found = positions_among(labels, values)
    return np.where(found < 0, np.nan, found)


_MOST_CLASSES = 200


@dataclass(frozen=True, kw_only=True)
class ClassTerm(ABC):
    """A term of the mean that gives a number to each class of the variable `name`."""

    name: str
    levels: tuple[Hashable, ...]

    def of(self, dataset: xr.Dataset, place: str) -> xr.Variable:
        if self.name not in dataset.variables:
            raise ValueError(
                f"{self.name!r} is not in {place}, which has {listing(dataset.variables)}."
            )
        return elementwise(self._numbers, dataset.variables[self.name].to_base_variable())

    @abstractmethod
    def _numbers(self, values: Array) -> Array: ...


@dataclass(frozen=True, kw_only=True)
class ClassOffsets(ClassTerm):
    """One offset for each of `levels`, and 0 for any other class."""

    offsets: tuple[float, ...]

    def _numbers(self, values: Array) -> Array:
        found = np.array([*self.offsets, 0.0])[positions_among(self.levels, values)]
        return np.where(pd.isna(values) | (values == ""), np.nan, found)


@dataclass(frozen=True, kw_only=True)
class ClassIndicator(ClassTerm):
    """1 in the class `level`, 0 in the other `levels`, and unknown outside them."""

    level: Hashable

    def _numbers(self, values: Array) -> Array:
        codes = positions_among(self.levels, values)
        return np.where(codes < 0, np.nan, codes == self.levels.index(self.level))
