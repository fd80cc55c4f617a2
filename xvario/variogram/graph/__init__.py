"""The dask graph: tiles, the pairs of tiles within reach, and passes over them."""
