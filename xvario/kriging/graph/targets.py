"""From a block of the target's columns to the places that a solver predicts at."""

from dataclasses import replace

import numpy as np

from xvario.kriging.graph.formulation import Combination, Formulation, TargetColumns
from xvario.kriging.graph.gathering import stack_drift
from xvario.kriging.solvers.system import TargetPlaces
from xvario.runtime.types import Array


def target_places(
    formulation: Formulation, observed_times: Array | None, columns: TargetColumns
) -> TargetPlaces:
    """Embed `columns` that run over (step or 1, target). The prior variance is left open."""
    embedding = formulation.embedding
    coordinates = [axis[0] for axis in columns.coordinates]
    if columns.time is not None:
        coordinates.append(columns.time[0])
    count = len(coordinates[0])
    support = embedding.support(coordinates, formulation.stencil)

    if formulation.observed is not None and formulation.targeted is None:
        points = embedding.rows(formulation.observed.centres_of(coordinates), (count,))
    elif formulation.stencil is not None:
        points = embedding.rows(coordinates, (count,))
    else:
        points = support.points[0]

    # A target that lacks a term in some steps is solved in all, and flagged afterwards.
    terms = [np.nan_to_num(term, posinf=0, neginf=0) for term in columns.drift]
    window = formulation.window
    places = TargetPlaces(
        points=points,
        support=support,
        prior=np.full(count, np.nan),  # each step's model has its own
        drift=stack_drift(terms, count, intercept=formulation.has_intercept),
        folds=None if columns.folds is None else columns.folds[0].astype(np.int64),
        windows=None if window is None else window.spans(observed_times, coordinates[-1]),
        secondary=columns.secondary,
        correlation=columns.correlation,
    )
    if formulation.combination is None:
        return places
    return _for_cokriging(places, formulation.combination)


def _for_cokriging(places: TargetPlaces, combination: Combination) -> TargetPlaces:
    """Lay targets out like the observations of several variables: each has its drift and folds."""

    def with_variable(points: Array) -> Array:
        return np.insert(points, points.shape[-1], combination.variable, axis=-1)

    folds = places.folds
    if folds is not None:
        folds = folds * len(combination.shares) + combination.variable
    return replace(
        places,
        points=with_variable(places.points),
        support=replace(places.support, points=with_variable(places.support.points)),
        drift=np.concatenate([share * places.drift for share in combination.shares], axis=1),
        folds=folds,
    )
