"""A whole analysis: fit, diagnose, bootstrap and evaluate, with constant weights and defaults."""

import time

import pytest
import real_cohorts

import fastcomp as fc

COHORTS = {
    ("small", 500, 6): lambda: (fc.study.logit_clinicians(500, noise=3).data, None),
    ("wide", 5734, 66): lambda: (real_cohorts.rhc(), ["stay"]),
    ("large", 50_000, 21): lambda: (fc.study.anticoagulation(50_000).data, None),
}
RULES = {
    "LogitRule": (fc.LogitRule, None),
    "LogitRule, pooled": (fc.LogitRule, "pooled"),
    "LogitRule, flexible": (fc.LogitRule, "flexible"),
    "CompositeRule": (fc.CompositeRule, None),
}


@pytest.fixture(scope="module", autouse=True)
def everything_imported():
    data = fc.study.logit_clinicians(300).data
    fc.diagnose(fc.LogitRule().fit(*data), *data)


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("name", RULES)
@pytest.mark.parametrize("cohort", COHORTS, ids=lambda cohort: cohort[0])
def test_analysis(benchmark, cohort, name, threads):
    (data, lower), (estimator, model) = COHORTS[cohort](), RULES[name]
    rule = estimator("constant", lower_is_better=lower, outcome_model=model, n_jobs=threads)
    calls = type(rule).fit, fc.diagnose, fc.bootstrap, fc.evaluate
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
    assert results[2].n_draws == 999 and results[3].gain_se[0] > 0
