"""`interpolate` against scikit-learn's Gaussian process, on the data in XVARIO_SHARED.

The process has a Matérn kernel of smoothness 1.5 with a length for each axis, plus white noise, and
is fitted to each step on its own. Both are scored as normal distributions, at withheld values.
"""

import os
import time
import warnings
from pathlib import Path

import numpy as np
import scipy
import xarray as xr

import xvario as xv

DATA = Path(os.environ.get("XVARIO_SHARED", "")) / "data"


def _table(file, name, axes):
    table = xv.open_table(DATA / f"{file}.csv", station=False)
    places = {
        new: ("point", table[old].values)
        for new, old in zip(("lon", "lat") if "lat" in axes else "xy", axes, strict=True)
    }
    return xr.DataArray(table[name].values, places, "point", "v").dropna("point")


def _folds(data, count=5):
    order = np.random.default_rng(0).permutation(data.sizes["point"]) % count
    return [
        (data.isel(point=order != each), data.isel(point=order == each)) for each in range(count)
    ]


def _series(file, name, axes, steps, is_rain=False):
    data = xr.load_dataset(DATA / f"{file}.nc")
    dim, names = data[axes[0]].dims[0], "xy" if axes == "xy" else ("lon", "lat")
    places = {new: ("point", data[old].values) for new, old in zip(names, axes, strict=True)}
    values = xr.DataArray(data[name].transpose(dim, "time").values, places, ("point", "time"), "v")
    values = values.isel(time=(values > 0).sum("point") > 20) if is_rain else values
    values = values.isel(time=np.linspace(0, values.sizes["time"] - 1, steps).astype(int))
    return _folds(values, 4)[: 2 if values.sizes["point"] > 20 else 4]


def _raster(file, name, count):
    cells = xr.load_dataset(DATA / f"{file}.nc")[name].astype(float).stack(point=[...])
    cells = cells.reset_index("point").rename("v")
    draws = (np.random.default_rng(seed).permutation(cells.size) for seed in range(2))
    return [(cells[order[:count]], cells[order[-2000:]]) for order in draws]


def _walker():
    truth = _raster("walker_exhaustive", "V", 0)[0][1]
    return [(_table("walker", "V", "XY"), truth)]


def _given(first, second, name, axes):
    return lambda: [(_table(first, name, axes), _table(second, name, axes))]


SETS = {
    "SIC2004 dayx": _given("sic2004_train", "sic2004_test", "dayx", "xy"),
    "SIC2004 joker": _given("sic2004_train", "sic2004_test", "joker", "xy"),
    **{
        f"Jura {metal}": _given("jura_pred", "jura_val", metal, ("Xloc", "Yloc"))
        for metal in ("Cd", "Co", "Cu", "Ni", "Pb", "Zn")
    },
    **{
        f"Meuse {name}": lambda name=name: _folds(_table("meuse", name, "xy"))
        for name in ("zinc", "copper", "om")
    },
    "Walker Lake": _walker,
    "DWD temperature": lambda: _folds(_table("dwd_temperature", "temp", ("lon", "lat")), 4),
    "Herten": lambda: _raster("herten", "transmissivity", 400),
    "Pancake": lambda: _raster("pancake", "red", 400),
    "PM10": lambda: _series("pm10_2005", "pm10", "xy", 24),
    "Irish wind": lambda: _series("irish_wind", "speed", ("lon", "lat"), 40),
    "TERENO": lambda: _series("tereno_fendt", "temperature", "xy", 24),
    "Rain": lambda: _series("rain_gauges", "rainfall_amount", ("longitude", "latitude"), 11),
    "Rain, 8 days": lambda: _series("rain_gauges_8d", "rainfall_amount", ("lon", "lat"), 12, True),
}


def interpolated(known, wanted):
    found = known.vario.interpolate(target=wanted.coords.to_dataset()).transpose(*wanted.dims)
    return found.v.values, found.v_variance.values**0.5


