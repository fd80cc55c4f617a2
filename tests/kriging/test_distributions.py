"""Limits, moments, exceedance, censored values, classes and collocated cokriging."""

import numpy as np
import pytest
import scipy
import xarray as xr

import xvario as xv
from tests import oracles

MODEL = xv.Exponential(scale=30, nugget=0.1)
SCORES = scipy.special.ndtri((np.arange(400_000) + 0.5) / 400_000)[:, None]


@pytest.mark.parametrize("chunks", [None, 8])
@pytest.mark.parametrize("limits", [None, (1.0, None), (0.8, 3.0)], ids=str)
@pytest.mark.parametrize("transform", [None, xv.Log(), xv.BoxCox(0.5), xv.YeoJohnson(0.3)], ids=str)
def test_all_summaries_are_those_of_one_distribution(rng, transform, limits, chunks):
    data, target = oracles.points(rng, 25), oracles.points(rng, 4)
    data["v"] = 1 + 2 * data.v.copy(data=rng.random(25))
    forward, back = (transform.forward, transform.inverse) if transform else (np.asarray,) * 2
    centre, variance = oracles.krige(
        oracles.rows(data),
        forward(data.v.values),
        oracles.rows(target),
        oracles.exponential(30, nugget=0.1),
        mean=0.5,
        sill=1.1,
    )
    values = np.clip(back(centre + np.sqrt(variance) * SCORES), *limits or (-np.inf, None))
    options = {
        "model": MODEL,
        "target": target,
        "mean": 0.5,
        "transform": transform,
        "limits": limits,
    }
    given = data.chunk(chunks) if chunks else data
    found = given.vario.krige(**options, moments=True, exceedance=[-1, 1, 2.5, 3], quantiles=[0.1])
    np.testing.assert_allclose(
        [found.v, found.v_quantile[0]], np.quantile(values, [0.5, 0.1], axis=0), atol=1e-4
    )
    np.testing.assert_allclose(
        [found.v_mean, found.v_std], [values.mean(0), values.std(0)], rtol=1e-3
    )
    np.testing.assert_allclose(
        found.v_exceedance, [(values > t).mean(0) for t in found.threshold.values], atol=1e-5
    )
    members = given.vario.simulate(**options, members=30, seed=0, exceedance=2.5)
    assert members.v.min() >= (limits or [-np.inf])[0]
    np.testing.assert_allclose(members.v_exceedance[0], (members.v > 2.5).mean("member"))


def rain(rng, count, steps, scale=15, dry=(0.3, 0.85)):
    """Amounts from a latent field with a unit sill, whose threshold differs from step to step."""
    places = rng.random((count, 2)) * 100
    latent = np.linalg.cholesky(np.exp(-oracles.cdist(places, places) / scale)) @ rng.normal(
        size=(count, steps)
    )
    excess = np.maximum(latent - scipy.special.ndtri(np.linspace(*dry, steps)), 0)
    return oracles.labelled(places, "xy", v=3 * excess**1.7)


def test_the_latent_variogram_has_no_bias_from_ties(rng):
    data = rain(rng, 500, 60, scale=4)
    data.v[:, 5] = 0.0
    found = data.vario.estimate(transform="censored", pool="time", max_lag=15, bins=8)
    np.testing.assert_allclose(found.semivariance, 1 - np.exp(-found.distance / 4), rtol=0.06)
    lazy = data.chunk(point=200, time=25).vario.estimate(
        transform="censored", pool="time", max_lag=15, bins=8
    )
    xr.testing.assert_allclose(lazy, found)
    each = data.vario.estimate(transform="censored", max_lag=15, bins=8)
    assert each.pairs[5].sum() == 0
    np.testing.assert_allclose(each.semivariance.mean("time"), found.semivariance, rtol=0.06)


