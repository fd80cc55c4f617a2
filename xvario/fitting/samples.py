"""From a latent variable to the samples that a likelihood is evaluated on.

Steps with the same sites and drift have the same covariance matrix, so they form one `Replicates`,
and are whitened together.
"""

import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from xvario.fitting.areal import MOST_AREAS
from xvario.fitting.gaussian import Replicates
from xvario.fitting.likelihood_search import scales_of
from xvario.fitting.network import SharedSites
from xvario.fitting.search import Scales
from xvario.geometry.footprints import Footprints, Outlines
from xvario.geometry.separation import Ruler
from xvario.inputs.field import expand
from xvario.kriging.graph import gathering
from xvario.kriging.graph.gathering import ObservedColumns, SiteColumns
from xvario.kriging.setup import planning
from xvario.kriging.setup.timeline import Timeline
from xvario.kriging.solvers.system import Observations, group_rows
from xvario.latent.variable import LatentVariable
from xvario.models.base import Model
from xvario.models.spatial import Nugget
from xvario.runtime.types import Array

# Beyond this many sites a dense factor costs more than Vecchia's approximation is off.
EXACT_UP_TO = 1500
VECCHIA_NEIGHBORS = 30


@dataclass(frozen=True, eq=False, kw_only=True)
class LoadedSteps:
    """These are the residuals of a variable in memory, with duplicates merged and an intercept."""

    ruler: Ruler
    observed: Observations
    footprints: Footprints | None

    @classmethod
    def of(
        cls,
        variable: LatentVariable,
        steps: Sequence[Hashable] | None = None,
        timeline: Timeline | None = None,
    ) -> Self:
        """Load a variable. Its steps are flattened in the order of the dimensions `steps`.

        With a `timeline`, a site is a place and a time.
        """
        field = variable.field
        locations = field.locations
        steps = field.kept if steps is None else steps
        shape = tuple(field.values.sizes[dim] for dim in steps)
        embedding = planning.embedding_of(locations, timeline=timeline)
        coordinates = [*locations.coordinates]
        series = list(timeline.series) if timeline else []
        series_times = None
        if timeline and series:
            series_times = timeline.times.values
        elif timeline:
            coordinates.append(timeline.times)  # each observation has its own
        places = SiteColumns(
            coordinates=coordinates, usable=variable.residuals.notnull().any([*steps, *series])
        )
        columns = ObservedColumns(
            values=variable.residuals, errors=variable.errors, drift=variable.drift_columns
        )
        column_dims = (*steps, *(series or ["_time"]), *locations.dims)
        excerpt = gathering.read_excerpt(
            embedding,
            shape,
            np.arange(locations.count).reshape(tuple(locations.sizes.values())),
            places.map(lambda column: np.asarray(expand(column, locations.dims))),
            columns.map(lambda column: np.asarray(expand(column, column_dims))),
        )
        observed = gathering.assemble(
            embedding.ruler, [excerpt], math.prod(shape), series_times, intercept=True
        )
        return cls(ruler=embedding.ruler, observed=observed, footprints=variable.support.footprints)

    @property
    def automatic_neighbors(self) -> int | None:
        most_exact = MOST_AREAS if isinstance(self.footprints, Outlines) else EXACT_UP_TO
        return None if len(self.observed.points) <= most_exact else VECCHIA_NEIGHBORS

    @property
    def has_points(self) -> bool:
        """Tell whether any observation is a point. A nugget averages out of all others."""
        if not self.footprints:
            return True
        anchors = np.column_stack(self.ruler.coordinates(self.observed.points))
        return not self.footprints.is_extended(anchors).all()

    def noise(self, variance: float) -> Model:
        """Give the model under which all values are independent."""
        return Nugget(variance)

    def scales(self) -> Scales:
        return scales_of(self.observed.points, self.ruler.space)

    def at_steps(self, steps: Array) -> Self:
        return replace(self, observed=self.observed.at_steps(steps))

    def alike_steps(self) -> Iterator[tuple[Array, Observations]]:
        """Yield the steps that share their sites and drift, with the observations that they have.

        Those whose values are constant, or too few for the drift, say nothing and are left out.
        """
        observed = self.observed
        is_valid = ~np.isnan(observed.values)
        can_share = len(observed.drift) == len(observed.errors) == 1
        for steps in group_rows(is_valid) if can_share else np.arange(len(is_valid))[:, None]:
            present = observed.at_steps(steps).at_sites(np.flatnonzero(is_valid[steps[0]]))
            has_enough = len(present.points) > present.drift.shape[1] + 1
            if has_enough and np.ptp(present.values, axis=1).any():
                yield steps, present

    def replicates(self, neighbors: int | None) -> list[Replicates]:
        """Make one sample of each set of `alike_steps`. With `neighbors` it is Vecchia's.

        For the exact likelihood, they share one `SharedSites` where that saves work.
        """
        alike = list(self.alike_steps())
        is_valid = ~np.isnan(self.observed.values)
        is_used = is_valid.any(axis=0)
        sites = [np.flatnonzero(is_valid[steps[0], is_used]) for steps, _ in alike]
        network = None
        # One matrix of all sites must have fewer entries than those of the steps together.
        saves_work = sum(len(present) ** 2 for present in sites) > is_used.sum() ** 2
        if neighbors is None and saves_work and len(self.observed.errors) == 1:
            network = SharedSites.of(self.ruler, self.observed.ever_observed(), self.footprints)
        places = [None if network is None else (network, positions) for positions in sites]
        return [
            Replicates.of(self.ruler, present, neighbors, self.footprints, place)
            for (_, present), place in zip(alike, places, strict=True)
        ]


def residual_variance(samples: Sequence[Replicates]) -> float:
    """Give the mean square of the values of some samples, about their least-squares drift."""
    values = [sample.data.values[: sample.replicates].ravel() for sample in samples]
    return float(np.mean(np.concatenate(values) ** 2))
