"""How often each method's 95% bounds hold the true semivariance.

The fields come from a dense Cholesky factor, not from xvario's generator.
"""

import warnings

import numpy as np
import xarray as xr
from scipy.spatial.distance import cdist

import xvario as xv

TRUTH = xv.Exponential(range=30, psill=1, nugget=0.2)
BINS = {"bins": 8, "max_lag": 48}


def draw(rng, count, steps=None, persistence=0.0):
    places = 100 * rng.random((count, 2))
    values = np.linalg.cholesky(TRUTH.covariance(cdist(places, places))) @ rng.normal(
        size=(count, steps or 1)
    )
    for step in range(1, steps or 1):
        values[:, step] = (
            persistence * values[:, step - 1] + (1 - persistence**2) ** 0.5 * values[:, step]
        )
    field = xr.DataArray(
        values, {"x": ("point", places[:, 0]), "y": ("point", places[:, 1])}, ("point", "time")
    )
    truth = TRUTH.variogram(cdist(places, places))[np.triu_indices(count, 1)]
    bins = np.ceil(cdist(places, places)[np.triu_indices(count, 1)] / 6).astype(int)
    with np.errstate(invalid="ignore"):
        expected = (np.bincount(bins, truth) / np.bincount(bins))[1:9]
    return field if steps else field.isel(time=0), expected


def coverage(fields, case, method, seed=0):
    """The share of bins that hold the truth, and its standard error between fields."""
    rng, shares = np.random.default_rng(seed), []
    options = {"monte_carlo": {"standard_deviation": 0.2**0.5, "correct": True}}.get(method, {})
    for number in range(fields):
        data, truth = draw(rng, 150) if case == "one field" else draw(rng, 30, 200, 0.5)
        with warnings.catch_warnings(action="ignore"):
            found = data.vario.bounds(
                method=method,
                pool="time" if "time" in data.dims else None,
                seed=number,
                **options,
                **BINS,
            )
        known = found.lower.notnull().values
        shares.append(((found.lower <= truth) & (truth <= found.upper)).values[known].mean())
    return np.mean(shares), np.std(shares) / fields**0.5


def run():
    met = True
    for case, methods in (
        ("one field", ["normal", "kfold", "monte_carlo", "simulation"]),
        ("pooled series", ["normal", "kfold", "monte_carlo", "bootstrap"]),
    ):
        for method in methods:
            share, error = coverage(300 if method == methods[-1] else 60, case, method)
            met &= method != methods[-1] or 0.9 <= share <= 0.98
            print(f"coverage    {case:<16}{method:<14}{share:6.1%} ± {error:.1%}", flush=True)
    return met
