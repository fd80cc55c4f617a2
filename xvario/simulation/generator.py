"""One block of a random field: a pure function of the seed, the member and the position."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from xvario.geometry.separation import Ruler
from xvario.geometry.space import Space, as_rows
from xvario.models.base import Model
from xvario.models.coregionalization import Coregionalization
from xvario.models.fields import extremes, is_field, values_at_points
from xvario.models.parameter import Domain, Quantity, Role
from xvario.runtime import hashing
from xvario.runtime.task_settings import task_settings
from xvario.runtime.types import Array
from xvario.simulation import modes
from xvario.simulation.local import sum_local_waves
from xvario.simulation.modes import Dice, Noise, Waves
from xvario.simulation.synthesis import sum_waves

# Positions closer than this share of the model's length are one place, and share their nugget.
_RESOLUTION = 2.0**-26


@dataclass(frozen=True, eq=False, kw_only=True)
class FieldGenerator:
    """`model` holds NaN for the parameters in `varying`. A missing period is infinite.

    A component is a variable of a coregionalization, or an axis of an `incompressible` field.
    """

    model: Model
    space: Space
    seed: int
    modes: int
    varying: tuple[str, ...] = ()
    periods: tuple[float, ...] | None = None
    incompressible: bool = False

    @property
    def ruler(self) -> Ruler:
        return Ruler(space=self.space, origin=np.zeros(self.space.ndim))


def generate(generator: FieldGenerator, kept: int, *blocks: Array) -> Array:
    """`blocks` are member, step, component, the varying parameters, time and the coordinates.

    The first `kept` axes are those of realisations, and the rest are those of positions.
    """
    count = 3 + len(generator.varying)
    result = np.zeros(np.broadcast_shapes(*(block.shape for block in blocks)))
    time, *coordinates = (block.reshape(block.shape[kept:]) for block in blocks[count:])
    axes = [*generator.space.cartesian(coordinates), time]
    missing = np.isnan(sum(axes))
    axes = [np.nan_to_num(axis) for axis in axes]
    labels = [
        np.broadcast_to(block.reshape(block.shape[:kept]), result.shape[:kept])
        for block in blocks[:count]
    ]
    scrambles: dict[tuple[float, float], tuple[Array, Array]] = {}
    with task_settings():
        for index in np.ndindex(result.shape[:kept]):
            member, step, component, *values = (label[index].item() for label in labels)
            if np.isnan(values).any():
                result[index] = np.nan
                continue
            model = generator.model._at_step(dict(zip(generator.varying, values, strict=True)))
            lengths = _lengths(model)
            if lengths not in scrambles:
                scrambles[lengths] = _scrambled(axes, lengths, generator.periods)
            dice = Dice(hashing.mix(generator.seed, member, step), generator.modes)
            for weight, term in _weighted_terms(model, generator.space, component, dice):
                if isinstance(term, Waves) and weight and term.amplitude.any():
                    result[index] += weight * _waves(
                        generator, term, component, axes, scrambles[lengths]
                    )
                elif isinstance(term, Noise) and weight and extremes(term.variance)[1]:
                    keys = (
                        key for key, on in zip(scrambles[lengths], term[1:3], strict=True) if on
                    )
                    variance = _at_places(generator, term.variance, axes)
                    result[index] += weight * variance**0.5 * hashing.normal(term.key, *keys)
    return np.where(missing, np.nan, result) if missing.any() else result


def _at_places(generator: FieldGenerator, value: Quantity, axes: list[Array]) -> Quantity:
    if not is_field(value):
        return value
    (found,) = values_at_points([value], generator.ruler, as_rows(axes[:-1]))
    return found.reshape(np.broadcast(*axes[:-1]).shape)


def _weighted_terms(
    model: Model, space: Space, component: int, dice: Dice
) -> Iterator[tuple[float, Waves | Noise]]:
    if not isinstance(model, Coregionalization):
        yield from ((1.0, term) for term in modes.terms(model, space, dice))
        return
    for rho, sills in model.terms:
        spread = np.sqrt(np.diag(sills))
        levels, axes = np.linalg.eigh(sills / np.outer(*[np.where(spread > 0, spread, 1.0)] * 2))
        for weight in (
            spread[component] * (axes * np.sqrt(np.maximum(levels, 0)) @ axes.T)[component]
        ):
            yield from ((weight, term) for term in modes.terms(rho, space, dice))


def _lengths(model: Model) -> tuple[float, float]:
    """A typical distance and duration, rounded to powers of two."""
    parts = [rho for rho, _ in model.terms] if isinstance(model, Coregionalization) else [model]
    lengths: dict[bool, list[float]] = {False: [], True: []}
    for part in parts:
        for each in part._records():
            if each.role is Role.SCALE:
                lengths[each.domain is Domain.TIME].append(extremes(part._value(each))[0])
    space, time = (2.0 ** round(math.log2(min(each or [1.0]))) for each in lengths.values())
    return space, time


def _scrambled(
    axes: Sequence[Array], lengths: tuple[float, float], periods: Sequence[float] | None
) -> tuple[Array, Array]:
    """A hash of each place, and one of each time."""
    quanta = [lengths[0] * _RESOLUTION] * (len(axes) - 1) + [lengths[1] * _RESOLUTION]
    cells = []
    for axis, quantum, period in zip(
        axes, quanta, [*(periods or [np.inf] * (len(axes) - 1)), np.inf], strict=True
    ):
        folded = (
            axis if period == np.inf else axis - period * np.floor((axis + quantum / 2) / period)
        )
        cells.append((np.rint(folded / quantum) + 0.0).view(np.uint64))
    return hashing.mix(*cells[:-1]), hashing.mix(cells[-1])


def _waves(
    generator: FieldGenerator,
    term: Waves,
    component: int,
    axes: list[Array],
    scrambled: tuple[Array, Array],
) -> Array:
    frequency, amplitude, ndim = term.frequency.copy(), term.amplitude, generator.space.ndim
    for axis, period in enumerate(generator.periods or ()):
        if period < np.inf:
            frequency[axis] = np.rint(frequency[axis] * period) / period
    if generator.incompressible:  # Kraichnan's projector leaves no flow along a wave's own vector
        squared = np.maximum((frequency[:ndim] ** 2).sum(axis=0), np.finfo(float).tiny)
        amplitude = amplitude * ((component == 0) - frequency[0] * frequency[component] / squared)
    used = np.flatnonzero(frequency.any(axis=1)) if frequency.any() else np.zeros(1, int)
    if term.modulation:
        used = np.r_[:ndim, used[used >= ndim]]
    columns = [
        axes[i] if i < len(axes) else hashing.uniform(scrambled[i - len(axes)]) for i in used
    ]
    if term.modulation:
        rest = frequency[used[ndim:]], term.phase, amplitude
        total = sum_local_waves(term.modulation, generator.ruler, as_rows(columns), *rest)
        return total.reshape(np.broadcast(*columns).shape)
    return sum_waves(columns, frequency[used], term.phase, amplitude)
