"""What labels say about a number reaches the result, or the call says that it cannot."""

import warnings

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xvario as xv
from tests import oracles

pytestmark = pytest.mark.filterwarnings(
    "error::xvario.XvarioWarning", "ignore:The (fit|data show|bins)", "ignore:.*its valid range"
)

MODEL, GAMMA = xv.Exponential(scale=30, nugget=0.1), oracles.exponential(30, nugget=0.1)
MIDDLE = {"x": [50.0], "y": [50.0]}


def at_middle(data, values, **options):
    return oracles.krige(oracles.rows(data), values, np.array([[50.0, 50.0]]), GAMMA, **options)


def twice(**labels):
    return pd.DataFrame({"x": [0.0, 10] * 2, "y": 0.0, "v": [1.0, 3, 11, 13], **labels})


@pytest.mark.parametrize(
    ("data", "name"),
    [
        (twice(depth_m=[0, 0, 5, 5]), "depth_m"),
        (twice(Year=[2019, 2019, 2020, 2020]), "Year"),
        (twice(campaign=[*"aabb"], well=[*"pqpq"]).set_index(["campaign", "well"]), "campaign"),
        (pd.concat([twice()[:2], twice()[2:]], keys=["spring", "autumn"]), "level_0"),
        (twice().set_index(pd.date_range("2020", periods=4)), "time"),
        (twice(run=[1, 1, 2, 2]).to_xarray().set_coords("run").chunk(2), "run"),
    ],
)
def test_merging_names_what_tells_observations_apart(data, name):
    with pytest.warns(xv.XvarioWarning, match=name):
        xv.krige(data, "v", model=MODEL, target=MIDDLE)


@pytest.mark.parametrize(
    "data",
    [
        twice(lead=[4, 5, 6, 7]),
        twice(depth=[0, 5, 0, 5]),
        twice(id=[*"abcd"]).set_index("id").to_xarray(),
    ],
)
def test_replicates_are_averaged_quietly(data):
    assert xv.krige(data, "v", model=MODEL, target={"x": [0], "y": [0]}).v.item() == pytest.approx(
        6
    )


def test_a_variogram_says_that_it_ignores_depth():
    with pytest.warns(xv.XvarioWarning, match="depth"):
        xv.estimate(twice(depth=[0, 0, 5, 5]), "v", bins=[0, 20])


@pytest.mark.parametrize(
    "spell", [pd.Categorical, lambda codes: [f"soil {each}" for each in codes]]
)
@pytest.mark.parametrize("argument", ["drift", "trend"])
def test_each_class_has_its_own_mean_and_an_unseen_one_none(rng, spell, argument):
    frame = oracles.points(rng, 30).to_dataframe()
    frame = frame.assign(soil=spell(np.arange(30) % 3), v=np.tile([0.0, 50, 7], 10))
    target = pd.DataFrame({"x": 50.0, "y": 50.0, "soil": spell([2, 1, 0, 3])})
    found = xv.krige(frame, "v", model=MODEL, target=target, **{argument: "soil"})
    np.testing.assert_allclose(found.v, [7, 50, 0, np.nan], atol=1e-9)
    assert found.v_status.values.tolist() == [0, 0, 0, 3]
    assert np.nanmax(xv.estimate(frame, "v", drift="soil").semivariance) < 1e-20


def test_classes_of_a_raster_are_not_interpolated(rng):
    data, target = oracles.points(rng, 40), xv.grid([(0, 100), (0, 100)], 20)
    target["cover"] = (
        xr.where(target.x < 50, 1, 7).broadcast_like(target.mask).assign_attrs(flag_values=[1, 7])
    )
    data["v"] = xr.where(data.x < 50, 3.0, -2.0)
    found = data.vario.krige(model=MODEL, target=target, drift="cover")
    np.testing.assert_allclose(found.v, xr.where(target.cover == 1, 3, -2).transpose(*found.v.dims))


def test_classes_are_not_taken_for_a_quantity_silently():
    with pytest.warns(xv.XvarioWarning, match="classes"):
        xv.estimate(twice().assign(v=pd.Categorical([1, 2, 3, 1])), "v", bins=[0, 20])


@pytest.mark.parametrize("chunks", [None, 1])
@pytest.mark.parametrize(
    ("mask", "attrs", "wanted"),
    [
        ([0, 2, np.nan], {}, [1, 1, 0]),
        ([0, 1, np.nan], {}, [0, 1, 0]),
        ([0, 1, np.nan], {"standard_name": "region"}, [1, 1, 0]),
        ([0, 0.5, 1], {}, [0, 1, 1]),
    ],
)
def test_masks(rng, mask, attrs, wanted, chunks):
    target = oracles.points(rng, 3).assign(mask=("point", mask, attrs))
    found = oracles.points(rng, 9).vario.krige(
        model=MODEL, target=target.chunk(chunks) if chunks else target
    )
    assert found.v.notnull().values.tolist() == wanted


def test_a_numbered_mask_without_gaps_is_ambiguous(rng):
    target = oracles.points(rng, 3).assign(mask=("point", [0, 1, 2]))
    with pytest.warns(xv.XvarioWarning, match="region 0"):
        oracles.points(rng, 9).vario.krige(model=MODEL, target=target)


