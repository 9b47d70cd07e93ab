"""Data as clinics' systems export them: codes, copies, padding and code pages."""

import io
import re
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from findings import warns
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import fastcomp as fc
from fastcomp._data.outliers import outlier_findings

COHORT = fc.study.logit_clinicians(240, n_arms=3)
RNG = np.random.default_rng(0)


def alarms(values):
    column = np.asarray(values, dtype=float)[:, None]
    return [finding.code for finding in outlier_findings(column, ["x"], np.arange(len(column)))]


@pytest.mark.parametrize(
    ("values", "planted"),
    [
        (RNG.integers(18, 90, 600), [999]),
        (RNG.integers(18, 90, 600), [-99] * 200),
        (RNG.integers(18, 90, 600), [-1] * 5),
        (RNG.integers(0, 2, 600), [9] * 4),
        (RNG.integers(1, 6, 600), [98, 99, 99]),
        (RNG.normal(37, 1, 600), [99.9]),
        (RNG.lognormal(8, 1, 600).round(), [-99]),
        (RNG.lognormal(8, 1, 600).round(), [9999] * 12),
        (RNG.exponential(7, 600), [-42_654]),
        (RNG.normal(1.7, 0.1, 600), [172, 165]),
    ],
)
def test_codes_and_wild_values_are_found(values, planted):
    assert alarms(values) == []
    assert alarms([*values, *planted]) == ["wild_value"]


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng: rng.lognormal(8, 1.5, 600),
        lambda rng: rng.lognormal(8, 1, 600) * (rng.random(600) < 0.02),
        lambda rng: rng.lognormal(8, 1, 600) * (rng.random(600) < 0.3),
        lambda rng: rng.random(600) < 0.005,
        lambda rng: rng.negative_binomial(0.5, 0.3, 600),
        lambda rng: rng.standard_t(3, 600),
        lambda rng: rng.integers(-1, 2, 600),
        lambda rng: rng.normal(75, 12, 600).round().clip(18, 99),
    ],
)
def test_ordinary_columns_raise_no_alarm(draw):
    assert sum(bool(alarms(draw(np.random.default_rng(seed)))) for seed in range(100)) <= 1


def test_the_real_cohorts_raise_one_alarm(real_data):
    found = [
        (path.stem, name, code)
        for path in sorted(real_data.glob("*.csv"))
        for name, column in pd.read_csv(path).select_dtypes("number").items()
        for code in alarms(column.dropna())
    ]
    assert found == [("vitaldb", "postop_days", "wild_value")]


def test_a_code_is_named_with_its_column(frames, either):
    X, treatment, outcomes = frames
    with pytest.warns(fc.FastcompWarning) as caught:
        either(
            X.assign(age=X.age.mask(X.index == 9, -99)),
            treatment,
            outcomes.assign(cost=outcomes.cost.mask(X.index < 3, 999)),
        )
    messages = " ".join(str(each.message) for each in caught)
    assert re.search(r"'age' has .* in 1 of 300 rows.* -99 \(first in row 9\)", messages)
    assert re.search("'cost' has .* in 3 of 300 rows.* 999 ", messages)


@pytest.mark.parametrize(
    "rows",
    [np.repeat(np.arange(300), 4), np.tile(np.arange(300), 2), np.arange(330) % 300],
    ids=["merged", "stacked", "some"],
)
def test_repeated_rows_warn(frames, either, rows):
    with warns("repeated_rows", f"{len(rows) - 300} of {len(rows)}"):
        either(*(part.iloc[rows] for part in frames))


def test_coarse_data_repeat_by_chance(either):
    X, arms, outcomes = fc.study.logit_clinicians(3000).data
    assert "repeated_rows" not in [
        finding.code for finding in either(X > 0, arms, outcomes > 0).findings_
    ]


def test_numbers_that_became_levels_warn(frames, either):
    file, X = io.BytesIO(), frames[0].assign(stage=np.arange(300) % 6)
    X.to_stata(file, write_index=False, value_labels={"stage": {5: "5 or more"}})
    with warns("numbers_as_levels", "'stage' has 5 .*'5 or more'"):
        either(pd.read_stata(io.BytesIO(file.getvalue())), *frames[1:])
    with pytest.raises(ValueError, match="'stage' should hold numbers.*'unknown'"):
        either(X.assign(stage=np.resize(["0.5", "unknown", "1.5", "unknown"], 300)), *frames[1:])


