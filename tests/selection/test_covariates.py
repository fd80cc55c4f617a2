"""Covariates help as far as they can be trusted, and say how far that is."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import xvario as xv
from tests import oracles
from xvario.latent.basis import NumberColumn
from xvario.latent.effects import Effects

MODEL = xv.Exponential(scale=30, nugget=0.1)


def survey(rng, count, names):
    data = oracles.points(rng, count)
    return data.assign({name: ("point", rng.normal(size=count)) for name in names})


def rmse_and_coverage(found, truth):
    errors = found.v - truth
    return float((errors**2).mean() ** 0.5), float((errors**2 < 1.96**2 * found.v_variance).mean())


def one_slope(slope, error):
    height = NumberColumn(name="h", units="m", power=1, centre=0, spread=1, least=-2, most=2)
    return Effects(
        {"h": slope},
        numbers=[height],
        classes=[],
        curve=None,
        coefficients=[slope],
        directions=[[error]],
        curve_spread=0.0,
    )


@pytest.mark.parametrize("chunks", [None, 7])
def test_a_slope_with_its_least_squares_error_is_external_drift_kriging(rng, chunks):
    data, target = survey(rng, 30, "h"), survey(rng, 5, "h").drop_vars("v")
    target["h"] = 4 * target.h
    places = oracles.rows(data)
    inverse = np.linalg.inv(MODEL.covariance(oracles.cdist(places, places)))
    design = np.column_stack([np.ones(30), data.h])
    covariance = np.linalg.inv(design.T @ inverse @ design)
    trend = one_slope((covariance @ design.T @ inverse @ data.v.values)[1], covariance[1, 1] ** 0.5)
    given = data.chunk(chunks) if chunks else data
    found = given.vario.krige("v", model=MODEL, target=target, trend=trend)
    expected = oracles.krige(
        places,
        data.v.values,
        oracles.rows(target),
        oracles.exponential(30, nugget=0.1),
        drift=(data.h.values[:, None], target.h.values[:, None]),
    )
    oracles.assert_kriged(found, expected)


def test_members_carry_the_error_of_a_slope_and_honour_the_data(rng):
    data = survey(rng, 20, "h")
    target = xr.concat([data.isel(point=[0]), survey(rng, 2, "h")], "point").drop_vars("v")
    target.h[2] = 10
    options = {"model": MODEL, "target": target, "trend": one_slope(1.0, 0.5)}
    kriged = data.vario.krige("v", **options)
    members = data.vario.simulate("v", **options, members=1000, seed=0, modes=40).v
    assert kriged.v_variance[2] > 20
    np.testing.assert_allclose(members.var("member"), kriged.v_variance, rtol=0.15, atol=1e-12)
    np.testing.assert_allclose(members[:, 0], data.v[0].item())


def test_a_choice_refuses_a_covariate_in_another_unit(rng):
    data, target = survey(rng, 10, "h"), survey(rng, 3, "h")
    data.h.attrs["units"] = "metres"
    data.vario.krige("v", model=MODEL, target=target, trend=one_slope(1.0, 0.1))
    data.h.attrs["units"] = "ft"
    with pytest.raises(ValueError, match="fitted in 'm', but in the data it is in 'ft'"):
        data.vario.krige("v", model=MODEL, target=target, trend=one_slope(1.0, 0.1))


@pytest.fixture(scope="module")
def curved():
    """Two covariates act nonlinearly and one linearly, among nine that do nothing."""
    rng = np.random.default_rng(3)
    names = [f"c{number}" for number in range(12)]
    everything = survey(rng, 500, names)
    signal = 2 * np.sin(1.5 * everything.c0) + everything.c1**2 + everything.c2
    everything["v"] = signal + 0.3 * everything.v
    known, withheld = everything.isel(point=slice(200)), everything.isel(point=slice(200, None))
    return known, withheld, known.vario.choose("v", target=withheld, covariates=names)


def test_curved_effects_are_found_among_useless_covariates(curved):
    known, withheld, choice = curved
    stored = xv.Choice.from_json(choice.to_json())
    assert stored == choice
    rmse, coverage = rmse_and_coverage(
        known.vario.interpolate("v", target=withheld, choice=stored), withheld.v
    )
    assert rmse < 0.5 and 0.9 < coverage < 0.99  # the noise is 0.3, and a linear fit leaves 1.7
    assert set(choice.importance.covariate.values[:3]) == {"c0", "c1", "c2"}
    effect = choice.effect("c1").sel(c1=slice(-1.5, 1.5))
    np.testing.assert_allclose(effect.effect, effect.c1**2 - known.c1.mean() ** 2, atol=0.3)


def test_the_plot_of_effects_has_a_bar_for_each_covariate(curved):
    bars = curved[2].plot(kind="effects")
    assert len(bars.patches) == 12 and len(bars.figure.figure.axes) == 9
    plt.close("all")


def test_a_place_that_lacks_some_covariates_gets_a_value_and_a_wider_interval(curved):
    known, withheld, choice = curved
    target = withheld.isel(point=[0, 0, 0]).copy(deep=True)
    target.c2[1] = np.nan
    for name in choice.importance.covariate.values:
        target[name][2] = np.nan
    found = known.vario.interpolate("v", target=target, choice=choice)
    assert found.v_status.values.tolist() == [0, 0, 3]
    assert found.v_variance[1] - found.v_variance[0] == pytest.approx(1, abs=0.3)  # that of c2


def test_observations_with_gaps_in_their_covariates_still_count(rng):
    everything = survey(rng, 400, ["a", "b"])
    everything["v"] = 3 * everything.a + everything.b + 0.3 * everything.v
    known, withheld = (
        everything.isel(point=slice(150)).copy(deep=True),
        everything.isel(point=slice(150, None)),
    )
    known.a[::4] = np.nan
    known.b[1::4] = np.nan
    found = known.vario.interpolate("v", target=withheld, covariates=["a", "b"])
    rmse, coverage = rmse_and_coverage(found, withheld.v)
    assert rmse < 0.4 and coverage > 0.88


def test_a_covariate_takes_the_scale_of_the_values(rng):
    data = survey(rng, 120, ["radar"])
    data["radar"] = np.exp(data.radar)
    data["v"] = data.radar * np.exp(0.2 * data.v)
    options = data.vario.choose("v", covariates="radar").options
    assert options["transform"] == xv.Log() and options["trend"].numbers[0].power == 0
    assert options["trend"].slopes["radar"] == pytest.approx(1, abs=0.1)
