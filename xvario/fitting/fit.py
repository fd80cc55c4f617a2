"""Fitting a model to an empirical variogram."""

import numpy as np
import scipy
import xarray as xr

from xvario.fitting import diagnosis
from xvario.fitting.coregionalization import fit_coregionalization
from xvario.fitting.orientation import orientations
from xvario.fitting.search import Bounds, Fixed
from xvario.fitting.table import FlatVariogram, as_empirical, tabulate
from xvario.fitting.template_fit import TemplateFit, fit_template
from xvario.fitting.templates import MONOTONE, ModelLike, Template, check_local, templates
from xvario.fitting.weights import WeightsLike, bin_weights, weight_rule
from xvario.fitting.windows import all_windows, fit_windows, window_dims
from xvario.inputs import times
from xvario.inputs.metadata import recorded_space
from xvario.models.base import FittedModel, Model
from xvario.models.records import Diagnostics
from xvario.models.spatial import Monotone, Nested
from xvario.runtime.errors import as_list, warn

_EQUALLY_GOOD = 1e-7  # errors that differ by less than this share are a tie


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
    _check_variogram(empirical)
    if "other_variable" in empirical.dims:
        return diagnosis.announce(fit_coregionalization(empirical, model, weights, fixed, bounds))

    in_windows = bool(window_dims(empirical))
    on_sphere = recorded_space(empirical).radius > 0
    if anisotropy is None and on_sphere and not in_windows and not _has_anisotropy(model):
        anisotropy = False
    keep = ("azimuth",) if anisotropy is False else ()
    table = tabulate(all_windows(empirical) if in_windows else empirical, keep)
    if not table.pairs.any():
        raise ValueError("The variogram has no pairs to fit. Estimate it with a larger max_lag.")
    if isinstance(model, str) and model.lower() in MONOTONE:
        return _fit_monotone(table, weights)

    # An ellipse changes from place to place in windows, and on the sphere, where north turns.
    is_local = in_windows or (on_sphere and table.is_directional)
    unit = times.time_unit(time_unit) or empirical.attrs.get("time_unit")
    candidates = templates(model, table.space, unit, table.has_time, is_local)
    if in_windows:
        for template in candidates:
            check_local(template.model, "A model with parameter fields")
    fits = [
        fit_template(oriented, table, weights, fixed, bounds, held)
        for template in _with_named_parameters(candidates, fixed, bounds)
        for oriented, held in orientations(template, table, anisotropy)
    ]
    best = _best(fits)

    fitted = best.to_model()
    user_set_the_order = bool(best.search.start or best.search.fixed)
    if in_windows:
        fitted = fit_windows(empirical, keep, fitted, best.search, best.solution.values, weights)
    elif isinstance(fitted, Nested) and not user_set_the_order and not table.kept:
        fitted = _short_ranges_first(fitted)
    return diagnosis.announce(fitted)


def _check_variogram(empirical: xr.Dataset) -> None:
    """Refuse a variogram that no model describes, and warn of one whose fit would mislead."""
    estimator = empirical.attrs.get("estimator")
    if estimator in ("entropy", "minmax"):
        raise ValueError(f"The {estimator} estimator gives no semivariance to fit.")
    if estimator in ("madogram", "percentile"):
        warn(
            f"The {estimator} estimator gives no variance, so the model describes its curve, but "
            "would give wrong kriging variances."
        )
    if "lag_lower" in empirical.coords and "pairs" not in empirical:
        warn("Without pair counts all bins count alike. Fit the whole result of estimate().")
    if window_dims(empirical) and "other_variable" in empirical.dims:
        raise ValueError("Parameter fields are fitted to one variable. Select one.")
    if window_dims(empirical) and "time_lag" in empirical.dims:
        raise ValueError(
            "Parameter fields are fitted without time lags. Select one, or use marginals()."
        )
    if "other_variable" in empirical.dims and "vertical_lag" in empirical.dims:
        raise ValueError(
            "A coregionalization is fitted without vertical lags. Fit one variable for the "
            "vertical ratio, and give Coregionalization a structure that has it."
        )


def _has_anisotropy(model: ModelLike) -> bool:
    """Tell whether any model that the user gave to start from is anisotropic."""
    return any(isinstance(start, Model) and start._anisotropies() for start in as_list(model))


def _with_named_parameters(
    candidates: list[Template], fixed: Fixed, bounds: Bounds
) -> list[Template]:
    """Keep the candidates that have the parameters which the user fixed or bounded.

    So fixing the smoothness narrows a choice to the Matérn model. If no candidate has all that the
    others have, all are kept, and the fit of one will report the name that it lacks.
    """
    named = set(bounds or ())
    named.update([fixed] if isinstance(fixed, str) else fixed or ())
    matches = [
        named & {parameter.name for parameter in template.model._records()}
        for template in candidates
    ]
    matched_by_any = set().union(*matches)
    complete = [
        template
        for template, matched in zip(candidates, matches, strict=True)
        if matched == matched_by_any
    ]
    return complete or candidates


def _best(fits: list[TemplateFit]) -> TemplateFit:
    """Pick the fit with the least error over all steps, and of equally good ones the first.

    A step's errors are taken relative to its worst, so that steps with large sills do not decide.
    """
    errors = np.array([candidate.error for candidate in fits])
    worst_of_step = np.maximum(errors.max(axis=0), np.finfo(float).tiny)
    totals = np.nansum(errors / worst_of_step, axis=1)
    is_best = totals <= totals.min() * (1 + _EQUALLY_GOOD)
    return fits[int(is_best.argmax())]


def _short_ranges_first(model: Nested) -> Nested:
    """Sort the structures by range, if they are all of one family and so interchangeable."""
    if len({type(structure) for structure in model.structures}) > 1:
        return model
    ordered = sorted(model.structures, key=lambda structure: getattr(structure, "range", 0))
    return model._with_parts({str(index): structure for index, structure in enumerate(ordered)})


def _fit_monotone(table: FlatVariogram, weights: WeightsLike) -> Model:
    """Fit the nearest curve that never falls, by isotonic regression.

    It describes all lags alike, so pair counts replace gstat's weights, which favour short ones.
    """
    if weight_rule(weights, table) == "gstat":
        weights = "pairs"
    weight_of_bin = bin_weights(weights, table)
    if table.kept or table.classes != ("lag",):
        raise ValueError("A monotone curve is fitted to one variogram over lag. Select one first.")
    used = weight_of_bin > 0
    regression = scipy.optimize.isotonic_regression(table.values[used], weights=weight_of_bin[used])
    curve = np.zeros_like(table.values)
    curve[used] = regression.x
    measures = diagnosis.goodness(table, curve, weight_of_bin)
    diagnostics = Diagnostics(
        "isotonic",
        converged=True,
        status=0,
        **{name: value.item() for name, value in measures.items()},
    )
    model = Monotone(table.space.to_chord(table.lag[used]).tolist(), curve[used].tolist())
    return model._copy(diagnostics=diagnostics, provenance=table.provenance)
