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
from xvario.models.parameter import Role
from xvario.runtime.types import Array

_FIELD_ROLES = (Role.SCALE, Role.RANGE, Role.PARTIAL_SILL, Role.NUGGET, Role.RATIO, Role.AZIMUTH)

# The spreads τ of a logarithm: nearly the same everywhere, or varying by a factor of about two.
_NARROW = 0.08
_WIDE = 0.7
_RANGE_AND_SILL_SPREADS = ((_WIDE, _NARROW), (_NARROW, _WIDE), (_WIDE, _WIDE))
_FURTHEST = 7.0  # from θ₀, which is a factor of about 1000
_DIFFERENCE = 1e-5  # of a spread, for the slopes in Laplace's approximation

_PAIRS_WITHIN_RADIUS = 0.29  # of m observations in a disc, this times m² pairs are that close
_MOST_INDEPENDENT = 100  # in one step: more observations of it repeat what it has shown
_FLOOR_DIVISOR = 10  # from the least semivariance to the floor of sills, and on to that of curves
_ROWS_AT_ONCE = 2000  # trial curves, which bounds the memory
_MOST_CELLS = 200  # along each side of the grid for scattered windows


def window_dims(empirical: xr.Dataset) -> list[str]:
    """List the dimensions along which the windows of a variogram run; none if it has no windows."""
    recorded = str(empirical.attrs.get("window_dims", "")).split(", ")
    return [dim for dim in recorded if dim in empirical.dims]


def all_windows(empirical: xr.Dataset) -> xr.Dataset:
    """Pool the variograms of all windows into one, weighting them by their pairs."""
    dims = window_dims(empirical)
    pairs = empirical["pairs"].where(empirical["semivariance"].notnull(), 0)
    means = empirical.drop_vars("pairs").weighted(pairs).mean(dims, keep_attrs=True)
    whole = means.assign(pairs=pairs.sum(dims))
    whole.attrs = {key: value for key, value in empirical.attrs.items() if key != "window_dims"}
    return whole


@dataclass(frozen=True, eq=False, kw_only=True)
class _Departures:
    """Parameters as departures θ - θ₀ from `whole`, which holds θ₀ for each row of a table."""

    search: Search
    whole: dict[str, Array]
    floor: Array  # added to a sill before its logarithm, so that a sill of 0 can rise

    @cached_property
    def free(self) -> list[Free]:
        """Give the parameters that become fields."""
        return [free for free in self.search.free if free.role in _FIELD_ROLES]

    @cached_property
    def _azimuth_columns(self) -> dict[tuple[str, ...], int]:
        """Give the position in `free` of each structure's azimuth, by the structure's path."""
        return {
            free.parameter.path: column
            for column, free in enumerate(self.free)
            if free.role is Role.AZIMUTH
        }

    def values(self, x: Array, rows: Array) -> dict[str, Array]:
        """Compute the parameters by key, from departures `x` (trial, parameter) at these rows."""
        values = {name: value[rows] for name, value in self.whole.items()}
        for free, shift in zip(self.free, x.T, strict=True):
            azimuth_column = self._azimuth_columns.get(free.parameter.path)
            if free.role is Role.RATIO and azimuth_column is not None:
                azimuth_name = self.free[azimuth_column].name
                values[free.name], values[azimuth_name] = _shifted_anisotropy(
                    values[free.name], values[azimuth_name], shift + 1j * x[:, azimuth_column]
                )
            elif free.role is not Role.AZIMUTH:  # an azimuth moves only with its ratio
                floor = self.floor[rows] if free.variance else 0.0
                values[free.name] = (values[free.name] + floor) * np.exp(shift) - floor
            limits = (0.0, np.inf) if free.variance else (free.low, free.high)
            values[free.name] = values[free.name].clip(*limits).clip(*free.given)
        return values


def _shifted_anisotropy(ratio: Array, azimuth: Array, shift: Array) -> tuple[Array, Array]:
    """Add a complex shift to the vector -log(ratio) exp(2i azimuth), and return the new two.

    That vector is 0 for a circle, so it passes smoothly through isotropy to any other direction.
    """
    vector = -np.log(ratio) * np.exp(2j * np.radians(azimuth)) + shift
    return np.exp(-np.abs(vector)), np.angle(vector, deg=True) / 2 % 180


