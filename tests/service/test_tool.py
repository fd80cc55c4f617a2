import json

import pytest
import xarray as xr
from click.testing import CliRunner

import xvario as xv
from xvario.cli.main import main

yaml = pytest.importorskip("yaml")
pytest.importorskip("jsonschema")

INPUT = {
    "krige": {
        "parameters": {"variable": "zinc", "model": "spherical", "neighbors": 9, "shape": "4,5"},
        "data": {"data": "/in/soil.csv"},
    },
    "graph": {"parameters": {"variable": "zinc"}, "data": {"data": "soil.csv"}},
    "job": {"parameters": {}, "data": {"job": "/in/job.toml"}},
    "fit": {"parameters": {}, "data": {"data": "../in/../soil.csv"}},
}


@pytest.fixture
def tool(tmp_path):
    (tmp_path / "in").mkdir()
    for folder in (tmp_path, tmp_path / "in"):
        xv.write(xv.datasets.soil_samples(60), folder / "soil.csv")
    (tmp_path / "in/input.json").write_text(json.dumps(INPUT))
    (tmp_path / "in/job.toml").write_text('format = 1\n[data]\npath = "soil.csv"\nvar = "lead"')
    folders = [f"--{name}={tmp_path / name}" for name in ("src", "in", "out")]
    return lambda name, *more: CliRunner().invoke(
        main, ["tool", *folders, *more], env={"TOOL_RUN": name}
    )


def test_the_specifications_own_reader_accepts_the_description(tool, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # where json2args puts its logs, as it is imported
    json2args = pytest.importorskip("json2args")
    assert tool(None, "--describe").exit_code == 0
    files = {"CONF_FILE": tmp_path / "src/tool.yml", "PARAM_FILE": tmp_path / "in/input.json"}
    monkeypatch.setenv("TOOL_RUN", "krige")
    expected = INPUT["krige"]["parameters"] | {"seed": 0, "variance": True}
    assert json2args.get_parameter(**files) == expected
    assert json2args.get_parameter(typed=True, **files).neighbors == 9
    assert pytest.importorskip("json2args.data").get_data_paths(**files) == INPUT["krige"]["data"]
    for described in yaml.safe_load(files["CONF_FILE"].read_text())["tools"].values():
        assert described["title"] and described["description"] and described["data"]
        kinds = {each["type"] for each in described["parameters"].values()}
        assert kinds <= {"string", "integer", "float", "boolean", "enum"}


def test_the_entry_point_runs_the_chosen_tool(tool, tmp_path):
    for name in ("krige", "graph", "job"):
        assert (ran := tool(name)).exit_code == 0, ran.output
    soil = xv.open_table(tmp_path / "soil.csv")
    model, target = soil.vario.estimate("zinc").vario.fit("spherical"), xv.grid(soil, shape=(4, 5))
    expected = soil.vario.krige("zinc", model=model, target=target, neighbors=9)
    xr.testing.assert_allclose(xr.load_dataset(tmp_path / "out/kriged.nc"), expected)
    assert {"kriged.png", "graph.png", "record.json"} <= {p.name for p in tmp_path.glob("out/*")}
    assert "data folder" in tool("fit").stderr and "TOOL_RUN" in tool(None).stderr
