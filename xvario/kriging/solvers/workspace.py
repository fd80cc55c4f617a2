"""The arrays that the kernel of `elimination` reads, and its scratch space.

Kernels cannot allocate, so all their scratch is made here, once for a batch of steps.
"""

from typing import NamedTuple

import numpy as np

from xvario.kriging.solvers.groups import MOST_TARGETS
from xvario.runtime.lanes import WIDTH, padded
from xvario.runtime.types import Array


class LocalInputs(NamedTuple):
    """Holds the steps of one model, and a run of targets."""

    values: Array  # (site, step)
    steps: Array  # each one's row in the results
    drift: Array  # (step or 1, term, site)
    errors: Array  # (site,)
    hashes: Array  # a random integer for each site
    target_drift: Array  # (step or 1, term, target)
    prior: Array  # (target,)
    columns: Array  # each target's column in the results
    max_count: int  # of the neighbours from each list of the search
    min_count: int  # of all neighbours
    depth: int  # the ranks in each list of the search
    may_run_out: bool  # there are further sites beyond the candidates
    is_intrinsic: bool


class Workspace(NamedTuple):
    """Holds one group at a time. A lane holds one of its pending targets."""

    among: Array  # (member, member)
    towards: Array  # (member, target)
    drift: Array  # (term, member)
    target_drift: Array  # (term, target)
    present: Array  # whether each member has a value in this step
    uses: Array  # how many targets chose each member
    position: Array  # of each member among the rows
    member: Array  # of each row
    chosen: Array  # (target, neighbour): members
    sizes: Array  # how many each target chose
    pending: Array  # the targets that are still to be solved
    matrix: Array  # the group's rows; to their right, a column for each pending target
    fringe: Array  # (lane, row of the small system): rows of the matrix
    small: Array  # (row, row, lane): the small systems, and then their L
    pivots: Array  # (row, lane): their D
    scaled: Array  # (row, lane): a row of L times D, and later the solution
    worst_pivot: Array  # (lane,): the least of any site
    undetermined: Array  # (lane,): the target's drift that the sites cannot determine
    weights: Array  # (row, lane)
    prediction: Array  # (lane,), like the next four
    variance: Array
    lagrange: Array
    status: Array
    column: Array  # in the results
    keys: Array  # for each step, a hash of its gaps
    following: Array  # the next step with the same key
    heads: Array  # a hash table of the first step with each key

    @classmethod
    def allocate(cls, members: int, neighbors: int, terms: int, steps: int) -> "Workspace":
        def integers(*shape: int) -> Array:
            return np.zeros(shape, np.int64)

        rows = padded(members + 1 + terms)  # with the probe
        small_rows = neighbors + terms + 2  # with the probe and the target
        return cls(
            among=np.zeros((members, members)),
            towards=np.zeros((members, MOST_TARGETS)),
            drift=np.zeros((terms, members)),
            target_drift=np.zeros((terms, MOST_TARGETS)),
            present=integers(members),
            uses=integers(members),
            position=integers(members),
            member=integers(members),
            chosen=integers(MOST_TARGETS, neighbors + 1),
            sizes=integers(MOST_TARGETS),
            pending=integers(MOST_TARGETS),
            matrix=np.zeros((rows, rows + MOST_TARGETS + WIDTH)),
            fringe=integers(WIDTH, small_rows + 1),
            small=np.zeros((small_rows, small_rows, WIDTH)),
            pivots=np.zeros((small_rows, WIDTH)),
            scaled=np.zeros((small_rows, WIDTH)),
            worst_pivot=np.zeros(WIDTH),
            undetermined=np.zeros(WIDTH),
            weights=np.zeros((rows, WIDTH)),
            prediction=np.zeros(WIDTH),
            variance=np.zeros(WIDTH),
            lagrange=np.zeros(WIDTH),
            status=integers(WIDTH),
            column=integers(WIDTH),
            keys=integers(steps),
            following=integers(steps),
            heads=integers(2 << steps.bit_length()),
        )
