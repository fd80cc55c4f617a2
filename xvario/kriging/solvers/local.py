"""Local kriging: the system of `system` for each target, over its neighbourhood.

All steps share one search, for more candidates than are needed, and those with one model share
their covariances. Each step then takes the nearest candidates that it has. A step with too many
gaps for that is searched on its own. `groups` shares the covariances between targets, and
`elimination` solves.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from xvario.geometry.tree import build_tree
from xvario.kriging.neighbors.search import SearchIndex, SearchRule
from xvario.kriging.solvers import elimination, groups
from xvario.kriging.solvers.system import (
    Estimates,
    Observations,
    Status,
    StepModel,
    TargetPlaces,
    group_rows,
)
from xvario.models.covariance import Covariance
from xvario.runtime import hashing
from xvario.runtime.memory import ensure_fits
from xvario.runtime.types import Array

_LEAST_SHARED = 0.3  # the share of the sites that a step needs to join the common search
_CANDIDATES_AT_ONCE = 500_000


@dataclass(frozen=True, eq=False, kw_only=True)
class LocalSolver:
    """`index` is used wherever the sites are those that it was built for."""

    rule: SearchRule
    index: SearchIndex | None = None

    def indexed(self, data: Observations) -> Self:
        if self.index is not None and self.index.points is data.points:
            return self
        return replace(self, index=SearchIndex.of(self.rule, data.points, data.variables))

    def solve(
        self, covariance: Covariance, data: Observations, targets: TargetPlaces, out: Estimates
    ) -> None:
        model = StepModel(np.arange(len(data.values)), covariance, targets.prior)
        self.solve_models([model], data, targets, out)

    def solve_models(
        self, models: Sequence[StepModel], data: Observations, targets: TargetPlaces, out: Estimates
    ) -> None:
        """As `solve`, for the steps of several models. Other steps are left alone."""
        valid, order = ~np.isnan(data.values), neighbourly_order(self.rule, targets)
        steps = np.sort(np.concatenate([each.steps for each in models]))
        is_full = valid[steps].sum(axis=1) >= valid[steps].any(axis=0).sum() * _LEAST_SHARED
        sparse = steps[~is_full]
        batches = [sparse[group] for group in group_rows(valid[sparse])] + [steps[is_full]]
        for batch in filter(len, batches):
            _solve(self, models, data, targets, batch, order, out)
        unfinished = out.status == elimination.SEARCH_FURTHER
        if unfinished.any():
            out.status[unfinished] = Status.TOO_FEW_OBSERVATIONS
            left = np.flatnonzero(unfinished.any(axis=1))
            for batch in (left[group] for group in group_rows(valid[left])):
                _solve(self, models, data, targets, batch, order[unfinished[batch[0], order]], out)
        if self.rule.min_count == 0 and not data.drift.shape[1]:
            for each in models:
                _fall_back_on_mean(each, out)


def _fall_back_on_mean(model: StepModel, out: Estimates) -> None:
    """Simple kriging from no observations at all."""
    rows, columns = np.nonzero(out.status[model.steps] == Status.TOO_FEW_OBSERVATIONS)
    alone, prior = (model.steps[rows], columns), model.prior[columns]
    for array, value in ((out.prediction, 0.0), (out.variance, prior), (out.lagrange, 0.0)):
        if len(array):
            array[alone] = value
    out.status[alone] = Status.SUCCESS


def neighbourly_order(rule: SearchRule, targets: TargetPlaces) -> Array:
    """An order in which targets follow others that have nearly the same neighbours."""
    coordinates = rule.coordinates(targets.points)
    order = build_tree(coordinates).order
    is_tabular = rule.velocity is not None and 8 * len(np.unique(coordinates[:, -1])) < len(order)
    return order[np.argsort(coordinates[order, -1], kind="stable")] if is_tabular else order


def _solve(
    solver: LocalSolver,
    models: Sequence[StepModel],
    data: Observations,
    targets: TargetPlaces,
    steps: Array,
    order: Array,
    out: Estimates,
) -> None:
    """These steps at the targets that `order` lists, from one search."""
    is_whole = len(steps) == len(data.values)
    if not is_whole:
        data, targets = data.at_steps(steps), targets.at_steps(steps)
    data = data.ever_observed()
    if not len(data.points):
        return
    found = (
        out if is_whole and len(order) == len(targets.points) else out.like(len(steps), len(order))
    )
    rows = order if found is out else np.arange(len(order))
    rule, index, targets = solver.rule, solver.indexed(data).index, targets.take(order)
    assert index is not None
    most = rule.count or index.most_within_reach(rule.query(targets.points, None, targets.windows))
    count = min(most, index.largest)
    depth = count if rule.count is None else min(_depth(count, data.values), index.largest)
    width, neighbors = depth * index.lists, count * index.lists
    members = min(limit := groups.most_members(width, neighbors), len(data.points))
    what = f"A neighbourhood of {width:,} observations"
    ensure_fits(8.0 * members**2, what, "Give it a count.", copies=8, in_task=False)
    work = elimination.allocate(members, neighbors, data.drift.shape[1], len(steps))
    hashes = hashing.mix(np.arange(len(data.points))).view(np.int64)
    shares = ((each, _positions(each.steps, steps)) for each in models)
    owners = [(each, own, data.at_steps(own)) for each, own in shares if len(own)]
    values = [np.ascontiguousarray(observed.values.T) for *_, observed in owners]
    stride = max(_CANDIDATES_AT_ONCE // width // groups.MOST_TARGETS, 1) * groups.MOST_TARGETS
    for run in (slice(first, first + stride) for first in range(0, len(order), stride)):
        some = targets.take(run)
        inputs = [
            elimination.LocalInputs(
                values=columns, steps=own, drift=np.ascontiguousarray(observed.drift),
                errors=observed.errors[0], hashes=hashes,
                target_drift=np.ascontiguousarray(some.at_steps(own).drift),
                prior=model.prior[order[run]], rows=rows[run], max_count=count,
                min_count=rule.min_count, depth=depth, may_run_out=count < depth < index.largest,
                is_intrinsic=model.covariance.is_intrinsic,
            )
            for (model, own, observed), columns in zip(owners, values, strict=True)
        ]  # fmt: skip
        candidates = index.candidates(
            rule.query(some.points, some.folds, some.windows), data.folds, depth
        )
        for batch in groups.form_groups(candidates, limit, len(data.points), len(owners)):
            pairs = groups.GroupPairs.of(rule.ruler, data.points, some, batch, len(owners))
            for (model, *_), each in zip(owners, inputs, strict=True):
                covariances = pairs.covariances(model.covariance)
                elimination.solve_groups(each, batch, covariances, work, found)
    if found is not out:
        out.put(steps, order, found)


def _positions(own: Array, steps: Array) -> Array:
    """Where those of `own` that are among the sorted `steps` lie in them."""
    found = np.minimum(steps.searchsorted(own), len(steps) - 1)
    return found[steps[found] == own]


def _depth(count: int, values: Array) -> int:
    """Enough candidates that random gaps very rarely leave fewer than `count`."""
    shares = (~np.isnan(values)).mean(axis=1)
    if shares.min() == 1:
        return count
    share = np.quantile(shares, 0.2)
    return int((count + 4.5 * np.sqrt(count * (1 - share))) / share) + 4
