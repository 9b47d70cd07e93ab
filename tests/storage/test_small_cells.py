"""Nothing that is saved or pickled lets a patient's values be read."""

import json
import pickle
import re

import numpy as np
import pandas as pd
import pytest
from findings import warns
from numpy.testing import assert_allclose

import fastcomp as fc

N = 600
STATED = {"relief": 1, "cost": 1}
MODELS = [None, "linear", "pooled"]


def clinic(seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"age": rng.normal(60, 10, N), "marker": rng.lognormal(size=N)})
    X["site"] = rng.choice(["north", "south"], N, p=[0.7, 0.3])
    drug = np.arange(N) % 2 == 1
    relief = np.abs(X.age - 60) / 4 + drug * (X.age - 60) / 10 + rng.normal(size=N)
    outcomes = pd.DataFrame({"relief": relief, "cost": rng.normal(size=N)})
    return X, np.where(drug, "drug", "none"), outcomes


def fit(X, arms, outcomes, **settings):
    return fc.LogitRule(STATED, missing="fill", **settings).fit(X, arms, outcomes)


@pytest.fixture
def saved(tmp_path):
    def text_of(subject):
        subject.save(tmp_path / "saved.json")
        return (tmp_path / "saved.json").read_text()

    return text_of


def numbers_in(text):
    found = []
    json.loads(text, parse_float=lambda x: found.append(float(x)))
    return np.array(found)


@pytest.mark.parametrize("model", MODELS)
def test_a_rare_level_is_neither_named_nor_learned(model, saved):
    X, arms, outcomes = clinic()
    rare = X.assign(site=X.site.mask(X.index < 9, "the island"))
    with warns("small_cells"):
        rule = fit(rare, arms, outcomes, outcome_model=model)
    assert "island" not in saved(rule) and b"island" not in pickle.dumps(rule)
    merged = X.assign(site=X.site.mask(X.index < 9, "north"))
    expected = fit(merged, arms, outcomes, outcome_model=model).predict_outcomes(merged)
    assert_allclose(rule.predict_outcomes(rare), expected, atol=1e-8)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("differences", [[1], [3, -1, 0.2], [0.1] * 9], ids=len)
@pytest.mark.parametrize("original", ["age", "flag"])
def test_a_number_that_repeats_a_column_for_all_but_a_few_is_left_out(model, differences, original):
    X, arms, outcomes = clinic()
    X["flag"] = 1.0 * (X.index % 5 == 0)
    copy = X[original] + np.pad(differences, (0, N - len(differences)))
    both = X.assign(copy=copy)
    with warns("small_cells", "'copy'"):
        rule = fit(both, arms, outcomes, outcome_model=model)
    expected = fit(X, arms, outcomes, outcome_model=model).predict_outcomes(X)
    assert_allclose(rule.predict_outcomes(both), expected, atol=1e-6)


@pytest.mark.parametrize("size", [4, 8, 25])
def test_no_curve_fits_the_few_who_have_two_common_flags(size):
    X, arms, outcomes = clinic()
    X = X.assign(first=X.index < 150, second=(X.index >= 150 - size) & (X.index < 300))
    has_both = (X["first"] & X["second"]).to_numpy()
    rule = fit(X, arms, outcomes.assign(cost=outcomes.cost + 12 * has_both))
    assert (rule.predict_outcomes(X[has_both])[..., 1].mean() > 6) == (size >= 10)


def test_a_harm_to_many_is_found_though_few_like_them_went_untreated():
    X, arms, outcomes = clinic()
    X = X.assign(first=X.index < 200, second=(X.index >= 160) & (X.index < 360))
    has_both = (X["first"] & X["second"]).to_numpy()
    arms[has_both] = np.repeat(["drug", "none"], [32, 8])
    harm = 12 * (has_both & (arms == "drug"))
    rule = fit(X, arms, outcomes.assign(cost=outcomes.cost - harm))
    drug, none = rule.predict_outcomes(X[has_both])[..., 1].mean(axis=0)
    assert drug - none == pytest.approx(-12, abs=1.5)


def test_a_level_of_ten_is_kept(saved):
    X, *rest = clinic()
    assert "island" in saved(fit(X.assign(site=X.site.mask(X.index < 10, "the island")), *rest))


