"""Ensembles of models that the bounds allow: sampling, scoring and selecting them.

Any curve within the bounds fits the data, so a model's error at a lag is how far it lies outside
them. With the deviance D = -2 log L, and pD the effective number of parameters of a family,

    DIC = mean(D) + pD,   structural risk = training error + penalty · pD,

where pD is var(D) / 2 over the family's models, or mean(D) less D at their typical parameters.
"""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import numpy as np
import scipy
import xarray as xr

from xvario.fitting.fit import fit
from xvario.fitting.samples import LoadedSteps
from xvario.fitting.table import as_empirical
from xvario.inputs import metadata
from xvario.inputs.coordinates import Names
from xvario.inputs.drift import DriftLike
from xvario.inputs.field import Data, read_field
from xvario.inputs.metadata import recorded_space
from xvario.kriging.setup.options import NeighborsLike
from xvario.kriging.validation import cross_validate
from xvario.latent.options import DataOptions
from xvario.latent.variable import prepare
from xvario.models.base import Model, model_from_json
from xvario.models.spatial import SpatialModel
from xvario.runtime import hashing
from xvario.runtime.errors import choose, listing, warn, whole_number
from xvario.runtime.silencing import without_own_warnings
from xvario.runtime.types import Array
from xvario.transforms.apply import TransformLike

FAMILIES = ("spherical", "exponential", "gaussian", "cubic", "matern", "stable")
SCORES = ("rmse", "mae", "loo_rmse", "deviance", "dic", "structural_risk")

# So many random curves are fitted for each model that is wanted, and the best are kept.
_TRIALS_PER_MODEL = 20

# A random curve's height in the band is Φ(a level + b tilt + c jitter), for standard normal
# numbers. These are a, b and c. The sum has a variance near 1, so the heights fill the band evenly.
_LEVEL_WEIGHT = 0.7
_TILT_WEIGHT = 0.7
_JITTER_WEIGHT = 0.4

# Lags are weighted by 1 / width². This share of the largest width is added to each, so that no
# lag gets an infinite weight.
_LEAST_RELATIVE_WIDTH = 1e-3

# This keeps a product such as 0.29 * 100 from being rounded down to 28.
_ROUND_OFF = 1e-9


def _band(bounds: xr.Dataset) -> xr.Dataset:
    """Check a result of `bounds`, and keep the lags that have bounds and a positive distance."""
    band = as_empirical(bounds)
    if "lower" not in band:
        raise ValueError(
            "This needs one variogram over lag with lower and upper, from ds.vario.bounds()."
        )
    if band["lower"].dims != ("lag",):
        raise ValueError(
            f"This needs one variogram over lag, but the bounds are over {band['lower'].dims}. "
            "Select one, as with isel."
        )
    is_usable = band["upper"].notnull() & (band["distance"] > 0)
    return band.isel(lag=np.flatnonzero(is_usable.values))


def _excess(band: xr.Dataset, model: Model) -> xr.DataArray:
    """Measure how far the model lies outside the bounds at each lag. Within them it is 0."""
    angles = {"azimuth": float(band["azimuth"])} if "azimuth" in band.coords else {}
    lags = recorded_space(band).to_chord(band["distance"])
    curve = cast(SpatialModel, model).variogram(lags, **angles)
    return np.maximum(band["lower"] - curve, curve - band["upper"]).clip(min=0)


class _TrialFit(NamedTuple):
    """One fit to a random curve: the entry `position` of `models`, which run over ``trial``."""

    mean_squared_excess: float
    rank_in_family: int
    position: int
    models: Model


