"""Variogram and covariance models."""
