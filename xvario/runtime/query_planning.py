"""Refuses to run under dask's array query planning, and says how to switch it off.

That engine builds arrays from expressions. It has no public way to make one from a hand-built
graph, and lacks operations that xarray needs, such as `where`.
"""

import functools

import dask.array as da
import xarray as xr


@functools.cache
def _is_enabled() -> bool:
    """Ask dask only once, since it settles this when `dask.array` is imported."""
    return bool(da.array_expr_enabled())


def refuse_query_planning() -> None:
    """Raise if query planning is on. Call this before anything is done with a dask array."""
    if _is_enabled():
        raise ValueError(
            "xvario cannot work with dask's array.query-planning switched on. Set the environment "
            "variable DASK_ARRAY__QUERY_PLANNING=False, or call "
            "dask.config.set({'array.query-planning': False}) before importing dask.array, "
            "xarray or xvario."
        )


def refuse_query_planning_for(data: xr.Dataset | xr.DataArray) -> None:
    """Raise if query planning is on and these data are chunked. In memory they do not need dask."""
    variables = data.variables if isinstance(data, xr.Dataset) else {**data.coords, None: data}
    if any(variable.chunks for variable in variables.values()):
        refuse_query_planning()
