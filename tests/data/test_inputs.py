"""Data as people have them: the clean data's result, or an error that names the column."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from findings import message, warns
from numpy.testing import assert_allclose, assert_array_equal

import fastcomp as fc

FORMS = {
    "nullable": lambda x: x.convert_dtypes(),
    "arrow-backed": lambda x: x.convert_dtypes(dtype_backend="pyarrow"),
    "object": lambda x: x.astype(object),
    "padded text": lambda x: x.map(lambda value: f" {value} "),
    "polars": pl.from_pandas,
    "arrow": lambda x: pa.table(x) if x.ndim == 2 else pa.chunked_array([x]),
    "dict": lambda x: x.to_dict("list") if x.ndim == 2 else list(x),
    "lists": lambda x: x.to_numpy().tolist(),
    "arrays": lambda x: x.to_numpy(),
    "shuffled index": lambda x: x.set_axis(x.index[::-1]),
}


@pytest.mark.parametrize("form", FORMS)
def test_containers_give_the_same_rule(frames, quick, form):
    data = [FORMS[form](part) for part in frames]
    rule, expected = quick(*data), quick(*frames)
    assert_allclose(rule.decision_function(data[0]), expected.decision_function(frames[0]))
    arms = [f" {arm} " if form == "padded text" else arm for arm in expected.predict(frames[0])]
    assert rule.predict(data[0]).tolist() == arms


def test_array_layouts_give_the_same_rule_and_stay_unchanged(quick):
    X, treatment, outcomes = fc.study.fixed_utility(200).data
    X, outcomes = (X * 20).round(), outcomes * [1, -1]
    expected = quick(X, treatment, outcomes).decision_function(X)
    for form in (
        X.astype("f4"),
        X.astype("i2"),
        X.astype(">f8"),
        X.T.copy().T,
        X.repeat(2, 0)[::2],
    ):
        form.flags.writeable = outcomes.flags.writeable = treatment.flags.writeable = False
        assert_allclose(quick(form, treatment, outcomes).decision_function(form), expected)


@pytest.mark.parametrize(
    "labels",
    [(False, True), (0, 1), (1, 2), (-1, 1), (0.0, 1.0), ("0", "1"), ("no", "Yes")],
    ids=str,
)
@pytest.mark.parametrize("categorical", [False, True])
def test_any_two_labels_come_back(frames, quick, labels, categorical):
    X, treatment, outcomes = frames
    names = dict(zip(["control", "drug"], labels, strict=True))
    relabelled = treatment.map(names)
    if categorical:
        relabelled = pd.Categorical(relabelled, [labels[1], "unused", labels[0]])
    rule = quick(X, relabelled, outcomes)
    assert repr(rule.arms_.tolist()) == repr(list(labels))
    assert rule.predict(X).tolist() == [names[arm] for arm in quick(*frames).predict(X)]


@pytest.mark.parametrize("answers", [("no", "yes"), ("N", "Y"), (False, True), ("FALSE", "TRUE")])
def test_yes_and_no_outcomes_are_one_and_zero(frames, quick, answers):
    X, treatment, outcomes = frames
    flags = (outcomes.relief > 0).astype(int)
    found = quick(X, treatment, outcomes.assign(relief=np.array(answers)[flags]))
    assert_array_equal(found.weights_, quick(X, treatment, outcomes.assign(relief=flags)).weights_)


def with_cell(column, value):
    return column.astype(object).mask(column.index == 7, value)


SPOILED_COVARIATES = {
    "nan": (lambda X, a, y: with_cell(X.age, np.nan), "missing.*'extra' has 1, first in row 7"),
    "n/a": (lambda X, a, y: with_cell(X.age.astype(str), "n/a"), "missing.*'extra'"),
    "infinite": (lambda X, a, y: with_cell(X.age, np.inf), "'extra' has infinite"),
    "one word": (lambda X, a, y: with_cell(X.age, "unknown"), "'extra'.*'unknown'.*Convert"),
    "decimal comma": (
        lambda X, a, y: X.age.round(1).astype(str).str.replace(".", ","),
        "'extra'.*point for decimals",
    ),
    "id": (lambda X, a, y: "P" + X.index.astype(str), "'extra' has 300 levels.*ID"),
    "categorical id": (lambda X, a, y: pd.Categorical(X.index), "'extra' has 300 levels.*ID"),
    "date": (lambda X, a, y: pd.date_range("2020", periods=300), "'extra' holds dates"),
    "date text": (lambda X, a, y: ["01/02/2024", "03/02/2024"] * 150, "'extra' looks like dates"),
    "case": (lambda X, a, y: with_cell(X.site, "A"), "'extra'.*differ only by case"),
    "full stop": (lambda X, a, y: with_cell(X.site, "a."), "'extra'.*differ only by"),
    "invisible": (lambda X, a, y: with_cell(X.site, "\ufeffa"), "'extra'.*differ only by"),
    "accent": (lambda X, a, y: ["\u00e9", "e\u0301"] * 150, "'extra'.*differ only by"),
    "treatment": (lambda X, a, y: a, "'extra' of X is the treatment"),
    "outcome": (lambda X, a, y: 3 * y.cost, "'extra' of X is the outcome 'cost'"),
    "hidden treatment": (lambda X, a, y: X.age + (a == "drug"), "determine the treatment"),
}


@pytest.mark.parametrize("fault", SPOILED_COVARIATES)
def test_a_bad_covariate_is_named(frames, quick, fault):
    make, message = SPOILED_COVARIATES[fault]
    with pytest.raises(ValueError, match=message):
        quick(frames[0].assign(extra=make(*frames)), *frames[1:])


SPOILED_DATA = {
    "'arm' must have from two to 50 arms, but has 1": lambda X, a, y: (
        X,
        a.replace("drug", "control"),
        y,
    ),
    "exactly two arms, but the treatment has 3.*LogitRule": lambda X, a, y: (
        X,
        a.mask(a.index < 10, "other"),
        y,
    ),
    "'arm'.*differ only by case": lambda X, a, y: (X, with_cell(a, "Drug"), y),
    "X has 300, treatment has 299": lambda X, a, y: (X, a[1:], y),
    "index of outcomes differs": lambda X, a, y: (X, a, y[::-1]),
    "'cost' is constant": lambda X, a, y: (X, a, y.assign(cost=3.3)),
    "'cost' should hold numbers": lambda X, a, y: (X, a, y.assign(cost=X.site)),
    "at least two outcomes": lambda X, a, y: (X, a, y.cost),
    "several columns named 'age'": lambda X, a, y: (X[["age", "age"]], a, y),
    "no rows": lambda X, a, y: (X[:0], a[:0], y[:0]),
}


@pytest.mark.parametrize("message", SPOILED_DATA)
def test_bad_data_are_named(frames, quick, message):
    with pytest.raises(ValueError, match=message):
        quick(*SPOILED_DATA[message](*frames))


@pytest.mark.parametrize("extra", ["1", "0", "age", "2 * age - score + 1"])
def test_redundant_columns_change_nothing(frames, quick, extra):
    X = frames[0].assign(extra=frames[0].eval(extra))
    with warns("dropped_columns", "'extra'"):
        rule = quick(X, *frames[1:])
    assert_allclose(rule.decision_function(X), quick(*frames).decision_function(X), atol=1e-8)
    assert rule.beta_[-1] == 0


@pytest.mark.parametrize(("name", "step"), [("patient_id", 7), ("record", 1)])
def test_a_numeric_id_warns(frames, quick, name, step):
    with warns("id_column", repr(name)):
        quick(frames[0].assign(**{name: 1000 + step * np.arange(300)}), *frames[1:])


def test_a_level_in_one_arm_warns_and_survives_folds(frames, quick):
    some_treated = (frames[1] == "drug") & ((frames[1] == "drug").cumsum() <= 10)
    data = frames[0].assign(site=frames[0].site.mask(some_treated, "d")), *frames[1:]
    with warns("one_arm_level", r"'site\[d\]'"):
        rule = quick(*data)
    assert np.isfinite(fc.evaluate(rule, *data).value).all()
    assert np.isfinite(fc.bootstrap(rule, *data, n_draws=10).beta).all()


def test_prediction_finds_columns_by_name(frames, quick):
    X, rule = frames[0], quick(*frames)
    expected = rule.decision_function(X)
    assert_array_equal(rule.decision_function(X.iloc[:, ::-1].assign(note=None)), expected)
    for one in (X[3:4], X.iloc[3], X.iloc[3].to_dict(), X.iloc[3].tolist(), pl.from_pandas(X)[3]):
        assert_allclose(rule.decision_function(one), expected[3:4])
    assert rule.predict(X[:0]).shape == (0,) and rule.predict_weights(X[:0]).shape == (0, 2)
    for pattern, bad in {
        "lacks the fitted column 'dose'": X.drop(columns="dose"),
        "'site' has the level 'z'": X.assign(site="z"),
        "missing.*'age'": X.assign(age=np.nan),
        "has 3 columns": X.to_numpy()[:, :3],
    }.items():
        with pytest.raises(ValueError, match=pattern):
            rule.predict(bad)


def test_dropping_rows_holds_across_the_analysis(frames, quick):
    X, treatment, outcomes = (part.copy() for part in frames)
    X.loc[1, "site"], treatment[2], X.loc[3, "age"] = None, None, np.nan
    gaps, clean = (X, treatment, outcomes), [part.drop([1, 2, 3]) for part in frames]
    with warns("dropped_rows", "3 of 300"):
        rule = quick(*gaps, missing="drop")
    assert (rule.n_dropped_, len(X)) == (3, 300)
    for analyse, figure, settings in (
        (fc.bootstrap, "theta", {"n_draws": 5}),
        (fc.heterogeneity_test, "draws", {"n_draws": 5}),
        (fc.evaluate, "value", {}),
    ):
        found, expected = (
            analyse(rule, *gaps, **settings),
            analyse(quick(*clean), *clean, **settings),
        )
        assert_array_equal(getattr(found, figure), getattr(expected, figure))
        assert "3 of 300" in message(found, "dropped_rows")
