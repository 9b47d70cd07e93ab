"""Whole fits and inference, on one thread and on two."""

from functools import partial

import inputs
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import fastcomp as fc

SMALL = 500, 6
THREADS = {"fastcomp": 1, "two threads": 2}


@pytest.mark.parametrize("who", ["fastcomp", "reference"])
@pytest.mark.parametrize("size", inputs.SIZES, ids=str)
def test_grid_fit(measure, size, who):
    data = inputs.cohort(*size).data
    rule = partial(fc.CompositeRule, "constant", method="maximum", grid=101, n_jobs=1)
    backend = "compiled" if who == "fastcomp" else who
    found = measure("whole fit on a grid", size, who, partial(rule(backend=backend).fit, *data))
    assert_array_equal(found.weights_, rule().fit(*data).weights_)


@pytest.mark.parametrize(
    ("size", "who"),
    [(size, who) for size in inputs.SIZES for who in THREADS] + [(SMALL, "reference")],
    ids=str,
)
def test_default_fit(measure, size, who):
    cohort = inputs.cohort(*size)
    rule = fc.CompositeRule(n_jobs=THREADS.get(who), backend="compiled" if who in THREADS else who)
    found = measure("whole default fit", size, who, partial(rule.fit, *cohort.data))
    assert cohort.error_rate(found.predict(cohort.X)) < 0.15


@pytest.mark.parametrize("who", THREADS)
def test_chains(measure, who):
    run = partial(fc.kernels.metropolis, *inputs.chain(*SMALL, chains=(40,)))
    found = measure("40 chains", SMALL, who, partial(run, n_threads=THREADS[who]))
    assert_array_equal(found.accepted, run(n_threads=1).accepted)


@pytest.mark.parametrize("who", THREADS)
def test_draws(measure, who):
    *arguments, z = inputs.deviations(*SMALL)
    run = partial(fc.kernels.k_tilde_argmin, *arguments, np.tile(z, (20, 1)))
    found = measure("20,000 argmin draws", SMALL, who, partial(run, n_threads=THREADS[who]))
    assert_array_equal(found, run(n_threads=1))


@pytest.mark.parametrize("who", THREADS)
@pytest.mark.parametrize(("utility", "draws"), [("constant", 999), ("covariates", 199)])
def test_refits(measure, utility, draws, who):
    data = inputs.cohort(*SMALL).data
    run = partial(fc.bootstrap, fc.CompositeRule(utility).fit(*data), *data, progress=False)
    work = f"{draws} refits, {'constant' if utility == 'constant' else 'patient-specific'} weights"
    found = measure(work, SMALL, who, partial(run, n_draws=draws, n_jobs=THREADS[who]))
    assert_array_equal(found.theta[:3], run(n_draws=3).theta)


def test_heterogeneity(measure):
    data = inputs.cohort(*SMALL).data
    run = partial(fc.heterogeneity_test, fc.CompositeRule().fit(*data), *data, progress=False)
    found = measure("test, 999 draws", SMALL, "two threads", partial(run, n_jobs=2))
    assert_array_equal(found.draws[:3], run(n_draws=3, n_jobs=1).draws)
