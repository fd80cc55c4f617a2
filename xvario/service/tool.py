"""The processes as tools of a container: described in ``tool.yml``, and run from ``input.json``."""

import json
import os
from pathlib import Path

from xvario.cli.running import JobRun
from xvario.files.location import Location
from xvario.runtime.errors import choose, listing, require
from xvario.runtime.types import Attrs
from xvario.service.catalogue import FILES, Input, Process, processes
from xvario.service.confinement import Confinement
from xvario.service.settings import Settings
from xvario.service.translation import job_for
from xvario.version import __version__

_TYPES = {"boolean": "boolean", "integer": "integer", "number": "float"}
_DATA = (*FILES, "job")


def describe(folder: Path) -> str:
    tools = {name: _tool(process) for name, process in processes().items()}
    folder.mkdir(parents=True, exist_ok=True)
    text = require("yaml", "service").safe_dump({"tools": tools}, sort_keys=False, width=100)
    Location.of(folder / "tool.yml").write_text(text.rstrip())
    return f"Wrote {folder / 'tool.yml'}"


def _tool(process: Process) -> Attrs:
    inputs = process.inputs
    return {
        "title": process.name.capitalize(),
        "description": process.title,
        "version": __version__,
        "parameters": {
            name: _parameter(each) for name, each in inputs.items() if name not in _DATA
        },
        "data": {
            name: {
                "description": "The file of observations." if name == "data" else each.description
            }
            for name, each in inputs.items()
            if name in _DATA
        },
    }


def _parameter(own: Input) -> Attrs:
    """One that takes numbers and words alike is a string, with commas between several."""
    found: Attrs = {"type": _TYPES.get(own.kind, "string"), "description": own.description}
    found |= {"type": "enum", "values": list(own.choices)} if own.choices else {}
    found |= {"array": True} if own.kind == "strings" else {}
    found |= {} if own.minimum is None else {"min": own.minimum}
    return found | ({"optional": True} if own.default is None else {"default": own.default})


def run(inputs: Path, out: Path) -> str:
    name, given = _request(inputs)
    confinement = Confinement(Settings(data=inputs.resolve(), jobs=inputs.resolve()))
    job = job_for(name, processes()[name].read(given), confinement)
    job["output"].pop("directory", None)
    confinement.check(job)
    out.mkdir(parents=True, exist_ok=True)
    confinement.localise(job, out)
    job["output"] = {"format": "nc", **job["output"], "directory": str(out.resolve())}
    return f"The results and their record are in {JobRun(job, overwrite=True).run()}"


def _request(folder: Path) -> tuple[str, Attrs]:
    """The tool's name, and its parameters and data together."""
    paths = [each for name in ("input.json", "inputs.json") if (each := folder / name).is_file()]
    if not paths:
        raise FileNotFoundError(f"There is no input.json in {folder}.")
    try:
        document = json.loads(paths[0].read_bytes())
        sections = {
            name: {**(each.get("parameters") or {}), **(each.get("data") or {})}
            for name, each in document.items()
        }
    except (ValueError, AttributeError, TypeError) as error:
        form = '{"krige": {"parameters": {}, "data": {}}}'
        raise ValueError(f"{paths[0].name} must be like {form} ({error}).") from error
    name = os.environ.get("TOOL_RUN") or (next(iter(sections)) if len(sections) == 1 else None)
    if name not in sections:
        raise ValueError(f"Set TOOL_RUN to a tool of {paths[0].name}: {listing(sections)}.")
    # The specification's paths begin with /in, wherever that folder is now.
    given = {
        key: value.removeprefix("/in/") if isinstance(value, str) else value
        for key, value in sections[name].items()
    }
    return choose("TOOL_RUN", name, processes()), given
