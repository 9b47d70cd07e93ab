"""Years alive against years without recurrence, from censored follow-up.

The data are the Rotterdam tumour bank's (Royston and Altman 2013), distributed as rotterdam in the
R package survival. Only patients with positive nodes were treated, and too few had both therapies
to model. This is a software check, not a clinical finding.
"""

import numpy as np
from cohort_files import Table, keep_rows, numbers, run

import fastcomp as fc

COVARIATES = ["year", "age", "meno", "size", "grade", "nodes"]
HORIZON = 5  # years


def analyse(table: Table, draws: int) -> None:
    one_therapy = [arm.strip().lower() != "both" for arm in table["arm"]]
    table = keep_rows(table, (np.array(numbers(table, "nodes")) > 0) & one_therapy)
    last_seen, death, last_clear, relapse = (
        np.array(numbers(table, name)) for name in ("dtime", "death", "rtime", "recur")
    )
    died_clear = (death == 1) & (last_seen <= last_clear)
    outcomes = {
        "years_alive": fc.Survival(last_seen / 365.25, death, HORIZON),
        "years_clear": fc.Survival(last_clear / 365.25, (relapse == 1) | died_clear, HORIZON),
    }
    data = {name: table[name] for name in COVARIATES}, table["arm"], outcomes
    # Practice changed over the years, and differed by menopause, whatever the outcomes.
    learned = fc.LogitRule(habit=["year", "meno"]).fit(*data)
    print(fc.bootstrap(learned, *data, n_draws=draws), end="\n\n")
    print("Now with stated weights: a year after recurrence counts as half a year without.\n")
    weights = {"years_alive": 1, "years_clear": 1}  # a year without recurrence is in both
    stated = fc.LogitRule(weights, ["year", "meno"]).fit(*data)
    print(fc.diagnose(stated, *data), fc.evaluate(stated, *data), sep="\n\n")


if __name__ == "__main__":
    run(analyse, [*COVARIATES, "arm", "dtime", "death", "rtime", "recur"], __doc__, 199)
