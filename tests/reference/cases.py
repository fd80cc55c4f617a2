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


def from_gstat(terms):
    total = xv.Nugget(0)
    for term in terms:
        code, sills = term["model"], {"psill": term["psill"]}
        if "azimuth" in term:
            sills["anisotropy"] = xv.Anisotropy(term["ratio"], term["azimuth"])
        scale, kappa = term["range"], term.get("kappa")
        total += {
            "Nug": lambda: xv.Nugget(term["psill"]),
            "Err": lambda: xv.Nugget(0),
            "Sph": lambda: xv.Spherical(scale=scale, **sills),
            "Exp": lambda: xv.Exponential(scale=scale, **sills),
            "Gau": lambda: xv.Gaussian(scale=scale, **sills),
            "Cir": lambda: xv.Circular(scale=scale, **sills),
            "Exc": lambda: xv.Stable(scale=scale, alpha=kappa, **sills),
            "Mat": lambda: xv.Matern(scale=scale, smoothness=kappa, **sills),
            "Ste": lambda: xv.Matern(scale=scale / (2 * kappa**0.5), smoothness=kappa, **sills),
            "Pen": lambda: xv.HyperSpherical(scale=scale, dim=5, **sills),
            "Hol": lambda: xv.JBessel(scale=scale, nu=0.5, **sills),
            "Wav": lambda: xv.JBessel(scale=scale / np.pi, nu=0.5, **sills),
            "Pow": lambda: xv.Power(slope=term["psill"], exponent=scale),
            "Lin": lambda: (
                xv.Linear(scale=scale, **sills) if scale else xv.Power(slope=term["psill"])
            ),
        }[code]()
    return total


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
