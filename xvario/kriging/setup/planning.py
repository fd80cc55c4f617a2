"""The decisions of a kriging job: its chunks, its embedding and its solver."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field

import dask
import numpy as np
import scipy

from xvario.geometry.embedding import Embedding
from xvario.geometry.metric import DistanceMetric, MetricLike, is_builtin
from xvario.geometry.separation import Ruler
from xvario.geometry.space import ROUNDING, Space
from xvario.inputs.coordinates import Locations
from xvario.inputs.extent import coordinate_ranges, sample_coordinates
from xvario.inputs.field import Field
from xvario.inputs.target import Target
from xvario.kriging.neighbors.search import SearchRule
from xvario.kriging.neighbors.time_window import TimeWindow
from xvario.kriging.setup.markov import markov_solver
from xvario.kriging.setup.options import Neighborhood
from xvario.kriging.setup.timeline import Timeline
from xvario.kriging.solvers.dense import GlobalSolver
from xvario.kriging.solvers.leave_out import LeaveOutSolver
from xvario.kriging.solvers.local import LocalSolver
from xvario.kriging.solvers.solver import Solver
from xvario.kriging.solvers.sparse.leave_out import SparseLeaveOutSolver
from xvario.kriging.solvers.sparse.solver import APPROXIMATION, SparseSolver
from xvario.latent.variable import LatentVariable
from xvario.models.anisotropy import Anisotropy
from xvario.models.base import Model
from xvario.models.spacetime import SpaceTimeModel
from xvario.models.spatial import SpatialModel
from xvario.runtime.chunks import fit_chunks
from xvario.runtime.errors import whole_number
from xvario.runtime.memory import ensure_fits, memory_limit
from xvario.runtime.types import Array, Sizes

VALUES_PER_BLOCK = 4_000_000

# A source with more locations is never loaded whole. If the neighbourhood has no radius, it gets
# one that holds this many times its count.
MOST_SITES = 2_000_000
IMPLIED_REACH = 1000

# neighbors="all" is solved exactly up to so many sites, where that costs no more.
EXACT_UP_TO = 2000

# A sparse factor takes about 1,500 bytes for each site, and several tasks hold one at a time.
_BYTES_PER_SPARSE_SITE = 6000
_FEWEST_TILE_SITES = 20_000

# A tile keeps all sites within a radius that holds this share of its limit, or at most so many.
# A fold of a cross-validation is a tile too, but there may be thousands of them.
_MARGIN_SHARE = 1 / 24
_MOST_MARGIN_SITES = 30_000
_FOLD_MARGIN_SITES = 400

# A target without chunks is split into enough blocks to keep all threads busy, of these sizes.
_BLOCKS_FOR_THREADS = 16
_FEWEST_CELLS = 8192
_MOST_CELLS = 2**18
_MOST_MEMBERS = 256  # that blocks shrink for; further members go into further blocks

# Of 32 neighbours, about half are then in the target's step, and the others in those beside it.
_STATIONS_AS_NEAR_AS_A_STEP = 8

_METRIC_SAMPLE = 3000  # locations from which a metric such as Mahalanobis' is calibrated
_TIME_ROUNDING = 4 * ROUNDING  # times also pass through a change of unit
_SHORTEST_RECORD = 1e-3  # so that a single time still has a tolerance

# A site at exactly the radius is within it, and cropping keeps all that the search could find.
_RADIUS_MARGIN = 1 + 1e-12
_CROP_MARGIN = 1 + 1e-9

# The steps of a block share the search and the covariances, but dask computes all of them to give
# one. With these limits, that takes about three times as long as the one step alone.
_STEPS_IF_UNSHARED = 3
_STEPS_WITH_ONE_NEIGHBOR = 48  # divided by the root of the number of neighbours
_MOST_LOCAL_STEPS = 12
_SITES_PER_GLOBAL_STEP = 8
_GLOBAL_STEPS = (24, 64)  # the fewest and the most
_TYPICAL_NEIGHBORS = 32  # for a neighbourhood that has only a radius
_VALUES_NOT_WORTH_SPLITTING = 1_000_000  # the steps of a small map are computed in a moment


def steps_per_lazy_block(
    neighborhood: Neighborhood, sites: int, members: int, has_model_for_each_step: bool
) -> int:
    """Choose how many steps a block of a lazy result holds, so that selecting one stays cheap."""
    configured = dask.config.get("xvario.steps-per-block", None)
    if configured is not None:
        return whole_number("The dask setting xvario.steps-per-block", configured)
    has_sparse_factor = neighborhood.allows_sparse_factor and sites > EXACT_UP_TO
    if has_model_for_each_step or has_sparse_factor:  # each pattern of gaps has its own factor
        return _STEPS_IF_UNSHARED
    if neighborhood.is_global:
        steps = np.clip(sites / _SITES_PER_GLOBAL_STEP, *_GLOBAL_STEPS)
    else:
        neighbors = neighborhood.count or _TYPICAL_NEIGHBORS
        steps = min(_STEPS_WITH_ONE_NEIGHBOR / math.sqrt(neighbors), _MOST_LOCAL_STEPS)
    return max(int(steps / members), _STEPS_IF_UNSHARED)


def choose_chunks(
    field: Field,
    target: Target,
    kept: Sizes,
    places: Sizes,
    members: int = 1,
    *,
    whole: bool = False,
    points: int = 1,
    most_steps: int | None = None,
) -> dict[Hashable, tuple[int, ...]]:
    """Keep the target's own chunks where they are small enough, with as many steps as then fit.

    Each target stands for so many `points`. If `whole`, one block has all targets, as a closed form
    for all of them needs. Unless the map is small, a chunk along any dimension of the steps is at
    most `most_steps` long.
    """
    if whole:
        given: Sizes = {}
        space = places
        steps = kept
        chunks = _fitted(space, given, np.inf)
    else:
        given = target.chunk_sizes()
        space = target.locations.sizes
        steps = {**kept, **{dim: size for dim, size in places.items() if dim not in space}}
        chunks = _fitted(space, given, _cells_per_block(space, given, members, points))

    # A step is as large as its targets or, at half the cost each, as its observations.
    cells = math.prod(map(max, chunks.values()))
    values_per_step = max(cells, min(field.locations.count, MOST_SITES) / 2)
    if members > 1:
        chunks |= _fitted({"member": members}, {}, VALUES_PER_BLOCK / values_per_step)
        values_per_step *= max(chunks["member"])

    stored = {dim: max(along) for dim, along in field.values.chunksizes.items()}
    wanted = {dim: stored.get(dim, given.get(dim, size)) for dim, size in steps.items()}
    if most_steps is not None:
        values_per_map = math.prod(space.values()) * members * points
        longest = max(most_steps, _VALUES_NOT_WORTH_SPLITTING // values_per_map)
        wanted = {dim: min(length, longest) for dim, length in wanted.items()}
    chunks |= _fitted(steps, wanted, VALUES_PER_BLOCK / values_per_step)
    return {"member": (1,), **chunks}


def _cells_per_block(space: Sizes, given: Sizes, members: int, points: int) -> float:
    """Limit the targets of a block. Without chunks of their own, they are split for the threads."""
    limit = VALUES_PER_BLOCK / max(min(members, _MOST_MEMBERS), points)
    if any(dim in given for dim in space):
        return limit
    share = math.prod(space.values()) / _BLOCKS_FOR_THREADS
    return min(limit, float(np.clip(share, _FEWEST_CELLS, _MOST_CELLS)))


def _fitted(sizes: Sizes, wanted: Sizes, budget: float) -> dict[Hashable, tuple[int, ...]]:
    """Chunk each dimension as `wanted`, or else whole, as far as a block stays within budget."""
    lengths = [wanted.get(dim, size) for dim, size in sizes.items()]
    return dict(zip(sizes, fit_chunks(list(sizes.values()), lengths, budget), strict=True))


def embedding_of(
    locations: Locations, metric: MetricLike = None, timeline: Timeline | None = None
) -> Embedding:
    """Decide how places are measured: the origin, the tolerances, and any metric of the user's."""
    space = locations.space
    ranges = coordinate_ranges(locations)
    origin = space.centre(ranges)
    own_metric = None
    if not is_builtin(metric):
        sample = space.embed(sample_coordinates(locations, _METRIC_SAMPLE)[1])
        own_metric = DistanceMetric.calibrated(metric, sample)
        origin = np.zeros(space.ndim)  # such a metric may change with a translation
    ruler = Ruler(
        space=space,
        origin=origin,
        tolerance=space.tolerance(ranges),
        time_tolerance=_time_tolerance(timeline) if timeline else 0.0,
        metric=own_metric,
    )
    return Embedding(ruler=ruler)


