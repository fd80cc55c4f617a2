import numpy as np
import xarray as xr

import xvario as xv
from tests.reference.cases import assert_close, cases, from_gstat, load, numbers, space_time


def target_of(case):
    columns = {
        name: np.array(values, "M8[ns]" if name == "time" else float)
        for name, values in case["targets"].items()
    }
    target = xr.Dataset(coords={name: ("point", values) for name, values in columns.items()})
    return (
        target.assign({"sqrt(dist)": np.sqrt(target.dist)}) if "dist" in target.coords else target
    )


def options_of(case):
    error = sum(term["psill"] for term in case["model"] if term["model"] == "Err")
    neighbors = xv.Neighborhood(case.get("nmax"), case.get("maxdist"), case.get("nmin", 1))
    chosen = {"mean": case.get("mean"), "drift": case.get("drift"), "error_variance": error or None}
    return {"model": from_gstat(case["model"]), "neighbors": neighbors, **chosen}


def assert_kriged(found, name, expected):
    assert_close(found[name], expected["prediction"])
    assert_close(found[f"{name}_variance"], expected["variance"])


@cases("kriging")
def test_gstat(case):
    name, options = (
        case["variable"],
        options_of(case) | {"block": 40 if "block_offsets" in case else None},
    )
    if "<=" in name:
        name, options = "zinc", options | {"transform": xv.Indicator(500, ordered=False)}
    assert_kriged(
        load(case["data"]).vario.krige(name, target=target_of(case), **options),
        name,
        case["expected"],
    )


@cases("cross_validation")
def test_cross_validation(case):
    found = load(case["data"]).vario.cross_validate(case["variable"], **options_of(case))
    for name, expected in case["expected"].items():
        assert_close(found[name], expected)


def spherical(case):
    return xv.Spherical(
        range=case["model"]["len_scale"], psill=case["model"]["var"], nugget=case["model"]["nugget"]
    )


@cases("kriging_latlon")
def test_sphere(case):
    model, error = spherical(case), 0.0
    if not case["exact"]:  # the peer filters the nugget, but leaves it in the variance
        model, error = model.replace(nugget=0), model.nugget
    found = load(case["data"]).vario.krige(
        "temp", model=model, target=target_of(case), drift=case["drift"], error_variance=error
    )
    assert_kriged(found.assign(temp_variance=found.temp_variance + error), "temp", case["expected"])


@cases("kriging_mean")
def test_mean(case):
    data = load(case["data"])
    target = target_of(case) if "targets" in case else data.isel(point=[3])
    found = data.vario.krige(
        case["variable"],
        model=spherical(case),
        target=target,
        drift=case.get("drift"),
        only_mean=True,
    )
    assert_close(found[case["variable"]], case["expected"]["mean"])


@cases("cokriging")
def test_cokriging(case):
    meuse, terms = load(case["data"]), case["model"]
    observed = np.isin(np.arange(meuse.sizes["point"]), case["rows_a_zero_based"])
    data = meuse.assign(a=meuse["log(zinc)"].where(observed), b=meuse["log(lead)"])
    sills = [
        numbers([[terms[key][i]["psill"] for key in row] for row in (("a", "ab"), ("ab", "b"))])
        for i in range(2)
    ]
    model = xv.Coregionalization(
        ["a", "b"], {xv.Nugget(): sills[0], xv.Spherical(range=900): sills[1]}
    )
    for neighbors in (None, xv.Neighborhood(radius=1e5)):
        found = data.vario.krige(
            ["a", "b"], model=model, target=target_of(case), neighbors=neighbors
        )
        for name in "ab":
            assert_kriged(
                found,
                name,
                {key: case["expected"][f"{key}_{name}"] for key in ("prediction", "variance")},
            )
        assert_close(found.a_b_covariance, case["expected"]["covariance_ab"])


@cases("spacetime_kriging")
def test_space_time(case):
    data = load(case["data"]).sel(time=slice(*case["time_range"]))
    assert_kriged(
        data.vario.krige("pm10", model=space_time(case["model"]), target=target_of(case)),
        "pm10",
        case["expected"],
    )
