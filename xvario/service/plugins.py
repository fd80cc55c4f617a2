"""The two plugins of pygeoapi: a processor for each process, and the manager of their jobs."""

import functools
import json

from pygeoapi.process.base import (
    BaseProcessor,
    JobNotFoundError,
    ProcessorExecuteError,
)
from pygeoapi.process.manager.base import BaseManager
from pygeoapi.util import JobStatus, RequestedProcessExecutionMode

from xvario.runtime.errors import choose
from xvario.runtime.types import Attrs, Foreign
from xvario.service.catalogue import Process, processes
from xvario.service.queue import JobQueue
from xvario.service.settings import RefusalError, Settings
from xvario.version import __version__

JSON = "application/json"

queue_for = functools.cache(JobQueue)


def _description(process: Process) -> Attrs:
    return {
        "version": __version__,
        "id": process.name,
        "title": process.name.capitalize(),
        "description": process.title,
        "keywords": ["geostatistics", "variogram", "kriging"],
        "jobControlOptions": ["sync-execute", "async-execute", "dismiss"],
        "inputs": {
            name: {
                "title": name.replace("_", " ").capitalize(),
                "description": each.description,
                "schema": each.schema,
                "minOccurs": int(each.is_required),
                "maxOccurs": 1,
            }
            for name, each in process.inputs.items()
        },
        "outputs": {
            "result": {
                "title": "Result",
                "description": "GeoJSON or JSON, with warnings, the job's record, and links.",
                "schema": {"type": "object", "contentMediaType": JSON},
            }
        },
        "example": {"inputs": process.example},
    }


def _http_error(refusal: RefusalError) -> ProcessorExecuteError:
    error = ProcessorExecuteError(str(refusal), user_msg=str(refusal))
    error.http_status_code, error.ogc_exception_code = refusal.status, "InvalidParameterValue"
    return error


class Processor(BaseProcessor):
    """Its definition has the ``process``, and the options of ``xvario serve`` as keys."""

    def __init__(self, definition: Attrs) -> None:
        self._process = choose("process", definition.get("process"), processes())
        self._definition = definition
        super().__init__(definition, _description(processes()[self._process]))

    def execute(self, data: Foreign, outputs: Foreign = None) -> tuple[str, Attrs]:
        """For another manager than ours."""
        queue = queue_for(Settings.of(self._definition))
        try:
            answer = queue.wait(queue.submit(self._process, data))
        except RefusalError as refusal:
            raise _http_error(refusal) from None
        # pygeoapi's page of a result takes its text for HTML.
        return JSON, json.loads(json.dumps(answer).replace("<", "‹").replace(">", "›"))


class Manager(BaseManager):
    def __init__(self, definition: Attrs) -> None:
        super().__init__(definition)
        self.is_async, self.queue = True, queue_for(Settings.of(definition))
        self.queue.fail_abandoned()

    def execute_process(
        self, process_id: str, data_dict: Foreign, execution_mode: Foreign = None,
        requested_outputs: Foreign = None, subscriber: Foreign = None,
        requested_response: str = "raw",
    ) -> tuple[str, str, Attrs, JobStatus, Attrs]:  # fmt: skip
        try:
            if subscriber:
                raise RefusalError("This service calls no subscriber back. Ask for the status.")
            name = self.queue.submit(process_id, data_dict)
            if execution_mode == RequestedProcessExecutionMode.respond_async:
                state = {"type": "process", "jobID": name, "status": "accepted"}
                return (
                    name,
                    JSON,
                    state,
                    JobStatus.accepted,
                    {"Preference-Applied": "respond-async"},
                )
            answer = self.queue.wait(name)
        except RefusalError as refusal:
            raise _http_error(refusal) from None
        answer = {"result": answer} if requested_response == "document" else answer
        return name, JSON, answer, JobStatus.successful, {}

    def get_jobs(
        self, status: Foreign = None, limit: int | None = None, offset: int | None = None
    ) -> Attrs:
        found = self.queue.statuses()
        return {"jobs": found[offset or 0 :][:limit], "numberMatched": len(found)}

    def get_job(self, job_id: str) -> Attrs:
        if (status := self.queue.status(job_id)) is None:
            raise JobNotFoundError
        return status

    def get_job_result(self, job_id: str) -> tuple[str, Attrs]:
        return JSON, self.queue.wait(job_id)

    def delete_job(self, job_id: str) -> bool:
        if not self.queue.dismiss(job_id):
            raise JobNotFoundError
        return True
