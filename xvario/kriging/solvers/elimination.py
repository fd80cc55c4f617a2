"""The kernel of local kriging: Gaussian elimination of each target's system.

Bordered with the target's row, the system of `system` is

    ⎡ C + E   p   F   c  ⎤
    ⎢ pᵀ      0   0   0  ⎥
    ⎢ Fᵀ      0   0   f  ⎥
    ⎣ cᵀ      0   fᵀ  c₀ ⎦

Eliminating the sites and the drift leaves the kriging variance in the last corner, and
back-substitution gives the weights. The probe p is a random column that is never eliminated: its
corner becomes -pᵀC⁻¹p, which measures the conditioning for the price of one row.

The sites that all targets of a group use, its core, are eliminated once. The rest of a target's
sites are its fringe. What is left of each system is small, and eight of those are solved at once,
one in each vector lane. Steps with the same gaps among a group's sites share their weights.
"""

from typing import NamedTuple

import numpy as np

from xvario.kriging.solvers.basis import orthonormalise
from xvario.kriging.solvers.groups import MOST_TARGETS, GroupCovariances, Groups
from xvario.kriging.solvers.system import (
    DEPENDENT,
    ESTIMABLE,
    ILL_CONDITIONED,
    JITTER,
    NEGATIVE,
    NEGLIGIBLE,
    Estimates,
    Status,
)
from xvario.runtime.compiled import helper, kernel
from xvario.runtime.lanes import WIDTH, fma, load, padded, splat, store, where
from xvario.runtime.types import Array

# A status for targets whose candidates ran out, among the gaps, before they had enough.
SEARCH_FURTHER = 255

_VARIANCE, _WORST_PIVOT, _UNDETERMINED, _LAGRANGE = range(4)


class LocalInputs(NamedTuple):
    values: Array  # (site, step)
    steps: Array  # each one's row in the results
    drift: Array  # (step or 1, term, site)
    errors: Array  # (site,)
    hashes: Array  # a random integer for each site
    target_drift: Array  # (step or 1, term, target)
    prior: Array  # (target,)
    rows: Array  # each target's column in the results
    max_count: int
    min_count: int
    depth: int  # the ranks for each variable
    may_run_out: bool  # there are further sites beyond the candidates
    is_intrinsic: bool


class Workspace(NamedTuple):
    among: Array  # (member, member)
    towards: Array  # (member, target)
    drift: Array
    target_drift: Array
    present: Array  # whether each member has a value in this step
    uses: Array  # how many targets chose each member
    position: Array  # of each member among the rows
    member: Array  # of each row
    chosen: Array  # (target, neighbour): members
    sizes: Array  # how many each target chose
    pending: Array  # targets
    matrix: Array  # the group's rows; to their right, a column for each pending target
    fringe: Array  # (lane, row of the small system): rows of the matrix
    small: Array  # (row, row, lane)
    pivots: Array
    scaled: Array
    notes: Array  # (one of the four names above, lane)
    weights: Array  # (row, lane)
    lanes: Array
    keys: Array  # for each step, a hash of its gaps
    following: Array  # the next step with the same key
    heads: Array  # a hash table of the first step with each key


def allocate(members: int, neighbors: int, terms: int, steps: int) -> Workspace:
    rows, small = padded(members + 1 + terms), neighbors + terms + 2
    floats = {
        "among": (members, members), "towards": (members, MOST_TARGETS),
        "drift": (terms, members), "target_drift": (terms, MOST_TARGETS),
        "matrix": (rows, rows + MOST_TARGETS + WIDTH), "small": (small, small, WIDTH),
        "pivots": (small, WIDTH), "scaled": (small, WIDTH), "notes": (4, WIDTH),
        "weights": (rows, WIDTH), "lanes": (WIDTH,),
    }  # fmt: skip
    integers = {
        **dict.fromkeys(("present", "uses", "position", "member"), (members,)),
        "chosen": (MOST_TARGETS, neighbors + 1), "sizes": (MOST_TARGETS,),
        "pending": (MOST_TARGETS,),
        "fringe": (WIDTH, small + 1), "keys": (steps,), "following": (steps,),
        "heads": (2 << steps.bit_length(),),
    }  # fmt: skip
    return Workspace(
        **{name: np.zeros(shape) for name, shape in floats.items()},
        **{name: np.zeros(shape, np.int64) for name, shape in integers.items()},
    )


