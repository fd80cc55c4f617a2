"""With dask's array query planning on, a verb works or names the setting, at the call."""

import json
import os
import subprocess
import sys

import xvario as xv

SCRIPT = """
import json, sys, warnings
import numpy as np, xarray as xr, xvario as xv

warnings.simplefilter("ignore")
folder = sys.argv[1]
model = xv.Exponential(range=300, psill=30)
network = xr.load_dataset(f"{folder}/network.nc")
target = xv.grid(network, shape=4)
empirical = xr.load_dataset(f"{folder}/empirical.nc")
raster = xr.DataArray(np.eye(8), {"y": np.arange(8.0), "x": np.arange(8.0)}, name="v")
maps = xr.load_dataset(f"{folder}/maps.nc")
kriging = {"model": model, "target": target}
verbs = {
    "estimate": (network, xv.estimate),
    "variogram_map": (raster, xv.variogram_map),
    "pair_graph": (network.isel(time=0), xv.pair_graph),
    "bounds": (network, lambda data: xv.bounds(data, pool="time")),
    "dispersion": (network, lambda data: xv.dispersion(data, window=3)),
    "fit": (empirical, xv.fit),
    "fit_likelihood": (network, lambda data: xv.fit_likelihood(data, pool="time")),
    "choose": (network, xv.choose),
    "interpolate": (network, lambda data: xv.interpolate(data, target=target)),
    "krige": (network, lambda data: xv.krige(data, **kriging)),
    "krige, log": (network, lambda data: xv.krige(data, transform="log", **kriging)),
    "krige, onto": (target, lambda cells: xv.krige(network, model=model, target=cells)),
    "kriging_weights": (network, lambda data: xv.kriging_weights(data, neighbors=4, **kriging)),
    "cross_validate": (network, lambda data: xv.cross_validate(data, model=model)),
    "simulate": (network, lambda data: xv.simulate(data, **kriging)),
    "random_field": (target, lambda cells: xv.random_field(model, cells)),
    "incompressible_field": (raster, lambda cells: xv.incompressible_field(model, cells)),
    "ensemble_summary": (maps, xv.ensemble_summary),
    "binary": (raster, xv.field_transforms.binary),
    "discrete": (raster, lambda field: xv.field_transforms.discrete(field, [0, 1], [0.5])),
    "box_cox": (raster, lambda field: xv.field_transforms.box_cox(field, 0.5)),
    "lognormal": (raster, xv.field_transforms.lognormal),
    "write": (network, lambda data: xv.write(data, f"{folder}/{bool(data.chunks)}.zarr")),
}
outcomes = {}
for name, (data, verb) in verbs.items():
    for form, given in {"in memory": data, "chunked": data.chunk()}.items():
        try:
            result = verb(given)
        except Exception as error:
            outcomes[f"{name}, {form}"] = repr(error)
        else:
            getattr(result, "compute", dict)()
            outcomes[f"{name}, {form}"] = "works"
print(json.dumps(outcomes))
"""


def run(script, *arguments):
    environment = os.environ | {"DASK_ARRAY__QUERY_PLANNING": "True"}
    command = [sys.executable, "-c", script, *arguments]
    process = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert process.returncode == 0, process.stderr
    return process.stdout


def test_each_verb_works_or_names_the_setting(tmp_path):
    network = xv.datasets.sensor_network(20, 6)
    network.to_netcdf(tmp_path / "network.nc")
    xv.estimate(network, pool="time").to_netcdf(tmp_path / "empirical.nc")
    models = [xv.Exponential(range=length, psill=30) for length in (100, 300)]
    maps = xv.krige(network, model=models, target=xv.grid(network, shape=4))
    maps.to_netcdf(tmp_path / "maps.nc")
    outcomes = json.loads(run(SCRIPT, str(tmp_path)))
    faults = {
        call: outcome
        for call, outcome in outcomes.items()
        if outcome != "works" and "array.query-planning" not in outcome
    }
    assert not faults, json.dumps(faults, indent=0)
    assert outcomes["fit, in memory"] == "works"


def test_the_remedy_works():
    run(
        "import dask; dask.config.set({'array.query-planning': False}); import xvario as xv; "
        "xv.estimate(xv.datasets.soil_samples(30), 'zinc')"
    )
