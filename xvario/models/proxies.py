"""Proxies: a few weighted points that stand in for many nodes, as seen from a distance.

Away from a set of nodes s, the covariance C(s, t) is smooth in s, and so close to the polynomial
that interpolates it on a small grid p over their bounding box. With the Lagrange polynomials Lₖ,

    Σᵢ wᵢ C(sᵢ, t) ≈ Σₖ Wₖ C(pₖ, t),   where Wₖ = Σᵢ wᵢ Lₖ(sᵢ).

That is the black-box multipole method (Fong and Darve 2009). Nothing is assumed of the model: the
highest coefficients of the polynomial show whether it fits, and if not, the nodes themselves count.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from xvario.geometry.footprints import Nodes
from xvario.geometry.separation import Pairs, Ruler
from xvario.runtime.types import Array

_ORDER = 6  # points along each side
COUNT = _ORDER**2

_APART = 1.8  # radii of a box, from its centre; nearer points could hide a kink between proxies
_TOLERANCE = 0.01  # of a box's roughness; the error of a mean is far smaller again

# Halving a box divides its roughness by 2 under the exponential model, by 8 under Matérn's with
# smoothness 3/2, and by 16 under smoother ones.
_LEAST_KEPT_ROUGHNESS = 1 / 12

_ROOTS = legendre.leggauss(_ORDER)[0]
_GRID = np.stack(np.meshgrid(_ROOTS, _ROOTS, indexing="ij"), axis=-1).reshape(COUNT, 2)
_FROM_VALUES = np.linalg.inv(legendre.legvander(_ROOTS, _ORDER - 1))  # (degree, root)
_TO_COEFFICIENTS = np.kron(_FROM_VALUES, _FROM_VALUES)
_DEGREES = np.add.outer(np.arange(_ORDER), np.arange(_ORDER)).ravel()
_TO_HIGHEST = _TO_COEFFICIENTS[_DEGREES == _ORDER - 1]
_TO_HIGHEST_EVEN = _TO_COEFFICIENTS[_DEGREES == _ORDER - 2]


class Proxies(NamedTuple):
    """Holds the proxies of several sets of nodes."""

    points: Array  # (set, proxy, column)
    weights: Array  # (set, proxy)
    centres: Array  # (set, column)
    radii: Array  # (set,): from the centre to the farthest node

    @classmethod
    def of(cls, ruler: Ruler, nodes: Nodes) -> "Proxies":
        """Lay a grid over each set of nodes, in the two coordinates of the user."""
        starts = nodes.counts.cumsum() - nodes.counts
        coordinates = np.column_stack(ruler.coordinates(nodes.points))
        low = np.minimum.reduceat(coordinates, starts)
        half_sides = (np.maximum.reduceat(coordinates, starts) - low) / 2
        middles = low + half_sides
        offsets = coordinates - middles.repeat(nodes.counts, axis=0)
        scaled = offsets / np.where(half_sides > 0, half_sides, 1.0).repeat(nodes.counts, axis=0)
        along_first, along_second = legendre.legvander(scaled.T, _ORDER - 1) @ _FROM_VALUES
        along_first *= nodes.weights[:, None]
        runs = map(slice, starts, starts + nodes.counts)
        weights = np.array([(along_first[run].T @ along_second[run]).ravel() for run in runs])

        grids = middles[:, None] + half_sides[:, None] * np.vstack([_GRID, [0.0, 0.0]])
        embedded = ruler.space.embed(list(grids.reshape(-1, 2).T)) - ruler.origin
        points = nodes.points[starts, None].repeat(COUNT + 1, axis=1)
        points[..., : ruler.ndim] = embedded.reshape(len(starts), COUNT + 1, -1)
        centres = points[:, COUNT]
        distances = np.linalg.norm(nodes.points - centres.repeat(nodes.counts, axis=0), axis=1)
        return cls(points[:, :COUNT], weights, centres, np.maximum.reduceat(distances, starts))

    def take(self, sets: Array) -> "Proxies":
        return Proxies(*(array[sets] for array in self))


class Box(NamedTuple):
    """Holds the proxies of one set of nodes, with how closely they must fit a covariance.

    Its `roughness` is what the polynomial misses of the covariance with its own centre. Kriging
    resolves no finer detail than that, so errors count against it.
    """

    ruler: Ruler
    covariance: Callable[[Pairs], Array]
    points: Array
    weights: Array
    centre: Array
    radius: float
    roughness: float
    is_rough: bool  # if not, a matrix among many such boxes is too nearly singular for any error

    @classmethod
    def about_each(
        cls, ruler: Ruler, covariance: Callable[[Pairs], Array], nodes: Nodes
    ) -> list["Box"]:
        """Make the box of each set of nodes."""
        proxies = Proxies.of(ruler, nodes)
        halved = (proxies.points + proxies.centres[:, None]) / 2
        points = np.stack([proxies.points, halved], axis=1).reshape(-1, halved.shape[-1])
        rows = np.arange(len(points), dtype=np.int32)
        values = covariance(Pairs(ruler, points, proxies.centres, (rows, rows // (2 * COUNT))))
        missed = np.abs(values.reshape(-1, 2, COUNT) @ _TO_HIGHEST_EVEN.T).max(axis=2)
        roughness, if_halved = missed.T
        is_rough = if_halved >= _LEAST_KEPT_ROUGHNESS * roughness
        fields = zip(*proxies, roughness, is_rough, strict=True)
        return [cls(ruler, covariance, *of_one_set) for of_one_set in fields]

    def to_points(self, points: Array) -> tuple[Array, Array]:
        """Return the rows of the points that the proxies serve, and the weighted sum for each."""
        far = np.flatnonzero(self._distances(points) > _APART * self.radius)
        if not len(far):
            return far, np.empty(0)
        values = self.covariance(Pairs(self.ruler, self.points, points[far]))
        fits = self._fits(values)
        return far[fits], (self.weights @ values)[fits]

    def to_sets(self, others: Proxies) -> tuple[Array, Array]:
        """Return the other sets for which proxies serve at both ends, and the mean with each."""
        larger = np.maximum(others.radii, self.radius)
        smaller = np.minimum(others.radii, self.radius)
        far = np.flatnonzero(self._distances(others.centres) > _APART * larger + smaller)
        if not len(far) or not self.is_rough:
            return far[:0], np.empty(0)
        points = others.points[far].reshape(len(far) * COUNT, -1)
        values = self.covariance(Pairs(self.ruler, self.points, points))
        at_own = np.einsum("psq,sq->ps", values.reshape(COUNT, -1, COUNT), others.weights[far])
        at_others = (self.weights @ values).reshape(-1, COUNT).T
        fits = self._fits(at_own) & self._fits(at_others)
        return far[fits], (self.weights @ at_own)[fits]

    def _distances(self, points: Array) -> Array:
        offsets = points[:, : self.ruler.ndim] - self.centre[: self.ruler.ndim]
        return np.sqrt(np.einsum("ij,ij->i", offsets, offsets))

    def _fits(self, values: Array) -> Array:
        """Tell for each column of `values` (proxy, column) whether a polynomial fits it."""
        return np.abs(_TO_HIGHEST @ values).max(axis=0) <= _TOLERANCE * self.roughness
