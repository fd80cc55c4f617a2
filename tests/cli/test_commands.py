import hashlib
import json
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

import xvario as xv
from xvario.cli.main import main


@pytest.fixture
def soil(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    xv.write(xv.datasets.soil_samples(120), "soil.csv")
    shutil.copy(Path(__file__).parents[1] / "fixtures" / "job-1.toml", "job.toml")
    return xv.open_table("soil.csv")


def run(line, code=0):
    result = CliRunner().invoke(main, line.split(), catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result


def load(path):
    return xr.load_dataset(path, **({"consolidated": False} if str(path).endswith("zarr") else {}))


def test_the_commands_give_what_python_gives(soil):
    empirical = soil.vario.estimate("zinc", bins=6, max_lag="40%", transform="log")
    shown = run(
        "estimate soil.csv --var zinc --bins 6 --max-lag 40% --transform log -o v.nc --plot v.png"
    )
    assert (
        f"{empirical.semivariance.values[2]:.6g}" in shown.stdout
        and "100%" in shown.stderr
        and "100%" not in shown.stdout
    )
    run("fit v.nc --model spherical --fixed nugget=0.05 -o m.json --plot m.svg")
    model = xv.model_from_json(Path("m.json").read_text())
    assert model == empirical.vario.fit("spherical", fixed={"nugget": 0.05})
    options, line = (
        {"model": model, "transform": "log", "neighbors": 9},
        "soil.csv --var zinc --model m.json --transform log --neighbors 9",
    )
    run(f"krige {line} --resolution 100 -o k.zarr --plot k.png")
    xr.testing.assert_allclose(
        load("k.zarr"), soil.vario.krige("zinc", target=xv.grid(soil, 100), **options)
    )
    run(f"simulate {line} --target soil.csv --members 3 --seed 4 -o s.zarr --plot s.png")
    np.testing.assert_allclose(load("s.zarr").zinc[2], soil.zinc)
    rmse = soil.vario.cross_validate("zinc", folds=4, **options).vario.summary().rmse.item()
    assert f"{rmse:.6g}" in run(f"validate {line} --folds 4 -o cv.csv --plot cv.pdf").stdout
    assert all(
        Path(name).stat().st_size > 5000
        for name in ("v.png", "m.svg", "k.png", "s.png", "cv.pdf", "cv.csv")
    )


def test_series_from_zarr_on_a_cluster(soil, cluster_address):
    network = xv.datasets.sensor_network(25, 12)
    xv.write(network, "network.zarr")
    line = "krige network.zarr --chunks 8 --time-lags 3 --model separable --shape 5 --neighbors 12"
    (
        run(f"{line} -o there.zarr --scheduler {cluster_address} --plot there.png"),
        run(f"{line} -o here.nc"),
    )
    xr.testing.assert_allclose(load("there.zarr"), load("here.nc"), rtol=1e-4)
    assert load("here.nc").pm10.shape == (12, 5, 5)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("estimate nothing.csv", "no file"),
        ("estimate soil.csv", "with --var. Candidates: 'zinc', 'lead'"),
        ("estimate soil.csv --var tin", "'zinc', 'lead'"),
        ("estimate soil.csv --var zinc --bins 3,1", "increase"),
        ("estimate soil.csv --var zinc -o soil.csv", "--overwrite"),
        ("estimate soil.csv --var zinc -o soil.csv --overwrite", "is an input"),
        ("estimate soil.csv --var zinc -o out.txt", "must end in"),
        ("estimate . --var zinc", "not a finished Zarr store"),
        ("fit soil.csv --var zinc --fixed nugget", "nugget=0"),
        ("krige soil.csv --var zinc --model job.toml", "not valid JSON"),
        ("krige soil.csv --var zinc --model straight", "spherical"),
        ("run soil.csv", "cannot be read as TOML"),
    ],
)
def test_a_mistake_gets_one_message(soil, line, message):
    errors = [
        each
        for each in run(f"{line} -q", code=1).stderr.splitlines()
        if not each.startswith("Warning")
    ]
    assert len(errors) == 1 and message in errors[0]


