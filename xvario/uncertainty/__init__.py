"""Variogram bounds, model ensembles and spatial patterns over time."""
