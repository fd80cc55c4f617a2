"""Local kriging of polygons and lines that reach beyond the neighbourhood of their anchor.

The observations nearest to the centre of a large basin say little about its mean. Such a shape
takes the neighbourhoods of probes that are spread evenly over it, all in one system.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from xvario.geometry.footprints import Outlines
from xvario.geometry.tree import build_tree
from xvario.kriging.neighbors.search import SearchIndex, SearchRule
from xvario.kriging.solvers.dense import GlobalSolver
from xvario.kriging.solvers.system import (
    Estimates,
    Observations,
    StepModel,
    TargetPlaces,
    group_rows,
)
from xvario.models.averaging import spread
from xvario.runtime.memory import ensure_fits
from xvario.runtime.types import Array

_PROBES = 64
_MOST_SITES = 4000  # in one system, unless a few neighbourhoods alone hold more


def solve_again(
    rule: SearchRule, outlines: Outlines, models: Sequence[StepModel], data: Observations,
    targets: TargetPlaces, out: Estimates,
) -> None:  # fmt: skip
    """Replace what `out` holds for each step and shape that one neighbourhood does not cover."""
    valid, search = ~np.isnan(data.values), _ProbeSearch.of(rule, outlines, data, targets)
    # Gaps only widen a neighbourhood, so a shape that is covered without them always is.
    without_gaps = search.wide_shapes(valid.any(axis=0), np.arange(len(targets.points)))
    doubtful = [shape for shape, _ in without_gaps]
    chosen: dict[int, list[tuple[Array, Array]]] = {shape: [] for shape in doubtful}
    for steps in group_rows(valid) if doubtful else ():
        for shape, sites in search.wide_shapes(valid[steps[0]], np.array(doubtful)):
            chosen[shape].append((steps, sites))
    for shape, uses in chosen.items():
        if uses:
            _solve(GlobalSolver(min_count=rule.min_count), models, data, targets, shape, uses, out)


@dataclass(frozen=True, eq=False, kw_only=True)
class _ProbeSearch:
    rule: SearchRule
    data: Observations
    targets: TargetPlaces
    probes: list[Array]  # of each target: (probe, column)
    extents: Array  # (target,): from the anchor to the farthest probe

    @classmethod
    def of(
        cls, rule: SearchRule, outlines: Outlines, data: Observations, targets: TargetPlaces
    ) -> "_ProbeSearch":
        nodes = spread(outlines, rule.ruler, targets.points, np.arange(len(targets.points)))[0]
        neighbors = (rule.count or 1) * rule.sectors * rule.scales
        wanted, probes = int(np.clip(_MOST_SITES // neighbors, 4, _PROBES)), []
        for points in np.split(nodes.points, nodes.counts.cumsum()[:-1]):
            order = build_tree(points[:, : rule.ruler.ndim]).order  # neighbours follow each other
            ranks = np.unique(((np.arange(wanted) + 0.5) * len(order) / wanted).astype(int))
            probes.append(points[order[ranks]])
        extents = [
            np.linalg.norm(rule.coordinates(own) - anchor, axis=1).max()
            for own, anchor in zip(probes, rule.coordinates(targets.points), strict=True)
        ]
        return cls(rule=rule, data=data, targets=targets, probes=probes, extents=np.array(extents))

    def wide_shapes(self, is_valid: Array, shapes: Array) -> Iterator[tuple[int, Array]]:
        """Those of the shapes that need more than one neighbourhood, each with its sites."""
        if not is_valid.any():
            return
        sites, rule, anchors = np.flatnonzero(is_valid), self.rule, self.targets.points[shapes]
        present = self.data.at_steps(slice(1)).at_sites(sites)
        index = SearchIndex.of(rule, present.points, present.variables)

        def nearest(points: Array, owners: Array) -> Array:
            some = self.targets.take(owners)
            query = rule.query(points, some.folds, some.windows)
            depth = min(rule.count or index.most_within_reach(query), index.largest + 1)
            return index.candidates(query, present.folds, depth)

        reach = np.full(len(shapes), rule.radius)
        if rule.count:
            lists = nearest(anchors, shapes).reshape(len(shapes), index.lists, -1)
            offsets = rule.coordinates(present.points)[lists[..., -1]]
            farthest = np.linalg.norm(offsets - rule.coordinates(anchors)[:, None], axis=-1)
            reach = np.where(lists[..., -1] < 0, rule.radius, farthest).min(axis=1)
        for shape in shapes[self.extents[shapes] > reach].tolist():
            found = nearest(self.probes[shape], np.full(len(self.probes[shape]), shape))
            if (found >= 0).any():
                yield shape, sites[np.unique(found[found >= 0])]


def _solve(
    solver: GlobalSolver, models: Sequence[StepModel], data: Observations, targets: TargetPlaces,
    shape: int, uses: list[tuple[Array, Array]], out: Estimates,
) -> None:  # fmt: skip
    """`uses` are steps with their sites. To a step, the sites that only others use are gaps."""
    every, row = np.unique(np.concatenate([sites for _, sites in uses])), np.array([shape])
    what = f"The system of {len(every):,} observations about one shape"
    ensure_fits(8.0 * len(every) ** 2, what, "Give neighbors a count.", copies=2, in_task=False)
    data = data.at_sites(every)
    is_used = np.zeros(data.values.shape, bool)
    for steps, sites in uses:
        is_used[np.ix_(steps, every.searchsorted(sites))] = True
    data = replace(data, values=np.where(is_used, data.values, np.nan))
    for own, covariance, prior in models:
        if len(steps := own[is_used[own].any(axis=1)]):
            some, found = data.at_steps(steps), out.like(len(steps), 1)
            target = replace(targets.take(row).at_steps(steps), prior=prior[row])
            solver.solve(covariance, replace(some, errors=some.errors[:1]), target, found)
            if len(found.neighbors):
                found.neighbors[:, 0] = is_used[steps].sum(axis=1)
            out.put(steps, row, found)