def test_radians_in_data_and_target(rng):
    data, target, model = (
        oracles.on_globe(rng, 20),
        oracles.on_globe(rng, 4),
        xv.Exponential(scale=3000),
    )

    def in_radians(points):
        return points.assign_coords(
            {k: np.radians(points[k]).assign_attrs(units="rad") for k in ("lon", "lat")}
        )

    gamma = oracles.exponential(3000)
    expected = oracles.krige(
        oracles.rows(data), data.v.values, oracles.rows(target), gamma, distance=oracles.chords
    )
    for ours, theirs in [(in_radians(data), target), (data, in_radians(target))]:
        found = ours.vario.krige(model=model, target=theirs)
        oracles.assert_kriged(found, expected)
        np.testing.assert_array_equal(found.lon, theirs.lon)


def test_pint_units_of_values_and_coordinates(rng):
    pytest.importorskip("pint_xarray")
    grid = xr.DataArray(
        rng.normal(size=(4, 5)), {"y": np.arange(4.0), "x": np.arange(5.0)}, name="v"
    )
    quantified = grid.pint.quantify("mm", x="km", y="km")
    found = quantified.vario.estimate(bins=[0, 1])
    assert (found.semivariance.units, found.lag.units) == ("mm^2", "km")
    with pytest.raises(ValueError, match="units"):
        quantified.vario.krige(model=MODEL, target=grid.pint.quantify(x="m", y="m"))


@pytest.mark.parametrize(
    ("fitted", "given", "differ"),
    [
        ("mm", "m", True),
        ("mm/h", "mm/day", True),
        ("mm/day", "mm d-1", False),
        ("K", "degC", False),
    ],
)
def test_a_model_remembers_the_unit_of_its_values(rng, fitted, given, differ, recwarn):
    data = oracles.points(rng, 40).v
    stored = data.assign_attrs(units=fitted).vario.estimate().vario.fit("exponential").to_json()
    data.assign_attrs(units=given).vario.krige(model=xv.model_from_json(stored), target=MIDDLE)
    assert any("in the unit" in str(each.message) for each in recwarn) == differ


def test_a_model_remembers_its_metric(rng):
    data = oracles.points(rng, 40)
    start = xv.Exponential(scale=30, nugget=0.1)
    model = data.vario.estimate(metric="cityblock").vario.fit(
        start, fixed=["scale", "psill", "nugget"]
    )
    expected = at_middle(
        data, data.v.values, distance=lambda a, b: oracles.cdist(a, b, "cityblock")
    )
    oracles.assert_kriged(data.vario.krige(model=model, target=MIDDLE), expected)
    with pytest.warns(xv.XvarioWarning, match="metric"):
        data.vario.krige(model=model, target=MIDDLE, metric="chebyshev")
    with pytest.raises(ValueError, match="metric"):
        data.vario.simulate(model=model, target=MIDDLE)


@pytest.mark.parametrize("chunks", [None, {"point": 7}])
@pytest.mark.parametrize(
    ("kind", "attrs", "bad"),
    [
        ("f4", {}, None),
        ("f8", {"valid_max": 50.0}, 60),
        ("i2", {"scale_factor": 0.01, "valid_range": np.array([-900, 900], "i2")}, -12),
    ],
)
def test_invalid_and_unwritten_values_are_gaps(rng, tmp_path, kind, attrs, bad, chunks):
    data = oracles.points(rng, 20)
    data.drop_vars("v").to_netcdf(tmp_path / "v.nc")
    with netCDF4.Dataset(tmp_path / "v.nc", "a") as file:
        variable = file.createVariable("v", kind, ("point",))
        variable.setncatts(attrs)
        variable[1:] = data.v.values[1:]
        if bad is not None:
            variable[0] = bad
    with xr.open_dataset(tmp_path / "v.nc", chunks=chunks) as stored:
        expected = at_middle(data, np.r_[np.nan, stored.v.values[1:]])
        oracles.assert_kriged(stored.vario.krige("v", model=MODEL, target=MIDDLE), expected)


def test_a_valid_range_that_holds_no_value_is_of_other_numbers(rng):
    data = oracles.points(rng, 20)
    data.v.attrs["valid_range"] = [150, 350]
    oracles.assert_kriged(
        data.vario.krige(model=MODEL, target=MIDDLE), at_middle(data, data.v.values)
    )


def test_a_default_fill_in_other_lazy_data_is_refused(rng):
    data = oracles.points(rng, 20)
    data.v[0] = netCDF4.default_fillvals["f8"]
    with pytest.raises(ValueError, match="fill"):
        data.chunk(5).vario.estimate().compute()


def test_the_default_fill_of_packed_integers_is_a_gap(rng, tmp_path):
    data = oracles.points(rng, 20)
    packed = (data.v / 0.01).round().astype(np.int16).assign_attrs(scale_factor=0.01)
    packed[0] = netCDF4.default_fillvals["i2"]
    data.assign(v=packed).to_netcdf(tmp_path / "packed.nc")
    expected = (
        (packed.drop_attrs(deep=False) * 0.01)
        .where(packed > -32767)
        .vario.krige(model=MODEL, target=MIDDLE)
    )
    with warnings.catch_warnings(action="ignore", category=xv.XvarioWarning):
        found = xr.load_dataset(tmp_path / "packed.nc").vario.krige(model=MODEL, target=MIDDLE)
    np.testing.assert_allclose(found.v, expected.v)
