"""A column means the same in each library's types, and an ordered treatment keeps its order."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import fastcomp as fc

X, ARMS, OUTCOMES = fc.study.logit_clinicians(300).data
DOSES = ["none", "low", "medium"]
CODES = np.arange(300) % 3
WORDS = np.array(DOSES)[CODES].tolist()
COUNTS = [None if j < 20 else j % 7 for j in range(300)]


def on_arrow(values):
    return pd.Series(pd.arrays.ArrowExtensionArray(values))


def dictionary(ordered):
    return pa.DictionaryArray.from_arrays(CODES, DOSES, ordered=ordered)


def contrasts(column):
    table = {"x": X[:, 0], "column": column}
    rule = fc.LogitRule({0: 1, 1: 1}, missing="fill").fit(table, ARMS, OUTCOMES)
    return rule.predict_contrasts(table)


@pytest.mark.parametrize(
    ("column", "plain"),
    [
        (on_arrow(dictionary(False)), WORDS),
        (on_arrow(dictionary(True)), WORDS),
        (on_arrow(pa.array(WORDS, pa.string_view())), WORDS),
        (on_arrow(pa.array(COUNTS)), COUNTS),
        (on_arrow(pa.array(COUNTS).cast(pa.decimal128(30, 2))), COUNTS),
        (on_arrow(pa.array(CODES == 0)), CODES == 0),
        (on_arrow(pa.array(CODES.astype("float16"))), CODES),
        (pd.Series(CODES, dtype="Sparse[int]"), CODES),
        (pd.array(COUNTS, dtype="Int16"), COUNTS),
        (pl.Series(CODES).cast(pl.Int128), CODES),
        (pl.Series(COUNTS).cast(pl.Int128), COUNTS),
        (pl.Series(CODES).cast(pl.UInt128), CODES),
        (pl.Series(COUNTS).cast(pl.Decimal(30, 2)), COUNTS),
    ],
    ids=lambda column: str(getattr(column, "dtype", "")),
)
def test_a_type_changes_nothing(column, plain):
    assert_allclose(contrasts(column), contrasts(plain), atol=1e-8)


@pytest.mark.parametrize(
    "treatment",
    [
        pd.Categorical(WORDS, [*DOSES, "unused"], ordered=True),
        pd.Series(pd.Categorical(WORDS, DOSES, ordered=True)),
        pl.Series(WORDS, dtype=pl.Enum(DOSES)),
        pa.chunked_array([dictionary(True)]),
        dictionary(True),
        on_arrow(dictionary(True)),
    ],
    ids=lambda treatment: type(treatment).__name__,
)
def test_an_ordered_treatment_keeps_its_order(treatment):
    def arms(**settings):
        return fc.LogitRule({0: 1, 1: 1}, **settings).fit(X, treatment, OUTCOMES).arms_.tolist()

    assert arms() == DOSES
    assert arms(arms="medium") == ["medium", "none", "low"]
