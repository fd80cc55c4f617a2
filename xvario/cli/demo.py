"""The demonstration: from observations to a variogram, a model and a stored cube."""

from pathlib import Path

import click
import xarray as xr

import xvario as xv
from xvario.files.location import Location
from xvario.files.writing import check_destination
from xvario.models.base import Model


def run_demo(folder: Path | None, overwrite: bool) -> None:
    """Krige a synthetic sensor network, and store the cube and a figure in `folder`."""
    folder = folder or _default_folder(overwrite)
    folder.mkdir(parents=True, exist_ok=True)
    store = folder / "pm10.zarr"
    picture = folder / "pm10.png"
    check_destination(Location.of(store), overwrite)
    check_destination(Location.of(picture), overwrite, (".png",))

    click.echo("The first run compiles its kernels, which takes some seconds.", err=True)
    network = xv.datasets.sensor_network()
    click.echo(
        f"Synthetic data: {network.sizes['station']} stations, {network.sizes['time']} days, with "
        "gaps"
    )
    empirical = xv.estimate(network, "pm10", pool="time")
    model = xv.fit(empirical, "exponential")
    click.echo(f"Fitted model: {model}")
    target = xv.grid(network, resolution=0.05, chunks=48)
    xv.write(xv.krige(network, "pm10", model=model, target=target), store, overwrite=overwrite)
    _draw(network, empirical, model, xr.open_zarr(store, consolidated=False), picture)
    click.echo(f"Kriged cube: {store.resolve()}\nFigure: {picture.resolve()}")


def _default_folder(overwrite: bool) -> Path:
    """Choose xvario-demo, or the first free one of xvario-demo-2, xvario-demo-3 and so on."""
    folder = Path("xvario-demo")
    number = 1
    while folder.exists() and not overwrite:
        number += 1
        folder = Path(f"xvario-demo-{number}")
    return folder


def _draw(
    network: xr.Dataset, empirical: xr.Dataset, model: Model, cube: xr.Dataset, picture: Path
) -> None:
    """Draw the variogram, and the first day's map and its variance with that day's stations."""
    from matplotlib.figure import Figure

    figure = Figure((14, 4.6), layout="constrained")
    curve, *maps = figure.subplots(1, 3)
    xv.plot(empirical, model, ax=curve)
    xv.plot(cube.isel(time=0), ax=maps)
    first_day = network["pm10"].isel(time=0).dropna("station")
    maps[1].plot(first_day["lon"], first_day["lat"], "w.", ms=3)
    figure.suptitle("Synthetic PM10: the variogram of all days, and the kriged first day")
    with Location.of(picture).replacing() as scratch:
        figure.savefig(scratch, format="png", dpi=110)


def compile_common_kernels() -> None:
    """Make the common calls, each on data just large enough to be compiled and not interpreted."""
    soil = xv.datasets.soil_samples(6000)
    for estimator in ("matheron", "dowd"):
        xv.estimate(soil, "zinc", estimator=estimator, max_lag=200)
    network = xv.datasets.sensor_network(400, 20)
    for pool in (None, "time"):
        xv.estimate(network, pool=pool)
    xv.estimate(xv.datasets.raster((40, 40)))
    model = xv.fit_likelihood(soil, "zinc", transform="log")
    target = xv.grid(soil, shape=600, chunks=None)
    xv.simulate(soil, "zinc", model=model, target=target, transform="log", neighbors=8, modes=8)
    xv.krige(soil.isel(sample=slice(50)), "zinc", model=xv.Matern(range=500), target=target)
