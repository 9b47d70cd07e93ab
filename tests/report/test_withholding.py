"""A number that must not be reported is NaN wherever a user could get it, with its reason."""

import pickle

import numpy as np
import pytest
from findings import codes, message, warns
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import fastcomp as fc
from fastcomp import study

STREAM = np.random.default_rng(0)
X, ARMS = STREAM.normal(size=(1000, 3)), STREAM.integers(0, 2, 1000)
BY_A_COIN = X, ARMS, ARMS[:, None] * (X[:, :2] + [1, -1]) + STREAM.normal(size=(1000, 2))
REASON = "weights_unidentified"


@pytest.fixture(scope="module", params=[fc.LogitRule, fc.CompositeRule])
def rule(request):
    return request.param("constant").fit(*BY_A_COIN)


def regardless(rule):
    return type(rule)(**rule.get_params() | {"withhold": False}).fit(*BY_A_COIN)


def test_the_rule_gives_no_weights_even_once_stored(rule, tmp_path):
    rule.save(tmp_path / "rule.json")
    for each in (rule, fc.load(tmp_path / "rule.json"), pickle.loads(pickle.dumps(rule))):
        assert np.isnan([*each.weights_, each.accuracy_, *each.theta_.flat]).all()
        with warns(REASON):
            assert np.isnan([each.exchange_rate(0, 1), *each.predict_weights(X).flat]).all()
            assert np.isnan(each.predict_proba(X)).all()
        assert each.to_frame().estimate.isna().all()
        assert set(each.to_frame().withheld) == {REASON}


def test_no_arm_that_needs_the_weights_is_recommended(rule):
    for recommend in (rule.predict, rule.decision_function, lambda X: fc.simplify(rule, X)):
        with pytest.raises(ValueError, match=f"{REASON}.*utility="):
            recommend(X)


def test_patients_whose_outcomes_agree_get_their_arm(rule):
    better = rule.predict_contrasts(X) > 0
    agree = better[:, 0] == better[:, 1]
    assert_array_equal(rule.predict(X[agree]), better[agree, 0])
    assert_array_equal(rule.decision_function(X[agree]) > 0, better[agree, 0])
    assert np.mean(fc.simplify(rule, X[agree]).predict(X[agree]) == better[agree, 0]) > 0.95


def test_the_bootstrap_gives_only_the_whole_range(rule):
    draws = fc.bootstrap(rule, *BY_A_COIN, n_draws=19)
    assert np.isnan([*draws.weights.flat, *draws.value, *draws.agreement]).all()
    assert np.isnan([*draws.interval("value"), *draws.chance_best(X).flat]).all()
    assert_array_equal(np.nan_to_num(draws.interval("weights")[0]), [0, 0])
    assert draws.to_frame().estimate.isna().all()
    assert REASON in codes(draws)


def test_evaluate_still_gives_what_needs_no_weights(rule):
    options = {"compare": {"guideline": 1 * (X[:, 0] > 0)}, "subgroups": [2], "n_repeats": 1}
    value, whole = (fc.evaluate(x, *BY_A_COIN, **options) for x in (rule, regardless(rule)))
    assert np.isnan([value.value, value.gain, value.gain_se, *value.interval("gain")]).all()
    assert np.isnan(value.difference("learned rule", "standard care", outcome=0)).all()
    assert_array_equal(value.outcomes, np.vstack([[np.nan] * 2, whole.outcomes[1:]]))
    assert value.effects.to_frame().equals(whole.effects.to_frame())
    assert value.tradeoff.to_frame().equals(whole.tradeoff.to_frame())
    assert value.calibration.to_frame().effect.isna().all()
    for table, column in ((value.subgroups, "effect"), (value.sensitivity, "estimate")):
        frame = table.to_frame()
        assert_array_equal(frame[column].isna(), frame.outcome == "composite")
        assert_array_equal(frame.withheld == REASON, frame.outcome == "composite")


def test_no_summary_prints_a_gap_or_a_caution_twice(rule):
    results = [function(rule, *BY_A_COIN) for function in (fc.diagnose, fc.evaluate)]
    results += [results[1].calibration, results[1].sensitivity]
    for result in (rule, fc.bootstrap(rule, *BY_A_COIN, n_draws=19), *results):
        words = result.summary().split()
        assert "nan" not in words
        assert " ".join(words).count(message(result, REASON)) == 1


