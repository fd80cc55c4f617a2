"""From blocks of the input to the observations of one task, with duplicates merged."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from xvario.geometry.boxes import box_gaps
from xvario.geometry.duplicates import first_occurrences
from xvario.geometry.embedding import Embedding
from xvario.geometry.separation import Ruler
from xvario.kriging.solvers.system import Observations
from xvario.runtime.bundle import Bundle
from xvario.runtime.errors import check_finite
from xvario.runtime.types import Array, Numeric


@dataclass(frozen=True, eq=False, kw_only=True)
class SiteColumns(Bundle):
    """Arrays over the dimensions of space. A last coordinate is each observation's own time."""

    coordinates: list[Numeric]
    usable: Numeric  # false where it is known that there is never a value


@dataclass(frozen=True, eq=False, kw_only=True)
class ObservedColumns(Bundle):
    """Arrays over steps, time and sites, of length one where they do not vary.

    Only series with a space-time model have more than one time.
    """

    values: Numeric
    errors: Numeric
    drift: list[Numeric]
    folds: Numeric = None


class Excerpt(NamedTuple):
    """Some sites of one variable."""

    points: Array  # (site, column)
    sites: Array  # flat positions in the whole input
    columns: ObservedColumns  # each over (step, time, site)

    def take(self, rows: Array) -> "Excerpt":
        columns = self.columns.map(lambda each: each.take(rows, axis=-1))
        return Excerpt(self.points[rows], self.sites[rows], columns)


def flatten(block: Array, steps: tuple[int, ...], rest: tuple[int, ...]) -> Array:
    """Over (step, *rest); there is one step if the block is the same for all."""
    leading = block.shape[: len(steps)]
    leading = steps if np.prod(leading) > 1 else leading
    return np.broadcast_to(block, (*leading, *rest)).reshape(-1, *rest)


def read_excerpt(
    embedding: Embedding,
    steps: tuple[int, ...],
    sites: Array,
    places: SiteColumns,
    columns: ObservedColumns,
) -> Excerpt:
    """Flatten blocks over (*steps, time, *space); `sites` are their positions, over space."""

    def flat(block: Array) -> Array:
        block = flatten(block, steps, (block.shape[len(steps)], *sites.shape))
        return block.reshape(*block.shape[:2], -1)

    points = embedding.rows(places.coordinates, sites.shape)
    excerpt = Excerpt(points, sites.ravel(), columns.map(flat))
    keep = np.broadcast_to(places.usable, sites.shape).ravel() & ~np.isnan(points).any(axis=1)
    return excerpt if keep.all() else excerpt.take(np.flatnonzero(keep))


def crop(box: Array, radius: float, excerpt: Excerpt) -> Excerpt:
    """The sites that have values and lie within `radius` of a box."""
    points = excerpt.points[:, None, : box.shape[1]]
    gaps = box_gaps(np.broadcast_to(points, (len(points), *box.shape)), box)
    observed = ~np.isnan(excerpt.columns.values).all(axis=(0, 1))
    return excerpt.take(np.flatnonzero((np.linalg.norm(gaps, axis=-1) <= radius) & observed))


def join_times(varies: Sequence[bool], *excerpts: Excerpt) -> Excerpt:
    arrays = zip(varies, *(each.columns.arrays() for each in excerpts), strict=True)
    joined = (np.concatenate(parts, axis=1) if along else parts[0] for along, *parts in arrays)
    return excerpts[0]._replace(columns=excerpts[0].columns.filled(joined))


def join_sites(*excerpts: Excerpt) -> Excerpt:
    """In the order of the input, so that ties between neighbours do not depend on its chunks."""
    points, sites, columns = zip(*excerpts, strict=True)
    arrays = zip(*(each.arrays() for each in columns), strict=True)
    joined = columns[0].filled(np.concatenate(parts, axis=-1) for parts in arrays)
    whole = Excerpt(np.concatenate(points), np.concatenate(sites), joined)
    return whole.take(np.argsort(whole.sites))


def stack_drift(terms: Sequence[Array], count: int, *, intercept: bool) -> Array:
    """F or f, over (step, term, place), from terms over (step, place)."""
    terms = [*[np.ones((1, count))] * intercept, *terms]
    if not terms:
        return np.empty((1, 0, count))
    return np.stack(np.broadcast_arrays(*terms), axis=1, dtype=np.float64)


def assemble(
    ruler: Ruler, excerpts: Sequence[Excerpt], steps: int, times: Array | None, *, intercept: bool
) -> Observations:
    """One excerpt for each variable. With `times`, the sites run over (time, station)."""
    parts = [_observations(ruler, each, steps, times, intercept) for each in excerpts]
    return parts[0] if len(parts) == 1 else _side_by_side(parts)


