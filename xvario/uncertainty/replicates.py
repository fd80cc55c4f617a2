"""Bounds from replicates of the data. They are one more kept dimension, so pairs are found once."""

import math
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy
import xarray as xr

from xvario.fitting.fit import fit
from xvario.inputs.field import Field, chunked, elementwise
from xvario.inputs.times import Clock
from xvario.models.base import Model
from xvario.models.spacetime import SpaceTimeModel
from xvario.models.steps import StepParameters
from xvario.runtime import hashing
from xvario.runtime.chunks import fit_chunks, is_lazy
from xvario.runtime.errors import XvarioWarning, listing, warn, whole_number
from xvario.runtime.execution import compute
from xvario.runtime.types import Array
from xvario.simulation.generator import FieldGenerator
from xvario.simulation.graph import Ensemble
from xvario.simulation.unconditional import MODES
from xvario.variogram.estimators.means import MeanOfTerms
from xvario.variogram.estimators.statistic import Statistic
from xvario.variogram.paired_data import PairedData

Limits = tuple[xr.DataArray, xr.DataArray]

_REPLICATE = "replicate"
_VALUES_PER_BLOCK = 2_000_000


@dataclass(frozen=True, eq=False)
class Draws:
    paired: PairedData
    statistic: Statistic
    empirical: xr.Dataset
    level: float
    count: int
    seed: int

    @property
    def field(self) -> Field:
        return self.paired.fields[0]

    def chunks(self, values: xr.Variable) -> dict[Any, tuple[int, ...]]:
        """Replicates are made block by block even of data in memory, since there are so many."""
        wanted = [max(values.chunksizes.get(dim, [size])) for dim, size in values.sizes.items()]
        own = fit_chunks(values.shape, wanted, _VALUES_PER_BLOCK / 8)
        (along,) = fit_chunks(
            [self.count], [-(-self.count // 2)], _VALUES_PER_BLOCK / math.prod(map(max, own))
        )
        return {_REPLICATE: along, **dict(zip(values.dims, own, strict=True))}

    def measure(self, paired: PairedData, values: xr.Variable) -> xr.DataArray:
        found = paired.replicated(values).measure(self.statistic)["semivariance"]
        whole = found.copy(data=found.variable.chunk({_REPLICATE: -1}).data)
        return whole if self.field.is_lazy else compute("replicates", whole)


def _quantiles(replicates: xr.DataArray, level: float) -> Limits:
    lower, upper = (
        replicates.quantile(0.5 + side * level / 2, _REPLICATE, skipna=False).drop_vars("quantile")
        for side in (-1, 1)
    )
    return lower, upper


def monte_carlo(draws: Draws, errors: dict[str, Any], correct: bool) -> Limits:
    given = [(name, value) for name, value in errors.items() if value is not None]
    if len(given) != 1:
        raise ValueError(f"method='monte_carlo' needs exactly one of {listing(errors)}.")
    (kind, value), field = given[0], draws.field
    size = field.companion(kind, value)
    if (
        not is_lazy(size)
        and (~(size >= 0) & field.values.notnull() if not field.is_lazy else size < 0).any()
    ):
        raise ValueError(f"{kind} must be zero or positive wherever there is a value.")
    if kind == "standard_error":
        size = size * field.values.count(field.locations.dims) ** 0.5
    chunks = draws.chunks(field.values)
    sizes = {
        _REPLICATE: draws.count,
        **{dim: field.values.sizes[dim] for dim in (*field.kept, *field.locations.dims)},
    }
    keys = [chunked(xr.Variable(dim, np.arange(n)), chunks) for dim, n in sizes.items()]
    noise = elementwise(_noise, *keys, seed=draws.seed, is_uniform=kind == "error_bounds")
    found = draws.measure(draws.paired, noise * size + field.values)
    return _quantiles(
        found - found.mean(_REPLICATE, skipna=False) + draws.empirical["semivariance"]
        if correct
        else found,
        draws.level,
    )


def _noise(*keys: Array, seed: int, is_uniform: bool) -> Array:
    return 2 * hashing.uniform(seed, *keys) - 1 if is_uniform else hashing.normal(seed, *keys)


def simulation(draws: Draws, model: Model | str | None) -> Limits:
    """The ratio of the estimate to the truth is taken to vary as it does in simulations."""
    paired, field = draws.paired, draws.paired.normalized(draws.field)
    if paired.classes.metric:
        raise ValueError("method='simulation' needs the default metric.")
    if not isinstance(model, Model):
        with warnings.catch_warnings():  # an unresolved range matters little here
            warnings.simplefilter("ignore", XvarioWarning)
            apart = (
                draws.empirical.attrs["geometry"] == "geographic"
                and "azimuth" in draws.empirical.dims
            )
            model = fit(
                draws.empirical.mean("azimuth", keep_attrs=True) if apart else draws.empirical,
                model,
            )
    assert isinstance(model, Model)
    model._require_sill("method='simulation'")
    model._check_space(field.locations.space)
    time, places, dims = None, field.locations.dims, paired.layout.dims
    if isinstance(model, SpaceTimeModel):
        stamps = field.dataset.variables[field.time]
        time = xr.Variable(
            stamps.dims, Clock.of(stamps).in_unit(model.time_unit).read(stamps.values)
        )
        places = tuple(dict.fromkeys((*stamps.dims, *places)))
    elif field.time and {*field.dataset.variables[field.time].dims} & {*dims.pooled, *dims.steps}:
        warn(
            "method='simulation' draws time steps independently, so its bounds are too narrow if "
            "the series are autocorrelated. Use method='bootstrap', or a space-time model."
        )
    steps = {
        _REPLICATE: draws.count,
        **{dim: n for dim, n in field.values.sizes.items() if dim not in places},
    }
    generator = FieldGenerator(
        model=model, space=field.locations.space, seed=draws.seed, modes=MODES
    )
    parameters = StepParameters.of(model, field.dataset)
    ensemble = Ensemble(
        generator=generator, members=None, steps=steps, parameters=parameters, lazy=True
    )
    values = ensemble.draw(
        field.locations.coordinates, time, xr.Variable((), 0), places, draws.chunks(field.values)
    )
    found = draws.measure(replace(paired, transforms={}), values.where(field.values.notnull()))
    mean = found.mean(_REPLICATE, skipna=False)
    low, high = _quantiles(found / mean.where(mean > 0), draws.level)
    return draws.empirical["semivariance"] / high, draws.empirical["semivariance"] / low


def bootstrap(draws: Draws, block_length: int | None) -> Limits:
    """A circular block bootstrap, widened by Student's t for the small number of blocks."""
    paired, field, dims = draws.paired, draws.field, draws.paired.layout.dims
    if not dims.pooled or dims.steps:
        raise ValueError("method='bootstrap' resamples series: it needs pool=, and no time_lags.")
    time = field.dataset.variables[field.time].dims if field.time else ()
    dim = next((each for each in dims.pooled if each in time), dims.pooled[0])
    steps = field.values.sizes[dim]
    length = whole_number(
        "block_length", round(steps**0.5) if block_length is None else block_length
    )
    if steps < 3 * length:
        raise ValueError(
            f"{steps} steps make too few blocks of block_length={length}. Three are needed."
        )
    order = np.argsort(field.dataset[field.time].values) if dim in time else np.arange(steps)
    starts = (
        hashing.uniform(draws.seed, np.arange(draws.count)[:, None], np.arange(-(-steps // length)))
        * steps
    )
    picks = order[
        (starts.astype(int)[..., None] + np.arange(length)).reshape(draws.count, -1)[:, :steps]
        % steps
    ]
    blocks = steps / length
    widened = scipy.special.stdtrit(blocks - 1, 0.5 + draws.level / 2) * np.sqrt(
        blocks / (blocks - 1)
    )
    level = 2 * scipy.special.ndtr(widened) - 1
    statistic = draws.statistic
    if not isinstance(statistic, MeanOfTerms):
        values = chunked(
            paired.refined(field).values, {**draws.chunks(field.values), dim: (steps,)}
        )
        copies = xr.Variable.concat([values[{dim: each}] for each in picks], _REPLICATE)
        return _quantiles(
            draws.measure(replace(paired, transforms={}, drift=type(paired.drift)()), copies), level
        )
    # Sums over pairs add up, so each step is measured once and only the sums are resampled.
    apart = replace(
        dims, groups=(*dims.groups, dim), pooled=tuple(each for each in dims.pooled if each != dim)
    )
    each_step = replace(paired, layout=replace(paired.layout, dims=apart)).measure(
        MeanOfTerms("term", _mean_term, term=statistic.term)
    )
    uses = xr.DataArray(
        [np.bincount(each, minlength=steps) for each in picks], dims=(_REPLICATE, dim)
    ).astype(float)
    pairs = xr.dot(uses, each_step["pairs"], dim=[dim])
    totals = xr.dot(uses, (each_step["semivariance"] * each_step["pairs"]).fillna(0.0), dim=[dim])
    pairs = pairs.where(pairs > 0)
    return _quantiles(statistic.formula(totals / pairs, pairs), level)  # type: ignore[arg-type]


def _mean_term(mean: Array, count: Array) -> Array:
    return mean
