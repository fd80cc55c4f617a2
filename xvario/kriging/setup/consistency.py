"""Arguments that are each valid, but together would give a plausible wrong map."""

from collections.abc import Mapping, Sequence

from xvario.geometry.footprints import Footprints, GridCells
from xvario.geometry.metric import is_builtin
from xvario.geometry.space import Space
from xvario.inputs import units
from xvario.inputs.drift import check_background_units
from xvario.inputs.field import Field
from xvario.inputs.geometries import anchor_names
from xvario.inputs.repeats import warn_of_merging
from xvario.inputs.target import Target
from xvario.kriging.setup.observed import ObservedVariable
from xvario.kriging.setup.options import KrigingOptions
from xvario.models.base import Model
from xvario.models.coregionalization import Coregionalization
from xvario.models.parameter import Role
from xvario.models.spacetime import SpaceTimeModel
from xvario.models.spatial import SpatialModel
from xvario.runtime.chunks import is_lazy
from xvario.runtime.errors import listing, warn
from xvario.transforms.censored import Censored
from xvario.transforms.normalizers import Classes, Indicator, Log, NormalScore, Transform


def check_entries(options: KrigingOptions, fields: Sequence[Field]) -> None:
    """An option that is given per variable must name the variables; a mean, all of them."""
    names = {field.name for field in fields}
    if fields[0].name in options.names:
        raise ValueError(
            f"{fields[0].name!r} cannot be its own mean, drift, trend or collocated variable. If "
            "the target's variable of that name is meant, rename it there."
        )
    for argument in ("mean", "error_variance", "transform"):
        option, complete = getattr(options, argument), argument == "mean"
        if not isinstance(option, Mapping):
            continue
        if set(option) - names or (complete and any(option.get(name) is None for name in names)):
            raise ValueError(
                f"{argument} has entries for {listing(option)}, but the variables are "
                f"{listing(sorted(names))}." + " Give one for each." * complete
            )


def check_together(
    variables: Sequence[ObservedVariable],
    model: Model,
    target: Target | None,
    options: KrigingOptions,
) -> None:
    transform, zone_name = variables[0].transform, getattr(options.zones, "by", options.zones)
    zone_name = zone_name if isinstance(zone_name, str) else None
    if options.mean is not None or options.only_mean:
        model._require_sill(
            "Kriging the mean" if options.mean is None else "Kriging with a known mean"
        )
    if len(variables) == 1 or not any(each.transform for each in variables):
        check_transform(model, transform)
    for field in (each.field for each in variables):
        known = [field.time] * isinstance(model, SpaceTimeModel) + [zone_name]
        warn_of_merging(field, known)
        if target is not None:
            for name in options.names:
                check_units(name, field, target)
    for each in variables:
        check_value_units(model, each)
        if each.transform is None:
            check_background_units(each.field, each.mean.known.get("mean"))
    check_vertical(model, variables[0].field.locations.space)
    if options.zones is not None and variables[0].mean.trend:
        raise ValueError("A fitted trend would cross the zones. Give its terms as drift.")
    if len({frozenset(each.field.kept) for each in variables}) > 1:
        raise ValueError("In cokriging the variables must share their dimensions beside space.")