def _time_tolerance(timeline: Timeline) -> float:
    """Return the duration that rounding can put between two spellings of one time."""
    stamps = timeline.clock.stamps
    magnitude = max(np.ptp(timeline.clock.read(stamps)), _SHORTEST_RECORD)
    if stamps.dtype.kind == "f":  # floats were already rounded at their own size
        magnitude = max(magnitude, np.abs(stamps).max())
    return float(_TIME_ROUNDING * magnitude)


@dataclass(frozen=True, eq=False, kw_only=True)
class SolverPlan:
    """Holds a solver and its reach. `notes` record any limit that the user did not set."""

    solver: Solver
    window: TimeWindow | None = None
    crop_radius: float | None = None  # a block of targets loads the observations within it
    notes: Mapping[str, float | str] = field(default_factory=dict)

    @property
    def is_approximate(self) -> bool:
        return "approximation" in self.notes


def plan_solver(
    near: Neighborhood,
    variables: Sequence[LatentVariable],
    model: Model,
    embedding: Embedding,
    timeline: Timeline | None,
    *,
    has_folds: bool,
) -> SolverPlan:
    """Choose the solver. A neighbourhood that holds every observation is solved globally."""
    if timeline is None and (near.time_radius is not None or near.velocity is not None):
        raise ValueError("time_radius and velocity need a space-time model.")
    times = math.prod(timeline.series.values()) if timeline else 1
    sites = times * sum(variable.sites for variable in variables)
    if not _holds_all(near, sites, has_folds):
        fields = [variable.field for variable in variables]
        return _plan_local(near, fields, model, embedding, timeline)
    smoother = markov_solver(variables, model, timeline, near.min_count, has_folds)
    if smoother is not None:
        return SolverPlan(solver=smoother)
    can_be_sparse = _suits_sparse_factor(variables, model, embedding)
    if near.allows_sparse_factor and can_be_sparse and sites > EXACT_UP_TO:
        return _plan_sparse(variables[0], model, embedding, has_folds)
    remedy = "Give neighbors='all' for a sparse factor, or a neighbourhood such as neighbors=32."
    if not can_be_sparse:
        remedy = (
            "Use a neighbourhood, such as neighbors=32. The sparse factor of neighbors='all' needs "
            "one variable at points, a spatial model and the default metric."
        )
    what = f"The global system of {sites:,} observations"
    ensure_fits(8.0 * sites**2, what, remedy, copies=2, in_task=True)
    if has_folds:
        return SolverPlan(solver=LeaveOutSolver())
    return SolverPlan(solver=GlobalSolver(min_count=near.min_count))


