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
from xvario.transforms.normalizers import Transform
from xvario.variogram.lags.bins import BinsLike, as_bins
from xvario.variogram.lags.classes import PairClasses, PairList
from xvario.variogram.lags.directions import DirectionLike, as_directions
from xvario.variogram.setup import layout
from xvario.variogram.setup.distances import Distances
from xvario.variogram.setup.edges import place_edges

_STEPS = 8
_BYTES_PER_PAIR = 21  # the columns of a `PairList`
_SMALLER_SAMPLE = "Take a smaller sample."


@dataclass(frozen=True, kw_only=True, eq=False)
class PairSample:
    field: Field
    transform: Transform | None
    coordinates: list[Array]
    values: Array  # (step, location)
    edges: Array
    classes: PairClasses
    pairs: PairList

    @classmethod
    def of(
        cls, field: Field, transform: Transform | None, size: int, bins: BinsLike,
        max_lag: float | str | None, direction: DirectionLike = None, needs_pairs: bool = True,
    ) -> Self:  # fmt: skip
        where, rule = layout.lay_out(field, None, None), as_bins(bins)
        distances, cones = Distances(where.field.locations), as_directions(direction)[0]
        edges = place_edges(rule, max_lag, distances, field)
        classes = layout.lag_classes(where, distances, edges, rule, cones, False)
        positions, coordinates = sample_coordinates(field.locations, size)
        values = values_at(field, positions, _STEPS)
        observed = ~np.isnan(values).all(axis=0)
        points = classes.space.embed(coordinates)[observed][: None if needs_pairs else 2]
        listed = _BYTES_PER_PAIR * len(points) ** 2 / 2 * max(len(cones), 1)
        what = f"The list of the pairs of {len(points):,} locations"
        ensure_fits(listed, what, _SMALLER_SAMPLE, copies=2, in_task=False)
        pairs = classes.classify(points, points, True)
        if needs_pairs and not len(pairs.kind):
            raise ValueError(
                "There are no pairs to draw. Give a larger max_lag, or select a smaller region."
            )
        return cls(
            field=field, transform=transform, coordinates=[axis[observed] for axis in coordinates],
            values=values[:, observed], edges=edges, classes=classes, pairs=pairs,
        )  # fmt: skip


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
    return laid_out(PairSample.of(field, fitted, whole_number("sample", sample, 2), 6, max_lag))


def laid_out(sample: PairSample) -> xr.Dataset:
    networkx, field, pairs = require("networkx", "graph"), sample.field, sample.pairs
    differences = np.ma.masked_invalid(sample.values[:, pairs.head] - sample.values[:, pairs.tail])
    squares = (differences**2).mean(axis=0).filled(np.nan)
    known = np.isfinite(squares)
    tails, heads, squares = pairs.tail[known], pairs.head[known], squares[known]
    lengths = squares / (squares.mean() if squares.any() else 1.0)
    # networkx keeps dictionaries for each edge, which were measured to take 30 times as much.
    what = f"The list of the graph's {len(tails):,} edges"
    ensure_fits(_BYTES_PER_PAIR * len(tails), what, _SMALLER_SAMPLE, copies=30, in_task=False)
    graph = networkx.Graph()
    graph.add_nodes_from(range(sample.values.shape[1]))
    stiffness = (lengths + 0.2) ** -1.5  # such a spring rests at about that length
    graph.add_weighted_edges_from(zip(tails.tolist(), heads.tolist(), stiffness, strict=True))
    places = np.array([*networkx.spring_layout(graph, iterations=150, seed=0).values()])
    space, own = sample.classes.space, {"long_name": field.name} | metadata.inherited(field.attrs)
    own = (
        {"long_name": f"{type(sample.transform).__name__}({field.name})"}
        if sample.transform
        else own
    )
    return xr.Dataset(
        {
            "value": ("node", np.nanmean(sample.values, axis=0), own),
            "layout_x": ("node", places[:, 0]),
            "layout_y": ("node", places[:, 1]),
            "tail": ("edge", tails),
            "head": ("edge", heads),
            "distance": ("edge", pairs.distance[known], metadata.storable({"units": space.units})),
            "squared_difference": ("edge", squares),
        },
        {name: ("node", axis) for name, axis in zip(space.names, sample.coordinates, strict=False)},
        metadata.settings(source_variable=field.name, **metadata.space_settings(space)),
    )
