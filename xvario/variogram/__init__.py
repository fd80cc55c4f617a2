"""Empirical variograms: bins, estimators and the engines that find the pairs."""
