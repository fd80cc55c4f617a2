"""One job, in a process of its own, so that it can be stopped at any moment."""

import json
import logging
import math
import multiprocessing
import os
import re
import threading
import warnings
from dataclasses import dataclass
from http import HTTPStatus
from multiprocessing.connection import Connection
from pathlib import Path
from typing import NamedTuple

import dask
import xarray as xr

from xvario.files.location import redacted
from xvario.jobs.execution import MISTAKES, on_scheduler
from xvario.jobs.folder import FolderRun
from xvario.jobs.verbs import Gives, Verb, verbs_of
from xvario.runtime.errors import XvarioWarning
from xvario.runtime.execution import progress
from xvario.runtime.types import Attrs
from xvario.service import answers
from xvario.service.confinement import Confinement
from xvario.service.orders import Order
from xvario.service.refusals import RefusalError, check_result_size, too_large
from xvario.service.settings import Settings

# A job's progress in percent. Writing the last result is the long part, and gets most of the bar.
_FIRST_VERB_AT = 10
_LAST_WRITING_FROM = 30
_LAST_WRITING_UNTIL = 95

_BYTES_PER_CELL = 8  # the least that a map takes: a value and its variance, in single precision


class ProgressReport(NamedTuple):
    percent: int
    doing: str


class Outcome(NamedTuple):
    """How a job ended, as the HTTP status of its answer and a sentence."""

    status: int
    message: str


def work(settings: Settings, order: Order, folder: Path, pipe: Connection) -> None:
    """Run an order and store ``answer.json`` in `folder`. Send its progress, then an `Outcome`."""
    threading.Thread(target=_end_with_parent, daemon=True).start()
    errand = _Errand(settings, order, folder, pipe)
    # The package's own estimates then refuse what cannot fit, before it is allocated.
    memory = {"xvario.memory-limit": int(settings.limits.max_memory_mb * 1e6)}
    try:
        with dask.config.set(memory), on_scheduler(settings.scheduler):
            answer = errand.answer()
        (folder / "answer.json").write_text(json.dumps(answer, allow_nan=False))
        pipe.send(Outcome(HTTPStatus.OK, "Done"))
    except Exception as error:
        pipe.send(errand.failure(error))


def _end_with_parent() -> None:
    parent = multiprocessing.parent_process()
    if parent:
        parent.join()
        os._exit(1)


@dataclass
class _Errand:
    """The running of one order, and its answer."""

    settings: Settings
    order: Order
    folder: Path
    pipe: Connection
    running: str | None = None  # the latest verb that has given a result
    percent_sent: int = 0

    @property
    def results(self) -> Path:
        return self.folder / "results"

    def answer(self) -> Attrs:
        """Run the order, and return its small results with its warnings and its record."""
        wants_files = "format" in self.order.job["output"]
        with warnings.catch_warnings(record=True) as caught:  # noqa: TID251, a job owns its process
            warnings.simplefilter("ignore")
            warnings.simplefilter("default", XvarioWarning)
            with progress(self._report):
                run = self._run()
        inline = self._inline_results(run, wants_files)
        if not self.settings.files_url and (wants_files or None in inline.values()):
            raise too_large("This service links to no files, so it gives only small results.")

        answer: Attrs = {}
        if self.order.request is None:
            answer |= inline
        else:  # a command's result comes last, and its members join those of the fitted model
            for members in inline.values():
                answer |= members or {}
        messages = [self._without_own_paths(str(warning.message)) for warning in caught]
        return answer | {"warnings": list(dict.fromkeys(messages)), "record": self._record()}

    def failure(self, error: Exception) -> Outcome:
        """Say what went wrong, in words that a client may see."""
        status: int = HTTPStatus.BAD_REQUEST
        message = str(error)
        if isinstance(error, RefusalError):
            status = error.status
        elif isinstance(error, MemoryError):
            status = HTTPStatus.REQUEST_ENTITY_TOO_LARGE
            limit = self.settings.limits.max_memory_mb
            message = f"The job is over the memory limit, {limit:g} MB. {error}"
        elif not isinstance(error, MISTAKES):
            logging.getLogger("xvario").exception("The job %s failed.", self.folder.name)
            message = f"{type(error).__name__}: {error}"
        return Outcome(status, self._without_own_paths(message))

    def _run(self) -> FolderRun:
        analysis = self.order.analysis(Confinement(self.settings), self.folder)
        analysis.on_result = self._admit
        job = analysis.job
        defaults = {"format": "nc", "plots": False}
        job["output"] = defaults | job["output"] | {"directory": str(self.results)}
        if "target" in job and "path" not in job["target"]:  # before any time goes into a model
            cells = analysis.target()["mask"].size
            check_result_size(_BYTES_PER_CELL * cells, self.settings.limits)
        run = FolderRun(analysis)
        run.run()
        return run

    def _inline_results(self, run: FolderRun, wants_files: bool) -> dict[str, Attrs | None]:
        """Read the results that belong in the answer, by verb. None is one that is too large."""
        is_whole_job = self.order.request is None
        inline = {}
        for name, verb in run.analysis.verbs.items():
            path = self.results / run.paths[name].name
            is_wanted = is_whole_job or (name == self.order.process and not wants_files)
            if verb.gives is Gives.MODEL or (is_wanted and path.suffix == ".nc"):
                inline[name] = answers.inline(verb, path)
        return inline

    def _record(self) -> Attrs:
        """Take the server's own paths out of the stored record, and return it."""
        path = self.results / "record.json"
        # JSON has no infinity. A null says the same of a limit.
        record = json.loads(path.read_text(), parse_constant=lambda _: None)
        del record["job"]["output"]["directory"]
        record = self._with_relative_paths(record)
        path.write_text(json.dumps(record, indent=2))
        return record

    def _with_relative_paths(self, node: Attrs) -> Attrs:
        """Apply `_without_own_paths` to the keys and the texts of nested tables."""
        cleaned = {}
        for key, value in node.items():
            if isinstance(value, dict):
                value = self._with_relative_paths(value)
            elif isinstance(value, str):
                value = self._without_own_paths(value)
            cleaned[self._without_own_paths(key)] = value
        return cleaned

    def _without_own_paths(self, text: str) -> str:
        """Write a text for a client: without the server's folders, and with the inputs' names."""
        for folder in (self.results, self.folder, self.settings.data):
            text = text.replace(f"{folder}{os.sep}", "").replace(str(folder), ".")
        return re.sub(r"\bvar=", "variable=", redacted(text))

    def _admit(self, verb: Verb, result: xr.Dataset) -> None:
        check_result_size(result.nbytes, self.settings.limits)
        self.running = verb.name

    def _report(self, doing: str, share: float) -> None:
        names = [verb.name for verb in verbs_of(self.order.job)]
        if self.running == names[-1] and doing == "writing":
            percent = _LAST_WRITING_FROM + share * (_LAST_WRITING_UNTIL - _LAST_WRITING_FROM)
        else:
            verbs_done = names.index(self.running) if self.running in names else 0
            percent = _FIRST_VERB_AT + (_LAST_WRITING_FROM - _FIRST_VERB_AT) * verbs_done / len(
                names
            )
        if math.floor(percent) > self.percent_sent:
            self.percent_sent = math.floor(percent)
            self.pipe.send(ProgressReport(self.percent_sent, doing))
