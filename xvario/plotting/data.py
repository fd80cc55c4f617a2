"""The observations and their pairs, before any estimator."""

from collections.abc import Sequence

import numpy as np
import scipy
import xarray as xr

from xvario.drawing.axes import AxesLike, Panels, colour_bar, new_axes, panels, text
from xvario.inputs.coordinates import Names
from xvario.inputs.field import Data, read_field
from xvario.models.base import Model
from xvario.plotting.common import label
from xvario.runtime.errors import choose
from xvario.runtime.types import Array, Foreign
from xvario.transforms.apply import TransformLike, transformed
from xvario.variogram.cloud import PairSample, laid_out
from xvario.variogram.lags.bins import BinsLike
from xvario.variogram.lags.directions import DirectionLike

_LOCATIONS = {"cloud": 1000, "scattergram": 1000, "trend": 5000, "pairs": 300, "graph": 150}
_MOST_MARKS = 4000


def _name(sample: PairSample) -> str:
    field, fitted = sample.field, sample.transform
    if fitted:
        return text(f"{type(fitted).__name__}({field.name})")
    return label(field.dataset[field.name], field.name)


def _lag_label(sample: PairSample) -> str:
    return label(xr.DataArray(0, name="lag", attrs={"units": sample.classes.space.units}))


def _axis_label(sample: PairSample, index: int) -> str:
    name = sample.classes.space.names[index]
    return label(sample.field.dataset[name], name)


def plot_data(
    data: Data,
    var: str | None = None,
    *,
    kind: str = "cloud",
    bins: BinsLike = 6,
    max_lag: float | str | None = None,
    direction: DirectionLike = None,
    transform: TransformLike = None,
    coords: Names = None,
    ax: AxesLike = None,
) -> Panels:
    """Look at the observations, for the outliers and trends that a variogram averages away.

    Large data are represented by a seeded sample, as the title says.

    Parameters
    ----------
    data
        The observations.
    var
        The variable, if there are several.
    kind
        ``"cloud"``: absolute difference against distance. ``"scattergram"``: head against tail,
        bin by bin. ``"trend"``: the values along each coordinate. ``"pairs"``: which points are
        paired. ``"graph"``: a force-directed layout in which pairs lie as far apart as their
        values differ (it needs networkx).
    bins, max_lag, direction, transform, coords
        As for `estimate`.
    ax
        Matplotlib axes to draw in: as many as the plot has panels.

    Returns
    -------
    matplotlib.axes.Axes
        An array of them for ``"scattergram"`` and ``"trend"``.

    Examples
    --------
    >>> import xarray as xr, xvario as xv
    >>> from matplotlib.figure import Figure
    >>> line = xr.DataArray([1.0, 3.0, 2.0, 5.0], {"x": range(4)}, name="zinc")
    >>> xv.plot_data(line, max_lag=3, ax=Figure().subplots()).get_ylabel()
    'absolute difference of zinc'
    """
    kind = choose("kind", kind, _LOCATIONS)
    field, fitted = transformed(read_field(data, var, coords=coords), transform)
    sample = PairSample.of(
        field, fitted, _LOCATIONS[kind], bins, max_lag, direction, kind != "trend"
    )
    axes = {
        "cloud": _cloud,
        "scattergram": _scattergram,
        "trend": _trend,
        "pairs": _pair_field,
        "graph": lambda own, ax: plot_graph(laid_out(own), [], ax),
    }[kind](sample, ax)
    values = sample.values
    if values.size < field.values.size and ax is None:
        steps = f", in {len(values)} steps" * (len(values) > 1)
        np.asarray(axes).flat[0].figure.suptitle(
            f"a sample of {values.shape[1]:,} locations{steps}", fontsize="medium"
        )
    return axes


def _thinned(count: int) -> Array:
    return np.random.default_rng(0).permutation(count)[:_MOST_MARKS]


def _cloud(sample: PairSample, ax: AxesLike) -> Panels:
    (panel,) = panels(ax, 1, 6.6, 4.4)
    sizes = np.abs(sample.values[:, sample.pairs.head] - sample.values[:, sample.pairs.tail])
    lags, valid = np.broadcast_to(sample.pairs.distance, sizes.shape), ~np.isnan(sizes)
    if valid.sum() <= _MOST_MARKS:
        panel.plot(lags[valid], sizes[valid], ".", ms=3, alpha=0.5)
    else:
        colour_bar(
            panel.hexbin(lags[valid], sizes[valid], gridsize=45, bins="log", mincnt=1, lw=0.1),
            panel,
            "pairs",
        )
    panel.set(
        xlabel=_lag_label(sample),
        ylabel=f"absolute difference of {_name(sample)}",
        xlim=(0, None),
        ylim=(0, None),
    )
    return panel


