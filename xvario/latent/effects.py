"""The effects of covariates as `choose` fits them: linear, curved, and with their uncertainty.

The trend is φ(x)ᵀβ, for the columns φ of `basis`. The coefficients are known only as β + Lε, with
standard normal ε, so the trend errs by the columns φ(x)ᵀL. The posterior kriges those too, since
what the residuals nearby share of an error is corrected with them.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import xarray as xr

from xvario.inputs import units
from xvario.inputs.classes import ClassOffsets
from xvario.inputs.field import elementwise
from xvario.latent.basis import Bumps, ClassColumns, NumberColumn, novelty
from xvario.latent.slopes import Slopes, step_slope
from xvario.latent.terms import TermReader
from xvario.latent.trend import ERROR, FittedTrend, TrendErrors
from xvario.runtime.chunks import is_lazy
from xvario.runtime.types import Array

_ROWS_AT_ONCE = 4096  # whose columns stay in the cache
_CURVE_POINTS = 60
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Effects(Slopes):
    """These are `Slopes` with a curve beside them, that know their units and their uncertainty.

    `choose` makes them. `slopes` and `offsets` show the average effects; a slope is for one unit of
    its covariate after any root or log. A place that lacks some covariates gets their average
    effect, and a larger variance. One that lacks all of them gets no value.

    Parameters
    ----------
    numbers, classes, curve
        The columns, in this order.
    coefficients
        One for each column.
    directions
        Over (direction, column): independent errors of the coefficients.
    curve_spread
        The standard deviation of the curve, far from any observed covariates.
    importance
        For each covariate: the standard deviation of what it adds, in the units of the values
        after any transform.
    """

    numbers: Sequence[NumberColumn]
    classes: Sequence[ClassColumns]
    curve: Bumps | None
    coefficients: Sequence[float]
    directions: Sequence[Sequence[float]]
    curve_spread: float
    importance: Mapping[str, float] = field(default_factory=dict)

    def __repr__(self) -> str:
        ranked = sorted(self.importance.items(), key=lambda entry: -entry[1])
        leading = ", ".join(f"{name} ±{size:.3g}" for name, size in ranked[:5])
        others = f" and {len(ranked) - 5} more" if len(ranked) > 5 else ""
        return f"Effects({leading}{others}; {'curved' if self.curve else 'linear'})"

    def check_units(self, dataset: xr.Dataset, place: str) -> None:
        for number in self.numbers:
            if number.units is None or number.name not in dataset.variables:
                continue
            given = dataset.variables[number.name].attrs.get("units")
            if given and not units.same_value(number.units, str(given)):
                raise ValueError(
                    f"The effect of {number.name!r} was fitted in {number.units!r}, but in {place} "
                    f"it is in {given!r}. Convert it, or choose again."
                )

    def widened(self, factor: float) -> "Effects":
        """Scale the variance of all its errors."""
        directions = (np.array(self.directions) * factor**0.5).tolist()
        return replace(self, directions=directions, curve_spread=self.curve_spread * factor**0.5)

    def inputs(self, read: TermReader) -> list[xr.Variable]:
        """Read each covariate of numbers, and then the columns of each covariate of classes."""
        return read_inputs(self.numbers, self.classes, read)

    def fit(self, values: xr.Variable, read: TermReader, over: Sequence[Hashable]) -> FittedTrend:
        """Take the effects off, and adapt to each step the slopes that have an inertia."""
        inputs = self.inputs(read)
        residuals = values - elementwise(self.mean, *inputs)
        changes = []
        for name, inertia in self.inertia.items():
            column = self._powered_column(name, read)
            change = step_slope(residuals, column, over, inertia)
            residuals = residuals - change.slope * column
            count = residuals.count(over).clip(min=1)
            variance = ((residuals - residuals.sum(over) / count) ** 2).sum(over) / count
            changes.append(_StepChange(name, change.slope, (variance / change.weight) ** 0.5))
        return _FittedEffects(
            residuals=residuals,
            effects=self,
            changes=changes,
            read_at_data=read,
            inputs_at_data=inputs,
        )

    def _powered_column(self, name: str, read: TermReader) -> xr.Variable:
        """Read one covariate in the unit of its slope, less its centre. A gap is 0."""
        (number,) = (number for number in self.numbers if number.name == name)
        held = read("trend", name).clip(*self.within.get(name, (-np.inf, np.inf)))
        return (elementwise(number.powered, held) - number.centre).fillna(0.0)

    def mean(self, *inputs: Array) -> Array:
        """Evaluate the trend at plain arrays of the `inputs`."""
        coefficients = np.array(self.coefficients)
        return _by_rows(inputs, lambda rows: self._columns(rows) @ coefficients)

    def errors(self, *inputs: Array, chosen: Array) -> Array:
        """Evaluate the `chosen` error columns, along a last axis. A curve's novelty comes last."""
        directions = np.array(self.directions).T

        def evaluate(rows: Array) -> Array:
            columns = self._columns(rows)
            errors = columns @ directions
            if self.curve:
                bumps = columns[:, -len(self.curve.centres) :]
                errors = np.column_stack([errors, self.curve_spread * np.sqrt(novelty(bumps))])
            return errors[:, chosen]

        return _by_rows(inputs, evaluate)

    def unexplained(self, *inputs: Array) -> Array:
        """Give the variance of what is left out: covariates that are missing, unseen or held."""
        return np.nan_to_num(_by_rows(inputs, self._unexplained))

    def _unexplained(self, rows: Array) -> Array:
        variance = np.zeros(len(rows))
        for index, number in enumerate(self.numbers):
            values = rows[:, index]
            # The average that fills a gap also misses what a covariate adds from step to step.
            by_slope = abs(self.slopes[number.name]) * number.spread
            usual_effect = max(self.importance.get(number.name, 0.0), by_slope)
            variance += np.where(np.isnan(values), usual_effect**2, 0.0)
            if number.name in self.within:
                held = values.clip(*self._bounds[:, index])
                excess = np.nan_to_num(number.powered(values) - number.powered(held))
                variance += (self.slopes[number.name] * excess) ** 2
        first = len(self.numbers)
        for classes in self.classes:
            columns = np.nan_to_num(rows[:, first : first + len(classes.levels)])
            is_unknown = (np.abs(columns) < _ROUNDING).all(axis=1)
            variance += np.where(is_unknown, self.importance.get(classes.name, 0.0) ** 2, 0.0)
            first += len(classes.levels)
        return variance

    @cached_property
    def _bounds(self) -> Array:
        unbounded = (-np.inf, np.inf)
        return np.reshape([self.within.get(n.name, unbounded) for n in self.numbers], (-1, 2)).T

    def _columns(self, rows: Array) -> Array:
        """Turn inputs over (row, input) into the columns of the basis."""
        held = rows.copy()
        held[:, : len(self.numbers)] = rows[:, : len(self.numbers)].clip(*self._bounds)
        linear = linear_columns(self.numbers, held)
        lacks_all = np.isnan(linear).all(axis=1)
        columns = np.nan_to_num(linear)
        if self.curve:
            columns = np.hstack([columns, self.curve.columns(columns)])
        columns[lacks_all] = np.nan
        return columns

    def effect(self, name: str) -> xr.Dataset:
        """Trace the effect of one covariate, with all others at their average.

        Returns
        -------
        xarray.Dataset
            ``effect`` and its ``standard_error`` against the average, over the observed values or
            classes of the covariate. Both are in the units of the values after any transform.
        """
        average = [_inverse_power(number.centre, number.power) for number in self.numbers]
        average += [0.0] * sum(len(classes.levels) for classes in self.classes)
        first, block, labels = self._span_of(name)
        rows = np.tile(average, (len(block) + 1, 1))  # the last row stays the average
        rows[:-1, first : first + block.shape[1]] = block
        columns = self._columns(rows)
        contrasts = columns[:-1] - columns[-1]
        errors = np.linalg.norm(contrasts @ np.array(self.directions).T, axis=1)
        return xr.Dataset(
            {"effect": (name, contrasts @ self.coefficients), "standard_error": (name, errors)},
            {name: labels},
        )

    def _span_of(self, name: str) -> tuple[int, Array, xr.Variable]:
        """Find a covariate's first input, and its inputs over the observed span, with labels."""
        for index, number in enumerate(self.numbers):
            if number.name == name:
                values = np.linspace(number.least, number.most, _CURVE_POINTS)
                attrs = {"units": number.units} if number.units else {}
                return index, values[:, None], xr.Variable(name, values, attrs)
        first = len(self.numbers)
        for classes in self.classes:
            if classes.name == name:
                return first, classes.contrasts.T, xr.Variable(name, list(map(str, classes.levels)))
            first += len(classes.levels)
        raise ValueError(f"{name!r} is not among the covariates {self.names}.")