@kernel
def solve_groups(
    inputs: LocalInputs,
    groups: Groups,
    covariances: GroupCovariances,
    work: Workspace,
    out: Estimates,
) -> None:
    """Writes `out` (step, target) for the targets of these groups; `work` is scratch.

    A system that proves ill-conditioned is solved once more, with jitter on its diagonal.
    """
    entry = 0
    for group in range(len(groups.target_starts) - 1):
        first, last = groups.target_starts[group], groups.target_starts[group + 1]
        sites = groups.members[groups.member_starts[group] : groups.member_starts[group + 1]]
        slots = groups.slots[first:last]
        towards = covariances.towards[(first - groups.target_starts[0]) * slots.shape[1] :]
        scale = _load_group(inputs, sites, slots, covariances.among[entry:], towards, work)
        entry += len(sites) * (len(sites) + 1) // 2
        has_drift = False
        for step in work.heads[: _chain_steps(inputs, sites, work)]:
            if step < 0:
                continue
            if not has_drift:
                has_drift = _load_drift(inputs, sites, first, len(slots), step, work)
            pending = _choose(inputs, sites, slots, first, step, work, out)
            for jitter in (0.0, JITTER):
                if not pending:
                    break
                core, used = _arrange(len(sites), pending, work)
                _fill(inputs, sites, used, pending, jitter * scale, work)
                worst = _eliminate_core(work.matrix, core, used + 1 + len(work.drift), pending)
                failed = 0
                for lead in range(0, pending, WIDTH):
                    size = _gather_small(inputs, first, lead, pending, core, used, scale, work)
                    _factorise_small(size, scale, worst, work)
                    _substitute(size, lead, core, used, work)
                    failed = _report(
                        inputs, sites, first, lead, pending, size, used, step, scale, jitter > 0,
                        failed, work, out,
                    )  # fmt: skip
                pending = failed


@helper
def _load_group(
    inputs: LocalInputs,
    sites: Array,
    slots: Array,
    among: Array,
    towards: Array,
    work: Workspace,
) -> float:
    """Unpack a group's covariances. Returns the variance that tolerances refer to."""
    size, entry, scale = len(sites), 0, 0.0
    for row in range(size):
        for column in range(row + 1):
            work.among[row, column] = work.among[column, row] = among[entry + column]
        entry += row + 1
    for target in range(len(slots)):
        for rank in range(slots.shape[1]):
            if slots[target, rank] >= 0:
                work.towards[slots[target, rank], target] = towards[target * slots.shape[1] + rank]
    if inputs.is_intrinsic and size:  # as in `Factor`
        shift, spread = work.weights[:, 0], 0.0
        for row in range(size):
            spread = max(spread, work.among[0, 0] - work.among[0, row])
        for row in range(size):
            shift[row] = (
                work.among[0, row] - (work.among[0, 0] + (spread if spread > 0 else 1.0)) / 2
            )
        for row in range(size):
            for column in range(size):
                work.among[row, column] -= shift[row] + shift[column]
            for target in range(len(slots)):
                work.towards[row, target] -= shift[row]
    for row in range(size):
        scale = max(scale, work.among[row, row])
        work.among[row, row] += inputs.errors[sites[row]]
    return scale if scale > 0 else 1.0


@helper
def _load_drift(
    inputs: LocalInputs, sites: Array, first: int, targets: int, step: int, work: Workspace
) -> bool:
    """A step's drift, in a basis for this group. Returns whether it serves all steps."""
    at_sites = inputs.drift[min(step, len(inputs.drift) - 1)]
    at_targets = inputs.target_drift[min(step, len(inputs.target_drift) - 1)]
    for term in range(len(work.drift)):
        for row in range(len(sites)):
            work.drift[term, row] = at_sites[term, sites[row]]
        for target in range(targets):
            work.target_drift[term, target] = at_targets[term, first + target]
    orthonormalise(work.drift, len(sites), work.target_drift, targets)
    return len(inputs.drift) == 1 and len(inputs.target_drift) == 1


