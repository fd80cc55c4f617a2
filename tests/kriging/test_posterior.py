"""Whatever changes the posterior changes it once, and alike for marginals and draws."""

import numpy as np
import pytest
import xarray as xr

import xvario as xv
from tests import oracles

MODEL = xv.Exponential(scale=30, nugget=0.1)


def covariances(places, psills):
    """Those of MODEL, with a partial sill for each place."""
    roots = np.sqrt(psills)
    return np.outer(roots, roots) * np.exp(-oracles.cdist(places, places) / 30) + 0.1 * np.eye(
        len(places)
    )


@pytest.mark.parametrize("neighbors", [None, xv.Neighborhood(radius=1e4)])
def test_a_collocated_variable_is_one_more_row_also_under_a_parameter_field(rng, neighbors):
    data, target = oracles.points(rng, 20), oracles.points(rng, 4).rename(v="radar")
    data["radar"] = data.v + rng.normal(size=20)
    model = MODEL.replace(psill=xr.DataArray([1.0, 9], {"x": [0, 100]}))
    helper = xv.Collocated("radar", 0.6)
    found = data.vario.krige(
        "v", model=model, target=target, collocated=helper, neighbors=neighbors
    )
    scores = ((target.radar - data.radar.mean()) / data.radar.std()).values
    for row, place in enumerate(oracles.rows(target)):
        places = np.vstack([oracles.rows(data), place])
        matrix = covariances(places, 1 + 0.08 * places[:, 0])
        prior = matrix[-1, -1]
        among = matrix + np.diag(np.r_[np.zeros(20), prior * (1 / 0.36 - 1)])
        values = np.r_[data.v, data.v.mean() + data.v.std() * scores[row] / 0.6]
        expected = oracles.solve(
            among, matrix[:, -1:], prior, values, np.ones((21, 1)), np.ones((1, 1))
        )
        oracles.assert_kriged(found.isel(point=row), expected)


def test_a_steps_sill_weighs_against_the_measurement_errors(rng):
    data, target = oracles.points(rng, 30, 2), oracles.points(rng, 5)
    data["v"] = data.v * xr.DataArray([1, 4], dims="time")
    found = data.vario.krige(model=MODEL, target=target, step_variance=2.0, error_variance=0.5)
    values, prior = data.v.values[:, 1], 2 / 30**0.5
    factor = (30 * values.var() / 2 + prior) / (29 + prior)
    gamma = oracles.exponential(30, factor, 0.1 * factor)
    expected = oracles.krige(
        oracles.rows(data), values, oracles.rows(target), gamma, errors=np.full(30, 0.5)
    )
    oracles.assert_kriged(found.isel(time=1), expected)


@pytest.mark.parametrize("chunks", [None, 7])
def test_a_step_whose_model_has_no_variance_takes_its_sill_from_its_values(rng, chunks):
    data, target = oracles.points(rng, 20, 3), oracles.points(rng, 5)
    data.v[:, 2] = 0.1
    model = xv.Exponential(scale=30, psill=xr.DataArray([1.0, 0, 0], dims="time"))
    given = data.chunk(point=chunks) if chunks else data
    found = given.vario.krige(model=model, target=target).compute()
    for step, sill in enumerate([1.0, data.v[:, 1].var(ddof=1).item()]):
        expected = oracles.krige(
            oracles.rows(data),
            data.v.values[:, step],
            oracles.rows(target),
            oracles.exponential(30, sill),
        )
        oracles.assert_kriged(found.isel(time=step), expected)
    oracles.assert_kriged(found.isel(time=2), (0.1, 0.0))
    members = given.vario.simulate(model=model, target=target, members=3, seed=0)
    np.testing.assert_allclose(members.v.isel(time=2), 0.1)


@pytest.mark.parametrize("twins", [[0.0, 5.0], [0.0, 0.0], [0.0, 5.0, 0.0], [np.nan, 0.0]], ids=str)
def test_censored_twins_count_as_one_gauge_in_any_order(rng, twins):
    data = oracles.points(rng, 25)
    data["v"] = (3 * data.v).clip(min=0)
    data = data.isel(point=[0] * (len(twins) - 1) + list(range(25)))
    data.v[: len(twins)] = twins
    target = data.coords.to_dataset().isel(point=[0, 0, 5])
    target["x"] = target.x + np.array([0, 2, 2])
    options = {"model": MODEL, "target": target, "transform": "censored", "moments": True}
    found = data.vario.krige(**options)
    xr.testing.assert_allclose(data.isel(point=slice(None, None, -1)).vario.krige(**options), found)
    assert found.v_std[0] == 0
    assert 0 <= found.v[0] < 5 if 5.0 in twins else found.v[0] == 0
    members = data.vario.simulate(**options, members=10, seed=0)
    np.testing.assert_allclose(members.v[:, 0], found.v[0].item(), atol=1e-6)


def test_a_trend_is_fitted_within_each_zone(rng):
    data, target = oracles.points(rng, 40), oracles.points(rng, 6)
    for places in (data, target):
        places["side"] = places.x > 50
    options = {"model": MODEL, "trend": "linear"}
    found = data.vario.krige("v", target=target, zones="side", **options)
    for side in (False, True):
        inside, wanted = (each.isel(point=each.side == side) for each in (data, target))
        alone = inside.vario.krige("v", target=wanted, **options)
        np.testing.assert_allclose(found.v[target.side == side], alone.v)


def test_members_leave_out_an_undetermined_drift_as_kriging_does():
    data = xr.Dataset(
        {"v": ("x", [0.0, 1, 0, 4, 6]), "radar": ("x", [0.0, 0, 0, 3, 7])}, {"x": [0, 1, 2, 8, 9]}
    )
    target = xr.Dataset({"radar": ("x", [2.0, 5])}, {"x": [0.6, 8.5]})
    members = data.vario.simulate(
        "v", model=MODEL, target=target, neighbors=3, drift="radar", limits=(0, None), members=4
    )
    assert members.v_status.values.tolist() == [10, 0] and members.v.notnull().all()


def test_numpy_booleans_ask_what_booleans_do(rng):
    data, target = oracles.points(rng, 12), xv.grid([(0, 100), (0, 100)], 50)
    for name in ("variance", "moments", "only_mean", "block"):
        plain, typed = (
            data.vario.krige(model=MODEL, target=target, **{name: true})
            for true in (True, np.True_)
        )
        xr.testing.assert_identical(plain, typed)
