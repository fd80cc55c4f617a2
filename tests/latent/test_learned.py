"""A regressor as the trend: its residuals are out of fold, and its maps are calibrated."""

import json

import dask
import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.compose import ColumnTransformer
from sklearn.ensemble import ExtraTreesRegressor, RandomForestClassifier, RandomForestRegressor
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.tree import DecisionTreeRegressor

import xvario as xv
from xvario.cli.main import main
from xvario.jobs.arguments import keyword_arguments
from xvario.jobs.regressors import REGRESSORS

MODEL = xv.Exponential(scale=15, psill=0.5, nugget=0.3)
TREE = DecisionTreeRegressor(max_depth=4, max_features=1)


def survey(count=60, seed=0):
    """Values that depend on `a` and `b` along curves, and on place."""
    rng = np.random.default_rng(seed)
    x, y = rng.uniform(0, 100, (2, count))
    a, b = rng.uniform(-1.5, 1.5, (2, count))
    noise = rng.normal(size=count)
    v = 2 * np.sin(2 * a) + b**2 + np.sin(x / 12) * np.cos(y / 15) + 0.3 * noise
    columns = {"v": ("site", v), "a": ("site", a), "b": ("site", b)}
    return xr.Dataset(columns, {"x": ("site", x), "y": ("site", y)})


def raster():
    grid = xr.Dataset(coords={"y": np.linspace(0, 100, 9), "x": np.linspace(0, 100, 12)})
    return grid.assign(a=np.sin(grid.y / 7 + grid.x / 9), b=np.cos(grid.y / 5 - grid.x / 11))


@pytest.fixture
def spy():
    """A regressor that predicts 0, and a list of the tables that it was trained on."""
    tables = []

    class Spy(RegressorMixin, BaseEstimator):
        def fit(self, covariates, values):
            tables.append(np.column_stack([covariates, values]))
            return self

        def predict(self, covariates):
            return np.zeros(len(covariates))

    return Spy(), tables


@pytest.mark.parametrize("fitter", ["likelihood", "variogram"])
def test_a_memorising_regressor_gives_calibrated_maps(fitter):
    places = survey(1000)
    data, unseen = places.isel(site=slice(200)), places.isel(site=slice(200, None))
    forest = ExtraTreesRegressor(10)  # its own residuals are exactly 0
    if fitter == "likelihood":
        model = data.vario.fit_likelihood("v", trend=forest)
    else:
        model = data.vario.estimate("v", trend=forest).vario.fit("exponential")
    kriged = data.vario.krige("v", model=model, target=unseen, trend=forest)
    errors = kriged.v - unseen.v
    assert 0.7 < (errors**2 / kriged.v_variance).mean() < 1.4
    alone = ExtraTreesRegressor(10, random_state=0).fit(np.c_[data.a, data.b], data.v)
    errors_alone = alone.predict(np.c_[unseen.a, unseen.b]) - unseen.v
    assert (errors**2).mean() < 0.8 * (errors_alone**2).mean()


def test_repeats_at_a_site_do_not_predict_each_other():
    rng = np.random.default_rng(1)
    data = survey(150).assign(v=("site", rng.normal(size=150)))
    twice = xr.concat([data, data], "site")
    empirical = twice.vario.estimate("v", trend=KNeighborsRegressor(1), bins=[1, 200])
    # A residual is the difference of two independent values of variance 1.
    assert empirical.semivariance.item() == pytest.approx(2 * data.v.var().item(), rel=0.25)


def test_maps_and_members_honour_the_observations():
    data = survey()
    options = {"model": MODEL, "target": data.drop_vars("v"), "trend": TREE}
    np.testing.assert_allclose(data.vario.krige("v", **options).v, data.v, atol=1e-9)
    members = data.vario.simulate("v", **options, members=2, seed=1).v
    np.testing.assert_allclose(members - data.v, 0, atol=1e-7)


def test_chunks_and_the_order_of_rows_change_nothing():
    data = survey()
    forest = RandomForestRegressor(3)
    options = {"model": MODEL, "trend": xv.Learned(forest, sample=40)}
    expected = data.vario.krige("v", target=raster(), **options)
    assert expected.attrs["trend_sample"] == 40
    shuffled = data.isel(site=np.random.default_rng(0).permutation(60)).chunk(site=17)
    lazy = shuffled.vario.krige("v", target=raster().chunk(x=5, y=4), **options)
    xr.testing.assert_allclose(lazy.compute(), expected)
    assert forest.random_state is None
    assert not hasattr(forest, "estimators_")


def test_a_lazy_target_is_not_read_at_the_call():
    def refuse(*arguments, **options):
        raise AssertionError("Something was computed.")

    with dask.config.set(scheduler=refuse):
        kriged = survey().vario.krige("v", model=MODEL, target=raster().chunk(x=5), trend=TREE)
    assert kriged.v.chunks


