"""The pairs themselves, of a seeded sample of the observations, and the graph that they form."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import xarray as xr

from xvario.inputs import metadata
from xvario.inputs.coordinates import Names
from xvario.inputs.extent import sample_coordinates
from xvario.inputs.field import Data, Field, read_field, values_at
from xvario.runtime.errors import require, whole_number
from xvario.runtime.memory import ensure_fits
from xvario.runtime.types import Array
from xvario.transforms.apply import TransformLike, transformed
from xvario.transforms.base import Transform
from xvario.variogram.lags.bins import BinsLike, as_bins
from xvario.variogram.lags.classes import PairClasses
from xvario.variogram.lags.classifying import PairList
from xvario.variogram.lags.directions import DirectionLike, as_directions
from xvario.variogram.setup import layout
from xvario.variogram.setup.distances import Distances
from xvario.variogram.setup.edges import place_edges

_STEPS = 8  # the most that are read of a series
_GRAPH_BINS = 6  # a graph shows no bins, so any number would do
_LAYOUT_ITERATIONS = 150
_SHORTEST_SPRING = 0.2  # of the mean length; equal values would otherwise pull without limit
_BYTES_PER_PAIR = 21  # the columns of a `PairList`
_SMALLER_SAMPLE = "Take a smaller sample."


@dataclass(frozen=True, kw_only=True, eq=False)
class PairSample:
    """Some locations of a field in memory, with the pairs among them."""

    field: Field
    transform: Transform | None
    coordinates: list[Array]
    values: Array  # (step, location)
    edges: Array
    classes: PairClasses
    pairs: PairList

    @classmethod
    def of(
        cls,
        field: Field,
        transform: Transform | None,
        size: int,
        bins: BinsLike,
        max_lag: float | str | None,
        direction: DirectionLike = None,
        needs_pairs: bool = True,
    ) -> Self:
        """Draw up to `size` locations. Unless the caller `needs_pairs`, hardly any are listed."""
        field_layout = layout.lay_out(field, None, None)
        rule = as_bins(bins)
        distances = Distances(field_layout.field.locations)
        directions, _ = as_directions(direction)
        edges = place_edges(rule, max_lag, distances, field)
        classes = layout.lag_classes(field_layout, distances, edges, rule, directions, False)
        positions, coordinates = sample_coordinates(field.locations, size)
        values = values_at(field, positions, _STEPS)
        observed = ~np.isnan(values).all(axis=0)
        points = classes.space.embed(coordinates)[observed]
        if not needs_pairs:
            points = points[:2]
        listed = _BYTES_PER_PAIR * len(points) ** 2 / 2 * max(len(directions), 1)
        what = f"The list of the pairs of {len(points):,} locations"
        ensure_fits(listed, what, _SMALLER_SAMPLE, copies=2, in_task=False)
        pairs = classes.classify(points, points, triangular=True)
        if needs_pairs and not len(pairs.kind):
            raise ValueError(
                "There are no pairs to draw. Give a larger max_lag, or select a smaller region."
            )
        return cls(
            field=field,
            transform=transform,
            coordinates=[axis[observed] for axis in coordinates],
            values=values[:, observed],
            edges=edges,
            classes=classes,
            pairs=pairs,
        )


def pair_graph(
    data: Data,
    var: str | None = None,
    *,
    max_lag: float | str | None = None,
    sample: int = 150,
    transform: TransformLike = None,
    coords: Names = None,
) -> xr.Dataset:
    """Lay the observations out as a force-directed graph, with networkx.

    Each pair within `max_lag` is a spring that rests at about its squared difference. Observations
    that are alike draw together, so regimes show as clusters, and an outlier stands off alone.

    Parameters
    ----------
    data, var, max_lag, transform, coords
        As for `estimate`. Of a series, up to eight evenly spread steps are used.
    sample
        The most locations to take, by a seeded draw.

    Returns
    -------
    xarray.Dataset
        Over ``node``: the ``value``, and the position ``layout_x``, ``layout_y``, which has no
        unit. Over ``edge``: the nodes ``tail`` and ``head``, their ``distance``, and their
        ``squared_difference`` in the data's units squared. `plot` draws it.

    References
    ----------
    Fruchterman and Reingold (1991), Graph drawing by force-directed placement, Software: Practice
    and Experience 21.

    Examples
    --------
    >>> import xarray as xr, xvario as xv
    >>> line = xr.DataArray([1.0, 3.0, 2.0], {"x": range(3)})
    >>> xv.pair_graph(line, max_lag=1).squared_difference.values
    array([4., 1.])
    """
    field, fitted = transformed(read_field(data, var, coords=coords), transform)
    size = whole_number("sample", sample, 2)
    return laid_out(PairSample.of(field, fitted, size, _GRAPH_BINS, max_lag))


def laid_out(sample: PairSample) -> xr.Dataset:
    """Make the result of `pair_graph` from a sample of pairs."""
    field = sample.field
    pairs = sample.pairs
    space = sample.classes.space
    differences = np.ma.masked_invalid(sample.values[:, pairs.head] - sample.values[:, pairs.tail])
    squares = (differences**2).mean(axis=0).filled(np.nan)
    share_a_step = np.isfinite(squares)
    tails = pairs.tail[share_a_step]
    heads = pairs.head[share_a_step]
    distances = pairs.distance[share_a_step]
    squares = squares[share_a_step]
    places = _spring_layout(sample.values.shape[1], tails, heads, squares)
    if sample.transform:
        value_attrs = {"long_name": f"{type(sample.transform).__name__}({field.name})"}
    else:
        value_attrs = {"long_name": field.name} | metadata.inherited(field.attrs)
    return xr.Dataset(
        {
            "value": ("node", np.nanmean(sample.values, axis=0), value_attrs),
            "layout_x": ("node", places[:, 0]),
            "layout_y": ("node", places[:, 1]),
            "tail": ("edge", tails),
            "head": ("edge", heads),
            "distance": ("edge", distances, metadata.storable({"units": space.units})),
            "squared_difference": ("edge", squares),
        },
        {name: ("node", axis) for name, axis in zip(space.names, sample.coordinates, strict=False)},
        metadata.settings(source_variable=field.name, **metadata.space_settings(space)),
    )


def _spring_layout(nodes: int, tails: Array, heads: Array, lengths: Array) -> Array:
    """Place nodes on a plane, over (node, axis), with edges of about these relative lengths."""
    networkx = require("networkx", "graph")
    relative_lengths = lengths / (lengths.mean() if lengths.any() else 1.0)
    stiffness = (relative_lengths + _SHORTEST_SPRING) ** -1.5  # it then rests at about that length
    # networkx keeps dictionaries for each edge, which were measured to take 30 times as much.
    what = f"The list of the graph's {len(tails):,} edges"
    ensure_fits(_BYTES_PER_PAIR * len(tails), what, _SMALLER_SAMPLE, copies=30, in_task=False)
    graph = networkx.Graph()
    graph.add_nodes_from(range(nodes))
    graph.add_weighted_edges_from(zip(tails.tolist(), heads.tolist(), stiffness, strict=True))
    places = networkx.spring_layout(graph, iterations=_LAYOUT_ITERATIONS, seed=0)
    return np.array(list(places.values()))
