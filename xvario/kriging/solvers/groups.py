"""Groups: runs of nearby targets, which share most of their candidates and so their covariances.

A target's candidates are the sites that the search found for it, nearest first. A group's members
are the candidates of all its targets; the model is evaluated once for each pair of them.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from xvario.geometry.separation import Pairs, RememberedPairs, Ruler
from xvario.geometry.support import weighted_sum
from xvario.kriging.solvers.system import TargetPlaces
from xvario.models.covariance import Covariance
from xvario.runtime.compiled import kernel
from xvario.runtime.lanes import WIDTH
from xvario.runtime.types import Array

MOST_TARGETS = 64

_GROWTH = 0.8
_PAIRS_IN_CACHE = 100_000
_MODELS_WORTH_SORTING = 32


class Groups(NamedTuple):
    """Group g has the targets and the members from entry g to entry g + 1 of the two starts."""

    target_starts: Array
    member_starts: Array
    members: Array  # sites
    slots: Array  # (target, rank): positions among the group's members, or -1


class GroupCovariances(NamedTuple):
    among: Array  # the lower triangle of each group's members, one after another
    towards: Array  # laid out like the groups' slots


def most_members(candidates: int, neighbors: int) -> int:
    """A larger group would leave its targets too few neighbours in common."""
    return candidates + int(_GROWTH * neighbors * (neighbors / max(candidates, 1)) ** 2) + WIDTH


def form_groups(candidates: Array, limit: int, sites: int, models: int) -> Iterator[Groups]:
    """The groups, in batches whose covariances stay in the cache."""
    count, width = len(candidates), candidates.shape[1]
    starts = np.zeros((2, count + 1), np.int64)
    groups = Groups(
        starts[0], starts[1], np.empty(count * width + width, np.int32), np.empty_like(candidates)
    )
    total = _form(candidates, limit, np.full(sites, -1), groups)
    target_starts, member_starts = starts[:, : total + 1]
    load = (
        np.cumsum(np.diff(member_starts) ** 2 // 2 + np.diff(target_starts) * width)
        // (_PAIRS_IN_CACHE * (1 if models == 1 else 4))  # each model's call has a fixed cost
    )
    borders = np.r_[0, np.flatnonzero(np.diff(load)) + 1, total]
    for first, last in zip(borders[:-1], borders[1:] + 1, strict=True):
        yield groups._replace(
            target_starts=target_starts[first:last], member_starts=member_starts[first:last]
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class GroupPairs:
    """The pairs whose covariances some groups need, measured once for any number of models.

    `entries`, if there are any, say which of the distinct pairs `among` each entry is.
    """

    among: Pairs
    entries: Array | None
    towards: list[Pairs]  # to each point of the targets' support
    weights: Array
    slots: int

    @classmethod
    def of(
        cls, ruler: Ruler, points: Array, targets: TargetPlaces, groups: Groups, models: int
    ) -> Self:
        sizes, (first, last) = np.diff(groups.member_starts), groups.target_starts[[0, -1]]
        rows, columns = np.empty((2, int((sizes * (sizes + 1) // 2).sum())), np.int32)
        _list_pairs(groups, rows, columns)
        sites = groups.members[groups.member_starts[0] : groups.member_starts[-1]]
        members, kind, entries = points[sites], RememberedPairs if models > 1 else Pairs, None
        if models > _MODELS_WORTH_SORTING:  # neighbouring groups have most pairs in common
            ends = np.sort([sites[rows], sites[columns]], axis=0).astype(np.int64)
            keys = ends[0] * len(points) + ends[1]
            _, distinct, entries = np.unique(keys, return_index=True, return_inverse=True)
            rows, columns = rows[distinct], columns[distinct]
        among = kind(ruler, members, members, (rows, columns))
        slots, support = (
            np.maximum(groups.slots[first:last], 0),
            targets.support.take(slice(first, last)),
        )
        starts = groups.member_starts[:-1] - groups.member_starts[0]
        offsets = np.repeat(starts, np.diff(groups.target_starts)).astype(np.int32)
        index = (
            np.minimum(slots + offsets[:, None], len(members) - 1).ravel(),
            np.arange(last - first, dtype=np.int32).repeat(slots.shape[1]),
        )
        kind = kind if len(support.points) == 1 else Pairs
        towards = [kind(ruler, members, part, index) for part in support.points if len(members)]
        return cls(
            among=among, entries=entries, towards=towards, weights=support.weights, slots=slots.size
        )

    def covariances(self, covariance: Covariance) -> GroupCovariances:
        among = covariance.among(self.among)
        among = among if self.entries is None else among.take(self.entries, mode="clip")
        if not self.towards:
            return GroupCovariances(among, np.zeros(self.slots))
        return GroupCovariances(
            among, weighted_sum(self.weights, map(covariance.towards, self.towards))
        )


@kernel
def _form(candidates: Array, limit: int, slot_of: Array, groups: Groups) -> int:
    """Writes `groups` for `candidates` (target, rank), and returns their number.

    No group gets more than `limit` members. `slot_of` (site,) is scratch, -1 before and after.
    """
    count, members, slots = len(candidates), groups.members, groups.slots
    total = 0
    while groups.target_starts[total] < count:
        first, base = groups.target_starts[total], groups.member_starts[total]
        size, end, kept = 0, first, 0
        for target in range(first, min(first + MOST_TARGETS, count)):
            for rank in range(candidates.shape[1]):
                site = candidates[target, rank]
                if site >= 0 and slot_of[site] < 0:
                    slot_of[site], members[base + size] = size, site
                    size += 1
                slots[target, rank] = slot_of[site] if site >= 0 else -1
            if size > limit:
                break
            # Once a group has filled a register, it only ends where it fills another.
            if (
                (target - first < WIDTH and (end == first or end % WIDTH))
                or (target + 1) % WIDTH == 0
                or target + 1 == count
            ):
                end, kept = target + 1, size
        for slot in range(size):
            slot_of[members[base + slot]] = -1
        total += 1
        groups.target_starts[total], groups.member_starts[total] = end, base + kept
    return total


@kernel
def _list_pairs(groups: Groups, rows: Array, columns: Array) -> None:
    """Writes `rows` and `columns` (pair,): the lower triangle of each group's members."""
    starts, pair = groups.member_starts, 0
    for group in range(len(starts) - 1):
        base = starts[group] - starts[0]
        for row in range(starts[group + 1] - starts[group]):
            these_rows, these_columns = rows[pair : pair + row + 1], columns[pair : pair + row + 1]
            for column in range(row + 1):
                these_rows[column], these_columns[column] = base + row, base + column
            pair += row + 1
