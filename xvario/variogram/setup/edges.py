"""From ``bins=`` and ``max_lag=`` to edges."""

import re

import numpy as np

from xvario.geometry.space import ROUNDING, Plane
from xvario.inputs.coordinates import Locations
from xvario.inputs.field import Field, values_at
from xvario.runtime.errors import positive_number
from xvario.runtime.types import Array
from xvario.variogram.lags import binning
from xvario.variogram.lags.bins import Bins, BinsLike, as_bins, checked_edges
from xvario.variogram.lags.vertical_lags import VerticalLags
from xvario.variogram.setup.distances import Distances

_ENTROPY_STEPS = 8  # the most that are read of a series
_VERTICAL_CLASSES = 10  # by default


def resolve_max_lag(max_lag: float | str | None, distances: Distances) -> float:
    """Turn the argument `max_lag` into a distance; by default a third of the extent's diagonal."""
    if max_lag is None:
        value = distances.diagonal() / 3
    elif not isinstance(max_lag, str):
        return positive_number("max_lag", max_lag)
    elif max_lag in ("median", "mean"):
        value = float(getattr(np, max_lag)(distances.everything()))
    else:
        value = _percentage(max_lag) / 100 * distances.largest()
    if not value > 0:
        raise ValueError("The points are at one location, so there are no distances to bin.")
    return value


def _percentage(max_lag: str) -> float:
    match = re.fullmatch(r"\s*(\d*\.?\d+)\s*%\s*", max_lag)
    if match is None:
        raise ValueError(f"max_lag={max_lag!r} must be a distance, 'median', 'mean' or like '60%'.")
    return positive_number("max_lag", float(match[1]))


def place_edges(
    bins: Bins, max_lag: float | str | None, distances: Distances, field: Field
) -> Array:
    """Return the bin edges: those given, or those that the method places up to `max_lag`."""
    if not isinstance(bins.bins, int):
        edges = checked_edges(bins.bins)
        if max_lag is not None and resolve_max_lag(max_lag, distances) < edges[-1] * (1 - 1e-12):
            raise ValueError(f"The bin edges go beyond max_lag={max_lag!r}. Give only the edges.")
        return edges
    limit = resolve_max_lag(max_lag, distances)
    even = np.linspace(0, limit, bins.bins + 1)
    if bins.method == "even":
        return even
    lags, ends = distances.within(limit)
    if len(lags) < 2 or not lags.any():
        return even
    if callable(bins.method):
        edges = checked_edges(bins.method(np.sort(lags)))
        return edges if edges[-1] >= lags.max() else np.append(edges, limit)
    if bins.method == "stable_entropy":
        edges = binning.stable_entropy(*_increments(field, lags, ends), bins.bins)
    elif bins.method == "log":
        edges = binning.logarithmic(np.sort(lags), bins.bins, limit)
    elif bins.method in binning.BY_COUNT:
        edges = binning.BY_COUNT[bins.method](np.sort(lags), bins.bins)
    else:
        edges = binning.by_histogram_rule(bins.method, np.sort(lags))
    if distances.sampled or bins.method not in ("uniform", *binning.HISTOGRAM_RULES):
        edges[-1] = limit
    return edges[np.append(np.diff(edges) > 1e-9 * limit, True)]  # grids have many tied distances


def vertical_lags_of(vertical_lags: BinsLike | None, field: Field) -> VerticalLags | None:
    """Make the vertical classes, if they are asked for or the space needs them.

    By default they reach over a third of the levels' span, or to the next level but one.
    """
    locations = field.locations
    space = locations.space
    if vertical_lags is None and not space.needs_vertical_ratio:
        return None
    if space.vertical is None:
        raise ValueError(
            f"vertical_lags needs a third coordinate, but those here are {space.describe()}. Name "
            "it, as in coords=('lon', 'lat', 'depth')."
        )
    bins = as_bins(_VERTICAL_CLASSES if vertical_lags is None else vertical_lags)
    if bins.method == "stable_entropy":
        raise ValueError("vertical_lags takes edges, a number, or a rule that reads no values.")
    height = locations.coordinates[2]
    if height.ndim == 0:
        height = height.set_dims(["level"])
    distances = Distances(Locations(Plane((space.vertical,)), (height,), height.dims))
    levels = np.unique(distances.points)
    reach = None
    if isinstance(bins.bins, int):
        if len(levels) < 2:
            raise ValueError(
                f"All observations have the same {space.vertical!r}. Leave it out of coords."
            )
        span = distances.diagonal()
        two_levels = min(2 * np.median(np.diff(levels)), span)
        reach = max(span / 3, two_levels)
    precision = 2 * np.finfo(np.float32).eps if height.dtype == np.float32 else ROUNDING
    rounding = precision * (np.abs(levels).max() or 1.0)
    tolerance = min(rounding, np.diff(levels).min(initial=np.inf) / 4)
    return VerticalLags(
        edges=place_edges(bins, reach, distances, field),
        bins=bins,
        tolerance=float(tolerance),
        units=space.vertical_units,
    )


def _increments(field: Field, lags: Array, ends: Array) -> tuple[Array, Array]:
    """Return the distances and absolute increments of sampled pairs, in a few of the steps."""
    positions, ends = np.unique(ends, return_inverse=True)
    values = values_at(field, positions, _ENTROPY_STEPS)
    sizes = np.abs(np.diff(values[..., ends.reshape(-1, 2)], axis=-1))[..., 0]
    valid = ~np.isnan(sizes)
    if not valid.any():
        raise ValueError("bins='stable_entropy' found no pair of valid values within max_lag.")
    return np.broadcast_to(lags, sizes.shape)[valid], sizes[valid]