def read_inputs(
    numbers: Sequence[NumberColumn], classes: Sequence[ClassColumns], read: TermReader
) -> list[xr.Variable]:
    """Read each covariate of numbers as it is, and each of classes as its columns."""
    inputs = [read("covariates", number.name) for number in numbers]
    for covariate in classes:
        levels = tuple(covariate.levels)
        for contrast in covariate.contrasts.tolist():
            term = ClassOffsets(name=covariate.name, levels=levels, offsets=tuple(contrast))
            inputs.append(read("covariates", term))
    return inputs


def linear_columns(numbers: Sequence[NumberColumn], rows: Array) -> Array:
    """Standardise the numbers among inputs over (row, input). Gaps stay NaN."""
    columns = np.array(rows, dtype=np.float64)
    for index, number in enumerate(numbers):
        columns[:, index] = number.standardised(columns[:, index])
    return columns


def _inverse_power(value: float, power: float) -> float:
    return float(np.exp(value)) if power == 0 else value ** (1 / power)


def _by_rows(inputs: Sequence[Array], evaluate: Callable[[Array], Array]) -> Array:
    """Evaluate a function of (row, input) on broadcast inputs, a few rows at a time."""
    spread = np.broadcast_arrays(*inputs)
    parts = []
    for first in range(0, max(spread[0].size, 1), _ROWS_AT_ONCE):
        rows = np.column_stack([values.flat[first : first + _ROWS_AT_ONCE] for values in spread])
        parts.append(evaluate(rows))
    joined = np.concatenate(parts)
    return joined.reshape(spread[0].shape + joined.shape[1:])


