"""Arguments that are each valid, but together would give a plausible wrong map."""

from collections.abc import Collection, Mapping, Sequence

from xvario.geometry.metric import is_builtin
from xvario.geometry.space import Space
from xvario.inputs import units
from xvario.inputs.field import Field
from xvario.inputs.geometries import anchor_names, shapes_at
from xvario.inputs.repeats import warn_of_merging
from xvario.inputs.target import Target
from xvario.inputs.zones import as_zones
from xvario.kriging.setup.options import KrigingOptions, as_block
from xvario.latent.learned import Learned
from xvario.latent.options import for_variable
from xvario.latent.refusals import Feature, refuse_pairs
from xvario.latent.trend import is_regression
from xvario.latent.variable import LatentVariable
from xvario.models.base import Model
from xvario.models.coregionalization import Coregionalization
from xvario.models.parameter import Role
from xvario.models.spacetime import SpaceTimeModel
from xvario.runtime.chunks import is_lazy
from xvario.runtime.errors import listing, plain, warn
from xvario.transforms.apply import as_transform
from xvario.transforms.base import Transform
from xvario.transforms.indicators import Indicator

# A value on a limit may be read back this share of the largest value beyond it.
_PACKING_ERROR = 1e-6


def check_entries(options: KrigingOptions, fields: Sequence[Field]) -> None:
    """Check that an option given per variable names the variables; a mean, all of them."""
    names = {field.name for field in fields}
    if fields[0].name in options.names:
        raise ValueError(
            f"{fields[0].name!r} cannot be its own mean, drift, trend or collocated variable. If "
            "the target's variable of that name is meant, rename it there."
        )
    for argument in ("mean", "error_variance", "transform", "step_variance"):
        entries = getattr(options, argument)
        if not isinstance(entries, Mapping):
            continue
        mismatch = (
            f"{argument} has entries for {listing(entries)}, but the variables are "
            f"{listing(sorted(names))}."
        )
        if argument == "mean" and any(entries.get(name) is None for name in names):
            raise ValueError(f"{mismatch} Give one for each.")
        if set(entries) - names:
            raise ValueError(mismatch)


def refuse_features(
    fields: Sequence[Field],
    target: Target | None,
    model: Model,
    options: KrigingOptions,
    uses: Collection[Feature],
) -> None:
    """Look up what a call uses in the table of refused pairs."""
    given = (as_transform(for_variable(options.transform, field.name)) for field in fields)
    transforms = [transform for transform in given if transform is not None]
    has_cells = options.support is not None and plain(str(options.support)) == "cell"
    has_shape_target = (
        target is not None and shapes_at(target.dataset, target.locations.space.names) is not None
    )
    block = as_block(options.block)
    is_used = {
        Feature.ANISOTROPY: bool(model._anisotropies()),
        Feature.AREAL_DATA: has_cells or any(map(_has_shapes, fields)),
        Feature.BLOCK_MEANS: block is not None,
        Feature.BLOCK_SIZE: block is not None and not block.is_cell,
        Feature.CELL_MEANS: has_cells,
        Feature.CENSORED: any(transform.gives_intervals for transform in transforms),
        Feature.COKRIGING: isinstance(model, Coregionalization),
        Feature.COLLOCATED: options.collocated is not None,
        Feature.FITTED_TREND: is_regression(options.trend),
        Feature.KNOWN_MEAN: options.mean is not None,
        Feature.LEARNED_TREND: isinstance(options.trend, Learned),
        Feature.LIMITS: options.limits is not None,
        Feature.METRIC: not is_builtin(options.metric),
        Feature.ONLY_MEAN: bool(options.only_mean),
        Feature.PROBABILITIES: any(transform.gives_probabilities for transform in transforms),
        Feature.SHAPE_TARGET: has_shape_target,
        Feature.SPACE_TIME: isinstance(model, SpaceTimeModel),
        Feature.STEP_VARIANCE: options.step_variance is not None,
        Feature.TRANSFORM: any(not transform.gives_probabilities for transform in transforms),
        Feature.UNBOUNDED: not model.is_bounded,
    }
    refuse_pairs(is_used | dict.fromkeys(uses, True))
    places = {(field.locations.dims, field.locations.space.names) for field in fields}
    if is_used[Feature.AREAL_DATA] and len(places) > 1:
        raise ValueError("Means over areas or lines need one set of places for all variables.")


def _has_shapes(field: Field) -> bool:
    return anchor_names(field.dataset, field.name) == field.locations.space.names