def sample_models(
    bounds: xr.Dataset, size: int = 30, *, families: Sequence[str] = FAMILIES, seed: int | None = 0
) -> list[Model]:
    """Find models of several families whose curves lie within the bounds at every lag.

    Each is fitted to a random curve through the band. If too few stay inside, the nearest of the
    others make up the number, with a warning.

    Parameters
    ----------
    bounds
        A result of `bounds`, over ``lag`` alone.
    size
        The number of models, shared evenly among the `families` as far as they fit.
    families
        Their names, as `fit` takes them.
    seed
        It fixes the random curves; None draws new ones.

    Returns
    -------
    list of Model
        Sorted by family, for `score_models` or for the ``model`` of `krige`.

    References
    ----------
    Mälicke, Guadagnini and Zehe (2023), SciKit-GStat Uncertainty, Spatial Statistics.

    Examples
    --------
    >>> import xvario as xv
    >>> soil = xv.datasets.soil_samples(count=60)
    >>> band = xv.bounds(soil, "zinc", bins=5, transform="log")
    >>> len(xv.sample_models(band, 2, families=["exponential"]))
    2
    """
    band = _band(bounds)
    seed = hashing.resolve_seed(seed)
    size = whole_number("size", size)
    names = [families] if isinstance(families, str) else list(families)
    if not names:
        raise ValueError("families is empty. Name at least one.")
    curves_per_family = _TRIALS_PER_MODEL * math.ceil(size / len(names))
    width = band["upper"] - band["lower"]
    weights = (width + _LEAST_RELATIVE_WIDTH * width.max() + 1e-300) ** -2.0

    trials = []
    for family_number, family in enumerate(names):
        curves = _random_curves(band, curves_per_family, seed, family_number)
        with without_own_warnings():
            models = fit(band.assign(semivariance=curves), family, weights=weights)
        excesses = (_excess(band, models) ** 2).mean("lag").values
        for rank, position in enumerate(np.argsort(excesses, kind="stable")):
            trials.append(_TrialFit(excesses[position], rank, int(position), models))

    # All trials within the band tie at an excess of 0, so their ranks make the families take turns.
    trials.sort(key=lambda trial: (trial.mean_squared_excess, trial.rank_in_family))
    chosen = trials[:size]
    outside = sum(trial.mean_squared_excess > 0 for trial in chosen)
    if outside:
        warn(
            f"{outside} of the {size} models leave the bounds at some lag: no curve of these "
            "families was found that stays inside."
        )
    return sorted((trial.models.isel(trial=trial.position) for trial in chosen), key=_family)


def _random_curves(band: xr.Dataset, count: int, seed: int, family_number: int) -> xr.DataArray:
    """Draw `count` curves between the bounds, along a dimension ``trial``.

    Each has a random level in the band, a random tilt across the lags, and a jitter at each lag.
    """
    trials = np.arange(count)[:, None]
    lag_count = band.sizes["lag"]
    level = hashing.normal(seed, family_number, 0, trials)
    tilt = hashing.normal(seed, family_number, 1, trials)
    jitter = hashing.normal(seed, family_number, trials, 2 + np.arange(lag_count))
    scores = (
        _LEVEL_WEIGHT * level
        + _TILT_WEIGHT * tilt * np.linspace(-1, 1, lag_count)
        + _JITTER_WEIGHT * jitter
    )
    heights = xr.DataArray(scipy.special.ndtr(scores), dims=("trial", "lag"))
    return band["lower"] + (band["upper"] - band["lower"]) * heights


def _family(model: Model) -> str:
    """Name a model's family by its structures, as in "Spherical+Gaussian"."""
    structures = cast(SpatialModel, model).structures
    return "+".join(type(structure).__name__ for structure in structures) or "Nugget"


