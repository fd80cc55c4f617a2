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

The helpers stay in this file, because numba's cache does not see edits to another.
"""

import numpy as np

from xvario.algebra.least_squares import DEPENDENT, ESTIMABLE
from xvario.kriging.solvers.basis import orthonormalise
from xvario.kriging.solvers.groups import GroupCovariances, Groups
from xvario.kriging.solvers.system import (
    ILL_CONDITIONED,
    JITTER,
    NEGATIVE,
    NEGLIGIBLE,
    Estimates,
    Status,
)
from xvario.kriging.solvers.workspace import LocalInputs, Workspace
from xvario.runtime.compiled import helper, kernel
from xvario.runtime.lanes import WIDTH, fma, load, padded, splat, store, where
from xvario.runtime.types import Array

# A status for targets whose candidates ran out, among the gaps, before they had enough.
SEARCH_FURTHER = 255

_HASH_TO_PROBE = 2.0**-62  # takes a signed hash to between -2 and 2, a variance of about 1

# Indices are cast to np.uint64 in hot loops, so that numba does not check them for being negative.


@kernel
def solve_groups(
    inputs: LocalInputs,
    groups: Groups,
    covariances: GroupCovariances,
    work: Workspace,
    out: Estimates,
) -> None:
    """Write `out` (step, target) for the targets of these groups; `work` is scratch.

    A system that proves ill-conditioned is solved once more, with jitter on its diagonal.
    """
    entry = 0
    for group in range(len(groups.target_starts) - 1):
        first = groups.target_starts[group]
        sites = groups.members[groups.member_starts[group] : groups.member_starts[group + 1]]
        slots = groups.slots[first : groups.target_starts[group + 1]]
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
                    lanes = min(WIDTH, pending - lead)
                    size = _gather_small(inputs, first, lead, lanes, core, used, scale, work)
                    _factorise_small(size, scale, worst, work)
                    _substitute(size, lead, core, used, work)
                    for lane in range(lanes):
                        target = work.pending[lead + lane]
                        work.column[lane] = inputs.columns[first + target]
                        if not _judge(target, lane, size, used, scale, jitter > 0, work):
                            work.pending[failed] = target
                            failed += 1
                    _report(inputs, sites, lanes, used, step, work, out)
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
    """Unpack a group's covariances, and return the variance that tolerances refer to."""
    size = len(sites)
    entry = 0
    for row in range(size):
        for column in range(row + 1):
            work.among[row, column] = work.among[column, row] = among[entry + column]
        entry += row + 1
    for target in range(len(slots)):
        for rank in range(slots.shape[1]):
            if slots[target, rank] >= 0:
                work.towards[slots[target, rank], target] = towards[target * slots.shape[1] + rank]
    if inputs.is_intrinsic and size:
        _shift_to_increments(size, len(slots), work)
    scale = 0.0
    for row in range(size):
        scale = max(scale, work.among[row, row])
        work.among[row, row] += inputs.errors[sites[row]]
    return scale if scale > 0 else 1.0


@helper
def _shift_to_increments(size: int, targets: int, work: Workspace) -> None:
    """Turn -γ into the covariance of increments from the first member, as `Factor` does."""
    constant = 0.0
    for row in range(size):
        constant = max(constant, work.among[0, 0] - work.among[0, row])
    if constant == 0:
        constant = 1.0
    shift = work.weights[:, 0]  # free until the group is solved
    for row in range(size):
        shift[row] = work.among[0, row] - (work.among[0, 0] + constant) / 2
    for row in range(size):
        for column in range(size):
            work.among[row, column] -= shift[row] + shift[column]
        for target in range(targets):
            work.towards[row, target] -= shift[row]


