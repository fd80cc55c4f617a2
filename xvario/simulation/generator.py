"""One block of a random field: a pure function of the seed, the member and the position."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xvario.geometry.separation import Ruler
from xvario.geometry.space import Space, as_rows
from xvario.models.base import Model
from xvario.models.coregionalization import Coregionalization
from xvario.models.fields import extremes, is_field, values_at_points
from xvario.models.parameter import Domain, Role
from xvario.runtime import hashing
from xvario.runtime.memory import ensure_fits
from xvario.runtime.task_settings import task_settings
from xvario.runtime.types import Array
from xvario.simulation import modes
from xvario.simulation.frequencies import Dice
from xvario.simulation.local import sum_local_waves
from xvario.simulation.modes import Noise, Waves
from xvario.simulation.synthesis import sum_waves

# Positions closer than this share of the model's length are one place, and share their nugget.
_RESOLUTION = 2.0**-26


@dataclass(frozen=True, eq=False, kw_only=True)
class FieldGenerator:
    """Everything that a task needs to draw a field, but for the positions.

    `modes` is the number of waves for each structure. `varying` names the parameters that change
    from step to step; `model` holds NaN for those. `periods` has one period for each coordinate,
    which is infinite where the field does not repeat.
    """

    model: Model
    space: Space
    seed: int
    modes: int
    varying: tuple[str, ...] = ()
    periods: tuple[float, ...] | None = None
    incompressible: bool = False

    def __post_init__(self) -> None:
        # Drawing and summing the waves was measured to hold some 20 numbers for each.
        what = f"One number for each of modes={self.modes:,} waves"
        ensure_fits(8.0 * self.modes, what, "Use fewer modes.", copies=20, in_task=True)

    @property
    def ruler(self) -> Ruler:
        return Ruler(space=self.space, origin=np.zeros(self.space.ndim))


class _Hashes(NamedTuple):
    """An integer for each place and one for each time, from which white noise is drawn."""

    place: Array
    time: Array


def generate(generator: FieldGenerator, kept: int, *blocks: Array) -> Array:
    """Draw one block of the field.

    `blocks` broadcast against each other. In order, they hold the numbers of the member, the step
    and the component, then each varying parameter, the time, and each coordinate. Their first
    `kept` axes run over realisations, and the others over positions.

    A component is a variable of a coregionalization, or an axis of an incompressible flow. The
    result is NaN where a position or a parameter is.
    """
    field = np.zeros(np.broadcast_shapes(*(block.shape for block in blocks)))
    realisations = field.shape[:kept]
    label_count = len(("member", "step", "component", *generator.varying))
    labels = [
        np.broadcast_to(block.reshape(block.shape[:kept]), realisations)
        for block in blocks[:label_count]
    ]
    time, *coordinates = (block.reshape(block.shape[kept:]) for block in blocks[label_count:])
    axes = [*generator.space.cartesian(coordinates), time]
    is_missing = np.isnan(sum(axes))
    axes = [np.nan_to_num(axis) for axis in axes]

    hashes_by_lengths: dict[tuple[float, float], _Hashes] = {}
    with task_settings():
        for index in np.ndindex(realisations):
            member, step, component, *parameters = (label[index].item() for label in labels)
            if np.isnan(parameters).any():
                field[index] = np.nan
                continue
            model = generator.model._at_step(dict(zip(generator.varying, parameters, strict=True)))
            lengths = _shortest_lengths(model)
            if lengths not in hashes_by_lengths:
                hashes_by_lengths[lengths] = _hash_positions(axes, *lengths, generator.periods)
            hashes = hashes_by_lengths[lengths]
            dice = Dice(hashing.mix(generator.seed, member, step), generator.modes)
            for weight, term in _weighted_terms(model, generator.space, component, dice):
                if weight == 0:
                    continue
                if isinstance(term, Waves) and term.amplitude.any():
                    values = weight * _waves_at(generator, term, component, axes, hashes)
                elif isinstance(term, Noise) and extremes(term.variance)[1] != 0:
                    values = _noise_at(generator, term, weight, axes, hashes)
                else:
                    continue
                field[index] += values * term.carrier.at(axes[-1]) if term.carrier else values
    return np.where(is_missing, np.nan, field) if is_missing.any() else field


def _weighted_terms(
    model: Model, space: Space, component: int, dice: Dice
) -> Iterator[tuple[float, Waves | Noise]]:
    """Draw the independent terms of one component of the field, each with its weight.

    In a coregionalization, each structure has as many independent fields as there are variables.
    All variables share them, and mix them by their row of a square root of the matrix of sills.
    """
    if not isinstance(model, Coregionalization):
        for term in modes.terms(model, space, dice):
            yield 1.0, term
        return
    for structure, sills in model.terms:
        for weight in _square_root(np.array(sills))[component]:
            for term in modes.terms(structure, space, dice):
                yield weight, term


def _square_root(sills: Array) -> Array:
    """Find a matrix A with A Aᵀ = `sills`, also if that is singular.

    The root is taken of the correlations, so that variables in very different units lose no digits.
    """
    deviations = np.sqrt(np.diag(sills))
    divisors = np.where(deviations > 0, deviations, 1.0)
    eigenvalues, eigenvectors = np.linalg.eigh(sills / np.outer(divisors, divisors))
    root_of_correlations = eigenvectors * np.sqrt(np.maximum(eigenvalues, 0)) @ eigenvectors.T
    return deviations[:, None] * root_of_correlations


def _shortest_lengths(model: Model) -> tuple[float, float]:
    """Find the model's shortest scale in space and that in time, or 1 where it has none.

    They are rounded to powers of two, by which positions can be divided without round-off.
    """
    parts: list[Model] = [model]
    if isinstance(model, Coregionalization):
        parts = [structure for structure, _ in model.terms]
    distances = []
    durations = []
    for part in parts:
        for parameter in part._records():
            if parameter.role is not Role.SCALE:
                continue
            smallest, _ = extremes(part._value(parameter))
            if parameter.domain is Domain.TIME:
                durations.append(smallest)
            else:
                distances.append(smallest)
    distance = min(distances, default=1.0)
    duration = min(durations, default=1.0)
    return 2.0 ** round(math.log2(distance)), 2.0 ** round(math.log2(duration))


def _hash_positions(
    axes: Sequence[Array], distance: float, duration: float, periods: Sequence[float] | None
) -> _Hashes:
    """Hash each place and each time, after rounding to a tiny share of `distance` or `duration`.

    `axes` are those of space, and then time. Places a whole period apart get the same hash.
    """
    *spatial_axes, time = axes
    periods = periods or [np.inf] * len(spatial_axes)
    place_cells = [
        _cell_keys(axis, distance * _RESOLUTION, period)
        for axis, period in zip(spatial_axes, periods, strict=True)
    ]
    time_cells = _cell_keys(time, duration * _RESOLUTION, np.inf)
    return _Hashes(place=hashing.mix(*place_cells), time=hashing.mix(time_cells))


def _cell_keys(axis: Array, cell_size: float, period: float) -> Array:
    """Round coordinates to cells, within one period, and return an integer that names each cell."""
    if period < np.inf:
        axis = axis - period * np.floor((axis + cell_size / 2) / period)
    cells = np.rint(axis / cell_size) + 0.0  # adding zero turns -0.0 into 0.0, whose bits differ
    return cells.view(np.uint64)


def _noise_at(
    generator: FieldGenerator, noise: Noise, weight: float, axes: list[Array], hashes: _Hashes
) -> Array:
    """Evaluate `weight` times the white noise at the positions `axes`."""
    keys = [noise.key]
    if noise.in_space:
        keys.append(hashes.place)
    if noise.in_time:
        keys.append(hashes.time)
    variance = noise.variance
    if is_field(variance):
        spatial_axes = axes[:-1]
        (at_places,) = values_at_points([variance], generator.ruler, as_rows(spatial_axes))
        variance = at_places.reshape(np.broadcast(*spatial_axes).shape)
    return weight * variance**0.5 * hashing.normal(*keys)


def _waves_at(
    generator: FieldGenerator, waves: Waves, component: int, axes: list[Array], hashes: _Hashes
) -> Array:
    """Add up the waves at the positions `axes`, for one component of the field."""
    ndim = generator.space.ndim
    frequency = _with_whole_cycles(waves.frequency, generator.periods or ())
    amplitude = waves.amplitude
    if generator.incompressible:
        amplitude = amplitude * _kraichnan_projector(frequency[:ndim], component)

    def column(index: int) -> Array:
        """Return a coordinate or the time, or after those a scrambled place or time."""
        if index < len(axes):
            return axes[index]
        return hashing.uniform(hashes[index - len(axes)])

    # Columns along which no wave changes are left out, to save work.
    changing = np.flatnonzero(frequency.any(axis=1)).tolist()
    if waves.modulation is None:
        used = changing or [0]
        columns = [column(index) for index in used]
        return sum_waves(columns, frequency[used], waves.phase, amplitude)

    after_space = [index for index in changing if index >= ndim]
    columns = [column(index) for index in [*range(ndim), *after_space]]
    totals = sum_local_waves(
        waves.modulation,
        generator.ruler,
        as_rows(columns),
        frequency[after_space],
        waves.phase,
        amplitude,
    )
    return totals.reshape(np.broadcast(*columns).shape)


def _with_whole_cycles(frequency: Array, periods: Sequence[float]) -> Array:
    """Round frequencies (column, wave) so that each finite period holds whole cycles."""
    frequency = frequency.copy()
    for axis, period in enumerate(periods):
        if period < np.inf:
            frequency[axis] = np.rint(frequency[axis] * period) / period
    return frequency


def _kraichnan_projector(wave_vectors: Array, component: int) -> Array:
    """Compute one component of e₁ - k k₁ / (k · k), for each wave vector k in (axis, wave).

    A flow in that direction is at right angles to k, and so has no divergence (Kraichnan 1970).
    """
    first_unit_vector = 1.0 if component == 0 else 0.0
    squared_lengths = np.maximum((wave_vectors**2).sum(axis=0), np.finfo(float).tiny)
    return first_unit_vector - wave_vectors[0] * wave_vectors[component] / squared_lengths
