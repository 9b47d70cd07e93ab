"""Censored outcomes: a fit beside grf's, a whole analysis beside an uncensored one, and growth."""

import shutil
import subprocess

import numpy as np
import pytest
from rivals.grf import survival_forest
from studies.survival_designs import HORIZON, competing

import fastcomp as fc


def _data(n, causes, censored=True):
    """Return the years alive and a cost, or the years lost to two causes."""
    stream = np.random.default_rng(7)
    cohort = competing(stream, n, "proportional" if censored else "no censoring")
    X, arms, outcomes = cohort.data
    lost = np.maximum(HORIZON - cohort.time, 0)
    if causes == 1:
        alive = fc.Survival(cohort.time, cohort.status > 0, HORIZON) if censored else HORIZON - lost
        return X, arms, {"alive": alive, "saving": stream.normal(arms * X[:, 3])}
    if not censored:
        outcomes = {name: -lost * (cohort.status == k) for k, name in enumerate(outcomes, start=1)}
    return X, arms, outcomes


def _fit(data):
    return fc.LogitRule(n_jobs=1).fit(*data)


@pytest.mark.parametrize("n", [2000, 100_000, 1_000_000])
def test_fit(measure, n):
    data = _data(n, 1)
    rule = measure("survival, fit", (n, 10), "fastcomp", lambda: _fit(data))
    assert rule.n_patients_ == n


def test_forest(benchmark):
    if not shutil.which("Rscript") or subprocess.run(["Rscript", "-e", "library(grf)"]).returncode:
        pytest.skip("R with the package grf is not installed")
    cohort = competing(np.random.default_rng(7), 2000)
    seconds, effects = survival_forest(*cohort[:3], cohort.status > 0, HORIZON)
    benchmark.extra_info.update(work="survival, fit", n=2000, p=10, who="grf", seconds=seconds)
    benchmark.pedantic(lambda: None)
    assert np.isfinite(effects).all()


@pytest.mark.parametrize("censored", [True, False])
@pytest.mark.parametrize("causes", [1, 2])
def test_analysis(measure, causes, censored):
    data = _data(50_000, causes, censored)

    def analyse():
        rule = _fit(data)
        return [call(rule, *data) for call in (fc.diagnose, fc.bootstrap, fc.evaluate)]

    work = f"survival, analysis of {causes} cause{'s' * (causes > 1)}"
    *_, value = measure(work, (50_000, 10), "fastcomp" if censored else "uncensored", analyse)
    assert (value.effects.to_frame().se > 0).all()
