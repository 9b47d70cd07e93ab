"""A summary opens with what there is to report, and claims nothing that the data cannot bear."""

import pickle

import numpy as np
import pandas as pd
import pytest
from findings import codes
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit

import fastcomp as fc
from fastcomp._runtime.cautions import with_ends

N = 2000


def text(result):
    return " ".join(str(result).split())


def opening(result):
    return text(str(result).split("\n\n")[1])


@pytest.fixture(scope="module")
def trial():
    """The drug shortens the stay, and has no effect on death."""
    rng = np.random.default_rng(0)
    x, drug = rng.normal(size=N), rng.random(N) < 0.5
    outcomes = {"death": rng.random(N) < 0.2, "days": 20 + x - 8 * drug + rng.normal(size=N)}
    return {"x": x}, np.where(drug, "drug", "placebo"), outcomes


def stated(data, estimator=fc.LogitRule, **settings):
    settings = {"lower_is_better": ["death", "days"], "outcome_model": "pooled", **settings}
    return estimator({"death": 100, "days": 1}, **settings).fit(*data)


@pytest.fixture(scope="module")
def untold():
    """The effects are the same for all, and choices follow the covariates."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(N, 5))
    arms = rng.random(N) < expit(X[:, 0] - 0.5 * X[:, 1] - 1)
    return X, arms, X[:, :2] + arms[:, None] * [1, -0.2] + rng.normal(size=(N, 2))


def test_the_opening_has_each_real_change_and_an_equivalent_is_called_one(trial):
    value = fc.evaluate(stated(trial), *trial, n_repeats=1)
    death, days = (value.difference("learned rule", "standard care", outcome=k) for k in (0, 1))
    assert death[1] < 0 < death[2] and days[1] < -4 < days[2]
    assert f"days by {with_ends(*days)}" in opening(value) and "its gain" not in opening(value)
    assert "equivalent of a fall of" in text(value) and "benefit of" not in text(value)


def test_a_loss_is_restated_as_one():
    """The drug helps at both extremes, which clinicians know and a straight rule cannot."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=N)
    extreme = np.abs(x) > 0.7
    chance = np.where(extreme, 0.9, 0.1)
    drug = rng.random(N) < chance
    days = 20 + drug * np.where(extreme, -8, 8) + rng.normal(size=N)
    data = {"x": x}, drug, {"death": rng.random(N) < 0.01, "days": days}
    propensity = np.column_stack([1 - chance, chance])
    value = fc.evaluate(stated(data), *data, propensity=propensity, n_repeats=1)
    gain, low, high = value.difference("learned rule", "standard care")
    assert high < 0 and f"a rise of {with_ends(-gain, -high, -low)} in days" in text(value)


def test_a_compared_tree_is_said_to_have_been_grown_again(trial):
    rule = stated(trial)
    compare = {"tree": fc.simplify(rule, trial[0]), "guideline": trial[1][::-1]}
    paragraphs = str(fc.evaluate(rule, *trial, compare=compare, n_repeats=1)).split("\n\n")
    (said,) = [text(each) for each in paragraphs if "grown again" in text(each)]
    assert said.startswith("The policy 'tree'")


def test_the_models_own_effects_carry_the_cautions_that_bear_on_them(untold):
    X, arms, outcomes = untold
    assert codes(fc.LogitRule(outcome_model="pooled").fit(*untold).effects_) == []
    targeted = arms & (X[:, 0] > 1)
    rule = fc.LogitRule(outcome_model="pooled").fit(X, targeted, outcomes)
    assert codes(rule.effects_) == ["poor_overlap"]


