"""Shapes hold the places that they seem to, on the sphere and in three dimensions."""

import contextlib

import numpy as np
import pytest
import xarray as xr

import xvario as xv

geopandas = pytest.importorskip("geopandas")
shapely = pytest.importorskip("shapely")
pytestmark = pytest.mark.filterwarnings("error::xvario.XvarioWarning")

MODEL = xv.Exponential(range=500)


def frame(shapes, crs=4326, **columns):
    return geopandas.GeoDataFrame(columns, geometry=list(shapes), crs=crs)


def wrapped(shape):
    return shapely.transform(shape, lambda xy: np.c_[(xy[:, 0] + 180) % 360 - 180, xy[:, 1]])


HOLED = shapely.Polygon(
    shapely.box(170, -9, 192, 9).exterior, [shapely.box(183, -2, 187, 2).exterior]
)
# A shape, a longitude within it and one outside it on the equator, and whether it is doubtful.
SHAPES = {
    "small box": (shapely.box(172, -5, -171, 5), -175, 0, False),
    "small box, clockwise": (shapely.box(172, -5, -171, 5, ccw=False), -175, 0, True),
    "across Greenwich": (shapely.box(352, -5, 9, 5), 3, 180, False),
    "circle": (wrapped(shapely.Point(181, 0).buffer(12)), 175, 100, False),
    "ocean": (wrapped(shapely.Point(190, 0).buffer(70)), -130, 0, False),
    "with a hole": (wrapped(HOLED), -179, -175, False),
    "split": (shapely.box(170, -5, 180, 5) | shapely.box(-180, -5, -170, 5), -175, 0, False),
    "hemisphere": (shapely.box(-110, -40, 110, 40), 0, 170, False),
    "globe": (shapely.box(-180, -40, 180, 40) - shapely.box(5, -5, 15, 5), 179, 10, False),
    "belt": (shapely.box(-150, -55, 150, 55), 0, 170, True),
    "nearly the globe": (shapely.box(-179, -80, 179, 80), 0, 179.5, True),
    "belt with vertices": (shapely.box(-150, -55, 150, 55).segmentize(90), 0, 170, False),
}


@pytest.mark.parametrize("name", SHAPES)
@pytest.mark.parametrize("crs", [4326, None])
def test_a_zone_holds_the_right_side_of_the_globe(name, crs):
    shape, inside, outside, is_doubtful = SHAPES[name]
    places = {"lon": ("p", [inside, outside]), "lat": ("p", [0.0, 0.0])}
    data = xr.Dataset({"v": ("p", [1.0, 2.0])}, places)
    doubt = pytest.warns(xv.XvarioWarning, match="either way round")
    with doubt if is_doubtful else contextlib.nullcontext():
        kriged = xv.krige(data, "v", model=MODEL, target=data, zones=frame([shape], crs))
    np.testing.assert_allclose(kriged.v, [1, np.nan])


@pytest.mark.parametrize("name", [name for name, case in SHAPES.items() if not case[-1]])
def test_a_grid_is_masked_as_the_zone_is(name):
    shape, inside, outside, _ = SHAPES[name]
    row = xv.grid(frame([shape]), resolution=1).mask.sel(lat=0, method="nearest")
    longitudes = row.lon[row].values

    def is_covered(longitude):
        return (np.abs((longitudes - longitude + 180) % 360 - 180) <= 0.5).any()

    assert is_covered(inside) and not is_covered(outside)


def test_a_zone_across_the_date_line_serves_projected_data():
    gauges = frame(shapely.points([(179, 60), (-175, 60), (150, 60)]), v=[1.0, 1.0, 9.0])
    gauges = gauges.to_crs(3413)
    zone = frame([shapely.box(175, 55, -170, 65)])
    kriged = xv.krige(gauges, "v", model=MODEL, target=gauges, zones=zone)
    np.testing.assert_allclose(kriged.v, [1, 1, np.nan])


