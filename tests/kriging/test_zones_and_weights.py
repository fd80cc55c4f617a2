"""Zones, backgrounds, sectors and kriging weights."""

import numpy as np
import pytest
import xarray as xr

import xvario as xv
from tests import oracles

MODEL, GAMMA = xv.Exponential(scale=30, nugget=0.1), oracles.exponential(30, nugget=0.1)


def zoned(data):
    return data.assign_coords(basin=xr.where(data.x < 50, "west", "east"))


@pytest.mark.parametrize("chunks", [None, 9])
@pytest.mark.parametrize("count", [None, 6])
@pytest.mark.parametrize("kind", ["variable", "polygons", "own models"])
def test_each_zone_is_kriged_from_its_own_observations(rng, kind, count, chunks):
    data, target = zoned(oracles.points(rng, 50, 2, gaps=0.1)), zoned(oracles.points(rng, 11))
    zones, scales = "basin", {"west": 30, "east": 10 if kind == "own models" else 30}
    model = (
        MODEL.replace(scale=xr.DataArray([30.0, 10], {"basin": [*scales]}))
        if kind == "own models"
        else MODEL
    )
    if kind == "polygons":
        shapely, geopandas = map(pytest.importorskip, ("shapely", "geopandas"))
        zones = geopandas.GeoDataFrame(geometry=[shapely.box(x, 0, x + 50, 100) for x in (0, 50)])
    given = data.chunk(chunks) if chunks else data
    found = given.vario.krige("v", model=model, target=target, zones=zones, neighbors=count)
    assert found.v.dims == ("time", "point") and bool(found.v.chunks) == bool(chunks)
    left_out = given.vario.cross_validate("v", model=model, zones=zones, neighbors=count)
    for name, scale in scales.items():
        own, wanted = (each.isel(point=each.basin == name) for each in (data, target))
        gamma = oracles.exponential(scale, nugget=0.1)
        expected = oracles.krige(
            oracles.rows(own), own.v.values[:, 1], oracles.rows(wanted), gamma, count=count
        )
        oracles.assert_kriged(found.isel(time=1, point=(target.basin == name).values), expected)
        alone = own.vario.cross_validate("v", model=MODEL.replace(scale=scale), neighbors=count)
        np.testing.assert_allclose(
            left_out.prediction.isel(point=(data.basin == name).values), alone.prediction
        )


def test_a_target_in_no_known_zone_gets_a_status_and_members_honour_their_zone(rng):
    data = zoned(oracles.points(rng, 30))
    target = data.assign_coords(basin=data.basin.where(data.point > 0, "north"))
    found = data.vario.krige("v", model=MODEL, target=target, zones="basin")
    assert found.v_status[0] != 0 and np.isnan(found.v[0]) and not found.v_status[1:].any()
    members = data.vario.simulate("v", model=MODEL, target=data, zones="basin", members=2, seed=0)
    np.testing.assert_allclose(members.v, np.tile(data.v, (2, 1)), atol=1e-8)


def test_a_gridded_background_is_sampled_at_observations_and_targets(rng):
    data, target = oracles.points(rng, 30), oracles.points(rng, 7)
    axis = np.linspace(0, 100, 6)
    grid = xr.DataArray(rng.normal(size=(6, 6)), {"y": axis[::-1], "x": axis})
    at_data, at_target = (grid.interp(x=each.x, y=each.y).values for each in (data, target))
    expected = oracles.krige(
        oracles.rows(data), data.v.values - at_data, oracles.rows(target), GAMMA, mean=0.0, sill=1.1
    )
    found = data.vario.krige(model=MODEL, target=target, mean=grid)
    oracles.assert_kriged(found, (expected[0] + at_target, expected[1]))
    edges = np.array([0, 20, 40.0])
    oracles.assert_variogram(
        data.vario.estimate(bins=edges, mean=grid),
        oracles.variogram(oracles.rows(data), data.v.values - at_data, edges),
    )


