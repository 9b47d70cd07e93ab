"""Both bootstraps, and the heterogeneity test."""

import pickle
from functools import partial

import numpy as np
import pytest
from findings import codes, warns
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm
from sklearn.linear_model import LinearRegression, LogisticRegression

import fastcomp as fc
from fastcomp import study
from fastcomp._choice.threshold import bootstrap as threshold_bootstrap
from fastcomp._choice.threshold import planning
from fastcomp._choice.threshold.simulation import make_generative, simulate
from fastcomp._data.reading import UserData
from fastcomp.inference._inputs import apply_rule

DRAWS = ("theta", "beta", "weights", "accuracy", "value", "agreement")


def binary_first(n, random_state):
    X, treatment, outcomes = study.three_outcomes(n, random_state=random_state).data
    return X, treatment, np.column_stack([outcomes[:, 0], outcomes[:, 1] > 0])


MODEL_FOR = {"refit": None, "asymptotic": "linear"}
COHORTS = {
    "two": study.patient_specific(120, random_state=2).data,
    "three": study.three_outcomes(120, random_state=2).data,
    "binary": binary_first(120, 2),
}


@pytest.mark.usefixtures("instruction_set")
@pytest.mark.parametrize("cohort", COHORTS)
@pytest.mark.parametrize("method", ["posterior", "maximum"])
@pytest.mark.parametrize("utility", ["constant", "covariates"])
def test_refits_match_across_threads_and_backends(cohort, method, utility, monkeypatch):
    monkeypatch.setattr(planning, "JOINT_STEP_RANGE", (100, 100))  # the reference is slow
    monkeypatch.setattr(threshold_bootstrap, "PATIENT_REFITS", (5, 5))
    data, settings = COHORTS[cohort], {"method": method, "chain_length": 80, "n_chains": 2}
    rules = [
        fc.CompositeRule(utility, [0], **settings, **how).fit(*data)
        for how in ({"n_jobs": 1}, {"n_jobs": 2}, {"backend": "reference"})
    ]
    one, two, plain = (fc.bootstrap(rule, *data, n_draws=5) for rule in rules)
    for name in DRAWS:
        assert_array_equal(getattr(one, name), getattr(two, name))
        assert_allclose(getattr(one, name), getattr(plain, name), atol=1e-6)
    for name in ("weights", "value"):
        assert_allclose(one.interval(name, 0.6), plain.interval(name, 0.6), atol=1e-6)
    if utility != "constant":
        tests = [fc.heterogeneity_test(rule, *data, n_draws=4) for rule in rules]
        assert_array_equal(tests[0].draws, tests[1].draws)
        assert_allclose(tests[0].draws, tests[2].draws, atol=1e-6)


def test_a_linear_regressor_refits_like_the_default():
    data = COHORTS["two"]
    default, custom = (
        fc.bootstrap(
            fc.CompositeRule("constant", outcome_model=model).fit(*data), *data, n_draws=150
        )
        for model in (None, LinearRegression())
    )
    assert_allclose(custom.weights.std(axis=0), default.weights.std(axis=0), rtol=0.25)
    (low, high), (other_low, other_high) = (each.interval("weights") for each in (custom, default))
    assert (np.abs([low - other_low, high - other_high]) < 0.2).all()
    assert_allclose(custom.beta.std(axis=0), default.beta.std(axis=0), rtol=0.25)


def test_a_classifier_can_be_refitted():
    data = COHORTS["binary"]
    rule = fc.CompositeRule("constant", outcome_model=[None, LogisticRegression()]).fit(*data)
    assert fc.bootstrap(rule, *data, n_draws=10).weights[:, 0].std() > 0


def test_drawn_outcomes_keep_their_values_and_their_correlation():
    rng = np.random.default_rng(0)
    X, treatment, noise = rng.normal(size=(4000, 2)), rng.random(4000) < 0.5, rng.normal(size=4000)
    outcomes = np.column_stack([noise + rng.normal(size=4000), noise > 0.5, -noise])
    rule = fc.CompositeRule("constant", grid=3).fit(X, treatment, outcomes)
    generative = make_generative(apply_rule(rule, UserData(X, treatment, outcomes)).analysis, False)
    drawn = simulate(generative, rng)[1] * generative.scales
    assert_allclose(np.unique(drawn[:, 1]), [0, 1])
    assert_allclose(np.cov(drawn.T), np.cov(outcomes.T), atol=0.1)