@helper
def _load_drift(
    inputs: LocalInputs, sites: Array, first: int, targets: int, step: int, work: Workspace
) -> bool:
    """Load a step's drift in a basis for this group, and return whether it serves all steps."""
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
    """Chain the steps that share their weights, in a hash table, and return the table's size.

    Those are the steps with the same gaps among these sites, unless each has its own drift.
    """
    keys = work.keys[: len(inputs.steps)]
    if len(inputs.drift) > 1 or len(inputs.target_drift) > 1:
        for step in range(len(keys)):
            work.heads[step] = step
            work.following[step] = -1
        return len(keys)
    keys[:] = 0
    for site in sites:
        values = inputs.values[site]
        key = inputs.hashes[site]
        for step in range(len(keys)):
            keys[step] ^= key if np.isnan(values[step]) else 0
    size = 2
    while size < 2 * len(keys):
        size *= 2
    heads = work.heads[:size]
    heads[:] = -1
    for step in range(len(keys) - 1, -1, -1):
        slot = keys[step] & (size - 1)
        while heads[slot] >= 0 and keys[heads[slot]] != keys[step]:
            slot = (slot + 1) & (size - 1)
        work.following[step] = heads[slot]
        heads[slot] = step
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
    """Choose each target's nearest valid members, and return how many targets have enough."""
    for member in range(len(sites)):
        work.present[member] = not np.isnan(inputs.values[sites[member], step])
    pending = 0
    for target in range(len(slots)):
        chosen = work.chosen[target]
        size = 0
        ran_out = False
        for start in range(0, slots.shape[1], inputs.depth):
            candidates = slots[target, start : start + inputs.depth]
            enough = size + inputs.max_count
            for member in candidates:
                if member < 0 or size == enough:
                    break
                chosen[size] = member  # the next one overwrites it, unless it is present
                size += work.present[np.uint64(member)]
            ran_out |= inputs.may_run_out and size < enough and candidates[-1] >= 0
        work.sizes[target] = size
        if size >= inputs.min_count and not ran_out:
            work.pending[pending] = target
            pending += 1
        if ran_out or len(out.neighbors):
            column = inputs.columns[first + target]
            chained = step
            while chained >= 0:
                if ran_out:
                    out.status[inputs.steps[chained], column] = SEARCH_FURTHER
                if len(out.neighbors):
                    out.neighbors[inputs.steps[chained], column] = size
                chained = work.following[chained]
    return pending


@helper
def _arrange(members: int, pending: int, work: Workspace) -> tuple[int, int]:
    """Order the members in use, core first. Return the size of the core, and of all."""
    work.uses[:members] = 0
    for target in work.pending[:pending]:
        for member in work.chosen[target, : work.sizes[target]]:
            work.uses[np.uint64(member)] += 1
    core = used = 0
    for in_core in (True, False):
        core = used
        for member in range(members):
            if work.uses[member] and (work.uses[member] == pending) == in_core:
                work.position[member] = used
                work.member[used] = member
                used += 1
    return core, used


@helper
def _fill(
    inputs: LocalInputs, sites: Array, used: int, pending: int, jitter: float, work: Workspace
) -> None:
    """Write the upper triangle of the group's bordered matrix, and a column for each target.

    Its rows are the `used` members, the probe, and the drift's terms.
    """
    terms = len(work.drift)
    members = work.member[:used]
    targets = work.pending[:pending]
    right = padded(used + 1 + terms)
    for index in range(used + 1 + terms):
        row = work.matrix[index]
        for column in range(index // WIDTH * WIDTH, right + pending, WIDTH):
            store(row, (column,), splat(0.0))
        if index < used:
            member = members[index]
            among = work.among[member]
            towards = work.towards[member]
            later_members = members[index:]
            cells = row[index:]
            for column in range(len(later_members)):
                cells[column] = among[np.uint64(later_members[column])]
            row[index] += jitter
            row[used] = inputs.hashes[sites[member]] * _HASH_TO_PROBE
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
    """Factorise the core by Cholesky, leaving its Schur complement below.

    Returns the least pivot, or -1 if one is not positive.
    """
    worst = np.inf
    end = padded(rows) + padded(pending)
    for row in range(rows):
        start = row // WIDTH * WIDTH
        eliminated = np.uint64(min(row, core))
        for column in range(start, end, 2 * WIDTH):  # two registers hide the latency of each
            near = load(matrix, (row, column))
            far = load(matrix, (row, column + WIDTH))
            for earlier in range(eliminated):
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
    lanes: int,
    core: int,
    used: int,
    scale: float,
    work: Workspace,
) -> int:
    """Copy what remains of the systems of the pending targets from `lead` on, one to each lane.

    A small system's rows are its fringe, the probe, the drift and the target. Shorter fringes are
    padded at the start with independent rows. Returns the size of the longest fringe.
    """
    matrix = work.matrix
    small = work.small
    terms = len(work.drift)
    right = padded(used + 1 + terms) + lead
    size = 0
    for lane in range(lanes):
        size = max(size, work.sizes[work.pending[lead + lane]] - core)
    last = size + 1 + terms
    for row in range(last + 1):
        for column in range(row + 1):
            store(small, (row, column, 0), splat(scale if row == column and row < size else 0.0))
    for lane in range(lanes):
        target = work.pending[lead + lane]
        fringe = work.fringe[lane]
        padding = size - (work.sizes[target] - core)
        filled = padding
        for member in work.chosen[target, : work.sizes[target]]:
            fringe[filled] = work.position[np.uint64(member)]
            filled += fringe[filled] >= core  # the next one overwrites a member of the core
        for extra in range(terms + 1):
            fringe[size + extra] = used + extra
        fringe[:padding] = -1
        fringe[last] = right + lane
        for row in range(np.uint64(padding), np.uint64(last + 1)):
            a = np.uint64(fringe[row])
            for column in range(np.uint64(padding), np.uint64(min(int(np.int64(row)) + 1, last))):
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
    """Factorise every lane as L D Lᵀ, passing over the probe and any dependent drift."""
    small = work.small
    scaled = work.scaled
    last = size + 1 + len(work.drift)
    worst = splat(core_pivot)
    undetermined = splat(0.0)
    for column in range(last + 1):
        from_sites = load(small, (column, column, 0))  # the pivot, if no drift came before it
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
        pivot = load(small, (column, column, 0))
        inverse = splat(0.0)
        if column < size:
            worst = where(pivot >= worst, worst, pivot)  # in this form, NaN is kept
            inverse = where(pivot > 0.0, 1.0 / pivot, 0.0)
        elif size < column < last:  # the test of `Information`, on pivots that are negative
            is_new = (pivot < from_sites * DEPENDENT) & (pivot * scale < -(DEPENDENT**2))
            inverse = where(is_new, 1.0 / pivot, 0.0)
            undetermined += where(is_new, 0.0, abs(load(small, (last, column, 0))))
        store(work.pivots, (column, 0), pivot)
        for row in range(column + 1, last + 1):
            store(small, (row, column, 0), load(small, (row, column, 0)) * inverse)
    store(work.worst_pivot, (0,), worst)
    store(work.undetermined, (0,), undetermined)


