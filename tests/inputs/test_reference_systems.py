"""Coordinates mean what their reference system says. Expected places come from pyproj itself."""

import sys
import warnings

import numpy as np
import pytest
import xarray as xr

import xvario as xv
from xvario.inputs.crs import GridMapping

pyproj = pytest.importorskip("pyproj")
pytestmark = pytest.mark.filterwarnings("error::xvario.XvarioWarning")

UTM_32 = {
    "grid_mapping_name": "transverse_mercator",
    "longitude_of_central_meridian": 9.0,
    "latitude_of_projection_origin": 0.0,
    "scale_factor_at_central_meridian": 0.9996,
    "semi_major_axis": 6378137.0,
    "inverse_flattening": 298.257223563,
}
SATELLITE = {
    "grid_mapping_name": "geostationary",
    "perspective_point_height": 35786023.0,
    "semi_major_axis": 6378137.0,
    "semi_minor_axis": 6356752.31414,
    "longitude_of_projection_origin": -75.0,
    "latitude_of_projection_origin": 0.0,
    "sweep_angle_axis": "x",
}


def ramp(centre, spread, mapping=None, names=("x", "y"), **attrs):
    """Make points whose value is their offset to the east, in units of `spread`."""
    east, north = np.random.default_rng(3).uniform(-1, 1, (2, 30))
    axes = (centre[0] + spread * east, centre[1] + spread * north)
    data = xr.Dataset(
        {"v": ("p", east)},
        {name: ("p", axis, attrs) for name, axis in zip(names, axes, strict=True)},
    )
    if mapping is None:
        return data
    data.v.attrs["grid_mapping"] = "system"
    return data.assign(system=((), 0, mapping))


def wkt(code):
    return {"crs_wkt": pyproj.CRS(code).to_wkt()}


def in_degrees(code, x, y):
    lon, lat = pyproj.Transformer.from_crs(code, 4326, always_xy=True).transform(x, y)
    return xr.Dataset(coords={"lon": ("q", [lon]), "lat": ("q", [lat])})


def offset_at(data, target, **options):
    """Krige the ramp, which a linear drift reproduces exactly."""
    return xv.krige(data, "v", model=xv.Power(), drift="linear", target=target, **options).v.item()


@pytest.mark.parametrize("has_pyproj", [True, False])
@pytest.mark.parametrize("version", ["WKT2_2019", "WKT2_2015", "WKT1_GDAL"])
@pytest.mark.parametrize(
    ("code", "kind", "unit"),
    [
        ("EPSG:26915+6360", "planar", "m"),
        ("EPSG:2263+5703", "planar", "us-ft"),
        ("EPSG:4269+6360", "geographic", None),
        ("EPSG:4283", "geographic", None),
    ],
)
def test_kind_and_unit_are_those_of_the_horizontal_axes(
    monkeypatch, has_pyproj, version, code, kind, unit
):
    mapping = GridMapping("crs", {"crs_wkt": pyproj.CRS(code).to_wkt(version)})
    if not has_pyproj:
        monkeypatch.setitem(sys.modules, "pyproj", None)
    assert (mapping.kind, mapping.length_units) == (kind, unit)


def test_a_compound_system_is_reprojected_in_its_horizontal_unit():
    data = ramp((6e5, 4.2e6), 1000, wkt("EPSG:26915+6360"))
    assert offset_at(data, in_degrees(26915, 600_400, 4.2e6)) == pytest.approx(0.4, abs=0.005)


@pytest.mark.parametrize("code", ["EPSG:4326", "EPSG:4979", "EPSG:4269+5703", "OGC:CRS84"])
@pytest.mark.parametrize("names", [("E", "N"), ("x", "y")])
def test_columns_under_a_geographic_system_are_angles(code, names):
    axes = {names[0]: ("p", [20.0, 20.0]), names[1]: ("p", [10.0, 11.0])}
    data = xr.Dataset({"v": ("p", [0.0, 1.0])}, axes | {"crs": ((), 0, wkt(code))})
    empirical = xv.estimate(data, "v", coords=names, bins=[0, 500])
    assert empirical.distance.item() == pytest.approx(6371 * np.pi / 180)
    plain = xr.Dataset(coords={names[0]: ("q", [20.0]), names[1]: ("q", [11.0])})
    assert xv.krige(data, "v", model=xv.Power(), target=plain, coords=names).v.item() == 1


