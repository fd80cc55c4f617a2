"""A kriging problem: latent variables with a model that suits them. It is all but the targets."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr

from xvario.geometry.embedding import Embedding
from xvario.inputs import digests, metadata
from xvario.inputs.field import Data, Field, align
from xvario.inputs.target import Target, TargetLike
from xvario.inputs.zones import Zoning
from xvario.kriging.setup import consistency, matching, planning, sills
from xvario.kriging.setup.collocated import Collocated, as_collocated
from xvario.kriging.setup.options import KrigingOptions, Neighborhood, as_block, as_neighborhood
from xvario.kriging.setup.planning import SolverPlan
from xvario.kriging.setup.sills import Standardisation
from xvario.kriging.setup.timeline import Timeline
from xvario.latent.discretisation import support_of_data
from xvario.latent.options import for_variable
from xvario.latent.refusals import Feature
from xvario.latent.supports import Support
from xvario.latent.variable import LatentVariable, prepare
from xvario.models.base import Model
from xvario.models.coregionalization import Coregionalization
from xvario.models.spacetime import SpaceTimeModel
from xvario.models.steps import StepParameters
from xvario.runtime.errors import as_list, positive_number
from xvario.runtime.types import Attrs, Sizes
from xvario.transforms.apply import as_recorded, readable, transform_settings

CUSTOMARY_BLOCK_POINTS = 4  # along each side


@dataclass(frozen=True, eq=False, kw_only=True)
class KrigingProblem:
    """The first `predicted` of the `variables` are asked for.

    `kept` are the dimensions of the steps: each of their indices is kriged on its own, with its
    own values of the model's `parameters`. `settings` are recorded in the result.

    In cross-validation, `folds` label the observations of each variable, and none is kriged from
    those with its own label.
    """

    model: Model
    variables: Sequence[LatentVariable]
    standardisations: Sequence[Standardisation]
    predicted: int
    embedding: Embedding
    timeline: Timeline | None
    kept: Sizes
    parameters: StepParameters
    neighborhood: Neighborhood
    only_mean: bool
    collocated: Collocated | None
    settings: Attrs
    folds: Sequence[xr.Variable] | None = None

    @property
    def field(self) -> Field:
        """Give the first variable's field, whose labels and system those of the others follow."""
        return self.variables[0].field

    @property
    def support(self) -> Support:
        return self.variables[0].support

    @property
    def zoning(self) -> Zoning | None:
        return self.variables[0].zoning

    @property
    def series(self) -> Sizes:
        return self.timeline.series if self.timeline else {}

    @property
    def is_lazy(self) -> bool:
        return any(variable.is_lazy for variable in self.variables)

    @cached_property
    def plan(self) -> SolverPlan:
        return planning.plan_solver(
            self.neighborhood,
            self.variables,
            self.model,
            self.embedding,
            self.timeline,
            has_folds=self.folds is not None,
        )


def pose(
    data: Data,
    var: str | Sequence[str] | None,
    model: Model,
    target: TargetLike | None,
    options: KrigingOptions,
    uses: Collection[Feature] = (),
) -> tuple[KrigingProblem, Target | None]:
    """Return the problem, and the target in terms of the data's coordinates and labels.

    `uses` are the features of the call that its options do not show, such as its verb.
    """
    names = matching.variable_names(var, matching.check_model(model))
    options = replace(options, metric=matching.metric_for(model, options.metric))
    fields, places = _read(data, names, target, model, options)
    options = options.with_named_covariates(fields, places)
    fields, places = _on_shared_steps(fields, places, model, options)
    consistency.refuse_features(fields, places, model, options, uses)

    timeline = Timeline.of(fields[0], model) if isinstance(model, SpaceTimeModel) else None
    series = timeline.series if timeline else {}
    variables = prepare(
        fields,
        _with_recorded_transform(options, model, fields[0]),
        support=_support(fields[0], places, model, options),
        target=places,
        series=tuple(series),
    )
    consistency.check_together(variables, model, places, options)
    settings = _settings(variables, model, options)
    settings |= digests.of_inputs(options, fields[0], places, variables[0].zoning)

    first = variables[0].field
    space = first.locations.space
    across = (*first.locations.dims, *series, *(places.locations.dims if places else ()))
    is_flat = sills.flat_steps(model, space, set(first.dataset.dims) - set(across))
    if is_flat is not None:
        model = sills.with_unit_sill(model, is_flat)
    parameters = StepParameters.of(model, first.dataset, space, across)
    flat = None if is_flat is None else align(is_flat, first.dataset, "The model", across).variable
    data_steps = {dim: first.values.sizes[dim] for dim in first.kept if dim not in series}
    model_steps = {dim: size for dim, size in parameters.sizes.items() if dim not in data_steps}
    problem = KrigingProblem(
        model=model,
        variables=variables,
        standardisations=[
            _standardisation(variable, model, options, flat) for variable in variables
        ],
        predicted=len(names if var is None else set(as_list(var))),
        embedding=planning.embedding_of(first.locations, options.metric, timeline),
        timeline=timeline,
        kept=model_steps | data_steps,
        parameters=parameters,
        neighborhood=as_neighborhood(options.neighbors),
        only_mean=bool(options.only_mean),
        collocated=as_collocated(options.collocated),
        settings=settings,
    )
    return problem, places


