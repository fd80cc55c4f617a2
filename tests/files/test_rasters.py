"""Reading GeoTIFF and ESRI's ASCII grids, with their voids and their side files."""

import gzip

import numpy as np
import pytest

import xvario as xv
from xvario.files.location import Location
from xvario.files.opening import open_data
from xvario.files.rasters import open_geotiff

rasterio = pytest.importorskip("rasterio")
pyproj = pytest.importorskip("pyproj")
pytest.importorskip("rioxarray")
pytestmark = [
    pytest.mark.filterwarnings("error::xvario.XvarioWarning"),
    pytest.mark.filterwarnings("ignore:Dataset has no geotransform"),
]

CORNER = "ncols 3\nnrows 2\nxllcorner 100\nyllcorner 200\ncellsize 10\n"
CELLS = "1 2 -9999\n4 5.123456789 6\n"
GRIDS = {
    "plain": CORNER + "NODATA_value -9999\n" + CELLS,
    "default void": CORNER + CELLS,
    "another void": CORNER
    + "nodata_value -3.4028235e+38\n"
    + CELLS.replace("-9999", "-3.4028235e+38"),
    "nan": CORNER + "NODATA_value nan\n" + CELLS.replace("-9999", "NaN"),
    "centres": " NROWS\t2\nNCOLS 3\nXLLCENTER 105\nYLLCENTER 205\nDX 10\nDY 10\n\n" + CELLS,
    "one cell to a line": CORNER + CELLS.replace(" ", "\n"),
    "windows": "\ufeff" + (CORNER + CELLS).replace(".", ",").replace("\n", "\r\n"),
}


@pytest.mark.parametrize("form", GRIDS)
def test_ascii_grids(read, form):
    grid = read(GRIDS[form])
    np.testing.assert_array_equal(grid.table, [[1, 2, np.nan], [4, 5.123456789, 6]])
    assert grid.x.values.tolist() == [105, 115, 125]
    assert grid.y.values.tolist() == [215, 205]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CORNER + "1 2 3\n4 5\n", "5 cells"),
        (CORNER + "1 2 3 4\n5 6 7 8\n", "8 cells"),
        (CORNER + "1 2 3\n4 * 6\n", r"Row 7 holds '\*'"),
        (CORNER.replace("yllcorner", "yllcenter") + CELLS, "xllcorner and yllcorner"),
        (CORNER.replace("100", "east") + CELLS, "xllcorner is 'east'"),
        ("DSAA\n2 2\n0 1\n0 1\n1 4\n1 2\n3 4\n", "Surfer"),
    ],
    ids=range(6),
)
def test_a_faulty_grid_is_refused(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_the_projection_of_a_grid(tmp_path, serve_folder):
    (tmp_path / "dem.asc.gz").write_bytes(gzip.compress(GRIDS["plain"].encode()))
    (tmp_path / "dem.prj").write_text(pyproj.CRS(25832).to_wkt("WKT1_ESRI"))
    assert xv.open_table(f"{serve_folder()}/dem.asc.gz").dem.rio.crs.to_epsg() == 25832
    with pytest.raises(OSError, match=r"dem\.prj"):
        xv.open_table(f"{serve_folder({'.prj': 503})}/dem.asc.gz")
    (tmp_path / "dem.prj").write_text("PROJCS[")
    with pytest.raises(ValueError, match=r"dem\.prj.*crs="):
        xv.open_table(tmp_path / "dem.asc.gz")
    assert xv.open_table(tmp_path / "dem.asc.gz", crs=3035).rio.crs.to_epsg() == 3035


PLACED = {"crs": "EPSG:32632", "transform": rasterio.Affine(10, 0, 100, 0, -10, 220)}


def tiff(folder, values, scale=1.0, **profile):
    height, width = values.shape
    shape = {"width": width, "height": height, "count": 1, "dtype": values.dtype}
    with rasterio.open(folder / "dem.tif", "w", driver="GTiff", **shape, **profile) as raster:
        raster.write(values, 1)
        if scale != 1:
            raster.scales = [scale]
    return Location.of(folder / "dem.tif")


@pytest.mark.parametrize(
    ("dtype", "void"),
    [("i2", "-32768"), ("u2", "65535"), ("u1", "255"), ("f4", "-3.4028235e+38"), ("f4", "-999.9")],
)
def test_untagged_voids_are_warned_of_and_can_be_named(tmp_path, dtype, void):
    values = np.array([[10, 20, 30], [40, float(void), 60]]).astype(dtype)
    location = tiff(tmp_path, values, scale=0.5, **PLACED)
    with pytest.warns(xv.XvarioWarning, match=f"missing={void.replace('+', '.')}"):
        open_data(location)
    np.testing.assert_array_equal(open_data(location, missing=[void]).dem[1], [20, np.nan, 30])
    assert open_data(tiff(tmp_path, values, nodata=values[1, 1], **PLACED)).dem.count() == 5


@pytest.mark.parametrize(("dtype", "first"), [("u1", 156), ("i2", -999)])
def test_a_value_that_continues_the_others_is_no_void(tmp_path, dtype, first):
    values = (first + np.arange(100)).reshape(10, 10).astype(dtype)
    assert open_data(tiff(tmp_path, values, **PLACED)).dem.count() == 100


SIDE_FILES = {
    "dem.tfw": "10\n0\n0\n-10\n105\n215\n",
    "dem.tif.aux.xml": '<PAMDataset><SRS>EPSG:32632</SRS><PAMRasterBand band="1">'
    "<NoDataValue>5</NoDataValue></PAMRasterBand></PAMDataset>",
}


@pytest.fixture
def plain_tiff(tmp_path):
    for name, content in SIDE_FILES.items():
        (tmp_path / name).write_text(content)
    (tmp_path / "scratch").mkdir()
    tiff(tmp_path / "scratch", np.arange(6.0).reshape(2, 3)).local.rename(tmp_path / "dem.tif")
    return Location.of(tmp_path / "dem.tif")


def test_side_files_count_here_and_on_the_web(plain_tiff, serve_folder):
    for location in (plain_tiff, Location.of(f"{serve_folder()}/dem.tif")):
        dem = open_data(location).dem
        assert dem.x.values.tolist() == [105, 115, 125]
        assert dem.rio.crs.to_epsg() == 32632
        assert dem.count() == 5


@pytest.mark.parametrize("name", SIDE_FILES)
def test_a_side_file_that_fails_is_not_absent(plain_tiff, serve_folder, tmp_path, name):
    for status in (403, 500):
        with pytest.raises(OSError, match=name):
            open_data(Location.of(f"{serve_folder({name: status})}/dem.tif"))
    (tmp_path / name).write_text(SIDE_FILES[name][:9])
    with pytest.raises(ValueError, match=name):
        open_data(plain_tiff)


def test_a_large_remote_geotiff_stays_lazy(tmp_path, serve_folder):
    tiff(tmp_path, np.arange(6.0).reshape(2, 3), **PLACED)
    dem = open_geotiff(Location.of(f"{serve_folder()}/dem.tif"), chunks=2, missing=("5",)).dem
    assert dem.chunks == ((2,), (2, 1))
    assert dem.sum() == 10


def test_a_complete_geotiff_needs_no_right_to_list(tmp_path, serve_folder):
    tiff(tmp_path, np.ones((2, 3)), nodata=0, **PLACED)
    assert open_data(Location.of(f"{serve_folder(absent=403)}/dem.tif")).dem.count() == 6
