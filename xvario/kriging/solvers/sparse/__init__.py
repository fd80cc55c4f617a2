"""Kriging from all observations at near-linear cost, by a sparse factor. Begin with `solver`."""
