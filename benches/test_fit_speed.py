"""Whole fits and inference, on one thread and on two."""

from dataclasses import replace
from functools import partial

import inputs
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fastcomp as fc
from fastcomp._choice.resampling import Resampling
from fastcomp._choice.threshold.bootstrap import refit_search
from fastcomp._choice.threshold.refits import run_refits
from fastcomp._choice.threshold.simulation import make_generative
from fastcomp._data.reading import UserData
from fastcomp.inference._inputs import apply_rule

SMALL = 500, 6
THREADS = {"fastcomp": 1, "two threads": 2}


@pytest.mark.parametrize("who", ["fastcomp", "reference"])
@pytest.mark.parametrize("size", inputs.SIZES, ids=str)
def test_grid_fit(measure, size, who):
    data = inputs.cohort(*size).data
    rule = partial(fc.CompositeRule, "constant", method="maximum", grid=101, n_jobs=1)
    backend = "compiled" if who == "fastcomp" else who
    found = measure("whole fit on a grid", size, who, partial(rule(backend=backend).fit, *data))
    other = rule(backend="reference" if who == "fastcomp" else "compiled").fit(*data)
    assert_array_equal(found.weights_, other.weights_)


@pytest.mark.parametrize(
    ("size", "who"),
    [(size, who) for size in inputs.SIZES[:3] for who in THREADS],
    ids=str,
)
def test_default_fit(measure, benchmark, size, who):
    cohort = inputs.cohort(*size)
    rule = fc.CompositeRule(outcome_model="linear", n_jobs=THREADS[who])
    found = measure("whole patient-specific fit", size, who, partial(rule.fit, *cohort.data))
    benchmark.extra_info["rhat"] = found.rhat_
    assert cohort.error_rate(found.predict(cohort.X)) < 0.15


@pytest.mark.parametrize("who", THREADS)
def test_chains(measure, who):
    run = partial(fc.kernels.metropolis, *inputs.chain(*SMALL, chains=(40,)))
    found = measure("40 chains", SMALL, who, partial(run, n_threads=THREADS[who]))
    expected = fc.reference.metropolis(*inputs.chain(*SMALL, 20, chains=(40,)))
    assert_array_equal(found.accepted[:, :20], expected.accepted)


@pytest.mark.parametrize("who", THREADS)
def test_draws(measure, who):
    *arguments, z = inputs.deviations(*SMALL)
    run = partial(fc.kernels.k_tilde_argmin, *arguments, np.tile(z, (20, 1)))
    found = measure("20,000 argmin draws", SMALL, who, partial(run, n_threads=THREADS[who]))
    assert_allclose(found[:20], fc.reference.k_tilde_argmin(*arguments, z[:20]), atol=1e-6)


@pytest.mark.parametrize("who", THREADS)
@pytest.mark.parametrize(("utility", "draws"), [("constant", 999), ("covariates", 199)])
def test_refits(measure, utility, draws, who):
    data = inputs.cohort(*SMALL).data
    rule = fc.CompositeRule(utility, outcome_model="linear").fit(*data)
    run = partial(fc.bootstrap, rule, *data, progress=False, n_draws=draws, n_jobs=THREADS[who])
    work = f"{draws} refits, {'constant' if utility == 'constant' else 'patient-specific'} weights"
    found = measure(work, SMALL, who, run)
    analysis = apply_rule(rule, UserData(*data)).analysis
    analysis = replace(analysis, settings=replace(analysis.settings, backend="reference"))
    search = refit_search(analysis, analysis.predictions.policy.utility_basis)
    one = Resampling("refit", 1, 0, None, None, False)
    expected = run_refits(analysis, *search, make_generative(analysis, False), one, "bootstrap")
    # The two backends' chains part ways, and their means then differ by about 0.02.
    assert_allclose(found.weights[:1], expected.mean_weights, atol=0.07)


@pytest.mark.parametrize("who", ["fastcomp", "reference"])
def test_literal_fit(measure, who):
    data, backends = (
        inputs.cohort(*SMALL).data,
        ["compiled", "reference"][:: 1 if who == "fastcomp" else -1],
    )
    rule, other = (
        fc.CompositeRule(method="maximum", step_size=0.1, n_jobs=1, backend=b) for b in backends
    )
    found = measure("whole fit of one literal chain", SMALL, who, partial(rule.fit, *data))
    assert_allclose(found.theta_, other.fit(*data).theta_, atol=1e-9)


@pytest.mark.parametrize("outcomes", [2, 3])
@pytest.mark.parametrize("n", [5000, 100_000])
def test_equal_steps(measure, benchmark, n, outcomes):
    cohort = inputs.cohort(n, 6) if outcomes == 2 else fc.study.three_outcomes(n)
    rule = fc.CompositeRule(outcome_model="linear", chain_length=10_000, n_jobs=1)
    found = measure(
        f"40,000 steps, {outcomes} outcomes", (n, 6), "fastcomp", partial(rule.fit, *cohort.data)
    )
    benchmark.extra_info["rhat"] = found.rhat_
    assert cohort.error_rate(found.predict(cohort.X)) < 0.05


@pytest.mark.parametrize("p", [100, 200])
def test_many_columns(measure, p):
    cohort = inputs.cohort(20_000, p)
    found = measure(
        "whole constant fit",
        (20_000, p),
        "fastcomp",
        partial(fc.CompositeRule("constant", outcome_model="linear", n_jobs=1).fit, *cohort.data),
    )
    assert cohort.error_rate(found.predict(cohort.X)) < 0.05


def test_heterogeneity(measure):
    data = inputs.cohort(*SMALL).data
    run = partial(
        fc.heterogeneity_test,
        fc.CompositeRule(outcome_model="linear").fit(*data),
        *data,
        progress=False,
    )
    found = measure("test, 999 draws", SMALL, "two threads", partial(run, n_jobs=2))
    assert found.statistic == run(n_draws=1, n_jobs=1).statistic > 0
