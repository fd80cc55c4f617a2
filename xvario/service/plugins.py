"""The two plugins of pygeoapi: a processor for each process, and the manager of their jobs."""

import functools
import json

import flask
from pygeoapi.process.base import BaseProcessor, JobNotFoundError, ProcessorExecuteError
from pygeoapi.process.manager.base import BaseManager
from pygeoapi.util import JobStatus, RequestedProcessExecutionMode

from xvario.runtime.errors import choose
from xvario.runtime.types import Attrs
from xvario.service.answers import JSON, as_response
from xvario.service.catalogue import Process, processes
from xvario.service.listing import selected
from xvario.service.queue import JobQueue
from xvario.service.refusals import RefusalError
from xvario.service.settings import Settings
from xvario.version import __version__

JOB_CONTROL = ["sync-execute", "async-execute", "dismiss"]

# pygeoapi makes its plugins anew for many requests, and they must share one queue.
queue_for = functools.cache(JobQueue)


def _description(process: Process) -> Attrs:
    inputs = {
        name: {
            "title": name.replace("_", " ").capitalize(),
            "description": described.option.help,
            "schema": described.schema,
            "minOccurs": int(described.is_required),
            "maxOccurs": 1,
        }
        for name, described in process.inputs.items()
    }
    result = {
        "title": "Result",
        "description": "GeoJSON or JSON, with warnings, the job's record, and links.",
        "schema": {"type": "object", "contentMediaType": JSON},
    }
    return {
        "version": __version__,
        "id": process.name,
        "title": process.name.capitalize(),
        "description": process.title,
        "keywords": ["geostatistics", "variogram", "kriging"],
        "jobControlOptions": JOB_CONTROL,
        "inputs": inputs,
        "outputs": {"result": result},
        "example": {"inputs": process.example},
    }


class Processor(BaseProcessor):
    """One process. Its definition has the key ``process``, and the options of ``xvario serve``."""

    def __init__(self, definition: Attrs) -> None:
        self._process = choose("process", definition.get("process"), processes())
        self._definition = definition
        super().__init__(definition, _description(processes()[self._process]))

    def execute(self, data: object, outputs: object = None) -> tuple[str, Attrs]:
        """Run the process and wait for it. Only another manager than ours calls this."""
        queue = queue_for(Settings.of(self._definition))
        try:
            answer = queue.wait(queue.submit(self._process, data))
        except RefusalError as refusal:
            error = ProcessorExecuteError(str(refusal), user_msg=str(refusal))
            error.http_status_code = refusal.status
            error.ogc_exception_code = refusal.code
            raise error from None
        # pygeoapi's page of a result takes its text for HTML.
        return JSON, json.loads(json.dumps(answer).replace("<", "‹").replace(">", "›"))


class Manager(BaseManager):
    """Hands pygeoapi's requests to the queue. `routes` answers the refusals that this raises."""

    def __init__(self, definition: Attrs) -> None:
        super().__init__(definition)
        self.is_async = True
        self.queue = queue_for(Settings.of(definition))

    def execute_process(
        self,
        process_id: str,
        data_dict: object,
        execution_mode: RequestedProcessExecutionMode | None = None,
        requested_outputs: object = None,
        subscriber: object = None,
        requested_response: str = "raw",
    ) -> tuple[str, str, Attrs, JobStatus, Attrs]:
        """Return the job's identifier, a media type, the body, the state, and further headers."""
        name = self.queue.submit(process_id, data_dict, requested_response)
        if execution_mode == RequestedProcessExecutionMode.respond_async:
            return name, JSON, {}, JobStatus.accepted, {"Preference-Applied": "respond-async"}
        body = as_response(self.queue.wait(name), requested_response)
        return name, JSON, body, JobStatus.successful, {}

    def get_jobs(
        self, status: object = None, limit: int | None = None, offset: int | None = None
    ) -> Attrs:
        """List a page of jobs. pygeoapi passes on no filter, so they are read from the request."""
        jobs = selected(self.queue.ledger.statuses(), flask.request.args.to_dict(flat=False))
        return {"jobs": jobs[offset or 0 :][:limit], "numberMatched": len(jobs)}

    def get_job(self, job_id: str) -> Attrs:
        status = self.queue.ledger.status(job_id)
        if status is None:
            raise JobNotFoundError
        return status

    def get_job_result(self, job_id: str) -> tuple[str, Attrs]:
        return JSON, self.queue.wait(job_id)

    def delete_job(self, job_id: str) -> bool:
        if not self.queue.dismiss(job_id):
            raise JobNotFoundError
        return True
