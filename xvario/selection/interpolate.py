"""The best map with no tuning: choose by validation, then krige.

The search is greedy. It starts from the simplest candidate, and in each round takes the best of a
few changes, but only if the gain is clear: by validation alone, or by validation and likelihood
together. Validation cannot see beyond the observations, so a winner is also tried at some of the
targets, and passed over if it runs wild there.
"""

import contextlib
from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import DTypeLike

from xvario.inputs import metadata
from xvario.inputs.coordinates import Names
from xvario.inputs.field import Data, Field, choose_variable
from xvario.inputs.layouts import as_dataset
from xvario.inputs.precision import as_precision, in_precision
from xvario.inputs.target import TargetLike, gaps_as_target
from xvario.kriging.krige import krige
from xvario.kriging.setup import matching
from xvario.kriging.setup.options import KrigingOptions
from xvario.models.base import Model
from xvario.models.spatial import Nugget
from xvario.runtime.chunks import is_lazy
from xvario.runtime.errors import as_list, warn
from xvario.runtime.hashing import resolve_seed
from xvario.runtime.silencing import without_own_warnings
from xvario.runtime.types import Attrs
from xvario.selection.candidates import Contestant, Fitter, Recipe, automatic_limits, neighborhood
from xvario.selection.choice import Choice
from xvario.selection.holdout import Holdout, Outcome
from xvario.selection.sample import STEP, WorkingSample, draw_sample
from xvario.transforms.censored import Censored
from xvario.transforms.predictive import Limits, as_limits

_CLEAR = 1.3  # standard errors of the gain in CRPS
_COVERED = 0.93


