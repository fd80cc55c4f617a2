"""Tiles: the targets in a box, with all sites near it and ever fewer of those further away.

Beyond a radius r from the box, a site at the distance d is kept with the chance (r / d)ⁿ, in n
dimensions. The spacing of the sites then grows in step with their distance, so that each doubling
of it adds equally many. A tile thus sees the whole domain, at a cost that hardly depends on its
size, and neighbouring tiles agree where they meet.

The chance is drawn from a hash of the site's place. A tile within another therefore keeps a subset
of its sites, and the sites can be thinned in several stages.
"""

from collections.abc import Iterator

import numpy as np

from xvario.geometry.separation import Ruler
from xvario.kriging.neighbors.search import place_lottery
from xvario.runtime.types import Array

_LOTTERY = 1  # a key, which makes the draw independent of that of the scales


def horizontal(ruler: Ruler, points: Array) -> Array:
    """Drop the columns of points, or of boxes, along which distances are not lags."""
    return points[..., : ruler.ndim - 1 if ruler.space.needs_vertical_ratio else ruler.ndim]


def kept_share(ruler: Ruler, distances: Array, radius: float) -> Array:
    """Return the chance that a site at these distances from a box is kept."""
    dimensions = 2 if ruler.space.radius else ruler.ndim
    return (radius / np.maximum(distances, radius)) ** dimensions


def is_kept(ruler: Ruler, points: Array, share: Array | float) -> Array:
    """Draw which sites are kept with this chance."""
    return place_lottery(ruler, points, _LOTTERY) <= share


def thinned_about(ruler: Ruler, points: Array, box: Array, radius: float) -> Array:
    """List the sites that are kept about a box (lower or upper, horizontal axis)."""
    places = horizontal(ruler, points)
    distances = np.linalg.norm(places - places.clip(*box), axis=1)
    return np.flatnonzero(is_kept(ruler, points, kept_share(ruler, distances, radius)))


def enclosing(boxes: Array) -> Array:
    """Return the box about `boxes` (target, lower or upper, axis)."""
    return np.array([boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0)])


def tiles(
    ruler: Ruler, points: Array, boxes: Array, radius: float, most_sites: int
) -> Iterator[tuple[Array, Array]]:
    """Split targets into tiles of at most so many sites, and yield the targets and sites of each.

    `boxes` (target, lower or upper, horizontal axis) bound the targets. Where the sites are so
    dense that even a tile narrower than the radius has too many, the radius shrinks.
    """
    centres = boxes.mean(axis=1)
    pending = [(np.arange(len(boxes)), np.arange(len(points)), radius)]
    while pending:
        targets, sites, tile_radius = pending.pop()
        sites = sites[thinned_about(ruler, points[sites], enclosing(boxes[targets]), tile_radius)]
        widths = np.ptp(centres[targets], axis=0)
        # A single polygon may hold more sites than that, and cannot be split.
        if len(sites) <= most_sites or tile_radius <= ruler.tolerance:
            yield targets, sites
        elif widths.max() <= tile_radius:
            pending.append((targets, sites, tile_radius / 2))
        else:
            along = centres[targets, widths.argmax()]
            is_low = along <= along.min() + widths.max() / 2
            pending.append((targets[is_low], sites, tile_radius))
            pending.append((targets[~is_low], sites, tile_radius))
