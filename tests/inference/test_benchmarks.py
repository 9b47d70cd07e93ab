"""The measured covariate that is set beside an unmeasured confounder is the real one."""

import numpy as np
import pandas as pd
import pytest
from findings import message
from scipy.special import expit

import fastcomp as fc

N = 3000
STREAM = np.random.default_rng(0)
X = pd.DataFrame(STREAM.normal(size=(N, 4)), columns=["noise", "severity", "frailty", "age"])
ARMS = 1 * (STREAM.random(N) < expit(X.severity + 0.3 * X.frailty))
# The rule follows severity.
BENEFIT = ARMS * 0.5 * (X.severity + 0.5) - X.severity - X.frailty + STREAM.normal(size=N)
OUTCOMES = {"u": BENEFIT, "v": 0.1 * STREAM.normal(size=N)}
ERRORS = STREAM.normal(size=(2, N))


def evaluate(X, **options):
    rule = fc.LogitRule({"u": 1, "v": 1}, outcome_model="pooled").fit(X, ARMS, OUTCOMES)
    return fc.evaluate(rule, X, ARMS, OUTCOMES, n_repeats=1, **options)


def benchmarks(X, **options):
    """Of the gain, and of the effect on u."""
    table = evaluate(X, **options).sensitivity.to_frame()[:2]
    return table["strongest covariate"].tolist(), table["its strength"].to_numpy()


@pytest.mark.parametrize("population", [None, "overlap", {"received": 1}, X.age > 0])
def test_the_confounder_that_the_rule_follows_is_found(population):
    names, strengths = benchmarks(X, population=population)
    assert names == ["severity"] * 2 and (strengths > 0.1).all()


@pytest.mark.parametrize(
    "copies",
    [
        {"again": X.severity + 0.05 * ERRORS[0]},
        {"again": X.severity + 0.7 * ERRORS[0]},
        {"again": X.severity + 0.1 * ERRORS[0], "thrice": X.severity + 0.1 * ERRORS[1]},
        {"band": pd.qcut(X.severity, 8, labels=list("abcdefgh"))},
    ],
    ids=["twice", "roughly", "three times", "in bands"],
)
def test_a_confounder_that_was_measured_again_keeps_its_strength(copies):
    names, strengths = benchmarks(X.assign(**copies))
    assert names == [" + ".join(["severity", *copies])] * 2
    assert strengths == pytest.approx(benchmarks(X)[1], rel=0.2)


def test_two_measurements_stay_together_in_a_population_that_narrows_them():
    twice = X.drop(columns="frailty").assign(again=X.severity + 0.7 * ERRORS[0])
    narrow = X.severity.abs() < 1
    assert twice.severity[narrow].corr(twice.again[narrow]) < 0.7
    assert benchmarks(twice, population=narrow)[0] == ["severity + again"] * 2


@pytest.mark.parametrize(("effect", "fragile"), [(0, True), (5, False)])
def test_a_clear_effect_that_a_confounder_like_the_benchmark_could_erase_is_named(effect, fragile):
    data = X, ARMS, OUTCOMES | {"u": BENEFIT + effect * ARMS}
    rule = fc.LogitRule({"u": 1, "v": 1}, outcome_model="pooled").fit(*data)
    shown = " ".join(str(fc.evaluate(rule, *data, n_repeats=1)).split())
    assert ("could erase a significant average effect on 'u'." in shown) == fragile


def test_with_three_arms_the_effect_that_could_be_erased_is_named_with_its_arms():
    arms = np.where(ERRORS[1] > 0.5, 2, ARMS)
    data = X, arms, OUTCOMES | {"u": BENEFIT + 5 * (arms == 2)}
    rule = fc.LogitRule({"u": 1, "v": 1}, outcome_model="pooled").fit(*data)
    shown = " ".join(str(fc.evaluate(rule, *data, n_repeats=1)).split())
    assert "could erase a significant average effect on 'u' (1 against 0)." in shown


def test_a_total_does_not_hide_its_parts():
    names, strengths = benchmarks(X.assign(total=X.sum(axis=1) + 0.05 * ERRORS[0]))
    assert "severity" in names[0] and (strengths >= benchmarks(X)[1]).all()


def test_named_columns_are_taken_together():
    names, together = benchmarks(X, benchmark=["frailty", "severity"])
    assert names == ["frailty + severity"] * 2 and (together > benchmarks(X)[1]).all()
    assert (benchmarks(X, benchmark="noise")[1] < 0.01).all()


def test_a_named_column_that_another_hides_is_pointed_out():
    value = evaluate(X.assign(again=X.severity + 0.05 * ERRORS[0]), benchmark="severity")
    assert "'again'" in message(value, "masked_benchmark")


def test_a_named_column_that_adds_nothing_is_refused():
    with pytest.raises(ValueError, match="benchmark names 'copy'.*Name another"):
        evaluate(X.assign(copy=2 * X.age), benchmark="copy")
