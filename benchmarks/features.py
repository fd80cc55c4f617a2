"""Each feature on the capped cluster, at its usual size and at ten times that.

`size` multiplies the steps or the cells, and the work should grow in proportion.
"""

import tempfile
from pathlib import Path

import dask
import numpy as np
import xarray as xr

import xvario as xv
from benchmarks import rows
from benchmarks.scale import noise, on_cluster
from benchmarks.workloads import MODEL, points, square


def _has_values(result):
    status = next(each for name, each in result.items() if name.endswith("status"))
    mean, failed = dask.compute(result.v.data.mean(), (status.data % 10).astype(bool).mean())
    assert np.isfinite(mean) and failed < 1e-3, (mean, failed)


def _side(cells):
    return int(cells**0.5)


def depth(size):
    data, names = rows.on_globe(points(50_000, names="xyz")), ("lon", "lat", "z")
    target = xv.grid(
        data, shape=_side(5e4 * size), levels=np.linspace(0, 1000, 10), coords=names, chunks=80
    )
    _has_values(xv.krige(data, model=rows.LAYERED, target=target, neighbors=16, coords=names))


def anisotropy_on_the_sphere(size):
    data = rows.on_globe(points(20_000))
    target = xv.grid(data, shape=_side(5e5 * size), chunks=250)
    _has_values(xv.krige(data, model=rows.ZONAL, target=target, neighbors=16))


def parameter_fields(size):
    scale = xr.DataArray([[50.0, 150], [100, 200]], {"y": [0, 1000], "x": [0, 1000]})
    target = square(_side(5e5 * size), chunks=250)
    model = MODEL.replace(scale=scale)
    _has_values(xv.krige(points(20_000), model=model, target=target, neighbors=16))


def moving_windows(size):
    cube = noise((int(16 * size), 400, 400), (8, 400, 400), ("time", "y", "x"))
    windows = cube.vario.estimate(window=80, max_lag=20, pool="time").compute()
    np.testing.assert_allclose(windows.semivariance.mean(), 1, atol=0.03)


def zones(size):
    data, target = points(5000), square(_side(5e5 * size), chunks=250)
    data, target = (each.assign_coords(zone=each.x // 260) for each in (data, target))
    _has_values(xv.krige(data, model=MODEL, target=target, neighbors=16, zones="zone"))


def catchments(size):
    _has_values(rows.catchment_means(days=int(365 * size), lazy=True)())


def downscaling(size):
    coarse = noise((int(20 * size), 20, 20), (10, 20, 20), ("time", "y", "x"))
    fine = dict.fromkeys("yx", np.arange(200) / 10 - 0.45)
    _has_values(xv.krige(coarse, model=xv.Exponential(range=8), target=fine, support="cell"))


def censored_rain(size):
    rain = points(100, int(100 * size)).clip(min=0).chunk(time=50)
    target = square(100)
    _has_values(xv.krige(rain, model=MODEL, target=target, transform="censored", moments=True))


def one_call(size):
    network = xv.datasets.sensor_network(100, int(200 * size)).rename(pm10="v").chunk(time=100)
    _has_values(network.vario.interpolate(target=xv.grid(network, shape=150)))


def lasting_fields(size):
    network = xv.datasets.sensor_network(60, int(365 * size)).rename(pm10="v").chunk(time=100)
    weather = xv.Separable(MODEL, xv.Exponential(range=5), time_unit="D")
    model = xv.Lasting(MODEL) + xv.Lasting(MODEL, period="365.25D") + weather + xv.Nugget(0.1)
    target = xv.grid(network, shape=30, time=network.time.values)
    _has_values(xv.krige(network, "v", model=model, target=target))


def _cube(size):
    return xv.krige(points(100, int(50 * size)).chunk(time=25), model=MODEL, target=square(300))


def appending(size):
    with tempfile.TemporaryDirectory() as folder:
        for steps in (slice(1), slice(None)):
            xv.write(_cube(size).isel(time=steps), Path(folder, "a.zarr"), append="time")
        _has_values(xr.open_zarr(Path(folder, "a.zarr")))


def geotiff(size):
    target = square(_side(4e6 * size), chunks=512)
    with tempfile.TemporaryDirectory() as folder:
        kriged = xv.krige(points(100), model=MODEL, target=target, dtype="float32")
        xv.write(kriged, Path(folder, "a.tif"))


JOBS = [
    depth, anisotropy_on_the_sphere, parameter_fields, moving_windows, zones, catchments,
    downscaling, censored_rain, one_call, lasting_fields, appending, geotiff,
]  # fmt: skip


def run():
    restarts = 0
    for job in JOBS:
        usual, large = on_cluster(job, 1), on_cluster(job, 10)
        restarts += usual.restarts + large.restarts
        print(
            f"features          {job.__name__:<26}{usual.seconds:5.1f} to {large.seconds:5.1f} s, "
            f"{usual.peak:4.0f} to {large.peak:4.0f} MiB, {large.restarts} restarts",
            flush=True,
        )
    return not restarts
