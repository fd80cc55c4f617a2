"""Seeded examples. All are synthetic: drawn from a known model, and measured nowhere."""

from typing import Any

import numpy as np
import scipy
import xarray as xr

from xvario.inputs.grid import grid
from xvario.models.anisotropy import Anisotropy
from xvario.models.base import Model
from xvario.models.families import Exponential, Matern, Spherical
from xvario.models.spacetime import Separable
from xvario.runtime import hashing
from xvario.simulation.unconditional import random_field

__all__ = ["raster", "sensor_network", "soil_samples"]

_METRES = {axis: {"units": "m", "standard_name": f"projection_{axis}_coordinate"} for axis in "xy"}


def _labelled(dataset: xr.Dataset, title: str, model: Model, seed: int) -> xr.Dataset:
    source = "synthetic data from xvario.datasets; not measurements"
    return dataset.assign_attrs(
        title=f"Synthetic {title}", source=source, model=model.to_json(), seed=seed
    )


def _described(values: xr.DataArray, name: str, units: str) -> xr.DataArray:
    return values.drop_attrs(deep=False).assign_attrs(long_name=f"synthetic {name}", units=units)


def sensor_network(
    stations: int = 120, days: int = 90, gaps: float = 0.1, seed: int = 0
) -> xr.Dataset:
    """Daily ``pm10(station, time)`` at ``lon`` and ``lat``, with the share `gaps` missing."""
    places, times = (
        np.arange(stations),
        np.datetime64("2020-01-01", "ns") + np.arange(days) * np.timedelta64(1, "D"),
    )
    network = xr.Dataset(
        coords={
            "station": places,
            "time": times,
            "lon": ("station", 6 + 9 * hashing.uniform(seed, 1, places), {"units": "degrees_east"}),
            "lat": (
                "station",
                47.5 + 7 * hashing.uniform(seed, 2, places),
                {"units": "degrees_north"},
            ),
        }
    )
    model = Separable(
        Exponential(range=300, psill=28, nugget=2), Exponential(range=6), time_unit="D"
    )
    pm10 = random_field(model, network, seed=seed, mean=30.0).transpose("station", "time")
    present = hashing.uniform(seed, 3, places[:, None], np.arange(days)) >= gaps
    return _labelled(
        network.assign(pm10=_described(pm10.where(present), "PM10", "ug m-3")),
        "sensor network",
        model,
        seed,
    )


def soil_samples(count: int = 200, seed: int = 0) -> xr.Dataset:
    """Lognormal ``zinc`` and a correlated ``lead`` at scattered ``x`` and ``y``, in metres."""
    numbers = np.arange(count)
    sites = xr.Dataset(
        coords={
            axis: ("sample", 2000 * hashing.uniform(seed, i, numbers), _METRES[axis])
            for i, axis in enumerate("xy")
        }
    )
    model = Spherical(range=600, psill=0.45, nugget=0.05)
    first, second = random_field(model, sites, members=2, seed=seed).drop_vars("member")
    metals = {"zinc": 5.8 + first, "lead": 4.8 + 0.8 * first + 0.6 * second}
    samples = sites.assign(
        {name: _described(np.exp(logs), name, "mg kg-1") for name, logs in metals.items()}
    )  # type: ignore[arg-type]
    return _labelled(samples, "soil samples", model, seed)


def raster(
    shape: tuple[int, int] = (200, 300), gaps: float = 0.15, seed: int = 0, chunks: Any = "auto"
) -> xr.Dataset:
    """Anisotropic ``moisture(y, x)`` in cells of 10 m, with about the share `gaps` under clouds.

    It is lazy if it is large or `chunks` are given.
    """

    cells = grid(
        {"x": (0, 10 * (shape[1] - 1)), "y": (0, 10 * (shape[0] - 1))}, shape=shape, chunks=chunks
    )
    cells = cells.assign_coords({axis: cells[axis].assign_attrs(_METRES[axis]) for axis in "xy"})
    model = Exponential(range=500, psill=16, anisotropy=Anisotropy(0.4, azimuth=60))
    clouds = random_field(Matern(range=200, smoothness=2.5), cells, seed=seed + 1)
    moisture = random_field(model, cells, seed=seed, mean=30.0).where(
        clouds >= scipy.special.ndtri(gaps)
    )
    return _labelled(
        xr.Dataset({"moisture": _described(moisture, "soil moisture", "%")}), "raster", model, seed
    )
