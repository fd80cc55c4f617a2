import sys

import numpy as np
import pytest
import xarray as xr

import xvario as xv
from tests import oracles

PROJECTED = (
    {"standard_name": "projection_x_coordinate"},
    {"standard_name": "projection_y_coordinate"},
)


def table(**columns):
    values = np.random.default_rng(1).random((len(columns) + 1, 12)) * 10
    variables = {
        name: ("row", each, attrs or {})
        for (name, attrs), each in zip(columns.items(), values, strict=False)
    }
    return xr.Dataset({**variables, "v": ("row", values[-1])})


@pytest.mark.parametrize(
    ("columns", "names", "geometry"),
    [
        ({"X": None, "Y": None, "id": None, "latent_heat": None}, "X, Y", "planar"),
        ({"Latitude": None, "LONG": None, "x": None, "y": None}, "LONG, Latitude", "geographic"),
        ({"lon": None, "lat": None, "a": PROJECTED[0], "b": PROJECTED[1]}, "a, b", "planar"),
        (
            {"x": {"units": "degrees_E", "axis": "X"}, "y": {"units": "degreeN", "axis": "Y"}},
            "x, y",
            "geographic",
        ),
        (
            {"i": {"axis": "X"}, "j": {"axis": "Y"}, "lon": None, "lat": None},
            "lon, lat",
            "geographic",
        ),
        ({"x": None, "y": None, "z": None}, "x, y, z", "planar"),
        ({"x": None, "y": None, "depth": {"axis": "Z"}}, "x, y", "planar"),
        ({"lon": None, "lat": None, "z": None}, "lon, lat", "geographic"),
        ({"x": None}, "x", "planar"),
    ],
)
def test_what_is_found(columns, names, geometry):
    found = table(**columns).vario.estimate("v").attrs
    assert (found["spatial_coordinates"], found["geometry"]) == (names, geometry)


def test_z_can_be_the_variable_and_any_dimension_can_be_named():
    data = table(x=None, y=None, a=None, b=None)
    assert (
        data.rename(v="z")[["x", "y", "z"]].vario.estimate().attrs["spatial_coordinates"] == "x, y"
    )
    expected = oracles.variogram(
        data[["x", "y", "a", "b"]].to_dataframe().values, data.v.values, [0, 9]
    )
    oracles.assert_variogram(
        data.vario.estimate(coords=["x", "y", "a", "b"], bins=[0, 9]), expected
    )


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (table(a=None, b=None), {"var": "v"}, "no spatial coordinates.*'a', 'b'.*coords="),
        (table(x=None, y_m=None), {"var": "v"}, "no spatial coordinates"),
        (table(lon=None, longitude=None, lat=None), {}, "ambiguous: 'lon', 'longitude'"),
        (table(x=None, y=None, w=None), {}, "Candidates: 'w', 'v'"),
        (table(lon=None, lat=None), {"coords": ("lat", "lon")}, "longitude, then latitude"),
        (table(lon=None, lat=None) * 1.2e6, {}, "beyond 90"),
        (table(x={"units": "m"}, y={"units": "km"}), {}, "different units"),
        (table(x=None, y=None).assign(x=lambda d: d.x.where(d.x < 9, np.inf)), {}, "infinite"),
    ],
)
def test_what_is_refused(data, options, message):
    with pytest.raises(ValueError, match=message):
        data.vario.estimate(**options)


def test_grids():
    covering = xv.grid(
        xr.Dataset(coords={"lon": ("p", [170, -170.2]), "lat": ("p", [0, 89.9])}),
        resolution=(0.5, 0.7),
    )
    assert (covering.lon[0], covering.lon[-1]) == (170, 190)
    assert 89.3 < covering.lat[-1] <= 90
    huge = xv.grid((0, 0, 1e6, 5e5), resolution=1)
    assert huge.mask.shape == (500_001, 1_000_001) and huge.mask.chunks
    assert xv.grid(
        {"lat": (0, 1), "lon": (179, -179)}, shape={"lon": 3, "lat": 2}
    ).lon.values.tolist() == [179, 180, 181]
    with pytest.raises(ValueError, match="units of the coordinates"):
        xv.grid((0, 0, 6e5, 8e5), resolution=0.02)


