"""Weighted least squares for one template, over all steps at once.

    minimise Σₖ wₖ (γ̂ₖ - γ(hₖ; θ))²   over the classes k, at their mean distances h.

Sills enter linearly and are solved for exactly (variable projection); only ranges, shapes and
angles are searched, from the best of many evenly spread starts.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from xvario.fitting import solver
from xvario.fitting.search import Search, box
from xvario.fitting.sectors import sectors
from xvario.fitting.table import FlatVariogram
from xvario.runtime.types import Array

_VALUES_AT_ONCE = 2_000_000  # of trial curves, which bounds the memory
_MANY_STEPS = 50  # from here on each step gets fewer starts, to bound the time
_EQUAL_COST = 1e-9  # costs that differ by less than this share are a tie

_REWEIGHTINGS = 30  # at most, for Cressie's weights
_SETTLED = 1e-6  # the relative change of the curve at which they end
_LEAST_CURVE = 1e-6  # of the sill, so that those weights stay finite


class Solution(NamedTuple):
    """The best parameters by key, with their curve. The first axis of each array is the step."""

    values: dict[str, Array]
    curve: Array
    weights: Array
    converged: Array


class _Objective:
    """The residuals as a function of the searched parameters alone.

    Methods take many trial points at once: `x` is over (trial, searched parameter), and `rows` says
    which step of the table each trial is for.
    """

    def __init__(self, search: Search, table: FlatVariogram, weights: Array) -> None:
        self.search = search
        self.table = table
        self.searched = [free for free in search.free if not free.linear]
        self.linear = [free for free in search.free if free.linear]
        self.sill = np.abs(table.values).max(axis=1)  # roughly; it is each step's unit of variance
        self.sill[self.sill == 0] = 1.0
        self.vectors = sectors(table) if search.model._anisotropies() else None
        self.lags = table.separation(self.vectors)
        self.reweight(weights)

    def reweight(self, weights: Array) -> None:
        """Set the weights (step, class), scaled so that the costs do not depend on units."""
        self.weights = weights
        total = np.maximum(weights.sum(axis=1, keepdims=True), np.finfo(float).tiny)
        self.root_weights = np.sqrt(weights / total) / self.sill[:, None]

    def with_best_sills(self, x: Array, rows: Array) -> tuple[dict[str, Array], Array]:
        """Solve for the sills at each trial, and return all parameters and the model's curve."""
        sill = self.sill[rows]
        values = {free.name: free.decode(x[:, i], sill) for i, free in enumerate(self.searched)}
        probed = self._probed_curves(values, rows)
        without_sills = probed[:, 0]
        if not self.linear:
            return values, without_sills

        per_unit_sill = (probed[:, 1:] - probed[:, :1]) / sill[:, None, None]
        low = np.array([max(free.given[0], 0.0) for free in self.linear])
        high = np.array([free.given[1] for free in self.linear])
        root_weights = self.root_weights[rows]
        design = per_unit_sill * root_weights[:, None]
        target = (self.table.values[rows] - without_sills) * root_weights
        sills = solver.bounded_linear(design, target, low, high)
        for i, free in enumerate(self.linear):
            values[free.name] = np.clip(sills[:, i], low[i], high[i])
        return values, without_sills + np.einsum("nl,nlk->nk", sills, per_unit_sill)

    def _probed_curves(self, values: Mapping[str, Array], rows: Array) -> Array:
        """Evaluate the model with all free sills at 0, and then with each alone at the data's sill.

        The result is over (trial, probe, class). The model is linear in those sills, so the
        differences from the first probe are the columns of their regression.
        """
        trial = {name: value[:, None, None, None] for name, value in values.items()}
        sill = self.sill[rows, None, None, None]
        probes = np.eye(len(self.linear) + 1)
        for number, free in enumerate(self.linear, start=1):
            trial[free.name] = probes[number, :, None, None] * sill
        with np.errstate(all="ignore"):
            by_direction = self.search.build(trial)._semivariance(self.lags.take(rows))
        return np.nan_to_num(by_direction.mean(axis=-1) if self.vectors else by_direction[..., 0])

    def __call__(self, x: Array, rows: Array) -> Array:
        """Compute the weighted residuals, over (trial, class)."""
        lag_count = self.vectors[0].size if self.vectors else self.table.values.shape[1]
        values_per_trial = lag_count * (len(self.linear) + 1)
        batch_size = max(_VALUES_AT_ONCE // values_per_trial, 1)
        curves = []
        for first in range(0, len(x), batch_size):
            batch = slice(first, first + batch_size)
            _, curve = self.with_best_sills(x[batch], rows[batch])
            curves.append(curve)
        return (np.concatenate(curves) - self.table.values[rows]) * self.root_weights[rows]


def solve(
    search: Search,
    table: FlatVariogram,
    weights: Array,
    *,
    cressie: bool,
    guess: Mapping[str, Array],
) -> Solution:
    """Find the parameters of each step. `guess` holds values of some of them, to start from.

    With `cressie`, the weights N / γ² are then taken from the model, and the search is repeated
    until the curve settles.
    """
    objective = _Objective(search, table, weights)
    low, high = box(objective.searched)
    guess_or_start: dict[str, Array | float] = {**guess, **search.start}
    starts = _spread_starts(objective, guess_or_start).clip(low, high)
    starts = _most_promising(objective, starts, keeps_first=bool(guess_or_start))
    x, converged = _best_minimum(objective, starts, low, high)

    rows = np.arange(len(table.values))
    values, curve = objective.with_best_sills(x, rows)
    if cressie:
        least_curve = _LEAST_CURVE * objective.sill[:, None]
        for _ in range(_REWEIGHTINGS):
            objective.reweight(table.pairs / np.maximum(curve, least_curve) ** 2)
            x, _costs, converged = solver.minimise(objective, x, rows, low, high)
            previous_curve = curve
            values, curve = objective.with_best_sills(x, rows)
            if np.allclose(curve, previous_curve, rtol=_SETTLED, atol=0):
                break
    return Solution(values, curve, objective.weights, converged)


def _start_count(unknowns: int, steps: int) -> int:
    """Decide how many starts to try for each step. More unknowns have more local minima."""
    for_few_unknowns = {0: 1, 1: 24, 2: 64}
    if unknowns in for_few_unknowns:
        return for_few_unknowns[unknowns]
    return 256 if steps < _MANY_STEPS else 96


def _spread_starts(objective: _Objective, guess: Mapping[str, Array | float]) -> Array:
    """Spread starts evenly, over (step, start, parameter). The first holds what was guessed."""
    searched = objective.searched
    steps = len(objective.sill)
    intervals = np.array([free.encode(np.array(free.starts)) for free in searched]).reshape(-1, 2)
    in_unit_cube = solver.spread_evenly(_start_count(len(searched), steps), len(searched))
    of_one_step = intervals[:, 0] + in_unit_cube * (intervals[:, 1] - intervals[:, 0])
    starts = np.tile(of_one_step, (steps, 1, 1))
    for index, free in enumerate(searched):
        if free.name in guess:
            guessed = free.encode(guess[free.name] / objective.sill**free.variance)
            starts[:, 0, index] = np.where(np.isnan(guessed), starts[:, 0, index], guessed)
    return starts


def _most_promising(objective: _Objective, starts: Array, keeps_first: bool) -> Array:
    """Keep the few starts of each step that have the least cost, and if asked also the first."""
    steps, count, unknowns = starts.shape
    rows = np.arange(steps)
    residuals = objective(starts.reshape(steps * count, unknowns), rows.repeat(count))
    costs = solver.cost(residuals).reshape(steps, count)
    if keeps_first:
        costs[:, 0] = -1  # below any sum of squares
    per_unknown = 4 if steps < _MANY_STEPS and unknowns > 1 else 1
    kept = costs.argsort(axis=1, kind="stable")[:, : 2 + per_unknown * unknowns]
    return starts[rows[:, None], kept]


def _best_minimum(
    objective: _Objective, starts: Array, low: Array, high: Array
) -> tuple[Array, Array]:
    """Descend from every start. Return each step's lowest point, and whether it converged."""
    steps, count, unknowns = starts.shape
    rows = np.arange(steps)
    x, costs, converged = solver.minimise(
        objective, starts.reshape(steps * count, unknowns), rows.repeat(count), low, high
    )
    costs = costs.reshape(steps, count)
    # Among equals take the first, so that rounding cannot pick another when the units change.
    is_lowest = costs <= costs.min(axis=1, keepdims=True) * (1 + _EQUAL_COST)
    best = rows * count + is_lowest.argmax(axis=1)
    return x[best], converged[best]
