"""Results of other packages on real data. XVARIO_SHARED names the folder that holds them."""

import json
import os
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xvario as xv
from tests.conftest import needs

SHARED = Path(os.environ.get("XVARIO_SHARED", "/nonexistent"))


def cases(file, only=lambda case: True):
    path = SHARED / "reference" / f"{file}.json"
    if not path.exists():
        needs(not os.environ.get("XVARIO_TEST_EVERYTHING"), "the reference results are missing")
        return pytest.mark.skip("XVARIO_SHARED is not set")
    chosen = [case for case in json.loads(path.read_text()) if only(case)]
    return pytest.mark.parametrize("case", chosen, ids=[case["name"] for case in chosen])


def load(name):
    path = SHARED / "data" / name
    needs(path.exists(), "XVARIO_SHARED is not set")
    data = xr.load_dataset(path) if name.endswith(".nc") else xv.open_table(path)
    if name == "meuse.csv":
        data = data.assign(
            {
                "log(zinc)": np.log(data.zinc),
                "log(lead)": np.log(data.lead),
                "sqrt(dist)": np.sqrt(data.dist),
            }
        )
    return data


def numbers(values):
    return np.array(values, dtype=float)


def assert_close(found, expected):
    expected = numbers(expected)
    np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-10 * np.nanmax(np.abs(expected)))


def _from_term(model, psill, range, kappa=None, azimuth=None, ratio=None):
    if model in ("Nug", "Err"):
        return xv.Nugget(psill * (model == "Nug"))
    if model == "Pow" or not range:
        return xv.Power(slope=psill, exponent=range or 1)
    family, shape, stretch = {
        "Sph": (xv.Spherical, {}, 1),
        "Exp": (xv.Exponential, {}, 1),
        "Gau": (xv.Gaussian, {}, 1),
        "Cir": (xv.Circular, {}, 1),
        "Lin": (xv.Linear, {}, 1),
        "Exc": (xv.Stable, {"alpha": kappa}, 1),
        "Mat": (xv.Matern, {"smoothness": kappa}, 1),
        "Ste": (xv.Matern, {"smoothness": kappa}, 2 * (kappa or 1) ** 0.5),
        "Pen": (xv.HyperSpherical, {"dim": 5}, 1),
        "Hol": (xv.JBessel, {"nu": 0.5}, 1),
        "Wav": (xv.JBessel, {"nu": 0.5}, np.pi),
    }[model]
    return family(
        scale=range / stretch,
        psill=psill,
        anisotropy=ratio and xv.Anisotropy(ratio, azimuth),
        **shape,
    )


def from_gstat(terms):
    return sum(_from_term(**term) for term in terms)


def space_time(spec):
    parts = {name: from_gstat(spec[name]) for name in ("space", "time", "joint") if name in spec}
    extra = {
        ours: spec[theirs]
        for theirs, ours in {"sill": "sill", "k": "k", "stAni": "velocity"}.items()
        if theirs in spec
    }
    kind = {
        "separable": xv.Separable,
        "productSum": xv.ProductSum,
        "metric": xv.Metric,
        "sumMetric": xv.SumMetric,
    }
    return kind[spec["type"]](**parts, **extra, time_unit="D")
