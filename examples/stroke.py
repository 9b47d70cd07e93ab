"""Clots against haemorrhages, for heparin after a stroke: a randomised trial in 466 hospitals.

The data are from the International Stroke Trial (Sandercock, Niewada and Czlonkowska 2011,
doi:10.7488/ds/104; ODC-By). A clot is a new ischaemic or unclassified stroke or a pulmonary
embolism within 14 days, and a haemorrhage is a haemorrhagic stroke or a major bleed. This is a
software check, not a clinical finding.
"""

from cohort_files import Table, run

import fastcomp as fc

COVARIATES = [
    "age",
    "sex",
    "delay_hours",
    "systolic_bp",
    "consciousness",
    "subtype",
    "woke_with_symptoms",
    "atrial_fibrillation",
    "ct_before",
    "infarct_on_ct",
    "heparin_before",
    "aspirin_before",
    "aspirin",
]
OUTCOMES = ["clot_14d", "haemorrhage_14d"]


def analyse(table: Table, draws: int) -> None:
    X, outcomes = ({name: table[name] for name in names} for names in (COVARIATES, OUTCOMES))
    data, hospitals = (X, table["heparin_dose"], outcomes), table["hospital"]
    # Nobody chose the arms, so the weights must be stated: here a haemorrhage is as bad as a clot.
    rule = fc.LogitRule(
        dict.fromkeys(OUTCOMES, 1), lower_is_better=OUTCOMES, outcome_model="pooled", missing="fill"
    ).fit(*data, groups=hospitals)
    tree, chances = fc.simplify(rule, X), {"none": 0.5, "low": 0.25, "medium": 0.25}
    for result in (
        rule.summary(),
        fc.diagnose(rule, *data, groups=hospitals),
        fc.bootstrap(rule, *data, groups=hospitals, n_draws=draws),
        tree,
        fc.evaluate(rule, *data, groups=hospitals, compare={"tree": tree}, propensity=chances),
    ):
        print(result, end="\n\n")


if __name__ == "__main__":
    run(analyse, [*COVARIATES, *OUTCOMES, "heparin_dose", "hospital"], __doc__, 999)
