"""Comparing policies, trials, and sensitivity to an unmeasured confounder."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from findings import codes, message
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression, LogisticRegression

import fastcomp as fc
from fastcomp import study
from fastcomp._report.evaluation.values import context_of
from fastcomp._report.evaluation.verdicts import lead_over_best_arm

STATED = {0: 1, 1: 1}


def trial(n=900, effects=(0, 0.5, 0.1), seed=0):
    stream = np.random.default_rng(seed)
    X, arms = stream.normal(size=(n, 3)), stream.integers(len(effects), size=n)
    outcomes = X[:, :2] + np.array(effects)[arms, None] + stream.normal(size=(n, 2))
    return X, np.array(["a", "b", "c"])[arms], outcomes


def text(result):
    return " ".join(str(result).split())


@pytest.fixture(scope="module")
def cohort():
    data = study.logit_clinicians(1200, noise=2).data
    return fc.LogitRule().fit(*data), data


@pytest.fixture(scope="module")
def with_guideline(cohort):
    rule, data = cohort
    guideline = 1 * (data[0][:, 0] > 0)
    compare = {"guideline": guideline, "again": list(guideline), "ones": np.ones(1200, int)}
    return fc.evaluate(rule, *data, compare=compare, n_repeats=1), guideline


def test_compared_policies_come_just_before_standard_care(with_guideline):
    value, _ = with_guideline
    assert value.policies[0] == "learned rule"
    assert value.policies[-4:] == ("guideline", "again", "ones", "standard care")


@pytest.mark.parametrize("pair", [("guideline", "again"), ("ones", "all 1")])
def test_policies_that_give_the_same_arms_do_not_differ(with_guideline, pair):
    value, _ = with_guideline
    assert value.difference(*pair) == (0, 0, 0)


def test_differences_are_paired(cohort, with_guideline):
    rule, _ = cohort
    value, guideline = with_guideline
    composite = value.scores @ rule.weights_
    gaps = composite[np.arange(1200), guideline] - composite[:, 1]
    error = gaps.std(ddof=1) / np.sqrt(1200)
    estimate, low, high = value.difference("guideline", "all 1")
    assert estimate == pytest.approx(gaps.mean(), abs=0.2 * error)
    assert (high - low) / 2 == pytest.approx(1.96 * error, rel=0.1)


def test_a_gain_is_a_difference_from_standard_care(with_guideline):
    value, _ = with_guideline
    gains = np.transpose([value.difference(x, "standard care") for x in value.policies])
    assert_allclose(gains, [value.gain, *value.interval("gain")], atol=1e-12)


def test_the_scores_average_nearly_to_each_arms_outcomes(with_guideline):
    value, _ = with_guideline
    rows = [value.policies.index(name) for name in ("all 0", "all 1")]
    gaps = np.abs(value.scores.mean(axis=0) - value.outcomes[rows])
    assert (gaps < 0.2 * value.outcomes_se[rows]).all()


def test_a_tree_is_relearned_so_that_it_cannot_fit_the_held_out_noise():
    gains = []
    for seed in range(6):
        data = trial(300, (0, 0), seed)
        rule = fc.LogitRule(STATED).fit(*data)
        tree = fc.simplify(rule, data[0], 2)
        compare = {"tree": tree, "leaked": tree.predict(data[0])}
        gains.append(fc.evaluate(rule, *data, compare=compare, n_repeats=2).gain[-3:-1])
    relearned, leaked = np.mean(gains, axis=0)
    assert leaked > relearned + 0.02


class Inputs(NamedTuple):
    """Everything that a comparison takes, with a row for each patient."""

    X: np.ndarray
    arms: np.ndarray
    outcomes: np.ndarray
    guideline: np.ndarray
    propensity: np.ndarray
    groups: np.ndarray


def in_other_units(inputs):
    return inputs._replace(X=1000 * inputs.X, outcomes=10 * inputs.outcomes)


def with_columns_reversed(inputs):
    return inputs._replace(X=inputs.X[:, ::-1])


def with_named_arms(inputs):
    names = np.array(["p", "q"])
    return inputs._replace(arms=names[inputs.arms], guideline=names[inputs.guideline])


def with_a_row_to_drop(inputs):
    longer = Inputs(*(np.concatenate([each[:1], each]) for each in inputs))
    longer.X[0] = np.nan
    return longer


def unitless_comparison(estimator, model, inputs):
    """The tree against the guideline, in standard deviations, and the robustness values."""
    data = inputs.X, inputs.arms, inputs.outcomes
    rule = estimator("constant", outcome_model=model, missing="drop", withhold=False).fit(*data)
    compare = {"tree": fc.simplify(rule, inputs.X), "guideline": inputs.guideline}
    value = fc.evaluate(
        rule,
        *data,
        compare=compare,
        propensity=inputs.propensity,
        groups=inputs.groups,
        n_repeats=1,
    )
    difference = np.divide(value.difference("tree", "guideline"), np.ptp(inputs.outcomes))
    return [*difference, *value.sensitivity.to_frame().robustness]


@pytest.mark.parametrize("estimator", [fc.LogitRule, fc.CompositeRule])
@pytest.mark.parametrize("model", [None, "pooled"])
@pytest.mark.parametrize(
    "change", [in_other_units, with_columns_reversed, with_named_arms, with_a_row_to_drop]
)
def test_the_form_of_the_data_changes_no_comparison(estimator, model, change):
    X, arms, outcomes = study.logit_clinicians(600, noise=2).data
    guideline = 1 * (X[:, 0] > 0)
    propensity = np.tile([0.3, 0.7], (600, 1))
    inputs = Inputs(X, arms, outcomes, guideline, propensity, groups=np.arange(600) // 3)
    expected = unitless_comparison(estimator, model, inputs)
    assert_allclose(unitless_comparison(estimator, model, change(inputs)), expected, rtol=1e-5)


def test_a_trial_reports_every_pair_and_does_not_talk_of_choices():
    data = trial()
    rule = fc.LogitRule(STATED, outcome_model="linear").fit(*data)
    value = fc.evaluate(rule, *data, propensity=dict.fromkeys("abc", 1 / 3))
    effects = value.effects.to_frame()
    assert list(effects.arms[::2]) == ["b against a", "c against a", "c against b"]
    assert_allclose(effects.effect[4], effects.effect[2] - effects.effect[0])
    assert context_of(value).randomised
    assert "allocation_differs" not in codes(value)
    assert lead_over_best_arm(value, "learned rule")[0] == 1
    said = text(fc.diagnose(rule, *data))
    assert "randomised" in said and "compatible" not in said and "clinicians" not in said.lower()
    frame = pd.DataFrame(np.full((900, 3), [0.7, 0.2, 0.1]), columns=["c", "a", "b"])
    assert "70%" in message(fc.evaluate(rule, *data, propensity=frame), "allocation_differs")


def test_a_rule_can_beat_or_fall_short_of_one_arm(cohort):
    rule, data = cohort
    _, (_, low, _) = lead_over_best_arm(fc.evaluate(rule, *data), "learned rule")
    assert low > 0
    X, arms, outcomes = trial(400, (0, 1))
    data = np.hstack([X, np.random.default_rng(1).normal(size=(400, 110))]), arms, outcomes
    noisy = fc.evaluate(
        fc.LogitRule(STATED, outcome_model="linear").fit(*data),
        *data,
        propensity={"a": 0.5, "b": 0.5},
        method="ipw",
    )
    _, (_, _, high) = lead_over_best_arm(noisy, "learned rule")
    assert high < 0


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"compare": [0, 1]}, "dictionary"),
        ({"compare": {"standard care": np.zeros(1200)}}, "no other policy"),
        ({"compare": {"g": np.zeros(5)}}, "differ in length"),
        ({"compare": {"g": np.full(1200, 2)}}, "the arms are 0, 1"),
        ({"compare": {"g": np.full(1200, np.nan)}}, "missing"),
        ({"compare": {"g": LinearRegression()}}, "predict"),
        ({"propensity": 0.5}, "each arm's chance"),
        ({"propensity": np.full(1200, 0.5)}, "a column for each"),
        ({"propensity": {0: 0.5, 2: 0.5}}, "the arms are"),
        ({"propensity": {0: 0.5, 1: 0.6}}, "sum to one"),
        ({"propensity": {0: 0, 1: 1}}, "above zero"),
        ({"propensity": {0: 0.5, 1: 0.5}, "propensity_model": LogisticRegression()}, "Drop"),
    ],
)
def test_bad_policies_and_chances_are_refused(cohort, given, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fc.evaluate(cohort[0], *cohort[1], **given)


def test_hiding_the_strongest_covariate_biases_about_as_much_as_its_strength_says():
    stream = np.random.default_rng(0)
    X = stream.normal(size=(6000, 3))
    arms = stream.binomial(1, 1 / (1 + np.exp(-0.5 * X[:, 1])))
    outcomes = 0.4 * X[:, 1:2] + stream.normal(size=(6000, 2))
    seen, hidden = (
        fc.evaluate(fc.LogitRule(STATED).fit(own, arms, outcomes), own, arms, outcomes, n_repeats=1)
        for own in (X, X[:, ::2])
    )
    row, biased = seen.sensitivity.to_frame().iloc[1], hidden.sensitivity.to_frame().iloc[1]
    assert row["strongest covariate"] == "x1"
    assert row["its strength"] == pytest.approx(biased.robustness, rel=0.35)


def test_a_tree_of_another_rule_is_refused(cohort):
    rule, data = cohort
    other = fc.simplify(fc.LogitRule({0: 1, 1: 20}).fit(*data), data[0])
    with pytest.raises(ValueError, match="another rule"):
        fc.evaluate(rule, *data, compare={"other": other})


@pytest.mark.parametrize("kind", ["fitted", "wrong"])
def test_propensities_that_are_no_trials_do_not_rule_out_confounding(cohort, kind):
    rule, data = cohort
    propensity = rule.predict_proba(data[0]) if kind == "fitted" else {0: 0.9, 1: 0.1}
    value = fc.evaluate(rule, *data, propensity=propensity, n_repeats=1)
    assert not context_of(value).randomised