def test_rare_levels_that_make_a_cell_together_become_one():
    X, *rest = clinic()
    X["site"] = X.site.mask(X.index < 12, "hamlet " + (X.index // 4).astype(str))
    alike = X.iloc[[0, 0, 0]].assign(site=["hamlet 0", "hamlet 2", "north"])
    first, second, common = fit(X, *rest, outcome_model="linear").predict_outcomes(alike)
    assert (first == second).all() and (first != common).all()


SMALL_CELLS = {
    "a flag": lambda X: X.assign(flag=X.index == 7),
    "its opposite": lambda X: X.assign(flag=X.index != 7),
    "a dose": lambda X: X.assign(dose=np.where(X.index == 7, 3.25, 0)),
    "two flags that differ": lambda X: X.assign(
        first=X.index % 3 == 0, second=(X.index % 3 == 0) | (X.index == 7)
    ),
    "a gap": lambda X: X.assign(marker=X.marker.mask(X.index == 7)),
}


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("kind", SMALL_CELLS)
def test_no_column_fits_one_patient_exactly(kind, model):
    X, arms, outcomes = clinic()
    X = SMALL_CELLS[kind](X)
    before, after = (
        fit(X, arms, each, outcome_model=model).predict_outcomes(X)[7, 0, 1]
        for each in (outcomes, outcomes.assign(cost=outcomes.cost + (X.index == 7)))
    )
    assert abs(after - before) < 0.05


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("estimator", [fc.LogitRule, fc.CompositeRule])
def test_no_saved_number_is_a_patients_own(estimator, model, saved):
    X, arms, outcomes = clinic()
    X.loc[3, "marker"] = -999.123
    rule = estimator(STATED, outcome_model=model).fit(X, arms, outcomes)
    own = np.concatenate([X.age, X.marker, outcomes.relief, outcomes.cost])
    for text in (saved(rule), saved(fc.simplify(rule, X))):
        assert not np.isclose(numbers_in(text)[:, None], own, rtol=1e-10, atol=0).any()
        assert "999.12" not in text and not re.search(r"\brow \d", text)


def test_the_warning_names_the_row_that_the_rule_does_not_keep():
    X, arms, outcomes = clinic()
    with warns("wild_value", "-999.*row 3"):
        rule = fit(X.assign(age=X.age.mask(X.index == 3, -999)), arms, outcomes)
    assert "wild_value" in [finding.code for finding in rule.findings_]
    assert b"row 3" not in pickle.dumps(rule)


def test_a_rare_contraindication_still_bars_its_arm(saved, tmp_path):
    X, arms, outcomes = clinic()
    X["allergy"] = X.index == 0
    rule = fit(X, arms, outcomes, contraindications={"drug": "allergy"})
    tree = fc.simplify(rule, X)
    saved(rule)
    for each in (rule, tree, fc.load(tmp_path / "saved.json")):
        assert "drug" in each.predict(X.assign(allergy=False))
        assert "drug" not in each.predict(X.assign(allergy=True))
    assert_allclose(rule.predict_outcomes(X), rule.predict_outcomes(X.assign(allergy=True)))


def test_a_tree_keeps_no_levels_of_columns_that_it_never_asks_about(saved):
    X, *rest = clinic()
    tree = fc.simplify(fit(X, *rest), X, depth=1)
    assert list(tree.columns) == ["age"]
    assert "north" not in saved(tree) and b"north" not in pickle.dumps(tree)


def test_no_leaf_is_a_small_cell():
    X, *rest = clinic()
    tree = fc.simplify(fit(X, *rest), X, depth=3, min_leaf=1)
    assert tree.to_frame().patients.min() >= 10


def test_an_arm_that_is_a_small_cell_is_refused():
    X, arms, outcomes = clinic()
    with pytest.raises(ValueError, match="arm 'rare' has 9 of 600.*merge"):
        fit(X, np.where(X.index < 9, "rare", arms), outcomes)


@pytest.mark.parametrize("slip", [-100, 20])
def test_a_rounded_copy_with_one_slip_is_left_out(slip):
    X, arms, outcomes = clinic()
    X["kilograms"] = np.random.default_rng(1).normal(80, 15, N).round(1)
    X["pounds"] = (2.20462 * X.kilograms).round(1)
    assert fit(X, arms, outcomes)._fitted.schema.encoder.ignored == ()
    X.loc[17, "pounds"] += slip
    encoder = fit(X, arms, outcomes)._fitted.schema.encoder
    assert [encoder.features[j] for j in encoder.ignored] == ["pounds"]


def test_an_outlier_costs_no_column():
    X, arms, outcomes = clinic()
    X.loc[17, "age"] = 9000
    assert fit(X, arms, outcomes, outcome_model="linear")._fitted.schema.encoder.ignored == ()


@pytest.mark.parametrize("slip", [0, np.nan])
def test_no_two_stored_means_give_the_value_in_which_copies_differ(slip, saved):
    X, arms, outcomes = clinic()
    X["copy"] = X.age.mask(X.index == 17, slip)
    numbers = numbers_in(saved(fit(X, arms, outcomes)))
    is_stored = [np.isclose(numbers, X[name].mean(), rtol=1e-9).any() for name in ("age", "copy")]
    assert sum(is_stored) == 1