def test_dry_gauges_enter_by_their_conditional_distribution(rng):
    """Against rejection sampling from the normal, given the two wet gauges."""
    places, model = np.array([0.0, 1, 2, 4, 5, 6, 3, 7.5]), xv.Exponential(scale=3)
    data = xr.DataArray([0, 0, 0, 2.0, 7, 0], {"x": places[:6]}, name="v")
    wet, others, matrix = [3, 4], [0, 1, 2, 5, 6, 7], np.exp(-np.abs(places[:, None] - places) / 3)
    gain, threshold = (
        np.linalg.solve(matrix[np.ix_(wet, wet)], matrix[np.ix_(wet, others)]),
        scipy.special.ndtri(4 / 6),
    )
    draws = rng.multivariate_normal(
        scipy.special.ndtri([4.5 / 6, 5.5 / 6]) @ gain,
        matrix[np.ix_(others, others)] - matrix[np.ix_(others, wet)] @ gain,
        400_000,
    )
    kept = draws[(draws[:, :4] < threshold).all(axis=1), 4:]
    options = {
        "model": model,
        "target": {"x": [3, 7.5, 1, 5]},
        "transform": "censored",
        "exceedance": 0,
    }
    found, members = (
        data.vario.krige(**options),
        data.vario.simulate(**options, members=4000, seed=0, modes=100),
    )
    np.testing.assert_allclose(found.v_variance[:2], kept.var(axis=0), rtol=0.02)
    for result, tolerance in (found, 0.01), (members, 0.025):
        np.testing.assert_allclose(
            result.v_exceedance[0], [*(kept > threshold).mean(axis=0), 0, 1], atol=tolerance
        )
    np.testing.assert_allclose(members.v[:, 2:], [[0, 7]] * 4000, atol=1e-6)


@pytest.mark.parametrize(("count", "steps"), [(200, 12), (1100, 3)])
def test_withheld_gauges_get_reliable_probabilities_and_members_as_dry_as_they(rng, count, steps):
    everything = rain(rng, count + 300, steps)
    everything.v[:, 1] = 0.0
    data, withheld = everything.isel(point=slice(300, None)), everything.isel(point=slice(300))
    options = {"model": xv.Exponential(scale=15), "transform": "censored", "neighbors": 16}
    found = data.vario.krige(**options, target=withheld, exceedance=0, moments=True)
    left_out = data.vario.cross_validate(**options, exceedance=0)
    assert found.v.min() == 0 and not found.v_mean[1].any() and not found.v_status.any()
    for chance, observed in (found.v_exceedance[0].T, withheld.v), (left_out.exceedance[0], data.v):
        for low in (0, 0.3, 0.7):
            inside = (chance.values >= low) & (chance.values < low + 0.35)
            assert abs(chance.values[inside].mean() - (observed.values[inside] > 0).mean()) < 0.07
    assert abs((left_out.zscore**2).mean() - 1) < 0.2
    members = data.vario.simulate(**options, target=everything, members=5, seed=1).v
    np.testing.assert_allclose(
        members[..., 300:], np.broadcast_to(data.v.T, (5, steps, count)), atol=1e-6
    )
    assert abs((members[..., :300] == 0).mean() - (withheld.v == 0).mean()) < 0.03
    lazy = data.chunk(point=70, time=2).vario.simulate(
        **options, target=everything.chunk(point=150), members=3, seed=1
    )
    np.testing.assert_allclose(lazy.v, members[:3], atol=1e-6)