@pytest.mark.parametrize("lean", [0, 1])
def test_stated_weights_get_no_verdict_from_a_model_that_does_not_fit(lean):
    """The effects vary along two columns. Choices follow a third, and may lean on the first."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(N, 3))
    arms = rng.random(N) < expit(X[:, 2] + lean * X[:, 0])
    data = X, arms, arms[:, None] * X[:, :2] + rng.normal(size=(N, 2))
    diagnosis = fc.diagnose(fc.LogitRule({0: 1, 1: 1}).fit(*data), *data)
    assert "no_model_fits" in diagnosis.codes
    assert diagnosis.figures["stated weights p-value"] > 0.05  # a habit could be as large
    assert "stated_weights_differ" not in diagnosis.codes
    assert "stated weights gives no verdict" in text(diagnosis)
    assert "neither reject" not in text(diagnosis)


@pytest.mark.parametrize("utility", [{0: 1, 1: 0.01}, fc.Limit(1, -100)], ids=["stated", "limit"])
def test_noise_is_not_blamed_when_clinicians_have_other_weights_than_the_rule(utility):
    data = fc.study.logit_clinicians(3000, noise=0.05).data
    shown = text(fc.diagnose(fc.LogitRule(utility).fit(*data), *data))
    assert "held to the rule's weights" in shown and "noisy effects" not in shown


def test_weights_that_a_large_cohort_told_get_a_verdict_in_a_small_one():
    rule = fc.LogitRule().fit(*fc.study.logit_clinicians(20_000, noise=10).data)
    few = fc.study.logit_clinicians(200, noise=10, random_state=1).data
    value = fc.validate(rule, *few)
    assert np.isfinite(value.gain).all()


def test_tests_without_power_say_so(untold):
    report = fc.diagnose(fc.LogitRule(outcome_model="pooled").fit(*untold), *untold)
    line = next(line for line in str(report).splitlines() if "other grounds p-value" in line)
    assert "no power" in line and f" {report.figures['other grounds p-value']:.2f} " in line
    varying = fc.LogitRule([2], outcome_model="pooled").fit(*untold)
    assert codes(fc.heterogeneity_test(varying, *untold))[0] == "weights_unidentified"


def test_a_test_with_power_does_not_disown_it():
    data = fc.study.logit_clinicians(N).data
    report = fc.diagnose(fc.LogitRule().fit(*data), *data)
    assert report.figures["other grounds p-value"] > 0.05 and "no power" not in text(report)


@pytest.mark.parametrize("function", [fc.evaluate, fc.bootstrap])
def test_an_inherited_caution_is_named_and_not_printed_again(trial, function):
    X, arms, outcomes = trial
    data = X | {"St. Mary": np.where(np.arange(N) == 3, -999, X["x"] ** 2), "one": np.ones(N)}
    rule = stated((data, arms, outcomes))
    result = function(rule, data, arms, outcomes)
    assert len(rule.findings_) >= 2
    for finding in rule.findings_:
        assert finding in result.findings
        assert text(result).count(finding.code) == text(rule.summary()).count(finding.message) == 1
        assert finding.message not in text(result)


@pytest.mark.parametrize("estimator", [fc.LogitRule, fc.CompositeRule])
def test_a_trials_summaries_leave_out_how_clinicians_choose(trial, estimator, tmp_path):
    rule = stated(trial, estimator)
    rule.save(tmp_path / "rule.json")
    draws = fc.bootstrap(rule, *trial, n_draws=40)
    for summary in (rule.summary(), fc.load(tmp_path / "rule.json").summary(), draws.summary()):
        assert not any(x in summary.lower() for x in ("habit", "decisive", "beta", "accuracy"))
    assert opening(rule.summary()).startswith("Of the 2,000 patients, the rule gives 'drug' to")


def test_with_stated_weights_clinicians_are_described_only_on_request():
    data = fc.study.logit_clinicians(500, "habit").data
    unasked, asked = (fc.LogitRule({0: 1, 1: 1}, habit).fit(*data) for habit in ("constant", [2]))
    assert "Habit" not in unasked.summary()
    assert "accuracy" not in str(fc.bootstrap(unasked, *data, n_draws=39))
    assert "Habit" in unasked.summary(clinicians=True)
    assert "Habit" in asked.summary()


def test_a_summary_opens_with_the_directions_and_a_gain_is_in_the_stated_units(trial):
    rule = stated(trial)
    value = fc.evaluate(rule, *trial, n_repeats=1)
    for summary in (rule.summary(), value):
        assert "Lower is better for death and days." in opening(summary)
    assert_allclose(value.value, -value.outcomes @ [100, 1])
    assert_allclose(value.gain, value.value - value.value[-1], atol=1e-9)
    low, high = fc.bootstrap(rule, *trial, n_draws=99).interval("value")
    assert low < value.value[0] < high < low + 8 * value.value_se[0]


@pytest.mark.parametrize("estimator", [fc.LogitRule, fc.CompositeRule])
@pytest.mark.parametrize("arms", ["placebo", ["placebo", "drug"]])
def test_arms_sets_the_reference_and_nothing_else(trial, estimator, arms, tmp_path):
    default, rule = stated(trial, estimator), stated(trial, estimator, arms=arms)
    rule.save(tmp_path / "rule.json")
    for each in (rule, fc.load(tmp_path / "rule.json"), pickle.loads(pickle.dumps(rule))):
        assert each.arms_.tolist() == ["placebo", "drug"]
        assert_array_equal(each.predict(trial[0]), default.predict(trial[0]))
        assert_allclose(
            each.predict_contrasts(trial[0]), -default.predict_contrasts(trial[0]), 1e-6
        )
        assert_array_equal(each.fit(*trial).arms_, rule.arms_)
    effect = fc.evaluate(rule, *trial, n_repeats=1).effects.to_frame().iloc[1]
    assert effect.arms == "drug against placebo" and effect.effect == pytest.approx(-8, abs=0.15)


@pytest.mark.parametrize(
    ("labels", "arms"),
    [
        ([0, 5, 10], [10, 0, 5]),
        ([0.0, 5.0, 10.0], np.array([10, 0, 5])),
        (["0", "5", "10"], [10, 0, 5]),
    ],
)
def test_arms_are_found_as_the_treatment_is_read(labels, arms):
    X, received, outcomes = fc.study.logit_clinicians(300, n_arms=3).data
    rule = fc.LogitRule(arms=arms).fit(X, np.array(labels)[received], outcomes)
    assert [float(arm) for arm in rule.arms_] == [10, 0, 5]


@pytest.mark.parametrize(
    ("arms", "message"),
    [
        ([0, 1, 7], "arms names 7, but the treatment has the arms 0, 1, 2"),
        ([2, 1], "arms leaves out 0"),
        ([0, 0, 1, 2], "twice"),
        ({0, 1, 2}, "no order"),
        ({"reference": 0}, "a list of the arms' labels"),
    ],
)
def test_bad_arms_are_named(arms, message):
    with pytest.raises(ValueError, match=message):
        fc.LogitRule(arms=arms).fit(*fc.study.logit_clinicians(300, n_arms=3).data)


def test_the_pooled_models_ratios_are_a_table(trial):
    rule = stated(trial, arms="placebo")
    table = rule.effects_.to_frame()
    assert table.measure.tolist() == ["odds ratio", "difference"]
    assert_allclose(table.effect, [1, -8], atol=0.15)
    assert f"odds ratio {with_ends(*table.loc[0, 'effect':'high'])}" in rule.summary()
    assert stated(trial, outcome_model="linear").effects_ is None


@pytest.mark.parametrize(("usual", "event"), [(1, 2), (1, 0), (2, 1), (0, -1), (0, 500)])
def test_a_risk_ratio_ignores_how_the_event_is_coded(trial, usual, event):
    X, arms, outcomes = trial
    recoded = X, arms, outcomes | {"death": np.where(outcomes["death"], event, usual)}
    found, expected = (
        fc.evaluate(stated(data), *data, n_repeats=1, propensity={"drug": 0.5, "placebo": 0.5})
        for data in (recoded, trial)
    )
    ratios = [
        each.effects.to_frame().loc[0, "risk ratio":"ratio high"].astype(float)
        for each in (found, expected)
    ]
    assert_allclose(*ratios, rtol=1e-6)
    assert found.effects.to_frame()["ratio of"][0] == event
    assert (f"for death = {event}" in text(found.effects)) == (event != 1)


def test_an_arm_without_events_has_an_unbounded_risk_ratio(trial):
    X, arms, outcomes = trial
    data = X, arms, outcomes | {"death": outcomes["death"] & (arms == "drug")}
    row = fc.evaluate(stated(data), *data, n_repeats=1).effects.to_frame().iloc[0]
    assert np.isnan(row["risk ratio"]) and (row["ratio low"], row["ratio high"]) == (0, np.inf)


@pytest.mark.parametrize("estimator", [fc.LogitRule, fc.CompositeRule])
@pytest.mark.parametrize("model", [None, "flexible"])
def test_the_advice_for_one_outcome_leads_to_its_effect(trial, estimator, model):
    X, arms, outcomes = trial
    alone = pd.DataFrame({"days": outcomes["days"]})
    with pytest.raises(
        ValueError, match="'burden' that is 1 for the treated.*{'days': 1, 'burden': 0}"
    ):
        estimator().fit(X, arms, alone)
    data = X, arms, alone.assign(burden=arms == "drug")
    rule = estimator({"days": 1, "burden": 0}, outcome_model=model).fit(*data)
    effect = fc.evaluate(rule, *data, n_repeats=1).effects.to_frame().iloc[0]
    assert effect.effect == pytest.approx(8, abs=0.15)


def test_stated_weights_are_not_called_biased():
    data = fc.study.logit_clinicians(1000, "paper").data
    diagnosis = fc.diagnose(fc.LogitRule({0: 0.3, 1: 0.7}).fit(*data), *data)
    assert "paper_model_better" in diagnosis.codes
    assert "weights may be biased" not in text(diagnosis)
