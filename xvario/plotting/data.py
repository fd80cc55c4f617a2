"""The observations and their pairs, before any estimator."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy
import xarray as xr

from xvario.drawing.axes import AxesLike, Panels, colour_bar, new_axes, panels, text
from xvario.inputs.coordinates import Names
from xvario.inputs.field import Data, read_field
from xvario.models.base import Model
from xvario.plotting.common import label
from xvario.runtime.errors import choose
from xvario.runtime.types import Array
from xvario.transforms.apply import TransformLike, transformed
from xvario.variogram.cloud import PairSample, laid_out
from xvario.variogram.lags.bins import BinsLike
from xvario.variogram.lags.directions import DirectionLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# How many locations each kind of plot samples, so that it stays readable and quick.
_LOCATIONS = {"cloud": 1000, "scattergram": 1000, "trend": 5000, "pairs": 300, "graph": 150}
_MOST_MARKS = 4000
_MOST_LINES = 1500
_MOST_SCATTERGRAMS = 9
_SCATTERGRAMS_PER_ROW = 3


def _value_label(sample: PairSample) -> str:
    """Name the values: the variable with its unit, or the transform of it."""
    field = sample.field
    if sample.transform:
        return text(f"{type(sample.transform).__name__}({field.name})")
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
    needs_pairs = kind != "trend"
    sample = PairSample.of(field, fitted, _LOCATIONS[kind], bins, max_lag, direction, needs_pairs)
    plots = {
        "cloud": _cloud,
        "scattergram": _scattergram,
        "trend": _trend,
        "pairs": _pair_field,
        "graph": _graph,
    }
    axes = plots[kind](sample, ax)
    if sample.values.size < field.values.size and ax is None:
        steps, locations = sample.values.shape
        title = f"a sample of {locations:,} locations"
        if steps > 1:
            title += f", in {steps} steps"
        np.asarray(axes).flat[0].figure.suptitle(title, fontsize="medium")
    return axes


def _thinned(count: int, most: int) -> Array:
    """Pick at most `most` of `count` indices at random, and the same ones each time."""
    return np.random.default_rng(0).permutation(count)[:most]


def _cloud(sample: PairSample, ax: AxesLike) -> Panels:
    """Draw each pair's absolute difference against its lag; for many pairs, as a density."""
    (panel,) = panels(ax, 1, 6.6, 4.4)
    pairs = sample.pairs
    differences = np.abs(sample.values[:, pairs.head] - sample.values[:, pairs.tail])
    is_valid = ~np.isnan(differences)
    lags = np.broadcast_to(pairs.distance, differences.shape)[is_valid]
    differences = differences[is_valid]
    if len(differences) <= _MOST_MARKS:
        panel.plot(lags, differences, ".", ms=3, alpha=0.5)
    else:
        density = panel.hexbin(lags, differences, gridsize=45, bins="log", mincnt=1, lw=0.1)
        colour_bar(density, panel, "pairs")
    panel.set(
        xlabel=_lag_label(sample),
        ylabel=f"absolute difference of {_value_label(sample)}",
        xlim=(0, None),
        ylim=(0, None),
    )
    return panel


def _scattergram(sample: PairSample, ax: AxesLike) -> Panels:
    """Draw the value at the head of each pair against that at its tail, in a panel for each bin."""
    count = min(len(sample.edges) - 1, _MOST_SCATTERGRAMS)
    axes: Any = ax
    if ax is None:
        rows = math.ceil(count / _SCATTERGRAMS_PER_ROW)
        columns = min(count, _SCATTERGRAMS_PER_ROW)
        size = (3.1 * columns, 3.0 * rows)
        axes = new_axes(rows, columns, size, sharex=True, sharey=True, squeeze=False)
    pairs = sample.pairs
    bin_of_pair = pairs.kind % sample.classes.shape[2]
    for index, panel in enumerate(np.ravel(axes)):
        tail = sample.values[:, pairs.tail[bin_of_pair == index]].ravel()
        head = sample.values[:, pairs.head[bin_of_pair == index]].ravel()
        is_valid = ~np.isnan(tail + head)
        if index >= count or is_valid.sum() < 2:
            panel.set_visible(False)
            continue
        lags = f"{sample.edges[index]:.4g} to {sample.edges[index + 1]:.4g}"
        _draw_bin(panel, tail[is_valid], head[is_valid], lags)
    figure = np.ravel(axes)[0].figure
    figure.supxlabel(f"{_value_label(sample)} at the tail", fontsize="medium")
    figure.supylabel("at the head", fontsize="medium")
    return axes