def test_a_job_is_recorded_and_can_be_repeated(soil):
    run("run job.toml")
    record = json.loads(Path("job-results/record.json").read_text())
    assert (
        record["inputs"]["data"]["sha256"]
        == hashlib.sha256(Path("soil.csv").read_bytes()).hexdigest()
    )
    assert record["versions"]["numpy"] == np.__version__
    model = soil.vario.estimate("zinc", transform="log", bins=xv.Bins(8, "uniform")).vario.fit(
        "spherical"
    )
    expected = soil.vario.krige(
        "zinc",
        model=model,
        target=xv.grid(soil, 200),
        transform="log",
        neighbors=xv.Neighborhood(12, 900),
    )
    xr.testing.assert_allclose(load("job-results/kriged.zarr"), expected)
    assert "--overwrite" in run("run job.toml", code=1).stderr
    run("run job-results/record.json -o again")
    xr.testing.assert_allclose(load("again/simulated.zarr"), load("job-results/simulated.zarr"))
    xv.write(soil.assign(zinc=2 * soil.zinc), "other.csv")
    run("run job.toml --data other.csv -o other")
    np.testing.assert_allclose(load("other/kriged.zarr").zinc, 2 * expected.zinc, rtol=1e-5)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("format = 2", "Upgrade"),
        ("[data]", "format = 1"),
        ("format = 1\n[kriging]", "sections"),
        ("format = 1\n[krige]\nneighbours = 3", "'neighbors'"),
        ("format = 1\na = " + "[" * 20 + "]" * 20, "too deeply"),
        ("#" * 2_000_000, "too large"),
    ],
    ids=range(6),
)
def test_bad_jobs(soil, text, message):
    Path("bad.toml").write_text(text)
    assert message in run("run bad.toml", code=1).stderr


def test_a_killed_job_resumes_to_the_same_result(soil):
    Path("m.json").write_text(xv.Spherical(range=600).to_json())
    line = "krige soil.csv --var zinc --model m.json --shape 1000 --scheduler synchronous -q -o"
    process, done = (
        subprocess.Popen([sys.executable, "-m", "xvario", *line.split(), "out.zarr"]),
        Path("out.zarr.partial/store/.unfinished/blocks/c"),
    )
    while process.poll() is None and len(list(done.glob("*"))) < 9:
        time.sleep(0.01)
    process.kill(), process.wait()
    assert not Path("out.zarr").exists() and 9 <= len(list(done.glob("*"))) < 48
    assert "--resume" in run(f"{line} out.zarr", code=1).stderr
    run(f"{line} out.zarr --resume"), run(f"{line} whole.zarr")
    xr.testing.assert_identical(load("out.zarr"), load("whole.zarr"))
    assert not Path("out.zarr.partial").exists()


def test_clusters_and_the_graph_are_those_of_python(soil):
    xv.write(network := xv.datasets.sensor_network(25, 12), "network.nc")
    run("cluster network.nc --window 4 --method kmeans --clusters 2 -o c.nc --plot c.png")
    clusters = network.vario.dispersion(window=4).vario.cluster_variograms("kmeans", clusters=2)
    np.testing.assert_allclose(load("c.nc").centroid, clusters.centroid)
    run("graph soil.csv --var zinc --max-lag 300 -o g.nc --plot g.png")
    graph = load("g.nc")
    lags = np.hypot(*(soil[axis].values[:, None] - soil[axis].values for axis in "xy"))
    assert graph.sizes["edge"] == ((lags > 0) & (lags <= 300)).sum() / 2
    ends = graph.value.values[[graph["tail"], graph["head"]]]
    np.testing.assert_allclose(graph.squared_difference, np.diff(ends, axis=0)[0] ** 2)


def test_the_demo(soil):
    shown = run("demo").stdout
    assert str(Path("xvario-demo/pm10.zarr").resolve()) in shown and "Synthetic" in shown
    assert (
        load("xvario-demo/pm10.zarr").pm10.notnull().all() and Path("xvario-demo/pm10.png").exists()
    )


@pytest.mark.parametrize(
    "line", ["validate soil.csv --var zinc", "krige soil.csv --var zinc --transform log --shape 9"]
)
def test_chunks_change_no_table(soil, line):
    whole, chunked = run(f"{line} -o a.csv"), run(f"{line} --chunks 50 -o b.csv")
    assert whole.stdout == chunked.stdout == run(f"{line} --chunks 50").stdout
    xr.testing.assert_allclose(xv.open_table("a.csv"), xv.open_table("b.csv"), rtol=1e-5)


def test_a_list_may_be_given_by_repeating_its_option(soil):
    run("estimate soil.csv --var zinc --direction 0 --direction 45,90 -o v.nc")
    assert list(load("v.nc").azimuth) == [0, 45, 90]


