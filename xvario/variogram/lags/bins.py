"""From ``bins=`` and ``max_lag=`` to edges."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from xvario.inputs.field import Field, values_at
from xvario.inputs.times import is_duration
from xvario.runtime.errors import choose, positive_number, whole_number
from xvario.runtime.types import Array
from xvario.variogram.lags import binning
from xvario.variogram.setup.distances import Distances

METHODS = ("even", "log", *binning.BY_COUNT, "stable_entropy", *binning.HISTOGRAM_RULES)

_MOST_GIVEN = 100_000
_ENTROPY_STEPS = 8


@dataclass(frozen=True)
class Bins:
    """Distance classes; the common case needs only a number, edges or a method's name.

    Parameters
    ----------
    bins
        The number of bins, or their edges.
    method
        ``"even"`` or ``"log"`` spacing; ``"uniform"`` counts; ``"kmeans"`` or ``"ward"`` clusters
        of the distances; ``"stable_entropy"``, which reads values; a histogram rule that finds
        the number itself (``"sturges"``, ``"scott"``, ``"fd"``, ``"sqrt"``, ``"doane"``,
        ``"rice"``); or a function from the distances within `max_lag` to edges.
    closed
        ``"right"`` for (lower, upper], or ``"left"`` for [lower, upper).
    """

    bins: int | Sequence[Any] = 15
    method: str | Callable[[Array], Any] = "even"
    closed: str = "right"

    def __post_init__(self) -> None:
        bins: Any = self.bins
        method = self.method
        if isinstance(bins, str) or callable(bins):
            bins, method = 15, bins
        if not callable(method):
            method = choose("bins", method, METHODS)
        if not np.ndim(bins):
            if whole_number("bins", bins) > _MOST_GIVEN:
                raise ValueError(f"bins={bins} is too many. Use at most {_MOST_GIVEN}.")
            bins = int(bins)
        elif method != "even":
            raise ValueError("Give bin edges or a method, not both.")
        else:
            bins = (
                tuple(bins) if any(map(is_duration, bins)) else tuple(checked_edges(bins).tolist())
            )
        object.__setattr__(self, "bins", bins)
        object.__setattr__(self, "method", method)
        object.__setattr__(self, "closed", choose("closed", self.closed, ("right", "left")))

    @property
    def name(self) -> str:
        if not isinstance(self.bins, int):
            return "edges"
        return str(getattr(self.method, "__name__", self.method))

    @property
    def follows_data(self) -> bool:
        """Whether the last edge was placed on the data, so that it must hold the pairs on it."""
        return self.name not in ("edges", "even")


BinsLike: TypeAlias = int | str | Sequence[float] | Array | Callable[[Array], Any] | Bins


def as_bins(bins: Any) -> Bins:
    return bins if isinstance(bins, Bins) else Bins(bins)


def checked_edges(edges: Any) -> Array:
    edges = np.asarray(edges, dtype=np.float64)
    increasing = edges.ndim == 1 and len(edges) > 1 and (np.diff(edges) > 0).all()
    if not increasing or edges[0] < 0 or not np.isfinite(edges).all():
        raise ValueError(
            f"The bin edges {np.array2string(edges, threshold=8)} must be at least two finite "
            "numbers that increase and are not negative."
        )
    return edges


def resolve_max_lag(max_lag: float | str | None, distances: Distances) -> float:
    if max_lag is None:
        value = distances.diagonal() / 3
    elif not isinstance(max_lag, str):
        return positive_number("max_lag", max_lag)
    elif max_lag in ("median", "mean"):
        value = float(getattr(np, max_lag)(distances.everything()))
    elif percent := re.fullmatch(r"\s*(\d*\.?\d+)\s*%\s*", max_lag):
        value = positive_number("max_lag", float(percent[1])) / 100 * distances.largest()
    else:
        raise ValueError(f"max_lag={max_lag!r} must be a distance, 'median', 'mean' or like '60%'.")
    if not value > 0:
        raise ValueError("The points are at one location, so there are no distances to bin.")
    return value


def place_edges(
    bins: Bins, max_lag: float | str | None, distances: Distances, field: Field
) -> Array:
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


def _increments(field: Field, lags: Array, ends: Array) -> tuple[Array, Array]:
    """The distances and absolute increments of the sampled pairs, in a few of the steps."""
    positions, ends = np.unique(ends, return_inverse=True)
    values = values_at(field, positions, _ENTROPY_STEPS)
    sizes = np.abs(np.diff(values[..., ends.reshape(-1, 2)], axis=-1))[..., 0]
    valid = ~np.isnan(sizes)
    if not valid.any():
        raise ValueError("bins='stable_entropy' found no pair of valid values within max_lag.")
    return np.broadcast_to(lags, sizes.shape)[valid], sizes[valid]
