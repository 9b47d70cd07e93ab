"""A simulated registry, and one call on it."""

import pandas as pd

import fastcomp as fc

COVARIATES = ["age", "sex", "weight", "severity", "egfr", "diabetes"]
OUTCOMES = {"life_years": "higher", "cost": "lower"}
STATED = {"life_years": 40_000, "cost": 1}


def registry(n=1500, seed=0):
    return pd.DataFrame(fc.study.registry(n, seed))


def analyze(frame, utility=STATED, covariates=COVARIATES, outcomes=OUTCOMES, **options):
    options = {"n_repeats": 2, "n_draws": 99} | options
    return fc.analyze(frame, "treatment", covariates, outcomes, utility, **options)


def page_of(report, folder):
    report.save(folder / "report.html")
    return (folder / "report.html").read_text(encoding="utf-8")
