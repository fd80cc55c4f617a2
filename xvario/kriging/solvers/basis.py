"""A well-conditioned basis for the drift.

Kriging depends on the drift's columns only through the space that they span, so they are made
orthonormal over the sites. The local solver inlines this: delete numba's cache after editing it.
"""

import numpy as np

from xvario.kriging.solvers.system import NEGLIGIBLE
from xvario.runtime.compiled import helper, kernel_beyond
from xvario.runtime.types import Array


def conditioned_drift(data: Array, targets: Array) -> tuple[Array, Array]:
    """Return F and f, over (step, term, place), in a basis that is orthonormal over the sites.

    If either has a row for each step, both then have.
    """
    steps = max(len(data), len(targets))
    data = np.array(np.broadcast_to(data, (steps, *data.shape[1:])), order="C")
    targets = np.array(np.broadcast_to(targets, (steps, *targets.shape[1:])), order="C")
    _orthonormalise_steps(data, targets)
    return data, targets


def orthonormal_drift(data: Array) -> Array:
    """Return F, over (step, term, site), in the basis of `conditioned_drift`."""
    return conditioned_drift(data, data[..., :1])[0]


@kernel_beyond(300_000)
def _orthonormalise_steps(data: Array, targets: Array) -> None:
    """Overwrite `data` (step, term, site) and `targets` (step, term, target)."""
    for step in range(len(data)):
        orthonormalise(data[step], data.shape[2], targets[step], targets.shape[2])


@helper
def orthonormalise(data: Array, sites: int, targets: Array, count: int) -> None:
    """Apply Gram-Schmidt to the rows of `data`, and the same operations to those of `targets`.

    Only their first `sites` and `count` columns are in use. A row that the earlier ones explain up
    to rounding becomes zero at the sites; the targets keep their disagreement.
    """
    for term in range(len(data)):
        before = _mean_product(data, term, term, sites)
        for turn in range(2 * term):  # each earlier row twice, which removes what rounding left
            earlier = turn % term
            weight = _mean_product(data, term, earlier, sites)
            for site in range(sites):
                data[term, site] -= weight * data[earlier, site]
            for target in range(count):
                targets[term, target] -= weight * targets[earlier, target]
        after = _mean_product(data, term, term, sites)
        if after > NEGLIGIBLE**2 * before:
            site_factor = target_factor = 1 / np.sqrt(after)
        else:
            site_factor = 0.0
            target_factor = 1 / np.sqrt(before) if before > 0 else 1.0
        for site in range(sites):
            data[term, site] *= site_factor
        for target in range(count):
            targets[term, target] *= target_factor


@helper
def _mean_product(data: Array, first: int, second: int, sites: int) -> float:
    total = 0.0
    for site in range(sites):
        total += data[first, site] * data[second, site]
    return total / max(sites, 1)
