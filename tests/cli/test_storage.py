"""Commands and jobs with URLs, daily appends and the files of a GIS."""

import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xvario as xv
from tests.cli.test_commands import load, run

geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
pytest.importorskip("rioxarray")
pytestmark = pytest.mark.filterwarnings("ignore::xvario.XvarioWarning")

NETWORK = xv.datasets.sensor_network(30, 8)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("verb", ["krige --pool time --model exponential", "interpolate"])
def test_a_daily_command_between_two_urls(s3, verb):
    keys = " ".join(f"--storage-option {name}={value}" for name, value in s3.options.items())
    for days in (5, 8):
        xv.write(NETWORK.isel(time=slice(days)), f"{s3.url}/in.nc", s3.options, overwrite=True)
        shown = run(f"{verb} {s3.url}/in.nc --shape 4 {keys} -o {s3.url}/out.zarr --append")
        assert s3.options["secret"] not in shown.output
    stored, target = (
        xr.open_zarr(f"{s3.url}/out.zarr", storage_options=s3.options),
        xv.grid(NETWORK, shape=4),
    )
    if "choice" in stored.attrs:
        expected = NETWORK.vario.interpolate(
            target=target, choice=xv.Choice.from_json(stored.choice)
        )
    else:
        model = NETWORK.isel(time=slice(5)).vario.estimate(pool="time").vario.fit("exponential")
        expected = NETWORK.vario.krige(model=model, target=target)
    xr.testing.assert_allclose(stored.compute(), expected)
    assert (
        "another grid"
        in run(f"{verb} {s3.url}/in.nc --shape 5 {keys} -o {s3.url}/out.zarr --append", 1).stderr
    )


def test_a_daily_job_between_two_urls_keeps_its_model_and_records_no_key(s3, cluster_address):
    job = {
        "format": 1,
        "data": {"path": f"{s3.url}/in.zarr", "storage_options": s3.options},
        "estimate": {"pool": "time"},
        "target": {"shape": 4},
        "krige": {"dtype": "float32"},
        "output": {"directory": f"{s3.url}/out", "storage_options": s3.options, "append": "time"},
    }
    Path("job.json").write_text(json.dumps(job))
    for days in (5, 8):
        xv.write(NETWORK.isel(time=slice(days)), f"{s3.url}/in.zarr", s3.options, overwrite=True)
        run(f"run job.json --scheduler {cluster_address}")
    model = NETWORK.isel(time=slice(5)).vario.estimate(pool="time").vario.fit()
    expected = NETWORK.vario.krige(model=model, target=xv.grid(NETWORK, shape=4), dtype="float32")
    stored = xr.open_zarr(f"{s3.url}/out/kriged.zarr", storage_options=s3.options)
    xr.testing.assert_allclose(stored.compute(), expected)
    files = s3.files.cat(s3.files.find(f"{s3.url}/out"))
    assert not any(
        s3.options[k].encode() in each for each in files.values() for k in ("key", "secret")
    )
    record = json.loads(s3.files.cat(f"{s3.url}/out/record.json"))
    assert record["job"]["data"]["storage_options"] == {"endpoint_url": s3.server.url}
    Path("job.json").write_text(json.dumps(job | {"fit": {"model": "gaussian"}}))
    assert "[fit] differs" in run("run job.json", 1).stderr
    assert s3.files.cat(s3.files.find(f"{s3.url}/out")) == files


def landscape():
    """Samples of a value that rises with a height, which is linear and so is sampled exactly."""
    rng = np.random.default_rng(3)
    x, y = rng.uniform(0, 1000, (2, 50)) + np.array([[155e3], [463e3]])
    height = lambda x, y: (x - 155e3) / 10 + (y - 463e3) / 25  # noqa: E731
    points = geopandas.points_from_xy(x, y)
    samples = geopandas.GeoDataFrame(
        {"v": height(x, y) + rng.normal(size=50)}, geometry=points, crs=28992
    )
    cells = xv.grid(samples, 20)
    xv.write(cells.drop_vars("mask").assign(height=height(cells.x, cells.y)), "dem.tif")
    Path("m.json").write_text(xv.Exponential(range=200).to_json())
    return samples, height


def save(frame, name):
    frame.to_parquet(name) if name.endswith("parquet") else frame.to_file(name)


