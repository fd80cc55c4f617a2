"""The footprints of observations and targets, and how finely they are cut.

A covariance with a kink at 0 makes the error of a mean over nodes fall as the cube of their spacing
in an area, and as its square along a line. To keep kriging variances within 1% of the integral's,
the spacing must be small against three lengths: the shape, the model's shortest range, and the
spacing of the observations in the shape.
"""

import functools
import operator
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy
import xarray as xr

from xvario.geometry.footprints import GridCells, Nodes, Outlines, parts_of
from xvario.geometry.space import as_rows
from xvario.geometry.support import Stencil
from xvario.inputs.coordinates import Locations
from xvario.inputs.drift import at_observations
from xvario.inputs.extent import coordinate_ranges, sample_coordinates
from xvario.inputs.field import Field
from xvario.inputs.geometries import in_one_piece, moved_by, shapes_at
from xvario.inputs.target import Target
from xvario.kriging.setup.options import Block, MeanTerm
from xvario.models.base import Model
from xvario.models.coregionalization import Coregionalization
from xvario.models.parameter import Domain, Role
from xvario.runtime.chunks import is_lazy
from xvario.runtime.errors import choose, require, warn
from xvario.runtime.types import Array, Numeric

_NODES = 150  # in any polygon
_NODES_ON_LINE = 32
_NODES_PER_OBSERVATION = 64
_STEPS_PER_RANGE = 7
_MOST_NODES = 16_000
_MOST_NODES_IF_SHORT = 400_000  # where the covariance reaches over a small part of the shape
_MOST_CELL_NODES = 1024


def shortest_range(model: Model) -> float:
    """Along the minor axis of any structure with a sill, at any step or place."""
    if isinstance(model, Coregionalization):
        return min(shortest_range(rho) for rho, _ in model.terms)
    found = [np.inf]
    for parameter in model._records():
        owner = model._part(parameter.path)
        if parameter.role is Role.SCALE and parameter.domain is not Domain.TIME:
            turned, ranges = (
                getattr(owner, "anisotropy", None),
                getattr(owner, "range", 3 * model._value(parameter)),
            )
            is_active = np.any(getattr(owner, "psill", 1.0) > 0)
            found += [np.nanmin(ranges) * (np.nanmin(turned.ratio) if turned else 1.0)] * bool(
                is_active
            )
    return float(min(found))


def outlines_of(
    target: Target, observed: Locations, model: Model | None, nodes: int | None = None
) -> Outlines | None:
    """Those of a target's polygons or lines, if it has any, in the coordinates of the data.

    With a number of `nodes`, each shape gets about so many, whatever that costs in accuracy.
    """
    shapes, space = shapes_at(target.dataset, target.locations.space.names), observed.space
    if shapes is None:
        return None
    if len(space.names) != 2:
        raise ValueError(f"Polygons and lines need two coordinates, and not {space.describe()}.")
    shapely, anchors = (
        require("shapely", "shapes"),
        as_rows([axis.values for axis in target.coordinates(None)]),
    )
    known = np.isfinite(anchors).all(axis=1)
    if not known.any():
        raise ValueError("All geometries are empty, or lie outside the data's reference system.")
    shapes, anchors = shapes[known], anchors[known]
    if target.reprojection:
        shapes = moved_by(target.reprojection, shapes, space)
        shapes = in_one_piece(shapes) if space.radius else shapes
    middles = shapely.get_y(shapely.centroid(shapes))  # an anchor may be a pole
    per_length = np.array([space.spacings([(0, 0), (north, north)], 1.0) for north in middles])
    areas = shapely.area(shapes) / per_length.prod(axis=1)
    diagonals = np.array(
        [
            np.hypot(
                *(np.ptp(shapely.bounds(parts_of(shape)).reshape(-1, 2, 2), axis=1) / unit).T
            ).sum()
            for shape, unit in zip(shapes, per_length, strict=True)
        ]
    )
    lengths = np.where(
        areas > 0, diagonals, np.maximum(diagonals, shapely.length(shapes) / per_length.max(axis=1))
    )

    def spacing(count: Numeric) -> Array:
        """At which a shape meets about so many cells."""
        return (lengths + np.sqrt(lengths**2 + 4 * count * areas)) / (2 * count)

    spacings = spacing(nodes or np.where(areas > 0, _NODES, _NODES_ON_LINE))
    if nodes is None and model is not None:
        sites = scipy.spatial.KDTree(space.embed(sample_coordinates(observed, 200_000)[1]))
        nearby = sites.query_ball_point(
            space.embed(list(anchors.T)), space.to_chord(diagonals / 2), return_length=True
        )
        filled = np.divide(
            areas, np.pi * diagonals**2 / 4, where=areas > 0, out=np.zeros(len(areas))
        )
        inside = nearby * filled * observed.count / sites.n
        among_sites = spacing(np.clip(_NODES_PER_OBSERVATION * inside, 1, _MOST_NODES))
        is_short = not model.sizes and model._reach() < np.sqrt(areas) / 8
        finest = spacing(np.where(is_short, _MOST_NODES_IF_SHORT, _MOST_NODES))
        wanted = shortest_range(model) / np.where(
            areas > 2 * lengths * spacings, _STEPS_PER_RANGE, 2 * _STEPS_PER_RANGE
        )
        if (coarse := finest > 2 * wanted).any():
            warn(
                f"{coarse.sum()} of the shapes are too large against the shortest range for their "
                "variances to be within 1%. Make that structure a nugget, or split them."
            )
        spacings = np.minimum.reduce([spacings, among_sites, np.maximum(wanted, finest)])
    return Outlines(space=space, shapes=shapes, anchors=anchors, spacings=spacings)


