"""Held-out figures for censored outcomes, against the truth and against published ones."""

import numpy as np
import pandas as pd
import pytest
from followed import EQUAL, as_data, effect, followed
from numpy.testing import assert_allclose
from scipy.special import expit

import fastcomp as fc


def value_of(X, arms, outcome, sample_weight=None, model=None, **options):
    data = X, arms, {"y": outcome, "burden": pd.factorize(np.asarray(arms))[0]}
    rule = fc.LogitRule({"y": 1, "burden": 0}, outcome_model=model).fit(*data, sample_weight)
    return fc.evaluate(rule, *data, sample_weight=sample_weight, **{"n_repeats": 1} | options)


def test_without_censoring_standard_care_is_the_plain_mean():
    frame, _ = followed(600)
    X, arms, _ = as_data(frame)
    value = value_of(X, arms, fc.Survival(frame.years, np.ones(600), 5))
    alive = frame.years.clip(0, 5)
    assert_allclose([value.outcomes[-1, 0], value.outcomes_se[-1, 0]], [alive.mean(), alive.sem()])


def test_an_inert_drug_stays_inert_when_the_frail_and_treated_are_lost_sooner():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(20_000, 2))
    arms, rates = 1 * (rng.random(20_000) < expit(X[:, 0])), 0.2 * np.exp(0.7 * X[:, 0])
    death = rng.exponential(1 / rates)
    lost = rng.exponential(1 / (0.15 * np.exp(X[:, 0]) * np.where(arms, 2, 0.5)))
    value = value_of(X, arms, fc.Survival(np.minimum(death, lost), death <= lost, 5))
    assert -0.15 < effect(value).low < 0 < effect(value).high < 0.15
    assert value.outcomes[-1, 0] == pytest.approx(np.mean(-np.expm1(-5 * rates) / rates), abs=0.04)


def test_a_case_cohort_sample_stands_for_its_cohort():
    rng = np.random.default_rng(0)
    risk, arms = rng.normal(size=100_000), rng.integers(2, size=100_000)
    rates = 0.01 * np.exp(0.6 * risk)
    death, end = rng.exponential(2.0**arms / rates), rng.uniform(0, 5.5, 100_000)
    kept = (death <= end) | (rng.random(100_000) < 0.02)
    alive = fc.Survival(np.minimum(death, end)[kept], (death <= end)[kept], 5)
    value = value_of(risk[kept, None], arms[kept], alive, np.where(death <= end, 1, 50.0)[kept])
    low, high = (x[value.policies.index("all 0"), 0] for x in value.interval("outcomes"))
    assert 4.8 < low < np.mean(-np.expm1(-5 * rates) / rates) < high < 4.9


def test_delayed_entry_gives_no_immortal_time():
    frame, lost = followed(12_000)
    entry = np.random.default_rng(1).uniform(-1, 3, len(frame)).clip(0) * frame.arm
    seen = frame.years > entry
    data = as_data(frame[seen], entry=entry[seen])
    value = fc.evaluate(fc.LogitRule(EQUAL).fit(*data), *data, n_repeats=1)
    truth = np.mean(lost[seen, 1] - lost[seen, 0], axis=0)
    for k in (0, 1):
        assert abs(effect(value, k).effect - truth[k]) < 2.5 * effect(value, k).se < 0.2


