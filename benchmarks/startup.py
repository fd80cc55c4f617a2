"""The cost of importing, of compiling, and of a small warm job."""

import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import xvario as xv

_IMPORT = """
import time, xarray, dask.array
start = time.perf_counter()
import xvario
print(time.perf_counter() - start)
"""


_STEPS = """
import xvario as xv
ds = xv.datasets.sensor_network()
empirical = ds.vario.estimate("pm10", pool="time")
model = empirical.vario.fit("exponential")
empirical.vario.plot(model)
field = ds.vario.krige("pm10", model=model, target=xv.grid(ds, resolution=0.1))
field.to_zarr("pm10.zarr", consolidated=False)
"""


def _report(what, seconds, target):
    print(
        f"start-up    {what:<50}{seconds:7.3f} s  target {target} s "
        f"{'met' if seconds < target else 'MISSED'}",
        flush=True,
    )


def run():
    imports = [float(subprocess.check_output([sys.executable, "-c", _IMPORT])) for _ in range(5)]
    _report("import, beyond xarray and dask.array", statistics.median(imports), 0.3)
    page = (Path(__file__).parents[1] / "README.md").read_text()
    first = re.search(r"```python\n(.*?)```", page, re.DOTALL)[1]
    for name, example in {
        "the README's one call": first,
        "estimate, fit and krige": _STEPS,
    }.items():
        with tempfile.TemporaryDirectory() as cache:
            environment = {**os.environ, "NUMBA_CACHE_DIR": cache, "MPLBACKEND": "agg"}
            for what, target in (("with nothing compiled", 6), ("in a new process", 5)):
                start = time.perf_counter()
                with tempfile.TemporaryDirectory() as folder:
                    command = [sys.executable, "-c", example]
                    subprocess.run(command, env=environment, cwd=folder, check=True)
                _report(f"{name}, {what}", time.perf_counter() - start, target)
    soil, times = np.log(xv.datasets.soil_samples(155)), []
    target = xv.grid(soil, shape=(50, 60))
    for _ in range(12):
        start = time.perf_counter()
        soil.vario.krige("zinc", model=soil.vario.estimate("zinc").vario.fit(), target=target)
        times.append(time.perf_counter() - start)
    _report("estimate, fit and krige 155 onto 3,000", statistics.median(times[1:]), 0.1)
    return True
