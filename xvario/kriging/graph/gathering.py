"""From blocks of the input to the observations of one task, with duplicates merged."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy

from xvario.geometry.duplicates import first_occurrences
from xvario.geometry.separation import Space
from xvario.geometry.space import Frame, as_rows, box_gaps
from xvario.kriging.solvers.system import Observations
from xvario.runtime.types import Array


@dataclass(frozen=True, eq=False)
class Embedding:
    """How coordinates become rows of points: relative to `origin`, so that offsets cost nothing."""

    frame: Frame
    origin: Array
    space: Space

    def rows(self, coordinates: Sequence[Array], shape: tuple[int, ...]) -> Array:
        """A coordinate beyond the frame's is time."""
        count = len(self.frame.names)
        axes = [
            axis - zero
            for axis, zero in zip(
                self.frame.cartesian(coordinates[:count]), self.origin, strict=True
            )
        ]
        return as_rows([np.broadcast_to(axis, shape) for axis in (*axes, *coordinates[count:])])


class Piece(NamedTuple):
    """Part of one variable. `table` has the values, errors, labels and drift, in that order.

    Each is over (step, time, site), and has length one where it does not vary. Only series with a
    space-time model have more than one time.
    """

    points: Array
    sites: Array  # flat positions in the whole input
    table: list[Array]

    def take(self, rows: Array) -> "Piece":
        return Piece(
            self.points[rows], self.sites[rows], [each.take(rows, axis=-1) for each in self.table]
        )


def flatten(block: Array, steps: tuple[int, ...], rest: tuple[int, ...]) -> Array:
    """Over (step, *rest); there is one step if the block is the same for all."""
    leading = block.shape[: len(steps)]
    leading = steps if np.prod(leading) > 1 else leading
    return np.broadcast_to(block, (*leading, *rest)).reshape(-1, *rest)


def read_piece(
    embedding: Embedding,
    shapes: tuple[tuple[int, ...], tuple[int, ...]],
    sites: Array,
    coordinates: Sequence[Array],
    usable: Array,
    table: Sequence[Array],
) -> Piece:
    """`shapes` are those of the steps and of the sites; between them lies the axis of time."""
    steps, space = shapes
    points = embedding.rows(coordinates, space)
    flat = [flatten(each, steps, (each.shape[len(steps)], *space)) for each in table]
    piece = Piece(points, sites, [each.reshape(*each.shape[:2], -1) for each in flat])
    keep = np.broadcast_to(usable, space).ravel() & ~np.isnan(points).any(axis=1)
    return piece if keep.all() else piece.take(np.flatnonzero(keep))


def crop(box: Array, radius: float, piece: Piece) -> Piece:
    """The sites that have values and lie within `radius` of a box."""
    points = piece.points[:, None, : box.shape[1]]
    near = (
        np.linalg.norm(box_gaps(np.broadcast_to(points, (len(points), *box.shape)), box), axis=-1)
        <= radius
    )
    return piece.take(np.flatnonzero(near & ~np.isnan(piece.table[0]).all(axis=(0, 1))))


def join_times(varies: Sequence[bool], *pieces: Piece) -> Piece:
    tables = zip(varies, *(piece.table for piece in pieces), strict=True)
    return pieces[0]._replace(
        table=[np.concatenate(parts, axis=1) if along else parts[0] for along, *parts in tables]
    )


def join_sites(*pieces: Piece) -> Piece:
    if len(pieces) == 1:
        return pieces[0]
    points, sites, tables = zip(*pieces, strict=True)
    table = [np.concatenate(parts, axis=-1) for parts in zip(*tables, strict=True)]
    return Piece(np.concatenate(points), np.concatenate(sites), table).take(
        np.argsort(np.concatenate(sites))
    )


@dataclass(frozen=True, eq=False)
class Network:
    """Observations of all steps of a block. With `times`, sites run over (time, station).

    `row_of` maps the flat positions in `sites` to stations, for each variable.
    """

    data: Observations
    parameters: dict[str, Array]
    times: Array | None
    sites: list[Array]
    row_of: list[Array]

    def __sizeof__(self) -> int:
        data = self.data
        return sum(
            each.nbytes for each in (3 * (data.points,) + (data.values, data.drift, data.errors))
        )