def fit_windows(
    empirical: xr.Dataset,
    keep: tuple[str, ...],
    whole: Model,
    search: Search,
    values: dict[str, Array],
    weights: WeightsLike,
) -> Model:
    """Fit each window, and return `whole` with its parameters replaced by fields.

    `whole` is the model of `all_windows`, which `search` found with these `values`. `keep` is as
    for `tabulate`.
    """
    dims = window_dims(empirical)
    window_count = math.prod(empirical.sizes[dim] for dim in dims)
    table = tabulate(empirical.transpose(..., *dims), keep)  # so a step's windows are adjacent rows
    by_step = table.values.reshape(-1, window_count, table.values.shape[1])
    lowest = np.min(by_step.mean(axis=1), axis=1, where=by_step.any(axis=1), initial=np.inf)
    departures = _Departures(
        search=search,
        whole={name: value.repeat(window_count) for name, value in values.items()},
        floor=np.nan_to_num(lowest, posinf=1.0).repeat(window_count) / _FLOOR_DIVISOR,
    )
    x = _most_likely_departures(departures, table, bin_weights(weights, table))

    local_values = departures.values(x, np.arange(len(x)))
    step_has_pairs = table.pairs.reshape(len(by_step), -1).any(axis=1).repeat(window_count)
    fields = {
        free.name: table.labelled(np.where(step_has_pairs, local_values[free.name], np.nan))
        for free in departures.free
    }
    centres_form_grid = set(dims) <= set(_coordinate_names(empirical))
    if not centres_form_grid:
        fields = _on_grid(fields, departures.free, empirical, table.space.horizontal)

    assert whole.diagnostics is not None
    method = f"{whole.diagnostics.method}, in moving windows"
    diagnostics = replace(whole.diagnostics, method=method)
    model = whole._with(fields)._rebuilt()
    return model._copy(diagnostics=diagnostics, provenance=whole.provenance)


def _most_likely_departures(departures: _Departures, table: FlatVariogram, weights: Array) -> Array:
    """Find θ - θ₀ (window, parameter), under the spreads τ that make the variograms most likely."""
    misfit = _log_misfit(departures, table, weights)
    fits = []
    for of_range, of_sill in _RANGE_AND_SILL_SPREADS:
        by_role = {Role.SCALE: of_range, Role.RANGE: of_range, Role.PARTIAL_SILL: of_sill}
        spreads = np.array([by_role.get(free.role, _WIDE) for free in departures.free])
        fits.append(_penalised_fit(misfit, len(table.values), spreads))
    _, x = min(fits, key=lambda deviance_and_x: deviance_and_x[0])
    return x


def _independent_increments(table: FlatVariogram) -> Array:
    """Estimate n for each window: half the observations that its pairs imply, in each step."""
    steps = table.empirical.attrs.get("pooled_steps", 1)
    observations = np.sqrt(table.pairs.sum(axis=1) / steps / _PAIRS_WITHIN_RADIUS)
    return steps * np.minimum(observations / 2, _MOST_INDEPENDENT)


def _log_misfit(departures: _Departures, table: FlatVariogram, weights: Array) -> solver.Residuals:
    """Make the function that gives √(n w / 2) log(γ / γ̂) for trial departures."""
    search = departures.search
    vectors = sectors(table) if search.model._anisotropies() else None
    lags = table.separation(vectors)
    shares = weights / np.maximum(weights.sum(axis=1, keepdims=True), np.finfo(float).tiny)
    root_weights = np.sqrt(shares * _independent_increments(table)[:, None] / 2)

    def misfit(x: Array, rows: Array) -> Array:
        if len(x) > _ROWS_AT_ONCE:
            halves = map(misfit, np.array_split(x, 2), np.array_split(rows, 2))
            return np.concatenate(list(halves))
        values = departures.values(x, rows)
        trial = {name: value[:, None, None, None] for name, value in values.items()}
        floor = departures.floor[rows, None] / _FLOOR_DIVISOR  # keeps the logarithm finite
        with np.errstate(all="ignore"):
            curve = search.build(trial)._semivariance(lags.take(rows)).mean(axis=-1)[:, 0]
            log_ratio = np.log((curve + floor) / (table.values[rows] + floor))
            return np.nan_to_num(log_ratio) * root_weights[rows]

    return misfit