@pytest.mark.parametrize("chunks", [None, 9])
@pytest.mark.parametrize("labels", [["clay", "loam", "sand"], [10, 20, 70]])
def test_classes(rng, labels, chunks):
    data, target = oracles.points(rng, 40), oracles.points(rng, 6)
    numbers = ((data.x + 20 * data.v) // 40).clip(0, 2).values.astype(int)
    data["v"] = "point", np.array(labels)[numbers]
    given = data.chunk(chunks) if chunks else data
    found = given.vario.krige(model=MODEL, target=target, transform="classes").compute()
    kriged = [
        oracles.krige(
            oracles.rows(data),
            1.0 * (numbers == k),
            oracles.rows(target),
            oracles.exponential(30, nugget=0.1),
        )[0]
        for k in range(3)
    ]
    shares = np.clip(kriged, 0, 1) / np.clip(kriged, 0, 1).sum(axis=0)
    np.testing.assert_allclose(found.v_probability, shares, atol=1e-9)
    assert found["class"].values.tolist() == labels and found.v_status.dims == ("point",)
    assert found.v.values.tolist() == [labels[k] for k in shares.argmax(axis=0)]
    empirical = given.vario.estimate(transform="classes", bins=[0, 30, 60])
    oracles.assert_variogram(
        empirical.isel({"class": 1}),
        oracles.variogram(oracles.rows(data), 1.0 * (numbers == 1), [0, 30, 60]),
    )
    np.testing.assert_allclose(
        given.vario.cross_validate(model=MODEL, transform="classes").prediction.sum("class"), 1
    )


@pytest.mark.parametrize("chunks", [None, 9])
def test_collocated_cokriging_solves_the_system_of_the_markov_model(rng, chunks):
    data, target, r = oracles.points(rng, 20), oracles.points(rng, 9).rename(v="radar"), 0.7
    data["radar"], target.radar[0] = data.v + 1, np.nan
    places, scores = (
        oracles.rows(data),
        ((target.radar - target.radar.mean()) / target.radar.std()).values,
    )
    options = {"model": MODEL, "target": target, "mean": 0.3}
    given = data.chunk(chunks) if chunks else data
    found = given.vario.krige("v", **options, collocated=xv.Collocated("radar", r))
    for row, place in list(enumerate(oracles.rows(target)))[1:]:
        among, towards = (
            MODEL.correlation(oracles.cdist(places, each)) for each in (places, place[None])
        )
        matrix, right = np.block([[among, r * towards], [r * towards.T, 1]]), np.append(towards, r)
        weights = np.linalg.solve(matrix, right)
        prediction = 0.3 + weights @ np.append(data.v - 0.3, scores[row] * 1.1**0.5)
        oracles.assert_kriged(found.isel(point=row), (prediction, 1.1 * (1 - weights @ right)))
    np.testing.assert_allclose(found.v[0], data.vario.krige("v", **options).v[0])
    members = given.vario.simulate(
        "v", **options, collocated=xv.Collocated("radar", r), members=1500, seed=0, modes=100
    ).v
    np.testing.assert_allclose(members.mean("member"), found.v, atol=0.07)
    np.testing.assert_allclose(members.var("member"), found.v_variance, rtol=0.12)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"limits": (3, 1)}, "lower, upper"),
        ({"limits": 0}, "lower, upper"),
        ({"exceedance": [np.nan]}, "finite"),
        ({"transform": xv.Indicator(0), "moments": True}, "probabilities already"),
        ({"transform": "censored", "trend": "linear"}, "as drift"),
        ({"transform": "yeo-johnson", "block": 5, "exceedance": 1}, "to simulate"),
        ({"support": "cell"}, "evenly spaced grid"),
        ({"collocated": "radar"}, "radar"),
    ],
)
def test_refusals(rng, options, reason):
    data = oracles.points(rng, 12)
    with pytest.raises(ValueError, match=reason):
        data.vario.krige(model=MODEL, target=data, **options)


@pytest.mark.parametrize("chunks", [None, 3])
def test_with_limits_a_drift_that_the_neighbours_leave_open_is_left_out(chunks):
    data = xr.Dataset(
        {"v": ("x", [0.0, 1, 0, 4, 6]), "radar": ("x", [0.0, 0, 0, 3, 7])}, {"x": [0, 1, 2, 8, 9]}
    )
    target = xr.Dataset({"radar": ("x", [2.0, 5])}, {"x": [0.6, 8.5]})
    options = {"model": MODEL, "target": target, "neighbors": 3}
    found = (data.chunk(chunks) if chunks else data).vario.krige(
        "v", **options, drift="radar", limits=(0, None)
    )
    assert found.v_status.values.tolist() == [10, 0]
    np.testing.assert_allclose(
        found.v,
        [
            data.vario.krige("v", **options).v[0],
            data.vario.krige("v", **options, drift="radar").v[1],
        ],
    )