@helper
def _substitute(size: int, lead: int, core: int, used: int, work: Workspace) -> None:
    """Back-substitute through the small systems and then the core, to the weights of all rows."""
    matrix = work.matrix
    small = work.small
    weights = work.weights
    last = size + 1 + len(work.drift)
    rows = used + 1 + len(work.drift)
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
        total = load(matrix, (row, padded(rows) + lead))
        coefficients = matrix[row]
        for later in range(rows - 1, row, -1):
            total = fma(load(weights, (later, 0)), -coefficients[np.uint64(later)], total)
        store(weights, (row, 0), total * (1 / coefficients[row]))


@helper
def _judge(
    target: int, lane: int, size: int, used: int, scale: float, regularized: bool, work: Workspace
) -> bool:
    """Note a lane's status, variance and Lagrange term. Return whether it is well-conditioned."""
    terms = len(work.drift)
    variance = work.pivots[size + 1 + terms, lane]
    lagrange = 0.0
    drift_size = 1.0
    for term in range(terms):
        lagrange -= work.weights[used + 1 + term, lane] * work.target_drift[term, target]
        drift_size += abs(work.target_drift[term, target])
    conditioning = -work.pivots[size, lane] * scale / max(work.sizes[target], 1)
    is_sound = work.worst_pivot[lane] > NEGLIGIBLE * scale and conditioning <= ILL_CONDITIONED

    status = Status.REGULARIZED if regularized else Status.SUCCESS
    if not is_sound:
        status = Status.NOT_POSITIVE_DEFINITE
    elif work.undetermined[lane] > ESTIMABLE * drift_size:
        status = Status.DRIFT_UNDETERMINED if work.sizes[target] else Status.TOO_FEW_OBSERVATIONS
    elif variance < NEGATIVE * scale:
        status = Status.NEGATIVE_VARIANCE
    work.status[lane] = status.value
    work.variance[lane] = 0.0 if variance <= NEGLIGIBLE * scale else variance
    work.lagrange[lane] = lagrange
    return is_sound


@helper
def _report(
    inputs: LocalInputs,
    sites: Array,
    lanes: int,
    used: int,
    step: int,
    work: Workspace,
    out: Estimates,
) -> None:
    """Apply the weights to each step of the chain that starts at `step`, and write the results."""
    while step >= 0:
        total = splat(0.0)
        for row in range(used):
            value = inputs.values[sites[work.member[row]], step]
            total = fma(load(work.weights, (row, 0)), value, total)
        store(work.prediction, (0,), total)
        for lane in range(lanes):
            cell = (inputs.steps[step], work.column[lane])
            status = work.status[lane]
            out.status[cell] = status
            if status == Status.SUCCESS or status == Status.REGULARIZED:
                out.prediction[cell] = work.prediction[lane]
                if len(out.variance):
                    out.variance[cell] = work.variance[lane]
                if len(out.lagrange):
                    out.lagrange[cell] = work.lagrange[lane]
        step = work.following[step]