def assemble(
    space: Space,
    intercept: bool,
    labelled: bool,
    steps: int,
    times: Array | None,
    pieces: Sequence[Piece],
) -> tuple[Observations, list[Array]]:
    """One piece for each variable. Each variable has its own intercept and drift coefficients."""
    parts, row_of = [], []
    for piece in pieces:
        values, errors, labels, *drift = piece.table
        values, errors, drift = _checked(values, errors, drift, steps)
        first = first_occurrences(_comparable(piece.points, space), space.tolerance)
        distinct, rows = np.unique(first, return_inverse=True)
        if len(distinct) < len(first):
            values, errors, drift = _merge(rows, distinct, values, errors, drift)
        drift = [np.ones((1, 1, len(distinct)))] * intercept + drift
        points, length = piece.points[distinct], 1 if times is None else len(times)
        if times is not None:
            points = np.column_stack([np.tile(points, (length, 1)), times.repeat(len(points))])
        values, errors, labels, *drift = (
            np.broadcast_to(each, (len(each), length, len(distinct))).reshape(
                len(each), len(points)
            )
            for each in (values, errors, labels[..., distinct], *drift)
        )
        stacked = (
            np.stack(np.broadcast_arrays(*drift), axis=1)
            if drift
            else np.empty((1, 0, len(points)))
        )
        parts.append(
            Observations(
                points, values, stacked, errors, labels[0].astype(np.int64) if labelled else None
            )
        )
        row_of.append(rows)
    return parts[0] if len(parts) == 1 else _side_by_side(parts), row_of


def _comparable(points: Array, space: Space) -> Array:
    """Time, in units that give it the tolerance of space."""
    if points.shape[1] == space.ndim:
        return points
    return points * np.append(np.ones(space.ndim), space.tolerance / space.time_tolerance)


def _checked(
    values: Array, errors: Array, drift: list[Array], steps: int
) -> tuple[Array, Array, list[Array]]:
    """An observation without its drift is missing; harmless numbers then stand in for that."""
    values = np.broadcast_to(np.asarray(values, dtype=np.float64), (steps, *values.shape[1:]))
    if any(np.isinf(each).any() for each in (values, *drift)):
        raise ValueError(
            "The variable or its drift has infinite values. Mark them as missing with NaN."
        )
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


def _merge(
    rows: Array, distinct: Array, values: Array, errors: Array, drift: list[Array]
) -> tuple[Array, Array, list[Array]]:
    """Average the valid values at each place by their precision; exact ones outweigh the rest."""
    members = scipy.sparse.csr_array((np.ones(len(rows)), (np.arange(len(rows)), rows)))

    def total(array: Array) -> Array:
        return (array.reshape(-1, len(rows)) @ members).reshape(*array.shape[:2], -1)

    def weigh(valid: Array) -> tuple[Array, Array]:
        exact = valid & (errors == 0)
        has_exact = total(exact) > 0
        weights = np.where(has_exact[..., rows], exact, valid / np.where(errors > 0, errors, 1.0))
        return weights / total(weights)[..., rows], np.where(has_exact, 0.0, 1 / total(weights))

    with np.errstate(divide="ignore", invalid="ignore"):
        usual = weigh(np.ones(errors.shape, bool))[1]
        weights, merged_errors = weigh(~np.isnan(values))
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
    kinds = np.repeat(np.arange(len(parts)), [len(part.points) for part in parts])
    terms = parts[0].drift.shape[1]
    drift = np.zeros((max(len(part.drift) for part in parts), terms * len(parts), len(kinds)))
    errors = np.zeros((max(len(part.errors) for part in parts), len(kinds)))
    for kind, part in enumerate(parts):
        drift[:, kind * terms : (kind + 1) * terms, kinds == kind] = part.drift
        errors[:, kinds == kind] = part.errors
    points = np.column_stack([np.concatenate([part.points for part in parts]), kinds])
    merged = Observations(
        points, np.hstack([part.values for part in parts]), drift, errors, kinds=kinds
    )
    labels = [part.labels for part in parts if part.labels is not None]
    return replace(merged, labels=np.concatenate(labels) * len(parts) + kinds) if labels else merged