@pytest.mark.parametrize("method", ["refit", "asymptotic"])
@pytest.mark.parametrize("utility", ["constant", "covariates"])
def test_intervals_nest_and_hold_the_estimate(method, utility):
    data = study.patient_specific(400, beta=(1.5, 1)).data
    rule = fc.CompositeRule(utility, outcome_model=MODEL_FOR[method], chain_length=1000).fit(*data)
    draws = pickle.loads(pickle.dumps(fc.bootstrap(rule, *data, method=method, n_draws=60)))
    for name in ("weights", "accuracy", "theta", "beta"):
        estimate, (low, high) = getattr(rule, f"{name}_"), draws.interval(name)
        narrow = draws.interval(name, level=0.5)
        assert getattr(draws, name).shape == (60, *np.shape(estimate))
        assert (np.diff([low, narrow[0], estimate, narrow[1], high], axis=0) > -1e-12).all()
        assert np.all(low < high)
    low, high = draws.weight_interval(data[0])
    assert (np.diff([0 * low, low, rule.predict_weights(data[0]), high], axis=0) > 0).all()
    firm = np.abs(rule.decision_function(data[0])) > 3
    assert draws.agreement[firm].mean() > max(0.97, draws.agreement[~firm].mean())
    assert draws.to_frame().columns.tolist() == ["parameter", "term", "estimate", "low", "high"]
    assert ("asymptotic_method" in codes(draws)) == (method == "asymptotic")


@pytest.mark.parametrize("method", ["refit", "asymptotic"])
@pytest.mark.parametrize("utility", ["constant", "covariates"])
def test_draws_of_theta_do_not_depend_on_units(method, utility):
    X, treatment, outcomes = study.patient_specific(300, beta=(1.5, 1)).data
    rule = fc.CompositeRule(
        utility, outcome_model=MODEL_FOR[method], method="maximum", chain_length=300
    )
    small, large = (
        fc.bootstrap(rule.fit(X, treatment, y), X, treatment, y, method=method, n_draws=20).theta
        for y in (outcomes, 1000 * outcomes)
    )
    assert small.std(axis=0).min() > 0
    assert_allclose(small, large, rtol=1e-6, atol=1e-8)


@pytest.mark.slow
def test_asymptotic_draws_follow_the_theorem():
    """Constant weight and accuracy, written out in the user's units with nothing shared."""
    n, h = 2000, 0.7
    X, arms, outcomes = study.fixed_utility(n).data
    outcomes = outcomes * [1, 4]
    rule = fc.CompositeRule("constant", "constant", outcome_model="linear", method="maximum").fit(
        X, arms, outcomes
    )
    draws = fc.bootstrap(rule, X, arms, outcomes, method="asymptotic", n_draws=3000, bandwidth=h)
    x, w, rho = np.column_stack([np.ones(n), X]), rule.weights_, rule.accuracy_
    design = np.hstack([x, arms[:, None] * x])
    residuals = outcomes - design @ np.linalg.lstsq(design, outcomes)[0]
    influence = (
        2 * (design @ np.linalg.inv(design.T @ design / n))[:, 6:] * (residuals @ w)[:, None]
    )
    T = np.random.default_rng(0).multivariate_normal(np.zeros(6), np.cov(influence.T), 3000) @ x.T
    slope = rule.predict_contrasts(X) @ [1, -1] * w.prod()
    mass = norm.pdf(rule.decision_function(X) / h) * np.abs(slope)
    u = np.quantile(-T / slope, 0.5, axis=1, weights=mass, method="inverted_cdf")
    assert draws.theta.std() == pytest.approx(u.std() / n**0.5, rel=0.06)
    assert draws.beta.std() == pytest.approx((n * rho * (1 - rho)) ** -0.5, rel=0.06)


def test_asymptotic_draws_match_the_reference():
    data = study.patient_specific(300, beta=(1.5, 1)).data
    ours, theirs = (
        fc.bootstrap(rule.fit(*data), *data, method="asymptotic", n_draws=20)
        for rule in (
            fc.CompositeRule(outcome_model="linear", chain_length=200, backend=b)
            for b in ("compiled", "reference")
        )
    )
    assert_allclose(ours.theta, theirs.theta, atol=1e-6)
    assert_allclose(ours.beta, theirs.beta, atol=1e-6)


