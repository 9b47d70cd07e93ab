"""A rule or a tree is judged as it was fitted, on other patients."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from findings import codes, warns
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.special import expit

import fastcomp as fc
from fastcomp._data.columns import Column
from fastcomp._data.fingerprint import Fingerprint, hash_rows

STATED = {"relief": 1, "harm": 0.5}


def text(result):
    return " ".join(str(result).split())


def hospital(seed, sign=1, n=3000, wards="ab", targeting=0.7):
    """The drug relieves by `sign` times the marker, and goes to the frail."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"marker": rng.normal(size=n), "frailty": rng.normal(size=n)})
    X["ward"] = rng.choice(list(wards), n)
    drug = rng.random(n) < expit(targeting * X.frailty)
    relief = sign * drug * X.marker - X.frailty + rng.normal(size=n)
    outcomes = pd.DataFrame({"relief": relief, "harm": rng.normal(size=n)})
    return X, np.where(drug, "drug", "none"), outcomes


def fit(data, estimator=fc.LogitRule, **settings):
    return estimator(STATED, lower_is_better="harm", **settings).fit(*data)


@pytest.fixture(scope="module")
def home():
    return hospital(0)


@pytest.fixture(scope="module", params=["LogitRule", "CompositeRule", "tree"])
def subject(request, home):
    if request.param == "tree":
        return fc.simplify(fit(home), home[0])
    return fit(home, getattr(fc, request.param))


@pytest.mark.parametrize("sign", [1, -1])
def test_the_gain_is_that_of_the_arms_that_predict_gives(subject, sign):
    X, arms, _ = away = hospital(1, sign)
    changes = (subject.predict(X) == "drug") * 1.0 - (arms == "drug")
    truth = np.mean(changes * sign * X.marker)
    value = fc.validate(subject, *away, compare={"fixed": subject.predict(X)})
    assert value.gain[0] == pytest.approx(truth, abs=3 * value.gain_se[0])
    assert value.difference("fixed", "learned rule")[0] == 0
    assert ("does better" if sign > 0 else "does worse") in text(value)[:400]


@pytest.mark.parametrize("sign", [1, -1])
def test_calibration_sets_the_fitted_predictions_beside_what_happened(subject, sign):
    value = fc.validate(subject, *hospital(1, sign), n_repeats=1)
    assert (value.calibration.to_frame()["p-value"][0] > 0.999) == (sign < 0)
    table = value.calibration.to_frame()
    assert np.polyfit(table.predicted, table.effect, 1)[0] == pytest.approx(sign, abs=0.25)


def test_it_has_the_tables_and_plots_of_evaluate(subject):
    value = fc.validate(subject, *hospital(1), subgroups="ward", n_repeats=1)
    for name in ("effects", "subgroups", "tradeoff", "sensitivity", "balance", "calibration"):
        assert len(getattr(value, name).to_frame())
    for plot in (fc.plot.effects, fc.plot.subgroups, fc.plot.balance):
        assert plot(value, ax=Figure().subplots()).has_data()
    assert str(pickle.loads(pickle.dumps(value))) == str(value)


@pytest.mark.parametrize("rows", [slice(None), slice(None, None, -1), slice(600)], ids=str)
def test_it_refuses_its_own_patients(subject, home, rows):
    with pytest.raises(ValueError, match="learned from.*evaluate"):
        fc.validate(subject, *(part[rows] for part in home))


@pytest.mark.parametrize("model", [None, "linear"])
def test_own_patients_are_known_however_they_are_read(home, model):
    X, arms, outcomes = home
    X = X.assign(marker=X.marker.mask(X.index < 3), frailty=X.frailty.mask(X.index == 5, 999))
    X["ward"] = X.ward.mask(X.index % 250 == 0, "c")
    tree = fc.simplify(fit((X, arms, outcomes), outcome_model=model, missing="fill"), X)
    resaved = X.astype({"marker": "float32", "ward": "category"}), arms, outcomes
    new = hospital(1, n=1000)
    mixed = [
        pd.concat([pd.DataFrame(x[1000:]), pd.DataFrame(y)])
        for x, y in zip(resaved, new, strict=True)
    ]
    for data in ([part[1000:] for part in resaved], [x.reset_index(drop=True) for x in mixed]):
        with pytest.raises(ValueError, match="learned from"):
            fc.validate(tree, *data)