def choose(
    data: Data,
    var: str | None = None,
    *,
    target: TargetLike | None = None,
    covariates: str | Sequence[str] | None = None,
    limits: Limits | str = "auto",
    seed: int | None = 0,
    coords: Names = None,
) -> Choice:
    """Find the model and the kriging options that predict best, by validation. This reads values.

    The candidates differ in smoothness, the number of structures, anisotropy, parameter fields,
    drift, covariates and transform. Each is fitted by likelihood, and scored by the CRPS of
    observations that are withheld as far from the rest as the targets are. The simpler one stays
    unless the gain is clear. A variance that validation shows to be too small is scaled up.

    Large data are represented by a seeded sample of steps and tiles, which the choice records.

    Parameters
    ----------
    data, var, coords
        As for `krige`.
    target
        Where predictions are wanted; by default at the gaps of the data.
    covariates
        Variables that may help, such as elevation or radar. The target must have them.
    limits
        As for `krige`. ``"auto"`` is ``(0, None)`` for data that are never negative and often zero.
    seed
        Fixes the samples.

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
    seed, names = resolve_seed(seed), as_list(covariates)
    rng = np.random.default_rng(seed)
    (field,), places = matching.read_both(
        data, [_variable(data, var, names, coords)], target, Nugget(), coords, None
    )
    if places is not None:
        places = matching.on_data_step(places, field, Nugget(), names)
        field = matching.on_target_steps(field, places, Nugget())
    with without_own_warnings():  # kriging repeats those that matter
        sample = draw_sample(field, places, names, rng)
        limits = (
            automatic_limits(sample) if isinstance(limits, str) and limits == "auto" else limits
        )
        as_limits(cast(Limits, limits))
        shared = {
            "coords": field.locations.space.names,
            "limits": limits,
            "neighbors": neighborhood(sample, False),
        }
        fitter = Fitter(
            sample=sample, data=sample.for_fitting(rng), covariates=names, options=shared
        )
        best, outcomes, notes = (
            (fitter.guess(), {}, {})
            if fitter.has_few_values
            else _search(fitter, Holdout.of(sample, names, rng))
        )
    if sample.sites == 1:
        warn("One location says nothing of how the field varies, so the variance means nothing.")
    options = best.options | {
        "neighbors": neighborhood(sample, True),
        "coords": coords and field.locations.space.names,
    }
    summaries = {str(recipe): each.summary for recipe, each in outcomes.items()}
    table = pd.DataFrame(
        summaries or {str(best.recipe): dict.fromkeys(("crps", "rmse", "coverage"), np.nan)}
    ).T.rename_axis("candidate")
    scores = table.assign(chosen=table.index == str(best.recipe)).to_xarray()
    scores = scores.assign_coords(candidate=[*table.index]).assign_attrs(
        seed=seed, **sample.notes, **notes
    )
    return Choice(
        best.model, {name: value for name, value in options.items() if value is not None}, scores
    )


def _variable(data: Data, var: str | None, covariates: Sequence[str], coords: Names) -> str:
    dataset = as_dataset(data)
    name = choose_variable(
        dataset.drop_vars(covariates, errors="ignore") if var is None else dataset, var, coords
    )
    if name in covariates or not all(isinstance(each, str) for each in covariates):
        raise ValueError(f"covariates must be the names of variables other than {name!r}.")
    return name


def _search(fitter: Fitter, holdout: Holdout) -> tuple[Contestant, dict[Recipe, Outcome], Attrs]:
    try:
        best = fitter.fitted(Recipe(), None)
    except ValueError:
        return fitter.guess(), {}, {}
    if holdout.scored.sum() < 5:
        return best, {}, {}
    outcomes = {best.recipe: holdout.score(best.model, best.options)}
    for changes in fitter.changes():
        tried = []
        for recipe in dict.fromkeys(replace(best.recipe, **change) for change in changes):
            if recipe in outcomes:
                continue
            with contextlib.suppress(ValueError):  # these data cannot take that change
                other = fitter.fitted(recipe, best.model)
                outcomes[other.recipe] = holdout.score(other.model, other.options)
                if _is_better(
                    other,
                    best,
                    holdout.evidence(outcomes[best.recipe], outcomes[other.recipe]),
                    fitter.count,
                    fitter.data.sizes[STEP],
                ):
                    tried.append(other)
        tried.sort(key=lambda each: outcomes[each.recipe].crps.mean())
        tame = (
            each
            for each in tried
            if not _overshoots(_calibrated(each, outcomes[each.recipe]), fitter.sample)
        )
        best = next(tame, best)
    notes = {"withheld_block": holdout.side, "withheld_values": int(holdout.scored.sum())}
    if (factor := _shortfall(best, outcomes[best.recipe])) > 1:
        notes["variance_factor"] = factor
    return _calibrated(best, outcomes[best.recipe]), outcomes, notes


def _overshoots(candidate: Contestant, sample: WorkingSample) -> bool:
    """Whether a drift, a transform or a smooth model leaves the observed values far behind."""
    recipe, field = candidate.recipe, sample.field
    is_risky = recipe.drift or recipe.transform or recipe.smoothness > 0.5
    if sample.probes is None or not is_risky or isinstance(recipe.transform, Censored):
        return False
    options: Attrs = {"model": candidate.model, "target": sample.probes, **candidate.options}
    found = krige(field.dataset, field.name, moments=True, **options)
    low, high = float(field.values.min()), float(field.values.max())
    is_beyond = abs(found[f"{field.name}_mean"] - (low + high) / 2) > high - low
    return bool((is_beyond | (found[f"{field.name}_std"] > 3 * (high - low))).any())


def _calibrated(candidate: Contestant, outcome: Outcome) -> Contestant:
    factor, model = _shortfall(candidate, outcome), candidate.model
    if factor <= 1:
        return candidate
    scaled = {key: value * factor for key, value in model._variances().items()}
    return candidate._replace(model=model._with(scaled))


def _is_better(new: Contestant, old: Contestant, evidence: float, count: int, steps: int) -> bool:
    """Likelihoods compare only for the same values, and then count by the Bayesian information
    criterion.
    """
    if evidence > _CLEAR or evidence <= 0:
        return evidence > 0
    same = {
        name: getattr(old.recipe, name) for name in ("smoothness", "structures", "is_anisotropic")
    }
    ours, theirs = new.model.diagnostics, old.model.diagnostics
    if replace(new.recipe, **same) != old.recipe:  # a change of scale adds no parameter to tune
        rescaled = replace(
            old.recipe, transform=new.recipe.transform, sill_varies=new.recipe.sill_varies
        )
        return evidence > _CLEAR / 2 and new.recipe == rescaled
    if not (ours and theirs and ours.aic and theirs.aic):
        return False
    added = (ours.aic - theirs.aic) / 2 + ours.log_likelihood - theirs.log_likelihood
    gain = (ours.log_likelihood - theirs.log_likelihood) / steps**0.75  # steps repeat one pattern
    return bool(gain > max(added, 0.5) * np.log(count) / 2)


def _shortfall(candidate: Contestant, outcome: Outcome) -> float:
    """The factor on the variance that brings the coverage up to what it should be, if it is clearly
    less.
    """
    sizes = np.abs(outcome.zscores[np.isfinite(outcome.zscores)])
    if (
        isinstance(candidate.recipe.transform, Censored)
        or len(sizes) < 20
        or np.mean(sizes <= 1.96) >= _COVERED
    ):
        return 1.0
    return float((np.quantile(sizes, 0.945) / 1.96) ** 2)


def interpolate(
    data: Data,
    var: str | None = None,
    *,
    target: TargetLike | None = None,
    covariates: str | Sequence[str] | None = None,
    limits: Limits | str = "auto",
    seed: int | None = 0,
    coords: Names = None,
    choice: Choice | None = None,
    dtype: DTypeLike = "float64",
) -> xr.Dataset:
    """Make the best map that `choose` can find, or fill the gaps of the data.

    Choosing reads a sample of the values at the call. The result is lazy if the data or the target
    is chunked.

    Parameters
    ----------
    data, var, covariates, limits, seed, coords
        As for `choose`.
    target
        As for `krige`. Without one, gaps are filled, and observed values stay as they are.
    choice
        One that was made before, as for yesterday's data. Nothing is read then.
    dtype
        As for `krige`.

    Returns
    -------
    xarray.Dataset
        ``{name}``, the predictive mean, and ``{name}_variance``, both in the data's units under any
        transform; and ``{name}_status``. The attribute ``choice`` holds the choice as JSON.

    References
    ----------
    Heaton et al. (2019), A case study competition among methods for analyzing large spatial data,
    J. Agric. Biol. Environ. Stat. 24, 398-425.

    Examples
    --------
    >>> import xvario as xv
    >>> scene = xv.datasets.raster((30, 40))
    >>> filled = scene.vario.interpolate()
    >>> bool(scene.to_dataarray().isnull().any()), bool(filled.to_dataarray().isnull().any())
    (True, False)
    """
    precision = as_precision(dtype)
    if choice is None:
        choice = choose(
            data, var, target=target, covariates=covariates, limits=limits, seed=seed, coords=coords
        )
    elif not isinstance(choice, Choice):
        raise TypeError("choice must be a result of choose, or of xv.Choice.from_json.")
    options: Attrs = (
        dict(choice.options)
        | ({} if isinstance(limits, str) else {"limits": limits})
        | ({"coords": coords} if coords else {})
    )
    used = KrigingOptions(**options).names
    name, field = _variable(data, var, [*used, *as_list(covariates)], options.get("coords")), None
    if target is None:
        field = _with_gaps(data, name, choice.model, options.get("coords"))
        data = field.dataset
        target = gaps_as_target(field, used)
    kriged = krige(data, name, model=choice.model, target=target, moments=True, **options)
    result = _predictive(name, field, choice, kriged)
    result = in_precision(result, precision)
    return field.relocations.restore(result) if field and field.relocations else result


def _with_gaps(data: Data, name: str, model: Model, coords: Names) -> Field:
    """Refuses a long table, where a gap would take the mean of its station's other times."""
    (field,), _ = matching.read_both(data, [name], None, model, coords, None)
    locations = field.locations
    if len(locations.dims) > 1 or is_lazy(*locations.coordinates) or field.time is None:
        return field
    time = field.dataset.variables[field.time]
    if time.dims != locations.dims:
        return field
    # Unlike in `telling_apart`, the rows of the gaps count too.
    rows = pd.DataFrame(dict(enumerate(each.values for each in (time, *locations.coordinates))))
    if rows.dropna().drop_duplicates().drop(columns=0).duplicated().any():
        raise ValueError(
            f"The rows repeat places at several values of {field.time!r}. To fill each time from "
            f"its own values, make it a dimension: table.set_index(['station', {field.time!r}])"
            ".to_xarray(), or xv.open_table."
        )
    return field


