"""Time `analyze` beside the separate calls that it replaces, and write the table into the manual.

python3 run.py python benches/one_call.py
"""

import time
import warnings
from contextlib import suppress

import pages
import pandas as pd
import real_cohorts

import fastcomp as fc


def _simulated(cohort):
    X, outcomes = pd.DataFrame(cohort.X).add_prefix("x"), pd.DataFrame(cohort.outcomes)
    return X, pd.Series(cohort.treatment, name="arm"), outcomes.add_prefix("y")


def _registry():
    frame = pd.DataFrame(fc.study.registry(4000))
    return frame.loc[:, :"diabetes"], frame.treatment, frame.loc[:, "life_years":]


# Each has its data, the outcomes of which less is better, and the utility.
CASES = {
    "500 simulated": (lambda: _simulated(fc.study.logit_clinicians(500, noise=3)), [], None),
    "Lindner, withheld": (real_cohorts.lindner, ["cardbill"], None),
    "Lindner, stated": (real_cohorts.lindner, ["cardbill"], {"lifepres": 50_000, "cardbill": 1}),
    "4,000 simulated": (_registry, ["cost"], None),
    "4,000 simulated, with a limit": (_registry, ["cost"], fc.Limit("cost")),
    "RHC": (real_cohorts.rhc, ["stay"], None),
    "50,000 simulated": (lambda: _simulated(fc.study.anticoagulation(50_000)), [], None),
}


def one_call(data, lower, utility):
    X, arms, outcomes = data
    directions = {name: "lower" if name in lower else "higher" for name in outcomes}
    fc.analyze(pd.concat(data, axis=1), arms.name, list(X), directions, utility, n_jobs=1)


def separately(data, lower, utility, depths):
    rule = fc.LogitRule(utility or "constant", lower_is_better=lower, n_jobs=1).fit(*data)
    fc.diagnose(rule, *data)
    fc.bootstrap(rule, *data)
    trees = {}
    for depth in depths:
        with suppress(ValueError):  # the weights are withheld, or no such tree keeps the limit
            trees[f"depth {depth}"] = fc.simplify(rule, data[0], depth)
    fc.evaluate(rule, *data, compare=trees)


def seconds(call, *arguments):
    began = time.perf_counter()
    call(*arguments)
    return time.perf_counter() - began


def main():
    warnings.simplefilter("ignore", fc.FastcompWarning)
    rows = []
    for name, (load, *settings) in CASES.items():
        given = load(), *settings
        calls = (one_call, *given), (separately, *given, [0, 1, 2]), (separately, *given, [2])
        runs = [[seconds(*call) for call in calls] for _ in range(3)]
        own, *others = map(min, zip(*runs, strict=True))
        rows.append([name, f"{own:.2g} s", *(f"{own / other:.2f}" for other in others)])
    headers = "cohort", "`analyze`", "over the separate calls", "over those with one tree"
    pages.write("one-call", pages.table(headers, rows))


if __name__ == "__main__":
    main()
