"""What is given is used, or else the user is told."""

import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xvario as xv
from tests.cli.test_commands import load, run

pytestmark = pytest.mark.filterwarnings("ignore::xvario.XvarioWarning")


@pytest.fixture
def soil(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    soil = xv.datasets.soil_samples(40)
    soil.to_netcdf("soil.nc")
    Path("m.json").write_text(xv.Exponential(range=900).to_json())
    return soil


def test_a_background_is_taken_off_before_a_fit_by_likelihood(soil):
    axes = {"y": [-1.0, 5000], "x": [-1.0, 1000, 5000]}
    background = xr.DataArray([[0.0, 4000, 0]] * 2, axes, name="zinc")
    background.to_netcdf("background.nc")
    run("krige soil.nc --var zinc --likelihood --mean background.nc --shape 3 -o k.nc")
    model = soil.vario.fit_likelihood("zinc", mean=background)
    assert xv.model_from_json(load("k.nc").attrs["model"]) == model
    assert model.sill != pytest.approx(soil.vario.fit_likelihood("zinc").sill, rel=0.2)


@pytest.mark.parametrize(
    ("line", "warning"),
    [
        ("krige soil.nc --shape 3 --model m.json --bins 5", "--bins has no effect"),
        ("krige soil.nc --shape 3 --model m.json --likelihood", "read from a file"),
        ("fit soil.nc --likelihood --max-lag 500", "--max-lag has no effect"),
        ("fit soil.nc --method ml", "not by likelihood"),
        ("krige soil.nc --shape 3 --likelihood --metric euclidean", "no effect on fit_likelihood"),
        ("estimate soil.nc --missing -9999", "--missing has no effect"),
    ],
)
def test_an_option_without_effect_is_warned_of(soil, line, warning):
    assert warning in run(f"{line} --var zinc").stderr


def test_options_that_are_used_are_not_warned_of(soil):
    shown = run("krige soil.nc --var zinc --model m.json --seed 0 --transform log --shape 3")
    assert "no effect" not in shown.stderr


def write_job(**sections):
    job = {"format": 1, "data": {"path": "soil.nc", "var": "zinc"}, "output": {"plots": False}}
    Path("job.json").write_text(json.dumps(job | sections))


def test_a_section_without_effect_is_warned_of(soil):
    write_job(estimate={}, target={"shape": 3}, model={"path": "m.json"})
    shown = run("run job.json").stderr
    assert "[target] has no effect" in shown and "[model] has no effect" in shown


def test_a_misspelt_key_beside_a_path_is_refused(soil):
    write_job(estimate={"mean": {"path": "soil.nc", "variable": "lead"}})
    assert "'variable'" in run("run job.json", code=1).stderr


def test_a_job_fits_a_stored_variogram_as_the_command_does(soil):
    empirical = soil.vario.estimate("zinc")
    empirical.to_netcdf("v.nc")
    write_job(data={"path": "v.nc"}, fit={"model": "spherical"})
    run("run job.json")
    fitted = xv.model_from_json(Path("job-results/model.json").read_text())
    np.testing.assert_allclose(fitted.sill, empirical.vario.fit("spherical").sill)
