"""Lasting fields, cycles and sums against a dense solve. Short series get a dense factor, and long
ones the smoother."""

import dask
import numpy as np
import pytest
import xarray as xr

import xvario as xv
from tests import oracles, series
from tests.series import DAY, START
from xvario.kriging.setup import planning
from xvario.kriging.solvers.markov.filtering import StateSpace

SHORT, LONG = 12, 110
SILL = 5.9


def textbook(data, targets, on_sphere=False, drift=lambda rows: rows[:, :1] ** 0, errors=0.0):
    places, values = series.long_form(data)
    among = series.covariance(places, places, on_sphere) + errors * np.eye(len(places))
    towards = series.covariance(places, targets, on_sphere)
    return oracles.solve(among, towards, SILL, values, drift(places), drift(targets))[:2]


def sites_and_others(data, rng, on_sphere=False):
    """Make a target of two stations and two other places, at, between and beyond the steps."""
    others = (oracles.on_globe if on_sphere else oracles.points)(rng, 2).drop_vars("v")
    places = xr.concat(
        [data.drop_vars(["v", "time"]).isel(point=[0, 1]), others], "point", coords="all"
    )
    stamps = data.time.values
    beside = [stamps[0] - 2 * DAY, *(stamps[::5] + DAY // 4), stamps[-1] + 3 * DAY]
    return places.assign_coords(time=np.sort(np.r_[stamps, beside]))


def assert_kriged(result, expected):
    for name, values in zip(("v", "v_variance"), expected, strict=True):
        actual = result[name].transpose("point", "time").values.ravel()
        np.testing.assert_allclose(actual, values, atol=1e-9)


@pytest.fixture
def without_smoother(monkeypatch):
    def run(call):
        with monkeypatch.context() as patch:
            patch.setattr(planning, "markov_solver", lambda *arguments: None)
            return call().compute()

    return run


@pytest.fixture
def filtered_steps(monkeypatch):
    counts = []
    filtered = StateSpace.filtered

    def counted(self, rows, steps, past):
        counts.append(len(steps))
        return filtered(self, rows, steps, past)

    monkeypatch.setattr(StateSpace, "filtered", counted)
    return counts


@pytest.mark.parametrize("on_sphere", [False, True])
@pytest.mark.parametrize("steps", [SHORT, LONG])
def test_kriging_equals_a_dense_solve(rng, steps, on_sphere, filtered_steps):
    data = series.network(rng, 6, steps, on_sphere)
    target = sites_and_others(data, rng, on_sphere)
    expected = textbook(data, series.rows(target, ("point", "time")), on_sphere)
    model = series.model(100 if on_sphere else 1)
    assert_kriged(xv.krige(data, model=model, target=target), expected)
    assert bool(filtered_steps) == (steps == LONG)

    filtered_steps.clear()
    lazy = xv.krige(
        data.isel(time=rng.permutation(steps)).chunk(time=9), model=model, target=target
    )
    assert dask.is_dask_collection(lazy.v) and not filtered_steps
    assert_kriged(lazy, expected)


def test_a_long_table_with_drift_and_errors_equals_a_dense_solve(rng, filtered_steps):
    data = series.network(rng, 6, LONG)
    target = sites_and_others(data, rng)
    table = data.stack(row=("point", "time")).dropna("row").reset_index("row").drop_vars("point")
    result = xv.krige(
        table, model=series.model(), target=target, drift="linear", error_variance=0.3
    )

    def plane(rows):
        return np.column_stack([np.ones(len(rows)), rows[:, :2]])

    targets = series.rows(target, ("point", "time"))
    assert_kriged(result, textbook(data, targets, drift=plane, errors=0.3))
    assert filtered_steps


@pytest.mark.parametrize("calendar", ["noleap", "360_day"])
def test_the_calendar_does_not_matter(rng, calendar):
    data = series.network(rng, 6, LONG)
    halves = ((data.time - START) / (DAY // 2)).values.astype(int)
    stamps = xr.date_range("2020", periods=halves[-1] + 1, freq="12h", calendar=calendar)[halves]
    dated = data.assign_coords(time=stamps)
    filled = xv.krige(dated, model=series.model(), target=dated.drop_vars("v"))
    assert_kriged(filled, textbook(data, series.rows(data, ("point", "time"))))


@pytest.mark.parametrize(
    "options",
    [
        {"block": xv.Block(20, points=2)},
        {"only_mean": True, "drift": "linear"},
        {"mean": 10.0},
        {"transform": "log", "moments": True},
        {"drift": "warmth"},
        {"error_variance": "error"},
        {"zones": "zone"},
    ],
    ids=lambda options: next(iter(options)),
)
def test_the_smoother_agrees_with_the_dense_solver(rng, options, without_smoother, filtered_steps):
    data = series.network(rng, 12, LONG).isel(point=slice(12 if "zones" in options else 6))
    runs = xr.concat([data.v + 20, data.v.roll(time=1) + 20], "run")
    data = data.assign(
        v=runs, error=runs * 0 + rng.random(runs.shape), zone=data.x > data.x.median()
    )
    target = sites_and_others(data[["v"]], rng).isel(time=slice(None, None, 9))
    target["zone"] = target.x > data.x.median()
    for dataset in (data, target):
        dataset["warmth"] = np.sin(dataset.x + (dataset.time - START) / DAY)

    def call():
        return xv.krige(data, "v", model=series.model(), target=target, **options)

    xr.testing.assert_allclose(call(), without_smoother(call), atol=1e-8)
    assert filtered_steps


@pytest.mark.parametrize("folds", [None, "station", 3, "step", "runs"])
@pytest.mark.parametrize("steps", [SHORT, LONG])
def test_cross_validation_equals_dense_solves(rng, steps, folds):
    data = series.network(rng, 6, steps)
    step, station = xr.broadcast(xr.DataArray(np.arange(steps), dims="time"), data.point)
    data = data.assign_coords(step=step, runs=(step // 7 + station) % 4)
    result = xv.cross_validate(data, "v", model=series.model(), folds=folds, error_variance=0.2)

    def present(variable):
        variable = variable.broadcast_like(data.v).transpose("point", "time")
        return variable.values[data.v.notnull().values]

    places, values = series.long_form(data)
    labels = np.arange(len(values)) if folds is None else present(result.fold)
    among = series.covariance(places, places)
    for label in rng.choice(labels, 4):
        held = labels == label
        ones = np.ones((len(values), 1))
        system = among[~held][:, ~held] + 0.2 * np.eye((~held).sum())
        prediction, variance, _ = oracles.solve(
            system, among[~held][:, held], SILL, values[~held], ones[~held], ones[held]
        )
        np.testing.assert_allclose(present(result.prediction)[held], prediction, atol=1e-9)
        np.testing.assert_allclose(present(result.variance)[held], variance, atol=1e-9)


def test_a_drift_that_one_value_determines_is_flagged_when_that_is_left_out(rng, without_smoother):
    data = series.network(rng, 6, LONG)
    data["v"][2, 8] = 10.0
    data["event"] = xr.zeros_like(data.v)
    data["event"][2, 8] = 1.0

    def call():
        return xv.cross_validate(data, "v", model=series.model(), drift="event")

    result = call()
    assert result.prediction.isel(point=2, time=8).isnull()
    xr.testing.assert_allclose(result, without_smoother(call), atol=1e-8)


def test_members_are_the_same_as_from_the_dense_solver_and_honour_the_data(rng, without_smoother):
    data = series.network(rng, 6, LONG)

    def call():
        target = data.drop_vars("v")
        return xv.simulate(data, model=series.model(), target=target, members=2, seed=1, modes=32)

    members = call()
    xr.testing.assert_allclose(members, without_smoother(call), atol=1e-8)
    assert float(abs(members.v - data.v).max()) < 1e-8
    assert members.v.notnull().all()


def test_random_fields_have_the_covariance_of_the_sum():
    target = xr.Dataset(
        coords={
            "x": ("point", [0.0, 8]),
            "y": ("point", [0.0, 0]),
            "time": START + np.array([0, 1, 5, 10]) * DAY,
        }
    )
    fields = xv.random_field(series.model(), target, members=1500, seed=0, modes=16)
    rows = series.rows(target, ("point", "time"))
    sampled = np.cov(fields.transpose("point", "time", "member").values.reshape(len(rows), -1))
    standard_error = SILL * np.sqrt(2 / 1500)
    np.testing.assert_allclose(sampled, series.covariance(rows, rows), atol=3 * standard_error)


def test_a_random_cycle_repeats_and_a_lasting_field_stays():
    spatial = xv.Exponential(scale=5, nugget=0.5)
    target = {
        "x": np.arange(5.0),
        "time": xr.date_range("2001", periods=14, freq="MS", calendar="noleap"),
    }
    lasting = xv.random_field(xv.Lasting(spatial), target, seed=0)
    assert float(lasting.std("time").max()) < 1e-12 < float(lasting.std("x").min())
    cycle = xv.random_field(xv.Lasting(spatial, period="1 year"), target, seed=0)
    np.testing.assert_allclose(cycle.isel(time=13), cycle.isel(time=1), atol=1e-9)
    np.testing.assert_allclose(cycle.isel(time=7), -cycle.isel(time=1), atol=1e-9)


def test_the_work_is_linear_in_the_steps(rng, filtered_steps):
    """Two passes over the record, and each block's own stretches."""
    for steps in (200, 800):
        filtered_steps.clear()
        data = oracles.points(rng, 4, steps).assign_coords(time=START + np.arange(steps) * DAY)
        result = xv.krige(data.chunk(time=50), model=series.model(), target=data.chunk(time=50))
        assert len(result.chunks["time"]) >= steps // 50
        result.compute()
        assert 3 * steps <= sum(filtered_steps) <= 3.5 * steps


def test_a_neighbourhood_needs_no_velocity_or_unit_if_nothing_fades(rng):
    data = series.network(rng, 4, 6)
    model = xv.Lasting(xv.Exponential(scale=40, nugget=1)) + xv.Exponential(scale=20, nugget=0.2)
    everything = xv.Neighborhood(24, radius=1e3)
    options = {"model": model, "target": data.drop_vars("v")}
    local = xv.krige(data, neighbors=everything, **options)
    np.testing.assert_allclose(local.v, xv.krige(data, **options).v, atol=1e-9)


def test_a_model_under_which_nothing_may_change_is_flagged(rng):
    data = series.network(rng, 6, LONG)
    target = sites_and_others(data, rng)
    result = xv.krige(data, model=xv.Lasting(xv.Exponential(scale=40)), target=target)
    assert (result.v_status != 0).all()