def score_models(
    data: Data,
    var: str | None = None,
    *,
    models: Sequence[Model],
    bounds: xr.Dataset,
    complexity: str = "variance",
    penalty: float = 1.0,
    training_error: str = "rmse",
    neighbors: NeighborsLike = None,
    drift: DriftLike = None,
    transform: TransformLike = None,
    coords: Names = None,
) -> xr.Dataset:
    """Score candidate models by fit, prediction and complexity. This loads the values.

    ``rmse`` and ``mae`` measure how far a curve lies outside the bounds, in units of semivariance.
    ``loo_rmse`` is the error of leave-one-out kriging. The deviance is D = -2 log L, for a Gaussian
    likelihood L, and the deviance information criterion of a family is DIC = mean(D) + pD.

    Parameters
    ----------
    models, bounds
        The candidates, sampled or written by hand, and a result of `bounds`.
    complexity
        The form of pD, each family's effective number of parameters: half the ``"variance"`` of its
        deviances, or their mean less the deviance at its ``"mean"``, ``"median"`` or ``"mode"``
        parameters.
    penalty, training_error
        The structural risk is the ``"rmse"`` or ``"mae"``, plus `penalty` times pD.
    data, var, neighbors, drift, transform, coords
        As for `cross_validate`.

    Returns
    -------
    xarray.Dataset
        Over ``model``: ``rmse`` and ``mae`` beyond the bounds, ``loo_rmse``, ``deviance``,
        ``effective_parameters``, ``dic`` and ``structural_risk``. Lower is better.

    References
    ----------
    Mälicke, Guadagnini and Zehe (2023), SciKit-GStat Uncertainty, Spatial Statistics.
    Spiegelhalter et al. (2002), Bayesian measures of model complexity and fit, JRSS B 64, 583-639.

    Examples
    --------
    >>> import xvario as xv
    >>> soil = xv.datasets.soil_samples(count=60)
    >>> band = xv.bounds(soil, "zinc", bins=5, transform="log")
    >>> models = [xv.Nugget(0.5), xv.Spherical(range=600, psill=0.45, nugget=0.05)]
    >>> scores = xv.score_models(soil, "zinc", models=models, bounds=band, transform="log")
    >>> int(scores.loo_rmse.argmin("model"))
    1
    """
    form = choose("complexity", complexity, ("variance", "mean", "median", "mode"))
    training_error = choose("training_error", training_error, ("rmse", "mae"))
    band = _band(bounds)
    _check_candidates(models)
    field = read_field(data, var, coords=coords, kind=band.attrs.get("geometry"))
    (variable,) = prepare([field], DataOptions(drift=drift, transform=transform))
    loaded = LoadedSteps.of(variable)
    samples = loaded.replicates(loaded.automatic_neighbors)

    def deviance(model: Model) -> float:
        return -2 * sum(
            sample.log_likelihood(model, restricted=False, profiled=True) for sample in samples
        )

    def leave_one_out_rmse(model: Model) -> float:
        with without_own_warnings():  # an ill-conditioned candidate just scores badly
            validation = cross_validate(
                data,
                var,
                model=model,
                neighbors=neighbors,
                drift=drift,
                transform=variable.transform,
                coords=field.locations.space.names,
            )
            return float((validation["residual"] ** 2).mean()) ** 0.5

    loo_rmse = np.array([leave_one_out_rmse(model) for model in models])
    excess = np.array([_excess(band, model).values for model in models])
    families = np.array([_family(model) for model in models], object)
    deviances = np.array([deviance(model) for model in models])

    # Each model gets the numbers of its family. They stay infinite if no deviance of it is finite.
    mean_deviance = np.full(len(models), np.inf)
    effective_parameters = np.full(len(models), np.inf)
    for family in set(families):
        in_family = families == family
        usable = np.flatnonzero(in_family & np.isfinite(deviances))
        if not len(usable):
            continue
        mean_deviance[in_family] = deviances[usable].mean()
        if form == "variance":
            variance = deviances[usable].var(ddof=1) if len(usable) > 1 else 0.0
            effective_parameters[in_family] = variance / 2
        else:
            typical = _typical_model([models[index] for index in usable.tolist()], form)
            effective_parameters[in_family] = deviances[usable].mean() - deviance(typical)

    scores = {
        "rmse": np.sqrt((excess**2).mean(axis=1)),
        "mae": excess.mean(axis=1),
        "loo_rmse": loo_rmse,
        "deviance": deviances,
        "effective_parameters": effective_parameters,
        "dic": mean_deviance + effective_parameters,
    }
    scores["structural_risk"] = scores[training_error] + penalty * effective_parameters
    labels = {
        "model": np.arange(len(models)),
        "family": ("model", families),
        "model_json": ("model", np.array([model.to_json() for model in models], object)),
    }
    attrs = metadata.settings(complexity=form, penalty=penalty, training_error=training_error)
    return xr.Dataset({name: ("model", values) for name, values in scores.items()}, labels, attrs)


def _check_candidates(models: Sequence[Model]) -> None:
    """Refuse models that have no single Gaussian likelihood in space."""
    requirement = "models must be a list of spatial models with a sill and plain parameters"
    if not models:
        raise ValueError(f"{requirement}, but it is empty.")
    for index, model in enumerate(models):
        if not isinstance(model, SpatialModel):
            raise ValueError(f"{requirement}, but models[{index}] is a {type(model).__name__}.")
        if not model.is_bounded:
            raise ValueError(f"{requirement}, but models[{index}] has no sill.")
        if model.sizes:
            raise ValueError(
                f"{requirement}, but those of models[{index}] run along {listing(model.sizes)}."
            )


