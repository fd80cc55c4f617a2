"""The decisions of a kriging job: its blocks, its coordinates and how far it reaches."""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import scipy

from xvario.geometry import sphere
from xvario.geometry.lattice import find_lattice
from xvario.geometry.metric import Metric, MetricLike, is_builtin
from xvario.geometry.separation import Space
from xvario.geometry.space import ROUNDING
from xvario.inputs.extent import coordinate_ranges, sample_coordinates
from xvario.inputs.field import Field
from xvario.inputs.target import Target
from xvario.inputs.times import Clock
from xvario.kriging.graph.gathering import Embedding
from xvario.kriging.graph.sources import Source, has_spatial_chunks
from xvario.kriging.neighbors.search import Reach
from xvario.kriging.setup.options import Block, Neighborhood
from xvario.kriging.solvers.windows import Window
from xvario.kriging.support import block_offsets
from xvario.models.base import Model
from xvario.models.spacetime import SpaceTimeModel
from xvario.runtime.chunks import fit_chunks
from xvario.runtime.execution import ensure_fits
from xvario.runtime.types import Array

VALUES_PER_BLOCK = 4_000_000

# A source with more locations is never loaded whole. If the neighbourhood has no radius, it gets
# one that holds this many times its count.
MOST_SITES = 2_000_000
IMPLIED_REACH = 1000

_MOST_CELLS = 2**20
_FEWEST_CELLS = 8192


def choose_chunks(
    field: Field,
    target: Target,
    kept: Mapping[Hashable, int],
    places: Mapping[Hashable, int],
    members: int,
    whole: bool,
) -> dict[Hashable, tuple[int, ...]]:
    """The target's own chunks where they are small enough, and as many steps as then fit."""
    given, space = target.chunk_sizes(), target.locations.sizes
    data = {dim: max(along) for dim, along in field.values.chunksizes.items()}
    budget: float = VALUES_PER_BLOCK / min(members, 256)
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
    chunks |= zip(
        steps, fit_chunks(list(steps.values()), wanted, VALUES_PER_BLOCK / cells), strict=True
    )
    return {"member": (1,), **chunks}


def embedding_of(
    fields: Sequence[Field], metric: MetricLike, model: Model, clock: Clock | None
) -> Embedding:
    locations, frame = fields[0].locations, fields[0].locations.frame
    ranges = np.array(coordinate_ranges(locations))
    size = 2 * np.pi * sphere.RADIUS if frame.geographic else np.abs(ranges).max() or 1.0
    rule = None
    if not is_builtin(metric):
        if clock is not None or model._anisotropies():
            raise ValueError(
                f"metric={metric!r} cannot be combined with anisotropy or a space-time model."
            )
        rule = Metric.calibrated(metric, frame.embed(sample_coordinates(locations, 3000)[1]))
    origin = np.zeros(frame.ndim) if frame.geographic or rule else ranges.mean(axis=1)
    span = 0.0 if clock is None else max(np.ptp(clock.read(clock.stamps)), 1e-3)
    if clock is not None and clock.stamps.dtype.kind == "f":
        span = max(span, np.abs(clock.stamps).max())
    return Embedding(
        frame, origin, Space(frame.ndim, float(ROUNDING * size), float(4 * ROUNDING * span), rule)
    )


def offsets_of(block: Block | None, target: Target) -> Array | None:
    if block is None:
        return None
    locations = target.locations
    count = len(locations.coordinates)
    if block.size == "cell":
        periods = [360.0 if locations.frame.geographic else None, *[None] * count]
        lattices = [
            find_lattice(a.values, p)
            for a, p in zip(locations.coordinates, periods, strict=False)
            if a.ndim == 1
        ]
        sides = [abs(lattice.step) for lattice in lattices if lattice]
        if not locations.is_rectilinear or len(sides) < count or target.reprojection:
            raise ValueError(
                "block='cell' needs an evenly spaced grid in the data's system. Give a size."
            )
    else:
        sides = list(block.size) if isinstance(block.size, tuple) else [block.size] * count  # type: ignore[list-item]
        if len(sides) != count:
            raise ValueError(
                f"block={block.size} needs one side for each of {locations.frame.names}."
            )
    return block_offsets(sides, block.points)


