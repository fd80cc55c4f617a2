"""The processes and their inputs, which are the commands and their options."""

import functools
import math
from dataclasses import dataclass
from typing import cast

import click

from xvario.cli import options
from xvario.cli.jobs import MAP_FORMATS
from xvario.cli.main import main
from xvario.runtime.errors import listing, require
from xvario.runtime.types import Attrs, Foreign
from xvario.service.settings import RefusalError

COMMANDS = ("estimate", "fit", "krige", "interpolate", "simulate", "validate", "cluster", "graph")
MAPS = ("krige", "interpolate", "simulate")
FILES = ("data", "target", "mask", "choice")

_RENAMED = {"file": "data", "var": "variable"}
_OF_THE_OPERATOR = (
    "output", "plot", "overwrite", "scheduler", "quiet", "resume", "append", "storage_options",
    "chunks", "save_choice",
)  # fmt: skip
_TAKE_OBJECTS = (*FILES, "model", "zones", "job")
_DATA = "The observations: a GeoJSON FeatureCollection, or the name of a file in the data folder."
_FORMAT = "Store the map in this format, and link to it. By default a small one comes as GeoJSON."


@dataclass(frozen=True)
class Input:
    """`kind` is boolean, integer, number, string, names, values or strings; or `choices` say."""

    name: str
    description: str
    kind: str
    choices: tuple[str, ...] = ()
    minimum: float | None = None
    default: object = None
    is_required: bool = False

    @property
    def schema(self) -> Attrs:
        single = {"names": ["string"], "strings": ["string"], "values": ["number", "string"]}
        if self.kind in single:
            each: list[Attrs] = [{"type": kind} for kind in single[self.kind]]
            listed = {"type": "array", "items": {"oneOf": each}, "minItems": 1}
            forms = [*each, listed]
        else:
            forms = [{"type": self.kind}]
            forms[0] |= {"enum": list(self.choices)} if self.choices else {}
            forms[0] |= {} if self.minimum is None else {"minimum": self.minimum}
        forms += [{"type": "object"}] * (self.name in _TAKE_OBJECTS)
        found = forms[0] if len(forms) == 1 else {"oneOf": forms}
        return found | ({} if self.default is None else {"default": self.default})

    def converted(self, value: Foreign) -> object:
        """As click would give it to the command."""
        jsonschema = require("jsonschema", "service")
        if isinstance(value, dict) and "type" not in value and {"value", "href"} & set(value):
            value = value.get("value", value.get("href"))  # the standard's qualified values
        if not jsonschema.Draft7Validator(self.schema).is_valid(value):
            forms = self.schema.get("oneOf", [self.schema])
            wanted = (
                listing(self.choices) if self.choices else " or ".join(f["type"] for f in forms)
            )
            least = "" if self.minimum is None else f", at least {self.minimum}"
            raise RefusalError(f"{self.name} must be {wanted}{least}, not {value!r:.60}.")
        if self.kind == "strings":
            return tuple(value) if isinstance(value, list) else (value,)
        if self.kind in ("names", "values") and isinstance(value, str) and "://" not in value:
            kind = options.NAMES if self.kind == "names" else options.VALUES
            value = kind.convert(value, None, None)
        if self.kind == "integer":
            return int(value)
        return value[0] if isinstance(value, list) and len(value) == 1 else value


@dataclass(frozen=True)
class Process:
    name: str
    title: str
    inputs: dict[str, Input]

    def read(self, given: Foreign) -> Attrs:
        """The checked inputs, with the defaults of those that are left out."""
        if not isinstance(given, dict):
            raise RefusalError("The inputs must be an object, with an entry for each.")
        given = {name: value for name, value in given.items() if value is not None}
        if unknown := set(given) - set(self.inputs):
            raise RefusalError(
                f"{self.name} has no input {listing(sorted(unknown)):.200}. It takes "
                f"{listing(self.inputs)}."
            )
        if lacking := [n for n, each in self.inputs.items() if each.is_required and n not in given]:
            raise RefusalError(f"{self.name} needs the input {listing(lacking)}.")
        defaults = {n: each.default for n, each in self.inputs.items() if each.default is not None}
        return defaults | {name: self.inputs[name].converted(each) for name, each in given.items()}

    @property
    def example(self) -> Attrs:
        """Inputs that run, on a few synthetic places."""
        inputs: Attrs = {"data": _sample(8 if self.name == "cluster" else 1), "variable": "rain"}
        inputs |= {"shape": 10} if self.name in MAPS else {}
        inputs |= {"window": 2, "bins": 3} if self.name == "cluster" else {}
        if self.name == "job":
            data = {"path": inputs["data"], "var": "rain"}
            return {"job": {"format": 1, "data": data, "target": {"shape": 10}, "krige": {}}}
        return inputs


@functools.cache
def processes() -> dict[str, Process]:
    found = {name: _from_command(main.commands[name]) for name in COMMANDS}
    job = Input(
        "job",
        "A job: as an object, as TOML text, or the name of its file in the data folder. A path in "
        "it is one in that folder, or a FeatureCollection.",
        "string",
        is_required=True,
    )
    data = Input("data", "Observations to use in place of the job's own.", "string")
    title = "Run the whole analysis that a job file describes."
    return found | {"job": Process("job", title, {"job": job, "data": data})}


def _from_command(command: click.Command) -> Process:
    inputs = [_from_option(each) for each in command.params if each.name not in _OF_THE_OPERATOR]
    if command.name in MAPS:
        inputs.append(Input("format", _FORMAT, "string", MAP_FORMATS[1:]))
    title = " ".join(str(command.help).split()).replace("FILE", "the data")
    return Process(str(command.name), title, {each.name: each for each in inputs})


def _from_option(option: click.Parameter) -> Input:
    name, kind = _RENAMED.get(str(option.name), str(option.name)), option.type
    if isinstance(option, click.Argument):
        return Input(name, _DATA, "string", is_required=True)
    kinds = {
        "names": kind is options.NAMES,
        "values": kind is options.VALUES,
        "strings": option.multiple,
        "boolean": isinstance(kind, click.types.BoolParamType),
        "integer": isinstance(kind, click.types.IntParamType),
        "number": isinstance(kind, click.types.FloatParamType),
    }
    found = next((key for key, is_it in kinds.items() if is_it), "string")
    has_default = isinstance(option.default, int | float) and option.default is not False
    return Input(
        name,
        cast(click.Option, option).help or name,
        "values" if name == "missing" else found,
        tuple(getattr(kind, "choices", ())),
        getattr(kind, "min", None),
        option.default if has_default else None,
    )


def _sample(days: int) -> Attrs:
    features = []
    for number in range(30 if days == 1 else 14):
        lon, lat = round(8 + number * 0.618 % 1, 3), round(49 + number * 0.2863 % 1, 3)
        for day in range(days):
            rain = (
                9
                + (3 + day // 4 * 4) * math.sin(5 * lon) * math.cos(4 * lat) / 2
                + (number * (day + 1)) % 3 / 4
            )
            dated = {"time": f"2024-01-{day + 1:02}"} if days > 1 else {}
            features.append(
                {
                    "type": "Feature",
                    "geometry": {"type": "Point", "coordinates": [lon, lat]},
                    "properties": {"rain": round(rain, 2), **dated},
                }
            )
    return {"type": "FeatureCollection", "features": features}
