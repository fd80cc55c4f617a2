import json

import numpy as np
import pytest

import xvario as xv
from tests.reference.cases import SHARED, assert_close, cases, from_gstat, load, numbers, space_time

pytestmark = pytest.mark.filterwarnings("ignore::xvario.XvarioWarning")


@cases("models_gstat")
def test_gstat_curves(case):
    assert_close(from_gstat(case["model"]).variogram(case["h"]), case["expected"]["gamma"])


@cases("models_gstools")
def test_gstools_curves(case):
    peer = getattr(pytest.importorskip("gstools"), case["model"])(**case["parameters"])
    assert_close(xv.from_gstools(peer).correlation(case["r"]), case["expected"]["correlation"])


@cases("models_skgstat", lambda case: "parameters" in case)
def test_skgstat_curves(case):
    given = case["parameters"]
    shape = given.get("s", 1)
    in_scales = {
        "exponential": 3,
        "gaussian": 2,
        "stable": 3 ** (1 / shape),
        "matern": 4 * shape**0.5,
    }
    own = {"stable": {"alpha": shape}, "matern": {"smoothness": shape}}.get(case["model"], {})
    scale = given["effective_range"] / in_scales.get(case["model"], 1)
    model = getattr(xv, case["model"].title())(
        scale=scale, psill=given["psill"], nugget=given["nugget"], **own
    )
    assert_close(model.variogram(case["h"][1:]), case["expected"]["gamma"][1:])


@cases("models_skgstat", lambda case: "empirical" in case)
def test_skgstat_fits(case):
    empirical = load("meuse.csv").vario.estimate(
        "log(zinc)", bins=xv.Bins(case["bin_edges"], closed="left")
    )
    model = empirical.assign(distance=empirical.lag_upper).vario.fit(case["model"], weights=None)
    assert ((model.variogram(case["h"]) - case["empirical"]) ** 2).sum() <= case["expected"][
        "sse"
    ] * (1 + 1e-9)


@cases("variogram_fit")
def test_gstat_fits(case):
    empirical = load("meuse.csv").vario.estimate("log(zinc)", bins=case["bin_edges"])
    family = {"Sph": "spherical", "Exp": "exponential"}[case["start"][1]["model"]]
    model = empirical.vario.fit(family, weights={7: "gstat", 6: None}[case["fit_method"]])
    lags, pairs, gamma = (numbers(case["empirical"][key]) for key in ("dist", "np", "gamma"))
    error = (
        (pairs / lags**2 if case["fit_method"] == 7 else 1) * (model.variogram(lags) - gamma) ** 2
    ).sum()
    assert error <= case["minimum"]["sserr"] * (1 + 1e-9)
    assert model.diagnostics.weighted_error == pytest.approx(error)


@cases("herten_fit", lambda case: "linear" in case["name"])
def test_herten_fit(case):
    wells, expected = load("herten.nc").isel(x=case["indices"], y=case["indices"]), case["expected"]
    empirical = wells.vario.estimate(
        transform="log", bins=xv.Bins(case["bin_edges"], closed="left")
    )
    np.testing.assert_array_equal(empirical.pairs, expected["np"])
    assert_close(empirical.semivariance, expected["gamma"])
    model = empirical.drop_vars("distance").vario.fit(
        "exponential", weights=None, fixed={"nugget": 0}
    )
    assert model.diagnostics.r2 >= expected["r2"] - 1e-12
    assert model.scale == pytest.approx(expected["len_scale"], rel=1e-3)


@cases("spacetime_models")
def test_space_time_surfaces(case):
    assert_close(
        space_time(case["model"]).variogram(numbers(case["h"]), numbers(case["t"])[:, None]),
        case["expected"]["gamma"],
    )


@cases("spacetime_fit")
def test_space_time_fits(case):
    table = json.loads((SHARED / "reference" / "spacetime_variogram.json").read_text())[0]
    empirical = load(case["data"]).vario.estimate("pm10", bins=table["bin_edges"], time_lags=6)
    lags, gamma = numbers(table["expected"]["dist"]), numbers(table["expected"]["gamma"])
    for choice in (case["name"], space_time(case["start"])):
        model = empirical.vario.fit(choice)
        assert (
            np.nanmean((model.variogram(lags, np.arange(7)[:, None]) - gamma) ** 2)
            <= case["expected"]["mse"]
        )
