"""Each function takes a workload, and returns what is timed: a call that gives the answer.

R runs in a process of its own, so those calls time themselves and return a `Timed`.
"""

import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.fft

from benchmarks.workloads import EDGES


class Timed(NamedTuple):
    seconds: float
    answer: np.ndarray


def _xy(data):
    return np.array([data.x, data.y])


def _gstools():
    import gstools

    gstools.config.USE_GSTOOLS_CORE, gstools.config.NUM_THREADS = True, 2
    return gstools


def gstools_variogram(data, estimator="matheron", order="C"):
    fields = np.asarray(data.values.T, order=order)
    return lambda: _gstools().vario_estimate(_xy(data), fields, EDGES, estimator=estimator)[1]


def gstools_grid(grid, edges):
    axes = grid.y.values, grid.x.values
    return lambda: _gstools().vario_estimate(axes, grid.values, edges, mesh_type="structured")[1]


def gstools_field(axis):
    peer = _gstools()
    field = peer.SRF(peer.Exponential(dim=2, len_scale=100), mode_no=1000)
    return lambda: np.mean(np.diff(field.structured([axis, axis], seed=1)) ** 2) / 2


def treecorr_variogram(data):
    """Σ(a - b)² = Σ(a² + b²) - 2 Σab, and TreeCorr sums products, so it needs two correlations.

    Only the first is timed, in its favour.
    """
    import time

    import treecorr

    def products(first, second):
        catalogs = [
            treecorr.Catalog(x=data.x.values, y=data.y.values, k=k)
            for k in (first, second)
            if k is not None
        ]
        sums = treecorr.KKCorrelation(
            min_sep=1e-9, max_sep=450, nbins=15, bin_type="Linear", bin_slop=0
        )
        sums.process(*catalogs, num_threads=2)
        return sums.xi

    squares = products(data.values**2, np.ones(data.size))

    def call():
        start = time.perf_counter()
        found = products(data.values, None)
        return Timed(time.perf_counter() - start, squares - found)

    return call


def whole_array_fft(grid, edges):
    """The three correlations of Marcotte (1996), each as one transform, on both cores."""

    def call():
        mask, reach = ~np.isnan(grid.values), int(edges[-1])
        values = np.where(mask, grid.values - np.nanmean(grid.values), 0)
        shape = [scipy.fft.next_fast_len(side + reach, True) for side in grid.shape]
        m, z, q = (scipy.fft.rfft2(each, shape, workers=2) for each in (mask, values, values**2))
        offsets = np.arange(-reach, reach + 1)
        counts, sums = (
            scipy.fft.irfft2(each, shape, workers=2)[np.ix_(offsets, offsets)].ravel()
            for each in (abs(m) ** 2, 2 * (q.conj() * m).real - 2 * abs(z) ** 2)
        )
        bins = np.searchsorted(edges + 1e-9, np.hypot(offsets, offsets[:, None]).ravel())
        return (np.bincount(bins, sums) / np.bincount(bins, counts) / 2)[1 : len(edges)]

    return call


def pykrige_grid(data, target):
    from pykrige import OrdinaryKriging

    def one(step):
        step, model = step.dropna("point"), {"psill": 1, "range": 300, "nugget": 0.1}
        return OrdinaryKriging(*_xy(step), step.values, "exponential", model).execute(
            "grid", target.x.values, target.y.values
        )

    if "time" in data.dims:
        return lambda: np.stack([one(step) for step in data.transpose("time", ...)], axis=1)
    return lambda: np.array(one(data))


def krigekit_grid(data, target, neighbors):
    import krigekit

    nodes = np.stack(np.meshgrid(target.x, target.y), axis=-1).reshape(-1, 2)
    model = {"vtype": "exp", "nugget": 0.1, "sill": 1.0, "a_major": 300.0}
    return lambda: np.array(
        krigekit.ordinary_kriging(_xy(data).T, data.values, nodes, model, nmax=neighbors, nthread=2)
    )


def _in_r(arrays, setup, timed, answer):
    def call():
        with tempfile.TemporaryDirectory() as folder:
            for name, values in arrays.items():
                np.asarray(values, float).tofile(Path(folder, name))
            script = "\n".join(
                [
                    "suppressMessages({library(gstat); library(sp); library(spacetime)})",
                    *(
                        f'{name} <- readBin("{name}", "double", {np.size(values)})'
                        for name, values in arrays.items()
                    ),
                    setup,
                    f'seconds <- system.time(result <- {timed})[["elapsed"]]',
                    f'writeBin(as.double(c(seconds, {answer})), "out")\n',
                ]
            )
            subprocess.run(
                ["Rscript", "-"],
                input=script,
                text=True,
                cwd=folder,
                check=True,
                stdout=subprocess.DEVNULL,
            )
            numbers = np.fromfile(Path(folder, "out"))
        return Timed(numbers[0], numbers[1:])

    return call


def gstat_variogram(data):
    arrays = {"x": data.x, "y": data.y, "v": data, "edges": EDGES[1:]}
    return _in_r(
        arrays,
        "d <- data.frame(x, y, v)",
        "variogram(v~1, ~x+y, d, boundaries=edges)",
        "result$gamma",
    )


_SERIES = """days <- .POSIXct(86400 * seq_len(length(v) / length(x)), "UTC")
d <- STFDF(SpatialPoints(cbind(x, y)), days, data.frame(v))"""


def _series(data):
    return {"x": data.x, "y": data.y, "v": data.transpose("time", ...)}


def gstat_space_time(data, edges):
    call = "variogramST(v~1, d, tlags=0:6, boundaries=edges, progress=FALSE)"
    return _in_r({**_series(data), "edges": edges}, _SERIES, call, "result$gamma")


def gstat_space_time_kriging(data, target, day):
    """Two days of the product-sum model of `rows.year_of_pm10`."""
    setup = f"""{_SERIES}
    nodes <- SpatialPoints(expand.grid(x=gx, y=gy))
    at <- STF(nodes, days[{day + 1}:{day + 2}])
    m <- vgmST("productSum", space=vgm(7, "Exp", 540000, 1.2), time=vgm(9, "Sph", 5.5, 0.3), k=1.5)
    attr(m, "temporal unit") <- "days" """
    call = """krigeST(v~1, as(d, "STSDF"), at, m, nmax=50, stAni=100000/86400,
        bufferNmax=1, computeVar=TRUE, progress=FALSE)"""
    return _in_r(
        {**_series(data), "gx": target.x, "gy": target.y}, setup, call, "result@data$var1.pred"
    )


def gpboost_likelihood(data):
    """The nugget, and the partial sill over the scale in hundreds."""
    import gpboost

    def call():
        process = gpboost.GPModel(
            gp_coords=_xy(data).T, cov_function="exponential", gp_approx="vecchia", num_neighbors=30
        )
        process.fit(y=data.values, X=np.ones((data.size, 1)))
        nugget, sill, scale = np.ravel(process.get_cov_pars())[:3]
        return np.array([nugget, 100 * sill / scale])

    return call
