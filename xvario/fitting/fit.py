"""Fitting a model to an empirical variogram."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import scipy
import xarray as xr

from xvario.fitting import diagnosis, least_squares
from xvario.fitting.coregionalization import fit_coregionalization
from xvario.fitting.least_squares import Solution
from xvario.fitting.orientation import orientations
from xvario.fitting.search import Bounds, Fixed, Search, plan_search
from xvario.fitting.table import FlatVariogram, as_empirical, tabulate
from xvario.fitting.templates import MONOTONE, ModelLike, Template, check_local, templates
from xvario.fitting.weights import WeightsLike, bin_weights, weight_rule
from xvario.fitting.windows import all_windows, fit_windows, window_dims
from xvario.inputs import times
from xvario.inputs.metadata import recorded_space
from xvario.models.base import FittedModel, Model
from xvario.models.family import CovarianceModel
from xvario.models.parameter import Domain, Role
from xvario.models.records import Diagnostics, FitStatus
from xvario.models.spacetime import SpaceTimeModel
from xvario.models.spatial import Monotone, Nested
from xvario.runtime.errors import as_list, warn
from xvario.runtime.types import Array
from xvario.variogram.marginals import marginals


def fit(
    empirical: xr.Dataset | xr.DataArray,
    model: ModelLike = None,
    *,
    weights: WeightsLike = "auto",
    fixed: Fixed = None,
    bounds: Bounds = None,
    anisotropy: bool | None = None,
    time_unit: str | None = None,
) -> FittedModel:
    """Fit a model by weighted least squares at the bins' mean distances. A lazy input is computed.

    It minimises Σ w (γ̂ - γ(h))² over the bins. The default weights favour the short lags, which
    decide the kriging weights. Sills are in the variogram's units, and ranges in those of its lags.

    No starting values are needed. Dimensions beside the lags are kept: the model's parameters
    are then DataArrays. Doubts about the fit are warned of, and kept in ``model.diagnostics``.

    Parameters
    ----------
    empirical
        A result of `estimate` or `variogram_map`. Cross-variograms give a `Coregionalization`,
        vertical lags a vertical ratio, and moving windows parameters that are fields in space.
    model
        A name, names joined by ``+``, a model to start from, or a list of these to take the best
        of. By default the best of spherical, exponential and Matérn with smoothness 1.5; with time
        lags, of ``"product-sum"`` and ``"sum-metric"``.
    weights
        ``"gstat"`` (N / h²), ``"pairs"`` (N), ``"cressie"`` (N / γ²), ``"equal"`` or None,
        ``"linear"``, ``"sqrt"``, ``"square"``, ``"exp"``, ``"entropy"``, or an array.
        ``"auto"`` is ``"gstat"``, or ``"equal"`` with time lags.
    fixed
        Values that are not fitted, such as ``{"nugget": 0}``; or names, to keep those of `model`.
        In a sum, ``"1.range"`` is the second structure's.
    bounds
        Limits, such as ``{"range": (100, None)}``.
    anisotropy
        Whether to fit it, its angle included. By default it is fitted to a map or to several
        directions; on the sphere only in windows, or if `model` has one. If it is not fitted,
        each direction gets its own parameters.
    time_unit
        The unit of a space-time model; by default that of the variogram.

    Returns
    -------
    Model

    References
    ----------
    Pebesma (2004), Multivariable geostatistics in S: the gstat package, Computers & Geosciences 30.

    Examples
    --------
    >>> import xvario as xv
    >>> empirical = xv.datasets.sensor_network().vario.estimate("pm10", pool="time")
    >>> empirical.vario.fit("exponential").diagnostics.r2 > 0.95
    True
    """
    empirical = as_empirical(empirical)
    if empirical.attrs.get("estimator") in ("entropy", "minmax"):
        raise ValueError(
            f"The {empirical.attrs['estimator']} estimator gives no semivariance to fit."
        )
    if empirical.attrs.get("estimator") in ("madogram", "percentile"):
        warn(
            f"The {empirical.attrs['estimator']} estimator gives no variance, so the model "
            "describes its curve, but would give wrong kriging variances."
        )
    if "lag_lower" in empirical.coords and "pairs" not in empirical:
        warn("Without pair counts all bins count alike. Fit the whole result of estimate().")
    in_windows = bool(window_dims(empirical))
    if in_windows and {"other_variable", "time_lag"}.intersection(empirical.dims):
        raise ValueError(
            "Parameter fields are fitted to one variable, without time lags. Select one, or use "
            "marginals()."
        )
    if {"other_variable", "vertical_lag"} <= set(empirical.dims):
        raise ValueError(
            "A coregionalization is fitted without vertical lags. Fit one variable for the "
            "vertical ratio, and give Coregionalization a structure that has it."
        )
    if "other_variable" in empirical.dims:
        return diagnosis.announce(fit_coregionalization(empirical, model, weights, fixed, bounds))
    is_curved = recorded_space(empirical).radius > 0
    starts_turned = any(isinstance(each, Model) and each._anisotropies() for each in as_list(model))
    if anisotropy is None and is_curved and not (in_windows or starts_turned):
        anisotropy = False
    keep = ("azimuth",) if anisotropy is False else ()
    table = tabulate(all_windows(empirical) if in_windows else empirical, keep)
    if not table.pairs.any():
        raise ValueError("The variogram has no pairs to fit. Estimate it with a larger max_lag.")
    if isinstance(model, str) and model.lower() in MONOTONE:
        return _monotone(
            table,
            bin_weights("pairs" if weight_rule(weights, table) == "gstat" else weights, table),
        )
    unit = times.time_unit(time_unit) or empirical.attrs.get("time_unit")
    turns = is_curved and anisotropy is not False and bool({"azimuth", "lag_x"} & {*table.classes})
    choices = templates(model, table.space, unit, table.has_time, is_local=in_windows or turns)
    for template in choices if in_windows else ():
        check_local(template.model, "A model with parameter fields")
    fits = [
        _fit_template(oriented, held, _in_unit(table, template), weights, fixed, bounds)
        for template in _accepting(choices, fixed, bounds)
        for oriented, held in orientations(template, table, anisotropy)
    ]
    errors = np.array([each.error for each in fits])
    errors = np.nansum(errors / np.maximum(errors.max(axis=0), np.finfo(float).tiny), axis=1)
    best = fits[int((errors <= errors.min() * (1 + 1e-7)).argmax())]
    found = _conclude(best)
    if in_windows:
        found = fit_windows(empirical, keep, found, best.search, best.solution.values, weights)
    elif isinstance(found, Nested) and not (best.search.start or best.search.fixed or table.kept):
        found = _short_ranges_first(found)
    return diagnosis.announce(found)


def _accepting(choices: list[Template], fixed: Fixed, bounds: Bounds) -> list[Template]:
    """Fixing a shape, such as the smoothness, narrows a choice to the families that have it."""
    named = {*([fixed] if isinstance(fixed, str) else fixed or ()), *(bounds or ())}

    def known(template: Template) -> set[str]:
        return named & {each.name for each in template.model._records()}

    return [
        each for each in choices if all(known(each) >= known(other) for other in choices)
    ] or choices


def _in_unit(table: FlatVariogram, template: Template) -> FlatVariogram:
    if not isinstance(template.model, SpaceTimeModel):
        return table
    own = table.empirical.attrs.get("time_unit")
    return replace(table, duration=table.duration * times.unit_ratio(own, template.model.time_unit))


@dataclass(frozen=True, eq=False)
class _Fit:
    table: FlatVariogram
    search: Search
    solution: Solution
    rule: str

    @property
    def error(self) -> Array:
        return (self.solution.weights * (self.table.values - self.solution.curve) ** 2).sum(axis=1)


def _fit_template(
    template: Template,
    held: Collection[Role],
    table: FlatVariogram,
    weights: WeightsLike,
    fixed: Fixed,
    bounds: Bounds,
) -> _Fit:
    if isinstance(template.model, SpaceTimeModel) and template.model.time_unit is None:
        template = replace(
            template, model=template.model._copy(time_unit=table.empirical.attrs.get("time_unit"))
        )
    search = plan_search(template, table.scales, fixed, bounds, held)
    rule = weight_rule(weights, table)
    solution = least_squares.solve(
        search,
        table,
        bin_weights(weights, table),
        cressie=rule == "cressie",
        guess={} if template.is_start else _guess_from_marginals(search, table),
    )
    return _Fit(table, search, solution, rule)


def _guess_from_marginals(search: Search, table: FlatVariogram) -> dict[str, Array]:
    if not table.has_time or table.has_height or "azimuth" in table.classes:
        return {}
    try:
        space, time = map(tabulate, marginals(table.empirical))
    except ValueError:  # the classes at zero lag have been cut off
        return {}
    ranges = []
    for margin in (space, time):
        choice = templates("exponential", margin.space, None, has_time=False)[0]
        values = _fit_template(choice, (), margin, "pairs", None, None).solution.values
        ranges.append(3 * values["scale"])
    ranges[1] *= table.scales.duration[1] / time.scales.distance[1]
    guess = {}
    for each in search.free:
        part = search.model._part(each.parameter.path)
        if each.role is Role.VELOCITY:
            guess[each.name] = ranges[0] / ranges[1]
        elif each.role is Role.SCALE:
            factor = part._range_factor() if isinstance(part, CovarianceModel) else 3
            guess[each.name] = ranges[each.parameter.domain is Domain.TIME] / factor
    return guess


def _conclude(result: _Fit) -> Model:
    table, search, solution = result.table, result.search, result.solution
    values = {name: value.copy() for name, value in solution.values.items()}
    used = (solution.weights > 0).sum(axis=1)
    empty, constant = used == 0, (table.values == 0).sum(axis=1) == table.values.shape[1]
    flat = diagnosis.lacks_structure(table, solution.curve) & bool(
        search.model._parts() or getattr(search.model, "structures", ())
    )
    status, messages = diagnosis.conclude(
        [
            (FitStatus.EMPTY, empty, "There are no pairs, so the parameters are NaN."),
            (FitStatus.CONSTANT, constant, "The values are constant, so the sill is 0."),
            *diagnosis.structure_findings(search.build(values), flat),
            (
                FitStatus.TOO_FEW_BINS,
                used < len(search.free),
                "There are fewer bins with pairs than parameters.",
            ),
            *diagnosis.parameter_findings(search, values, table.scales),
            (FitStatus.NOT_CONVERGED, ~solution.converged, "The search did not converge."),
        ],
        len(used),
    )
    for each in search.free:
        values[each.name][empty] = np.nan
        is_level = all(other.role is not Role.TILT for other in search.free)
        if each.role is Role.AZIMUTH and is_level and each.given[0] == -np.inf:
            values[each.name] %= 180
    model = search.build({name: table.labelled(value) for name, value in values.items()})._rebuilt()

    measures = diagnosis.goodness(table, solution.curve, solution.weights)
    diagnostics = Diagnostics(
        f"least squares, {result.rule} weights",
        table.labelled(solution.converged),
        table.labelled(status),
        **{name: table.labelled(value) for name, value in measures.items()},
        warnings=messages,
    )
    return model._copy(diagnostics=diagnostics, provenance=table.provenance)


def _short_ranges_first(model: Nested) -> Nested:
    if len({type(each) for each in model.structures}) > 1:
        return model
    ordered = sorted(model.structures, key=lambda each: getattr(each, "range", 0))
    return model._with_parts({str(index): each for index, each in enumerate(ordered)})


def _monotone(table: FlatVariogram, weights: Array) -> Model:
    if table.kept or table.classes != ("lag",):
        raise ValueError("A monotone curve is fitted to one variogram over lag. Select one first.")
    used = weights[0] > 0
    curve = np.zeros_like(table.values)
    curve[0, used] = scipy.optimize.isotonic_regression(
        table.values[0, used], weights=weights[0, used]
    ).x
    measures = {
        name: value.item() for name, value in diagnosis.goodness(table, curve, weights).items()
    }
    model = Monotone(table.space.to_chord(table.lag[0, used]), curve[0, used])
    return model._copy(
        diagnostics=Diagnostics("isotonic", True, 0, **measures), provenance=table.provenance
    )