def _penalised_fit(misfit: solver.Residuals, count: int, spreads: Array) -> tuple[float, Array]:
    """Minimise the misfit of `count` windows plus the penalty of their departures.

    Return twice the negative log evidence for these `spreads`, and the departures (window,
    parameter). By Laplace's approximation the first is the cost plus log |JᵀJ|, where J holds the
    slopes of the residuals per spread.
    """

    def residuals(x: Array, rows: Array) -> Array:
        return np.hstack([misfit(x, rows), x / spreads])

    rows = np.arange(count)
    limit = np.full(len(spreads), _FURTHEST)
    x, costs, _ = solver.minimise(residuals, np.zeros((count, len(spreads))), rows, -limit, limit)
    at_minimum = residuals(x, rows)
    moved = np.array([residuals(x + _DIFFERENCE * step, rows) for step in np.diag(spreads)])
    slopes = (moved.reshape(-1, *at_minimum.shape) - at_minimum) / _DIFFERENCE
    _, log_determinants = np.linalg.slogdet(np.einsum("pwk,qwk->wpq", slopes, slopes))
    return costs.sum() + log_determinants.sum(), x


def _coordinate_names(empirical: xr.Dataset) -> list[str]:
    """Return the names of the two horizontal coordinates."""
    return str(empirical.attrs["spatial_coordinates"]).split(", ")[:2]


def _on_grid(
    fields: dict[str, xr.DataArray], parameters: list[Free], empirical: xr.Dataset, space: Space
) -> dict[str, xr.DataArray]:
    """Move fields from scattered windows to a grid, by a weighted mean of the nearby windows."""
    dims = window_dims(empirical)
    closeness = _grid_weights(empirical, space)
    gridded = {}
    for free in parameters:
        value = fields[free.name]
        if free.role is Role.AZIMUTH:  # a line without head or tail is averaged at twice its angle
            sine = xr.dot(np.sin(np.radians(2 * value)), closeness, dim=dims)
            cosine = xr.dot(np.cos(np.radians(2 * value)), closeness, dim=dims)
            gridded[free.name] = np.degrees(np.arctan2(sine, cosine)) / 2 % 180
        else:  # the clip undoes rounding, which could take a ratio above 1
            gridded[free.name] = xr.dot(value, closeness, dim=dims).clip(value.min(), value.max())
    return gridded


def _grid_weights(empirical: xr.Dataset, space: Space) -> xr.DataArray:
    """Lay a grid over the windows' centres, and weight the windows at each of its nodes.

    The weights are Gaussian and sum to one. Their width, like the grid's spacing, is half the
    windows' radius.
    """
    names = _coordinate_names(empirical)
    dims = window_dims(empirical)
    width = empirical.attrs["window_radius"] / 2
    centres = [empirical[name].astype(float).drop_vars(names) for name in names]
    extents = space.ranges([centre.values for centre in centres])
    spacings = space.spacings(extents, width)
    nodes = []
    for name, (low, high), spacing in zip(names, extents, spacings, strict=True):
        cells = min(math.ceil((high - low) / spacing), _MOST_CELLS)
        labels = np.linspace(low, high, cells + 1)
        nodes.append(xr.DataArray(labels, {name: labels}, name))

    squared_chords = xr.apply_ufunc(_squared_chords, *nodes, *centres, kwargs={"space": space})
    squared_chords = squared_chords.transpose(*reversed(names), ...)
    # Measuring from the nearest window keeps the weights of a remote node from all becoming 0.
    closeness = np.exp(-(squared_chords - squared_chords.min(dims)) / width**2)
    return closeness / closeness.sum(dims)


def _squared_chords(*coordinates: Array, space: Space) -> Array:
    """Compute squared chords. The first half of the coordinates is one end, the rest the other."""
    half = len(coordinates) // 2
    tails = space.cartesian(coordinates[:half])
    heads = space.cartesian(coordinates[half:])
    return np.asarray(sum((tail - head) ** 2 for tail, head in zip(tails, heads, strict=True)))
