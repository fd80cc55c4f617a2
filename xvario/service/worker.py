"""One job, in a process of its own, so that it can be stopped at any moment."""

import contextlib
import io
import json
import logging
import math
import multiprocessing
import os
import re
import threading
import warnings
from multiprocessing.connection import Connection
from pathlib import Path

import xarray as xr

from xvario.cli.jobs import VERBS, Job
from xvario.cli.running import JobRun
from xvario.cli.session import MISTAKES, on_scheduler
from xvario.files.location import redacted
from xvario.runtime.errors import XvarioWarning
from xvario.runtime.execution import progress
from xvario.runtime.types import Attrs
from xvario.service import answers
from xvario.service.confinement import Confinement
from xvario.service.settings import Limits, RefusalError, Settings


def check_size(size: float, limits: Limits) -> None:
    if size > limits.max_result_mb * 1e6:
        raise RefusalError(
            f"The result would take {size / 1e6:,.0f} MB or more, which is over the result size "
            f"limit, {limits.max_result_mb:g} MB. Coarsen the target, or ask for fewer steps.",
            413,
        )


def work(settings: Settings, process: str, job: Job, folder: Path, pipe: Connection) -> None:
    """Sends ("progress", share, text), and at last ("done",) or ("failed", status, message)."""
    threading.Thread(target=_end_with_parent, daemon=True).start()
    try:
        with contextlib.redirect_stdout(io.StringIO()), on_scheduler(settings.scheduler):
            answer = _Errand(settings, job, folder, pipe).answer(process)
        (folder / "answer.json").write_text(json.dumps(answer, allow_nan=False))
        pipe.send(("done",))
    except Exception as error:
        if not isinstance(error, MISTAKES):
            logging.getLogger("xvario").exception("The job %s failed.", folder.name)
        message = str(error) if isinstance(error, MISTAKES) else f"{type(error).__name__}: {error}"
        status = error.status if isinstance(error, RefusalError) else 400
        pipe.send(("failed", status, _public(message, settings, folder)))


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _public(text: str, settings: Settings, folder: Path) -> str:
    """Without the server's own paths, and with the variable under its name as an input."""
    for own in (folder / "results", folder, settings.data):
        text = text.replace(f"{own}{os.sep}", "").replace(str(own), ".")
    return re.sub(r"\bvar=", "variable=", redacted(text))


class _Errand:
    def __init__(self, settings: Settings, job: Job, folder: Path, pipe: Connection) -> None:
        self._settings, self._job, self._folder, self._pipe = settings, job, folder, pipe
        self._verbs = [verb for verb in VERBS if verb in job]
        self._stage, self._sent = 0, -1

    def answer(self, process: str) -> Attrs:
        job, settings, results = self._job, self._settings, self._folder / "results"
        is_inline = "format" not in job["output"]
        Confinement(settings).localise(job, self._folder)
        job["output"] = {"format": "nc", "plots": False, **job["output"], "directory": str(results)}
        run = JobRun(job, on_result=self._admit)
        with warnings.catch_warnings(record=True) as caught, progress(self._report):  # noqa: TID251
            warnings.simplefilter("ignore")
            warnings.simplefilter("default", XvarioWarning)
            if "target" in job:  # before any time goes into a model
                cells = run.target(None)["mask"].size if "path" not in job["target"] else 0
                check_size(8.0 * cells, settings.limits)
            run.run()
        record = json.loads(_public((results / "record.json").read_text(), settings, self._folder))
        del record["job"]["output"]["directory"]
        (results / "record.json").write_text(json.dumps(record, indent=2))
        found = {
            verb: answers.inline(verb, results / path.name)
            for verb, path in run.paths.items()
            if process in ("job", verb) or path.suffix == ".json"
            if path.suffix == ".json" or (path.suffix == ".nc" and (is_inline or process == "job"))
        }
        fitted = found.get("fit") or found.get("likelihood") or {}
        answer: Attrs = {**found} if process == "job" else {**fitted, **(found.get(process) or {})}
        if not settings.files_url and (None in found.values() or not is_inline):
            raise RefusalError(
                "This service links to no files, so it gives only small results.", 413
            )
        said = [_public(str(each.message), settings, self._folder) for each in caught]
        return answer | {"warnings": list(dict.fromkeys(said)), "record": record}

    def _admit(self, verb: str, result: xr.Dataset) -> None:
        check_size(result.nbytes, self._settings.limits)
        self._stage = self._verbs.index(verb)

    def _report(self, doing: str, share: float) -> None:
        """The last verb is the long one, and gets most of the bar."""
        is_last = self._stage == len(self._verbs) - 1 and doing == "writing"
        percent = math.floor(
            30 + 65 * share if is_last else 10 + 20 * self._stage / len(self._verbs)
        )
        if percent > self._sent:
            self._sent = percent
            self._pipe.send(("progress", percent, doing))
