"""From the arguments of a kriging call to a job for the graph."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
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
from xvario.kriging import graph, matching, planning
from xvario.kriging.options import Neighborhood, as_block, as_neighborhood
from xvario.kriging.sources import Source
from xvario.kriging.support import displaced
from xvario.kriging.system import Status
from xvario.kriging.tasks import Recipe
from xvario.models.base import Model
from xvario.models.coregionalization import Coregionalization
from xvario.models.spacetime import SpaceTimeModel
from xvario.runtime.errors import listing, warn
from xvario.runtime.execution import ensure_fits
from xvario.runtime.graph import is_lazy
from xvario.runtime.types import Array
from xvario.transforms.apply import TransformLike, transformed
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
        if places is not None:
            fields = [matching.on_target_steps(field, places, model) for field in fields]
        if isinstance(model, SpaceTimeModel):
            fields = [matching.in_time_order(field) for field in fields]
        done = [transformed(field, for_variable(options.transform, field)) for field in fields]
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
        fitted = model.provenance and model.provenance.transform
        if fitted and transform is None:
            warn(
                f"The model was fitted to values transformed by {fitted}, but no transform is "
                "given."
            )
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

    def _columns(self, field: Field | None, argument: str, terms: Drift) -> list[xr.Variable]:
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
        columns = self._columns(field, "trend", self.trend)
        slopes = regression.fit_trend(values, columns, (*self.series_dims, *field.locations.dims))
        fitted = regression.trend(slopes, columns)
        return (
            values - fitted,
            lambda: (
                at_target() + regression.trend(slopes, self._columns(None, "trend", self.trend))
            ),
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

    def _source(self, index: int, values: xr.Variable, spread: float) -> Source:
        field = self.fields[index]
        drift = self._columns(field, "drift", self.drift)
        source = Source(
            field.locations,
            values if spread == 1 else values / spread,
            self.errors(index) / spread**2,
            drift,
        )
        if self.data_time is not None and self.series_dims:
            source = replace(source, time_dim=self.series_dims[0], times=self.data_time.values)
        elif self.data_time is not None:
            source = replace(source, own_time=self.data_time)
        if not field.is_lazy:
            source = replace(source, usable=field.values.notnull().any(field.kept))
        return replace(source, labels=self.labels[index]) if self.labels else source

    def predict(
        self,
        values: Sequence[xr.Variable],
        wanted: tuple[str, ...],
        combinations: Sequence[Sequence[int]],
    ) -> list[dict[str, xr.Variable]]:
        """Krige one array for each field. A combination is one field, or two for a covariance."""
        spreads, loadings = self._loadings(combinations)
        parts = [self.detrended(index, each) for index, each in enumerate(values)]
        sources = [self._source(index, part[0], spreads[index]) for index, part in enumerate(parts)]
        kept = {
            d: n for d, n in values[0].sizes.items() if d not in self.fields[0].values.dims
        } | self.kept
        reach, crop_radius, window = planning.choose_reach(
            self.neighborhood, sources, self.model, self.embedding, self.clock, self.notes
        )
        recipe = Recipe(
            self.model._with(dict.fromkeys(self.parameters, np.nan))._copy(diagnostics=None),
            self.embedding,
            reach,
            wanted,
            intercept=self.options.mean is None,
            min_count=self.neighborhood.min_count,
            only_mean=self.options.only_mean,
            leave_out=self.labels is not None,
            block=self.offsets,
            window=window,
            loadings=loadings,
        )
        if not self.lazy:
            size = 8.0 * len(wanted) * math.prod([*kept.values(), *self.places.values()])
            remedy = (
                "Chunk the data or the target, as in xv.grid(..., chunks=512), for a lazy result."
            )
            ensure_fits(size, "The result", remedy, copies=2, in_task=False)
        job = graph.Job(
            recipe,
            sources,
            self.parameters,
            self._inputs(),
            tuple(kept),
            tuple(self.places),
            self.chunks,
            crop_radius,
            self.lazy,
        )
        rows = [
            each[0] if len(each) == 1 else len(values) + number
            for number, each in enumerate(combinations)
        ]
        results = graph.run(job, [replace(recipe, combination=row) for row in rows])
        for result, (index, *others) in zip(results, combinations, strict=True):
            if others:
                continue
            for name, power in (("prediction", 1), ("variance", 2), ("lagrange", 2)):
                if name in result and spreads[index] != 1:
                    result[name] = result[name] * spreads[index] ** power
            if isinstance(offset := parts[index][1](), xr.Variable):
                _add_offset(result, offset)
        return results

    @property
    def spreads(self) -> Array:
        """Cokriging works on each variable over its standard deviation."""
        if not isinstance(self.model, Coregionalization):
            return np.ones(1)
        return np.sqrt([self.model.direct(field.name).sill or 1.0 for field in self.fields])

    def _loadings(self, combinations: Sequence[Sequence[int]]) -> tuple[Array, Array | None]:
        if not isinstance(self.model, Coregionalization):
            return self.spreads, None
        own = (
            np.eye(len(self.fields))[[self.model.index(field.name) for field in self.fields]]
            / self.spreads[:, None]
        )
        return self.spreads, np.vstack(
            [own, *(own[list(each)].sum(axis=0) for each in combinations)]
        )

    @cached_property
    def embedding(self) -> Any:
        return planning.embedding_of(self.fields, self.options.metric, self.model, self.clock)

    def _inputs(self) -> dict[str, xr.Variable]:
        inputs = {f"coordinate{index}": axis for index, axis in enumerate(self.coordinates)}
        if self.target_time is not None:
            inputs["time"] = self.target_time
        inputs |= {
            f"drift{i}": each for i, each in enumerate(self._columns(None, "drift", self.drift))
        }
        if self.labels is not None:
            field = self.fields[self.held_out]
            positions = np.arange(field.locations.count).reshape(
                tuple(field.locations.sizes.values())
            )
            steps = np.arange(self.places[self.series_dims[0]]) if self.series_dims else 0
            inputs["site"], inputs["step"] = (
                xr.Variable(field.locations.dims, positions),
                xr.Variable(self.series_dims, steps),
            )
            inputs["label"], inputs["mask"] = self.labels[self.held_out], field.values.notnull()
        elif (mask := self.target.mask) is not None:
            if foreign := set(mask.dims) - {*self.kept, *self.places}:
                raise ValueError(
                    f"The target's mask runs along {listing(foreign)}, but the result does not."
                )
            inputs["mask"] = mask
        return inputs

    def result_labels(self) -> dict[Hashable, xr.Variable]:
        labels = {**self._parameters[1], **self.fields[0].labels(tuple(self.kept))}
        return clean_labels(labels) | self.target.labels(tuple(self.places), self.chunks)


def for_variable(option: Any, field: Field) -> Any:
    """In cokriging an option may be a dictionary, with an entry for each variable."""
    return option.get(field.name) if isinstance(option, Mapping) else option


def _add_offset(result: dict[str, xr.Variable], offset: xr.Variable) -> None:
    dims = result["prediction"].dims
    unknown = offset.isnull() & result["prediction"].notnull()
    result["status"] = (
        result["status"].where(~unknown, np.uint8(Status.MISSING_TARGET_INPUT)).transpose(*dims)
    )
    result["prediction"] = (result["prediction"] + offset).transpose(*dims)
    if "variance" in result:
        result["variance"] = result["variance"].where(~unknown).transpose(*dims)