def test_projected_columns_beside_a_geographic_system_stay_planar():
    data = ramp((5e5, 5e6), 100, wkt(4326), names=("UTM_E", "UTM_N"))
    assert xv.estimate(data, "v", coords=("UTM_E", "UTM_N")).attrs["geometry"] == "planar"


def test_angles_in_grads_are_refused():
    with pytest.raises(ValueError, match="unit 'grad'"):
        xv.estimate(ramp((1, 52), 1, wkt(4807)), "v")


def test_a_local_datum_is_shifted():
    data = ramp((139.7, 35.7), 0.01, wkt(4301), names=("lon", "lat"))
    target = in_degrees(4301, 139.705, 35.7).assign_coords(crs=((), 0, wkt(4326)))
    assert abs(target.lon.item() - 139.705) > 0.003
    assert offset_at(data, target) == pytest.approx(0.5, abs=0.005)


@pytest.mark.parametrize(
    ("unit", "metres", "false_easting"),
    [("km", 1e3, 500.0), ("km", 1e3, 5e5), ("ft", 0.3048, 5e5 / 0.3048), ("100 km", 1e5, 5.0)],
)
def test_the_false_origin_is_in_the_unit_of_the_axes(unit, metres, false_easting):
    mapping = UTM_32 | {"false_easting": false_easting, "false_northing": 0.0}
    data = ramp((4.8e5 / metres, 5.2e6 / metres), 1e4 / metres, mapping, units=unit)
    assert offset_at(data, in_degrees(32632, 4.83e5, 5.2e6)) == pytest.approx(0.3, abs=1e-3)
    kriged = xv.krige(data, "v", model=xv.Power(), target=xv.grid(data, shape=2))
    assert kriged.system.false_easting == false_easting
    pytest.importorskip("geopandas")
    corner = kriged.vario.to_geodataframe().to_crs(32632).geometry.iloc[0]
    assert corner.x == pytest.approx(data.x.min().item() * metres, abs=1)


@pytest.mark.parametrize(
    ("attrs", "radians"),
    [
        ({"units": "rad"}, 1.0),
        ({"units": "degrees"}, np.pi / 180),
        ({"units": "microradian"}, 1e-6),
        ({"units": "m"}, 1 / 35786023),
    ],
)
def test_scanning_angles_are_placed_on_the_ground(attrs, radians):
    data = ramp((0.02 / radians, 0.09 / radians), 0.001 / radians, SATELLITE, **attrs)
    view = "+proj=geos +h=35786023 +lon_0=-75 +sweep=x +ellps=GRS80"
    target = in_degrees(view, 0.0206 * 35786023, 0.09 * 35786023)
    assert offset_at(data, target) == pytest.approx(0.6, abs=1e-3)
    assert offset_at(data, {"x": [0.0206 / radians], "y": [0.09 / radians]}) == pytest.approx(0.6)
    assert xv.krige(data, "v", model=xv.Power(), target=xv.grid(data, shape=2)).v.notnull().all()


def test_scanning_angles_are_found_by_their_standard_names():
    data = ramp((0.02, 0.09), 0.001, SATELLITE, names=("a", "b"))
    data.a.attrs["standard_name"] = "projection_x_angular_coordinate"
    data.b.attrs["standard_name"] = "projection_y_angular_coordinate"
    assert xv.estimate(data, "v").lag.units == "radians"


@pytest.mark.parametrize("spelling", ["utm: x y laea: e n", "laea: n e  utm:x y", "utm: x y"])
def test_each_pair_of_coordinates_has_its_own_mapping(spelling):
    data = ramp((4.8e5, 5.2e6), 1e3)
    east, north = pyproj.Transformer.from_crs(32632, 3035, always_xy=True).transform(data.x, data.y)
    data = data.assign(e=("p", east), n=("p", north))
    data = data.assign(utm=((), 0, wkt(32632)), laea=((), 0, wkt(3035)))
    data.v.attrs["grid_mapping"] = spelling
    target = in_degrees(32632, 480_200, 5.2e6)
    assert offset_at(data, target) == pytest.approx(0.2, abs=1e-3)
    if "laea" in spelling:
        assert offset_at(data, target, coords=("e", "n")) == pytest.approx(0.2, abs=1e-3)
    else:
        with pytest.raises(ValueError, match="give the projected one a grid mapping"):
            offset_at(data, target, coords=("e", "n"))


