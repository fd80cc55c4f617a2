"""The processes and their inputs, which are the commands and their options."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from xvario.jobs.commands import Command, commands
from xvario.jobs.description import MAP_FORMATS
from xvario.jobs.options import Option, one_or_all
from xvario.jobs.request import MAY_BE_FILE, TAKE_COVARIATES
from xvario.jobs.verbs import Gives
from xvario.runtime.errors import listing, require
from xvario.runtime.types import Attrs
from xvario.service.refusals import RefusalError, check_nesting

_DATA = "The observations: a GeoJSON FeatureCollection, or the name of a file in the data folder."
_FORMAT = Option(
    "format",
    "string",
    "Store the map in this format, and link to it. By default a small one comes as GeoJSON.",
    choices=tuple(name for name in MAP_FORMATS if name != "zarr"),  # a link is to a single file
)
_JOB = Option(
    "job",
    "file",
    "A job: as an object, as TOML text, or the name of its file in the data folder. A path in it "
    "is one in that folder, or a FeatureCollection.",
)
_DATA_OF_JOB = Option("data", "file", "Observations to use in place of the job's own.")

# The JSON types of one value of each kind of option.
_JSON_TYPES = {
    "boolean": ["boolean"],
    "integer": ["integer"],
    "number": ["number"],
    "string": ["string"],
    "names": ["string"],
    "values": ["number", "string"],
    "pairs": ["string"],
    "file": ["string", "object"],
}
_QUALIFIERS = {"value", "mediaType", "encoding", "schema"}


@dataclass(frozen=True)
class Input:
    """An option as an input of a process."""

    option: Option
    is_required: bool = False

    @property
    def takes_list(self) -> bool:
        return self.option.kind in ("names", "values", "pairs")

    @property
    def may_be_file(self) -> bool:
        """Tell whether it may be a file that the job reads, and so fetches only when it runs."""
        option = self.option
        if option is _JOB:
            return False
        return option.kind == "file" or option.name in (*MAY_BE_FILE, *TAKE_COVARIATES)

    @property
    def schema(self) -> Attrs:
        """Give the JSON Schema of its values."""
        option = self.option
        types = list(_JSON_TYPES[option.kind])
        if option.takes_table:
            types += [name for name in ("string", "object") if name not in types]
        forms: list[Attrs] = [{"type": name} for name in types]
        if option.choices:
            forms[0]["enum"] = list(option.choices)
        if option.minimum is not None:
            forms[0]["minimum"] = option.minimum
        if self.takes_list:
            forms.append({"type": "array", "items": {"oneOf": list(forms)}, "minItems": 1})
        schema: Attrs = forms[0] if len(forms) == 1 else {"oneOf": forms}
        if option.default is not None:
            schema["default"] = option.default
        return schema

    def read(self, name: str, given: Any, dereference: Callable[[Attrs], object]) -> object:
        """Check a value of a request, and return it as the command line would."""
        if isinstance(given, list):
            value: Any = [self._unwrapped(item, dereference) for item in given]
        else:
            value = self._unwrapped(given, dereference)
        if not require("jsonschema", "service").Draft7Validator(self.schema).is_valid(value):
            raise RefusalError(f"{name} must be {self._forms_in_words()}, not {value!r:.60}.")
        if isinstance(value, str):
            return self.option.parse(value)
        if isinstance(value, float) and self.option.kind == "integer":
            return int(value)  # JSON does not tell 2.0 from 2
        return one_or_all(value) if isinstance(value, list) else value

    def _unwrapped(self, given: object, dereference: Callable[[Attrs], object]) -> object:
        """Take a value out of the standard's two wrappers: a link, and a qualified value.

        A file keeps a wrapper that says what its content is.
        """
        if not isinstance(given, dict):
            return given
        if is_link(given):
            return given if self.may_be_file else dereference(given)
        if "value" not in given or not _QUALIFIERS.issuperset(given):
            return given
        is_content = isinstance(given["value"], str) and not given.keys() <= {"value", "schema"}
        return given if is_content and self.may_be_file else given["value"]

    def _forms_in_words(self) -> str:
        if self.option.choices:
            return listing(self.option.choices)
        words = [form["type"] for form in self.schema.get("oneOf", [self.schema])]
        if self.option.minimum is not None:
            words[0] += f", at least {self.option.minimum}"
        return " or ".join(words)


def is_link(value: Attrs) -> bool:
    return isinstance(value.get("href"), str) and "features" not in value


@dataclass(frozen=True)
class Process:
    """A process of the service. The one that runs a whole job has no `command`."""

    name: str
    title: str
    inputs: dict[str, Input]
    command: Command | None = None

    def read(self, given: object, dereference: Callable[[Attrs], object]) -> Attrs:
        """Check a request's inputs, and return them by the names of their options.

        `dereference` fetches a value that is given as a link.
        """
        if not isinstance(given, dict):
            raise RefusalError("The inputs must be an object, with an entry for each.")
        check_nesting(given)
        given = {name: value for name, value in given.items() if value is not None}
        unknown = set(given) - set(self.inputs)
        if unknown:
            raise RefusalError(
                f"{self.name} has no input {listing(sorted(unknown)):.200}. It takes "
                f"{listing(self.inputs)}."
            )
        for name, expected in self.inputs.items():
            if expected.is_required and name not in given:
                raise RefusalError(f"{self.name} needs the input {name!r}.")
        return {
            self.inputs[name].option.name: self.inputs[name].read(name, value, dereference)
            for name, value in given.items()
        }

    @property
    def example(self) -> Attrs:
        """Inputs that run, on a few synthetic gauges."""
        if self.command is None:
            data = {"path": _synthetic_rain(gauges=30, days=1), "var": "rain"}
            return {"job": {"format": 1, "data": data, "target": {"shape": 10}, "krige": {}}}
        if self.name == "cluster":
            series = _synthetic_rain(gauges=14, days=8)
            return {"data": series, "variable": "rain", "window": 2, "bins": 3}
        inputs: Attrs = {"data": _synthetic_rain(gauges=30, days=1), "variable": "rain"}
        if "shape" in self.inputs:
            inputs["shape"] = 10
        if self.name == "assess":  # each fold takes as long as a whole interpolation
            inputs["folds"] = 2
        return inputs


@functools.cache
def processes() -> dict[str, Process]:
    served = {
        name: process_for(command)
        for name, command in commands().items()
        if command.verb.is_process
    }
    inputs = {"job": Input(_JOB, is_required=True), "data": Input(_DATA_OF_JOB)}
    served["job"] = Process("job", "Run the whole analysis that a job file describes.", inputs)
    return served


def process_for(command: Command) -> Process:
    inputs = {input_name(name): Input(option) for name, option in command.options.items()}
    inputs["data"] = Input(replace(command.options["data"], help=_DATA), is_required=True)
    del inputs["chunks"]  # how data are read is no matter for a client
    if command.verb.gives is Gives.MAP:
        inputs["format"] = Input(_FORMAT)
    title = str(command.verb.purpose).replace("FILE", "the data")
    return Process(command.name, title, inputs, command)


def input_name(option: str) -> str:
    return "variable" if option == "var" else option


def _synthetic_rain(gauges: int, days: int) -> Attrs:
    """Make a FeatureCollection of a smooth pattern with some noise, which grows on day five."""
    features = []
    for gauge in range(gauges):
        # Multiples of these two fractions scatter evenly over a square of one degree.
        lon = round(8 + gauge * 0.618 % 1, 3)
        lat = round(49 + gauge * 0.2863 % 1, 3)
        for day in range(days):
            amplitude = 1.5 if day < 4 else 3.5
            noise = gauge * (day + 1) % 3 / 4
            rain = 9 + amplitude * math.sin(5 * lon) * math.cos(4 * lat) + noise
            properties: Attrs = {"rain": round(rain, 2)}
            if days > 1:
                properties["time"] = f"2024-01-{day + 1:02}"
            point = {"type": "Point", "coordinates": [lon, lat]}
            features.append({"type": "Feature", "geometry": point, "properties": properties})
    return {"type": "FeatureCollection", "features": features}
