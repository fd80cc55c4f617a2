"""The files that a job names, and what is recorded of them.

A job names each file in a table with the key ``path``, and in no other way. The record and the
service's confinement both rely on that.
"""

import hashlib
import json
from collections.abc import Iterator, Mapping
from typing import Any

from dask.base import tokenize

from xvario.files.location import Location, public_options, redacted
from xvario.runtime.types import Attrs
from xvario.version import __version__

# What these keys hold is a file's content or a library's settings, and no part of the job.
_OPAQUE_KEYS = ("path", "storage_options")


def located(table: Mapping[str, Any], key: str = "path") -> Location:
    """Find the file that a table names, with the table's ``storage_options``."""
    return Location.of(table[key], table.get("storage_options"))


def is_file_table(value: object) -> bool:
    return isinstance(value, Mapping) and "path" in value


def nested_tables(settings: Attrs) -> Iterator[Attrs]:
    """Yield the tables within `settings`, at any depth."""
    for key, value in settings.items():
        if isinstance(value, dict) and key not in _OPAQUE_KEYS:
            yield value
            yield from nested_tables(value)


def file_tables(settings: Attrs) -> list[Attrs]:
    """List the tables within `settings`, at any depth, that name a file."""
    return [table for table in nested_tables(settings) if is_file_table(table)]


def without_credentials(node: object) -> Any:
    """Copy plain data, leaving out secret storage options and the secret parts of URLs."""
    if isinstance(node, dict):
        return {
            key: public_options(value) if key == "storage_options" else without_credentials(value)
            for key, value in node.items()
        }
    if isinstance(node, list | tuple):
        return [without_credentials(item) for item in node]
    return redacted(node) if isinstance(node, str) else node


def checksum(location: Location) -> dict[str, str]:
    """Compute the SHA-256 of a file, or for several files that of their names and checksums.

    Files in an object store are not fetched again: their digest is of sizes and entity tags.
    """
    versions = location.versions()
    if location.local is None:
        return {"sha256_of_versions": _digest_of_json(versions)}
    # The names are relative to a folder, or to the folder of a pattern. A single file's is empty.
    root = location.local if location.local.exists() else location.local.parent
    digests = {}
    for name in versions:
        with (root / name).open("rb") as file:
            digests[name] = hashlib.file_digest(file, "sha256").hexdigest()
    return {"sha256": digests.get("") or _digest_of_json(digests)}


def _digest_of_json(content: object) -> str:
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()


def fingerprint(settings: object, inputs: list[Location]) -> str:
    """Digest what must be unchanged for a job to resume. Inputs are judged by size and date."""
    text = json.dumps(without_credentials(settings), default=str, sort_keys=True)
    return str(tokenize(text, [location.versions() for location in inputs], __version__))
