"""The error for a request that is refused, and the checks that several steps of a request make."""

from http import HTTPStatus

from xvario.runtime.types import Attrs
from xvario.service.settings import Limits

_STANDARD_TYPES = "http://www.opengis.net/def/exceptions/ogcapi-processes-1/1.0"

# A job with a collection of multipolygons has some 15 levels. Python's own limit, which copying
# and pickling run into, is a few hundred.
_DEEPEST = 64


class RefusalError(ValueError):
    """A fault of the request, with the HTTP status that says which kind.

    `kind` is the standard's name for it, such as ``no-such-job``, where it has one.
    """

    def __init__(
        self, message: str, status: int = HTTPStatus.BAD_REQUEST, kind: str | None = None
    ) -> None:
        super().__init__(message)
        self.status = int(status)
        self.kind = kind

    @property
    def code(self) -> str:
        if self.status == HTTPStatus.NOT_FOUND:
            return "NotFound"
        is_ours = self.status >= HTTPStatus.INTERNAL_SERVER_ERROR
        return "NoApplicableCode" if is_ours else "InvalidParameterValue"

    def document(self) -> Attrs:
        """Write the standard's exception (RFC 7807), with the two members that pygeoapi's have."""
        return {
            "type": f"{_STANDARD_TYPES}/{self.kind}" if self.kind else self.code,
            "title": HTTPStatus(self.status).phrase,
            "status": self.status,
            "detail": str(self),
            "code": self.code,
            "description": str(self),
        }


def too_large(message: str) -> RefusalError:
    return RefusalError(message, HTTPStatus.REQUEST_ENTITY_TOO_LARGE)


def no_such_job() -> RefusalError:
    return RefusalError("There is no such job.", HTTPStatus.NOT_FOUND, "no-such-job")


def check_result_size(size: float, limits: Limits) -> None:
    """Refuse a result of at least `size` bytes, if that is over the limit."""
    if size > limits.max_result_mb * 1e6:
        raise too_large(
            f"The result would take {size / 1e6:,.0f} MB or more, which is over the result size "
            f"limit, {limits.max_result_mb:g} MB. Coarsen the target, or ask for fewer steps."
        )


def check_nesting(document: object) -> None:
    """Refuse parsed JSON that is nested too deeply. This goes level by level, without recursion."""
    level = [document]
    for _ in range(_DEEPEST):
        children: list[object] = []
        for node in level:
            if isinstance(node, dict):
                children += node.values()
            elif isinstance(node, list):
                children += node
        level = [child for child in children if isinstance(child, dict | list)]
        if not level:
            return
    raise RefusalError(f"The request is nested too deeply: it has over {_DEEPEST} levels.")