def observed_footprints(
    field: Field,
    support: str | None,
    model: Model | None,
    target: Target | None = None,
    block: Block | None = None,
) -> Outlines | GridCells | None:
    locations = field.locations
    if support is None or choose("support", support, ("point", "cell")) == "point":
        return outlines_of(Target(field.dataset, locations), locations, model)
    lattices = locations.lattices()
    if lattices is None:
        raise ValueError(f"support='cell' needs {field.name!r} on an evenly spaced grid.")
    sides = np.array([abs(each.step) for each in lattices])
    origin = np.array([each.values[0 if each.step > 0 else -1] for each in lattices])
    counts = _nodes_of_finer_grid(origin, sides, target)
    if counts is None:
        across = (
            sides / locations.space.spacings(coordinate_ranges(locations), 1.0)[0 : len(sides)]
        ).max()
        wanted = max(8, _STEPS_PER_RANGE * across / shortest_range(model) if model else 0)
        counts = np.full(
            len(sides), min(np.ceil(wanted), np.floor(_MOST_CELL_NODES ** (1 / len(sides))))
        )
    elif block is not None and block.size == "cell":
        counts = counts * (block.points or 4)
    return GridCells(
        space=locations.space,
        origin=tuple(origin.tolist()),
        sides=tuple(sides.tolist()),
        counts=tuple(counts.astype(int).tolist()),
    )


def _nodes_of_finer_grid(origin: Array, sides: Array, target: Target | None) -> Array | None:
    """How many of the target's cells tile a cell along each axis, if they do.

    They are then its nodes, so that the prediction averages back to the observations exactly.
    """
    lattices = None if target is None or target.reprojection else target.locations.lattices()
    if lattices is None:
        return None
    steps, first = np.array([(abs(each.step), each.values[0]) for each in lattices]).T
    counts, shifts = sides / steps, (first - origin + sides / 2) / steps - 0.5
    tiles = np.allclose(counts, np.rint(counts), atol=1e-3) and np.allclose(
        shifts, np.rint(shifts), atol=1e-2
    )
    return np.rint(counts) if tiles and counts.prod() > 1.5 else None


@dataclass(frozen=True, eq=False, kw_only=True)
class LabelledNodes:
    """The nodes of all shapes along their dimension. `anchors` are the shapes' own locations."""

    anchors: Locations
    nodes: Nodes
    is_extended: xr.Variable

    @classmethod
    def of(cls, outlines: Outlines, anchors: Locations) -> Self:
        rows = as_rows([axis.values for axis in anchors.coordinates])
        extended = xr.Variable(anchors.dims, outlines.is_extended(rows))
        return cls(anchors=anchors, nodes=outlines.about(rows), is_extended=extended)

    @property
    def locations(self) -> Locations:
        axes = (xr.Variable(self.anchors.dims, axis) for axis in self.nodes.points.T)
        return replace(self.anchors, coordinates=tuple(axes))

    @property
    def owners(self) -> dict[Hashable, Array]:
        return {self.anchors.dims[0]: np.arange(len(self.nodes.counts)).repeat(self.nodes.counts)}

    def mean(self, values: xr.Variable) -> xr.Variable:
        (dim,), counts = self.anchors.dims, self.nodes.counts
        if dim not in values.dims:
            return values
        weighted, axis = (
            (values * xr.Variable(dim, self.nodes.weights)).data,
            values.get_axis_num(dim),
        )
        starts = counts.cumsum() - counts
        if not is_lazy(weighted):
            return xr.Variable(values.dims, np.add.reduceat(weighted, starts, axis))
        # Chunks end where shapes do, and each is summed on its own.
        firsts = np.unique(starts // max(weighted.chunks[axis]), return_index=True)[1]
        weighted = weighted.rechunk({axis: tuple(np.add.reduceat(counts, firsts).tolist())})
        own = [each - each[0] for each in np.split(starts, firsts[1:])]
        chunks = (*weighted.chunks[:axis], tuple(map(len, own)), *weighted.chunks[axis + 1 :])
        summed = weighted.map_blocks(
            _sum_runs, starts=own, axis=axis, chunks=chunks, dtype=np.float64
        )
        return xr.Variable(values.dims, summed)


def _sum_runs(block: Array, starts: list[Array], axis: int, block_id: tuple[int, ...]) -> Array:
    return np.add.reduceat(block, starts[block_id[axis]], axis)


def mean_over(
    support: Stencil | GridCells | Outlines | None,
    locations: Locations,
    function: Callable[[Locations], xr.Variable],
) -> xr.Variable:
    """The mean of a function of locations over the support about each of these."""
    if support is None:
        return function(locations)
    if isinstance(support, Outlines):
        nodes = LabelledNodes.of(support, locations)
        return nodes.mean(function(nodes.locations))
    parts = (
        zip(support.weights.tolist(), support.around(locations.coordinates), strict=True)
        if isinstance(support, Stencil)
        else support.parts(locations.coordinates)
    )
    terms = (
        function(replace(locations, coordinates=tuple(node))) * weight for weight, node in parts
    )
    return functools.reduce(operator.add, terms)


def at_footprints(
    field: Field, footprints: GridCells | Outlines | None, argument: str, term: MeanTerm
) -> xr.Variable:
    """A term of the mean at the observations: a function or a background is averaged over each."""
    if footprints is None or not (callable(term) or isinstance(term, xr.DataArray)):
        return at_observations(field, argument, term)
    if isinstance(term, xr.DataArray) and set(term.dims) <= set(field.values.dims):
        return at_observations(field, argument, term)
    return mean_over(
        footprints,
        field.locations,
        lambda nodes: at_observations(
            replace(field, locations=nodes, values=xr.Variable((), 0.0)), argument, term
        ),
    )