@pytest.mark.parametrize("chunks", [None, 25])
@pytest.mark.parametrize("on_sphere", [False, True])
def test_sectors_start_at_north_and_share_the_count(rng, on_sphere, chunks):
    make = oracles.on_globe if on_sphere else oracles.points
    data, target = make(rng, 90, steps=2, gaps=0.2), make(rng, 12)
    places, targets, scale = oracles.rows(data), oracles.rows(target), 3000 if on_sphere else 30
    distance = oracles.chords if on_sphere else oracles.cdist
    found = (data.chunk(chunks) if chunks else data).vario.krige(
        model=xv.Exponential(scale=scale), target=target, neighbors=xv.Neighborhood(9, sectors=3)
    )
    matrix, values = (
        np.exp(-distance(*[np.vstack([places, targets])] * 2) / scale),
        data.v.values[:, 1],
    )

    def near(row):
        east, north = (places - targets[row]).T
        if on_sphere:
            turn, here, there = (
                np.radians(east),
                np.radians(targets[row, 1]),
                np.radians(places[:, 1]),
            )
            east, north = (
                np.sin(turn) * np.cos(there),
                np.cos(here) * np.sin(there) - np.sin(here) * np.cos(there) * np.cos(turn),
            )
        sector, order = (
            np.degrees(np.arctan2(east, north)) % 360 // 120,
            np.argsort(-matrix[:90, 90 + row]),
        )
        order = order[~np.isnan(values[order])]
        return np.concatenate([order[sector[order] == each][:3] for each in range(3)])

    oracles.assert_kriged(found.isel(time=1), oracles.krige_matrix(matrix, values, near))


@pytest.mark.parametrize("chunks", [None, 8])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"neighbors": 7},
        {"drift": "linear", "neighbors": 12},
        {"zones": "basin"},
        {"block": 9, "error_variance": 0.2},
    ],
    ids=str,
)
def test_weights_reproduce_the_prediction(rng, options, chunks):
    data, target = zoned(oracles.points(rng, 30, 2, gaps=0.2)), zoned(oracles.points(rng, 6))
    data = xr.concat([data, data.isel(point=[0]) + 1], "point")
    given = data.chunk(chunks) if chunks else data
    found = xv.kriging_weights(given, "v", model=MODEL, target=target, **options).compute()
    values = data.v.isel(point=found["index"].drop_vars([*found.coords]).rename(point="target"))
    total = (values.fillna(0).variable * found.weight.rename(point="target").variable).sum(
        "neighbor"
    )
    np.testing.assert_allclose(
        total.transpose("time", ...),
        data.vario.krige("v", model=MODEL, target=target, **options).v,
        atol=1e-9,
    )
    assert not found.weight.where(found["index"] == -1, 0).any()


@pytest.mark.parametrize("chunks", [None, 4])
@pytest.mark.parametrize("count", [None, 5])
def test_zones_may_move_with_time_and_share_a_place(rng, count, chunks):
    data = oracles.points(rng, 40, 3)
    data = data.assign_coords(x=data.x.where(data.point > 0, data.x[1]))
    data = data.assign_coords(y=data.y.where(data.point > 0, data.y[1]))
    front = xr.DataArray([35.0, 50, 65], {"time": data.time})
    data["side"] = (data.x > front).where(data.point > 0, ~(data.x[1] > front)).astype(int)
    target = xr.Dataset(coords={"x": np.linspace(0, 100, 7), "y": np.linspace(0, 100, 5)})
    target["side"] = (target.x + 0 * target.y > front).astype(int)
    given = target.chunk(chunks) if chunks else target
    kriged = data.vario.krige("v", model=MODEL, target=given, zones="side", neighbors=count)
    for step in range(3):
        day = data.isel(time=step)
        for side in (0, 1):
            members = day.isel(point=(day.side == side).values).drop_vars("side")
            alone = members.vario.krige(
                "v", model=MODEL, target=target.drop_dims("time"), neighbors=count
            )
            is_inside = target.side.isel(time=step) == side
            difference = (kriged.v.isel(time=step) - alone.v).where(is_inside, 0)
            np.testing.assert_allclose(difference, 0, atol=1e-9)


def test_the_graph_does_not_grow_with_the_number_of_zones(rng):
    data = oracles.points(rng, 200)
    target = oracles.points(rng, 50).drop_vars("v").chunk()

    def tasks(width):
        given, wanted = (part.assign_coords(strip=part.x // width) for part in (data, target))
        return len(given.vario.krige("v", model=MODEL, target=wanted, zones="strip").v.data.dask)

    assert tasks(2) == tasks(50)
