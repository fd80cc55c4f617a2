"""Timing each contender in a process of its own, and comparing the answers."""

import multiprocessing
import re
import resource
import statistics
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from benchmarks.peers import Timed
from benchmarks.rows import ROWS

_LONG = 15  # seconds; a call that takes longer needs no warm-up, and is timed once


def own_peak():
    """In MiB. The figure of `getrusage` would include the peak of the parent process."""
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def _is_peer(row, name):
    """xvario's own first call may be long only because it compiles."""
    return name != "xvario" and ROWS[row][name].tolerance is not None


def _measure(row, name):
    call, runs = ROWS[row][name].prepare(), []
    while len(runs) < 4 or (len(runs) < 12 and sum(run.seconds for run in runs[1:]) < 3):
        start = time.perf_counter()
        answer = call()
        runs.append(
            answer if isinstance(answer, Timed) else Timed(time.perf_counter() - start, answer)
        )
        if runs[-1].seconds > _LONG and (_is_peer(row, name) or len(runs) > 1):
            break
    peak = max(own_peak(), resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024)
    return (
        statistics.median(run.seconds for run in runs[1:] or runs),
        peak,
        np.ravel(runs[-1].answer),
    )


def run_row(row):
    """Print one line for each contender. Returns whether all answers agree."""
    agree = True
    for name, contender in ROWS[row].items():
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            seconds, peak, answer = pool.submit(_measure, row, name).result()
        line = f"{row:<18}{name:<32}{seconds:9.3f} s{peak:7.0f} MiB"
        if name == "xvario":
            own_seconds, own_answer = seconds, answer
        else:
            ratio = seconds / own_seconds
            line += f"{ratio:9.3g}x"
            if contender.target:
                verdict = "met" if ratio >= contender.target else "MISSED"
                line += f"  target {contender.target:.3g}x {verdict}"
            if contender.at_most:
                verdict = "met" if ratio <= contender.at_most else "MISSED"
                line += f"  at most {contender.at_most:.3g}x {verdict}"
            if contender.tolerance:
                same_gaps = np.array_equal(np.isnan(answer), np.isnan(own_answer))
                errors = abs(answer[~np.isnan(answer)] - own_answer[~np.isnan(answer)])
                difference, worst = np.quantile(errors, [contender.share, 1]) / np.nanmax(
                    abs(own_answer)
                )
                within = difference <= contender.tolerance and worst <= contender.others
                agree &= (close := same_gaps and within)
                line += f"  answers differ by {difference:.0e}{'' if close else ' DISAGREE'}"
        print(line, flush=True)
    return agree
