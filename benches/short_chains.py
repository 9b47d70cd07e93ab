"""Set the widths of patient-specific intervals beside those from refits of 60,000 steps.

    python3 run.py python benches/short_chains.py

Both bootstraps refit the same 999 simulated cohorts. The long chains start from constant weights
and tune themselves, as a fit's do. docs/algorithms.md has the figures. It takes ten minutes.
"""

import warnings
from concurrent.futures import ProcessPoolExecutor
from unittest import mock

import numpy as np
import real_cohorts
from studies.common import THETAS

import fastcomp as fc

LONG = 60_000
INTERVALS = ("weights", "theta", "accuracy", "beta", "value")


def noisy(cohort):
    X, arms, outcomes = cohort.data
    return X, arms, outcomes + np.random.default_rng(0).normal(0, 5, outcomes.shape)


def reversing(data, *lower_is_better):
    X, arms, outcomes = data
    return X, arms, outcomes.assign(**{name: -outcomes[name] for name in lower_is_better})


DESIGNS = {
    "bipolar, 1,500": lambda: fc.study.bipolar(1500),
    "bipolar, 4,000": lambda: fc.study.bipolar(4000, random_state=3),
    "paper, 500": lambda: fc.study.patient_specific(500).data,
    "strong, 500": lambda: fc.study.patient_specific(500, THETAS["strong"]).data,
    "dense, 500": lambda: fc.study.patient_specific(500, THETAS["dense"]).data,
    "strong and noisy, 500": lambda: noisy(fc.study.patient_specific(500, THETAS["strong"])),
    "three outcomes, 300": lambda: fc.study.three_outcomes(300).data,
    "15 covariates, 600": lambda: (
        fc.study.patient_specific(600, THETAS["strong"], n_covariates=15).data
    ),
    "Lindner": lambda: reversing(real_cohorts.lindner(), "cardbill"),
    "NHEFS": lambda: reversing(real_cohorts.nhefs(), "weight_gain", "died"),
}


def widths(rule, data):
    """Return each kind of interval's mean width."""
    draws = fc.bootstrap(rule, *data, progress=False)
    ends = {name: draws.interval(name) for name in INTERVALS}
    ends["patients' weights"] = draws.weight_interval(data[0])
    return {name: np.mean(high - low) for name, (low, high) in ends.items()}


def long_widths(rule, data):
    with (
        mock.patch("fastcomp._choice.threshold.bootstrap.can_be_guided", return_value=False),
        mock.patch("fastcomp._choice.threshold.settings.FIXED_LENGTH", LONG),
    ):
        return widths(rule, data)


def compare(design):
    data = DESIGNS[design]()
    with warnings.catch_warnings(action="ignore", category=fc.FastcompWarning):
        rule = fc.CompositeRule(outcome_model="linear", n_jobs=1, withhold=False).fit(*data)
        short = widths(rule, data)
        long = long_widths(rule, data)
    ratios = ", ".join(f"{name} {short[name] / long[name]:.2f}" for name in short)
    return f"{design}: {ratios}"


if __name__ == "__main__":
    with ProcessPoolExecutor() as pool:
        for line in pool.map(compare, DESIGNS):
            print(line, flush=True)