def _suits_sparse_factor(
    variables: Sequence[LatentVariable], model: Model, embedding: Embedding
) -> bool:
    """Tell whether the observations are points in space alone, among which knots can be placed."""
    are_points = len(variables) == 1 and variables[0].support.footprints is None
    return are_points and isinstance(model, SpatialModel) and embedding.ruler.metric is None


def _plan_sparse(
    variable: LatentVariable, model: Model, embedding: Embedding, has_folds: bool
) -> SolverPlan:
    """Plan kriging from all observations by a sparse factor, in tiles if a task cannot hold it."""
    space = embedding.space
    locations = variable.field.locations
    anisotropy = _finest_anisotropy(model, space)
    vertical_ratio = 1.0
    if space.needs_vertical_ratio:
        vertical_ratio = typical_vertical_ratio(model)
        anisotropy = Anisotropy(vertical_ratio=vertical_ratio)

    def radius_holding(sites: float) -> float:
        return _radius_holding(sites * locations.count / variable.sites, locations, vertical_ratio)

    affordable = memory_limit(in_task=True) // _BYTES_PER_SPARSE_SITE
    most_sites = min(max(affordable, _FEWEST_TILE_SITES), MOST_SITES)
    tile_radius = radius_holding(min(most_sites * _MARGIN_SHARE, _MOST_MARGIN_SITES))
    rule = SearchRule(ruler=embedding.ruler, count=None, anisotropy=anisotropy)
    solver = SparseSolver(rule=rule, most_sites=most_sites, tile_radius=tile_radius)
    if has_folds:
        solver = SparseLeaveOutSolver(
            rule=rule,
            most_sites=most_sites,
            tile_radius=tile_radius,
            fold_radius=radius_holding(_FOLD_MARGIN_SITES),
        )
    notes: dict[str, float | str] = {"approximation": APPROXIMATION}
    if variable.sites > most_sites:
        notes["tile_radius"] = tile_radius
    crop_radius = tile_radius if variable.sites > MOST_SITES else None
    return SolverPlan(solver=solver, crop_radius=crop_radius, notes=notes)


