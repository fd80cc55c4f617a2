"""Adding up waves at many places."""

import math
from collections.abc import Sequence

import numpy as np

from xvario.geometry.space import as_rows
from xvario.runtime.compiled import helper, kernel
from xvario.runtime.lanes import WIDTH, Lanes, fma, load, padded, rint, splat, store
from xvario.runtime.types import Array

_ROWS_AT_ONCE = 512
_SINE_SERIES = tuple(
    (-1) ** n * (2 * math.pi) ** (2 * n + 1) / math.factorial(2 * n + 1) for n in range(10)
)


def sum_waves(columns: Sequence[Array], frequency: Array, phase: Array, amplitude: Array) -> Array:
    """The sum at positions whose `columns` broadcast against each other.

    Where the columns part into two sets along different axes, as on a grid, the cosine of a sum
    makes the whole one matrix product of two small tables.
    """
    shape = np.broadcast_shapes(*(column.shape for column in columns))
    spare = (0, padded(len(phase)) - len(phase))
    frequency, phase, amplitude = (
        np.pad(frequency, ((0, 0), spare)),
        np.pad(phase, spare),
        np.pad(amplitude, spare),
    )
    split = _best_split(columns, shape)
    if split is None:
        totals = np.empty((math.prod(shape), 1))
        _cosines(as_rows(columns), frequency, phase, amplitude, np.empty(WIDTH), totals)
        return totals.reshape(shape)
    leads = np.array([math.prod(column.shape[split:]) == 1 for column in columns])
    rows, others = (
        as_rows([c for c, on in zip(columns, side, strict=True) if on]) for side in (leads, ~leads)
    )
    frequency, amplitude = np.tile(frequency, 2), np.tile(amplitude, 2)
    quarter = np.repeat([0.0, 0.25], len(phase))  # cos(a + b) = cos a cos b + cos(a + ¼) cos(b - ¼)
    result = np.empty((len(rows), len(others)))
    for first in range(0, len(others), 4 * _ROWS_AT_ONCE):
        wide = slice(first, first + 4 * _ROWS_AT_ONCE)
        right = _table(others[wide], frequency[~leads], -quarter, amplitude)
        for start in range(0, len(rows), _ROWS_AT_ONCE):
            tall = slice(start, start + _ROWS_AT_ONCE)
            left = _table(
                rows[tall], frequency[leads], np.tile(phase, 2) + quarter, np.ones(len(quarter))
            )
            result[tall, wide] = left @ right.T
    return result.reshape(shape)


def _best_split(columns: Sequence[Array], shape: tuple[int, ...]) -> int | None:
    def table_rows(split: int) -> int:
        return math.prod(shape[:split]) + math.prod(shape[split:])

    possible = [
        split
        for split in range(1, len(shape))
        if all(1 in (math.prod(c.shape[:split]), math.prod(c.shape[split:])) for c in columns)
        and 3 * table_rows(split) < math.prod(shape)
    ]
    return min(possible, key=table_rows, default=None)


def wave_table(points: Array, frequency: Array, phase: Array, amplitude: Array) -> Array:
    """Each wave at each point."""
    spare = (0, padded(len(phase)) - len(phase))
    whole = np.pad(frequency, ((0, 0), spare)), np.pad(phase, spare), np.pad(amplitude, spare)
    return _table(points, *whole)[:, : len(phase)]


def _table(points: Array, frequency: Array, phase: Array, amplitude: Array) -> Array:
    table = np.empty((len(points), len(phase)))
    _cosines(points, frequency, phase, amplitude, np.empty(WIDTH), table)
    return table


@kernel
def _cosines(
    points: Array, frequency: Array, phase: Array, amplitude: Array, scratch: Array, out: Array
) -> None:
    """Writes `out` (point, wave) for `points` (point, column) and `frequency` (column, wave).

    If `out` has one column, it gets the sum of the waves. `scratch` is (lane,).
    """
    for point in range(len(points)):
        total = splat(0.0)
        for wave in range(0, len(phase), WIDTH):
            cycles = load(phase, (wave,))
            for column in range(len(frequency)):
                cycles = fma(load(frequency, (column, wave)), points[point, column], cycles)
            value = _cosine(cycles) * load(amplitude, (wave,))
            if out.shape[1] > 1:
                store(out, (point, wave), value)
            total += value
        if out.shape[1] == 1:
            store(scratch, (0,), total)
            out[point, 0] = 0.0
            for lane in range(WIDTH):
                out[point, 0] += scratch[lane]


@helper
def _cosine(cycles: Lanes) -> Lanes:
    angle = 0.25 - abs(cycles - rint(cycles))
    square, series = angle * angle, splat(_SINE_SERIES[9])
    for power in range(8, -1, -1):
        series = fma(series, square, _SINE_SERIES[power])
    return series * angle
