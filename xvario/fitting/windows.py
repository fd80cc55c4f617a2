"""From the variograms of moving windows to a model whose parameters are fields.

One window says little about a range, so each is drawn towards the fit θ₀ of all windows together:

    minimise  n/2 Σₖ wₖ log²(γ̂ₖ / γ(hₖ; θ))  +  Σₚ (θₚ - θ₀ₚ)² / τₚ²

The weights w sum to one, and n is roughly the number of independent increments in the window. θ
holds the logarithms of lengths and sills, and each anisotropy as a vector at twice its azimuth, so
that an empty window gets θ₀. Shapes and vertical ratios are the same everywhere.

A sill and a range that rise together barely change the short lags, so one window cannot tell
which of them differs. All windows together can: the spreads τ are those of a few choices that
make the variograms most likely, by Laplace's approximation.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr

from xvario.fitting import solver
from xvario.fitting.search import Free, Search
from xvario.fitting.sectors import sectors
from xvario.fitting.table import FlatVariogram, tabulate
from xvario.fitting.weights import WeightsLike, bin_weights
from xvario.geometry.space import Space
from xvario.models.base import Model
from xvario.models.parameter import Quantity, Role
from xvario.runtime.types import Array

_ROLES = (Role.SCALE, Role.RANGE, Role.PARTIAL_SILL, Role.NUGGET, Role.RATIO, Role.AZIMUTH)
_NARROW, _WIDE = 0.08, 0.7  # τ
_FURTHEST = 7.0  # from θ₀
_MOST_INDEPENDENT = 100  # in one step: more observations of it repeat what it has shown
_ROWS_AT_ONCE = 2000


def window_dims(empirical: xr.Dataset) -> list[str]:
    return [
        dim
        for dim in str(empirical.attrs.get("window_dims", "")).split(", ")
        if dim in empirical.dims
    ]


def all_windows(empirical: xr.Dataset) -> xr.Dataset:
    """One variogram from the pairs of all windows."""
    dims, pairs = (
        window_dims(empirical),
        empirical["pairs"].where(empirical["semivariance"].notnull(), 0),
    )
    means = empirical.drop_vars("pairs").weighted(pairs).mean(dims, keep_attrs=True)
    whole = means.assign(pairs=pairs.sum(dims))
    whole.attrs = {key: value for key, value in empirical.attrs.items() if key != "window_dims"}
    return whole


@dataclass(frozen=True, eq=False, kw_only=True)
class _Departures:
    """Parameters as departures from `whole`, which has a value for each row of a table."""

    search: Search
    whole: dict[str, Array]
    floor: Array  # added to a sill before its logarithm, so that a sill of 0 can rise

    @cached_property
    def free(self) -> list[Free]:
        return [each for each in self.search.free if each.role in _ROLES]

    def values(self, x: Array, rows: Array) -> dict[str, Array]:
        found = {name: value[rows] for name, value in self.whole.items()}
        shifts = {
            (each.parameter.path, each.role): (each, shift)
            for each, shift in zip(self.free, x.T, strict=True)
        }
        for (path, role), (each, shift) in shifts.items():
            if role is Role.RATIO and (path, Role.AZIMUTH) in shifts:
                angle, other = shifts[path, Role.AZIMUTH]
                vector = (
                    -np.log(found[each.name]) * np.exp(2j * np.radians(found[angle.name]))
                    + shift
                    + 1j * other
                )
                found[each.name], found[angle.name] = (
                    np.exp(-np.abs(vector)),
                    np.angle(vector, deg=True) / 2 % 180,
                )
            elif role is not Role.AZIMUTH:
                floor = self.floor[rows] * each.variance
                found[each.name] = (found[each.name] + floor) * np.exp(shift) - floor
            limits = (0.0, np.inf) if each.variance else (each.low, each.high)
            found[each.name] = found[each.name].clip(*limits).clip(*each.given)
        return found


def fit_windows(
    empirical: xr.Dataset,
    keep: tuple[str, ...],
    whole: Model,
    search: Search,
    values: dict[str, Array],
    weights: WeightsLike,
) -> Model:
    """`whole` is the model of `all_windows`, which `search` found with these `values`."""
    dims = window_dims(empirical)
    table = tabulate(empirical.transpose(..., *dims), keep)
    count = math.prod(empirical.sizes[dim] for dim in dims)
    by_step = table.values.reshape(-1, count, table.values.shape[1])
    least = np.min(by_step.mean(axis=1), axis=1, where=by_step.any(axis=1), initial=np.inf)
    departures = _Departures(
        search=search, whole={name: value.repeat(count) for name, value in values.items()},
        floor=np.nan_to_num(least, posinf=1.0).repeat(count) / 10,
    )  # fmt: skip
    x = _solve(departures, table, bin_weights(weights, table))
    found = departures.values(x, np.arange(len(x)))
    is_void = ~table.pairs.reshape(len(by_step), -1).any(axis=1).repeat(count)
    fields = {
        each.name: table.labelled(np.where(is_void, np.nan, found[each.name]))
        for each in departures.free
    }
    if not set(dims) <= set(_coordinate_names(empirical)):
        fields = _on_grid(fields, departures.free, empirical, table.space)
    assert whole.diagnostics is not None
    diagnostics = replace(
        whole.diagnostics, method=f"{whole.diagnostics.method}, in moving windows"
    )
    return (
        whole._with(fields)._rebuilt()._copy(diagnostics=diagnostics, provenance=whole.provenance)
    )


def _solve(departures: _Departures, table: FlatVariogram, weights: Array) -> Array:
    search, steps = departures.search, table.empirical.attrs.get("pooled_steps", 1)
    vectors = sectors(table) if search.model._anisotropies() else None
    lags = table.separation(vectors)
    # Of m observations in a disc, 0.29 m² pairs lie within its radius.
    observations = np.sqrt(table.pairs.sum(axis=1) / steps / 0.29)
    independent = steps * np.minimum(observations / 2, _MOST_INDEPENDENT)
    shares = weights / np.maximum(weights.sum(axis=1, keepdims=True), np.finfo(float).tiny)
    roots = np.sqrt(shares * independent[:, None] / 2)

    def misfit(x: Array, rows: Array) -> Array:
        if len(x) > _ROWS_AT_ONCE:
            return np.concatenate([*map(misfit, np.array_split(x, 2), np.array_split(rows, 2))])
        trial = {
            name: value[:, None, None, None] for name, value in departures.values(x, rows).items()
        }
        small = departures.floor[rows, None] / 10
        with np.errstate(all="ignore"):
            curve = search.build(trial)._semivariance(lags.take(rows)).mean(axis=-1)[:, 0]
            return (
                np.nan_to_num(np.log((curve + small) / (table.values[rows] + small))) * roots[rows]
            )

    found = []
    for of_range, of_sill in (_WIDE, _NARROW), (_NARROW, _WIDE), (_WIDE, _WIDE):
        chosen = {Role.SCALE: of_range, Role.RANGE: of_range, Role.PARTIAL_SILL: of_sill}
        spreads = np.array([chosen.get(each.role, _WIDE) for each in departures.free])
        found.append(_shrunk(misfit, len(table.values), spreads))
    return min(found, key=lambda each: each[0])[1]


def _shrunk(misfit: solver.Residuals, count: int, spreads: Array) -> tuple[float, Array]:
    """Twice the negative log evidence for these spreads, and the departures (window, parameter)."""

    def residuals(x: Array, rows: Array) -> Array:
        return np.hstack([misfit(x, rows), x / spreads])

    rows, limit = np.arange(count), np.full(len(spreads), _FURTHEST)
    x, costs, _ = solver.minimise(residuals, np.zeros((count, len(spreads))), rows, -limit, limit)
    moved = np.array([residuals(x + 1e-5 * step, rows) for step in np.diag(spreads)])
    slopes = (moved.reshape(-1, *residuals(x, rows).shape) - residuals(x, rows)) / 1e-5
    return costs.sum() + np.linalg.slogdet(np.einsum("pwk,qwk->wpq", slopes, slopes))[1].sum(), x


def _coordinate_names(empirical: xr.Dataset) -> list[str]:
    return str(empirical.attrs["spatial_coordinates"]).split(", ")[:2]


def _on_grid(
    fields: dict[str, Quantity], free: list[Free], empirical: xr.Dataset, space: Space
) -> dict[str, Quantity]:
    """Fields from scattered centres: at each node of a grid, a mean of the windows near it."""
    names, space, radius = (
        _coordinate_names(empirical),
        space.horizontal,
        empirical.attrs["window_radius"],
    )
    centres = [empirical[name].astype(float) for name in names]
    ranges = space.ranges([each.values for each in centres])
    nodes = [
        xr.DataArray(
            own := np.linspace(low, high, min(int(np.ceil((high - low) / step)), 200) + 1),
            {name: own},
            name,
        )
        for name, (low, high), step in zip(
            names, ranges, space.spacings(ranges, radius / 2), strict=True
        )
    ]
    ends = [*nodes, *(each.drop_vars(names) for each in centres)]
    squares = xr.apply_ufunc(_squared_chords, *ends, kwargs={"space": space}).transpose(
        *names[::-1], ...
    )
    dims = window_dims(empirical)
    closeness = np.exp(-(squares - squares.min(dims)) / (radius / 2) ** 2)
    closeness = closeness / closeness.sum(dims)

    def spread(parameter: Free) -> Quantity:
        value = fields[parameter.name]
        if parameter.role is not Role.AZIMUTH:
            return xr.dot(value, closeness, dim=dims).clip(value.min(), value.max())
        sine, cosine = (
            xr.dot(part(np.radians(2 * value)), closeness, dim=dims) for part in (np.sin, np.cos)
        )
        return np.degrees(np.arctan2(sine, cosine)) / 2 % 180

    return {each.name: spread(each) for each in free}


def _squared_chords(*coordinates: Array, space: Space) -> Array:
    half = len(coordinates) // 2
    offsets = map(
        np.subtract, space.cartesian(coordinates[:half]), space.cartesian(coordinates[half:])
    )
    return np.asarray(sum(offset**2 for offset in offsets))
