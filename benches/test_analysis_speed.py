"""A whole analysis with defaults: fit, diagnose, bootstrap, evaluate, and the paper's test."""

import time
from functools import partial

import pytest
import real_cohorts

import fastcomp as fc

COHORTS = {
    ("small", 500, 6): lambda: (fc.study.logit_clinicians(500, noise=3).data, None),
    ("case study", 1500, 3): lambda: (fc.study.bipolar(1500), ["depression", "mania"]),
    ("wide", 5734, 66): lambda: (real_cohorts.rhc(), ["stay"]),
    ("large", 50_000, 21): lambda: (fc.study.anticoagulation(50_000).data, None),
}
PAPER = "CompositeRule, patient-specific, linear"
RULES = {
    "LogitRule": fc.LogitRule,
    "LogitRule, linear": partial(fc.LogitRule, outcome_model="linear"),
    "LogitRule, pooled": partial(fc.LogitRule, outcome_model="pooled"),
    "CompositeRule, constant": partial(fc.CompositeRule, "constant"),
    "CompositeRule, constant, linear": partial(
        fc.CompositeRule, "constant", outcome_model="linear"
    ),
    PAPER: partial(fc.CompositeRule, outcome_model="linear"),
}
# With weights that vary along every column of the larger cohorts, one analysis takes too long.
CASES = [(c, name) for c in COHORTS for name in RULES if name != PAPER or c[1] < 2000]


@pytest.fixture(scope="module", autouse=True)
def everything_imported():
    data = fc.study.logit_clinicians(300).data
    rule = fc.LogitRule().fit(*data)
    fc.diagnose(rule, *data)
    fc.evaluate(rule, *data)


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize(("cohort", "name"), CASES, ids=[f"{c[0]}, {name}" for c, name in CASES])
def test_analysis(benchmark, cohort, name, threads):
    data, lower = COHORTS[cohort]()
    rule = RULES[name](lower_is_better=lower, n_jobs=threads)
    calls = [type(rule).fit, fc.diagnose, fc.bootstrap, fc.evaluate]
    if name == PAPER:
        calls.append(fc.heterogeneity_test)
    results, steps = [], {}

    def analyse():
        for call in calls:
            began = time.perf_counter()
            results.append(call(rule, *data))
            steps[call.__name__] = time.perf_counter() - began

    benchmark.pedantic(analyse)
    who = "fastcomp" if threads == 1 else "two threads"
    benchmark.extra_info.update(
        work=f"analysis, {name}", n=cohort[1], p=cohort[2], who=who, steps=steps
    )
    assert results[2].n_draws == 999
    assert (results[3].effects.to_frame().se > 0).all()  # which no withheld weights can hide
