"""Rerun the paper's simulation tables from the command line."""

from __future__ import annotations

import argparse
import multiprocessing
import signal
import sys
import threading
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext

from fastcomp._runtime.threads import count_threads
from fastcomp.study._catalogue import GROUPS, STUDIES
from fastcomp.study._run import run


def _workers(count: int) -> ProcessPoolExecutor | nullcontext[None]:
    if count == 1:
        return nullcontext()
    deaf = signal.SIGINT, signal.SIG_IGN  # Ctrl-C is the parent's to handle
    return ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), signal.signal, deaf)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m fastcomp.study", description=__doc__)
    parser.add_argument(
        "studies",
        nargs="*",
        default=["paper"],
        help=f"any of {', '.join(STUDIES)}, or the groups {', '.join(GROUPS)} (default: paper)",
    )
    parser.add_argument(
        "--replications", type=int, default=500, help="for each cell (default: 500)"
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, help="worker processes (default: one for each core)")
    parser.add_argument(
        "--folder", default="study-results", help="keeps finished cells (default: study-results)"
    )
    given = parser.parse_args()
    try:
        with _workers(count_threads(given.jobs, "--jobs")) as executor:
            try:
                results = run(
                    given.studies,
                    replications=given.replications,
                    random_state=given.seed,
                    folder=given.folder,
                    executor=executor,
                )
            except KeyboardInterrupt:
                threading.excepthook = lambda _: None  # the pool trips over cancelled tasks
                for worker in multiprocessing.active_children():
                    worker.terminate()
                print(
                    "Stopped. The same command resumes after the finished cells.", file=sys.stderr
                )
                sys.exit(130)
    except (ValueError, OSError) as error:
        parser.error(str(error))
    print(results)


if __name__ == "__main__":
    main()