def test_the_default_covariates_are_the_numbers_that_data_and_target_share():
    data = survey().assign(c=lambda d: d.a * 2, error=lambda d: d.a * 0 + 0.1)
    data = data.assign(soil=("site", ["clay"] * 60)).assign_coords(site=np.arange(60))
    target = data.drop_vars("c").assign(mask=data.a > 0)
    kriged = data.vario.krige("v", model=MODEL, target=target, trend=TREE, error_variance="error")
    assert kriged.attrs["trend_covariates"] == "a, b"
    assert kriged.attrs["trend"].startswith("Learned(DecisionTreeRegressor(max_depth=4")
    assert data.vario.estimate("v", trend=TREE).attrs["trend_covariates"] == "a, b, c, error"


def test_a_model_of_other_covariates_is_noticed():
    data = survey()
    empirical = data.vario.estimate("v", trend=TREE)
    model = xv.model_from_json(empirical.vario.fit("nugget").to_json())
    with pytest.warns(xv.XvarioWarning, match="learned from a, b, but this call learns from a,"):
        data.vario.krige("v", model=model, target=raster().drop_vars("b"), trend=TREE)


def test_classes_coordinates_and_steps_on_the_sphere():
    rng = np.random.default_rng(2)
    places = xr.Dataset(
        {
            "cover": ("site", rng.choice(["field", "wood"], 40)),
            "sun": (("time", "site"), rng.random((3, 40))),
        },
        {"lon": ("site", rng.uniform(170, 190, 40)), "lat": ("site", rng.uniform(0, 9, 40))},
    )
    places["t"] = 3 * places.sun - 2.0 * (places.cover == "wood") + 0.1 * places.lon
    data, unseen = places.isel(site=slice(30)), places.isel(site=slice(30, None))
    target = unseen.assign_coords(lon=(unseen.lon + 180) % 360 - 180)
    trend = xv.Learned(LinearRegression(), ["sun", "cover", "lon"])
    kriged = data.vario.krige("t", model=xv.Exponential(scale=200), target=target, trend=trend)
    np.testing.assert_allclose(kriged.t, unseen.t, atol=1e-8)


def test_a_pipeline_selects_columns_by_name():
    data = survey().assign(v=lambda d: 2 * d.b)
    pipeline = make_pipeline(ColumnTransformer([("b", "passthrough", ["b"])]), LinearRegression())
    kriged = data.vario.krige("v", model=MODEL, target=raster(), trend=pipeline)
    np.testing.assert_allclose(kriged.v, 2 * raster().b, atol=1e-9)


def test_a_gap_that_the_regressor_has_not_met_is_flagged():
    target = raster()
    target["a"][0, 0] = np.nan
    kriged = survey().vario.krige("v", model=MODEL, target=target, trend=TREE)
    np.testing.assert_array_equal(kriged.v.isnull(), target.a.isnull())
    np.testing.assert_array_equal(kriged.v_status != 0, target.a.isnull())


def test_gaps_are_left_out_unless_the_regressor_takes_them():
    data = survey()
    data["a"][:6] = np.nan
    options = {"model": MODEL, "target": raster(), "trend": LinearRegression()}
    with pytest.warns(xv.XvarioWarning, match="10.0% of the values lack covariates.*'a'"):
        kriged = data.vario.krige("v", **options)
    xr.testing.assert_allclose(kriged, data.isel(site=slice(6, None)).vario.krige("v", **options))
    imputing = make_pipeline(SimpleImputer(), LinearRegression())
    assert (
        data.vario.cross_validate("v", model=MODEL, trend=imputing, folds=2).residual.count() == 60
    )


def test_a_sample_finds_the_few_observed_values_of_a_lazy_series(spy):
    regressor, tables = spy
    data = survey(20)
    steps = xr.DataArray(np.arange(200), dims="time")
    series = data.assign(v=(data.v + steps).where(steps.isin([77, 78, 190]))).chunk(time=50)
    trend = xv.Learned(regressor, sample=50)
    assert series.vario.estimate("v", trend=trend, pool="time").attrs["trend_sample"] == 50
    assert len(np.unique(np.vstack(tables)[:, -1])) == 50


@pytest.mark.parametrize("scheme", [{"folds": 3}, {}, {"block_size": 50}, {"neighbors": 8}])
def test_a_withheld_value_does_not_reach_its_own_prediction(scheme):
    data = survey(30)
    changed = data.assign(v=data.v + 50 * (np.arange(30) == 7))
    first, second = (
        dataset.vario.cross_validate("v", model=MODEL, trend=TREE, **scheme).prediction
        for dataset in (data, changed)
    )
    assert first[7] == pytest.approx(second[7].item(), abs=1e-9)
    assert abs(first - second).max() > 1


