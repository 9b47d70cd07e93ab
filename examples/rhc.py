"""Survival against length of stay, for right heart catheterisation in intensive care.

The data are from the SUPPORT study (Connors et al., JAMA 1996), distributed as rhc.csv by
Vanderbilt Biostatistics at hbiostat.org/data. This is a software check, not a clinical finding:
an early death also shortens the stay.
"""

from math import isnan

from cohort_files import Table, keep_rows, numbers, run

import fastcomp as fc

COVARIATES = ["age", "sex", "aps1", "meanbp1", "pafi1", "crea1", "dnr1", "cat1"]
# Identifiers, what came after the catheter, and three covariates that most patients lack.
NOT_BASELINE = {"", "x", "ptid", "sadmdte", "dschdte", "dthdte", "lstctdte", "death", "dth30"}
NOT_BASELINE |= {"t3d30", "swang1", "cat2", "adld3p", "urin1"}
NEEDED = [*COVARIATES, "swang1", "t3d30", "sadmdte", "dschdte"]


def analyse(columns: Table, draws: int) -> None:
    fc.show_config()
    print()
    days = zip(numbers(columns, "sadmdte"), numbers(columns, "dschdte"), strict=True)
    outcomes = {"days_alive": columns["t3d30"], "stay": [left - came for came, left in days]}
    X = {name: column for name, column in columns.items() if name not in NOT_BASELINE}
    flexible = fc.LogitRule(lower_is_better=["stay"], missing="drop")
    data = X, columns["swang1"], outcomes
    print(flexible.fit(*data).summary(), end="\n\n")
    print(fc.diagnose(flexible, *data), end="\n\n")
    print(fc.bootstrap(flexible, *data, n_draws=draws), end="\n\n")
    print("Now the paper's estimator, on eight covariates and complete rows.\n")
    has_stay = [not isnan(stay) for stay in outcomes["stay"]]
    complete = keep_rows(columns, has_stay)
    X = {name: complete[name] for name in COVARIATES}
    data = X, complete["swang1"], keep_rows(outcomes, has_stay)
    rules = []
    for model in (
        ("constant", "constant"),
        ("constant", "covariates"),
        ("covariates", "covariates"),
    ):
        rule = fc.CompositeRule(*model, ["stay"], method="maximum", outcome_model="linear")
        rules.append(rule.fit(*data))
        print(rules[-1].summary(), end="\n\n")
    print("Intervals and values are for the second model; the test sets it against the third.\n")
    print(fc.bootstrap(rules[1], *data, n_draws=draws), end="\n\n")
    print(fc.heterogeneity_test(rules[2], *data, n_draws=draws), end="\n\n")
    print(fc.evaluate(rules[1], *data), end="\n\n")
    print(fc.diagnose(rules[1], *data))


if __name__ == "__main__":
    run(analyse, NEEDED, __doc__, 99)
