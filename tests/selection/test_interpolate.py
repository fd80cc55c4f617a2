"""`choose` finds what the data were drawn with, and `interpolate` applies it."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xvario as xv
from tests import oracles


def drawn(rng, count, steps=1, scale=15, ratio=1.0):
    places = rng.random((count, 2)) * 100
    matrix = oracles.paciorek(*oracles.ellipsoids(places, False, scale, ratio, 40.0))
    values = np.linalg.cholesky(matrix) @ rng.normal(size=(count, steps))
    return oracles.labelled(places, "xy", v=values if steps > 1 else values[:, 0])


def chosen(choice):
    return choice.scores.candidate[choice.scores.chosen].item()


def test_the_simplest_model_stays_and_clear_features_are_found(rng):
    plain = drawn(rng, 300)
    assert chosen(plain.vario.choose()) == "exponential"
    assert np.exp(plain).vario.choose().options["transform"] == xv.Log()
    turned = drawn(rng, 400, scale=30, ratio=0.2).vario.choose().model.structures[0].anisotropy
    assert abs(turned.azimuth - 40) < 8 and turned.ratio < 0.35
    plain["height"], plain["noise"] = (
        plain.v.copy(data=each) for each in rng.normal(size=(2, 300))
    )
    sloped = plain.assign(v=plain.v + 2 * plain.height).vario.choose(
        "v", covariates=["height", "noise"]
    )
    assert abs(sloped.options["trend"].slopes["height"] - 2) < 0.1
    assert "trend" not in plain.vario.choose("v", covariates="noise").options


def test_a_choice_is_a_value_that_krige_and_interpolate_apply_alike(rng, nothing_computed):
    data, target = (
        np.exp(drawn(rng, 80, 6) * xr.DataArray(np.linspace(0.3, 1.2, 6), dims="time")),
        oracles.points(rng, 9),
    )
    choice = data.vario.choose(target=target)
    assert choice == data.chunk(point=30, time=2).vario.choose(target=target)
    assert xv.Choice.from_json(choice.to_json()) == choice == pickle.loads(pickle.dumps(choice))
    assert (
        chosen(choice) in repr(choice)
        and len(choice.plot().get_yticks()) == choice.scores.sizes["candidate"]
    )
    with pytest.raises(TypeError):
        choice.options["limits"] = 0
    kriged = data.vario.krige(model=choice.model, target=target, moments=True, **choice.options)
    with nothing_computed():
        found = data.chunk(time=2).vario.interpolate(target=target, choice=choice)
    np.testing.assert_allclose([found.v, found.v_variance], [kriged.v_mean, kriged.v_std**2])
    assert xv.Choice.from_json(found.attrs["choice"]) == choice


@pytest.mark.parametrize("chunks", [None, 25])
def test_gaps_are_filled_with_honest_intervals_and_values_stay(chunks):
    axis = np.arange(70.0)
    truth = xv.random_field(xv.Exponential(range=25), {"y": axis, "x": axis}, seed=2).rename("v")
    scene = truth.where(xv.random_field(xv.Gaussian(range=14), truth, seed=3) < 0.6).transpose()
    found = (scene.chunk(chunks) if chunks else scene).vario.interpolate()
    assert bool(found.v.chunks) == bool(chunks) and found.v.dims == scene.dims
    found = found.compute()
    xr.testing.assert_equal(found.v.where(scene.notnull()), scene)
    assert not found.v_variance.where(scene.notnull(), 0).any() and not found.v_status.any()
    assert (
        0.9
        < (abs(found.v - truth) <= 1.96 * found.v_variance**0.5).where(scene.isnull()).mean()
        < 0.99
    )
    assert xv.Choice.from_json(found.attrs["choice"]).scores.withheld_block > 3


@pytest.mark.parametrize(
    "values",
    [[2.0], [2.0, 2.0, 2.0], [1.0, 3.0], [0, 0, 0, 4.0, 9.0], [1.0, np.nan, 2, 5, 4, 4]],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:One location")
def test_a_handful_of_points(rng, values):
    data = oracles.labelled(rng.random((len(values), 2)) * 100, "xy", v=np.array(values))
    found = data.vario.interpolate(target=oracles.points(rng, 20))
    assert (
        not found.v_status.any()
        and found.v.min() >= data.v.min() - 1e-9
        and found.v.max() <= data.v.max() + 1e-9
    )
    assert (found.v_variance > 0).all() == (data.v.std() > 0)


def test_one_wet_gauge_beside_an_ungauged_peak_does_not_overshoot(rng):
    target = xv.grid([(0, 100), (0, 100)], 2)
    target["satellite"] = 7.8 * np.exp(-((target.x - 50) ** 2 + (target.y - 50) ** 2) / 60)
    places = np.vstack([[57, 50], rng.random((60, 2)) * 100])
    places = places[np.r_[True, np.linalg.norm(places[1:] - 50, axis=1) > 15]]
    gauges = oracles.labelled(
        places,
        "xy",
        v=np.r_[16.4, rng.random(len(places) - 1).round(1) * (rng.random(len(places) - 1) < 0.3)],
    )
    found = gauges.vario.interpolate(target=target, covariates="satellite")
    assert found.v.min() >= 0 and found.v.max() < 18 and found.v.notnull().all()


def test_large_data_are_sampled_and_say_so(rng, monkeypatch):
    from xvario.selection import sample

    monkeypatch.setattr(sample, "_MOST_SITES", 400)
    monkeypatch.setattr(sample, "_MOST_STEPS", 2)
    grid = xv.random_field(
        xv.Exponential(range=9), {"y": np.arange(30.0), "x": np.arange(30.0)}, members=3, seed=0
    )
    for data in (grid.chunk(10), grid.stack(point=("y", "x"))):
        scores = data.vario.choose().scores
        assert scores.sampled_steps == 2 and scores.sampled_locations <= 400


@pytest.mark.parametrize("chunks", [None, 300])
def test_scales_come_nearer_to_all_observations_than_the_nearest_do(rng, chunks):
    data = drawn(rng, 2000, 20, scale=60)
    data, target = (
        data.isel(point=np.hypot(data.x - 50, data.y - 50) > 25),
        {"x": [38, 45, 60], "y": [42, 55]},
    )
    options = {"model": xv.Exponential(scale=60), "target": target}
    whole, given = data.vario.krige(**options).v, data.chunk(point=chunks) if chunks else data
    errors = [
        float(
            (given.vario.krige(**options, neighbors=xv.Neighborhood(72, scales=n)).v - whole).std()
        )
        for n in (1, 3)
    ]
    assert errors[1] < 0.75 * errors[0]


def test_slopes_and_step_variance_agree_with_their_definitions(rng):
    data, target = oracles.points(rng, 30, 2), oracles.points(rng, 5).rename(v="f")
    data["f"] = data.v.copy(data=rng.normal(size=(30, 2)))
    slopes, model = xv.Slopes({"f": 0.5}, {"f": 7.0}, {"f": (-1, 1)}), xv.Exponential(scale=30)
    found = (
        data.chunk(point=8)
        .vario.krige("v", model=model, target=target, trend=slopes, step_variance=4.0)
        .isel(time=1)
    )
    f, z = data.f.values[:, 1].clip(-1, 1), data.v.values[:, 1]
    slope = 0.5 + (f - f.mean()) @ (z - 0.5 * f) / (30 * f.var() + 7)
    prediction, variance = oracles.krige(
        oracles.rows(data), z - slope * f, oracles.rows(target), oracles.exponential(30)
    )
    np.testing.assert_allclose(found.v, prediction + slope * target.f.clip(-1, 1))
    prior = 2 / 30**0.5  # values' worth of belief in the model's own sill
    np.testing.assert_allclose(
        found.v_variance, variance * (30 * (z - slope * f).var() / 4 + prior) / (29 + prior)
    )


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"covariates": "radar"}, "radar"),
        ({"covariates": "v"}, "other than"),
        ({"limits": "none"}, "lower, upper"),
    ],
)
def test_refusals(rng, options, reason):
    with pytest.raises(ValueError, match=reason):
        oracles.points(rng, 20).vario.interpolate("v", **options)
    with pytest.raises(ValueError, match="not that of a Choice"):
        xv.Choice.from_json("[]")


def test_a_stored_choice_of_format_1_opens_whole():
    choice = xv.Choice.from_json((Path(__file__).parents[1] / "fixtures/choice-1.json").read_text())
    assert choice.model == xv.Exponential(scale=30, nugget=0.1)
    assert choice.options["neighbors"] == xv.Neighborhood(48, scales=2)
    assert choice.options["trend"].within == {"radar": [0, 7]}
    assert choice.options["transform"] == xv.BoxCox(0.5) and choice.options["limits"] == (0, None)
    assert chosen(choice) == "exponential" and choice.scores.seed == 0


def test_a_drift_or_a_transform_does_not_run_wild_far_from_the_observations(rng):
    data, far = drawn(rng, 120, scale=10), xv.grid([(-2000, 2000), (-2000, 2000)], 200)
    sloping = data.assign(v=0.3 * data.v + data.x / 10)
    for each in (sloping, np.exp(sloping)):
        found = each.vario.interpolate(target=far)
        span = float(each.v.max() - each.v.min())
        assert each.v.min() - span < found.v.min() and found.v.max() < each.v.max() + span


@pytest.mark.parametrize("count", [200, 2000])
@pytest.mark.parametrize("labels", [["bog", "crop", "town", "wood"], [10, 20, 30, 40]], ids=str)
@pytest.mark.parametrize("is_in_data", [True, False])
def test_classes_are_covariates_also_where_one_was_never_observed(rng, count, labels, is_in_data):
    target = xv.grid([(0, 100), (0, 100)], 2)
    codes = xr.DataArray(rng.integers(3, size=(target.y.size, target.x.size)), [target.y, target.x])
    data = drawn(rng, count)
    own = codes.sel(x=data.x, y=data.y, method="nearest").values
    data["v"] = 0.2 * data.v + np.array([0.0, 5, -3])[own]
    codes = codes.pad(x=(0, 1), constant_values=3).assign_coords(x=[*codes.x.values, 140])
    attrs = {"flag_values": labels} if labels[0] == 10 else {}
    target = codes.copy(data=np.array(labels)[codes]).assign_attrs(attrs).to_dataset(name="use")
    if is_in_data:
        data["use"] = ("point", np.array(labels)[own], attrs)
    choice = xv.Choice.from_json(data.vario.choose("v", target=target, covariates="use").to_json())
    found = data.vario.interpolate("v", target=target.chunk(x=20), choice=choice).compute()
    assert not found.v_status.any()
    means = found.v.groupby(codes.rename("code")).mean().values
    np.testing.assert_allclose(means, [0, 5, -3, data.v.mean()], atol=0.3)


def test_classes_that_explain_nothing_are_left_out(rng):
    data = drawn(rng, 150)
    data["use"] = ("point", rng.choice(list("abcdefghijklmno"), 150))
    assert "trend" not in data.vario.choose("v", covariates="use").options


def test_a_sure_lapse_rate_reaches_the_summit(rng):
    data, target = drawn(rng, 60), oracles.points(rng, 1).drop_vars("v")
    data["height"] = ("point", np.r_[rng.random(55) * 300, 1200, 1400, 1500, 1700, 1800])
    data["v"] = 0.3 * data.v + 5 - 0.0065 * data.height
    target["height"] = ("point", [3000.0])
    found = data.vario.interpolate("v", target=target, covariates="height")
    assert abs(found.v.item() - (5 - 19.5)) < 1.5


def test_a_few_stations_use_an_evident_covariate(rng):
    data, target = drawn(rng, 8), oracles.points(rng, 1).drop_vars("v")
    data["height"], target["height"] = ("point", np.linspace(0, 2000, 8)), ("point", [1900.0])
    data["v"] = 0.2 * data.v + 15 - 0.0065 * data.height
    found = data.vario.interpolate("v", target=target, covariates="height")
    assert abs(found.v.item() - (15 - 12.35)) < 0.8


def test_steps_that_were_not_sampled_are_served_too(rng, monkeypatch):
    from xvario.selection import sample

    monkeypatch.setattr(sample, "_MOST_STEPS", 2)
    target, skewed = oracles.points(rng, 5).drop_vars("v"), np.exp(drawn(rng, 60, 300))
    desert = skewed.where(xr.DataArray(np.arange(300) == 150, dims="time"), 0.0)
    found = desert.vario.interpolate(target=target).isel(time=150)
    assert (found.v > 0).all() and (found.v_variance > 0).all()
    for odd in (0.0, -0.1):
        skewed.v[3, 150] = odd
        assert skewed.chunk(time=50).vario.interpolate(target=target).v.notnull().all()


def test_gaps_in_a_long_table_are_filled_from_their_own_step(rng):
    wide = drawn(rng, 40, 3).assign_coords(time=xr.date_range("2020-01-01", periods=3))
    wide["v"] = wide.v + xr.DataArray([0, 100, 200], dims="time")
    table = wide.to_dataframe().reset_index()
    truth = table.v.copy()
    table.loc[::7, "v"] = np.nan
    with pytest.raises(ValueError, match="make it a dimension"):
        xv.interpolate(table, "v")
    found = xv.interpolate(table.set_index(["point", "time"]).to_xarray(), "v")
    assert abs(found.v.values.ravel() - truth).max() < 5
