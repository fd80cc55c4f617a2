"""Admitting jobs, running each in a process of its own, and stopping those that pass a limit."""

import contextlib
import functools
import json
import math
import multiprocessing
import threading
import time
import uuid
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from dataclasses import dataclass
from http import HTTPStatus
from multiprocessing.connection import Connection
from multiprocessing.context import BaseContext

import psutil

from xvario.jobs.description import Job
from xvario.jobs.execution import MISTAKES
from xvario.jobs.verbs import verbs_of
from xvario.runtime.errors import as_list, is_number
from xvario.runtime.types import Attrs
from xvario.service import worker
from xvario.service.answers import links
from xvario.service.catalogue import processes
from xvario.service.confinement import Confinement
from xvario.service.ledger import UNFINISHED, Ledger, now
from xvario.service.orders import Order
from xvario.service.refusals import RefusalError, check_result_size
from xvario.service.settings import Settings
from xvario.service.worker import Outcome

_PRELOADED = ["xvario.service.worker", "geopandas", "netCDF4", "numba", "scipy.optimize"]
_WATCH_SECONDS = 0.05
_SECONDS_PER_DAY = 86_400

_DIED = Outcome(
    HTTPStatus.INTERNAL_SERVER_ERROR,
    "The job's process ended unexpectedly, perhaps for want of memory.",
)


@functools.cache
def _process_context() -> BaseContext:
    """Have a job's process forked from one that has done the imports, and has no threads."""
    if "forkserver" not in multiprocessing.get_all_start_methods():
        return multiprocessing.get_context("spawn")
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(_PRELOADED)
    return context


@dataclass(frozen=True)
class _LiveJob:
    """A job of this service that waits or runs."""

    future: Future
    is_dismissed: threading.Event

    def wait(self) -> None:
        with contextlib.suppress(CancelledError):
            self.future.exception()


