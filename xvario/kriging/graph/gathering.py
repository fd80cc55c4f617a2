"""From blocks of the input to the observations of one task, with duplicates merged."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy

from xvario.geometry.boxes import box_gaps
from xvario.geometry.duplicates import first_occurrences
from xvario.geometry.embedding import Embedding
from xvario.geometry.separation import Ruler
from xvario.kriging.neighbors import thinning
from xvario.kriging.solvers.system import Observations
from xvario.runtime.bundle import Bundle
from xvario.runtime.errors import check_finite
from xvario.runtime.types import Array, Numeric


@dataclass(frozen=True, eq=False, kw_only=True)
class SiteColumns(Bundle):
    """Holds arrays over the dimensions of space. A last coordinate is each observation's time."""

    coordinates: list[Numeric]
    usable: Numeric  # false where it is known that there is never a value


@dataclass(frozen=True, eq=False, kw_only=True)
class ObservedColumns(Bundle):
    """Holds arrays over steps, time and sites, of length one where they do not vary.

    Only series with a space-time model have more than one time.
    """

    values: Numeric
    errors: Numeric
    drift: list[Numeric]
    folds: Numeric = None
    zones: Numeric = None  # the number of each observation's zone


class Excerpt(NamedTuple):
    """Holds some sites of one variable."""

    points: Array  # (site, column)
    sites: Array  # flat positions in the whole input
    columns: ObservedColumns  # each over (step, time, site)

    def take(self, rows: Array) -> "Excerpt":
        columns = self.columns.map(lambda column: column.take(rows, axis=-1))
        return Excerpt(self.points[rows], self.sites[rows], columns)


def flatten(block: Array, steps: tuple[int, ...], rest: tuple[int, ...]) -> Array:
    """Reshape a block to (step, *rest), with a single step if it is the same for all."""
    leading = block.shape[: len(steps)]
    if math.prod(leading) > 1:
        leading = steps
    return np.broadcast_to(block, (*leading, *rest)).reshape(-1, *rest)


def read_excerpt(
    embedding: Embedding,
    steps: tuple[int, ...],
    sites: Array,
    places: SiteColumns,
    columns: ObservedColumns,
) -> Excerpt:
    """Flatten blocks over (*steps, time, *space); `sites` are their positions, over space."""

    def by_step_time_and_site(block: Array) -> Array:
        times = block.shape[len(steps)]
        block = flatten(block, steps, (times, *sites.shape))
        return block.reshape(len(block), times, -1)

    points = embedding.rows(places.coordinates, sites.shape)
    excerpt = Excerpt(points, sites.ravel(), columns.map(by_step_time_and_site))
    is_usable = np.broadcast_to(places.usable, sites.shape).ravel() & ~np.isnan(points).any(axis=1)
    return excerpt if is_usable.all() else excerpt.take(np.flatnonzero(is_usable))


def crop(box: Array, radius: float, excerpt: Excerpt) -> Excerpt:
    """Keep the sites that have values and lie within `radius` of a box."""
    points = excerpt.points[:, None, : box.shape[1]]
    gaps = box_gaps(np.broadcast_to(points, (len(points), *box.shape)), box)
    is_near = np.linalg.norm(gaps, axis=-1) <= radius
    is_observed = ~np.isnan(excerpt.columns.values).all(axis=(0, 1))
    return excerpt.take(np.flatnonzero(is_near & is_observed))


def thin(ruler: Ruler, box: Array, radius: float, excerpt: Excerpt) -> Excerpt:
    """Keep the sites within `radius` of a box, and ever fewer of those beyond."""
    return excerpt.take(thinning.thinned_about(ruler, excerpt.points, box, radius))


def sample(ruler: Ruler, share: float, excerpt: Excerpt) -> Excerpt:
    """Keep a share of the sites: all that `thin` could keep with that chance or less."""
    return excerpt.take(np.flatnonzero(thinning.is_kept(ruler, excerpt.points, share)))


