"""Sums of waves at many places: Σₖ aₖ cos 2π(fₖ · s + φₖ).

Scattered places cost one cosine for each place and wave. On a grid the angle is a sum a + b, where
a depends on the row alone and b on the column alone. In cycles,

    cos(a + b) = cos a cos b + cos(a + ¼) cos(b - ¼),

so the field is the matrix product of a table for the rows and a table for the columns.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from xvario.geometry.space import as_rows
from xvario.runtime.compiled import helper, kernel
from xvario.runtime.lanes import WIDTH, Lanes, fma, load, padded, rint, splat, store
from xvario.runtime.types import Array

# The most places in the left and the right table of one matrix product. They bound its memory.
_LEFT_AT_ONCE = 512
_RIGHT_AT_ONCE = 2048

# The tables hold each wave twice, and must then be multiplied. So they pay only if the grid has
# over this many times as many places as they have.
_LEAST_SAVING = 3

# The Taylor coefficients of sin(2πx) / x in powers of x². Ten reach round-off for |x| ≤ ¼.
_SINE_TERMS = 10
_SINE_SERIES = tuple(
    (-1) ** n * (2 * math.pi) ** (2 * n + 1) / math.factorial(2 * n + 1) for n in range(_SINE_TERMS)
)


def sum_waves(columns: Sequence[Array], frequency: Array, phase: Array, amplitude: Array) -> Array:
    """Add up the waves at the places whose coordinates, `columns`, broadcast against each other.

    `frequency` is over (column, wave), and `phase` and `amplitude` are over (wave,).
    """
    shape = np.broadcast_shapes(*(column.shape for column in columns))
    frequency, phase, amplitude = _pad_to_whole_vectors(frequency, phase, amplitude)
    split = _best_split(columns, shape)
    if split is None:
        totals = np.empty((math.prod(shape), 1))
        _cosines(as_rows(columns), frequency, phase, amplitude, np.empty(WIDTH), totals)
    else:
        totals = _sum_on_grid(columns, split, frequency, phase, amplitude)
    return totals.reshape(shape)


def _best_split(columns: Sequence[Array], shape: tuple[int, ...]) -> int | None:
    """Find the axis at which to cut `shape` so that the two tables are smallest.

    Each column must vary only before the cut, or only from it on. Return None if there is no such
    cut, or if none saves enough.
    """

    def places_in_tables(split: int) -> int:
        return math.prod(shape[:split]) + math.prod(shape[split:])

    def varies_on_one_side(column: Array, split: int) -> bool:
        return math.prod(column.shape[:split]) == 1 or math.prod(column.shape[split:]) == 1

    splits = [
        split
        for split in range(1, len(shape))
        if all(varies_on_one_side(column, split) for column in columns)
        and _LEAST_SAVING * places_in_tables(split) < math.prod(shape)
    ]
    return min(splits, key=places_in_tables, default=None)


def _sum_on_grid(
    columns: Sequence[Array], split: int, frequency: Array, phase: Array, amplitude: Array
) -> Array:
    """Add up the waves as a product of two tables, by the identity at the top of this module.

    The left table runs over the axes before `split`, and the right one over the others. The result
    is over (left place, right place).
    """
    is_left = np.array([math.prod(column.shape[split:]) == 1 for column in columns])
    left_places = as_rows(list(itertools.compress(columns, is_left)))
    right_places = as_rows(list(itertools.compress(columns, ~is_left)))

    # Each wave appears twice: as it is, and shifted by a quarter of a cycle.
    shift = np.repeat([0.0, 0.25], len(phase))
    frequency = np.tile(frequency, 2)
    left_waves = (frequency[is_left], np.tile(phase, 2) + shift, np.ones(len(shift)))
    right_waves = (frequency[~is_left], -shift, np.tile(amplitude, 2))

    totals = np.empty((len(left_places), len(right_places)))
    for right_start in range(0, len(right_places), _RIGHT_AT_ONCE):
        right = slice(right_start, right_start + _RIGHT_AT_ONCE)
        right_table = _padded_wave_table(right_places[right], *right_waves)
        for left_start in range(0, len(left_places), _LEFT_AT_ONCE):
            left = slice(left_start, left_start + _LEFT_AT_ONCE)
            left_table = _padded_wave_table(left_places[left], *left_waves)
            totals[left, right] = left_table @ right_table.T
    return totals


def wave_table(points: Array, frequency: Array, phase: Array, amplitude: Array) -> Array:
    """Evaluate each wave at each of `points` (point, column), giving (point, wave)."""
    table = _padded_wave_table(points, *_pad_to_whole_vectors(frequency, phase, amplitude))
    return table[:, : len(phase)]


def _pad_to_whole_vectors(
    frequency: Array, phase: Array, amplitude: Array
) -> tuple[Array, Array, Array]:
    """Append waves of amplitude zero until their number is a multiple of the vector width."""
    missing = padded(len(phase)) - len(phase)
    if not missing:
        return frequency, phase, amplitude
    padding = (0, missing)
    return np.pad(frequency, ((0, 0), padding)), np.pad(phase, padding), np.pad(amplitude, padding)


def _padded_wave_table(points: Array, frequency: Array, phase: Array, amplitude: Array) -> Array:
    """Evaluate waves whose number is a multiple of the vector width, giving (point, wave)."""
    table = np.empty((len(points), len(phase)))
    _cosines(points, frequency, phase, amplitude, np.empty(WIDTH), table)
    return table


@kernel
def _cosines(
    points: Array, frequency: Array, phase: Array, amplitude: Array, scratch: Array, out: Array
) -> None:
    """Write each wave at each point into `out` (point, wave), or their sum into `out` (point, 1).

    `points` are (point, column), `frequency` is (column, wave), `phase` and `amplitude` are
    (wave,), and `scratch` is (lane,). The number of waves is a multiple of `WIDTH`.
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
    """Compute cos(2π cycles) in each lane, as the sine of an angle within a quarter cycle of 0."""
    angle = 0.25 - abs(cycles - rint(cycles))
    square = angle * angle
    series = splat(_SINE_SERIES[_SINE_TERMS - 1])
    for power in range(_SINE_TERMS - 2, -1, -1):
        series = fma(series, square, _SINE_SERIES[power])
    return series * angle
