"""The one call's map does not depend on what should not matter."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xvario as xv
from tests import oracles


def rain(steps):
    """Showers that are often 0, on a slope, at 45 gauges and 15 targets."""
    rng = np.random.default_rng(5)
    places = rng.random((60, 2)) * 100
    latent = oracles.gaussian_field(rng, places, lambda h: np.exp(-h / 25), steps)
    height = rng.random(60) * 900
    amounts = np.maximum(latent + height[:, None] / 400 - 0.4, 0) ** 2
    everything = oracles.labelled(places, "xy", v=amounts, height=height)
    return everything.isel(point=slice(45)), everything.drop_vars("v").isel(point=slice(45, None))


def mapped(data, target, **options):
    return data.vario.interpolate("v", target=target, covariates="height", **options)


@pytest.fixture(scope="module", params=[1, 3])
def case(request):
    data, target = rain(request.param)
    return data, target, mapped(data, target)


def assert_alike(found, expected, factor=1.0):
    spread = expected.v_variance**0.5
    assert (abs(found.v / factor - expected.v) <= 0.02 * spread).all()
    np.testing.assert_allclose(found.v_variance**0.5 / factor, spread, rtol=0.02)


@settings(max_examples=2)
@given(power=st.integers(-9, 6).filter(bool), per_metre=st.sampled_from([1e-3, 3.28]))
def test_units_of_values_and_covariates(case, power, per_metre):
    data, target, expected = case
    data, target = (each.assign(height=each.height * per_metre) for each in (data, target))
    assert_alike(mapped(data.assign(v=data.v * 10.0**power), target), expected, 10.0**power)


@settings(max_examples=2)
@given(
    order=st.permutations(range(45)),
    rounding=st.sampled_from([-9e-16, 9e-16]),
    seed=st.integers(1, 99),
)
def test_order_of_rows_round_off_and_seed(case, order, rounding, seed):
    data, target, expected = case
    shuffled = data.assign(v=data.v + rounding).isel(point=order)
    assert_alike(mapped(shuffled, target, seed=seed), expected)


def test_celsius_and_kelvin_give_one_map(rng):
    data, target = oracles.points(rng, 60), oracles.points(rng, 8)
    skewed = np.exp(data.v)
    celsius, kelvin = (
        (skewed + zero).assign_attrs(units=unit).vario.interpolate(target=target)
        for zero, unit in [(0, "degC"), (273.15, "K")]
    )
    assert_alike(kelvin.assign(v=kelvin.v - 273.15), celsius)


def test_zones_and_errors_reach_the_choice_and_the_map(rng):
    data, target = oracles.points(rng, 80), oracles.points(rng, 12).drop_vars("v")
    for places in (data, target):
        places["side"] = (places.x > 50).astype(int)
    data["v"] = np.sin(data.y / 20) + 100 * data.side + 0.5 * data.v
    found = data.vario.interpolate("v", target=target, zones="side", error_variance=0.25)
    choice = xv.Choice.from_json(found.attrs["choice"])
    assert choice.options["zones"] == "side" and choice.model.nugget < 0.2
    kriged = data.vario.krige("v", model=choice.model, target=target, **choice.options)
    np.testing.assert_allclose([found.v, found.v_variance], [kriged.v, kriged.v_variance])
    np.testing.assert_allclose(found.v, np.sin(target.y / 20) + 100 * target.side, atol=0.8)
    data.v[:5] = np.nan
    assert data.vario.interpolate("v", choice=choice).v.notnull().all()


def test_what_a_choice_cannot_store_must_be_given_again(rng):
    data, target = oracles.points(rng, 20), oracles.points(rng, 3)
    errors = data.v**2
    choice = data.vario.choose(target=target, error_variance=errors)
    with pytest.raises(ValueError, match="Give error_variance= again"):
        data.vario.interpolate(target=target, choice=xv.Choice.from_json(choice.to_json()))


@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_choice_keeps_the_lognormal_mean_of_its_format(version):
    data = xr.DataArray([1.0, 5, 3], {"x": [0, 1, 2]}, name="v")
    options = {"model": xv.Exponential(scale=3, psill=1.5), "transform": xv.Log()}
    choice = xv.Choice(options["model"], {"transform": xv.Log()}, xr.Dataset(), format=version)
    found = data.vario.interpolate(target={"x": [9]}, choice=xv.Choice.from_json(choice.to_json()))
    kriged = data.vario.krige(target={"x": [9]}, **options)
    predictive = kriged.v * np.exp(kriged.v_variance / 2)
    np.testing.assert_allclose(found.v, kriged.v_mean if version == 1 else predictive)


def test_a_stored_choice_of_format_2_opens_whole():
    text = (Path(__file__).parents[1] / "fixtures/choice-2.json").read_text().strip()
    choice = xv.Choice.from_json(text)
    effects = choice.options["trend"]
    assert effects.curve and effects.classes and effects.numbers[0].units == "m"
    assert choice.to_json() == text
