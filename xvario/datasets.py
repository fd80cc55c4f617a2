"""Seeded examples. All are synthetic: drawn from a known model, and measured nowhere."""

import numpy as np
import scipy
import xarray as xr

from xvario.inputs.grid import ChunksLike, grid
from xvario.models.anisotropy import Anisotropy
from xvario.models.base import Model
from xvario.models.families import Exponential, Matern, Spherical
from xvario.models.spacetime import Separable
from xvario.runtime import hashing
from xvario.simulation.unconditional import random_field

__all__ = ["raster", "sensor_network", "soil_samples"]

_METRES = {
    axis: {"units": "m", "long_name": axis, "standard_name": f"projection_{axis}_coordinate"}
    for axis in "xy"
}


def _labelled(dataset: xr.Dataset, title: str, model: Model, seed: int) -> xr.Dataset:
    """Record that the data are synthetic, and the model and seed that they were drawn with."""
    source = "synthetic data from xvario.datasets; not measurements"
    return dataset.assign_attrs(
        title=f"Synthetic {title}", source=source, model=model.to_json(), seed=seed
    )


def _described(values: xr.DataArray, name: str, units: str) -> xr.DataArray:
    """Replace the attributes of a random field by those of the quantity that it stands for."""
    return values.drop_attrs(deep=False).assign_attrs(long_name=f"synthetic {name}", units=units)


def sensor_network(
    stations: int = 120, days: int = 90, gaps: float = 0.1, seed: int = 0
) -> xr.Dataset:
    """Draw synthetic daily air quality at stations, for space-time variograms and kriging.

    The field is Gaussian with mean 30 and variance 30. Its covariance is the product of two
    exponential ones, with ranges of 300 km and 6 days.

    Parameters
    ----------
    stations, days : int
        How many of each.
    gaps : float
        The share of values that is missing, at random.
    seed : int
        The same seed gives the same data.

    Returns
    -------
    Dataset
        ``pm10(station, time)`` in µg/m³, at ``lon`` and ``lat`` in degrees.
        The attribute ``model`` holds the true model, for `model_from_json`.

    Examples
    --------
    >>> import xvario as xv
    >>> xv.datasets.sensor_network(stations=5, days=10).pm10.shape
    (5, 10)
    """
    places = np.arange(stations)
    times = np.datetime64("2020-01-01", "ns") + np.arange(days) * np.timedelta64(1, "D")
    lon = 6 + 9 * hashing.uniform(seed, 1, places)  # a box around Germany
    lat = 47.5 + 7 * hashing.uniform(seed, 2, places)
    network = xr.Dataset(
        coords={
            "station": places,
            "time": times,
            "lon": ("station", lon, {"units": "degrees_east"}),
            "lat": ("station", lat, {"units": "degrees_north"}),
        }
    )
    model = Separable(
        Exponential(range=300, psill=28, nugget=2), Exponential(range=6), time_unit="D"
    )
    pm10 = random_field(model, network, seed=seed, mean=30.0).transpose("station", "time")
    present = hashing.uniform(seed, 3, places[:, None], np.arange(days)) >= gaps
    network["pm10"] = _described(pm10.where(present), "PM10", "ug m-3")
    return _labelled(network, "sensor network", model, seed)


def soil_samples(count: int = 200, seed: int = 0) -> xr.Dataset:
    """Draw synthetic metal contents at scattered places, for transforms and cokriging.

    log zinc = 5.8 + z₁ and log lead = 4.8 + 0.8 z₁ + 0.6 z₂. The independent Gaussian fields z
    have a spherical model with a range of 600 m, a partial sill of 0.45 and a nugget of 0.05.

    Parameters
    ----------
    count : int
        The number of samples, in a square of 2 km.
    seed : int
        The same seed gives the same data.

    Returns
    -------
    Dataset
        ``zinc(sample)`` and ``lead(sample)`` in mg/kg, at ``x`` and ``y`` in metres.
        The attribute ``model`` holds the true model, for `model_from_json`.

    Examples
    --------
    >>> import xvario as xv
    >>> list(xv.datasets.soil_samples(count=20))
    ['zinc', 'lead']
    """
    numbers = np.arange(count)
    x = 2000 * hashing.uniform(seed, 0, numbers)
    y = 2000 * hashing.uniform(seed, 1, numbers)
    sites = xr.Dataset(coords={"x": ("sample", x, _METRES["x"]), "y": ("sample", y, _METRES["y"])})
    model = Spherical(range=600, psill=0.45, nugget=0.05)
    first, second = random_field(model, sites, members=2, seed=seed).drop_vars("member")
    metals = {"zinc": 5.8 + first, "lead": 4.8 + 0.8 * first + 0.6 * second}
    for name, logs in metals.items():
        sites[name] = _described(logs.pipe(np.exp), name, "mg kg-1")
    return _labelled(sites, "soil samples", model, seed)


def raster(
    shape: tuple[int, int] = (200, 300),
    gaps: float = 0.15,
    seed: int = 0,
    chunks: ChunksLike = "auto",
) -> xr.Dataset:
    """Draw synthetic soil moisture with gaps under clouds, for variograms and gap filling.

    The field is Gaussian with mean 30 and variance 16. Its exponential model has a range of 500 m
    along the azimuth 60°, and of 200 m across it.

    Parameters
    ----------
    shape : (int, int)
        The number of cells along y and x. Each is 10 m wide.
    gaps : float
        About this share is under clouds.
    seed : int
        The same seed gives the same data.
    chunks : str, int, sequence or mapping
        As for `grid`. The result is lazy if it is large or chunks are given.

    Returns
    -------
    Dataset
        ``moisture(y, x)`` in percent.
        The attribute ``model`` holds the true model, for `model_from_json`.

    Examples
    --------
    >>> import xvario as xv
    >>> xv.datasets.raster(shape=(20, 30)).moisture.shape
    (20, 30)
    """
    rows, columns = shape
    extent = {"x": (0, 10 * (columns - 1)), "y": (0, 10 * (rows - 1))}
    cells = grid(extent, shape=shape, chunks=chunks)
    cells = cells.assign_coords({axis: cells[axis].assign_attrs(_METRES[axis]) for axis in "xy"})
    model = Exponential(range=500, psill=16, anisotropy=Anisotropy(0.4, azimuth=60))
    clouds = random_field(Matern(range=200, smoothness=2.5), cells, seed=seed + 1)
    moisture = random_field(model, cells, seed=seed, mean=30.0)
    is_clear = clouds >= scipy.special.ndtri(gaps)
    seen = _described(moisture.where(is_clear), "soil moisture", "%")
    return _labelled(xr.Dataset({"moisture": seen}), "raster", model, seed)
