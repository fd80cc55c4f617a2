"""The rows of a sparse factor: each value regressed on its predecessors (Vecchia 1988).

A site's members are its predecessors, and then the site itself. With C = L Lᵀ their covariance,
the last row of L⁻¹ takes their values to the site's innovation: what its predecessors do not
explain, at unit variance. The last diagonal entry of L is the deviation of that remainder.

Nearby sites share most of their pairs, so a run of sites evaluates each pair once. Eight matrices
are factorised at a time, one in each vector lane.
"""

from typing import NamedTuple

import numpy as np

from xvario.geometry.separation import Pairs, Ruler
from xvario.runtime.compiled import helper, kernel
from xvario.runtime.lanes import WIDTH, Lanes, aligned, fma, load, splat, sqrt, store, where
from xvario.runtime.types import Array

_ROWS_AT_ONCE = 4  # of L, which hides the latency of each sum

# The hash table of pairs: a prime that mixes the two sites, and one to step over taken slots.
_MIXER = 331
_STRIDE = 7919


class SiteRun(NamedTuple):
    """Holds nearby sites with their members, and the distinct pairs among those."""

    sites: Array  # all that occur; the other arrays count positions among these
    members: Array  # (site of the run, member), padded at the start with -1
    entries: Array  # (site of the run, entry of the lower triangle, by columns): which pair
    rows: Array  # (pair,), like the next
    columns: Array

    @classmethod
    def of(cls, members: Array) -> "SiteRun":
        """List the pairs of one run of `find_predecessors`."""
        count, width = members.shape
        sites, positions = np.unique(np.append(-1, members), return_inverse=True)
        triangle = width * (width + 1) // 2
        most_pairs = min(count * triangle, len(sites) ** 2 // 2)
        run = cls(
            sites=sites[1:],
            members=positions[1:].reshape(members.shape).astype(np.int32) - 1,
            entries=np.zeros((count, triangle), np.int32),
            rows=np.empty(most_pairs, np.int32),
            columns=np.empty(most_pairs, np.int32),
        )
        pairs = _list_pairs(run, np.full(2 << int(most_pairs).bit_length(), -1, np.int32))
        return run._replace(rows=run.rows[:pairs].copy(), columns=run.columns[:pairs].copy())

    def pairs(self, ruler: Ruler, points: Array) -> Pairs:
        """Return the distinct pairs, given the `points` of all sites."""
        run_points = points[self.sites]
        return Pairs(ruler, run_points, run_points, (self.rows, self.columns))

    def innovations(self, table: Array, errors: Array, values: Array) -> tuple[Array, Array]:
        """Whiten `values` (row, site) under eight models, whose covariances are `table`.

        `table` runs over (pair, model). Returns the innovations over (model, row, site of the run)
        and the conditional variances over (model, site of the run). Both are NaN where a model
        is not positive definite.
        """
        results = aligned((len(self.members), len(values) + 1, WIDTH))
        scratch = _LaneSystems.allocate(self.members.shape[1])
        _whiten(self, table, errors[self.sites], values.T[self.sites], scratch, results)
        return results.T[:, :-1], results.T[:, -1]

    def factor_rows(self, covariances: Array, diagonals: Array) -> Array:
        """Return each site's last row of L⁻¹, over (diagonal, site of the run, member).

        `covariances` are those of the pairs. Each of the `diagonals` (diagonal, one of `sites`) is
        added to them in turn, and where it is infinite that member is left out. A row is NaN
        where its matrix is not positive definite.
        """
        triangle = self.entries.shape[1]
        rows = np.empty((len(diagonals), *self.members.shape))
        scratch = _LaneSystems.allocate(self.members.shape[1])
        table = aligned((triangle, WIDTH))
        in_order = np.arange(triangle, dtype=np.int32)
        _regress(self, covariances, diagonals, table, in_order, scratch, rows)
        return rows


class _LaneSystems(NamedTuple):
    lower: Array  # (member and spare rows, member, lane): L, with its diagonal inverted
    noise: Array  # (member, lane): what is added to the diagonal of C
    last_row: Array  # (member, lane): that of L⁻¹

    @classmethod
    def allocate(cls, width: int) -> "_LaneSystems":
        return cls(
            lower=aligned((width + _ROWS_AT_ONCE, width, WIDTH)),
            noise=aligned((width, WIDTH)),
            last_row=aligned((width, WIDTH)),
        )


@kernel
def _list_pairs(run: SiteRun, slots: Array) -> int:
    """Write `entries` (site, entry) and the distinct pairs, and return their number.

    `slots` (a power of two,) is a hash table of the pairs, and -1 at first.
    """
    width = run.members.shape[1]
    mask = len(slots) - 1
    count = 0
    for site in range(len(run.members)):
        members = run.members[site]
        entry = 0
        for column in range(width):
            for row in range(column, width):
                high = max(members[row], members[column])
                low = min(members[row], members[column])
                if low >= 0:
                    slot = (high * _MIXER + low) & mask
                    while slots[slot] >= 0 and (
                        run.rows[slots[slot]] != high or run.columns[slots[slot]] != low
                    ):
                        slot = (slot + _STRIDE) & mask
                    if slots[slot] < 0:
                        slots[slot] = count
                        run.rows[count] = high
                        run.columns[count] = low
                        count += 1
                    run.entries[site, entry] = slots[slot]
                entry += 1
    return count


@kernel
def _whiten(
    run: SiteRun, table: Array, errors: Array, values: Array, scratch: _LaneSystems, results: Array
) -> None:
    """Write `results` (site of the run, each row and then the variance, lane), a model to a lane.

    `table` is (pair, lane), `errors` (site,) and `values` (site, row).
    """
    width = run.members.shape[1]
    for site in range(len(run.members)):
        members = run.members[site]
        first = 0
        while members[first] < 0:
            first += 1
        for member in range(first, width):
            store(scratch.noise, (member, 0), splat(errors[members[member]]))
        variance = _factorise(table, run.entries[site], first, scratch)
        _invert_last_row(first, scratch)
        for row in range(values.shape[1]):
            total = splat(0.0)
            for member in range(first, width):
                weight = load(scratch.last_row, (member, 0))
                total = fma(weight, values[members[member], row], total)
            store(results, (site, row, 0), total)
        store(results, (site, values.shape[1], 0), variance)


@kernel
def _regress(
    run: SiteRun,
    covariances: Array,
    diagonals: Array,
    table: Array,
    in_order: Array,
    scratch: _LaneSystems,
    rows: Array,
) -> None:
    """Write `rows` (diagonal, site of the run, member), with a site in each lane.

    `table` (entry, lane) is scratch for their matrices, and `in_order` counts its entries.
    """
    count, width = run.members.shape
    for first in range(0, count, WIDTH):
        lanes = min(WIDTH, count - first)
        for lane in range(lanes):
            entries = run.entries[first + lane]
            for entry in range(len(entries)):
                table[entry, lane] = covariances[np.uint64(entries[entry])]
        for diagonal in range(len(diagonals)):
            for lane in range(lanes):
                for member in range(width):
                    site = run.members[first + lane, member]
                    scratch.noise[member, lane] = diagonals[diagonal, site] if site >= 0 else np.inf
            _factorise(table, in_order, 0, scratch)
            _invert_last_row(0, scratch)
            for lane in range(lanes):
                for member in range(width):
                    rows[diagonal, first + lane, member] = scratch.last_row[member, lane]


@helper
def _factorise(table: Array, entries: Array, first: int, scratch: _LaneSystems) -> Lanes:
    """Write L for the members from `first` on, and return its last pivot: NaN if it fails.

    C is the rows of `table` that `entries` lists, by columns of the lower triangle, plus the noise.
    """
    lower = scratch.lower
    width = lower.shape[1]
    pivot = splat(1.0)
    for j in range(first, width):
        column_start = j * width - j * (j + 1) // 2
        for i in range(j, width, _ROWS_AT_ONCE):
            a = b = c = d = splat(0.0)
            for k in range(np.uint64(first), np.uint64(j)):
                along = load(lower, (j, k, 0))
                a = fma(load(lower, (i, k, 0)), along, a)
                b = fma(load(lower, (i + 1, k, 0)), along, b)
                c = fma(load(lower, (i + 2, k, 0)), along, c)
                d = fma(load(lower, (i + 3, k, 0)), along, d)
            for offset, explained in enumerate((a, b, c, d)):
                if i + offset < width:
                    covariance = load(table, (entries[column_start + i + offset], 0))
                    store(lower, (i + offset, j, 0), covariance - explained)
        pivot = load(lower, (j, j, 0)) + load(scratch.noise, (j, 0))
        pivot = where(pivot > 0.0, pivot, np.nan)
        inverse = splat(1.0) / sqrt(pivot)
        store(lower, (j, j, 0), inverse)
        for i in range(j + 1, width):
            store(lower, (i, j, 0), load(lower, (i, j, 0)) * inverse)
    return pivot


@helper
def _invert_last_row(first: int, scratch: _LaneSystems) -> None:
    """Write the last row of L⁻¹, from member `first` on, by back-substitution."""
    lower = scratch.lower
    width = lower.shape[1]
    for j in range(width - 1, first - 1, -1):
        total = splat(-1.0 if j == width - 1 else 0.0)
        for i in range(j + 1, width):
            total = fma(load(lower, (i, j, 0)), load(scratch.last_row, (i, 0)), total)
        store(scratch.last_row, (j, 0), (0.0 - total) * load(lower, (j, j, 0)))
