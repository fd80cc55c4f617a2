"""Which observations a choice kriges from: all of them if they are few, or else a neighbourhood."""

import numpy as np

from xvario.kriging.neighbors.search import THINNING
from xvario.kriging.setup.options import Neighborhood
from xvario.selection.demand import Demand, typical_spacing
from xvario.selection.sample import SITE, STEP, WorkingSample

_GLOBAL_UP_TO = 1500  # sites, beyond which a dense solve is slower than a neighbourhood
_PER_SCALE = 24

# A gap is large if one target in twenty lies this many spacings from any observation.
_LARGE_GAP = 4
_SCALES_OF_SMALL_GAPS = 2
_SCALES_OF_LARGE_GAPS = 5


def neighborhood(sample: WorkingSample, demand: Demand, *, is_whole: bool) -> Neighborhood | None:
    """Choose for the whole data, or for the sample. Ever sparser sets reach as far as gaps need."""
    count = int(sample.field.values.count(SITE).max())
    if is_whole:
        count = count * sample.sites // sample.field.locations.count
    if sample.field.values.sizes[STEP] > 1:
        count_in_any_step = max(count, sample.sites // 4)  # one that was not sampled may be fuller
    else:
        count_in_any_step = count
    if count_in_any_step <= _GLOBAL_UP_TO:
        return None
    spacing = typical_spacing(sample.observed_points)
    farthest = np.quantile(demand.distances, 0.95) if len(demand.distances) else 0.0
    has_large_gaps = farthest >= _LARGE_GAP * spacing > 0
    useful = _SCALES_OF_LARGE_GAPS if has_large_gaps else _SCALES_OF_SMALL_GAPS
    with_enough_sites = np.log(count / _PER_SCALE) / np.log(THINNING) + 1.5
    scales = int(min(useful, with_enough_sites))
    if scales <= 1:
        return Neighborhood(2 * _PER_SCALE)
    return Neighborhood(_PER_SCALE * scales, scales=scales)
