"""Cross-validation: kriging each observation from others."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xvario.geometry.folds import deal_into_at_most
from xvario.geometry.metric import MetricLike
from xvario.inputs import metadata
from xvario.inputs.coordinates import Names
from xvario.inputs.drift import DriftLike
from xvario.inputs.field import Companion, Data
from xvario.inputs.zones import ZonesLike
from xvario.kriging import results
from xvario.kriging.posterior import Posterior, condition
from xvario.kriging.setup.collocated import Collocated
from xvario.kriging.setup.destination import onto_observations
from xvario.kriging.setup.folds import FoldsLike, fold_labels, fold_units, named_folds
from xvario.kriging.setup.options import KrigingOptions, NeighborsLike
from xvario.kriging.setup.problem import KrigingProblem, pose
from xvario.kriging.summaries import Output, Summaries
from xvario.kriging.system import Kriged
from xvario.latent.learned import LearnedTrend
from xvario.latent.options import PerVariable
from xvario.latent.terms import MeanTerm
from xvario.latent.trend import TrendLike
from xvario.latent.variable import LatentVariable
from xvario.models.base import Model
from xvario.runtime import hashing
from xvario.runtime.silencing import without_own_warnings
from xvario.transforms.apply import TransformLike
from xvario.transforms.predictive import Limits

# To learn a trend anew for each single site or block would take too long. With this many groups of
# them, it is still learned from nine tenths of the data.
_LEARNING_GROUPS = 10


def cross_validate(
    data: Data,
    var: str | Sequence[str] | None = None,
    *,
    model: Model | Sequence[Model],
    folds: FoldsLike = None,
    block_size: float | None = None,
    seed: int | None = 0,
    neighbors: NeighborsLike = None,
    mean: PerVariable[MeanTerm] = None,
    drift: DriftLike = None,
    trend: TrendLike = None,
    error_variance: PerVariable[Companion] = None,
    transform: PerVariable[TransformLike] = None,
    limits: Limits = None,
    quantiles: float | Sequence[float] | None = None,
    moments: bool = False,
    exceedance: float | Sequence[float] | None = None,
    collocated: str | Collocated | None = None,
    support: str | None = None,
    step_variance: PerVariable[float] = None,
    zones: ZonesLike = None,
    coords: Names = None,
    metric: MetricLike = None,
) -> xr.Dataset:
    """Krige each observation from the others, to see how well a model predicts.

    Residuals measure the predictions. Z-scores, residual / √variance, measure the variances: their
    squares should average 1. A `Learned` trend is trained again without each fold; if `folds` is
    None or ``"station"``, without each of 10 groups of sites or blocks. The model, a transform and
    any other trend are not fitted again.

    A variable's observations at one location are always left out together; in cokriging the other
    variables stay. Global kriging uses a closed form, and costs one factorisation for each pattern
    of gaps.

    Parameters
    ----------
    folds
        None leaves out one observation at a time. A number deals the locations at random into that
        many folds. ``"station"`` leaves out each location with all its times, for a space-time
        model. A variable's name or a DataArray labels the folds.
    block_size
        Leave out square blocks of this side (cubes, in km, on the sphere) in place of locations:
        one at a time, or dealt into `folds`.
    seed
        Fixes the random folds.
    data, var, model, neighbors, zones, coords, metric
        As for `krige`.
    mean, drift, trend, error_variance, transform, limits, collocated, support, step_variance
        As for `krige`.
    quantiles, moments, exceedance
        As for `krige`. They add ``quantile``, ``mean`` and ``std``, and ``exceedance``.

    Returns
    -------
    xarray.Dataset
        Like the data: ``observed``, ``prediction``, ``variance``, ``residual`` (observed minus
        predicted), ``zscore`` and ``status``. The z-score counts any measurement error in, and like
        the variance it is in the space of any transform. That of a censored value is drawn from
        the part of the normal that it leaves open. See `summary`.

    References
    ----------
    Webster and Oliver (2007), Geostatistics for Environmental Scientists, 2nd edition.

    Examples
    --------
    >>> import xarray as xr, xvario as xv
    >>> line = xr.DataArray([1.0, 5.0, 3.0], {"x": [0, 1, 2]})
    >>> line.vario.cross_validate(model=xv.Power()).residual.values.round(9)
    array([-4.,  3., -2.])
    """
    options = KrigingOptions(
        neighbors=neighbors,
        mean=mean,
        drift=drift,
        trend=trend,
        error_variance=error_variance,
        transform=transform,
        zones=zones,
        coords=coords,
        metric=metric,
        support=support,
        step_variance=step_variance,
        limits=limits,
        collocated=collocated,
    )
    summaries = Summaries.parse(quantiles, exceedance, moments)
    scheme = _Scheme(folds=folds, block_size=block_size, seed=hashing.resolve_seed(seed))

    def run(model: Model) -> xr.Dataset:
        problem, _ = pose(data, var, model, None, options, summaries.features)
        labels = [
            fold_labels(
                variable.field, problem.embedding, folds, block_size, scheme.seed, problem.timeline
            )
            for variable in problem.variables
        ]
        problem = replace(problem, folds=labels)
        validations = [
            _report(condition(problem, onto_observations(problem, index)), index, scheme, summaries)
            for index in range(problem.predicted)
        ]
        return _along_variable(validations, problem.variables)

    return results.for_each_model(run, model)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Scheme:
    """This is how the user asked for observations to be left out."""

    folds: FoldsLike
    block_size: float | None
    seed: int

    @property
    def leaves_one_out(self) -> bool:
        return self.folds is None and self.block_size is None

    @property
    def has_own_folds(self) -> bool:
        """Tell whether the user gave the number of folds or their labels."""
        is_each_unit_alone = self.folds is None or (
            isinstance(self.folds, str) and self.folds == "station"
        )
        return not is_each_unit_alone

    @property
    def settings(self) -> dict[str, object]:
        folds = "labels" if isinstance(self.folds, xr.DataArray) else self.folds
        return {"folds": folds, "block_size": self.block_size, "seed": self.seed}


def _report(posterior: Posterior, index: int, scheme: _Scheme, summaries: Summaries) -> xr.Dataset:
    """Hold one variable's observations against their marginals."""
    variable = posterior.problem.variables[index]
    field = variable.field
    back = variable.back_transform
    if isinstance(variable.mean.trend, LearnedTrend):
        kriged = _kriged_with_trend_learned_anew(posterior, index, scheme)
    else:
        (kriged,) = posterior.marginals([index]).variables
    distribution = kriged.distribution(back)
    prediction = back(kriged.prediction)
    if back.gives_probabilities:
        observed = variable.observations.values
    else:
        observed = field.dataset.variables[field.name]
    zscore = variable.observations.zscores(distribution, scheme.seed)

    attrs = results.value_attrs(variable)
    unit = metadata.storable({"units": attrs.get("units")})
    outputs = {
        "observed": Output(observed.to_base_variable().astype(np.float64), attrs),
        "prediction": Output(prediction, attrs),
        "variance": Output(distribution.variance, results.variance_attrs(variable)),
        "residual": Output(observed - prediction, {"long_name": "observed minus predicted"} | unit),
        "zscore": Output(zscore, {"long_name": "standardised residual", "units": "1"}),
        "status": results.status_output(variable, kriged.status, [prediction]),
        **summaries.of(distribution, field.name, attrs),
    }
    numbers = posterior.destination.folds
    if numbers is not None and not scheme.leaves_one_out:
        outputs["fold"] = Output(named_folds(field, scheme.folds, numbers), {"long_name": "fold"})
    like_data = {
        name: Output(values.transpose(..., *field.values.dims, missing_dims="ignore"), attrs)
        for name, (values, attrs) in outputs.items()
    }
    result = results.report(posterior, like_data, summaries.labels, **scheme.settings)
    return field.relocations.restore(result) if field.relocations else result


