"""Every argument of a verb arrives at it, from a command, a job file and the service.

The arguments are read from the signatures, so a new one is tested without a change here.
"""

import functools
import inspect
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

import xvario as xv
from xvario.cli.main import analysis_command, main
from xvario.jobs.commands import Command, commands
from xvario.jobs.verbs import VERBS, Gives, Verb
from xvario.service.catalogue import process_for, processes
from xvario.service.confinement import Confinement
from xvario.service.orders import Order
from xvario.service.settings import Settings

pytest.importorskip("jsonschema")

MODEL = xv.Spherical(range=700, psill=3, nugget=1)
CHOICE = xv.Choice(MODEL, {}, xr.Dataset({"chosen": ("candidate", [True])}, {"candidate": ["a"]}))
SOIL = xv.datasets.soil_samples(12)
VARIOGRAM = xr.Dataset({"semivariance": ("lag", [1.0])})

ARGUMENTS = [
    (verb.name, argument)
    for verb in VERBS.values()
    for argument in list(inspect.signature(verb.function).parameters)[1:]
]
COMMAND_OF = {"likelihood": "fit", "dispersion": "cluster"}


class Arrived(BaseException):
    """Ends a run at the verb under test, with the arguments that it got."""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("arguments")
    SOIL.to_netcdf(folder / "soil.nc")
    SOIL.isel(sample=slice(3)).to_netcdf(folder / "three.nc")
    (folder / "model.json").write_text(MODEL.to_json())
    (folder / "choice.json").write_text(CHOICE.to_json())
    return folder


@pytest.fixture
def stop_at(folder, monkeypatch):
    """Replace every verb by one of the same signature, which computes nothing."""
    monkeypatch.chdir(folder)

    def stand_in(verb, stops):
        @functools.wraps(verb.function)
        def function(data, **arguments):
            inspect.signature(verb.function).bind(data, **arguments)
            if stops:
                raise Arrived(arguments)
            return MODEL if verb.gives is Gives.MODEL else VARIOGRAM

        return replace(verb, function=function)

    def install(name):
        for verb in list(VERBS.values()):
            monkeypatch.setitem(VERBS, verb.name, stand_in(verb, verb.name == name))

    return install


def arrived(run):
    with pytest.raises(Arrived) as stopped:
        run()
    return stopped.value.args[0]


def by_command(name, inputs, group=main):
    words = [name, "soil.nc", "-q"]
    for option, value in inputs.items():
        flag = option.replace("_", "-")
        if isinstance(value, bool):
            words.append(f"--{flag}" if value else f"--no-{flag}")
        else:
            words += [f"--{flag}", json.dumps(value) if isinstance(value, dict) else str(value)]
    result = CliRunner().invoke(group, words, catch_exceptions=False)
    assert result.exit_code == 0, result.output


def by_process(process, inputs, verb):
    inputs = {"variable" if name == "var" else name: value for name, value in inputs.items()}
    confinement = Confinement(Settings(data=Path.cwd(), jobs=Path.cwd()))
    order = Order.of(process, {"data": "soil.nc", **inputs}, confinement)
    analysis = order.analysis(confinement, Path.cwd())
    analysis.model() if VERBS[verb].gives is Gives.MODEL else analysis.result(verb)


def by_job_file(job, tmp_path):
    Path("job.json").write_text(json.dumps(job))
    words = ["run", "job.json", "-o", str(tmp_path), "-q"]
    result = CliRunner().invoke(main, words, catch_exceptions=False)
    assert result.exit_code == 0, result.output


def job_with(verb, argument, value):
    job = {"format": 1, "data": {"path": "soil.nc"}, verb: {}, "output": {"plots": False}}
    value = {"path": value} if str(value).endswith((".json", ".nc")) else value
    if argument == "var":
        job["data"]["var"] = value
    elif argument == "target" or (argument == "model" and VERBS[verb].needs("model")):
        job[argument] = value
    else:
        job[verb][argument] = value.split(",") if argument == "coords" else value
    return job


def example(verb, argument, option):
    """Give a value that is not the default: as it is written, and as it must arrive."""
    special = {
        "model": ("model.json", MODEL),
        "choice": ("choice.json", CHOICE),
        "target": ("three.nc", SOIL.x.values[:3].tolist()),
        "coords": ("x,y", ["x", "y"]),
        "limits": ("0,9", [0, 9]),
        "fixed": ({"nugget": 0.5}, {"nugget": 0.5}),
        "bounds": ({"range": [1, "none"]}, {"range": [1, None]}),
    }
    if argument in special:
        return special[argument]
    if option.choices:
        value = next(c for c in option.choices if c != verb.parameters[argument].default)
    elif option.kind == "boolean":
        value = not verb.parameters[argument].default
    else:
        value = {"integer": 7, "number": 0.25}.get(option.kind, "marker")
    return value, value


