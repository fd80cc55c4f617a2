"""Fitting models by least squares and by likelihood."""
