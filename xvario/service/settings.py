"""What the operator of a service decides."""

import hashlib
import os
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, Self

from xvario.runtime.types import Attrs


def _limit(default: float, text: str) -> Any:
    return field(default=default, metadata={"help": text})


@dataclass(frozen=True, kw_only=True)
class Limits:
    """What requests may use. Each field is an option of ``xvario serve``."""

    max_request_mb: float = _limit(20.0, "The largest request, and the most fetched for one input.")
    max_result_mb: float = _limit(1000.0, "The largest result, uncompressed.")
    max_memory_mb: float = _limit(2500.0, "The most memory that a job's process may take.")
    max_seconds: float = _limit(600.0, "The longest that a job may run.")
    max_queued: int = _limit(32, "The most jobs that may wait.")
    workers: int = _limit(2, "How many jobs run at once.")
    keep_days: float = _limit(7.0, "How long results are kept.")

    @property
    def most_jobs(self) -> int:
        """Tell how many jobs may be running or waiting."""
        return self.workers + self.max_queued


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
        """Read the options of the command, or the same names in pygeoapi's configuration."""
        data = Path(given["data"]).resolve()
        limits = {limit.name: given[limit.name] for limit in fields(Limits) if limit.name in given}
        return cls(
            data=data,
            jobs=Path(given.get("jobs") or _state_folder(data)).resolve(),
            hosts=tuple(host.lower() for host in given.get("hosts") or ()),
            scheduler=given.get("scheduler"),
            files_url=given.get("files_url"),
            limits=Limits(**limits),
        )


def _state_folder(data: Path) -> Path:
    """Choose a folder that is the same for the same data, so that results outlast a restart."""
    home = os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state"
    return Path(home, "xvario", hashlib.sha256(os.fsencode(data)).hexdigest()[:12])
