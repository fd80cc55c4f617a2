"""``python -m benchmarks`` runs every row; ``python -m benchmarks V1 K2`` runs those."""

import argparse
import functools
import sys

from benchmarks import accuracy, coverage, features, growth, scale, sparse, startup, timing
from benchmarks.rows import ROWS

RUNNERS = {
    **{row: functools.partial(timing.run_row, row) for row in ROWS},
    **{row: functools.partial(scale.run_jobs, row) for row in scale.JOBS},
    "O5": scale.memory_growth,
    "O6": scale.two_workers,
    "O7": scale.terabyte_graph,
    "features": features.run,
    "growth": growth.run,
    "scheduling": scale.scheduling,
    "start-up": startup.run,
    "coverage": coverage.run,
    "accuracy": accuracy.against_scikit_learn,
    "soil": accuracy.soil,
    "G1-error": sparse.run,
    "clouds": accuracy.clouds,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=", ".join(RUNNERS))
    rows = parser.parse_args().rows or list(RUNNERS)
    if unknown := set(rows) - set(RUNNERS):
        parser.error(f"unknown rows: {', '.join(sorted(unknown))}")
    failed = [row for row in rows if not RUNNERS[row]()]
    sys.exit(f"Wrong answers or restarts in: {', '.join(failed)}" if failed else 0)