def _mode(values: Array) -> float:
    """Find the one of `values` at which a kernel estimate of their density is highest."""
    if np.ptp(values) == 0:
        return float(values[0])
    densities = scipy.stats.gaussian_kde(values)(values)
    return float(values[densities.argmax()])


_CENTRES: dict[str, Callable[[Array], float]] = {
    "mean": np.mean,
    "median": np.median,
    "mode": _mode,
}


def _typical_model(models: Sequence[Model], form: str) -> Model:
    """Build the model that has the mean, median or mode of each parameter that `models` share."""
    centre_of = _CENTRES[form]
    shared_names = set.intersection(*(set(model.parameters) for model in models))
    typical = {}
    for name in shared_names:
        values = np.array([model.parameters[name] for model in models])
        typical[name] = float(centre_of(values))
    return models[0].replace(**typical)


def select_models(
    scores: xr.Dataset,
    by: str | Sequence[str] = "loo_rmse",
    *,
    best: int | None = None,
    per_family: int | None = None,
    tolerance: float | None = None,
    drop_worst: float | None = None,
) -> list[Model]:
    """Keep the models that meet every criterion given, best first.

    Use it to thin out an ensemble before kriging. With a `tolerance` t, a score s passes if
    s ≤ min(s) + t abs(min(s)).

    Parameters
    ----------
    scores
        A result of `score_models`.
    by
        A score, or several; the first ranks, and the others break its ties.
    best, per_family
        Keep this many: in all, and of each family.
    tolerance
        Keep those within this share of the best value of each score.
    drop_worst
        Drop this share of the models, the worst, by each score. Ties at the limit stay.

    Returns
    -------
    list of Model
        For the ``model`` of `krige`, whose result `ensemble_summary` takes.

    References
    ----------
    Mälicke, Guadagnini and Zehe (2023), SciKit-GStat Uncertainty, Spatial Statistics.

    Examples
    --------
    >>> import xvario as xv
    >>> soil = xv.datasets.soil_samples(count=60)
    >>> band = xv.bounds(soil, "zinc", bins=5, transform="log")
    >>> models = [xv.Nugget(0.5), xv.Spherical(range=600, psill=0.45, nugget=0.05)]
    >>> scores = xv.score_models(soil, "zinc", models=models, bounds=band, transform="log")
    >>> [type(model).__name__ for model in xv.select_models(scores, best=1)]
    ['Spherical']
    """
    criteria = [by] if isinstance(by, str) else by
    names = [choose("by", name, SCORES) for name in criteria]
    if "model_json" not in scores.coords:
        raise ValueError(f"select_models needs the result of score_models, with {listing(SCORES)}.")
    if drop_worst is not None and not 0 <= drop_worst < 1:
        raise ValueError(f"drop_worst must be a share below 1, not {drop_worst!r}.")
    if tolerance is not None and tolerance < 0:
        raise ValueError(f"tolerance must not be negative, but is {tolerance!r}.")

    # The table is over (score, model). A missing score counts as the worst.
    table = np.array([scores[name].values for name in names])
    table = np.nan_to_num(table, nan=np.inf, posinf=np.inf)
    model_count = table.shape[1]
    best_to_worst = np.sort(table, axis=1)
    is_kept = np.ones(model_count, bool)
    if tolerance is not None:
        lowest = best_to_worst[:, :1]
        is_kept &= (table <= lowest + tolerance * np.abs(lowest)).all(axis=0)
    if drop_worst is not None:
        dropped_count = math.floor(drop_worst * model_count + _ROUND_OFF)
        highest_kept = best_to_worst[:, [-1 - dropped_count]]
        is_kept &= (table <= highest_kept).all(axis=0)

    order = np.lexsort(table[::-1])  # lexsort ranks by its last row first
    ranked = [int(index) for index in order if is_kept[index]]
    if per_family is not None:
        limit = whole_number("per_family", per_family)
        ranked = _first_of_each_family(ranked, scores["family"].values, limit)
    if best is not None:
        ranked = ranked[: whole_number("best", best)]
    return [model_from_json(str(text)) for text in scores["model_json"].values[ranked]]


def _first_of_each_family(ranked: Sequence[int], families: Array, limit: int) -> list[int]:
    """Keep, in their order, the first `limit` indices of each family. They index `families`."""
    counts: Counter[str] = Counter()
    kept = []
    for index in ranked:
        counts[families[index]] += 1
        if counts[families[index]] <= limit:
            kept.append(index)
    return kept
