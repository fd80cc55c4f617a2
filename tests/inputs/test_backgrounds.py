"""A known mean on axes of its own."""

import numpy as np
import pytest
import xarray as xr

import xvario as xv
from tests import oracles

MODEL = xv.Exponential(scale=20)


def test_a_profile_is_level_along_the_axis_that_it_lacks(rng):
    data, target = oracles.points(rng, 30), oracles.points(rng, 6)
    profile = xr.DataArray([0.0, 50], {"y": [0.0, 100]})
    found = data.vario.krige(model=MODEL, target=target, mean=profile)
    expected = data.vario.krige(model=MODEL, target=target, mean=lambda x, y: y / 2)
    np.testing.assert_allclose(found.v, expected.v)


def test_a_regional_grid_that_is_split_at_greenwich_is_sampled_across_it():
    east, lat = np.array([0.0, 2, 4, 356, 358]), [40.0, 50]
    background = xr.DataArray([(east + 180) % 360 - 180] * 2, {"lat": lat, "lon": east})
    data = xr.Dataset({"v": ("p", [3.0])}, {"lon": ("p", [3.0]), "lat": ("p", [45.0])})
    target = {"lon": [-3.0, -1, 1], "lat": [44.0]}
    found = data.vario.krige(model=MODEL, target=target, mean=background)
    np.testing.assert_allclose(found.v.squeeze(), [-3, -1, 1], atol=1e-9)


def test_a_background_in_another_unit_is_warned_of(rng):
    data = oracles.points(rng, 10)
    data.v.attrs["units"] = "degC"
    background = xr.DataArray([280.0, 281], {"y": [0.0, 100]}, attrs={"units": "K"})
    with pytest.warns(xv.XvarioWarning, match="its mean is in 'K'"):
        data.vario.krige(model=MODEL, target=data, mean=background)


def test_likelihood_takes_the_background_off(rng):
    data = oracles.points(rng, 60)
    data["v"] = data.v + np.sin(data.x / 15)
    curved = data.assign(v=data.v + data.y**2)
    found = curved.vario.fit_likelihood(model="exponential", mean=lambda x, y: y**2)
    expected = data.vario.fit_likelihood(model="exponential")
    assert found.sill == pytest.approx(expected.sill, rel=1e-3)
