"""Type aliases shared by all layers."""

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import numpy as np

if TYPE_CHECKING:  # array kernels use this module, and must import neither library
    import dask.array as da
    import xarray as xr

Array: TypeAlias = np.ndarray

# The aliases in quotes exist for the type checker. In an annotation, a union with one of them
# is quoted as a whole: "Unlabelled | None".

# An array without labels, in memory or lazy.
Unlabelled: TypeAlias = "np.ndarray | da.Array"

# An array with named dimensions.
Labelled: TypeAlias = "xr.DataArray | xr.Variable"

# For a function that returns the kind of array that it was given.
SameUnlabelled = TypeVar("SameUnlabelled", bound="np.ndarray | da.Array")
SameArray = TypeVar("SameArray", bound="np.ndarray | da.Array | xr.DataArray | xr.Variable")
# The same, for one that also takes a plain number.
SameNumbers = TypeVar(
    "SameNumbers", bound="float | np.ndarray | da.Array | xr.DataArray | xr.Variable"
)

# A number, a NumPy or dask array or an xarray object. These libraries share their elementwise
# arithmetic, but no type that says so.
Numeric: TypeAlias = Any

# An object of an optional library that has no types, such as a meshio mesh or a pyproj CRS.
Foreign: TypeAlias = Any

# Attributes, or settings from a file, whose values xarray and the parsers leave untyped.
Attrs: TypeAlias = dict[str, Any]

Sizes: TypeAlias = Mapping[Hashable, int]
ChunkSizes: TypeAlias = Mapping[Hashable, tuple[int, ...]]
