"""Local kriging of polygons and lines that reach beyond the neighbourhood of their anchor.

The observations nearest to the centre of a large basin say little about its mean. Such a shape
takes the neighbourhoods of probes that are spread evenly over it, all in one system.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from xvario.geometry.footprints import Footprints
from xvario.geometry.tree import build_tree
from xvario.kriging.neighbors.search import SearchIndex, SearchRule
from xvario.kriging.solvers.dense import GlobalSolver
from xvario.kriging.solvers.solver import SearchingSolver, Solver
from xvario.kriging.solvers.system import (
    Estimates,
    Observations,
    StepModel,
    TargetPlaces,
    group_rows,
)
from xvario.models.averaging import spread
from xvario.models.covariance import Covariance
from xvario.runtime.memory import ensure_fits
from xvario.runtime.types import Array

_FEWEST_PROBES = 4
_MOST_PROBES = 64
_MOST_SITES = 4000  # in one system, unless the fewest probes alone find more


class _Selection(NamedTuple):
    """Names the sites that one shape is kriged from, in steps that have the same gaps."""

    steps: Array
    sites: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class WideShapeSolver(SearchingSolver):
    """Solves with `local`, then again each shape that one neighbourhood does not cover."""

    local: Solver
    rule: SearchRule
    footprints: Footprints

    def useful_sites(self, data: Observations, is_zoned: bool) -> Observations:
        return self.local.useful_sites(data, is_zoned)

    def prepared(self, data: Observations, models: Iterable[tuple[Array, Covariance]]) -> Self:
        return replace(self, local=self.local.prepared(data, models))

    def solve_models(
        self, models: Sequence[StepModel], data: Observations, targets: TargetPlaces, out: Estimates
    ) -> None:
        if not models:
            return
        self.local.solve_models(models, data, targets, out)
        valid = ~np.isnan(data.values)
        search = _ProbeSearch.of(self.rule, self.footprints, data, targets)
        # Gaps only widen a neighbourhood, so a shape that is covered without them always is.
        without_gaps = search.wide_shapes(valid.any(axis=0), np.arange(len(targets.points)))
        doubtful = np.array([shape for shape, _ in without_gaps])
        if not len(doubtful):
            return
        selections: dict[int, list[_Selection]] = {}
        for steps in group_rows(valid):
            for shape, sites in search.wide_shapes(valid[steps[0]], doubtful):
                selections.setdefault(shape, []).append(_Selection(steps, sites))
        for shape, shape_selections in selections.items():
            self._solve_shape(models, data, targets, shape, shape_selections, out)

    def _solve_shape(
        self,
        models: Sequence[StepModel],
        data: Observations,
        targets: TargetPlaces,
        shape: int,
        selections: list[_Selection],
        out: Estimates,
    ) -> None:
        """Krige one shape densely. To a step, the sites that only other steps use are gaps."""
        sites = np.unique(np.concatenate([selection.sites for selection in selections]))
        what = f"The system of {len(sites):,} observations about one shape"
        ensure_fits(8.0 * len(sites) ** 2, what, "Give neighbors a count.", copies=2, in_task=False)
        data = data.at_sites(sites)
        is_used = np.zeros(data.values.shape, bool)
        for selection in selections:
            is_used[np.ix_(selection.steps, sites.searchsorted(selection.sites))] = True
        data = replace(data, values=np.where(is_used, data.values, np.nan))

        column = np.array([shape])
        dense = GlobalSolver(min_count=self.rule.min_count)
        for model in models:
            steps = model.steps[is_used[model.steps].any(axis=1)]
            if not len(steps):
                continue
            model_data = data.at_steps(steps)
            model_data = replace(model_data, errors=model_data.errors[:1])
            target = replace(targets.take(column).at_steps(steps), prior=model.prior[column])
            estimates = out.like(len(steps), 1)
            dense.solve(model.covariance, model_data, target, estimates)
            if len(estimates.neighbors):
                estimates.neighbors[:, 0] = is_used[steps].sum(axis=1)
            out.put(steps, column, estimates)


@dataclass(frozen=True, eq=False, kw_only=True)
class _ProbeSearch:
    """Finds the neighbours of points that are spread over each shape."""

    rule: SearchRule
    data: Observations
    targets: TargetPlaces
    probes: list[Array]  # of each target: (probe, column)
    extents: Array  # (target,): from the anchor to the farthest probe

    @classmethod
    def of(
        cls, rule: SearchRule, footprints: Footprints, data: Observations, targets: TargetPlaces
    ) -> Self:
        nodes = spread(footprints, rule.ruler, targets.points, np.arange(len(targets.points)))[0]
        neighbors = (rule.count or 1) * rule.sectors * rule.scales
        count = int(np.clip(_MOST_SITES // neighbors, _FEWEST_PROBES, _MOST_PROBES))
        probes = []
        for points in np.split(nodes.points, nodes.counts.cumsum()[:-1]):
            # Nearby nodes follow each other in a tree's order, so even ranks are evenly spread.
            order = build_tree(points[:, : rule.ruler.ndim]).order
            ranks = np.unique(((np.arange(count) + 0.5) * len(order) / count).astype(int))
            probes.append(points[order[ranks]])
        extents = [
            np.linalg.norm(rule.coordinates(points) - anchor, axis=1).max()
            for points, anchor in zip(probes, rule.coordinates(targets.points), strict=True)
        ]
        return cls(rule=rule, data=data, targets=targets, probes=probes, extents=np.array(extents))

    def wide_shapes(self, is_valid: Array, shapes: Array) -> Iterator[tuple[int, Array]]:
        """Yield those of the shapes that need more than one neighbourhood, each with its sites."""
        if not is_valid.any():
            return
        rule = self.rule
        sites = np.flatnonzero(is_valid)
        present = self.data.at_steps(slice(1)).at_sites(sites)
        index = SearchIndex.of(rule, present.points, present.variables)

        def nearest(points: Array, shape_of_point: Array) -> Array:
            owners = self.targets.take(shape_of_point)
            query = rule.query(points, owners.folds, owners.windows)
            depth = min(rule.count or index.most_within_reach(query), index.largest + 1)
            return index.candidates(query, present.folds, depth)

        reach = np.full(len(shapes), rule.radius)
        if rule.count:  # a neighbourhood reaches as far as the shortest of its full lists
            anchors = self.targets.points[shapes]
            last_sites = nearest(anchors, shapes).reshape(len(shapes), index.lists, -1)[..., -1]
            last_places = rule.coordinates(present.points)[last_sites]
            distances = np.linalg.norm(last_places - rule.coordinates(anchors)[:, None], axis=-1)
            reach = np.where(last_sites < 0, rule.radius, distances).min(axis=1)
        for shape in shapes[self.extents[shapes] > reach].tolist():
            probes = self.probes[shape]
            neighbors = nearest(probes, np.full(len(probes), shape))
            if (neighbors >= 0).any():
                yield shape, sites[np.unique(neighbors[neighbors >= 0])]