def test_a_fold_is_kriged_as_if_it_were_a_target():
    data = survey(30)
    data = data.assign(v=np.exp(data.v / 3), fold=("site", np.arange(30) % 3), east=data.x > 50)
    trend = xv.Learned(TREE, ["a", "b"])
    options = {"model": MODEL, "trend": trend, "transform": "log", "zones": "east"}
    validation = data.vario.cross_validate("v", folds="fold", **options)
    withheld = data.fold == 1
    kriged = data.sel(site=~withheld).vario.krige("v", target=data.sel(site=withheld), **options)
    np.testing.assert_allclose(validation.prediction[withheld], kriged.v)
    np.testing.assert_allclose(validation.variance[withheld], kriged.v_variance)


def test_a_series_is_validated_by_station_under_a_space_time_model():
    data = survey(8)
    series = data.assign(v=data.v + xr.DataArray([0.0, 1, 0.5], {"time": [0, 1, 2]}))
    model = xv.Separable(MODEL, xv.Exponential(scale=2))
    options = {"model": model, "trend": LinearRegression()}
    validation = series.vario.cross_validate("v", folds="station", **options)
    kriged = series.isel(site=slice(1, None)).vario.krige(
        "v", target=series.isel(site=[0]), **options
    )
    np.testing.assert_allclose(validation.prediction.isel(site=0), kriged.v.isel(site=0))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: RandomForestRegressor, "is a class"),
        (RandomForestClassifier, "predicts classes"),
        (SimpleImputer, "no scikit-learn regressor"),
        (lambda: xv.Learned(TREE, []), "one or more variables"),
        (lambda: xv.Learned(TREE, "depth"), "'depth' is not in the data"),
        (lambda: xv.Learned(TREE, ["v", "a"]), "cannot be its own"),
    ],
)
def test_mistakes_are_named(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        survey().vario.estimate("v", trend=build())


def test_too_little_to_learn_from_is_refused():
    with pytest.raises(ValueError, match="share no other numeric variable"):
        survey().vario.krige("v", model=MODEL, target={"x": [1], "y": [2]}, trend=TREE)
    with pytest.raises(ValueError, match="at least 3 sites"):
        survey(2).vario.krige("v", model=MODEL, target=raster(), trend=TREE)


def test_every_kind_of_trend_is_taken_off_before_a_model_is_fitted():
    data = survey()
    slope, intercept = np.polyfit(data.a, data.v, 1)
    cases = [
        ("a", data.v - slope * data.a - intercept),
        (xv.Slopes({"b": 0.5}), data.v - 0.5 * data.b),
        (lambda x, y: 0.1 * x, data.v - 0.1 * data.x),
    ]
    for trend, residuals in cases:
        for estimator in ("matheron", "covariance"):
            empirical = data.vario.estimate("v", trend=trend, estimator=estimator)
            xr.testing.assert_allclose(empirical, residuals.vario.estimate(estimator=estimator))
        assert empirical.attrs["trend"]
        model = data.vario.fit_likelihood("v", trend=trend, model="nugget")
        assert model.sill == pytest.approx(residuals.var(ddof=1).item(), rel=1e-3)


def test_steps_that_are_paired_share_one_least_squares_trend():
    series = xv.datasets.sensor_network(15, 6, gaps=0)
    by_trend, by_drift = (
        series.vario.estimate(time_lags=1, bins=3, **{argument: "linear"})
        for argument in ("trend", "drift")
    )
    xr.testing.assert_allclose(by_trend, by_drift)


def test_a_command_learns_a_trend_from_a_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = survey()[["v", "a"]]
    data.to_netcdf("survey.nc")
    raster()[["a"]].to_netcdf("target.nc")
    raster()[["b"]].to_netcdf("b.nc")
    trend = {"regressor": "Ridge", "names": ["a", "b.nc"], "parameters": {"alpha": 3}}
    words = ["krige", "survey.nc", "--var", "v", "--target", "target.nc", "-o", "map.nc"]
    run = CliRunner().invoke(main, [*words, "--trend", json.dumps(trend)], catch_exceptions=False)
    assert run.exit_code == 0, run.output
    kriged = xr.load_dataset("map.nc")
    assert "Ridge(alpha=3" in kriged.attrs["trend"]
    assert xv.model_from_json(kriged.attrs["model"]).provenance.covariates == "a, b"
    assert kriged.v.notnull().all()


@pytest.mark.parametrize("name", REGRESSORS)
def test_each_listed_regressor_can_be_built(name):
    assert name in repr(keyword_arguments({"trend": {"regressor": name}})["trend"])


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"regressor": "sklearn.svm.NuSVR"}, "is unknown. Choose from"),
        ({"regressor": "SVR", "parameters": {"depth": 1}}, "cannot set 'depth'"),
        ({"regressor": "ExtraTreesRegressor", "parameters": {"n_jobs": 2}}, "cannot set 'n_jobs'"),
        ({"regressor": "SVR", "parameters": {"kernel": {"name": "rbf"}}}, "must be a number"),
    ],
)
def test_a_job_takes_only_listed_regressors_and_plain_parameters(table, message):
    with pytest.raises(ValueError, match=message):
        keyword_arguments({"trend": table})