def choose_reach(
    neighborhood: Neighborhood,
    sources: Sequence[Source],
    model: Model,
    embedding: Embedding,
    clock: Clock | None,
    notes: dict[str, Any],
) -> tuple[Reach | None, float | None, Window | None]:
    """The search, the radius to which sources are cropped, and the window in time.

    Any limit that the user did not set is written to `notes`.
    """
    total, count = sum(source.count for source in sources), neighborhood.count
    if clock is None and (
        neighborhood.time_radius is not None or neighborhood.velocity is not None
    ):
        raise ValueError("time_radius and velocity need a space-time model.")
    holds_all = count is not None and count >= total and sources[0].labels is None
    if (
        neighborhood.radius is None
        and neighborhood.time_radius is None
        and (count is None or holds_all)
    ):
        remedy = "Use a neighbourhood, such as neighbors=32."
        ensure_fits(
            8.0 * total**2,
            f"The global system of {total:,} observations",
            remedy,
            copies=2,
            in_task=True,
        )
        return None, None, None
    frame, radius = embedding.frame, neighborhood.radius
    too_large = (
        any(source.locations.count > MOST_SITES for source in sources)
        and not embedding.space.metric
    )
    if too_large and radius is None and count is not None:
        radius = notes["implied_radius"] = max(
            _radius_holding(IMPLIED_REACH * count, each) for each in sources
        )
    chord = (
        np.inf
        if radius is None
        else frame.to_chord(radius) * (1 + 1e-12) + embedding.space.tolerance
    )
    anisotropy, stretch = None, 1.0
    if neighborhood.anisotropic:
        usable = [each for each in model._anisotropies() if each.rank(frame) == frame.ndim]
        if not usable or any(np.ndim(value) for value in usable[0].parameters.values()):
            raise ValueError(
                "anisotropic=True needs a model with one geometric anisotropy for all steps."
            )
        anisotropy = usable[0]
        stretch = 1 / np.linalg.svd(anisotropy.as_matrix(frame.ndim), compute_uv=False)[-1]
    velocity, window = None, None
    if clock is not None and isinstance(model, SpaceTimeModel):
        velocity = notes["search_velocity"] = neighborhood.velocity or _velocity(model)
        within = neighborhood.time_radius
        if within is not None and not clock.duration(within) >= 0:
            raise ValueError(f"time_radius={within!r} must not be negative.")
        window = Window(
            None if within is None else clock.duration(within) + embedding.space.time_tolerance,
            count,
        )
        if within is None and count and sources[0].times is not None:
            notes["time_window_steps"] = count
    reach = Reach(
        embedding.space, count, float(chord), neighborhood.min_count, anisotropy, velocity
    )
    crops = (
        radius is not None
        and not embedding.space.metric
        and (too_large or any(map(has_spatial_chunks, sources)))
    )
    return reach, chord * stretch * (1 + 1e-9) if crops else None, window


def _velocity(model: SpaceTimeModel) -> float:
    velocity = np.asarray(model._equivalent_velocity(), dtype=np.float64)
    usable = velocity[np.isfinite(velocity) & (velocity > 0)]
    if not usable.size:
        raise ValueError(
            "This model has no ranges by which to weigh space against time. Give "
            "xv.Neighborhood(..., velocity=), in distance per time unit."
        )
    return float(np.median(usable))


def _radius_holding(count: int, source: Source) -> float:
    """The radius within which that many locations lie, on average."""
    locations = source.locations
    sides = np.ptp(coordinate_ranges(locations), axis=1)
    sides = np.radians(sides) * sphere.RADIUS if locations.frame.geographic else sides
    sides = sides[sides > 0]
    ball = np.pi ** (len(sides) / 2) / scipy.special.gamma(len(sides) / 2 + 1)
    return float((count / locations.count * sides.prod() / ball) ** (1 / len(sides)))
