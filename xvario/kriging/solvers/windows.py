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

_VALUES_AT_ONCE = 8_000_000


def slide(
    data: Observations, observed: Array, times: Array, window: TimeWindow, quantum: float
) -> Iterator[tuple[Array, Observations]]:
    """Groups of target times, each with observations whose steps run over (step, target time)."""
    first, last = window.indices(observed, times)
    stations = len(data.points) // len(observed)

    def offsets(target: int | np.integer) -> Array:
        return np.rint((observed[first[target] : last[target]] - times[target]) / quantum)

    reachable = np.flatnonzero(last > first)
    phases = np.array([min(offsets(target), key=abs) + 0.0 for target in reachable])
    for alike in (reachable[group] for group in group_rows(phases[:, None])):
        longest = (last - first)[alike].max()
        is_regular = len(np.unique(np.concatenate([*map(offsets, alike)]))) <= 2 * longest
        size = (
            max(_VALUES_AT_ONCE // (2 * longest * max(stations, 1) * len(data.values)), 1)
            if is_regular
            else 1
        )
        for group in np.split(alike, range(size, len(alike), size)):
            common = np.unique(np.concatenate([*map(offsets, group)]))
            source = np.full((len(group), len(common)), -1)
            for row, target in enumerate(group):
                source[row, common.searchsorted(offsets(target))] = np.arange(
                    first[target], last[target]
                )
            yield group, _windowed(data, len(observed), source, common * quantum)


def _windowed(data: Observations, length: int, source: Array, offsets: Array) -> Observations:
    """`source` gives the observed time for each (target time, offset), or -1."""
    steps, stations = len(data.values), len(data.points) // length

    def spread(array: Array, absent: float | None = None) -> Array:
        table = array.reshape(*array.shape[:-1], length, stations)
        if absent is None and len(table) == 1 and (table == table[..., :1, :]).all():
            return np.tile(table[..., 0, :], len(offsets))
        taken = np.broadcast_to(table, (steps, *table.shape[1:]))[..., source, :]
        taken = taken if absent is None else np.where(source[..., None] < 0, absent, taken)
        return np.moveaxis(taken, -3, 1).reshape(
            steps * len(source), *array.shape[1:-1], len(offsets) * stations
        )

    places = np.tile(data.points[:stations, :-1], (len(offsets), 1))
    points = np.column_stack([places, offsets.repeat(stations)])
    values, drift, errors = spread(data.values, np.nan), spread(data.drift), spread(data.errors)
    return Observations(points=points, values=values, drift=drift, errors=errors)
