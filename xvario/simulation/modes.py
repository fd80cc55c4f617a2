"""A model as a sum of random waves (the randomization method), and of white noise.

    Z(s) = Σₖ √(2 vₖ) cos(2π (fₖ · s + φₖ))

has the model's covariance if the frequencies f are drawn from its spectrum and the phases φ are
uniform (Müller et al. 2022). The spectrum is cut into strata, with one wave in each, and vₖ is the
variance of stratum k.

Waves run over the columns (*space, time, scrambled place, scrambled time). A scrambled column is
a hash, so waves along it are uncorrelated from place to place: that is how a nugget enters a
product.
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import scipy

from xvario.geometry.space import Space
from xvario.models import spacetime, spectrum
from xvario.models.base import Model
from xvario.models.families import positive_stable
from xvario.models.family import CovarianceModel
from xvario.models.nonstationary import is_local
from xvario.models.parameter import Quantity
from xvario.models.spatial import SpatialModel
from xvario.runtime import hashing
from xvario.runtime.types import Array, Foreign
from xvario.simulation.local import Modulation, draw_modulation

TIME, SCRAMBLED_PLACE, SCRAMBLED_TIME = -3, -2, -1

_LOGITS = np.linspace(-16, 16, 1601)
_FAINTEST_TAIL = 1e-4
_SHARE_IN_TAIL = 0.6
_SCRAMBLED_CYCLES = 2.0**22
_GNEITING_RATES = np.geomspace(1e-3, 30, 28)


class Waves(NamedTuple):
    """Σ amplitude cos 2π(frequency · position + phase)."""

    frequency: Array  # (column, wave), in cycles
    phase: Array
    amplitude: Array
    modulation: Modulation | None = None  # then it also sets the frequency in space


class Noise(NamedTuple):
    variance: Quantity
    in_space: bool
    in_time: bool
    key: Array


@dataclass
class Dice:
    """Fresh random numbers at each throw, fixed by `key` alone."""

    key: Array
    count: int
    throws: int = field(default=0, init=False)

    def next_key(self) -> Array:
        self.throws += 1
        return hashing.mix(self.key, self.throws)

    def uniform(self, rows: int) -> Array:
        return hashing.uniform(
            self.next_key() + np.arange(rows * self.count, dtype=np.uint64)
        ).reshape(rows, -1)


@functools.cache
def _strata(count: int) -> Array:
    """Tail probabilities that give each octave of a rough spectrum its share of the waves.

    With equally likely strata, a few strong waves would carry all the fine detail, as stripes.
    """
    tail = np.append(0.0, np.geomspace(1e-3 * _FAINTEST_TAIL, 1, 4000))
    octaves = np.log1p(tail / _FAINTEST_TAIL) / np.log1p(1 / _FAINTEST_TAIL)
    return np.interp(
        np.linspace(0, 1, count + 1), (1 - _SHARE_IN_TAIL) * tail + _SHARE_IN_TAIL * octaves, tail
    )


@functools.lru_cache(maxsize=256)
def _radial_table(family: Foreign, shape: tuple[tuple[str, float], ...], ndim: int) -> Array:
    wavenumbers = family(scale=1.0, **dict(shape))._wavenumber(scipy.special.expit(_LOGITS), ndim)
    return np.log(np.clip(wavenumbers, 1e-12, 1e8))


def _directions(dice: Dice, ndim: int) -> Array:
    """Unit vectors, each uniform, that cover the sphere evenly in any run of strata."""
    if ndim not in (2, 3):
        normals = scipy.special.ndtri(dice.uniform(ndim))
        return normals / np.linalg.norm(normals, axis=0)
    steps = [[0.618033988749895]] if ndim == 2 else [[0.754877666246693], [0.569840290998053]]
    turn, *height = (dice.uniform(ndim - 1)[:, :1] + np.arange(dice.count) * np.array(steps)) % 1
    level = np.sqrt(1 - height[0] ** 2) if height else 1.0
    angle = (2 if height else 1) * np.pi * turn  # a wave and its opposite are the same
    return np.array([level * np.cos(angle), level * np.sin(angle), *height])


def _frequencies(structure: CovarianceModel, axes: Array, tail: Array, dice: Dice) -> Array:
    """`axes` maps the columns to the coordinates in which the structure is isotropic."""
    shape = tuple((name, float(value)) for name, value in structure._shape.items())
    family: Foreign = type(structure)
    table = _radial_table(family, shape, len(axes))
    length = np.exp(np.interp(scipy.special.logit(tail), _LOGITS, table))
    return axes.T @ _directions(dice, len(axes)) * (length / (2 * np.pi * structure.scale))


def _stratified(dice: Dice) -> tuple[Array, Array]:
    edges = _strata(dice.count)
    return edges[:-1] + np.diff(edges) * dice.uniform(1)[0], np.diff(edges)


def _modulation(
    structure: object, role: str, space: Space, tail: Array, dice: Dice
) -> Modulation | None:
    if (
        not isinstance(structure, CovarianceModel)
        or role != "space"
        or not is_local(structure, space.radius > 0)
    ):
        return None
    wait, picks = dice.uniform(2)
    normals = scipy.special.ndtri(dice.uniform(space.ndim))
    return draw_modulation(
        structure, structure._gaussian_rates(np.array([tail, wait])), normals, picks
    )


def _waves(
    frequency: Array, variances: Array, dice: Dice, modulation: Modulation | None = None
) -> Waves:
    """Only the phases are random: random amplitudes would add noise to each field's variogram."""
    return Waves(frequency, dice.uniform(1)[0], np.sqrt(2 * variances), modulation)