def gaussian_process(known, wanted):
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    def places(data):
        if "x" in data.coords:
            return np.column_stack([data.x, data.y])
        return np.column_stack([data.lon * np.cos(np.radians(known.lat.values.mean())), data.lat])

    unit, found = np.ptp(places(known), axis=0).max(), []
    kernel = kernels.ConstantKernel() * kernels.Matern(
        [0.2, 0.2], (1e-3, 1e2), 1.5
    ) + kernels.WhiteKernel(0.1)
    for values in known.values.reshape(len(known), -1).T:
        process, valid = GaussianProcessRegressor(kernel, normalize_y=True), ~np.isnan(values)
        process.fit(places(known)[valid] / unit, values[valid])
        found.append(process.predict(places(wanted) / unit, return_std=True))
    return np.moveaxis(found, 0, -1).reshape(2, *wanted.shape)


def scores(observed, mean, spread):
    """RMSE, CRPS and the coverage of 95% intervals."""
    errors, spread = (observed - mean)[~np.isnan(observed)], spread[~np.isnan(observed)].clip(1e-12)
    z, normal = errors / spread, scipy.stats.norm
    crps = spread * (z * (2 * normal.cdf(z) - 1) + 2 * normal.pdf(z) - np.pi**-0.5)
    return np.array([np.sqrt(np.mean(errors**2)), crps.mean(), np.mean(abs(z) <= 1.96)])


def scored(method, splits):
    with warnings.catch_warnings(action="ignore"):
        parts = [
            np.reshape([wanted.values, *method(known, wanted)], (3, -1)) for known, wanted in splits
        ]
    return scores(*np.hstack(parts))


def against_scikit_learn():
    print(
        "| Data | RMSE | over the process's | CRPS | over the process's | Coverage |\n|"
        + " --- |" * 6
    )
    rows = []
    for name, splits in SETS.items():
        ours, theirs = (scored(method, splits()) for method in (interpolated, gaussian_process))
        rows.append([*(ours / theirs)[:2], ours[2]])
        print(
            f"| {name} | {ours[0]:.4g} | {rows[-1][0]:.3f} | {ours[1]:.4g} | "
            f"{rows[-1][1]:.3f} | {ours[2]:.3f} |",
            flush=True,
        )
    rmse, crps, _ = scipy.stats.gmean(rows)
    print(f"| All | | {rmse:.3f} | | {crps:.3f} | {np.mean(rows, axis=0)[2]:.3f} |")
    return True


def clouds():
    """The scene's own clouds are moved over observed cells, which are then filled and scored."""
    scene = xr.load_dataset(DATA / "modis_lst.nc").lst
    is_cloud, start = scene.isnull().values, time.perf_counter()
    scene.vario.interpolate()
    print(f"Filling the scene takes {time.perf_counter() - start:.1f} s")
    for name, moved in (
        ("north to south", is_cloud[::-1]),
        ("east to west", is_cloud[:, ::-1]),
        ("both", is_cloud[::-1, ::-1]),
    ):
        known, hidden = scene.where(~moved), moved & ~is_cloud
        with warnings.catch_warnings(action="ignore"):
            models = {
                "default fit": known.vario.estimate().vario.fit(),
                "likelihood": known.vario.fit_likelihood(),
            }
        results = {
            key: known.vario.krige(model=model, target=known, neighbors=32)
            for key, model in models.items()
        }
        for method, found in {"interpolate": known.vario.interpolate(), **results}.items():
            rmse, crps, coverage = scores(
                scene.values[hidden],
                found.lst.values[hidden],
                found.lst_variance.values[hidden] ** 0.5,
            )
            print(
                f"Clouds mirrored {name:<15} {method:<12} RMSE {rmse:.3f}  CRPS {crps:.3f}  "
                f"coverage {coverage:.3f}",
                flush=True,
            )
    return True
