"""GeoTIFF, GeoPackage and GeoParquet as GDAL reads them, and netCDF as a CF checker does."""

import json

import numpy as np
import pytest
import xarray as xr

import xvario as xv
from xvario.files import blocks
from xvario.files.location import Location
from xvario.files.opening import open_data

rasterio, geopandas = pytest.importorskip("rasterio"), pytest.importorskip("geopandas")
shapely, pyproj = pytest.importorskip("shapely"), pytest.importorskip("pyproj")

MODEL = xv.Exponential(range=300, psill=30, nugget=2)
NETWORK = xv.datasets.sensor_network(20, 3)


def soil(unit="m"):
    data, scale = xv.datasets.soil_samples(60), {"m": 1, "km": 1e-3}[unit]
    x, y = ((data[name].dims, data[name].values * scale, {"units": unit}) for name in "xy")
    return data.assign_coords(x=x, y=y, crs=((), 0, {"crs_wkt": pyproj.CRS(32632).to_wkt()}))


@pytest.mark.parametrize("unit, flip", [("m", 1), ("km", -1)])
def test_gdal_finds_each_value_at_its_place(tmp_path, monkeypatch, unit, flip):
    monkeypatch.setattr(blocks, "_BATCH_BYTES", 1e6)
    data, metres = soil(unit), {"m": 1, "km": 1e3}[unit]
    target = xv.grid(data, shape=(600, 530), chunks=200).isel(y=slice(None, None, flip))
    target["mask"] = target.mask & (target.x > target.x[20])
    model = MODEL.replace(range=900 / metres)
    result = data.vario.krige("zinc", model=model, target=target, dtype="float32")
    xv.write(result, tmp_path / "zinc.tif")
    assert [each.name for each in tmp_path.iterdir()] == ["zinc.tif"]
    with rasterio.open(tmp_path / "zinc.tif") as raster:
        assert raster.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG" and raster.overviews(1)
        assert raster.descriptions == ("zinc", "zinc_variance", "zinc_status")
        assert raster.crs.to_epsg() == 32632 and np.isnan(raster.nodata)
        assert raster.dtypes[0] == "float32" and raster.units[0] == data.zinc.attrs["units"]
        assert raster.transform.e < 0 and xv.model_from_json(raster.tags()["model"]) == model
        result = result.compute()
        for i, j in [(0, 0), (599, 529), (17, 300), (401, 21)]:
            cell = result.isel(y=i, x=j)
            place = float(cell.x) * metres, float(cell.y) * metres
            np.testing.assert_array_equal(next(raster.sample([place])), cell.to_dataarray())
            np.testing.assert_allclose(raster.xy(*raster.index(*place)), place, atol=1e-6)


def test_steps_become_bands_and_come_back(tmp_path):
    result = NETWORK.vario.simulate(
        model=MODEL, target=xv.grid(NETWORK, shape=5), members=2, seed=1, modes=16
    )
    xv.write(result, tmp_path / "a.tif")
    with rasterio.open(tmp_path / "a.tif") as raster:
        day = str(NETWORK.time.values[1])[:10]
        assert (
            raster.descriptions[4] == f"pm10 member=1 time={day}" and raster.crs.to_epsg() == 4326
        )
    back = open_data(Location.of(tmp_path / "a.tif")).sortby("y")
    np.testing.assert_array_equal(back.pm10, result.pm10)
    np.testing.assert_allclose(back.x, result.lon)
    assert (back.time == result.time).all() and xv.estimate(back, "pm10").geometry == "geographic"


def test_what_is_no_raster_is_refused(tmp_path):
    points = NETWORK.vario.krige(model=MODEL, target=NETWORK)
    uneven = NETWORK.vario.krige(model=MODEL, target={"lon": [8, 9, 11], "lat": [50, 51]})
    for result, message in [(points, "gpkg"), (uneven, "evenly")]:
        with pytest.raises(ValueError, match=message):
            xv.write(result, tmp_path / "a.tif")
    assert not list(tmp_path.iterdir())
    with pytest.warns(xv.XvarioWarning, match="no reference system"):
        xv.write(xv.random_field(MODEL, xv.grid([(0, 9)] * 2, 1), seed=1), tmp_path / "a.tif")


@pytest.mark.parametrize("name", ["a.gpkg", "a.parquet"])
@pytest.mark.parametrize(
    "shape", [lambda x: shapely.box(x, 50, x + 1, 51), lambda x: shapely.Point(x, 50)]
)
def test_series_on_points_and_polygons_go_to_a_gis_and_back(tmp_path, name, shape):
    places = geopandas.GeoDataFrame(geometry=[shape(8), shape(10)], crs=4326)
    result = NETWORK.vario.krige(model=MODEL, target=places)
    xv.write(result, path := tmp_path / name)
    frame = geopandas.read_file(path) if "gpkg" in name else geopandas.read_parquet(path)
    assert frame.crs.to_epsg() == 4326 and frame.geometry[3].equals(shape(10))
    np.testing.assert_array_equal(frame.pm10, result.pm10.T.values.ravel())
    back = xv.open_table(path)
    np.testing.assert_array_equal(back.pm10.T, result.pm10)
    assert (back.time == result.time).all()


def test_a_vector_file_must_be_what_its_name_says(tmp_path):
    for name in ("a.gpkg", "a.shp", "a.geojson"):
        (tmp_path / name).write_text("<OGRVRTDataSource></OGRVRTDataSource>")
        with pytest.raises(ValueError, match="is not"):
            xv.open_table(tmp_path / name)


