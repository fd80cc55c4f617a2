"""The rows: for each, xvario first and then its peers, with the speed-up that is aimed at."""

import functools
import itertools
import tempfile
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

import xvario as xv
from benchmarks import peers
from benchmarks.workloads import EDGES, MODEL, pm10, points, raster, square


class Contender(NamedTuple):
    """`tolerance` is how far its answer may be from xvario's, relative to the largest value."""

    prepare: Callable
    target: float | None = None
    tolerance: float | None = 1e-8
    share: float = 1.0  # of the values that must agree
    others: float = np.inf  # the tolerance for the rest
    at_most: float | None = None  # times xvario's time, for a variant of its own call


def variogram(data, **options):
    return lambda: data.vario.estimate(**{"bins": EDGES, **options}).semivariance.values


def kriging(data, target, **options):
    def call():
        result = data.vario.krige(target=target, **{"model": MODEL, **options})
        return np.array([result[data.name], result[f"{data.name}_variance"]])

    return call


def field(axis):
    model, target = xv.Exponential(scale=100), {"y": axis, "x": axis}
    return lambda: (
        np.mean(np.diff(xv.random_field(model, target, seed=1, modes=1000).values) ** 2) / 2
    )


def year_of_pm10():
    data = pm10()
    space, time = (
        xv.Exponential(scale=540e3, psill=7, nugget=1.2),
        xv.Spherical(range=5.5, psill=9, nugget=0.3),
    )
    call = kriging(
        data,
        xv.grid(data, shape=100, time=data.time),
        model=xv.ProductSum(space, time, 1.5, time_unit="D"),
        neighbors=xv.Neighborhood(50, velocity=100e3),
    )
    return lambda: call()[0, 100:102, ::5, ::5]


def on_globe(data):
    return data.assign_coords(lon=data.x / 111.2, lat=data.y / 111.2).drop_vars(["x", "y"])