@pytest.fixture
def utm(rng):
    pyproj = pytest.importorskip("pyproj")
    data = oracles.points(rng, 20, extent=1e4)
    data = data.assign_coords(
        x=(data.x + 5e5).assign_attrs(PROJECTED[0]), y=(data.y + 5.5e6).assign_attrs(PROJECTED[1])
    )
    data["v"].attrs["grid_mapping"] = "utm"
    return data.assign(utm=((), 0, pyproj.CRS(32632).to_cf()))


def moved(data, code, names=("x", "y")):
    import pyproj

    axes = pyproj.Transformer.from_crs(32632, code, always_xy=True).transform(data.x, data.y)
    return xr.Dataset(
        coords={
            **{name: ("point", axis) for name, axis in zip(names, axes, strict=True)},
            "spatial_ref": ((), 0, {"crs_wkt": pyproj.CRS(code).to_wkt()}),
        }
    )


def test_known_systems_are_transformed(utm):
    model = xv.Exponential(range=5000)
    in_km = moved(utm, 3035).pipe(
        lambda each: each.assign_coords(
            {n: (each[n] / 1000).assign_attrs(units="km") for n in "xy"}
        )
    )
    for target in (
        moved(utm, 3035),
        moved(utm, 4326),
        moved(utm, 4326, ("lon", "lat")).chunk(7),
        in_km,
    ):
        found = utm.vario.krige(model=model, target=target)
        np.testing.assert_allclose(found.v, utm.v, atol=1e-4)
        assert found.v.grid_mapping == "spatial_ref"
    assert xv.grid(utm).utm.attrs["crs_wkt"] == utm.utm.crs_wkt


def test_without_pyproj_different_systems_are_refused(monkeypatch, utm):
    target = moved(utm, 3035)
    monkeypatch.setitem(sys.modules, "pyproj", None)
    assert utm.vario.krige(model=xv.Power(), target=xv.grid(utm, shape=2)).v.notnull().all()
    with pytest.raises(ValueError, match=r"different coordinate reference systems.*pyproj"):
        utm.vario.krige(model=xv.Power(), target=target)


def test_kriging_takes_the_kind_that_all_share(utm):
    both = utm.assign_coords(moved(utm, 4326, ("lon", "lat")).drop_vars("spatial_ref").coords)
    both["v"] = both.v * 0 + np.sin(both.x / 3000).values
    assert (
        both.vario.krige(model=xv.Power(), target=xv.grid(both, coords=("lon", "lat"))).attrs[
            "geometry"
        ]
        == "geographic"
    )
    spherical = both.vario.estimate(coords=("lon", "lat")).vario.fit("power", fixed={"exponent": 1})
    assert both.vario.krige(model=spherical, target=both).attrs["geometry"] == "geographic"


def test_a_rotated_pole_is_turned_back(rng):
    pyproj = pytest.importorskip("pyproj")
    pole = {
        "grid_mapping_name": "rotated_latitude_longitude",
        "grid_north_pole_longitude": -162.0,
        "grid_north_pole_latitude": 39.25,
        "north_pole_grid_longitude": 10.0,
    }
    rotated = xr.Dataset(
        {
            "v": (("rlat", "rlon"), rng.normal(size=(5, 6)), {"grid_mapping": "pole"}),
            "pole": ((), 0, pole),
        },
        {"rlat": np.arange(5.0), "rlon": np.arange(6.0)},
    )
    crs = pyproj.CRS.from_cf(pole)
    lon, lat = pyproj.Transformer.from_crs(crs, crs.source_crs, always_xy=True).transform(
        *np.meshgrid(rotated.rlon, rotated.rlat)
    )
    true = xr.Dataset(
        {"v": (("j", "i"), rotated.v.values)}, {"lon": (("j", "i"), lon), "lat": (("j", "i"), lat)}
    )
    options = {"direction": [10, 100], "bins": [0, 250, 500]}
    xr.testing.assert_allclose(rotated.vario.estimate(**options), true.vario.estimate(**options))
    for data, target in ((rotated, true), (true, rotated)):
        np.testing.assert_allclose(
            data.vario.krige(model=xv.Exponential(range=300), target=target).v, true.v, atol=1e-8
        )


def test_a_variable_that_inherits_the_attributes_of_a_coordinate_is_not_taken_for_it(rng):
    x, y, v = rng.random((3, 30))
    data = xr.Dataset({"v": ("s", v)}, {"x": ("s", x, {"axis": "X"}), "y": ("s", y, {"axis": "Y"})})
    with_distance = data.assign(distance=("s", np.hypot(x, y), data.x.attrs))
    xr.testing.assert_identical(with_distance.vario.estimate("v"), data.vario.estimate("v"))
