"""The bootstrap's short chains, which follow a guide that pilot refits have taught."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastcomp as fc
from fastcomp import study
from fastcomp._choice.resampling import Resampling
from fastcomp._choice.threshold.bootstrap import refit_search
from fastcomp._choice.threshold.pilot import _noise_share, can_be_guided, guided_plan
from fastcomp._choice.threshold.simulation import make_generative
from fastcomp._data.reading import UserData
from fastcomp._engine.interface import load_engine
from fastcomp._runtime.seeds import streams
from fastcomp.inference._inputs import apply_rule

COMPILED, REFERENCE = load_engine("compiled"), load_engine("reference")
COHORTS = {
    "twins": lambda: study.bipolar(400),
    "two outcomes": lambda: study.patient_specific(200, n_covariates=2).data,
    "three outcomes": lambda: study.three_outcomes(200).data,
}


def analysis_of(data, *arguments, **settings):
    return apply_rule(fc.CompositeRule(*arguments, **settings).fit(*data), UserData(*data)).analysis


def guided_search(data):
    analysis = analysis_of(data, [0, 1])
    problem, plan = refit_search(analysis, analysis.predictions.policy.utility_basis)
    resampling = Resampling("refit", 16, 0, None, None, False)
    return problem, guided_plan(analysis, problem, plan, make_generative(analysis), resampling)


@pytest.mark.parametrize("name", COHORTS)
def test_a_guided_chain_matches_the_reference(name):
    problem, plan = guided_search(COHORTS[name]())
    ours, theirs = (
        engine.search(problem, replace(plan, chain_length=400), streams(0, "chains", 1), 1)
        for engine in (COMPILED, REFERENCE)
    )
    assert_allclose(ours.samples, theirs.samples, atol=1e-7)
    assert_allclose(ours.acceptance, theirs.acceptance)
    assert ours.acceptance[0] > 0.05


def test_refits_match_the_reference_when_patients_share_their_covariates():
    data = COHORTS["twins"]()
    rules = [
        fc.CompositeRule(chain_length=200, n_chains=1, backend=backend).fit(*data)
        for backend in ("compiled", "reference")
    ]
    ours, theirs = (fc.bootstrap(rule, *data, n_draws=3) for rule in rules)
    for name in ("weights", "value", "accuracy", "agreement"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-7)


def test_a_guide_from_other_cohorts_leaves_the_posterior_as_it_was():
    problem, plan = guided_search(COHORTS["two outcomes"]())
    long = replace(plan, chains=4, chain_length=60_000, kept=500)
    guided, tuned = (
        COMPILED.search(problem, own, streams(0, "chains", 4), 2).samples.reshape(2000, -1)
        for own in (long, replace(long, proposals=None))
    )
    gaps = np.quantile(guided, [0.2, 0.5, 0.8], axis=0) - np.quantile(
        tuned, [0.2, 0.5, 0.8], axis=0
    )
    assert (np.abs(gaps) < 0.2 * tuned.std(axis=0)).all()


def test_a_noisy_value_lengthens_the_chains_though_the_weights_are_steady():
    first = np.random.default_rng(0).normal(size=(50, 3))
    second = first + np.array([0, 0, 1])
    alike, varied = np.zeros(4), np.array([-2.0, 2, -2, 2])  # the mean of these has variance one
    variance = first[:, 2].var(ddof=1)
    assert _noise_share(first, second, alike) == pytest.approx(1 / variance)
    assert _noise_share(first, second, varied) == pytest.approx(1 / (variance + 1))


def test_no_refit_of_a_large_cohort_stays_in_a_low_mode():
    """Of chains that start from constant weights, about one in 25 ends near an accuracy of 0.6."""
    data = study.bipolar(4000, random_state=3)
    rule = fc.CompositeRule().fit(*data)
    draws = fc.bootstrap(rule, *data, n_draws=200)
    low, high = draws.interval("accuracy")
    assert high - low < 0.06
    assert np.mean(draws.accuracy < low - 0.03) < 0.01


@pytest.mark.parametrize(
    "settings", [{"chain_length": 500}, {"method": "maximum"}, {"utility": "constant"}], ids=str
)
def test_other_searches_are_refitted_as_they_were_fitted(settings):
    assert not can_be_guided(analysis_of(COHORTS["two outcomes"](), **settings))
