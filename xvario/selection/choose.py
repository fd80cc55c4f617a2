"""Choosing a model and the options of kriging, by validation on a sample of the data."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from xvario.inputs.coordinates import Names
from xvario.inputs.field import Companion, Data, Field, choose_variable
from xvario.inputs.layouts import as_dataset
from xvario.inputs.target import Target, TargetLike
from xvario.inputs.zones import ZonesLike, as_zones
from xvario.kriging.setup import matching
from xvario.models.spatial import Nugget
from xvario.runtime.errors import as_list, is_number, warn
from xvario.runtime.hashing import resolve_seed
from xvario.runtime.silencing import without_own_warnings
from xvario.runtime.types import Array, Attrs
from xvario.selection import companions
from xvario.selection.candidates import GROUP, Fitter
from xvario.selection.choice import GIVEN_AGAIN, Choice
from xvario.selection.demand import Demand
from xvario.selection.holdout import Holdout, Performance
from xvario.selection.neighborhoods import neighbors_for_map, neighbors_for_validation
from xvario.selection.recipe import Contestant, Recipe
from xvario.selection.sample import SITE, WorkingSample, draw_sample, sample_steps
from xvario.selection.scale import ValueScale
from xvario.selection.search import CandidateSearch
from xvario.transforms.predictive import Limits, as_limits

_FEWEST_SCORED = 5
_SCORES = ("crps", "rmse", "coverage")


def choose(
    data: Data,
    var: str | None = None,
    *,
    target: TargetLike | None = None,
    covariates: str | Sequence[str] | None = None,
    zones: ZonesLike = None,
    error_variance: Companion | None = None,
    limits: Limits | str = "auto",
    seed: int | None = 0,
    coords: Names = None,
) -> Choice:
    """Find the model and the kriging options that predict best, by validation. This reads values.

    The candidates differ in smoothness, the number of structures, anisotropy, parameter fields,
    drift, covariates and transform. Each is fitted by likelihood, and scored by the CRPS of
    observations that are withheld as far from the rest as the targets are. The simpler one stays
    unless the gain is clear. A variance that validation shows to be too small is scaled up.

    Covariates enter linearly and by a curve, under a prior that draws each effect towards 0. Their
    effects are validated on sites that they were not fitted to, and their uncertainty enters the
    variance.

    Large data are represented by a sample of steps and tiles, which the choice records.

    Parameters
    ----------
    data, var, coords
        As for `krige`.
    target
        Where predictions are wanted; by default at the gaps of the data.
    covariates
        Variables that may help, such as elevation, land use or radar: from one to hundreds, with
        gaps or without. The target must have them. Any that the data lack are read off its grid.
    zones
        As for `krige`. A choice stores a variable's name; polygons are given again to apply it.
    error_variance
        The variance of the measurement errors, in the data's units squared, and so without any
        transform. A choice stores a number or a variable's name; an array is given again.
    limits
        As for `krige`. ``"auto"`` is ``(0, None)`` for data that are never negative and often zero.
    seed
        Fixes which tiles and values stand for large data. It has no effect on small data.

    Returns
    -------
    Choice

    References
    ----------
    Heaton et al. (2019), A case study competition among methods for analyzing large spatial data,
    J. Agric. Biol. Environ. Stat. 24, 398-425.

    Examples
    --------
    >>> import xvario as xv
    >>> soil = xv.datasets.soil_samples()
    >>> target = xv.grid(soil, 200)
    >>> choice = soil.vario.choose("zinc", target=target)
    >>> kriged = soil.vario.krige("zinc", model=choice.model, target=target, **choice.options)
    >>> bool(kriged.zinc.notnull().all())
    True
    """
    seed = resolve_seed(seed)
    names = list(dict.fromkeys(as_list(covariates)))
    name = variable_name(data, var, names, coords, [zones, error_variance])
    field, places = _read(data, name, target, names, coords)
    steps = sample_steps(field)
    with without_own_warnings():  # kriging repeats those that matter
        beside = companions.read_companions(
            field, places, steps.indexers, names, zones, error_variance
        )
        sample = draw_sample(field, steps, beside, seed)
        demand = Demand.of(sample, places, steps.indexers, names)
        options = _shared_options(sample, demand, limits)
        best, performances, notes = _best_candidate(sample, demand, names, options, seed)
    companions.warn_of_empty_covariates(sample.field, names)
    if sample.sites == 1:
        warn("One location says nothing of how the field varies, so the variance means nothing.")

    options = best.options | {
        "neighbors": neighbors_for_map(sample, demand),
        "coords": coords and field.locations.space.names,
    }
    given = {
        "zones": None if zones is None else as_zones(zones).by,
        "error_variance": error_variance,
    }
    options |= {argument: _storable(value) for argument, value in given.items()}
    unstored = [key for key, value in given.items() if value is not None and options[key] is None]
    if unstored:
        notes[GIVEN_AGAIN] = " ".join(unstored)
    scores = _scores(performances, best.recipe).assign_attrs(seed=seed, **sample.notes, **notes)
    used = {argument: value for argument, value in options.items() if value is not None}
    return Choice(best.model, used, scores)


def variable_name(
    data: Data, var: str | None, covariates: Sequence[str], coords: Names, others: Sequence[object]
) -> str:
    """Find the variable to predict. It is no covariate, and none that the `others` name."""
    if not all(isinstance(covariate, str) for covariate in covariates):
        raise ValueError("covariates must be the names of variables other than the one to predict.")
    dataset = as_dataset(data)
    if var is None:
        named = [other for other in others if isinstance(other, str)]
        dataset = dataset.drop_vars([*covariates, *named], errors="ignore")
    name = choose_variable(dataset, var, coords)
    if name in covariates:
        raise ValueError(f"covariates must be the names of variables other than {name!r}.")
    return name


def _read(
    data: Data, name: str, target: TargetLike | None, covariates: Sequence[str], coords: Names
) -> tuple[Field, Target | None]:
    """Read data and target as kriging with any spatial model will."""
    (field,), places = matching.read_both(data, [name], target, Nugget(), coords, None)
    if places is None:
        return field, None
    places = matching.on_data_step(places, field, Nugget(), covariates)
    return matching.on_target_steps(field, places, Nugget()), places


def _storable(option: object) -> str | float | None:
    """Return a name or a number as JSON can hold it, and None for anything else."""
    if isinstance(option, str):
        return option
    return float(np.asarray(option)) if is_number(option) else None


def _shared_options(sample: WorkingSample, demand: Demand, limits: Limits | str) -> Attrs:
    """Set the options that all candidates share, in terms of the sample's variables."""
    if isinstance(limits, str) and limits != "auto":
        raise ValueError(f"limits={limits!r} must be 'auto', None or (lower, upper).")
    chosen = ValueScale.of(sample).automatic_limits if isinstance(limits, str) else limits
    as_limits(chosen)
    options: Attrs = {
        "coords": sample.field.locations.space.names,
        "limits": chosen,
        "neighbors": neighbors_for_validation(sample, demand),
    }
    if companions.ZONE in sample.field.dataset:
        options["zones"] = companions.ZONE
    if companions.ERROR_VARIANCE in sample.field.dataset:
        options["error_variance"] = companions.ERROR_VARIANCE
    return options