def check_distributions(
    variables: Sequence[ObservedVariable],
    model: Model,
    options: KrigingOptions,
    footprints: Footprints | None,
) -> None:
    first, is_plain = variables[0], isinstance(model, SpatialModel) and model.is_bounded
    if any(isinstance(each.transform, Censored) for each in variables) and (
        not is_plain or first.mean.trend or options.metric
    ):
        raise ValueError(
            "transform='censored' needs one variable, a spatial model with a sill and the default "
            "metric. Give the terms of a fitted trend as drift."
        )
    if options.collocated is not None and not (
        is_plain and model._is_stationary and not options.only_mean
    ):
        raise ValueError(
            "collocated needs one variable and a spatial model with one sill for all places."
        )
    is_own = options.error_variance is None and not isinstance(first.transform, Censored)
    if options.step_variance is not None and not (isinstance(model, SpatialModel) and is_own):
        raise ValueError(
            "step_variance needs a spatial model of one variable, without error_variance or "
            "censoring."
        )
    if options.limits is not None and first.back_transform.gives_probabilities:
        raise ValueError("Kriged indicators are probabilities, and take no limits.")
    for each in variables:
        observed, (low, high) = each.field.dataset.variables[each.field.name], each.limits
        if (
            each.back_transform.is_limited
            and not is_lazy(observed)
            and (count := int(((observed < low) | (observed > high)).sum()))
        ):
            warn(f"{count:,} values of {each.field.name!r} lie outside limits={options.limits}.")
    if (
        isinstance(footprints, GridCells)
        and first.transform
        and not first.back_transform.gives_probabilities
    ):
        raise ValueError(
            "A transformed cell mean is not the mean of transformed values, so the result would "
            "not average back. With support='cell' leave the transform out; limits= may help."
        )
    if isinstance(footprints, GridCells) and options.limits is not None:
        warn(
            "Where limits cut values off, the result no longer averages back to the cells. To keep "
            "their totals, rescale each cell afterwards."
        )
    places = {(each.field.locations.dims, each.field.locations.space.names) for each in variables}
    is_areal = footprints or any(
        anchor_names(each.field.dataset, each.field.name) == each.field.locations.space.names
        for each in variables
    )
    if is_areal and (len(places) > 1 or not is_builtin(options.metric)):
        raise ValueError(
            "Means over areas or lines need the default metric, and one set of places for all "
            "variables."
        )


def check_transform(model: Model, transform: Transform | None) -> None:
    if model.provenance is None:
        return
    fitted, given = model.provenance.transform, transform and str(transform)
    # A model for one threshold may have been fitted along with those for others.
    if fitted == given or (isinstance(transform, Indicator) and "Indicator" in str(fitted)):
        return
    warn(
        f"The model was fitted to values {f'transformed by {fitted}' if fitted else 'as they were'}"
        f", but {f'the transform is {given}' if given else 'no transform is given'}. Unless you "
        "have transformed them yourself, give estimate and this call the same transform."
    )


def check_units(name: str, field: Field, target: Target) -> None:
    """A variable that is read from both data and target must be in one unit."""
    stated = [
        units.canonical(each.variables[name].attrs.get("units")) if name in each.variables else None
        for each in (field.dataset, target.dataset)
    ]
    if None in stated or stated[0] == stated[1]:
        return
    message = f"{name!r} is in {stated[0]!r} in the data, but in {stated[1]!r} in the target."
    if all(unit in units.METRES for unit in stated):
        raise ValueError(f"{message} Convert one of them.")
    warn(f"{message} They are taken to be the same unit.")


def check_vertical(model: Model, space: Space) -> None:
    has_ranges = any(each.role in (Role.SCALE, Role.EXPONENT) for each in model._records())
    if space.needs_vertical_ratio and has_ranges and not model._anisotropies():
        warn(
            f"The model has no vertical ratio, so one unit of {space.vertical!r} counts as one km. "
            "Give it xv.Anisotropy(vertical_ratio=...), or fit it with the same coords=."
        )


def check_value_units(model: Model, variable: ObservedVariable) -> None:
    """The sills are in the square of the unit that the model was fitted in."""
    field, transform = variable.field, variable.transform
    recorded = (model.provenance and model.provenance.value_units) or ""
    index = model.index(field.name) if isinstance(model, Coregionalization) else 0
    fitted, given = [*recorded.split(", "), *[""] * index][index], field.attrs.get("units")
    is_free = (
        isinstance(transform, NormalScore | Indicator | Censored | Classes) or transform == Log()
    )
    if fitted and given and not is_free and not units.same_scale(fitted, str(given)):
        warn(
            f"The model was fitted to values in the unit {fitted!r}, but {field.name!r} is in "
            f"{given!r}, so its variances may be on another scale. Convert the data, or fit again."
        )
