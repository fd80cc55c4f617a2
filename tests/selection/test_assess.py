"""`assess` gives what `interpolate` gives without each fold, and scores it."""

import numpy as np
import pytest
import scipy
import xarray as xr
from click.testing import CliRunner
from matplotlib.figure import Figure

import xvario as xv
from xvario.cli.main import main
from xvario.selection import assess as module
from xvario.selection import baseline

SOIL = xv.datasets.soil_samples(30)
NETWORK = xv.datasets.sensor_network(12, 8)


@pytest.fixture(scope="module")
def assessment():
    return SOIL.vario.assess("zinc", folds=2)


@pytest.fixture
def calls(monkeypatch):
    """Spare the search: each fold is mapped with one stored choice. List the calls' arguments."""
    scores = xr.Dataset({"chosen": ("candidate", [True])}, {"candidate": ["given"]})
    choice = xv.Choice(xv.Exponential(scale=300, psill=4, nugget=1), {}, scores)
    arguments = []

    def interpolate(data, var, **options):
        arguments.append({"data": data, **options})
        return xv.interpolate(data, var, choice=choice, **options)

    monkeypatch.setattr(module, "interpolate", interpolate)
    return arguments


def test_a_fold_is_what_the_one_call_makes_of_the_others(assessment):
    withheld = assessment.fold == 1
    mapped = SOIL.sel(sample=~withheld).vario.interpolate("zinc", target=SOIL.sel(sample=withheld))
    np.testing.assert_allclose(assessment.prediction[withheld], mapped.zinc, rtol=1e-5)
    np.testing.assert_allclose(assessment.variance[withheld], mapped.zinc_variance, rtol=1e-4)
    np.testing.assert_allclose(assessment.residual, SOIL.zinc - assessment.prediction)


@pytest.mark.parametrize("all_pairs_up_to", [100, 5])
def test_the_baseline_is_by_inverse_squared_arcs(calls, monkeypatch, all_pairs_up_to):
    monkeypatch.setattr(baseline, "ALL_PAIRS_UP_TO", all_pairs_up_to)
    result = NETWORK.vario.assess("pm10", folds=3)
    lon, lat = np.radians([NETWORK.lon, NETWORK.lat])
    cosines = np.outer(np.sin(lat), np.sin(lat))
    cosines += np.outer(np.cos(lat), np.cos(lat)) * np.cos(lon[:, None] - lon)
    values = NETWORK.pm10.values
    folds = result.fold.values
    for station, day in np.argwhere(~np.isnan(values)):
        used = (folds != folds[station]) & ~np.isnan(values[:, day])
        expected = np.average(values[used, day], weights=np.arccos(cosines[station, used]) ** -2)
        assert result.baseline.values[station, day] == pytest.approx(expected)
    assert ("baseline_neighbors" in result.attrs) == (all_pairs_up_to == 5)


def test_the_summary_adds_the_crps_and_the_baseline(assessment):
    scores = assessment.vario.summary()
    levels = np.linspace(-2e4, 2e4, 80001)[:, None]
    predicted = scipy.stats.norm.cdf(levels, assessment.prediction, assessment.variance**0.5)
    integrals = np.trapezoid((predicted - (levels >= SOIL.zinc.values)) ** 2, levels, axis=0)
    assert scores.crps == pytest.approx(integrals.mean(), rel=2e-3)
    assert scores.baseline_rmse == pytest.approx(
        ((SOIL.zinc - assessment.baseline) ** 2).mean() ** 0.5
    )
    assert scores.crps.units == SOIL.zinc.units


def test_folds_hold_whole_sites_whatever_the_order_of_rows(calls):
    twice = xr.concat([SOIL, SOIL], "sample")
    order = np.random.default_rng(0).permutation(60)
    result = twice.vario.assess("zinc", folds=3)
    np.testing.assert_array_equal(result.fold[:30], result.fold[30:])
    assert np.bincount(result.fold).tolist() == [20, 20, 20]
    shuffled = twice.isel(sample=order).vario.assess("zinc", folds=3)
    xr.testing.assert_allclose(shuffled, result.isel(sample=order))
    assert (twice.vario.assess("zinc", folds=3, seed=1).fold != result.fold).any()


