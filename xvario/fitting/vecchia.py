"""Vecchia's approximation: each value is conditioned on its nearest predecessors alone.

With a site last among its neighbours, and C = L Lᵀ their covariance, the last row of L⁻¹ z is its
whitened value, and the last diagonal entry of L its conditional deviation. Nearby sites share most
of their pairs, so a block of sites evaluates each pair once. The kernel factorises for eight models
at a time, one in each vector lane, which is what a search needs for its derivatives.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import dask.threaded
import numpy as np
from dask.task_spec import Task

from xvario.geometry.separation import Pairs, Ruler
from xvario.kriging.neighbors.search import SearchIndex, SearchRule
from xvario.models.base import Model
from xvario.models.covariance import Covariance
from xvario.models.spatial import Nugget, SpatialModel
from xvario.runtime import hashing
from xvario.runtime.compiled import kernel
from xvario.runtime.lanes import WIDTH, aligned, fma, load, padded, splat, sqrt, store, where
from xvario.runtime.types import Array, Foreign

# The order of the observations is a last coordinate, too small to affect any distance.
_NEGLIGIBLE_VELOCITY = 2.0**-200
_SITES_PER_BLOCK = 320
_SORTED_UP_TO = 320  # sites; sorting all their distances is over before the search has compiled
_REMEMBERED_ENTRIES = 1e8


class _Conditionals(NamedTuple):
    """Some sites with their neighbours, which come first in each row of `members`."""

    members: Array  # (site, member), padded at the start with -1
    entries: Array  # (site, entry of the lower triangle, by columns): which pair
    rows: Array  # (pair,), like the next
    columns: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Predecessors:
    """`members` lists each site after its neighbours, in runs of nearby sites."""

    points: Array
    members: list[Array]

    @classmethod
    def of(cls, ruler: Ruler, points: Array, neighbors: int) -> Self:
        count = len(points)
        rank = hashing.mix(np.arange(count)).argsort().argsort()  # a random order approximates well
        if count <= _SORTED_UP_TO:
            return cls(points=points, members=[_by_sorting(ruler, points, rank, neighbors)])
        ranked = np.column_stack([points, rank])
        rule = SearchRule(ruler=ruler, count=neighbors, velocity=_NEGLIGIBLE_VELOCITY)
        index, depth = SearchIndex.of(rule, ranked, None), max(min(neighbors, count - 1), 1)

        def search(sites: Array) -> Array:
            earlier = np.column_stack([np.full(len(sites), -1.0), rank[sites] - 0.5])
            found = index.candidates(rule.query(ranked[sites], None, earlier), None, depth)
            return np.column_stack([found[:, ::-1], sites]).astype(np.int32)

        runs = np.array_split(index.trees[0].order, -(-count // _SITES_PER_BLOCK))
        return cls(points=points, members=on_all_cores(search, runs))

    @cached_property
    def _blocks(self) -> dict[int, tuple[Array, _Conditionals]]:
        return {}

    def _block(self, number: int) -> tuple[Array, _Conditionals]:
        """The sites that a run uses, and the run in terms of those."""
        if number in self._blocks:
            return self._blocks[number]
        own = self.members[number]
        sites, members = np.unique(np.append(-1, own), return_inverse=True)
        size = own.shape[1] * (own.shape[1] + 1) // 2
        most = min(len(own) * size, len(sites) ** 2 // 2)
        block = _Conditionals(
            members[1:].reshape(own.shape).astype(np.int32) - 1,
            np.zeros((len(own), size), np.int32),
            *np.empty((2, most), np.int32),
        )
        count = _list_pairs(block, np.full(2 ** int(most).bit_length() * 2, -1, np.int32))
        found = (
            sites[1:],
            block._replace(rows=block.rows[:count].copy(), columns=block.columns[:count].copy()),
        )
        if len(self.points) * size < _REMEMBERED_ENTRIES:
            self._blocks[number] = found
        return found

    def whiten(
        self, terms: Sequence[Covariance], sills: Array, errors: Array, values: Array
    ) -> tuple[Array, Array]:
        """`values` (row, site) over (model, row, site), and the conditional variances (model,
        site).

        Each model is a sum of the `terms` with its row of `sills`. Both are NaN where a model is
        not positive definite.
        """
        count = len(sills)
        sills = np.vstack([sills, sills[[0] * (padded(count) - count)]])
        whitened, variances = np.empty((count, *values.shape)), np.empty((count, len(self.points)))

        def condition(number: int) -> None:
            sites, block = self._block(number)
            points, own, width = (
                self.points[sites],
                self.members[number][:, -1],
                block.members.shape[1],
            )
            pairs = Pairs(terms[0].ruler, points, points, (block.rows, block.columns))
            known, table = (
                np.array([each.among(pairs) for each in terms]),
                aligned((len(block.rows), WIDTH)),
            )
            found, scratch = (
                aligned((len(own), len(values) + 1, WIDTH)),
                aligned((width + 4, width, WIDTH)),
            )
            for first in range(0, count, WIDTH):
                some = slice(first, min(first + WIDTH, count))
                np.matmul(known.T, sills[first : first + WIDTH].T, out=table)
                _condition(block, table, errors[sites], values.T[sites], scratch, found)
                lanes = found.T[: some.stop - first]
                whitened[some, :, own], variances[some, own] = lanes[:, :-1], lanes[:, -1]

        on_all_cores(condition, range(len(self.members)))
        return whitened, variances


def _by_sorting(ruler: Ruler, points: Array, rank: Array, neighbors: int) -> Array:
    """Each site after its nearest earlier ones, the nearest last. -1 fills up a short row."""
    distances = np.where(rank < rank[:, None], Pairs(ruler, points, points).distance(), np.inf)
    nearest = distances.argsort(axis=1, kind="stable")[:, : max(min(neighbors, len(rank) - 1), 1)]
    nearest[np.isinf(np.take_along_axis(distances, nearest, axis=1))] = -1
    return np.column_stack([nearest[:, ::-1], np.arange(len(rank))]).astype(np.int32)


def shared_terms(models: Sequence[Model]) -> tuple[list[Model], Array]:
    """The distinct correlations of some spatial models, and each model's sill for each."""
    found: dict[Model, Array] = {}
    for row, model in enumerate(models):
        assert isinstance(model, SpatialModel)
        terms = [
            (Nugget(), model.nugget),
            *((each._copy(psill=1.0), each.psill) for each in model.structures),
        ]
        for term, sill in terms:
            found.setdefault(term, np.zeros(len(models)))[row] += sill
    return [*found], np.array([*found.values()]).T