def test_no_plot_draws_the_weights(rule):
    for plot in (fc.plot.profile_likelihood, fc.plot.weights):
        assert not plot(rule, *BY_A_COIN, ax=Figure().subplots()).lines
    for plot, label in (
        (fc.plot.contrasts, "the rule's boundary"),
        (fc.plot.tradeoff, "learned rule"),
    ):
        shown = (plot(x, *BY_A_COIN, ax=Figure().subplots()) for x in (rule, regardless(rule)))
        assert [label in ax.get_legend_handles_labels()[1] for ax in shown] == [False, True]


def test_a_simulation_and_the_papers_method_get_the_numbers(rule):
    for each in (regardless(rule), fc.CompositeRule("constant", method="maximum").fit(*BY_A_COIN)):
        assert_allclose(each.weights_.sum(), 1)
        assert len(each.predict(X)) == len(X)
    assert codes(regardless(rule)) == codes(rule)


def test_the_papers_model_does_not_take_a_habit_for_a_preference():
    data = study.logit_clinicians(1000).data
    rule = fc.CompositeRule().fit(*data)
    test = fc.heterogeneity_test(rule, *data, n_draws=3)
    assert np.isnan([*rule.weights_, test.pvalue]).all()
    assert test.to_frame().withheld.tolist() == ["model_rejected"]


@pytest.mark.parametrize(
    ("design", "is_withheld"), [(study.logit_clinicians, False), (study.anticoagulation, True)]
)
def test_noisy_effects_withhold_the_intervals_of_decisiveness_and_habit(design, is_withheld):
    data = design(2000).data
    draws = fc.bootstrap(fc.LogitRule().fit(*data), *data, n_draws=99)
    frame = draws.to_frame().set_index("parameter")
    assert ("noisy_coefficients" in codes(draws)) == is_withheld
    assert np.isnan(draws.decisiveness).all() == is_withheld
    assert frame.low[["decisiveness", "habit"]].isna().tolist() == [is_withheld] * 2
    assert frame.estimate.notna().all()


@pytest.mark.parametrize(
    ("estimator", "design", "n"),
    [
        (fc.CompositeRule("constant"), study.fixed_utility, 500),
        (fc.CompositeRule(), study.patient_specific, 500),
        (fc.LogitRule(), study.logit_clinicians, 2000),
    ],
)
def test_clinicians_who_follow_the_model_seldom_lose_their_weights(estimator, design, n):
    fits = (estimator.fit(*design(n, random_state=seed).data) for seed in range(20))
    assert sum(np.isnan(rule.weights_[0]) for rule in fits) <= 2


def test_a_separated_habit_does_not_switch_the_checks_off():
    small_site = (np.cumsum(ARMS == 0) <= 15) & (ARMS == 0)
    rule = fc.LogitRule(habit=[3]).fit(np.column_stack([X, small_site]), *BY_A_COIN[1:])
    assert {"separation", REASON} <= set(codes(rule))


def by_the_papers_clinicians(seed, effect):
    stream = np.random.default_rng(seed)
    X = stream.normal(size=(2000, 4))
    effects = X[:, :2] + [0.3, -0.2]
    arms = (effects.sum(axis=1) > 0) == (stream.random(2000) < 0.9)
    return X, arms, effect * arms[:, None] * effects + stream.normal(0, 3, (2000, 2))


@pytest.mark.parametrize(("effect", "fewest", "most"), [(1, 0, 1), (0, 9, 10)])
def test_noise_rejects_no_true_model_and_identifies_no_weights(effect, fewest, most):
    estimator = fc.CompositeRule("constant", "constant")
    fits = (estimator.fit(*by_the_papers_clinicians(seed, effect)) for seed in range(10))
    assert fewest <= sum(np.isnan(rule.weights_[0]) for rule in fits) <= most


def test_clinicians_who_never_err_keep_their_weights():
    rule = fc.CompositeRule("constant", "constant").fit(*study.fixed_utility(3000, rho=1).data)
    assert_allclose(rule.weights_, [0.25, 0.75], atol=0.01)
