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
from xvario.kriging.setup.observed import ObservedVariable, Timeline
from xvario.kriging.setup.options import Neighborhood
from xvario.kriging.solvers.dense import GlobalSolver
from xvario.kriging.solvers.leave_out import LeaveOutSolver
from xvario.kriging.solvers.local import LocalSolver
from xvario.kriging.solvers.system import Solver
from xvario.models.anisotropy import Anisotropy
from xvario.models.base import Model
from xvario.models.spacetime import SpaceTimeModel
from xvario.runtime.chunks import fit_chunks
from xvario.runtime.errors import whole_number
from xvario.runtime.memory import ensure_fits
from xvario.runtime.types import Sizes

VALUES_PER_BLOCK = 4_000_000

# A source with more locations is never loaded whole. If the neighbourhood has no radius, it gets
# one that holds this many times its count.
MOST_SITES = 2_000_000
IMPLIED_REACH = 1000

_MOST_CELLS = 2**20
_FEWEST_CELLS = 8192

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
    if has_model_for_each_step:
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
    """The target's own chunks where they are small enough, and as many steps as then fit.

    Each target stands for so many `points`. Unless the map is small, a chunk along any dimension
    of the steps is at most `most_steps` long.
    """
    given, space = target.chunk_sizes(), target.locations.sizes
    data = {dim: max(along) for dim, along in field.values.chunksizes.items()}
    budget: float = VALUES_PER_BLOCK / max(min(members, 256), points)
    if not any(dim in given for dim in space):
        share = math.prod(space.values()) / 16  # enough blocks to keep all threads busy
        budget = min(budget, np.clip(share, _FEWEST_CELLS, _MOST_CELLS / 4))
    steps = {**kept, **{dim: size for dim, size in places.items() if dim not in space}}
    if whole:  # a closed form gives all targets at once
        space, steps, given, budget = dict(places), dict(kept), {}, np.inf
    wanted = [given.get(dim, size) for dim, size in space.items()]
    chunks = dict(zip(space, fit_chunks(list(space.values()), wanted, budget), strict=True))
    cells = max(math.prod(map(max, chunks.values())), min(field.locations.count, MOST_SITES) / 2)
    if members > 1:
        (chunks["member"],) = fit_chunks([members], [members], VALUES_PER_BLOCK / cells)
        cells *= max(chunks["member"])
    wanted = [data.get(dim, given.get(dim, size)) for dim, size in steps.items()]
    if most_steps is not None:
        values_per_step = math.prod(space.values()) * members * points
        longest = max(most_steps, _VALUES_NOT_WORTH_SPLITTING // values_per_step)
        wanted = [min(length, longest) for length in wanted]
    chunks |= zip(
        steps, fit_chunks(list(steps.values()), wanted, VALUES_PER_BLOCK / cells), strict=True
    )
    return {"member": (1,), **chunks}


def embedding_of(
    locations: Locations, metric: MetricLike, model: Model, timeline: Timeline | None
) -> Embedding:
    space, ranges, rule, span = locations.space, coordinate_ranges(locations), None, 0.0
    if not is_builtin(metric):
        if timeline or model._anisotropies():
            raise ValueError(
                f"metric={metric!r} cannot be combined with anisotropy or a space-time model."
            )
        rule = DistanceMetric.calibrated(
            metric, space.embed(sample_coordinates(locations, 3000)[1])
        )
    if timeline:
        stamps = timeline.clock.stamps
        span = max(np.ptp(timeline.clock.read(stamps)), 1e-3)
        span = max(span, np.abs(stamps).max()) if stamps.dtype.kind == "f" else span
    ruler = Ruler(
        space=space, origin=np.zeros(space.ndim) if rule else space.centre(ranges),
        tolerance=space.tolerance(ranges), time_tolerance=float(4 * ROUNDING * span), metric=rule,
    )  # fmt: skip
    return Embedding(ruler=ruler)


@dataclass(frozen=True, eq=False, kw_only=True)
class SolverPlan:
    """Sources are cropped to `crop_radius`. `notes` record any limit that the user did not set."""

    solver: Solver
    window: TimeWindow | None = None
    crop_radius: float | None = None
    notes: Mapping[str, float] = field(default_factory=dict)


def plan_solver(
    near: Neighborhood,
    variables: Sequence[ObservedVariable],
    model: Model,
    embedding: Embedding,
    timeline: Timeline | None,
) -> SolverPlan:
    if timeline is None and (near.time_radius is not None or near.velocity is not None):
        raise ValueError("time_radius and velocity need a space-time model.")
    steps = math.prod(timeline.series.values()) if timeline else 1
    total, has_folds = steps * sum(each.sites for each in variables), variables[0].folds is not None
    holds_all = near.count is None or (
        near.count >= total and not has_folds and near.sectors * near.scales == 1
    )
    if near.radius is not None or near.time_radius is not None or not holds_all:
        return _plan_local(near, [each.field for each in variables], model, embedding, timeline)
    what, remedy = (
        f"The global system of {total:,} observations",
        "Use a neighbourhood, such as neighbors=32.",
    )
    ensure_fits(8.0 * total**2, what, remedy, copies=2, in_task=True)
    return SolverPlan(
        solver=LeaveOutSolver() if has_folds else GlobalSolver(min_count=near.min_count)
    )


def _plan_local(
    near: Neighborhood,
    fields: Sequence[Field],
    model: Model,
    embedding: Embedding,
    timeline: Timeline | None,
) -> SolverPlan:
    space, ruler, radius = embedding.space, embedding.ruler, near.radius
    notes: dict[str, float] = {}
    if near.sectors > 1 and (ruler.metric or len(space.names) < 2):
        raise ValueError("sectors needs two or three coordinates, and the default metric.")
    anisotropy, stretch = _search_anisotropy(model, space) if near.anisotropic else (None, 1.0)
    if space.needs_vertical_ratio:
        notes["search_vertical_ratio"] = typical_vertical_ratio(model)
        anisotropy = Anisotropy(vertical_ratio=notes["search_vertical_ratio"])
    too_large = any(each.locations.count > MOST_SITES for each in fields) and not ruler.metric
    if too_large and radius is None and near.count is not None:
        radii = (
            _radius_holding(
                IMPLIED_REACH * near.count, each.locations, notes.get("search_vertical_ratio", 1.0)
            )
            for each in fields
        )
        radius = notes["implied_radius"] = max(radii)
    chord = np.inf if radius is None else space.to_chord(radius) * (1 + 1e-12) + ruler.tolerance
    velocity, window = None, None
    if timeline and isinstance(model, SpaceTimeModel):
        velocity = notes["search_velocity"] = near.velocity or _velocity(model)
        within = None if near.time_radius is None else timeline.clock.duration(near.time_radius)
        if within is not None and not within >= 0:
            raise ValueError(f"time_radius={near.time_radius!r} must not be negative.")
        window = TimeWindow(
            radius=None if within is None else within + ruler.time_tolerance, steps=near.count
        )
        if within is None and near.count and timeline.series:
            notes["time_window_steps"] = near.count
    rule = SearchRule(
        ruler=ruler,
        count=near.count and near.count // (near.sectors * near.scales),
        scales=near.scales,
        radius=float(chord),
        min_count=near.min_count,
        sectors=near.sectors,
        anisotropy=anisotropy,
        velocity=velocity,
    )
    is_split = any(
        len(f.values.chunksizes.get(d, ())) > 1 for f in fields for d in f.locations.dims
    )
    crops = radius is not None and not ruler.metric and (too_large or is_split)
    crop_radius = chord * stretch * (1 + 1e-9) if crops else None
    return SolverPlan(
        solver=LocalSolver(rule=rule), window=window, crop_radius=crop_radius, notes=notes
    )


def _search_anisotropy(model: Model, space: Space) -> tuple[Anisotropy | None, float]:
    """The model's first geometric one, and the longest offset that it makes a lag of 1."""
    usable = [each for each in model._anisotropies() if each.rank(space) == space.ndim]
    if any(each.turns(space.radius > 0) for each in usable[:1]):
        raise ValueError(
            "On the sphere neighbours are the nearest by distance. Leave anisotropic out."
        )
    if space.needs_vertical_ratio:
        return None, 1.0
    if not usable or any(np.ndim(value) for value in usable[0].parameters.values()):
        raise ValueError(
            "anisotropic=True needs a model with one geometric anisotropy for all steps."
        )
    return usable[0], 1 / np.linalg.svd(usable[0].as_matrix(space.ndim), compute_uv=False)[-1]


def typical_vertical_ratio(model: Model) -> float:
    """That of the first structure that has one; over steps, its median."""
    ratios = [np.ravel(each.vertical_ratio) for each in model._anisotropies() if each.needs_height]
    known = [each[~np.isnan(each)] for each in ratios]
    return next((float(np.median(each)) for each in known if len(each)), 1.0)


def _velocity(model: SpaceTimeModel) -> float:
    velocity = np.asarray(model._equivalent_velocity(), dtype=np.float64)
    usable = velocity[np.isfinite(velocity) & (velocity > 0)]
    if not usable.size:
        raise ValueError(
            "This model has no ranges by which to weigh space against time. Give "
            "xv.Neighborhood(..., velocity=), in distance per time unit."
        )
    return float(np.median(usable))


def _radius_holding(count: int, locations: Locations, vertical_ratio: float) -> float:
    """The radius within which that many locations lie, on average."""
    sides = locations.space.sides(coordinate_ranges(locations))
    sides[2:] /= vertical_ratio
    sides = sides[sides > 0]
    ball = np.pi ** (len(sides) / 2) / scipy.special.gamma(len(sides) / 2 + 1)
    return float((count / locations.count * sides.prod() / ball) ** (1 / len(sides)))
