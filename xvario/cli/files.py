"""Telling which words on the command line are files, and how to reach them."""

import json
from collections.abc import Collection
from dataclasses import dataclass

from xvario.files.location import Location, is_url
from xvario.jobs.places import read_covariate
from xvario.jobs.request import TAKE_COVARIATES
from xvario.jobs.sources import is_file_table, located
from xvario.runtime.types import Attrs


def parse_storage_options(texts: tuple[str, ...]) -> Attrs:
    """Read each text as NAME=VALUE, where the value may be JSON, or as a whole JSON object."""
    # The message shows no text, which may hold a key.
    mistake = ValueError("--storage-option takes a name and a value, as in anon=true.")
    options: Attrs = {}
    for text in texts:
        name, equals_sign, value = text.partition("=")
        is_object = text.startswith("{")
        if not is_object and not equals_sign:
            raise mistake
        try:
            if is_object:
                options |= json.loads(text)
            elif value in ("true", "false") or value.startswith("{"):
                options[name] = json.loads(value)
            else:
                options[name] = value
        except ValueError:
            raise mistake from None
    return options


@dataclass(frozen=True)
class TypedFiles:
    """Takes a word for a file if there is one of that name, and no such variable of the data."""

    storage_options: Attrs
    variables: Collection[object] = ()

    def table(self, file: str) -> Attrs:
        """Return the table for a path or URL. Only an object store gets the storage options."""
        if is_url(file) and not Location.of(file).is_web:
            return {"path": file, "storage_options": self.storage_options}
        return {"path": file}

    def location(self, file: str | None) -> Location | None:
        return located(self.table(file)) if file else None

    def table_if_file(self, option: str, value: object) -> Attrs | None:
        if isinstance(value, dict):
            return value if is_file_table(value) else None
        if not isinstance(value, str):
            return None
        if option == "model" and value.endswith(".json"):
            return self.table(value)
        path, _, variable = value.rpartition(":")
        if option != "model" and variable.isidentifier() and _names_file(path):
            return self.table(path) | {"var": variable}
        if value in self.variables and option not in TAKE_COVARIATES:
            return None
        return self.table(value) if _names_file(value) else None

    def covariate_name(self, table: Attrs, taken: list[str]) -> str:
        """Use the name that the variable has in its file, with a suffix if that is in use."""
        name, _ = read_covariate(table)
        while name in taken or name in self.variables:
            name += "_covariate"
        return name


def _names_file(word: str) -> bool:
    return "." in word and (is_url(word) or Location.of(word).exists())