@pytest.mark.parametrize("kind", ["doubled", "joined", "resampled"])
def test_copies_of_its_own_patients_are_refused(kind, home):
    X, arms, outcomes = home
    rng, everyone = np.random.default_rng(0), np.arange(len(X))
    rows = {
        "doubled": np.repeat(everyone, 2),
        "joined": np.repeat(everyone, rng.integers(1, 5, len(X))),
        "resampled": rng.choice(everyone, len(X)),
    }[kind]
    copies = X.iloc[rows], arms[rows], outcomes.iloc[rows]
    for fitted_on, judged_on in (home, copies), (copies, home):
        with pytest.raises(ValueError, match="learned from"):
            fc.validate(fit(fitted_on), *judged_on)


def test_a_compared_tree_knows_its_own_patients_by_its_own_columns(home):
    X, arms, outcomes = away = hospital(1)
    tree = fc.simplify(fit((X[["marker"]], arms, outcomes[["harm", "relief"]])), X)
    with pytest.raises(ValueError, match="learned from"):
        fc.validate(fit(home), *away, compare={"tree": tree})


@pytest.mark.parametrize("n_flags", [1, 6, 9, 12])
def test_equal_rows_do_not_make_other_patients_its_own(n_flags):
    def hashes(rng, n):
        flags = rng.random((n_flags + 3, n)) < 0.4
        columns = [Column("flag", 1.0 * flag) for flag in flags]
        return hash_rows(columns[3:], columns[:3])

    rng = np.random.default_rng(0)
    own = hashes(rng, 5000)
    fingerprint = Fingerprint.of(own)
    assert fingerprint.shares_patients(own[::-1])
    assert not any(fingerprint.shares_patients(hashes(rng, n)) for n in [50, 500, 5000] * 30)


def test_evaluate_refuses_any_others(home):
    with pytest.raises(ValueError, match="not the 3,000.*fastcomp.validate"):
        fc.evaluate(fit(home), *hospital(1))


def test_a_saved_one_is_judged_alike(subject, tmp_path):
    subject.save(tmp_path / "saved.json")
    first, second = (
        fc.validate(each, *hospital(1), n_repeats=1)
        for each in (subject, fc.load(tmp_path / "saved.json"))
    )
    assert_allclose(first.value, second.value)


def test_a_compared_tree_is_not_grown_again(home):
    rule, away = fit(home), hospital(1, -1)
    tree = fc.simplify(rule, home[0], depth=1)
    compared = {"tree": tree, "its arms": tree.predict(away[0])}
    value = fc.validate(rule, *away, compare=compared, n_repeats=1)
    assert value.difference("tree", "its arms")[0] == 0


def test_the_order_of_columns_and_rows_hardly_matters(home):
    rule, (X, arms, outcomes) = fit(home), hospital(1)
    turned = X.iloc[::-1, ::-1], arms[::-1], outcomes.iloc[::-1, ::-1]
    first, second = fc.validate(rule, X, arms, outcomes), fc.validate(rule, *turned)
    assert first.gain[0] == pytest.approx(second.gain[0], abs=first.gain_se[0] / 5)


@pytest.mark.parametrize("judge", [fc.evaluate, fc.validate])
def test_where_overlap_fails_the_figures_are_for_those_who_have_it(judge):
    data = hospital(1, targeting=5)
    rule = fit(data if judge is fc.evaluate else hospital(0))
    with warns("overlap_population"):
        value = judge(rule, *data, n_repeats=1)
    named = judge(rule, *data, population="overlap", n_repeats=1)
    assert_allclose(value.value, named.value)
    assert codes(value)[0] == "overlap_population"
    assert np.isfinite(value.effects.to_frame().effect).all()


@pytest.mark.parametrize("judge", [fc.evaluate, fc.validate])
@pytest.mark.parametrize("n", [200, 400, 3000])
def test_too_few_with_overlap_is_an_error(judge, n):
    data = hospital(1, n=n, targeting=1e4)
    rule = fit(data if judge is fc.evaluate else hospital(0))
    with pytest.raises(ValueError, match="[Oo]verlap"):
        judge(rule, *data, n_repeats=1)


@pytest.mark.parametrize("name", ["logit-arms.json", "tree-arms.json"])
def test_what_a_release_saved_can_be_validated(name):
    stored = fc.load(Path(__file__).parents[1] / "fixtures" / "309bc32" / name)
    cohort = fc.study.logit_clinicians(2000, n_arms=3, random_state=5)
    value = fc.validate(stored, *cohort.data, compare={"fixed": stored.predict(cohort.X)})
    assert value.difference("fixed", "learned rule")[0] == 0
