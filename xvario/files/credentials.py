"""Keeps the credentials in URLs and storage options out of messages and records."""

import re
from collections.abc import Iterator, Mapping

from xvario.runtime.types import Attrs

# Storage options that say where a service is. Any other may be a secret.
_PUBLIC = ("endpoint_url", "region_name", "anon", "requester_pays", "project", "account_name")
_SHORTEST_SECRET = 4  # hiding shorter texts would garble the words of a message


def redacted(text: str) -> str:
    """Remove the user, the password and the query from every URL in a text."""
    text = re.sub(r"(\w://)[^/\s]*@", r"\1", text)
    return re.sub(r"(\w://[^\s?'\"]*)\?[^\s'\"]*=[^\s'\"]*", r"\1", text)


def public_options(options: Mapping[str, object]) -> Attrs:
    """Keep only those storage options, at any depth, that cannot be secrets."""
    return {
        key: public_options(value) if isinstance(value, Mapping) else value
        for key, value in options.items()
        if key in _PUBLIC or isinstance(value, Mapping)
    }


def secrets_in(options: Mapping[str, object]) -> Iterator[str]:
    """Yield the texts among the storage options, at any depth, that may be secrets."""
    for key, value in options.items():
        if isinstance(value, Mapping):
            yield from secrets_in(value)
        elif key not in _PUBLIC and isinstance(value, str) and len(value) >= _SHORTEST_SECRET:
            yield value