def clustered(data):
    return data.assign_coords(
        {name: data[name] // 200 * 200 + (data[name] % 200) ** 3 / 2e5 for name in "xy"}
    )


UNIT_EDGES, WIDE_EDGES, PM10_EDGES = (
    np.linspace(0, 50, 16),
    np.linspace(0, 200, 16),
    np.arange(11) * 5e4,
)
AXIS = np.arange(500.0)

ROWS = {
    "V1": {
        "xvario": Contender(lambda: variogram(points(20_000))),
        "gstat": Contender(lambda: peers.gstat_variogram(points(20_000)), 25),
        "GSTools": Contender(lambda: peers.gstools_variogram(points(20_000)), 80),
    },
    "V2": {
        "xvario": Contender(lambda: variogram(points(100_000))),
        "TreeCorr": Contender(
            lambda: peers.treecorr_variogram(points(100_000)), 8, 1e-5
        ),  # single precision
    },
    "V2-growth": {
        "xvario": Contender(lambda: variogram(points(1_000_000))),
        "a tenth of the points": Contender(lambda: variogram(points(100_000)), 1 / 40, None),
    },
    "V3": {
        "xvario": Contender(lambda: variogram(points(20_000), estimator="cressie")),
        "GSTools": Contender(lambda: peers.gstools_variogram(points(20_000), "cressie"), 30),
    },
    "V4": {
        "xvario": Contender(lambda: variogram(points(2000, 3650), pool="time")),
        "GSTools": Contender(lambda: peers.gstools_variogram(points(2000, 3650)), 70),
        # GSTools is faster on transposed memory, in which each station's series is contiguous.
        "GSTools, in Fortran order": Contender(
            lambda: peers.gstools_variogram(points(2000, 3650), order="F")
        ),
    },
    "V5": {
        "xvario": Contender(
            lambda: variogram(raster(150), bins=xv.Bins(UNIT_EDGES, closed="left"))
        ),
        "GSTools": Contender(lambda: peers.gstools_grid(raster(150), UNIT_EDGES), 200),
    },
    "V6": {
        "xvario": Contender(lambda: variogram(raster(4000, 0.2), bins=WIDE_EDGES)),
        "scipy.fft": Contender(
            lambda: peers.whole_array_fft(raster(4000, 0.2), WIDE_EDGES), 1 / 1.5
        ),
    },
    "V7": {
        "xvario": Contender(lambda: variogram(pm10(), bins=PM10_EDGES, time_lags=6)),
        "gstat": Contender(lambda: peers.gstat_space_time(pm10(), PM10_EDGES), 500),
    },
    "K1": {
        "xvario": Contender(lambda: kriging(points(1000), square(200))),
        "PyKrige": Contender(lambda: peers.pykrige_grid(points(1000), square(200)), 6),
    },
    "K2": {
        "xvario": Contender(lambda: kriging(points(100_000), square(500), neighbors=32)),
        # It works in single precision, and at a few dozen cells it departs from a dense solve.
        "KrigeKit": Contender(
            lambda: peers.krigekit_grid(points(100_000), square(500), 32), 3, 1e-4, 0.999
        ),
    },
    "K3": {
        "xvario": Contender(lambda: kriging(points(500, 365), square(100))),
        "PyKrige": Contender(lambda: peers.pykrige_grid(points(500, 365), square(100)), 60),
    },
    "K4": {  # 3,650,000 cells against 800 of them; at a quarter, a tie picks another neighbour
        "xvario": Contender(year_of_pm10),
        "gstat, 800 of the cells": Contender(
            lambda: peers.gstat_space_time_kriging(pm10(), xv.grid(pm10(), shape=100).thin(5), 100),
            share=0.7,
            others=0.05,
        ),
    },
    "S1": {  # two realisations can only be compared by a statistic: the semivariance of neighbours
        "xvario": Contender(lambda: field(AXIS)),
        "GSTools": Contender(lambda: peers.gstools_field(AXIS), 30, 0.6),
    },
}


def catchment_means(from_grid=False, days=3650, lazy=False):
    """1,000 catchments of 100 cells each, from 500 gappy stations."""
    import geopandas
    import shapely

    data, edges = points(500, days), (np.linspace(0, 1000, 26), np.linspace(0, 1000, 41))
    data = data.chunk(time=365) if lazy or from_grid else data
    if from_grid:
        centres = {name: np.arange(n) * 1000 / n + 500 / n for name, n in (("y", 250), ("x", 400))}
        cells = data.vario.krige(model=MODEL, target=centres)[[data.name, f"{data.name}_variance"]]
        return lambda: cells.coarsen(x=10, y=10).mean().compute()[data.name].values
    boxes = [shapely.box(x, y, x + 25, y + 40) for y in edges[0][:-1] for x in edges[1][:-1]]
    shifts = itertools.count()

    def call():
        # Another model each time, or the covariances of the last run would be remembered.
        model = MODEL.replace(psill=1 + next(shifts) * 1e-12)
        found = data.vario.krige(model=model, target=geopandas.GeoSeries(boxes))
        return found if lazy else found[data.name].values

    return call


def correlated_points():
    return xv.random_field(MODEL, points(20_000), seed=0, modes=5000)


def likelihood(data):
    def call():
        model = data.vario.fit_likelihood(method="ml", neighbors=30)
        return np.array([model.nugget, 100 * model.psill / model.scale])

    return call


# The likelihood is flat along a ridge of sill over scale, so that ratio is what is compared.
ROWS["L1"] = {
    "xvario": Contender(lambda: likelihood(correlated_points())),
    "GPBoost": Contender(lambda: peers.gpboost_likelihood(correlated_points()), 15, 0.05),
}
ROWS["catchments"] = {
    "xvario": Contender(catchment_means),
    "kriging a grid, and averaging": Contender(lambda: catchment_means(from_grid=True), 10, 0.01),
}


def _variants(prepare, **variants):
    return {"xvario": Contender(prepare)} | {
        name.replace("_", " "): Contender(each, None, None) for name, each in variants.items()
    }


def _local(data=None, target=None, **options):
    return kriging(
        points(100_000) if data is None else data,
        square(500) if target is None else target,
        neighbors=32,
        **options,
    )


NESTED = (
    xv.Nugget(0.1)
    + xv.Spherical(range=30, anisotropy=xv.Anisotropy(0.5, 30))
    + xv.Gaussian(range=200)
)
MATERN = xv.Matern(scale=50, smoothness=0.8, nugget=0.1)
ZONAL = xv.Exponential(scale=100, nugget=0.1, anisotropy=xv.Anisotropy(0.3, 90))
LAYERED = xv.Exponential(scale=100, nugget=0.1, anisotropy=xv.Anisotropy(vertical_ratio=0.5))


def _with_depth():
    data = on_globe(points(100_000, names="xyz"))
    data, names = data.assign_coords(z=data.z / 2), ("lon", "lat", "z")
    target = xv.grid(data, 9 / 157, levels=np.linspace(0, 500, 10), coords=names)
    return _local(data, target, model=LAYERED, coords=names)


def _with_fields():
    nodes = {"y": np.linspace(0, 1000, 11), "x": np.linspace(0, 1000, 11)}
    a, b, c, d = (
        xr.DataArray(each, nodes) for each in np.random.default_rng(0).uniform(1, 3, (4, 11, 11))
    )
    return _local(
        model=xv.Exponential(
            scale=50 * a, psill=b, nugget=0.1, anisotropy=xv.Anisotropy(1 / c, 60 * d)
        )
    )


def _weighted(data, **options):
    sites = {dim: size for dim, size in data.sizes.items() if dim != "time"}
    weights = xr.DataArray(np.random.default_rng(0).random([*sites.values()]), dims=[*sites])
    return variogram(data, weights=weights, **options)


# Each row's neighbours, as multiples of its own time, to show that there is no cliff.
ROWS |= {
    "V1-variants": _variants(
        ROWS["V1"]["xvario"].prepare,
        clustered=lambda: variogram(clustered(points(20_000))),
        in_3D=lambda: variogram(points(20_000, names="xyz")),
        sphere=lambda: variogram(on_globe(points(20_000))),
        four_directions=lambda: variogram(points(20_000), direction=[0, 45, 90, 135]),
        four_directions_on_the_sphere=lambda: variogram(
            on_globe(points(20_000)), direction=[0, 45, 90, 135]
        ),
        drift=lambda: variogram(points(20_000), drift="quadratic"),
        weights=lambda: _weighted(points(20_000)),
        Dowd=lambda: variogram(points(20_000), estimator="dowd"),
    ),
    "V4-variants": _variants(
        ROWS["V4"]["xvario"].prepare,
        weights=lambda: _weighted(points(2000, 3650), pool="time"),
        one_for_each_step=lambda: variogram(points(2000, 3650)),
        Cressie=lambda: variogram(points(2000, 3650), pool="time", estimator="cressie"),
    ),
    "V6-variants": _variants(
        ROWS["V6"]["xvario"].prepare,
        weights=lambda: _weighted(raster(4000, 0.2), bins=WIDE_EDGES),
    ),
    "K1-variants": _variants(
        ROWS["K1"]["xvario"].prepare,
        Matérn=lambda: kriging(points(1000), square(200), model=MATERN),
        nested=lambda: kriging(points(1000), square(200), model=NESTED),
        drift=lambda: kriging(points(1000), square(200), drift="quadratic"),
    ),
    "K2-variants": _variants(
        ROWS["K2"]["xvario"].prepare,
        clustered=lambda: _local(clustered(points(100_000))),
        in_3D=lambda: _local(points(100_000, names="xyz"), xv.grid([(0, 1000)] * 3, shape=63)),
        sphere=lambda: _local(
            on_globe(points(100_000)), xv.grid(on_globe(points(100_000)), shape=500)
        ),
        depth=_with_depth,
        anisotropy_on_the_sphere=lambda: _local(
            on_globe(points(100_000)), xv.grid(on_globe(points(100_000)), shape=500), model=ZONAL
        ),
        parameter_fields=_with_fields,
        Matérn=lambda: _local(model=MATERN),
        nested=lambda: _local(model=NESTED),
        drift=lambda: _local(drift="quadratic"),
        half_missing_in_four_steps=lambda: _local(points(100_000, 4, 0.5), square(250)),
    ),
    "K3-variants": _variants(
        ROWS["K3"]["xvario"].prepare,
        with_32_neighbours=lambda: kriging(points(500, 365), square(100), neighbors=32),
        half_missing_with_32_neighbours=lambda: kriging(
            points(500, 365, 0.5), square(100), neighbors=32
        ),
    ),
}


def _daily(model=MODEL, **options):
    data, target = points(500, 365), square(100)
    return kriging(data, target, model=model, neighbors=32, **options)


def _with_radar():
    data, target, rng = points(500, 365), square(100), np.random.default_rng(1)
    target["radar"] = ("time", "y", "x"), rng.random((365, 100, 100))
    data = data.assign_coords(radar=(data.dims, rng.random(data.shape)))
    return kriging(data, target.assign_coords(time=data.time), neighbors=32, drift="radar")


def _one_day(lazily, **options):
    data, target = points(500, 3650), square(500)
    if not lazily:
        return kriging(data.isel(time=2000), target, **options)
    result, days = data.vario.krige(model=MODEL, target=target, **options), itertools.count(2000)
    return lambda: result.isel(time=next(days)).compute().v.values


def _cliff(plain, **variants):
    """Each variant with the most times the plain call's time that it may take."""
    return {"xvario": Contender(plain)} | {
        name.replace("_", " "): Contender(each, tolerance=None, at_most=most)
        for name, (each, most) in variants.items()
    }


DAILY = MODEL.replace(scale=xr.DataArray(np.linspace(50, 150, 365), {"time": np.arange(365)}))
GRID_EDGES = np.linspace(0, 30, 16)

ROWS |= {
    "median": _cliff(
        ROWS["V1"]["xvario"].prepare,
        Dowd=(lambda: variogram(points(20_000), estimator="dowd"), 12),
    ),
    "median-on-a-grid": _cliff(
        lambda: variogram(raster(300), bins=GRID_EDGES, estimator="dowd"),
        the_cells_as_points=(
            lambda: variogram(
                raster(300).stack(point=("y", "x")), bins=GRID_EDGES, estimator="dowd"
            ),
            None,
        ),
    ),
    "neighbours": _cliff(ROWS["K3"]["xvario"].prepare, with_32_neighbours=(_daily, 2)),
    "daily": _cliff(
        _daily,
        a_model_for_each_day=(lambda: _daily(DAILY), 1.5),
        a_drift_for_each_day=(_with_radar, 1.5),
    ),
    "one-day": _cliff(lambda: _one_day(False), of_a_lazy_decade=(lambda: _one_day(True), 4)),
    "one-day-local": _cliff(
        lambda: _one_day(False, neighbors=32),
        of_a_lazy_decade=(lambda: _one_day(True, neighbors=32), 4),
    ),
}


def _clouded(side, neighbors):
    """Fill a raster that has three large holes, two of them at its edge: a quarter of its cells."""
    data = raster(side)
    east, north = data.x / side, data.y / side
    for x, y, radius in ((0.95, 0.5, 0.25), (0.3, 0.35, 0.17), (0.25, 0.98, 0.17)):
        data = data.where(np.hypot(east - x, north - y) > radius)
    model = xv.Exponential(scale=5, psill=0.5, nugget=0.02) + xv.Exponential(scale=100)
    return kriging(data, data, model=model, neighbors=neighbors)


ROWS |= {
    "G1": _cliff(
        lambda: _clouded(316, xv.Neighborhood(120, scales=5)),
        from_all_observations=(lambda: _clouded(316, "all"), 5),
    ),
    "G1-growth": _cliff(
        lambda: _clouded(316, "all"), a_million_cells=(lambda: _clouded(1000, "all"), 15)
    ),
}


def _table(reader, is_series):
    if is_series:
        data = points(200, 1000, 0).assign_coords(time=pd.date_range("2020", periods=1000))
        frame = data.rename(point="station").to_dataframe().reset_index()
    else:
        frame = points(200_000).to_dataframe()
    folder = tempfile.TemporaryDirectory()
    frame.round({"x": 2, "y": 2, "v": 3}).to_csv(f"{folder.name}/a.csv", index=False)
    return lambda: np.sort(reader(f"{folder.name}/a.csv")["v"].values, None)


ROWS |= {
    name: {
        "xvario": Contender(functools.partial(_table, xv.open_table, is_series)),
        "pandas": Contender(functools.partial(_table, pd.read_csv, is_series), 1 / 3),
    }
    for name, is_series in (("table", False), ("table-of-series", True))
}
