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

# More distinct values than this are measurements or identifiers, and no classes.
_MOST_CLASSES = 200


def is_categorical(variable: xr.Variable) -> bool:
    """Tell whether it holds text, or numbers that CF's ``flag_values`` lists in full."""
    if variable.dtype.kind in "OSUT":
        return True
    flags = np.ravel(variable.attrs.get("flag_values", []))
    if not flags.size or flags.dtype.kind not in "iuf":
        return False
    if is_lazy(variable):
        return True
    return bool((np.isin(variable.values, flags) | pd.isna(variable.values)).all())


def classes_in(variable: xr.Variable) -> list[Hashable]:
    """List the classes that occur, in order. Lazy values are loaded."""
    values = load_coordinates(xr.Dataset({"_classes": variable}))["_classes"].values
    distinct = pd.unique(values.ravel()).tolist()
    return sorted(label for label in distinct if not pd.isna(label) and label != "")


def with_class_codes(dataset: xr.Dataset, var: str | None) -> tuple[xr.Dataset, str]:
    """Replace each value by the number of its class, and add the labels as a coordinate ``class``.

    The name of the variable is returned too. Without `var` it is the only categorical one.
    """
    if var is None:
        categorical = [key for key in dataset.data_vars if is_categorical(dataset.variables[key])]
        var = str(categorical[0]) if len(categorical) == 1 else None
    name = choose_variable(dataset, var)
    variable = dataset.variables[name].to_base_variable()
    labels = classes_in(variable)
    if not 1 <= len(labels) <= _MOST_CLASSES:
        raise ValueError(
            f"transform='classes' needs 1 to {_MOST_CLASSES} classes, but {name!r} has "
            f"{len(labels)} distinct values."
        )
    if "class" in dataset.dims:
        raise ValueError("transform='classes' adds the dimension 'class'. Rename that of the data.")
    codes = elementwise(_codes, variable, labels=np.asarray(pd.Index(labels)))
    codes.attrs = dict(variable.attrs)
    dataset = dataset.assign({name: codes}).drop_vars("class", errors="ignore")
    return dataset.assign_coords({"class": labels}), name


def positions_among(labels: Array | Sequence[Hashable], values: Array) -> Array:
    """Return each value's position among the labels, or -1 if it is none of them."""
    index = pd.Index(labels)  # made here, because threads cannot share one
    return index.get_indexer(values.ravel()).reshape(values.shape)


def _codes(values: Array, labels: Array) -> Array:
    """Return each value's position among the labels, or NaN if it is none of them."""
    positions = positions_among(labels, values)
    return np.where(positions < 0, np.nan, positions)


@dataclass(frozen=True, kw_only=True)
class ClassTerm(ABC):
    """A term of the mean that gives a number to each class of the variable `name`."""

    name: str
    levels: tuple[Hashable, ...]

    def of(self, dataset: xr.Dataset, place: str) -> xr.Variable:
        """Evaluate the term for a dataset, which errors call `place`."""
        if self.name not in dataset.variables:
            raise ValueError(
                f"{self.name!r} is not in {place}, which has {listing(dataset.variables)}."
            )
        return elementwise(self._numbers, dataset.variables[self.name].to_base_variable())

    @abstractmethod
    def _numbers(self, values: Array) -> Array:
        """Return the number of each value's class."""


@dataclass(frozen=True, kw_only=True)
class ClassOffsets(ClassTerm):
    """A term with one offset for each of `levels`, and 0 for any other class."""

    offsets: tuple[float, ...]

    def _numbers(self, values: Array) -> Array:
        offsets = np.array([*self.offsets, 0.0])[positions_among(self.levels, values)]
        return np.where(pd.isna(values) | (values == ""), np.nan, offsets)


@dataclass(frozen=True, kw_only=True)
class ClassIndicator(ClassTerm):
    """A term that is 1 in the class `level`, 0 in the other `levels`, and unknown outside them."""

    level: Hashable

    def _numbers(self, values: Array) -> Array:
        codes = positions_among(self.levels, values)
        return np.where(codes < 0, np.nan, codes == self.levels.index(self.level))
