"""Effects within subgroups, and within fifths of the predicted gain."""

import numpy as np
import pandas as pd
import pytest
from findings import warns
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import expit
from statsmodels.api import OLS
from statsmodels.stats.oneway import anova_oneway

import fastcomp as fc
from fastcomp.inference._evaluate.calibration import _fifths

N = 2400
STATED = {"y": 1, "other": 1}


def text(result):
    return " ".join(str(result).split())


def cohort(effect, n_arms=2):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"age": rng.integers(20, 80, N), "ward": rng.choice(list("abc"), N)})
    X["smoker"] = rng.random(N) < 0.3
    arms = rng.binomial(n_arms - 1, expit((X.age - 50) / 30))
    outcomes = {
        "y": X.age / 20 + arms * effect(X) + rng.normal(size=N),
        "other": rng.normal(size=N),
    }
    return X, arms, outcomes


def evaluate(data, settings=None, **options):
    rule = fc.LogitRule(STATED, **settings or {}).fit(*data)
    return fc.evaluate(rule, *data, **{"n_repeats": 1, **options})


DATA = cohort(lambda X: 1.0 * (X.ward == "b"))


@pytest.fixture(scope="module")
def value():
    return evaluate(DATA, subgroups=["ward", "age", "smoker"])


def test_the_covariate_that_changes_the_effect_is_found(value):
    table = value.subgroups.to_frame().query("outcome == 'y'")
    truth = np.where(table.covariate == "ward", table.subgroup == "b", 1 / 3)
    assert (np.abs(table.effect - truth) < 3 * table.se).all()
    assert ((table["p-value"] < 0.001) == (table.covariate == "ward")).all()
    assert "y, 1 against 0, by ward" in text(value)


def test_levels_and_thirds_are_named_and_counted(value):
    table = value.subgroups.to_frame().query("outcome == 'y'")
    X = DATA[0]
    assert table.subgroup.tolist()[:3] + table.subgroup.tolist()[6:] == [*"abc", "False", "True"]
    for label, count in table.query("covariate == 'age'")[["subgroup", "patients"]].to_numpy():
        assert count == X.age.between(*map(int, label.split(" to "))).sum()
        assert abs(count - N / 3) < N / 60


def test_a_subgroups_effect_is_the_mean_of_its_scores(value):
    effects = pd.Series(value.scores[:, 1, 0] - value.scores[:, 0, 0]).groupby(DATA[0].ward)
    assert_allclose(value.subgroups.to_frame()[["effect", "se"]][:3], effects.agg(["mean", "sem"]))


@pytest.mark.parametrize("method", ["dr", "ipw"])
def test_a_subgroup_is_the_population_of_its_patients(method):
    value = evaluate(DATA, subgroups="ward", method=method)
    alone = evaluate(DATA, population=DATA[0].ward == "b", method=method)
    rows = value.subgroups.to_frame().query("subgroup == 'b'")[["effect", "se"]]
    expected = [
        *alone.effects.to_frame()[["effect", "se"]].values,
        (alone.gain[0], alone.gain_se[0]),
    ]
    assert_allclose(rows, expected)


def test_with_sizes_for_weights_the_test_is_brown_and_forsythes(monkeypatch):
    monkeypatch.setattr("fastcomp.inference._evaluate.subgroups._SHRINKAGE_DOF", np.inf)
    value = evaluate(DATA, subgroups="ward")
    rows = value.subgroups.to_frame().query("covariate == 'ward' and outcome == 'y'")
    effects = value.scores[:, 1, 0] - value.scores[:, 0, 0]
    expected = anova_oneway(effects, groups=DATA[0].ward, use_var="bf")
    assert_allclose(rows["p-value"], expected.pvalue, rtol=0.1)


def test_one_noisy_subgroup_does_not_hide_what_the_others_show():
    X, arms, outcomes = DATA
    noise = np.random.default_rng(1).normal(size=N) * np.where(X.ward == "c", 10, 1)
    found = evaluate((X, arms, outcomes | {"y": noise + arms * (X.ward == "a")}), subgroups="ward")
    assert found.subgroups.to_frame()["p-value"][0] < 0.001


def test_groups_that_span_subgroups_make_their_errors_go_together():
    X, arms, outcomes = DATA
    groups = np.arange(N) % 80
    shared = 2 * np.random.default_rng(1).normal(size=80)[groups] * arms
    found = evaluate(
        (X, arms, outcomes | {"y": outcomes["y"] + shared}), subgroups="ward", groups=groups
    )
    effects = found.scores[:, 1, 0] - found.scores[:, 0, 0]
    model = OLS(effects, pd.get_dummies(X.ward, dtype=float))
    robust = model.fit(cov_type="cluster", cov_kwds={"groups": groups}, use_t=True)
    expected = robust.f_test("a = b, b = c").pvalue
    assert np.log(found.subgroups.to_frame()["p-value"][0]) == pytest.approx(np.log(expected), 0.2)


def test_an_outcome_that_the_arm_fixes_has_no_test():
    X, arms, outcomes = DATA
    found = evaluate((X, arms, outcomes | {"other": 300.0 * arms}), subgroups="age")
    rows = found.subgroups.to_frame().query("outcome == 'other'")
    assert_allclose(rows.effect, 300)
    assert rows["p-value"].isna().all()


