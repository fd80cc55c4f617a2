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
