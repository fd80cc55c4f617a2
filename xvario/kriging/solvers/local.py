"""Local kriging: the system of `system` for each target, over its neighbourhood.

All steps share one search, for more candidates than are needed, and one set of covariances; each
step then takes the nearest candidates that it has. A step with too many gaps for that is
searched on its own. `groups` shares the covariances between targets, and `elimination` solves.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from xvario.geometry.tree import build_tree
from xvario.kriging.neighbors.search import SearchIndex, SearchRule
from xvario.kriging.solvers import elimination, groups
from xvario.kriging.solvers.system import Estimates, Observations, Status, TargetPlaces, group_rows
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
        valid, order = ~np.isnan(data.values), neighbourly_order(self.rule, targets)
        if len(data.drift) > 1 or len(targets.drift) > 1:
            batches = list(np.arange(len(valid))[:, None])
        else:
            batches, full = group_rows(valid), valid.any(axis=0).sum() * _LEAST_SHARED
            shared = [steps for steps in batches if valid[steps[0]].sum() >= full]
            batches = [steps for steps in batches if valid[steps[0]].sum() < full]
            batches += [np.sort(np.concatenate(shared))] if shared else []
        for steps in batches:
            _solve(self, covariance, data, targets, steps, order, out)
        unfinished = out.status == elimination.SEARCH_FURTHER
        if unfinished.any():
            out.status[unfinished] = Status.TOO_FEW_OBSERVATIONS
            left = np.flatnonzero(unfinished.any(axis=1))
            for steps in (left[group] for group in group_rows(valid[left])):
                _solve(
                    self, covariance, data, targets, steps, order[unfinished[steps[0], order]], out
                )
        if self.rule.min_count == 0 and not data.drift.shape[1]:
            _fall_back_on_mean(targets.prior, out)


def _fall_back_on_mean(prior: Array, out: Estimates) -> None:
    """Simple kriging from no observations at all."""
    alone = out.status == Status.TOO_FEW_OBSERVATIONS
    for array, value in ((out.prediction, 0.0), (out.variance, prior), (out.lagrange, 0.0)):
        if len(array):
            np.copyto(array, value, where=alone)
    out.status[alone] = Status.SUCCESS


def neighbourly_order(rule: SearchRule, targets: TargetPlaces) -> Array:
    """An order in which targets follow others that have nearly the same neighbours."""
    coordinates = rule.coordinates(targets.points)
    order = build_tree(coordinates).order
    is_tabular = rule.velocity is not None and 8 * len(np.unique(coordinates[:, -1])) < len(order)
    return order[np.argsort(coordinates[order, -1], kind="stable")] if is_tabular else order


def _solve(
    solver: LocalSolver,
    covariance: Covariance,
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
    members = min(groups.most_members(width), len(data.points))
    what = f"A neighbourhood of {width:,} observations"
    ensure_fits(8.0 * members**2, what, "Give it a count.", copies=8, in_task=False)
    work = elimination.allocate(members, neighbors, data.drift.shape[1], len(steps))
    values = np.ascontiguousarray(data.values.T)
    hashes = hashing.mix(np.arange(len(data.points))).view(np.int64)
    stride = max(_CANDIDATES_AT_ONCE // width // groups.MOST_TARGETS, 1) * groups.MOST_TARGETS
    for run in (slice(first, first + stride) for first in range(0, len(order), stride)):
        some = targets.take(run)
        inputs = elimination.LocalInputs(
            values=values, drift=data.drift[0], errors=data.errors[0], hashes=hashes,
            target_drift=np.ascontiguousarray(some.drift[0]), prior=some.prior, rows=rows[run],
            max_count=count, min_count=rule.min_count, depth=depth,
            may_run_out=count < depth < index.largest, is_intrinsic=covariance.is_intrinsic,
        )  # fmt: skip
        query = rule.query(some.points, some.folds, some.windows)
        for batch in groups.form_groups(index.candidates(query, data.folds, depth), len(values)):
            covariances = groups.covariances(covariance, data.points, some, batch)
            elimination.solve_groups(inputs, batch, covariances, work, found)
    if found is not out:
        out.put(steps, order, found)


def _depth(count: int, values: Array) -> int:
    """Enough candidates that random gaps very rarely leave fewer than `count`."""
    shares = (~np.isnan(values)).mean(axis=1)
    if shares.min() == 1:
        return count
    share = np.quantile(shares, 0.2)
    return int((count + 4.5 * np.sqrt(count * (1 - share))) / share) + 4
