"""A well-conditioned basis for the drift.

Kriging depends on the drift's columns only through the space that they span, so they are made
orthonormal over the sites. The local solver inlines this: delete numba's cache after editing it.
"""

import numpy as np

from xvario.runtime.compiled import helper, kernel_beyond
from xvario.runtime.types import Array


@kernel_beyond(300_000)
def orthonormalise_all(data: Array, targets: Array) -> None:
    """Overwrites `data` (step, term, site) and `targets` (step, term, target)."""
    for step in range(len(data)):
        orthonormalise(data[step], data.shape[2], targets[step], targets.shape[2])


@helper
def orthonormalise(data: Array, sites: int, targets: Array, count: int) -> None:
    """Gram-Schmidt on the rows of `data`, with the same operations applied to `targets`.

    A row that depends on the earlier ones becomes zero; the targets keep their disagreement.
    """
    for term in range(len(data)):
        size = _mean_product(data, term, term, sites)
        for earlier in range(2 * term):  # twice, which removes what rounding left
            weight = _mean_product(data, term, earlier % term, sites)
            for site in range(sites):
                data[term, site] -= weight * data[earlier % term, site]
            for target in range(count):
                targets[term, target] -= weight * targets[earlier % term, target]
        left = _mean_product(data, term, term, sites)
        is_new = left > 1e-26 * size
        factor = 1 / np.sqrt(left if is_new else size if size > 0 else 1.0)
        for site in range(sites):
            data[term, site] *= factor * is_new
        for target in range(count):
            targets[term, target] *= factor


@helper
def _mean_product(data: Array, first: int, second: int, sites: int) -> float:
    total = 0.0
    for site in range(sites):
        total += data[first, site] * data[second, site]
    return total / max(sites, 1)


def conditioned_drift(data: Array, targets: Array) -> tuple[Array, Array]:
    """Both drifts with equally many rows, in a basis that is orthonormal over the sites."""
    rows = max(len(data), len(targets))
    data, targets = (
        np.array(np.broadcast_to(each, (rows, *each.shape[1:])), order="C")
        for each in (data, targets)
    )
    orthonormalise_all(data, targets)
    return data, targets
