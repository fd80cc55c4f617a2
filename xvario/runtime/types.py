"""Type aliases shared by all layers."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

# A number, a NumPy or dask array or an xarray object: anything with elementwise arithmetic.
Numeric: TypeAlias = Any