@helper
def _chain_steps(inputs: LocalInputs, sites: Array, work: Workspace) -> int:
    """Chain the steps that share their weights, in a hash table. Returns the table's size.

    Those are the steps with the same gaps among these sites, unless each has its own drift.
    """
    keys, size = work.keys[: len(inputs.steps)], 2
    if len(inputs.drift) > 1 or len(inputs.target_drift) > 1:
        for step in range(len(keys)):
            work.following[step], work.heads[step] = -1, step
        return len(keys)
    while size < 2 * len(keys):
        size *= 2
    heads = work.heads[:size]
    keys[:], heads[:] = 0, -1
    for site in sites:
        values, key = inputs.values[site], inputs.hashes[site]
        for step in range(len(keys)):
            keys[step] ^= key if np.isnan(values[step]) else 0
    for step in range(len(keys) - 1, -1, -1):
        slot = keys[step] & (len(heads) - 1)
        while heads[slot] >= 0 and keys[heads[slot]] != keys[step]:
            slot = (slot + 1) & (len(heads) - 1)
        work.following[step], heads[slot] = heads[slot], step
    return size


@helper
def _choose(
    inputs: LocalInputs,
    sites: Array,
    slots: Array,
    first: int,
    step: int,
    work: Workspace,
    out: Estimates,
) -> int:
    """Each target's nearest valid members. Returns how many targets have enough."""
    for member in range(len(sites)):
        work.present[member] = not np.isnan(inputs.values[sites[member], step])
    pending = 0
    for target in range(len(slots)):
        size, ran_out, chosen = 0, False, work.chosen[target]
        for start in range(0, slots.shape[1], inputs.depth):
            enough, ranks = size + inputs.max_count, slots[target, start : start + inputs.depth]
            for member in ranks:
                if member < 0 or size == enough:
                    break
                chosen[size] = member
                size += work.present[np.uint64(member)]
            ran_out |= inputs.may_run_out and size < enough and ranks[-1] >= 0
        work.sizes[target] = size
        if size >= inputs.min_count and not ran_out:
            work.pending[pending] = target
            pending += 1
        if ran_out or len(out.neighbors):
            each, column = step, inputs.rows[first + target]
            while each >= 0:
                if ran_out:
                    out.status[inputs.steps[each], column] = SEARCH_FURTHER
                if len(out.neighbors):
                    out.neighbors[inputs.steps[each], column] = size
                each = work.following[each]
    return pending


@helper
def _arrange(members: int, pending: int, work: Workspace) -> tuple[int, int]:
    """Order the members in use, core first. Returns the size of the core, and of all."""
    work.uses[:members] = 0
    for target in work.pending[:pending]:
        for member in work.chosen[target, : work.sizes[target]]:
            work.uses[np.uint64(member)] += 1
    core = used = 0
    for in_core in (True, False):
        core = used
        for member in range(members):
            if work.uses[member] and (work.uses[member] == pending) == in_core:
                work.position[member], work.member[used] = used, member
                used += 1
    return core, used


