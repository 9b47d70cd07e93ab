"""The joint posterior of the weights and the outcome models' error."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Ridge

import fastcomp as fc
from fastcomp import study
from fastcomp._choice.threshold.joint import JointModel
from fastcomp._data.reading import UserData
from fastcomp._runtime.seeds import streams
from fastcomp.inference._inputs import apply_rule


@pytest.mark.usefixtures("instruction_set", "always_parallel")
@pytest.mark.parametrize("accuracy", ["constant", "covariates"])
@pytest.mark.parametrize(
    "cohort", [study.noisy_outcome(150), study.three_outcomes(150)], ids=["two", "three"]
)
def test_chains_match_across_threads_and_backends(cohort, accuracy):
    one, two, plain = (
        fc.CompositeRule(
            "constant", accuracy, method="joint", chain_length=240, n_chains=2, **how
        ).fit(*cohort.data)
        for how in ({"n_jobs": 1}, {"n_jobs": 2}, {"backend": "reference"})
    )
    assert_array_equal(one.weights_, two.weights_)
    assert_allclose(one._state.policy.samples, plain._state.policy.samples, atol=1e-6)
    assert_allclose(
        one.predict_outcomes(cohort.X), plain.predict_outcomes(cohort.X), rtol=1e-5, atol=1e-6
    )
    assert 0.1 < one.acceptance_ < 0.9


def test_chains_give_the_integral():
    """Against importance sampling from the prior, with constant accuracy."""
    data, rng = study.noisy_outcome(60, "normal").data, np.random.default_rng(0)
    rule = fc.CompositeRule("constant", "constant").fit(*data)
    analysis = apply_rule(rule, UserData(*data)).analysis
    settings = replace(analysis.settings, method="joint", chain_length=100_000)
    arguments = (
        analysis.cohort,
        analysis.design,
        np.ones((60, 1)),
        rule._state.policy.scales,
        np.ones(2) / 2,
    )
    posterior = JointModel(*arguments, settings).sample(streams(0, "joint", 8))
    error, first = posterior.error, rng.random(400_000)
    effects = rng.multivariate_normal(
        error.effects.ravel(), error.effect_covariance.reshape(6, 6), 400_000
    )
    boundaries = np.einsum(
        "sjk,sk->sj", effects.reshape(-1, 3, 2), np.column_stack([first, 1 - first])
    )
    agreeing = ((boundaries @ analysis.design.T >= 0) == data[1]).sum(axis=1)
    counts, beta = np.arange(61)[:, None], np.linspace(-6, 6, 4001)
    profile = (counts * beta - 60 * np.logaddexp(0, beta) - beta**2 / 12.5).max(axis=1)
    mass = np.exp(profile[agreeing]) * (agreeing > 30)
    ours = np.column_stack([posterior.weights[:, 0], posterior.samples.boundaries.reshape(-1, 3)])
    theirs = np.column_stack([first, boundaries])
    mean = np.average(theirs, 0, mass)
    spread = np.average((theirs - mean) ** 2, 0, mass) ** 0.5
    assert (np.abs(ours.mean(axis=0) - mean) < 0.1 * spread).all()
    assert_allclose(ours.std(axis=0), spread, rtol=0.08)


@pytest.mark.parametrize("kind", ["noisy normal", "5% event"])
@pytest.mark.slow
def test_noisy_outcomes_are_covered_and_the_joint_rule_is_right(kind):
    covered, wrong = [], []
    for seed in range(30):
        cohort = study.noisy_outcome(600, kind, seed)
        rule = fc.CompositeRule("constant", method="joint", chain_length=4000, n_chains=2).fit(
            *cohort.data
        )
        wrong.append(cohort.error_rate(rule.predict(cohort.X)))
        draws = fc.bootstrap(
            fc.CompositeRule("constant", withhold=False).fit(*cohort.data), *cohort.data, n_draws=19
        )
        (low, high), (least, most) = (
            draws.interval("weights"),
            draws.interval("standardised weights"),
        )
        covered.append(low[0] <= cohort.weights[0, 0] <= high[0] and most[0] - least[0] < 0.6)
    assert np.mean(covered) > 0.85 and np.mean(wrong) < 0.03


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["noisy normal", "5% event"])
def test_shrunken_effects_do_not_pass_for_weights_that_vary(kind):
    pvalues = []
    for seed in range(30):
        data = study.noisy_outcome(600, kind, seed).data
        rule = fc.CompositeRule(accuracy="constant", chain_length=500).fit(*data)
        pvalues.append(fc.heterogeneity_test(rule, *data, n_draws=19).pvalue)
    assert np.mean(np.array(pvalues) <= 0.05) < 0.15


def test_the_stand_in_follows_a_curve_that_least_squares_misses():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2000, 2))
    effects = (X**2 - 1) * [1, -1]
    arms = (effects @ [0.3, 0.7] >= 0) == (rng.random(2000) < 0.8)
    data = X, arms, arms[:, None] * effects + rng.normal(0, 0.5, (2000, 2))
    rule = fc.CompositeRule("constant", "constant").fit(*data)
    low, high = fc.bootstrap(rule, *data, n_draws=19).interval("weights")
    assert 0.25 < low[0] < 0.3 < high[0] < 0.35


@pytest.mark.slow
def test_the_interval_is_centred_on_the_truth_when_risks_curve_under_a_link():
    centres = []
    for seed in range(10):
        data = study.anticoagulation(20_000, 0, seed, clinician="paper", truth="bent").data
        rule = fc.CompositeRule("constant", "constant").fit(*data)
        centres.append(np.mean(fc.bootstrap(rule, *data, n_draws=1).interval("weights", 0.1), 0)[0])
    assert np.mean(centres) == pytest.approx(0.7, abs=0.025)


def test_a_joint_rule_converges_and_works_like_any_other(tmp_path):
    data = study.noisy_outcome(500).data
    rule = fc.CompositeRule("constant", method="joint").fit(*data)
    assert rule.rhat_ <= 1.02 and rule.ess_ >= 400
    rule.save(tmp_path / "rule.json")
    assert fc.load(tmp_path / "rule.json").summary() == rule.summary()
    assert fc.bootstrap(rule, *data, n_draws=5).agreement.mean() > 0.95
    assert fc.evaluate(rule, *data, cv=2, n_repeats=1).gain[0] > 0


def test_outcomes_without_noise_leave_the_exact_posterior():
    cohort = study.fixed_utility(300, rho=0.7)
    data = cohort.X, cohort.treatment, cohort.treatment[:, None] * cohort.contrasts / 2
    exact, joint = (
        fc.CompositeRule("constant", method=m).fit(*data) for m in ("posterior", "joint")
    )
    assert_allclose(joint.weights_, exact.weights_, atol=0.01)
    low, high = fc.bootstrap(exact, *data, n_draws=19).interval("weights")
    assert low[0] < 0.25 < high[0] < low[0] + 0.3


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"utility": "covariates"}, "patient-specific"),
        ({"outcome_model": Ridge()}, "least squares"),
        ({"grid": 5}, "Drop grid"),
    ],
)
def test_what_joint_cannot_do_is_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        fc.CompositeRule(**{"utility": "constant", "method": "joint", **settings}).fit(
            *study.fixed_utility(100).data
        )


@pytest.mark.slow
def test_patient_intervals_cover_under_strong_heterogeneity():
    covered = []
    for seed in range(6):
        cohort = study.patient_specific(400, (1, 4, 3), random_state=seed)
        draws = fc.bootstrap(
            fc.CompositeRule(chain_length=5000).fit(*cohort.data), *cohort.data, n_draws=19
        )
        low, high = draws.weight_interval(cohort.X)
        covered.append(np.mean((low <= cohort.weights) & (cohort.weights <= high)))
    assert np.mean(covered) > 0.8


def test_sharpening_keeps_a_rare_events_rate():
    X, arms, outcomes = data = study.noisy_outcome(600, "1% event", 2).data
    rule = fc.CompositeRule("constant", method="joint", chain_length=2000).fit(*data)
    assert_allclose(
        rule.predict_outcomes(X)[np.arange(600), arms].mean(axis=0), outcomes.mean(axis=0)
    )
