"""Zarr results in folders, object stores and store objects."""
