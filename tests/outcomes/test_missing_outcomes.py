"""A missing outcome costs its patient nothing else, and the estimates allow for it."""

import numpy as np
import pandas as pd
import pytest
from findings import codes
from followed import effect
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from sklearn.linear_model import Ridge
from sklearn.neighbors import KNeighborsRegressor

import fastcomp as fc

EQUAL = {"late": 1, "early": 1}


def cohort(n=3000, seed=0, by="early"):
    """The drug adds x0 to the late outcome, so nothing on average. Its gaps hide that."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 3))
    arms = 1 * (rng.random(n) < expit(0.7 * X[:, 0] + 0.7 * X[:, 1]))
    noise = rng.multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], n)
    outcomes = pd.DataFrame(arms[:, None] * X[:, :2] + noise, columns=list(EQUAL))
    cause = X[:, 0] if by == "x0" else arms * outcomes.early * 0.7
    return X, arms, outcomes.assign(late=outcomes.late.mask(rng.random(n) > expit(1 - 1.5 * cause)))


def test_the_default_error_advises_keeping_them():
    with pytest.raises(ValueError, match="'late' has .*Do not drop.*missing=\"fill\""):
        fc.LogitRule().fit(*cohort(300))


@pytest.mark.parametrize("by", ["x0", "early"])
@pytest.mark.parametrize("model", [None, "linear", Ridge()], ids=str)
def test_gaps_at_random_make_no_effect(by, model):
    X, arms, outcomes = data = cohort(6000, by=by)
    rule = fc.LogitRule(EQUAL, outcome_model=model, missing="drop").fit(*data)
    assert (rule.n_patients_, rule.n_dropped_) == (6000, 0)
    assert np.abs(rule.predict_contrasts(X)[:, 0] - X[:, 0]).mean() < 0.12
    value = fc.evaluate(rule, *data, n_repeats=1)
    assert abs(effect(value).effect) < 2.5 * effect(value).se < 0.15
    assert value.outcomes[-1, 1] == pytest.approx(outcomes.early.mean())


def test_a_complete_outcome_is_fitted_as_if_none_were_missing():
    X, arms, outcomes = cohort(500)
    means = [
        fc.LogitRule(EQUAL, missing="fill").fit(X, arms, own).predict_outcomes(X)[..., 1]
        for own in (outcomes, outcomes.fillna(0))
    ]
    assert_allclose(*means)


@pytest.mark.parametrize("estimator", [fc.LogitRule, fc.CompositeRule])
@pytest.mark.parametrize("model", [None, "linear", Ridge()], ids=str)
def test_the_weights_have_an_interval(estimator, model):
    clinicians = "habit" if estimator is fc.LogitRule else "paper"
    X, arms, outcomes = data = fc.study.logit_clinicians(1500, clinicians).data
    rule = estimator("constant", outcome_model=model, missing="drop", withhold=False)
    without_gaps = fc.bootstrap(rule.fit(*data), *data, n_draws=40)
    outcomes[np.random.default_rng(0).logistic(size=1500) < outcomes[:, 1] - 1, 0] = np.nan
    draws = fc.bootstrap(rule.fit(*data), *data, n_draws=40)
    low, high = draws.interval("weights")
    assert 0.1 < low[0] < 0.3 < high[0] < 0.6
    assert 0.7 < draws.value.std() / without_gaps.value.std() < 2


def test_one_gap_hardly_moves_anything():
    X, arms, outcomes = fc.study.anticoagulation(8000).data
    with_gap = np.where(np.arange(8000)[:, None] == [0, -1], np.nan, outcomes)
    ends = [
        fc.bootstrap(fc.LogitRule(missing="drop").fit(*data), *data, n_draws=2).interval("weights")
        for data in ((X, arms, outcomes), (X, arms, with_gap))
    ]
    assert_allclose(*ends, atol=0.005)


def test_an_outcome_with_one_gap_still_explains_anothers():
    X, arms, outcomes = cohort(6000)
    effects = []
    for own in (outcomes, outcomes.assign(early=outcomes.early.mask(outcomes.index == 0))):
        rule = fc.LogitRule(EQUAL, missing="fill").fit(X, arms, own)
        held = effect(fc.evaluate(rule, X, arms, own, n_repeats=1)).effect
        effects.append([rule.predict_contrasts(X)[:, 0].mean(), held])
    assert_allclose(*effects, atol=0.01)


def test_a_site_that_never_records_an_outcome_is_not_guessed_at():
    X, arms, outcomes = cohort(by="x0")
    site = np.arange(3000) % 3 == 0
    X = pd.DataFrame(X).add_prefix("x").assign(site=site)
    data = X, arms, outcomes.assign(late=outcomes.early.abs().mask(site))
    rule = fc.LogitRule(EQUAL, missing="fill").fit(*data)
    with pytest.raises(ValueError, match="having it recorded .* 'late' .*site.* population"):
        fc.evaluate(rule, *data, n_repeats=1)
    assert "no_overlap" not in codes(fc.evaluate(rule, *data, n_repeats=1, population=~site))
    assert "no_overlap" in codes(fc.evaluate(rule, *data, n_repeats=1, population="everyone"))


def test_new_patients_may_lack_what_the_fit_had():
    X, arms, outcomes = cohort()
    complete = outcomes.late.notna()
    rule = fc.LogitRule(missing="drop").fit(X[complete], arms[complete], outcomes[complete])
    new = cohort(seed=1)
    assert np.isfinite(list(fc.diagnose(rule, *new).figures.values())).all()
    found = effect(fc.validate(rule, *new, n_repeats=1))
    assert abs(found.effect) < 2.5 * found.se


def test_a_saved_rule_holds_one_set_of_the_covariates_means(tmp_path):
    """Means with a patient and without would give that patient away."""
    X, arms, outcomes = cohort(800)
    outcomes["late"] = (4 * np.abs(X[:, 2]) + outcomes.early * X[:, 0]).mask(outcomes.index == 0)
    rule = fc.LogitRule(EQUAL, missing="drop").fit(X, arms, outcomes)
    rule.save(tmp_path / "rule.json")
    text = (tmp_path / "rule.json").read_text()
    assert f"{X[:, 2].mean():.10f}"[:-2] in text
    assert f"{X[1:, 2].mean():.10f}"[:-2] not in text
    assert_array_equal(fc.load(tmp_path / "rule.json").predict(X), rule.predict(X))


def test_too_few_recorded_or_a_model_without_weights_is_refused():
    X, arms, outcomes = cohort(400)
    few = outcomes.assign(late=outcomes.early.abs().mask((arms == 1) & (arms.cumsum() > 4)))
    with pytest.raises(ValueError, match="'late' is recorded for only 4 patients in arm 1"):
        fc.LogitRule(missing="drop").fit(X, arms, few)
    with pytest.raises(TypeError, match="sample_weight.* 'late' is fitted to"):
        fc.LogitRule(outcome_model=KNeighborsRegressor(), missing="drop").fit(X, arms, outcomes)


def test_actg_175_keeps_those_who_stopped(real_data):
    trial = pd.read_csv(real_data / "actg175.csv")
    data = trial.loc[:, "age":"symptomatic"], trial.arm, trial[["cd4_96w", "off_treatment_96w"]]
    rule = fc.LogitRule({0: 1, 1: 100}, lower_is_better=1, missing="fill").fit(*data)
    value = fc.evaluate(rule, *data, propensity=dict.fromkeys(trial.arm, 0.25), n_repeats=1)
    assert value.outcomes[-1, 1] == pytest.approx(trial.off_treatment_96w.mean())
    assert value.outcomes[-1, 0] < trial.cd4_96w.mean() - 10
    summary = " ".join(str(value).split())
    assert "no unmeasured confounder can bias" not in summary
    assert f"{trial.cd4_96w.isna().groupby(trial.arm).mean().iloc[0]:.1%}" in summary
