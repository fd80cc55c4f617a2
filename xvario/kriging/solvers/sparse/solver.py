"""Global kriging at near-linear cost: the system of `system` for all sites, approximately.

Values are put in order, and each is regressed on a few earlier ones, as in Vecchia's likelihood
(Katzfuss and Guinness 2021).

    knots       adds nodes without observations, in the gaps between the sites
    factor      applies C⁻¹ through a sparse factor, by conjugate gradients
    posterior   kriges the field without its noise onto all nodes, once for all targets

A target then comes last in the order. Its prediction is that from the nearest nodes, each of which
already holds what all observations say. So it depends on no other target, and on no chunks.

Its variance is the simple-kriging variance from sites at several scales, plus the drift's term of
`dense` from all sites. A few sites suffice here, though not for the prediction: one that is off by
a fifth of the kriging deviation has a variance that is too large by only a twenty-fifth.

Every search goes through `rule`, so a limit on which earlier values may be used belongs there.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from xvario.geometry.footprints import Footprints, Nodes
from xvario.geometry.support import WeightedPoints
from xvario.kriging.neighbors import thinning
from xvario.kriging.neighbors.search import SearchRule
from xvario.kriging.solvers.basis import conditioned_drift
from xvario.kriging.solvers.dense import GlobalSolver
from xvario.kriging.solvers.factor import squared_norms
from xvario.kriging.solvers.local import LocalSolver
from xvario.kriging.solvers.solver import Solver, renumbered
from xvario.kriging.solvers.sparse.factor import EXACT_NODES, PREDECESSORS
from xvario.kriging.solvers.sparse.posterior import (
    SparsePosterior,
    ordinary_coefficients,
    point_variances,
)
from xvario.kriging.solvers.system import (
    NEGLIGIBLE,
    Estimates,
    Observations,
    Status,
    TargetPlaces,
    group_rows,
)
from xvario.models.averaging import spread
from xvario.models.covariance import Covariance
from xvario.runtime.types import Array

TARGET_PREDECESSORS = 100  # nodes that a target is kriged from; smooth models need so many

# A variance comes from so many sites, at up to so many scales, each at most so much sparser than
# the one before. Measurement errors average out over more sites, and leave a smaller variance.
VARIANCE_SITES = 130
VARIANCE_SITES_WITH_ERRORS = 240
_MOST_SCALES = 5
_MOST_THINNING = 7

# As results record it.
APPROXIMATION = (
    f"Sparse factor of all observations: the first {EXACT_NODES} nodes are exact, later ones have "
    f"{' and then '.join(map(str, PREDECESSORS.values()))} predecessors, and a target has "
    f"{TARGET_PREDECESSORS}. Variances come from {VARIANCE_SITES} or more observations at several "
    "scales, and err on the high side."
)

DENSE_UP_TO = 500  # sites of a step or tile, whose exact solve is then the cheaper
_VALUES_AT_ONCE = 4_000_000  # of all kriged rows, at the points of the targets


@dataclass(frozen=True, eq=False, kw_only=True)
class Conditioned:
    """Holds a posterior with the local solvers that read it, each prepared for its points."""

    posterior: SparsePosterior
    from_nodes: LocalSolver
    from_sites: LocalSolver  # for the variance
    sites: Observations  # those that it was prepared for, with an arbitrary step


class _PreparedStep(NamedTuple):
    conditioned: Conditioned
    row: int  # among the steps of its posterior


@dataclass(frozen=True, eq=False, kw_only=True)
class SparseSolver(Solver):
    """Kriges from all sites. With more than `most_sites`, it goes by the tiles of `thinning`."""

    rule: SearchRule
    most_sites: int
    tile_radius: float
    footprints: Footprints | None = None  # of the targets
    prepared_steps: Mapping[int, _PreparedStep] = field(default_factory=dict)

    @property
    def uses_distant_sites(self) -> bool:
        return True

    @property
    def nbytes(self) -> int:
        posteriors = {step.conditioned.posterior for step in self.prepared_steps.values()}
        return sum(posterior.nbytes for posterior in posteriors)

    def onto(self, footprints: Footprints) -> Self:
        return replace(self, footprints=footprints)

    def useful_sites(self, data: Observations, is_zoned: bool) -> Observations:
        return data.ever_observed()

    def prepared(self, data: Observations, models: Iterable[tuple[Array, Covariance]]) -> Self:
        prepared_steps = {}
        for model_steps, covariance in models:
            for pattern, present in patterns(data.at_steps(model_steps)):
                if not DENSE_UP_TO < len(present.points) <= self.most_sites:
                    continue
                conditioned = self.condition(covariance, present)
                if conditioned is not None:
                    for row, step in enumerate(model_steps[pattern].tolist()):
                        prepared_steps[step] = _PreparedStep(conditioned, row)
        return replace(self, prepared_steps=prepared_steps)

    def at_steps(self, steps: Array) -> Self:
        return replace(self, prepared_steps=renumbered(self.prepared_steps, steps))

    def solve(
        self, covariance: Covariance, data: Observations, targets: TargetPlaces, out: Estimates
    ) -> None:
        for steps, present in patterns(data):
            step_targets = targets.at_steps(steps)
            conditioned = self._prepared_for(steps, present)
            for columns, tile in self.tiles(present, step_targets):
                estimates = out.like(len(steps), len(columns))
                self.solve_tile(
                    covariance, tile, step_targets.take(columns), estimates, conditioned
                )
                out.put(steps, columns, estimates)

    def _prepared_for(self, steps: Array, data: Observations) -> Conditioned | None:
        """Return what `prepared` made for steps with the same gaps, unless the drift changed."""
        if steps[0] not in self.prepared_steps:
            return None
        conditioned = self.prepared_steps[steps[0]].conditioned
        if conditioned.posterior.drift.shape[1] != data.drift.shape[1]:
            return None
        rows = np.array([self.prepared_steps[step].row for step in steps])
        return replace(conditioned, posterior=conditioned.posterior.at_steps(rows))

    def tiles(
        self, data: Observations, targets: TargetPlaces
    ) -> Iterator[tuple[Array, Observations]]:
        """Yield targets with the observations that they are kriged from: all, if they fit."""
        if len(data.points) <= self.most_sites:
            yield np.arange(len(targets.points)), data
            return
        ruler = self.rule.ruler
        nodes = self._target_nodes(targets)
        places = thinning.horizontal(ruler, nodes.points)
        starts = nodes.counts.cumsum() - nodes.counts
        ends = [np.minimum.reduceat(places, starts), np.maximum.reduceat(places, starts)]
        boxes = np.stack(ends, axis=1)
        tiles = thinning.tiles(ruler, data.points, boxes, self.tile_radius, self.most_sites)
        for columns, sites in tiles:
            yield columns, data.at_sites(sites)

    def condition(self, covariance: Covariance, data: Observations) -> Conditioned | None:
        """Do the work that all targets share. Return None if the covariance is singular."""
        posterior = SparsePosterior.of(self.rule, covariance, data)
        if posterior is None:
            return None
        errors = data.errors[0]
        if posterior.status == Status.REGULARIZED:
            errors = errors + posterior.roughness
        sites = _as_noise_only(data.points, errors, covariance)
        at_scales = _variance_rule(self.rule, sites)
        nearest_nodes = replace(self.rule, count=TARGET_PREDECESSORS)
        return Conditioned(
            posterior=posterior,
            from_nodes=LocalSolver.indexed(nearest_nodes, posterior.nodes),
            from_sites=LocalSolver.indexed(at_scales, data.points),
            sites=replace(sites, folds=data.folds),
        )

    def solve_tile(
        self,
        covariance: Covariance,
        data: Observations,
        targets: TargetPlaces,
        out: Estimates,
        conditioned: Conditioned | None = None,
    ) -> None:
        """Solve steps without gaps, from all of their sites."""
        if len(data.points) <= DENSE_UP_TO:
            GlobalSolver(min_count=1).solve(covariance, data, targets, out)
            return
        conditioned = conditioned or self.condition(covariance, data)
        if conditioned is None:
            out.status[:] = Status.NOT_POSITIVE_DEFINITE
            return
        posterior = conditioned.posterior
        site_drift, drift = conditioned_drift(data.drift, targets.drift)
        coefficients = ordinary_coefficients(site_drift, data.values) + posterior.corrections
        site_of_target = _coinciding_sites(covariance, conditioned, targets)
        at_site = np.flatnonzero(site_of_target >= 0)
        between = np.flatnonzero(site_of_target < 0)

        # A target at a site shares its nugget, so it is the observation less its kriged error.
        sites = site_of_target[at_site]
        errors = data.errors[0, sites]
        residuals = np.empty(out.prediction.shape)
        kriged_drift = np.empty(drift.shape)
        means = (coefficients[:, None] @ site_drift[..., sites])[:, 0]
        kriged_errors = errors * posterior.residual_duals[:, sites]
        residuals[:, at_site] = data.values[:, sites] - means - kriged_errors
        drift_errors = errors * posterior.drift_duals[..., sites]
        kriged_drift[..., at_site] = site_drift[..., sites] - drift_errors
        residuals[:, between], kriged_drift[..., between] = self._kriged_from_nodes(
            covariance, conditioned, targets.take(between)
        )
        out.status[:] = posterior.status
        out.prediction[:] = (coefficients[:, None] @ drift)[:, 0] + residuals

        if len(out.variance):
            uncertain = np.union1d(between, at_site[errors > 0])
            simple = np.zeros(len(targets.points))
            simple[uncertain] = self.local_variances(
                covariance, conditioned, targets.take(uncertain)
            )
            mismatch = posterior.information.root @ (drift - kriged_drift)
            variance = simple + squared_norms(mismatch)
            out.variance[:] = np.where(variance > NEGLIGIBLE * posterior.scale, variance, 0.0)
            if len(out.lagrange):
                out.lagrange[:] = (mismatch * (posterior.information.root @ drift)).sum(axis=1)
            out.fail(np.isnan(simple), Status.NOT_POSITIVE_DEFINITE)
        out.fail(np.isnan(residuals), Status.NOT_POSITIVE_DEFINITE)
        out.fail(posterior.information.leaves_open(drift), Status.DRIFT_UNDETERMINED)

    def _target_nodes(self, targets: TargetPlaces) -> Nodes:
        """List the weighted points that each target is the mean of."""
        count = len(targets.points)
        if self.footprints is not None:
            return spread(self.footprints, self.rule.ruler, targets.points, np.arange(count))[0]
        support = targets.support
        points = support.points.swapaxes(0, 1).reshape(-1, support.points.shape[2])
        return Nodes(points, np.tile(support.weights, count), np.full(count, len(support.weights)))

    def _kriged_from_nodes(
        self, covariance: Covariance, conditioned: Conditioned, targets: TargetPlaces
    ) -> tuple[Array, Array]:
        """Return the kriged residuals (step, target) and drift (step or 1, term, target).

        They are linear in the field, so those of a block or a shape are the means of its points'.
        """
        posterior = conditioned.posterior
        count = len(targets.points)
        rows = np.vstack([posterior.residuals, *posterior.drift])
        kriged = np.zeros((len(rows), count))
        # A target without variance is the mean, or none is left. Nothing is correlated with that.
        if count and (covariance.is_intrinsic or targets.prior.any()):
            smooth = covariance.without_nugget()
            errors = np.full(len(posterior.nodes), posterior.roughness)
            field = replace(_as_noise_only(posterior.nodes, errors, smooth), values=rows)
            nodes = self._target_nodes(targets)
            owners = np.arange(count).repeat(nodes.counts)
            stride = max(_VALUES_AT_ONCE // len(rows), 1)
            for first in range(0, len(owners), stride):
                run = slice(first, first + stride)
                points = _as_point_targets(nodes.points[run], smooth)
                estimates = Estimates.empty(len(rows), len(points.prior), ("prediction", "status"))
                conditioned.from_nodes.solve(smooth, field, points, estimates)
                run_owners, starts = np.unique(owners[run], return_index=True)
                weighted = estimates.prediction * nodes.weights[run]
                kriged[:, run_owners] += np.add.reduceat(weighted, starts, axis=1)
        residuals, drift = np.split(kriged, [len(posterior.residuals)])
        return residuals, drift.reshape(*posterior.drift.shape[:2], count)

    def local_variances(
        self, covariance: Covariance, conditioned: Conditioned, targets: TargetPlaces
    ) -> Array:
        """Return the simple-kriging variance of each target, from sites at several scales."""
        count = len(targets.points)
        estimates = Estimates.empty(1, count, ("prediction", "variance", "status"))
        if count:
            solver: Solver = conditioned.from_sites
            if self.footprints is not None:
                solver = solver.onto(self.footprints)
            targets = replace(targets, drift=_local_drift(count, covariance))
            targets = replace(targets, secondary=None, correlation=None)
            solver.solve(covariance, conditioned.sites, targets, estimates)
        return estimates.variance[0]


def patterns(data: Observations) -> Iterator[tuple[Array, Observations]]:
    """Yield the steps that have the same gaps, with the observations that they have."""
    for steps in group_rows(np.isnan(data.values)):
        present = data.at_steps(steps).ever_observed()
        if len(present.points):
            yield steps, present


def _variance_rule(rule: SearchRule, sites: Observations) -> SearchRule:
    """Search at so many scales that the sparsest has about as many sites as are taken from it."""
    total = VARIANCE_SITES_WITH_ERRORS if sites.errors.any() else VARIANCE_SITES
    for scales in range(2, _MOST_SCALES + 1):
        count = total // scales
        ratio = (len(sites.points) / count) ** (1 / (scales - 1))
        if ratio <= _MOST_THINNING:
            break
    return replace(rule, count=count, scales=scales, thinning=ratio)


def _local_drift(count: int, covariance: Covariance) -> Array:
    """Return the drift of simple kriging: none, but an unbounded model needs its intercept."""
    return np.ones((1, int(covariance.is_intrinsic), count))


def _as_noise_only(points: Array, errors: Array, covariance: Covariance) -> Observations:
    """Describe sites for simple kriging, with one step of zeros for their values."""
    return Observations(
        points=points,
        values=np.zeros((1, len(points))),
        drift=_local_drift(len(points), covariance),
        errors=errors[None],
    )


def _as_point_targets(points: Array, covariance: Covariance) -> TargetPlaces:
    return TargetPlaces(
        points=points,
        support=WeightedPoints.of_points(points),
        prior=point_variances(covariance, points),
        drift=_local_drift(len(points), covariance),
    )


def _coinciding_sites(
    covariance: Covariance, conditioned: Conditioned, targets: TargetPlaces
) -> Array:
    """Find for each target the site whose true value it is, or -1.

    That is so if their difference has no variance, which also rules out a block about the site.
    """
    posterior = conditioned.posterior
    index = conditioned.from_nodes.index
    assert index is not None
    nearest = index.candidates(index.rule.query(targets.points, None, None), None, 1)[:, 0]
    points = posterior.nodes[nearest]
    rows = np.arange(len(points), dtype=np.int32)
    shared = covariance.to_places(points, targets.support, (rows, rows))
    difference = targets.prior + point_variances(covariance, points) - 2 * shared
    return np.where(difference <= NEGLIGIBLE * posterior.scale, posterior.site_of_node[nearest], -1)
