"""CF's valid ranges, discrete sampling geometries and references between variables."""

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xvario as xv
from tests import oracles

MODEL = xv.Exponential(range=50)
EVERY_PAIR = {"bins": [0, 1e5]}
DAYS = pd.date_range("2021-03-01", periods=3)
DEPTH = {"positive": "down", "axis": "Z"}


def places(count, dim="station", names=("x", "y")):
    axes = np.random.default_rng(5).random((2, count)) * 50
    return {name: (dim, axis) for name, axis in zip(names, axes, strict=True)}


# The stored numbers, of which the last is invalid, and the attributes.
RANGES = {
    "unsigned": (
        np.uint8([3, 140, 200, 254]).view("i1"),
        {"_Unsigned": "true", "valid_range": np.uint8([0, 200]).view("i1")},
    ),
    "unsigned and packed": (
        np.uint16([9, 40000, 50000, 50001]).view("i2"),
        {"_Unsigned": "true", "valid_max": np.uint16(50000).view("i2"), "scale_factor": 0.1},
    ),
    "signed": (
        np.int8([-100, 0, 100, -101]).view("u1"),
        {"_Unsigned": "false", "valid_min": np.int8(-100).view("u1")},
    ),
    "offset": (
        np.int16([0, 50, 2000, 2001]),
        {"valid_range": np.int16([0, 2000]), "scale_factor": 0.01, "add_offset": -10.0},
    ),
    "negative scale": (np.int16([1, 5, 9, 10]), {"valid_max": np.int16(9), "scale_factor": -2.0}),
    "packed floats": (
        np.float32([1, 5, 9, 10]),
        {"valid_max": np.float32(9), "scale_factor": np.float32(100)},
    ),
    "unpacked limits": (np.int16([1, 5, 9, 10]), {"valid_max": 0.9, "scale_factor": 0.1}),
}
FEATURES = {
    "points": (("station",), {}),
    "contiguous": (
        ("obs",),
        {
            "count": ("station", [1] * 4, {"sample_dimension": "obs"}),
            "time": ("obs", DAYS[[0] * 4]),
        },
    ),
    "indexed": (
        ("obs",),
        {
            "i": ("obs", [2, 0, 3, 1], {"instance_dimension": "station"}),
            "time": ("obs", DAYS[[0] * 4]),
        },
    ),
    "incomplete": (("station", "obs"), {"time": (("station", "obs"), DAYS.values[[[0]] * 4])}),
}


@pytest.mark.filterwarnings("ignore:.*outside its valid range")
@pytest.mark.parametrize("layout", FEATURES)
@pytest.mark.parametrize("case", RANGES)
def test_a_valid_range_is_one_of_the_stored_numbers(tmp_path, case, layout):
    stored, attrs = RANGES[case]
    dims, labels = FEATURES[layout]
    xr.Dataset(labels, places(4)).to_netcdf(tmp_path / "v.nc")
    with netCDF4.Dataset(tmp_path / "v.nc", "a") as file:
        variable = file.createVariable("v", stored.dtype, dims)
        variable[:] = stored.reshape(variable.shape)
        variable.setncatts(attrs)
    for options in ({}, {"chunks": {}}, {"mask_and_scale": False}):
        with xr.open_dataset(tmp_path / "v.nc", **options) as data:
            assert xv.estimate(data, "v", **EVERY_PAIR).pairs.sum() == 3
            kriged = xv.krige(data, "v", model=xv.Nugget(1.0), target={"x": [-1], "y": [-1]})
            mean = kriged.v.compute().item()
        assert mean == pytest.approx(xr.load_dataset(tmp_path / "v.nc").v.values.flat[:3].mean())


@pytest.mark.filterwarnings("ignore:.*outside its valid range")
@pytest.mark.parametrize("chunks", [None, 2])
def test_a_place_outside_its_valid_range_is_missing(chunks):
    data = xr.Dataset({"v": ("p", [1.0, 2, 3, 4, 90])}, places(5, "p", ("lon", "lat")))
    data["lat"] = ("p", [1, 2, 3, 4, -99.0], {"valid_range": [-90.0, 90.0]})
    # These longitudes were converted to 0 to 360 after their range was written.
    data["lon"] = ("p", [10, 20, 340, 350, 0.0], {"valid_range": [-180.0, 180.0]})
    data = data.chunk(chunks) if chunks else data
    assert xv.estimate(data, "v", **EVERY_PAIR).pairs.sum() == 6
    kriged = xv.krige(data, "v", model=MODEL, target=data)
    np.testing.assert_allclose(kriged.v, [1, 2, 3, 4, np.nan])