def _finest_anisotropy(model: Model, space: Space) -> Anisotropy | None:
    """Return the anisotropy of the structure with the shortest range, if a search can use it.

    That structure decides which of the nearest values screen the others.
    """
    structures = model.structures if isinstance(model, SpatialModel) else ()
    if not structures:
        return None
    finest = min(structures, key=lambda part: np.nanmin([np.inf, *np.ravel(_range_of(part))]))
    anisotropy = _geometric_anisotropy(finest, space)
    if anisotropy is None or anisotropy.turns(space.radius > 0) or not _is_constant(anisotropy):
        return None
    return anisotropy


def _range_of(structure: Model) -> Array:
    return np.asarray(getattr(structure, "range", np.inf))


def _holds_all(near: Neighborhood, sites: int, has_folds: bool) -> bool:
    """Tell whether a neighbourhood gives every target all of so many sites."""
    if near.radius is not None or near.time_radius is not None:
        return False
    if near.count is None:
        return True
    return near.count >= sites and not has_folds and near.sectors * near.scales == 1


def _plan_local(
    near: Neighborhood,
    fields: Sequence[Field],
    model: Model,
    embedding: Embedding,
    timeline: Timeline | None,
) -> SolverPlan:
    space = embedding.space
    ruler = embedding.ruler
    if near.sectors > 1 and ruler.metric:
        raise ValueError("sectors needs the default metric.")
    if near.sectors > 1 and len(space.names) < 2:
        raise ValueError("sectors needs two or three coordinates.")
    notes: dict[str, float] = {}

    anisotropy = _requested_anisotropy(model, space) if near.anisotropic else None
    stretch = _longest_unit_offset(anisotropy, space)
    vertical_ratio = 1.0
    if space.needs_vertical_ratio:
        vertical_ratio = notes["search_vertical_ratio"] = typical_vertical_ratio(model)
        anisotropy = Anisotropy(vertical_ratio=vertical_ratio)

    radius = near.radius
    can_crop = ruler.metric is None
    is_too_large = any(field.locations.count > MOST_SITES for field in fields)
    if can_crop and is_too_large and radius is None and near.count is not None:
        radius = notes["implied_radius"] = max(
            _radius_holding(IMPLIED_REACH * near.count, field.locations, vertical_ratio)
            for field in fields
        )
    chord = np.inf
    crop_radius = None
    if radius is not None:
        chord = space.to_chord(radius) * _RADIUS_MARGIN + ruler.tolerance
        if can_crop and (is_too_large or any(map(_is_chunked_in_space, fields))):
            crop_radius = chord * stretch * _CROP_MARGIN

    velocity = None
    window = None
    if timeline and isinstance(model, SpaceTimeModel):
        velocity = near.velocity
        if velocity is None and model._fades:
            velocity = _velocity(model)
        elif velocity is None:
            velocity = _velocity_of_network(fields[0].locations, timeline, vertical_ratio)
        notes["search_velocity"] = velocity
        window = _time_window(near, timeline, ruler)
        if window.radius is None and near.count and timeline.series:
            notes["time_window_steps"] = near.count

    rule = SearchRule(
        ruler=ruler,
        count=None if near.count is None else near.count // (near.sectors * near.scales),
        scales=near.scales,
        radius=float(chord),
        min_count=near.min_count,
        sectors=near.sectors,
        anisotropy=anisotropy,
        velocity=velocity,
    )
    return SolverPlan(
        solver=LocalSolver(rule=rule), window=window, crop_radius=crop_radius, notes=notes
    )