@helper
def _fill(
    inputs: LocalInputs, sites: Array, used: int, pending: int, jitter: float, work: Workspace
) -> None:
    """Write the upper triangle of the group's bordered matrix, and a column for each target."""
    terms, members, targets = len(work.drift), work.member[:used], work.pending[:pending]
    right = padded(used + 1 + terms)
    for index in range(used + 1 + terms):
        row = work.matrix[index]
        for column in range(index // WIDTH * WIDTH, right + pending, WIDTH):
            store(row, (column,), splat(0.0))
        if index < used:
            member = members[index]
            among, towards, later, cells = (
                work.among[member],
                work.towards[member],
                members[index:],
                row[index:],
            )
            for column in range(len(later)):
                cells[column] = among[np.uint64(later[column])]
            row[index] += jitter
            row[used] = inputs.hashes[sites[member]] * 2.0**-62
            for term in range(terms):
                row[used + 1 + term] = work.drift[term, member]
        elif index > used:
            towards = work.target_drift[index - used - 1]
        else:
            continue
        cells = row[right:]
        for column in range(pending):
            cells[column] = towards[np.uint64(targets[column])]


@helper
def _eliminate_core(matrix: Array, core: int, rows: int, pending: int) -> float:
    """Cholesky on the core, leaving its Schur complement below. Returns the least pivot."""
    worst, end = np.inf, padded(rows) + padded(pending)
    for row in range(rows):
        start, known = row // WIDTH * WIDTH, np.uint64(min(row, core))
        for column in range(start, end, 2 * WIDTH):
            near, far = load(matrix, (row, column)), load(matrix, (row, column + WIDTH))
            for earlier in range(known):
                weight = -matrix[earlier, np.uint64(row)]
                near = fma(load(matrix, (earlier, column)), weight, near)
                far = fma(load(matrix, (earlier, column + WIDTH)), weight, far)
            store(matrix, (row, column), near)
            if column + WIDTH < end:
                store(matrix, (row, column + WIDTH), far)
        if row < core:
            worst = min(worst, matrix[row, row]) if matrix[row, row] > 0 else -1.0
            factor = 1 / np.sqrt(matrix[row, row]) if worst > 0 else 0.0
            for column in range(start, end, WIDTH):
                store(matrix, (row, column), load(matrix, (row, column)) * factor)
    return worst


@helper
def _gather_small(
    inputs: LocalInputs,
    first: int,
    lead: int,
    pending: int,
    core: int,
    used: int,
    scale: float,
    work: Workspace,
) -> int:
    """Copy what remains of eight targets' systems. Returns the padded number of site rows."""
    matrix, small, terms = work.matrix, work.small, len(work.drift)
    lanes, right, size = min(WIDTH, pending - lead), padded(used + 1 + terms) + lead, 0
    for lane in range(lanes):
        size = max(size, work.sizes[work.pending[lead + lane]] - core)
    last = size + 1 + terms
    for row in range(last + 1):
        for column in range(row + 1):
            store(small, (row, column, 0), splat(scale if row == column and row < size else 0.0))
    for lane in range(lanes):
        target, fringe = work.pending[lead + lane], work.fringe[lane]
        blank = own = size - (work.sizes[target] - core)
        for member in work.chosen[target, : work.sizes[target]]:
            fringe[own] = work.position[np.uint64(member)]
            own += fringe[own] >= core
        for extra in range(terms + 1):
            fringe[size + extra] = used + extra
        fringe[:blank], fringe[last] = -1, right + lane
        for row in range(np.uint64(blank), np.uint64(last + 1)):
            a = np.uint64(fringe[row])
            for column in range(np.uint64(blank), np.uint64(min(int(np.int64(row)) + 1, last))):
                b = np.uint64(fringe[column])
                small[row, column, lane] = matrix[min(a, b), max(a, b)]
        small[last, last, lane] = inputs.prior[first + target]
    variance = load(small, (last, last, 0))
    for row in range(core):
        explained = load(matrix, (row, right))
        variance -= explained * explained
    store(small, (last, last, 0), variance)
    return size


@helper
def _factorise_small(size: int, scale: float, core_pivot: float, work: Workspace) -> None:
    """L D Lᵀ in every lane. The probe, and drift that depends on other drift, are passed over."""
    small, scaled, last = work.small, work.scaled, size + 1 + len(work.drift)
    worst, undetermined = splat(core_pivot), splat(0.0)
    for column in range(last + 1):
        from_sites = load(small, (column, column, 0))
        for earlier in range(column):
            entry = load(small, (column, earlier, 0))
            product = entry * load(work.pivots, (earlier, 0))
            store(scaled, (earlier, 0), 0.0 - product)
            if earlier < size:
                from_sites -= entry * product
        for row in range(column, last + 1):
            total = load(small, (row, column, 0))
            for earlier in range(column):
                total = fma(load(small, (row, earlier, 0)), load(scaled, (earlier, 0)), total)
            store(small, (row, column, 0), total)
        pivot, inverse = load(small, (column, column, 0)), splat(0.0)
        if column < size:
            worst = where(pivot >= worst, worst, pivot)
            inverse = where(pivot > 0.0, 1.0 / pivot, 0.0)
        elif size < column < last:
            is_new = (pivot < from_sites * DEPENDENT) & (pivot * scale < -(DEPENDENT**2))
            inverse = where(is_new, 1.0 / pivot, 0.0)
            undetermined += where(is_new, 0.0, abs(load(small, (last, column, 0))))
        store(work.pivots, (column, 0), pivot)
        for row in range(column + 1, last + 1):
            store(small, (row, column, 0), load(small, (row, column, 0)) * inverse)
    store(work.notes, (_WORST_PIVOT, 0), worst)
    store(work.notes, (_UNDETERMINED, 0), undetermined)


@helper
def _substitute(size: int, lead: int, core: int, used: int, work: Workspace) -> None:
    """Back-substitute to the weights of all the group's rows."""
    matrix, small, weights = work.matrix, work.small, work.weights
    last, rows = size + 1 + len(work.drift), used + 1 + len(work.drift)
    for row in range(core, rows):
        store(weights, (row, 0), splat(0.0))
    for row in range(last - 1, -1, -1):
        total = load(small, (last, row, 0))
        for later in range(last - 1, row, -1):
            total -= load(small, (later, row, 0)) * load(work.scaled, (later, 0))
        store(work.scaled, (row, 0), total)
        for lane in range(WIDTH):
            if core <= work.fringe[lane, row] < rows:
                weights[work.fringe[lane, row], lane] = work.scaled[row, lane]
    for row in range(core - 1, -1, -1):
        total, coefficients = load(matrix, (row, padded(rows) + lead)), matrix[row]
        for later in range(rows - 1, row, -1):
            total = fma(load(weights, (later, 0)), -coefficients[np.uint64(later)], total)
        store(weights, (row, 0), total * (1 / coefficients[row]))


@helper
def _report(
    inputs: LocalInputs,
    sites: Array,
    first: int,
    lead: int,
    pending: int,
    size: int,
    used: int,
    step: int,
    scale: float,
    regularized: bool,
    failed: int,
    work: Workspace,
    out: Estimates,
) -> int:
    """Apply the weights to each step of the chain. Ill-conditioned targets stay pending."""
    terms, lanes, notes = len(work.drift), min(WIDTH, pending - lead), work.notes
    statuses, columns = work.fringe[:, 0], work.fringe[:, 1]  # the fringe has been used
    for lane in range(lanes):
        target, variance = work.pending[lead + lane], work.pivots[size + 1 + terms, lane]
        conditioning = -work.pivots[size, lane] * scale / max(work.sizes[target], 1)
        lagrange, extent = 0.0, 1.0
        for term in range(terms):
            lagrange -= work.weights[used + 1 + term, lane] * work.target_drift[term, target]
            extent += abs(work.target_drift[term, target])
        status = Status.REGULARIZED if regularized else Status.SUCCESS
        if not (
            notes[_WORST_PIVOT, lane] * ILL_CONDITIONED * 100 > scale
            and conditioning <= ILL_CONDITIONED
        ):
            status = Status.NOT_POSITIVE_DEFINITE
            work.pending[failed] = target
            failed += 1
        elif notes[_UNDETERMINED, lane] > ESTIMABLE * extent:
            status = (
                Status.DRIFT_UNDETERMINED if work.sizes[target] else Status.TOO_FEW_OBSERVATIONS
            )
        elif variance < NEGATIVE * scale:
            status = Status.NEGATIVE_VARIANCE
        statuses[lane], columns[lane] = status.value, inputs.rows[first + target]
        notes[_VARIANCE, lane], notes[_LAGRANGE, lane] = (
            variance * (variance > NEGLIGIBLE * scale),
            lagrange,
        )
    while step >= 0:
        total = splat(0.0)
        for row in range(used):
            total = fma(
                load(work.weights, (row, 0)), inputs.values[sites[work.member[row]], step], total
            )
        store(work.lanes, (0,), total)
        for lane in range(lanes):
            cell = inputs.steps[step], columns[lane]
            out.status[cell] = statuses[lane]
            if statuses[lane] == Status.SUCCESS or statuses[lane] == Status.REGULARIZED:
                out.prediction[cell] = work.lanes[lane]
                if len(out.variance):
                    out.variance[cell] = abs(notes[_VARIANCE, lane])
                if len(out.lagrange):
                    out.lagrange[cell] = notes[_LAGRANGE, lane]
        step = work.following[step]
    return failed
