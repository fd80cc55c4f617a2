"""The processes as tools of a container: described in ``tool.yml``, and run from ``input.json``."""

import json
import os
from collections.abc import Callable
from pathlib import Path

from xvario.files.location import Location
from xvario.jobs.folder import FolderRun
from xvario.jobs.options import Option
from xvario.runtime.errors import choose, listing, require
from xvario.runtime.types import Attrs
from xvario.service.catalogue import Process, processes
from xvario.service.confinement import Confinement
from xvario.service.orders import Order
from xvario.service.settings import Settings
from xvario.version import __version__

# The specification's types for the kinds of options. Any other is a string, with commas in a list.
_TYPES = {"boolean": "boolean", "integer": "integer", "number": "float"}


def write_description(folder: Path) -> Path:
    """Write ``tool.yml`` into the folder, and return its path."""
    tools = {name: _tool(process) for name, process in processes().items()}
    text = require("yaml", "service").safe_dump({"tools": tools}, sort_keys=False, width=100)
    folder.mkdir(parents=True, exist_ok=True)
    Location.of(folder / "tool.yml").write_text(text.rstrip())
    return folder / "tool.yml"


def _tool(process: Process) -> Attrs:
    """Describe a process. The specification lists files as data, apart from the parameters."""
    parameters = {}
    files = {}
    for name, described in process.inputs.items():
        option = described.option
        if option.kind != "file":
            parameters[name] = _parameter(option)
        elif name == "data":
            files[name] = {"description": "The file of observations."}
        else:
            files[name] = {"description": option.help}
    return {
        "title": process.name.capitalize(),
        "description": process.title,
        "version": __version__,
        "parameters": parameters,
        "data": files,
    }


def _parameter(option: Option) -> Attrs:
    parameter: Attrs = {"type": _TYPES.get(option.kind, "string"), "description": option.help}
    if option.choices:
        parameter |= {"type": "enum", "values": list(option.choices)}
    if option.kind == "pairs":
        parameter["array"] = True
    if option.minimum is not None:
        parameter["min"] = option.minimum
    if option.default is None:
        parameter["optional"] = True
    else:
        parameter["default"] = option.default
    return parameter


def run_tool(inputs: Path, out: Path, say: Callable[[str], None]) -> Location:
    """Run the tool that the folder `inputs` asks for, into the folder `out`, and return that."""
    name, given = _read_request(inputs)
    confinement = Confinement(Settings(data=inputs.resolve(), jobs=inputs.resolve()))
    order = Order.of(processes()[name], given, confinement)
    order.job["output"].pop("directory", None)
    confinement.check_job(order.job)
    out.mkdir(parents=True, exist_ok=True)
    analysis = order.analysis(confinement, out)
    output = {"format": "nc", **analysis.job["output"], "directory": str(out.resolve())}
    analysis.job["output"] = output
    return FolderRun(analysis, overwrite=True, say=say).run()


def _read_request(folder: Path) -> tuple[str, Attrs]:
    """Read the name of the tool to run, and its parameters and data together."""
    candidates = (folder / "input.json", folder / "inputs.json")
    path = next((path for path in candidates if path.is_file()), None)
    if path is None:
        raise FileNotFoundError(f"There is no input.json in {folder}.")
    try:
        requests = {
            name: {**(request.get("parameters") or {}), **(request.get("data") or {})}
            for name, request in json.loads(path.read_bytes()).items()
        }
    except (ValueError, AttributeError, TypeError, RecursionError) as error:
        form = '{"krige": {"parameters": {}, "data": {}}}'
        raise ValueError(f"{path.name} must be like {form} ({error}).") from error
    name = os.environ.get("TOOL_RUN")
    if not name and len(requests) == 1:
        (name,) = requests
    if name not in requests:
        raise ValueError(f"Set TOOL_RUN to a tool of {path.name}: {listing(requests)}.")
    # The specification's paths begin with /in, wherever that folder is now.
    given = {
        key: value.removeprefix("/in/") if isinstance(value, str) else value
        for key, value in requests[name].items()
    }
    return choose("TOOL_RUN", name, processes()), given
