"""Space-time kriging of series, as spatial kriging of windows that slide over them.

Seen from its own time, each target time has the same sites: (station, offset). Target times are
then mere steps, and share their search, their covariances and, where the gaps repeat, their
weights.
"""

from collections.abc import Iterator

import numpy as np

from xvario.kriging.neighbors.time_window import TimeWindow
from xvario.kriging.solvers.system import Observations, group_rows
from xvario.runtime.types import Array

_VALUES_AT_ONCE = 8_000_000  # in the windows of one group

# Times are regular if all their windows together have at most this many times the offsets of the
# longest one. Otherwise common sites would be mostly gaps.
_MOST_GROWTH = 2


def slide(
    data: Observations, observed: Array, times: Array, window: TimeWindow, quantum: float
) -> Iterator[tuple[Array, Observations]]:
    """Yield groups of target `times`, with observations whose steps run over (step, target time).

    The sites of `data` run over (`observed` time, station). Offsets in time are rounded to
    multiples of `quantum`, so that equal ones compare equal.
    """
    first, last = window.indices(observed, times)
    stations = len(data.points) // len(observed)

    def offsets(target: int | np.integer) -> Array:
        return np.rint((observed[first[target] : last[target]] - times[target]) / quantum)

    def common_offsets(targets: Array) -> Array:
        return np.unique(np.concatenate([offsets(target) for target in targets]))

    reachable = np.flatnonzero(last > first)
    # A target's phase is its offset from the nearest observed time. Adding 0 turns -0 into 0.
    phases = np.array([min(offsets(target), key=abs) + 0.0 for target in reachable])
    for rows in group_rows(phases[:, None]):
        in_phase = reachable[rows]
        most_offsets = _MOST_GROWTH * (last - first)[in_phase].max()
        group_size = 1
        if len(common_offsets(in_phase)) <= most_offsets:
            values_per_time = most_offsets * max(stations, 1) * len(data.values)
            group_size = max(_VALUES_AT_ONCE // values_per_time, 1)
        for group in np.split(in_phase, range(group_size, len(in_phase), group_size)):
            common = common_offsets(group)
            source = np.full((len(group), len(common)), -1)
            for row, target in enumerate(group):
                columns = common.searchsorted(offsets(target))
                source[row, columns] = np.arange(first[target], last[target])
            yield group, _windowed(data, len(observed), source, common * quantum)


def _windowed(data: Observations, length: int, source: Array, offsets: Array) -> Observations:
    """Rearrange series of this `length` into windows, with sites over (offset, station).

    `source` (target time, offset) is the index of the observed time there, or -1.
    """
    steps = len(data.values)
    stations = len(data.points) // length

    def in_windows(array: Array, *, has_gaps: bool = False) -> Array:
        series = array.reshape(*array.shape[:-1], length, stations)
        if not has_gaps and len(series) == 1 and (series == series[..., :1, :]).all():
            return np.tile(series[..., 0, :], len(offsets))  # one row serves all steps and times
        windows = np.broadcast_to(series, (steps, *series.shape[1:]))[..., source, :]
        if has_gaps:
            windows = np.where(source[..., None] < 0, np.nan, windows)
        shape = (steps * len(source), *array.shape[1:-1], len(offsets) * stations)
        return np.moveaxis(windows, -3, 1).reshape(shape)

    places = np.tile(data.points[:stations, :-1], (len(offsets), 1))
    return Observations(
        points=np.column_stack([places, offsets.repeat(stations)]),
        values=in_windows(data.values, has_gaps=True),
        drift=in_windows(data.drift),
        errors=in_windows(data.errors),
    )