@pytest.mark.parametrize("suffix", ["gpkg", "parquet", "shp", "geojson"])
def test_each_format_as_data_target_covariate_and_mask(suffix):
    samples, height = landscape()
    boxes = [shapely.box(154e3, 462e3, 155.5e3, 465e3), shapely.box(155.5e3, 462e3, 157e3, 465e3)]
    halves = geopandas.GeoDataFrame({"soil": ["sand", "clay"]}, geometry=boxes, crs=28992)
    save(samples, f"samples.{suffix}"), save(halves, f"halves.{suffix}")
    save(halves[:1].to_crs(4326), f"west.{suffix}")
    start = f"krige samples.{suffix} --model m.json"
    run(f"{start} --drift dem.tif,halves.{suffix} --mask west.{suffix} --resolution 90 -o a.nc")
    target = xv.grid(samples, 90)
    target = target.assign(
        height=height(target.x, target.y), mask=target.mask & (target.x < 155.5e3)
    )
    target["soil"] = xr.where(target.x < 155.5e3, "sand", "clay").broadcast_like(target.mask)
    x, y = samples.geometry.x, samples.geometry.y
    data = samples.assign(height=height(x, y), soil=np.where(x < 155.5e3, "sand", "clay"))
    expected = xv.krige(
        data, "v", model=xv.Exponential(range=200), target=target, drift=["height", "soil"]
    )
    np.testing.assert_allclose(load("a.nc").v[:-1], expected.v[:-1], rtol=1e-9)
    run(f"{start} --target halves.{suffix} -o b.gpkg")
    means = xv.krige(samples, model=xv.Exponential(range=200), target=halves)
    np.testing.assert_allclose(geopandas.read_file("b.gpkg").v, means.v, rtol=1e-9)


def test_a_geotiff_as_data_target_covariate_and_mask():
    samples, _ = landscape()
    save(samples, "samples.gpkg")
    run("estimate dem.tif -o v.parquet")
    shown = run("interpolate samples.gpkg --covariates dem.tif --resolution 100")
    assert "height" in shown.stderr
    run("krige samples.gpkg --model m.json --target dem.tif --drift height -o a.tif")
    a = xr.open_dataarray("a.tif", engine="rasterio")
    xv.write((a[0] > 70).astype("u1").drop_vars("band").drop_attrs(deep=False), "high.tif")
    Path("job.toml").write_text(
        'format = 1\n[data]\npath = "samples.gpkg"\nvar = "v"\ndrift = "h"\n'
        'covariates = { h = "dem.tif" }\n[model]\npath = "m.json"\n[krige]\n'
        '[target]\npath = "dem.tif"\nmask = "high.tif"\n[output]\nformat = "tif"\n'
    )
    run("run job.toml")
    b = xr.open_dataarray("job-results/kriged.tif", engine="rasterio")
    assert 0.2 < b[0].isnull().mean() < 0.8
    np.testing.assert_allclose(b[0], a[0].where(a[0] > 70), rtol=1e-9)


def test_a_covariate_file_is_used_whatever_its_variable_is_called():
    samples, _ = landscape()
    save(samples, "plain.gpkg"), save(samples.assign(height=-samples.v), "named.gpkg")
    dem = xr.open_dataarray("dem.tif", engine="rasterio")[0].drop_vars("band").drop_encoding()
    for name, variable in (("a", "v"), ("b", "v"), ("c", "other")):
        (dem if name == "a" else np.sin(dem)).rename(variable).to_netcdf(f"{name}.nc")

    def kriged(data, drift):
        rest = "--var v --model m.json --resolution 300 -o out.nc --overwrite"
        run(f"krige {data}.gpkg --drift {drift} {rest}")
        return load("out.nc").v

    np.testing.assert_allclose(kriged("named", "dem.tif"), kriged("plain", "dem.tif"))
    np.testing.assert_allclose(kriged("plain", "a.nc,b.nc"), kriged("plain", "dem.tif,c.nc"))


def test_a_target_keeps_its_identifiers():
    samples, _ = landscape()
    samples["tags"] = [["a", "b"]] * len(samples)
    Path("samples.geojson").write_text(samples.to_json())
    columns = {"name": ["Aa", "Ee"], "code": [11, 12], "v": [0, 0]}
    shapes = samples.geometry[:2].buffer(50)
    save(geopandas.GeoDataFrame(columns, geometry=shapes).set_axis([7, 9]), "basins.gpkg")
    Path("basins.geojson").write_text(geopandas.read_file("basins.gpkg").set_axis([7, 9]).to_json())
    for suffix in ("gpkg", "geojson"):
        run(f"krige samples.geojson --model m.json --target basins.{suffix} -o {suffix}.gpkg")
        found = geopandas.read_file(f"{suffix}.gpkg")
        assert [*found.name, *found.code] == ["Aa", "Ee", 11, 12] and found.v.all()
    assert [*found.id] == ["7", "9"]


def test_tables_of_one_day_each_are_appended():
    network = xv.datasets.sensor_network(40, 2)
    Path("m.json").write_text((model := xv.Exponential(range=300)).to_json())
    for day in range(2):
        network.isel(time=[day]).to_dataframe().to_csv("day.csv")
        run("krige day.csv --var pm10 --model m.json --shape 4,4 --append -o daily.zarr")
    found = xr.open_zarr("daily.zarr")
    expected = network.vario.krige(model=model, target={"lat": found.lat, "lon": found.lon})
    np.testing.assert_allclose(found.pm10, expected.pm10, rtol=1e-9)