def _predictive(name: str, field: Field | None, choice: Choice, kriged: xr.Dataset) -> xr.Dataset:
    """The mean and the variance in the data's units. A `field` keeps its observed values."""
    mean, variance, status = (
        kriged[f"{name}_mean"],
        kriged[f"{name}_std"] ** 2,
        kriged[f"{name}_status"],
    )
    attrs = {key: value for key, value in kriged[name].attrs.items() if key != "comment"}
    mapping = {key: attrs[key] for key in ("grid_mapping",) if key in attrs}
    outputs = {
        name: mean.variable,
        f"{name}_variance": variance.variable,
        f"{name}_status": status.variable,
    }
    if field is not None:
        is_gap = field.values.isnull()
        outputs = {
            key: own.where(is_gap, known).transpose(*is_gap.dims).astype(own.dtype)
            for (key, own), known in zip(outputs.items(), (field.values, 0.0, 0), strict=True)
        }
    described = (
        attrs,
        metadata.variance_attrs(f"predictive variance of {name}", attrs.get("units")) | mapping,
        status.attrs,
    )
    variables = {
        key: (own.dims, own.data, each)
        for (key, own), each in zip(outputs.items(), described, strict=True)
    }
    return xr.Dataset(variables, kriged.coords, kriged.attrs | {"choice": choice.to_json()})