def test_gaps_are_a_subgroup_even_if_they_lack_an_arm():
    X, arms, outcomes = DATA
    data = X.assign(age=X.age.mask(X.index == 0)), arms, outcomes
    found = evaluate(data, {"missing": "fill", "outcome_model": "pooled"}, subgroups="age")
    rows = found.subgroups.to_frame().query("outcome == 'y'")
    assert rows.subgroup.iloc[-1] == "(missing)" and rows.se.iloc[-1] == np.inf
    assert rows.patients.sum() == N and np.isfinite(rows["p-value"]).all()


def test_a_subgroup_without_overlap_is_marked_and_left_out_of_the_test():
    X, arms, outcomes = DATA
    rare = X.index < 100
    chances = np.where(rare, 0.005, 0.5)
    arms = np.where(rare, X.index < 2, X.index % 2)
    data = X.assign(rare=rare), arms, outcomes
    with warns("no_overlap", "'rare: True'"):
        found = evaluate(data, subgroups="rare", propensity=np.column_stack([1 - chances, chances]))
    table = found.subgroups.to_frame()
    assert table.overlap.tolist() == [True, False] * 3 and table["p-value"].isna().all()


@pytest.mark.parametrize("name", ["subgroups", "benchmark"])
def test_an_unknown_column_is_named(name):
    with pytest.raises(
        ValueError, match=f"{name} names the unknown column 'sex'. Use one of 'age'"
    ):
        evaluate(DATA, **{name: ["sex"]})


def test_a_subgroup_that_lacks_an_arm_has_no_estimate():
    X, arms, outcomes = DATA
    data = X, np.where(X.ward == "c", 0, arms), outcomes
    found = evaluate(data, {"outcome_model": "pooled"}, subgroups="ward", population="everyone")
    assert found.subgroups.to_frame().effect[:3].isna().tolist() == [False, False, True]
    kept = evaluate(data, {"outcome_model": "pooled"}, subgroups="ward", population=X.ward != "c")
    assert set(kept.subgroups.to_frame().subgroup) == {"a", "b"}


def test_a_level_that_trimming_leaves_without_an_arm_has_no_estimate():
    X, arms, outcomes = DATA
    in_c = (X.ward == "c").to_numpy()
    chances = np.where(in_c & (arms == 1), 0.02, 0.5)
    known = np.column_stack([1 - chances, chances])
    found = evaluate(DATA, population="overlap", subgroups="ward", propensity=known)
    assert found.subgroups.to_frame().effect[:3].isna().tolist() == [False, False, True]
    assert "nan" not in text(found.subgroups)


def test_a_mask_in_place_of_columns_is_explained():
    with pytest.raises(ValueError, match="subgroups takes the names of columns"):
        evaluate(DATA, subgroups=DATA[0].age > 50)


@pytest.mark.parametrize("n_arms", [2, 3])
def test_fifths_gain_what_a_good_model_predicts(n_arms):
    found = evaluate(cohort(lambda X: (X.age - 50) / 20, n_arms))
    table = found.calibration.to_frame()
    truth = np.outer([1, 2, 1][: len(table) // 5], np.array([-24.5, -12.5, -0.5, 11.5, 23.5]) / 20)
    assert_allclose(table.predicted, truth.ravel(), atol=0.3)
    assert (np.abs(table.effect - truth.ravel()) < 2 * table.se).all()
    assert (table["p-value"] < 0.001).all()


def test_a_ranking_that_is_noise_is_not_believed():
    X, arms, outcomes = cohort(lambda X: 0.5)
    noise = pd.DataFrame(np.random.default_rng(1).normal(size=(N, 60)))
    found = evaluate((X.join(noise), arms, outcomes), {"outcome_model": "linear"})
    table = found.calibration.to_frame()
    assert np.ptp(table.predicted) > 0.5 and table["p-value"][0] > 0.05


def test_a_ranking_test_without_power_says_so():
    found = evaluate(cohort(lambda X: 0.5), {"outcome_model": "pooled"})
    assert "too little power" in text(found)


def test_equal_predictions_give_no_ranking():
    from sklearn.dummy import DummyRegressor

    found = evaluate(DATA, {"outcome_model": DummyRegressor()})
    assert found.calibration.to_frame()["p-value"].isna().all()
    assert "nan" not in text(found)


@given(st.integers(0, 10**6), st.integers(1, 40))
def test_each_fifth_holds_a_fifth_of_each_fold_whatever_the_order(seed, n_values):
    rng = np.random.default_rng(seed)
    benefits, folds = 1.0 * rng.integers(n_values, size=60), np.arange(60) % 3
    weights = rng.exponential(size=60)
    fifths = _fifths(benefits, folds, weights, 0)
    for own in (folds == fold for fold in range(3)):
        assert_allclose(fifths[:, own] @ weights[own], weights[own].sum() / 5, rtol=1e-6)
    order = rng.permutation(60)
    mirrored = _fifths(-benefits[order], folds[order], weights[order], 0)
    assert_allclose(mirrored[::-1], fifths[:, order], atol=1e-8)
