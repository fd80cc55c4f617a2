"""The kriging weights themselves.

A prediction is λᵀz, so kriging data that are 1 at one site and 0 at all others gives that site's
weight. Each such probe is a step, and the solvers share all their work between steps.
"""

from dataclasses import dataclass, replace

import numpy as np

from xvario.kriging.solvers.solver import Solver
from xvario.kriging.solvers.system import Estimates, Observations, TargetPlaces, group_rows
from xvario.models.covariance import Covariance
from xvario.runtime.types import Array


@dataclass(frozen=True, eq=False, kw_only=True)
class WeightSolver(Solver):
    """Reports the weights of `solver`, for one rank of neighbour in each step.

    All values of a step hold that rank, or NaN in a gap. The neighbour's weight is written as the
    prediction, and its position in the input, plus 1, as `neighbors`.
    """

    solver: Solver

    @property
    def allows_centring(self) -> bool:
        return False

    def solve(
        self, covariance: Covariance, data: Observations, targets: TargetPlaces, out: Estimates
    ) -> None:
        ranks = np.fmax.reduce(data.values, axis=1, initial=0).astype(int)
        valid = ~np.isnan(data.values)
        varying_drifts = [
            drift.reshape(len(drift), -1) for drift in (data.drift, targets.drift) if len(drift) > 1
        ]
        for steps in group_rows(np.hstack([valid, *varying_drifts])):
            present = data.at_steps(steps[:1]).ever_observed()
            if not len(present.points):
                continue
            step_targets = targets.at_steps(steps[:1])
            for run, sites in self.solver.sites_used(present, step_targets):
                weights = self._probe(
                    covariance, present, step_targets.take(run), sites, ranks[steps]
                )
                out.put(steps, run, weights)

    def _probe(
        self,
        covariance: Covariance,
        data: Observations,
        targets: TargetPlaces,
        neighbors: Array,
        ranks: Array,
    ) -> Estimates:
        """Find the weights of these `ranks` among the `neighbors` (target, rank)."""
        assert data.positions is not None
        count, depth = neighbors.shape
        # Site 0 is always probed, so that targets without neighbours still get their status.
        probed_sites = np.union1d(neighbors[neighbors >= 0], [0])
        probes = replace(data.at_sites(probed_sites), values=np.eye(len(probed_sites)))
        responses = Estimates.empty(len(probed_sites), count, ("prediction", "status"))
        self.solver.solve(covariance, probes, targets, responses)

        sites = np.where(ranks < depth, neighbors[:, np.minimum(ranks, depth - 1)], -1).T
        weights = responses.prediction[probed_sites.searchsorted(sites), np.arange(count)]
        exists = sites >= 0
        estimates = Estimates.empty(len(ranks), count, ("prediction", "status", "neighbors"))
        estimates.prediction[:] = weights * exists  # a product, so that a failure stays NaN
        estimates.status[:] = responses.status[0]
        estimates.neighbors[:] = np.where(exists & ~np.isnan(weights), data.positions[sites] + 1, 0)
        return estimates