def test_a_time_outside_its_valid_range_is_missing():
    time = ("obs", [0.0, -999, 0, 1], {"units": "days since 2021-03-01", "valid_min": 0.0})
    index = ("obs", [0, 0, 1, 1], {"instance_dimension": "station"})
    data = xr.decode_cf(xr.Dataset({"v": ("obs", [1.0, 2, 3, 4]), "i": index, "time": time}))
    with pytest.warns(xv.XvarioWarning, match="'time' lie outside"):
        empirical = xv.estimate(data.assign_coords(places(2)), "v", **EVERY_PAIR)
    np.testing.assert_array_equal(empirical.time, DAYS[:2])


@pytest.fixture
def soundings(rng):
    """Profiles at four stations on three days, with a level and a whole profile missing."""
    values = rng.normal(size=(4, 3, 2))
    values[0, 1, 1] = values[2, 0] = np.nan
    labels = {"time": DAYS, "z": ("z", [2.0, 9.0], DEPTH), **places(4)}
    return xr.Dataset({"v": (("station", "time", "z"), values)}, labels)


def ragged_profiles(soundings, order):
    """Store them as in H.5.3, with the profiles in this order and room for one more."""
    table = soundings.v.stack(profile=("station", "time")).isel(profile=order).T
    profiles, levels = np.nonzero(table.notnull().values)
    counts = np.r_[np.bincount(profiles, minlength=len(order)), -2147483647]
    return xr.Dataset(
        {
            "i": ("profile", np.r_[table.station, np.nan], {"instance_dimension": "station"}),
            "count": ("profile", counts, {"sample_dimension": "obs"}),
            "v": ("obs", table.values[profiles, levels]),
        },
        {
            "time": ("profile", np.r_[table.time.values, np.datetime64("NaT", "ns")]),
            "z": ("obs", soundings.z.values[levels], DEPTH),
            **places(4),
        },
    )


def padded_profiles(soundings, order):
    """Store them as in H.5.1, with each station's profiles in another order."""
    steps = np.argsort(order.reshape(4, 3), axis=1)
    values = np.take_along_axis(soundings.v.values, steps[..., None], axis=1)
    time = (("station", "profile"), DAYS.values[steps], {"standard_name": "time"})
    return xr.Dataset(
        {"v": (("station", "profile", "z"), values)}, {"juld": time, "z": soundings.z, **places(4)}
    )


@pytest.mark.parametrize("layout", [ragged_profiles, padded_profiles])
@pytest.mark.parametrize("is_lazy", [False, True])
def test_series_of_profiles_give_what_their_table_gives(soundings, rng, layout, is_lazy):
    data = layout(soundings, rng.permutation(12))
    data = data.chunk(3) if is_lazy else data
    target = {"x": [20.0], "y": [30.0], "z": [4.0]}
    for verb, options in (
        (xv.estimate, EVERY_PAIR),
        (xv.krige, {"model": MODEL, "target": target}),
    ):
        expected = verb(soundings, "v", **options)
        for name, values in verb(data, "v", **options).data_vars.items():
            np.testing.assert_allclose(values, expected[name])


def test_profiles_along_trajectories_are_points(soundings, rng):
    data = ragged_profiles(soundings, np.arange(12)).drop_vars(["x", "y"])
    data = data.assign_coords(places(13, "profile") | {"station": np.arange(4)})
    profiles = np.repeat(np.arange(12), data["count"][:12])
    points = np.c_[data.x.values[profiles], data.y.values[profiles], data.z]
    expected = oracles.variogram(points, data.v.values, [0, 20, 90])
    oracles.assert_variogram(xv.estimate(data, "v", bins=[0, 20, 90]), expected)


@pytest.mark.parametrize("link", ["count", "index"])
@pytest.mark.parametrize("feature", ["profile", "timed profile", "trajectory"])
def test_profiles_and_trajectories_in_one_ragged_level(rng, link, feature):
    owners = np.repeat([0, 1, 2], [3, 1, 4])
    links = {
        "count": ("instance", np.bincount(owners), {"sample_dimension": "obs"}),
        "index": ("obs", owners, {"instance_dimension": "instance"}),
    }
    labels = {
        "profile": {"time": DAYS[0], **places(3, "instance")},
        "timed profile": {"time": ("obs", DAYS[[0] * 8]), **places(3, "instance")},
        "trajectory": {"time": ("obs", DAYS[[0, 0, 1, 0, 0, 1, 1, 2]]), **places(8, "obs")},
    }[feature]
    data = xr.Dataset({"v": ("obs", rng.normal(size=8)), "link": links[link]}, labels)
    data = data.assign_coords(z=("obs", np.arange(8.0), DEPTH))
    rows = slice(None) if feature == "trajectory" else owners
    points = np.c_[data.x.values[rows], data.y.values[rows], data.z]
    expected = oracles.variogram(points, data.v.values, [0, 20, 90])
    oracles.assert_variogram(xv.estimate(data, "v", bins=[0, 20, 90]).squeeze(), expected)