LABELS = [
    ("a", "b", "c"),
    ("a  ", "bb ", "ccc"),
    (b"a ", b"b", "é".encode()),
    ("1.0", "2.0", "3.0"),
    ("1.1", "1.10", "01"),
    ("+", "++", "-"),
    (1, 2, 10),
    (0.5, 1.5, 2.5),
    (2**60, 2**60 + 1, 2**60 + 2),
    ("Казань", "Омск", "Тула"),
    (Decimal("0.1"), Decimal("0.2"), Decimal("0.3")),
]
SERIES = [
    list,
    np.array,
    pd.Series,
    pl.Series,
    pa.array,
    lambda x: pd.Series(x, dtype=object),
    lambda x: pd.Series(x, dtype="category"),
]
FRAMES = [dict, pd.DataFrame, pl.DataFrame, pa.table, pa.record_batch]


@settings(max_examples=100)
@given(
    st.sampled_from(LABELS).flatmap(st.permutations),
    st.sampled_from(SERIES),
    st.sampled_from(FRAMES),
)
@pytest.mark.slow
def test_labels_come_back_as_written_from_any_container(tmp_path_factory, labels, series, frame):
    X, arms, outcomes = COHORT.data
    table = frame({f"x{j}": column for j, column in enumerate(X.T)})
    rule = fc.LogitRule().fit(table, series([labels[arm] for arm in arms]), outcomes)
    expected = [labels[arm] for arm in fc.LogitRule().fit(*COHORT.data).predict(X)]
    rule.save(path := tmp_path_factory.mktemp("labels") / "rule.json")
    assert rule.predict(table).tolist() == fc.load(path).predict(table).tolist() == expected


@given(st.sampled_from(LABELS).flatmap(st.permutations), st.sampled_from(FRAMES))
def test_distinct_levels_and_groups_never_merge(labels, frame):
    X, arms, outcomes = COHORT.data
    level = np.arange(240) % 3
    own = pd.DataFrame(
        {
            "x0": X[:, 0],
            "x1": X[:, 1],
            "site": pd.Series([labels[j] for j in level], dtype="category"),
        }
    )
    rule = fc.LogitRule(outcome_model="linear").fit(
        own, arms, outcomes, groups=2**60 + np.arange(240)
    )
    expected = fc.LogitRule(outcome_model="linear").fit(
        np.column_stack([X[:, :2], level == 1, level == 2]), arms, outcomes
    )
    new = frame({"site": [labels[j] for j in level], "x1": X[:, 1], "x0": X[:, 0]})
    assert_allclose(
        rule.predict_outcomes(new),
        expected.predict_outcomes(np.column_stack([X[:, :2], level == 1, level == 2])),
        atol=1e-9,
    )
    assert "240 rows in 240 groups" in rule.summary()


def test_bytes_in_a_code_page_ask_for_decoding(frames, either):
    sites = frames[0].site.map({"a": "Омск", "b": "Тула", "c": "Уфа"}).str.encode("cp1251")
    with pytest.raises(ValueError, match="'site' holds bytes that are not UTF-8.*Decode"):
        either(frames[0].assign(site=sites), *frames[1:])


def test_text_taken_as_missing_is_quoted(frames, either):
    X = frames[0].assign(region=np.resize(["EU", "NA", "AS"], 300))
    with pytest.raises(ValueError, match="'region' has 100.*the text 'NA'.*real level"):
        either(X, *frames[1:])
    with warns("dropped_rows", "100 of 300.*'NA'"):
        either(X, *frames[1:], missing="drop")


def test_a_minus_beside_a_plus_is_a_level_even_when_predicted_alone(frames, either):
    X = frames[0].assign(receptor=np.resize(["-", "+", "++"], 300))
    rule = either(X, *frames[1:])
    assert rule.n_patients_ == 300
    assert_allclose(rule.decision_function(X[::3]), rule.decision_function(X)[::3])


def test_look_alike_labels_are_told_apart(frames, either):
    X = frames[0]
    with pytest.raises(ValueError, match="character 2 is nothing in one and ZERO WIDTH SPACE"):
        either(X.assign(site=X.site.mask(X.index == 0, "a\u200b")), *frames[1:])
    with pytest.raises(ValueError, match="not 'a': character 1 is LATIN CAPITAL LETTER A"):
        either(*frames).predict(X.assign(site="A"))


def test_unused_columns_are_never_read(frames, either):
    X, rule = frames[0], either(*frames)
    columns, long = X.to_dict("list"), np.arange(300) + 2**60
    junk = pd.DataFrame({"a": [b"\xff"] * 300, "b": [[1]] * 300}).set_axis(["note", "note"], axis=1)
    for table in (
        pa.table({**columns, "id": long}),
        pa.record_batch({**columns, "id": long}),
        pd.concat([X, junk], axis=1),
        {**columns, "ragged": [1, [2]], "lazy": object()},
    ):
        assert_array_equal(rule.predict(table), rule.predict(X))
