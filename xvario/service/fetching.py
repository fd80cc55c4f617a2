"""Fetching an input from the hosts that the operator lists, and from no others."""

import json
import re
from dataclasses import dataclass
from http import HTTPStatus
from urllib.parse import urljoin

from xvario.files.location import redacted
from xvario.files.pages import ACCEPTED_TYPES, Response
from xvario.runtime.errors import listing, require
from xvario.runtime.types import Attrs
from xvario.service.refusals import RefusalError, check_nesting, too_large
from xvario.service.settings import Settings

_MOST_REDIRECTS = 10
_TIMEOUT_SECONDS = 30
_PIECE_BYTES = 1 << 16

# Only a URL this plain is taken, so that no library can read another host into it than we do.
_PLAIN_URL = re.compile(
    r"https?://(?P<host>[a-z0-9.-]+|\[[0-9a-f:]+\])(?P<port>:\d+)?(/[^\s\\]*)?", re.IGNORECASE
)


def check_host(url: str, settings: Settings) -> None:
    """Refuse a URL on a host that is not listed. One listed with a port stands for that alone."""
    parts = _PLAIN_URL.fullmatch(url)
    if parts:
        host = parts["host"].lower()
        if host in settings.hosts or host + (parts["port"] or "") in settings.hosts:
            return
    raise RefusalError(
        f"{redacted(url):.200} is not on a host that this service reads from, over http or "
        f"https. Those are: {listing(settings.hosts)}.",
        HTTPStatus.FORBIDDEN,
    )


@dataclass
class Fetcher:
    """Gets the responses for one input, which together must stay within the request size limit."""

    settings: Settings
    fetched_bytes: int = 0

    def get(self, url: str, media_type: str | None = None) -> Response:
        """Fetch a URL, in `media_type` if one is wanted. Each redirect's host is checked too."""
        requests = require("requests", "service")
        headers = {"Accept": f"{media_type}, */*;q=0.1" if media_type else ACCEPTED_TYPES}
        for _ in range(_MOST_REDIRECTS + 1):
            check_host(url, self.settings)
            try:
                with requests.get(
                    url,
                    headers=headers,
                    allow_redirects=False,
                    stream=True,
                    timeout=_TIMEOUT_SECONDS,
                ) as response:
                    if response.is_redirect:
                        url = urljoin(url, response.headers["Location"])
                        continue
                    response.raise_for_status()
                    content = bytearray()
                    for piece in response.iter_content(_PIECE_BYTES):
                        content += piece
                        self._check_size(url, len(content))
            except requests.RequestException as error:
                cause = getattr(error.response, "status_code", None) or type(error).__name__
                raise RefusalError(f"{redacted(url)} could not be fetched ({cause}).") from None
            self.fetched_bytes += len(content)
            return Response(url, bytes(content), response.headers)
        raise RefusalError(f"{redacted(url)} is redirected more than {_MOST_REDIRECTS} times.")

    def _check_size(self, url: str, new_bytes: int) -> None:
        limit = self.settings.limits.max_request_mb
        if self.fetched_bytes + new_bytes > limit * 1e6:
            raise too_large(f"{redacted(url)} is over the request size limit, {limit:g} MB.")


def value_at(link: Attrs, settings: Settings) -> object:
    """Fetch the value of an input that is no file: JSON, or else plain text."""
    content = Fetcher(settings).get(link["href"], link.get("type")).content
    try:
        value = json.loads(content)
    except (ValueError, RecursionError):
        return content.decode("utf-8-sig", errors="replace").strip()
    check_nesting(value)
    return value