def test_a_ring_about_a_pole_is_its_cap():
    cap = frame([shapely.Polygon([(lon, -70) for lon in range(-175, 180, 10)])])
    places = {"lon": ("p", [0.0, 180, 0]), "lat": ("p", [-85.0, -72, -60])}
    data = xr.Dataset({"v": ("p", [1.0, 2, 3])}, places)
    kriged = xv.krige(data, "v", model=MODEL, target=data, zones=cap)
    np.testing.assert_allclose(kriged.v, [1, 2, np.nan])
    assert xv.grid(cap, resolution=5).mask.all()


def test_the_mean_over_a_wide_box_is_over_its_inside():
    longitudes = np.arange(-180, 180, 12.0)
    data = xr.DataArray(
        np.tile(np.cos(np.radians(longitudes)), (3, 1)), {"lat": [-30, 0, 30], "lon": longitudes}
    )
    with pytest.warns(xv.XvarioWarning, match="the long way round"):
        kriged = xv.krige(
            data, model=xv.Exponential(range=3e4), target=frame([shapely.box(-150, -31, 150, 31)])
        )
    assert kriged.value.item() == pytest.approx(0.5 / np.radians(150), abs=0.01)


@pytest.fixture
def boreholes(rng):
    places = np.repeat(rng.random((8, 2)) * 500, 2, axis=0)
    return frame(shapely.points(*places.T, np.tile([0, -80], 8)), 32632, v=rng.normal(size=16))


def test_the_z_of_points_counts_where_it_is_named(boreholes):
    kriged = xv.krige(boreholes, "v", model=MODEL, target=boreholes, coords=("x", "y", "z"))
    np.testing.assert_allclose(kriged.v, boreholes.v)
    np.testing.assert_array_equal(kriged.z, boreholes.geometry.z)


@pytest.mark.parametrize("suffix", [".gpkg", ".parquet"])
def test_points_above_each_other_are_not_merged_in_silence(boreholes, tmp_path, suffix):
    path = tmp_path / f"holes{suffix}"
    boreholes.to_file(path) if suffix == ".gpkg" else boreholes.to_parquet(path)
    with pytest.warns(xv.XvarioWarning, match="differ in 'z'"):
        xv.krige(xv.open_table(path), "v", model=MODEL, target=boreholes)
    with pytest.warns(xv.XvarioWarning, match="differ in 'z'"):
        xv.estimate(xv.open_table(path), "v")


def test_the_elevation_of_gauges_leaves_their_map_flat(boreholes):
    gauges = boreholes[1::2]
    options = {"model": MODEL, "target": xv.grid(gauges, shape=3)}
    flat = gauges.set_geometry(gauges.force_2d())
    xr.testing.assert_equal(xv.krige(gauges, "v", **options), xv.krige(flat, "v", **options))


def test_lines_above_each_other_are_not_merged_in_silence():
    lines = [shapely.LineString([(0, 0, z), (100, 0, z)]) for z in (0, 30)]
    with pytest.warns(xv.XvarioWarning, match="differ in 'z'"):
        xv.krige(frame(lines, 32632, v=[1.0, 2.0]), "v", model=MODEL, target={"x": [5], "y": [5]})


@pytest.mark.parametrize(
    "respell",
    [shapely.reverse, shapely.normalize, lambda shape: shapely.GeometryCollection([shape])],
)
@pytest.mark.parametrize(
    "shape", [shapely.LineString([(90, 0), (40, 70), (0, 10)]), shapely.box(10, 10, 90, 70)]
)
def test_one_shape_in_two_spellings_is_one_place(shape, respell):
    other = shapely.Point(300, 200).buffer(20)
    options = {"model": xv.Exponential(range=500, nugget=0.1), "target": {"x": [50], "y": [90]}}
    twice = xv.krige(frame([shape, respell(shape), other], None, v=[1.0, 3, 7]), "v", **options)
    once = xv.krige(frame([shape, other], None, v=[2.0, 7]), "v", **options)
    xr.testing.assert_allclose(twice, once, rtol=1e-3)