def _observations(
    ruler: Ruler, excerpt: Excerpt, steps: int, times: Array | None, intercept: bool
) -> Observations:
    columns = excerpt.columns
    values, errors, drift = _checked(columns.values, columns.errors, columns.drift, steps)
    first = first_occurrences(_comparable(excerpt.points, ruler), ruler.tolerance)
    distinct, rows = np.unique(first, return_inverse=True)
    if len(distinct) < len(first):
        values, errors, drift = _merge(rows, distinct, values, errors, drift)
    points, length = excerpt.points[distinct], 1 if times is None else len(times)
    if times is not None:
        points = np.column_stack([np.tile(points, (length, 1)), times.repeat(len(points))])

    def by_site(column: Array) -> Array:
        whole = np.broadcast_to(column, (len(column), length, len(distinct)))
        return whole.reshape(len(column), len(points))

    return Observations(
        points=points,
        values=by_site(values),
        drift=stack_drift([*map(by_site, drift)], len(points), intercept=intercept),
        errors=by_site(errors),
        positions=excerpt.sites[distinct] if times is None else None,
        folds=None
        if columns.folds is None
        else by_site(columns.folds[..., distinct])[0].astype(int),
    )


def _comparable(points: Array, ruler: Ruler) -> Array:
    """Time, in units that give it the tolerance of space."""
    if points.shape[1] == ruler.ndim:
        return points
    return points * np.append(np.ones(ruler.ndim), ruler.tolerance / ruler.time_tolerance)


def _checked(
    values: Array, errors: Array, drift: list[Array], steps: int
) -> tuple[Array, Array, list[Array]]:
    """An observation without its drift is missing; harmless numbers then stand in for that."""
    values = np.broadcast_to(np.asarray(values, dtype=np.float64), (steps, *values.shape[1:]))
    for each in (values, *drift):
        check_finite(each, "The variable or its drift")
    if (~((errors >= 0) & (errors < np.inf)) & ~np.isnan(values)).any():
        raise ValueError(
            "error_variance must be finite and not negative wherever there is a value."
        )
    filled = []
    for term in drift:
        unknown = np.isnan(term)
        if unknown.any():
            values = np.where(unknown, np.nan, values)
            total = np.nansum(term, axis=(1, 2), keepdims=True)
            term = np.where(
                unknown, total / np.maximum((~unknown).sum(axis=(1, 2), keepdims=True), 1), term
            )
        filled.append(np.asarray(term, dtype=np.float64))
    return values, np.nan_to_num(errors, posinf=0.0), filled


def _total(rows: Array, array: Array) -> Array:
    members = scipy.sparse.csr_array((np.ones(len(rows)), (np.arange(len(rows)), rows)))
    return (array.reshape(-1, len(rows)) @ members).reshape(*array.shape[:-1], -1)


def merging_weights(rows: Array, valid: Array, errors: Array) -> tuple[Array, Array]:
    """Each observation's share in the value of its site, `rows`, and that value's error variance.

    Valid values are averaged by their precision, and exact ones outweigh the rest.
    """
    exact = valid & (errors == 0)
    has_exact = _total(rows, exact) > 0
    weights = np.where(has_exact[..., rows], exact, valid / np.where(errors > 0, errors, 1.0))
    totals = _total(rows, weights)
    return weights / totals[..., rows], np.where(has_exact, 0.0, 1 / totals)


def _merge(
    rows: Array, distinct: Array, values: Array, errors: Array, drift: list[Array]
) -> tuple[Array, Array, list[Array]]:
    total = functools.partial(_total, rows)

    with np.errstate(divide="ignore", invalid="ignore"):
        usual = merging_weights(rows, np.ones(errors.shape, bool), errors)[1]
        weights, merged_errors = merging_weights(rows, ~np.isnan(values), errors)
    merged = total(weights * np.nan_to_num(values))
    merged_errors = np.where(np.isnan(merged), usual, merged_errors)
    merged_drift = [
        term[..., distinct]
        if (term == term[..., distinct[rows]]).all()
        else np.where(np.isnan(merged), term[..., distinct], total(weights * term))
        for term in drift
    ]
    return merged, *(_collapsed(merged_errors), [_collapsed(term) for term in merged_drift])


def _collapsed(array: Array) -> Array:
    return array[:1] if (array == array[:1]).all() else array


def _side_by_side(parts: list[Observations]) -> Observations:
    """Each variable has its own drift coefficients and folds, and its number as a last column."""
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
