"""Run simulation studies at full length, and write their tables into the manual.

    python3 run.py python benches/measurements.py [STUDY ...]

Each table is written as its study ends, in docs/measurements.md or docs/reproduction.md.
"default-coin" needs the real cohorts, and "survival-cui" needs R with the package grf.
"""

import argparse
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor

import pages
from studies import (
    awkward_data,
    defaults,
    evaluation,
    heuristics,
    incomplete,
    paper,
    populations,
    restrictions,
    tradeoffs,
    weights,
)

STUDIES = {
    **weights.STUDIES,
    **evaluation.STUDIES,
    **incomplete.STUDIES,
    **populations.STUDIES,
    **restrictions.STUDIES,
    **tradeoffs.STUDIES,
    **awkward_data.STUDIES,
    **defaults.STUDIES,
    **heuristics.STUDIES,
    **paper.STUDIES,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(STUDIES), help="default: all")
    names = parser.parse_args().studies
    if unknown := set(names) - set(STUDIES):
        parser.error(f"Unknown study {unknown.pop()!r}. Use any of {', '.join(STUDIES)}.")
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for name in names:
            start = time.perf_counter()
            pages.write(name, STUDIES[name].markdown(name, pool))
            print(f"Wrote {name}, in {time.perf_counter() - start:.0f} s", flush=True)


if __name__ == "__main__":
    main()