def join_times(varies_in_time: Sequence[bool], *excerpts: Excerpt) -> Excerpt:
    """Join excerpts of the same sites at successive times. The flags are those of the columns."""
    parts_of_column = zip(*(excerpt.columns.arrays() for excerpt in excerpts), strict=True)
    joined = (
        np.concatenate(parts, axis=1) if varies else parts[0]
        for varies, parts in zip(varies_in_time, parts_of_column, strict=True)
    )
    return excerpts[0]._replace(columns=excerpts[0].columns.filled(joined))


def join_sites(*excerpts: Excerpt) -> Excerpt:
    """Join excerpts in the input's order, so that ties between neighbours ignore its chunks."""
    parts_of_column = zip(*(excerpt.columns.arrays() for excerpt in excerpts), strict=True)
    columns = (np.concatenate(parts, axis=-1) for parts in parts_of_column)
    joined = Excerpt(
        points=np.concatenate([excerpt.points for excerpt in excerpts]),
        sites=np.concatenate([excerpt.sites for excerpt in excerpts]),
        columns=excerpts[0].columns.filled(columns),
    )
    return joined.take(np.argsort(joined.sites))


def stack_drift(terms: Sequence[Array], count: int, *, intercept: bool) -> Array:
    """Build F or f, over (step, term, place), from terms over (step, place) at `count` places."""
    if intercept:
        terms = [np.ones((1, count)), *terms]
    if not terms:
        return np.empty((1, 0, count))
    return np.stack(np.broadcast_arrays(*terms), axis=1, dtype=np.float64)


def assemble(
    ruler: Ruler, excerpts: Sequence[Excerpt], steps: int, times: Array | None, *, intercept: bool
) -> Observations:
    """Build the observations from an excerpt of each variable.

    With `times`, the sites run over (time, station).
    """
    variables = [_observations(ruler, excerpt, steps, times, intercept) for excerpt in excerpts]
    return variables[0] if len(variables) == 1 else _side_by_side(variables)


def _observations(
    ruler: Ruler, excerpt: Excerpt, steps: int, times: Array | None, intercept: bool
) -> Observations:
    """Check one variable's values, and merge those that are at the same place."""
    columns = _checked(excerpt.columns, steps)
    first = first_occurrences(_comparable(excerpt.points, ruler), ruler.tolerance)
    distinct, site_of_row = np.unique(first, return_inverse=True)
    if len(distinct) < len(first):
        columns = _merged(columns, site_of_row, distinct)
    points = excerpt.points[distinct]
    if times is not None:
        points = np.column_stack([np.tile(points, (len(times), 1)), times.repeat(len(points))])

    def by_site(column: Array) -> Array:
        shape = (len(column), 1 if times is None else len(times), len(distinct))
        return np.broadcast_to(column, shape).reshape(len(column), len(points))

    terms = [by_site(term) for term in columns.drift]
    return Observations(
        points=points,
        values=by_site(columns.values),
        drift=stack_drift(terms, len(points), intercept=intercept),
        errors=by_site(columns.errors),
        positions=excerpt.sites[distinct] if times is None else None,
        folds=None if columns.folds is None else by_site(columns.folds)[0].astype(int),
    )


def _comparable(points: Array, ruler: Ruler) -> Array:
    """Scale any column of time so that the tolerance of space applies to it."""
    if points.shape[1] == ruler.ndim:
        return points
    return points * np.append(np.ones(ruler.ndim), ruler.tolerance / ruler.time_tolerance)