def _draw_bin(panel: "Axes", tail: Array, head: Array, lags: str) -> None:
    """Draw one scattergram, titled with its `lags` and the correlation of the two ends."""
    shown = _thinned(len(tail), _MOST_MARKS)
    panel.plot(tail[shown], head[shown], ".", ms=4, alpha=0.6, mew=0)
    on_diagonal = tail[shown[0]]
    panel.axline((on_diagonal, on_diagonal), slope=1, color="0.3", lw=0.8)
    with np.errstate(invalid="ignore"):
        # Each pair counts both ways, because which end is the tail is arbitrary.
        correlation = np.corrcoef(np.r_[tail, head], np.r_[head, tail])[0, 1]
    panel.set_title(f"{lags}: r = {correlation:.2f}", fontsize="medium")


def _trend(sample: PairSample, ax: AxesLike) -> Panels:
    """Draw each location's mean against each coordinate, with a regression line."""
    axes = panels(ax, len(sample.coordinates), sharey=True)
    means = np.nanmean(sample.values, axis=0)
    opacity = min(1, 20 / len(means) ** 0.5)
    for index, (panel, coordinate) in enumerate(zip(axes, sample.coordinates, strict=True)):
        panel.plot(coordinate, means, ".", alpha=opacity, mew=0)
        if np.ptp(coordinate):
            line = scipy.stats.linregress(coordinate, means)
            ends = np.array([coordinate.min(), coordinate.max()])
            name = f"linear, R² = {line.rvalue**2:.2f}"
            panel.plot(ends, line.intercept + line.slope * ends, label=name)
            panel.legend(frameon=False)
        panel.set_xlabel(_axis_label(sample, index))
        panel.locator_params(nbins=5)
    axes[0].set_ylabel(_value_label(sample))
    return axes


def _pair_field(sample: PairSample, ax: AxesLike) -> Panels:
    """Draw a map with a line for each pair, coloured by its direction."""
    from matplotlib.collections import LineCollection

    if len(sample.coordinates) < 2:
        raise ValueError("A pair field needs two coordinates.")
    (panel,) = panels(ax, 1, 6.0, 5.2)
    pairs = sample.pairs
    places = np.column_stack(sample.coordinates[:2])
    shown = _thinned(len(pairs.kind), _MOST_LINES)
    segments = np.stack([places[pairs.tail[shown]], places[pairs.head[shown]]], axis=1)
    directions = pairs.kind[shown] // sample.classes.shape[2]
    colours = [f"C{direction}" for direction in directions]
    panel.add_collection(LineCollection(list(segments), colors=colours, lw=0.5, alpha=0.45))
    panel.plot(*places.T, "k.", ms=4)
    panel.set(xlabel=_axis_label(sample, 0), ylabel=_axis_label(sample, 1), aspect="equal")
    panel.set_title(f"{len(shown):,} of {len(pairs.kind):,} pairs", fontsize="medium")
    panel.locator_params(nbins=4)
    return panel


def _graph(sample: PairSample, ax: AxesLike) -> Panels:
    return plot_graph(laid_out(sample), [], ax)


def plot_graph(graph: xr.Dataset, models: Sequence[Model], ax: AxesLike) -> Panels:
    """Draw a result of `pair_graph` in its layout, with the nodes coloured by their values."""
    from matplotlib.collections import LineCollection

    (panel,) = panels(ax, 1, 6.2, 5.0)
    places = np.column_stack([graph["layout_x"], graph["layout_y"]])
    segments = places[np.column_stack([graph["tail"], graph["head"]])]
    opacity = min(0.5, 150 / max(len(segments), 1))
    panel.add_collection(LineCollection(list(segments), colors="k", lw=0.6, alpha=opacity))
    nodes = panel.scatter(*places.T, s=35, c=graph["value"], zorder=2)
    colour_bar(nodes, panel, label(graph["value"]))
    panel.set_axis_off()
    return panel
