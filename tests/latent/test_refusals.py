"""Each pair of features is either refused by the table, or gives one answer in every verb."""

import itertools
import re
from pathlib import Path

import geopandas as gpd
import numpy as np
import pytest
import shapely
import xarray as xr
from dask.base import tokenize
from sklearn.tree import DecisionTreeRegressor

import xvario as xv
from xvario.latent.refusals import REFUSED, Feature, as_markdown, refusal
from xvario.simulation import generator, graph

SPATIAL = xv.Exponential(scale=25, psill=0.3, nugget=0.05)
MEMBERS = 300


def network():
    """Two positive variables on a grid of 5 by 4 cells, for two steps of unlike spread."""
    rng = np.random.default_rng(0)
    grid = xr.Dataset(coords={"time": [0.0, 1], "y": 12.5 + 25 * np.arange(4)})
    grid["x"] = 10.0 + 20 * np.arange(5)
    noise = rng.normal(size=(3, 2, 4, 5)) * np.array([0.3, 0.7])[:, None, None]
    dims = ("time", "y", "x")
    variables = {"v": (dims, 3 + noise[0]), "w": (dims, 3 + (noise[0] + noise[1]) / 2)}
    return with_surroundings(grid.assign(variables))


def with_surroundings(places):
    return places.assign(height=np.sin(places.x / 9 + places.y / 7), basin=1 * (places.x > 60))


def call():
    target = xr.Dataset(coords={"x": ("p", [22.0, 47, 83]), "y": ("p", [30.0, 71, 46])})
    return {
        "data": network(),
        "var": "v",
        "model": SPATIAL,
        "target": with_surroundings(target),
    }


def with_shapes(arguments):
    target = arguments["target"]
    discs = shapely.buffer(shapely.points(target.x, target.y), 8, quad_segs=2)
    columns = {name: target[name].values for name in ("height", "basin")}
    return {"target": gpd.GeoDataFrame(columns, geometry=discs)}


def with_areal_data(arguments):
    table = arguments["data"].isel(time=1, drop=True).to_dataframe().reset_index()
    squares = shapely.box(table.x - 5, table.y - 5, table.x + 5, table.y + 5)
    return {"data": gpd.GeoDataFrame(table.drop(columns=["x", "y"]), geometry=squares)}


def in_time(arguments):
    return {
        "model": xv.ProductSum(space=SPATIAL, time=xv.Exponential(scale=2, psill=0.1), k=1),
        "target": arguments["target"].assign_coords(time=[0.5]),
    }


def with_second_variable(arguments):
    sills = [[0.3, 0.2], [0.2, 0.5]]
    return {"model": xv.Coregionalization(["v", "w"], [(xv.Exponential(scale=25), sills)])}


def adding(**options):
    return lambda arguments: options


# How each case changes the call, and the features of the table that it uses.
CASES = {
    "neighbors": (adding(neighbors=9), set()),
    "mean": (adding(mean=1.2), {Feature.KNOWN_MEAN}),
    "drift": (adding(drift="height"), set()),
    "trend": (adding(trend="linear"), {Feature.FITTED_TREND}),
    "slopes": (adding(trend=xv.Slopes({"height": 0.2}, {"height": 3.0})), set()),
    "learned": (
        adding(trend=xv.Learned(DecisionTreeRegressor(max_depth=2), "height")),
        {Feature.LEARNED_TREND},
    ),
    "errors": (adding(error_variance=0.1), set()),
    "log": (adding(transform="log"), {Feature.TRANSFORM}),
    "censored": (adding(transform=xv.Censored(2.9)), {Feature.CENSORED, Feature.TRANSFORM}),
    "limits": (adding(limits=(1.5, 4.6)), {Feature.LIMITS}),
    "collocated": (adding(collocated=xv.Collocated("height", 0.7)), {Feature.COLLOCATED}),
    "step_variance": (adding(step_variance=0.2), {Feature.STEP_VARIANCE}),
    "zones": (adding(zones="basin"), set()),
    "block": (adding(block=xv.Block(12, points=2)), {Feature.BLOCK_SIZE, Feature.BLOCK_MEANS}),
    "cells": (adding(support="cell"), {Feature.CELL_MEANS, Feature.AREAL_DATA}),
    "field": (
        adding(model=SPATIAL.replace(psill=xr.DataArray([0.1, 0.5], {"x": [0, 100]}))),
        set(),
    ),
    "space-time": (in_time, {Feature.SPACE_TIME}),
    "cokriging": (with_second_variable, {Feature.COKRIGING}),
    "shapes": (with_shapes, {Feature.SHAPE_TARGET}),
}


def changed_by(*changes):
    arguments = call()
    for change in changes:
        arguments |= change(arguments)
    return arguments


