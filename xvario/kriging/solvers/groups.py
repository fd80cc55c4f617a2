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

MOST_TARGETS = 64  # in one group

_GROWTH = 0.8  # members beyond one target's candidates, as a share of its neighbours
_LEAST_GROWTH = 0.4  # the same, as a share of its candidates
_PAIRS_IN_CACHE = 100_000
_PAIRS_FOR_SEVERAL_MODELS = 400_000  # each model's call has a fixed cost, so batches are longer
_MODELS_WORTH_SORTING = 32  # with more, finding the distinct pairs costs less than it saves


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
    """Limit a group's members, since a larger group leaves its targets few neighbours in common.

    Spare candidates for gaps already widen a group, so it may then grow by less. But each further
    target then adds more members, and a group must still have enough targets to fill the lanes.
    """
    used_share = neighbors / max(candidates, 1)
    growth = max(_GROWTH * neighbors * used_share**2, _LEAST_GROWTH * candidates)
    return candidates + int(growth) + WIDTH


def form_groups(candidates: Array, limit: int, sites: int, models: int) -> Iterator[Groups]:
    """Group the targets of `candidates` (target, rank), with at most `limit` members in a group.

    The groups come in batches whose covariances stay in the cache.
    """
    targets, width = candidates.shape
    groups = Groups(
        target_starts=np.zeros(targets + 1, np.int64),
        member_starts=np.zeros(targets + 1, np.int64),
        members=np.empty(targets * width + width, np.int32),
        slots=np.empty_like(candidates),
    )
    count = _form(candidates, limit, np.full(sites, -1), groups)
    target_starts = groups.target_starts[: count + 1]
    member_starts = groups.member_starts[: count + 1]
    pairs = np.diff(member_starts) ** 2 // 2 + np.diff(target_starts) * width
    pairs_per_batch = _PAIRS_IN_CACHE if models == 1 else _PAIRS_FOR_SEVERAL_MODELS
    batch_of_group = np.cumsum(pairs) // pairs_per_batch
    borders = np.r_[0, np.flatnonzero(np.diff(batch_of_group)) + 1, count]
    for first, last in zip(borders[:-1], borders[1:] + 1, strict=True):
        yield groups._replace(
            target_starts=target_starts[first:last], member_starts=member_starts[first:last]
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class GroupPairs:
    """Holds the pairs whose covariances some groups need, measured once for all models."""

    among: Pairs
    entries: Array | None  # if `among` lists only distinct pairs: which of them each entry is
    towards: list[Pairs]  # to each point of the targets' support
    weights: Array  # of those points
    slots: int

    @classmethod
    def of(
        cls, ruler: Ruler, points: Array, targets: TargetPlaces, groups: Groups, models: int
    ) -> Self:
        sites = groups.members[groups.member_starts[0] : groups.member_starts[-1]]
        members = points[sites]
        pair_type = RememberedPairs if models > 1 else Pairs

        sizes = np.diff(groups.member_starts)
        rows, columns = np.empty((2, int((sizes * (sizes + 1) // 2).sum())), np.int32)
        _list_pairs(groups, rows, columns)
        entries = None
        if models > _MODELS_WORTH_SORTING:  # neighbouring groups have most pairs in common
            ends = np.sort([sites[rows], sites[columns]], axis=0).astype(np.int64)
            keys = ends[0] * len(points) + ends[1]
            _, distinct, entries = np.unique(keys, return_index=True, return_inverse=True)
            rows, columns = rows[distinct], columns[distinct]
        among = pair_type(ruler, members, members, (rows, columns))

        support = targets.support.take(slice(groups.target_starts[0], groups.target_starts[-1]))
        if len(support.points) > 1:  # too many distances to remember
            pair_type = Pairs
        index = _slot_pairs(groups)
        towards = []
        if len(members):
            towards = [pair_type(ruler, members, part, index) for part in support.points]
        return cls(
            among=among,
            entries=entries,
            towards=towards,
            weights=support.weights,
            slots=len(index[0]),
        )

    def covariances(self, covariance: Covariance) -> GroupCovariances:
        among = covariance.among(self.among)
        if self.entries is not None:
            among = among.take(self.entries, mode="clip")  # "clip" skips the check of bounds
        if not self.towards:
            return GroupCovariances(among, np.zeros(self.slots))
        towards = weighted_sum(self.weights, map(covariance.towards, self.towards))
        return GroupCovariances(among, towards)


def _slot_pairs(groups: Groups) -> tuple[Array, Array]:
    """List the member and the target of each slot, both counted from the start of this batch.

    An empty slot gets any member, since its covariance is never read.
    """
    slots = np.maximum(groups.slots[groups.target_starts[0] : groups.target_starts[-1]], 0)
    starts = groups.member_starts - groups.member_starts[0]
    offsets = np.repeat(starts[:-1], np.diff(groups.target_starts)).astype(np.int32)
    members = np.minimum(slots + offsets[:, None], int(starts[-1]) - 1).ravel()
    targets = np.arange(len(slots), dtype=np.int32).repeat(slots.shape[1])
    return members, targets


@kernel
def _form(candidates: Array, limit: int, slot_of: Array, groups: Groups) -> int:
    """Write `groups` for `candidates` (target, rank), and return their number.

    No group gets more than `limit` members. `slot_of` (site,) is scratch, -1 before and after.
    """
    targets = len(candidates)
    members = groups.members
    slots = groups.slots
    count = 0
    while groups.target_starts[count] < targets:
        first = groups.target_starts[count]
        base = groups.member_starts[count]
        size = 0
        end = first  # the last place where the group may end
        size_at_end = 0
        for target in range(first, min(first + MOST_TARGETS, targets)):
            for rank in range(candidates.shape[1]):
                site = candidates[target, rank]
                if site >= 0 and slot_of[site] < 0:
                    slot_of[site] = size
                    members[base + size] = site
                    size += 1
                slots[target, rank] = slot_of[site] if site >= 0 else -1
            if size > limit:
                break
            # Once a group has filled a register, it only ends where it fills another.
            is_in_first_register = target - first < WIDTH and (end == first or end % WIDTH != 0)
            if is_in_first_register or (target + 1) % WIDTH == 0 or target + 1 == targets:
                end = target + 1
                size_at_end = size
        for slot in range(size):
            slot_of[members[base + slot]] = -1
        count += 1
        groups.target_starts[count] = end
        groups.member_starts[count] = base + size_at_end
    return count


@kernel
def _list_pairs(groups: Groups, rows: Array, columns: Array) -> None:
    """Write `rows` and `columns` (pair,): the lower triangle of each group's members."""
    starts = groups.member_starts
    pair = 0
    for group in range(len(starts) - 1):
        base = starts[group] - starts[0]
        for row in range(starts[group + 1] - starts[group]):
            these_rows = rows[pair : pair + row + 1]
            these_columns = columns[pair : pair + row + 1]
            for column in range(row + 1):
                these_rows[column] = base + row
                these_columns[column] = base + column
            pair += row + 1