@pytest.mark.parametrize("way", ["command", "job file", "service"])
@pytest.mark.parametrize(("name", "argument"), ARGUMENTS)
def test_every_argument_arrives(stop_at, tmp_path, name, argument, way):
    command = commands()[COMMAND_OF.get(name, name)]
    option = "pair_weights" if (name, argument) == ("estimate", "weights") else argument
    written, expected = example(VERBS[name], argument, command.options[option])
    inputs = {option: written} | ({"likelihood": True} if name == "likelihood" else {})
    job = job_with(name, argument, expected if argument == "limits" else written)
    stop_at(name)
    if way == "command":
        got = arrived(lambda: by_command(command.name, inputs))
    elif way == "job file":
        got = arrived(lambda: by_job_file(job, tmp_path))
    elif command.name in processes():
        got = arrived(lambda: by_process(processes()[command.name], inputs, name))
    else:
        got = arrived(lambda: by_process(processes()["job"], {"job": job}, name))
    value = got[argument].x.values.tolist() if argument == "target" else got[argument]
    assert value == expected


@pytest.mark.parametrize("way", ["command", "service"])
@pytest.mark.parametrize(
    ("stage", "inputs", "expected"),
    [
        ("likelihood", {"likelihood": True, "mean": "lead"}, {"mean": "lead"}),
        ("likelihood", {"support": "cell", "likelihood_neighbors": 9}, {"neighbors": 9}),
        ("likelihood", {"likelihood": True, "likelihood_neighbors": "none"}, {"neighbors": None}),
        ("estimate", {"mean": "lead"}, {"mean": "lead"}),
        ("fit", {"bounds": "range=5,none"}, {"bounds": {"range": [5, None]}}),
        ("krige", {"neighbors": "all"}, {"neighbors": "all"}),
        ("krige", {"neighbors": 8, "radius": 90}, {"neighbors": xv.Neighborhood(8, 90)}),
        (
            "krige",
            {"neighbors": {"scales": 2, "count": 8}},
            {"neighbors": xv.Neighborhood(8, scales=2)},
        ),
        ("krige", {"transform": {"type": "log", "shift": 1}}, {"transform": xv.Log(shift=1)}),
        (
            "estimate",
            {"direction": {"azimuth": 9, "tolerance": 5}},
            {"direction": xv.Direction(9, 5)},
        ),
        (
            "estimate",
            {"zones": {"by": "rock"}, "separate_zones": True},
            {"zones": xv.Zones("rock", separate=True)},
        ),
    ],
)
def test_the_options_of_krige_reach_each_stage(stop_at, way, stage, inputs, expected):
    stop_at(stage)
    if way == "command":
        got = arrived(lambda: by_command("krige", inputs))
    else:
        got = arrived(lambda: by_process(processes()["krige"], inputs, "krige"))
    assert repr({name: got[name] for name in expected}).replace(".0", "") == repr(expected).replace(
        ".0", ""
    )


def smooth(data, var=None, *, passes: int = 1, barrier=None, coords=None):
    """Smooth the data.

    Parameters
    ----------
    passes
        How often
        to do it.
    """
    raise Arrived({"passes": passes, "barrier": barrier})


def test_one_entry_makes_a_command_a_section_and_a_process(folder, tmp_path, monkeypatch):
    monkeypatch.chdir(folder)
    verb = Verb(name="smooth", function=smooth, gives=Gives.MAP, stem="smooth", purpose="Smooth.")
    monkeypatch.setitem(VERBS, "smooth", verb)
    xr.DataArray([[True, False]], {"y": [0], "x": [0, 1]}, name="land").to_netcdf("land.nc")
    group = type(main)(commands=[analysis_command(Command(verb))])
    inputs = {"passes": 3, "barrier": "land.nc"}
    job = job_with("smooth", "barrier", "land.nc")
    job["smooth"]["passes"] = 3
    for run in (
        lambda: by_command("smooth", inputs, group),
        lambda: by_job_file(job, tmp_path),
        lambda: by_process(process_for(Command(verb)), inputs, "smooth"),
    ):
        got = arrived(run)
        assert got["passes"] == 3
        np.testing.assert_array_equal(got["barrier"], [[True, False]])
    described = process_for(Command(verb)).inputs["passes"]
    assert (described.option.help, described.schema) == ("How often to do it.", {"type": "integer"})
