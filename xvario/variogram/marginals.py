"""The two edges of a space-time variogram."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from xvario.inputs.times import LONG_NAMES, unit_ratio
from xvario.runtime.types import Array

_TIME_LAG_LABELS = ("time_lag", "time_lag_lower", "time_lag_upper")
_SPATIAL_SETTINGS = ("spatial_coordinates", "distance_units", "max_lag")


class Marginals(NamedTuple):
    """Two variograms over ``lag``, each of which can be fitted and plotted."""

    space: xr.Dataset
    time: xr.Dataset


def time_lag_numbers(empirical: xr.Dataset, name: str = "time_lag") -> Array:
    """Read time lags as numbers of the variogram's ``time_unit``."""
    lags = empirical[name].values
    if lags.dtype.kind != "m":
        return lags.astype(np.float64)
    return lags / np.timedelta64(1, "s") * unit_ratio("s", empirical.attrs.get("time_unit"))


def marginals(empirical: xr.Dataset) -> Marginals:
    """Take the spatial variogram at time lag 0, and the temporal one at distance 0.

    They are γ(h, 0) and γ(0, t). Fit each to see which families suit a space-time model. The
    temporal one's ``lag`` is a number, in the unit that its ``units`` attribute names.

    Parameters
    ----------
    empirical : xarray.Dataset
        A result of `estimate` with `time_lags`.

    Returns
    -------
    space, time : xarray.Dataset

    References
    ----------
    Gräler, Pebesma and Heuvelink (2016), The R Journal 8, 204-218.

    Examples
    --------
    >>> import xvario as xv
    >>> empirical = xv.datasets.sensor_network().vario.estimate("pm10", time_lags=4)
    >>> space, time = empirical.vario.marginals()
    >>> time.lag.values
    array([1., 2., 3., 4.])
    """
    if "time_lag" not in getattr(empirical, "dims", ()):
        raise ValueError("marginals needs a space-time variogram: estimate it with time_lags=.")
    lags = time_lag_numbers(empirical)
    if lags[0] != 0 or empirical["lag_upper"][0] != 0:
        raise ValueError("marginals needs the classes at time lag 0 and at distance 0.")
    return Marginals(_in_space(empirical), _in_time(empirical))


def _in_space(empirical: xr.Dataset) -> xr.Dataset:
    """Take time lag 0. There the class of distance 0 has a meaning only with vertical lags."""
    first_lag = 0 if "vertical_lag" in empirical.dims else 1
    space = empirical.isel(time_lag=0, lag=slice(first_lag, None))
    space = space.drop_vars([*_TIME_LAG_LABELS, "duration"])
    space.attrs = {key: value for key, value in empirical.attrs.items() if key != "time_unit"}
    return space


def _in_time(empirical: xr.Dataset) -> xr.Dataset:
    """Take distance 0, and rename time lags to lags, so that it reads as a variogram on a line."""
    unit = empirical.attrs.get("time_unit")
    attrs = {"long_name": "time lag"}
    if unit:
        attrs["units"] = unit
    attrs["comment"] = f"in {LONG_NAMES.get(str(unit), unit) or 'the units of the time coordinate'}"
    time = empirical.isel(lag=0, drop=True).isel(time_lag=slice(1, None))
    if "vertical_lag" in empirical.dims:
        time = time.isel(vertical_lag=0, drop=True).drop_vars("vertical_distance")
    labels = {
        name.removeprefix("time_"): ("lag", time_lag_numbers(time, name), attrs)
        for name in _TIME_LAG_LABELS
    }
    time = time.drop_vars([*_TIME_LAG_LABELS, "distance"])
    time = time.rename(time_lag="lag", duration="distance").assign_coords(labels)
    time["distance"].attrs = {**attrs, "long_name": "mean elapsed time"}
    time.attrs = {
        key: value for key, value in empirical.attrs.items() if key not in _SPATIAL_SETTINGS
    }
    time.attrs |= {"geometry": "time", "spatial_dimensions": 1}
    return time
