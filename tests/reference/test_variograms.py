import numpy as np
import pytest
import xarray as xr

import xvario as xv
from tests.reference.cases import assert_close, cases, load, numbers


def assert_matches(found, case, pairs_factor=1):
    expected, pairs = case["expected"], numbers(case["expected"]["np"])
    semivariance = found.semivariance
    if case.get("estimator") == "cressie" and "gstat 2" in case["peer"]:  # it lacks the third term
        semivariance = semivariance * (1 + 0.045 / pairs**2 / (0.457 + 0.494 / pairs))
    np.testing.assert_array_equal(found.pairs * pairs_factor, pairs)
    assert_close(semivariance, expected["gamma"])
    if "dist" in expected:
        assert_close(found.distance, expected["dist"])


def check(data, case, closed="right"):
    direction = xv.Direction(case["azimuth"], case["tolerance"]) if "azimuth" in case else None
    bins = xv.Bins(case["bin_edges"], closed=closed)
    options = {"estimator": case["estimator"], "direction": direction, "drift": case.get("drift")}
    assert_matches(data.vario.estimate(case["variable"], bins=bins, **options), case)


@cases("variogram_omnidirectional")
def test_omnidirectional(case):
    check(load(case["data"]), case)


@cases("variogram_directional")
def test_directional(case):
    check(load(case["data"]), case)


@cases("variogram_residual")
def test_residual(case):
    check(load(case["data"]), case)


@cases("variogram_greatcircle")
def test_great_circle(case):
    check(load(case["data"]), case, "left")


@cases("variogram_grid")
def test_grid(case):
    corner = load(case["data"]).sel(x=slice(1, 40), y=slice(1, 40))
    x, y = corner.x, corner.y
    check(
        corner.where(
            ((3 * x + 7 * y) % 11 != 0) & ~((x >= 11) & (x <= 16) & (y >= 21) & (y <= 30))
        ),
        case,
    )


@cases("variogram_cross")
def test_cross(case):
    found = load(case["data"]).vario.estimate(case["variables"], bins=case["bin_edges"])
    assert_matches(found.isel(variable=0, other_variable=1), case, pairs_factor=2)


def inline(case):
    return xr.Dataset({name: ("point", numbers(values)) for name, values in case["points"].items()})


@cases("variogram_ties_gstat", lambda case: case["name"] == "cutoff_and_width")
def test_ties_closed_right(case):
    assert_matches(inline(case).vario.estimate("z", bins=case["bin_edges"]), case)


@cases("variogram_ties_python")
def test_ties_closed_left(case):
    assert_matches(
        inline(case).vario.estimate("z", bins=xv.Bins(case["bin_edges"], closed="left")), case
    )


@cases("estimators_skgstat", lambda case: case["name"] != "genton")
def test_estimators(case):
    options = {key: case[key] for key in ("percentile", "entropy_bins") if key in case}
    estimator = xv.Estimator(case.get("estimator", "genton"), **options)
    bins = xv.Bins(case["bin_edges"], closed="left")
    assert_matches(
        load(case["data"]).vario.estimate(case["variable"], bins=bins, estimator=estimator), case
    )


@cases("binning_skgstat")
def test_binning(case):
    data, expected = load(case["data"]), case["expected"]
    bins = xv.Bins(case["n_lags"], case["method"], closed="left")
    found = data.vario.estimate(case["variable"], bins=bins, max_lag=case["maxlag"])
    assert (
        found.pairs.sum()
        == data.vario.estimate(case["variable"], bins=1, max_lag=case["maxlag"]).pairs
    )
    if case["method"] == "ward":  # the peer's edges start half a class early, and lose the last
        assert_close(found.lag_upper[:-1], expected["upper_edges"][1:])
    elif case["method"] == "kmeans":  # another local optimum
        np.testing.assert_allclose(
            found.lag_upper[:-1], expected["upper_edges"][1:], atol=case["maxlag"] / 30
        )
    elif case["method"] != "stable_entropy":  # the peer's looks at distances, not at values
        assert_close(found.lag_upper, expected["upper_edges"])
        np.testing.assert_array_equal(found.pairs[:-1], expected["np"][:-1])
        assert_close(found.semivariance[:-1], expected["gamma"][:-1])


@cases("normalizers_gstools")
def test_normalizers(case):
    name, _, shift = case["variable"].partition(" - ")
    values, expected = load(case["data"])[name].values - float(shift or 0), case["expected"]
    kind = {"LogNormal": xv.Log, "BoxCoxShift": xv.BoxCox}.get(case["normalizer"]) or getattr(
        xv, case["normalizer"]
    )
    parameters = expected["parameters"]
    fitted = kind(**{key: value for key, value in parameters.items() if key != "lmbda"}).fit(values)
    assert getattr(fitted, "lmbda", 0) == pytest.approx(parameters.get("lmbda", 0), abs=1e-5)
    assert fitted.log_likelihood(values) == pytest.approx(expected["loglikelihood"], rel=1e-9)
    assert_close(kind(**parameters).forward(values[:10]), expected["normalized"])


@cases("spacetime_variogram")
def test_space_time(case):
    data = load(case["data"]).sel(time=slice(*case["time_range"]))
    for each in (data, data.chunk(time=4, station=30), data.stack(row=("station", "time"))):
        assert_matches(each.vario.estimate("pm10", bins=case["bin_edges"], time_lags=6), case)
