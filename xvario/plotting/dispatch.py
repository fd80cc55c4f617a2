"""Choosing the plot that suits a result."""

from collections.abc import Callable, Hashable, Sequence

import xarray as xr

from xvario.drawing.axes import AxesLike, Panels
from xvario.fitting.windows import window_dims
from xvario.inputs.metadata import without_bounds
from xvario.models.base import Model
from xvario.plotting import predictions, results, spacetime, uncertainty, variogram
from xvario.plotting.assessment import plot_assessment
from xvario.plotting.data import plot_graph
from xvario.plotting.vertical import plot_sections
from xvario.plotting.windows import plot_windows
from xvario.runtime.errors import choose, listing

# The functions that can draw a result, by kind. Each takes the result, a list of models and axes.
Plots = dict[str, Callable[..., Panels]]

_SPACE_TIME: Plots = {
    "contour": spacetime.plot_contour,
    "surface": spacetime.plot_surface,
    "marginals": spacetime.plot_marginals,
}
# Results that are recognised by one of their variables.
_BY_VARIABLE: dict[str, Plots] = {
    "baseline": {"assessment": plot_assessment, "validation": results.plot_validation},
    "zscore": {"validation": results.plot_validation},
    "loo_rmse": {"scores": uncertainty.plot_scores},
    "prediction_width": {"spread": uncertainty.plot_spread},
    "layout_x": {"graph": plot_graph},
    "monotone_centroid": {"clusters": uncertainty.plot_clusters},
}
_KINDS_WITH_STYLE = ("map", "hovmoller", "spread")
_PLOTTED_DIMS = ("lag", "time_lag", "vertical_lag", "variable", "other_variable", "cluster")


def plot(
    result: xr.Dataset | xr.DataArray,
    model: Model | Sequence[Model] | None = None,
    *,
    kind: str | None = None,
    ax: AxesLike = None,
    **style: object,
) -> Panels:
    """Draw any result in the way that suits its dimensions. What is drawn is computed.

    ======================  ==========================================================
    A variogram             ``"curve"``, with pair counts and any bounds
    ...for many steps       ``"hovmoller"``
    ...with time lags       ``"contour"``, ``"surface"`` or ``"marginals"``
    ...with vertical lags   ``"sections"``: along the horizontal, and along the vertical
    ...in windows           ``"ellipses"``: the local ranges of the model
    ...of a map, or cross   ``"map"``, ``"matrix"``
    `krige`, `simulate`     the prediction beside its standard deviation
    `cross_validate`        observed against predicted, z-scores and coverage
    `assess`                ``"assessment"``: accuracy, skill, calibration and a map
    uncertainty results     parallel coordinates, spread and entropy maps, or clusters
    ======================  ==========================================================

    Parameters
    ----------
    result
        What a function of xvario returned. Select first from dimensions that the plot cannot show.
    model
        A model, or a list of them, to draw with a variogram.
    kind
        One of the names above, where there is a choice.
    ax
        Matplotlib axes to draw in: as many as the plot has panels. Maps take cartopy's too.
    **style
        For maps of predictions: ``col``, ``row`` and ``col_wrap`` draw one for each step. The rest,
        such as ``cmap`` and ``vmin``, goes to matplotlib, also for a Hovmöller diagram, a variogram
        map and the spread of an ensemble.

    Returns
    -------
    matplotlib.axes.Axes
        An array of them, if there are several panels.

    Examples
    --------
    >>> import xarray as xr, xvario as xv
    >>> from matplotlib.figure import Figure
    >>> line = xr.DataArray([1.0, 3.0, 2.0, 5.0, 4.0], {"x": range(5)})
    >>> empirical = xv.estimate(line, bins=[0.5, 1.5, 2.5])
    >>> ax = xv.plot(empirical, xv.Spherical(range=2, psill=2), ax=Figure().subplots())
    >>> ax.get_legend_handles_labels()[1]
    ['empirical', 'Spherical']
    """
    if isinstance(result, xr.DataArray):
        result = result.to_dataset(name="semivariance")
    models = _as_models(model)
    result = without_bounds(result)
    facet_dims = (style.get("row"), style.get("col"))
    result = result.squeeze([dim for dim in _single_steps(result) if dim not in facet_dims])
    plots = _possible_plots(result)
    if "lag" in result.dims or "lag_x" in result.dims:
        result = result.compute()  # a variogram is small; a map is thinned before it is computed
    default_kind = next(iter(plots))
    kind = choose("kind", kind or default_kind, plots)
    if style and kind not in _KINDS_WITH_STYLE:
        raise TypeError(f"The plot {kind!r} is no map, and does not take {listing(style)}.")
    return plots[kind](result, models, ax, **style)


def _as_models(model: Model | Sequence[Model] | None) -> list[Model]:
    """Check the argument `model`, and return it as a list."""
    if model is None:
        return []
    models = list(model) if isinstance(model, Sequence) else [model]
    if not all(isinstance(entry, Model) for entry in models):
        raise TypeError(f"model={model!r} must be a model or a list of them. Get one with fit().")
    return models


def _single_steps(result: xr.Dataset) -> list[Hashable]:
    """List the dimensions of length one that no plot runs along, and so can be dropped."""
    plotted: set[Hashable] = set(_PLOTTED_DIMS)
    for name in str(result.attrs.get("spatial_coordinates", "")).split(", "):
        if name in result.variables:
            plotted.update(result[name].dims)
    if "loo_rmse" in result:
        plotted.add("model")
    return [dim for dim, size in result.sizes.items() if size == 1 and dim not in plotted]


def _possible_plots(result: xr.Dataset) -> Plots:
    """Recognise a result, and return the plots that suit it. The first is the default."""
    for name, plots in _BY_VARIABLE.items():
        # A map of a variable that happens to be called "baseline" is no assessment.
        if name in result and f"{name}_status" not in result:
            return plots
    if any(str(name).endswith("_status") for name in result):
        return {"map": predictions.plot_prediction}
    if len(window_dims(result)) == 2:
        return {"ellipses": plot_windows}
    if "vertical_lag" in result.dims:
        return {"sections": plot_sections}
    if "lag_x" in result.dims:
        return {"map": variogram.plot_map}
    if "lag" not in result.dims:
        raise ValueError(
            "This is not a result of xvario as a whole. Draw a single field with xarray's own "
            ".plot(), and observations with ds.vario.plot_data().",
        )
    if "time_lag" in result.dims:
        return _SPACE_TIME
    if "other_variable" in result.dims:
        return {"matrix": variogram.plot_matrix}
    curve_count = variogram.main_variable(result).size / max(result.sizes["lag"], 1)
    if curve_count > variogram.MOST_CURVES:
        return {"hovmoller": variogram.plot_steps, "curve": variogram.plot_curves}
    return {"curve": variogram.plot_curves, "hovmoller": variogram.plot_steps}
