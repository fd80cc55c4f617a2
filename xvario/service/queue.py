"""Admitting, running and keeping jobs. Each has a folder, whose ``status.json`` is its state."""

import contextlib
import datetime
import functools
import json
import math
import multiprocessing
import re
import shutil
import threading
import time
import uuid
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

from xvario.cli.jobs import Job
from xvario.cli.session import MISTAKES
from xvario.files.location import Location
from xvario.runtime.errors import as_list, is_number
from xvario.runtime.types import Attrs, Foreign
from xvario.service import worker
from xvario.service.answers import links
from xvario.service.catalogue import processes
from xvario.service.confinement import Confinement
from xvario.service.settings import RefusalError, Settings
from xvario.service.translation import job_for

UNFINISHED = ("accepted", "running")

_PRELOADED = ["xvario.service.worker", "geopandas", "netCDF4", "numba", "scipy.optimize"]


def _now() -> str:
    return datetime.datetime.now(datetime.UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ")


@functools.cache
def _processes() -> Foreign:
    """A job's process is forked from one that has done the imports, and has no threads."""
    if "forkserver" not in multiprocessing.get_all_start_methods():
        return multiprocessing.get_context("spawn")
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(_PRELOADED)
    return context


class JobQueue:
    def __init__(self, settings: Settings) -> None:
        self.settings, self._lock = settings, threading.RLock()
        self._pool = ThreadPoolExecutor(settings.limits.workers, "xvario-job")
        self._live: dict[str, tuple[Future, threading.Event]] = {}
        settings.jobs.mkdir(parents=True, exist_ok=True, mode=0o700)

    def submit(self, process: str, inputs: Foreign) -> str:
        """The new job's identifier. What is plainly wrong is refused here, and leaves nothing."""
        job, limits = self._admitted(process, inputs), self.settings.limits
        self._forget_old()
        with self._lock:
            if len(self._live) >= limits.workers + limits.max_queued:
                raise RefusalError(
                    f"The limit of {limits.max_queued} queued jobs is reached. Try again later.",
                    429,
                )
            name, dismissed = str(uuid.uuid4()), threading.Event()
            (self.settings.jobs / name).mkdir()
            self._update(
                name, identifier=name, process_id=process, status="accepted", message="Waiting",
                progress=0, created=_now(), started=_now(), finished=None,
                mimetype="application/json",
            )  # fmt: skip
            running = self._pool.submit(self._run, name, process, job, dismissed)
            self._live[name] = running, dismissed
        return name

    def _admitted(self, process: str, inputs: Foreign) -> Job:
        confinement = Confinement(self.settings)
        try:
            job = job_for(process, processes()[process].read(inputs), confinement)
            confinement.check(job)
        except RefusalError:
            raise
        except (*MISTAKES, RecursionError) as error:
            raise RefusalError(str(error).replace(f"{self.settings.data}/", "")) from None
        if job["output"].get("format") == "zarr":
            raise RefusalError("The service links to single files. Choose the format nc or tif.")
        sides = as_list(job.get("target", {}).get("shape"))
        counts = [*sides * (2 if len(sides) == 1 else 1), job.get("simulate", {}).get("members")]
        least = 4.0 * math.prod(min(each, 1e18) for each in counts[:8] if is_number(each))
        worker.check_size(least, self.settings.limits)
        return job

    def wait(self, name: str) -> Attrs:
        """The answer of a job, once it has ended."""
        if live := self._live.get(name):
            with contextlib.suppress(Exception):  # it was dismissed
                live[0].result()
        status = self.status(name)
        if status is None:
            raise RefusalError("The job was dismissed.", 410)
        if status["status"] != "successful":
            raise RefusalError(status["message"], status.get("http_status", 400))
        folder, url = self.settings.jobs / name, self.settings.files_url
        found = {"links": links(folder / "results", f"{url}/{name}/results")} if url else {}
        return json.loads((folder / "answer.json").read_text()) | found

    def folder(self, name: str) -> Path | None:
        return self.settings.jobs / name if re.fullmatch("[0-9a-f-]{36}", name) else None

    def status(self, name: str) -> Attrs | None:
        with contextlib.suppress(OSError, ValueError):
            if folder := self.folder(name):
                return json.loads((folder / "status.json").read_text())
        return None

    def statuses(self) -> list[Attrs]:
        found = filter(None, (self.status(each.name) for each in self.settings.jobs.iterdir()))
        return sorted(found, key=lambda each: each["created"], reverse=True)

    def dismiss(self, name: str) -> bool:
        """Stop the job if it runs, and delete all of it. False if there is none."""
        if self.status(name) is None:
            return False
        if live := self._live.get(name):
            live[1].set()
            if not live[0].cancel():
                live[0].exception()
        with self._lock:
            self._live.pop(name, None)
            shutil.rmtree(self.settings.jobs / name, ignore_errors=True)
        return True

    def fail_abandoned(self) -> None:
        for status in self.statuses():
            if status["status"] in UNFINISHED:
                self._end(status["identifier"], 409, "The service was restarted. Submit it again.")

    def stop(self) -> None:
        for _, dismissed in list(self._live.values()):
            dismissed.set()
        self._pool.shutdown(cancel_futures=True)

    def _forget_old(self) -> None:
        oldest = time.time() - 86400 * self.settings.limits.keep_days
        for path in self.settings.jobs.glob("*/status.json"):
            with contextlib.suppress(OSError):
                if path.stat().st_mtime < oldest and path.parent.name not in self._live:
                    self.dismiss(path.parent.name)

    def _update(self, name: str, /, **changes: object) -> None:
        status = (self.status(name) or {}) | changes | {"updated": _now()}
        Location.of(self.settings.jobs / name / "status.json").write_text(json.dumps(status))

    def _end(self, name: str, code: int, message: str) -> None:
        if code == 200:
            self._update(name, status="successful", message=message, progress=100, finished=_now())
            return
        shutil.rmtree(self.settings.jobs / name / "results", ignore_errors=True)
        self._update(name, status="failed", message=message, http_status=code, finished=_now())

    def _run(self, name: str, process: str, job: Job, dismissed: threading.Event) -> None:
        outcome = 500, "The job's process ended unexpectedly, perhaps for want of memory."
        ours, theirs = _processes().Pipe(duplex=False)
        arguments = self.settings, process, job, self.settings.jobs / name, theirs
        child = _processes().Process(target=worker.work, args=arguments)
        try:
            self._update(name, status="running", message="Reading", progress=5, started=_now())
            child.start()
            theirs.close()
            with contextlib.suppress(EOFError):
                outcome = self._watch(name, ours, dismissed)
        finally:
            if child.pid:
                child.kill()
                child.join()
            ours.close()
            self._end(name, *outcome)
            with self._lock:
                self._live.pop(name, None)

    def _watch(self, name: str, pipe: Foreign, dismissed: threading.Event) -> tuple[int, str]:
        seconds = self.settings.limits.max_seconds
        deadline = time.monotonic() + seconds
        while not dismissed.is_set():
            if time.monotonic() > deadline:
                return 408, f"The job was stopped at the run time limit, {seconds:g} s."
            if pipe.poll(0.05):
                kind, *details = pipe.recv()
                if kind != "progress":
                    return (200, "Done") if kind == "done" else tuple(details)  # type: ignore[return-value]
                self._update(name, progress=details[0], message=details[1].capitalize())
        return 409, "The job was stopped with the service. Submit it again."
