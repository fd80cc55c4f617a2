"""Local kriging: the system of `system` for each target, over its neighbourhood.

All steps share one search, for more candidates than are needed, and those with one model share
their covariances. Each step then takes the nearest candidates that it has. A step with too many
gaps for that is searched on its own. `groups` shares the covariances between targets, and
`elimination` solves.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from xvario.geometry.footprints import Footprints
from xvario.geometry.tree import build_tree
from xvario.kriging.neighbors.search import SearchIndex, SearchRule
from xvario.kriging.solvers import elimination, groups
from xvario.kriging.solvers.solver import SearchingSolver, Solver
from xvario.kriging.solvers.system import (
    Estimates,
    Observations,
    Status,
    StepModel,
    TargetPlaces,
    group_rows,
)
from xvario.kriging.solvers.wide_shapes import WideShapeSolver
from xvario.kriging.solvers.workspace import LocalInputs, Workspace
from xvario.models.covariance import Covariance
from xvario.runtime import hashing
from xvario.runtime.lanes import WIDTH
from xvario.runtime.memory import ensure_fits
from xvario.runtime.types import Array

_LEAST_SHARED = 0.3  # the share of the sites that a step needs to join the common search
_CANDIDATES_AT_ONCE = 500_000  # over all targets of one call of the search
_TARGETS_PER_RUN = 128  # of `sites_used`: so few that they have most sites in common

# The search is deep enough for all but this share of the steps, those with the most gaps. Its
# margin is so many standard deviations of the number of valid candidates, and a few more.
_SEARCHED_AGAIN = 0.2
_MARGIN_DEVIATIONS = 4.5
_MARGIN_CANDIDATES = 4


@dataclass(frozen=True, eq=False, kw_only=True)
class LocalSolver(SearchingSolver):
    """Kriges from neighbourhoods. `index` serves wherever the sites are those it was built for."""

    rule: SearchRule
    index: SearchIndex | None = None

    @classmethod
    def indexed(cls, rule: SearchRule, points: Array) -> Self:
        """Make one that is prepared for these sites of a single variable."""
        return cls(rule=rule, index=SearchIndex.of(rule, points, None))

    def onto(self, footprints: Footprints) -> Solver:
        if not footprints.may_outgrow_neighborhood:
            return self
        return WideShapeSolver(local=self, rule=self.rule, footprints=footprints)

    def useful_sites(self, data: Observations, is_zoned: bool) -> Observations:
        return data.ever_observed()

    def prepared(self, data: Observations, models: Iterable[tuple[Array, Covariance]]) -> Self:
        return replace(self, index=self._index_of(data))

    def _index_of(self, data: Observations) -> SearchIndex:
        if self.index is not None and self.index.points is data.points:
            return self.index
        return SearchIndex.of(self.rule, data.points, data.variables)

    def sites_used(
        self, data: Observations, targets: TargetPlaces
    ) -> Iterator[tuple[Array, Array]]:
        order = _neighbourly_order(self.rule, targets)
        index = self._index_of(data)
        for run in np.split(order, range(_TARGETS_PER_RUN, len(order), _TARGETS_PER_RUN)):
            query = self.rule.query(targets.points[run], None, None)
            sites = index.candidates(query, None, self.rule.count or index.most_within_reach(query))
            padding_last = np.argsort(sites < 0, kind="stable")
            yield run, np.take_along_axis(sites, padding_last, axis=1)

    def solve_models(
        self, models: Sequence[StepModel], data: Observations, targets: TargetPlaces, out: Estimates
    ) -> None:
        """Solve the steps of all models from one search, as far as their gaps allow."""
        if not models:
            return
        valid = ~np.isnan(data.values)
        order = _neighbourly_order(self.rule, targets)
        steps = np.sort(np.concatenate([model.steps for model in models]))
        is_full = valid[steps].sum(axis=1) >= valid[steps].any(axis=0).sum() * _LEAST_SHARED
        gappy = steps[~is_full]
        for group in group_rows(valid[gappy]):
            self._solve_batch(models, data, targets, gappy[group], order, out)
        if is_full.any():
            self._solve_batch(models, data, targets, steps[is_full], order, out)

        ran_out = out.status == elimination.SEARCH_FURTHER
        if ran_out.any():
            out.status[ran_out] = Status.TOO_FEW_OBSERVATIONS
            unfinished = np.flatnonzero(ran_out.any(axis=1))
            for group in group_rows(valid[unfinished]):
                batch = unfinished[group]
                remaining = order[ran_out[batch[0], order]]
                self._solve_batch(models, data, targets, batch, remaining, out)
        if self.rule.min_count == 0 and not data.drift.shape[1]:
            for model in models:
                _fall_back_on_mean(model, out)

    def _solve_batch(
        self,
        models: Sequence[StepModel],
        data: Observations,
        targets: TargetPlaces,
        steps: Array,
        order: Array,
        out: Estimates,
    ) -> None:
        """Solve these steps, from one search, at the targets that `order` lists."""
        has_all_steps = len(steps) == len(data.values)
        has_all_targets = len(order) == len(targets.points)
        if not has_all_steps:
            data = data.at_steps(steps)
            targets = targets.at_steps(steps)
        data = data.ever_observed()
        if not len(data.points):
            return
        batch_models = []
        for model in models:
            batch_steps = _positions_among(model.steps, steps)
            if len(batch_steps):
                batch_models.append(StepModel(batch_steps, model.covariance, model.prior[order]))

        index = self._index_of(data)
        targets = targets.take(order)
        if has_all_steps and has_all_targets:
            _solve_in_order(index, batch_models, data, targets, order, out)
        else:
            estimates = out.like(len(steps), len(order))
            _solve_in_order(index, batch_models, data, targets, np.arange(len(order)), estimates)
            out.put(steps, order, estimates)


def _fall_back_on_mean(model: StepModel, out: Estimates) -> None:
    """Give the targets without observations the result of simple kriging: the mean, and c₀."""
    rows, columns = np.nonzero(out.status[model.steps] == Status.TOO_FEW_OBSERVATIONS)
    cells = (model.steps[rows], columns)
    fallbacks = ((out.prediction, 0.0), (out.variance, model.prior[columns]), (out.lagrange, 0.0))
    for array, value in fallbacks:
        if len(array):
            array[cells] = value
    out.status[cells] = Status.SUCCESS


def _neighbourly_order(rule: SearchRule, targets: TargetPlaces) -> Array:
    """Order the targets so that each follows others with nearly the same neighbours."""
    coordinates = rule.coordinates(targets.points)
    order = build_tree(coordinates).order
    if rule.velocity is None:
        return order
    times = coordinates[order, -1]
    if len(order) <= WIDTH * len(np.unique(times)):
        return order
    # Each time has enough targets to fill a register, and those share more than nearby times do.
    return order[np.argsort(times, kind="stable")]


def _positions_among(wanted: Array, steps: Array) -> Array:
    """Return the positions in the sorted `steps` of those `wanted` that occur there."""
    positions = np.minimum(steps.searchsorted(wanted), len(steps) - 1)
    return positions[steps[positions] == wanted]


class _SearchSize(NamedTuple):
    """Counts the sites of one list of a search: one variable, scale and sector."""

    used: int  # that a target uses at most
    depth: int  # that are sought, so that gaps leave enough


def _search_size(index: SearchIndex, data: Observations, targets: TargetPlaces) -> _SearchSize:
    """Seek so many candidates that random gaps very rarely leave a target too few."""
    rule = index.rule
    if rule.count is None:
        within_reach = index.most_within_reach(rule.query(targets.points, None, targets.windows))
        count = min(within_reach, index.largest)
        return _SearchSize(count, count)
    count = min(rule.count, index.largest)
    coverages = (~np.isnan(data.values)).mean(axis=1)
    if coverages.min() == 1:
        return _SearchSize(count, count)
    coverage = np.quantile(coverages, _SEARCHED_AGAIN)
    margin = _MARGIN_DEVIATIONS * np.sqrt(count * (1 - coverage))
    depth = int((count + margin) / coverage) + _MARGIN_CANDIDATES
    return _SearchSize(count, min(depth, index.largest))


def _solve_in_order(
    index: SearchIndex,
    models: Sequence[StepModel],
    data: Observations,
    targets: TargetPlaces,
    columns: Array,
    out: Estimates,
) -> None:
    """Search, group and solve targets that are in neighbourly order, into their `columns`."""
    rule = index.rule
    size = _search_size(index, data, targets)
    width = size.depth * index.lists
    neighbors = size.used * index.lists
    member_limit = groups.most_members(width, neighbors)
    members = min(member_limit, len(data.points))
    what = f"A neighbourhood of {width:,} observations"
    ensure_fits(8.0 * members**2, what, "Give it a count.", copies=8, in_task=False)
    work = Workspace.allocate(members, neighbors, data.drift.shape[1], len(data.values))

    hashes = hashing.mix(np.arange(len(data.points))).view(np.int64)
    model_data = [data.at_steps(model.steps) for model in models]
    model_values = [np.ascontiguousarray(observed.values.T) for observed in model_data]
    stride = max(_CANDIDATES_AT_ONCE // width // groups.MOST_TARGETS, 1) * groups.MOST_TARGETS
    for first in range(0, len(columns), stride):
        run = slice(first, first + stride)
        run_targets = targets.take(run)
        model_inputs = [
            LocalInputs(
                values=values,
                steps=model.steps,
                drift=np.ascontiguousarray(observed.drift),
                errors=observed.errors[0],
                hashes=hashes,
                target_drift=np.ascontiguousarray(run_targets.at_steps(model.steps).drift),
                prior=model.prior[run],
                columns=columns[run],
                max_count=size.used,
                min_count=rule.min_count,
                depth=size.depth,
                may_run_out=size.used < size.depth < index.largest,
                is_intrinsic=model.covariance.is_intrinsic,
            )
            for model, observed, values in zip(models, model_data, model_values, strict=True)
        ]
        query = rule.query(run_targets.points, run_targets.folds, run_targets.windows)
        candidates = index.candidates(query, data.folds, size.depth)
        for batch in groups.form_groups(candidates, member_limit, len(data.points), len(models)):
            pairs = groups.GroupPairs.of(rule.ruler, data.points, run_targets, batch, len(models))
            for model, inputs in zip(models, model_inputs, strict=True):
                covariances = pairs.covariances(model.covariance)
                elimination.solve_groups(inputs, batch, covariances, work, out)
