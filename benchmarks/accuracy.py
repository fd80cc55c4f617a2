"""`interpolate` against scikit-learn's Gaussian process, on the data in XVARIO_SHARED.

The process has a Matérn kernel of smoothness 1.5 with a length for each axis, plus white noise, and
is fitted to each step on its own. Both are scored as normal distributions, at withheld values.
"""

import os
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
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


def hidden_from(scene):
    """The scene's own clouds in three mirror images, and two large holes that touch its edge."""
    is_cloud = scene.isnull().values
    rows, columns = np.indices(scene.shape)
    at_edges = (np.hypot(rows / 70, (columns - 250) / 110) < 1) | (
        np.hypot((rows - 150) / 60, (columns - 499) / 80) < 1
    )
    return {
        "clouds mirrored north to south": is_cloud[::-1],
        "clouds mirrored east to west": is_cloud[:, ::-1],
        "clouds mirrored both ways": is_cloud[::-1, ::-1],
        "two holes at the edge": at_edges,
    }


def clouds():
    """Observed cells of the MODIS scene are hidden, and then filled and scored."""
    scene = xr.load_dataset(DATA / "modis_lst.nc").lst
    start = time.perf_counter()
    scene.vario.interpolate()
    print(f"Filling the scene takes {time.perf_counter() - start:.1f} s")
    for name, moved in hidden_from(scene).items():
        known = scene.where(~moved)
        hidden = moved & scene.notnull().values
        with warnings.catch_warnings(action="ignore"):
            model = known.vario.fit_likelihood()
        results = {
            "interpolate": known.vario.interpolate(),
            "likelihood": known.vario.krige(model=model, target=known, neighbors=32),
        }
        for method, filled in results.items():
            spread = filled.lst_variance.values[hidden] ** 0.5
            rmse, crps, coverage = scores(scene.values[hidden], filled.lst.values[hidden], spread)
            print(
                f"{name:<31} {method:<12} RMSE {rmse:.3f}  CRPS {crps:.3f}  "
                f"coverage {coverage:.3f}",
                flush=True,
            )
    return True


# The RMSE of the best of four tuned learners for SOC, pH and clay (Schmidinger et al. 2025).
BEST_LEARNER = {
    "BB.250": (0.1618, 0.2940, 1.5080),
    "G.150": (0.0776, 0.2172, 2.9484),
    "MGS.101": (0.2447, 0.2496, 2.8484),
}


def soil():
    """Three fields of LimeSoDa with all their covariates, in the published folds."""
    table = pd.read_csv(DATA / "limesoda.csv")
    print("| Field | Property | RMSE | over the best learner's | Coverage |\n|" + " --- |" * 5)
    rows = []
    for field, published in BEST_LEARNER.items():
        samples = table[table.field == field].dropna(axis=1, how="all")
        targets = [name for name in samples if name.endswith("_target")]
        covariates = list(samples.columns[samples.columns.get_loc(targets[-1]) + 1 :])
        for name, best in zip(targets, published, strict=True):
            parts = []
            for _, wanted in samples.groupby("fold"):
                known = samples.drop(wanted.index)[["x", "y", name, *covariates]]
                target = wanted[["x", "y", *covariates]]
                mapped = xv.interpolate(known, name, target=target, covariates=covariates)
                parts.append([wanted[name], mapped[name], mapped[f"{name}_variance"] ** 0.5])
            rmse, _, coverage = scores(*np.hstack(parts))
            rows.append([rmse / best, coverage])
            label = name.removesuffix("_target")
            print(
                f"| {field} | {label} | {rmse:.4g} | {rmse / best:.3f} | {coverage:.3f} |",
                flush=True,
            )
    ratios, coverages = np.transpose(rows)
    print(f"| All | | | {scipy.stats.gmean(ratios):.3f} | {coverages.mean():.3f} |")
    return True