def _scattergram(sample: PairSample, ax: AxesLike) -> Panels:
    count = min(len(sample.edges) - 1, 9)
    rows, columns = -(-count // 3), min(count, 3)
    axes: Foreign = (
        new_axes(
            rows, columns, (3.1 * columns, 3.0 * rows), sharex=True, sharey=True, squeeze=False
        )
        if ax is None
        else ax
    )
    for index, panel in enumerate(np.ravel(axes)):
        chosen = sample.pairs.kind % sample.classes.shape[2] == index
        tail, head = (sample.values[:, end[chosen]].ravel() for end in sample.pairs[:2])
        valid = np.flatnonzero(~np.isnan(tail + head))
        if index >= count or len(valid) < 2:
            panel.set_visible(False)
            continue
        shown = valid[_thinned(len(valid))]
        panel.plot(tail[shown], head[shown], ".", ms=4, alpha=0.6, mew=0)
        panel.axline((tail[shown[0]],) * 2, slope=1, color="0.3", lw=0.8)
        with np.errstate(invalid="ignore"):
            correlation = np.corrcoef(
                np.r_[tail[valid], head[valid]], np.r_[head[valid], tail[valid]]
            )[0, 1]
        panel.set_title(
            f"{sample.edges[index]:.4g} to {sample.edges[index + 1]:.4g}: r = {correlation:.2f}",
            fontsize="medium",
        )
    np.ravel(axes)[0].figure.supxlabel(f"{_name(sample)} at the tail", fontsize="medium")
    np.ravel(axes)[0].figure.supylabel("at the head", fontsize="medium")
    return axes


def _trend(sample: PairSample, ax: AxesLike) -> Panels:
    axes, values = (
        panels(ax, len(sample.coordinates), sharey=True),
        np.nanmean(sample.values, axis=0),
    )
    for index, (panel, axis) in enumerate(zip(axes, sample.coordinates, strict=True)):
        panel.plot(axis, values, ".", alpha=min(1, 20 / len(axis) ** 0.5), mew=0)
        if np.ptp(axis):
            line, ends = scipy.stats.linregress(axis, values), np.array([axis.min(), axis.max()])
            panel.plot(
                ends, line.intercept + line.slope * ends, label=f"linear, R² = {line.rvalue**2:.2f}"
            )
            panel.legend(frameon=False)
        panel.set_xlabel(_axis_label(sample, index))
        panel.locator_params(nbins=5)
    axes[0].set_ylabel(_name(sample))
    return axes


def _pair_field(sample: PairSample, ax: AxesLike) -> Panels:
    from matplotlib.collections import LineCollection

    if len(sample.coordinates) < 2:
        raise ValueError("A pair field needs two coordinates.")
    (panel,) = panels(ax, 1, 6.0, 5.2)
    places, shown = np.column_stack(sample.coordinates[:2]), _thinned(len(sample.pairs.kind))[:1500]
    ends = np.stack([places[sample.pairs.tail[shown]], places[sample.pairs.head[shown]]], axis=1)
    cones = sample.pairs.kind[shown] // sample.classes.shape[2]
    panel.add_collection(
        LineCollection(list(ends), colors=[f"C{cone}" for cone in cones], lw=0.5, alpha=0.45)
    )
    panel.plot(*places.T, "k.", ms=4)
    panel.set(xlabel=_axis_label(sample, 0), ylabel=_axis_label(sample, 1), aspect="equal")
    panel.set_title(f"{len(shown):,} of {len(sample.pairs.kind):,} pairs", fontsize="medium")
    panel.locator_params(nbins=4)
    return panel


def plot_graph(graph: xr.Dataset, models: Sequence[Model], ax: AxesLike) -> Panels:
    from matplotlib.collections import LineCollection

    (panel,) = panels(ax, 1, 6.2, 5.0)
    places = np.column_stack([graph["layout_x"], graph["layout_y"]])
    ends = places[np.column_stack([graph["tail"], graph["head"]])]
    faintness = min(0.5, 150 / max(len(ends), 1))
    panel.add_collection(LineCollection(list(ends), colors="k", lw=0.6, alpha=faintness))
    nodes = panel.scatter(*places.T, s=35, c=graph["value"], zorder=2)
    colour_bar(nodes, panel, label(graph["value"]))
    panel.set_axis_off()
    return panel