def _best_candidate(
    sample: WorkingSample, demand: Demand, covariates: Sequence[str], options: Attrs, seed: int
) -> tuple[Contestant, Mapping[Recipe, Performance], Attrs]:
    """Return the winner, the performance of all that were validated, and notes on that."""
    holdout = Holdout.of(sample, demand.distances, _can_be_scored(sample, covariates), seed)
    grouped = replace(
        sample.field, dataset=sample.field.dataset.assign({GROUP: (SITE, holdout.groups)})
    )
    fitter = Fitter(
        sample=sample, data=replace(sample, field=grouped).for_fitting(), options=options
    )
    if fitter.has_few_values:
        return fitter.guess(covariates), {}, {}
    try:
        simplest = fitter.fitted(Recipe(), None)
    except ValueError:  # no step has enough values that differ
        return fitter.guess(covariates), {}, {}
    if holdout.scored.sum() < _FEWEST_SCORED:
        return simplest, {}, {}
    search = CandidateSearch(
        fitter=fitter,
        holdout=holdout,
        demand=demand,
        covariates=tuple(covariates),
        transforms=[] if "error_variance" in options else ValueScale.of(sample).transforms(),
    )
    best, notes = search.run(simplest)
    return best, search.performances, notes


def _can_be_scored(sample: WorkingSample, covariates: Sequence[str]) -> Array:
    """Mark the values that every candidate can predict, over (step, site).

    They have a covariate, if any value has, and share their zone with another.
    """
    variables = sample.field.dataset.variables
    is_usable = sample.field.values.notnull()
    with_covariate = is_usable & (sum(variables[name].notnull() for name in covariates) > 0)
    if with_covariate.any():
        is_usable = with_covariate
    if companions.ZONE not in variables:
        return is_usable.values
    zones = variables[companions.ZONE].set_dims(is_usable.sizes).fillna(-1).values.astype(int)
    in_zone = is_usable.values & (zones >= 0)
    for row, numbers in zip(in_zone, zones, strict=True):
        row &= np.bincount(numbers[row], minlength=zones.max() + 1)[numbers] > 1
    return in_zone


def _scores(performances: Mapping[Recipe, Performance], chosen: Recipe) -> xr.Dataset:
    """Tabulate the candidates. One that could not be validated has no scores."""
    summaries = {recipe: performance.summary for recipe, performance in performances.items()}
    summaries = summaries or {chosen: dict.fromkeys(_SCORES, np.nan)}
    columns: Attrs = {
        score: ("candidate", [summary[score] for summary in summaries.values()])
        for score in _SCORES
    }
    columns["chosen"] = ("candidate", [recipe == chosen for recipe in summaries])
    return xr.Dataset(columns, {"candidate": [str(recipe) for recipe in summaries]})