def _kriged_with_trend_learned_anew(posterior: Posterior, index: int, scheme: _Scheme) -> Kriged:
    """Predict each group of observations with a trend that has not seen it.

    Otherwise a withheld value would reach its own prediction, through its neighbours' residuals.
    """
    problem = posterior.problem
    destination = posterior.destination
    groups = _learning_groups(problem, index, scheme)
    merged: dict[str, xr.Variable] = {}
    for group in np.unique(groups.values):
        is_withheld = groups == group
        variables = list(problem.variables)
        with without_own_warnings():  # the fit to all observations has given them
            variables[index] = variables[index].with_trend_from(~is_withheld)
        in_group = condition(
            replace(problem, variables=variables),
            replace(destination, mask=destination.mask & is_withheld),
        )
        (kriged,) = in_group.marginals([index]).variables
        for name, values in vars(kriged).items():
            if values is not None:
                merged[name] = values.where(is_withheld, merged.get(name, values))
    return Kriged(**merged)


def _learning_groups(problem: KrigingProblem, index: int, scheme: _Scheme) -> xr.Variable:
    """Number the groups of whole folds without which a trend is learned."""
    assert problem.folds is not None
    if scheme.has_own_folds:
        return problem.folds[index]
    units = fold_units(problem.variables[index].field, problem.embedding, scheme.block_size)
    groups = deal_into_at_most(units.values.ravel(), _LEARNING_GROUPS, scheme.seed)
    return units.copy(data=groups.reshape(units.shape))


def _along_variable(
    validations: Sequence[xr.Dataset], variables: Sequence[LatentVariable]
) -> xr.Dataset:
    """Stack the validations of the first few variables along ``variable``, if there are several."""
    if len(validations) == 1:
        return validations[0]
    if len({tuple(validation.sizes.items()) for validation in validations}) > 1:
        raise ValueError("These variables have different dimensions. Validate one at a time.")
    names = np.array([variable.name for variable in variables[: len(validations)]], object)
    return xr.concat(
        validations,
        xr.Variable("variable", names),
        coords="minimal",
        compat="override",
        combine_attrs="drop_conflicts",
    )
