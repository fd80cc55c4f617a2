import numpy as np
import pytest
import xarray as xr
from scipy.spatial.distance import pdist

import xvario as xv
from tests import oracles
from xvario.uncertainty import folds

ALL = {"bins": [0, 200]}


def test_normal_bounds_by_hand(rng):
    data = oracles.points(rng, 40)
    halves = pdist(data.v.values[:, None]) ** 2 / 2
    found, width = (
        data.vario.bounds(level=0.9, **ALL),
        1.6448536 * halves.std(ddof=1) / len(halves) ** 0.5,
    )
    np.testing.assert_allclose(
        [found.lower[0], found.upper[0]], [halves.mean() - width, halves.mean() + width]
    )


@pytest.mark.parametrize("most", [10_000, 400])
def test_kfold_has_the_spread_of_sampling_without_replacement(monkeypatch, rng, most):
    monkeypatch.setattr(folds, "_MOST_PAIRS", most)
    data = oracles.points(rng, 80)
    halves = pdist(data.v.values[:, None]) ** 2 / 2
    found = data.vario.bounds(method="kfold", folds=4, **ALL)
    assert (found.upper - found.lower).item() == pytest.approx(
        2 * 1.96 * halves.std() / (3 * len(halves)) ** 0.5, rel=0.15
    )


@pytest.mark.parametrize(
    ("error", "variance"),
    [
        ({"standard_deviation": 0.5}, 0.25),
        ({"error_bounds": 1.5}, 0.75),
        ({"standard_error": 0.05}, 0.5),
        ({"standard_deviation": "sigma"}, 0.5),
    ],
    ids=str,
)
def test_noise_lifts_the_semivariance_by_its_variance(rng, error, variance):
    data = oracles.points(rng, 200).assign(sigma=("point", np.arange(200) % 2))
    plain, corrected = (
        data.vario.bounds("v", method="monte_carlo", correct=on, replicates=500, **error, **ALL)
        for on in (False, True)
    )
    assert ((plain.lower + plain.upper) / 2 - plain.semivariance).item() == pytest.approx(
        variance, abs=0.03
    )
    assert ((corrected.lower + corrected.upper) / 2 - plain.semivariance).item() == pytest.approx(
        0, abs=0.03
    )


def test_simulation_of_white_noise_gives_the_chi_square_interval(rng):
    from scipy.stats import chi2

    found = oracles.points(rng, 30).vario.bounds(
        method="simulation", model=xv.Nugget(3), replicates=3000, **ALL
    )
    np.testing.assert_allclose(
        [found.lower[0], found.upper[0]] / found.semivariance.values,
        29 / chi2.ppf([0.975, 0.025], 29),
        rtol=0.06,
    )


def test_bootstrap_of_independent_steps_gives_their_standard_error(rng):
    data = oracles.points(rng, 10, 400)
    for estimator in ("matheron", lambda sizes: np.mean(sizes**2) / 2):
        found = data.vario.bounds(
            method="bootstrap",
            pool="time",
            block_length=1,
            replicates=400,
            estimator=estimator,
            **ALL,
        )
        assert (found.upper - found.lower).item() == pytest.approx(
            2 * 1.96 * data.v.var("point", ddof=1).values.std() / 20, rel=0.15
        )


METHODS = [
    {"method": "normal"},
    {"method": "kfold", "replicates": 5, "estimator": "dowd"},
    {
        "method": "monte_carlo",
        "replicates": 9,
        "error_bounds": 0.1,
        "correct": True,
        "estimator": "cressie",
    },
    {"method": "simulation", "replicates": 9, "model": xv.Exponential(range=3), "drift": "linear"},
    {"method": "bootstrap", "replicates": 9},
]


@pytest.mark.parametrize("options", METHODS, ids=lambda options: options["method"])
def test_lazy_and_the_same_on_grids_and_points(rng, nothing_computed, options):
    grid = xr.DataArray(
        1 + rng.lognormal(size=(2, 12, 5, 6)),
        {"member": [0, 1], "time": np.arange(12), "y": np.arange(5.0), "x": np.arange(6.0)},
    )
    options = {
        "bins": [0, 1.5, 3],
        "pool": "time",
        "direction": [0, 90],
        "transform": "log",
        **options,
    }
    whole, chunked = grid.vario.bounds(**options), grid.chunk(time=5, x=4)
    with nothing_computed():
        lazy = chunked.vario.bounds(**options)
    assert lazy.lower.chunks and not whole.lower.chunks
    assert (whole.lower < whole.upper).all()
    xr.testing.assert_allclose(lazy.compute(), whole)
    if options["method"] != "monte_carlo":  # its noise follows the position in the array
        xr.testing.assert_allclose(grid.stack(point=["y", "x"]).vario.bounds(**options), whole)


def test_simulation_fits_its_own_model_for_steps_and_time_lags():
    network = xv.datasets.sensor_network(30, 12)
    for options in (
        {},
        {"time_lags": 2, "model": "separable"},
        {"direction": [0, 90], "pool": "time"},
    ):
        found = network.vario.bounds(method="simulation", replicates=20, bins=4, **options)
        assert (
            (found.lower < found.semivariance) & (found.semivariance < found.upper)
        ).sum() > 0.9 * found.semivariance.count()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "monte_carlo"}, "exactly one"),
        ({"method": "bootstrap"}, "needs pool="),
        ({"estimator": "dowd"}, "Matheron"),
        ({"error_bounds": 1}, "does not use"),
        ({"level": 95}, "between 0 and 1"),
    ],
)
def test_refusals(rng, options, message):
    with pytest.raises(ValueError, match=message):
        oracles.points(rng, 20).vario.bounds(**options)


def test_simulation_warns_that_pooled_steps_are_drawn_independently():
    with pytest.warns(xv.XvarioWarning, match="Use method='bootstrap'"):
        xv.datasets.sensor_network(12, 5).vario.bounds(
            method="simulation", model=xv.Nugget(), pool="time", replicates=2, bins=2
        )


def test_simulated_bounds_pass_on_the_doubts_of_their_fit(rng):
    with pytest.warns(xv.XvarioWarning, match="no spatial structure"):
        oracles.points(rng, 60).vario.bounds(method="simulation", replicates=5)
