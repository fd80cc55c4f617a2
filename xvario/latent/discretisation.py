"""How finely polygons, lines and cells are cut into nodes.

A covariance with a kink at 0 makes the error of a mean over nodes fall as the cube of their spacing
in an area, and as its square along a line. To keep kriging variances within 1% of the integral's,
the spacing must be small against three lengths: the shape, the model's shortest range, and the
spacing of the observations in the shape.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy

from xvario.geometry.footprints import GridCells, Outlines, parts_of
from xvario.geometry.space import Space, as_rows
from xvario.inputs.coordinates import Locations
from xvario.inputs.extent import coordinate_ranges, sample_coordinates
from xvario.inputs.field import Field
from xvario.inputs.geometries import in_one_piece, moved_by, shapes_at
from xvario.inputs.target import Target
from xvario.latent.supports import POINTS, Cells, Shapes, Support
from xvario.models.base import Model
from xvario.models.coregionalization import Coregionalization
from xvario.models.parameter import Domain, Role
from xvario.runtime.errors import choose, require, warn
from xvario.runtime.types import Array

# These resolve each of the three lengths to 1% of a variance.
_NODES_IN_POLYGON = 150
_NODES_ON_LINE = 32
_NODES_PER_OBSERVATION = 64
_STEPS_PER_RANGE = 7
_FEWEST_STEPS_PER_CELL = 8

# The cost of a shape grows as the square of its nodes, unless the covariance reaches over only a
# small part of it: less than an eighth of its side.
_MOST_NODES = 16_000
_MOST_NODES_IF_SHORT = 400_000
_SHORT_REACH = 1 / 8
_MOST_CELL_NODES = 1024

_SAMPLED_SITES = 200_000  # enough to tell how many observations lie in a shape
_RANGES_PER_SCALE = 3  # for a model without a range of its own, as for the exponential


def shortest_range(model: Model) -> float:
    """Find the shortest range along a minor axis, of any structure, step or place."""
    if isinstance(model, Coregionalization):
        return min(shortest_range(correlation) for correlation, _ in model.terms)
    shortest = np.inf
    for parameter in model._records():
        if parameter.role is not Role.SCALE or parameter.domain is Domain.TIME:
            continue
        structure = model._part(parameter.path)
        if not np.any(getattr(structure, "psill", 1.0) > 0):
            continue
        ranges = getattr(structure, "range", _RANGES_PER_SCALE * model._value(parameter))
        anisotropy = getattr(structure, "anisotropy", None)
        ratio = np.nanmin(anisotropy.ratio) if anisotropy else 1.0
        shortest = min(shortest, np.nanmin(ranges) * ratio)
    return float(shortest)


def support_of_target(
    target: Target, observed: Locations, model: Model | None, nodes: int | None = None
) -> Support:
    """Cut up the polygons or lines of a target, in the coordinates of the `observed` locations.

    A target without any has the support of points. With a number of `nodes`, each shape gets about
    so many, whatever that costs in accuracy.
    """
    shapes = shapes_at(target.dataset, target.locations.space.names)
    if shapes is None:
        return POINTS
    space = observed.space
    if len(space.names) != 2:
        raise ValueError(f"Polygons and lines need two coordinates, and not {space.describe()}.")
    anchors = as_rows([axis.values for axis in target.coordinates(None)])
    is_placed = np.isfinite(anchors).all(axis=1)
    if not is_placed.any():
        raise ValueError("All geometries are empty, or lie outside the data's reference system.")
    shapes = shapes[is_placed]
    anchors = anchors[is_placed]
    if target.reprojection:
        shapes = moved_by(target.reprojection, shapes, space)
        if space.radius:
            shapes = in_one_piece(shapes)

    sizes = _ShapeSizes.of(shapes, space)
    spacings = sizes.spacing(nodes or np.where(sizes.areas > 0, _NODES_IN_POLYGON, _NODES_ON_LINE))
    if nodes is None and model is not None:
        among_sites = _spacing_among_observations(sizes, anchors, observed)
        within_range = _spacing_within_range(sizes, spacings, model)
        spacings = np.minimum.reduce([spacings, among_sites, within_range])
    return Shapes(Outlines(space=space, shapes=shapes, anchors=anchors, spacings=spacings))


@dataclass(frozen=True, eq=False, kw_only=True)
class _ShapeSizes:
    """These measure each shape, in the unit of distance."""

    areas: Array
    diagonals: Array  # summed over the bounding boxes of its parts
    lengths: Array  # the diagonals of a polygon, or the length of a line

    @classmethod
    def of(cls, shapes: Array, space: Space) -> Self:
        shapely = require("shapely", "shapes")
        latitudes = shapely.get_y(shapely.centroid(shapes))  # an anchor may be a pole
        # Over (shape, axis): how much each coordinate changes over one unit of distance.
        per_length = np.array([space.spacings([(0, 0), (at, at)], 1.0) for at in latitudes])
        areas = shapely.area(shapes) / per_length.prod(axis=1)
        diagonals = np.empty(len(shapes))
        for number, shape in enumerate(shapes):
            corners = shapely.bounds(parts_of(shape)).reshape(-1, 2, 2)
            sides = np.ptp(corners, axis=1) / per_length[number]
            diagonals[number] = np.hypot(*sides.T).sum()
        along_line = np.maximum(diagonals, shapely.length(shapes) / per_length.max(axis=1))
        lengths = np.where(areas > 0, diagonals, along_line)
        return cls(areas=areas, diagonals=diagonals, lengths=lengths)

    def spacing(self, count: int | Array) -> Array:
        """Find the side h of the cells of which a shape meets about `count`.

        It solves area / h² + length / h = count, for the cells within and those along the edge.
        """
        return (self.lengths + np.sqrt(self.lengths**2 + 4 * count * self.areas)) / (2 * count)


def _spacing_among_observations(sizes: _ShapeSizes, anchors: Array, observed: Locations) -> Array:
    """Find the spacing that gives enough nodes to each observation within a shape.

    The observations are counted in a circle about the shape, and scaled by the share that it fills.
    """
    space = observed.space
    sites = scipy.spatial.KDTree(space.embed(sample_coordinates(observed, _SAMPLED_SITES)[1]))
    in_circle = sites.query_ball_point(
        space.embed(list(anchors.T)), space.to_chord(sizes.diagonals / 2), return_length=True
    )
    circles = np.pi * sizes.diagonals**2 / 4
    filled = np.divide(sizes.areas, circles, where=sizes.areas > 0, out=np.zeros(len(circles)))
    in_shape = in_circle * filled * observed.count / sites.n
    return sizes.spacing(np.clip(_NODES_PER_OBSERVATION * in_shape, 1, _MOST_NODES))


def _spacing_within_range(sizes: _ShapeSizes, spacings: Array, model: Model) -> Array:
    """Find the spacing that resolves the shortest range, and warn where that is unaffordable.

    A shape that is only a few of its present `spacings` wide acts as a line, and needs half that.
    """
    is_broad = sizes.areas > 2 * sizes.lengths * spacings
    wanted = shortest_range(model) / np.where(is_broad, _STEPS_PER_RANGE, 2 * _STEPS_PER_RANGE)
    is_short = not model.sizes and model._reach() < np.sqrt(sizes.areas) * _SHORT_REACH
    affordable = sizes.spacing(np.where(is_short, _MOST_NODES_IF_SHORT, _MOST_NODES))
    too_coarse = np.count_nonzero(affordable > 2 * wanted)
    if too_coarse:
        warn(
            f"{too_coarse} of the shapes are too large against the shortest range for their "
            "variances to be within 1%. Make that structure a nugget, or split them."
        )
    return np.maximum(wanted, affordable)


def support_of_data(
    field: Field,
    support: str | None,
    model: Model | None = None,
    target: Target | None = None,
    nodes_per_target_cell: int = 1,
) -> Support:
    """Find what the observations are means of: points, their shapes, or with ``"cell"``, cells.

    The cells of a `target` that tile them become their nodes. If those are blocks themselves,
    each has `nodes_per_target_cell` along a side.
    """
    locations = field.locations
    if support is None or choose("support", support, ("point", "cell")) == "point":
        return support_of_target(Target(field.dataset, locations), locations, model)
    lattices = locations.lattices()
    if lattices is None:
        raise ValueError(f"support='cell' needs {field.name!r} on an evenly spaced grid.")
    sides = np.array([abs(lattice.step) for lattice in lattices])
    origin = np.array([lattice.values[0 if lattice.step > 0 else -1] for lattice in lattices])
    tiling = _tiling_counts(origin, sides, target)
    if tiling is None:
        counts = np.full(len(sides), _steps_per_cell(locations, sides, model))
    else:
        counts = tiling * nodes_per_target_cell
    cells = GridCells(
        space=locations.space,
        origin=tuple(origin.tolist()),
        sides=tuple(sides.tolist()),
        counts=tuple(counts.astype(int).tolist()),
    )
    return Cells(cells)


def _steps_per_cell(locations: Locations, sides: Array, model: Model | None) -> float:
    """Count the nodes along the side of a cell that resolve the shortest range, if affordable."""
    per_length = locations.space.spacings(coordinate_ranges(locations), 1.0)[: len(sides)]
    longest_side = (sides / per_length).max()
    for_range = _STEPS_PER_RANGE * longest_side / shortest_range(model) if model else 0
    wanted = np.ceil(max(_FEWEST_STEPS_PER_CELL, for_range))
    return min(wanted, np.floor(_MOST_CELL_NODES ** (1 / len(sides))))


def _tiling_counts(origin: Array, sides: Array, target: Target | None) -> Array | None:
    """Count the target's cells along each side of an observed cell, if they tile it.

    They are then its nodes, so that the prediction averages back to the observations exactly.
    """
    if target is None or target.reprojection:
        return None
    lattices = target.locations.lattices()
    if lattices is None:
        return None
    steps = np.array([abs(lattice.step) for lattice in lattices])
    first_centres = np.array([lattice.values[0] for lattice in lattices])
    counts = sides / steps
    cells_from_edge = (first_centres - origin + sides / 2) / steps - 0.5
    # The tolerances, in cells, allow for coordinates that were stored rounded.
    divides_evenly = np.allclose(counts, np.rint(counts), atol=1e-3)
    is_aligned = np.allclose(cells_from_edge, np.rint(cells_from_edge), atol=1e-2)
    is_finer = np.rint(counts).prod() > 1
    return np.rint(counts) if divides_evenly and is_aligned and is_finer else None
