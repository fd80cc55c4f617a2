"""The dask graph: blocks of targets, the observations that each loads, and its tasks."""
