"""No call may outgrow its job: each row is a ratio between two calls of xvario in the same run.

Times are those of the processor, over all threads. Memory is the peak of a worker.
"""

import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

import xvario as xv
from benchmarks.features import moving_windows
from benchmarks.scale import noise, on_cluster
from benchmarks.workloads import EDGES, MODEL, points, square

_WAVES = 200


def stations(count, steps=None, gaps=0.0):
    """Return `points` with correlated values, so that a fit has something to find."""
    data = points(count, steps, gaps)
    return data * 0.3 + _waves(data.x.values, data.y.values, steps or 1).reshape(data.shape)


def _waves(x, y, steps):
    """Sum random waves into a field over (place, step), with an exponential covariance."""
    rng = np.random.default_rng(1)
    frequencies = rng.normal(size=(2, _WAVES)) / abs(rng.normal(size=_WAVES)) / 100
    phases = np.column_stack([x, y]) @ frequencies
    amplitudes = rng.normal(size=(2 * _WAVES, steps)) / _WAVES**0.5
    return np.hstack([np.cos(phases), np.sin(phases)]) @ amplitudes


def districts(count):
    """Return polygons that tile the square, each with a value."""
    import geopandas
    import shapely

    box = shapely.box(0, 0, 1000, 1000)
    seeds = shapely.multipoints(1000 * np.random.default_rng(0).random((count, 2)))
    shapes = geopandas.GeoSeries(shapely.voronoi_polygons(seeds, extend_to=box).geoms)
    shapes = shapes.intersection(box)
    values = _waves(shapes.centroid.x, shapes.centroid.y, 1)[:, 0]
    return geopandas.GeoDataFrame({"v": values}, geometry=shapes, crs=32632)


def with_gaps(share):
    data = stations(3000, 100, share)
    return lambda: xv.interpolate(data, target=square(50))


def from_polygons(count):
    data = districts(count)
    return lambda: xv.interpolate(data, target=square(50))


def onto(kind):
    data = stations(14_000)
    target = square(100) if kind == "a grid" else districts(20).drop(columns="v")
    return lambda: xv.interpolate(data, target=target)


def pooled_likelihood(count):
    data = stations(count, 100, 0.1)
    return lambda: xv.fit_likelihood(data, pool="time")


def in_zones(count):
    side = 1000.001 / count**0.5
    data, target = (
        places.assign_coords(zone=places.x // side * count + places.y // side)
        for places in (points(20_000), square(305))
    )
    zones = "zone" if count > 1 else None
    return lambda: xv.krige(data, model=MODEL, target=target, neighbors=16, zones=zones)


def censored_rain(count):
    rain = stations(count, 20).clip(min=0)
    options = {"model": MODEL, "target": square(50), "neighbors": 16, "transform": "censored"}
    return lambda: xv.krige(rain, **options)


def by_estimator(name):
    data = points(20_000)
    return lambda: xv.estimate(data, bins=EDGES, estimator=name)


def geotiff_bands(bands):
    cube = noise((bands, 100, 100), (50, 100, 100), ("time", "y", "x"))
    with tempfile.TemporaryDirectory() as folder:
        xv.write(cube, Path(folder, "bands.tif"))


def seconds(prepare, setting):
    call = prepare(setting)
    start = time.process_time()
    call()
    return time.process_time() - start


def mebibytes(job, setting):
    return on_cluster(job, setting).peak


class Row(NamedTuple):
    measure: Callable
    job: Callable
    smaller: object
    larger: object
    at_most: float
    warm_up: object = None  # a setting that compiles the kernels, and shares no remembered result


ROWS = [
    Row(seconds, with_gaps, 0.2, 0.6, 1.5, warm_up=0.1),
    Row(seconds, from_polygons, 200, 2000, 15, warm_up=70),
    Row(seconds, onto, "a grid", "polygons", 2, warm_up="a grid"),
    Row(seconds, pooled_likelihood, 100, 1000, 15, warm_up=20),
    Row(seconds, in_zones, 1, 400, 3, warm_up=4),
    Row(seconds, censored_rain, 300, 3000, 15, warm_up=800),
    Row(seconds, by_estimator, "matheron", "dowd", 12, warm_up="dowd"),
    Row(mebibytes, geotiff_bands, 100, 2000, 1.3),
    Row(mebibytes, moving_windows, 1, 10, 1.3),
]


def run(rows=ROWS):
    for row in rows:
        with warnings.catch_warnings(action="ignore"):
            if row.warm_up is not None:
                row.measure(row.job, row.warm_up)
            smaller = row.measure(row.job, row.smaller)
            larger = row.measure(row.job, row.larger)
        verdict = "met" if larger <= row.at_most * smaller else "MISSED"
        print(
            f"growth            {row.job.__name__:<20}{row.smaller} to {row.larger}: "
            f"{smaller:.3g} to {larger:.3g} {row.measure.__name__}, {larger / smaller:.3g}x  "
            f"at most {row.at_most}x {verdict}",
            flush=True,
        )
    return True
