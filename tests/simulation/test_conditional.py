import numpy as np
import pytest
import xarray as xr

import xvario as xv
from tests import oracles
from tests.simulation.test_fields import assert_covariance, assert_mean

MODEL = xv.Exponential(scale=25, nugget=0.1)


@pytest.mark.parametrize("neighbors", [None, xv.Neighborhood(radius=500)])
@pytest.mark.parametrize(
    "options", [{}, {"mean": 1.0}, {"drift": "linear", "error_variance": 0.3}], ids=str
)
def test_mean_and_covariance_are_those_of_a_dense_solution(rng, neighbors, options):
    data, target = oracles.points(rng, 12), oracles.points(rng, 4, extent=30)
    places, wanted, mean = oracles.rows(data), oracles.rows(target), options.get("mean", 0)
    among, towards, prior = (
        MODEL.covariance(oracles.cdist(a, b))
        for a, b in ((places, places), (places, wanted), (wanted, wanted))
    )
    among += options.get("error_variance", 0) * np.eye(12)
    drifts = [
        np.column_stack([np.ones(len(p)), p])[:, : 3 if "drift" in options else 0 if mean else 1]
        for p in (places, wanted)
    ]
    prediction, _, weights = oracles.solve(among, towards, 1.1, data.v.values - mean, *drifts)
    members = data.vario.simulate(
        model=MODEL, target=target, members=3000, seed=1, modes=32, neighbors=neighbors, **options
    ).v.values
    assert_mean(members, prediction + mean)
    assert_covariance(
        members - prediction - mean,
        prior - weights.T @ towards - towards.T @ weights + weights.T @ among @ weights,
    )


def test_a_datum_screens_its_two_sides():
    members = xr.DataArray([0.0], {"x": [0]}).vario.simulate(
        model=xv.Exponential(scale=1), target={"x": [-0.1, 0.1]}, mean=0, members=4000, seed=2
    )
    assert_covariance(members.value.values, (1 - np.exp(-0.2)) * np.eye(2))


def test_a_nugget_is_honoured_and_an_error_is_not():
    datum, target = xr.DataArray([2.0], {"x": [0.3]}), {"x": np.arange(5) * 0.1}
    assert (
        abs(datum.vario.simulate(model=MODEL, target=target, members=20).value[:, 3] - 2).max()
        < 1e-9
    )
    assert datum.vario.simulate(
        model=MODEL, target=target, members=200, seed=1, error_variance=0.25
    ).value[:, 3].std() == pytest.approx(0.5, rel=0.2)


@pytest.mark.parametrize("neighbors", [None, 7])
@pytest.mark.parametrize(
    "model",
    [MODEL, xv.ProductSum(MODEL, xv.Spherical(range=3, nugget=0.1), 1)],
    ids=["steps", "space-time"],
)
def test_chunks_and_members_do_not_matter(rng, nothing_computed, neighbors, model):
    data = np.exp(oracles.points(rng, 15, 4, gaps=0.2))
    options = {"model": model, "seed": 3, "neighbors": neighbors, "transform": "log", "modes": 64}
    honoured = data.vario.simulate(target=data, members=2, **options).v
    assert abs(honoured / data.v - 1).max() < 1e-8
    assert honoured.notnull().all()
    target = xv.grid(data, shape=9, time=data.time)
    few = data.vario.simulate(target=target, members=5, error_variance=0.1, **options)
    lazy = data.assign(v=data.v.variable.chunk({"time": 3, "point": 4}))
    with nothing_computed():
        many = lazy.vario.simulate(
            target=target.chunk(4), members=10, error_variance=0.1, **options
        )
    assert few.v.dims == ("member", "time", "y", "x")
    xr.testing.assert_allclose(many.isel(member=slice(5)).compute(), few, atol=1e-8)


def test_steps_are_independent(rng):
    data = oracles.points(rng, 5, 2) * 0
    members = data.vario.simulate(
        model=MODEL, target={"x": [50], "y": [50]}, members=1500, seed=1, modes=32
    ).v.values
    assert_mean(members[:, 0] * members[:, 1], 0)


def test_blocks_and_cokriging_vary_as_their_kriging_variance(rng):
    data, target = (
        oracles.points(rng, 8).assign(w=("point", rng.normal(size=8))),
        oracles.points(rng, 3),
    )
    lmc = xv.Coregionalization(["v", "w"], {MODEL: [[1, 1.2], [1.2, 2]]})
    for name, options in (("v", {"model": MODEL, "block": xv.Block(30, 2)}), ("w", {"model": lmc})):
        kriged = data.vario.krige(name, target=target, **options)
        members = data.vario.simulate(
            name, target=target, members=1500, seed=1, modes=32, **options
        )[name].values
        assert_mean((members - kriged[name].values) ** 2, kriged[f"{name}_variance"].values)