def _is_chunked_in_space(field: Field) -> bool:
    return any(len(field.values.chunksizes.get(dim, ())) > 1 for dim in field.locations.dims)


def _time_window(near: Neighborhood, timeline: Timeline, ruler: Ruler) -> TimeWindow:
    if near.time_radius is None:
        return TimeWindow(radius=None, steps=near.count)
    radius = timeline.clock.duration(near.time_radius)
    if not radius >= 0:
        raise ValueError(f"time_radius={near.time_radius!r} must not be negative.")
    return TimeWindow(radius=radius + ruler.time_tolerance, steps=near.count)


def _geometric_anisotropy(model: Model, space: Space) -> Anisotropy | None:
    """Return the model's first anisotropy that stretches space without flattening it."""
    for anisotropy in model._anisotropies():
        if anisotropy.rank(space) == space.ndim:
            return anisotropy
    return None


def _is_constant(anisotropy: Anisotropy) -> bool:
    return not any(np.ndim(value) for value in anisotropy.parameters.values())


def _requested_anisotropy(model: Model, space: Space) -> Anisotropy | None:
    """Return the anisotropy that ``anisotropic=True`` searches with, or say why there is none."""
    anisotropy = _geometric_anisotropy(model, space)
    if anisotropy is not None and anisotropy.turns(space.radius > 0):
        raise ValueError(
            "On the sphere neighbours are the nearest by distance. Leave anisotropic out."
        )
    if space.needs_vertical_ratio:  # that is always searched with
        return None
    if anisotropy is None or not _is_constant(anisotropy):
        raise ValueError(
            "anisotropic=True needs a model with one geometric anisotropy for all steps."
        )
    return anisotropy


def _longest_unit_offset(anisotropy: Anisotropy | None, space: Space) -> float:
    """Return the longest offset that an anisotropy makes a lag of 1."""
    if anisotropy is None:
        return 1.0
    return float(1 / np.linalg.svd(anisotropy.as_matrix(space.ndim), compute_uv=False)[-1])


def typical_vertical_ratio(model: Model) -> float:
    """Return the vertical ratio of the first structure that has one; over steps, its median."""
    for anisotropy in model._anisotropies():
        if anisotropy.needs_height:
            ratios = np.ravel(anisotropy.vertical_ratio)
            if not np.isnan(ratios).all():
                return float(np.nanmedian(ratios))
    return 1.0


def _velocity(model: SpaceTimeModel) -> float:
    """Return the distance that the model makes as near as one unit of time; its median by step."""
    velocity = np.asarray(model._equivalent_velocity(), dtype=np.float64)
    usable = velocity[np.isfinite(velocity) & (velocity > 0)]
    if not usable.size:
        raise ValueError(
            "This model has no ranges by which to weigh space against time. Give "
            "xv.Neighborhood(..., velocity=), in distance per time unit."
        )
    return float(np.median(usable))


def _velocity_of_network(locations: Locations, timeline: Timeline, vertical_ratio: float) -> float:
    """Make one step as far as a few stations, for a model that has no range in time."""
    steps = np.diff(timeline.clock.read(timeline.clock.stamps))
    if not len(steps) or not locations.space.sides(coordinate_ranges(locations)).any():
        return 1.0  # with one time or one place, any velocity gives the same order
    stations_in_step = _STATIONS_AS_NEAR_AS_A_STEP
    if not timeline.series:  # the locations are those of all steps
        stations_in_step *= len(steps) + 1
    return _radius_holding(stations_in_step, locations, vertical_ratio) / float(np.median(steps))


def _radius_holding(count: float, locations: Locations, vertical_ratio: float) -> float:
    """Return the radius within which that many locations lie, on average."""
    sides = locations.space.sides(coordinate_ranges(locations))
    sides[2:] /= vertical_ratio
    sides = sides[sides > 0]
    ndim = len(sides)
    unit_ball = np.pi ** (ndim / 2) / scipy.special.gamma(ndim / 2 + 1)
    volume = count / locations.count * sides.prod()
    return float((volume / unit_ball) ** (1 / ndim))
