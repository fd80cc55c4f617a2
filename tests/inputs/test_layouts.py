"""However a file lays out the same observations, the results are the same."""

import numpy as np
import pytest
import xarray as xr

import xvario as xv
from tests import oracles

MODEL = xv.Exponential(range=50, nugget=0.1)


@pytest.fixture
def table(rng):
    data = oracles.points(rng, 7, 6, gaps=0.25).rename(point="station")
    return data.assign_coords(
        time=np.datetime64("2020-01-01", "ns") + np.arange(6) * np.timedelta64(1, "D")
    )


def layouts(table, rng):
    station, step = np.nonzero(table.v.notnull().values)
    values, stamps, places = (
        table.v.values[station, step],
        table.time.values[step],
        {"x": table.x, "y": table.y},
    )
    counts, order = np.bincount(station), rng.permutation(len(station))
    slot = np.arange(len(station)) - np.repeat(counts.cumsum() - counts, counts)
    padded, padded_stamps = np.full((7, 6), np.nan), np.full((7, 6), np.datetime64("NaT", "ns"))
    padded[station, slot], padded_stamps[station, slot] = values, stamps
    return {
        "incomplete": xr.Dataset(
            {"v": (("station", "obs"), padded)},
            {"time": (("station", "obs"), padded_stamps), **places},
        ),
        "contiguous": xr.Dataset(
            {"v": ("obs", values), "row_size": ("station", counts, {"sample_dimension": "obs"})},
            {"time": ("obs", stamps), **places},
        ),
        "indexed": xr.Dataset(
            {
                "v": ("obs", values[order]),
                "index": ("obs", station[order], {"instance_dimension": "station"}),
            },
            {"time": ("obs", stamps[order]), **places},
        ),
    }


@pytest.mark.parametrize("name", ["incomplete", "contiguous", "indexed"])
@pytest.mark.parametrize("chunks", [None, 4])
def test_cf_station_layouts(table, rng, tmp_path, name, chunks):
    layouts(table, rng)[name].to_netcdf(tmp_path / "stations.nc")
    target = xv.grid(table, shape=3)
    with xr.open_dataset(tmp_path / "stations.nc", chunks=chunks) as stored:
        for options in ({}, {"time_lags": 2}):
            xr.testing.assert_allclose(
                stored.vario.estimate(max_lag=90, **options).compute(),
                table.vario.estimate(max_lag=90, **options),
            )
        xr.testing.assert_allclose(
            stored.vario.krige(model=MODEL, target=target).compute(),
            table.vario.krige(model=MODEL, target=target),
        )


def test_packed_integers_and_fill_values(table, tmp_path):
    table["v"] = table.v.round(2)
    table.to_netcdf(
        tmp_path / "packed.nc",
        encoding={
            "v": {"dtype": "int16", "scale_factor": 0.01, "add_offset": 5.0, "_FillValue": -9999}
        },
    )
    for decoded in (True, False):
        stored = xr.load_dataset(tmp_path / "packed.nc", mask_and_scale=decoded)
        xr.testing.assert_allclose(stored.vario.estimate(), table.vario.estimate())
        stored.vario.krige(model=MODEL, target=xv.grid(table, shape=3)).to_netcdf(
            tmp_path / f"{decoded}.nc"
        )
        np.testing.assert_allclose(
            xr.load_dataset(tmp_path / f"{decoded}.nc").v,
            table.vario.krige(model=MODEL, target=xv.grid(table, shape=3)).v,
        )


def test_unsigned_integers_do_not_wrap():
    assert xr.DataArray(
        np.array([250, 0, 250], "u1"), {"x": np.array([2, 1, 0], "u1")}
    ).vario.estimate(bins=[0, 1]).semivariance.item() == pytest.approx(31250)


@pytest.mark.parametrize(("code", "units"), [(4326, "km"), (32632, "m")])
def test_a_geotiff(tmp_path, code, units):
    rioxarray = pytest.importorskip("rioxarray")
    raster = xv.datasets.raster((8, 9)).moisture.drop_attrs().rio.write_crs(code)
    raster.fillna(-1).rio.write_nodata(-1).rio.to_raster(tmp_path / "raster.tif")
    with rioxarray.open_rasterio(tmp_path / "raster.tif") as stored:
        found = stored.vario.estimate()
        assert (found.semivariance.dims, found.lag.units) == (("lag",), units)
        np.testing.assert_allclose(found.semivariance, raster.vario.estimate().semivariance)
        assert stored.vario.krige(model=MODEL, target=stored).value.rio.crs == stored.rio.crs


def test_point_geometries(table, tmp_path):
    geopandas, _ = pytest.importorskip("geopandas"), pytest.importorskip("xvec")
    table = table.assign_coords(y=table.y / 2)
    day = table.isel(time=0, drop=True)
    for code, plain in ((32632, day), (4326, day.rename(x="lon", y="lat"))):
        frame = geopandas.GeoDataFrame(
            {"v": day.v.values}, geometry=geopandas.points_from_xy(day.x, day.y), crs=code
        )
        cube = xr.Dataset(
            {"v": ("geometry", day.v.values)}, {"geometry": frame.geometry.values.to_numpy()}
        ).xvec.set_geom_indexes("geometry", crs=code)
        for data in (frame, cube):
            np.testing.assert_allclose(
                xv.estimate(data, max_lag="90%").semivariance,
                plain.vario.estimate(max_lag="90%").semivariance,
            )
            found = xv.krige(data, model=MODEL, target=data)
            np.testing.assert_allclose(
                found.v, plain.vario.krige(model=MODEL, target=plain).v, atol=1e-12
            )
            found.to_netcdf(tmp_path / "points.nc")


CALLS = {
    "drift": lambda data: data.vario.estimate(bins=[0, 2], drift="linear"),
    "covariance": lambda data: data.vario.estimate(bins=[0, 2], estimator="covariance"),
    "time lags": lambda data: data.vario.estimate(bins=[0, 2], time_lags=1),
    "transform": xv.field_transforms.zinn_harvey,
    "kriging": lambda data: data.vario.krige(model=MODEL, target=data, trend="x"),
}


@pytest.mark.parametrize("call", CALLS)
def test_empty_chunks(rng, call):
    axes = {"time": np.arange(3), "y": [5.0], "x": np.arange(6.0)}
    data = xr.DataArray(rng.normal(size=(3, 1, 6)), axes, name="v")
    lazy = data.chunk(time=(0, 0, 3, 0), y=(0, 1, 0), x=(2, 0, 4))
    xr.testing.assert_allclose(CALLS[call](lazy).compute(), CALLS[call](data))


@pytest.mark.parametrize("chunks", [None, 7])
def test_a_drift_function_may_change_its_arguments(rng, chunks):
    def shifted(x, y):
        x -= 2
        return x

    data = oracles.points(rng, 30)
    given = data.copy(deep=True).chunk(chunks) if chunks else data.copy(deep=True)
    found = given.vario.estimate(bins=[0, 50], drift=shifted).semivariance
    np.testing.assert_allclose(found, data.vario.estimate(bins=[0, 50], drift="x").semivariance)
    xr.testing.assert_identical(given, data)


@pytest.mark.parametrize("verb, options", [(xv.interpolate, {}), (xv.krige, {"model": MODEL})])
def test_a_target_in_the_place_of_the_variable_is_explained(table, verb, options):
    target = xv.grid(table, shape=4)
    with pytest.raises(ValueError, match="goes by keyword, as target="):
        verb(table, target, target=target, **options)
