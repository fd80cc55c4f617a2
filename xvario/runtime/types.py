"""Type aliases shared by all layers."""

from collections.abc import Hashable, Mapping
from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = np.ndarray

# A number, a NumPy or dask array or an xarray object. These libraries share their elementwise
# arithmetic, but no type that says so.
Numeric: TypeAlias = Any

# An object of an optional library that has no types, such as a meshio mesh or a pyproj CRS.
Foreign: TypeAlias = Any

# Attributes, or settings from a file, whose values xarray and the parsers leave untyped.
Attrs: TypeAlias = dict[str, Any]

Sizes: TypeAlias = Mapping[Hashable, int]
ChunkSizes: TypeAlias = Mapping[Hashable, tuple[int, ...]]