@pytest.mark.parametrize(
    ("code", "centre", "names"), [(28992, (1.5e5, 4.5e5), "xy"), (4258, (8, 50), ("lon", "lat"))]
)
def test_a_plain_target_is_in_the_system_of_the_data(code, centre, names):
    data = ramp(centre, 1, wkt(code) | {"GeoTransform": "0 1 0 0 0 -1"}, names)
    target = {name: ("q", [value]) for name, value in zip(names, centre, strict=True)}
    kriged = xv.krige(data, "v", model=xv.Power(), target=target)
    assert "GeoTransform" not in kriged[kriged.v.grid_mapping].attrs
    pytest.importorskip("geopandas")
    assert kriged.vario.to_geodataframe().crs == code


def test_filled_gaps_keep_the_mapping_of_their_own_variable():
    data = ramp((4e6, 3e6), 1e3, wkt(3035)).assign(crs=((), 0, wkt(32632)))
    data.v[0] = np.nan
    choice = xv.Choice(xv.Exponential(range=1e3), {}, xr.Dataset())
    filled = xv.interpolate(data, "v", choice=choice)
    assert pyproj.CRS(filled[filled.v.grid_mapping].crs_wkt) == 3035


@pytest.mark.parametrize(
    ("centre", "spread", "place"),
    [
        ((10, 50), 1, (6e5, 5.6e6)),
        ((1.5e5, 4.5e5), 1.5e5, (5, 52)),
        ((600, 5600), 50, (6e5, 5.6e6)),
        ((6e5, 5.6e6), 1e5, (4.3e6, 3e6)),
    ],
)
def test_a_target_in_another_unstated_system_is_warned_of(centre, spread, place):
    with pytest.warns(xv.XvarioWarning, match="different reference systems"):
        offset_at(ramp(centre, spread), {"x": [place[0]], "y": [place[1]]})


def test_ordinary_extrapolation_is_not():
    with warnings.catch_warnings(action="error"):
        assert offset_at(ramp((0, 0), 50), {"x": [5e3], "y": [0]}) == pytest.approx(100)
        assert offset_at(ramp((5e5, 5e6), 1e5), {"x": [9e5], "y": [5e6]}) == pytest.approx(4)


@pytest.mark.parametrize("upward", [{"positive": "UP"}, {"standard_name": "altitude"}])
def test_a_depth_is_not_read_as_a_height(upward):
    data = ramp((0, 0), 1).assign_coords(z=("p", np.arange(30.0), {"positive": "down"}))
    with pytest.raises(ValueError, match="'down' in the data, but in 'up'"):
        offset_at(data, {"x": [0], "y": [0], "z": ("z", [-3], upward)})


def test_levels_that_the_data_do_not_name_say_what_to_give():
    data = ramp((5, 45), 1, names=("lon", "lat")).assign(depth=("p", np.arange(30.0)))
    with pytest.raises(ValueError, match=r"coords=\('lon', 'lat', 'depth'\)"):
        offset_at(data, xv.grid(data, shape=2, levels=[5, 10]))


def test_a_store_without_the_system_of_its_plain_target_takes_further_steps(tmp_path):
    data = ramp((1.5e5, 4.5e5), 100, wkt(28992))
    data["v"] = data.v.expand_dims(time=[1, 2])
    options = {"model": xv.Power(), "target": {"x": [1.5e5], "y": [4.5e5]}}
    unplaced = xv.krige(data.drop_vars("system"), "v", **options)
    earlier = unplaced.isel(time=[0]).assign_attrs(distance_units="m")
    later = xv.krige(data, "v", **options)
    xv.write(earlier, tmp_path / "v.zarr")
    xv.write(later, tmp_path / "v.zarr", append="time")
    np.testing.assert_allclose(xr.open_zarr(tmp_path / "v.zarr").v, unplaced.v)
