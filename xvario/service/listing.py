"""Selecting from the list of jobs, by the query parameters of OGC API - Processes."""

import datetime
import math
from collections.abc import Mapping

from xvario.runtime.errors import choose
from xvario.runtime.types import Attrs
from xvario.service.refusals import RefusalError

_STATES = ("accepted", "running", "successful", "failed", "dismissed")
_OPEN_ENDS = ("", "..")


def selected(statuses: list[Attrs], query: Mapping[str, list[str]]) -> list[Attrs]:
    """Keep the jobs that a query asks for. A list may be repeated, or have commas between."""
    wanted = {name: ",".join(values).split(",") for name, values in query.items()}
    try:
        states = [choose("status", state, _STATES) for state in wanted.get("status", _STATES)]
        shortest = float(wanted.get("minDuration", ["0"])[0])
        longest = float(wanted.get("maxDuration", ["inf"])[0])
        earliest, latest = _period(wanted.get("datetime", ["../.."])[0])
    except ValueError as error:
        raise RefusalError(f"The list of jobs cannot be filtered so: {error}") from None
    if "process" not in wanted.get("type", ["process"]):
        return []
    if "processID" in wanted:
        statuses = [status for status in statuses if status["process_id"] in wanted["processID"]]
    if "minDuration" in wanted or "maxDuration" in wanted:
        started = [status for status in statuses if status["status"] != "accepted"]
        statuses = [status for status in started if shortest <= _duration(status) <= longest]
    return [
        status
        for status in statuses
        if status["status"] in states and earliest <= _seconds(status["created"]) <= latest
    ]


def _period(text: str) -> tuple[float, float]:
    """Read an instant, or an interval START/END of which either end may be open."""
    start, slash, end = text.partition("/")
    if not slash:
        return _seconds(start), _seconds(start)
    earliest = -math.inf if start in _OPEN_ENDS else _seconds(start)
    latest = math.inf if end in _OPEN_ENDS else _seconds(end)
    return earliest, latest


def _seconds(stamp: str) -> float:
    """Convert a time of RFC 3339 to seconds since 1970. One without a zone is in UTC."""
    moment = datetime.datetime.fromisoformat(stamp)
    return moment.replace(tzinfo=moment.tzinfo or datetime.UTC).timestamp()


def _duration(status: Attrs) -> float:
    """Give the seconds for which a job ran, or has run so far."""
    if status["finished"]:
        end = _seconds(status["finished"])
    else:
        end = datetime.datetime.now(datetime.UTC).timestamp()
    return end - _seconds(status["started"])
