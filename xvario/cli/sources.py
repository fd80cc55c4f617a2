"""The files that a command or a job names, and what is recorded of them."""

import hashlib
import json
from collections.abc import Iterator, Mapping

from dask.base import tokenize

from xvario.files.location import Location, is_url, public_options, redacted
from xvario.runtime.types import Attrs, Foreign
from xvario.version import __version__

_OPAQUE = ("path", "storage_options")


def located(table: Mapping[str, Foreign], key: str = "path") -> Location:
    """The file that a table names, with its ``storage_options``."""
    return Location.of(table[key], table.get("storage_options"))


def as_table(text: str, storage_options: Attrs) -> Attrs:
    """A web server takes none of an object store's options."""
    is_store = is_url(text) and not Location.of(text).is_web
    return {"path": text} | ({"storage_options": storage_options} if is_store else {})


def names_file(value: object) -> bool:
    return (
        isinstance(value, str) and "." in value and (is_url(value) or Location.of(value).exists())
    )


def parse_options(given: tuple[str, ...]) -> Attrs:
    """NAME=VALUE, where the value may be JSON; or a whole JSON object."""
    found: Attrs = {}
    for text in given:
        name, sign, value = text.partition("=")
        try:
            found |= json.loads(text) if text.startswith("{") else {name: _value(value)}
        except ValueError:
            sign = ""
        if not sign and not (text.startswith("{") and found):
            raise ValueError("--storage-option takes a name and a value, as in anon=true.")
    return found


def _value(text: str) -> object:
    return json.loads(text) if text in ("true", "false") or text.startswith("{") else text


def file_tables(settings: Attrs) -> Iterator[Attrs]:
    """The tables, at any depth, that name a file with ``path``."""
    for value in settings.values():
        if isinstance(value, dict):
            yield from [value] * ("path" in value)
            yield from file_tables({k: v for k, v in value.items() if k not in _OPAQUE})


def public(node: Foreign) -> Foreign:
    """Plain data without their credentials."""
    if isinstance(node, dict):
        return {
            key: public_options(each) if key == "storage_options" else public(each)
            for key, each in node.items()
        }
    if isinstance(node, list | tuple):
        return [*map(public, node)]
    return redacted(node) if isinstance(node, str) else node


def checksum(location: Location) -> dict[str, str]:
    """SHA-256 of a file; for several, of their names and checksums.

    Files in an object store are not fetched again: their digest is of sizes and entity tags.
    """
    path, versions = location.local, location.versions()
    if path is None:
        return {"sha256_of_versions": hashlib.sha256(json.dumps(versions).encode()).hexdigest()}
    digests = {}
    for name in versions:
        with ((path if path.exists() else path.parent) / name).open("rb") as file:
            digests[name] = hashlib.file_digest(file, "sha256").hexdigest()
    return {"sha256": digests.get("") or hashlib.sha256(json.dumps(digests).encode()).hexdigest()}


def fingerprint(settings: object, inputs: list[Location]) -> str:
    """What must be unchanged for a job to resume. Inputs are judged by size and date."""
    text = json.dumps(public(settings), default=str, sort_keys=True)
    return str(tokenize(text, [each.versions() for each in inputs], __version__))