def check_together(
    variables: Sequence[LatentVariable],
    model: Model,
    target: Target | None,
    options: KrigingOptions,
) -> None:
    """Hold the prepared variables against each other, the model and the target."""
    if len({frozenset(variable.field.kept) for variable in variables}) > 1:
        raise ValueError("In cokriging the variables must share their dimensions beside space.")
    first = variables[0]
    if len(variables) == 1 or not any(variable.transform for variable in variables):
        _check_transform(model, first.transform)
    _check_covariates(model, first)
    check_vertical(model, first.field.locations.space)
    if first.support.keeps_totals and options.limits is not None:
        warn(
            "Where limits cut values off, the result no longer averages back to the cells. To keep "
            "their totals, rescale each cell afterwards."
        )
    zones_by = None if options.zones is None else as_zones(options.zones).by
    for variable in variables:
        field = variable.read_term.field
        kept_apart = [zones_by] if isinstance(zones_by, str) else []
        if isinstance(model, SpaceTimeModel) and field.time:
            kept_apart.append(field.time)
        warn_of_merging(field, kept_apart)
        if target is not None:
            for name in options.names:
                _check_term_units(name, field, target)
        _check_value_units(model, variable)
        _check_within_limits(variable, options)


def _check_within_limits(variable: LatentVariable, options: KrigingOptions) -> None:
    observed = variable.field.dataset.variables[variable.name]
    if not variable.back_transform.is_limited or is_lazy(observed):
        return
    lower, upper = variable.limits
    rounding = _PACKING_ERROR * float(abs(observed).max())
    outside = int(((observed < lower - rounding) | (observed > upper + rounding)).sum())
    if outside:
        warn(f"{outside:,} values of {variable.name!r} lie outside limits={options.limits}.")


def _check_transform(model: Model, transform: Transform | None) -> None:
    """Warn if the model was fitted to values on another scale than those that are kriged."""
    if model.provenance is None:
        return
    fitted = model.provenance.transform
    given = transform and str(transform)
    # A model for one threshold may have been fitted along with those for others.
    if fitted == given or (isinstance(transform, Indicator) and "Indicator" in str(fitted)):
        return
    then = f"transformed by {fitted}" if fitted else "as they were"
    now = f"the transform is {given}" if given else "no transform is given"
    warn(
        f"The model was fitted to values {then}, but {now}. Unless you have transformed them "
        "yourself, give estimate and this call the same transform."
    )


def _check_covariates(model: Model, variable: LatentVariable) -> None:
    """Warn if the model is that of the residuals of a trend with other covariates."""
    fitted = model.provenance and model.provenance.covariates
    given = variable.mean.trend.learned_from
    if not fitted or fitted == given:
        return
    now = f"this call learns from {given}" if given else "this call has no learned trend"
    warn(
        f"The model was fitted to the residuals of a trend that was learned from {fitted}, but "
        f"{now}, so its variance may be wrong. Give both calls one xv.Learned(regressor, names)."
    )


def _check_term_units(name: str, field: Field, target: Target) -> None:
    """Check that a variable which is read from both data and target is in one unit."""
    if name not in field.dataset.variables or name not in target.dataset.variables:
        return
    in_data = units.canonical(field.dataset.variables[name].attrs.get("units"))
    in_target = units.canonical(target.dataset.variables[name].attrs.get("units"))
    if in_data is None or in_target is None or in_data == in_target:
        return
    message = f"{name!r} is in {in_data!r} in the data, but in {in_target!r} in the target."
    if in_data in units.METRES and in_target in units.METRES:
        raise ValueError(f"{message} Convert one of them.")
    warn(f"{message} They are taken to be the same unit.")


def check_vertical(model: Model, space: Space) -> None:
    """Warn if nothing says how a depth weighs against a distance on the sphere."""
    roles = {parameter.role for parameter in model._records()}
    has_ranges = bool(roles & {Role.SCALE, Role.EXPONENT})
    if space.needs_vertical_ratio and has_ranges and not model._anisotropies():
        warn(
            f"The model has no vertical ratio, so one unit of {space.vertical!r} counts as one km. "
            "Give it xv.Anisotropy(vertical_ratio=...), or fit it with the same coords=."
        )


def _check_value_units(model: Model, variable: LatentVariable) -> None:
    """Warn if the values are in another unit than that whose square the sills are in."""
    if model.provenance is None or (variable.transform and variable.transform.is_unit_free):
        return
    recorded = (model.provenance.value_units or "").split(", ")  # one for each variable
    index = model.index(variable.name) if isinstance(model, Coregionalization) else 0
    fitted = recorded[index] if index < len(recorded) else ""
    given = variable.field.attrs.get("units")
    if fitted and given and not units.same_scale(fitted, str(given)):
        warn(
            f"The model was fitted to values in the unit {fitted!r}, but {variable.name!r} is in "
            f"{given!r}, so its variances may be on another scale. Convert the data, or fit again."
        )