def test_what_cannot_be_done_is_explained(frames, quick):
    X, treatment, outcomes = frames
    asymptotic = partial(fc.bootstrap, method="asymptotic")
    with pytest.raises(ValueError, match='Refit the rule with outcome_model="linear"'):
        asymptotic(quick(*frames), *frames)
    with pytest.raises(ValueError, match="influence function"):
        asymptotic(quick(*frames, outcome_model=LinearRegression()), *frames)
    with pytest.raises(ValueError, match="two outcomes only"):
        asymptotic(quick(*COHORTS["three"], outcome_model="linear"), *COHORTS["three"])
    lopsided = X, treatment, outcomes + np.outer(treatment == "drug", [99, -99])
    with pytest.raises(ValueError, match="degenerate"):
        asymptotic(quick(*lopsided, outcome_model="linear"), *lopsided)
    with pytest.raises(ValueError, match="not the 300"):
        fc.bootstrap(quick(*frames), X, treatment, 2 * outcomes)
    with pytest.raises(ValueError, match="no alternative"):
        fc.heterogeneity_test(quick(*frames, utility="constant"), *frames)
    with pytest.raises(ValueError, match="limit"):
        fc.bootstrap(quick(*frames), *frames, n_draws=10**9)


@pytest.mark.parametrize("method", ["refit", "asymptotic"])
def test_strong_heterogeneity_has_the_smallest_pvalue(method):
    data = study.heterogeneity(300, (1, 4, 3)).data
    rule = fc.CompositeRule(outcome_model=MODEL_FOR[method]).fit(*data)
    test = fc.heterogeneity_test(rule, *data, method=method, n_draws=39)
    assert test.pvalue == 1 / 40 and test.statistic > test.draws.max()
    assert test.to_frame("polars")["pvalue"].to_list() == [0.025]


@pytest.mark.slow
def test_the_null_is_rejected_at_about_the_stated_level():
    pvalues = []
    for seed in range(80):
        data = study.heterogeneity(100, random_state=seed).data
        rule = fc.CompositeRule(n_chains=1, chain_length=1500).fit(*data)
        pvalues.append(fc.heterogeneity_test(rule, *data, n_draws=19, random_state=seed).pvalue)
    assert np.mean(np.array(pvalues) <= 0.05) <= 0.12
    assert np.mean(np.array(pvalues) <= 0.3) == pytest.approx(0.3, abs=0.15)


@pytest.mark.slow
def test_intervals_cover():
    covered = []
    for seed in range(150):
        data = study.fixed_utility(200, 0.75, 0.8, seed).data
        rule = fc.CompositeRule("constant", "constant").fit(*data)
        draws = fc.bootstrap(rule, *data, n_draws=99, random_state=seed)
        low, high = np.column_stack(
            [draws.interval(x, 0.9) for x in ("weights", "accuracy", "beta")]
        )
        truth = np.array([0.75, 0.25, 0.8, np.log(4)])
        covered.append((low <= truth) & (truth <= high))
    assert_allclose(np.mean(covered, axis=0), 0.9, atol=0.07)


def test_progress_shows_only_when_asked_or_watched(frames, quick, capsys):
    rule = quick(*frames, utility="constant")
    fc.bootstrap(rule, *frames, n_draws=5)
    assert capsys.readouterr().err == ""
    fc.bootstrap(rule, *frames, n_draws=5, progress=True)
    assert "bootstrap" in capsys.readouterr().err


def test_too_few_draws_for_the_level_warn(frames, quick):
    draws = fc.bootstrap(quick(*frames, utility="constant"), *frames, n_draws=18)
    with warns("few_draws", "19"):
        draws.interval("weights")


@pytest.mark.slow
def test_the_statistic_reaches_a_distant_mode():
    """Each subgroup's weight is a peak, so the search from the constant fit crosses a valley."""
    statistics = []
    for seed in range(10):
        data = study.bipolar(3000, seed)
        rule = fc.CompositeRule(["substance_abuse"], lower_is_better=[0, 1], chain_length=5000)
        statistics.append(fc.heterogeneity_test(rule.fit(*data), *data, n_draws=1).statistic)
    assert np.median(statistics) > 20


@pytest.mark.slow
def test_value_intervals_cover_in_the_users_units():
    population, covered = study.fixed_utility(50_000, 0.75, 0.65, 999), []
    for seed in range(120):
        X, treatment, outcomes = study.fixed_utility(200, 0.75, 0.65, seed).data
        data = X, treatment, outcomes * [1, -3]  # the true weights become 0.9 and 0.1
        rule = fc.CompositeRule("constant", "constant", 1, withhold=False).fit(*data)
        truth = np.mean(rule.predict(population.X) * (population.contrasts @ [0.9, 0.3])) / 2
        low, high = fc.bootstrap(rule, *data, n_draws=49, random_state=seed).interval("value", 0.8)
        covered.append(low <= truth <= high)
    assert np.mean(covered) == pytest.approx(0.8, abs=0.1)
