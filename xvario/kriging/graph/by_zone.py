"""The tasks of a job with zones. Each partitions its block, and calls `tasks` on every part.

An observation or a target thus costs the same however many zones there are. One whose zone changes
with time is in several parts, and is a gap or masked in each while it lies elsewhere.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from xvario.kriging.graph import tasks
from xvario.kriging.graph.formulation import Formulation, TargetColumns
from xvario.kriging.graph.gathering import Excerpt
from xvario.kriging.solvers.system import Estimates
from xvario.runtime.task_settings import task_settings
from xvario.runtime.types import Array


@dataclass(frozen=True, eq=False)
class GatheredZones:
    """Holds what was gathered for each zone, by its number."""

    zones: list[tasks.Gathered]

    def __sizeof__(self) -> int:
        return sum(gathered.__sizeof__() for gathered in self.zones)


@task_settings()  # once, or each zone would make them anew
def gather(
    formulation: Formulation,
    steps: tuple[int, ...],
    times: Array | None,
    names: Sequence[str],
    *inputs: Array | Excerpt,
) -> GatheredZones:
    """Call `tasks.gather` for each zone. The blocks of parameters have a first axis of zones."""
    parameters = [block for block in inputs if not isinstance(block, Excerpt)]
    excerpts = [excerpt for excerpt in inputs if isinstance(excerpt, Excerpt)]
    gathered = []
    for zone in range(formulation.zone_count):
        zone_parameters = [block[zone if len(block) > 1 else 0] for block in parameters]
        parts = [_in_zone(excerpt, zone) for excerpt in excerpts]
        gathered.append(tasks.gather(formulation, steps, times, names, *zone_parameters, *parts))
    return GatheredZones(gathered)


def _in_zone(excerpt: Excerpt, zone: int) -> Excerpt:
    """Keep the sites that ever lie in a zone, with gaps while they do not."""
    part = excerpt.take(np.flatnonzero((excerpt.columns.zones == zone).any(axis=(0, 1))))
    values = np.where(part.columns.zones == zone, part.columns.values, np.nan)
    return part._replace(columns=replace(part.columns, values=values, zones=None))


@task_settings()
def solve_block(
    formulation: Formulation,
    outline: TargetColumns,
    kept: int,
    gathered: GatheredZones,
    factor: None,
    *blocks: Array,
) -> dict[str, Array]:
    """Call `tasks.solve_block` for each zone. Targets outside all have too few observations."""
    columns = outline.filled(blocks)
    zones = columns.zones
    shape = np.broadcast_shapes(*(block.shape for block in blocks))
    unsolved = Estimates.empty(1, int(np.prod(shape)), formulation.wanted)
    out = {name: getattr(unsolved, name).reshape(shape) for name in formulation.wanted}
    for zone in np.unique(zones[zones >= 0]).astype(int):
        is_inside = zones == zone
        crop = _crop_to(is_inside, kept)
        is_inside = _cropped(is_inside, crop)
        part = replace(columns, zones=None).map(functools.partial(_cropped, crop=crop))
        part = replace(part, mask=is_inside if part.mask is None else is_inside & part.mask)
        part_shape = [len(crop[axis]) if axis in crop else size for axis, size in enumerate(shape)]
        whole_part = np.broadcast_to(False, part_shape)
        estimates = tasks.solve_block(
            formulation, part, kept, gathered.zones[zone], None, *part.arrays(), whole_part
        )
        cells = np.ix_(*(crop.get(axis, range(size)) for axis, size in enumerate(shape)))
        for name, values in estimates.items():
            out[name][cells] = np.where(is_inside, values, out[name][cells])
    return out


def _crop_to(is_inside: Array, kept: int) -> dict[int, Array]:
    """List the indices that have a target inside, for each axis of the places that tells."""
    axes = range(is_inside.ndim)
    return {
        axis: np.flatnonzero(is_inside.any(axis=tuple(other for other in axes if other != axis)))
        for axis in axes[kept:]
        if is_inside.shape[axis] > 1
    }


def _cropped(block: Array, crop: dict[int, Array]) -> Array:
    """Take the indices of a crop along each axis that the block is not broadcast along."""
    for axis, indices in crop.items():
        if block.shape[axis] > 1:
            block = block.take(indices, axis)
    return block
