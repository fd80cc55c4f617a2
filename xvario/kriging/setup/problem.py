"""The arguments of a kriging call, checked and aligned with each other."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from dataclasses import field as default
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xvario.geometry.metric import MetricLike
from xvario.inputs import regression
from xvario.inputs.coordinates import Names
from xvario.inputs.drift import Drift, DriftLike, at_coordinates
from xvario.inputs.field import Data, Field, resolve, select_labels
from xvario.inputs.metadata import clean_labels
from xvario.inputs.sampling import sample_at
from xvario.inputs.target import Target
from xvario.inputs.times import Clock, find_time
from xvario.kriging.setup import consistency, matching, planning
from xvario.kriging.setup.options import Neighborhood, as_block, as_neighborhood
from xvario.kriging.support import displaced
from xvario.models.base import Model
from xvario.models.coregionalization import Coregionalization
from xvario.models.spacetime import SpaceTimeModel
from xvario.runtime.chunks import is_lazy
from xvario.runtime.errors import listing
from xvario.runtime.types import Array
from xvario.transforms.apply import TransformLike, as_recorded, transformed
from xvario.transforms.normalizers import Indicator, Transform


@dataclass(frozen=True, eq=False)
class Options:
    """The arguments that `krige`, `cross_validate` and `simulate` share."""

    neighbors: int | Neighborhood | None = None
    mean: Any = None
    drift: DriftLike = None
    trend: DriftLike = None
    error_variance: Any = None
    block: Any = None
    transform: TransformLike = None
    coords: Names = None
    metric: MetricLike = None
    only_mean: bool = False

    @property
    def names(self) -> list[str]:
        """The words among the terms of the mean, which may name variables of the target."""
        given = [self.mean, self.drift, self.trend]
        terms = [t for each in given for t in (each if isinstance(each, list | tuple) else [each])]
        return [term for term in terms if isinstance(term, str)]


@dataclass(eq=False)
class Problem:
    """Observed `fields`, after their transform, with a target and a model that suit them.

    `members` is how many realisations should share a block. With `labels`, the target is the
    field at `held_out`, and no observation is kriged from those with its own label.
    """

    fields: list[Field]
    transforms: list[Transform | None]
    target: Target
    model: Model
    options: Options
    members: int = 1
    labels: list[xr.Variable] | None = None
    held_out: int = 0
    notes: dict[str, Any] = default(default_factory=dict)

    @classmethod
    def read(cls, data: Data, var: Any, model: Model, target: Any, options: Options) -> "Problem":
        """Without a `target`, the first variable's own locations are that."""
        names = matching.variable_names(var, matching.check_model(model))
        fields, places = matching.read_both(
            data, names, target, model, options.coords, options.metric
        )
        model._check_frame(fields[0].locations.frame)
        for argument in ("mean", "error_variance", "transform"):
            option = getattr(options, argument)
            consistency.check_entries(argument, option, fields, complete=argument == "mean")
        if places is not None:
            places = matching.on_data_step(places, fields[0], model, options.names)
            fields = [matching.on_target_steps(field, places, model) for field in fields]
        if isinstance(model, SpaceTimeModel):
            fields = [matching.in_time_order(field) for field in fields]
        recorded = model.provenance.transform if model.provenance and len(fields) == 1 else None
        done = [
            transformed(field, as_recorded(for_variable(options.transform, field), recorded))
            for field in fields
        ]
        places = places or Target(
            done[0][0].dataset.drop_vars("mask", errors="ignore"), fields[0].locations
        )
        problem = cls(
            [field for field, _ in done], [each for _, each in done], places, model, options
        )
        problem._check()
        return problem

    def _check(self) -> None:
        options, model, transform = self.options, self.model, self.transforms[0]
        if options.mean is not None or options.only_mean:
            model._require_sill(
                "Kriging with a known mean" if options.mean is not None else "Kriging the mean"
            )
        if as_block(options.block) and transform and not isinstance(transform, Indicator):
            raise ValueError(
                "A block average of transformed values cannot be transformed back. Use simulate "
                "on a finer grid and average its members, or krige the untransformed variable."
            )
        if len(self.fields) == 1 or not any(self.transforms):
            consistency.check_transform(model, transform)
        for field in self.fields:
            if not isinstance(model, SpaceTimeModel):
                consistency.check_single_time(field)
            for name in options.names:
                consistency.check_units(name, field, self.target)
        if len({frozenset(field.kept) for field in self.fields}) > 1:
            raise ValueError("In cokriging the variables must share their dimensions beside space.")

    @cached_property
    def clock(self) -> Clock | None:
        if not isinstance(self.model, SpaceTimeModel):
            return None
        field = self.fields[0]
        return Clock.of(field.dataset.variables[field.time]).in_unit(self.model.time_unit)

    def _time(self, dataset: xr.Dataset, name: str | None) -> xr.Variable | None:
        if self.clock is None:
            return None
        if name is None:
            raise ValueError(
                "A space-time model needs a target with times: xv.grid(..., time=...)."
            )
        return xr.Variable(dataset[name].dims, self.clock.read(dataset[name].values))

    @cached_property
    def data_time(self) -> xr.Variable | None:
        return self._time(self.fields[0].dataset, self.fields[0].time if self.clock else None)

    @cached_property
    def target_time(self) -> xr.Variable | None:
        if self.labels is not None:
            return self.data_time
        return self._time(
            self.target.dataset, find_time(self.target.dataset) if self.clock else None
        )

    @property
    def series_dims(self) -> tuple[Hashable, ...]:
        """The dimension of time, if a space-time model kriges series across it."""
        dims = () if self.data_time is None else self.data_time.dims
        return tuple(dim for dim in dims if dim not in self.fields[0].locations.dims)

    @cached_property
    def places(self) -> dict[Hashable, int]:
        time = {} if self.target_time is None else self.target_time.sizes
        space = self.target.locations.sizes
        if 0 in (*space.values(), *time.values()):
            raise ValueError("The target is empty.")
        return {**{dim: size for dim, size in time.items() if dim not in space}, **space}

    @cached_property
    def _parameters(self) -> tuple[dict[str, xr.Variable], dict[Hashable, xr.Variable]]:
        spanned = (*self.fields[0].locations.dims, *self.series_dims, *self.places)
        return matching.step_parameters(self.model, self.fields[0], spanned)

    @property
    def parameters(self) -> dict[str, xr.Variable]:
        return self._parameters[0]

    @cached_property
    def kept(self) -> dict[Hashable, int]:
        field = self.fields[0]
        own = {dim: field.values.sizes[dim] for dim in field.kept if dim not in self.series_dims}
        extra = {
            d: n for each in self.parameters.values() for d, n in each.sizes.items() if d not in own
        }
        return {**extra, **own}

    @cached_property
    def lazy(self) -> bool:
        given = [
            self.options.mean,
            self.options.error_variance,
            *(field.values for field in self.fields),
        ]
        names = [
            *self.drift.names,
            *self.trend.names,
            *(each for each in given if isinstance(each, str)),
        ]
        given += [self.fields[0].dataset.variables.get(name) for name in names]
        return is_lazy(*given) or self.target.is_lazy

    @cached_property
    def neighborhood(self) -> Neighborhood:
        return as_neighborhood(self.options.neighbors)

    @cached_property
    def chunks(self) -> dict[Hashable, tuple[int, ...]]:
        whole = self.labels is not None and self.neighborhood.is_global
        return planning.choose_chunks(
            self.fields[0], self.target, self.kept, self.places, self.members, whole
        )

    @cached_property
    def drift(self) -> Drift:
        return Drift.parse(self.options.drift, self.fields[0].locations)

    @cached_property
    def trend(self) -> Drift:
        return Drift.parse(self.options.trend, self.fields[0].locations, "trend")

    @cached_property
    def offsets(self) -> Array | None:
        return planning.offsets_of(as_block(self.options.block), self.target)

    @cached_property
    def coordinates(self) -> list[xr.Variable]:
        """The target's, in the data's system, and chunked if functions of them must stay lazy."""
        return self.target.coordinates(self.chunks if self.lazy else None)

    def over_blocks(self, evaluate: Callable[[Sequence[xr.Variable]], xr.Variable]) -> xr.Variable:
        """A function of the target's coordinates, averaged over each block if there are blocks."""
        if self.offsets is None:
            return evaluate(self.coordinates)
        frame = self.fields[0].locations.frame
        parts = [
            evaluate(displaced(frame, self.coordinates, self.offsets, i))
            for i in range(len(self.offsets))
        ]
        return sum(parts[1:], start=parts[0]) / len(parts)

    def _at_data(self, field: Field, argument: str, term: Any) -> xr.Variable:
        if callable(term):
            return at_coordinates(term, field.coordinates())
        if isinstance(term, str) and self.labels is None:
            own = field.dataset.variables.get(term)
            if term in self.target.dataset.variables and (
                own is None or not set(own.dims) <= set(field.values.dims)
            ):
                gridded = self._in_target(argument, term)
                for dim in set(self.series_dims).intersection(gridded.dims):
                    observed = select_labels(
                        self.target.dataset[term],
                        dim,
                        field.dataset.indexes[dim],
                        f"The target's {term!r}",
                    )
                    gridded = observed.variable.astype(np.float64)
                return sample_at(field.locations, self.target, gridded, term)
        return field.companion(argument, term)

    def _in_target(self, argument: str, term: Any) -> xr.Variable:
        if self.labels is not None:
            return self.fields[self.held_out].companion(argument, term)
        variable = resolve(argument, term, self.target.dataset, "the target")
        if foreign := set(variable.dims) - {*self.kept, *self.places}:
            raise ValueError(
                f"{argument} runs along {listing(foreign)}, but the result does not. Give a "
                "number, a function of the coordinates, or the name of a variable in both data "
                "and target."
            )
        return variable

    def _at_target(self, argument: str, term: Any) -> xr.Variable:
        if callable(term):
            return self.over_blocks(lambda axes: at_coordinates(term, axes))
        if isinstance(term, xr.DataArray) and set(term.dims) <= set(self.kept):
            return self.fields[0].companion(argument, term)
        return self._in_target(argument, term)

    def columns(self, field: Field | None, argument: str, terms: Drift) -> list[xr.Variable]:
        every = [*terms.functions, *terms.names]
        return [
            self._at_target(argument, t) if field is None else self._at_data(field, argument, t)
            for t in every
        ]

    def known_mean(self, index: int) -> tuple[Any, Callable[[], Any]]:
        """What ``mean=`` and a given ``trend=`` amount to at the data, and at the target."""
        field, trend = self.fields[index], self.options.trend
        known = [
            ("mean", for_variable(self.options.mean, field)),
            ("trend", trend if callable(trend) else None),
        ]
        known = [(argument, term) for argument, term in known if term is not None]
        at_data = sum(self._at_data(field, *each) for each in known)
        return at_data, lambda: sum(self._at_target(*each) for each in known)

    def detrended(self, index: int, values: xr.Variable) -> tuple[xr.Variable, Callable[[], Any]]:
        """The values that are kriged, and what to add to the result."""
        field = self.fields[index]
        at_data, at_target = self.known_mean(index)
        values = values if isinstance(at_data, int) else values - at_data
        if not self.trend or callable(self.options.trend):
            return values, at_target
        columns = self.columns(field, "trend", self.trend)
        slopes = regression.fit_trend(values, columns, (*self.series_dims, *field.locations.dims))
        return (
            regression.without_trend(values, columns, slopes),
            lambda: at_target() + regression.trend(slopes, self.columns(None, "trend", self.trend)),
        )

    def errors(self, index: int) -> xr.Variable:
        field = self.fields[index]
        given = for_variable(self.options.error_variance, field)
        errors = field.companion("error_variance", 0.0 if given is None else given)
        if not is_lazy(errors) and (errors < 0).any():
            raise ValueError(
                f"error_variance must not be negative, but it reaches {float(errors.min()):g}."
            )
        return errors

    @property
    def spreads(self) -> Array:
        """Cokriging works on each variable over its standard deviation."""
        if not isinstance(self.model, Coregionalization):
            return np.ones(1)
        return np.sqrt([self.model.direct(field.name).sill or 1.0 for field in self.fields])

    @cached_property
    def embedding(self) -> Any:
        return planning.embedding_of(self.fields, self.options.metric, self.model, self.clock)

    def result_labels(self) -> dict[Hashable, xr.Variable]:
        labels = {**self._parameters[1], **self.fields[0].labels(tuple(self.kept))}
        own = self.target.labels(tuple(self.places), self.chunks)
        # A list of points may have times of its own, which must not hide those of the steps.
        own = {
            f"target_{k}" if k in self.kept and k not in v.dims else k: v for k, v in own.items()
        }
        return clean_labels(labels) | own


def for_variable(option: Any, field: Field) -> Any:
    """In cokriging an option may be a dictionary, with an entry for each variable."""
    return option.get(field.name) if isinstance(option, Mapping) else option
