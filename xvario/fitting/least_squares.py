"""Weighted least squares for one template, over all steps at once.

    minimise Σₖ wₖ (γ̂ₖ - γ(hₖ; θ))²   over the classes k, at their mean distances h.

Sills enter linearly and are solved for exactly (variable projection); only ranges, shapes and
angles are searched, from the best of many evenly spread starts.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xvario.fitting import solver
from xvario.fitting.search import Search, box
from xvario.fitting.sectors import sectors
from xvario.fitting.table import FlatVariogram
from xvario.runtime.types import Array

_VALUES_AT_ONCE = 2_000_000
_REWEIGHTINGS = 30


class Solution(NamedTuple):
    """Arrays whose first axis is the step."""

    values: dict[str, Array]
    curve: Array
    weights: Array
    converged: Array


@dataclass(eq=False)
class _Objective:
    search: Search
    table: FlatVariogram
    weights: Array

    def __post_init__(self) -> None:
        self.searched = [each for each in self.search.free if not each.linear]
        self.linear = [each for each in self.search.free if each.linear]
        self.sill = np.abs(self.table.values).max(axis=1)
        self.sill[self.sill == 0] = 1.0
        self.vectors = sectors(self.table) if self.search.model._anisotropies() else None
        self.lags = self.table.separation(self.vectors)
        self.reweight(self.weights)

    def reweight(self, weights: Array) -> None:
        self.weights = weights
        total = np.maximum(weights.sum(axis=1, keepdims=True), np.finfo(float).tiny)
        self.root_weights = np.sqrt(weights / total) / self.sill[:, None]

    def solve(self, x: Array, rows: Array) -> tuple[dict[str, Array], Array]:
        """The parameters, with the best sills for these others, and the model's curve."""
        sill = self.sill[rows]
        values = {each.name: each.decode(x[:, i], sill) for i, each in enumerate(self.searched)}
        trial = {name: value[:, None, None, None] for name, value in values.items()}
        probes = np.eye(len(self.linear) + 1)[1:, :, None, None] * sill[:, None, None, None, None]
        trial |= {each.name: probes[:, i] for i, each in enumerate(self.linear)}
        with np.errstate(all="ignore"):
            curves = self.search.build(trial)._semivariance(self.lags.take(rows))
        curves = np.nan_to_num(curves.mean(axis=-1) if self.vectors else curves[..., 0])
        if not self.linear:
            return values, curves[:, 0]
        base, columns = curves[:, 0], (curves[:, 1:] - curves[:, :1]) / sill[:, None, None]
        low, high = np.array([(max(each.given[0], 0.0), each.given[1]) for each in self.linear]).T
        root = self.root_weights[rows]
        sills = solver.bounded_linear(
            columns * root[:, None], (self.table.values[rows] - base) * root, low, high
        )
        values |= {
            each.name: np.clip(sills[:, i], low[i], high[i]) for i, each in enumerate(self.linear)
        }
        return values, base + np.einsum("nl,nlk->nk", sills, columns)

    def __call__(self, x: Array, rows: Array) -> Array:
        size = (self.vectors[0].size if self.vectors else self.table.values.shape[1]) * (
            len(self.linear) + 1
        )
        stride = max(_VALUES_AT_ONCE // size, 1)
        batches = [slice(first, first + stride) for first in range(0, len(x), stride)]
        curves = np.concatenate([self.solve(x[batch], rows[batch])[1] for batch in batches])
        return (curves - self.table.values[rows]) * self.root_weights[rows]


def solve(
    search: Search,
    table: FlatVariogram,
    weights: Array,
    *,
    cressie: bool,
    guess: Mapping[str, Array],
) -> Solution:
    objective = _Objective(search, table, weights)
    low, high = box(objective.searched)
    steps, rows = len(table.values), np.arange(len(table.values))
    starts = _starts(objective, {**guess, **search.start}).clip(low, high)
    tried, size = starts.shape[1:]
    costs = solver.cost(objective(starts.reshape(steps * tried, size), rows.repeat(tried)))
    kept = min(tried, 2 + size * (4 if steps < 50 and size > 1 else 1))
    costs = costs.reshape(steps, tried)
    if guess or search.start:
        costs[:, 0] = -1  # always follow that one up
    starts = starts[rows[:, None], costs.argsort(axis=1, kind="stable")[:, :kept]]
    x, costs, converged = solver.minimise(
        objective, starts.reshape(steps * kept, size), rows.repeat(kept), low, high
    )
    costs = costs.reshape(steps, kept)
    # Among equals take the first, so that rounding cannot pick another when the units change.
    best = rows * kept + (costs <= costs.min(axis=1, keepdims=True) * (1 + 1e-9)).argmax(axis=1)
    x, converged = x[best], converged[best]
    values, curve = objective.solve(x, rows)
    for _ in range(_REWEIGHTINGS * cressie):
        objective.reweight(table.pairs / np.maximum(curve, 1e-6 * objective.sill[:, None]) ** 2)
        x, _, converged = solver.minimise(objective, x, rows, low, high)
        previous, (values, curve) = curve, objective.solve(x, rows)
        if np.allclose(curve, previous, rtol=1e-6, atol=0):
            break
    return Solution(values, curve, objective.weights, converged)


def _starts(objective: _Objective, guess: Mapping[str, Array | float]) -> Array:
    """Over (step, start, parameter). The first start holds whatever has been guessed."""
    searched, steps = objective.searched, len(objective.sill)
    count = (1, 24, 64)[len(searched)] if len(searched) < 3 else (256 if steps < 50 else 96)
    corners = np.array([each.encode(np.array(each.starts)) for each in searched]).reshape(-1, 2)
    spread = corners[:, 0] + solver.spread_evenly(count, len(searched)) * np.diff(corners)[:, 0]
    starts = np.tile(spread, (steps, 1, 1))
    for index, each in enumerate(searched):
        if each.name in guess:
            guessed = each.encode(guess[each.name] / objective.sill**each.variance)
            starts[:, 0, index] = np.where(np.isnan(guessed), starts[:, 0, index], guessed)
    return starts
