"""Empirical variograms: `estimate` → `setup` → `graph` → `engines`, and back through `result`.

`lags` says which class a pair is in, and `estimators` what is computed from a class.
"""
