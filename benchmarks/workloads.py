"""The inputs that all contenders of a row share."""

import os
from pathlib import Path

import numpy as np
import xarray as xr

import xvario as xv

EDGES = np.linspace(0, 450, 16)
MODEL = xv.Exponential(scale=100, psill=1, nugget=0.1)


def points(count, steps=None, gaps=0.1, names="xy"):
    """Uniform in a square of side 1000."""
    rng = np.random.default_rng(0)
    coords = {name: ("point", 1000 * rng.random(count)) for name in names}
    if steps is None:
        return xr.DataArray(rng.normal(size=count), coords, "point", "v")
    values = np.where(rng.random((count, steps)) < gaps, np.nan, rng.normal(size=(count, steps)))
    return xr.DataArray(values, {**coords, "time": np.arange(steps)}, ("point", "time"), "v")


def raster(side, gaps=0.0):
    rng, axis = np.random.default_rng(0), np.arange(float(side))
    values = np.where(rng.random((side, side)) < gaps, np.nan, rng.normal(size=(side, side)))
    return xr.DataArray(values, {"y": axis, "x": axis}, name="v")


def square(side, **options):
    return xv.grid({"x": (0, 1000), "y": (0, 1000)}, shape=side, **options)


def pm10():
    """Daily PM10 at 69 German stations in 2005 (European Environment Agency, AirBase)."""
    path = Path(os.environ.get("XVARIO_SHARED", "")) / "data" / "pm10_2005.nc"
    if not path.exists():
        raise FileNotFoundError(
            "This row needs XVARIO_SHARED to name a folder with data/pm10_2005.nc."
        )
    return xr.load_dataset(path)["pm10"]