def _read(
    data: Data,
    names: Sequence[str | None],
    target: TargetLike | None,
    model: Model,
    options: KrigingOptions,
) -> tuple[list[Field], Target | None]:
    """Read data and target in one coordinate system."""
    data, names = readable(data, names, options.transform)
    fields, places = matching.read_both(data, names, target, model, options.coords, options.metric)
    model._check_space(fields[0].locations.space)
    consistency.check_entries(options, fields)
    return fields, places


def _on_shared_steps(
    fields: list[Field], places: Target | None, model: Model, options: KrigingOptions
) -> tuple[list[Field], Target | None]:
    """Cut data and target to the steps that they share."""
    if places is not None:
        places = matching.on_data_step(places, fields[0], model, options.names)
        fields = [matching.on_target_steps(field, places, model) for field in fields]
    if isinstance(model, SpaceTimeModel):
        fields = [matching.in_time_order(field) for field in fields]
    return fields, places


def _with_recorded_transform(options: KrigingOptions, model: Model, field: Field) -> KrigingOptions:
    if model.provenance is None or isinstance(model, Coregionalization):
        return options
    given = for_variable(options.transform, field.name)
    return replace(options, transform=as_recorded(given, model.provenance.transform))


def _support(field: Field, target: Target | None, model: Model, options: KrigingOptions) -> Support:
    block = as_block(options.block)
    nodes_per_cell = (block.points or CUSTOMARY_BLOCK_POINTS) if block and block.is_cell else 1
    return support_of_data(field, options.support, model, target, nodes_per_cell)


def _standardisation(
    variable: LatentVariable, model: Model, options: KrigingOptions, is_flat: xr.Variable | None
) -> Standardisation:
    """Find a variable's unit and its sill in each step.

    In a step where the model `is_flat`, it has been given the sill 1, and the data give the factor.
    """
    unit = 1.0
    if isinstance(model, Coregionalization):
        unit = math.sqrt(model.direct(variable.name).sill or 1.0)
    over = (*variable.read_term.series, *variable.field.locations.dims)
    factor = None
    usual = for_variable(options.step_variance, variable.name)
    if usual is not None:
        usual = positive_number("step_variance", usual)
        factor = sills.variance_ratio(variable.residuals, over, usual)
    if is_flat is not None and not variable.observations.has_intervals:  # scores have the sill 1
        elsewhere = 1.0 if factor is None else factor
        factor = xr.where(is_flat, sills.own_variance(variable, over), elsewhere)
    return Standardisation(unit=unit, sill_factor=factor)


def _settings(variables: Sequence[LatentVariable], model: Model, options: KrigingOptions) -> Attrs:
    first = variables[0]
    neighborhood = as_neighborhood(options.neighbors)
    given_transform = None if isinstance(options.transform, Mapping) else options.transform
    return {
        "source_variable": [variable.name for variable in variables],
        "model": model.to_json(),
        **metadata.space_settings(first.field.locations.space),
        **transform_settings(first.read_term.field, first.transform, given_transform),
        "neighbors": neighborhood.setting,
        "mean": _brief(options.mean),
        "drift": first.mean.drift.description,
        **first.trend_settings,
        "error_variance": _brief(options.error_variance),
        "block": bool(options.block) if isinstance(options.block, np.bool_) else options.block,
        "step_variance": options.step_variance,
        "support": options.support,
        "limits": None if options.limits is None else str(options.limits),
        "collocated": as_collocated(options.collocated),
        "metric": _brief(options.metric),
        "only_mean": bool(options.only_mean) or None,
        "zones": first.zoning and first.zoning.dim,
    }


def _brief(option: object) -> object:
    """Stand in for a function by its name, and for an array by that word."""
    if hasattr(option, "__name__"):
        return option.__name__
    is_array = isinstance(option, np.ndarray | list | tuple) or hasattr(option, "dims")
    return "array" if is_array else option
