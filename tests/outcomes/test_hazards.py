"""The model of hazards, with every feature that takes it."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from findings import codes
from followed import EQUAL, as_data, followed
from hypothesis import given
from hypothesis import strategies as st
from lifelines import AalenJohansenFitter, CoxPHFitter, KaplanMeierFitter
from lifelines.utils import restricted_mean_survival_time
from numpy.testing import assert_allclose, assert_array_equal

import fastcomp as fc

FRAME, LOST = followed(3000)
DATA = X, ARMS, OUTCOMES = as_data(FRAME)


@pytest.fixture(scope="module")
def rule():
    return fc.LogitRule().fit(*DATA)


def test_it_recovers_the_means_the_rule_and_the_weights(rule):
    assert np.abs(rule.predict_outcomes(X) - LOST).mean() < 0.06
    assert np.mean(rule.predict(X) == LOST.sum(axis=2).argmin(axis=1)) > 0.92
    low, high = fc.bootstrap(rule, *DATA, n_draws=2).interval("weights")
    assert 0.3 < low[0] < 0.5 < high[0] < 0.7


def test_its_hazard_ratio_and_interval_are_those_of_cox(rule):
    within = FRAME.assign(
        years=FRAME.years.clip(0, 5), status=(FRAME.status == 1) & (FRAME.years < 5)
    )
    theirs = CoxPHFitter().fit(within, "years", "status").summary.loc["arm"]
    ours = rule.effects_.to_frame().iloc[0]
    assert (ours.outcome, ours.measure) == ("cancer", "hazard ratio")
    assert abs(np.log(ours.effect) - theirs.coef) < 0.5 * theirs["se(coef)"]
    assert np.log(ours.high / ours.low) / 3.92 == pytest.approx(theirs["se(coef)"], rel=0.15)


@pytest.mark.parametrize("delayed", [False, True])
def test_without_covariates_it_is_the_product_limit_estimate(delayed):
    rng = np.random.default_rng(0)
    one_arm = FRAME[:1000].assign(years=np.ceil(FRAME.years), entry=0.0)
    if delayed:
        one_arm["entry"] = np.floor(one_arm.years * rng.random(1000) ** 3)
    frame = pd.concat([one_arm.assign(arm=arm, x=x) for arm in (0, 1) for x in (0, 1)])
    frame = frame.reset_index(drop=True)
    entry = frame.entry if delayed else None
    outcomes = {
        "alive": fc.Survival(frame.years, frame.status > 0, 4.5, entry=entry),
        "risk": fc.Survival(frame.years, frame.status, 4, 2, scale="risk", entry=entry),
    }
    rule = fc.LogitRule({0: 1, 1: 1}).fit(
        frame[["x"]], frame.arm, outcomes, groups=frame.index % 1000
    )
    alive, risk = rule.predict_outcomes(frame[["x"]])[0, 0]
    curve = KaplanMeierFitter().fit(one_arm.years, one_arm.status > 0, entry=one_arm.entry)
    assert alive == pytest.approx(restricted_mean_survival_time(curve, 4.5), abs=1e-4)
    if not delayed:  # its jitter would untie the times, so the events come a little earlier instead
        times = one_arm.years - 0.1 * (one_arm.status > 0) * rng.uniform(0.5, 1, 1000)
        incidence = AalenJohansenFitter(calculate_variance=False).fit(times, one_arm.status, 2)
        assert risk == pytest.approx(incidence.predict(4.0), abs=1e-6)


def test_rare_events_keep_their_times_when_most_are_censored_at_once():
    rng = np.random.default_rng(0)
    death, end = rng.exponential(200, 10_000), np.where(rng.random(10_000) < 0.8, 4, 9)
    time, died, arms = np.minimum(death, end), death <= end, np.arange(10_000) % 2
    outcomes = {"y": fc.Survival(time, died, 5), "burden": arms}
    X = rng.normal(size=(10_000, 1))
    means = fc.LogitRule({"y": 1, "burden": 0}).fit(X, arms, outcomes).predict_outcomes(X)
    lost = 5 - restricted_mean_survival_time(KaplanMeierFitter().fit(time, died), 5)
    assert 5 - means[..., 0].mean() == pytest.approx(lost, rel=0.03)


def test_the_causes_share_out_the_time_that_is_lost():
    outcomes = OUTCOMES | {"risk": fc.Survival(FRAME.years, FRAME.status, 5, 1, scale="risk")}
    rule = fc.LogitRule(EQUAL | {"risk": 0}).fit(X, ARMS, outcomes)
    means = rule.predict_outcomes(X)
    assert rule.effects_.to_frame().outcome.tolist() == ["cancer and risk", "cardiac"]
    assert (means > 0).all()
    assert (means[..., :2].sum(axis=2) < 5).all()
    assert (means[..., 0] < 5 * means[..., 2]).all()


def test_a_cause_that_no_outcome_names_still_competes(rule):
    alone = fc.LogitRule({0: 1, 1: 0}).fit(X, ARMS, {"cancer": OUTCOMES["cancer"], "burden": ARMS})
    assert_allclose(alone.predict_outcomes(X)[..., 0], rule.predict_outcomes(X)[..., 0], atol=1e-9)


def test_it_finds_a_curve_in_a_hazard():
    rng = np.random.default_rng(0)
    death = rng.exponential(10 * np.exp(-0.6 * X.stage**2))
    outcomes = {"alive": fc.Survival(np.minimum(death, 6), death < 6, 5), "burden": ARMS}
    rates = np.exp(0.6 * X.stage**2) / 10
    errors = {}
    for model in ("pooled", "flexible"):
        fitted = fc.LogitRule({0: 1, 1: 0}, outcome_model=model).fit(X, ARMS, outcomes)
        errors[model] = np.abs(
            fitted.predict_outcomes(X)[:, 0, 0] + np.expm1(-5 * rates) / rates
        ).mean()
    assert errors["flexible"] < 0.15 < 0.4 < errors["pooled"]


def test_an_early_harm_is_not_averaged_with_a_late_benefit():
    rng = np.random.default_rng(0)
    surgery = rng.integers(2, size=3000)
    death = np.where(surgery, np.where(rng.random(3000) < 0.25, 0.05, 99), rng.uniform(2, 10, 3000))
    outcomes = {"alive": fc.Survival(np.minimum(death, 6), death < 6, 5), "burden": surgery}
    rule = fc.LogitRule({0: 1, 1: 0}).fit(X, surgery, outcomes)
    assert rule.effects_.to_frame().effect[0] < 1
    assert rule.predict_contrasts(X)[:, 0].mean() == pytest.approx(9 / 16 - 4.95 / 4, abs=0.12)
    assert "own baseline hazard" in " ".join(rule.summary().split())


def test_a_known_hazard_ratio_replaces_the_cohorts_own():
    known = fc.Pooled("log", {(1, 0): (1.0, 0.9, 1.11)}, curves=True)
    rule = fc.LogitRule(outcome_model=[known, None], withhold=False).fit(*DATA)
    assert rule.effects_.to_frame().known.tolist() == [True, False]
    both = fc.LogitRule(EQUAL, outcome_model=known).fit(*DATA)
    assert_allclose(both.predict_contrasts(X), 0, atol=1e-9)
    assert "known_effect_doubtful" in codes(fc.diagnose(rule, *DATA))
    assert fc.bootstrap(rule, *DATA, n_draws=5).weights.std() > 0


@pytest.mark.parametrize("model", ["linear", fc.Pooled("logit")], ids=str)
def test_another_kind_of_model_is_refused(model):
    with pytest.raises(ValueError, match="'cancer' is a Survival"):
        fc.LogitRule(outcome_model=model).fit(*DATA)


def test_the_papers_model_takes_it_but_for_its_least_squares_methods():
    rule = fc.CompositeRule("constant", withhold=False).fit(*DATA)
    draws = fc.bootstrap(rule, *DATA, n_draws=20)
    low, high = draws.interval("weights")
    assert low[0] < 0.5 < high[0]
    assert 0.01 < draws.value.std() < 0.1
    with pytest.raises(ValueError, match="asymptotic method is not for .* censored"):
        fc.bootstrap(rule, *DATA, method="asymptotic")
    with pytest.raises(ValueError, match="joint.* is not for .* censored"):
        fc.CompositeRule("constant", method="joint").fit(*DATA)


def test_a_limit_at_standard_care_allows_for_the_censored():
    rule = fc.LogitRule(fc.Limit("cardiac")).fit(*DATA)
    everyone = np.arange(len(X))
    under_rule = rule.predict_outcomes(X)[everyone, rule.predict(X), 1].mean()
    assert under_rule == pytest.approx(LOST[everyone, ARMS, 1].mean(), abs=0.06)
    tree = fc.simplify(rule, X)
    value = fc.evaluate(rule, *DATA, compare={"tree": tree}, n_repeats=1)
    assert value.difference("tree", "standard care", outcome="cancer")[0] < 0
    low, high = fc.bootstrap(rule, *DATA, n_draws=40).interval("weights")
    assert low[0] < rule.weights_[0] < high[0]


@pytest.mark.parametrize("beside", [None, "pooled", "linear"])
def test_the_bootstrap_draws_about_the_fit_in_either_backend(beside):
    frame, _ = followed(500)
    X, arms, outcomes = as_data(frame)
    data = X, arms, {"cost": frame.years.clip(0, 3) + arms, "cancer": outcomes["cancer"]}
    compiled, reference = (
        fc.bootstrap(
            fc.LogitRule({0: 1, 1: 1}, outcome_model=[beside, None], backend=backend).fit(*data),
            *data,
            n_draws=4 if beside == "linear" else 40,
        )
        for backend in ("compiled", "reference")
    )
    assert_allclose(compiled.value, reference.value, atol=1e-4)
    assert 0.02 < compiled.value.std() < 0.3


def test_it_is_saved_without_anyones_time(rule, tmp_path):
    rule.save(tmp_path / "rule.json")
    for copy in (fc.load(tmp_path / "rule.json"), pickle.loads(pickle.dumps(rule))):
        assert_array_equal(copy.predict_outcomes(X), rule.predict_outcomes(X))
        assert copy.summary() == rule.summary()
    numbers = []
    json.loads((tmp_path / "rule.json").read_text(), parse_float=lambda x: numbers.append(float(x)))
    assert len(numbers) < 1000
    for times in (FRAME.years, FRAME.years / 5):
        assert np.abs(np.subtract.outer(numbers, times.to_numpy())).min() > 1e-9


def test_the_summary_gives_each_arms_share_censored(rule):
    censored = ((FRAME.status == 0) & (FRAME.years < 5)).groupby(FRAME.arm).mean()
    for summary in (rule.summary(), str(fc.evaluate(rule, *DATA, n_repeats=1))):
        assert f"{censored[0]:.1%}  {censored[1]:.1%}" in summary


@given(st.integers(0, 999), st.integers(2, 3), st.booleans(), st.booleans(), st.booleans())
def test_units_order_and_names_change_nothing(seed, n_arms, weighted, delayed, is_risk):
    rng = np.random.default_rng(seed)
    frame = followed(600, seed, n_arms)[0].assign(weight=rng.integers(1, 4, 600) ** weighted)
    frame["entry"] = delayed * frame.years * rng.random(600) * (rng.random(600) < 0.3)
    other = frame.sample(frac=1, random_state=seed).eval("stage = 7 - 3 * stage")
    other = other.assign(years=365 * other.years, entry=365 * other.entry, arm=n_arms - other.arm)

    def fitted(own, horizon, order):
        X, arms, outcomes = as_data(
            own, horizon, entry=own.entry, scale="risk" if is_risk else "time"
        )
        outcomes = dict(list(outcomes.items())[::order])
        rule = fc.LogitRule(withhold=False).fit(
            X, arms, outcomes, own.weight * horizon, own.index // 2
        )
        return rule.weights_[::order], rule.predict_outcomes(X.sort_index())[:, ::order, ::order]

    (weights, means), (other_weights, other_means) = fitted(frame, 3, 1), fitted(other, 1095, -1)
    assert_allclose(other_means / (1 if is_risk else 365), means, atol=1e-5)
    assert_allclose(other_weights, weights, atol=1e-4)
