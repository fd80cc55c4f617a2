"""Solving with the covariance of all sites, without ever forming it.

An observation is a smooth field plus noise: its nugget and its measurement error. Near values of
the smooth field screen distant ones well, which noisy values do not. So only the field's covariance
is approximated, as (UᵀU)⁻¹ over sites and knots, where each row of the sparse triangular U is one
regression of `conditioning`. Applying it takes two triangular solves. With N the noise,

    ((UᵀU)⁻¹ at the sites + N) α = z

is solved by conjugate gradients. The same regressions of the noisy values give a second factor V,
as in the likelihood. VᵀV is nearly the inverse of that matrix, so few iterations are needed.

Eight right-hand sides are solved at a time, one in each vector lane.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from xvario.algebra.cholesky import Cholesky
from xvario.kriging.neighbors.predecessors import find_predecessors
from xvario.kriging.neighbors.search import SearchRule
from xvario.kriging.solvers.conditioning import SiteRun
from xvario.models.covariance import Covariance
from xvario.runtime.compiled import kernel
from xvario.runtime.lanes import WIDTH, aligned, fma, load, splat, store
from xvario.runtime.types import Array

# The first nodes carry the covariance over long distances, where near values screen the least.
# They are few, so they can afford more predecessors: the very first have all.
EXACT_NODES = 1200
PREDECESSORS = {8000: 80, np.inf: 36}  # for the nodes up to each rank

_TOLERANCE = 1e-6  # of the whitened residual, relative to the whitened values
_MOST_ITERATIONS = 300


class _Triangle(NamedTuple):
    """Holds a sparse lower-triangular matrix by rows. Each row ends with its diagonal."""

    starts: Array  # (node + 1,): where each row starts among the entries
    columns: Array  # (entry,)
    values: Array  # (entry,)


@dataclass(frozen=True, eq=False, kw_only=True)
class SparseFactor:
    """Holds U and V, which have their entries at the same places."""

    smooth: _Triangle  # U
    noisy: _Triangle  # V; zero in the rows and columns of knots
    noise: Array  # (node,); zero at knots

    @classmethod
    def of(
        cls,
        rule: SearchRule,
        points: Array,
        covariance: Covariance,
        roughness: float,
        noise: Array,
    ) -> Self | None:
        """Regress each of the ordered nodes on its predecessors. Return None if that fails.

        The smooth field has the `covariance`, plus white noise of the variance `roughness`.
        `noise` (node,) comes on top of that, and is infinite at knots.
        """
        count = len(points)
        exact = min(EXACT_NODES, count)
        bands = []
        widths = np.arange(1, count + 1)
        first = exact
        for last_rank, predecessors in PREDECESSORS.items():
            last = int(min(last_rank, count))
            if first < last:
                bands.append((first, last, predecessors))
                widths[first:last] = predecessors + 1
                first = last
        starts = np.r_[0, widths.cumsum()]
        columns = np.empty(starts[-1], np.int32)
        values = np.empty((2, starts[-1]))
        diagonals = np.array([np.zeros(count), noise]) + roughness

        head_rows, head_columns = np.tril_indices(exact)
        columns[: starts[exact]] = head_columns
        head = covariance.lower_triangle(points[:exact])
        for matrix_values, diagonal in zip(values, diagonals, strict=True):
            root = _inverse_root(head, diagonal[:exact])
            matrix_values[: starts[exact]] = root[head_rows, head_columns]

        for first, last, predecessors in bands:
            band_rule = replace(rule, count=predecessors)
            ranks = np.arange(last)
            for members in find_predecessors(band_rule, points[:last], ranks, first_rank=first):
                run = SiteRun.of(members)
                covariances = covariance.among(run.pairs(rule.ruler, points))
                entries = starts[members[:, -1], None] + np.arange(members.shape[1])
                values[:, entries] = run.factor_rows(covariances, diagonals[:, run.sites])
                columns[entries] = np.maximum(members, 0)  # padding has no weight
        if np.isnan(values[:, starts[1:] - 1]).any():
            return None
        return cls(
            smooth=_Triangle(starts, columns, values[0]),
            noisy=_Triangle(starts, columns, values[1]),
            noise=np.where(np.isinf(noise), 0.0, noise),
        )

    def solve(self, rows: Array, sites: Array) -> tuple[Array, Array] | None:
        """Solve for `rows` (row, site), where `sites` are nodes. Return None if it stalls.

        The results are α over (row, site), and the kriged smooth field over (row, node).
        """
        duals = np.empty(rows.shape)
        fields = np.empty((len(rows), len(self.noise)))
        for first in range(0, len(rows), WIDTH):
            batch = slice(first, first + WIDTH)
            lanes = len(rows[batch])
            right = aligned((len(self.noise), WIDTH))
            right[sites, :lanes] = rows[batch].T
            solution = self._conjugate_gradients(right)
            if solution is None:
                return None
            duals[batch] = solution[sites, :lanes].T
            _apply_covariance(self.smooth, solution)
            fields[batch] = solution[:, :lanes].T
        return duals, fields

    def _conjugate_gradients(self, residual: Array) -> Array | None:
        """Solve for the right-hand sides in `residual` (node, lane), which is overwritten.

        A lane stops when it has converged, so that its result does not depend on the others. What
        the residual holds at knots is of no account, since V ignores them.
        """
        solution, direction, scratch = (aligned(residual.shape) for _ in range(3))
        size = aligned((WIDTH,))
        curvature = aligned((WIDTH,))
        _precondition(self.noisy, residual, direction, size)
        goal = size * _TOLERANCE**2
        for _ in range(_MOST_ITERATIONS):
            is_active = size > goal
            if not is_active.any():
                return solution if np.isfinite(size).all() else None
            scratch[:] = direction
            _apply_covariance(self.smooth, scratch)
            _add_noise(self.noise, direction, scratch, curvature)
            length = np.divide(size, curvature, out=np.zeros(WIDTH), where=is_active)
            _step(length, direction, scratch, solution, residual)
            previous = size.copy()
            _precondition(self.noisy, residual, scratch, size)
            direction *= np.divide(size, previous, out=np.zeros(WIDTH), where=is_active)
            direction += scratch
        return None


def _inverse_root(matrix: Array, diagonal: Array) -> Array:
    """Return L⁻¹ of a matrix plus a diagonal, without the nodes where that is infinite.

    Their rows and columns are zero. All is NaN if the sum is not positive definite.
    """
    used = np.flatnonzero(np.isfinite(diagonal))
    block = np.ix_(used, used)
    total = matrix[block]
    total[np.diag_indices(len(used))] += diagonal[used]
    factor = Cholesky.attempt(total)
    root = np.zeros(matrix.shape)
    root[block] = np.nan if factor is None else factor.inverse_root(overwrite=True)
    return root


@kernel
def _apply_covariance(factor: _Triangle, vectors: Array) -> None:
    """Overwrite `vectors` (node, lane) with U⁻¹ U⁻ᵀ times them, where U is the `factor`."""
    starts, columns, values = factor
    for node in range(len(vectors) - 1, -1, -1):
        diagonal = np.uint64(starts[node + 1] - 1)
        solved = load(vectors, (node, 0)) * (1 / values[diagonal])
        for entry in range(np.uint64(starts[node]), diagonal):
            cell = (np.uint64(columns[entry]), 0)
            store(vectors, cell, fma(solved, -values[entry], load(vectors, cell)))
        store(vectors, (node, 0), solved)
    for node in range(len(vectors)):
        diagonal = np.uint64(starts[node + 1] - 1)
        total = load(vectors, (node, 0))
        for entry in range(np.uint64(starts[node]), diagonal):
            total = fma(load(vectors, (np.uint64(columns[entry]), 0)), -values[entry], total)
        store(vectors, (node, 0), total * (1 / values[diagonal]))


@kernel
def _precondition(factor: _Triangle, vectors: Array, result: Array, size: Array) -> None:
    """Write VᵀV times `vectors` (node, lane) to `result`, and |V vectors|² to `size` (lane,)."""
    starts, columns, values = factor
    squares = splat(0.0)
    for node in range(len(vectors)):
        store(result, (node, 0), splat(0.0))  # only this row and later ones add to it
        first = np.uint64(starts[node])
        last = np.uint64(starts[node + 1])
        innovation = splat(0.0)
        for entry in range(first, last):
            value = load(vectors, (np.uint64(columns[entry]), 0))
            innovation = fma(value, values[entry], innovation)
        for entry in range(first, last):
            cell = (np.uint64(columns[entry]), 0)
            store(result, cell, fma(innovation, values[entry], load(result, cell)))
        squares = fma(innovation, innovation, squares)
    store(size, (0,), squares)


@kernel
def _add_noise(noise: Array, direction: Array, image: Array, curvature: Array) -> None:
    """Add N `direction` to `image`, both (node, lane), and write their product to `curvature`."""
    total = splat(0.0)
    for node in range(len(noise)):
        along = load(direction, (node, 0))
        value = fma(along, noise[node], load(image, (node, 0)))
        store(image, (node, 0), value)
        total = fma(along, value, total)
    store(curvature, (0,), total)


@kernel
def _step(length: Array, direction: Array, image: Array, solution: Array, residual: Array) -> None:
    """Move `solution` along `direction`, and `residual` against its `image`; all (node, lane)."""
    lengths = load(length, (0,))
    for node in range(len(solution)):
        cell = (node, 0)
        store(solution, cell, fma(load(direction, cell), lengths, load(solution, cell)))
        store(residual, cell, load(residual, cell) - load(image, cell) * lengths)