def test_gaps_withhold_each_run_once_and_are_filled(calls):
    result = NETWORK.vario.assess("pm10", gaps=4, folds=4)
    runs = result.fold.transpose("station", "time").values.reshape(12, 2, 4)
    of_runs = runs.max(axis=-1, keepdims=True)
    is_observed = NETWORK.pm10.notnull().values.reshape(runs.shape)
    np.testing.assert_array_equal(runs, np.where(is_observed, of_runs, -1))
    assert (of_runs[:, 0] != of_runs[:, 1]).any()
    for fold, call in enumerate(calls):
        assert call["target"] is None
        xr.testing.assert_equal(call["data"].pm10, NETWORK.pm10.where(result.fold != fold))
    np.testing.assert_array_equal(result.prediction.notnull(), NETWORK.pm10.notnull())
    np.testing.assert_array_equal(result.status == 0, NETWORK.pm10.notnull())


def test_labels_zones_and_errors_reach_the_one_call(calls):
    data = SOIL[["zinc"]].assign(team=("sample", list("abc") * 10), east=SOIL.x > SOIL.x.median())
    result = data.vario.assess(folds="team", zones="east", error_variance=2.0)
    model = xv.Exponential(scale=300, psill=4, nugget=1)
    expected = data.vario.cross_validate(
        "zinc", model=model, folds="team", zones="east", error_variance=2.0
    )
    for name in ("prediction", "variance", "zscore"):
        np.testing.assert_allclose(result[name], expected[name])
    assert result.fold.values.tolist() == list("abc") * 10


def test_a_lazy_raster_is_assessed_in_blocks(calls):
    scene = xv.datasets.raster((12, 14)).compute()
    side = 4 * float(abs(scene.x[1] - scene.x[0]))
    lazy = scene.chunk(x=6).vario.assess(folds=2, block_size=side)
    assert lazy.prediction.chunks
    assert lazy.baseline.chunks
    xr.testing.assert_allclose(lazy.compute(), scene.vario.assess(folds=2, block_size=side))
    assert len(lazy.vario.plot(ax=Figure().subplots(2, 2))) == 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"folds": 1}, "at least 2"),
        ({"folds": 31}, "exceeds the 30 locations"),
        ({"gaps": 3}, "gaps needs series"),
        ({"folds": SOIL.x > 900, "gaps": 3}, "Give no gaps"),
        ({"folds": SOIL.x > -1e9}, "two different labels"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        SOIL.vario.assess("zinc", **options)


def test_a_stored_assessment_is_plotted_with_its_scores(assessment, tmp_path):
    assessment.to_netcdf(tmp_path / "assessment.nc")
    axes = xr.load_dataset(tmp_path / "assessment.nc").vario.plot(ax=Figure().subplots(2, 2))
    np.testing.assert_allclose(
        axes[0].lines[-1].get_xydata(), np.c_[assessment.prediction, SOIL.zinc]
    )
    assert (
        f"RMSE {(assessment.residual**2).mean().item() ** 0.5:.3g}" in axes[0].texts[0].get_text()
    )


def test_the_command_prints_the_scores_and_draws(calls, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    NETWORK.to_netcdf("network.nc")
    words = ["assess", "network.nc", "--gaps", "2", "--folds", "2", "--plot", "figure.png"]
    run = CliRunner().invoke(main, [*words, "-o", "scores.nc"], catch_exceptions=False)
    assert run.exit_code == 0, run.output
    assert "baseline_rmse" in run.output
    assert xr.load_dataset("scores.nc").attrs["gaps"] == 2
    assert (tmp_path / "figure.png").stat().st_size
