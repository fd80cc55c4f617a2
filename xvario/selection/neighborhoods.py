"""Which observations a choice kriges from: all of them, unless a neighbourhood does as well."""

import numpy as np

from xvario.inputs.geometries import shapes_at
from xvario.kriging.neighbors.search import THINNING
from xvario.kriging.setup.options import Neighborhood, NeighborsLike
from xvario.selection.demand import Demand, typical_spacing
from xvario.selection.sample import SITE, STEP, WorkingSample

_DENSE_UP_TO = 1500  # sites, beyond which a dense solve is slower than a neighbourhood
_DENSE_EACH_STEP_UP_TO = 500  # the same, if each step needs a factor of its own
_PER_SCALE = 24

# Gaps are large if one target in twenty lies this many spacings from any observation.
_LARGE_GAP = 4
_SCALES_OF_SMALL_GAPS = 2
_SCALES_OF_LARGE_GAPS = 5


def neighbors_for_map(sample: WorkingSample, demand: Demand) -> NeighborsLike:
    """Choose for the whole data. In a large gap no neighbourhood screens the other observations."""
    locations = sample.field.locations
    nearby = _neighborhood(sample, demand, sample.sites / locations.count)
    are_points = shapes_at(sample.field.dataset, locations.space.names) is None
    if nearby is not None and are_points and _has_large_gaps(sample, demand):
        return "all"
    return nearby


def neighbors_for_validation(sample: WorkingSample, demand: Demand) -> Neighborhood | None:
    """Choose for the sample. A sparse factor for each withheld block would take too long."""
    return _neighborhood(sample, demand, 1.0)


def _has_large_gaps(sample: WorkingSample, demand: Demand) -> bool:
    farthest = np.quantile(demand.distances, 0.95) if len(demand.distances) else 0.0
    return bool(farthest >= _LARGE_GAP * typical_spacing(sample.observed_points) > 0)


def _neighborhood(sample: WorkingSample, demand: Demand, growth: float) -> Neighborhood | None:
    """Take ever sparser sets, as far as the gaps need, of data `growth` times the sample's size."""
    count = int(sample.field.values.count(SITE).max()) * growth
    has_steps = sample.field.values.sizes[STEP] > 1
    in_unsampled_step = sample.sites // 4 if has_steps else 0  # which may be fuller
    shares_a_factor = len(sample.observed_points) * growth <= _DENSE_UP_TO
    if (shares_a_factor or count <= _DENSE_EACH_STEP_UP_TO) and in_unsampled_step <= _DENSE_UP_TO:
        return None
    useful = _SCALES_OF_LARGE_GAPS if _has_large_gaps(sample, demand) else _SCALES_OF_SMALL_GAPS
    with_enough_sites = np.log(count / _PER_SCALE) / np.log(THINNING) + 1.5
    scales = int(min(useful, with_enough_sites))
    if scales <= 1:
        return Neighborhood(2 * _PER_SCALE)
    return Neighborhood(_PER_SCALE * scales, scales=scales)
