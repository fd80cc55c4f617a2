"""What the operator of a service decides, and the error for a request that is refused."""

import hashlib
import os
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Self

from xvario.runtime.types import Attrs, Foreign


class RefusalError(ValueError):
    """A fault of the request, with the HTTP status that says which kind."""

    def __init__(self, message: str, status: int = 400) -> None:
        super().__init__(message)
        self.status = status


def _limit(default: float, text: str) -> Foreign:
    return field(default=default, metadata={"help": text})


@dataclass(frozen=True, kw_only=True)
class Limits:
    max_request_mb: float = _limit(20.0, "The largest request, and the most fetched for one input.")
    max_result_mb: float = _limit(1000.0, "The largest result, uncompressed.")
    max_seconds: float = _limit(600.0, "The longest that a job may run.")
    max_queued: int = _limit(32, "The most jobs that may wait.")
    workers: int = _limit(2, "How many jobs run at once.")
    keep_days: float = _limit(7.0, "How long results are kept.")


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Requests read within `data` and from `hosts`. `files_url` is where `jobs` is served."""

    data: Path
    jobs: Path
    hosts: tuple[str, ...] = ()
    scheduler: str | None = None
    files_url: str | None = None
    limits: Limits = Limits()

    @classmethod
    def of(cls, given: Attrs) -> Self:
        """From the options of the command, or the same names in pygeoapi's configuration."""
        data = Path(given["data"]).resolve()
        jobs = Path(given.get("jobs") or _state_folder(data)).resolve()
        limits = {each.name: given[each.name] for each in fields(Limits) if each.name in given}
        return cls(
            data=data, jobs=jobs, hosts=tuple(map(str.lower, given.get("hosts") or ())),
            scheduler=given.get("scheduler"), files_url=given.get("files_url"),
            limits=Limits(**limits),
        )  # fmt: skip


def _state_folder(data: Path) -> Path:
    """The same for the same data, so that results outlast a restart."""
    home = os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state"
    return Path(home, "xvario", hashlib.sha256(os.fsencode(data)).hexdigest()[:12])