def can_be_written(first, second):
    """Two cases that set one argument are alternatives, and no pair."""
    return not set(CASES[first][0](call())) & set(CASES[second][0](call()))


def is_refused(first, second):
    features = CASES[first][1] | CASES[second][1]
    return any(set(pair) <= features for pair in REFUSED)


ALLOWED = [
    pair
    for pair in itertools.combinations(CASES, 2)
    if can_be_written(*pair) and not is_refused(*pair)
]


@pytest.fixture(scope="module")
def shared_free_fields():
    """Make each member's waves once, and each block of them. Most pairs ask for the same ones."""
    generate = graph.generate
    weighted_terms = generator._weighted_terms
    blocks = {}
    terms = {}

    def remembered_block(*arguments):
        key = tokenize(arguments)
        if key not in blocks:
            blocks[key] = generate(*arguments)
        return blocks[key].copy()

    def remembered_terms(model, space, component, dice):
        key = (model, space, component, int(dice.key), dice.count)
        if key not in terms:
            terms[key] = list(weighted_terms(model, space, component, dice))
        return terms[key]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(graph, "generate", remembered_block)
        patch.setattr(generator, "_weighted_terms", remembered_terms)
        yield


@pytest.mark.usefixtures("shared_free_fields")
@pytest.mark.filterwarnings("ignore:Where limits cut")
@pytest.mark.parametrize(("first", "second"), ALLOWED)
def test_krige_has_the_mean_and_variance_of_the_members(first, second):
    arguments = changed_by(CASES[first][0], CASES[second][0])
    if arguments.get("transform") == "log":
        arguments.setdefault("limits", (0, None))  # or the mean is the unbiased estimator
    kriged = xv.krige(**arguments, moments=True)
    members = xv.simulate(**arguments, members=MEMBERS, seed=1, modes=40).v
    assert not kriged.v_status.any()
    # Each bound is 4.5 standard errors of its statistic, as the members themselves give them.
    squares = (members - members.mean("member")) ** 2
    for sample, expected in (members, kriged.v_mean), (squares, kriged.v_std**2):
        error = abs(sample.mean("member") - expected)
        assert (
            error <= 4.5 * sample.std("member") / MEMBERS**0.5 + 1e-3 * kriged.v_std.max()
        ).all()


def verb(function, drop=(), **options):
    return adding(verb=lambda **given: function(**without(given, drop), **options))


def without(arguments, names):
    return {name: value for name, value in arguments.items() if name not in names}


def estimate_with(**options):
    return verb(xv.estimate, ["model", "target"], **options)


USES = {
    Feature.ANISOTROPY: adding(model=xv.Exponential(scale=9, anisotropy=xv.Anisotropy(0.5))),
    Feature.AREAL_DATA: with_areal_data,
    Feature.BLOCK_MEANS: adding(block=12),
    Feature.BLOCK_SIZE: CASES["block"][0],
    Feature.BOUNDS: verb(xv.bounds, ["model", "target"]),
    Feature.CELL_MEANS: CASES["cells"][0],
    Feature.CENSORED: CASES["censored"][0],
    Feature.COKRIGING: with_second_variable,
    Feature.COLLOCATED: CASES["collocated"][0],
    Feature.FITTED_TREND: CASES["trend"][0],
    Feature.KNOWN_MEAN: CASES["mean"][0],
    Feature.LEARNED_TREND: CASES["learned"][0],
    Feature.LIKELIHOOD: verb(xv.fit_likelihood, ["target"]),
    Feature.LIMITS: CASES["limits"][0],
    Feature.METRIC: adding(metric="cityblock"),
    Feature.ONLY_MEAN: adding(only_mean=True),
    Feature.OTHER_ESTIMATOR: estimate_with(estimator="dowd"),
    Feature.PROBABILITIES: adding(transform=xv.Indicator(3)),
    Feature.SHAPE_TARGET: with_shapes,
    Feature.SIMULATION: verb(xv.simulate),
    Feature.SPACE_TIME: in_time,
    Feature.STEP_VARIANCE: CASES["step_variance"][0],
    Feature.SUMMARIES: adding(moments=True),
    Feature.TIME_LAGS: estimate_with(time_lags=1),
    Feature.TRANSFORM: CASES["log"][0],
    Feature.UNBOUNDED: adding(model=xv.Power()),
    Feature.WEIGHTS: verb(xv.kriging_weights),
}


@pytest.mark.parametrize(("first", "second"), REFUSED, ids=lambda feature: feature.name)
def test_each_pair_of_the_table_is_refused_in_its_words(first, second):
    arguments = changed_by(USES[first], USES[second])
    with pytest.raises(ValueError, match=re.escape(refusal(first, second))):
        arguments.pop("verb", xv.krige)(**arguments)


def test_the_manual_shows_the_table():
    assert as_markdown() in (Path(__file__).parents[2] / "docs/limits.md").read_text()
