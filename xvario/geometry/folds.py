"""Dealing places into folds, on plain arrays. The unit of a fold is a site or a square block."""

import numpy as np

from xvario.geometry.duplicates import first_occurrences
from xvario.runtime import hashing
from xvario.runtime.errors import whole_number
from xvario.runtime.types import Array


def site_numbers(points: Array, tolerance: float) -> Array:
    """Number the site of each point, in the order of the coordinates and not in that of the rows.

    Points within `tolerance` of each other are at one site.
    """
    order = np.lexsort(points.T[::-1])
    numbers = np.empty(len(points), np.int64)
    numbers[order] = first_occurrences(points[order], tolerance)
    return numbers


def block_numbers(points: Array, side: float) -> Array:
    """Number the square block that each point lies in, in the order of their corners."""
    cells = np.floor((points - points.min(axis=0)) / side)
    order = np.lexsort(cells.T[::-1])
    starts_block = np.r_[False, np.diff(cells[order], axis=0).any(axis=1)]
    numbers = np.empty(len(points), np.int64)
    numbers[order] = starts_block.cumsum()
    return numbers


def deal(units: Array, folds: int, seed: int) -> Array:
    """Deal numbered units at random into folds of equal size, and give each entry its unit's."""
    distinct, positions = np.unique(units, return_inverse=True)
    if whole_number("folds", folds, 2) > len(distinct):
        raise ValueError(
            f"folds={folds} exceeds the {len(distinct)} locations or blocks that there are."
        )
    shuffled = np.argsort(hashing.mix(seed, np.arange(len(distinct))))
    return (shuffled % folds)[positions]


def deal_into_at_most(units: Array, folds: int, seed: int) -> Array:
    """Deal the units as `deal` does. If they are too few for that, each is a fold of its own."""
    distinct, positions = np.unique(units, return_inverse=True)
    return positions if len(distinct) < folds else deal(units, folds, seed)
