"""The kriging weights themselves.

A prediction is λᵀz, so kriging data that are 1 at one site and 0 at all others gives that site's
weight. Each such probe is a step, and the solvers share all their work between steps.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from xvario.kriging.neighbors.search import SearchIndex
from xvario.kriging.solvers.local import LocalSolver, neighbourly_order
from xvario.kriging.solvers.system import Estimates, Observations, Solver, TargetPlaces, group_rows
from xvario.models.covariance import Covariance
from xvario.runtime.types import Array

_TARGETS_AT_ONCE = 128


@dataclass(frozen=True, eq=False, kw_only=True)
class WeightSolver:
    """A step's values all hold one rank, and it is the neighbour of that rank that is reported.

    Its weight is written as the prediction, and its position in the input, plus 1, as `neighbors`.
    """

    solver: Solver

    def solve(
        self, covariance: Covariance, data: Observations, targets: TargetPlaces, out: Estimates
    ) -> None:
        ranks, valid = (
            np.fmax.reduce(data.values, axis=1, initial=0).astype(int),
            ~np.isnan(data.values),
        )
        drifts = [
            each.reshape(len(each), -1) for each in (data.drift, targets.drift) if len(each) > 1
        ]
        for steps in group_rows(np.hstack([valid, *drifts])):
            present = data.at_steps(steps[:1]).at_sites(np.flatnonzero(valid[steps[0]]))
            wanted = targets.at_steps(steps[:1])
            for rows, lists in self._neighbours(present, wanted) if len(present.points) else ():
                found = self._probe(covariance, present, wanted.take(rows), lists, ranks[steps])
                out.put(steps, rows, found)

    def _neighbours(
        self, data: Observations, targets: TargetPlaces
    ) -> Iterator[tuple[Array, Array]]:
        """Runs of targets, with their sites over (target, rank)."""
        if not isinstance(self.solver, LocalSolver):
            every = np.arange(len(data.points))
            yield (
                np.arange(len(targets.points)),
                np.broadcast_to(every, (len(targets.points), len(every))),
            )
            return
        rule, order = self.solver.rule, neighbourly_order(self.solver.rule, targets)
        index = SearchIndex.of(rule, data.points, None)
        for rows in np.split(order, range(_TARGETS_AT_ONCE, len(order), _TARGETS_AT_ONCE)):
            query = rule.query(targets.points[rows], None, None)
            lists = index.candidates(query, None, rule.count or index.most_within_reach(query))
            yield rows, np.take_along_axis(lists, np.argsort(lists < 0, kind="stable"), axis=1)

    def _probe(
        self,
        covariance: Covariance,
        data: Observations,
        targets: TargetPlaces,
        lists: Array,
        ranks: Array,
    ) -> Estimates:
        assert data.positions is not None
        used, count = np.union1d(lists[lists >= 0], [0]), len(targets.points)
        probed = Estimates.empty(len(used), count, ("prediction", "status"))
        self.solver.solve(
            covariance, replace(data.at_sites(used), values=np.eye(len(used))), targets, probed
        )
        sites = np.where(
            ranks < lists.shape[1], lists[:, np.minimum(ranks, lists.shape[1] - 1)], -1
        ).T
        weights = probed.prediction[used.searchsorted(sites), np.arange(count)]
        found = Estimates.empty(len(ranks), count, ("prediction", "status", "neighbors"))
        found.prediction[:], found.status[:] = weights * (sites >= 0), probed.status[0]
        found.neighbors[:] = (data.positions[sites] + 1) * (sites >= 0) * ~np.isnan(weights)
        return found
