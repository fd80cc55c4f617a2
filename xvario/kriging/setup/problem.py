"""The arguments of a kriging call, checked and aligned: all but where to predict."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from xvario.geometry.embedding import Embedding
from xvario.geometry.footprints import GridCells, Outlines
from xvario.inputs import digests, metadata
from xvario.inputs.field import Data
from xvario.inputs.target import Target, TargetLike
from xvario.inputs.zones import Zoning
from xvario.kriging.setup import consistency, matching, planning
from xvario.kriging.setup.collocated import Collocated, as_collocated
from xvario.kriging.setup.observed import ObservedVariable, Timeline
from xvario.kriging.setup.options import KrigingOptions, Neighborhood, as_block, as_neighborhood
from xvario.kriging.setup.planning import SolverPlan
from xvario.kriging.setup.supports import observed_footprints
from xvario.models.base import Model
from xvario.models.spacetime import SpaceTimeModel
from xvario.models.steps import StepParameters
from xvario.runtime.errors import as_list, positive_number
from xvario.runtime.types import Attrs, Numeric, Sizes
from xvario.transforms.apply import readable, transform_settings


@dataclass(frozen=True, eq=False, kw_only=True)
class KrigingProblem:
    """Observed `variables` with a model that suits them. The first `predicted` are asked for.

    `kept` are the dimensions of the steps: each of their indices is kriged on its own, with its
    own values of the model's `parameters`. `settings` are recorded in the result.
    """

    model: Model
    variables: Sequence[ObservedVariable]
    predicted: int
    embedding: Embedding
    timeline: Timeline | None
    kept: Sizes
    parameters: StepParameters
    neighborhood: Neighborhood
    only_mean: bool
    zoning: Zoning | None
    footprints: GridCells | Outlines | None  # of the observations
    collocated: Collocated | None
    step_variance: float | None
    is_lazy: bool  # whether the user's data are; zones are split lazily in any case
    settings: Attrs
    only_weights: bool = False

    @property
    def series(self) -> Sizes:
        return self.timeline.series if self.timeline else {}

    @cached_property
    def plan(self) -> SolverPlan:
        plan = planning.plan_solver(
            self.neighborhood, self.variables, self.model, self.embedding, self.timeline
        )
        if plan.crop_radius is None or not isinstance(self.footprints, GridCells):
            return plan
        # Neighbours are sought about the centre of a target's cell.
        margin = self.embedding.space.sides([(0, side) for side in self.footprints.sides]).sum()
        return replace(plan, crop_radius=plan.crop_radius + margin)


def pose(
    data: Data,
    var: str | Sequence[str] | None,
    model: Model,
    target: TargetLike | None,
    options: KrigingOptions,
) -> tuple[KrigingProblem, Target | None]:
    """The problem, and the target in terms of the data's coordinates and labels."""
    names = matching.variable_names(var, matching.check_model(model))
    options = replace(options, metric=matching.metric_for(model, options.metric))
    data, names = readable(data, names, options.transform)
    fields, places = matching.read_both(data, names, target, model, options.coords, options.metric)
    model._check_space(fields[0].locations.space)
    consistency.check_entries(options, fields)
    if places is not None:
        places = matching.on_data_step(places, fields[0], model, options.names)
        fields = [matching.on_target_steps(field, places, model) for field in fields]
    timeline = None
    if isinstance(model, SpaceTimeModel):
        fields = [matching.in_time_order(field) for field in fields]
        timeline = Timeline.of(fields[0], model)
    variables = [
        ObservedVariable.of(field, model, options, fields[0].locations, places) for field in fields
    ]
    footprints = observed_footprints(
        fields[0], options.support, model, places, as_block(options.block)
    )
    consistency.check_together(variables, model, places, options)
    consistency.check_distributions(variables, model, options, footprints)
    is_lazy, zoning = (
        any(each.is_lazy for each in variables),
        Zoning.of(options.zones, fields[0], places),
    )
    variables = [each.in_zones(zoning, places) for each in variables] if zoning else variables
    first, series = variables[0].field, timeline.series if timeline else {}
    across = (*first.locations.dims, *series, *(places.locations.dims if places else ()))
    parameters = StepParameters.of(model, first.dataset, first.locations.space, across)
    own = {dim: first.values.sizes[dim] for dim in first.kept if dim not in series}
    problem = KrigingProblem(
        model=model,
        variables=variables,
        predicted=len(names if var is None else set(as_list(var))),
        embedding=planning.embedding_of(first.locations, options.metric, model, timeline),
        timeline=timeline,
        kept={dim: n for dim, n in parameters.sizes.items() if dim not in own} | own,
        parameters=parameters,
        neighborhood=as_neighborhood(options.neighbors),
        only_mean=options.only_mean,
        zoning=zoning,
        footprints=footprints,
        step_variance=None
        if options.step_variance is None
        else positive_number("step_variance", options.step_variance),
        collocated=as_collocated(options.collocated),
        is_lazy=is_lazy,
        settings=_settings(variables, model, options)
        | {"zones": zoning and zoning.dim}
        | digests.of_inputs(options, fields[0], places, zoning),
    )
    return problem, places


def _settings(
    variables: Sequence[ObservedVariable], model: Model, options: KrigingOptions
) -> Attrs:
    def brief(value: Numeric) -> object:
        return getattr(
            value, "__name__", "array" if np.ndim(value) or hasattr(value, "dims") else value
        )

    first, neighborhood = variables[0], as_neighborhood(options.neighbors)
    given = None if isinstance(options.transform, Mapping) else options.transform
    return {
        "source_variable": [each.field.name for each in variables],
        "model": model.to_json(),
        **metadata.space_settings(first.field.locations.space),
        **transform_settings(first.field, first.transform, given),
        "neighbors": None if neighborhood.is_global else neighborhood,
        "mean": brief(options.mean),
        "drift": first.mean.drift.description,
        "trend": first.mean.trend.description,
        "error_variance": brief(options.error_variance),
        "block": options.block,
        "step_variance": options.step_variance,
        "support": options.support,
        "limits": None if options.limits is None else str(options.limits),
        "collocated": as_collocated(options.collocated),
        "metric": brief(options.metric),
        "only_mean": options.only_mean or None,
    }
