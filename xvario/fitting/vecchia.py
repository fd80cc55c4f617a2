"""Vecchia's approximation of a likelihood: each value is conditioned on its nearest predecessors.

The density of all values is the product of each one's density given all before it. Keeping only
the nearest of those makes the cost linear in their number (Vecchia 1988). The search and the
regressions are those of the sparse solver, in `kriging`. Here they serve eight models at a time,
which is what a search needs for its derivatives.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self, TypeVar

import dask.threaded
import numpy as np
from dask.task_spec import Task

from xvario.fitting.areal import DistanceTable
from xvario.geometry.footprints import Footprints, Outlines
from xvario.geometry.separation import Pairs, Ruler
from xvario.kriging.neighbors.ordering import random_ranks
from xvario.kriging.neighbors.predecessors import find_predecessors
from xvario.kriging.neighbors.search import SearchRule
from xvario.kriging.solvers.conditioning import SiteRun
from xvario.models.base import Model
from xvario.models.covariance import Covariance
from xvario.models.spatial import Nugget, SpatialModel
from xvario.runtime.lanes import WIDTH, aligned, padded
from xvario.runtime.types import Array

_REMEMBERED_ENTRIES = 1e8  # with more, the pairs are listed anew for each evaluation

Item = TypeVar("Item")
Result = TypeVar("Result")


@dataclass(frozen=True, eq=False, kw_only=True)
class Predecessors:
    """Holds sites and their predecessors. `members` are the runs of `find_predecessors`."""

    ruler: Ruler
    points: Array
    members: list[Array]
    footprints: Footprints | None = None

    @classmethod
    def of(
        cls, ruler: Ruler, points: Array, neighbors: int, footprints: Footprints | None = None
    ) -> Self:
        rule = SearchRule(ruler=ruler, count=neighbors)
        members = find_predecessors(rule, points, random_ranks(len(points)), on_all_cores)
        return cls(ruler=ruler, points=points, members=members, footprints=footprints)

    @cached_property
    def _remembered_runs(self) -> dict[int, SiteRun]:
        return {}

    def _run(self, number: int) -> SiteRun:
        if number in self._remembered_runs:
            return self._remembered_runs[number]
        run = SiteRun.of(self.members[number])
        if len(self.points) * run.entries.shape[1] < _REMEMBERED_ENTRIES:
            self._remembered_runs[number] = run
        return run

    @cached_property
    def _distance_tables(self) -> dict[int, DistanceTable]:
        return {}

    def _correlations(self, term: Model, number: int, pairs: Pairs) -> Array:
        """Evaluate a term at the pairs of one run. Those of shapes are tabulated once."""
        if not isinstance(self.footprints, Outlines) or term._anisotropies():
            return Covariance.of(term, pairs.ruler, observed=self.footprints).among(pairs)
        if number not in self._distance_tables:
            self._distance_tables[number] = DistanceTable.of_pairs(pairs, self.footprints)
        return self._distance_tables[number].covariances(term)

    def whiten(
        self, terms: Sequence[Model], sills: Array, errors: Array, values: Array
    ) -> tuple[Array, Array]:
        """Whiten `values` (row, site) under models that are sums of the `terms`.

        `sills` runs over (model, term). Returns the whitened values over (model, row, site), and
        the conditional variances over (model, site). Both are NaN where a model is not positive
        definite.
        """
        models = len(sills)
        spare_lanes = np.repeat(sills[:1], padded(models) - models, axis=0)
        sills = np.vstack([sills, spare_lanes])
        whitened = np.empty((models, *values.shape))
        variances = np.empty((models, len(self.points)))

        def whiten_run(number: int) -> None:
            run = self._run(number)
            sites = self.members[number][:, -1]
            pairs = run.pairs(self.ruler, self.points)
            correlations = np.array([self._correlations(term, number, pairs) for term in terms])
            table = aligned((len(run.rows), WIDTH))
            for first in range(0, models, WIDTH):
                lanes = min(WIDTH, models - first)
                np.matmul(correlations.T, sills[first : first + WIDTH].T, out=table)
                innovations, run_variances = run.innovations(table, errors, values)
                whitened[first : first + lanes, :, sites] = innovations[:lanes]
                variances[first : first + lanes, sites] = run_variances[:lanes]

        on_all_cores(whiten_run, range(len(self.members)))
        return whitened, variances


def shared_terms(models: Sequence[Model]) -> tuple[list[Model], Array]:
    """Return the distinct correlations of spatial models, and their sills over (model, term)."""
    sills: dict[Model, Array] = {}
    for row, model in enumerate(models):
        assert isinstance(model, SpatialModel)
        terms = [(structure._copy(psill=1.0), structure.psill) for structure in model.structures]
        for term, sill in [(Nugget(), model.nugget), *terms]:
            sills.setdefault(term, np.zeros(len(models)))[row] += sill
    return list(sills), np.array(list(sills.values())).T


def on_all_cores(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Map a function on dask's threads. The data are here, and each call too short to send away."""
    tasks = {}
    for number, item in enumerate(items):
        key = ("likelihood", number)
        tasks[key] = Task(key, function, item)
    if len(tasks) < 2:
        return [task() for task in tasks.values()]
    return list(dask.threaded.get(tasks, list(tasks), callbacks=[]))