def _checked(columns: ObservedColumns, steps: int) -> ObservedColumns:
    """Refuse invalid numbers, and make an observation without its drift a gap.

    Gaps keep their place in the arrays, so their drift and errors are filled with harmless numbers.
    """
    values = np.asarray(columns.values, dtype=np.float64)
    values = np.broadcast_to(values, (steps, *values.shape[1:]))
    for array in (values, *columns.drift):
        check_finite(array, "The variable or its drift")
    has_valid_error = (columns.errors >= 0) & (columns.errors < np.inf)
    if (~has_valid_error & ~np.isnan(values)).any():
        raise ValueError(
            "error_variance must be finite and not negative wherever there is a value."
        )
    drift = []
    for term in columns.drift:
        is_unknown = np.isnan(term)
        if is_unknown.any():
            values = np.where(is_unknown, np.nan, values)
            counts = (~is_unknown).sum(axis=(1, 2), keepdims=True)
            step_means = np.nansum(term, axis=(1, 2), keepdims=True) / np.maximum(counts, 1)
            term = np.where(is_unknown, step_means, term)
        drift.append(np.asarray(term, dtype=np.float64))
    errors = np.nan_to_num(columns.errors, posinf=0.0)
    return replace(columns, values=values, errors=errors, drift=drift)


def _sum_by_site(site_of_row: Array, array: Array) -> Array:
    """Sum the last axis of an array over the observations of each site."""
    count = len(site_of_row)
    membership = scipy.sparse.csr_array((np.ones(count), (np.arange(count), site_of_row)))
    return (array.reshape(-1, count) @ membership).reshape(*array.shape[:-1], -1)


def merging_weights(site_of_row: Array, valid: Array, errors: Array) -> tuple[Array, Array]:
    """Return each observation's share in the value of its site, and that value's error variance.

    Valid values are averaged by their precision, and exact ones outweigh the rest.
    """
    is_exact = valid & (errors == 0)
    site_is_exact = _sum_by_site(site_of_row, is_exact) > 0
    precisions = valid / np.where(errors > 0, errors, 1.0)
    weights = np.where(site_is_exact[..., site_of_row], is_exact, precisions)
    totals = _sum_by_site(site_of_row, weights)
    return weights / totals[..., site_of_row], np.where(site_is_exact, 0.0, 1 / totals)


def _merged(columns: ObservedColumns, site_of_row: Array, first_rows: Array) -> ObservedColumns:
    """Merge the observations of each site into one. `first_rows` has the first of each site."""
    errors = columns.errors
    with np.errstate(divide="ignore", invalid="ignore"):  # a site may have no value in a step
        errors_without_gaps = merging_weights(site_of_row, np.ones(errors.shape, bool), errors)[1]
        weights, merged_errors = merging_weights(site_of_row, ~np.isnan(columns.values), errors)
    values = _sum_by_site(site_of_row, weights * np.nan_to_num(columns.values))
    is_gap = np.isnan(values)

    drift = []
    for term in columns.drift:
        merged_term = term[..., first_rows]
        if (term != merged_term[..., site_of_row]).any():
            merged_term = np.where(is_gap, merged_term, _sum_by_site(site_of_row, weights * term))
        drift.append(_collapsed(merged_term))
    return ObservedColumns(
        values=values,
        errors=_collapsed(np.where(is_gap, errors_without_gaps, merged_errors)),
        drift=drift,
        folds=None if columns.folds is None else columns.folds[..., first_rows],
    )


def _collapsed(array: Array) -> Array:
    """Keep only the first step if all are equal, so that they can share their work."""
    return array[:1] if (array == array[:1]).all() else array


def _side_by_side(parts: list[Observations]) -> Observations:
    """Join several variables. Each has its own drift and folds, and its number as a last column."""
    variables = np.repeat(np.arange(len(parts)), [len(part.points) for part in parts])
    terms = parts[0].drift.shape[1]
    drift = np.zeros((max(len(part.drift) for part in parts), terms * len(parts), len(variables)))
    errors = np.zeros((max(len(part.errors) for part in parts), len(variables)))
    for number, part in enumerate(parts):
        drift[:, number * terms : (number + 1) * terms, variables == number] = part.drift
        errors[:, variables == number] = part.errors
    folds = [part.folds for part in parts if part.folds is not None]
    return Observations(
        points=np.column_stack([np.concatenate([part.points for part in parts]), variables]),
        values=np.hstack([part.values for part in parts]),
        drift=drift,
        errors=errors,
        folds=np.concatenate(folds) * len(parts) + variables if folds else None,
        variables=variables,
    )
