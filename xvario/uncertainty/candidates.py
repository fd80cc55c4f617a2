"""Ensembles of models that the bounds allow: sampling, scoring and selecting them.

Any curve within the bounds fits the data, so a model's error at a lag is how far it lies outside
them. With the deviance D = -2 log L, and pD the effective number of parameters of a family,

    DIC = mean(D) + pD,   structural risk = training error + penalty · pD,

where pD is var(D) / 2 over the family's models, or mean(D) less D at their typical parameters.
"""

import math
from collections.abc import Callable, Sequence
from typing import cast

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
from xvario.kriging.setup.options import Neighborhood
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

_TRIALS = 20  # curves tried for each model wanted


def _band(bounds: xr.Dataset) -> xr.Dataset:
    band = as_empirical(bounds)
    if "lower" not in band or band["lower"].dims != ("lag",):
        raise ValueError(
            "This needs one variogram over lag with lower and upper, from ds.vario.bounds()."
        )
    return band.isel(lag=np.flatnonzero((band["upper"].notnull() & (band["distance"] > 0)).values))


def _excess(band: xr.Dataset, model: Model) -> xr.DataArray:
    """How far the model lies outside the bounds at each lag, or 0."""
    angles = {"azimuth": float(band["azimuth"])} if "azimuth" in band.coords else {}
    lags = recorded_space(band).to_chord(band["distance"])
    curve = cast(SpatialModel, model).variogram(lags, **angles)
    return np.maximum(band["lower"] - curve, curve - band["upper"]).clip(min=0)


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
    band, seed = _band(bounds), hashing.resolve_seed(seed)
    names = [families] if isinstance(families, str) else list(families)
    trials = np.arange(_TRIALS * -(-whole_number("size", size) // max(len(names), 1)))[:, None]
    width = band["upper"] - band["lower"]
    weights = (width + 1e-3 * width.max() + 1e-300) ** -2.0
    found: list[tuple[float, int, int, Model]] = []
    for number, family in enumerate(names):
        level, tilt = (hashing.normal(seed, number, part, trials) for part in range(2))
        heights = (
            0.7 * level
            + 0.7 * tilt * np.linspace(-1, 1, len(width))
            + 0.4 * hashing.normal(seed, number, trials, 2 + np.arange(len(width)))
        )
        shares = xr.DataArray(scipy.special.ndtr(heights), dims=("trial", "lag"))
        curves = band["lower"] + width * shares
        with without_own_warnings():
            models = fit(band.assign(semivariance=curves), family, weights=weights)
        misses = (_excess(band, models) ** 2).mean("lag").values
        found += [
            (misses[trial], rank, int(trial), models)
            for rank, trial in enumerate(np.argsort(misses, kind="stable"))
        ]
    if not found:
        raise ValueError("families is empty. Name at least one.")
    chosen = sorted(found, key=lambda entry: entry[:2])[:size]
    if outside := sum(entry[0] > 0 for entry in chosen):
        warn(
            f"{outside} of the {size} models leave the bounds at some lag: no curve of these "
            "families was found that stays inside."
        )
    return sorted((models.isel(trial=trial) for _, _, trial, models in chosen), key=_family)


def _family(model: Model) -> str:
    structures = cast(SpatialModel, model).structures
    return "+".join(type(each).__name__ for each in structures) or "Nugget"


def score_models(
    data: Data,
    var: str | None = None,
    *,
    models: Sequence[Model],
    bounds: xr.Dataset,
    complexity: str = "variance",
    penalty: float = 1.0,
    training_error: str = "rmse",
    neighbors: int | Neighborhood | None = None,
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
    training_error, band = choose("training_error", training_error, ("rmse", "mae")), _band(bounds)
    if not models or not all(
        isinstance(m, SpatialModel) and m.is_bounded and not m.sizes for m in models
    ):
        raise ValueError(
            "models must be a list of spatial models with a sill and plain parameters."
        )
    field = read_field(data, var, coords=coords, kind=band.attrs.get("geometry"))
    (variable,) = prepare([field], DataOptions(drift=drift, transform=transform))
    fitted = variable.transform
    loaded = LoadedSteps.of(variable)
    samples = loaded.replicates(loaded.automatic_neighbors)

    def deviance(model: Model) -> float:
        return -2 * sum(
            sample.log_likelihood(model, restricted=False, profiled=True) for sample in samples
        )

    with without_own_warnings():  # an ill-conditioned candidate scores badly
        names = field.locations.space.names
        validations = (
            cross_validate(
                data, var, model=m, neighbors=neighbors, drift=drift, transform=fitted, coords=names
            )
            for m in models
        )
        loo = np.array([float((each["residual"] ** 2).mean()) ** 0.5 for each in validations])
    excess = np.array([_excess(band, model).values for model in models])
    families = np.array([*map(_family, models)], object)
    deviances = np.array([*map(deviance, models)])
    effective, mean = np.full((2, len(models)), np.inf)
    for family in set(families):
        members = families == family
        finite = np.flatnonzero(members & np.isfinite(deviances))
        if not len(finite):
            continue
        mean[members] = deviances[finite].mean()
        if form == "variance":
            effective[members] = deviances[finite].var(ddof=min(1, len(finite) - 1)) / 2
        else:
            typical = _typical([models[i] for i in finite.tolist()], form)
            effective[members] = mean[members] - deviance(typical)
    scores = {
        "rmse": np.sqrt((excess**2).mean(axis=1)),
        "mae": excess.mean(axis=1),
        "loo_rmse": loo,
    }
    scores |= {"deviance": deviances, "effective_parameters": effective, "dic": mean + effective}
    scores["structural_risk"] = scores[training_error] + penalty * effective
    texts = np.array([model.to_json() for model in models], object)
    labels = {
        "model": np.arange(len(models)),
        "family": ("model", families),
        "model_json": ("model", texts),
    }
    attrs = metadata.settings(complexity=form, penalty=penalty, training_error=training_error)
    return xr.Dataset({name: ("model", values) for name, values in scores.items()}, labels, attrs)


def _mode(values: Array) -> float:
    """The sampled value at which a kernel density estimate is highest."""
    peak = scipy.stats.gaussian_kde(values)(values).argmax() if np.ptp(values) else 0
    return float(values[peak])


_CENTRES: dict[str, Callable[[Array], float]] = {
    "mean": np.mean,
    "median": np.median,
    "mode": _mode,
}


def _typical(models: Sequence[Model], form: str) -> Model:
    centre = _CENTRES[form]
    shared = set.intersection(*(set(model.parameters) for model in models))
    columns = {name: np.array([model.parameters[name] for model in models]) for name in shared}
    return models[0].replace(**{name: float(centre(each)) for name, each in columns.items()})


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
    names = [choose("by", name, SCORES) for name in ([by] if isinstance(by, str) else by)]
    if "model_json" not in scores.coords:
        raise ValueError(f"select_models needs the result of score_models, with {listing(SCORES)}.")
    if not 0 <= (drop_worst or 0) < 1 or (tolerance or 0) < 0:
        raise ValueError("drop_worst must be a share below 1, and tolerance must not be negative.")
    table = np.array([scores[name].values for name in names])
    table = np.nan_to_num(table, nan=np.inf, posinf=np.inf)
    keep, ordered = np.ones(table.shape[1], bool), np.sort(table, axis=1)
    if tolerance is not None:
        keep &= (table <= ordered[:, :1] + tolerance * np.abs(ordered[:, :1])).all(axis=0)
    if drop_worst is not None:
        dropped = math.floor(drop_worst * table.shape[1] + 1e-9)
        keep &= (table <= ordered[:, [-1 - dropped]]).all(axis=0)
    ranked = [index for index in np.lexsort(table[::-1]) if keep[index]]
    if per_family is not None:
        families, limit = scores["family"].values[ranked], whole_number("per_family", per_family)
        ranked = [i for at, i in enumerate(ranked) if (families[:at] == families[at]).sum() < limit]
    ranked = ranked if best is None else ranked[: whole_number("best", best)]
    return [model_from_json(str(text)) for text in scores["model_json"].values[ranked]]