class _StepChange(NamedTuple):
    """This is how much the slope of one covariate differs in each step, and how surely."""

    name: str
    slope: xr.Variable
    standard_error: xr.Variable


@dataclass(frozen=True, eq=False, kw_only=True)
class _FittedEffects(FittedTrend):
    effects: Effects
    changes: list[_StepChange]
    read_at_data: TermReader
    inputs_at_data: list[xr.Variable]

    def _inputs(self, read: TermReader) -> list[xr.Variable]:
        return self.inputs_at_data if read is self.read_at_data else self.effects.inputs(read)

    def at(self, read: TermReader) -> xr.Variable:
        trend = elementwise(self.effects.mean, *self._inputs(read))
        for change in self.changes:
            trend = trend + change.slope * self.effects._powered_column(change.name, read)
        return trend

    def errors(self, read: TermReader, most_at_once: int) -> list[TrendErrors]:
        effects = self.effects
        inputs = self._inputs(read)
        count = len(effects.directions) + (effects.curve is not None)
        batches = []
        for first in range(0, count, most_at_once):
            chosen = np.arange(first, min(first + most_at_once, count))
            columns = xr.apply_ufunc(
                effects.errors,
                *inputs,
                kwargs={"chosen": chosen},
                output_core_dims=[[ERROR]],
                dask="parallelized",
                keep_attrs=False,
                output_dtypes=[np.float64],
                dask_gufunc_kwargs={"output_sizes": {ERROR: len(chosen)}, "allow_rechunk": True},
            )
            batches.append(TrendErrors(columns, lasts=True))
        for change in self.changes:
            column = change.standard_error * effects._powered_column(change.name, read)
            batches.append(TrendErrors(column.set_dims((ERROR, *column.dims)), lasts=False))
        return batches

    def unexplained(self, read: TermReader) -> xr.Variable | None:
        effects = self.effects
        if len(effects.numbers) == 1 and not effects.classes and not effects.within:
            return None  # a place has its one covariate, or no value
        variance = elementwise(effects.unexplained, *self._inputs(read))
        return variance if is_lazy(variance) or variance.any() else None