def test_variables_with_sample_dimensions_of_their_own():
    data = xr.Dataset(
        {
            "v": ("v_obs", [1.0, 2, 7]),
            "v_count": ("cast", [2, 0, 1], {"sample_dimension": "v_obs"}),
            "z_count": ("cast", [2, 2, 1], {"sample_dimension": "z_obs"}),
        },
        {"x": ("cast", [0.0, 9, 4]), "y": ("cast", [0.0, 9, 0]), "z": ("z_obs", [0.0, 3, 1, 2, 3])},
    )
    expected = oracles.variogram(
        np.array([[0, 0, 0], [0, 0, 3], [4, 0, 3.0]]), data.v.values, [0, 3.5, 9]
    )
    oracles.assert_variogram(xv.estimate(data, "v", bins=[0, 3.5, 9]), expected)


def test_a_nominal_position_is_preferred_to_precise_ones(rng):
    data = xr.Dataset({"v": (("station", "time"), rng.normal(size=(4, 3)))}, {"time": DAYS})
    for (name, axis), letter in zip(places(4, names=("lon", "lat")).items(), "XY", strict=True):
        attrs = {"units": {"X": "degrees_east", "Y": "degrees_north"}[letter]}
        data.coords[name] = (*axis, attrs | {"axis": letter})
        data.coords[f"precise_{name}"] = (data.v.dims, rng.random((4, 3)), attrs)
    assert xv.estimate(data, "v", **EVERY_PAIR).attrs["spatial_coordinates"] == "lon, lat"


def test_padded_profiles_at_different_depths_are_warned_of(rng):
    dims = ("profile", "level")
    labels = {"depth": (dims, rng.random((4, 2)), DEPTH), **places(4, "profile", ("lon", "lat"))}
    data = xr.Dataset({"v": (dims, rng.normal(size=(4, 2)))}, labels, {"featureType": "profile"})
    with pytest.warns(xv.XvarioWarning, match="profiles differ in 'depth'"):
        xv.estimate(data, "v", **EVERY_PAIR)


def test_a_transformed_field_does_not_claim_the_range_of_its_input(rng):
    attrs = {"long_name": "noise", "actual_range": [-2, 2], "valid_max": 2}
    field = xr.DataArray(rng.normal(size=9), dims="x", attrs=attrs)
    assert set(xv.field_transforms.zinn_harvey(field).attrs) == {"long_name", "field_transform"}


def test_a_result_keeps_only_the_attributes_that_are_true_of_it(rng, tmp_path):
    stale = {
        "mesh": "topology", "location": "face", "geometry": "container", "quantization": "q",
        "quantization_nsd": 3, "STATISTICS_MEAN": 4.0, "actual_max": 9.0, "data_min": 0.0,
    }  # fmt: skip
    true = {"long_name": "ozone", "cell_methods": "time: mean within years time: mean over years"}
    limits = np.stack([DAYS - pd.Timedelta(days=3650), DAYS], axis=1)
    data = xr.Dataset(
        {
            "v": (("time", "lev", "station"), rng.normal(size=(3, 1, 5)), stale | true),
            "limits": (("time", "nv"), limits),
        },
        {
            "time": ("time", DAYS, {"climatology": "limits"}),
            "lev": ("lev", [0.9], {"formula_terms": "sigma: lev ps: surface", "units": "1"}),
            **places(5),
        },
    )
    target = xr.Dataset(coords=places(2, "node"))
    target.x.attrs = {"nodes": "node_x", "actual_range": [0, 1]}
    xv.write(xv.krige(data, "v", model=MODEL, target=target), tmp_path / "v.nc")
    stored = xr.load_dataset(tmp_path / "v.nc")
    assert (stored.v.attrs, stored.lev.attrs) == (true, {"units": "1"})
    assert not {"nodes", "actual_range"} & set(stored.x.attrs)
    np.testing.assert_array_equal(stored[stored.time.climatology], limits)