def with_bounds(dataset, name, half):
    edges = np.stack([dataset[name].values - half, dataset[name].values + half], axis=1)
    dataset = dataset.assign({f"{name}_bnds": ((name, "nv"), edges)})
    return dataset.assign_coords({name: dataset[name].assign_attrs(bounds=f"{name}_bnds")})


def bounded_result():
    target = with_bounds(with_bounds(xv.grid(NETWORK, 2.0), "lon", 1.0), "lat", 1.0)
    data = with_bounds(NETWORK, "time", np.timedelta64(12, "h"))
    return data, target, data.vario.krige(model=MODEL, target=target, quantiles=[0.1])


def test_bounds_are_kept_and_get_in_nobodys_way(tmp_path):
    data, target, result = bounded_result()
    for name, source in {"time": data, "lon": target, "lat": target}.items():
        assert (result[result[name].attrs["bounds"]].values == source[f"{name}_bnds"].values).all()
    for suffix in (".nc", ".zarr", ".csv", ".tif", ".gpkg"):
        xv.write(result, tmp_path / f"a{suffix}")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "a.nc").time_bnds, result.time_bnds)
    assert len((tmp_path / "a.csv").read_text().splitlines()) == 1 + result.pm10.size
    xv.plot(result.isel(time=0))
    assert "nv" not in data.vario.cross_validate(model=MODEL).vario.summary().dims
    assert "time_bnds" in data.vario.interpolate().coords


@pytest.mark.parametrize("projected", [False, True])
def test_a_cf_checker_finds_no_error(tmp_path, projected):
    checker = pytest.importorskip("compliance_checker.runner")
    result = bounded_result()[2]
    if projected:
        result = soil().vario.simulate("zinc", model=MODEL, target=xv.grid(soil(), 500), seed=1)
    xv.write(result, tmp_path / "a.nc")
    checker.CheckSuite.load_all_available_checkers()
    report = tmp_path / "report.json"
    checker.ComplianceChecker.run_checker(
        str(tmp_path / "a.nc"), ["cf:1.11"], 0, "strict", output_filename=str(report),
        output_format="json",
    )  # fmt: skip
    checks = json.loads(report.read_text())["cf:1.11"]["high_priorities"]
    assert len(checks) > 5 and [each["msgs"] for each in checks if each["msgs"]] == []


def test_a_grid_has_cf_axes():
    globe, plane = xv.grid({"lon": (0, 9), "lat": (0, 9)}), xv.grid(soil())
    assert [globe.lat.attrs[key] for key in ("axis", "standard_name")] == ["Y", "latitude"]
    assert globe[globe.mask.grid_mapping].grid_mapping_name == "latitude_longitude"
    assert plane.x.standard_name == "projection_x_coordinate" and plane.x.axis == "X"


def test_what_is_computed_from_a_grids_axis_is_no_second_axis():
    cells = xv.grid(soil(), 400)
    with xr.set_options(keep_attrs=True):
        cells["slope"] = (cells.x / 100).broadcast_like(cells.mask)
    assert xv.estimate(cells).attrs["source_variable"] == "slope"
    assert not soil().vario.krige("zinc", model=MODEL, target=cells).zinc_status.any()


def test_single_precision_is_the_double_result_rounded():
    target = xv.grid(NETWORK, shape=4)
    calls = [
        lambda **own: NETWORK.chunk(time=1).vario.krige(model=MODEL, target=target, **own),
        lambda **own: NETWORK.vario.simulate(model=MODEL, target=target, seed=1, modes=8, **own),
        lambda **own: NETWORK.vario.interpolate(target=target, **own),
        lambda **own: xv.random_field(MODEL, target, seed=1, modes=8, **own).to_dataset(),
    ]
    for call in calls:
        single, double = call(dtype="float32").compute(), call().compute()
        for name, each in double.items():
            expected = each.astype("f4") if each.dtype.kind == "f" else each
            xr.testing.assert_identical(single[name], expected)
            assert single[name].dtype == expected.dtype
        with pytest.raises(ValueError, match="float32"):
            call(dtype="int16")
    with pytest.raises(ValueError, match="too large"):
        xv.random_field(MODEL, target, mean=1e40, dtype="float32")


def test_quantiles_and_thresholds_become_columns(tmp_path):
    places = geopandas.GeoDataFrame(geometry=[shapely.Point(8, 50), shapely.Point(9, 51)], crs=4326)
    result = NETWORK.isel(time=0).vario.krige(
        model=MODEL, target=places, quantiles=[0.05, 0.95], exceedance=20
    )
    xv.write(result, tmp_path / "a.gpkg")
    frame = geopandas.read_file(tmp_path / "a.gpkg")
    assert len(frame) == 2
    np.testing.assert_array_equal(frame["pm10_quantile_0.95"], result.pm10_quantile[-1])
    np.testing.assert_array_equal(frame["pm10_exceedance_20"], result.pm10_exceedance[0])


def test_a_series_may_be_labelled_by_fid(tmp_path):
    places = geopandas.GeoDataFrame(geometry=[shapely.box(8, 50, 9, 51)], crs=4326)
    xv.write(
        NETWORK.vario.krige(model=MODEL, target=places.rename_axis("fid")), tmp_path / "a.gpkg"
    )
    assert [*geopandas.read_file(tmp_path / "a.gpkg").fid] == [0] * NETWORK.sizes["time"]
