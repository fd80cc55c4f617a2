"""A network with lasting offsets and cycles, and its covariance written out by hand."""

import numpy as np
import xarray as xr

import xvario as xv
from tests import oracles

START = np.datetime64("2020-01-01", "s")
DAY = np.timedelta64(86400, "s")


def model(length=1.0):
    """All lengths are multiplied by `length`, to suit the sphere."""
    weather = xv.Separable(
        xv.Exponential(scale=60 * length, psill=3),
        xv.Exponential(scale=2, psill=0.5, nugget=0.1),
        time_unit="D",
    )
    return (
        xv.Lasting(xv.Exponential(scale=40 * length, psill=2, nugget=0.5))
        + xv.Lasting(xv.Exponential(scale=80 * length, nugget=0.2), period="480h")
        + weather
        + xv.Exponential(scale=10 * length, psill=0.3, nugget=0.1)
    )


def covariance(first, second, on_sphere=False, nuggets=1.0):
    """That of `model` between rows of (x, y, day); on the sphere, of ``model(100)``."""
    distance = oracles.chords if on_sphere else oracles.cdist
    h = distance(first[:, :2], second[:, :2]) / (100 if on_sphere else 1)
    t = oracles.cdist(first[:, 2:], second[:, 2:])
    same_place = nuggets * (h < 1e-9)
    lasting = 2 * np.exp(-h / 40) + 0.5 * same_place
    cycle = (np.exp(-h / 80) + 0.2 * same_place) * np.cos(2 * np.pi * t / 20)
    weather = 3 * np.exp(-h / 60) * (0.5 * np.exp(-t / 2) + 0.1 * (t == 0))
    fresh = (0.3 * np.exp(-h / 10) + 0.1 * same_place) * (t == 0)
    return lasting + cycle + weather + fresh


def network(rng, stations, steps, on_sphere=False):
    """Draw from `covariance` at uneven times, with gaps, an empty step and a late station."""
    days = np.cumsum(rng.choice([0.5, 1, 1, 3], steps))
    data = (oracles.on_globe if on_sphere else oracles.points)(rng, stations, steps=steps)
    data = data.assign_coords(time=START + days * DAY)
    places, _ = long_form(data)
    factor = np.linalg.cholesky(covariance(places, places, on_sphere))
    values = 10 + (factor @ rng.normal(size=len(places))).reshape(stations, steps)
    values[rng.random(values.shape) < 0.1] = np.nan
    values[:, 3] = np.nan
    values[0, : steps // 2] = np.nan
    return data.assign(v=(("point", "time"), values))


def rows(data, dims):
    """List the (x, y, day) of every cell over these dimensions."""
    names = ("lon", "lat") if "lon" in data.coords else ("x", "y")
    columns = xr.broadcast(*(data[name] for name in names), (data.time - START) / DAY)
    return np.column_stack([column.transpose(*dims).values.ravel() for column in columns])


def long_form(data):
    """Return the rows and the values that are not gaps."""
    values = data.v.transpose("point", "time").values.ravel()
    is_present = ~np.isnan(values)
    return rows(data, ("point", "time"))[is_present], values[is_present]
