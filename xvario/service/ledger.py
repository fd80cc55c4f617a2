"""The jobs on disk. Each has a folder, whose ``status.json`` is its state.

Several services may share the folders. The one that runs a job holds a lock on a file of that job,
which the operating system releases however the service ends. So an unfinished job whose lock is
free has been abandoned, and no other is.
"""

import datetime
import json
import re
import shutil
import threading
import time
from collections.abc import Callable
from http import HTTPStatus
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from xvario.runtime.errors import require
from xvario.runtime.types import Attrs

if TYPE_CHECKING:
    from filelock import BaseFileLock

Result = TypeVar("Result")

UNFINISHED = ("accepted", "running")

# Another process has a status open only for a moment.
_PATIENCE_SECONDS = 5
_PAUSE_SECONDS = 0.02


def now() -> str:
    return datetime.datetime.now(datetime.UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ")


class Ledger:
    """Reads and changes the status of the jobs in the folder `root`."""

    def __init__(self, root: Path) -> None:
        self.root = root
        # Windows replaces no file that is open, so our own readers and writers take turns.
        self._turn = threading.RLock()
        self._claims: dict[str, BaseFileLock] = {}
        root.mkdir(parents=True, exist_ok=True, mode=0o700)

    def open(self, name: str, process: str, response: str) -> None:
        """Enter a new job as accepted, and claim it for this service until `close`."""
        (self.root / name).mkdir()
        claim = self._lock_of(name)
        claim.acquire()
        self._claims[name] = claim
        self.update(
            name,
            identifier=name,
            process_id=process,
            response=response,
            status="accepted",
            message="Waiting",
            progress=0,
            created=now(),
            started=now(),  # pygeoapi sorts by it
            finished=None,
            mimetype="application/json",
        )

    def update(self, name: str, /, **changes: object) -> None:
        scratch = self.root / name / "status.new"
        with self._turn:
            status = (self._read(name) or {}) | changes | {"updated": now()}
            scratch.write_text(json.dumps(status))
            _patiently(lambda: scratch.replace(self.root / name / "status.json"))

    def close(self, name: str, http_status: int, message: str) -> None:
        """Record how a job ended, and give up the claim on it. A failed job keeps no results."""
        try:
            if http_status == HTTPStatus.OK:
                ending: Attrs = {"status": "successful", "progress": 100}
            else:
                ending = {"status": "failed", "http_status": int(http_status)}
                shutil.rmtree(self.root / name / "results", ignore_errors=True)
            self.update(name, message=message, finished=now(), **ending)
        finally:
            self._release(name)

    def remove(self, name: str) -> None:
        with self._turn:
            self._release(name)
            shutil.rmtree(self.root / name, ignore_errors=True)

    def status(self, name: str) -> Attrs | None:
        """Read a job's status, or return None if there is no such job. An abandoned job fails."""
        if not re.fullmatch("[0-9a-f-]{36}", name):
            return None
        with self._turn:
            status = self._read(name)
            if status is None or status["status"] not in UNFINISHED or name in self._claims:
                return status
            self._fail_if_abandoned(name)
            return self._read(name)

    def statuses(self) -> list[Attrs]:
        """List the status of every job, the newest first."""
        statuses = filter(None, (self.status(folder.name) for folder in self.root.iterdir()))
        return sorted(statuses, key=lambda status: status["created"], reverse=True)

    def unchanged_for(self, seconds: float) -> list[str]:
        """List the jobs whose status has not changed for so long."""
        names = []
        for path in self.root.glob("*/status.json"):
            try:
                if path.stat().st_mtime < time.time() - seconds:
                    names.append(path.parent.name)
            except OSError:  # it has just been removed
                continue
        return names

    def _fail_if_abandoned(self, name: str) -> None:
        claim = self._lock_of(name)
        try:
            claim.acquire(blocking=False)
        except OSError:  # another service is running it
            return
        try:
            status = self._read(name)  # it may have ended since it was last read
            if status and status["status"] in UNFINISHED:
                self.close(name, HTTPStatus.CONFLICT, "The service was restarted. Submit it again.")
        finally:
            claim.release()

    def _lock_of(self, name: str) -> "BaseFileLock":
        # One thread accepts a job, and another ends it.
        return require("filelock", "service").FileLock(
            self.root / name / "claim", thread_local=False
        )

    def _release(self, name: str) -> None:
        claim = self._claims.pop(name, None)
        if claim:
            claim.release()

    def _read(self, name: str) -> Attrs | None:
        try:
            return json.loads(_patiently((self.root / name / "status.json").read_text))
        except (FileNotFoundError, NotADirectoryError, ValueError):
            return None


def _patiently(access: Callable[[], Result]) -> Result:
    """Repeat an access to a file for as long as Windows may refuse it for another process's."""
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while True:
        try:
            return access()
        except PermissionError:
            if time.monotonic() > deadline:
                raise
            time.sleep(_PAUSE_SECONDS)
