"""Where a GIS finds the values, and what it makes of names, types and tags."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xvario as xv
from xvario.files import geotiff

rasterio, geopandas = pytest.importorskip("rasterio"), pytest.importorskip("geopandas")
shapely = pytest.importorskip("shapely")


def longitudes_as_values(lon, lat=(10.0, 11.0)):
    values = np.tile(np.asarray(lon, float) % 360, (len(lat), 1))
    return xr.Dataset({"v": (("lat", "lon"), values)}, {"lat": list(lat), "lon": lon})


@pytest.mark.parametrize(
    "lon, west, east",
    [
        (np.arange(250, 300, 10), -115, -65),
        ([350, 355, 0, 5], -12.5, 7.5),
        (np.arange(0, 360, 10), -185, 175),
        (np.arange(355, 0, -10), -180, 180),
        (np.arange(0, 361, 10), -185, 175),
        (np.arange(-180, 181, 10), -185, 185),
        (np.arange(105, 300, 10), -180, 180),
        ([170, 175, -180, -175], 167.5, 187.5),
    ],
    ids=range(8),
)
def test_a_raster_lies_between_the_date_lines(tmp_path, lon, west, east):
    xv.write(longitudes_as_values(lon).chunk(lon=3), tmp_path / "a.tif")
    with rasterio.open(tmp_path / "a.tif") as raster:
        assert (raster.bounds.left, raster.bounds.right) == pytest.approx((west, east))
        row = raster.read(1)[0]
        centres = np.array(raster.xy(np.zeros(raster.width), np.arange(raster.width))[0]) % 360
    is_given = np.isin(centres, np.mod(lon, 360))
    np.testing.assert_array_equal(row, np.where(is_given, centres, np.nan))
    assert set(row[is_given]) == set(np.mod(lon, 360))


@pytest.mark.parametrize("step, decimals", [(1 / 24, 3), (1 / 120, 4), (1 / 3, 2), (1 / 120, 7)])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_rounded_axes_are_even(tmp_path, step, decimals, dtype):
    lon = np.round(100 + step * np.arange(50), decimals).astype(dtype)
    xv.write(longitudes_as_values(lon), tmp_path / "a.tif")
    with rasterio.open(tmp_path / "a.tif") as raster:
        assert raster.res[0] == pytest.approx(step, rel=1e-3)


def test_gaussian_latitudes_are_not_even(tmp_path):
    lat = np.degrees(np.arcsin(np.polynomial.legendre.leggauss(48)[0]))
    with pytest.raises(ValueError, match="evenly"):
        xv.write(longitudes_as_values([0, 1], lat), tmp_path / "a.tif")


def test_no_statistics_of_an_input_or_of_the_replaced_file_survive(tmp_path):
    result, path = longitudes_as_values([1, 2]), tmp_path / "a.tif"
    xv.write(result * 1000, path)
    with rasterio.open(path) as raster:
        raster.stats()
    assert (tmp_path / "a.tif.aux.xml").exists()
    result.v.attrs = {"STATISTICS_MAXIMUM": 2000, "scale_factor": 0.1, "long_name": "east"}
    xv.write(result, path, overwrite=True)
    with rasterio.open(path) as raster:
        assert raster.tags(1) == {"long_name": "east"}


@pytest.mark.parametrize("most_bytes, interleave", [(2e5, "PIXEL"), (1e3, "BAND")])
def test_many_bands_keep_their_values_and_overviews(tmp_path, monkeypatch, most_bytes, interleave):
    monkeypatch.setattr(geotiff, "_MOST_TILE_BYTES", most_bytes)
    axes = {"step": range(5), "lat": -np.arange(40) / 10, "lon": np.arange(300) / 10}
    cube = xr.DataArray(np.random.default_rng(0).random((5, 40, 300)), axes)
    cube[2] = np.nan
    xv.write(cube.chunk(step=2, lon=70), tmp_path / "a.tif")
    with rasterio.open(tmp_path / "a.tif") as raster:
        assert raster.tags(ns="IMAGE_STRUCTURE")["INTERLEAVE"] == interleave
        assert raster.overviews(5) == [2]
        np.testing.assert_array_equal(raster.read(), cube)


@pytest.mark.skipif(sys.platform != "linux", reason="it reads the peak of memory from /proc")
def test_memory_does_not_grow_with_the_bands(tmp_path):
    script = """if True:
        import re, sys, numpy as np, rasterio, xarray as xr, xvario as xv
        def peak():
            return int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) // 1024
        axes = {"step": range(2000), "lat": range(3), "lon": range(3)}
        before = peak()
        xv.write(xr.DataArray(np.ones((2000, 3, 3)), axes), sys.argv[1])
        print(peak() - before)
    """
    megabytes = int(subprocess.check_output([sys.executable, "-c", script, tmp_path / "a.tif"]))
    assert megabytes < 250  # one tile of 256 cells a side would take 1,000


def kriged_on(shapes, **columns):
    data = xr.Dataset(
        {"v": ("p", [1.0, 2, 4])}, {"lon": ("p", [0, 170, 200]), "lat": ("p", [0] * 3)}
    )
    target = geopandas.GeoDataFrame(columns, geometry=shapes, crs=4326)
    return xv.krige(data, "v", model=xv.Exponential(range=5000), target=target)


@pytest.mark.parametrize("name", ["a.gpkg", "a.parquet"])
def test_features_lie_between_the_date_lines(tmp_path, name):
    read = geopandas.read_file if name == "a.gpkg" else geopandas.read_parquet
    xv.write(kriged_on(shapely.points([350, 10, 180], 5)), tmp_path / name)
    assert read(tmp_path / name).geometry.x.tolist() == [-10, 10, 180]
    boxes = shapely.box([200, 175, 355, 5], 0, [210, 185, 365, 10], 1)
    xv.write(kriged_on(boxes), tmp_path / name, overwrite=True)
    halves = shapely.box(175, 0, 180, 1) | shapely.box(-180, 0, -175, 1)
    expected = [shapely.box(-160, 0, -150, 1), halves, shapely.box(-5, 0, 5, 1), boxes[3]]
    assert shapely.equals(read(tmp_path / name).geometry.values, expected).all()


def test_a_geopackage_keeps_columns_whose_names_clash_and_durations(tmp_path):
    columns = {"V": [7], "geom": [8], "FID": [9], "row_fid": [10]}
    leads = pd.to_timedelta([0, 90], "min")
    result = kriged_on([shapely.box(0, 0, 1, 1)]).expand_dims(step=leads)
    (places,) = set(result.v.dims) - {"step"}
    result = result.assign_coords({name: (places, cells) for name, cells in columns.items()})
    with pytest.warns(xv.XvarioWarning, match="'V' is written as 'V_2'"):
        xv.write(result, tmp_path / "a.gpkg")
    frame = geopandas.read_file(tmp_path / "a.gpkg")
    assert frame[["V_2", "geom", "FID", "row_fid"]].values.tolist() == [[7, 8, 9, 10]] * 2
    np.testing.assert_array_equal(frame.v, result.v.values.ravel())
    assert pd.to_timedelta(frame.step).tolist() == leads.tolist()
