"""From a labelled field to the samples that a likelihood is evaluated on.

Steps with the same sites and drift have the same covariance matrix, so they form one `Replicates`,
and are whitened together.
"""

import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from xvario.fitting.gaussian import Replicates
from xvario.geometry.footprints import Footprints, GridCells, Outlines
from xvario.geometry.separation import Ruler
from xvario.inputs.drift import Drift, DriftLike
from xvario.inputs.field import Companion, Field, expand
from xvario.kriging.graph import gathering
from xvario.kriging.graph.gathering import ObservedColumns, SiteColumns
from xvario.kriging.setup import planning
from xvario.kriging.setup.supports import at_footprints
from xvario.kriging.solvers.system import Observations, group_rows
from xvario.models.base import Model
from xvario.models.spatial import Nugget
from xvario.runtime.types import Array

EXACT_UP_TO = 1500
VECCHIA_NEIGHBORS = 30


def observed_columns(
    field: Field,
    drift: Drift,
    error_variance: Companion | None,
    footprints: GridCells | Outlines | None = None,
) -> ObservedColumns:
    errors = field.companion("error_variance", 0.0 if error_variance is None else error_variance)
    return ObservedColumns(
        values=field.values,
        errors=errors,
        drift=[at_footprints(field, footprints, "drift", term) for term in drift.terms],
    )


def gather(
    field: Field, steps: Sequence[Hashable], columns: ObservedColumns
) -> tuple[Ruler, Observations]:
    locations, shape = field.locations, tuple(field.values.sizes[dim] for dim in steps)
    embedding = planning.embedding_of(locations, None, Nugget(), None)
    places = SiteColumns(
        coordinates=[*locations.coordinates], usable=field.values.notnull().any(steps)
    )
    excerpt = gathering.read_excerpt(
        embedding,
        shape,
        np.arange(locations.count).reshape(tuple(locations.sizes.values())),
        places.map(lambda each: np.asarray(expand(each, locations.dims))),
        columns.map(lambda each: np.asarray(expand(each, (*steps, "_time", *locations.dims)))),
    )
    return embedding.ruler, gathering.assemble(
        embedding.ruler, [excerpt], math.prod(shape), None, intercept=True
    )


def all_steps(
    field: Field, drift: Drift, footprints: Outlines | None
) -> tuple[Ruler, Observations]:
    """Every step of a field, without measurement errors."""
    return gather(field, list(field.kept), observed_columns(field, drift, None, footprints))


def alike_steps(observed: Observations) -> Iterator[tuple[Array, Observations]]:
    """The steps that share their sites and drift, and their observations, if there are enough."""
    valid = ~np.isnan(observed.values)
    is_alike = len(observed.drift) == len(observed.errors) == 1
    for steps in group_rows(valid) if is_alike else np.arange(len(valid))[:, None]:
        present = observed.at_steps(steps).at_sites(np.flatnonzero(valid[steps[0]]))
        if (
            len(present.points) > present.drift.shape[1] + 1
            and np.ptp(present.values, axis=1).any()
        ):
            yield steps, present


def as_replicates(
    ruler: Ruler,
    observed: Observations,
    neighbors: int | None,
    footprints: Footprints | None = None,
) -> list[Replicates]:
    return [
        Replicates.of(ruler, present, neighbors, footprints) for _, present in alike_steps(observed)
    ]


def automatic_neighbors(count: int) -> int | None:
    return None if count <= EXACT_UP_TO else VECCHIA_NEIGHBORS


def replicate_samples(field: Field, drift: DriftLike) -> list[Replicates]:
    """All steps of a field, as independent replicates."""
    ruler, observed = all_steps(field, Drift.parse(drift, field.locations, field.dataset), None)
    return as_replicates(ruler, observed, automatic_neighbors(len(observed.points)))


def whitened_regression(
    field: Field, model: Model, drift: Drift, footprints: Outlines | None
) -> Array:
    """Rows of (each term, value) whose ordinary least squares are the generalised least squares of
    all steps together. Each step's own mean is taken out.
    """
    ruler, observed = all_steps(field, drift, footprints)
    terms = len(drift.terms)
    rows = []
    for _, present in alike_steps(observed):
        sample = Replicates.of(
            ruler, present, None if footprints else VECCHIA_NEIGHBORS, footprints
        )
        data = replace(present, values=np.vstack([present.drift[0], present.values]))
        level, *others = replace(sample, data=data).whitened([model])[0][0]
        centred = others - np.outer(others @ level / (level @ level), level)
        rows += [np.vstack([centred[:terms], each]).T for each in centred[terms:]]
    return np.vstack(rows)
