"""Kriging from a neighbourhood.

All steps share one search, for more candidates than are needed, and one set of covariances; each
step then takes the nearest candidates that it has. A step with too many gaps for that is
searched on its own.
"""

import numpy as np

from xvario.geometry.tree import build_tree
from xvario.kriging.neighbors.search import Index, Reach
from xvario.kriging.solvers import elimination, groups
from xvario.kriging.solvers.system import (
    Estimates,
    Observations,
    Status,
    System,
    Targets,
    group_rows,
)
from xvario.runtime import hashing
from xvario.runtime.execution import ensure_fits
from xvario.runtime.types import Array

_LEAST_SHARED = 0.3  # the share of the sites that a step needs to join the common search
_CANDIDATES_AT_ONCE = 500_000


def krige_locally(
    system: System, reach: Reach, data: Observations, targets: Targets, out: Estimates
) -> None:
    valid = ~np.isnan(data.values)
    order = _neighbourly_order(reach, targets)
    if len(data.drift) > 1 or len(targets.drift) > 1:
        batches = list(np.arange(len(valid))[:, None])
    else:
        batches = group_rows(valid)
        full = valid.any(axis=0).sum() * _LEAST_SHARED
        shared = [steps for steps in batches if valid[steps[0]].sum() >= full]
        batches = [steps for steps in batches if valid[steps[0]].sum() < full]
        batches += [np.sort(np.concatenate(shared))] if shared else []
    for steps in batches:
        _solve(system, reach, data, targets, steps, order, out)
    unfinished = out.status == elimination.SEARCH_FURTHER
    if unfinished.any():
        out.status[unfinished] = Status.TOO_FEW_OBSERVATIONS
        left = np.flatnonzero(unfinished.any(axis=1))
        for steps in (left[group] for group in group_rows(valid[left])):
            _solve(system, reach, data, targets, steps, order[unfinished[steps[0], order]], out)


def _neighbourly_order(reach: Reach, targets: Targets) -> Array:
    """An order in which targets follow others that have nearly the same neighbours."""
    coordinates = reach.coordinates(targets.points)
    order = build_tree(coordinates).order
    is_tabular = reach.velocity is not None and 8 * len(np.unique(coordinates[:, -1])) < len(order)
    return order[np.argsort(coordinates[order, -1], kind="stable")] if is_tabular else order


def _solve(
    system: System,
    reach: Reach,
    data: Observations,
    targets: Targets,
    steps: Array,
    order: Array,
    out: Estimates,
) -> None:
    is_whole = len(steps) == len(data.values)
    if not is_whole:
        data, targets = data.at_steps(steps), targets.at_steps(steps)
    data = data.at_sites(np.flatnonzero(~np.isnan(data.values).all(axis=0)))
    if not len(data.points):
        return
    found = (
        out if is_whole and len(order) == len(targets.points) else out.like(len(steps), len(order))
    )
    rows = order if found is out else np.arange(len(order))
    index, targets = Index.of(reach, data), targets.take(order)
    count = min(reach.count or index.most_within_reach(targets), index.largest)
    depth = count if reach.count is None else min(_depth(count, data.values), index.largest)
    width, neighbors = depth * len(index.sites), count * len(index.sites)
    members = min(groups.most_members(width), len(data.points))
    ensure_fits(
        8.0 * members**2,
        f"A neighbourhood of {width:,} observations",
        "Give it a count.",
        copies=8,
        in_task=False,
    )
    work = elimination.allocate(members, neighbors, data.drift.shape[1], len(steps))
    by_site = np.ascontiguousarray(data.values.T), data.drift[0], data.errors[0]
    hashes = hashing.mix(np.arange(len(data.points))).view(np.int64)
    rules = count, reach.min_count, depth, count < depth < index.largest, system.is_intrinsic
    stride = max(_CANDIDATES_AT_ONCE // width // groups.MOST_TARGETS, 1) * groups.MOST_TARGETS
    for run in (slice(first, first + stride) for first in range(0, len(order), stride)):
        some = targets.take(run)
        by_target = np.ascontiguousarray(some.drift[0]), some.prior, rows[run]
        inputs = elimination.Inputs._make((*by_site, hashes, *by_target, *rules))
        for batch in groups.form_groups(index.candidates(data, some, depth), len(data.points)):
            covariances = groups.covariances(system, data.points, some, batch)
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