class JobQueue:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.ledger = Ledger(settings.jobs)
        self._lock = threading.RLock()
        self._pool = ThreadPoolExecutor(settings.limits.workers, "xvario-job")
        self._live: dict[str, _LiveJob] = {}

    def submit(self, process: str, inputs: object, response: str = "raw") -> str:
        """Queue a job, and return its identifier. One that is plainly wrong leaves nothing."""
        order = self._admitted(process, inputs)
        limits = self.settings.limits
        self._forget_old()
        with self._lock:
            if len(self._live) >= limits.most_jobs:
                raise RefusalError(
                    f"The limit of {limits.max_queued} queued jobs is reached. Try again later.",
                    HTTPStatus.TOO_MANY_REQUESTS,
                )
            name = str(uuid.uuid4())
            self.ledger.open(name, process, response)
            is_dismissed = threading.Event()
            future = self._pool.submit(self._run, name, order, is_dismissed)
            self._live[name] = _LiveJob(future, is_dismissed)
        return name

    def wait(self, name: str) -> Attrs:
        """Wait for a job to end, and return its answer. A failure is raised as a refusal."""
        live = self._live.get(name)
        if live:
            live.wait()
        status = self.ledger.status(name)
        if status is None:
            raise RefusalError("The job was dismissed.", HTTPStatus.GONE)
        if status["status"] != "successful":
            raise RefusalError(status["message"], status.get("http_status", HTTPStatus.BAD_REQUEST))
        folder = self.settings.jobs / name
        answer = json.loads((folder / "answer.json").read_text())
        if self.settings.files_url:
            answer["links"] = links(folder / "results", f"{self.settings.files_url}/{name}/results")
        return answer

    def dismiss(self, name: str) -> bool:
        """Stop a job if it runs, and delete all of it. Return False if there is none."""
        with self._lock:
            live = self._live.get(name)
            status = self.ledger.status(name)
        if status is None:
            return False
        if live:
            live.is_dismissed.set()
            if not live.future.cancel():
                live.wait()
        elif status["status"] in UNFINISHED:
            raise RefusalError(
                "Another service runs this job. Dismiss it there.", HTTPStatus.CONFLICT
            )
        with self._lock:
            self._live.pop(name, None)
            self.ledger.remove(name)
        return True

    def stop(self) -> None:
        for live in list(self._live.values()):
            live.is_dismissed.set()
        self._pool.shutdown(cancel_futures=True)

    def _admitted(self, process: str, inputs: object) -> Order:
        confinement = Confinement(self.settings)
        try:
            order = Order.of(processes()[process], inputs, confinement)
            confinement.check_job(order.job)
        except RefusalError:
            raise
        except (*MISTAKES, OverflowError, RecursionError) as error:
            raise RefusalError(str(error).replace(f"{self.settings.data}/", "")) from None
        if order.job["output"].get("format") == "zarr":
            raise RefusalError("The service links to single files. Choose the format nc or tif.")
        check_result_size(_least_result_bytes(order.job), self.settings.limits)
        return order

    def _forget_old(self) -> None:
        for name in self.ledger.unchanged_for(self.settings.limits.keep_days * _SECONDS_PER_DAY):
            status = self.ledger.status(name)
            if status and status["status"] not in UNFINISHED:
                self.ledger.remove(name)

    def _run(self, name: str, order: Order, is_dismissed: threading.Event) -> None:
        """Start the job's process, watch it, and record how it ended."""
        outcome = _DIED
        context = _process_context()
        receiver, sender = context.Pipe(duplex=False)
        arguments = (self.settings, order, self.settings.jobs / name, sender)
        child = context.Process(target=worker.work, args=arguments)  # type: ignore[attr-defined]
        try:
            self.ledger.update(name, status="running", message="Reading", progress=5, started=now())
            child.start()
            sender.close()  # so that the end of the child is the end of the pipe
            with contextlib.suppress(EOFError):
                outcome = self._watch(name, child.pid, receiver, is_dismissed)
        finally:
            if child.pid:
                child.kill()
                child.join()
            receiver.close()
            try:
                self.ledger.close(name, outcome.status, outcome.message)
            finally:
                with self._lock:
                    self._live.pop(name, None)

    def _watch(
        self, name: str, pid: int, receiver: Connection, is_dismissed: threading.Event
    ) -> Outcome:
        """Pass on a job's progress until it ends, is dismissed, or passes a limit."""
        limits = self.settings.limits
        deadline = time.monotonic() + limits.max_seconds
        while not is_dismissed.is_set():
            if time.monotonic() > deadline:
                return Outcome(
                    HTTPStatus.REQUEST_TIMEOUT,
                    f"The job was stopped at the run time limit, {limits.max_seconds:g} s.",
                )
            if _resident_bytes(pid) > limits.max_memory_mb * 1e6:
                return Outcome(
                    HTTPStatus.REQUEST_ENTITY_TOO_LARGE,
                    f"The job was stopped at the memory limit, {limits.max_memory_mb:g} MB.",
                )
            if receiver.poll(_WATCH_SECONDS):
                news = receiver.recv()
                if isinstance(news, Outcome):
                    return news
                self.ledger.update(name, progress=news.percent, message=news.doing.capitalize())
        return Outcome(
            HTTPStatus.CONFLICT, "The job was stopped with the service. Submit it again."
        )


def _resident_bytes(pid: int) -> int:
    try:
        return psutil.Process(pid).memory_info().rss
    except psutil.NoSuchProcess:  # its outcome may still be in the pipe
        return 0


def _least_result_bytes(job: Job) -> float:
    """Bound a map's size from below by the job's grid and members, in single precision."""
    sides = as_list(job.get("target", {}).get("shape"))
    if len(sides) == 1:  # a square
        sides = [sides[0], sides[0]]
    members = [job[verb.name].get("members") for verb in verbs_of(job)]
    largest_ensemble = max(filter(is_number, members), default=1)
    # A request may hold any number of whole numbers of any size. Their product must stay a float.
    counts = [min(count, 1e18) for count in (largest_ensemble, *sides[:8]) if is_number(count)]
    return 4.0 * math.prod(max(count, 0) for count in counts)