def _axes(structure: CovarianceModel, role: str, ndim: int, velocity: float) -> Array:
    columns = np.eye(ndim + 3)
    space = columns[:ndim]
    if structure.anisotropy and role != "time":
        _, lengths, directions = np.linalg.svd(
            structure.anisotropy.as_matrix(ndim), full_matrices=False
        )
        space = (lengths[:, None] * directions)[lengths > 1e-12 * lengths[0]] @ space
    return {
        "space": space,
        "time": columns[[TIME]],
        "joint": np.vstack([space, velocity * columns[TIME]]),
    }[role]


def _single(
    model: SpatialModel, role: str, space: Space, dice: Dice, velocity: float = 0.0
) -> Iterator[Waves | Noise]:
    for structure in model.structures:
        assert isinstance(structure, CovarianceModel)
        tail, shares = _stratified(dice)
        if modulation := _modulation(structure, role, space, tail, dice):
            yield _waves(np.zeros((space.ndim + 3, dice.count)), shares, dice, modulation)
            continue
        frequency = _frequencies(
            structure, _axes(structure, role, space.ndim, velocity), tail, dice
        )
        yield _waves(frequency, structure.psill * shares, dice)
    yield Noise(model.nugget, role != "time", role != "space", dice.next_key())


def _product(
    model: spacetime.SpaceTimeModel, factor: float, space: Space, dice: Dice
) -> Iterator[Waves | Noise]:
    """The spectrum of a product is that of independent spatial and temporal frequencies."""

    ndim = space.ndim

    def part(structure: object, role: str, tail: Array) -> Array:
        if isinstance(structure, CovarianceModel):
            return _frequencies(structure, _axes(structure, role, ndim, 0.0), tail, dice)
        column = np.eye(ndim + 3)[:, [SCRAMBLED_PLACE if role == "space" else SCRAMBLED_TIME]]
        return column * _SCRAMBLED_CYCLES * dice.uniform(1)

    spatial, temporal = (
        [*((s, s.psill) for s in m.structures), (None, m.nugget)] for m in (model.space, model.time)
    )
    for first, first_sill in spatial:
        for second, second_sill in temporal:
            if first is None and second is None:
                yield Noise(factor * first_sill * second_sill, True, True, dice.next_key())
                continue
            tail, shares = _stratified(dice)
            shuffled = (dice.uniform(1)[0].argsort() + dice.uniform(1)[0]) / dice.count
            tails = (tail, shuffled) if first is not None else (shuffled, tail)
            modulation = _modulation(first, "space", space, tails[0], dice)
            in_space, sill = (
                (0.0, 1.0) if modulation else (part(first, "space", tails[0]), first_sill)
            )
            frequency = in_space + part(second, "time", tails[1])
            yield _waves(frequency, factor * sill * second_sill * shares, dice, modulation)


@functools.lru_cache(maxsize=16)
def _gneiting_tables(time_alpha: float, interaction: float, ndim: int) -> Array:
    def table(rate: float) -> Array:
        def rho(u: Array) -> Array:
            psi = 1 + u**time_alpha
            return psi ** (interaction * ndim / 2 - 1) * np.exp(-rate * (psi**interaction - 1))

        return np.log(spectrum.wavenumber(rho, scipy.special.expit(_LOGITS), 1))

    return np.array([table(rate) for rate in _GNEITING_RATES])


def _gneiting(model: spacetime.Gneiting, ndim: int, dice: Dice) -> Iterator[Waves | Noise]:
    """A mixture of Gaussian models in space; given a wave there, its frequency has a known law."""
    angle, wait, tail = dice.uniform(3)
    mixing = positive_stable(model.alpha / 2, angle, wait)
    normals = scipy.special.ndtri(dice.uniform(ndim))
    rates = np.log(_GNEITING_RATES)
    rows = np.interp(np.log((normals**2).sum(axis=0) / 2), rates, np.arange(len(rates)))
    columns = np.interp(scipy.special.logit(tail), _LOGITS, np.arange(len(_LOGITS)))
    tables = _gneiting_tables(model.time_alpha, model.interaction, ndim)
    frequency = np.zeros((ndim + 3, dice.count))
    frequency[:ndim] = normals * np.sqrt(2 * mixing) / model.scale
    frequency[TIME] = (
        np.exp(scipy.ndimage.map_coordinates(tables, [rows, columns], order=1)) / model.time_scale
    )
    yield _waves(frequency / (2 * np.pi), np.full(dice.count, model.psill / dice.count), dice)
    yield Noise(model.nugget, True, True, dice.next_key())


def terms(model: Model, space: Space, dice: Dice) -> Iterator[Waves | Noise]:
    """Independent parts whose covariances add up to the model's."""
    if isinstance(model, SpatialModel):
        yield from _single(model, "space", space, dice)
    elif isinstance(model, spacetime.Gneiting):
        yield from _gneiting(model, space.ndim, dice)
    elif isinstance(model, spacetime.Separable):
        yield from _product(model, 1.0, space, dice)
    else:
        for role, part in model._parts().items():
            assert isinstance(part, SpatialModel)
            yield from _single(part, role, space, dice, getattr(model, "velocity", 0.0))
        if isinstance(model, spacetime.ProductSum):
            yield from _product(model, model.k, space, dice)