def on_all_cores(function: Callable[[Foreign], Foreign], items: Iterable[object]) -> list[Foreign]:
    """On dask's threads. The data are in this process, and each call is too short to send away."""
    tasks = {
        ("likelihood", i): Task(("likelihood", i), function, each) for i, each in enumerate(items)
    }
    if len(tasks) < 2:
        return [task() for task in tasks.values()]
    return list(dask.threaded.get(tasks, list(tasks), callbacks=[]))


@kernel
def _list_pairs(block: _Conditionals, slots: Array) -> int:
    """Writes `entries` (site, entry) and the distinct pairs, and returns their number.

    `slots` (a power of two,) is a hash table of the pairs, and -1 at first.
    """
    count, mask, width = 0, len(slots) - 1, block.members.shape[1]
    for site in range(len(block.members)):
        members, entry = block.members[site], 0
        for column in range(width):
            for row in range(column, width):
                a, b = max(members[row], members[column]), min(members[row], members[column])
                if b >= 0:
                    slot = (a * 331 + b) & mask
                    while slots[slot] >= 0 and (
                        block.rows[slots[slot]] != a or block.columns[slots[slot]] != b
                    ):
                        slot = (slot + 7919) & mask
                    if slots[slot] < 0:
                        slots[slot], block.rows[count], block.columns[count] = count, a, b
                        count += 1
                    block.entries[site, entry] = slots[slot]
                entry += 1
    return count


@kernel
def _condition(
    block: _Conditionals, table: Array, errors: Array, values: Array, lower: Array, found: Array
) -> None:
    """Writes `found` (site, each row and then the variance, lane).

    `table` is (pair, lane) and `values` (site, row). `lower` (member + 4, member, lane) is scratch:
    it holds L with its diagonal inverted, and in its last row the last row of L⁻¹.
    """
    width = block.members.shape[1]
    for site in range(len(block.members)):
        members, entries, first = block.members[site], block.entries[site], 0
        while members[first] < 0:
            first += 1
        pivot = splat(1.0)
        for j in range(first, width):
            start = j * width - j * (j + 1) // 2
            for i in range(j, width, 4):
                a = b = c = d = splat(0.0)
                for k in range(np.uint64(first), np.uint64(j)):
                    along = load(lower, (j, k, 0))
                    a, b = (
                        fma(load(lower, (i, k, 0)), along, a),
                        fma(load(lower, (i + 1, k, 0)), along, b),
                    )
                    c, d = (
                        fma(load(lower, (i + 2, k, 0)), along, c),
                        fma(load(lower, (i + 3, k, 0)), along, d),
                    )
                for offset, total in enumerate((a, b, c, d)):
                    if i + offset < width:
                        store(
                            lower,
                            (i + offset, j, 0),
                            load(table, (entries[start + i + offset], 0)) - total,
                        )
            pivot = load(lower, (j, j, 0)) + errors[members[j]]
            pivot = where(pivot > 0.0, pivot, np.nan)
            inverse = splat(1.0) / sqrt(pivot)
            store(lower, (j, j, 0), inverse)
            for i in range(j + 1, width):
                store(lower, (i, j, 0), load(lower, (i, j, 0)) * inverse)
        last = len(lower) - 1
        for j in range(width - 1, first - 1, -1):
            total = splat(-1.0 if j == width - 1 else 0.0)
            for i in range(j + 1, width):
                total = fma(load(lower, (i, j, 0)), load(lower, (last, i, 0)), total)
            store(lower, (last, j, 0), (0.0 - total) * load(lower, (j, j, 0)))
        for row in range(values.shape[1]):
            total = splat(0.0)
            for j in range(first, width):
                total = fma(load(lower, (last, j, 0)), values[members[j], row], total)
            store(found, (site, row, 0), total)
        store(found, (site, values.shape[1], 0), pivot)
