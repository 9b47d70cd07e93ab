"""Held-out values, against the truth of simulated cohorts."""

import numpy as np
import pytest
from findings import codes, message
from numpy.testing import assert_allclose
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.neighbors import KNeighborsRegressor

import fastcomp as fc
from fastcomp import study


@pytest.mark.parametrize("method", ["dr", "ipw"])
@pytest.mark.parametrize("design", [study.variable_accuracy, study.three_outcomes])
def test_every_policy_is_near_its_true_value(design, method):
    cohort = design(4000)
    X, treatment, outcomes = cohort.data
    units = np.array([1, -100, 1])[: outcomes.shape[1]]
    data = X, treatment, outcomes * units
    rule = fc.CompositeRule("constant", lower_is_better=1, chain_length=1000).fit(*data)
    found = fc.evaluate(rule, *data, method=method)
    policies = [rule.predict(X), *np.sign(cohort.contrasts.T), -1, 1, treatment]
    truth = [
        (outcomes + cohort.contrasts * ((a - treatment) / 2)[:, None]).mean(0) for a in policies
    ]
    assert (np.abs(found.outcomes - truth * units) < 3 * found.outcomes_se).all()
    assert_allclose(found.outcomes[-1], data[2].mean(axis=0))
    assert_allclose(found.value, found.outcomes @ (rule.weights_ * np.sign(units)))
    assert_allclose(found.gain, found.value - found.value[-1], atol=1e-12)
    assert found.gain[0] > 5 * found.gain_se[0]
    assert np.isnan(found.gain_percent).all()


def test_either_model_may_be_wrong_for_the_doubly_robust_value():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(6000, 1))
    treated = rng.random(6000) < 1 / (1 + np.exp(-X[:, 0]))
    data = X, treated, 2 * X + treated[:, None] * [1, -1] + rng.normal(size=(6000, 2))
    sound, blind = (
        fc.CompositeRule("constant", outcome_model=m).fit(*data) for m in (None, DummyRegressor())
    )
    all_treated = [
        fc.evaluate(rule, *data, propensity_model=propensity).outcomes[-2, 0]
        for rule, propensity in (
            (sound, DummyClassifier()),
            (blind, None),
            (blind, DummyClassifier()),
        )
    ]
    assert all_treated[:2] == pytest.approx([1, 1], abs=0.15) and all_treated[2] > 1.5


def test_percentages_clipping_and_labels():
    data = study.bipolar(500)
    rule = fc.CompositeRule("constant", lower_is_better=[0, 1]).fit(*data)
    found = fc.evaluate(rule, *data, clip=0.3)
    assert_allclose(found.gain_percent, 100 * found.gain / -found.value[-1])
    assert found.n_clipped > 0 and f"{found.n_clipped} of 500 patients were clipped" in str(found)
    assert found.to_frame().policy.tolist() == [
        "learned rule", "depression only", "mania only", "all none", "all SSRI", "standard care",
    ]  # fmt: skip


@pytest.mark.parametrize(
    "settings",
    [
        {"cv": 1},
        {"cv": 999},
        {"clip": 0.6},
        {"method": "aipw"},
        {"propensity_model": 1},
        {"n_repeats": 0},
    ],
)
def test_bad_settings_are_named(frames, quick, settings):
    with pytest.raises((ValueError, TypeError), match=next(iter(settings))):
        fc.evaluate(quick(*frames), *frames, **settings)