def test_validation_models_the_new_patients_own_censoring():
    rule = fc.LogitRule(EQUAL).fit(*as_data(followed(1000, n_arms=3)[0]))
    frame, lost = followed(5000, 1, n_arms=3)
    data = as_data(frame)
    for subject in (rule, fc.simplify(rule, data[0])):
        value = fc.validate(subject, *data, n_repeats=1, groups=frame.index // 3)
        truth = lost[frame.index, subject.predict(data[0])].mean(axis=0)
        assert (np.abs(value.outcomes[0] - truth) < 2.5 * value.outcomes_se[0]).all()


def test_pbc_matches_survrm2(real_data):
    trial = pd.read_csv(real_data / "pbc.csv")
    alive = fc.Survival(trial.time, trial.status, 10)
    # A rule needs some covariate, so the unadjusted figures get one that says nothing.
    plain = value_of(np.arange(312) % 2, trial.arm, alive, n_repeats=None)
    assert_allclose(plain.outcomes[3:5, 0], [7.283, 7.146], atol=0.28 / 2)
    assert abs(effect(plain).effect + 0.137) < 0.409 / 2
    X = trial[["age", "bili", "albumin"]]
    in_lines = effect(value_of(X, trial.arm, alive, model="pooled", n_repeats=None))
    assert abs(in_lines.effect + 0.210) < 0.343 / 2
    assert in_lines.se == pytest.approx(0.343, rel=0.15)


def test_mgus2_matches_eventglm(real_data):
    cohort = pd.read_csv(real_data / "mgus2.csv")
    lost = fc.Survival(cohort.etime, cohort.event, 120, "pcm", censored="censor")
    value = value_of(cohort[["id"]] % 2, cohort.sex, lost, n_repeats=None)
    assert abs(value.outcomes[value.policies.index("all F"), 0] - 4.79) < 0.79 / 2
    assert abs(effect(value).effect + 1.29) < 0.99 / 2


def test_colon_matches_eventglm(real_data):
    trial = pd.read_csv(real_data / "colon.csv")
    alive = fc.Survival(trial.days_to_death, trial.died, 2500)
    value = value_of(trial[["age", "sex"]], trial.arm, alive, n_repeats=None)
    assert abs(value.outcomes[value.policies.index("all Obs"), 0] - 1667) < 50 / 2
    assert abs(-value.difference("all Obs", "all Lev+5FU", outcome="y")[0] - 195) < 70 / 2


def test_a_date_of_entry_that_fixes_the_follow_up():
    rng = np.random.default_rng(0)
    date, arms = rng.uniform(0, 8, 4000), rng.integers(2, size=4000)
    death = rng.exponential(6, 4000)
    alive = fc.Survival(np.minimum(death, 9 - date), death < 9 - date, 5)
    value = value_of(date[:, None], arms, alive)
    assert abs(effect(value).effect) < 2.5 * effect(value).se < 0.2
    assert value.outcomes[-1, 0] == pytest.approx(-6 * np.expm1(-5 / 6), abs=0.08)


def at_two_sites(share):
    """Return patients of whom a share, at one site, are followed for under a year."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"brief": rng.random(4000) < share, "age": rng.normal(size=4000)})
    death, end = rng.exponential(4, 4000), np.where(X.brief, rng.uniform(0.5, 1, 4000), 9)
    return X, rng.integers(2, size=4000), fc.Survival(np.minimum(death, end), death <= end, 5)


def test_years_that_a_large_site_never_followed_are_not_guessed_at():
    with pytest.raises(ValueError, match="being followed to .* 'y' .*brief.* Lower the horizon"):
        value_of(*at_two_sites(0.4))


def test_a_small_site_that_was_never_followed_has_no_effect_of_its_own():
    table = value_of(*at_two_sites(0.08), subgroups="brief").subgroups.to_frame()
    assert table[table.outcome == "y"].effect.isna().tolist() == [False, True]


def test_the_bootstraps_value_holds_where_hazards_are_not_proportional():
    rng = np.random.default_rng(0)
    frailty, arms = rng.normal(size=20_000), rng.integers(2, size=20_000)
    death = 4 * rng.weibull(np.exp(0.6 * frailty))
    end = rng.exponential(5 * np.exp(-0.7 * frailty))
    alive = fc.Survival(np.minimum(death, end), death < end, 5)
    data = frailty[:, None], arms, {"alive": alive, "burden": arms}
    rule = fc.LogitRule({"alive": 1, "burden": 0}).fit(*data)
    truth = death.clip(0, 5).mean()
    assert abs(rule.predict_outcomes(data[0])[..., 0].mean() - truth) > 0.06
    low, high = fc.bootstrap(rule, *data, n_draws=100).interval("value")
    assert truth - 0.1 < low < truth < high < truth + 0.1
