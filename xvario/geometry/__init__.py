"""Distances, the sphere, anisotropy and trees, on plain arrays."""