def test_many_arms_effects_balance_and_the_curve_are_near_the_truth():
    cohort = study.logit_clinicians(6000, n_arms=3)
    rule = fc.LogitRule().fit(*cohort.data)
    found = fc.evaluate(rule, *cohort.data, n_repeats=2)
    effects, truth = (
        found.effects.to_frame(),
        (cohort.means[:, [1, 2, 2]] - cohort.means[:, [0, 0, 1]]).mean(axis=0),
    )
    assert (np.abs(effects.effect - truth.ravel()) < 3 * effects.se).all()
    assert effects.arms.tolist() == ["1 against 0"] * 2 + ["2 against 0"] * 2 + ["2 against 1"] * 2
    balance, first, second = (
        found.balance.to_frame(),
        *(cohort.X[cohort.treatment == a, 1] for a in (0, 1)),
    )
    assert balance.before[1] == pytest.approx(
        (second.mean() - first.mean()) / np.sqrt((first.var() + second.var()) / 2)
    )
    assert balance.after.abs().max() < 0.15 < 0.8 < balance.before.abs().max()
    curve = found.tradeoff.to_frame()
    for weights, means, errors in zip(
        *(curve.filter(regex=f"^{kind}").to_numpy() for kind in ("weight", "mean", "se")),
        strict=True,
    ):
        best = cohort.means[np.arange(6000), (cohort.means @ weights).argmax(axis=1)]
        assert (np.abs(means - best.mean(axis=0)) < 3 * errors).all()
    assert_allclose(curve.filter(regex="^mean").to_numpy()[0], found.outcomes[2])


def test_grouped_copies_neither_leak_nor_narrow(frames, either):
    rows = np.repeat(np.arange(300), 3)
    copies, nearest = [part.iloc[rows] for part in frames], KNeighborsRegressor(1)
    alone = fc.evaluate(either(*frames, outcome_model=nearest), *frames, n_repeats=3)
    grouped = fc.evaluate(either(*copies, outcome_model=nearest), *copies, groups=rows, n_repeats=3)
    assert_allclose(grouped.outcomes_se[-1], alone.outcomes_se[-1])
    assert_allclose(grouped.outcomes_se[1:], alone.outcomes_se[1:], rtol=0.2)


def test_sample_weights_move_the_means():
    cohort = study.logit_clinicians(2000)
    weights = np.exp(cohort.X[:, 0])
    found = fc.evaluate(
        fc.LogitRule().fit(*cohort.data, weights), *cohort.data, sample_weight=weights
    )
    assert_allclose(found.outcomes[-1], np.average(cohort.outcomes, 0, weights))
    assert (
        np.abs(found.outcomes[3:5] - np.average(cohort.means, 0, weights))
        < 2 * found.outcomes_se[3:5]
    ).all()


def test_rare_events_keep_an_error_and_a_rate_above_zero(frames, either):
    X, treatment, outcomes = frames
    data = X, treatment, outcomes.assign(cost=1.0 * X.index.isin(X.index[treatment == "drug"][:2]))
    found = fc.evaluate(either(*data, withhold=False), *data, n_repeats=2)
    assert found.outcomes_se[:, 1].min() > 1e-3
    assert found.interval("outcomes")[0][:, 1].min() >= 0
    assert "'control' has 0" in message(found, "few_events")


def test_a_dominant_patient_is_reported(frames, quick):
    X, treatment, outcomes = frames
    data = X, treatment, outcomes.assign(relief=outcomes.relief.mask(X.index == 17, 150))
    found = fc.evaluate(quick(*data, utility={"relief": 1, "cost": 1}), *data)
    assert found.influential_rows.tolist() == [17]
    assert "17" in message(found, "dominant_patients")
    assert not len(fc.evaluate(quick(*frames, utility="constant"), *frames).influential_rows)


@pytest.mark.slow
def test_the_seed_hardly_moves_the_gain_on_lindner(cohorts):
    data = cohorts["lindner"][0]
    rule = fc.CompositeRule("constant", lower_is_better=1, outcome_model="linear", withhold=False)
    rule.fit(*data)
    found = [fc.evaluate(rule, *data, random_state=seed) for seed in range(8)]
    assert np.std([each.gain[0] for each in found]) < 0.5 * np.mean(
        [each.gain_se[0] for each in found]
    )
    assert all(abs(each.gain[0]) < 2 * each.gain_se[0] and each.n_repeats > 4 for each in found)
    assert "model_rejected" in codes(found[0])
