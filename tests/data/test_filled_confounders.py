"""A gap is filled in only where that leaves no confounding behind."""

import numpy as np
import pandas as pd
import pytest
from findings import message
from numpy.testing import assert_allclose
from scipy.special import expit

import fastcomp as fc

N = 2000


def cohort(how="lost", kind="number", seed=0):
    """The drug does nothing to `y`. A third lack `severity`, and a tenth the harmless `other`."""
    stream = np.random.default_rng(seed)
    severity, other, noise = stream.normal(size=(3, N))
    if kind == "levels":
        severity = np.sign(severity)
    risk = 1.5 * (np.abs(severity) - 0.8) if kind == "bend" else severity
    gaps = stream.random(N) < 1 / 3
    known = risk * {"never known": ~gaps, "trial": 0}.get(how, 1)
    arms = 1 * (stream.random(N) < expit(known))
    X = pd.DataFrame({"severity": severity, "other": other})
    if kind == "levels":
        X["severity"] = np.where(severity > 0, "high", "low")
    X = X.mask(np.column_stack([gaps, stream.random(N) < 0.1]))
    return X, arms, {"y": noise - risk, "z": arms * other + stream.normal(size=N)}


def fit(data):
    return fc.LogitRule({"y": 1, "z": 1}, missing="fill").fit(*data)


def holds_zero(result):
    row = result.to_frame().iloc[0]
    return row.low < 0 < row.high


@pytest.mark.parametrize("kind", ["number", "levels", "bend"])
def test_those_who_lost_a_confounder_are_left_out(kind):
    data = cohort(kind=kind)
    rule = fit(data)
    assert rule.n_dropped_ == data[0].severity.isna().sum()
    assert "'severity' were not filled in" in message(rule, "dropped_rows")
    assert holds_zero(rule.effects_)
    assert holds_zero(fc.evaluate(rule, *data, n_repeats=1).effects)


@pytest.mark.parametrize("how", ["never known", "trial"])
def test_everyone_is_kept_if_it_did_not_sway_their_arm(how):
    rule = fit(cohort(how))
    assert rule.n_dropped_ == 0
    assert holds_zero(rule.effects_)


def test_the_user_decides_if_the_gaps_also_follow_an_outcome():
    X, arms, outcomes = cohort()
    outcomes["z"] = outcomes["z"] + X.severity.isna()
    with pytest.raises(ValueError, match="'severity' is a confounder.*drop the rows"):
        fit((X, arms, outcomes))


def test_so_are_those_whose_gaps_follow_another_covariate():
    X, arms, outcomes = cohort()
    X["frailty"] = X.severity.isna() + np.random.default_rng(1).normal(size=N)
    assert fit((X, arms, outcomes)).n_dropped_ == X.severity.isna().sum()


def test_a_test_that_only_men_have_costs_no_woman():
    X, arms, outcomes = cohort("never known")
    X["female"] = X.severity.isna()
    outcomes["y"] = outcomes["y"] - arms * X.female
    assert fit((X, arms, outcomes)).n_dropped_ == 0


def test_a_saved_rule_leaves_out_the_same_patients_and_still_advises_them(tmp_path):
    data = cohort()
    rule = fit(data)
    rule.save(tmp_path / "rule.json")
    loaded = fc.load(tmp_path / "rule.json")
    values = [fc.evaluate(each, *data, n_repeats=1).value for each in (rule, loaded)]
    assert_allclose(*values)
    assert len(loaded.predict(data[0])) == len(fc.simplify(loaded, data[0]).predict(data[0])) == N


@pytest.mark.parametrize(("learned", "judged"), [("lost", "trial"), ("trial", "lost")])
def test_other_patients_gaps_are_judged_afresh(learned, judged):
    others = cohort(judged, seed=1)
    value = fc.validate(fit(cohort(learned)), *others, n_repeats=1)
    assert bool(value.n_dropped) == (judged == "lost")
    assert holds_zero(value.effects)