def test_windows_zones_weights_and_backgrounds_from_files(soil):
    shapely, geopandas = map(pytest.importorskip, ("shapely", "geopandas"))
    banks = geopandas.GeoDataFrame(
        {"name": ["a", "b"]}, geometry=[shapely.box(x, -1, x + 1500, 5000) for x in (0, 1500)]
    )
    with pytest.warns(UserWarning, match="crs"):
        banks.to_file("banks.gpkg")
    forecast = xr.DataArray([[600.0, 400], [450, 300]], {"y": [0, 4000], "x": [0, 3000]}, name="f")
    forecast.to_netcdf("forecast.nc")
    expected = soil.vario.estimate(
        "zinc", zones=banks, mean=forecast, weights="decluster", window=1600
    )
    run(
        "estimate soil.csv --var zinc --zones banks.gpkg --mean forecast.nc "
        "--pair-weights decluster --window 1600 -o v.nc --plot v.png"
    )
    xr.testing.assert_allclose(load("v.nc"), expected)
    run("fit v.nc --model exponential -o m.json --plot m.png")
    assert xv.model_from_json(Path("m.json").read_text()) == load("v.nc").vario.fit("exponential")
    Path("zones.toml").write_text(
        'format = 1\n[data]\npath = "soil.csv"\nvar = "zinc"\n'
        'zones = { path = "banks.gpkg", var = "name", separate = true }\n'
        "[likelihood]\n[target]\nresolution = 500\n[krige]\n[weights]\nneighbors = 4\n"
    )
    run("run zones.toml")
    zones = xv.Zones(banks.set_index("name"), separate=True)
    model = soil.vario.fit_likelihood("zinc", zones=zones)
    assert model.sizes == {"name": 2} and load("zones-results/weights.zarr").sizes["neighbor"] == 4
    kriged = soil.vario.krige("zinc", model=model, target=xv.grid(soil, 500), zones=zones)
    np.testing.assert_allclose(load("zones-results/kriged.zarr").zinc, kriged.zinc)


def test_depth(soil, rng):
    names = ("lon", "lat", "depth")
    cube = xv.random_field(
        xv.Exponential(scale=60, anisotropy=xv.Anisotropy(vertical_ratio=0.3)),
        {name: np.arange(8.0) * step for name, step in zip(names, (0.5, 0.5, 10), strict=True)},
        coords=names,
        seed=0,
    ).rename("t")
    cube.to_netcdf("cube.nc")
    run("fit cube.nc --coords lon,lat,depth --vertical-lags 0,5,15,25 -o m.json --plot m.png")
    run(
        "krige cube.nc --coords lon,lat,depth --model m.json --resolution 0.5 "
        "--levels 10,15 -o k.nc --plot k.png"
    )
    assert load("k.nc").depth.values.tolist() == [10, 15]
    np.testing.assert_allclose(
        load("k.nc").t.sel(depth=10), cube.sel(depth=10).transpose("lat", "lon"), atol=1e-9
    )


def test_catchments_and_rain(soil):
    shapely, geopandas = map(pytest.importorskip, ("shapely", "geopandas"))
    boxes = [shapely.box(x, y, x + 900, y + 1200) for x in (0, 700, 2000) for y in (0, 1000, 2500)]
    basins = geopandas.GeoDataFrame(
        {"flow": [1.0, 2, 4, 2, 3, 5, 2, 5, 7]}, geometry=boxes, crs=28992
    )
    basins.to_file("basins.gpkg")
    run("krige basins.gpkg --var flow --target basins.gpkg -o flow.nc --plot flow.png")
    np.testing.assert_allclose(load("flow.nc").flow, basins.flow, atol=1e-6)
    run(
        "krige soil.csv --var zinc --target basins.gpkg --resolution 200 --limits 300,none "
        "--moments --exceedance 500 -o masked.nc"
    )
    model = soil.vario.estimate("zinc").vario.fit()
    expected = soil.vario.krige(
        "zinc",
        model=model,
        target=xv.grid(basins, 200),
        limits=(300, None),
        moments=True,
        exceedance=500,
    )
    xr.testing.assert_allclose(load("masked.nc").zinc_exceedance, expected.zinc_exceedance)
    Path("rain.toml").write_text(
        'format = 1\n[data]\npath = "soil.csv"\nvar = "zinc"\ntransform = { limit = 400 }\n'
        '[target]\npath = "basins.gpkg"\n[krige]\nmoments = true\n[simulate]\nmembers = 2\n'
    )
    run("run rain.toml")
    assert load("rain-results/kriged.zarr").vario.to_geodataframe().zinc.min() > 400
    assert load("rain-results/simulated.zarr").zinc.shape == (2, 9)


def test_interpolate(soil):
    run(
        "interpolate soil.csv --var zinc --resolution 300 --save-choice c.json -o i.nc --plot i.png"
    )
    expected = soil.vario.interpolate("zinc", target=xv.grid(soil, 300))
    xr.testing.assert_allclose(load("i.nc"), expected)
    Path("i.toml").write_text(
        'format = 1\n[data]\npath = "soil.csv"\nvar = "zinc"\n[target]\nresolution = 300\n'
        '[interpolate]\nchoice = { path = "c.json" }\n'
    )
    run("run i.toml")
    np.testing.assert_allclose(load("i-results/interpolated.zarr").zinc, expected.zinc)
