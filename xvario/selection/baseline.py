"""Inverse squared distance, the customary baseline that a map should beat (Shepard 1968).

    z(s) = Σᵢ zᵢ / dᵢ² / Σᵢ 1 / dᵢ²,

over the sites that have a value in the same step. It has no parameter, and takes no covariate.
"""

import math

import numpy as np
import scipy
import xarray as xr

from xvario.geometry.separation import Ruler
from xvario.inputs.coordinates import Locations
from xvario.runtime.types import Array

# All pairs of more locations than this would take longer than the maps that they are compared with.
ALL_PAIRS_UP_TO = 20_000
NEAREST = 64  # the sites that count beyond that

_PAIRS_PER_BATCH = 2**21


def neighbor_count(locations: Locations) -> int | None:
    """Give the number of nearest sites that count, or None if all do."""
    return None if locations.count <= ALL_PAIRS_UP_TO else NEAREST


def inverse_squared_distance(
    values: xr.Variable, is_wanted: xr.Variable, locations: Locations, ruler: Ruler
) -> xr.Variable:
    """Predict where it `is_wanted`, from the `values` of the same step. Lazy values stay lazy."""
    return xr.apply_ufunc(
        _predict_steps,
        values,
        is_wanted,
        kwargs={"locations": locations.loaded(), "ruler": ruler},
        input_core_dims=[locations.dims, locations.dims],
        output_core_dims=[locations.dims],
        dask="parallelized",
        keep_attrs=False,
        output_dtypes=[np.float64],
        dask_gufunc_kwargs={"allow_rechunk": True},
    )


def _predict_steps(values: Array, is_wanted: Array, locations: Locations, ruler: Ruler) -> Array:
    """Predict on arrays of one shape, whose last axes are those of the locations."""
    axes = [axis.set_dims(locations.sizes).values for axis in locations.coordinates]
    points = locations.space.embed(axes)
    is_placed = ~np.isnan(points).any(axis=1)
    by_step = np.where(is_placed, values.reshape(-1, len(points)).astype(np.float64), np.nan)
    wanted_by_step = is_wanted.reshape(by_step.shape) & is_placed
    predict = _from_all if neighbor_count(locations) is None else _from_nearest
    predictions = predict(points, by_step, wanted_by_step, ruler)
    return np.where(wanted_by_step, predictions, np.nan).reshape(values.shape)


def _from_all(points: Array, values: Array, is_wanted: Array, ruler: Ruler) -> Array:
    """Predict over (step, site) from all sites. The steps share one matrix of weights."""
    has_value = ~np.isnan(values)
    filled = np.nan_to_num(values)
    predictions = np.full(values.shape, np.nan)
    targets = np.flatnonzero(is_wanted.any(axis=0))
    batch_size = math.ceil(_PAIRS_PER_BATCH / len(points))
    for start in range(0, len(targets), batch_size):
        batch = targets[start : start + batch_size]
        weights = _weights(scipy.spatial.distance.cdist(points, points[batch]), ruler)
        totals = has_value @ weights
        predictions[:, batch] = filled @ weights / np.where(totals > 0, totals, np.nan)
    return predictions


def _from_nearest(points: Array, values: Array, is_wanted: Array, ruler: Ruler) -> Array:
    """Predict over (step, site) from the nearest sites that have a value in each step."""
    predictions = np.full(values.shape, np.nan)
    batch_size = _PAIRS_PER_BATCH // NEAREST
    for step, step_values in enumerate(values):
        sources = np.flatnonzero(~np.isnan(step_values))
        targets = np.flatnonzero(is_wanted[step])
        if not len(sources) or not len(targets):
            continue
        tree = scipy.spatial.KDTree(points[sources])
        ranks = np.arange(1, min(NEAREST, len(sources)) + 1)
        for start in range(0, len(targets), batch_size):
            batch = targets[start : start + batch_size]
            chords, nearest = tree.query(points[batch], ranks)
            weights = _weights(chords, ruler)
            predictions[step, batch] = np.average(step_values[sources[nearest]], 1, weights)
    return predictions


def _weights(chords: Array, ruler: Ruler) -> Array:
    """Weigh by distances as users see them. A value at the target itself outweighs all others."""
    space = ruler.space
    distances = chords if space.needs_vertical_ratio else space.to_lag(chords)
    return np.maximum(distances, ruler.tolerance) ** -2.0
